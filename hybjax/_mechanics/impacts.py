"""What happens at a contact's event: the resets, and the `when` of each failure.

Impulses `Λ` change the velocity by `M⁻¹ Wᵀ Λ`, and so the contacts' rates from `γ⁻` to
`γ⁺ = γ⁻ + G Λ`. With the restitution `e` of a contact that rebounds, and 0 in every other row,

    w = γ⁺ + e γ⁻ = G Λ + (1 + e) γ⁻.

Newton's law asks for `w = 0` where there is an impulse, and `w ≥ 0` where there is none. That is a
`ContactProblem`. `_choose_impact` finds its basis, and `_collide`, which alone is differentiated,
applies it.

    event          reset         what it does                                fails first if
    impact         strike        an impact by Newton's law                   is_invalid,
                                                                             cannot_strike
    zeno           collapse      an impact in which nothing rebounds         cannot_collapse
    jam            stop_sliding  the same, with the epoch's own basis        the mode is a failure
    liftoff, slip  pass_event    moves a tolerance along the motion
    corner         pass_event    the same                                    meets_a_step
    stick          come_to_rest  the same, and makes the sliding speed zero
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._compile import subroutine, traced_once
from .._numerics.derivatives import frozen
from . import equations as eq
from .complementarity import Basis, ContactProblem, basis_of, choose_states, join, row_scale, split
from .equations import Coordinates, Mask, MechanismState, Response, Rows
from .mode import ContactMode, mode_at
from .motion import EpochArgs, accelerate
from .projection import corrector, without_drift
from .tolerances import (
    CORNER,
    LEAST_SIZE,
    is_touching,
    just_after,
    present_gaps,
    sizes_at,
    tolerance,
)

# The resets with an impulse.


def strike(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> PyTree:
    """The reset of an impact, by Newton's law."""
    return _after_impact(epoch.state(t, y), epoch.mode, fired, plastic=False).as_pytree(y)


def collapse(t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
    """The end of impacts that pile up: a plastic one at every contact that touches."""
    mode = epoch.mode
    return _after_impact(epoch.state(t, y), mode, _no_contacts(mode), plastic=True).as_pytree(y)


def stop_sliding(t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
    """Infinite friction stops a sliding contact at once."""
    mode = epoch.mode
    at = epoch.state(t, y)
    q, v = _collide(at, mode.basis, _no_contacts(mode))
    return at._replace(q=q, v=v).as_pytree(y)


def _no_contacts(mode: ContactMode) -> Mask:
    return jnp.zeros_like(mode.rough)


def _after_impact(
    at: MechanismState, mode: ContactMode, fired: Mask, *, plastic: bool
) -> MechanismState:
    impact = _choose_impact(just_after(frozen(at)), mode, fired, jnp.asarray(plastic))
    q, v = _collide(at, impact.basis, impact.rebounds)
    return _without_hops(at._replace(q=q, v=v))


class _Impact(NamedTuple):
    """The contacts' states in an impact, those that rebound, and whether it has a solution."""

    basis: Basis
    rebounds: Mask
    solved: Array


@subroutine
def _choose_impact(at: MechanismState, mode: ContactMode, fired: Mask, plastic: Array) -> _Impact:
    """Which contacts get an impulse. If `plastic`, none rebounds, and all in touch take part.

    Otherwise a contact that is parting takes no part, or the impact could gain energy. One that
    approaches is struck too if it touches, and an impulse at a contact that `fired` would move it.
    Any other has its own event.
    """
    sizes = sizes_at(at)
    response = eq.response(at)
    scale = row_scale(response)
    parting, _ = mode.basis.split(eq.rates(at))
    parting_size, _ = mode.basis.split(sizes.rate)
    parting_tolerance = tolerance(at.q) * parting_size
    approaches = parting < -parting_tolerance
    is_still = abs(parting) <= parting_tolerance
    touches = is_touching(eq.gaps(at), sizes.gap)

    struck = fired | (touches & is_coupled(response, scale, fired) & approaches)
    candidates = struck | mode.basis.closed | (touches & (is_still | plastic))
    rebounds = struck & (parting < 0) & ~plastic

    candidate_rows = mode.basis.join(candidates, candidates)
    problem = ContactProblem(
        response,
        free=_free_rates(at, mode.basis, rebounds),
        size=jnp.where(candidate_rows, scale * sizes.rate, 0).max(),
        candidates=candidates,
        likely=approaches,  # The others open if they can, as a walker's trailing foot does.
        sliding=jnp.where(mode.rough, 0, jnp.ones_like(parting)),  # Any with a `slip` may stick.
    )
    basis, solved = choose_states(problem)
    return _Impact(basis, rebounds, solved)


def is_coupled(response: Response, scale: Rows, fired: Mask) -> Mask:
    """The contacts that an impulse at those which `fired` would move: where `G` is not zero."""
    couplings = abs(scale[:, None] * (response.rows @ response.of_v) * scale[None, :])
    fired_rows = join(fired, fired, len(scale)).astype(scale.dtype)
    normal, tangential = split(couplings @ fired_rows, len(fired))
    return normal + tangential > tolerance(scale)


def _free_rates(at: MechanismState, basis: Basis, rebounds: Mask) -> Rows:
    """`(1 + e) γ⁻`, which is `w` if there is no impulse."""
    parting, sliding = basis.split(eq.rates(at))
    restitution = jnp.where(rebounds, eq.coefficient(at, "restitution"), 0)
    return basis.join(parting * (1 + restitution), sliding)


@subroutine
def _collide(at: MechanismState, basis: Basis, rebounds: Mask) -> tuple[Coordinates, Coordinates]:
    """`q` and `v` after the impulses of this basis, with its closed gaps made exactly zero."""
    gap = present_gaps(at)
    at = just_after(at)
    response = eq.response(at)
    free = _free_rates(at, basis, rebounds)
    correction = corrector(basis, response)
    v = at.v + correction(free)
    q = at.q + correction(basis.join(gap, jnp.zeros_like(gap)))
    # Refine once: the rounding of the speeds before may be large beside the speeds after.
    after = eq.rates(frozen(at._replace(q=q, v=v)))
    restituted = frozen(free - eq.rates(at))  # e γ⁻
    return q, v + correction(after + restituted)


def _without_hops(at: MechanismState) -> MechanismState:
    """Closes each contact whose rebound is too slow to lift it, so that no drift is left.

    A contact with friction that is not sliding is held while that is done, and so is not set
    sliding.
    """
    fixed = frozen(at)
    mode = mode_at(fixed)
    response = eq.response(fixed)
    held = mode.rough & ~mode.slides & (response.friction > 0)
    return without_drift(at, _with_sticking(mode.basis, held, response), mode.reach)


def _with_sticking(basis: Basis, sticking: Mask, response: Response) -> Basis:
    """The same contacts are closed, and of those these stick too."""
    return basis_of(basis.closed, jnp.where(sticking, 0, basis.direction), response)


# The resets without one.


def pass_event(t: Array, y: PyTree, epoch: EpochArgs, _: Mask) -> PyTree:
    """The reset of an event that changes the contacts' states, and not the motion's."""
    return _past_event(epoch.state(t, y), epoch.mode.basis).as_pytree(y)


def come_to_rest(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> PyTree:
    """Removes what the search for the event has left of the sliding speed."""
    mode = epoch.mode
    at = _past_event(epoch.state(t, y), mode.basis)
    fixed = frozen(at)
    basis = _with_sticking(mode.basis, fired, eq.response(fixed))
    change = without_drift(fixed, basis, mode.reach).v - fixed.v
    return at._replace(v=at.v + change).as_pytree(y)


def _past_event(at: MechanismState, basis: Basis) -> MechanismState:
    """The state a tolerance further along the motion.

    An event at a jump in one of the user's functions is located just short of it, and the next mode
    has to be that of the far side.
    """
    fixed = frozen(at)
    acceleration, _ = accelerate(fixed, basis)
    state = jnp.concatenate([fixed.q, fixed.v])
    rate = jnp.concatenate([fixed.v, acceleration])
    q_change, v_change = jnp.split(nudge(state, rate), 2)
    return at._replace(q=at.q + q_change, v=at.v + v_change)


@traced_once
def nudge(x: Array, rate: Array) -> Array:
    """A change along the rate, by one tolerance of the element that changes fastest."""
    pace = (abs(rate) / (abs(x) + LEAST_SIZE)).max()
    return jnp.where(pace > 0, tolerance(x) * (rate / pace), 0)


# The failures.


def is_invalid(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> Array:
    """Whether Newton's law has no meaning for this impact."""
    at = frozen(epoch.state(t, y))
    involved = fired | is_touching(eq.gaps(at), sizes_at(at).gap)
    return (involved & ~_has_valid_coefficients(at)).any() | _mass_depends_on_velocity(at)


def _has_valid_coefficients(at: MechanismState) -> Mask:
    restitution = eq.coefficient(at, "restitution")
    friction = eq.coefficient(at, "friction")
    return (restitution >= 0) & (restitution < jnp.inf) & (friction >= 0)


def _mass_depends_on_velocity(at: MechanismState) -> Array:
    """If it does, an impulse does not change `v` in proportion."""
    mass = eq.mass_matrix(at)
    at_half_speed = eq.mass_matrix(at._replace(v=at.v / 2))
    return abs(mass - at_half_speed).max() > math.sqrt(tolerance(mass)) * abs(mass).max()


def cannot_strike(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> Array:
    """Whether no impulses solve this impact, or the gap has jumped past zero."""
    at = frozen(just_after(epoch.state(t, y)))
    plastic = jnp.asarray(False)
    impact = _choose_impact(at, epoch.mode, fired, plastic)
    return ~impact.solved | meets_a_step(t, y, epoch, fired)


def cannot_collapse(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """Whether no impulses solve the impact of `collapse`."""
    mode = epoch.mode
    at = just_after(frozen(epoch.state(t, y)))
    plastic = jnp.asarray(True)
    return ~_choose_impact(at, mode, _no_contacts(mode), plastic).solved


def meets_a_step(t: Array, y: PyTree, epoch: EpochArgs, _: Mask) -> Array:
    """Whether a gap jumps to below zero here, as at a wall that no contact describes."""
    at = just_after(frozen(epoch.state(t, y)))
    ahead = at._replace(q=at.q + nudge(at.q, at.v))
    is_below = eq.gaps(ahead) < -CORNER * sizes_at(at).gap
    return (is_below & ~epoch.mode.buried).any()
