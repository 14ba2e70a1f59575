"""What the steps of one flow share, and what they pass from one to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..events.reading import Reading
from ..events.state import RunState
from ..model.guards import EXACT_TIME, Kind
from ..model.layout import Vector
from ..model.system import GuardVector, Point, System
from ..records.config import Config, Loss, Problem
from ..records.results import RUNNING
from ..stepping.clock import Clock
from ..stepping.control import Verdict
from ..stepping.hidden_jumps import Chord, Recent, Roughness
from ..stepping.step_size import StepSize
from ..stepping.stepper import Step
from ..stepping.tangent_error import is_in_cusp_layer

# The status of a flow, unless it is a failure's code. It takes more steps.
GOING = RUNNING
# It takes no more until the driver's next turn.
PAUSED = -2
# Its last step ended on the horizon.
AT_HORIZON = -3
# Its last step holds a root.
HIT = -4

# The most steps that the events may add to the budget, which is an int32.
MOST_BONUS = 10**8
# With no end time, an epoch of this age is given up before its steps overflow. By a float's bits.
_LONGEST_EPOCH = {64: 1e40, 32: 1e15}


class Epoch(NamedTuple):
    """What stays the same from step to step. The steps end on the `horizon`."""

    config: Config
    system: System
    problem: Problem
    state: RunState
    horizon: Clock

    def point(self, clock: Clock, y: Vector) -> Point:
        return Point(clock.t, y, clock.since(self.state.entered))

    def shortest_step(self, clock: Clock) -> Array:
        """The shortest step from there that changes both the time and the epoch's age."""
        age = clock.since(self.state.entered)
        return jnp.maximum(clock.resolution(), 2 * self.system.eps * age)

    def is_in_cusp_layer(self, age: Array, dt: Array, f: Vector, last: Vector) -> Array | bool:
        """Only a tangent's error takes the steps that close to a cusp."""
        return self.state.size.tangent is not None and is_in_cusp_layer(
            self.system, age, dt, f, last
        )

    def is_endless(self, age: Array) -> Array:
        return (age > _longest_epoch(age)) & jnp.isinf(self.horizon.t)


class StepEnd(NamedTuple):
    """Where the last accepted step ended. `slack` and `magnitude` are as in the run's state."""

    clock: Clock
    y: Vector
    f: Vector
    value: GuardVector
    rate: GuardVector
    slack: GuardVector
    magnitude: Vector


class Watched(NamedTuple):
    """The test of a step for hidden jumps, and what is recent if the step is accepted."""

    chord: Chord
    found: Roughness
    recent: Recent


class Tried(NamedTuple):
    """A step from `start` to `clock` and `y`, and the controller's `verdict` on its error."""

    start: Point
    dt: Array
    ends_on_horizon: Array
    step: Step
    tangent: Vector | None
    watched: Watched | None
    clock: Clock
    y: Vector
    verdict: Verdict


class Attempt(NamedTuple):
    """What a landing needs of a step: the guards at its end, and those that are outside there."""

    dt: Array
    step: Step
    value: GuardVector
    outside: Array
    is_rough: Array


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
    loss: Loss | None


def budget(config: Config, state: RunState) -> Array:
    """The most steps that the run may have tried by now. It grows with each event or crossing."""
    limits = config.limits
    earned = state.counts.events if limits.crossings is None else state.counts.logged
    most_earned = MOST_BONUS // max(limits.bonus, 1)
    return limits.steps + limits.bonus * jnp.minimum(earned, most_earned)


def horizon(problem: Problem, state: RunState, reading: Reading) -> Clock:
    """The end of the run, or an earlier timer, tick or scheduled time. Those need no search."""
    end = Clock.at(problem.t1)
    is_finite = reading.value < _longest_epoch(end.t)  # An infinite wait has been clipped.
    is_ahead = reading.has(Kind.TIMER | EXACT_TIME) & is_finite
    wait = jnp.where(is_ahead, reading.value, jnp.inf).min()
    return select(wait < end.since(state.clock), state.clock.advance(wait), end)


def _longest_epoch(t: Array) -> float:
    return _LONGEST_EPOCH[jnp.finfo(t.dtype).bits]
