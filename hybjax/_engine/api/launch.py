"""From the user's arguments to a run's configuration and problem, and from there to the outputs."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.parallel import Parallel
from ..._atlas.section import Section
from ..._internals import prepare_solver
from ..._numerics.lockstep import select
from ..events import memory
from ..loop.epoch import MOST_BONUS
from ..model.atlas import TracedAtlas
from ..model.context import Context
from ..model.functions import Parameters
from ..model.integrand import Integrand
from ..model.layout import shapes_of
from ..model.parts_tracer import AnyTracer, PartsTracer
from ..model.schedules import first_scheduled_time
from ..model.tracer import AtlasTracer
from ..primitive.run import execute
from ..records.config import Config, Counts, End, Limits, Problem, fill
from ..records.results import RESULTS, RUNNING, code
from ..stepping.control import Controller, make_controller
from ..stepping.integrator import Integrator, tolerances_of
from ..stepping.stepper import Accuracy, Stepper, error_order, make_stepper
from .arguments import as_state, float_type
from .dense import trace_saves
from .outputs import LONGEST_LOGGED, OutputSizes, anchor_shapes, end_shapes, log_shapes

# Events and steps are counted in an int32.
_MOST_EVENTS = 2**31 - 1
# The budget, with all that the events can add to it, has to fit in one too.
_MOST_STEPS = 2**31 - MOST_BONUS - 1


class Carried(NamedTuple):
    """What a run hands on to the one that resumes it, beside its time, state and patch.

    Attributes:
        entered: when the epoch began.
        context: the leaves of the context, without the discrete state and the held outcomes.
        memory: see `events.memory`.
        origin: when the first of the runs began, from which the longest step is measured.
    """

    entered: Array
    context: tuple[Array, ...]
    memory: Array
    origin: Array

    def as_timers_read(self, has_timer: Array) -> "Carried":
        """With the start of each part's epoch only where a timer reads it, and else zero."""
        if not has_timer.ndim:
            return self._replace(entered=jnp.where(has_timer, self.entered, 0))
        *others, patches, ages, muted = self.context  # It ends with the `PartsContext`.
        ages = jnp.where(has_timer, ages - self.entered, 0)
        return self._replace(entered=0 * self.entered, context=(*others, patches, ages, muted))


class Start(NamedTuple):
    """Where a run starts. If it `resumes`, it continues the run that left `carried`. A `status`
    other than `RUNNING` ends it at once.
    """

    t: Any
    y: PyTree
    patch: Array
    carried: Carried | None = None
    resumes: Any = True
    status: Any = RUNNING


class Outcome(NamedTuple):
    """What went into a run, and its outputs."""

    config: Config
    problem: Problem
    end: End
    log: Any
    anchors: Any
    saved: Any
    origin: Array

    @property
    def y(self) -> PyTree:
        return self.config.atlas.layout.unpack(self.end.y, self.end.context.discrete)

    @property
    def patch(self) -> Array:
        first = self.config.atlas.first_patch
        return jnp.clip(self.end.context.patches(self.end.patch), first)

    @property
    def integral(self) -> PyTree:
        return self.config.atlas.layout.integral(self.end.y)

    @property
    def carried(self) -> Carried:
        context = tuple(jax.tree.leaves(_carried_part(self.end.context)))
        return Carried(self.end.entered, context, self.end.memory, self.origin)


def launch(
    atlas: Atlas,
    args: Any,
    integrator: Integrator,
    start: Start,
    t1: Any,
    limits: Limits,
    sizes: OutputSizes,
    *,
    section: Section | None = None,
    integrand: Integrand | None = None,
    from_guess: bool = False,
    forward: bool = False,
    least_steps: int = 0,
    valid: Any = True,
) -> Outcome:
    """Traces the atlas and binds one run. Every entry point comes through here.

    `from_guess` and `forward` are `Config.from_guess` and `Config.forward_only`. The default
    controller takes at least `least_steps` to `t1`. Unless `valid`, the run ends with
    `invalid_time`.
    """
    y0 = as_state(start.y)
    dtype = float_type(y0)
    t0 = jnp.asarray(start.t, dtype)
    t1 = jnp.asarray(t1, dtype)
    params = Parameters()
    make_tracer: Any = PartsTracer if isinstance(atlas, Parallel) else AtlasTracer
    tracer = make_tracer(params, atlas, section, integrand, t0, y0, args)
    traced = tracer.finish()
    if sizes.grows and integrator.max_events is None:
        limits = _with_scheduled_events(limits, traced)
        sizes = sizes._replace(log=limits.events)

    integrator = jax.tree.map(_constant, integrator)
    rtol, atol = tolerances_of(integrator, dtype, y0)
    rtol = _for_vector(rtol, traced)
    atol = _for_vector(atol, traced) + jnp.finfo(dtype).tiny
    stepper, controller = _stepper_and_controller(integrator, tracer, rtol, atol)
    saves = None if sizes.ts is None else trace_saves(params, traced, sizes.ts)

    # All functions are traced by now, so `params` is complete.
    carried = start.carried
    origin = jax.lax.stop_gradient(t0 if carried is None else jnp.asarray(carried.origin, dtype))
    dtmax = (t1 - origin) / least_steps if least_steps else jnp.asarray(jnp.inf, dtype)
    problem = Problem(
        params=[jnp.asarray(x) for x in params.values],
        t0=t0,
        t1=t1,
        y0=traced.layout.vector(y0, None, dtype),
        patch=jnp.asarray(start.patch, jnp.int32),
        rtol=rtol,
        atol=atol,
        dt0=jnp.asarray(0 if integrator.dt0 is None else integrator.dt0, dtype),
        dtmax=jax.lax.stop_gradient(dtmax),
        status=_first_status(start.status, t0, t1, valid),
        resumes=jnp.asarray(False if carried is None else start.resumes),
        entered=t0 if carried is None else jnp.asarray(carried.entered, dtype),
        context=_first_context(traced, t0, y0, start, from_guess),
        memory=None if carried is None else jax.lax.stop_gradient(carried.memory),
    )
    config = Config(
        atlas=traced,
        stepper=stepper,
        controller=controller,
        limits=dataclasses.replace(limits, steps=min(limits.steps, _MOST_STEPS)),
        saves=saves,
        from_guess=from_guess,
        effects=frozenset(params.effects),
        primitives=frozenset(params.primitives),
        backend=integrator.backend,
        forward_only=forward,
        problem=shapes_of(problem),
        end=end_shapes(traced),
        log=log_shapes(traced, sizes),
        anchors=anchor_shapes(traced, sizes),
    )
    outputs = execute(config, problem)
    return Outcome(
        config=config,
        problem=problem,
        end=fill("end", config.end, outputs),
        log=fill("log", config.log, outputs),
        anchors=fill("anchors", config.anchors, outputs),
        saved=outputs.get("saved"),
        origin=origin,
    )


def _with_scheduled_events(limits: Limits, atlas: TracedAtlas) -> Limits:
    """The limits, with a further event for each time of a table."""
    assert limits.events is not None
    scheduled = sum(guard.times for guard in atlas.guards)
    return dataclasses.replace(limits, events=limits.events + min(scheduled, LONGEST_LOGGED))


def _stepper_and_controller(
    integrator: Integrator, tracer: AnyTracer, rtol: Array, atol: Array
) -> tuple[Stepper, Controller]:
    solver = diffrax.Tsit5() if integrator.solver is None else integrator.solver
    norm = getattr(integrator.stepsize_controller, "norm", optx.rms_norm)
    tightest_rtol, tightest_atol = tolerances_of(integrator, tracer.t.dtype)
    prepared = prepare_solver(solver, tightest_rtol, tightest_atol, norm)
    stepper = make_stepper(prepared, tracer, Accuracy(rtol, atol))
    return stepper, make_controller(integrator, error_order(solver), tracer)


def _first_status(given: Any, t0: Array, t1: Array, valid: Any) -> Array:
    """`invalid_time` if the times are wrong, unless the run has ended already."""
    invalid = ~(jnp.isfinite(t0) & (t1 >= t0) & valid) & (given == RUNNING)
    return jnp.where(invalid, code(RESULTS.invalid_time), given).astype(jnp.int32)


def _carried_part(context: Context) -> Context:
    """Without the discrete leaves, which the state has, and the outcomes, which are recomputed."""
    return context._replace(held=(), discrete=())


def _first_context(
    atlas: TracedAtlas, t0: Array, y0: PyTree, start: Start, from_guess: bool
) -> Context:
    """The context at `t0`: a blank one, or that of the run which is resumed."""
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), atlas.context)
    unfired = first_scheduled_time(t0, fires_at_start=not from_guess)
    scheduled_times = {
        name: jax.tree.map(jnp.add, zeros, unfired) for name, zeros in blank.scheduled_times.items()
    }
    if blank.parts:
        blank = blank._replace(parts=blank.parts._replace(patches=atlas.no_patch))
    first = blank._replace(discrete=atlas.layout.discrete(y0), scheduled_times=scheduled_times)
    if start.carried is None:
        return first
    leaves, structure = jax.tree.flatten(_carried_part(first))
    fits = start.carried.memory.shape == (memory.length(atlas),)
    if not fits or _types(start.carried.context) != _types(leaves):
        raise ValueError(
            "This run cannot be resumed here: it comes from another atlas, or from `args` or a "
            "state of other shapes, so that its guards, timers or `on_entry` results differ."
        )
    kept = structure.unflatten(select(start.resumes, list(start.carried.context), leaves))
    return kept._replace(held=first.held, discrete=first.discrete)


def _types(arrays: Sequence[Array]) -> list[tuple]:
    return [(x.shape, x.dtype) for x in arrays]


def _for_vector(given: Any, atlas: TracedAtlas) -> Array:
    """A tolerance as an array. One by element extends to the integrals, with its smallest value."""
    tolerance = jnp.asarray(given, atlas.state.dtype)
    if not tolerance.ndim or len(tolerance) == atlas.state.size:
        return tolerance
    return jnp.pad(tolerance, (0, atlas.state.size - len(tolerance)), "minimum")


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def limits_of(
    integrator: Integrator, steps: int, bonus: int, events: int | None, crossings: int | None = None
) -> Limits:
    """The given defaults, where the integrator sets no budget."""
    if integrator.max_steps is not None:
        steps = integrator.max_steps
        bonus = 0
    if integrator.max_events is not None:
        events = min(integrator.max_events, _MOST_EVENTS)
    return Limits(steps, bonus, events, crossings)


def statistics(counts: Counts) -> dict[str, Array]:
    return {
        "num_steps": counts.steps,
        "num_accepted_steps": counts.accepted,
        "num_rejected_steps": counts.steps - counts.accepted,
        "num_events": counts.events,
    }
