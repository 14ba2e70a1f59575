"""The loop over epochs.

Each turn reads the guards where the run stands. If one is due the run jumps, and otherwise it
flows to its next stop. In a batch the flow waits until no member has a jump left, so that the
members stay in step.

The parts that write no records are jitted, here and in the files that this one calls. That changes
no result: it lets a run and all its derivatives share one trace of them.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._internals import any_member
from ..._numerics.lockstep import when_any
from ..events.choice import Choice, choose
from ..events.detect import detect
from ..events.grazing import transversality
from ..events.jump import fire
from ..events.memory import first_state, remember
from ..events.reading import Reading, along_tangent, read
from ..events.start import start
from ..events.state import Phase, RunState
from ..model.guards import EXACT_TIME
from ..model.system import Mode, Point, System
from ..records.config import Config, End, Loss, Named, Problem, named
from ..records.results import RESULTS, code
from ..records.rows import trimmed
from ..records.tape import AT_END, JumpRecord, Records
from ..stepping.clock import DISTINCT
from .epoch import Epoch, budget, horizon
from .flow import flow
from .landing import land

# When the steps stall, `_diagnose` looks for the cause this many step lengths ahead.
_LOOK_AHEAD = 1e3
# And at least so many of the time's resolutions, to be beyond the steps that were tried.
_LEAST_AHEAD = 2 * DISTINCT

Carry = tuple[RunState, Records]


def run(config: Config, system: System, problem: Problem, wanted: Sequence[str]) -> Named:
    """A whole run with no tape. `wanted` names the outputs that are used."""
    state = first_state(config, system, problem)
    state, records = advance(config, system, problem, state, Records.empty(config, wanted))
    return outputs(system, state, records)


def outputs(system: System, state: RunState, records: Records) -> Named:
    """The results of a run that has ended."""
    stalled = (state.status == code(RESULTS.nonfinite)) & (state.phase == int(Phase.FLOWING))
    verdict = state.status, state.failing_guard
    status, failing_guard = when_any(stalled, lambda _: _diagnose(system, state, stalled), verdict)
    end = End(
        t=state.clock.t,
        y=state.y,
        context=state.mode.context,
        entered=state.entered.t,
        patch=jnp.maximum(state.mode.patch, 0),
        status=status,
        failing_guard=failing_guard,
        counts=state.counts,
        memory=remember(system.atlas, state),
        loss=state.loss or Loss.none(system.dtype),
    )
    return named("end", end) | trimmed(records.log | records.anchors)


def advance(
    config: Config, system: System, problem: Problem, state: RunState, records: Records
) -> Carry:
    """Runs to the end, or until the tape is full."""

    def goes_on(carry: Carry) -> Array:
        state, records = carry
        return any_member(state.running) & records.has_room_for_turn()

    return lax.while_loop(goes_on, lambda x: _turn(config, system, problem, *x), (state, records))


def _turn(
    config: Config, system: System, problem: Problem, state: RunState, records: Records
) -> Carry:
    """Reads the guards, jumps if one is due, and flows once every member is ready to."""
    mode = state.mode
    system = dataclasses.replace(system, offsets=state.offsets)
    state, reading, choice = _examine(config, system, problem, state)
    starting = state.during(Phase.NEW) | state.during(Phase.TRYING)

    def jumping(carry: tuple[RunState, Records, JumpRecord]) -> tuple:
        state, records, _ = carry
        return _jump(config, system, problem, reading, choice, starting, state, records)

    no_jump = JumpRecord.none(config, state.point, reading.f)
    state, records, jump = when_any(choice.active | starting, jumping, (state, records, no_jump))
    finished = state.during(Phase.FLOWING) & reading.at_end
    state = state.ending(RESULTS.successful, finished)
    jump = jump._replace(timing=jnp.where(finished, AT_END, jump.timing))
    return _flow_if_ready(config, system, problem, reading, state, records.with_turn(mode, jump))


@jax.jit
def _examine(
    config: Config, system: System, problem: Problem, state: RunState
) -> tuple[RunState, Reading, Choice]:
    """Reads the guards, and chooses the one that fires. With none, the run is ready to flow."""
    if state.flips is not None:
        state = state._replace(flips=state.flips.at(state.clock))
    reading = read(config, system, problem, state)
    guards, due = detect(system, state, reading)
    examined = state.needs_detection
    state, choice = choose(config, system, state._replace(guards=guards), reading, due)
    flows = examined & ~choice.active
    state = _check_can_flow(system, state, reading, flows)
    if state.parts:
        state = state._replace(
            parts=state.parts._replace(last=jnp.where(flows, -1, state.parts.last))
        )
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
    not_starting = state, config.atlas.no_patch, jnp.array(False)
    state, start_patch, stays = when_any(
        starting, lambda x: start(config, system, problem, x[0], reading), not_starting
    )
    details = {}
    if "log.transversality" in records.log:
        details["transversality"] = transversality(system, problem, state, reading, choice)
    if "log.scheduled" in records.log:
        details["scheduled"] = _scheduled(system, state, choice)
    state, jump, entry = fire(config, system, problem, state, reading, choice, start_patch)
    entry = entry._replace(**details)
    # A patch that is entered only to be tested has no part in any derivative.
    on_tape = stays | (start_patch < 0).all()
    jump = jump._replace(to=jnp.where(on_tape, jump.to, -1), ticks=jump.ticks & on_tape)
    records = when_any(jump.row >= 0, lambda x: x.with_entry(jump.row, entry), records)
    return state, records, jump


def _flow_if_ready(
    config: Config,
    system: System,
    problem: Problem,
    reading: Reading,
    state: RunState,
    records: Records,
) -> Carry:
    """Flows to the next stop, unless a member of the batch has another jump to make."""
    ready = state.during(Phase.FLOWING)
    is_spent = state.counts.steps >= budget(config, state)
    state = state.ending(RESULTS.max_steps_reached, ready & is_spent)
    active = state.running & ~any_member(state.running & ~ready)

    def flowing(carry: Carry) -> Carry:
        _, records = carry
        epoch = Epoch(config, system, problem, state, horizon(problem, state, reading))
        last, records = flow(epoch, reading, active, records)
        landed, step = land(epoch, last)
        return landed, records.with_step(config, system, step)

    return when_any(active, flowing, (state, records))


def _scheduled(system: System, state: RunState, choice: Choice) -> Array:
    """Which times of a table fire."""
    args = state.mode.context, state.clock.t, state.y
    none = jnp.zeros(system.atlas.longest_table, bool)
    return system.dispatch(choice.guard, system.atlas.masks, args, none)


def _check_can_flow(system: System, state: RunState, reading: Reading, flows: Array) -> RunState:
    """Ends a run that is about to flow, but is off its chart or has an undefined field or guard."""
    undefined = jnp.isnan(reading.value)
    blamed = _blamed(system, undefined, reading.in_chart, ~jnp.isfinite(reading.f))
    state = state.blaming(blamed, flows & state.running)
    state = state.ending(RESULTS.left_chart, flows & ~reading.in_chart.all())
    state = state.ending(RESULTS.invalid_time, flows & (undefined & reading.has(EXACT_TIME)).any())
    has_no_field = ~jnp.isfinite(reading.f).all() & ~reading.at_end
    return state.ending(RESULTS.nonfinite, flows & (undefined.any() | has_no_field))


def _blamed(system: System, undefined: Array, in_chart: Array, elements: Array) -> Array:
    """A part that is off its chart, or else a component, or else the part of an element."""
    part = system.blamed_part(jnp.where(in_chart.all(), system.parts_with(elements), ~in_chart))
    return jnp.where(
        undefined.any() & (in_chart.all() | (part == -1)), system.blamed_component(undefined), part
    )


@jax.jit
def _diagnose(system: System, state: RunState, stalled: Array) -> tuple[Array, Array]:
    """The status and the failing guard of a run whose steps stalled. It looks just past that point
    for the chart's edge or a guard that is not defined.
    """
    mode = state.mode.only(stalled)
    at = state.point
    f = system.field(mode, at.t, at.y)
    least = jnp.maximum(math.sqrt(system.eps) * at.age, _LEAST_AHEAD * state.clock.resolution())
    dt = jnp.maximum(_LOOK_AHEAD * jnp.minimum(state.size.dt, state.size.cap), least)
    past = along_tangent(at, f, dt)
    can_look = stalled & jnp.isfinite(past.y).all()
    in_chart = ~can_look | system.in_charts(mode, past.t, past.y)
    values, _ = system.sample(mode, past, f)
    undefined = can_look & in_chart.all() & jnp.isnan(values)
    guard = _blamed(system, undefined, in_chart, _stalling(system, mode, at, f, past))
    status = jnp.where(in_chart.all(), state.status, code(RESULTS.left_chart))
    return status, jnp.where(stalled & (guard != -1), guard, state.failing_guard)


def _stalling(system: System, mode: Mode, at: Point, f: Array, past: Point) -> Array:
    """The elements whose rate is not finite just `past` the point, or else the fastest."""
    undefined = ~jnp.isfinite(system.field(mode, past.t, past.y)) & jnp.isfinite(past.y).all()
    pace = abs(f) / (abs(at.y) + 1)
    return jnp.where(undefined.any(), undefined, ~(pace < pace.max()) & (pace != 0))
