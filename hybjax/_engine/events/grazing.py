"""How squarely the motion meets the guard that fires."""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.tolerances import ATOL_FRACTION
from ..model.layout import Vector
from ..model.system import Point, System
from ..records.config import Problem
from .choice import Choice
from .reading import Reading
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
    back = state.point._replace(y=state.y - ATOL_FRACTION * f / jnp.max(abs(f) / problem.atol))
    f_back = system.field(mode.only(jnp.isfinite(back.y).all()), back.t, back.y)
    f_back = system.without_integrals(f_back)
    _, rate_back = system.sample(mode, back, f_back)
    change = choice.at_root(rate_back - reading.rate)
    grazes = (abs(change) > abs(choice.at_root(reading.rate))) & jnp.isfinite(f_back).all()
    rests = abs(f_back - f).max() > abs(f).max()
    return grazes, rests


@jax.jit
def transversality(
    system: System, problem: Problem, state: RunState, reading: Reading, choice: Choice
) -> Array:
    """The guard's rate, as a fraction of the most that a flow of this speed could give it.

    It is that of the first component that fires, whether or not that is at a root.
    """
    first = choice._replace(root=system.first_component(choice.fired))
    by_time, by_state = _gradient(system, state, first)
    speed = jnp.linalg.norm(system.without_integrals(reading.f))
    most = abs(by_time) + jnp.linalg.norm(by_state) * speed
    fraction = abs(first.at_root(reading.rate)) / most
    grazes, _ = degeneracy(system, problem, state, reading, choice)
    return jnp.where((fraction > 0) & ~grazes, jnp.minimum(fraction, 1), 0)


def _gradient(system: System, state: RunState, choice: Choice) -> tuple[Array, Vector]:
    """The derivatives of the component `choice.root`, in the time and in the state."""
    is_costly = any(fn and fn.costly for fn in system.atlas.guard_vectors)
    if not is_costly or len(state.y) > _FEW_DIRECTIONS:
        # `replaying` keeps another guard's NaN out of the gradient: see `System._mask_derivative`.
        masked = dataclasses.replace(system, replaying=True)
        element = functools.partial(masked.element, choice.guard, choice.root, state.mode.context)
        with contextlib.suppress(ValueError):  # A guard with a `while_loop` has no reverse mode.
            slope: Point = jax.grad(element)(state.point)
            return slope.t + slope.age, slope.y

    axes = jnp.arange(1 + len(state.y), dtype=jnp.int32)

    def along(axis: Array) -> Array:
        unit = (axes == axis).astype(system.dtype)
        direction = Point(unit[0], unit[1:], unit[0])
        _, changes = system.guards(state.mode.only(choice.active), state.point, direction)
        return choice.at_root(changes)

    slopes = jax.lax.map(along, axes)
    return slopes[0], slopes[1:]
