"""Control flow for one run that stays cheap in a batch.

The engine is written for one run, and a back end maps it over a batch. Left to itself, `vmap` has
every member take every branch, and copies the whole carry of a loop in each turn. So a loop here
goes on, and a branch is taken, if *any* member needs it, and its body leaves the other members as
they were. For a single run these are the plain loop and branch.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._internals import any_member, define_primitive, is_linear_input, is_zero, zero_tangent

_T = TypeVar("_T")


def is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def select(flag: Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` if the flag, a scalar, is set, and otherwise `old`."""

    def pick(a: Array, b: Array) -> Array:
        # `jnp.where` is a call of its own, and hundreds of those add to the time of tracing.
        arrays = isinstance(a, Array) and isinstance(b, Array)
        alike = arrays and a.dtype == b.dtype and a.shape == b.shape
        return lax.select(flag, a, b) if alike else jnp.where(flag, a, b)

    return jax.tree.map(lambda a, b: a if a is b else pick(a, b), new, old)


def when_any(flag: Array, fn: Callable[[_T], _T], value: _T) -> _T:
    """`fn(value)` if the flag is set in any member, and otherwise `value`."""
    return lax.cond(any_member(flag), fn, lambda x: x, value)


def borrow(active: Array, tree: _T) -> _T:
    """The tree, but a member that is not `active` gets the arrays of one that is.

    A batch calls a function on all its members, and it may be undefined at an idle one's own point.
    An idle member's cotangent is set to zero, as a NaN would survive being multiplied by zero.
    """
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(_borrow.bind(active, *leaves, spec=None) if leaves else [])


def _borrow_jvp(primals: Sequence, tangents: Sequence, *, spec: None) -> tuple[list, list]:
    active, *values = primals
    changes = borrow(active, [None if is_zero(x) else x for x in tangents[1:]])
    pairs = zip(values, changes, strict=True)
    return borrow(active, values), [zero_tangent(x) if dx is None else dx for x, dx in pairs]


def _borrow_transpose(given: Sequence, active: Array, *operands: Any, spec: None) -> list:
    def masked(cotangent: Array, operand: Any) -> Array | None:
        if is_zero(cotangent) or not is_linear_input(operand):
            return None
        return select(active, cotangent, jnp.zeros_like(cotangent))

    return [None, *map(masked, given, operands)]


def _borrow_batch(_: None, operands: Sequence[Array], axes: Sequence) -> tuple[list, list]:
    active, *values = operands
    active_axis, *value_axes = axes
    if active_axis is None:
        return values, value_axes
    donor = jnp.argmax(active)

    def borrowed(x: Array, axis: int | None) -> Array:
        if axis is None:
            return x
        x = jnp.moveaxis(x, axis, 0)
        keeps_own = active.reshape(-1, *[1] * (x.ndim - 1))
        return jnp.where(keeps_own, x, x[donor][None])

    result_axes = [None if axis is None else 0 for axis in value_axes]
    return list(map(borrowed, values, value_axes)), result_axes


# For a single run it is the identity. Only its rule for a batch moves anything.
_borrow = define_primitive(
    "borrow",
    compute=lambda _, operands, target: operands[1:],
    shapes=lambda _, operands: (operands[1:], frozenset()),
    jvp=_borrow_jvp,
    transpose=_borrow_transpose,
    batch=_borrow_batch,
)
