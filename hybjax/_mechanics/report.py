"""What the contacts do in a given state."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.derivatives import frozen
from . import equations as eq
from .complementarity import tolerance
from .equations import State
from .motion import accelerate, mode_at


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


def report(at: State) -> list[ContactState]:
    """The state of each `Contact`, in the order of their names.

    A redundant contact may be at the limit of its force, and yet be held still by the others. So
    `closed` and `slipping` are read from the accelerations too, and not from the basis alone.
    """
    mode = mode_at(frozen(at))
    basis = mode.basis
    forces, of_v, _ = accelerate(at, mode.basis)[1]
    still = frozen(at)
    free = eq.dynamics(frozen(at))[1]
    accelerations = basis.scale * (eq.rows(still) @ frozen(of_v) + free.of_rates)
    size = jnp.sqrt(abs(free.square)) + abs(basis.scale * free.of_rates).max(initial=0)
    lifts, begins_to_slide = basis.split(abs(accelerations) > math.sqrt(tolerance(size)) * size)
    closed = basis.closed | (mode.rests & ~lifts)
    slipping = closed & ~basis.sticks & (mode.slides | begins_to_slide)

    forces = jnp.where(mode.solved & mode.regular, forces, jnp.nan)
    columns = (*basis.split(forces), closed, slipping)
    states = []
    start = 0
    for gap in eq.gaps_by_name(at):
        own = (x[start : start + gap.size].reshape(gap.shape) for x in columns)
        states.append(ContactState(gap, *own))
        start += gap.size
    return states
