"""What the driver knows about a run between two of its turns.

A run is in one *phase*, which says how it came to the point where it stands. Each turn moves it on:

    phase          the turn                          next phase            in
    -----------    ------------------------------    ------------------    -------------
    NEW            enters a patch, to test it        TRYING                events.start
    TRYING         finds the point in the patch      JUMPED
                   or else enters the next patch     TRYING

    any of JUMPED, ARRIVED and SWITCHED:
                   fires a guard that is due         JUMPED                events.jump
                   which flips a guard's switch      SWITCHED (not from JUMPED)
                   or finds none due, and flows      FLOWING               loop.driver

    FLOWING        reaches a root or the horizon     ARRIVED               loop.landing
                   or stops short of both            FLOWING

The three in the middle differ in what a guard at its zero means. On arrival the motion has brought
it there. After a reset, the start or a flip in the field it was put there, so it has crossed
nothing. After a flip in a guard it may have jumped there with its switch. In any phase the run may
end, and its `status` is then a result.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model.context import Context
from ..model.guards import SWITCH
from ..model.layout import Vector
from ..model.system import Mode, Point, System
from ..records.config import Config, Counts, Loss, Problem
from ..records.results import RESULTS, RUNNING, code
from ..stepping.clock import INSTANT, Clock
from ..stepping.hidden_jumps import Recent
from ..stepping.step_size import EpochAge, StepSize
from .parts import PartsState
from .zeno import ZenoMonitor


class Phase(enum.IntEnum):
    NEW = 0
    TRYING = 1
    JUMPED = 2
    ARRIVED = 3
    FLOWING = 4
    SWITCHED = 5


class GuardState(NamedTuple):
    """What is remembered of each component of the guard vector. `guards` has their states.

    Attributes:
        side: the guard's sign on the side where the trajectory is, or 0 if it is not searched.
        slack: for a guard that began on its zero, how far beyond it may go before that counts as
            leaving. It becomes 0 once the guard has moved inside.
        residual: how far from zero a guard that has just fired may be and still lie on it.
        pending: triggers that have crossed, and clocks that have ticked, and have yet to fire.
        crossed: guards whose root ended the last flow.
        discontinuous: one flag: whether those jumped across zero, in place of passing through it.
        ignores_crossing: if the run starts from a guess, a section that the guess lies just short
            of. The start counts as on it, so the crossing just ahead is ignored.
    """

    side: Array
    slack: Array
    residual: Array
    pending: Array
    crossed: Array
    discontinuous: Array
    ignores_crossing: Array | None


class FlipKinds(NamedTuple):
    """A flag for each kind of switch in a field: one that depends on the state, and one that
    depends on time alone.
    """

    in_state: Array
    in_time: Array


class Flips(NamedTuple):
    """What is remembered of the switches. `flips` has the reasons.

    Attributes:
        latest, repeats: when one last flipped, and how many had before it at that time.
        early: whether one has flipped at this instant, ahead of an event or of the run's end.
        counted: `early` as it was when this epoch, or this resumed run, began at this instant.
    """

    latest: Clock
    repeats: Array
    early: FlipKinds
    counted: FlipKinds

    @staticmethod
    def none(clock: Clock) -> "Flips":
        neither = FlipKinds(jnp.array(False), jnp.array(False))
        return Flips(clock, jnp.int32(0), neither, neither)

    def at(self, clock: Clock) -> "Flips":
        """Clears `early` and `counted` once the time has moved on from the last flip."""
        recent = clock.since(self.latest) <= INSTANT * clock.resolution()
        early, counted = jax.tree.map(lambda flag: flag & recent, (self.early, self.counted))
        return self._replace(early=early, counted=counted)


class RunState(NamedTuple):
    """A run between two turns. `flips` and `offsets` are None if the atlas has no switches.

    Attributes:
        magnitude: the size of the numbers from which `y` was last computed, which bounds its
            rounding error.
        slope: for a stiff solver, the rate at which the state arrived.
        entered: when the epoch began.
        offsets: what is added to the guard vector: see `switches.settling`.
        status: `RUNNING`, or the code of a result.
        failing_guard: as in `End`.
        loss: the same, or None if the run is not differentiated.
        searching: by part, whether the start may yet try another patch.
        parts: None unless the atlas has any. `zeno` is then that of the part that fired last.
    """

    clock: Clock
    y: Vector
    magnitude: Vector
    slope: Vector | None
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
    offsets: Any
    loss: Loss | None
    searching: Array
    parts: PartsState | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def point(self) -> Point:
        return Point(self.clock.t, self.y, self.clock.since(self.entered))

    @property
    def epoch_age(self) -> EpochAge:
        return EpochAge(self.clock.since(self.entered), self.clock.resolution())

    def during(self, phase: Phase) -> Array:
        return self.running & (self.phase == int(phase))

    @property
    def needs_detection(self) -> Array:
        """Whether its guards have yet to be examined at this point."""
        return self.during(Phase.ARRIVED) | self.during(Phase.JUMPED) | self.during(Phase.SWITCHED)

    def moving_to(self, phase: Phase, flag: Array) -> "RunState":
        return self._replace(phase=jnp.where(flag, int(phase), self.phase))

    def ending(self, result: Any, flag: Array) -> "RunState":
        """Ends the run if the flag is set, unless it has ended already."""
        return self._replace(status=jnp.where(flag & self.running, code(result), self.status))

    def blaming(self, guard: Array, flag: Array) -> "RunState":
        """If the flag is set, an error message would name this guard."""
        return self._replace(failing_guard=jnp.where(flag, guard, self.failing_guard))


def first_context(system: System, problem: Problem) -> Context:
    """The context at the start. A resumed run may have new `args`, so its scheduled times and the
    outcomes of its switches are computed again.
    """
    if problem.memory is None:
        return problem.context
    patch = jnp.where(problem.resumes, system.atlas.mode_of(problem.patch), -1)
    return system.renew(patch, jnp.array(True), problem.context, problem.t0, problem.y0)


def initial_state(config: Config, system: System, problem: Problem) -> RunState:
    clock = Clock.at(problem.t0)
    origin = jnp.zeros_like(problem.y0)
    has_switches = config.atlas.has(SWITCH)
    state = RunState(
        clock=clock,
        y=problem.y0,
        magnitude=origin,
        slope=origin if config.stepper.stiff else None,
        mode=Mode(config.atlas.mode_of(problem.patch), first_context(system, problem)),
        entered=Clock.at(problem.entered),
        phase=jnp.where(problem.resumes, jnp.int32(Phase.TRYING), int(Phase.NEW)),
        status=problem.status,
        failing_guard=jnp.int32(-1),
        guards=_idle_guards(config, system),
        size=_no_step_size(config, system, origin),
        counts=Counts(*(jnp.int32(0) for _ in Counts._fields)),
        zeno=ZenoMonitor.none(clock, origin),
        flips=Flips.none(clock) if has_switches else None,
        offsets=jnp.zeros(len(system.components), system.dtype) if has_switches else None,
        loss=None if system.perturbation is None else Loss.none(system.dtype),
        searching=problem.patch < 0,
        parts=PartsState.none(config.atlas, clock, origin),
    )
    state = state.ending(RESULTS.nonfinite, ~jnp.isfinite(problem.y0).all())
    exists = (problem.patch >= config.atlas.first_patch) & (
        problem.patch <= config.atlas.last_patch
    )
    return state.ending(RESULTS.outside_patch, (~exists & (problem.patch != -1)).any())


def _idle_guards(config: Config, system: System) -> GuardState:
    zeros = jnp.zeros(len(system.components), system.dtype)
    nowhere = jnp.zeros(len(system.components), bool)
    return GuardState(
        side=zeros,
        slack=zeros,
        residual=zeros,
        pending=nowhere,
        crossed=nowhere,
        discontinuous=jnp.array(False),
        ignores_crossing=nowhere if config.from_guess else None,
    )


def _no_step_size(config: Config, system: System, origin: Vector) -> StepSize:
    """`start` chooses the first step, once it has found the patch."""
    zero = jnp.zeros((), system.dtype)
    is_differentiated = system.perturbation is not None
    return StepSize(
        dt=zero,
        cap=zero + jnp.inf,
        failures=jnp.int32(0),
        first=zero,
        first_steps=jnp.zeros(len(config.atlas.fields), system.dtype),
        control=jax.tree.map(jnp.zeros_like, config.controller.state),
        tangent=origin if is_differentiated and config.controls_tangent else None,
        recent=Recent(origin, origin, zero) if is_differentiated else None,
    )
