"""The loop over epochs.

Each turn reads the guards where the run stands. If one is due the run jumps, and otherwise it
flows to its next stop. In a batch the flow waits until no member has a jump left, so that the
members stay in step.

The parts that write no records are jitted, here and in the files that this one calls. That changes
no result: it lets a run and all its derivatives share one trace of them.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._internals import any_member
from ..._numerics.lockstep import when_any
from ..events.choice import Choice
from ..events.detect import Reading, detect, read
from ..events.grazing import transversality
from ..events.jump import choose, fire
from ..events.memory import first_state, remember
from ..events.start import start
from ..events.state import Phase, RunState
from ..model.guards import EXACT_TIME
from ..model.system import Point, System
from ..records.config import Config, End, Named, Problem, named
from ..records.results import RESULTS, code
from ..records.rows import trimmed
from ..records.tape import AT_END, JumpRecord, Records
from .flow import Epoch, budget, flow, horizon
from .landing import land

# When the steps stall, `_diagnose` looks for the cause this many step lengths ahead.
_LOOK_AHEAD = 1e3
# And at least so many of the time's resolutions ahead, so that the user's functions see a new `t`.
_LEAST_AHEAD = 4


def run(config: Config, system: System, problem: Problem, wanted: Sequence[str]) -> Named:
    """A whole run with no tape. `wanted` names the outputs that are used."""
    first = first_state(config, system, problem), Records.empty(config, wanted)
    return outputs(system, *advance(config, system, problem, *first))


def outputs(system: System, state: RunState, records: Records) -> Named:
    """The results of a run that has ended."""
    stalled = (state.status == code(RESULTS.nonfinite)) & (state.phase == int(Phase.FLOWING))
    verdict = state.status, state.failing_guard
    status, failing_guard = when_any(stalled, lambda _: _diagnose(system, state, stalled), verdict)
    patch = jnp.maximum(state.mode.patch, 0)
    context = state.mode.context
    point = state.clock.t, state.y, context, state.entered.t
    end = End(*point, patch, status, failing_guard, state.counts, remember(system.atlas, state))
    return named("end", end) | trimmed(records.log | records.anchors)


def advance(
    config: Config, system: System, problem: Problem, state: RunState, records: Records
) -> tuple[RunState, Records]:
    """Runs to the end, or until the tape is full."""

    def goes_on(carry):
        return any_member(carry[0].running) & carry[1].has_room_for_turn()

    def turn(carry):
        return _turn(config, system, problem, *carry)

    return lax.while_loop(goes_on, turn, (state, records))


def _turn(
    config: Config, system: System, problem: Problem, state: RunState, records: Records
) -> tuple[RunState, Records]:
    """Reads the guards, jumps if one is due, and flows once every member is ready to."""
    mode = state.mode
    state, reading, choice = _examine(config, system, problem, state)
    starting = state.during(Phase.NEW) | state.tries_patch

    def jumping(carry):
        return _jump(config, system, problem, reading, choice, starting, *carry[:2])

    no_jump = JumpRecord.none(config, state.point, reading.f)
    state, records, jump = when_any(choice.active | starting, jumping, (state, records, no_jump))
    finished = state.during(Phase.FLOWING) & reading.at_end
    state = state.ending(RESULTS.successful, finished)
    records = records.with_turn(
        mode, jump._replace(timing=jnp.where(finished, AT_END, jump.timing))
    )

    ready = state.during(Phase.FLOWING)
    spent = state.counts.steps >= budget(config, state)
    state = state.ending(RESULTS.max_steps_reached, ready & spent)
    active = state.running & ~any_member(state.running & ~ready)

    def flowing(carry: tuple[RunState, Records]) -> tuple[RunState, Records]:
        epoch = Epoch(config, system, problem, state, horizon(problem, state, reading))
        last, records = flow(epoch, reading, active, carry[1])
        landed, step = land(epoch, last)
        return landed, records.with_step(config, system, step)

    return when_any(active, flowing, (state, records))


@jax.jit
def _examine(
    config: Config, system: System, problem: Problem, state: RunState
) -> tuple[RunState, Reading, Choice]:
    """Reads the guards, and chooses the one that fires. With none, the run is ready to flow."""
    state = state._replace(flips=state.flips and state.flips.at(state.clock))
    reading = read(config, system, problem, state)
    guards, due = detect(system, state, reading)
    examined = state.needs_detection
    state, choice = choose(config, system, state._replace(guards=guards), reading, due)
    flows = examined & ~choice.active
    state = _check_can_flow(system, state, reading, flows)
    return state.moving_to(Phase.FLOWING, flows), reading, choice


def _jump(
    config: Config,
    system: System,
    problem: Problem,
    reading: Reading,
    choice: Choice,
    starting: Array,
    state: RunState,
    records: Records,
) -> tuple[RunState, Records, JumpRecord]:
    """Fires the chosen guard, or enters a patch at the start of the run."""

    def begin(carry):
        return start(config, system, problem, carry[0], reading)

    state, start_patch, stays = when_any(starting, begin, (state, jnp.int32(-1), jnp.array(False)))
    is_wanted = "log.transversality" in records.log
    squareness = transversality(system, problem, state, reading, choice) if is_wanted else None
    due = _scheduled(system, state, choice) if "log.scheduled" in records.log else None
    state, jump, entry = fire(config, system, problem, state, reading, choice, start_patch)
    entry = entry._replace(transversality=squareness, scheduled=due)
    # A patch that is entered only to be tested has no part in any derivative.
    on_tape = stays | (start_patch < 0)
    jump = jump._replace(to=jnp.where(on_tape, jump.to, -1), ticks=jump.ticks & on_tape)

    def logged(records):
        return records.with_entry(jump.row, entry)

    return state, when_any(jump.row >= 0, logged, records), jump


def _scheduled(system: System, state: RunState, choice: Choice) -> Array:
    """Which times of a table fire."""
    at = (state.mode.context, state.clock.t, state.y)
    length = system.atlas.longest_table
    return system.dispatch(choice.guard, system.atlas.masks, at, jnp.zeros(length, bool))


def _check_can_flow(system: System, state: RunState, reading: Reading, flows: Array) -> RunState:
    """Ends a run that is about to flow, but is off its chart or has an undefined field or guard."""
    undefined = jnp.isnan(reading.value)
    failing_guard = system.first_guard(reading.codes, undefined)
    state = state._replace(
        failing_guard=jnp.where(flows & state.running, failing_guard, state.failing_guard)
    )
    state = state.ending(RESULTS.left_chart, flows & ~reading.in_chart)
    state = state.ending(RESULTS.invalid_time, flows & (undefined & reading.has(EXACT_TIME)).any())
    stuck = undefined.any() | (~jnp.isfinite(reading.f).all() & ~reading.at_end)
    return state.ending(RESULTS.nonfinite, flows & stuck)


@jax.jit
def _diagnose(system: System, state: RunState, stalled: Array) -> tuple[Array, Array]:
    """The status and the failing_guard of a run whose steps stalled. It looks just past that point for
    the chart's edge or a guard that is not defined.
    """
    mode = state.mode.only(stalled)
    at = state.point
    f = system.field(mode, at.t, at.y)
    dt = _LOOK_AHEAD * jnp.minimum(state.size.dt, state.size.cap)
    least = _LEAST_AHEAD * state.clock.resolution()
    dt = jnp.maximum(dt, jnp.maximum(math.sqrt(system.eps) * at.age, least))
    past = Point(at.t + dt, at.y + f * dt, at.age + dt)
    stalled &= jnp.isfinite(past.y).all()
    outside = stalled & ~system.in_chart(mode, past.t, past.y)
    undefined = jnp.isnan(system.sample(mode, past, f)[0])
    failing_guard = system.first_guard(system.codes(mode.patch), undefined)
    status = jnp.where(outside, code(RESULTS.left_chart), state.status)
    return status, jnp.where(
        stalled & ~outside & undefined.any(), failing_guard, state.failing_guard
    )
