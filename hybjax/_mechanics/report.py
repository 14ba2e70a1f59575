"""What the contacts do in a given state."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.derivatives import frozen
from . import equations as eq
from .complementarity import Basis
from .equations import Coordinates, Mask, MechanismState
from .mode import mode_at
from .motion import accelerate
from .tolerances import tolerance


class ContactState(NamedTuple):
    """A contact at some times. Each array has their axes, and then those of the gap.

    Attributes:
        gap: the distance.
        normal: the force that keeps the gap from closing.
        tangential: the force of friction, positive where it makes `slip` grow.
        closed: whether it touches and stays in touch.
        slipping: whether it is closed and slides, or is beginning to. One that has no `slip` never
            counts as slipping.

    The forces are NaN where no forces obey the laws.
    """

    gap: Float[Array, "..."]
    normal: Float[Array, "..."]
    tangential: Float[Array, "..."]
    closed: Bool[Array, "..."]
    slipping: Bool[Array, "..."]


def report(at: MechanismState) -> list[ContactState]:
    """The state of each `Contact`, in the order of their names.

    A redundant contact may be at the limit of its force, and yet be held still by the others. So
    `closed` and `slipping` are read from the accelerations too, and not from the basis alone.
    """
    fixed = frozen(at)
    mode = mode_at(fixed)
    basis = mode.basis
    _, reaction = accelerate(at, basis)
    lifts, begins_to_slide = _is_accelerating(fixed, basis, frozen(reaction.of_v))
    closed = basis.closed | (mode.rests & ~lifts)
    slipping = closed & ~basis.sticks & (mode.slides | begins_to_slide)

    forces = jnp.where(mode.solved & mode.regular, reaction.forces, jnp.nan)
    normal, tangential = basis.split(forces)
    columns = normal, tangential, closed, slipping
    states = []
    start = 0
    for gap in eq.gaps_by_name(at):
        own = (x[start : start + gap.size].reshape(gap.shape) for x in columns)
        states.append(ContactState(gap, *own))
        start += gap.size
    return states


def _is_accelerating(
    at: MechanismState, basis: Basis, by_contacts: Coordinates
) -> tuple[Mask, Mask]:
    """Whether each contact clearly accelerates along its normal, and along its tangent.

    `by_contacts` is what their forces add to `v'`.
    """
    _, free = eq.dynamics(at)
    accelerations = basis.scale * (eq.rows(at) @ by_contacts + free.of_rates)
    size = jnp.sqrt(abs(free.square)) + abs(basis.scale * free.of_rates).max(initial=0)
    return basis.split(abs(accelerations) > math.sqrt(tolerance(size)) * size)
