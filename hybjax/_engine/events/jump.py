"""Firing the guard that was chosen.

Its `when` conditions select an *action*, and where that leads decides what the turn does:

    leads to    which is                   reset    an event    new epoch    the run
    --------    -----------------------    -----    --------    ---------    ---------------------
    a patch     a transition               yes      yes         yes          goes on
    STOP        a stop, or a failure       yes      yes         no           ends
    OBSERVE     a crossing of a section    yes      no          no           ends at the last one
    FLIP        the flip of a switch       no       no          no           goes on: see `flips`
    STUCK       none that applies          no       no          no           ends: `no_transition`

A Zeno transition that is `STUCK` ends the run as `zeno`.

An event is counted, and watched for Zeno behaviour. A reset that is not finite is not applied, and
ends the run. A run that is starting fires nothing, but enters its patch through the same code.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..._numerics.tolerances import NOISE
from ..model.atlas import FLIP, OBSERVE, STOP, STUCK, Action
from ..model.guards import EXACT_TIME, PERSISTENT, ZENO_POSITION, Kind
from ..model.layout import Vector
from ..model.system import Mode, System, lookup
from ..records.config import Cause, Config, Counts, LogEntry, Problem
from ..records.results import RESULTS
from ..records.tape import JumpRecord
from ..stepping.step_size import StepSize
from . import flips, guards
from .choice import Choice
from .reading import Reading
from .state import Phase, RunState
from .timing import EventTiming, exact_time, timing_of

# Any odd number would do to scatter the actions' numbers before they are cubed and summed.
_HASH_FACTOR = 7919


class Effects(NamedTuple):
    """A row of the table above. None of them holds if nothing fires."""

    resets: Array
    is_event: Array
    begins_epoch: Array

    @staticmethod
    def of(to: Array, fires: Array) -> "Effects":
        resets = fires & (to != STUCK) & (to != FLIP)
        return Effects(resets, resets & (to != OBSERVE), resets & (to >= 0))


class _Taken(NamedTuple):
    """An action that has been applied.

    Attributes:
        number: the action's.
        y, mode: just after it.
        entered_patch: by part, the patch that it or the start has entered, or -1.
        part: the one whose action it is, if the atlas has any.
        ticks: whether the section's next tick was computed.
        again: whether it leads back to its own patch.
        row: its row in the log, or -1.
    """

    number: Array
    action: Action
    effects: Effects
    nonfinite: Array
    y: Vector
    mode: Mode
    entered_patch: Array
    part: Array | None
    ticks: Array
    again: Array
    row: Array


@jax.jit
def fire(
    config: Config,
    system: System,
    problem: Problem,
    state: RunState,
    reading: Reading,
    choice: Choice,
    start_patch: Array,
) -> tuple[RunState, JumpRecord, LogEntry]:
    """The state after the jump, and its records for the tape and for the log.

    `start_patch` is the patch that a starting run enters, or -1.
    """
    if system.atlas.has(EXACT_TIME):
        earliest = jnp.maximum(state.entered.t, problem.t0)
        state = state._replace(clock=exact_time(state.clock, reading, choice, earliest, problem.t1))
    taken = _take_action(system, state, choice, start_patch)
    timing = timing_of(system, problem, state, reading, choice)
    record = _for_tape(config, state, reading, choice, taken, timing)
    entry = _for_log(system, state, choice, taken)

    new = state._replace(
        y=taken.y,
        mode=taken.mode,
        entered=select(taken.effects.begins_epoch, state.clock, state.entered),
        guards=guards.after_jump(state.guards, choice.fired, _forgotten(system, state, taken)),
        size=_next_step_size(config, state, reading, choice, taken),
        counts=_counted(state.counts, taken),
        **_watched(system, problem, state, reading, choice, taken),
    )
    new = new.moving_to(Phase.JUMPED, choice.active)
    if state.flips is not None:
        offsets = jnp.where((taken.entered_patch >= 0).any() & ~taken.again, 0, state.offsets)
        after_event = flips.after_event(state.flips, taken.effects.begins_epoch)
        new = new._replace(flips=after_event, offsets=offsets)
        new, is_kink = flips.flip(system, problem, new, reading, choice, state.during(Phase.JUMPED))
        # If a hidden jump has taken the field across its kink, the field has jumped too.
        has_jumped = (timing.cause == int(Cause.GUARD_JUMPS)) & choice.fires(reading, Kind.IN_FIELD)
        record = record._replace(smooth=is_kink & ~has_jumped)
    if state.loss is not None:
        cause = timing.cause
        if record.smooth is not None:  # The first derivative does not need the time of a kink.
            cause = jnp.where(record.smooth, int(Cause.NONE), cause)
        new = new._replace(
            loss=state.loss.noting(cause, state.clock.t, state.mode.patch, choice.guard)
        )
    return _end_if_final(config, new, choice, taken), record, entry


def _take_action(system: System, state: RunState, choice: Choice, start_patch: Array) -> _Taken:
    atlas = system.atlas
    t = state.clock.t
    source, context = state.mode
    first = jnp.where(choice.active, lookup(atlas.first_action, choice.guard), 0)
    number = system.dispatch(
        choice.guard, atlas.choices, (context, t, state.y, choice.fired), first
    )
    action = Action(*(lookup(column, number) for column in atlas.actions))

    y, changed = system.reset(number, context, t, state.y, choice.fired)
    nonfinite = choice.active & ~jnp.isfinite(y).all()
    effects = Effects.of(action.to, choice.active & ~nonfinite)
    y, changed = select(effects.resets, (y, changed), (state.y, context))

    part = atlas.parts and lookup(atlas.parts.of_guard, choice.guard)
    is_own = True if part is None else jnp.arange(len(start_patch), dtype=jnp.int32) == part
    entered = jnp.where(effects.begins_epoch & is_own, action.to, start_patch)
    ticks = effects.resets | (start_patch >= 0).any()
    again = effects.resets & (entered == state.mode.patches).any()
    patch = jnp.where((entered >= 0).any(), atlas.mode_of(entered), source)
    mode = Mode(patch, system.enter(entered, ticks, again, changed, t, y, state.point.age))
    row = jnp.where(effects.resets & (action.logged > 0), state.counts.logged, -1)
    return _Taken(number, action, effects, nonfinite, y, mode, entered, part, ticks, again, row)


def _for_tape(
    config: Config,
    state: RunState,
    reading: Reading,
    choice: Choice,
    taken: _Taken,
    timing: EventTiming,
) -> JumpRecord:
    other_roots = choice.located & (~choice.is_root | reading.has(Kind.TABLE))
    return JumpRecord(
        at=state.point,
        timing=timing.follows,
        component=timing.component,
        rate=timing.rate,
        action=jnp.where(taken.effects.resets, taken.number, -1),
        fired=choice.fired,
        to=taken.entered_patch,
        ticks=taken.ticks,
        row=taken.row,
        slope=reading.f if config.stepper.stiff else None,
        together=other_roots & taken.again if config.atlas.has_arrays else None,
        smooth=None,
    )


def _for_log(system: System, state: RunState, choice: Choice, taken: _Taken) -> LogEntry:
    source = state.mode.patches
    return LogEntry(
        t=state.clock.t,
        before=(state.y, state.mode.context.discrete),
        after=(taken.y, taken.mode.context.discrete),
        source=source if taken.part is None else lookup(source, taken.part),
        position=taken.action.position,
        to=taken.mode.patches,
        fired=choice.fired,
    )


def _forgotten(system: System, state: RunState, taken: _Taken) -> Array:
    """A component's past outlasts an epoch only if it is a trigger or a clock in both patches."""
    before = system.codes(state.mode) & int(PERSISTENT) != 0
    after = system.codes(taken.mode) & int(PERSISTENT) != 0
    forgotten = taken.effects.begins_epoch & ~(before & after)
    if parts := system.atlas.parts:
        forgotten &= (parts.of_component < 0) | (parts.of_component == taken.part)
    return forgotten


def _next_step_size(
    config: Config, state: RunState, reading: Reading, choice: Choice, taken: _Taken
) -> StepSize:
    # The time since one part's event says nothing of the time to another's.
    if config.controller.may_shorten and state.parts is None:
        size = state.size.for_next_patch(state.epoch_age, state.mode.patch, taken.mode.patch)
    else:
        size = state.size.for_new_epoch()
    if config.atlas.has(Kind.TABLE):  # One interval of a table says nothing of the next.
        size = size._replace(
            dt=jnp.where(choice.fires(reading, Kind.TABLE), state.size.dt, size.dt)
        )
    return select(taken.effects.begins_epoch, size, state.size)


def _counted(counts: Counts, taken: _Taken) -> Counts:
    is_event = taken.effects.is_event
    hashed = (taken.number * _HASH_FACTOR + 1) ** 3
    return counts._replace(
        events=counts.events + is_event,
        logged=counts.logged + (taken.row >= 0),
        itinerary=counts.itinerary + jnp.where(is_event, hashed, 0),
    )


def _watched(
    system: System,
    problem: Problem,
    state: RunState,
    reading: Reading,
    choice: Choice,
    taken: _Taken,
) -> dict[str, Any]:
    """The state's `zeno` and `parts` after this jump."""
    components = len(system.components)
    key = choice.guard * (components + 1) + system.first_component(choice.fired)
    precision = choice.at_root(reading.band) / abs(choice.at_root(reading.rate))
    precision = jnp.where(choice.has_root, precision, 0)
    # A Zeno point is resolved to `rtol` as far as rounding allows, and to half the digits or more.
    resolution = jnp.clip(problem.rtol, NOISE * system.eps, math.sqrt(system.eps))
    before = state.zeno
    parts = state.parts
    if parts:
        assert taken.part is not None
        before = parts.monitor(system.atlas, taken.part, state.zeno, choice.fired, state.y)
    zeno = before.after_event(key, state.clock, state.y, precision, resolution, components)
    is_zeno_transition = ~choice.fired.any()
    zeno = select(is_zeno_transition, zeno.forgotten(), zeno)

    is_watched = taken.effects.is_event
    if system.atlas.has(Kind.TABLE):  # A table has finitely many times, so it is never Zeno.
        is_watched &= ~choice.fires(reading, Kind.TABLE)
    if parts:
        assert taken.part is not None
        zeno = select(is_watched, zeno, before)
        is_watched = taken.effects.is_event
        new, zeno = parts.after_event(
            system.atlas, taken.part, taken.mode.patches, zeno, is_zeno_transition
        )
        parts = parts.after_firing(new, is_watched, choice.fired)
    return {"zeno": select(is_watched, zeno, state.zeno), "parts": parts}


def _end_if_final(config: Config, state: RunState, choice: Choice, taken: _Taken) -> RunState:
    """Ends the run if the action stops or fails, or if the last wanted crossing is logged. Of
    several results the first holds.
    """
    action = taken.action
    is_stuck = choice.active & (action.to == STUCK)
    state = state.blaming(choice.guard, choice.active & state.running)
    state = state.ending(RESULTS.nonfinite, taken.nonfinite)
    state = state.ending(RESULTS.zeno, is_stuck & (action.position == ZENO_POSITION))
    state = state.ending(RESULTS.no_transition, is_stuck)
    for number, name in config.atlas.failures.items():
        state = state.ending(getattr(RESULTS, name), choice.active & (taken.number == number))
    if config.limits.crossings is not None:
        state = state.ending(RESULTS.successful, state.counts.logged >= config.limits.crossings)
    return state.ending(RESULTS.stopped, choice.active & (action.to == STOP))
