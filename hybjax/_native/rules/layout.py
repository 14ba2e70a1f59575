"""Primitives that only arrange elements, in ways that are known when they are compiled."""

from typing import Any, NamedTuple

from ..arithmetic import cast, rem
from ..arrays import (
    Array,
    Index,
    Position,
    Shape,
    Stored,
    Values,
    blank,
    build,
    computed,
    copy,
    each,
    filled,
    is_small,
    lanes_of,
    shifted,
    stored,
    writable,
)
from ..interpreter import result_of, rule
from ..ir import Value, constant, index_value, like


@rule(
    *"copy device_put stop_gradient optimization_barrier name stage pvary random_clone".split(),
    *"sharding_constraint reshard nonbatchable nondifferentiable_backward nontraceable".split(),
)
def _identity(_: Any, *operands: Array) -> list[Array]:
    return list(operands)


def reshaped(x: Array, shape: Shape) -> Array:
    if isinstance(x, Values):
        return Values(shape, x.type, x.items)
    if isinstance(x, Stored) or _long_axes(shape) != _long_axes(x.shape):
        return Stored(shape, stored(x).buffer)

    def at(index: Index) -> Value:
        kept = iter(i for i, n in zip(index, shape, strict=True) if n > 1)
        return x.at(tuple(next(kept) if n > 1 else 0 for n in x.shape))

    return build(shape, x.type, at, x)


def _long_axes(shape: Shape) -> list[int]:
    return [n for n in shape if n > 1]


def transposed(x: Array, order: tuple[int, ...]) -> Array:
    back = [order.index(axis) for axis in range(len(order))]
    shape = tuple(x.shape[axis] for axis in order)
    return build(shape, x.type, lambda index: x.at(tuple([index[i] for i in back])), x)


def window(x: Array, shape: Shape, start: Index, *others: Array) -> Array:
    """The part of this shape whose corner is `start`, which may depend on the others."""
    return build(shape, x.type, lambda index: x.at(shifted(index, start)), x, *others)


@rule("reshape", "squeeze")
def _reshape(eqn: Any, x: Array) -> Array:
    order = eqn.params["dimensions"] if eqn.primitive.name == "reshape" else None
    return reshaped(x if order is None else transposed(x, tuple(order)), result_of(eqn)[0])


@rule("transpose")
def _transpose(eqn: Any, x: Array) -> Array:
    return transposed(x, tuple(eqn.params["permutation"]))


@rule("broadcast_in_dim")
def _broadcast(eqn: Any, x: Array) -> Array:
    shape = result_of(eqn)[0]
    axes = list(eqn.params["broadcast_dimensions"])
    if x.size == eqn.outvars[0].aval.size and axes == sorted(axes):
        return reshaped(x, shape)
    x = computed(x)
    pairs = list(zip(axes, x.shape, strict=True))

    def at(index: Index) -> Value:
        return x.at(tuple([index[axis] if n > 1 else 0 for axis, n in pairs]))

    return build(shape, x.type, at, x)


@rule("slice")
def _slice(eqn: Any, x: Array) -> Array:
    starts = eqn.params["start_indices"]
    strides = eqn.params["strides"] or [1] * len(x.shape)

    def place(i: Position, start: int, stride: int) -> Position:
        return i * int(stride) + int(start)

    part = build(*result_of(eqn), lambda index: x.at(tuple(map(place, index, starts, strides))), x)
    part.origin = x.origin or x, tuple(starts), tuple(strides), part.shape
    return part


@rule("rev")
def _reverse(eqn: Any, x: Array) -> Array:
    def place(axis: int, i: Position) -> Position:
        return x.shape[axis] - 1 - i if axis in eqn.params["dimensions"] else i

    return build(x.shape, x.type, lambda index: x.at(tuple(place(*i) for i in enumerate(index))), x)


@rule("tile")
def _tile(eqn: Any, x: Array) -> Array:
    def wrapped(i: Position, n: int) -> Position:
        return i % n if isinstance(i, int) else rem(i, like(i, n))

    return build(*result_of(eqn), lambda index: x.at(tuple(map(wrapped, index, x.shape))), x)


@rule("iota")
def _iota(eqn: Any) -> Array:
    shape, type = result_of(eqn)
    axis = eqn.params["dimension"]
    return build(shape, type, lambda index: cast(index_value(index[axis]), type))


@rule("empty", "empty2")
def _empty(eqn: Any) -> Array:
    shape, type = result_of(eqn)
    return filled(shape, constant(type, 0))


def _corner(rank: int, axis: int, position: int) -> Index:
    return tuple(position if i == axis else 0 for i in range(rank))


@rule("split", "unstack")
def _split(eqn: Any, x: Array) -> list[Array]:
    axis = eqn.params["axis"]
    start = 0
    parts = []
    lengths = eqn.params.get("sizes", [1] * x.shape[axis])
    for var, length in zip(eqn.outvars, lengths, strict=True):
        shape = (*x.shape[:axis], int(length), *x.shape[axis + 1 :])
        part = window(x, shape, _corner(len(shape), axis, start))
        parts.append(reshaped(part, var.aval.shape))
        start += int(length)
    return parts


@rule("concatenate", "stack")
def _concatenate(eqn: Any, *parts: Array) -> Array:
    shape, type = result_of(eqn)
    start = 0
    axis = eqn.params.get("dimension", eqn.params.get("axis"))
    whole = blank(shape, type, lanes_of(parts), in_memory=not is_small(shape))
    for part in parts:
        if eqn.primitive.name == "stack":
            part = reshaped(part, (*part.shape[:axis], 1, *part.shape[axis:]))
        copy(part, whole, _corner(len(shape), axis, start))
        start += part.shape[axis]
    return whole


class _PaddedAxis(NamedTuple):
    """The `kept` elements from `first` on land at `start`, `start + stride` and so on."""

    first: int
    kept: int
    start: int
    stride: int


def _padded_axis(length: int, padded_length: int, padding: tuple[int, int, int]) -> _PaddedAxis:
    """Negative padding cuts elements off, so only those that land inside are kept."""
    low, _, interior = map(int, padding)
    stride = interior + 1
    first = max(0, -(low // stride))
    stop = min(length, -((low - padded_length) // stride))
    return _PaddedAxis(first, max(0, stop - first), low + first * stride, stride)


@rule("pad")
def _pad(eqn: Any, x: Array, filler: Array) -> Array:
    shape = result_of(eqn)[0]
    axes = list(map(_padded_axis, x.shape, shape, eqn.params["padding_config"]))
    kept = window(x, tuple(axis.kept for axis in axes), tuple(axis.first for axis in axes))
    in_memory = not (is_small(shape) and is_small(kept.shape))
    whole = writable(filled(shape, filler.value), [x], in_memory)

    def write(index: Index) -> None:
        place = tuple(i * axis.stride + axis.start for i, axis in zip(index, axes, strict=True))
        whole.put(place, kept.at(index))

    each(kept.shape, write)
    return whole
