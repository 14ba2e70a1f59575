"""Whether a solution of the boundary-value problem is a motion of the system.

The equations know only the boundaries at which the segments end. They are just as well solved
by a path that runs through another wall, or backwards in time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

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
from ..orbits.scales import OrbitScales
from .atlases import SegmentArgs, stopping
from .mesh import MIDWAY, SECTION
from .problem import ShootingProblem
from .segment import Arrival, Node, Plan, SegmentEnd, fired_mask


def is_nontrivial(problem: ShootingProblem, z: Array, rates: Array) -> Bool[Array, ""]:
    """Whether the cycle takes time, and is no equilibrium. `rates` is the field at each node."""
    _, durations = problem.nodes(z)
    scales = problem.scales(z)
    rtol = problem.rtol
    takes_time = jnp.sum(durations) > resolution(rtol) * scales.time
    path_lengths = jnp.abs(durations) @ jnp.abs(rates)
    travels = jnp.any(path_lengths > distinct(rtol) * scales.state)
    # Only on a section of the state can a state of rest pass for an orbit.
    return takes_time & (travels | (not problem.timing.surface))


def repeats(problem: ShootingProblem, z: Array, arrivals: Arrival, returns: int) -> Bool[Array, ""]:
    """Whether the next cycle would meet the same forcing, and no timer is still running."""
    nodes, durations = problem.nodes(z)
    period = jnp.sum(durations)
    same = _forcing_repeats(problem, z, arrivals) if problem.timing.forced else jnp.array(True)
    clock = problem.section.fn
    if isinstance(clock, NextTick):
        tick = level(clock.period, nodes.t[0], problem.state(nodes.x[0]), problem.args)
        same &= jnp.round(period / tick) == returns
    has_event = jnp.any(problem.mesh.ending >= 0)
    return same & (has_event | ~has_timer(problem.atlas, problem.mesh.patch[0]))


def _forcing_repeats(problem: ShootingProblem, z: Array, arrivals: Arrival) -> Bool[Array, ""]:
    """Whether each segment's `_forcing_sample` is the same a period later."""
    nodes, durations = problem.nodes(z)
    period = jnp.sum(durations)
    sample = jax.vmap(functools.partial(_forcing_sample, problem, problem.scales(z)))

    def samples_after(shift: Array) -> Array:
        return sample(problem.plans, nodes._replace(t=nodes.t + shift), durations, arrivals.before)

    now, later = jax.vmap(samples_after)(jnp.stack([jnp.zeros_like(period), period]))
    change = later[:, 0] - now[:, 0]
    units = now[:, 1]
    return jnp.all(jnp.abs(change) <= distinct(problem.rtol) * units)


def _forcing_sample(
    problem: ShootingProblem,
    scales: OrbitScales,
    plan: Plan,
    node: Node,
    duration: Array,
    before: Array,
) -> Float[Array, "2 values"]:
    """What has to be the same a period later, in one row, and its scales in another.

    That is the field at the segment's start, and the state and the condition of its end.
    """

    def end_after(duration: Array) -> SegmentEnd:
        return problem.end(plan, node, duration, before)

    end, by_time = jax.jvp(end_after, (duration,), (jnp.ones_like(duration),))
    field = problem.velocity(plan, node, node.t, node.x)
    field_scale = scales.state / scales.time + jnp.abs(field)
    # The guard's size is what the tolerances on the time and the state could do to it.
    by_state = jax.grad(lambda x: problem.end(plan, node, duration, x).condition)(before)
    guard_scale = jnp.abs(by_time.condition) * scales.time + jnp.abs(by_state) @ scales.state
    units = jnp.append(jnp.concatenate([field_scale, scales.state]), guard_scale)
    return jnp.stack([flat((field, end.after, end.condition)), units])


class _OnBoundary(NamedTuple):
    """The tolerances within which a point counts as on a boundary."""

    rtol: Float[Array, ""]
    atol: Float[Array, " floats"]


def is_admissible(
    problem: ShootingProblem, z: Array, arrivals: Arrival
) -> Bool[Array, " segments"]:
    """Whether each segment runs forwards, meets nothing on its way, and ends as it should."""
    nodes, durations = problem.nodes(z)
    mesh = problem.mesh
    scales = problem.scales(z)
    error = ERROR_GROWTH * problem.rtol
    loose = _OnBoundary(rtol=error, atol=error * scales.state[: problem.coordinates.floats])

    def is_motion(plan: Plan, node: Node, duration: Array, arrival: Arrival, opens: Array) -> Array:
        t = node.t + duration
        y = problem.state(arrival.before)
        brief = jnp.abs(duration) <= error * scales.time
        inside = problem.in_epoch(plan, node, lambda epoch: contains(epoch, t, y, *loose))
        clear = _meets_no_guard(problem, plan, node, jnp.where(brief, 0, duration), opens, loose)
        rate = problem.velocity(plan, node, t, arrival.before)
        ends = _ends_as_planned(problem, plan, node, t, y, rate, loose)
        return arrival.ok & ends & (brief | ((duration > 0) & inside & clear))

    opens = jnp.roll(mesh.ending, 1) != MIDWAY
    motions = jax.vmap(is_motion)(problem.plans, nodes, durations, arrivals, opens)
    known_ending = (mesh.ending >= 0) | (mesh.ending == MIDWAY) | (mesh.ending == SECTION)
    leads_to_next = arrivals.end.to == jnp.roll(mesh.patch, -1)
    return motions & known_ending & leads_to_next & _coincides(problem, z, arrivals)


def _meets_no_guard(
    problem: ShootingProblem,
    plan: Plan,
    node: Node,
    duration: Array,
    opens: Array,
    loose: _OnBoundary,
) -> Bool[Array, ""]:
    """Whether the segment, run among all the guards of its patch, meets none.

    Its own events must not count. So the run leaves out a short time before the one that ends it,
    and at its start if `opens` says that an event or a crossing is there.
    """
    short_time = jnp.sqrt(problem.rtol) * jnp.maximum(duration, 0)
    skipped = jnp.where(opens, short_time, 0)
    x = _midpoint_step(problem, plan, node, skipped)
    end = node.t + duration - jnp.where(plan.ending == MIDWAY, 0, short_time)
    t_entry, y_entry = problem.entry(node)
    given = SegmentArgs(
        start=jnp.zeros_like(skipped),
        speed=jnp.ones_like(skipped),
        t_entry=t_entry,
        y_entry=y_entry,
        args=problem.args,
    )
    atlas = stopping(problem.atlas, problem.section, *loose)
    options: Any = dict(patch=plan.patch, record=False, integrator=problem.integrator, throw=False)
    run = simulate(atlas, node.t + skipped, end, problem.state(x), given, **options)
    return run.result == RESULTS.successful


def _midpoint_step(problem: ShootingProblem, plan: Plan, node: Node, h: Array) -> Array:
    """The state a short time `h` after the node. As a loop, this compiles the field once."""

    def stage(last: tuple[Array, Array], dt: Array) -> tuple[tuple[Array, Array], None]:
        last_dt, last_x = last
        slope = problem.velocity(plan, node, node.t + last_dt, last_x)
        return (dt, node.x + dt * slope), None

    (_, x), _ = jax.lax.scan(stage, (jnp.zeros_like(h), node.x), jnp.stack([h / 2, h]))
    return x


def _ends_as_planned(
    problem: ShootingProblem,
    plan: Plan,
    node: Node,
    t: Array,
    y: PyTree,
    rate: Array,
    loose: _OnBoundary,
) -> Bool[Array, ""]:
    """Whether the segment's event or crossing would happen at this point, with the field `rate`."""

    def fires(epoch: EnteredPatch, boundary: Boundary | Trigger) -> Array:
        return _fires(epoch, boundary, plan, t, y, rate[: problem.coordinates.floats], loose)

    def crosses() -> Array:
        return (plan.ending != SECTION) | _crosses(problem, plan, t, y, rate)

    return problem.at_ending(plan, node, fires, crosses)


def _in_direction(direction: str, rate: Array) -> Array:
    return {"down": rate < 0, "up": rate > 0, "both": rate != 0}[direction]


def _fires(
    epoch: EnteredPatch,
    boundary: Boundary | Trigger,
    plan: Plan,
    t: Array,
    y: PyTree,
    rate: Array,
    loose: _OnBoundary,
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
    _, slope = along_flow(problem.on_section, t, problem.coordinates.pack(y), rate)
    counts = True if section.where is None else jnp.all(section.where(t, y, problem.args))
    return (_in_direction(section.direction, slope) | plan.instant) & counts


def _coincides(problem: ShootingProblem, z: Array, arrivals: Arrival) -> Bool[Array, " segments"]:
    """A crossing that coincided with an event in the guess has to do so in the answer."""
    nodes, durations = problem.nodes(z)
    value_and_slope = jax.vmap(jax.value_and_grad(problem.on_section, 1))
    values, slopes = value_and_slope(nodes.t + durations, arrivals.before)
    value_scales = jnp.abs(slopes) @ problem.scales(z).state
    near = jnp.abs(values) <= resolution(problem.rtol) * value_scales
    coincided = (problem.mesh.ending == SECTION) & problem.mesh.instant
    return ~coincided | problem.timing.clocked | near | jnp.roll(near, 1)
