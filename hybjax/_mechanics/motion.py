"""The motion between events: which contacts act in an epoch, its field and its guards.

The mode is a function of `(t, q, v)` alone, so a run may start anywhere. What rounding cannot
decide is settled by hysteresis: a guard that begins on its zero fires a tolerance beyond it, where
the next mode is plain.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._atlas.atlas import Enclosing
from .._atlas.filippov import Constrained
from .._compile import subroutine
from .._numerics.derivatives import frozen
from . import equations as eq
from .complementarity import (
    Basis,
    ContactProblem,
    Mask,
    Reaction,
    choose_states,
    cone_margins,
    reaction_solver,
    row_scale,
    split,
    tolerance,
)
from .equations import Contacts, Coordinates, Mechanism, Rows, State

# The least size of a coordinate or a velocity. A gap also holds constants, such as a radius, whose
# rounding does not vanish with the coordinates.
LEAST_SIZE = 0.125
# A closed contact has met a corner if its gap or a rate changes by this share of its size.
CORNER = 3e-4
# A speed below so many tolerances counts as rest. That is more than any reset leaves.
_STILL = 4
# The guard of a contact that is leaving its surface begins this share of a rounding above zero,
# which is more than the noise of the projection.
_GRAIN = 0.125
# The mode is chosen so many roundings of the time later. An event at a jump in time is located just
# short of it, and the mode has to be that of the far side.
_LOOK_AHEAD = 8
# A pivot of the mass matrix has vanished at so many roundings of its diagonal element.
_SINGULAR = 16
# The steps of Newton's method that remove the drift. Each doubles the correct digits.
_NEWTON_STEPS = 2


class Sizes(NamedTuple):
    """The sizes of the terms of each gap and each rate, to which their errors are relative."""

    gap: Contacts
    rate: Rows

    @staticmethod
    def at(at: State) -> "Sizes":
        slopes = abs(eq.rows(at))
        position, rate = eq.obstacle_motion(at)
        standing = abs(eq.rates(at._replace(v=jnp.zeros_like(at.v))))
        gap = (slopes @ (abs(at.q) + LEAST_SIZE) + abs(position))[: len(eq.gaps(at))]
        rate = slopes @ (abs(at.v) + LEAST_SIZE) + abs(rate) + standing
        return Sizes(*(jnp.where(jnp.isfinite(x), x, 0) for x in (gap, rate)))


class Offsets(NamedTuple):
    """What is added to each guard, by its boundary's name, so that it begins positive."""

    impact: Contacts
    liftoff: Contacts
    slip: Contacts
    stick: Contacts
    corner: Contacts


class Mode(NamedTuple):
    """What stays the same during an epoch.

    Attributes:
        rough: the contacts that have a `slip`.
        rests, slides: those that began in touch and not parting, and those that began sliding.
        buried: those that began far beyond their zero, as an iterate of a search may.
        reach: how far a gap, and a rate, may change before that is a corner.
        masses: the diagonal of the mass matrix at the start.
        solved, regular: whether any forces obey the laws, and the mass matrix is definite.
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


class EpochArgs(Enclosing):
    """What `on_entry` returns: the `args` of the patch's functions during one epoch."""

    mechanism: Mechanism
    chosen: Mode

    @property
    def mode(self) -> Mode:
        """`chosen`, frozen. It has no derivative, and saying so here spares the code for one."""
        return frozen(self.chosen)

    def state(self, t: Array, y: PyTree) -> State:
        return State.of(self.mechanism, self.args, t, y)


class Enter(eqx.Module):
    """The patch's `on_entry`. It alone holds the mechanism, so each parameter is one leaf."""

    mechanism: Mechanism

    def __call__(self, t: Array, y: PyTree, args: Any) -> EpochArgs:
        at = State.of(self.mechanism, args, t, y)
        return EpochArgs(args, self.mechanism, mode_at(frozen(at)))


def just_after(at: State) -> State:
    """The same state a few roundings later, beyond any jump in time that was just reached."""
    info = jnp.finfo(at.t.dtype)
    return at._replace(t=at.t + _LOOK_AHEAD * float(info.eps) * abs(at.t) + math.sqrt(info.tiny))


def present_gaps(at: State) -> Contacts:
    """The gaps beyond any jump that was just reached, but with the obstacles where they are now."""
    later = just_after(at).t
    gap, change = jax.jvp(lambda t: eq.gaps(at._replace(t=t)), (later,), (frozen(later - at.t),))
    return gap - change


@subroutine
def mode_at(at: State) -> Mode:
    """Chooses the contacts' states for an epoch that begins here, and its guards' offsets."""
    gap, at, small = present_gaps(at), just_after(at), tolerance(at.q)
    rates = eq.rates(at)
    sizes = Sizes.at(at)
    eps = float(jnp.finfo(at.q.dtype).eps)
    response, free = eq.dynamics(at)
    rough = eq.has_slip(at)
    count = len(gap)
    # The normal and the tangential speeds, and for each the speed that cannot be told from zero.
    parting, sliding = split(rates, count)
    slow, still = split(small * sizes.rate, count)
    buried = gap < -math.sqrt(eps) * sizes.gap
    touches = (gap <= small * sizes.gap) & ~buried

    # A contact also rests if it is too slow to rise by a tolerance, h = v² / 2a. That is how
    # piled-up bounces end. For a, take the largest free acceleration of any contact in touch.
    scale = row_scale(response)
    pressures = jnp.stack(split(abs(scale * free.of_rates), count))
    pressure = jnp.where(touches[None], pressures, 0).max(initial=0)
    slow = _STILL * slow + jnp.sqrt(2 * small * sizes.gap * pressure / scale[:count])
    rests = touches & (abs(parting) <= slow)

    # Sliding fixes the direction of friction, unless that is infinite: then the contact may stick.
    slides = abs(sliding) > _STILL * still
    infinite = jnp.isinf(response.friction)
    forced = jnp.where(rough, jnp.where(slides & ~infinite, jnp.sign(sliding), 0), 1)
    size = jnp.sqrt(abs(free.square)) + pressure
    # A contact that nothing pulls apart is tried closed, so that redundant ones share their load.
    likely = (scale * free.of_rates)[:count] <= small * size
    problem = ContactProblem(response, free.of_rates, size, rests, likely, forced)
    basis, solved = choose_states(problem)

    forces, _, unknowns = reaction_solver(basis, response)(free.of_rates)
    margin = small * (size + abs(unknowns).max(initial=0))

    def lift(value):
        return jnp.maximum(-value, 0)  # What raises a negative value to zero.

    # A contact that touches and approaches begins on its guard's zero, so it strikes at once.
    depth = jnp.where(touches & (parting < -slow), -gap, lift(gap))
    reach = Sizes(CORNER * sizes.gap, CORNER * sizes.rate + basis.join(slow, still))
    mass, _ = eq.mass_and_bias(at)
    offsets = Offsets(
        impact=jnp.where(touches, depth + jnp.where(rests, small, _GRAIN * eps) * sizes.gap, 0),
        liftoff=lift(unknowns[:count]) + margin,
        slip=lift(cone_margins(basis, response.friction, forces)) + 2 * margin,
        stick=lift(basis.direction * sliding)
        + jnp.where(basis.direction * sliding > still, 0, still),
        corner=1 + 2 * _departure(at, basis, reach),
    )
    masses = abs(jnp.diagonal(mass))
    # A mass matrix that is not finite is left to the engine, which calls that `nonfinite`.
    regular = (_definiteness(mass, masses) > 0) | ~jnp.isfinite(mass).all()
    wrong = jnp.isnan(response.friction) | (touches & (response.friction < 0))
    verdicts = solved, regular, ~wrong.any()
    return Mode(basis, rough, rests, slides, buried, offsets, reach, masses, *verdicts)


@subroutine
def accelerate(at: State, basis: Basis) -> tuple[Coordinates, Reaction]:
    """`v'`, and the forces of the contacts."""
    response, free = eq.dynamics(at)
    reaction = reaction_solver(basis, response)(free.of_rates)
    return free.of_v + reaction.of_v, reaction


def corrector(basis: Basis, response: eq.Response) -> Callable[[Rows], Coordinates]:
    """From an error in the rows to the change of `q` or `v`, along the forces, that removes it."""
    react = reaction_solver(basis, response)
    return lambda error: react(error).of_v


def settled(at: State, basis: Basis, reach: Sizes) -> State:
    """The state without the drift of the closed contacts. An error far beyond `reach` is left."""
    q, v = _remove_drift(at, basis, reach)
    return at._replace(q=q, v=v)


@subroutine
def _remove_drift(at: State, basis: Basis, reach: Sizes) -> tuple[Coordinates, Coordinates]:
    """Newton's method on `q`, and then on `v`.

    The errors are zero along a run, so the matrix that removes them needs no derivative.
    """
    correction = corrector(basis, eq.response(frozen(at)))
    q = at.q
    v = at.v

    def drift(error, reach):
        return jnp.where(abs(error) <= 2 * reach, error, 0)

    for _ in range(_NEWTON_STEPS):
        error = drift(eq.gaps(at._replace(q=q)), reach.gap)
        q += correction(basis.join(error, jnp.zeros_like(error)))
    for _ in range(_NEWTON_STEPS):
        v += correction(drift(eq.rates(at._replace(q=q, v=v)), reach.rate))
    return q, v


class Field(Constrained):
    """Lagrange's equations, with the forces of the closed contacts."""

    def __call__(self, t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
        at = epoch.state(t, y)
        return at._replace(q=at.v, v=accelerate(at, epoch.mode.basis)[0]).as_pytree(y)

    def project(self, t: Array, y: PyTree, args: EpochArgs) -> PyTree:
        return settled(args.state(t, y), args.mode.basis, args.mode.reach).as_pytree(y)

    def attract(self, t: Array, y: PyTree, args: EpochArgs) -> PyTree:
        any_distance = Sizes(*(x + jnp.inf for x in args.mode.reach))
        return settled(args.state(t, y), args.mode.basis, any_distance).as_pytree(y)


def impact_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The gaps of the open contacts. Here and below, an element that does not apply is 1."""
    mode = epoch.mode
    return jnp.where(mode.basis.closed, 1, eq.gaps(epoch.state(t, y)) + mode.offsets.impact)


def liftoff_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The normal forces of the closed contacts."""
    basis = epoch.mode.basis
    pressure = basis.split(accelerate(epoch.state(t, y), basis)[1].unknowns)[0]
    return jnp.where(basis.closed, pressure + epoch.mode.offsets.liftoff, 1)


def slip_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """How far the force of each sticking contact is inside its cone."""
    at = epoch.state(t, y)
    basis = epoch.mode.basis
    margins = cone_margins(basis, eq.coefficient(at, "friction"), accelerate(at, basis)[1].forces)
    return jnp.where(basis.sticks, margins + epoch.mode.offsets.slip, 1)


def stick_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The sliding speeds of the slipping contacts."""
    mode = epoch.mode
    basis = epoch.mode.basis
    speed = basis.direction * basis.split(eq.rates(epoch.state(t, y)))[1]
    return jnp.where(basis.closed & ~basis.sticks & mode.rough, speed + mode.offsets.stick, 1)


def corner_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """It jumps below zero where a closed contact's gap or slip has a step or a kink."""
    mode = epoch.mode
    return mode.offsets.corner - _departure(epoch.state(t, y), mode.basis, mode.reach)


def _departure(at: State, basis: Basis, reach: Sizes) -> Contacts:
    """How far each contact is from what its state asks, squared, in units of the reach."""

    def square(acts, x, unit):
        return jnp.where(acts & (unit != 0), x / jnp.where(unit == 0, 1, unit), 0) ** 2

    parting, sliding = basis.split(square(basis.acts, eq.rates(at), reach.rate))
    return square(basis.closed, eq.gaps(at), reach.gap) + parting + sliding


def singular_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """Positive while the mass matrix is definite. `time_to_jam` sees to one that began singular."""
    mode = epoch.mode
    mass, _ = eq.mass_and_bias(epoch.state(t, y))  # The other guards have made this very call.
    return jnp.where(mode.regular, _definiteness(mass, mode.masses), 1)


def _definiteness(matrix: Array, sizes: Coordinates) -> Array:
    """The least pivot of Gaussian elimination, less rounding. NaN if it is well below zero."""
    pivots = jnp.diagonal(jnp.linalg.cholesky(matrix)) ** 2
    return (pivots / sizes).min() - _SINGULAR * float(jnp.finfo(matrix.dtype).eps)


def time_to_jam(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """The duration of the timer `"jam"`: zero if this epoch cannot flow, and else infinite.

    It cannot if its mode is a failure, or if infinite friction has to stop a sliding contact first.
    """
    mode = epoch.mode
    grips = (mode.basis.sticks & mode.slides).any()
    return jnp.where(mode.solved & mode.regular & mode.valid & ~grips, jnp.inf, 0)
