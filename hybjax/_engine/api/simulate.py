"""Running a hybrid system from one time to another."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._atlas.atlas import Atlas
from ..._internals import is_concrete
from ..model.guards import Kind
from ..model.integrand import Integrand, check_integrand
from ..records.results import from_code
from ..stepping.integrator import Integrator, completed
from .arguments import PatchChoice, check_time, float_type, patch_index, traceable
from .dense import Interpolant, earliest
from .diagnosis import Diagnosis, diagnose
from .launch import Outcome, Start, launch, limits_of, statistics
from .outputs import OutputSizes
from .solution import Events, Solution
from .tracebacks import brief_errors
from .tracing import jit

DEFAULT = Integrator()
# The default budgets, which `Integrator` describes. That of steps:
STEPS = 10**6
# What each event adds to it.
STEPS_PER_EVENT = 50
# That of steps with `dense=True`, which keeps them all.
DENSE_STEPS = 16384
# That of events, which is the length of the log.
EVENTS = 2048
# The default controller takes at least so many steps to `t1`. In free flight nothing else limits
# their length, and a guard that is flat far from its zero would never be sampled near it.
LEAST_STEPS = 20
# A grid such as `dt * arange(n)` may pass `t1` by so many roundings.
_GRID_ROUNDINGS = 4


@brief_errors
def simulate(
    atlas: Atlas,
    t0: ArrayLike,
    t1: ArrayLike,
    y0: PyTree,
    args: Any = None,
    *,
    patch: PatchChoice = None,
    ts: Any = None,
    dense: bool = False,
    record: bool = True,
    integrand: Integrand | None = None,
    integrator: Integrator = DEFAULT,
    throw: bool = True,
) -> Solution:
    """Runs a hybrid system from `t0` to `t1`, or to a `Stop`.

    The solution is differentiable in `t0`, `t1`, `y0`, `args`, `ts` and the atlas's own
    arrays, in both modes and up to the fourth order, with the motion of every event included.

    Args:
        atlas: the system.
        t0, t1: the start and the end, which may be infinite. An event at `t1` fires.
        y0: the initial state, any pytree. Its type sets the precision of the run.
        args: any pytree, passed to every function of the atlas.
        patch: the name or index of the first patch. By default, the first that contains `y0`.
            For a system of parts it is a dict of those by part, or a result's `patch`.
        ts: sorted times between `t0` and `t1` at which to return the state.
        dense: whether to keep every step, for `Solution.evaluate`.
        record: whether to keep the event log. Without it, memory does not depend on the number
            of events. Under `jit`, the parts of the log that are never used cost nothing.
        integrand: `(t, y, args) ->` any pytree, whose integral over the run is `sol.integral`,
            under error control. A dict of such functions by patch name gives zero in other
            patches. It gets the `args` that the patch's field gets, or in a system of parts those
            of the run.
        integrator: tolerances, solver and budgets.
        throw: whether a failure raises. If not, see `result` and `ok`.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        bounce = hj.Transition("air", lambda t, y, e: jnp.array([y[0], -e * y[1]]))
        floor = hj.Boundary(lambda t, y, e: y[0], bounce)
        ball = hj.Atlas({"air": hj.Patch(lambda t, y, e: jnp.array([y[1], -10]), {"floor": floor})})
        sol = hj.simulate(ball, 0.0, 2.6, jnp.array([5.0, 0.0]), 0.5)
        print(sol.events.t[sol.events.mask].round(4))  # [1.  2.  2.5]
        ```
    """
    start = Start(check_time(t0, "t0"), traceable(y0), patch_index(atlas, patch))
    if throw:
        atlas._check_start(t0, start.y, args)
    return run_from(start, atlas, t1, args, ts, dense, record, integrand, integrator, throw)


def run_from(
    start: Start,
    atlas: Atlas,
    t1: Any,
    args: Any,
    ts: Any,
    dense: bool,
    record: bool,
    integrand: Integrand | None,
    integrator: Integrator,
    throw: bool,
) -> Solution:
    """What `simulate` and `resume` have in common."""
    t0 = start.t
    t1 = check_time(t1, "t1")
    dtype = float_type(start.y)
    integrator = completed(integrator, dtype)
    check_integrand(integrand, atlas)
    if is_concrete(t0) and is_concrete(t1) and np.asarray(t1, dtype) < np.asarray(t0, dtype):
        raise ValueError(f"t1 = {t1} is before t0 = {t0}. Time runs forwards only.")
    ts = None if ts is None else _check_saved_times(ts, t0, t1, dtype)
    solution, diagnosis = _simulate(
        atlas, args, integrator, start, t1, ts, bool(dense), bool(record), integrand
    )
    if throw:
        return diagnosis.report(solution)
    return solution


def logged_run(
    atlas: Atlas, t0: Array, t1: Array, y0: PyTree, args: Any, patch: Array, integrator: Integrator
) -> tuple[Solution, Array, Array]:
    """`simulate` with a start from a guess, as `return_map` takes. It never throws.

    Also returns the patch in which it failed, and the position there of the guard at fault.
    """
    integrator = completed(integrator, float_type(y0))
    start = Start(t0, y0, patch)
    solution, diagnosis = _simulate(atlas, args, integrator, start, t1, from_guess=True)
    patch = jnp.where(diagnosis.patch >= 0, diagnosis.patch, solution.patch.ravel()[0])
    return solution, patch, diagnosis.position()


def _check_saved_times(ts: Any, t0: Any, t1: Any, dtype: np.dtype) -> Any:
    if all(is_concrete(t) for t in jax.tree.leaves(ts)):
        ts = np.asarray(ts, dtype)
    else:
        ts = jnp.asarray(ts)
    if ts.ndim != 1:
        raise ValueError(f"`ts` must be one-dimensional, but its shape is {ts.shape}.")
    if is_concrete(ts):
        if not (np.all(np.isfinite(ts)) and np.all(np.diff(ts) >= 0)):
            raise ValueError("`ts` must be finite and in increasing order.")
        if is_concrete(t0) and is_concrete(t1):
            first = np.asarray(t0, dtype)
            last = np.asarray(t1, dtype)
            if not _within(ts, first, last, np):
                raise ValueError(f"`ts` must lie between t0 = {t0} and t1 = {t1}.")
    return ts


def _within(ts: Any, t0: Any, t1: Any, xp: ModuleType) -> Any:
    """Whether the times lie from `t0` to `t1`. `xp` is NumPy, or JAX's version of it."""
    margin = _GRID_ROUNDINGS * float(jnp.finfo(ts.dtype).eps) * xp.abs(ts)
    return xp.all((ts + margin >= t0) & (ts - margin <= t1))


def _are_valid(ts: Array, t0: Any, t1: Any) -> Array:
    """What `_check_saved_times` asks, for times that are traced."""
    ts = jax.lax.stop_gradient(ts)
    is_sorted = jnp.all(jnp.diff(ts) >= 0)
    return is_sorted & _within(ts, jnp.asarray(t0, ts.dtype), jnp.asarray(t1, ts.dtype), jnp)


@jit
def _simulate(
    atlas: Atlas,
    args: Any,
    integrator: Integrator,
    start: Start,
    t1: Any,
    ts: Any = None,
    dense: bool = False,
    record: bool = True,
    integrand: Integrand | None = None,
    from_guess: bool = False,
) -> tuple[Solution, Diagnosis]:
    events = EVENTS if record else None
    if dense:
        limits = limits_of(integrator, DENSE_STEPS, 0, events)
    else:
        limits = limits_of(integrator, STEPS, STEPS_PER_EVENT, events)
    sizes = OutputSizes(
        log=limits.events if record else None, steps=limits.steps if dense else None, grows=record
    )
    valid = True
    if ts is not None:
        ts = jnp.asarray(ts, float_type(start.y))
        valid = _are_valid(ts, start.t, t1)
        if not dense and len(ts):
            sizes = sizes._replace(ts=ts)
    run = launch(
        atlas,
        args,
        integrator,
        start,
        t1,
        limits,
        sizes,
        integrand=integrand,
        from_guess=from_guess,
        least_steps=LEAST_STEPS,
        valid=valid,
    )

    end = run.end
    ys = None
    patches = None
    mask = None
    interpolant = Interpolant(run.config, run.problem, run.anchors, end)
    if ts is not None:
        mask = valid & (earliest(ts) <= end.t)
        ys, patches = interpolant.at_times(ts, mask, run.saved)
    solution = Solution(
        t=end.t,
        y=run.y,
        patch=run.patch,
        result=from_code(end.status),
        stats=statistics(end.counts),
        events=_events(run) if record else Events(end.counts.events),
        ts=ts,
        ys=ys,
        patches=patches,
        mask=mask,
        names=atlas.names,
        boundary_names=atlas._boundary_names(),
        state_names=atlas.state_names,
        _interpolant=interpolant if dense else None,
        integral=run.integral,
        _carried=run.carried,
        parts=getattr(atlas, "parts", None),
        element_names=atlas._element_names(end.t, run.y, args),
    )
    return solution, diagnose(run, atlas, args)


def _events(run: Outcome) -> Events:
    log = run.log
    count = run.end.counts.events
    layout = run.config.atlas.layout
    return Events(
        count=count,
        mask=jnp.arange(len(log.t), dtype=jnp.int32) < count,
        t=log.t,
        before=layout.unpack(*log.before),
        after=layout.unpack(*log.after),
        source=log.source,
        boundary=log.position,
        to=_destinations(run),
        fired=_fired(run),
        transversality=log.transversality,
    )


def _destinations(run: Outcome) -> Array:
    """Where each event leads. The log of a system has the patch of every part."""
    parts = run.config.atlas.parts
    if parts is None:
        return run.log.to
    owner = (run.log.source[:, None] > parts.last_patch[None]).sum(1, keepdims=True)
    return jnp.take_along_axis(run.log.to, owner, 1)[:, 0]


def _fired(run: Outcome) -> Array:
    """Each event's own components of the guard vector, moved to the front, or its table's mask."""
    log = run.log
    atlas = run.config.atlas
    most = max([0, *(guard.position for guard in atlas.guards)])
    starts = np.zeros((len(atlas.zeno_guard), most + 1), np.int32)
    for guard in atlas.guards:
        if guard.position >= 0:
            # A table's start is out of range, so that its row is filled with False.
            start = atlas.codes.shape[1] if guard.kind & Kind.TABLE else guard.start
            starts[guard.patch, guard.position] = start
    first = jnp.asarray(starts)[log.source, jnp.maximum(log.position, 0)]
    components = first[:, None] + jnp.arange(atlas.widest_guard, dtype=jnp.int32)[None]
    fired = jnp.take_along_axis(log.fired, components, 1, mode="fill", fill_value=False)
    if log.scheduled is None:
        return fired
    width = max(atlas.widest_guard, atlas.longest_table)
    return _widened(fired, width) | _widened(log.scheduled, width)


def _widened(masks: Array, width: int) -> Array:
    return jnp.pad(masks, ((0, 0), (0, width - masks.shape[1])))
