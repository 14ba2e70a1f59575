"""The functions of one patch at one point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._atlas.atlas import Patch
from ..._atlas.boundary import Boundary, NextTick, Schedule, TimeLeft, Trigger
from ..._atlas.section import Section
from ..._atlas.state import with_flowing
from ..._atlas.transition import Stop, Transition, branches
from ..._numerics.tolerances import rounding
from ..api.tracing import jit
from ..model.evaluator import Evaluator

# The analyses hand over patches and boundaries without their names.
_OF_A_PATCH = Evaluator("A patch", in_run=False)
_OF_A_BOUNDARY = Evaluator("A boundary", in_run=False)


class EnteredPatch(NamedTuple):
    """A patch as it is during one epoch: the entry point, and the `args` that follow from it.

    A part's `args` follow its input. `first_args` are those at the entry, which fix the levels.
    """

    patch: Patch
    t: Array
    y: PyTree
    args: Any
    first_args: Any

    def level(self, value: Any) -> Array:
        """The value of a target, a duration or a period in this epoch."""
        return level(value, self.t, self.y, self.first_args)


def enter(patch: Patch, t: Array, y: PyTree, args: Any) -> EnteredPatch:
    """The epoch that begins at this point."""
    own = _OF_A_PATCH.enter(patch, t, y, args)
    return EnteredPatch(patch, t, y, own, own)


def ravel(y: PyTree) -> tuple[Float[Array, " n"], Callable[[Array], PyTree]]:
    """The floats of a state as a vector, and the state that has others in their place."""
    floats, rest = eqx.partition(y, eqx.is_inexact_array)
    x, unravel = ravel_pytree(floats)
    return x, lambda x: eqx.combine(unravel(x), rest)


def flat(y: PyTree) -> Float[Array, " n"]:
    """The floats of any pytree as one vector."""
    return ravel(y)[0]


@jit
def traced_field(field: Callable, t: Array, y: PyTree, args: Any) -> PyTree:
    """Calls a field. The `jit` lets all uses share one trace of it, which may be long."""
    return field(t, y, args)


def evaluate_field(field: Callable, t: Array, y: PyTree, args: Any) -> PyTree:
    """Every value of a field that an analysis computes outside the engine comes from here.

    It has the structure of `y`, with zeros for the floats of a `Discrete`.
    """
    still = jax.tree.map(lambda x: jnp.zeros_like(x) if eqx.is_inexact_array(x) else x, y)
    rate = _OF_A_PATCH.field(functools.partial(traced_field, field), t, y, args)
    return with_flowing(still, rate)


def velocity(epoch: EnteredPatch, t: Array, y: PyTree) -> PyTree:
    """The field of the epoch's patch."""
    return evaluate_field(epoch.patch.field, t, y, epoch.args)


def in_chart(epoch: EnteredPatch, t: Array, y: PyTree) -> Bool[Array, ""]:
    return _OF_A_PATCH.in_chart(epoch.patch, t, y, epoch.args)


def level(value: Any, t: Array, y: PyTree, args: Any) -> Array:
    """A target, a duration or a period, for an epoch that begins at this point."""
    return _OF_A_BOUNDARY.number(value, "A target, a duration or a period", t, y, args)


def is_timed(boundary: Boundary | Trigger) -> bool:
    """Whether this is a timer, a clock or a schedule."""
    return isinstance(boundary.fn, TimeLeft | NextTick | Schedule)


def walls(patch: Patch) -> list[Boundary]:
    """The boundaries that enclose the patch. Triggers and timers enclose nothing."""
    return [b for b in patch.boundaries.values() if isinstance(b, Boundary) and not is_timed(b)]


def nearest_tick(t: Array, period: Array) -> Array:
    """The nearest multiple of the period."""
    return jnp.round(t / period) * period


def tick_near(clock: NextTick, t: Array, level: Callable[[Any], Array]) -> Array:
    """The clock's nearest tick, given how to evaluate its period and its offset."""
    offset = 0 if clock.offset is None else level(clock.offset)
    return nearest_tick(t - offset, level(clock.period)) + offset


def section_value(section: Section, t: Array, y: PyTree, args: Any) -> Float[Array, ""]:
    """What is zero on a section that is not at a boundary."""
    fn = section.fn
    if isinstance(fn, NextTick):
        return jnp.asarray(tick_near(fn, t, lambda x: level(x, t, y, args)) - t, t.dtype)
    return _OF_A_BOUNDARY.section(section, t, y, args)


def guard(epoch: EnteredPatch, boundary: Boundary | Trigger, t: Array, y: PyTree) -> Array:
    """What is zero at the boundary's event. For a clock it is the time to the nearest tick."""
    fn = boundary.fn
    entry = epoch.t, epoch.y, epoch.first_args
    if isinstance(fn, NextTick):
        value = tick_near(fn, t, epoch.level) - t
    elif isinstance(fn, Schedule):
        value = _OF_A_BOUNDARY.times(fn, *entry) - t
    else:
        own_level = _OF_A_BOUNDARY.level(boundary, *entry)
        age = t - epoch.t
        value = _OF_A_BOUNDARY.guard(boundary, own_level, age, t, y, epoch.args)
    return jnp.asarray(value, t.dtype)


def along_flow(fn: Callable, t: Array, y: PyTree, rate: Array) -> tuple[Array, Array]:
    """`fn(t, y)` and its derivative in time, where the flattened state moves at `rate`."""
    x, unravel = ravel(y)
    return jax.jvp(lambda t, x: fn(t, unravel(x)), (t, x), (jnp.ones_like(t), rate))


def slack(
    epoch: EnteredPatch, boundary: Boundary | Trigger, t: Array, y: PyTree, rtol: Any, atol: Any
) -> Array:
    """How far from zero a guard may be at a point that is on it within these tolerances."""
    x, unravel = ravel(y)
    by_t, by_x = jax.jacfwd(lambda t, x: guard(epoch, boundary, t, unravel(x)), (0, 1))(t, x)
    time_error = rounding(x) * jnp.maximum(jnp.abs(t), jnp.abs(epoch.t))
    width = jnp.abs(by_t) * time_error + jnp.abs(by_x) @ (atol + rtol * jnp.abs(x))
    tol = boundary.tol if isinstance(boundary, Boundary) else None
    return jnp.where(jnp.isfinite(width), width, 0) + (0 if tol is None else tol)


def contains(epoch: EnteredPatch, t: Array, y: PyTree, rtol: Any, atol: Any) -> Bool[Array, ""]:
    """Whether the point is in the patch or on its edge."""
    inside = in_chart(epoch, t, y)
    for wall in walls(epoch.patch):
        inside &= jnp.all(guard(epoch, wall, t, y) + slack(epoch, wall, t, y, rtol, atol) >= 0)
    return inside


def is_stranded(
    epoch: EnteredPatch, t: Array, y: PyTree, rate: Array, rtol: Any, atol: Any
) -> Bool[Array, ""]:
    """Whether the point is beyond a wall, which does not fire as `rate` takes it no further out."""
    stranded = jnp.array(False)
    for wall in walls(epoch.patch):
        value, slope = along_flow(functools.partial(guard, epoch, wall), t, y, rate)
        is_beyond = value < -slack(epoch, wall, t, y, rtol, atol)
        stranded |= jnp.any(is_beyond & (slope >= 0))
    return stranded


def choose(
    epoch: EnteredPatch, boundary: Boundary | Trigger, t: Array, y: PyTree, fired: Array
) -> Int[Array, ""]:
    """The index of the first of the boundary's transitions that applies, or their number."""
    return _OF_A_BOUNDARY.choose(branches(boundary.transition), t, y, epoch.args, fired)


def jump(
    epoch: EnteredPatch, branch: Transition | Stop, t: Array, y: PyTree, fired: Array
) -> PyTree:
    """The state just after this transition."""
    return _OF_A_BOUNDARY.reset(branch, t, y, epoch.args, fired)
