"""The mode of an epoch: the state of each contact, and the offsets of the guards.

`mode_at` finds it from `(t, q, v)` in three stages. The head of `motion` has the states and the
guards.

1. Positions and speeds say which contacts *rest*: they touch, and neither part nor approach. Only
   those may close. They also say which *slide*, and so have their direction of friction already.
2. Forces decide among the resting contacts, as a `ContactProblem`. Its solution is the `Basis`.
3. Each guard gets an *offset*. The states were chosen within tolerances, so a guard may begin at
   zero or a little below. Its offset raises it to zero, and then adds a margin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._compile import subroutine
from .._numerics.tolerances import rounding
from . import equations as eq
from .complementarity import (
    Basis,
    ContactProblem,
    choose_states,
    cone_margins,
    reaction_solver,
    row_scale,
    split,
)
from .equations import Contacts, Coordinates, Mask, Matrix, MechanismState, Rows
from .tolerances import (
    CORNER,
    Sizes,
    is_buried,
    is_touching,
    just_after,
    precision,
    present_gaps,
    sizes_at,
    tolerance,
)

# A speed below so many tolerances counts as rest. That is more than any reset leaves.
_REST_TOLERANCES = 4
# The guard of a contact that is leaving its surface begins this share of a rounding above zero,
# which is more than the noise of the projection.
_LEAVING_MARGIN = 0.125


class Offsets(NamedTuple):
    """What is added to each guard, by its boundary's name, so that it begins positive."""

    impact: Contacts
    liftoff: Contacts
    slip: Contacts
    stick: Contacts
    corner: Contacts


class ContactMode(NamedTuple):
    """What stays the same during an epoch.

    A pickled solution holds these arrays as a plain list, so their order, shapes and types are
    fixed, and so are those of a `Basis`, `Offsets` and `Sizes`.

    Attributes:
        basis: the state of each contact.
        rough: the contacts that have a `slip`.
        rests, slides, buried: as in the `Kinematics` at the start.
        offsets: of the guards.
        reach: how far a gap, and a rate, may change before that is a corner.
        masses: the diagonal of the mass matrix at the start.
        solved: whether any forces obey the laws.
        regular: whether the mass matrix is definite.
        valid: whether the friction is zero or more wherever there is touch.
    """

    basis: Basis
    rough: Mask
    rests: Mask
    slides: Mask
    buried: Mask
    offsets: Offsets
    reach: Sizes
    masses: Coordinates
    solved: Array
    regular: Array
    valid: Array


class Kinematics(NamedTuple):
    """What positions and speeds say of each contact, before its force is known.

    Attributes:
        gap: the distance.
        sliding: the tangential speed.
        rest_speed: the normal speed up to which a contact rests.
        sliding_tolerance: the tangential speed that cannot be told from zero.
        pressure: the largest scaled free acceleration of any contact that touches.
        buried: those that are far beyond their zero, as an iterate of a search may be.
        touches: those whose gap counts as zero. A buried one does not touch.
        approaches: those that touch, and are closing too fast to rest.
        rests: those that touch, and neither part nor approach.
        slides: those whose tangential speed is more than rest.
    """

    gap: Contacts
    sliding: Contacts
    rest_speed: Contacts
    sliding_tolerance: Contacts
    pressure: Array
    buried: Mask
    touches: Mask
    approaches: Mask
    rests: Mask
    slides: Mask


@subroutine
def mode_at(at: MechanismState) -> ContactMode:
    """Chooses the contacts' states for an epoch that begins here, and its guards' offsets."""
    gap = present_gaps(at)
    at = just_after(at)
    rates = eq.rates(at)
    sizes = sizes_at(at)
    response, free = eq.dynamics(at)
    rough = eq.has_slip(at)
    mass, _ = eq.mass_and_bias(at)

    scale = row_scale(response)
    scaled_free = scale * free.of_rates
    start = kinematics(gap, rates, sizes, scale, scaled_free)

    force_size = jnp.sqrt(abs(free.square)) + start.pressure
    problem = ContactProblem(
        response,
        free.of_rates,
        force_size,
        candidates=start.rests,
        likely=_is_not_pulled_apart(scaled_free[: len(gap)], force_size),
        sliding=forced_direction(start, rough, response.friction),
    )
    basis, solved = choose_states(problem)

    reach = _reach(start, sizes, basis)
    liftoff, slip = _force_offsets(problem, basis)
    offsets = Offsets(
        impact=impact_offset(start, sizes.gap),
        liftoff=liftoff,
        slip=slip,
        stick=stick_offset(start, basis.direction),
        corner=_corner_offset(at, basis, reach),
    )
    masses = abs(jnp.diagonal(mass))
    return ContactMode(
        basis=basis,
        rough=rough,
        rests=start.rests,
        slides=start.slides,
        buried=start.buried,
        offsets=offsets,
        reach=reach,
        masses=masses,
        solved=solved,
        regular=_is_regular(mass, masses),
        valid=_is_friction_valid(response.friction, start.touches),
    )


# Stage 1: positions and speeds.


def kinematics(
    gap: Contacts, rates: Rows, sizes: Sizes, scale: Rows, scaled_free: Rows
) -> Kinematics:
    """Sorts the contacts. `scaled_free` is their acceleration if none acts, times the `scale`."""
    count = len(gap)
    parting, sliding = split(rates, count)
    parting_tolerance, sliding_tolerance = split(tolerance(sizes.rate) * sizes.rate, count)
    buried = is_buried(gap, sizes.gap)
    touches = is_touching(gap, sizes.gap) & ~buried
    pressure = _largest_pressure(scaled_free, touches)
    too_slow_to_hop = hop_speed(sizes.gap, pressure, scale[:count])
    rest_speed = _REST_TOLERANCES * parting_tolerance + too_slow_to_hop
    return Kinematics(
        gap=gap,
        sliding=sliding,
        rest_speed=rest_speed,
        sliding_tolerance=sliding_tolerance,
        pressure=pressure,
        buried=buried,
        touches=touches,
        approaches=touches & (parting < -rest_speed),
        rests=touches & (abs(parting) <= rest_speed),
        slides=abs(sliding) > _REST_TOLERANCES * sliding_tolerance,
    )


def _largest_pressure(scaled_free: Rows, touches: Mask) -> Array:
    """The largest free acceleration, normal or tangential, of any contact that touches."""
    by_contact = jnp.stack(split(abs(scaled_free), len(touches)))
    return jnp.where(touches[None], by_contact, 0).max(initial=0)


def hop_speed(gap_size: Contacts, pressure: Array, scale: Contacts) -> Contacts:
    """The speed `√(2 h a)` that lifts a contact by `h`, one tolerance, against `pressure / scale`.

    A slower contact rests. That is how piled-up bounces end.
    """
    return jnp.sqrt(2 * tolerance(gap_size) * gap_size * pressure / scale)


# Stage 2: what the `ContactProblem` is told.


def _is_not_pulled_apart(scaled_normal: Contacts, force_size: Array) -> Mask:
    """Such a contact is tried closed first, so that redundant ones share their load."""
    return scaled_normal <= tolerance(force_size) * force_size


def forced_direction(start: Kinematics, rough: Mask, friction: Contacts) -> Contacts:
    """The direction in which each contact has to slip if it closes, or 0 if it may stick.

    Sliding fixes the direction of friction, unless that is infinite: then the contact may stick.
    One that has no `slip` cannot stick, and gets the direction 1.
    """
    keeps_sliding = start.slides & ~jnp.isinf(friction)
    direction = jnp.where(keeps_sliding, jnp.sign(start.sliding), 0)
    return jnp.where(rough, direction, 1)


# Stage 3: the offsets.


def _shortfall(value: Array) -> Array:
    """What raises a negative value to zero."""
    return jnp.maximum(-value, 0)


def impact_offset(start: Kinematics, gap_size: Contacts) -> Contacts:
    """Where the guard `gap + offset` of an open contact begins:

    apart or buried    at its gap, as there is no offset
    approaching        on its zero, to rounding, so that it strikes at once
    parting            at least `_LEAVING_MARGIN` above zero
    resting            at least a tolerance above zero
    """
    to_zero = jnp.where(start.approaches, -start.gap, _shortfall(start.gap))
    margin = jnp.where(start.rests, tolerance(gap_size), _LEAVING_MARGIN * precision(gap_size))
    return jnp.where(start.touches, to_zero + margin * gap_size, 0)


def _force_offsets(problem: ContactProblem, basis: Basis) -> tuple[Contacts, Contacts]:
    """Those of `liftoff` and of `slip`, whose margins are one tolerance of the forces and two."""
    reaction = reaction_solver(basis, problem.response)(problem.free)
    size = problem.size + abs(reaction.unknowns).max(initial=0)
    margin = tolerance(size) * size
    normal, _ = basis.split(reaction.unknowns)
    inside_cone = cone_margins(basis, problem.response.friction, reaction.forces)
    return _shortfall(normal) + margin, _shortfall(inside_cone) + 2 * margin


def stick_offset(start: Kinematics, direction: Contacts) -> Contacts:
    """One that only begins to slip gets a margin of a tolerance. One under way stops at zero."""
    speed = direction * start.sliding
    margin = jnp.where(speed > start.sliding_tolerance, 0, start.sliding_tolerance)
    return _shortfall(speed) + margin


def _reach(start: Kinematics, sizes: Sizes, basis: Basis) -> Sizes:
    """The share `CORNER` of each size. A rate may also be off by what passed for zero."""
    passed_for_zero = basis.join(start.rest_speed, start.sliding_tolerance)
    return Sizes(CORNER * sizes.gap, CORNER * sizes.rate + passed_for_zero)


def _corner_offset(at: MechanismState, basis: Basis, reach: Sizes) -> Contacts:
    """The `departure` that is a corner: one reach, and twice what there is at the start."""
    return 1 + 2 * departure(at, basis, reach)


def departure(at: MechanismState, basis: Basis, reach: Sizes) -> Contacts:
    """How far each contact is from what its state asks, squared, in units of the reach."""
    parting, sliding = basis.split(_squared_ratio(basis.acts, eq.rates(at), reach.rate))
    return _squared_ratio(basis.closed, eq.gaps(at), reach.gap) + parting + sliding


def _squared_ratio(applies: Array, x: Array, unit: Array) -> Array:
    """`(x / unit)²` where it applies and the unit is not zero, and 0 elsewhere."""
    divisor = jnp.where(unit == 0, 1, unit)
    return jnp.where(applies & (unit != 0), x / divisor, 0) ** 2


# Whether the epoch can flow at all.


def definiteness(mass: Matrix, masses: Coordinates) -> Array:
    """The least pivot of Gaussian elimination, as a share of its `masses`, less rounding.

    It is NaN if a pivot is well below zero.
    """
    pivots = jnp.diagonal(jnp.linalg.cholesky(mass)) ** 2
    return (pivots / masses).min() - float(rounding(mass))


def _is_regular(mass: Matrix, masses: Coordinates) -> Array:
    """A mass matrix that is not finite passes. It is left to the engine's result `nonfinite`."""
    return (definiteness(mass, masses) > 0) | ~jnp.isfinite(mass).all()


def _is_friction_valid(friction: Contacts, touches: Mask) -> Array:
    wrong = jnp.isnan(friction) | (touches & (friction < 0))
    return ~wrong.any()
