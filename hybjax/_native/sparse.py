"""The product of a large matrix and a vector that turns out to be mostly zeros.

`fired @ weights` in a spiking network needs one row of thousands. The others may be skipped only
if they hold no NaN or infinity, so that is tested, once for each call of the kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from . import arrays, ir, lanes
from .arithmetic import cast, compare, fma
from .arrays import Array, Index, Stored
from .ir import I64, Value, constant

# Both axes have to be so long. Then a look at the vector costs little beside the dense product.
_LONG_AXIS = 128
# A vector is sparse if at most one in so many of its elements is not zero. A column is read one
# element at a time, from a cache line that holds eight.
_SPARSE = 16


def mark_if_finite(x: Stored) -> Stored:
    """Sets `is_finite` if this operand is a large matrix. Unless it is used, that costs nothing."""
    if x.type.kind == "f" and len(x.shape) == 2 and min(x.shape) >= _LONG_AXIS:

        def step(index: Index, total: list[Value]) -> list[Value]:
            return [total[0] + x.buffer.load(index[0]) * 0]

        def merge(a: list[Value], b: list[Value]) -> list[Value]:
            return [a[0] + b[0]]

        (zero_or_nan,) = arrays.fold((x.size,), step, [constant(x.type, 0)], 1, merge)
        x.buffer.is_finite = compare("eq", zero_or_nan, zero_or_nan)
    return x


def finiteness(x: Array) -> Value | None:
    return x.buffer.is_finite if isinstance(x, Stored) else None


def multiply(result: Any, matrix: Any, axis: int, vector: Array, dense: Callable) -> None:
    """Writes the sum over this axis of a matrix that has a `finiteness`, or has `dense` do so."""
    (length,) = vector.shape
    zero = constant(vector.type, 0)

    def matters(k: Value) -> Value:
        return lanes.any_of(compare("ne", vector.at((k,)), zero))

    def tally(k: Value, total: list[Value]) -> list[Value]:
        return [total[0] + cast(matters(k), I64)]

    def add_row(k: Value) -> None:
        def add_term(index: Index) -> None:
            element = matrix.at((k, *index) if axis == 0 else (*index, k))
            result.put(index, fma(vector.at((k,)), element, result.at(index)))

        arrays.each(result.shape, add_term, ordered=True)

    def skipping_zeros() -> None:
        arrays.copy(arrays.filled(result.shape, zero), result)
        arrays.for_range(0, length, lambda k: _either(matters(k), partial(add_row, k)))

    (terms,) = arrays.count(0, length, tally, [constant(I64, 0)])
    is_sparse = terms < length // _SPARSE + 1
    _either(matrix.buffer.is_finite & is_sparse, skipping_zeros, dense)


def _either(test: Value, then: Callable, otherwise: Callable = lambda: None) -> None:
    """A branch whose arms only write to memory."""

    def without_results(arm: Callable) -> list[Value]:
        arm()
        return []

    ir.branch(test, partial(without_results, then), partial(without_results, otherwise))
