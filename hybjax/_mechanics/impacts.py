"""What happens at a contact's event: the resets, and the `when` of each failure.

Impulses `Λ` change the velocity by `M⁻¹ Wᵀ Λ`, and so the contacts' rates from `γ⁻` to
`γ⁺ = γ⁻ + G Λ`. With the restitution `e` of a contact that rebounds, and 0 in every other row,

    w = γ⁺ + e γ⁻ = G Λ + (1 + e) γ⁻.

Newton's law asks for `w = 0` where there is an impulse, and `w ≥ 0` where there is none. That is a
`Complementarity`. `_choose_impact` finds its basis, and `_collide`, which alone is differentiated,
applies it.

A *jam* is an impact with no approach, where sliding has no consistent force. It is the limit of
time stepping: `w` also gets what the free forces add in a very short time, which rules out `Λ = 0`.

    event          reset         what it does                                fails first if
    impact         strike        an impact by Newton's law                   is_invalid,
                                                                             cannot_strike
    zeno           collapse      an impact in which nothing rebounds         cannot_collapse
    jam            stop_sliding  the same, as the limit of time stepping     cannot_jam
    liftoff, slip  pass_event    moves a tolerance along the motion
    corner         pass_event    the same                                    meets_a_step
    stick          come_to_rest  the same, and makes the sliding speed zero
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._compile import subroutine, traced_once
from .._numerics.basis import Basis, Mask, Response, Rows, States, magnitude, row_scale
from .._numerics.derivatives import frozen
from .._numerics.factors import basis_of
from .._numerics.lockstep import select, when_any
from .._numerics.pivoting import Complementarity, choose_states
from .._numerics.reactions import reaction_solver, relinearised
from .._numerics.tolerances import precision, tolerance
from . import equations as eq
from .collapse import is_collapsing
from .mode import ContactMode, first_states, has_valid_friction, mode_at, without_loose_joints
from .motion import EpochArgs, accelerate, has_passed_a_bound
from .projection import corrector, position_errors, without_drift
from .state import Coordinates, MechanismState
from .tolerances import (
    CORNER,
    LEAST_SIZE,
    is_touching,
    just_after,
    present_gaps,
    sizes_at,
    sliding_speeds,
)

# The headings of an impact take so many steps of Newton's method after they have been chosen. That
# makes the derivatives exact beyond the fourth order.
_NEWTON_STEPS = 2
# The impulse of a jam is at least so many times what the free forces give.
_LEAST_JAM = 100
# Slow rebounds are closed at most so many times after one impact.
_MOST_CLOSINGS = 4
# When a contact stops, so does any that is within this factor of the speed that counts as stopped.
_ALL_BUT_STOPPED = 300

# The resets with an impulse.


def strike(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> PyTree:
    """The reset of an impact, by Newton's law."""
    at = epoch.state(t, y)
    return _after(at, _of_strike(at, epoch.mode, fired)).as_pytree(y)


def collapse(t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
    """The end of impacts that pile up: a plastic one at every contact that touches."""
    at = epoch.state(t, y)
    return _after(at, _of_collapse(at, epoch.mode)).as_pytree(y)


def stop_sliding(t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
    """The reset of a jam."""
    at = epoch.state(t, y)
    return _after(at, _of_jam(at, epoch.mode)).as_pytree(y)


class _Impact(NamedTuple):
    """The contacts' states in an impact, those that rebound, whether it has a solution, and the
    slots that all that is by.
    """

    basis: Basis
    rebounds: Mask
    solved: Array
    slots: Any


class _Before(NamedTuple):
    """The state at an impact, frozen and with slots for all that touch now. Of those, the ones that
    were `closed`, were sticking, and were at rest when the epoch began.
    """

    at: MechanismState
    closed: Mask
    sticks: Mask
    rests: Mask

    @staticmethod
    def of(at: MechanismState, mode: ContactMode) -> "_Before":
        now = just_after(eq.near(frozen(at)))
        states = mode.basis.states
        return _Before(
            now,
            *(
                now.in_slots(at.of_all(x, False))
                for x in (states.closed, states.sticks, mode.rests)
            ),
        )

    @property
    def no_pushes(self) -> Rows:
        return self.at.layout.join(jnp.zeros(len(self.closed), self.at.q.dtype))


def _of_strike(at: MechanismState, mode: ContactMode, fired: Mask) -> _Impact:
    before = _Before.of(at, mode)
    fired = before.at.in_slots(fired)
    return _choose_impact(before, fired, is_collapsing(before.at, fired), before.no_pushes)


def _of_collapse(at: MechanismState, mode: ContactMode, jams: bool = False) -> _Impact:
    before = _Before.of(at, mode)
    pushes = before.no_pushes
    if jams:
        _, free = eq.dynamics(before.at)
        pushes = jnp.where(mode.solved, 0, free.of_rates)
    return _choose_impact(before, jnp.zeros_like(before.closed), jnp.array(True), pushes)


def _of_jam(at: MechanismState, mode: ContactMode) -> _Impact:
    return _of_collapse(at, mode, jams=True)


def _after(at: MechanismState, impact: _Impact) -> MechanismState:
    q, v = _collide(at._replace(slots=impact.slots), impact.basis, impact.rebounds)
    return _without_hops(at._replace(q=q, v=v))


@subroutine
def _choose_impact(before: _Before, fired: Mask, plastic: Array, pushes: Rows) -> _Impact:
    """Which contacts get an impulse. If `plastic`, none rebounds, and all in touch take part.

    Otherwise a contact that is parting takes no part, or the impact could gain energy. One that
    approaches is struck too if it touches, and an impulse at a contact that `fired` would move it.
    Any other has its own event.

    `pushes` are the free accelerations in a jam, and else zero.
    """
    at = before.at
    layout = at.layout
    sizes = sizes_at(at)
    response = eq.response(at)
    scale = row_scale(response)
    parting = layout.split(eq.rates(at)).normal
    parting_tolerance = tolerance(at.q) * layout.split(sizes.rate).normal
    approaches = parting < -parting_tolerance
    is_still = abs(parting) <= parting_tolerance
    touches = is_touching(eq.gaps(at), sizes.gap)

    struck = fired | (touches & is_coupled(response, scale, fired) & approaches)
    candidates = struck | before.closed | (touches & (is_still | plastic))
    rebounds = struck & (parting < 0) & ~plastic
    takes_part = layout.of_contacts(candidates, True)
    size = jnp.where(takes_part, scale * sizes.rate, 0).max()
    pressure = jnp.where(takes_part, abs(scale * pushes), 0).max()
    push = math.sqrt(precision(size)) * size
    free = _free_rates(at, rebounds)
    # The contact that jams may be parting too slowly to hop, and yet faster than it is pushed.
    pushed = jnp.where(layout.join(before.rests), 0, free) + push / pressure * pushes
    free = jnp.where(pressure > 0, pushed, free)

    # Those that do not approach open if they can, as a walker's trailing foot does. Any contact
    # with a `slip` may stick, and has its static friction if it has been sticking.
    likely = approaches | (pressure > 0)
    direction = jnp.where(at.mechanism.has_slip(at), 0, jnp.ones_like(parting))
    first = first_states(at, response, likely, direction, ~before.sticks)
    problem = Complementarity(response, free, size, candidates, first, _least_give(size))
    basis, solved = choose_states(without_loose_joints(problem))
    impulse = abs(reaction_solver(basis, response)(free).unknowns).max()
    solved &= (pressure == 0) | (impulse > _LEAST_JAM * push)
    return _Impact(basis, rebounds, solved, at.slots)


def _least_give(like: Array) -> float:
    return math.sqrt(precision(like))


def is_coupled(response: Response, scale: Rows, fired: Mask) -> Mask:
    """The contacts that an impulse at those which `fired` would move: where `G` is not zero.
    Constraints may pass it on to any.
    """
    layout = response.layout
    couplings = abs(scale[:, None] * (response.rows @ response.effects) * scale[None, :])
    passes_on = False if response.limits is None else response.limits > 0
    moved = layout.split(couplings @ layout.of_contacts(fired, passes_on).astype(scale.dtype))
    return moved.normal + moved.along + moved.across > tolerance(scale)


def _free_rates(at: MechanismState, rebounds: Mask) -> Rows:
    """`(1 + e) γ⁻`, which is `w` if there is no impulse."""
    restitution = jnp.where(rebounds, eq.coefficient(at, "restitution"), 0)
    return eq.rates(at) * (1 + at.layout.join(restitution))


@subroutine
def _collide(at: MechanismState, basis: Basis, rebounds: Mask) -> tuple[Coordinates, Coordinates]:
    """`q` and `v` after the impulses of this basis, with its closed gaps made exactly zero."""
    gap = present_gaps(at)
    at = just_after(at)
    response = eq.response(at)
    free = _free_rates(at, rebounds)
    basis = _with_exact_headings(basis, response, free)
    correction = corrector(basis, response)
    v = at.v + correction(free)
    q = at.mechanism.displaced(at.q, correction(position_errors(at, gap)))

    # Refine once: the rounding of the speeds before may be large beside the speeds after.
    after = eq.rates(frozen(at._replace(q=q, v=v)))
    restituted = frozen(free - eq.rates(at))  # e γ⁻
    return q, v + correction(jnp.where(basis.acts, after + restituted, 0))


def _with_exact_headings(basis: Basis, response: Response, free: Rows) -> Basis:
    if basis.states.heading is None:
        return basis

    def newton(_: Array, states: States) -> States:
        now = basis._replace(states=states)
        reaction = reaction_solver(now, response)(free)
        return relinearised(now, response, reaction, free, _least_give(free))

    return basis._replace(states=lax.fori_loop(0, _NEWTON_STEPS, newton, basis.states))


def _without_hops(at: MechanismState) -> MechanismState:
    """Closes each contact whose rebound is too slow to lift it, so that no drift is left. That may
    slow another's, and so is done again if it has changed anything.
    """

    def close(carry: tuple[Coordinates, Coordinates, Array]) -> tuple:
        q, v, _ = carry
        new = _with_hops_closed(at._replace(q=q, v=v))
        return new.q, new.v, (abs(new.v - v) > tolerance(v) * (abs(v) + LEAST_SIZE)).any()

    def once(carry: tuple[Coordinates, Coordinates, Array], _: None) -> tuple:
        has_changed = carry[2]
        return select(has_changed, when_any(has_changed, close, carry), carry), None

    first = at.q, at.v, jnp.array(True)
    q, v, _ = (
        close(first) if at.layout.contacts == 1 else lax.scan(once, first, length=_MOST_CLOSINGS)[0]
    )
    return at._replace(q=q, v=v)


def _with_hops_closed(at: MechanismState) -> MechanismState:
    """A contact with friction that is not sliding is held meanwhile, and so is not set sliding."""
    mode = mode_at(frozen(at))
    at = at._replace(slots=mode.slots)
    response = eq.response(frozen(at))
    held = mode.rough & ~mode.slides & (response.friction > 0)
    return without_drift(at, _with_sticking(mode.basis, held, response), mode.reach)


def _with_sticking(basis: Basis, sticking: Mask, response: Response) -> Basis:
    """The same contacts are closed, and of those these stick too."""
    states = basis.states
    return basis_of(states._replace(direction=jnp.where(sticking, 0, states.direction)), response)


# The resets without one.


def pass_event(t: Array, y: PyTree, epoch: EpochArgs, _: Mask) -> PyTree:
    """The reset of an event that changes the contacts' states, and not the motion's."""
    return _past_event(epoch.state(t, y), epoch.mode).as_pytree(y)


def come_to_rest(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> PyTree:
    """Removes what the search for the event has left of the sliding speed."""
    mode = epoch.mode
    at = _past_event(epoch.state(t, y), mode)
    fixed = frozen(at)
    response = eq.response(fixed)
    fired = at.in_slots(fired)
    if at.form.tangents == 2:
        fired |= mode.rough & (response.friction > 0) & _has_all_but_stopped(fixed)
    stopped = without_drift(fixed, _with_sticking(mode.basis, fired, response), mode.reach)
    if at.form.tangents == 2:
        stopped = _without_hops(stopped)
    return at._replace(v=at.v + (stopped.v - fixed.v)).as_pytree(y)


def _has_all_but_stopped(at: MechanismState) -> Mask:
    """In a plane, a body that spins as it slides stops at all its contacts at once."""
    rates = at.layout.split(eq.rates(at))
    size = at.layout.split(sizes_at(at).rate)
    stopped, _ = sliding_speeds(size.along + size.across)
    return magnitude(rates.along, rates.across) < _ALL_BUT_STOPPED * stopped


def _past_event(at: MechanismState, mode: ContactMode) -> MechanismState:
    """The state a tolerance further along the motion.

    An event at a jump in one of the user's functions is located just short of it, and the next mode
    has to be that of the far side. A force that has passed its bound is on that side already. It
    may depend on the time, which stays behind, and moving the state alone could then take it back.
    """
    fixed = frozen(at)
    found = accelerate(fixed, mode.basis)
    state = jnp.concatenate([fixed.q, fixed.v])
    rate = jnp.concatenate([at.mechanism.q_rate(fixed), found.of_v])
    rate = jnp.where(has_passed_a_bound(fixed, mode, found), 0, rate)
    q_change, v_change = jnp.split(nudge(state, rate), [len(at.q)])
    return at._replace(q=at.q + q_change, v=at.v + v_change)


@traced_once
def nudge(x: Array, rate: Array) -> Array:
    """A change along the rate, by one tolerance of the element that changes fastest."""
    pace = (abs(rate) / (abs(x) + LEAST_SIZE)).max()
    return jnp.where(pace > 0, tolerance(x) * (rate / pace), 0)


# The failures.


def is_invalid(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> Array:
    """Whether Newton's law has no meaning for this impact."""
    at = eq.near(frozen(epoch.state(t, y)))
    involved = at.in_slots(fired) | is_touching(eq.gaps(at), sizes_at(at).gap)
    return (involved & ~_has_valid_coefficients(at)).any() | at.mechanism.mass_depends_on_velocity(
        at
    )


def _has_valid_coefficients(at: MechanismState) -> Mask:
    restitution = eq.coefficient(at, "restitution")
    return (restitution >= 0) & (restitution < jnp.inf) & has_valid_friction(eq.response(at))


def finds_no_slot(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> Array:
    """Whether so many contacts touch that there is no room for any of those that strike."""
    at = eq.near(frozen(epoch.state(t, y)))
    return at.slots.is_crowded & ~at.in_slots(fired).any()


def cannot_strike(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> Array:
    """Whether no impulses solve this impact, or the gap has jumped past zero."""
    impact = _of_strike(epoch.state(t, y), epoch.mode, fired)
    return ~impact.solved | meets_a_step(t, y, epoch, fired)


def cannot_collapse(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """Whether no impulses solve the impact of `collapse`."""
    return ~_of_collapse(epoch.state(t, y), epoch.mode).solved


def cannot_jam(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """Whether no impulses end a jam, as when obstacles crush a body."""
    return ~_of_jam(epoch.state(t, y), epoch.mode).solved


def meets_a_step(t: Array, y: PyTree, epoch: EpochArgs, _: Mask) -> Array:
    """Whether a gap jumps to below zero here, as at a wall that no contact describes."""
    before = epoch.state(t, y)
    at = just_after(eq.near(frozen(before)))
    ahead = at._replace(q=at.q + nudge(at.q, at.mechanism.q_rate(at)))
    is_below = eq.gaps(ahead) < -CORNER * sizes_at(at).gap
    return (is_below & ~at.in_slots(before.of_all(epoch.mode.buried, False))).any()
