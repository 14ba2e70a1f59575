"""The forces of constraints, once it is known which of them act.

Contacts, impacts, closed linkages and sliding on switches pose one problem. The constraints' rates
are `w = G λ + b`, and each force `λ` lies in a set, against whose edge `w` may push:

    constraint            its set              inside, `w = 0`    on the edge
    ------------------    -----------------    ---------------    -----------------------------
    a contact's normal    `λ ≥ 0`              closed             open, with `w ≥ 0`
    its friction          `|λ| ≤ μ λ_normal`   sticks             slips, with `λ` against `w`
    an interval           `|λ| ≤ limit`        holds              gives way, with `λ` against `w`

Friction has one row on a line, and two in a plane. An interval is a switch or dry friction in a
joint, or with no limit a linkage. `pivoting` chooses each state. Then the forces solve a linear
system, which is all that is differentiated.

Each row is scaled by `1/√Gᵢᵢ`. Then forces and rates have one unit, whatever the units of the
constraints, and one tolerance serves for all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._compile import subroutine
from .derivatives import frozen
from .elimination import Factors, Inverted, factorise, substitute
from .rows import RowLayout
from .tolerances import tolerance

Contacts = Float[Array, " contacts"]
Mask = Bool[Array, " contacts"]
Rows = Float[Array, " rows"]

# How often `basis_of` squares its projector. Each time sharpens the line between a redundant row
# and a nearly redundant one.
_SQUARINGS = 3


class Response(NamedTuple):
    """How the constraints' forces, or impulses, act.

    Attributes:
        of_v: their effect on the coordinates' rates: `M⁻¹ Wᵀ` in a mechanism.
        rows: `W`, which gives the constraints' rates from those. So `G = W M⁻¹ Wᵀ`.
        friction: the coefficients.
        static_friction: those of contacts that are at rest, or None if they are the same.
        limits: those of the intervals, or None if there are none.
        mass: `M`, if derivatives are to go through that and `rows`. `of_v` then has none.
    """

    of_v: Float[Array, "coordinates rows"]
    rows: Float[Array, "rows coordinates"]
    friction: Contacts
    static_friction: Contacts | None = None
    limits: Float[Array, " intervals"] | None = None
    mass: Inverted | None = None

    def effect(self, forces: Rows, acting: Array | None = None) -> Array:
        """`of_v @ forces`. A row that is not `acting`, and so has no force, need not be finite."""
        if self.mass is not None:
            return self.mass.solve(forces @ self.rows)
        return (self.of_v if acting is None else jnp.where(acting[None], self.of_v, 0)) @ forces

    @staticmethod
    def of_shares(effects: Float[Array, "rows rows"]) -> "Response":
        """For shares from 0 to 1, as intervals about 1/2, with this matrix as `G`."""
        identity = jnp.eye(len(effects), dtype=effects.dtype)
        limits = jnp.full(len(effects), 0.5, effects.dtype)
        return Response(identity, effects, limits[:0], None, limits)

    @property
    def layout(self) -> RowLayout:
        return RowLayout.of(len(self.rows), len(self.friction), self.limits)

    @property
    def diagonal(self) -> Rows:
        return (self.rows * self.of_v.T).sum(1)


class States(NamedTuple):
    """The state of each constraint. A part that the problem does not need is None.

    In a plane, a contact's tangents are turned to lie `along` its heading and `across` it. Where
    that is the very direction of the sliding, no force acts across. Where the direction is part of
    the solution, as when sliding begins, the law of friction is linearised about the heading:
    `(1 - give) w + give λ = 0` across it.

    Attributes:
        closed: whether a contact acts.
        direction: 0 if it sticks, and else the sign of its sliding along its heading.
        sides: 0 if an interval holds, and else the sign of its `w`.
        is_static: whether a contact has its `static_friction`.
        heading: the two parts of a unit vector, in the contact's own tangents.
        give: from 0, if it would take any force across its heading, to 1 if it takes none.
    """

    closed: Mask
    direction: Contacts
    sides: Any = None
    is_static: Any = None
    heading: Any = None
    give: Any = None

    @staticmethod
    def of_intervals(sides: Array) -> "States":
        return States(jnp.zeros(0, bool), sides[:0], sides)

    @property
    def sticks(self) -> Mask:
        return self.closed & (self.direction == 0)

    @property
    def slips(self) -> Mask:
        return self.closed & ~self.sticks

    @property
    def holds(self) -> Any:
        return False if self.sides is None else self.sides == 0

    def friction(self, response: Response) -> Contacts:
        if response.static_friction is None:
            return response.friction
        return jnp.where(self.is_static, response.static_friction, response.friction)


class Basis(NamedTuple):
    """`States` that are ready to be solved for. As in linear programming, a basis says which
    unknowns may be nonzero.

    Attributes:
        scale: of each row.
        null_projector: onto the forces that no equation decides: those of the rows that do not
            act, and the combinations of redundant rows that cancel. The solution has none of them.
            It is flat, as the native back end then copies it in a loop, not element by element.
    """

    states: States
    scale: Rows
    null_projector: Float[Array, " rows*rows"]

    @property
    def layout(self) -> RowLayout:
        sides = self.states.sides
        return RowLayout.of(len(self.scale), len(self.states.closed), sides)

    @property
    def acts(self) -> Bool[Array, " rows"]:
        """The rows in which `w = 0`."""
        states = self.states
        return self.layout.join(states.closed, states.sticks, states.sticks, states.holds)

    @property
    def weights(self) -> Rows:
        """The weight of `w` in each row's equation."""
        weights = self.acts.astype(self.scale.dtype)
        if self.states.give is None:
            return weights
        across = jnp.where(self.states.slips, 1 - self.states.give, 0)
        return weights + self.layout.join(0 * across, across=across)

    def turned(self, x: Array, sense: int = 1) -> Array:
        """Values by row, along and across the headings. With `sense = -1`, the other way."""
        if self.states.heading is None:
            return x
        normal, first, second, intervals = self.layout.split(x)
        # A contact that sticks is not turned, so that the projector needs no heading.
        heading = jnp.where(self.states.slips[None], self.states.heading, np.array([[1], [0]]))
        cos, sin = heading.reshape(2, -1, *[1] * (x.ndim - 1))
        along = cos * first + sense * sin * second
        return self.layout.join(normal, along, cos * second - sense * sin * first, intervals)


def magnitude(along: Array, across: Array) -> Array:
    """The length of a vector in a plane, with a derivative even at zero."""
    return jnp.sqrt(along**2 + across**2 + float(jnp.finfo(along.dtype).tiny) ** 0.5)


def row_scale(response: Response) -> Rows:
    """`1/√Gᵢᵢ`, or 1 for a row that no force moves. Two tangents share one, to stay round."""
    layout = response.layout
    diagonal = response.diagonal
    if layout.tangents == 2:
        normal, first, second, intervals = layout.split(diagonal)
        diagonal = layout.join(normal, (first + second) / 2, (first + second) / 2, intervals)
    return jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)


def _scaled_block(basis: Basis, weights: Rows, matrix: Array) -> Array:
    """A matrix of rows by rows, scaled and weighted, and zero but for those with a weight."""
    counts = weights > 0
    scaled = (weights * basis.scale)[:, None] * matrix * basis.scale[None, :]
    return jnp.where(counts[:, None] & counts[None, :], scaled, 0)


def independent_basis(states: States, response: Response) -> Basis:
    """The `Basis` for these states, if it is known that no row that acts is redundant."""
    scale = row_scale(response)
    idle = ~Basis(states, scale, scale).acts
    return Basis(states, scale, jnp.diag(idle.astype(scale.dtype)).ravel())


@subroutine
def basis_of(states: States, response: Response) -> Basis:
    """The `Basis` for these states, with its scales and its projector."""
    scale = row_scale(response)
    shift = tolerance(scale) * jnp.eye(len(scale), dtype=scale.dtype)
    basis = Basis(states, scale, shift)
    weights = basis.acts.astype(scale.dtype)
    factors = factorise(_scaled_block(basis, weights, response.rows @ response.of_v) + shift)

    # With the small shift s, `s (G + s)⁻¹` has the eigenvalue 1 where G has 0, and next to 0
    # elsewhere. So its powers tend to the projector.
    near = lax.map(lambda column: substitute(factors, column, True), shift)

    def square(_: Array, x: Array) -> Array:
        return lax.map(lambda row: row @ x, x)

    projector = lax.fori_loop(0, _SQUARINGS, square, near)
    return basis._replace(null_projector=projector.ravel())


def _cone_edge(friction: Contacts) -> tuple[Contacts, Contacts]:
    """The normal and the tangential part of a force on the cone's edge. Both are finite at ∞."""
    normal = 1 / (1 + friction)
    return normal, 1 - normal


def _unit_force(states: States, response: Response) -> tuple[Contacts, Contacts]:
    """The normal and the tangential force that one unit of a contact's first unknown gives."""
    normal, tangential = _cone_edge(states.friction(response))
    return jnp.where(states.direction != 0, normal, 1), -states.direction * tangential


class Reaction(NamedTuple):
    """What the constraints do.

    Attributes:
        forces: `λ`.
        of_v: their effect on the acceleration, or in an impact on the velocity.
        unknowns: those of the scaled linear system, along and across the headings. A sticking
            contact has its forces, and a slipping one its force along the cone's edge.
    """

    forces: Rows
    of_v: Float[Array, " coordinates"]
    unknowns: Rows


def _reaction(basis: Basis, response: Response, unknowns: Rows, given: Array | int = 0) -> Reaction:
    """`given` are the forces of the intervals that give way."""
    layout = basis.layout
    push, drag = _unit_force(basis.states, response)
    pressure, along, across, held = layout.split(
        jnp.where(basis.weights > 0, basis.scale * unknowns, 0)
    )
    turned = layout.join(push * pressure, along + drag * pressure, across, held + given)
    forces = basis.turned(turned, -1)
    acting = layout.of_contacts(basis.states.closed, True)
    return Reaction(forces, response.effect(forces, acting), unknowns)


@subroutine
def _factorise_active(basis: Basis, response: Response) -> Factors:
    """Factorises the matrix of `reaction_solver`, which the null projector makes regular."""
    layout = basis.layout
    push, drag = _unit_force(basis.states, response)
    by = layout.split(basis.turned(response.of_v.T))
    by_first_unknown = push[:, None] * by.normal + drag[:, None] * by.along
    columns = layout.join(by_first_unknown, by.along, by.across, by.intervals).T
    matrix = _scaled_block(basis, basis.weights, basis.turned(response.rows) @ columns)
    matrix += basis.null_projector.reshape(matrix.shape)
    if basis.states.give is not None:  # There the projector has 1, and `give` is to remain.
        matrix -= jnp.diag(jnp.where(basis.acts, 0, basis.weights))
    return factorise(matrix)


def reaction_solver(basis: Basis, response: Response) -> Callable[[Rows], Reaction]:
    """From `b` to the forces that bring `w` to zero in the rows that act. It is linear, and so
    leaves out the forces of intervals that give way: `react` has those.

    Derivatives go through `W` and `M⁻¹ Wᵀ` in turn, which is far less code than through `G`.
    """
    factors = _factorise_active(frozen(basis), frozen(response))
    weights = basis.weights

    def scaled(w: Rows) -> Rows:
        return jnp.where(weights > 0, weights * basis.scale * basis.turned(w), 0)

    # `custom_linear_solve` only differentiates this, so it can leave out the constant projector.
    def linear(unknowns: Rows) -> Rows:
        product = scaled(response.rows @ _reaction(basis, response, unknowns).of_v)
        return product if basis.states.give is None else product - weights * unknowns

    def solve(_: Callable, b: Rows) -> Rows:
        return substitute(factors, b, False)

    def solve_transposed(_: Callable, b: Rows) -> Rows:
        return substitute(factors, b, True)

    def solution(free: Rows) -> Reaction:
        unknowns = lax.custom_linear_solve(linear, -scaled(free), solve, solve_transposed)
        return _reaction(basis, response, unknowns)

    return solution


def react(basis: Basis, response: Response, free: Rows) -> Reaction:
    """All the forces, given `b`."""
    solve = reaction_solver(basis, response)
    if response.limits is None:
        return solve(free)
    given = jnp.where(basis.states.holds, 0, -basis.states.sides * response.limits)
    none = jnp.zeros_like(basis.states.closed)
    forces = basis.layout.join(none.astype(free.dtype), intervals=given)
    of_given = response.effect(forces, basis.layout.join(none, intervals=True))
    return _reaction(basis, response, solve(free + response.rows @ of_given).unknowns, given)


def cone_margins(basis: Basis, response: Response, forces: Rows) -> Contacts:
    """How far each force is inside its cone, in the unit of the unknowns."""
    normal, tangential = _cone_edge(basis.states.friction(response))
    push, first, second, _ = basis.layout.split(forces)
    scale = basis.layout.split(basis.scale)
    if basis.layout.tangents == 2:
        grip = magnitude(first, second)
    else:  # The engine would take `abs` for a switch, and stop at every change of sign.
        grip = jnp.stack([first, -first]).max(0)
    return (tangential * push - normal * grip) / (tangential * scale.normal + normal * scale.along)


def interval_margins(basis: Basis, response: Response, forces: Rows) -> Array:
    """The same for the intervals."""
    held = basis.layout.split(forces).intervals
    if response.limits is None:
        return held
    size = jnp.stack([held, -held]).max(0)
    return (response.limits - size) / basis.layout.split(basis.scale).intervals


def friction_along(basis: Basis, response: Response, unknowns: Rows) -> Contacts:
    """The size of a slipping contact's friction along its heading, in the unit of the unknowns."""
    scale = basis.layout.split(basis.scale)
    _, tangential = _cone_edge(basis.states.friction(response))
    return tangential * basis.layout.split(unknowns).normal * scale.normal / scale.along


def lean_of(basis: Basis, response: Response, unknowns: Rows) -> Contacts:
    """The sine of the angle between a slipping contact's friction and its heading."""
    across = basis.layout.split(unknowns).across
    if basis.states.heading is None:
        return across
    return abs(across) / magnitude(friction_along(basis, response, unknowns), across)


def relinearised(
    basis: Basis, response: Response, reaction: Reaction, free: Rows, least_give: Any
) -> States:
    """The states, with the `heading` and the `give` of a step of Newton's method from a solution.

    Both come from `w - λ`, which slipping keeps parallel to each of its terms (Alart and Curnier,
    1991).
    """
    states = basis.states
    rates = basis.layout.split(basis.scale * (response.rows @ reaction.of_v + free))
    forces = basis.layout.split(reaction.forces / basis.scale)
    first = rates.along - forces.along
    second = rates.across - forces.across
    length = magnitude(first, second)
    is_clear = length > 2 * magnitude(0 * first, 0 * first)
    heading = jnp.where(is_clear[None], jnp.stack([first, second]) / length[None], states.heading)

    friction = states.friction(response)
    on_edge = friction_along(basis, response, reaction.unknowns)
    if_stuck = on_edge * (1 + jnp.where(jnp.isinf(friction), 0, friction))
    limit = jnp.where(states.slips, on_edge, if_stuck)
    return states._replace(heading=heading, give=jnp.clip(1 - limit / length, least_give, 1))
