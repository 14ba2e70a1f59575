"""When a gap, a speed or a force counts as zero.

A gap that is zero is a difference of terms that are not, and its rounding error is relative to
those. So each gap and each rate has a *size*, the sum of its terms to first order:

    size of a gap  = |W| |q| + |t ∂gap/∂t|
    size of a rate = |W| |v| + |t ∂γ/∂t| + |γ at v = 0|

A value counts as zero within one *tolerance*: `tolerance` times its size. Forces have their size
from the `ContactProblem` that they solve.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.derivatives import frozen
from .._numerics.tolerances import CLEAR_OF_ROUNDING
from . import equations as eq
from .equations import Contacts, Mask, MechanismState, Rows

# The tolerance is at least so many roundings, which matters in float32.
_LEAST_ROUNDINGS = 128
# This is added to each `|q|` and `|v|` in a size. A gap also holds constants, such as a radius,
# whose rounding does not vanish with the coordinates.
LEAST_SIZE = 0.125
# A closed contact has met a corner if its gap or a rate changes by this share of its size.
CORNER = 3e-4
# The mode is chosen so many roundings of the time later. An event at a jump in time is located just
# short of it, and the mode has to be that of the far side.
_LOOK_AHEAD = 8


def precision(x: Array) -> float:
    """One rounding in the type of this array, relative to the value."""
    return float(jnp.finfo(x.dtype).eps)


def tolerance(x: Array) -> float:
    """The relative size below which a gap, a speed or a force of this type counts as zero."""
    eps = precision(x)
    return max(eps**CLEAR_OF_ROUNDING, _LEAST_ROUNDINGS * eps)


class Sizes(NamedTuple):
    """A magnitude for each gap, and one for each rate."""

    gap: Contacts
    rate: Rows


def sizes_at(at: MechanismState) -> Sizes:
    """The sizes of the terms of each gap and each rate, to which their errors are relative."""
    slopes = abs(eq.rows(at))
    position_by_time, rate_by_time = eq.obstacle_motion(at)
    obstacle_rate = eq.rates(at._replace(v=jnp.zeros_like(at.v)))
    position = slopes @ (abs(at.q) + LEAST_SIZE) + abs(position_by_time)
    gap = position[: len(eq.gaps(at))]
    rate = slopes @ (abs(at.v) + LEAST_SIZE) + abs(rate_by_time) + abs(obstacle_rate)
    return Sizes(_finite_or_zero(gap), _finite_or_zero(rate))


def _finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def is_touching(gap: Contacts, size: Contacts) -> Mask:
    """Whether a gap is at most one tolerance."""
    return gap <= tolerance(size) * size


def is_buried(gap: Contacts, size: Contacts) -> Mask:
    """Whether a gap is far below zero, in the first half of its digits."""
    return gap < -math.sqrt(precision(size)) * size


def just_after(at: MechanismState) -> MechanismState:
    """The same state a few roundings later, beyond any jump in time that was just reached."""
    past_zero = math.sqrt(jnp.finfo(at.t.dtype).tiny)  # At `t = 0` a rounding is nothing.
    return at._replace(t=at.t + _LOOK_AHEAD * precision(at.t) * abs(at.t) + past_zero)


def present_gaps(at: MechanismState) -> Contacts:
    """The gaps beyond any jump that was just reached, but with the obstacles where they are now."""
    later = just_after(at).t
    delay = frozen(later - at.t)
    gap, change = jax.jvp(lambda t: eq.gaps(at._replace(t=t)), (later,), (delay,))
    return gap - change
