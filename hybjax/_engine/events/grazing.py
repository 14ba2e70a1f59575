"""How squarely the motion meets the guard that fires."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model.layout import Vector
from ..model.system import Point, System
from ..records.config import Problem
from .choice import Choice
from .detect import ATOL_FRACTION, Reading
from .state import RunState

# In a state of up to so many elements, a costly guard's gradient is taken one direction at a time.
# The search has compiled that derivative already, whereas reverse mode would be new code.
_FEW_DIRECTIONS = 64


def degeneracy(
    system: System, problem: Problem, state: RunState, reading: Reading, choice: Choice
) -> tuple[Array, Array]:
    """Whether the guard's rate is zero as far as `atol` can tell, and whether the field is.

    A quantity counts as zero if it changes by more than its own size when the state moves back
    along the flow by `ATOL_FRACTION * atol`.
    """
    mode = state.mode.only(choice.active)
    f = system.without_integrals(reading.f)
    at = state.point
    back = at._replace(y=at.y - ATOL_FRACTION * f / jnp.max(abs(f) / problem.atol))
    before = system.without_integrals(
        system.field(mode.only(jnp.isfinite(back.y).all()), back.t, back.y)
    )
    change = choice.at_lead(system, system.sample(mode, back, before)[1] - reading.rate)
    grazes = (abs(change) > abs(choice.at_lead(system, reading.rate))) & jnp.isfinite(before).all()
    return grazes, abs(before - f).max() > abs(f).max()


@jax.jit
def transversality(
    system: System, problem: Problem, state: RunState, reading: Reading, choice: Choice
) -> Array:
    """The guard's rate, as a fraction of the most that a flow of this speed could give it."""
    lead = system.first_component(choice.fired)
    by_time, by_state = _gradient(system, state, choice, lead)
    speed = jnp.linalg.norm(system.without_integrals(reading.f))
    most = jnp.abs(by_time) + jnp.linalg.norm(by_state) * speed
    fraction = jnp.abs(choice._replace(lead=lead).at_lead(system, reading.rate)) / most
    grazes = degeneracy(system, problem, state, reading, choice)[0]
    return jnp.where((fraction > 0) & ~grazes, jnp.minimum(fraction, 1), 0)


def _gradient(system: System, state: RunState, choice: Choice, lead: Array) -> tuple[Array, Vector]:
    """The derivatives of a component of the chosen guard, in the time and in the state."""
    is_costly = any(fn and fn.costly for fn in system.atlas.guard_vectors)
    if not is_costly or len(state.y) > _FEW_DIRECTIONS:
        # `replaying` keeps another guard's NaN out of the gradient: see `System._mask_derivative`.
        masked = dataclasses.replace(system, replaying=True)

        def element(at):
            return masked.element(choice.guard, lead, state.mode.context, at)

        with contextlib.suppress(ValueError):  # A guard with a `while_loop` has no reverse mode.
            slope: Point = jax.grad(element)(state.point)
            return slope.t + slope.age, slope.y

    def along(axis: Array) -> Array:
        unit = (jnp.arange(1 + len(state.y), dtype=jnp.int32) == axis).astype(system.dtype)
        direction = Point(unit[0], unit[1:], unit[0])
        changes = system.guards(state.mode.only(choice.active), state.point, direction)[1]
        return choice._replace(lead=lead).at_lead(system, changes)

    slopes = jax.lax.map(along, jnp.arange(1 + len(state.y), dtype=jnp.int32))
    return slopes[0], slopes[1:]
