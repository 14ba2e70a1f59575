"""What happens at a contact's event: the resets, and the `when` of each failure."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._compile import subroutine, traced_once
from .._numerics.derivatives import frozen
from . import equations as eq
from .complementarity import (
    Basis,
    ContactProblem,
    Mask,
    basis_of,
    choose_states,
    row_scale,
    split,
    tolerance,
)
from .equations import Coordinates, Rows, State
from .motion import (
    CORNER,
    LEAST_SIZE,
    EpochArgs,
    Mode,
    Sizes,
    accelerate,
    corrector,
    just_after,
    mode_at,
    present_gaps,
    settled,
)


class _Impact(NamedTuple):
    """The contacts' states in an impact, those that rebound, and whether it has a solution."""

    basis: Basis
    rebounds: Mask
    solved: Array


@subroutine
def _choose_impact(at: State, mode: Mode, fired: Mask, plastic: Array) -> _Impact:
    """Which contacts get an impulse. If `plastic`, none rebounds, and all in touch take part.

    Otherwise a contact that is parting takes no part, or the impact could gain energy. One that
    approaches is struck too if it touches, and an impulse at a contact that `fired` would move it.
    Any other has its own event.
    """
    small = tolerance(at.q)
    sizes = Sizes.at(at)
    count = len(fired)
    response = eq.response(at)
    rates = eq.rates(at)
    scale = row_scale(response)
    parting = rates[:count]
    slow = small * sizes.rate[:count]
    touches = eq.gaps(at) <= small * sizes.gap
    couplings = abs(scale[:, None] * (response.rows @ response.of_v) * scale[None, :])
    feels = sum(split(couplings @ mode.basis.join(fired, fired).astype(scale.dtype), count)) > small
    struck = fired | (touches & feels & (parting < -slow))
    candidates = struck | mode.basis.closed | (touches & ((abs(parting) <= slow) | plastic))

    rebounds = struck & (parting < 0) & ~plastic
    free = _free_rates(at, mode.basis, rebounds)
    size = jnp.where(mode.basis.join(candidates, candidates), scale * sizes.rate, 0).max()
    sliding = jnp.where(mode.rough, 0, jnp.ones_like(parting))
    # The others open if they can, as a walker's trailing foot does.
    likely = parting < -slow
    basis, solved = choose_states(ContactProblem(response, free, size, candidates, likely, sliding))
    return _Impact(basis, rebounds, solved)


def is_invalid(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> Array:
    """Whether Newton's law has no meaning for this impact."""
    at = frozen(epoch.state(t, y))
    involved = fired | (eq.gaps(at) <= tolerance(at.q) * Sizes.at(at).gap)
    restitution, friction = (eq.coefficient(at, role) for role in ("restitution", "friction"))
    in_range = (restitution >= 0) & (restitution < jnp.inf) & (friction >= 0)
    # An impulse changes `v` in proportion only if the mass matrix does not depend on `v`.
    mass = eq.mass_matrix(at)
    slower = eq.mass_matrix(at._replace(v=at.v / 2))
    varies = abs(mass - slower).max() > math.sqrt(tolerance(mass)) * abs(mass).max()
    return (involved & ~in_range).any() | varies


def _free_rates(at: State, basis: Basis, rebounds: Mask) -> Rows:
    """`γ⁺ + e γ⁻` if there were no impulse. Newton's law makes that zero where there is one."""
    parting, sliding = basis.split(eq.rates(at))
    return basis.join(
        parting * (1 + jnp.where(rebounds, eq.coefficient(at, "restitution"), 0)), sliding
    )


@subroutine
def _collide(at: State, basis: Basis, rebounds: Mask) -> tuple[Coordinates, Coordinates]:
    """`q` and `v` after the impulses of this basis, with its closed gaps made exactly zero."""
    gap = present_gaps(at)
    at = just_after(at)
    response = eq.response(at)
    free = _free_rates(at, basis, rebounds)
    correction = corrector(basis, response)
    v = at.v + correction(free)
    q = at.q + correction(basis.join(gap, jnp.zeros_like(gap)))
    # Refine once: the rounding of the speeds before may be large beside the speeds after.
    error = eq.rates(frozen(at._replace(q=q, v=v))) + frozen(free - eq.rates(at))
    return q, v + correction(error)


def _strike(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask, plastic: bool) -> PyTree:
    at = epoch.state(t, y)
    impact = _choose_impact(just_after(frozen(at)), epoch.mode, fired, jnp.asarray(plastic))
    q, v = _collide(at, impact.basis, impact.rebounds)
    return _without_hops(at._replace(q=q, v=v)).as_pytree(y)


def _without_hops(at: State) -> State:
    """Closes each contact whose rebound is too slow to lift it, so that no drift is left.

    A contact with friction that is not sliding is held while that is done, and so is not set
    sliding.
    """
    mode = mode_at(frozen(at))
    response = eq.response(frozen(at))
    holds = mode.rough & ~mode.slides & (response.friction > 0)
    basis = basis_of(mode.basis.closed, jnp.where(holds, 0, mode.basis.direction), response)
    return settled(at, basis, mode.reach)


def strike(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> PyTree:
    """The reset of an impact, by Newton's law."""
    return _strike(t, y, epoch, fired, plastic=False)


def collapse(t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
    """The end of impacts that pile up: a plastic one at every contact that touches."""
    return _strike(t, y, epoch, jnp.zeros_like(epoch.mode.rough), plastic=True)


def cannot_collapse(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """Whether no impulses solve the impact of `collapse`."""
    at = frozen(epoch.state(t, y))
    none = jnp.zeros_like(epoch.mode.rough)
    return ~_choose_impact(just_after(at), epoch.mode, none, jnp.asarray(True)).solved


def cannot_strike(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> Array:
    """Whether no impulses solve this impact, or the gap has jumped past zero."""
    at = frozen(just_after(epoch.state(t, y)))
    impact = _choose_impact(at, epoch.mode, fired, jnp.asarray(False))
    return ~impact.solved | meets_a_step(t, y, epoch, fired)


def meets_a_step(t: Array, y: PyTree, epoch: EpochArgs, _: Mask) -> Array:
    """Whether a gap jumps to below zero here, as at a wall that no contact describes."""
    at = just_after(frozen(epoch.state(t, y)))
    ahead = at._replace(q=at.q + _nudge(at.q, at.v))
    return ((eq.gaps(ahead) < -CORNER * Sizes.at(at).gap) & ~epoch.mode.buried).any()


@traced_once
def _nudge(x: Array, rate: Array) -> Array:
    """A change along the rate, by one tolerance of the element that changes fastest."""
    pace = (abs(rate) / (abs(x) + LEAST_SIZE)).max()
    return jnp.where(pace > 0, tolerance(x) * (rate / pace), 0)


def _past_event(at: State, basis: Basis) -> State:
    """The state a tolerance further along the motion.

    An event at a jump in one of the user's functions is located just short of it, and the next mode
    has to be that of the far side.
    """
    still = frozen(at)
    rate = jnp.concatenate([still.v, accelerate(still, basis)[0]])
    q, v = jnp.split(_nudge(jnp.concatenate([still.q, still.v]), rate), 2)
    return at._replace(q=at.q + q, v=at.v + v)


def pass_event(t: Array, y: PyTree, epoch: EpochArgs, _: Mask) -> PyTree:
    """The reset of an event that changes the contacts' states, and not the motion's."""
    return _past_event(epoch.state(t, y), epoch.mode.basis).as_pytree(y)


def come_to_rest(t: Array, y: PyTree, epoch: EpochArgs, fired: Mask) -> PyTree:
    """Removes what the search for the event has left of the sliding speed."""
    old = epoch.mode.basis
    at = _past_event(epoch.state(t, y), old)
    still = frozen(at)
    basis = basis_of(old.closed, jnp.where(fired, 0, old.direction), eq.response(still))
    change = settled(still, basis, epoch.mode.reach).v - still.v
    return at._replace(v=at.v + change).as_pytree(y)


def stop_sliding(t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
    """Infinite friction stops a sliding contact at once."""
    at = epoch.state(t, y)
    basis = epoch.mode.basis
    q, v = _collide(at, basis, jnp.zeros_like(basis.closed))
    return at._replace(q=q, v=v).as_pytree(y)
