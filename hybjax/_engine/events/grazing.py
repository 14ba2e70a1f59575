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
    most = abs(by_time) + _most_by_flow(system, state, reading.f, by_state, choice.active)
    fraction = abs(first.at_root(reading.rate)) / most
    grazes, _ = degeneracy(system, problem, state, reading, choice)
    return jnp.where((fraction > 0) & ~grazes, jnp.minimum(fraction, 1), 0)


def _most_by_flow(
    system: System, state: RunState, f: Vector, gradient: Vector, wanted: Array
) -> Array:
    """`|∇h|` times the speed of the flow, as far as that concerns the guard.

    The elements that it reads count with their rates. The others count only by the acceleration
    that they give it, as a ball's speed does, and so as a rule not at all.
    """
    is_read = gradient != 0
    unread = jnp.where(is_read, 0, system.without_integrals(f))

    def rate(y: Vector) -> Array:
        return gradient @ system.field(state.mode.only(wanted), state.clock.t, y)

    # A difference, as the field may have no derivative. It is exact where the field is linear.
    pace = (abs(unread) / (abs(state.y) + 1)).max()
    lapse = system.eps ** (1 / 3) / jnp.where(pace > 0, pace, 1)
    ahead, behind = jax.lax.map(rate, state.y + jnp.outer(jnp.array([lapse, -lapse]), unread))
    acceleration = jnp.nan_to_num((ahead - behind) / (2 * lapse))
    speed = jnp.linalg.norm(jnp.where(is_read, f, 0))
    return jnp.hypot(jnp.linalg.norm(gradient) * speed, acceleration)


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
