"""Stepping through an epoch, until a step holds a root or reaches the horizon.

Each step is tried, sampled at three points, and searched for roots. `acceptance` then says what
becomes of it.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._internals import any_member
from ..._numerics.lockstep import select, when_any
from ..._numerics.tolerances import EQUAL, NOISE
from ..events.reading import Reading
from ..events.search import Samples, classify, is_clear
from ..model.system import Mode, Point, System, along_flow
from ..records.tape import Records, StepRecord, TakenStep
from ..stepping import tangent_error
from ..stepping.control import Trial
from ..stepping.hermite import MIDDLE
from ..stepping.step_size import StepSize
from ..stepping.stepper import Step
from .acceptance import Searched, decide, next_status, next_step_size
from .epoch import GOING, HIT, PAUSED, Attempt, Epoch, Flow, StepEnd, Tried

# A step that would end within this many roundings of the horizon ends on it, so that constant steps
# which divide the span leave no last step of mere rounding error.
_STRETCH = 2 * EQUAL


def flow(epoch: Epoch, reading: Reading, active: Array, records: Records) -> tuple[Flow, Records]:
    """Takes steps until every `active` member has stopped, or the tape is full."""

    def goes_on(carry: tuple[Flow, Records]) -> Array:
        now, records = carry
        return any_member(now.status == GOING) & records.has_room_for_step()

    def step(carry: tuple[Flow, Records]) -> tuple[Flow, Records]:
        now, records = carry
        new, taken = _step(epoch, now)
        return new, records.with_step(epoch.config, epoch.system, taken)

    return lax.while_loop(goes_on, step, (_first(epoch, reading, active), records))


def _first(epoch: Epoch, reading: Reading, active: Array) -> Flow:
    """Before any step. Its `attempt` only has the right shapes."""
    state = epoch.state
    at = StepEnd(
        clock=state.clock,
        y=state.y,
        f=reading.f,
        value=reading.value,
        rate=reading.rate,
        slack=state.guards.slack,
        magnitude=state.magnitude,
    )
    no_step = Step(*(state.y for _ in Step._fields))
    return Flow(
        at=at,
        size=state.size,
        steps=state.counts.steps,
        accepted=state.counts.accepted,
        status=jnp.where(active, jnp.int32(GOING), PAUSED),
        attempt=Attempt(state.size.dt, no_step, at.value, jnp.zeros_like(state.guards.crossed)),
    )


@jax.jit
def _step(epoch: Epoch, now: Flow) -> tuple[Flow, TakenStep]:
    system = epoch.system
    mode = epoch.state.mode
    going = now.status == GOING
    trying = going | (now.status == HIT)
    if any(fn and fn.costly for fn in system.atlas.fields + system.atlas.guard_vectors):
        mode = mode.only(trying)
    tried = _try(epoch, mode, now.at, now.size)
    samples = _sample(epoch, mode, now.at, tried)
    found = _search(system, mode, tried, samples, trying)
    decision = decide(epoch, now, tried, samples, found)

    size = now.size._replace(tangent=select(decision.accept, tried.tangent, now.size.tangent))
    new = now._replace(
        at=select(decision.accept, _end_of(tried, samples), now.at),
        size=next_step_size(epoch, size, tried, decision, going),
        steps=now.steps + going,
        accepted=now.accepted + decision.accept,
        attempt=Attempt(tried.dt, tried.step, samples.end, found.outside),
    )
    status = jnp.where(going, next_status(epoch, new, tried, decision), now.status)

    start = tried.start
    record = StepRecord(start.t, start.y, jnp.where(decision.accept, tried.dt, 0), None)
    skipped = tangent_error.is_in_cusp_layer(system, start.age, tried.dt, now.at.f, tried.step.f)
    return new._replace(status=status), TakenStep(
        record, mode, now.accepted, tried.clock.t, skipped
    )


def _try(epoch: Epoch, mode: Mode, at: StepEnd, size: StepSize) -> Tried:
    """The longest step that the controller, the cap and the horizon allow."""
    config, system, problem, _, horizon = epoch
    proposed = config.controller.propose(at.clock, size.dt, size.control)
    allowed = jnp.minimum(proposed, size.cap)
    left = horizon.since(at.clock)
    ends_on_horizon = left <= allowed * (1 + _STRETCH * system.eps)
    dt = jnp.where(ends_on_horizon, left, allowed)

    here = epoch.point(at.clock, at.y)
    may_end_on_event = ends_on_horizon | (dt >= size.cap)
    start = tangent_error.StepStart(mode, here.t, at.y, at.f, dt, may_end_on_event)
    step, tangent = tangent_error.attempt(
        config.stepper, system, start, here.age, size.tangent, problem.rtol, problem.atol
    )
    clock = select(ends_on_horizon, horizon, at.clock.advance(dt))
    y = system.project(mode, clock.t, at.y + step.change)
    # The next step waits for the controller, so it comes first and overlaps with the search.
    trial = Trial(
        start=at.clock,
        dt=dt,
        uncut=dt >= proposed,
        y0=at.y,
        y1=y,
        error=step.error,
        rtol=problem.rtol,
        atol=problem.atol,
        dtmax=problem.dtmax,
    )
    verdict = config.controller.judge(system, trial, proposed, size.control)
    return Tried(here, dt, ends_on_horizon, step, tangent, clock, y, verdict)


def _sample(epoch: Epoch, mode: Mode, at: StepEnd, tried: Tried) -> Samples:
    """The guards and their rates at the step's start, at its inner point and at its end."""
    t, y, age = tried.start
    dt = tried.dt
    inner = Point(t + MIDDLE * dt, y + tried.step.middle_change, age + MIDDLE * dt)
    last = Point(tried.clock.t, tried.y, age + dt)
    probes = along_flow(inner, tried.step.middle_f), along_flow(last, tried.step.f)
    middle, end = epoch.system.probe(mode, *probes)
    return Samples(at.value, at.rate, *middle, *end, epoch.state.guards.side, at.slack, dt)


def _search(system: System, mode: Mode, tried: Tried, samples: Samples, wanted: Array) -> Searched:
    """The guards' rounding is only computed if one of them is not plainly inside."""

    def examine(_: Searched) -> Searched:
        magnitude = abs(tried.start.y) + abs(tried.step.change)
        rounding, _probes = system.rounding(mode, tried.start, magnitude)
        outside, doubtful, sinks = classify(samples, NOISE * rounding)
        return Searched(outside, doubtful.any(), sinks.any())

    clear = Searched(jnp.zeros(len(system.components), bool), jnp.array(False), jnp.array(False))
    return when_any(wanted & ~is_clear(samples).all(), examine, clear)


def _end_of(tried: Tried, samples: Samples) -> StepEnd:
    """Where the run stands if the step is accepted. A guard that has left its zero is armed."""
    clock = tried.clock
    if tried.verdict.skip is not None:
        clock = select(tried.ends_on_horizon, clock, clock.advance(tried.verdict.skip))
    has_moved_inside = samples.end * samples.side > samples.slack
    return StepEnd(
        clock=clock,
        y=tried.y,
        f=tried.step.f,
        value=samples.end,
        rate=samples.end_rate,
        slack=jnp.where(has_moved_inside, 0, samples.slack),
        magnitude=abs(tried.start.y),
    )
