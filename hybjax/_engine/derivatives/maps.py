"""The steps and jumps of a finished run as smooth maps, which JAX can differentiate.

The maps act on deviations from the tape. A deviation's value is always zero and only its
derivatives matter, so rounding never takes the replay away from the run. Nothing here searches,
iterates to a tolerance or chooses a step: those are read from the tape.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._compile import outlined
from ..._numerics.lockstep import is_float, when_any
from ..model.context import Context
from ..model.layout import Vector
from ..model.system import Mode, Point, System, along_flow, lookup
from ..records.config import Config, End, LogEntry, Named, Problem, named
from ..records.tape import AT_END, FIXED, INHERITED, SET_OFF, JumpRecord, StepRecord, TurnRecord

# The order of the Runge-Kutta step in `_short_flow`.
MAX_ORDER = 4


class Deviation(NamedTuple):
    """The differences from the tape of the time, the state, the context and the epoch's start.

    The context has None in place of what is not a float.
    """

    t: Array
    y: Vector
    context: Context
    entered: Array


@jax.custom_jvp
def _zero_valued(x: Array) -> Array:
    """Zero, with the derivatives of `x`: `x - stop_gradient(x)`, but also for infinite `x`."""
    return jnp.zeros_like(x)


_zero_valued.defjvp(lambda primals, tangents: (_zero_valued(primals[0]), tangents[0]))


def deviation(tree: PyTree) -> PyTree:
    """The tree with each float made zero but keeping its derivatives, and None for other leaves."""
    return jax.tree.map(lambda x: _zero_valued(x) if is_float(x) else None, tree)


@jax.custom_jvp
def _with_gain(x: Array, gain: Array) -> Array:
    """`x`, with its derivative multiplied by the gain."""
    return x


_with_gain.defjvp(lambda primals, tangents: (_with_gain(*primals), primals[1] * tangents[0]))


def _shifted(tree: PyTree, by: PyTree) -> PyTree:
    return jax.tree.map(lambda x, d: x if d is None else x + d, tree, by)


def begin(problem: Problem, context: Context) -> Deviation:
    return deviation(Deviation(problem.t0, problem.y0, context, problem.entered))


def end(z: Deviation) -> Named:
    return named("end", End(*z))


def step(
    config: Config, system: System, z: Deviation, mode: Mode, taken: StepRecord, order: int
) -> tuple[Deviation, Named]:
    """One step. As a rule its length is fixed, so a shift `z.t` of its start passes on to its end.

    A gain gives a saltation matrix, which holds only to the first order.
    """
    shift = jnp.where(taken.is_fixed, z.t, 0)
    gain = taken.gain if order == 1 else jnp.where(taken.gain == 1, taken.gain, jnp.nan)
    y = _advance(config, system, z, mode.only(taken.dt > 0), taken, taken.dt - shift, gain)
    return z._replace(t=z.t - shift, y=y), {}


def save(
    config: Config, system: System, z: Deviation, mode: Mode, taken: StepRecord, row: Array
) -> tuple[Deviation, Named]:
    """The state at the saved time in the given row (none if -1), which this step serves."""
    assert config.saves is not None
    dt = config.saves.time_of(system.params, jnp.maximum(row, 0)) - (taken.t + z.t)
    y = _advance(config, system, z, mode.only(row >= 0), taken, jnp.where(row < 0, 0, dt))
    held = [x.ravel() for x in jax.tree.leaves(z.context.discrete)]
    return z, {"saved": jnp.concatenate([y, *held])}


def _advance(
    config: Config,
    system: System,
    z: Deviation,
    mode: Mode,
    taken: StepRecord,
    dt: Array,
    gain: Vector | None = None,
) -> Vector:
    """The state's deviation a time `dt` after the start of a recorded step."""
    mode = Mode(mode.patch, _shifted(mode.context, z.context))
    t = taken.t + z.t
    y = taken.y + z.y
    if any(system.atlas.projections):
        # A start or a reset may be perturbed off a sliding surface, which undoes that at once.
        y = taken.y + deviation(system.project(mode, t, y))
    change = config.stepper.advance(system, mode, t, y, dt)
    if gain is not None:
        change = _with_gain(change, gain)
    return deviation(system.project(mode, t + dt, y + change))


def jump(
    system: System, t1: Array, z: Deviation, turn: TurnRecord, order: int
) -> tuple[Deviation, Named]:
    """Flows for the time by which the event has moved, and then jumps.

    That time is the root of the guard along the flow, `δt = -δh / ḣ` to the first order. Each
    iteration of the chord method makes one more order of its derivatives exact. The first
    derivative of this map, taken back to the unperturbed time, is the saltation matrix.
    """
    record = turn.jump
    if order == 1 and record.smooth is not None:
        # A kink's saltation matrix is the identity, however ill-conditioned its time may be.
        record = record._replace(timing=jnp.where(record.smooth, INHERITED, record.timing))
    context = _shifted(turn.mode.context, z.context)
    mode = Mode(turn.mode.patch, context).only(record.timing != INHERITED)
    at = Point(record.at.t + z.t, record.at.y + z.y, record.at.age + z.t - z.entered)
    moved = _to_event(system, mode, at, record, t1, order)

    after, changed = system.reset(record.action, context, moved.t, moved.y, record.fired)
    if record.together is not None:
        apart = _firing_apart(system, mode, moved, record, order)
        after, discrete = _shifted((after, changed.discrete), apart)
        changed = changed._replace(discrete=discrete)
    again = (record.action >= 0) & (record.to == turn.mode.patches).any()
    changed = system.enter(record.to, record.ticks, again, changed, moved.t, after, moved.age)
    t, before, after, changed = deviation((moved.t, moved.y, after, changed))
    new = Deviation(t, after, changed, jnp.where((record.to >= 0).any(), t, z.entered))
    entry = LogEntry(t, (before, z.context.discrete), (after, changed.discrete))
    return new, named("log", entry)


def _to_event(
    system: System, mode: Mode, at: Point, record: JumpRecord, t1: Array, order: int
) -> Point:
    """The point to which the perturbed flow has to go to meet the event, by the chord method."""
    delay = jnp.zeros_like(at.t)
    moved = at
    for reached in range(1, order + 1):
        # `miss` is the function whose root is the event. For `AT_END` and `FIXED` its rate is -1.
        miss = system.element(record.timing, record.component, mode.context, moved)
        miss = jnp.where(record.timing == AT_END, deviation(t1) - moved.t, miss)
        miss = jnp.where(record.timing == FIXED, -moved.t, miss)
        if parts := mode.context.parts:
            since_cause = lookup(parts.ages, record.component) + moved.age
            miss = jnp.where(record.timing == SET_OFF, since_cause, miss)
        delay = delay - deviation(miss) / record.rate
        moved = _short_flow(system, mode, at, delay, min(reached + 1, order), record.slope)
    return moved


def _short_flow(
    system: System, mode: Mode, at: Point, dt: Array, order: int, slope: Vector | None
) -> Point:
    """The flow for a time whose value is zero, with derivatives exact to the given order.

    It is a step of Euler's method, of the midpoint rule or of the classical Runge-Kutta method.
    """
    f = system.field(mode, at.t, at.y)
    # With a stiff solver the rate has the value that was recorded, and the field's derivatives.
    offset = 0 if slope is None else jnp.where(mode.patch >= 0, slope - lax.stop_gradient(f), 0)
    f += offset

    def stage(part: float, f: Vector) -> Vector:
        return system.field(mode, at.t + part * dt, at.y + f * (part * dt)) + offset

    if order == 2:
        f = stage(0.5, f)
    elif order > 2:
        second = stage(0.5, f)
        third = stage(0.5, second)
        f = (f + (second + third) * 2 + stage(1.0, third)) / 6
    return Point(at.t + dt, at.y + f * dt, at.age + dt)


def _firing_apart(system: System, mode: Mode, at: Point, record: JumpRecord, order: int) -> tuple:
    """Elements that fire together fire at different times once perturbed. This is what their own
    delays add to the vector and to the discrete floats. It is exact if their resets do not act on
    each other.
    """
    assert record.together is not None
    together = record.together
    atlas = system.atlas

    def single(k: Array) -> tuple[Array, Context, JumpRecord]:
        """Whether there is a `k`-th other element, and the context and the jump of it alone."""
        others = together & (system.components != record.component)
        alone = others & (jnp.cumsum(others, dtype=jnp.int32) == k + 1)
        table = jnp.where(together.any(), record.timing, -1)
        unchanged = mode.context.scheduled_times
        args = mode.context, at.t, at.y, k
        due, repeats = system.dispatch(table, atlas.repeats, args, (unchanged, jnp.array(False)))
        active = alone.any() | repeats
        own = record._replace(
            timing=jnp.where(active, record.timing, INHERITED),
            action=jnp.where(active, record.action, -1),
            component=jnp.where(repeats, record.component, system.first_component(alone)),
            fired=alone,
        )
        return active, mode.context._replace(scheduled_times=due), own

    def term(k: Array) -> tuple:
        active, context, own = single(k)
        change = _delay_term(system, Mode(mode.patch, context).only(active), at, own, order)
        return jax.tree.map(lambda x: jnp.where(active, x, 0), change)

    def add(k: Array, total: tuple) -> tuple:
        return jax.tree.map(jnp.add, total, outlined(term, k))

    zero = jax.tree.map(jnp.zeros_like, deviation((at.y, mode.context.discrete)))
    most = max(atlas.widest_guard, atlas.longest_table) - 1
    return _for_existing(lambda k: single(k)[0], add, zero, most)


def _delay_term(system: System, mode: Mode, at: Point, record: JumpRecord, order: int) -> tuple:
    """What firing one element a time `δ` late adds: `Φ(-δ) R Φ(δ) - R`, for the flow `Φ` and that
    element's reset `R`.
    """
    # The tape has only the first element's rate, so this element's is computed here, as a constant.
    fixed, fixed_mode, here = lax.stop_gradient((system, mode, at))
    element = functools.partial(fixed.element, record.timing, record.component, fixed_mode.context)
    flow = along_flow(here, fixed.field(fixed_mode, here.t, here.y)).direction
    _, rate = jax.jvp(element, (here,), (flow,))
    rate = jnp.where(mode.patch >= 0, rate, 1)
    moved = _to_event(system, mode, at, record._replace(rate=rate, slope=None), here.t, order)

    def reset(at: Point) -> tuple[Vector, Context]:
        return system.reset(record.action, mode.context, at.t, at.y, record.fired)

    late, changed = reset(moved)
    on_time, plain = reset(at)
    to = jnp.where(mode.patch >= 0, record.to, -1)
    context = system.enter(to, jnp.array(False), jnp.array(True), changed, moved.t, late)
    after = Mode(mode.patch, context)
    delay = deviation(moved.t - at.t)
    back = _short_flow(system, after, moved._replace(y=late), -delay, order, None)
    ends = deviation(((back.y, changed.discrete), (on_time, plain.discrete)))
    return jax.tree.map(jnp.subtract, *ends)


def _for_existing(exists: Callable, body: Callable, carry: PyTree, most: int) -> PyTree:
    """Folds `body(k, carry)` over each `k` below `most` that `exists`. Those must come first.

    Reverse mode needs loops of fixed length, and usually few `k` exist. So there are two nested
    loops of `√most` turns, and the outer one skips each block whose first `k` does not exist.
    """

    def over(first: Array, strides: tuple[int, ...], carry: PyTree) -> PyTree:
        def inner(carry: PyTree) -> PyTree:
            if not strides:
                return body(first, carry)

            def block(carry: PyTree, k: Array) -> tuple[PyTree, None]:
                return over(k, strides[1:], carry), None

            starts = first + strides[0] * jnp.arange(turns, dtype=jnp.int32)
            return lax.scan(block, carry, starts)[0]

        return jax.checkpoint(lambda carry: when_any(exists(first), inner, carry))(carry)  # pyright: ignore

    turns = math.ceil(math.sqrt(most))
    return over(jnp.int32(0), (turns, 1), carry)
