"""Stepping through an epoch, until a step holds an event or reaches a timer, a tick or the end."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._internals import any_member
from ..._numerics.lockstep import select, when_any
from ..events.detect import Reading
from ..events.search import Samples, classify, is_clear
from ..events.state import RunState, StepSize
from ..model.guards import EXACT_TIME, Kind
from ..model.layout import Vector
from ..model.system import GuardVector, Mode, Point, System, along_flow
from ..records.config import Config, Problem
from ..records.results import RESULTS, RUNNING, code
from ..records.tape import Records, StepRecord, TakenStep
from ..stepping.clock import Clock
from ..stepping.control import Trial, Verdict
from ..stepping.hermite import MIDDLE
from ..stepping.stepper import Step
from ..stepping.tangent_error import StepStart, attempt, is_in_cusp_layer

# The status of the steps, unless it is a failure's code. `HIT` says that the last holds a root, and
# `PAUSED` that this member takes no more steps until the driver's next turn.
GOING = RUNNING
PAUSED = -2
AT_HORIZON = -3
HIT = -4
# The most steps that the events may add to the budget, which is an int32.
MOST_BONUS = 10**8

# A guard's value counts as zero within this many roundings, as it is the result of several
# operations that each round.
NOISE = 8
# Three limits on the failed attempts in a row. Each leaves room for the remedy of the one before.
# After the first, a step is no longer repeated just to time an event better, which as a rule takes
# two or three attempts.
MOST_RETRIES = 30
# After the second, the sign at a step's end overrules an inconclusive search. So many cuts by
# `_AFTER_DOUBT` take any step below the rounding of its first length.
_MOST_DOUBTS = 60
# After the third, the run has stalled.
_MOST_FAILURES = 100
# A step that would end within this many roundings of the horizon ends on it, so that constant steps
# which divide the span leave no last step of mere rounding error.
_STRETCH = 64
# The next attempt is this much shorter after an inconclusive search, or a step that is not finite.
# The first is not a half, so that the samples do not fall on the same phase again.
_AFTER_DOUBT = 0.45
_AFTER_NAN = 0.25
# The cap that those set grows by this factor with each accepted step, so it soon ceases to bind.
_CAP_GROWTH = 2
# A step is repeated at a greater length only if the controller allows so many times as much.
_MUCH_LONGER = 2
# A run has stalled if its steps fall to this fraction of the epoch's age, plus so many of the
# smallest normal float.
_SHORTEST = 1e-15
_LEAST_FLOATS = 1e3
# `_SHORTEST` is waived while each step covers this share of the distance to some guard.
_CLOSING = 1e-6
# With no end time, an epoch of this age is given up before its steps overflow: float64, float32.
_LONGEST_EPOCH = {64: 1e40, 32: 1e15}


class Attempt(NamedTuple):
    """A step, the guards at its end, and those that are outside there."""

    dt: Array
    step: Step
    value: GuardVector
    outside: Array


class StepEnd(NamedTuple):
    """Where the last accepted step ended. `slack` and `magnitude` are as in `GuardState`."""

    clock: Clock
    y: Vector
    f: Vector
    value: GuardVector
    rate: GuardVector
    slack: GuardVector
    magnitude: Vector


class Flow(NamedTuple):
    """The carry of the loop over steps.

    A run whose step holds a root stays at the start of that step, and repeats it while other
    members of its batch go on. So when the loop ends, `attempt` is the step that holds its event.
    """

    at: StepEnd
    size: StepSize
    steps: Array
    accepted: Array
    status: Array
    attempt: Attempt


class Epoch(NamedTuple):
    """What stays the same from step to step. The steps end on the `horizon`."""

    config: Config
    system: System
    problem: Problem
    state: RunState
    horizon: Clock

    def point(self, clock: Clock, y: Vector) -> Point:
        return Point(clock.t, y, clock.since(self.state.entered))


def budget(config: Config, state: RunState) -> Array:
    """The most steps that the run may have tried by now. It grows with each event or crossing."""
    limits = config.limits
    earned = state.counts.events if limits.crossings is None else state.counts.logged
    return limits.steps + limits.bonus * jnp.minimum(earned, MOST_BONUS // max(limits.bonus, 1))


def horizon(problem: Problem, state: RunState, reading: Reading) -> Clock:
    """The end of the run, or an earlier timer, tick or scheduled time. Those need no search."""
    end = Clock.at(problem.t1)
    # An infinite wait has been clipped, and is no horizon.
    is_ahead = reading.has(Kind.TIMER | EXACT_TIME) & (
        reading.value < _LONGEST_EPOCH[8 * end.t.dtype.itemsize]
    )
    wait = jnp.where(is_ahead, reading.value, jnp.inf).min()
    return select(wait < end.since(state.clock), state.clock.advance(wait), end)


def flow(epoch: Epoch, reading: Reading, active: Array, records: Records) -> tuple[Flow, Records]:
    """Takes steps until every `active` member has stopped, or the tape is full."""
    state = epoch.state
    guards = epoch.state.guards
    at = StepEnd(
        state.clock, state.y, reading.f, reading.value, reading.rate, guards.slack, guards.magnitude
    )
    unused = Attempt(state.size.dt, Step(*[state.y] * 5), at.value, jnp.zeros_like(guards.crossed))
    status = jnp.where(active, jnp.int32(GOING), PAUSED)
    first = Flow(at, state.size, state.counts.steps, state.counts.accepted, status, unused)

    def goes_on(carry):
        return any_member(carry[0].status == GOING) & carry[1].has_room_for_step()

    def step(carry: tuple[Flow, Records]) -> tuple[Flow, Records]:
        new, taken = _step(epoch, carry[0])
        return new, carry[1].with_step(epoch.config, epoch.system, taken)

    return lax.while_loop(goes_on, step, (first, records))


class _Tried(NamedTuple):
    """A step from `start` to `clock` and `y`, and the controller's `verdict` on its error."""

    start: Point
    dt: Array
    ends_on_horizon: Array
    step: Step
    tangent: Vector | None
    clock: Clock
    y: Vector
    verdict: Verdict


class _Decision(NamedTuple):
    """What becomes of a step. With none of the last three, it is tried again shorter."""

    finite: Array
    accept: Array
    hit: Array
    retry_longer: Array


@jax.jit
def _step(epoch: Epoch, now: Flow) -> tuple[Flow, TakenStep]:
    """Tries one step, searches it for roots, and accepts it if it is accurate and holds none."""
    system = epoch.system
    mode = epoch.state.mode
    going = now.status == GOING
    trying = going | (now.status == HIT)
    if any(fn and fn.costly for fn in system.atlas.fields + system.atlas.guard_vectors):
        mode = mode.only(trying)
    tried = _try(epoch, mode, now.at, now.size)
    samples = _sample(epoch, mode, now.at, tried)
    outside, doubtful, sinks = _search(system, mode, tried, samples, trying)
    decision = _decide(system, now, tried, samples, outside.any(), doubtful, sinks)

    moved = _end_of(tried, samples), tried.tangent
    at, tangent = select(decision.accept, moved, (now.at, now.size.tangent))
    size = _next_step_size(system, now.size._replace(tangent=tangent), tried, decision, going)
    last = Attempt(tried.dt, tried.step, samples.end, outside)
    new = Flow(at, size, now.steps + going, now.accepted + decision.accept, now.status, last)
    new = new._replace(status=jnp.where(going, _status(epoch, new, tried, decision), now.status))

    record = StepRecord(tried.start.t, now.at.y, jnp.where(decision.accept, tried.dt, 0), None)
    skipped = is_in_cusp_layer(system, tried.start.age, tried.dt, now.at.f, tried.step.f)
    return new, TakenStep(record, mode, now.accepted, tried.clock.t, skipped)


def _try(epoch: Epoch, mode: Mode, at: StepEnd, size: StepSize) -> _Tried:
    """The longest step that the controller, the cap and the horizon allow."""
    config, system, problem, _, horizon = epoch
    proposed = config.controller.propose(at.clock, size.dt, size.control)
    allowed = jnp.minimum(proposed, size.cap)
    left = horizon.since(at.clock)
    ends_on_horizon = left <= allowed * (1 + _STRETCH * system.eps)
    dt = jnp.where(ends_on_horizon, left, allowed)

    here = epoch.point(at.clock, at.y)
    accuracy = (problem.rtol, problem.atol)
    may_end_on_event = ends_on_horizon | (dt >= size.cap)
    start = StepStart(mode, here.t, at.y, at.f, dt, may_end_on_event)
    step, tangent = attempt(config.stepper, system, start, here.age, size.tangent, *accuracy)
    clock = select(ends_on_horizon, horizon, at.clock.advance(dt))
    y = system.project(mode, clock.t, at.y + step.change)
    # The next step waits for the controller, so it comes first and overlaps with the search.
    trial = Trial(at.clock, dt, dt >= proposed, at.y, y, step.error, *accuracy, problem.dtmax)
    verdict = config.controller.judge(system, trial, proposed, size.control)
    return _Tried(here, dt, ends_on_horizon, step, tangent, clock, y, verdict)


def _sample(epoch: Epoch, mode: Mode, at: StepEnd, tried: _Tried) -> Samples:
    """The guards and their rates at the step's start, at its inner point and at its end."""
    t, y, age = tried.start
    dt = tried.dt
    step = tried.step
    inner = Point(t + MIDDLE * dt, y + step.middle_change, age + MIDDLE * dt)
    last = Point(tried.clock.t, tried.y, age + dt)
    probes = along_flow(inner, step.middle_f), along_flow(last, step.f)
    middle, end = epoch.system.probe(mode, *probes)
    return Samples(at.value, at.rate, *middle, *end, epoch.state.guards.side, at.slack, dt)


def _search(
    system: System, mode: Mode, tried: _Tried, samples: Samples, wanted: Array
) -> tuple[Array, Array, Array]:
    """The guards that end outside, whether any is in doubt, and whether any sinks from its zero."""
    near = wanted & ~is_clear(samples).all()

    def examine(_: tuple) -> tuple:
        magnitude = abs(tried.start.y) + abs(tried.step.change)
        noise = NOISE * system.rounding(mode, tried.start, magnitude)[0]
        outside, doubtful, sinks = classify(samples, noise)
        return outside, doubtful.any(), sinks.any()

    clear = jnp.zeros(len(system.components), bool), jnp.array(False), jnp.array(False)
    return when_any(near, examine, clear)


def _decide(
    system: System,
    now: Flow,
    tried: _Tried,
    samples: Samples,
    outside: Array,
    doubtful: Array,
    sinks: Array,
) -> _Decision:
    """A step is valid if it is finite and accurate, and its search is conclusive."""
    size = now.size
    dt = tried.dt
    verdict = tried.verdict
    finite = jnp.isfinite(tried.y + tried.step.f).all() & ~jnp.isnan(verdict.dt)
    finite &= jnp.isfinite(samples.end + samples.middle).all()
    # If the step cannot be shortened, or has been too often, the guards' signs at its end decide.
    shortest = shortest_step(system, now.at.clock, tried.start.age)
    forced = (dt <= shortest) | (size.failures > _MOST_DOUBTS)
    valid = (now.status == GOING) & finite & verdict.keep & (forced | ~doubtful)
    # A guard that sinks from its zero, but not yet past its slack, may be leaving from the start
    # of this step. Accepting the step would make that event late, so a longer one is tried.
    can_grow = ~tried.ends_on_horizon & (dt < size.cap) & (verdict.dt > _MUCH_LONGER * dt)
    longer = sinks & can_grow & (size.failures < MOST_RETRIES)
    inside = valid & ~outside
    return _Decision(finite, inside & ~longer, valid & outside, inside & longer)


def _end_of(tried: _Tried, samples: Samples) -> StepEnd:
    """Where the run stands if the step is accepted. A guard that has left its zero is armed."""
    clock = tried.clock
    value = samples.end
    if tried.verdict.skip is not None:
        clock = select(tried.ends_on_horizon, clock, clock.advance(tried.verdict.skip))
    slack = jnp.where(value * samples.side > samples.slack, 0, samples.slack)
    return StepEnd(clock, tried.y, tried.step.f, value, samples.end_rate, slack, abs(tried.start.y))


def shortest_step(system: System, clock: Clock, age: Array) -> Array:
    """The shortest step that changes both the time and the epoch's age."""
    return jnp.maximum(clock.resolution(), 2 * system.eps * age)


def _next_step_size(
    system: System, size: StepSize, tried: _Tried, decision: _Decision, going: Array
) -> StepSize:
    """Step-size control after an attempt. A member that has hit a root keeps its size, to repeat
    that step.

    A step that the search or the chart refuses sets a cap, which doubles as steps succeed.
    """
    finite, accept, hit, retry_longer = decision
    dt = tried.dt
    verdict = tried.verdict
    keep = verdict.keep & ~retry_longer
    updates = going & ~hit
    refused = jnp.where(keep, _AFTER_DOUBT * dt, size.cap)
    cap = jnp.where(accept, _CAP_GROWTH * size.cap, jnp.where(finite, refused, _AFTER_NAN * dt))
    # A tiny step at the cap is no real progress, so it does not clear the count of failures.
    crawls = (dt >= size.cap) & (dt <= math.sqrt(system.eps) * tried.start.age)
    failures = jnp.where(accept, jnp.where(crawls, size.failures, 0), size.failures + 1)
    applies = updates & finite & (accept | ~keep)
    return size._replace(
        dt=jnp.where(applies, verdict.dt, size.dt),
        cap=jnp.where(updates, cap, size.cap),
        failures=jnp.where(updates, failures, size.failures),
        first=jnp.where(accept & (size.first == 0), verdict.dt, size.first),
        control=select(applies, verdict.state, size.control),
    )


def _status(epoch: Epoch, new: Flow, tried: _Tried, decision: _Decision) -> Array:
    """`GOING`, or why the steps stop. Each cause overrides those above it."""
    age = tried.start.age
    verdict = tried.verdict
    accept = decision.accept
    endless = (age > _LONGEST_EPOCH[jnp.finfo(age.dtype).bits]) & jnp.isinf(epoch.horizon.t)
    spent = (new.steps >= budget(epoch.config, epoch.state)) | endless
    status = jnp.int32(GOING)
    if verdict.skip is not None:  # The driver evaluates the field anew.
        status = jnp.where(accept & (verdict.skip > 0), PAUSED, status)
    status = jnp.where(spent, code(RESULTS.max_steps_reached), status)
    status = jnp.where(verdict.gives_up, code(RESULTS.dt_min_reached), status)
    status = jnp.where(_stalls(epoch, new, age, decision.finite), code(RESULTS.nonfinite), status)
    status = jnp.where(accept & tried.ends_on_horizon, AT_HORIZON, status)
    return jnp.where(decision.hit, HIT, status)


def _stalls(epoch: Epoch, new: Flow, age: Array, finite: Array) -> Array:
    """Whether the steps have become too short to make progress, or have failed too often."""
    side = epoch.state.guards.side
    dt = new.attempt.dt
    tiny = float(jnp.finfo(age.dtype).tiny)
    # A state that blows up may still reach a guard, in less time than the clock resolves.
    closes_in = (-side * new.at.rate * dt > _CLOSING * side * new.at.value).any() & finite
    shortest = jnp.where(closes_in, 0, _SHORTEST * age) + _LEAST_FLOATS * tiny
    too_short = (~finite & (dt <= shortest)) | (new.size.dt <= shortest)
    return too_short | (new.size.failures > _MOST_FAILURES)
