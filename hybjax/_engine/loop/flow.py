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
from ..._numerics.tolerances import ATOL_FRACTION, EQUAL, NOISE
from ..events.reading import Reading
from ..events.search import Samples, classify, is_clear
from ..model.guards import SWITCH
from ..model.layout import Vector
from ..model.system import GuardVector, Mode, Point, System, along_flow
from ..records.config import Cause
from ..records.tape import Records, TakenStep
from ..stepping import hidden_jumps, tangent_error
from ..stepping.control import Trial
from ..stepping.hermite import MIDDLE
from ..stepping.hidden_jumps import Chord, Passage, Recent
from ..stepping.step_size import StepSize
from ..stepping.stepper import Step, misfit_of
from .acceptance import Searched, decide, next_status, next_step_size
from .epoch import GOING, HIT, PAUSED, Attempt, Epoch, Flow, StepEnd, Tried, Watched

# A step that would end within this many roundings of the horizon ends on it, so that constant steps
# which divide the span leave no last step of mere rounding error.
_STRETCH = 2 * EQUAL
# An error of so many tolerances has a controller shorten the step by as much as it can.
_REFUSED = 1e6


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
    nowhere = jnp.zeros_like(state.guards.crossed)
    return Flow(
        at=at,
        size=state.size,
        steps=state.counts.steps,
        accepted=state.counts.accepted,
        status=jnp.where(active, jnp.int32(GOING), PAUSED),
        attempt=Attempt(state.size.dt, no_step, at.value, nowhere, jnp.array(False)),
        loss=state.loss,
    )


@jax.jit
def _step(epoch: Epoch, now: Flow) -> tuple[Flow, TakenStep]:
    system = epoch.system
    mode = epoch.state.mode
    going = now.status == GOING
    trying = going | (now.status == HIT)
    if any(fn and fn.costly for fn in system.atlas.fields + system.atlas.guard_vectors):
        mode = mode.only(trying)
    tried = _try(epoch, mode, now.at, now.size, trying)
    samples = _sample(epoch, mode, now.at, tried)
    found = _search(epoch, mode, tried, samples, trying)
    decision = decide(epoch, now, tried, samples, found)

    is_rough = jnp.array(False) if tried.watched is None else tried.watched.found.is_rough
    new = now._replace(
        at=select(decision.accept, _end_of(tried, samples), now.at),
        size=next_step_size(epoch, now.size, tried, decision, going),
        steps=now.steps + going,
        accepted=now.accepted + decision.accept,
        attempt=Attempt(tried.dt, tried.step, samples.end, found.outside, is_rough),
    )
    status = jnp.where(going, next_status(epoch, new, tried, decision), now.status)

    t, y, age = tried.start
    passage = _passage(system, tried, decision.accept)
    if now.loss is not None:
        cause = jnp.where(jnp.isnan(passage.gain).any(), int(Cause.FIELD_JUMPS), int(Cause.NONE))
        new = new._replace(loss=now.loss.noting(cause, t, mode.patch))
    skipped = ~is_rough & epoch.is_in_cusp_layer(age, tried.dt, now.at.f, tried.step.f)
    taken = TakenStep(t, y, passage, mode, now.accepted, tried.clock.t, skipped)
    return new._replace(status=status), taken


def _passage(system: System, tried: Tried, accepted: Array) -> Passage:
    """How derivatives take the step."""
    t, y, age = tried.start
    plain = Passage.plain(t, y, jnp.where(accepted, tried.dt, 0))
    if tried.watched is None:
        return plain
    chord, found, recent = tried.watched
    crosses = accepted & found.is_rough

    def across(_: Passage) -> Passage:
        own = chord._replace(mode=chord.mode.only(crosses))
        crossing = hidden_jumps.passage(system, own, found, plain, age, recent)
        return select(crosses, crossing, plain)

    return when_any(crosses, across, plain)


def _try(epoch: Epoch, mode: Mode, at: StepEnd, size: StepSize, wanted: Array) -> Tried:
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
    step, error, tangent = tangent_error.attempt(
        config.stepper, system, start, here.age, size.tangent, problem.rtol, problem.atol
    )
    clock = select(ends_on_horizon, horizon, at.clock.advance(dt))
    y = system.project(mode, clock.t, at.y + step.change)
    watched = None
    if size.recent is not None:
        allowed_error = tangent_error.tolerance(at.y, step.change, problem.rtol, problem.atol)
        chord = Chord.of(mode.only(wanted), at.clock, at.y, clock, y, allowed_error)
        chord = chord._replace(
            may_stall=not (config.controller.may_shorten or config.stepper.stiff)
        )
        watched = _watch(epoch, chord, at.f, step, dt, size.recent)
        if config.controller.may_shorten:
            error, tangent = _heeding_jump(watched, step, error, tangent, size.tangent)

    # The next step waits for the controller, so it comes first and overlaps with the search.
    trial = Trial(
        start=at.clock,
        dt=dt,
        uncut=dt >= proposed,
        y0=at.y,
        y1=y,
        error=error,
        rtol=problem.rtol,
        atol=problem.atol,
        dtmax=problem.dtmax,
    )
    verdict = config.controller.judge(system, trial, proposed, size.control)
    return Tried(here, dt, ends_on_horizon, step, tangent, watched, clock, y, verdict)


def _watch(epoch: Epoch, chord: Chord, f: Vector, step: Step, dt: Array, old: Recent) -> Watched:
    """A method of low order has no inner sample. Its misfit is the field's whole change."""
    has_sample = epoch.config.stepper.has_inner_sample
    misfit = misfit_of(step, f, dt) if has_sample else abs(step.f - f)
    return Watched(chord, *hidden_jumps.examine(epoch.system, chord, dt, f, misfit, old))


def _heeding_jump(
    watched: Watched, step: Step, error: Vector, tangent: Vector | None, before: Vector | None
) -> tuple[Vector, Vector | None]:
    """The error, and the tangent after the step. A rough step gets an error that no controller
    accepts, unless it is thin. Then the state's error decides, and the tangent stays as it was.
    """
    error = jnp.where(watched.found.is_rough, _REFUSED * watched.chord.tolerance, error)
    return select(
        watched.found.is_rough & watched.found.is_thin, (step.error, before), (error, tangent)
    )


def _sample(epoch: Epoch, mode: Mode, at: StepEnd, tried: Tried) -> Samples:
    """The guards and their rates at the step's start, at its inner point and at its end."""
    t, y, age = tried.start
    dt = tried.dt
    inner = Point(t + MIDDLE * dt, y + tried.step.middle_change, age + MIDDLE * dt)
    last = Point(tried.clock.t, tried.y, age + dt)
    probes = along_flow(inner, tried.step.middle_f), along_flow(last, tried.step.f)
    middle, end = epoch.system.probe(mode, *probes)
    return Samples(at.value, at.rate, *middle, *end, epoch.state.guards.side, at.slack, dt)


def _search(epoch: Epoch, mode: Mode, tried: Tried, samples: Samples, wanted: Array) -> Searched:
    """The guards' rounding is only computed if one of them is not plainly inside."""

    system = epoch.system

    def examine(_: Searched) -> Searched:
        outside, doubtful, sinks = classify(samples, _noise(epoch, mode, tried))
        return Searched(outside, doubtful.any(), sinks.any())

    clear = Searched(jnp.zeros(len(system.components), bool), jnp.array(False), jnp.array(False))
    return when_any(wanted & ~is_clear(samples).all(), examine, clear)


def _noise(epoch: Epoch, mode: Mode, tried: Tried) -> GuardVector:
    """How much of each guard is not worth resolving: its rounding error.

    For a switch's margin it is also what a share of `atol` can do at either end. Where nothing has
    moved yet, such a margin follows the errors of the steps, however short they are.
    """
    system = epoch.system
    at = tried.start
    magnitude = abs(at.y) + abs(tried.step.change)
    if not system.atlas.has(SWITCH):
        return NOISE * system.rounding(mode, at, magnitude)[0]
    change = ATOL_FRACTION * epoch.problem.atol
    ends = (system.displaced(point, change) for point in (at, at._replace(y=tried.y)))
    rounding, [(_, first), (_, last)] = system.rounding(mode, at, magnitude, *ends)
    is_margin = system.codes(mode) & int(SWITCH) != 0
    return NOISE * rounding + jnp.where(is_margin, jnp.maximum(abs(first), abs(last)), 0)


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
