"""From the user's arguments to a run's configuration and problem, and from there to the outputs."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas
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
from ..model.schedules import first_scheduled_time
from ..model.tracer import AtlasTracer
from ..primitive.run import execute
from ..records.config import Anchor, Config, Counts, End, Limits, LogEntry, Problem, fill
from ..records.results import RESULTS, RUNNING, code
from ..stepping.control import make_controller
from ..stepping.integrator import Integrator, tolerances_of
from ..stepping.stepper import error_order, make_stepper
from .dense import trace_saves
from .summary import FailureLocation
from .tracing import as_state, float_type

# The budget, with all that the events can add to it, is an int32.
_MOST_STEPS = 2**31 - MOST_BONUS - 1
# The masks of a table's times take memory as the square of its length, so the log makes room for
# no more times than this.
_LONGEST_LOGGED = 2**14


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


class OutputSizes(NamedTuple):
    """The number of rows in the log, and the number of steps to keep or the times to save.

    A log that `grows` has a further row for each scheduled time, unless the user sets its length.
    """

    log: int | None = None
    steps: int | None = None
    ts: Array | None = None
    grows: bool = False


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
    def integral(self) -> PyTree:
        return self.config.atlas.layout.integral(self.end.y)

    @property
    def carried(self) -> Carried:
        context = tuple(jax.tree.leaves(_carried_part(self.end.context)))
        return Carried(self.end.entered, context, self.end.memory, self.origin)

    def facts(self, atlas: Atlas) -> tuple:
        """A function that describes a failure, and its arguments: the final time and patch, the
        patch and position of the guard at fault, and the component of the switch at fault.
        """
        guards = [(guard.patch, guard.position) for guard in self.config.atlas.guards]
        failing_guard = self.end.failing_guard
        table = jnp.array([*guards, (0, -1)], jnp.int32)
        source, position = table[jnp.minimum(failing_guard, len(guards))]
        where = FailureLocation.of(atlas, self.config.atlas.switch_places)
        return where, self.end.t, self.end.patch, source, position, failing_guard - len(table)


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

    `from_guess` and `forward` are `Config.from_guess` and `Config.forward_only`. The default controller
    takes at least `least_steps` to `t1`. Unless `valid`, the run ends with `invalid_time`.
    """
    params, y0, real = Parameters(), as_state(start.y), lambda x: jnp.asarray(x, float_type(y0))
    t0 = real(start.t)
    t1 = real(t1)
    tracer = AtlasTracer(params, atlas, section, integrand, t0, y0, args)
    traced = tracer.finish()
    if sizes.grows and integrator.max_events is None:
        events = limits.events + min(sum(guard.times for guard in traced.guards), _LONGEST_LOGGED)  # pyright: ignore
        limits = dataclasses.replace(limits, events=events)
        sizes = sizes._replace(log=events)

    integrator = jax.tree.map(_constant, integrator)
    rtol, atol = (_for_vector(real(x), traced) for x in tolerances_of(integrator, t0.dtype, y0))
    norm = getattr(integrator.stepsize_controller, "norm", optx.rms_norm)
    solver = diffrax.Tsit5() if integrator.solver is None else integrator.solver
    tightest = tolerances_of(integrator, tracer.t.dtype)
    stepper = make_stepper(prepare_solver(solver, *tightest, norm), tracer)
    controller = make_controller(integrator, error_order(solver), tracer)
    saves = None if sizes.ts is None else trace_saves(params, traced, sizes.ts)

    carried = start.carried
    origin = jax.lax.stop_gradient(t0 if carried is None else real(carried.origin))
    invalid = ~(jnp.isfinite(t0) & (t1 >= t0) & valid) & (start.status == RUNNING)
    problem = Problem(
        params=[jnp.asarray(x) for x in params.values],
        t0=t0,
        t1=t1,
        y0=traced.layout.vector(y0, None, t0.dtype),
        patch=jnp.asarray(start.patch, jnp.int32),
        rtol=rtol,
        atol=atol + jnp.finfo(t0.dtype).tiny,
        dt0=real(0 if integrator.dt0 is None else integrator.dt0),
        dtmax=jax.lax.stop_gradient((t1 - origin) / least_steps if least_steps else real(jnp.inf)),
        status=jnp.where(invalid, code(RESULTS.invalid_time), start.status).astype(jnp.int32),
        resumes=jnp.asarray(carried is not None and start.resumes),
        entered=t0 if carried is None else real(carried.entered),
        context=_first_context(traced, t0, y0, start, from_guess),
        memory=carried and jax.lax.stop_gradient(carried.memory),
    )
    config = Config(
        traced,
        stepper,
        controller,
        Limits(min(limits.steps, _MOST_STEPS), limits.bonus, limits.events, limits.crossings),
        saves,
        from_guess,
        frozenset(params.effects),
        frozenset(params.primitives),
        integrator.backend,
        forward,
        shapes_of(problem),
        *_output_shapes(traced, tracer.t, sizes),
    )
    outputs = execute(config, problem)
    end, log, anchors = (fill(x, getattr(config, x), outputs) for x in ("end", "log", "anchors"))
    return Outcome(config, problem, end, log, anchors, outputs.get("saved"), origin)


def _carried_part(context: Context) -> Context:
    """Without the discrete leaves, which the state has, and the outcomes, which are recomputed."""
    return context._replace(held=(), discrete=())


def _first_context(
    atlas: TracedAtlas, t0: Array, y0: PyTree, start: Start, from_guess: bool
) -> Any:
    """The context at `t0`: a blank one, or that of the run which is resumed."""
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), atlas.context)
    scheduled_times = {
        name: first_scheduled_time(t0, not from_guess) for name in blank.scheduled_times
    }
    first = blank._replace(discrete=atlas.layout.discrete(y0), scheduled_times=scheduled_times)
    if start.carried is None:
        return first
    leaves, structure = jax.tree.flatten(_carried_part(first))

    def types(arrays):
        return [(x.shape, x.dtype) for x in arrays]

    fits = start.carried.memory.shape == (memory.length(atlas),)
    if not fits or types(start.carried.context) != types(leaves):
        raise ValueError(
            "This run cannot be resumed here: it comes from another atlas, or from `args` or a "
            "state of other shapes, so that its guards, timers or `on_entry` results differ."
        )
    kept = structure.unflatten(select(start.resumes, list(start.carried.context), leaves))
    return kept._replace(held=first.held, discrete=first.discrete)


def _for_vector(tolerance: Array, atlas: TracedAtlas) -> Array:
    """Extends a tolerance by element to the integrals, which get its smallest value."""
    if not tolerance.ndim or len(tolerance) == atlas.state.size:
        return tolerance
    return jnp.pad(tolerance, (0, atlas.state.size - len(tolerance)), "minimum")


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def _output_shapes(atlas: TracedAtlas, t: Any, sizes: OutputSizes) -> tuple[End, Any, Any]:
    """The shapes of the run's end, its log and its anchors."""

    def array(dtype, *shape):
        return jax.ShapeDtypeStruct(shape, dtype)

    y = atlas.state
    integer = array(jnp.int32)
    fired = array(bool, *atlas.codes.shape[1:])
    state = (y, atlas.context.discrete)
    counts = Counts(*[integer] * len(Counts._fields))
    times = array(bool, atlas.longest_table) if 0 < atlas.longest_table <= _LONGEST_LOGGED else None

    def rows(count: int | None, row: PyTree) -> PyTree:
        def stack(x):
            return array(x.dtype, count, *x.shape)

        return None if count is None else jax.tree.map(stack, row)

    anchors = sizes.steps if sizes.ts is None else len(sizes.ts) + 1
    remembered = array(t.dtype, memory.length(atlas))
    return (
        End(t, y, atlas.context, t, integer, integer, integer, counts, remembered),
        rows(sizes.log, LogEntry(t, state, state, integer, integer, integer, fired, t, times)),
        rows(anchors, Anchor(t, y, atlas.context, integer, array(bool))),
    )


def limits_of(
    integrator: Integrator, steps: int, bonus: int, events: int | None, crossings: int | None = None
) -> Limits:
    """The given defaults, where the integrator sets no budget."""
    if integrator.max_steps is not None:
        steps = integrator.max_steps
        bonus = 0
    if integrator.max_events is not None:
        events = min(integrator.max_events, 2**31 - 1)
    return Limits(steps, bonus, events, crossings)


def statistics(counts: Counts) -> dict[str, Array]:
    return {
        "num_steps": counts.steps,
        "num_accepted_steps": counts.accepted,
        "num_rejected_steps": counts.steps - counts.accepted,
        "num_events": counts.events,
    }
