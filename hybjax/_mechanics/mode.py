"""The mode of an epoch: the state of each contact, and the offsets of the guards.

`mode_at` finds it from `(t, q, v)` in three stages. The head of `motion` has the states and the
guards.

1. Positions and speeds say which contacts *rest*: they touch, and neither part nor approach. Only
   those may close. They also say which *slide*, and so have their direction of friction already.
   That is `kinematics`.
2. Forces decide among the resting contacts, as a `Complementarity`. Its solution is the `Basis`.
3. Each guard gets an *offset*. The states were chosen within tolerances, so a guard may begin at
   zero or a little below. Its offset raises it to zero, and then adds a margin.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compile import subroutine
from .._numerics.basis import Basis, Contacts, Mask, Response, Rows, States, row_scale
from .._numerics.lockstep import select, when_any
from .._numerics.pivoting import Complementarity, choose_states
from .._numerics.reactions import cone_margins, interval_margins, react
from .._numerics.tolerances import precision, tolerance
from . import equations as eq
from .kinematics import Kinematics, kinematics
from .state import Coordinates, MechanismState
from .tolerances import (
    CORNER,
    Sizes,
    is_touching,
    just_after,
    present_gaps,
    sizes_at,
    sliding_speeds,
)

# A contact that creeps yields across its heading by at least this `give`. Several would otherwise
# lock a body if their headings disagreed by mere rounding.
_CREEPING_GIVE = 1e-3
# The guard of a contact that is leaving its surface begins this share of a rounding above zero,
# which is more than the noise of the projection.
_LEAVING_MARGIN = 0.125
# The tolerance of the forces in the second problem of `_solve`. The impulse of a jam resolves that.
_LOOSE = 5e-4


class Offsets(NamedTuple):
    """What is added to each guard, by its boundary's name, so that it begins positive."""

    impact: Contacts
    liftoff: Contacts
    slip: Contacts
    stick: Contacts
    corner: Contacts
    joints: Any = None


class ContactMode(NamedTuple):
    """What stays the same during an epoch.

    A pickled solution holds these arrays as a plain list, so their order, shapes and types are
    fixed, and so are those of a `Basis`, `Offsets` and `Sizes`. A new one has to be None in a
    mechanism that does not need it.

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
        stuck, slots: as in a `MechanismState`.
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
    stuck: Any = None
    slots: Any = None

    def held_in(self, at: MechanismState) -> MechanismState:
        """The state, with what this mode has chosen."""
        closed = self.basis.states.closed if at.form.reads_contacts else None
        return at._replace(closed=closed, stuck=self.stuck, slots=self.slots)


@subroutine
def mode_at(at: MechanismState) -> ContactMode:
    """Chooses the contacts' states for an epoch that begins here, and its guards' offsets.

    A force that depends on which contacts are closed is tried first with all that touch, and then
    with those that close, until the two agree.
    """
    at = eq.near(at)
    if at.closed is None:
        return _mode_under_force(at)

    def try_again(carry: tuple[Mask, ContactMode, Array]) -> tuple[Mask, ContactMode, Array]:
        _, mode, count = carry
        told = mode.basis.states.closed
        return told, _mode_under_force(at._replace(closed=told)), count + 1

    def disagrees(carry: tuple[Mask, ContactMode, Array]) -> Array:
        told, mode, count = carry
        return (told != mode.basis.states.closed).any() & (count <= len(told))

    touches = is_touching(eq.gaps(at), sizes_at(at).gap)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _mode_under_force(at)))
    first = blank._replace(
        basis=blank.basis._replace(states=blank.basis.states._replace(closed=touches))
    )
    told, mode, _ = lax.while_loop(disagrees, try_again, (~touches, first, jnp.int32(0)))
    return mode._replace(solved=mode.solved & (told == mode.basis.states.closed).all())


def _mode_under_force(at: MechanismState) -> ContactMode:
    gap = present_gaps(at)
    at = just_after(at)
    sizes = sizes_at(at)
    if at.stuck is not None:
        at = at._replace(stuck=at.mechanism.stuck_joints(at, is_touching(gap, sizes.gap).any()))
    response, free = eq.dynamics(at)
    rough = at.mechanism.has_slip(at)

    scale = row_scale(response)
    scaled_free = scale * free.of_rates
    start = kinematics(at.layout, gap, eq.rates(at), sizes, scale, scaled_free)
    force_size = jnp.sqrt(abs(free.square)) + start.pressure
    likely = _is_not_pulled_apart(scaled_free[: len(gap)], force_size)

    def problem_of(seen: Kinematics, looseness: Any) -> Complementarity:
        first = first_states(at, response, likely, forced_direction(seen, rough), seen.slides)
        if seen.heading is not None:
            give = jnp.where(seen.creeps & (first.friction(response) > 0), _CREEPING_GIVE, 1)
            first = first._replace(heading=seen.heading, give=give.astype(gap.dtype))
        return Complementarity(
            response, free.of_rates, force_size, seen.rests, first, _CREEPING_GIVE, looseness
        )

    slides, problem, basis, solved = _solve(problem_of, start, at.form.tangents > 0)
    start = start._replace(slides=slides)
    reach = _reach(start, sizes, basis)
    liftoff, slip, joints = _force_offsets(problem, basis)
    offsets = Offsets(
        impact=impact_offset(start, sizes.gap),
        liftoff=liftoff,
        slip=slip,
        stick=stick_offset(start, sliding_along(basis, eq.rates(at))),
        corner=_corner_offset(at, basis, reach),
        joints=joints[at.form.constraints :] if at.form.joints else None,
    )
    masses, is_finite = at.mechanism.masses(at)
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
        # A mass matrix that is not finite is left to the engine's result `nonfinite`.
        regular=(at.mechanism.definiteness(at, masses) > 0) | ~is_finite,
        valid=~(start.touches & ~has_valid_friction(response)).any()
        & ~jnp.isnan(response.friction).any(),
        stuck=at.stuck,
        slots=at.slots,
    )


# Stage 2: what the problem is told.


def _solve(
    problem_of: Callable, start: Kinematics, has_slips: bool
) -> tuple[Mask, Complementarity, Basis, Array]:
    """The contacts that count as sliding, the problem, and the result of `choose_states`.

    With no solution the contacts jam. But a jam is lost in rounding if its contact barely slides,
    or if the laws are barely broken. So a second, looser problem comes first.
    """

    def problem_if(loosens: Any) -> tuple[Mask, Complementarity]:
        slides = start.slides & ~(loosens & start.barely_slides)
        looseness = jnp.where(loosens, _LOOSE / tolerance(start.gap), jnp.ones((), start.gap.dtype))
        return slides, problem_of(start._replace(slides=slides), looseness)

    def solution(loosens: Array) -> tuple[Basis, Array]:
        return choose_states(without_loose_joints(problem_if(loosens)[1]))

    found = solution(jnp.array(False))
    loosens = ~found[1] & has_slips
    if has_slips:
        found = when_any(loosens, lambda x: select(loosens, solution(loosens), x), found)
    return *problem_if(loosens), *found


def _is_not_pulled_apart(scaled_normal: Contacts, force_size: Array) -> Mask:
    """Such a contact is tried closed first, so that redundant ones share their load."""
    return scaled_normal <= tolerance(force_size) * force_size


def forced_direction(start: Kinematics, rough: Mask) -> Contacts:
    """The direction in which each contact has to slip if it closes, or 0 if it may stick.

    Sliding fixes the direction of friction. One that has no `slip` cannot stick, and gets 1.
    """
    return jnp.where(rough, jnp.where(start.slides, jnp.sign(start.sliding), 0), 1)


def first_states(
    at: MechanismState, response: Response, likely: Mask, direction: Contacts, slides: Mask
) -> States:
    """Those with which the search begins. An interval holds, unless it is a joint with no limit."""
    states = States(likely, direction)
    if response.limits is not None:
        states = states._replace(sides=jnp.where(response.limits > 0, 0, 1).astype(at.q.dtype))
    if response.static_friction is not None:
        states = states._replace(is_static=~slides)
    if at.form.tangents == 2:
        ones = jnp.ones_like(direction)
        states = states._replace(heading=jnp.stack([ones, 0 * ones]), give=ones)
    return states


def without_loose_joints(problem: Complementarity) -> Complementarity:
    """A joint with no limit has no law to obey, and so gets no rate."""
    response = problem.response
    if response.limits is None:
        return problem
    counts = response.layout.of_contacts(jnp.ones_like(problem.candidates), response.limits > 0)
    response = response._replace(rows=jnp.where(counts[:, None], response.rows, 0))
    return problem._replace(response=response, free=jnp.where(counts, problem.free, 0))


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


def _force_offsets(problem: Complementarity, basis: Basis) -> tuple[Contacts, Contacts, Array]:
    """Those of `liftoff`, of `slip` and of the intervals. Their margins are one tolerance of the
    forces, and two for the others. A contact that creeps is allowed twice its force across.
    """
    response = problem.response
    reaction = react(basis, response, problem.free)
    size = problem.size + abs(reaction.unknowns).max(initial=0)
    margin = problem.looseness * tolerance(size) * size
    normal, _, across, _ = basis.layout.split(reaction.unknowns)
    inside_cone = cone_margins(basis, response, reaction.forces)
    slip = jnp.where(basis.states.slips, 2 * abs(across), _shortfall(inside_cone))
    intervals = _shortfall(interval_margins(basis, response, reaction.forces))
    return _shortfall(normal) + margin, slip + 2 * margin, intervals + 2 * margin


def sliding_along(basis: Basis, rates: Rows) -> Contacts:
    """Each contact's speed the way that it slips."""
    return basis.states.direction * basis.layout.split(basis.turned(rates)).along


def stick_offset(start: Kinematics, speed: Contacts) -> Contacts:
    """One that only begins to slip gets a margin of a tolerance. One under way stops at zero."""
    margin = jnp.where(speed > start.sliding_tolerance, 0, start.sliding_tolerance)
    return _shortfall(speed) + margin


def _reach(start: Kinematics, sizes: Sizes, basis: Basis) -> Sizes:
    """The share `CORNER` of each size. A rate may also be off by what passed for zero."""
    layout = basis.layout
    sliding = start.sliding_tolerance
    if layout.tangents == 2:
        size = layout.split(sizes.rate)
        sliding = 2 * sliding_speeds(size.along + size.across)[0]
    reach = jax.tree.map(lambda size: CORNER * size, sizes)
    return reach._replace(rate=reach.rate + layout.join(start.rest_speed, sliding, sliding))


def _corner_offset(at: MechanismState, basis: Basis, reach: Sizes) -> Contacts:
    """The `departure` that is a corner: one reach, and twice what there is at the start."""
    return 1 + 2 * departure(at, basis, reach)


def departure(at: MechanismState, basis: Basis, reach: Sizes) -> Contacts:
    """How far each contact is from what its state asks, squared, in units of the reach."""
    of_rates = basis.layout.split(squared_ratio(basis.acts, eq.rates(at), reach.rate))
    of_gap = squared_ratio(basis.states.closed, eq.gaps(at), reach.gap)
    return of_gap + of_rates.normal + of_rates.along + of_rates.across


def squared_ratio(applies: Array | bool, x: Array, unit: Array) -> Array:
    """`(x / unit)²` where it applies and the unit is not zero, and 0 elsewhere."""
    divisor = jnp.where(unit == 0, 1, unit)
    return jnp.where(applies & (unit != 0), x / divisor, 0) ** 2


def has_valid_friction(response: Response) -> Mask:
    is_valid = response.friction >= 0
    if response.static_friction is None:
        return is_valid
    return is_valid & (response.static_friction >= response.friction)
