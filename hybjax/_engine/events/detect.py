"""Which guards are due at a point where the flow has stopped or a jump has landed."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.guards import EXACT_TIME, SWITCH, TRIGGER, Kind
from ..model.layout import Vector
from ..model.system import Point, System, along_flow
from ..records.config import Config, Problem
from ..stepping.clock import Clock
from .state import INSTANT, GuardState, Phase, RunState

# A guard lies on its zero if it is within this many roundings of it. That is four times the
# `NOISE` at which the search for a root ends, so a root that was found is also read as one.
_BAND = 32
# By default a start or a reset may miss a boundary by this fraction of `atol`.
ATOL_FRACTION = 0.01
# A motion along a boundary may have drifted beyond it by so many times a step's tolerance, as the
# errors of its steps add up.
_DRIFT = 100
# A slack is at least this many times the smallest normal float, so it is never flushed to zero.
_LEAST_SLACK = 1e6
# The rate is read again at least so many of the time's resolutions ahead, so that `t` changes.
_LEAST_AHEAD = 2


class Reading(NamedTuple):
    """The field and the guard vector at the present point.

    Attributes:
        codes: each component's guard and kind.
        band: within this of zero a guard lies on it, as far as rounding can tell.
        wide_band: a wider band, for a point that a reset or the user gave, which is less exact.
        heading: the sign of the guard's rate where that is clear, and 0 where it is not.
        in_time: whether the guard depends on the time alone.
        at_end, near_end: whether `t1` has been reached, or is within `INSTANT` resolutions.
    """

    f: Vector
    value: Array
    rate: Array
    codes: Array
    band: Array
    wide_band: Array
    heading: Array
    in_time: Array
    in_chart: Array
    at_end: Array
    near_end: Array

    def has(self, kind: Kind) -> Array:
        return (self.codes & int(kind)) != 0


def read(config: Config, system: System, problem: Problem, state: RunState) -> Reading:
    """Evaluates the field and the guards where the run stands, and how exactly they are known."""
    mode = state.mode.only(state.running & (state.phase != int(Phase.NEW)))
    at = state.point
    f = system.field(mode, at.t, at.y)
    if state.guards.slope is not None:
        f = select(state.during(Phase.ARRIVED), state.guards.slope, f)

    # At a tangency the rate is rounding error, so its sign counts only if it is the same after
    # a very short Euler step.
    dt = config.controller.propose(state.clock, state.size.dt, state.size.control)
    least = _LEAST_AHEAD * state.clock.resolution()
    soon = jnp.maximum(math.sqrt(system.eps) * state.bounded(dt), least)
    ahead = Point(at.t + soon, at.y + f * soon, at.age + soon)
    probes = (
        along_flow(at, f),
        along_flow(ahead, system.field(mode, ahead.t, ahead.y)),
        system.displaced(at, problem.atol),
        system.displaced(at, problem.atol + problem.rtol * abs(at.y)),
    )
    rounding, found = system.rounding(mode, at, abs(at.y) + state.guards.magnitude, *probes)
    (value, rate), (_, later_rate), (_, by_atol), (_, by_tolerance) = found
    heading = jnp.where(jnp.sign(later_rate) == jnp.sign(rate), jnp.sign(rate), 0)

    codes = system.codes(mode.patch)
    left = Clock.at(problem.t1).since(state.clock)
    at_end = left <= 0
    near_end = left <= INSTANT * state.clock.resolution()
    band = _BAND * rounding
    # At `t1` the band also takes in a root that is within the time's resolution of `t1`.
    widens = at_end & (codes & int(EXACT_TIME) == 0)
    band = band + jnp.where(widens, jnp.abs(rate) * state.clock.resolution(), 0)
    sensitivity = abs(by_atol)
    wide = band + ATOL_FRACTION * sensitivity
    # A motion that followed a boundary may have drifted beyond it. If it now curves into the patch
    # from a tangency, the band widens to count it as on the boundary.
    drift = _DRIFT * abs(by_tolerance)
    within_drift = value > -drift
    # `ḣ² / ḧ < drift`: the guard curves inwards, and its parabola's vertex is within the drift.
    near_tangency = rate**2 * soon < (later_rate - rate) * drift
    departs = within_drift & near_tangency & (heading >= 0)
    wide = jnp.where(departs & state.during(Phase.JUMPED), jnp.maximum(wide, -2 * value), wide)
    if any(system.atlas.tolerances):
        tol = system.dispatch(mode.patch, system.atlas.tolerances, (), -jnp.ones_like(band))
        wide = jnp.where(tol < 0, wide, band + tol)
    in_chart = system.in_chart(mode, at.t, at.y)
    return Reading(
        f, value, rate, codes, band, wide, heading, sensitivity == 0, in_chart, at_end, near_end
    )


class Due(NamedTuple):
    """The `components` that have to fire, and those that are `located`: at a root, from which the
    event's time gets its derivative.
    """

    components: Array
    located: Array


def detect(system: System, state: RunState, reading: Reading) -> tuple[GuardState, Due]:
    """What is now known of each guard, and which have to fire before the run flows on.

    Every mask here is over the components of the guard vector. By its kind, one is due:

        boundary     if the flow has `reached` it, or a jump has left the state `leaving` the
                     patch there: beyond it, or on it and heading out
        trigger      if the flow has reached it, in its direction and where it applies
        clock        if the flow has stopped at its tick
        timer or     if it has `expired`, however the run came here
        appointment

    One guard fires in a turn. A trigger or a clock could not be recognised after another's reset,
    so it stays `pending` until it has fired. The other kinds are simply read again.
    """
    arrived = state.during(Phase.ARRIVED)
    old = state.guards
    value = reading.value
    boundary = reading.has(Kind.BOUNDARY)
    trigger = reading.has(TRIGGER)

    # A guard is armed once it has moved off the zero on which it began.
    armed = old.slack == 0
    near = (old.side * value <= reading.band) & (old.side * reading.rate < 0)
    reached = arrived & (old.crossed | (armed & near))
    expired = value <= reading.band
    fires = reached & armed & _trigger_applies(system, state, reading, arrived)
    if old.ignores_crossing is not None:
        fires &= ~old.ignores_crossing
        # It is ignored until it has been crossed, or the flow stops at anything but a switch.
        over = reached | (arrived & ~(reached & reading.has(SWITCH)).any())
        old = old._replace(ignores_crossing=old.ignores_crossing & ~over)
    pending = old.pending | fires | (arrived & reading.has(Kind.CLOCK) & expired)

    # A guard that has just been reached lies on its zero, within twice what the root finder left.
    remainder = jnp.where(reached & ~old.discontinuous, 2 * jnp.abs(value), 0)
    residual = jnp.where(arrived, remainder, old.residual)
    band = jnp.maximum(reading.band, residual)
    wide = jnp.maximum(reading.wide_band, residual)
    leaving = (value < -wide) | ((value <= band) & (reading.heading < 0))
    timed = reading.has(Kind.TIMER | Kind.SCHEDULED)
    due = pending | (boundary & (reached | leaving)) | (timed & expired)
    # An event's time has a derivative of its own only at a root whose rate is more than rounding.
    trusted = (reading.heading != 0) | (reached & armed) | (trigger & pending)
    jumped_across = reached & armed & old.discontinuous
    located = jumped_across | ((jnp.abs(value) <= wide) & trusted & (reading.rate != 0))

    side = jnp.where(trigger, _side(old.side, reading, band, reached), boundary.astype(value.dtype))
    slack = _slack(side * value, side * reading.heading, band, wide)
    new = old._replace(side=side, slack=slack, residual=residual, pending=pending)
    if system.atlas.has(Kind.IN_GUARD):
        new, due = _after_flips(system, state, reading, new, due)
    return select(state.needs_detection, new, old), Due(due & state.needs_detection, located)


def _after_flips(
    system: System, state: RunState, reading: Reading, new: GuardState, due: Array
) -> tuple[GuardState, Array]:
    """Adds the guards that have jumped across zero or onto it, as their switches flipped.

    While more of those switches are due to flip, the guards keep their old sides. A boundary that
    is reached together with one stays armed, as the flip may leave it resting on its zero.
    """
    old = state.guards
    switched = state.during(Phase.SWITCHED)
    flips = (due & reading.has(Kind.IN_GUARD)).any()
    waits = flips & (switched | (state.during(Phase.ARRIVED) & reading.has(Kind.BOUNDARY)))
    watched = reading.has(Kind.BOUNDARY | TRIGGER) & ~reading.has(SWITCH)
    across = old.side * reading.value < -jnp.maximum(reading.wide_band, new.residual)
    onto = (reading.value == 0) & (reading.rate == 0) & (old.slack == 0)
    jumped = switched & ~waits & watched & (across | onto)
    fires = jumped & reading.has(TRIGGER) & _trigger_applies(system, state, reading, switched)
    side = jnp.where(jumped & reading.has(TRIGGER), -old.side, new.side)
    side, slack = (
        jnp.where(waits & watched, *x) for x in ((old.side, side), (old.slack, new.slack))
    )
    new = new._replace(side=side, slack=slack, pending=new.pending | fires)
    return new, due | fires | (jumped & reading.has(Kind.BOUNDARY))


def _trigger_applies(system: System, state: RunState, reading: Reading, wanted: Array) -> Array:
    """Whether a crossing here is in the trigger's direction, and its `where` holds."""
    directed = jnp.where(state.guards.side > 0, reading.has(Kind.DOWN), reading.has(Kind.UP))
    mode = state.mode.only(wanted)
    args = (mode.context, state.clock.t, state.y)
    where_holds = system.dispatch(mode.patch, system.atlas.wheres, args, jnp.ones_like(directed))
    return directed & where_holds


def _side(old: Array, reading: Reading, band: Array, reached: Array) -> Array:
    """The side of its zero that a trigger is now on. One that has just `reached` its zero changes
    sides, and any other on its zero takes the side that it is heading for.
    """
    kept = jnp.where(old == 0, 1, old)
    on_zero = jnp.where(reading.heading == 0, kept, reading.heading)
    side = jnp.where(jnp.abs(reading.value) <= band, on_zero, jnp.sign(reading.value))
    return jnp.where(reached, -kept, side)


def _slack(depth: Array, heading: Array, band: Array, wide: Array) -> Array:
    """Zero for a guard that is inside or clearly on its way in. For any other, how far it may sink
    before it counts as crossed, so that the next steps decide which way it goes.
    """
    inside = (depth > band) | ((depth >= 0) & (heading > 0))
    allowance = jnp.where(heading > 0, band, wide) + jnp.finfo(depth.dtype).tiny * _LEAST_SLACK
    return jnp.where(inside, 0, jnp.maximum(-depth, 0) + allowance)
