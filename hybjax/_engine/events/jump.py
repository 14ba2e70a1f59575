"""Firing the first guard that is due: its transition, the new epoch and the counts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.lockstep import select, when_any
from ..model.atlas import FLIP, OBSERVE, STOP, STUCK, Action
from ..model.guards import EXACT_TIME, KIND_BITS, PERSISTENT, SWITCH, ZENO_POSITION, Kind
from ..model.layout import Vector
from ..model.system import Mode, System, lookup
from ..records.config import Config, LogEntry, Problem
from ..records.results import RESULTS
from ..records.tape import FIXED, INHERITED, JumpRecord
from ..stepping.clock import Clock
from .choice import Choice
from .detect import Due, Reading
from .grazing import degeneracy
from .state import Flips, Phase, RunState, StepSize

# Any odd number would do to scatter the actions' numbers before they are cubed and summed.
_HASH_FACTOR = 7919
# A Zeno point is resolved to `rtol`, but never to fewer roundings than this.
_ZENO_ROUNDINGS = 8
# An epoch's first step is cut to twice the duration of its patch's last epoch, but to no less than
# this share of what the controller proposed.
_LEAST_FIRST_STEP = 0.25
# More flips at one instant than this, plus two for each component, are taken to be endless.
_MOST_FLIPS = 100
# A guard that has jumped is read again so many of the time's resolutions earlier, in the same
# state. If it has the other sign there, it jumped with the time.
_LOOK_BACK = 2


def choose(
    config: Config, system: System, state: RunState, reading: Reading, due: Due
) -> tuple[RunState, Choice]:
    """The first guard that is due, or the patch's Zeno transition if events have piled up.

    The run ends here if it has no such transition in reach, or has spent its budget of events.
    """
    ahead = _flips_ahead(system, state, reading, due)
    candidates = jnp.where(ahead.any(), ahead, due.components)
    guard = system.first_guard(reading.codes, candidates)
    fired = candidates & (reading.codes >> KIND_BITS == guard)
    active = fired.any()

    piled = state.during(Phase.JUMPED) & (state.zeno.grace >= 0)
    if (system.atlas.zeno_guard < 0).all():
        state = state.ending(RESULTS.zeno, piled)
    else:
        zeno_guard = lookup(system.atlas.zeno_guard, state.mode.patch)
        escapes = piled & (zeno_guard >= 0) & ~state.zeno.endless(len(system.components))
        state = state.ending(RESULTS.zeno, piled & ~escapes & (state.zeno.grace == 0))
        guard = jnp.where(escapes, zeno_guard, guard)
        fired = fired & ~escapes
        active |= escapes

    if config.limits.events is not None:
        is_event = active & ~(fired & reading.has(Kind.SECTION | SWITCH)).any()
        spent = is_event & (state.counts.events >= config.limits.events)
        state = state.ending(RESULTS.max_events_reached, spent)
    active = active & state.running
    located = fired & due.located
    lead = system.first_component(located)
    is_field_switch = (located & reading.has(Kind.IN_FIELD)).any()
    early = is_field_switch & (ahead.any() | reading.near_end) & active
    return state, Choice(active, jnp.where(active, guard, -1), fired & active, located, lead, early)


def _flips_ahead(system: System, state: RunState, reading: Reading, due: Due) -> Array:
    """The field's switches that have to flip before the event that is due at the same instant.

    A new epoch evaluates its switches afresh, so a flip left until after the event would be missing
    from derivatives. The flip therefore goes first if it or the event depends on time alone, as a
    clock's tick does. If both depend on the state the event goes first, as a flip could start
    sliding and so keep the boundary from firing.
    """
    if not system.atlas.has(Kind.IN_FIELD):
        return jnp.zeros_like(due.components)
    switches = reading.has(Kind.IN_FIELD)
    first = system.first_guard(reading.codes, due.components)
    event = due.components & (reading.codes >> KIND_BITS == first) & due.located
    event &= ~reading.has(SWITCH) & (reading.in_time | ~state.guards.discontinuous)
    either_in_time = jnp.where(reading.in_time, event.any(), (event & reading.in_time).any())
    return due.components & due.located & switches & either_in_time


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
    """Applies the chosen guard's action. Also gives its records for the tape and for the log.

    `start_patch` is the patch that a starting run enters, or -1.
    """
    state = _snap_to_exact_time(system, problem, state, reading, choice)
    atlas = system.atlas
    t = state.clock.t
    y = state.y
    source, context = state.mode
    default = jnp.where(choice.active, lookup(atlas.first_action, choice.guard), 0)
    number = system.dispatch(choice.guard, atlas.choices, (context, t, y, choice.fired), default)
    action = Action(*(lookup(row, number) for row in atlas.actions))

    after, changed = system.reset(number, context, t, y, choice.fired)
    nonfinite = choice.active & ~jnp.isfinite(after).all()
    applied = choice.active & ~nonfinite & (action.to != STUCK) & (action.to != FLIP)
    after, changed = select(applied, (after, changed), (y, context))
    to = jnp.where(applied & (action.to >= 0), action.to, start_patch)
    ticks = applied | (start_patch >= 0)
    again = applied & (to == source)
    mode = Mode(jnp.where(to >= 0, to, source), system.enter(to, ticks, again, changed, t, after))
    row = jnp.where(applied & (action.logged > 0), state.counts.logged, -1)

    timing, rate = _timing(system, state, reading, choice)
    # Where the motion comes to rest on the guard, the event's time has no derivative to be found.
    grazes, rests = degeneracy(system, problem, state, reading, choice)
    rate = jnp.where(grazes & rests & (timing >= 0), jnp.nan, rate)
    others = choice.located & ((system.components != choice.lead) | reading.has(Kind.TABLE))
    jump = JumpRecord(
        at=state.point,
        timing=timing,
        component=choice.lead,
        rate=rate,
        action=jnp.where(applied, number, -1),
        fired=choice.fired,
        to=to,
        ticks=ticks,
        row=row,
        slope=reading.f if config.stepper.stiff else None,
        together=others & again if atlas.has_arrays else None,
        smooth=None,
    )
    states = (y, context.discrete), (after, changed.discrete)
    entry = LogEntry(t, *states, source, action.position, mode.patch, choice.fired)

    event = applied & (action.to != OBSERVE)
    state = _count(system, problem, state, reading, choice, event, number, row)
    before = state
    begins = event & (to >= 0)
    state = _after_jump(config, system, state, reading, choice, mode, after, begins)
    if atlas.has(SWITCH):
        state, smooth = _flip(system, state, before, reading, choice)
        jump = jump._replace(smooth=smooth)
    return _end_if_final(config, state, choice, number, action, nonfinite), jump, entry


def _flip(
    system: System, state: RunState, before: RunState, reading: Reading, choice: Choice
) -> tuple[RunState, Array]:
    """The state after a switch has flipped, if one fires, and whether that is only a kink.

    A flip is not an event: it begins no epoch, and is neither counted nor logged.
    """
    patch, context = state.mode
    clock = state.clock
    args = context, clock.t, state.y, choice.fired, choice.lead
    default = context.held, jnp.array(False)
    held, smooth = system.dispatch(choice.guard, system.atlas.flips, args, default)
    state = state._replace(mode=Mode(patch, context._replace(held=held)))
    # After a reset, or at the start, a guard that jumps has crossed nothing.
    in_guard = (choice.fired & reading.has(Kind.IN_GUARD)).any()
    state = state.moving_to(Phase.SWITCHED, in_guard & ~before.during(Phase.JUMPED))

    assert state.flips is not None
    is_flip = (choice.fired & reading.has(SWITCH)).any()
    latest, count, early, counted = state.flips
    early |= choice.early & _kind_of_flip(system, reading, choice)
    count = jnp.where(clock.since(latest) > clock.resolution(), 0, count + 1)
    endless = is_flip & (count > _MOST_FLIPS + 2 * len(system.components))
    # A switch is blamed by its component, numbered after the guards: see `End`.
    failing_guard = len(system.atlas.guards) + 1 + system.first_component(choice.fired)
    size = select(is_flip, _without_cap(state.size), state.size)
    flipped = select(is_flip, Flips(clock, count, early, counted), state.flips)
    state = state._replace(size=size, flips=flipped)
    state = state._replace(failing_guard=jnp.where(endless, failing_guard, state.failing_guard))
    return state.ending(RESULTS.unresolved_switch, endless), smooth


def _kind_of_flip(system: System, reading: Reading, choice: Choice) -> Array:
    """Two flags, as in `Flips.early`: whether the lead is a field's switch that depends on the
    state, and whether it is one that depends on time alone.
    """
    lead = (system.components == choice.lead) & reading.has(Kind.IN_FIELD)
    return jnp.stack([(lead & ~reading.in_time).any(), (lead & reading.in_time).any()])


def _snap_to_exact_time(
    system: System, problem: Problem, state: RunState, reading: Reading, choice: Choice
) -> RunState:
    """A clock or a schedule fires at exactly its time, unless time would go back."""
    if not system.atlas.has(EXACT_TIME):
        return state
    ticks = choice.fired & reading.has(EXACT_TIME) & (reading.value <= reading.band)
    tick = state.clock.t + jnp.where(ticks, reading.value, 0).sum()
    tick = jnp.minimum(jnp.maximum(tick, jnp.maximum(state.entered.t, problem.t0)), problem.t1)
    return state._replace(clock=select(ticks.any(), Clock.at(tick), state.clock))


def _timing(
    system: System, state: RunState, reading: Reading, choice: Choice
) -> tuple[Array, Array]:
    """The `timing` and the `rate` of the event's `JumpRecord`: which guard's root its time follows
    when the problem is perturbed, and that guard's rate `ḣ`.
    """
    located = choice.active & (choice.lead < len(system.components))
    if state.flips is not None:  # A flip that is repeated after an event must not count twice.
        located &= ~(state.flips.counted & _kind_of_flip(system, reading, choice)).any()
    timing = jnp.where(located, choice.guard, INHERITED)
    rate = jnp.where(located, choice.at_lead(system, reading.rate), -1)
    crossed = (state.guards.crossed & (system.components == choice.lead)).any()
    jumps = located & state.guards.discontinuous & crossed

    def if_discontinuous(_: tuple) -> tuple[Array, Array]:
        """The timing of a discontinuous guard. If it jumps with `t` alone, the event's time is
        fixed. If it jumps with the state, its motion is unknown, and the rate is NaN.
        """
        earlier = state.point._replace(t=state.clock.t - _LOOK_BACK * state.clock.resolution())
        old = choice.at_lead(system, system.sample(state.mode.only(jumps), earlier, reading.f)[0])
        with_time = jumps & (old * jnp.sign(choice.at_lead(system, reading.value)) < 0)
        unknown = jnp.where(jumps, jnp.nan, rate)
        return jnp.where(with_time, FIXED, timing), jnp.where(with_time, -1, unknown)

    return when_any(jumps, if_discontinuous, (timing, rate))


def _count(
    system: System,
    problem: Problem,
    state: RunState,
    reading: Reading,
    choice: Choice,
    event: Array,
    number: Array,
    row: Array,
) -> RunState:
    """Updates the counts and the Zeno monitor. `number` is the action's."""
    counts = state.counts
    components = len(system.components)
    counts = counts._replace(
        events=counts.events + event,
        logged=counts.logged + (row >= 0),
        itinerary=counts.itinerary + jnp.where(event, (number * _HASH_FACTOR + 1) ** 3, 0),
    )
    precision = choice.at_lead(system, reading.band) / abs(choice.at_lead(system, reading.rate))
    precision = jnp.where(choice.lead < components, precision, 0)
    resolution = jnp.clip(problem.rtol, _ZENO_ROUNDINGS * system.eps, math.sqrt(system.eps))
    key = choice.guard * (components + 1) + system.first_component(choice.fired)
    zeno = state.zeno.after_event(key, state.clock, state.y, precision, resolution, components)
    # Only a Zeno transition is an event with no component fired.
    zeno = select(choice.fired.any(), zeno, zeno.forgotten())
    if system.atlas.has(Kind.TABLE):  # A table has finitely many times, so it is never Zeno.
        event &= ~(choice.fired & reading.has(Kind.TABLE)).any()
    return state._replace(counts=counts, zeno=select(event, zeno, state.zeno))


def _after_jump(
    config: Config,
    system: System,
    state: RunState,
    reading: Reading,
    choice: Choice,
    mode: Mode,
    y: Vector,
    begins: Array,
) -> RunState:
    """The state after the jump. If an epoch `begins`, a pending crossing is kept only for a
    trigger or clock that both patches have.
    """

    def persistent(mode):
        return system.codes(mode.patch) & int(PERSISTENT) != 0

    forgets = begins & ~(persistent(state.mode) & persistent(mode))
    guards = state.guards._replace(
        pending=state.guards.pending & ~choice.fired & ~forgets,
        residual=jnp.where(forgets, 0, state.guards.residual),
    )
    size = _first_step_size(config, state, mode.patch)
    if system.atlas.has(Kind.TABLE):  # One interval of a table says nothing of the next.
        scheduled = (choice.fired & reading.has(Kind.TABLE)).any()
        size = size._replace(dt=jnp.where(scheduled, state.size.dt, size.dt))
    size = select(begins, size, state.size)
    entered = select(begins, state.clock, state.entered)
    flips = state.flips and state.flips._replace(
        counted=jnp.where(begins, state.flips.early, state.flips.counted)
    )
    state = state._replace(y=y, mode=mode, entered=entered, guards=guards, size=size, flips=flips)
    return state.moving_to(Phase.JUMPED, choice.active)


def _without_cap(size: StepSize) -> StepSize:
    return size._replace(cap=jnp.full_like(size.cap, jnp.inf), failures=jnp.int32(0))


def _first_step_size(config: Config, state: RunState, to: Array) -> StepSize:
    """Step-size control at the start of an epoch in patch `to`.

    Each patch remembers a first step from its last epoch. This stores that of the patch which is
    left, and starts from the one stored for `to`, if there is one.
    """
    size = state.size
    age = state.point.age
    fresh = _without_cap(size)._replace(
        first=jnp.zeros_like(age),
        tangent=jax.tree.map(jnp.zeros_like, size.tangent),
    )
    if not config.controller.may_shorten:
        return fresh
    patches = np.arange(len(size.first_steps), dtype=np.int32)
    dt = state.bounded(jnp.where(size.first > 0, size.first, size.dt))
    dt = jnp.clip(2 * age, _LEAST_FIRST_STEP * dt, dt)
    first_steps = jnp.where((patches == state.mode.patch) & (age > 0), dt, size.first_steps)
    known = jnp.where(patches == to, first_steps, 0).sum()
    return fresh._replace(
        dt=jnp.where(known > 0, known, state.bounded(size.dt)), first_steps=first_steps
    )


def _end_if_final(
    config: Config, state: RunState, choice: Choice, number: Array, action: Action, nonfinite: Array
) -> RunState:
    """Ends the run if the action stops or fails, or if the last wanted crossing is logged."""
    stuck = choice.active & (action.to == STUCK)
    blamed = choice.active & state.running
    state = state._replace(failing_guard=jnp.where(blamed, choice.guard, state.failing_guard))
    state = state.ending(RESULTS.nonfinite, nonfinite)
    state = state.ending(RESULTS.zeno, stuck & (action.position == ZENO_POSITION))
    state = state.ending(RESULTS.no_transition, stuck)
    for failing, name in config.atlas.failures.items():
        state = state.ending(getattr(RESULTS, name), choice.active & (number == failing))
    if config.limits.crossings is not None:
        state = state.ending(RESULTS.successful, state.counts.logged >= config.limits.crossings)
    return state.ending(RESULTS.stopped, choice.active & (action.to == STOP))
