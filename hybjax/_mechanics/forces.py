"""The user's `force`: what it may know of the contacts, and dry friction in its joints.

Friction such as `-sign(v)` is a switch, on which the engine lets a joint stick. But then the
joint's force and those of the contacts decide each other, and may even be redundant. So a joint
that is at rest when an epoch begins, while some contact is too, joins the contacts' problem as an
interval. It is `stuck` for that epoch: the force is evaluated just to each side of its zero.
"""

import contextvars
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._engine import calls
from .._numerics.tolerances import tolerance
from .state import Coordinates, MechanismState, shapes


class ForceCall(NamedTuple):
    """The call of a force that is being traced. `readers` grows if it asks about the contacts."""

    at: MechanismState
    readers: list


IN_FORCE: contextvars.ContextVar[ForceCall | None] = contextvars.ContextVar("force", default=None)


def plain_force(at: MechanismState, readers: list | None = None) -> Coordinates:
    """The user's `force`, checked and flattened."""
    if at.mechanism.force is None:
        return jnp.zeros_like(at.q)
    token = IN_FORCE.set(ForceCall(at, [] if readers is None else readers))
    try:
        force = at.call(at.mechanism.force, "The force", at.q, at.v)
    finally:
        IN_FORCE.reset(token)
    flat, _ = ravel_pytree(force)
    found = shapes(force)
    wanted = jax.tree.map(lambda x: x.shape, at.like)

    # A list of numbers may stand for a vector, and a vector for a list, but neither for a dict.
    is_flat = _is_list_of_numbers(force) or found == flat.shape
    stands_for_q = is_flat and flat.shape == at.q.shape and not isinstance(at.like, Mapping)
    if found != wanted and not stands_for_q:
        raise ValueError(
            f"The force must have the structure and shapes of q, {wanted}, but it has {found}."
        )
    return calls.real(flat, "The force", at.t)


def _is_list_of_numbers(x: Any) -> bool:
    return isinstance(x, tuple | list) and all(map(jnp.isscalar, x))


def _beside_zero(at: MechanismState, chosen: Array, signs: Any) -> Coordinates:
    """The force with the chosen joints moving ever so slowly, each the way of its sign."""
    speed = float(jnp.finfo(at.v.dtype).tiny) ** 0.25  # Its square does not underflow.
    return plain_force(at._replace(v=jnp.where(chosen, speed * signs, at.v)))


def applied_force(at: MechanismState) -> tuple[Coordinates, Coordinates]:
    """The force without the friction of the stuck joints, and the limits of that friction."""
    if at.stuck is None:
        return plain_force(at), at.q[:0]
    forwards = _beside_zero(at, at.stuck, 1)
    backwards = _beside_zero(at, at.stuck, -1)
    return (forwards + backwards) / 2, jnp.where(at.stuck, (backwards - forwards) / 2, 0)


def stuck_joints(at: MechanismState, at_rest: Array) -> Array:
    """Those at rest that have dry friction. None has if any one's acts on another coordinate."""
    middle, limits = applied_force(at._replace(stuck=at_rest))
    signs = np.random.RandomState(0).choice([-1, 1], len(limits)).astype(limits.dtype)
    signs[:2] = (1, -1)[: len(limits)]
    misfit = _beside_zero(at, at_rest, signs) - (middle - signs * limits)
    is_separate = (abs(misfit) <= tolerance(misfit) * (abs(middle) + abs(limits))).all()
    return is_separate & (limits > tolerance(limits) * abs(middle))
