"""Primitives that look across the members of a batch, and so across the lanes."""

from collections.abc import Sequence
from typing import Any

from .. import arrays, lanes
from ..arithmetic import maximum, select
from ..arrays import Array, Index, scalar
from ..interpreter import rule
from ..ir import BOOL, Value, constant
from .elementwise import mapped


@rule("unvmap_any", "unvmap_all")
def _in_any_member(eqn: Any, flags: Array) -> Array:
    """equinox's reductions over the elements of an array and over the members of a batch."""

    # `all(x)` is `~any(~x)`.
    def inverted_for_all(flag: Value) -> Value:
        return ~flag if eqn.primitive.name == "unvmap_all" else flag

    def step(index: Index, found: Sequence[Value]) -> list[Value]:
        return [found[0] | inverted_for_all(flags.at(index))]

    (found,) = arrays.fold(flags.shape, step, [constant(BOOL, False)], flags.lanes)
    return scalar(inverted_for_all(lanes.any_of(found)))


@rule("unvmap_max")
def _largest_in_any_member(_: Any, x: Array) -> Array:
    least = constant(x.type, -(2 ** (x.type.bits - 1)) if x.type.kind == "i" else 0)

    def step(index: Index, most: Sequence[Value]) -> list[Value]:
        return [maximum(most[0], x.at(index))]

    (most,) = arrays.fold(x.shape, step, [least], x.lanes)
    if most.lanes > 1:
        most = select(lanes.active(constant(BOOL, True)), most, least)
    (most,) = lanes.across(lambda a, b: [maximum(a[0], b[0])], [most])
    return scalar(most)


@rule("borrow")
def _borrow(_: Any, flag: Array, *operands: Array) -> list[Array]:
    """A member whose flag is not set takes the operands of one whose flag is."""

    def borrowed(x: Array) -> Array:
        if flag.lanes == 1 or x.lanes == 1:
            return x
        return mapped(lanes.borrow, x.shape, x.type, flag, x)

    return list(map(borrowed, operands))
