"""When an event happens, and how that time moves when the problem is perturbed.

The tape records a `timing` and a `rate` for each jump, from which `derivatives.maps` finds that.

    the guard that fires                        timing        rate
    ----------------------------------------    ----------    ------------------------
    is at a root                                its number    its rate there, `ḣ`
    and the motion comes to rest on it          its number    NaN: the time has no derivative
    has jumped across zero with the time        FIXED         -1
    has jumped across zero in any other way     its number    NaN: the motion is unknown
    was set off by another event                INHERITED     -1
    was set off by another part's event         SET_OFF       1
    repeats a flip that is counted already      INHERITED     -1
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select, when_any
from ..model.guards import EXACT_TIME
from ..model.system import System, along_flow
from ..records.config import Cause, Problem
from ..records.tape import FIXED, INHERITED, SET_OFF
from ..stepping.clock import DISTINCT, Clock
from ..stepping.perturbation import displaced
from . import flips
from .choice import Choice
from .grazing import degeneracy
from .reading import Reading
from .state import RunState


class EventTiming(NamedTuple):
    """The columns `timing` and `rate` of the table above, the `component` of the guard, and the
    `Cause` of a NaN.
    """

    follows: Array
    component: Array
    rate: Array
    cause: Array


def exact_time(
    clock: Clock, reading: Reading, choice: Choice, earliest: Array, latest: Array
) -> Clock:
    """A clock or a schedule fires at exactly its time, but within these bounds, so that time
    neither goes back nor passes the run's end. Any other guard fires at the present time.
    """
    is_due = choice.fired & reading.has(EXACT_TIME) & (reading.value <= reading.band)
    t = clock.t + jnp.where(is_due, reading.value, 0).sum()
    t = jnp.minimum(jnp.maximum(t, earliest), latest)
    return select(is_due.any(), Clock.at(t), clock)


def timing_of(
    system: System, problem: Problem, state: RunState, reading: Reading, choice: Choice
) -> EventTiming:
    located = choice.active & choice.has_root
    if state.flips is not None:
        located &= ~flips.is_counted(state.flips, reading, choice)
    timing = EventTiming(
        follows=jnp.where(located, choice.guard, INHERITED),
        component=choice.root,
        rate=jnp.where(located, choice.at_root(reading.rate), -1),
        cause=jnp.int32(Cause.NONE),
    )
    if state.parts:
        part = state.parts.cause(choice.fired)
        set_off = EventTiming(jnp.int32(SET_OFF), part, jnp.ones_like(timing.rate), timing.cause)
        timing = select(choice.active & ~choice.has_root & (part >= 0), set_off, timing)
    jumped = located & state.guards.discontinuous & (state.guards.crossed & choice.is_root).any()

    def of_jump(timing: EventTiming) -> EventTiming:
        with_time = jumped & _jumps_with_time(system, state, reading, choice, jumped)
        fixed = timing._replace(follows=jnp.int32(FIXED), rate=-jnp.ones_like(timing.rate))
        return select(with_time, fixed, _unknown(timing, Cause.GUARD_JUMPS, jumped))

    timing = when_any(jumped, of_jump, timing)
    grazes, rests = degeneracy(system, problem, state, reading, choice)
    comes_to_rest = grazes & rests & (timing.follows >= 0)
    return _unknown(timing, Cause.COMES_TO_REST, comes_to_rest)


def _unknown(timing: EventTiming, cause: Cause, flag: Array) -> EventTiming:
    nan = jnp.full_like(timing.rate, jnp.nan)
    return select(flag, timing._replace(rate=nan, cause=jnp.int32(cause)), timing)


def _jumps_with_time(
    system: System, state: RunState, reading: Reading, choice: Choice, wanted: Array
) -> Array:
    """Whether the guard changes its sign between just before and now, in one state, and even with
    that and the parameters displaced.
    """
    moved, mode, y = displaced(system, state.mode.only(wanted), state.y)
    now = state.point._replace(y=y)
    earlier = now._replace(t=now.t - DISTINCT * state.clock.resolution())
    (before, _), (after, _) = moved.probe(mode, along_flow(earlier, y), along_flow(now, y))
    return choice.at_root(before) * jnp.sign(choice.at_root(after)) < 0
