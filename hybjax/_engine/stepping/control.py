"""Step-size control."""

import dataclasses
import math
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._numerics.lockstep import select
from ..model.functions import TracedFunction
from ..model.layout import Vector, shapes_of
from ..model.parts_tracer import AnyTracer
from ..model.system import System
from .clock import Clock
from .integrator import Integrator

# At the usual 0.9, one step in eight of the hopper's is rejected, which costs more than it gains.
_SAFETY = 0.8
# The limits on the change of a step's length, as in SciPy and diffrax.
_MIN_FACTOR = 0.2
_MAX_FACTOR = 10
# The first step changes the state by this fraction, or by its tolerance if that is more, and is
# at most `_FIRST_SHARE` of the run. With neither to go by it is `_FIRST_STEP`.
_FIRST_CHANGE = 0.01
_FIRST_SHARE = 1e-3
_FIRST_STEP = 1e-6
# The bits of a float32, over 2²³, are its base-2 logarithm plus this, to within 0.06.
_LOGARITHM_OFFSET = 127 - 0.057


class Trial(NamedTuple):
    """A step that was tried. It is `uncut` if it is as long as the controller proposed."""

    start: Clock
    dt: Array
    uncut: Array
    y0: Vector
    y1: Vector
    error: Vector
    rtol: Array
    atol: Array
    dtmax: Array


class Verdict(NamedTuple):
    """Whether to keep a step, the next step's length, and the controller's new state.

    A diffrax controller `gives_up` below its `dtmin`, and may `skip` some time at its `jump_ts`.
    """

    keep: Array
    dt: Array
    state: PyTree
    gives_up: Array | bool = False
    skip: Array | None = None


def first_step(y: Vector, f: Vector, span: Array, rtol: Array, atol: Array) -> Array:
    """A guess of the first step's length, which does not depend on the unit of time."""
    scale = abs(y) * rtol + atol
    guess = jnp.maximum(_FIRST_CHANGE * jnp.max(abs(y) / scale), 1) / jnp.max(abs(f) / scale)
    bounded = jnp.isfinite(span) & (span > 0)
    fallback = jnp.where(bounded, span, _FIRST_STEP)
    guess = jnp.where((guess > 0) & jnp.isfinite(guess), guess, fallback)
    return jnp.where(bounded, jnp.minimum(guess, _FIRST_SHARE * span), guess)


@dataclasses.dataclass(frozen=True, eq=False)
class Controller:
    """Constant steps, and the interface of the others.

    Attributes:
        may_shorten: whether the engine may choose each epoch's first step, and add a tangent's
            error to the estimate.
        state: the shapes of the controller's own state.
    """

    may_shorten = False
    state = ()

    def begin(
        self, system: System, t0: Array, t1: Array, y: Vector, dt: Array
    ) -> tuple[Array, PyTree]:
        """The first step's length, and the controller's first state."""
        return dt, ()

    def propose(self, clock: Clock, dt: Array, state: PyTree) -> Array:
        """The next step's length, given the last verdict's `dt` and `state`."""
        return dt

    def judge(self, system: System, trial: Trial, proposed: Array, state: PyTree) -> Verdict:
        return Verdict(jnp.ones_like(trial.uncut), proposed, state)


@dataclasses.dataclass(frozen=True, eq=False)
class Integral(Controller):
    """The classical integral (I) controller (Hairer, Nørsett and Wanner, section II.4)."""

    order: float
    may_shorten = True

    def judge(self, system: System, trial: Trial, proposed: Array, state: PyTree) -> Verdict:
        scale = jnp.maximum(abs(trial.y0), abs(trial.y1)) * trial.rtol + trial.atol
        ratio = trial.error / scale
        squared_error = (ratio * ratio).sum() * (1 / ratio.size)
        dt = _next_step(trial, proposed, trial.dt * _growth(squared_error, self.order))
        return Verdict(squared_error <= 1, jnp.minimum(dt, trial.dtmax), state)


def _growth(square: Array, order: float) -> Array:
    """The factor on the step, roughly `_SAFETY * square ** (-1 / (2 * order))` within the limits.

    The exact power takes a sixth of the time of a small system's step. So here a float's bits stand
    for its logarithm, and `(1 + x / 4) ** 4` for `exp(x)`, which errs towards shorter steps.
    """
    bits = lax.bitcast_convert_type(square.astype(jnp.float32), jnp.int32).astype(square.dtype)
    # `root` is `1 + log(factor) / 4`, with `log(factor) = log(_SAFETY) - log(square) / (2 order)`.
    slope = -math.log(2) / (8 * order)
    root = bits * (slope / 2**23) + (1 + math.log(_SAFETY) / 4 - _LOGARITHM_OFFSET * slope)
    root = jnp.clip(root, _MIN_FACTOR**0.25, _MAX_FACTOR**0.25)
    return jnp.where(jnp.isnan(square), square, jnp.square(jnp.square(root)))


def _next_step(trial: Trial, proposed: Array, dt: Array) -> Array:
    """The next step's length. It is `dt`, but a step that the engine cut short, as at an event,
    does not lower the earlier proposal unless its own error asks for a still shorter step.
    """
    return jnp.where(trial.uncut | (dt < trial.dt), dt, jnp.maximum(dt, proposed))


@dataclasses.dataclass(frozen=True, eq=False)
class RelativeTime(Controller):
    """diffrax's `PIDController`. It needs only lengths, so each step is said to start at 0."""

    init: TracedFunction
    adapt: TracedFunction
    state: PyTree
    may_shorten = True

    def begin(
        self, system: System, t0: Array, t1: Array, y: Vector, dt: Array
    ) -> tuple[Array, PyTree]:
        return self.init(system.params, jnp.zeros_like(t0), t1 - t0, y, dt)

    def judge(self, system: System, trial: Trial, proposed: Array, state: PyTree) -> Verdict:
        times = jnp.zeros_like(trial.dt), trial.dt
        keep, start, end, _, state, failed = self.adapt(
            system.params, *times, trial.y0, trial.y1, trial.error, state
        )
        dt = jnp.where(keep, _next_step(trial, proposed, end - start), end - start)
        return Verdict(keep, dt, state, failed & trial.uncut)


@dataclasses.dataclass(frozen=True, eq=False)
class AbsoluteTime(Controller):
    """Any other diffrax controller, which sees true times as it may have to step to given ones.

    The state is the proposed end of the step, and the controller's own. An accepted step that the
    engine cut short changes neither.
    """

    init: TracedFunction
    adapt: TracedFunction
    state: PyTree

    def begin(
        self, system: System, t0: Array, t1: Array, y: Vector, dt: Array
    ) -> tuple[Array, PyTree]:
        goal, state = self.init(system.params, t0, t1, y, dt)
        return goal - t0, (goal, state)

    def propose(self, clock: Clock, dt: Array, state: PyTree) -> Array:
        return jnp.maximum(Clock.at(state[0]).since(clock), clock.resolution())

    def judge(self, system: System, trial: Trial, proposed: Array, state: PyTree) -> Verdict:
        t0 = trial.start.t
        t1 = jnp.where(
            trial.uncut, jnp.maximum(state[0], t0 + trial.start.resolution()), t0 + trial.dt
        )
        keep, start, goal, jumped, inner, failed = self.adapt(
            system.params, t0, t1, trial.y0, trial.y1, trial.error, state[1]
        )
        applies = trial.uncut | ~keep
        skip = jnp.where(trial.uncut & keep & jumped, start - t1, 0)
        return Verdict(
            keep, proposed, select(applies, (goal, inner), state), failed & applies, skip
        )


def make_controller(integrator: Integrator, order: Any, tracer: AnyTracer) -> Controller:
    if integrator._constant_steps():
        return Controller()
    if integrator.stepsize_controller is None:
        return Integral(order)
    controller: Any = integrator.stepsize_controller.wrap(1)
    unpack = tracer.layout.for_diffrax.unpack
    t = tracer.t
    y = tracer.y
    prescribed = isinstance(controller, diffrax.StepTo)

    def like_time(x: Any) -> Array:
        return jnp.asarray(x, t.dtype)

    def init(t0: Array, t1: Array, y: Vector, dt: Array) -> tuple:
        dt0 = None if prescribed else dt
        terms = diffrax.ODETerm(lambda t, y, args: y)
        goal, state = controller.init(terms, t0, t1, unpack(y), dt0, None, None, order)
        return like_time(goal), jax.tree.map(jnp.asarray, state)

    traced_init = tracer.params.trace(init, t, t, y, t)
    shapes = shapes_of(traced_init.shapes[1])

    def adapt(t0: Array, t1: Array, y0: Vector, y1: Vector, error: Vector, state: PyTree) -> tuple:
        keep, start, end, jumped, state, result = controller.adapt_step_size(
            t0, t1, unpack(y0), unpack(y1), None, unpack(error), order, state
        )
        state = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), state, shapes)
        failed = result != diffrax.RESULTS.successful
        return (
            jnp.asarray(keep),
            like_time(start),
            like_time(end),
            jnp.asarray(jumped),
            state,
            failed,
        )

    traced_adapt = tracer.params.trace(adapt, t, t, y, y, y, shapes)
    if type(controller) is diffrax.PIDController:
        return RelativeTime(traced_init, traced_adapt, shapes)
    return AbsoluteTime(traced_init, traced_adapt, (t, shapes))
