"""When an event happens, and how that time moves when the problem is perturbed.

The tape records a `timing` and a `rate` for each jump, from which `derivatives.maps` finds that.

    the guard that fires                        timing        rate
    ----------------------------------------    ----------    ------------------------
    is at a root                                its number    its rate there, `ḣ`
    and the motion comes to rest on it          its number    NaN: the time has no derivative
    has jumped across zero with the state       its number    NaN: the motion is unknown
    has jumped across zero with the time        FIXED         -1
    was set off by another event                INHERITED     -1
    repeats a flip that is counted already      INHERITED     -1
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select, when_any
from ..model.guards import EXACT_TIME
from ..model.system import System
from ..records.config import Problem
from ..records.tape import FIXED, INHERITED
from ..stepping.clock import DISTINCT, Clock
from . import flips
from .choice import Choice
from .grazing import degeneracy
from .reading import Reading
from .state import RunState


class EventTiming(NamedTuple):
    """The columns `timing` and `rate` of the table above."""

    follows: Array
    rate: Array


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
        rate=jnp.where(located, choice.at_root(reading.rate), -1),
    )
    jumped = located & state.guards.discontinuous & (state.guards.crossed & choice.is_root).any()

    def of_jump(timing: EventTiming) -> EventTiming:
        with_time = jumped & _jumps_with_time(system, state, reading, choice, jumped)
        unknown = timing._replace(rate=jnp.where(jumped, jnp.nan, timing.rate))
        return select(
            with_time, EventTiming(jnp.int32(FIXED), -jnp.ones_like(timing.rate)), unknown
        )

    timing = when_any(jumped, of_jump, timing)
    grazes, rests = degeneracy(system, problem, state, reading, choice)
    comes_to_rest = grazes & rests & (timing.follows >= 0)
    return timing._replace(rate=jnp.where(comes_to_rest, jnp.nan, timing.rate))


def _jumps_with_time(
    system: System, state: RunState, reading: Reading, choice: Choice, wanted: Array
) -> Array:
    """Whether the guard has the other sign in the same state, just before."""
    earlier = state.point._replace(t=state.clock.t - DISTINCT * state.clock.resolution())
    values, _ = system.sample(state.mode.only(wanted), earlier, reading.f)
    return choice.at_root(values) * jnp.sign(choice.at_root(reading.value)) < 0
