"""Primitives whose indices come from data. Every one is clamped before it is used."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from ..arithmetic import equal, maximum, minimum, select
from ..arrays import Array, Index, Stored, build, computed, copy, each, is_small, scalar, writable
from ..interpreter import evaluate, result_of, rule
from ..ir import BOOL, Unsupported, Value, constant
from .elementwise import as_index
from .layout import window

# The operations that clamp and check the index of one gathered element.
_GATHER_COST = 4


def _clamped(start: Value, length: int, size: int) -> Value | int:
    """The nearest start of a window of this size that lies inside an axis of this length."""
    return minimum(maximum(as_index(start), 0), length - size) if length > size else 0


def _corner(x: Array, sizes: Sequence[int], starts: Sequence[Array]) -> Index:
    return tuple(map(_clamped, (start.value for start in starts), x.shape, sizes))


def _target(x: Array, written: Array, *others: Array) -> Any:
    """`x` or a copy of it, into which `written` may be put."""
    in_memory = isinstance(x, Stored) or not (is_small(x.shape) and is_small(written.shape))
    return writable(x, [written, *others], in_memory)


@rule("dynamic_slice")
def _dynamic_slice(eqn: Any, x: Array, *starts: Array) -> Array:
    shape = result_of(eqn)[0]
    return window(x, shape, _corner(x, shape, starts), *starts)


@rule("dynamic_update_slice")
def _dynamic_update_slice(_: Any, x: Array, update: Array, *starts: Array) -> Array:
    return copy(update, _target(x, update, *starts), _corner(x, update.shape, starts))


def _addressing(
    x: Array, starts: Array, sizes: Sequence[int], numbers: Sequence[Sequence[int]]
) -> Callable[[Index], tuple[Index, Value]]:
    """For an element that a gather reads or a scatter writes: its clamped place in `x`, and
    whether its whole window lay inside. `numbers` are the dimension numbers of either.
    """
    window_axes, collapsed, indexed, batch_axes, start_batch_axes = numbers
    spanned = [axis for axis in range(len(x.shape)) if axis not in (*collapsed, *batch_axes)]

    def address(index: Index) -> tuple[Index, Value]:
        which = tuple(i for axis, i in enumerate(index) if axis not in window_axes)
        place: list[Any] = [0] * len(x.shape)
        inside = constant(BOOL, True)
        for axis, own in zip(spanned, window_axes, strict=True):
            place[axis] = index[own]
        for axis, own in zip(batch_axes, start_batch_axes, strict=True):
            place[axis] = which[own]
        for column, axis in enumerate(indexed):
            start = starts.at((*which, column))
            corner = _clamped(start, x.shape[axis], sizes[axis])
            inside &= equal(as_index(start), corner)
            place[axis] = place[axis] + corner
        return tuple(place), inside

    return address


def _mode(eqn: Any) -> GatherScatterMode:
    if eqn.params["mode"] == GatherScatterMode.ONE_HOT:
        raise Unsupported("one-hot indexing")
    return eqn.params["mode"]


@rule("gather")
def _gather(eqn: Any, x: Array, starts: Array) -> Array:
    x = computed(x)
    starts = computed(starts)
    fills = _mode(eqn) == GatherScatterMode.FILL_OR_DROP
    address = _addressing(x, starts, eqn.params["slice_sizes"], eqn.params["dimension_numbers"])
    if fills and not isinstance(eqn.invars[0].aval.dtype, np.dtype):
        raise Unsupported("a gather of random keys with a fill value")

    def at(index: Index) -> Value:
        place, inside = address(index)
        found = x.at(place)
        if not fills:
            return found
        return select(inside, found, constant(x.type, eqn.params["fill_value"]))

    return build(*result_of(eqn), at, x, starts, cost=_GATHER_COST)


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(eqn: Any, x: Array, starts: Array, updates: Array) -> Array:
    numbers = eqn.params["dimension_numbers"]
    combine = eqn.params["update_jaxpr"]
    if eqn.params["update_consts"]:
        raise Unsupported("an update by a function that closes over arrays")
    window_axes, collapsed, _, batch_axes, _ = numbers
    lengths = iter(updates.shape[axis] for axis in window_axes)
    sizes = [1 if i in (*collapsed, *batch_axes) else next(lengths) for i in range(len(x.shape))]
    address = _addressing(x, starts, sizes, numbers)
    clips = _mode(eqn) == GatherScatterMode.CLIP
    result = _target(x, updates, starts)

    def update(index: Index) -> None:
        place, inside = address(index)
        old = result.at(place)
        new = updates.at(index)
        if combine is not None:
            new = evaluate(combine, [scalar(old), scalar(new)])[0].value
        result.put(place, new if clips else select(inside, new, old))

    each(updates.shape, update, ordered=True)
    return result
