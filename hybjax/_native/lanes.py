"""Operations across the lanes of a value."""

from collections.abc import Callable, Sequence

from . import ir
from .arithmetic import select
from .ir import BOOL, I64, Ramp, Value, constant, index_value, pure


def ramp(first: Value, lanes: int) -> Value:
    """`first`, `first + 1` and so on."""
    steps = ", ".join(f"i64 {i}" for i in range(lanes))
    result = pure(f"add {{0:t}}, <{steps}>", I64, lanes, ir.splat(first, lanes))
    result.ramp = Ramp(first, 1)
    return result


def extract(x: Value, lane: int | Value) -> Value:
    if x.lanes == 1:
        return x
    return pure("extractelement {0:t}, {1:t}", x.type, 1, x.settled(), index_value(lane))


def one_by_one(fn: Callable[..., Value], *args: Value) -> Value:
    """Applies a function that has no vector form to each lane in turn."""
    lanes = max(arg.lanes for arg in args)
    parts = [fn(*(extract(arg, i) for arg in args)) for i in range(lanes)]
    result = ir.splat(parts[0], lanes)
    for i, part in enumerate(parts[1:], 1):
        result = pure(f"insertelement {{0:t}}, {{1:t}}, i32 {i}", part.type, lanes, result, part)
    return result


def across(merge: Callable, values: Sequence[Value]) -> Sequence[Value]:
    """Merges the two halves of the lanes of some values, until one lane is left."""
    while values[0].lanes > 1:
        half = values[0].lanes // 2
        lower = [_slice(x, 0, half) for x in values]
        upper = [_slice(x, half, half) for x in values]
        values = merge(lower, upper)
    return values


def _slice(x: Value, start: int, lanes: int) -> Value:
    if lanes == 1:
        return extract(x, start)
    picks = ", ".join(f"i32 {start + i}" for i in range(lanes))
    text = f"shufflevector {{0:t}}, {{0:T}} poison, <{lanes} x i32> <{picks}>"
    return pure(text, x.type, lanes, x.settled())


def active(flag: Value) -> Value:
    """The flag, but false in the lanes that do not take the present branch."""
    mask = ir.current().mask
    return flag if mask is None else flag & mask


def any_of(flag: Value) -> Value:
    """Whether the flag is set in any active lane."""
    if flag.lanes == 1:
        return flag
    return pure("call i1 @llvm.vector.reduce.or({0:t})", BOOL, 1, active(flag))


def borrow(flag: Value, x: Value) -> Value:
    """`x` in the lanes where the flag is set. The others get a copy from one of those."""
    if flag.lanes == 1 or x.lanes == 1:
        return x
    numbers = select(active(flag), ramp(constant(I64, 0), flag.lanes), constant(I64, 0))
    donor = pure("call i64 @llvm.vector.reduce.umax({0:t})", I64, 1, numbers)
    return select(flag, x, extract(x, donor))
