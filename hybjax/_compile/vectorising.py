"""Single equations on the members of a batch, in the layout that suits a CPU.

`jax.vmap` puts the batch first, so XLA's innermost loop would run over the two or three elements of
a state. Here a small array has the batch as its last axis, and that loop fills vector registers. A
large array keeps it first, as rows of a log are written in place there.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import _internals as internals

# An array of up to so many elements is small.
_SMALL = 16
# A reduction over so few elements is written out, since XLA does not fuse one with its readers.
_SHORT_REDUCTION = 8
# The operation that each reduction repeats.
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# equinox's reductions over the members of a batch.
_OVER_MEMBERS = {"unvmap_any": jnp.any, "unvmap_all": jnp.all, "unvmap_max": jnp.max}
_ELEMENTWISE = set(
    """add add_any sub mul div rem neg abs sign floor ceil round max min clamp select_n
    and or not xor eq ne lt le gt ge is_finite convert_element_type stop_gradient copy
    square integer_pow pow sqrt rsqrt exp expm1 log log1p logistic tanh sin cos tan atan atan2
    shift_left shift_right_arithmetic shift_right_logical""".split()
)


class Mapped(NamedTuple):
    """An array of one member, and if it is `batched` of each.

    `cost` counts the operations that XLA would repeat in each kernel that reads it.
    """

    array: Array
    batched: bool
    cost: int = 0


def batch_axis(shape: Sequence) -> int:
    """Where the batch goes, in an array of this shape for each member."""
    size = math.prod(shape)
    return len(shape) if isinstance(size, int) and size <= _SMALL else 0


def spread(x: Mapped, members: int) -> Array:
    """The array with a batch axis, even if the members share it."""
    if x.batched:
        return x.array
    shape = x.array.shape
    axis = batch_axis(shape)
    others = [i for i in range(len(shape) + 1) if i != axis]
    return lax.broadcast_in_dim(x.array, (*shape[:axis], members, *shape[axis:]), others)


def apply(eqn: Any, operands: Sequence[Mapped], members: int) -> list[Array]:
    """The results of an equation with no control flow, for operands of which some are batched."""
    name = eqn.primitive.name
    if name in _OVER_MEMBERS:
        return [_OVER_MEMBERS[name](operands[0].array)]
    shapes = [x.aval.shape for x in (*eqn.invars, *eqn.outvars)]
    if name in _RULES and all(batch_axis(shape) == len(shape) for shape in shapes):
        result = _RULES[name](eqn, (*eqn.outvars[0].aval.shape, members), *operands)
        if result is not None:
            return [result]
    pairs = zip(operands, eqn.invars, strict=True)
    in_axes = tuple(batch_axis(var.aval.shape) if x.batched else None for x, var in pairs)
    out_axes = [batch_axis(var.aval.shape) for var in eqn.outvars]

    def one(*arrays: Array) -> list[Array]:
        return internals.apply(eqn, arrays)

    return jax.vmap(one, in_axes, out_axes)(*(x.array for x in operands))


# Each rule takes the equation, the result's shape and the operands, all with the batch last.
# One that gives None leaves the equation to `jax.vmap`.


def _elementwise(eqn: Any, shape: tuple, *operands: Mapped) -> Array:
    def widened(x: Mapped) -> Array:
        axes = list(range(x.array.ndim))
        if x.batched:
            axes[-1] = len(shape) - 1
        return lax.broadcast_in_dim(x.array, shape, axes)

    return eqn.primitive.bind(*map(widened, operands), **eqn.params)


def _broadcast(eqn: Any, shape: tuple, x: Mapped) -> Array:
    axes = *eqn.params["broadcast_dimensions"], len(shape) - 1
    return lax.broadcast_in_dim(x.array, shape, axes)


def _slice(eqn: Any, shape: tuple, x: Mapped) -> Array:
    starts = *eqn.params["start_indices"], 0
    limits = *eqn.params["limit_indices"], shape[-1]
    strides = eqn.params["strides"]
    return lax.slice(x.array, starts, limits, (*strides, 1) if strides else None)


def _reshape(eqn: Any, shape: tuple, x: Mapped) -> Array | None:
    is_transposed = eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None
    return None if is_transposed else lax.reshape(x.array, shape)


def _join(eqn: Any, shape: tuple, *operands: Mapped) -> Array:
    return eqn.primitive.bind(*(spread(x, shape[-1]) for x in operands), **eqn.params)


def _reduce(eqn: Any, shape: tuple, x: Mapped) -> Array | None:
    axes = eqn.params["axes"]
    if len(axes) != 1:
        return None
    (axis,) = axes
    length = x.array.shape[axis]
    if not 0 < length <= _SHORT_REDUCTION:
        return None
    rows = [lax.index_in_dim(x.array, i, axis, keepdims=False) for i in range(length)]
    return functools.reduce(_REDUCTIONS[eqn.primitive.name], rows)


_RULES: dict[str, Callable[..., Array | None]] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(_REDUCTIONS, _reduce),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": _reshape,
    "concatenate": _join,
    "stack": _join,
}
# All the operations that have a rule of their own here.
OPERATIONS = {*_RULES, *_OVER_MEMBERS}
