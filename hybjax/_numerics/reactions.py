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
from jax import lax
from jaxtyping import Array, Float

from .basis import Basis, Contacts, Response, Rows, States, cone_edge, magnitude, unit_force
from .derivatives import frozen
from .factors import factorise_basis, solve_basis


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
    push, drag = unit_force(basis.states, response)
    pressure, along, across, held = layout.split(
        jnp.where(basis.weights > 0, basis.scale * unknowns, 0)
    )
    turned = layout.join(push * pressure, along + drag * pressure, across, held + given)
    forces = basis.turned(turned, -1)
    acting = layout.of_contacts(basis.states.closed, True)
    return Reaction(forces, response.effect(forces, acting), unknowns)


def reaction_solver(basis: Basis, response: Response) -> Callable[[Rows], Reaction]:
    """From `b` to the forces that bring `w` to zero in the rows that act. It is linear, and so
    leaves out the forces of intervals that give way: `react` has those.

    Derivatives go through `W` and `M⁻¹ Wᵀ` in turn, which is far less code than through `G`.
    """
    factors = factorise_basis(frozen(basis), frozen(response))
    weights = basis.weights

    def scaled(w: Rows) -> Rows:
        return jnp.where(weights > 0, weights * basis.scale * basis.turned(w), 0)

    # `custom_linear_solve` only differentiates this, so it can leave out the constant projector.
    def linear(unknowns: Rows) -> Rows:
        product = scaled(response.rows @ _reaction(basis, response, unknowns).of_v)
        return product if basis.states.give is None else product - weights * unknowns

    def solve(_: Callable, b: Rows) -> Rows:
        return solve_basis(factors, b, False)

    def solve_transposed(_: Callable, b: Rows) -> Rows:
        return solve_basis(factors, b, True)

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
    normal, tangential = cone_edge(basis.states.friction(response))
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
    _, tangential = cone_edge(basis.states.friction(response))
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
