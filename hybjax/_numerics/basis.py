"""A problem of `reactions`: how its forces act, and which of them do."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .elimination import Inverted
from .rows import RowLayout

Contacts = Float[Array, " contacts"]
Mask = Bool[Array, " contacts"]
Rows = Float[Array, " rows"]


class Response(NamedTuple):
    """How the constraints' forces, or impulses, act.

    Attributes:
        of_v: their effect on the coordinates' rates: `M⁻¹ Wᵀ` in a mechanism.
        rows: `W`, which gives the constraints' rates from those. So `G = W M⁻¹ Wᵀ`.
        friction: the coefficients.
        static_friction: those of contacts that are at rest, or None if they are the same.
        limits: those of the intervals, or None if there are none.
        mass: `M`, in the place of `of_v`, which costs more than all else if few rows act.
    """

    of_v: Float[Array, "coordinates rows"] | None
    rows: Float[Array, "rows coordinates"]
    friction: Contacts
    static_friction: Contacts | None = None
    limits: Float[Array, " intervals"] | None = None
    mass: Inverted | None = None

    def effect(self, forces: Rows, acting: Array | None = None) -> Array:
        """`of_v @ forces`. A row that is not `acting`, and so has no force, need not be finite."""
        if self.mass is not None:
            return self.mass.solve(forces @ self.rows)
        return (
            self.effects if acting is None else jnp.where(acting[None], self.effects, 0)
        ) @ forces

    @property
    def effects(self) -> Float[Array, "coordinates rows"]:
        """`of_v`. If it comes from the `mass`, its derivative is not to be used."""
        if self.mass is not None:
            return (self.rows @ self.mass.inverse).T
        assert self.of_v is not None
        return self.of_v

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
        return (self.rows * self.effects.T).sum(1)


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
            For a `Response` with a `mass` it is only a flag, whether any rows are redundant, as a
            run would otherwise store the matrix with every step.
    """

    states: States
    scale: Rows
    null_projector: Array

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


def cone_edge(friction: Contacts) -> tuple[Contacts, Contacts]:
    """The normal and the tangential part of a force on the cone's edge. Both are finite at ∞."""
    normal = 1 / (1 + friction)
    return normal, 1 - normal


def unit_force(states: States, response: Response) -> tuple[Contacts, Contacts]:
    """The normal and the tangential force that one unit of a contact's first unknown gives."""
    normal, tangential = cone_edge(states.friction(response))
    return jnp.where(states.direction != 0, normal, 1), -states.direction * tangential
