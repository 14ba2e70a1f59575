"""When a gap, a speed or a force counts as zero.

A gap that is zero is a difference of terms that are not, and its rounding error is relative to
those. So each gap and each rate has a *size*, the sum of its terms to first order:

    size of a gap  = |W| |q| + |t ∂gap/∂t|
    size of a rate = |W| |v| + |t ∂γ/∂t| + |γ at v = 0|

A value counts as zero within one *tolerance*: `tolerance` times its size. Forces have their size
from the `Complementarity` problem that they solve.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.basis import Contacts, Mask, Rows
from .._numerics.derivatives import frozen
from .._numerics.tolerances import precision, tolerance
from . import equations as eq
from .state import MechanismState

# This is added to each `|q|` and `|v|` in a size. A gap also holds constants, such as a radius,
# whose rounding does not vanish with the coordinates.
LEAST_SIZE = 0.125
# A closed contact has met a corner if its gap or a rate changes by this share of its size.
CORNER = 3e-4
# A contact creeps while its speed is under `eps` to this power, as a share of its size.
_CREEPING = 1 / 5
# One whose force is over so many times the free ones begins to count as wedged. It is then stopped
# from a speed of at most `eps` to this power.
_WEDGING = 10
_WEDGED = 1 / 7

# The mode is chosen so many roundings of the time later. An event at a jump in time is located just
# short of it, and the mode has to be that of the far side.
_LOOK_AHEAD = 8


class Sizes(NamedTuple):
    """A magnitude for each gap and each rate, and for each constraint if there are any."""

    gap: Contacts
    rate: Rows
    constraint: Any = None


def sizes_at(at: MechanismState) -> Sizes:
    """The sizes of the terms of each gap and each rate, to which their errors are relative."""
    slopes = abs(eq.rows(at))
    position_by_time, rate_by_time = at.mechanism.obstacle_motion(at)
    obstacle_rate = eq.rates(at._replace(v=jnp.zeros_like(at.v)))
    extents = at.mechanism.extents(at)
    position = _finite_or_zero(slopes @ (extents + LEAST_SIZE) + abs(position_by_time))
    gap, _, _, intervals = at.layout.split(position)
    rate = slopes @ (abs(at.v) + LEAST_SIZE) + abs(rate_by_time) + abs(obstacle_rate)
    constraint = intervals[: at.form.constraints] if at.form.constraints else None
    return Sizes(gap, _finite_or_zero(rate), constraint)


def sliding_speeds(size: Contacts) -> tuple[Contacts, Contacts]:
    """For sliding in a plane: the speed at which it has stopped, and that up to which it creeps.

    The direction of sliding settles in a time that is in proportion to the speed, so the steps
    would shrink without limit at either end of a slide.
    """
    eps = precision(size)
    return math.sqrt(eps) * size, eps**_CREEPING * size


def wedged_speed(size: Contacts, overload: Contacts) -> Contacts:
    """The speed at which sliding in a plane has stopped, if the square of its normal force is
    `overload` times that of the free forces.

    Where friction turns towards a direction in which it wedges the contact, the force grows without
    bound and the sliding ends at once. The steps could not resolve so slow a speed's direction.
    """
    stopped, _ = sliding_speeds(size)
    raised = (overload / _WEDGING**2) ** 2
    most = precision(size) ** (_WEDGED - 0.5)
    return stopped * (1 + raised / (1 + raised / most))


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
