"""Sums and their kin along axes, and sorting."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import arrays
from ..arithmetic import cast, equal, is_nan, maximum, minimum, select
from ..arrays import Array, Index, Shape, blank, each, fold, is_small, lanes_of
from ..interpreter import leave_to_xla_if, result_of, rule
from ..ir import BOOL, I64, Type, Value, constant, index_value
from .elementwise import in_total_order

# Sorting here takes quadratic time.
_LONGEST_SORT = 64


def _extreme(type: Type, largest: bool) -> Any:
    if type is BOOL:
        return largest
    if type.kind == "f":
        return math.inf if largest else -math.inf
    return np.iinfo(type.scalar).max if largest else np.iinfo(type.scalar).min


# Each operation, and its neutral element in a type.
_MONOIDS: dict[str, tuple[Callable, Callable[[Type], Any]]] = {
    "sum": (operator.add, lambda _: 0),
    "prod": (operator.mul, lambda _: 1),
    "max": (maximum, lambda type: _extreme(type, largest=False)),
    "min": (minimum, lambda type: _extreme(type, largest=True)),
    "or": (operator.or_, lambda _: 0),
    "xor": (operator.xor, lambda _: 0),
    "and": (operator.and_, lambda type: ~type.scalar(0)),
}


def joiner(*groups: Sequence[int]) -> Callable[..., Index]:
    """Makes one index from several, given the axes that each of them covers."""
    axes = [axis for group in groups for axis in group]
    order = [axes.index(axis) for axis in range(len(axes))]

    def join(*parts: Index) -> Index:
        flat = sum(parts, ())
        return tuple([flat[i] for i in order])

    return join


def _split_axes(x: Array, axes: Sequence[int]) -> tuple[Shape, Shape, Callable[..., Index]]:
    """The shape of the other axes, that of these, and a `joiner` of an index into each."""
    others = [axis for axis in range(len(x.shape)) if axis not in axes]

    def lengths(axes: Sequence[int]) -> Shape:
        return tuple(x.shape[axis] for axis in axes)

    return lengths(others), lengths(axes), joiner(others, axes)


def _reduced(eqn: Any, x: Array, first: list[Value], merge: Callable, term: Callable) -> Array:
    """Reduces along the equation's axes. A total is a list of values: `term(element, index)` makes
    one, and `merge` joins two. Its last value is the result, such as `argmax`'s index.
    """
    axes = sorted(eqn.params["axes"])
    shape, type = result_of(eqn)
    lanes = lanes_of([x])
    _, summed, join = _split_axes(x, axes)

    def at(index: Index) -> Value:
        def step(inner: Index, total: Sequence[Value]) -> Sequence[Value]:
            return merge(total, term(x.at(join(index, inner)), inner))

        return cast(fold(summed, step, first, lanes, merge)[-1], type)

    if is_small(x.shape) and is_small(shape):
        return arrays.build(shape, type, at)
    along_rows = len(x.shape) - 1 in axes and arrays.can_vectorise(x.shape[-1])
    result = blank(shape, type, lanes, in_memory=True)
    arrays.nested_loops(shape, lambda index: result.put(index, at(index)), vectorise=not along_rows)
    return result


@rule(*(f"reduce_{name}" for name in _MONOIDS))
def _reduce(eqn: Any, x: Array) -> Array:
    combine, neutral = _MONOIDS[eqn.primitive.name.removeprefix("reduce_")]
    first = constant(x.type, neutral(x.type))

    def merge(a: Sequence[Value], b: Sequence[Value]) -> Sequence[Value]:
        return b if a[0] is first else [combine(a[0], b[0])]

    return _reduced(eqn, x, [first], merge, lambda value, _: [value])


@rule("argmax", "argmin")
def _arg_extreme(eqn: Any, x: Array) -> Array:
    """NaN beats every number, and of equal elements the first wins."""
    largest = eqn.primitive.name == "argmax"

    def merge(a: Sequence[Value], b: Sequence[Value]) -> list[Value]:
        best, best_at = a
        other, other_at = b
        is_beyond = other > best if largest else other < best
        is_better = is_beyond | (is_nan(other) & ~is_nan(best))
        is_tied = equal(best, other) | (is_nan(best) & is_nan(other))
        wins = is_better | (is_tied & (other_at < best_at))
        return [select(wins, other, best), select(wins, other_at, best_at)]

    first = [constant(x.type, _extreme(x.type, not largest)), constant(I64, 0)]
    return _reduced(eqn, x, first, merge, lambda value, index: [value, index_value(index[0])])


@rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(eqn: Any, x: Array) -> Array:
    combine, neutral = _MONOIDS[eqn.primitive.name.removeprefix("cum")]
    others, (length,), join = _split_axes(x, [eqn.params["axis"]])
    result = blank(x.shape, x.type, lanes_of([x]), in_memory=not is_small(x.shape))

    def along(index: Index) -> None:
        def step(i: Index, total: Sequence[Value]) -> list[Value]:
            place = join(index, (length - 1 - i[0],) if eqn.params["reverse"] else i)
            value = combine(total[0], x.at(place))
            result.put(place, value)
            return [value]

        fold((length,), step, [constant(x.type, neutral(x.type))], lanes_of([x]))

    each(others, along)
    return result


def _sorts_before(a: Sequence[Value], b: Sequence[Value]) -> Value:
    """Lexicographic order, in which the zeros are equal and every NaN comes last."""

    def canonical(x: Value) -> Value:
        if x.type.kind != "f":
            return x
        x = select(equal(x, 0), constant(x.type, 0), x)
        return select(is_nan(x), constant(x.type, math.nan), x)

    before = constant(BOOL, False)
    for x, y in reversed(list(zip(map(canonical, a), map(canonical, b), strict=True))):
        before = in_total_order("lt", x, y) | (in_total_order("eq", x, y) & before)
    return before


@rule("sort")
def _sort(eqn: Any, *operands: Array) -> list[Array]:
    """Bubble sort, which is stable and takes the same path in every lane."""
    others, (length,), join = _split_axes(operands[0], [eqn.params["dimension"]])
    leave_to_xla_if(length > _LONGEST_SORT, f"sorting {length} elements")
    keys = eqn.params["num_keys"]
    lanes = lanes_of(operands)
    results = [arrays.copy(x, blank(x.shape, x.type, lanes, in_memory=True)) for x in operands]

    def exchange(index: Index) -> None:
        *row, _sweep, i = index
        low = join(tuple(row), (i,))
        high = join(tuple(row), (i + 1,))
        a = [x.at(low) for x in results]
        b = [x.at(high) for x in results]
        swaps = _sorts_before(b[:keys], a[:keys])
        for x, first, second in zip(results, a, b, strict=True):
            x.put(low, select(swaps, second, first))
            x.put(high, select(swaps, first, second))

    arrays.nested_loops((*others, length - 1, length - 1), exchange, vectorise=False)
    return results
