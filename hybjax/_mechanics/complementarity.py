"""Which contacts act, and with what forces.

Forces and impulses pose the same problem. The contacts' accelerations, or their speeds after an
impact, are `w = G λ + b`. An open contact has `λ = 0` and `w ≥ 0`. A closed one pushes, has `w = 0`
along its normal, and either sticks with `λ` inside Coulomb's cone or slips with `λ` on its edge.
Once each contact's state is chosen that is a linear system, which is all that is differentiated.

Each row is scaled by `1/√Gᵢᵢ`. Then forces and accelerations have one unit, whatever the units of
the gaps, and one tolerance serves for all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._compile import subroutine
from .._numerics.derivatives import frozen
from .._numerics.lockstep import select
from .elimination import Factors, factorise, substitute
from .equations import Contacts, Coordinates, Mask, Response, Rows
from .tolerances import precision, tolerance

# A guard fires once a force is a whole tolerance out of bounds. The search accepts only this share
# of one, so after the event it cannot choose the same states again.
_ACCEPTED = 0.25
# How often `basis_of` squares its projector. Each time sharpens the line between a redundant row
# and a nearly redundant one.
_SQUARINGS = 3
# The first pivots change every contact that is at fault, which as a rule ends the search.
_BLOCK_PIVOTS = 6
# Then come rounds that change one contact at a time, with so many pivots for each contact. Each
# round begins from scrambled states, as friction can lead a search in circles.
_ROUNDS = 40
_PIVOTS_PER_CONTACT = 4
# In the course of those rounds the tolerance grows by this factor, for ill-conditioned problems.
_RELAXATION = 100.0
# Odd multipliers that scramble the bits of a count.
_SCRAMBLERS = 0x9E3779B1, 0x85EBCA6B


class Basis(NamedTuple):
    """The state of each contact. As in linear programming, it says which unknowns may be nonzero.

    Attributes:
        closed: whether it acts.
        direction: 0 if it sticks, and else the sign of its sliding. With no `slip` it is 1.
        scale: of each row.
        null_projector: onto the forces that no equation decides: those of the rows that do not
            act, and the combinations of redundant rows that cancel. The solution has none of them.
            It is flat, as the native back end then copies it in a loop, not element by element.
    """

    closed: Mask
    direction: Contacts
    scale: Rows
    null_projector: Float[Array, " rows*rows"]

    @property
    def sticks(self) -> Mask:
        return self.closed & (self.direction == 0)

    @property
    def slips(self) -> Mask:
        return self.closed & ~self.sticks

    @property
    def acts(self) -> Bool[Array, " rows"]:
        """The rows that have an equation."""
        return self.join(self.closed, self.sticks)

    def join(self, normal: Array, tangential: Array) -> Array:
        return join(normal, tangential, len(self.scale))

    def split(self, x: Array) -> tuple[Array, Array]:
        return split(x, len(self.closed))


def join(normal: Array, tangential: Array, rows: int) -> Array:
    """Values by row, from two by contact. Without friction the second is left out."""
    return jnp.concatenate([normal, tangential])[:rows]


def split(x: Array, contacts: int) -> tuple[Array, Array]:
    """The normal and the tangential part of values by row, which is zero without friction."""
    if len(x) > contacts:
        return x[:contacts], x[contacts:]
    return x, jnp.zeros_like(x)


def row_scale(response: Response) -> Rows:
    """`1/√Gᵢᵢ`, or 1 for a row that no force moves."""
    diagonal = (response.rows * response.of_v.T).sum(1)
    return jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)


def _active_block(basis: Basis, matrix: Array) -> Array:
    """A matrix of rows by rows, scaled, and zero but for those that act."""
    acts = basis.acts
    scaled = basis.scale[:, None] * matrix * basis.scale[None, :]
    return jnp.where(acts[:, None] & acts[None, :], scaled, 0)


@subroutine
def basis_of(closed: Mask, direction: Contacts, response: Response) -> Basis:
    """The `Basis` for these states, with its scales and its projector."""
    scale = row_scale(response)
    shift = tolerance(scale) * jnp.eye(len(scale), dtype=scale.dtype)
    basis = Basis(closed, direction, scale, shift)
    factors = factorise(_active_block(basis, response.rows @ response.of_v) + shift)
    # With the small shift s, `s (G + s)⁻¹` has the eigenvalue 1 where G has 0, and next to 0
    # elsewhere. So its powers tend to the projector.
    near = lax.map(lambda column: substitute(factors, column, False), shift)

    def square(_: Array, x: Array) -> Array:
        return lax.map(lambda row: row @ x, x)

    projector = lax.fori_loop(0, _SQUARINGS, square, near)
    return basis._replace(null_projector=projector.ravel())


def _cone_edge(friction: Contacts) -> tuple[Contacts, Contacts]:
    """The normal and the tangential part of a force on the cone's edge. Both are finite at ∞."""
    normal = 1 / (1 + friction)
    return normal, 1 - normal


def _unit_force(basis: Basis, friction: Contacts) -> tuple[Contacts, Contacts]:
    """The normal and the tangential force that one unit of a contact's first unknown gives."""
    normal, tangential = _cone_edge(friction)
    return jnp.where(basis.direction != 0, normal, 1), -basis.direction * tangential


class Reaction(NamedTuple):
    """What the contacts do.

    Attributes:
        forces: `λ`.
        of_v: their effect on the acceleration, or in an impact on the velocity.
        unknowns: those of the scaled linear system. A sticking contact has its normal and its
            tangential force, and a slipping one only its force along the cone's edge.
    """

    forces: Rows
    of_v: Coordinates
    unknowns: Rows


def _reaction(basis: Basis, response: Response, unknowns: Rows) -> Reaction:
    push, drag = _unit_force(basis, response.friction)
    pressure, grip = basis.split(jnp.where(basis.acts, basis.scale * unknowns, 0))
    forces = basis.join(push * pressure, grip + drag * pressure)
    # The gradient of an open contact's gap need not be finite.
    of_v = jnp.where(basis.join(basis.closed, basis.closed)[None], response.of_v, 0)
    return Reaction(forces, of_v @ forces, unknowns)


@subroutine
def _factorise_active(basis: Basis, response: Response) -> Factors:
    """Factorises the matrix of `reaction_solver`, which the null projector makes regular."""
    push, drag = _unit_force(basis, response.friction)
    by_normal, by_tangent = basis.split(response.of_v.T)
    by_first_unknown = push[:, None] * by_normal + drag[:, None] * by_tangent
    columns = basis.join(by_first_unknown, by_tangent).T
    rows = len(basis.scale)
    projector = basis.null_projector.reshape(rows, rows)
    return factorise(_active_block(basis, response.rows @ columns) + projector)


def reaction_solver(basis: Basis, response: Response) -> Callable[[Rows], Reaction]:
    """From `b` to the forces that bring `w` to zero in the rows that act.

    Derivatives go through `W` and `M⁻¹ Wᵀ` in turn, which is far less code than through `G`.
    """
    factors = _factorise_active(frozen(basis), frozen(response))

    def scaled(w: Rows) -> Rows:
        return jnp.where(basis.acts, basis.scale * w, 0)

    # `custom_linear_solve` only differentiates this, so it can leave out the constant projector.
    def linear(unknowns: Rows) -> Rows:
        return scaled(response.rows @ _reaction(basis, response, unknowns).of_v)

    def solve(_: Callable, b: Rows) -> Rows:
        return substitute(factors, b, False)

    def solve_transposed(_: Callable, b: Rows) -> Rows:
        return substitute(factors, b, True)

    def react(free: Rows) -> Reaction:
        unknowns = lax.custom_linear_solve(linear, -scaled(free), solve, solve_transposed)
        return _reaction(basis, response, unknowns)

    return react


def cone_margins(basis: Basis, friction: Contacts, forces: Rows) -> Contacts:
    """How far each force is inside its cone, in the unit of the unknowns."""
    normal, tangential = _cone_edge(friction)
    push, grip = basis.split(forces)
    push_scale, grip_scale = basis.split(basis.scale)
    # The engine would take `abs` for a switch, and stop at every change of sign.
    margins = tangential * push - normal * jnp.stack([grip, -grip]).max(0)
    return margins / (tangential * push_scale + normal * grip_scale)


class ContactProblem(NamedTuple):
    """A complementarity problem.

    Attributes:
        free: `b`.
        size: of the scaled terms from which that was computed, and so of its rounding error.
        candidates: the contacts that may close.
        likely: those that are tried first. Friction can allow several solutions, and this decides.
        sliding: the direction in which each has to slip if it closes, or 0 if it may stick.
    """

    response: Response
    free: Rows
    size: Array
    candidates: Mask
    likely: Mask
    sliding: Contacts


class _Pivoting(NamedTuple):
    """The states to try next, and the `basis` that was tried last, with whether it `solved`."""

    closed: Mask
    direction: Contacts
    basis: Basis
    solved: Array
    pivots: Array


@subroutine
def choose_states(problem: ContactProblem) -> tuple[Basis, Bool[Array, ""]]:
    """The contacts' states, by principal pivoting, and whether they solve the problem.

    No contact closes unless one has to. The result has no derivative.
    """
    contacts = len(problem.candidates)
    scale = row_scale(problem.response)
    round_length = _PIVOTS_PER_CONTACT * (contacts + 1)
    most = _BLOCK_PIVOTS + _ROUNDS * round_length

    def pivot(now: _Pivoting) -> _Pivoting:
        basis = basis_of(now.closed, now.direction, problem.response)
        relaxed = 1 + _RELAXATION * (now.pivots.astype(scale.dtype) / most) ** 2
        faults, closed, direction = _violations(problem, basis, relaxed)

        count = now.pivots - _BLOCK_PIVOTS  # Negative while all faults are changed at once.
        noise = _scrambled(now.pivots, contacts)
        changes = _faults_to_change(faults, count, round_length, noise)
        closed = jnp.where(changes, closed, now.closed)
        direction = jnp.where(changes, direction, now.direction)

        restarts = (count > 0) & (count % round_length == 0)
        random_closed, random_direction = _random_states(problem, noise)
        closed = jnp.where(restarts, random_closed, closed)
        direction = jnp.where(restarts, random_direction.astype(direction.dtype), direction)
        return _Pivoting(closed, direction, basis, ~faults.any(), now.pivots + 1)

    identity = jnp.eye(len(scale), dtype=scale.dtype)
    all_open = Basis(jnp.zeros(contacts, bool), problem.sliding, scale, identity.ravel())
    first = _Pivoting(
        closed=problem.candidates & problem.likely,
        direction=_default_direction(problem, 1),
        basis=all_open,
        solved=~_needs_a_force(problem, scale),
        pivots=jnp.int32(0),
    )
    last = lax.while_loop(lambda now: ~now.solved & (now.pivots < most), pivot, first)
    return select(last.solved, last.basis, all_open), last.solved


def _needs_a_force(problem: ContactProblem, scale: Rows) -> Array:
    """Whether any candidate would penetrate if all stayed open."""
    parting, _ = split(scale * problem.free, len(problem.candidates))
    return (problem.candidates & (parting < -_ACCEPTED * tolerance(parting) * problem.size)).any()


def _faults_to_change(faults: Mask, count: Array, round_length: int, noise: Array) -> Mask:
    """All of them while `count` is negative, and then one.

    The first round changes the first contact at fault. That is Murty's method, which is sure to end
    if there is no friction. Later rounds choose at random.
    """
    contacts = len(faults)
    rank = jnp.where(count < round_length, -jnp.arange(contacts, dtype=jnp.int32), noise)
    chosen = jnp.arange(contacts) == jnp.argmax(jnp.where(faults, rank, -contacts))
    return faults & (chosen | (count < 0))


def _random_states(problem: ContactProblem, noise: Array) -> tuple[Mask, Array]:
    """A `closed` and a whole-numbered `direction` that the problem allows, to begin a round."""
    closed = problem.candidates & (noise % 2 == 0)
    direction = jnp.where(problem.sliding == 0, noise % 3 - 1, problem.sliding.astype(noise.dtype))
    return closed, direction


def _default_direction(problem: ContactProblem, way: ArrayLike) -> Contacts:
    """The `direction` of a contact that closes: its given sliding, or else 0, for sticking.

    One with no friction slips this `way` instead. Sticking would hold it still whatever perturbs
    it, and so falsify the derivatives.
    """
    is_smooth = (problem.sliding == 0) & (problem.response.friction == 0)
    return jnp.where(is_smooth, way, problem.sliding)


def _violations(
    problem: ContactProblem, basis: Basis, relaxed: Array
) -> tuple[Mask, Mask, Contacts]:
    """The contacts that break their law, and the `closed` and `direction` to try instead.

    An open contact `penetrates`. A closed one `opens` if it slips and pulls. One that sticks
    `yields` if its force leaves the cone, and one that slips `catches` if it moves against its
    `direction`.
    """
    forces, of_v, unknowns = reaction_solver(basis, problem.response)(problem.free)
    # Friction can make the matrix singular, as in a wedge. Then only rounding bounds the forces.
    finite = (abs(unknowns) * math.sqrt(precision(unknowns)) <= problem.size).all()
    size = problem.size + jnp.where(finite, abs(unknowns).max(), 0)
    small = _ACCEPTED * tolerance(size) * relaxed * size
    parting, sliding = basis.split(basis.scale * (problem.response.rows @ of_v + problem.free))
    pulls = ~(basis.split(unknowns)[0] >= -small)
    slips = basis.slips

    penetrates = problem.candidates & (parting < -small)
    # Redundant rows may ask for more than can be had. Then one that is left moving gives way.
    opens = (slips & (pulls | ~finite)) | (basis.closed & (parting > small))
    dragged = basis.sticks & (abs(sliding) > small)
    outside = cone_margins(basis, problem.response.friction, forces) < -small
    yields = dragged | (basis.sticks & (outside | pulls))
    catches = slips & (problem.sliding == 0) & (basis.direction * sliding < -small)

    # One that yields slips the way that it is dragged, or else against its force of friction.
    _, grip = basis.split(forces)
    away = _sign(jnp.where(dragged, sliding, -grip))
    afresh = _default_direction(problem, _sign(sliding))
    direction = jnp.where(basis.closed & ~catches, basis.direction, afresh)
    direction = jnp.where(yields, away, direction)
    return penetrates | opens | yields | catches, ~opens, direction


def _sign(x: Array) -> Array:
    """-1 or 1, and never the 0 that means sticking."""
    return jnp.where(x < 0, -1, 1)


def _scrambled(count: Array, size: int) -> Array:
    """Whole numbers that look random, and are the same on every run."""
    x = count.astype(jnp.uint32) * size + jnp.arange(size, dtype=jnp.uint32)
    for factor in _SCRAMBLERS:
        x = x * jnp.uint32(factor)
        x = x ^ (x >> 15)
    return (x >> 1).astype(jnp.int32)
