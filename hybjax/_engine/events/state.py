"""What the driver knows about a run between two of its turns."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..model.context import Context
from ..model.guards import SWITCH
from ..model.layout import Vector
from ..model.system import Mode, Point, System
from ..records.config import Config, Counts, Problem
from ..records.results import RESULTS, RUNNING, code
from ..stepping.clock import Clock
from .zeno import ZenoMonitor

# `RunState.bounded` limits a step to so many times the epoch's age. `detect.read` looks `√eps` of
# such a step ahead, which in float64 is still short beside the epoch.
_MOST_AGES = 1e4
# A flip and an event are at one instant if they are within so many of the time's resolutions.
INSTANT = 32


class Phase(enum.IntEnum):
    NEW = 0  # No patch has been entered.
    TRYING = 1  # It remains to see whether the patch contains the initial point.
    JUMPED = 2  # A guard has just fired, or the run has just found its first patch.
    ARRIVED = 3  # The flow has reached a guard, a timer, a tick or the end.
    FLOWING = 4
    SWITCHED = 5  # On arrival a switch in a guard has flipped, so the guard may have jumped.
    FALLING_BACK = 6  # No patch contains a from_guess start, so it is put in the first.


class GuardState(NamedTuple):
    """What is remembered of each component of the guard vector.

    Attributes:
        side: the guard's sign on the side where the trajectory is, or 0 if it is not searched.
        slack: for a guard that began on its zero, how far beyond it may go before that counts as
            leaving. It becomes 0 once the guard has moved inside.
        residual: how far from zero a guard that has just fired may be and still lie on it.
        pending: triggers that have crossed and have yet to fire.
        crossed: guards whose root ended the flow.
        discontinuous: whether those jumped across zero, in place of passing through it.
        magnitude: the size of the numbers from which the state was last computed, which bounds
            its rounding error.
        slope: for a stiff solver, the rate at which the state arrived.
        ignores_crossing: a section that a from_guess start lies just short of. The start counts as on
            it, so the crossing just ahead is ignored.
    """

    side: Array
    slack: Array
    residual: Array
    pending: Array
    crossed: Array
    discontinuous: Array
    magnitude: Vector
    slope: Vector | None
    ignores_crossing: Array | None


class StepSize(NamedTuple):
    """The state of step-size control.

    Attributes:
        dt: what the controller proposes.
        cap: a further limit, set when the event search or the chart refuses a step, or to aim a
            step at a root.
        failures: failed attempts since the last real progress.
        first: the proposal after this epoch's first step, or 0.
        first_steps: by patch, the first step for its next epoch, learnt from its last one, or 0.
        control: the controller's own state.
        tangent: under differentiation, the tangent whose error the steps control too.
    """

    dt: Array
    cap: Array
    failures: Array
    first: Array
    first_steps: Array
    control: PyTree
    tangent: Vector | None


class Flips(NamedTuple):
    """What is remembered of the switches.

    Attributes:
        latest, repeats: when one last flipped, and how many have at that time.
        early: two flags, for a field's switch that depends on the state and for one that depends
            on time alone: whether it has flipped at this instant, before an event or the run's end.
        counted: `early` as it was when this epoch, or this resumed run, began at this instant.
            Either evaluates the switches afresh, so one may flip a second time. The first flip is
            already in the derivatives, and the second must add nothing.
    """

    latest: Clock
    repeats: Array
    early: Array
    counted: Array

    @staticmethod
    def none(clock: Clock) -> "Flips":
        return Flips(clock, jnp.int32(0), jnp.zeros(2, bool), jnp.zeros(2, bool))

    def at(self, clock: Clock) -> "Flips":
        """Clears `early` and `counted` once the time has moved on from the last flip."""
        recent = clock.since(self.latest) <= INSTANT * clock.resolution()
        return self._replace(early=self.early & recent, counted=self.counted & recent)


class RunState(NamedTuple):
    """`entered` is when the epoch began, and `status` is `RUNNING` or the code of a result."""

    clock: Clock
    y: Vector
    mode: Mode
    entered: Clock
    phase: Array
    status: Array
    failing_guard: Array
    guards: GuardState
    size: StepSize
    counts: Counts
    zeno: ZenoMonitor
    flips: Flips | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def point(self) -> Point:
        return Point(self.clock.t, self.y, self.clock.since(self.entered))

    def during(self, phase: Phase) -> Array:
        return self.running & (self.phase == int(phase))

    @property
    def tries_patch(self) -> Array:
        """Whether it has entered a patch in order to test the initial point."""
        return self.during(Phase.TRYING) | self.during(Phase.FALLING_BACK)

    @property
    def needs_detection(self) -> Array:
        """Whether its guards have yet to be examined at this point."""
        return self.during(Phase.ARRIVED) | self.during(Phase.JUMPED) | self.during(Phase.SWITCHED)

    def bounded(self, dt: Array) -> Array:
        """`dt`, limited in proportion to the epoch's age. At rest the steps have no error, so they
        grow without limit and say nothing of the system's time scale.
        """
        age = self.point.age
        return jnp.where(age > self.clock.resolution(), jnp.minimum(dt, _MOST_AGES * age), dt)

    def moving_to(self, phase: Phase, flag: Array) -> "RunState":
        return self._replace(phase=jnp.where(flag, int(phase), self.phase))

    def ending(self, result: Any, flag: Array) -> "RunState":
        """Ends the run if the flag is set, unless it has ended already."""
        return self._replace(status=jnp.where(flag & self.running, code(result), self.status))


def first_context(system: System, problem: Problem) -> Context:
    """The context at the start. A resumed run may have new `args`, so its scheduled_times and the
    outcomes of its switches are computed again.
    """
    if problem.memory is None:
        return problem.context
    patch = jnp.where(problem.resumes, problem.patch, -1)
    return system.renew(patch, jnp.array(True), problem.context, problem.t0, problem.y0)


def initial_state(config: Config, system: System, problem: Problem) -> RunState:
    zero = jnp.zeros((), system.dtype)
    origin = jnp.zeros_like(problem.y0)
    zeros = jnp.zeros(len(system.components), system.dtype)
    patches = len(config.atlas.fields)
    nowhere = jnp.zeros(len(zeros), bool)
    state = RunState(
        clock=Clock.at(problem.t0),
        y=problem.y0,
        mode=Mode(problem.patch, first_context(system, problem)),
        entered=Clock.at(problem.entered),
        phase=jnp.where(problem.resumes, jnp.int32(Phase.TRYING), int(Phase.NEW)),
        status=problem.status,
        failing_guard=jnp.int32(-1),
        guards=GuardState(
            **dict.fromkeys(("side", "slack", "residual"), zeros),
            **dict.fromkeys(("pending", "crossed"), nowhere),
            discontinuous=jnp.array(False),
            magnitude=origin,
            slope=origin if config.stepper.stiff else None,
            ignores_crossing=nowhere if config.from_guess else None,
        ),
        size=StepSize(
            dt=zero,
            cap=zero + jnp.inf,
            failures=jnp.int32(0),
            first=zero,
            first_steps=jnp.zeros(patches, system.dtype),
            control=jax.tree.map(jnp.zeros_like, config.controller.state),
            tangent=None if system.perturbation is None else origin,
        ),
        counts=Counts(*(jnp.int32(0) for _ in Counts._fields)),
        zeno=ZenoMonitor.none(Clock.at(problem.t0), origin),
        flips=Flips.none(Clock.at(problem.t0)) if config.atlas.has(SWITCH) else None,
    )
    state = state.ending(RESULTS.nonfinite, ~jnp.isfinite(problem.y0).all())
    return state.ending(RESULTS.outside_patch, (problem.patch < -1) | (problem.patch >= patches))
