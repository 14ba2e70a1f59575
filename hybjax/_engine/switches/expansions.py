"""Operations that have no rule of their own, written in terms of the switches in `kinds`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from ... import _internals as internals
from .expressions import Equation, Jaxpr, is_real, library_name

# JAX 0.12 keeps some functions, such as `searchsorted`, whole until they are lowered.
_LOWERED_LATE = "call_hi_primitive"

# A function of two arrays, element by element.
_Binary = Callable[[Array, Array], Array]
# The values that compete in an `argmax`, and their index.
_Candidate = tuple[Array, Array]


def has_expansion(eqn: Equation) -> bool:
    return eqn.primitive.name in (*_PRIMITIVES, _LOWERED_LATE) or _is_plain_division(eqn)


def _is_plain_division(eqn: Equation) -> bool:
    """A derivative or a `vmap` of a function keeps its name, but not its operands or results."""
    name = library_name(eqn)
    if name not in _FUNCTIONS or len(eqn.invars) != 2 or len(eqn.outvars) != 1 + (name == "divmod"):
        return False
    shapes = {x.aval.shape for x in eqn.invars} - {()}
    if not shapes <= {eqn.outvars[0].aval.shape}:
        return False
    inside = internals.equations(eqn.params["jaxpr"])
    return is_real(eqn.outvars[0]) and any(inner.primitive.name == "rem" for inner in inside)


def expanded(eqn: Equation) -> Jaxpr:
    """A jaxpr with the same operands and results as an equation that `has_expansion`."""
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in eqn.invars]
    if eqn.primitive.name == _LOWERED_LATE:
        return jax.make_jaxpr(functools.partial(eqn.primitive.to_lojax, **eqn.params))(*shapes)
    if eqn.primitive.name in _PRIMITIVES:
        simpler = functools.partial(_PRIMITIVES[eqn.primitive.name], **eqn.params)
        return jax.make_jaxpr(simpler)(*shapes)

    def promoted(*operands: Array) -> Array | tuple[Array, Array]:
        """A function of `jax.numpy` takes mixed types, as a primitive does not."""
        dtype = eqn.outvars[0].aval.dtype
        return _FUNCTIONS[library_name(eqn)](*(jnp.asarray(x, dtype) for x in operands))

    return jax.make_jaxpr(promoted)(*shapes)


def _remainder(x: Array, y: Array, quotient: Array) -> Array:
    """The `where` avoids `0 * inf` for an infinite divisor."""
    return x - quotient * jnp.where(quotient == 0, 0, y)


def _divmod(x: Array, y: Array) -> tuple[Array, Array]:
    quotient = jnp.floor(x / y)
    return quotient, _remainder(x, y, quotient)


def _arg_extreme(better: _Binary, x: Array, *, axes: tuple[int], index_dtype: DTypeLike) -> Array:
    """`argmax` or `argmin`, as one comparison after another. As in JAX, the first NaN wins."""

    def challenge(best: _Candidate, rival: _Candidate) -> tuple[_Candidate, None]:
        best_value, best_index = best
        value, index = rival
        wins = better(value, best_value) | (jnp.isnan(value) & ~jnp.isnan(best_value))
        return (jnp.where(wins, value, best_value), jnp.where(wins, index, best_index)), None

    x = jnp.moveaxis(x, axes[0], 0)
    first = x[0], jnp.zeros(x.shape[1:], index_dtype)
    rest = x[1:], jnp.arange(1, len(x), dtype=index_dtype)
    (_, winner), _ = lax.scan(challenge, first, rest)
    return winner


def _one_hot(indices: Array, length: int) -> Array:
    return indices[..., None] == np.broadcast_to(np.arange(length), (*indices.shape, length))


def _sorted(key: Array, *others: Array, dimension: int, **_: Any) -> list[Array]:
    """A stable `sort` by one key, from a comparison of each pair. As in JAX, NaN comes last."""
    x = jnp.moveaxis(key, dimension, -1)
    length = x.shape[-1]
    first, second = np.triu_indices(length, 1)
    in_order = (x[..., first] <= x[..., second]) | jnp.isnan(x[..., second])
    pairs = in_order.shape
    later = jnp.where(in_order, np.broadcast_to(second, pairs), np.broadcast_to(first, pairs))
    ranks = _one_hot(later, length).sum(-2)  # An element's rank is the number that it follows.
    permutation = _one_hot(ranks, length)

    def permuted(values: Array) -> Array:
        column = jnp.moveaxis(values, dimension, -1)[..., None]
        placed = jnp.where(permutation, column, values.dtype.type(0))
        return jnp.moveaxis(placed.sum(-2, values.dtype), -1, dimension)

    return [permuted(values) for values in (key, *others)]


def _top(x: Array, *, k: int, axis: int = -1, **_: Any) -> list[Array]:
    """`top_k`, as the start of a sort."""
    indices = lax.broadcasted_iota(jnp.int32, x.shape, axis % x.ndim)
    descending = jnp.where(jnp.isnan(x), -jnp.inf, -x)  # Here NaN comes first.
    ranked = _sorted(descending, x, indices, dimension=axis)[1:]
    return [lax.slice_in_dim(each, 0, k, axis=axis) for each in ranked]


def _in_turn(extreme: _Binary, x: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    """A reduction by `max` or `min`, as one kink after another."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    rows = x.reshape(-1, *x.shape[len(axes) :])
    return functools.reduce(extreme, rows)


# Each takes the operands of a primitive, and its parameters by keyword.
_PRIMITIVES: dict[str, Callable] = {
    "rem": lambda x, y: _remainder(x, y, jnp.trunc(x / y)),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "argmax": functools.partial(_arg_extreme, lax.gt),
    "argmin": functools.partial(_arg_extreme, lax.lt),
    "sort": _sorted,
    "top_k": _top,
    "reduce_max": functools.partial(_in_turn, lax.max),
    "reduce_min": functools.partial(_in_turn, lax.min),
}
# Functions of `jax.numpy`, by their names.
_FUNCTIONS: dict[str, Callable] = {
    "remainder": lambda x, y: _divmod(x, y)[1],
    "floor_divide": lambda x, y: _divmod(x, y)[0],
    "divmod": _divmod,
}
