"""Whether a solution of the boundary-value problem is a motion of the system.

The equations know only the boundaries at which the segments end. They are just as well solved
by a path that runs through another wall, or backwards in time.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._atlas.boundary import Boundary, NextTick, Trigger
from ..._engine import RESULTS, simulate
from ..._engine.pointwise import (
    EnteredPatch,
    along_flow,
    contains,
    flat,
    guard,
    has_timer,
    is_timed,
    level,
    slack,
)
from ..._numerics.tolerances import ERROR_GROWTH, distinct, resolution
from .atlases import SegmentArgs, stopping
from .mesh import MIDWAY, SECTION
from .problem import Arrival, Node, Plan, ShootingProblem, fired_mask


def is_nontrivial(problem: ShootingProblem, z: Array, rates: Array) -> Bool[Array, ""]:
    """Whether the cycle takes time, and is no equilibrium. `rates` is the field at each node."""
    durations = problem.nodes(z)[1]
    rtol = problem.tolerances[0]
    time, size = problem.scales(z)
    travels = jnp.any(jnp.abs(durations) @ jnp.abs(rates) > distinct(rtol) * size)
    return (jnp.sum(durations) > resolution(rtol) * time) & (travels | (not problem.timing.surface))


def repeats(problem: ShootingProblem, z: Array, arrivals: Arrival, returns: int) -> Bool[Array, ""]:
    """Whether the next cycle would meet the same forcing, and no timer is still running."""
    nodes, durations = problem.nodes(z)
    period = jnp.sum(durations)
    time, size = problem.scales(z)
    least = distinct(problem.tolerances[0])

    def sample(plan: Plan, node: Node, duration: Array, before: Array) -> Array:
        """What has to be the same a period later, in one row, and its scales in another.

        That is the field at the segment's start, and the state and the condition of its ending.
        """

        def after(d):
            return problem.end(plan, node, d, before)

        end, rate = jax.jvp(after, (duration,), (jnp.ones_like(duration),))
        field = problem.velocity(plan, node, node.t, node.x)
        # The guard's size is what the tolerances on the time and the state could do to it.
        by_x = jax.grad(lambda x: problem.end(plan, node, duration, x).condition)(before)
        units = jnp.concatenate([size / time + jnp.abs(field), size])
        units = jnp.append(units, jnp.abs(rate.condition) * time + jnp.abs(by_x) @ size)
        return jnp.stack([flat((field, end.after, end.condition)), units])

    def samples(shift: Array) -> Array:
        shifted = nodes._replace(t=nodes.t + shift)
        return jax.vmap(sample)(problem.plans, shifted, durations, arrivals.before)

    same = jnp.array(True)
    if problem.timing.forced:
        now, later = jax.vmap(samples)(jnp.stack([jnp.zeros_like(period), period]))
        same = jnp.all(jnp.abs(later[:, 0] - now[:, 0]) <= least * now[:, 1])
    if isinstance(clock := problem.section.fn, NextTick):
        tick = level(clock.period, nodes.t[0], problem.state(nodes.x[0]), problem.args)
        same &= jnp.round(period / tick) == returns
    has_event = jnp.any(problem.mesh.ending >= 0)
    return same & (has_event | ~has_timer(problem.atlas, problem.mesh.patch[0]))


def is_admissible(
    problem: ShootingProblem, z: Array, arrivals: Arrival
) -> Bool[Array, " segments"]:
    """Whether each segment runs forwards, meets nothing on its way, and ends as it should."""
    nodes, durations = problem.nodes(z)
    mesh = problem.mesh
    rtol = problem.tolerances[0]
    time, size = problem.scales(z)
    floats = slice(problem.coordinates.floats)
    # The `rtol` and `atol` within which a point counts as on a boundary.
    loose = (ERROR_GROWTH * rtol, ERROR_GROWTH * rtol * size[floats])

    def one(plan: Plan, node: Node, duration: Array, arrival: Arrival, opens: Array) -> Array:
        t = node.t + duration
        y = problem.state(arrival.before)
        brief = jnp.abs(duration) <= ERROR_GROWTH * rtol * time
        inside = problem.in_epoch(plan, node, lambda epoch: contains(epoch, t, y, *loose))
        clear = _meets_no_guard(problem, plan, node, jnp.where(brief, 0, duration), opens, loose)
        rate = problem.velocity(plan, node, t, arrival.before)

        def fires(epoch, boundary):
            return _fires(epoch, boundary, plan, t, y, rate[floats], loose)

        def crosses():
            return (plan.ending != SECTION) | _crosses(problem, plan, t, y, rate)

        ends = problem.at_ending(plan, node, fires, crosses)
        return arrival.ok & ends & (brief | ((duration > 0) & inside & clear))

    opens = jnp.roll(mesh.ending, 1) != MIDWAY
    fine = jax.vmap(one)(problem.plans, nodes, durations, arrivals, opens)
    known = (mesh.ending >= 0) | (mesh.ending == MIDWAY) | (mesh.ending == SECTION)
    leads_on = arrivals.ending.to == jnp.roll(mesh.patch, -1)
    return fine & known & leads_on & _coincides(problem, z, arrivals)


def _meets_no_guard(
    problem: ShootingProblem, plan: Plan, node: Node, duration: Array, opens: Array, loose: tuple
) -> Array:
    """Whether the segment, run among all the guards of its patch, meets none.

    Its own events must not count. So a sliver of time is left out before the one that ends it, and
    at its start if `opens` says that an event or a crossing is there.
    """
    sliver = jnp.sqrt(problem.tolerances[0]) * jnp.maximum(duration, 0)
    h = jnp.where(opens, sliver, 0)

    def slope(dt, x):
        return problem.velocity(plan, node, node.t + dt, x)

    # The midpoint rule crosses the first sliver. As a loop, it compiles the field once.
    def stage(last, dt):
        return ((dt, node.x + dt * slope(*last)), None)

    (_, x), _ = jax.lax.scan(stage, (jnp.zeros_like(h), node.x), jnp.stack([h / 2, h]))
    end = node.t + duration - jnp.where(plan.ending == MIDWAY, 0, sliver)
    given = SegmentArgs(jnp.zeros_like(h), jnp.ones_like(h), *problem.entry(node), problem.args)
    atlas = stopping(problem.atlas, problem.section, *loose)
    options: Any = dict(patch=plan.patch, record=False, integrator=problem.integrator, throw=False)
    run = simulate(atlas, node.t + h, end, problem.state(x), given, **options)
    return run.result == RESULTS.successful


def _in_direction(direction: str, rate: Array) -> Array:
    return {"down": rate < 0, "up": rate > 0, "both": rate != 0}[direction]


def _fires(
    epoch: EnteredPatch,
    boundary: Boundary | Trigger,
    plan: Plan,
    t: Array,
    y: PyTree,
    rate: Array,
    loose: tuple,
) -> Array:
    """Whether the event that the plan expects would fire at this point."""
    if is_timed(boundary):
        return jnp.array(True)
    values, rates = along_flow(functools.partial(guard, epoch, boundary), t, y, rate)
    margin = slack(epoch, boundary, t, y, *loose)
    if isinstance(boundary, Boundary):
        holds = (values < -margin) | ((values <= margin) & (rates <= 0))
    else:
        crosses = _in_direction(boundary.direction, rates) | plan.instant
        holds = (jnp.abs(values) <= margin) & crosses
        if boundary.where is not None:
            holds &= boundary.where(t, y, epoch.args)
    return jnp.all(holds | ~fired_mask(plan, values.shape))


def _crosses(problem: ShootingProblem, plan: Plan, t: Array, y: PyTree, rate: Array) -> Array:
    """Whether this point of the section counts as a crossing."""
    section = problem.section
    if isinstance(section.fn, NextTick):
        return jnp.array(True)
    slope = along_flow(problem.on_section, t, problem.coordinates.pack(y), rate)[1]
    counts = True if section.where is None else jnp.all(section.where(t, y, problem.args))
    return (_in_direction(section.direction, slope) | plan.instant) & counts


def _coincides(problem: ShootingProblem, z: Array, arrivals: Arrival) -> Bool[Array, " segments"]:
    """A crossing that coincided with an event in the guess has to do so in the answer."""
    nodes, durations = problem.nodes(z)
    size = problem.scales(z)[1]
    least = resolution(problem.tolerances[0])
    ends = nodes.t + durations, arrivals.before
    values, slopes = jax.vmap(jax.value_and_grad(problem.on_section, 1))(*ends)
    near = jnp.abs(values) <= least * (jnp.abs(slopes) @ size)
    coincided = (problem.mesh.ending == SECTION) & problem.mesh.instant
    return ~coincided | problem.timing.clocked | near | jnp.roll(near, 1)
