"""Primitives that only arrange elements, in ways that are known when they are compiled."""

from typing import Any

from ..arithmetic import cast, rem
from ..arrays import (
    Array,
    Index,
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
    stored,
    writable,
)
from ..interpreter import result_of, rule
from ..ir import I64, Value, constant, like


@rule(
    *"copy device_put stop_gradient optimization_barrier name stage pvary random_clone".split(),
    *"sharding_constraint reshard nonbatchable nondifferentiable_backward nontraceable".split(),
)
def _identity(_: Any, *operands: Array) -> list[Array]:
    return list(operands)


def reshaped(x: Array, shape: Shape) -> Array:
    if isinstance(x, Values):
        return Values(shape, x.type, x.items)

    def long_axes(shape):
        return [n for n in shape if n > 1]

    if isinstance(x, Stored) or long_axes(shape) != long_axes(x.shape):
        return Stored(shape, stored(x).buffer)

    def at(index: Index) -> Value:
        kept = iter(i for i, n in zip(index, shape, strict=True) if n > 1)
        return x.at(tuple(next(kept) if n > 1 else 0 for n in x.shape))

    return build(shape, x.type, at, x)


def transposed(x: Array, order: tuple[int, ...]) -> Array:
    back = [order.index(axis) for axis in range(len(order))]
    shape = tuple(x.shape[axis] for axis in order)
    return build(shape, x.type, lambda index: x.at(tuple([index[i] for i in back])), x)


def window(x: Array, shape: Shape, start: Index, *others: Array) -> Array:
    """The part of this shape whose corner is `start`, which may depend on the others."""

    def at(index):
        return x.at(tuple([i + first for i, first in zip(index, start, strict=True)]))

    return build(shape, x.type, at, x, *others)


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
    x, pairs = computed(x), list(zip(axes, x.shape, strict=True))

    def at(index):
        return x.at(tuple([index[axis] if n > 1 else 0 for axis, n in pairs]))

    return build(shape, x.type, at, x)


@rule("slice")
def _slice(eqn: Any, x: Array) -> Array:
    starts = eqn.params["start_indices"]
    strides = eqn.params["strides"] or [1] * len(x.shape)

    def place(i, start, stride):
        return i * int(stride) + int(start)

    return build(*result_of(eqn), lambda index: x.at(tuple(map(place, index, starts, strides))), x)


@rule("rev")
def _reverse(eqn: Any, x: Array) -> Array:
    def place(axis, i):
        return x.shape[axis] - 1 - i if axis in eqn.params["dimensions"] else i

    return build(x.shape, x.type, lambda index: x.at(tuple(place(*i) for i in enumerate(index))), x)


@rule("tile")
def _tile(eqn: Any, x: Array) -> Array:
    def wrapped(i, n):
        return i % n if isinstance(i, int) else rem(i, like(i, n))

    return build(*result_of(eqn), lambda index: x.at(tuple(map(wrapped, index, x.shape))), x)


@rule("iota")
def _iota(eqn: Any) -> Array:
    shape, type = result_of(eqn)
    axis = eqn.params["dimension"]
    return build(shape, type, lambda index: cast(constant(I64, 0) + index[axis], type))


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
    for var, length in zip(eqn.outvars, eqn.params.get("sizes", [1] * x.shape[axis]), strict=True):
        shape = (*x.shape[:axis], int(length), *x.shape[axis + 1 :])
        parts.append(reshaped(window(x, shape, _corner(len(shape), axis, start)), var.aval.shape))
        start += int(length)
    return parts


@rule("concatenate", "stack")
def _concatenate(eqn: Any, *parts: Array) -> Array:
    shape, type = result_of(eqn)
    start = 0
    axis = eqn.params.get("dimension", eqn.params.get("axis"))
    whole = blank(shape, type, lanes_of(parts), not is_small(shape))
    for part in parts:
        if eqn.primitive.name == "stack":
            part = reshaped(part, (*part.shape[:axis], 1, *part.shape[axis:]))
        copy(part, whole, _corner(len(shape), axis, start))
        start += part.shape[axis]
    return whole


@rule("pad")
def _pad(eqn: Any, x: Array, filler: Array) -> Array:
    """Negative padding cuts elements off, so only those that land inside are copied."""
    shape = result_of(eqn)[0]
    firsts = []
    counts = []
    places = []
    for n, total, config in zip(x.shape, shape, eqn.params["padding_config"], strict=True):
        low = int(config[0])
        stride = int(config[2]) + 1
        first = max(0, -(low // stride))
        firsts.append(first)
        counts.append(max(0, min(n, -((low - total) // stride)) - first))
        places.append((low + first * stride, stride))
    kept = window(x, tuple(counts), tuple(firsts))
    in_memory = not (is_small(shape) and is_small(kept.shape))
    whole = writable(filled(shape, filler.value), [x], in_memory)

    def place(index):
        return tuple(i * step + low for i, (low, step) in zip(index, places))  # noqa: B905

    each(kept.shape, lambda index: whole.put(place(index), kept.at(index)))
    return whole
