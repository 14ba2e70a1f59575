"""What the contacts do in a given state."""

import itertools
import math
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.basis import Basis, Mask, Rows
from .._numerics.derivatives import frozen
from .._numerics.tolerances import tolerance
from . import equations as eq
from .mode import ContactMode, mode_at
from .motion import accelerate
from .state import Coordinates, MechanismState


class ContactState(NamedTuple):
    """A contact at some times. Each array has their axes, and then those of the gap.

    Attributes:
        gap: the distance.
        normal: the force that keeps the gap from closing.
        tangential: the force of friction, positive where it makes `slip` grow. In a plane it has
            that one's last axis.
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


class ContactWithoutForces(NamedTuple):
    """What a mechanism's own `force` may know of a contact."""

    gap: Float[Array, "..."]
    closed: Bool[Array, "..."]

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"A mechanism's `force` can read a contact's `gap` and `closed`, but not `{name}`, "
            "which depends on that force itself."
        )


def report(at: MechanismState) -> list[ContactState]:
    """The state of each `Contact`, in the order of their names.

    A redundant contact may be at the limit of its force, and yet be held still by the others. So
    `closed` and `slipping` are read from the accelerations too, and not from the basis alone.
    """
    mode = mode_at(frozen(at))
    states = mode.basis.states
    at = mode.held_in(at)
    reaction = accelerate(at, mode.basis).reaction
    lifts, begins_to_slide = _is_accelerating(frozen(at), mode.basis, frozen(reaction.of_v))
    closed = states.closed | (mode.rests & ~lifts)
    slipping = closed & ~states.sticks & (mode.slides | begins_to_slide)
    forces = jnp.where(mode.solved & mode.regular, reaction.forces, jnp.nan)
    return _by_name(at, forces, closed, slipping)


def report_in_epoch(at: MechanismState, mode: ContactMode) -> list[ContactState]:
    """The same with the epoch's own mode, as a step's trial states are off the contacts."""
    states = mode.basis.states
    forces = accelerate(at, mode.basis).reaction.forces
    return _by_name(at, forces, states.closed, states.slips & mode.rough)


def report_to_force(at: MechanismState) -> list[ContactWithoutForces]:
    gaps = at.mechanism.gaps_by_name(at)
    return list(map(ContactWithoutForces, gaps, like_gaps(at, at.of_all(at.closed, False))))


def like_gaps(at: MechanismState, x: Array) -> list[Array]:
    """Values for all contacts, cut into those of each `Contact`."""
    stops = itertools.accumulate(map(math.prod, at.form.gaps))
    return [
        x[stop - math.prod(shape) : stop].reshape(shape)
        for stop, shape in zip(stops, at.form.gaps, strict=True)
    ]


def _by_name(at: MechanismState, forces: Rows, closed: Mask, slipping: Mask) -> list[ContactState]:
    normal, first, second, _ = at.layout.split(forces)
    columns = (like_gaps(at, at.of_all(x, 0)) for x in (normal, first, second, closed, slipping))
    states = []
    source = at.mechanism
    for name, gap, *own in zip(
        source.contact_names, source.gaps_by_name(at), *columns, strict=True
    ):
        push, along, across, *modes = own
        is_in_plane = source.count_tangents(at, name, gap.shape) == 2
        tangential = jnp.stack([along, across], -1) if is_in_plane else along
        states.append(ContactState(gap, push, tangential, *modes))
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
    is_clear = at.layout.split(abs(accelerations) > math.sqrt(tolerance(size)) * size)
    return is_clear.normal, is_clear.along | is_clear.across
