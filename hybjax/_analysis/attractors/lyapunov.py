"""Lyapunov exponents through events, by Benettin's method.

A basis of perturbations is carried along the run, which goes in pieces. After each piece a QR
factorisation makes it orthonormal again, and the logarithms of R's diagonal add up to the growth.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._atlas.atlas import Atlas
from ..._compile import compiled
from ..._engine import (
    DEFAULT,
    RESULTS,
    Integrator,
    PatchChoice,
    PieceEnd,
    as_state,
    begin,
    check_integrator,
    float_type,
    go_on,
    jit,
    patch_index,
    pointwise,
    raise_unless_ok,
    refuse,
)
from ..._engine.pointwise import flat, has_timer, ravel
from ..._numerics.derivatives import by_forward_mode, explicit
from ..._numerics.gram_schmidt import (
    TangentBasis,
    memory_units,
    nonzero,
    orthonormalise,
    refill,
    state_logs,
)
from ..._numerics.lockstep import select

# A piece aims at this many steps, which makes its QR factorisation cheap beside it.
_PIECE_STEPS = 128
# A piece that needs more steps or events than this is tried again shorter.
_MOST_PIECE_STEPS = 16 * _PIECE_STEPS
# Even the shortest piece takes several steps, since the first are cautious.
_FEW_STEPS = 10
# The first piece's share of the run.
_FIRST_SHARE = 2.0**-20
# The most that a piece grows or shrinks on the last.
_MOST_CHANGE = 4
# The columns may grow apart in one piece by this share of the digits. What they grow apart by is
# lost from the slowest in the QR factorisation.
_MOST_SPREAD = 0.25
# After an event or in sliding, a column with no more than this many roundings left has collapsed.
_COLLAPSED = 64


def lyapunov(
    atlas: Atlas,
    t0: ArrayLike,
    t1: ArrayLike,
    y0: PyTree,
    args: Any = None,
    *,
    transient: ArrayLike = 0.0,
    patch: PatchChoice = None,
    integrator: Integrator = DEFAULT,
    throw: bool = True,
) -> Float[Array, " n"]:
    """The Lyapunov spectrum: the mean rates at which perturbations of `y0` grow, largest first.

    There is one exponent for each float of the state, per unit of time. A direction that a
    reset or a sliding motion collapses has the exponent `-inf`. The average runs from
    `t0 + transient` to `t1`, and its error falls as the inverse of that time on a periodic
    orbit. Memory does not depend on the length of the run, under `jax.grad` too, where the cost
    grows with the number of parameters instead.

    Args:
        atlas: the system.
        t0: the start of the run.
        t1: its end.
        y0: the initial state.
        args: the parameters.
        transient: how long to wait before averaging. The perturbations use this time to settle
            into their directions, as the state does to reach its attractor.
        patch: the initial patch. By default it is the first that contains `y0`.
        integrator: how to integrate. Its tolerances hold for the perturbations too. The budgets
            `max_steps` and `max_events` are for the whole run, and by default there are none.
        throw: whether a run that fails or stops before `t1` raises. Otherwise it gives NaN.

    Example:
        ```python
        import hybjax as hj

        m = hj.models.hopper()
        exponents = hj.lyapunov(m.atlas, 0.0, 1000.0, m.y0, m.args, transient=100.0)
        print(exponents.round(1))  # 0 along the gait and -0.2 across it
        ```
    """
    index = patch_index(atlas, patch)
    y0 = as_state(y0)
    dtype = float_type(y0)
    check_integrator(integrator, dtype)
    t0 = jnp.asarray(t0, dtype)
    t1 = jnp.asarray(t1, dtype)
    transient = jnp.asarray(transient, dtype)
    if t0.ndim or t1.ndim or transient.ndim:
        raise ValueError("t0, t1 and `transient` must be scalars. Use jax.vmap for a batch.")
    exponents, (result, t) = _lyapunov(atlas, t0, t1, transient, y0, args, index, integrator)
    if not throw:
        return exponents
    # A Stop is no failure elsewhere, but here it leaves no long run to average over.
    stopped = jnp.asarray(result == RESULTS.stopped)[None]
    exponents = refuse(exponents, stopped, ("The run ended at a Stop, so it has no exponents.",))
    return raise_unless_ok(exponents, result, _where, t, result == RESULTS.invalid_time)


def _where(t: Any, invalid_time: Any) -> str:
    if invalid_time:
        return "in hj.lyapunov, which needs a finite t1 and t0 <= t0 + transient < t1"
    return f"in hj.lyapunov, near t = {t}"


class _TangentRun(NamedTuple):
    """The run and its perturbations, between two pieces."""

    point: PieceEnd
    fresh: Array  # whether the first patch has yet to be entered
    basis: TangentBasis
    units: Array  # of the basis's rows; 0 for a row that has always been zero
    logs: Array  # the growth of each column so far
    averaging: Array  # whether the transient is over
    length: Array  # of the next piece
    steps: Array  # of all the pieces so far
    events: Array
    result: RESULTS


class _TangentMap(eqx.Module):
    """Carries a basis along the system's flow. The basis's rows are a point's `coordinates`."""

    atlas: Atlas
    args: Any
    integrator: Integrator

    def coordinates(self, point: PieceEnd) -> Array:
        """The state, then what the epoch remembers. Only a timer reads the time of entry."""
        carried = point.carried.as_timers_read(has_timer(self.atlas, point.patch))
        return flat((point.y, carried.entered, carried.context))

    def slides(self, point: PieceEnd) -> Array:
        """Whether the point's patch keeps it on a surface."""
        return pointwise.slides(self.atlas, point.patch)

    def unstarted(self, t0: Array, y0: PyTree, patch: Array) -> PieceEnd:
        """A point whose patch is yet to be entered. Running `begin` would compile a second run."""

        def start() -> PieceEnd:
            point, _ = begin(self.atlas, t0, t0, y0, self.args, integrator=self.integrator)
            return point

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(start))
        return blank._replace(t=t0, y=y0, patch=patch)

    def push_forward(self, run: _TangentRun, basis: Array, t: Array) -> tuple[Array, tuple]:
        """The basis, carried on to `t` by the tangent map, and what `go_on` returns."""
        point = run.point
        carried = point.carried
        x, unravel = ravel((point.y, carried.entered, carried.context))

        def flow(x: Array) -> tuple[Array, tuple]:
            y, entered, context = unravel(x)
            start = point._replace(y=y, carried=carried._replace(entered=entered, context=context))
            end, result, stats = go_on(
                self.atlas, start, t, self.args, integrator=self.integrator, fresh=run.fresh
            )
            return self.coordinates(end).astype(basis.dtype), (end, result, stats)

        def push(column: Array) -> tuple[Array, tuple]:
            _, pushed, outcome = jax.jvp(flow, (x,), (column.astype(x.dtype),), has_aux=True)
            return pushed, outcome

        return jax.vmap(push, in_axes=1, out_axes=(1, None))(basis)


@jit
def _lyapunov(
    atlas: Atlas,
    t0: Array,
    t1: Array,
    transient: Array,
    y0: PyTree,
    args: Any,
    patch: Array,
    integrator: Integrator,
) -> tuple[Array, tuple[RESULTS, Array]]:
    """The exponents, with the run's result and the time at which it ended."""
    for_a_piece = dataclasses.replace(
        integrator, max_steps=_MOST_PIECE_STEPS, max_events=_MOST_PIECE_STEPS
    )
    tangent_map = _TangentMap(atlas, args, for_a_piece)
    settled = t0 + transient

    def unfinished(run: _TangentRun) -> Array:
        return (run.result == RESULTS.successful) & (run.point.t < t1)

    def next_piece(run: _TangentRun) -> _TangentRun:
        run = _end_transient(run, settled)
        run = _piece(tangent_map, run, settled, t1)
        return _check_budgets(run, integrator)

    def spectrum() -> tuple[Array, tuple[RESULTS, Array]]:
        start = _start(tangent_map, t0, settled, t1, y0, patch)
        run = jax.lax.while_loop(unfinished, next_piece, start)
        return _exponents(run, settled, t1), (run.result, run.point.t)

    return by_forward_mode(explicit(compiled(spectrum, integrator.backend)))


def _exponents(run: _TangentRun, settled: Array, t1: Array) -> Float[Array, " n"]:
    """The mean rates of growth, largest first: -inf for a lost column, and NaN after a failure."""
    ok = run.result == RESULTS.successful
    alive = nonzero(run.basis)
    logs = jnp.where(ok & alive, run.logs + state_logs(run.basis), 0)
    duration = jnp.where(ok, t1 - settled, 1)
    rates = jnp.where(alive, logs / duration, -jnp.inf)
    return jnp.where(ok, -jnp.sort(-rates), jnp.nan)


def _start(
    tangent_map: _TangentMap, t0: Array, settled: Array, t1: Array, y0: PyTree, patch: Array
) -> _TangentRun:
    """The run before its first piece. `settled` is the time at which the transient ends."""
    point = tangent_map.unstarted(t0, y0, patch)
    n = len(flat(y0))
    basis = jnp.eye(len(tangent_map.coordinates(point)), n, dtype=t0.dtype)
    valid = jnp.isfinite(t1 - t0) & (t0 <= settled) & (settled < t1)
    return _TangentRun(
        point=point,
        fresh=jnp.array(True),
        basis=basis,
        units=memory_units(basis, jnp.zeros_like(basis[:, 0])),
        logs=jnp.zeros(n, t0.dtype),
        averaging=settled == t0,
        length=jax.lax.stop_gradient(t1 - t0) * _FIRST_SHARE,
        steps=jnp.zeros((), int),
        events=jnp.zeros((), int),
        result=RESULTS.where(valid, RESULTS.successful, RESULTS.invalid_time),
    )


def _end_transient(run: _TangentRun, settled: Array) -> _TangentRun:
    """Forgets the transient's growth, and its losses of rank, once it is over."""

    def restart() -> _TangentRun:
        basis = refill(run.basis)
        return run._replace(basis=basis, logs=-state_logs(basis), averaging=~run.averaging)

    return jax.lax.cond(~run.averaging & (run.point.t >= settled), restart, lambda: run)


def _piece(tangent_map: _TangentMap, run: _TangentRun, settled: Array, t1: Array) -> _TangentRun:
    """Tries one piece of the run, and keeps it unless it stretches the basis too unevenly."""
    eps = jnp.finfo(t1.dtype).eps
    t = run.point.t
    shortest = 2 * eps * jnp.maximum(jnp.abs(t), eps * (t1 - settled))  # Two ulps of the time.
    length = jnp.maximum(run.length, shortest)
    goal = jnp.where(run.averaging, t1, settled)
    end = jax.lax.stop_gradient(t + length)
    end = jnp.where(end < goal, end, goal)
    ahead, spread, stats = _advance(tangent_map, run, end)
    steps = stats["num_accepted_steps"]
    events = stats["num_events"]

    # No shorter piece would divide what a single event does to the basis.
    indivisible = (events <= 1) & (steps <= _FEW_STEPS)
    limit = -jnp.log(eps) * _MOST_SPREAD
    uneven = (ahead.result == RESULTS.successful) & (spread > limit) & ~indivisible
    # A shorter piece may avoid these failures.
    curable = RESULTS.nonfinite, RESULTS.max_steps_reached, RESULTS.max_events_reached
    too_long = jnp.any(jnp.array([ahead.result == result for result in curable]))
    retry = (uneven | too_long) & (run.length > shortest)

    # The next piece aims at half the limit, and at the usual number of steps.
    growth = jnp.minimum(limit / 2 / spread, _PIECE_STEPS / jnp.maximum(steps, events))
    growth = jnp.where(spread > limit, 1, jnp.clip(growth, 1 / _MOST_CHANGE, _MOST_CHANGE))
    length = jnp.where(retry, jnp.minimum(length, end - t) / _MOST_CHANGE, length * growth)
    run = select(retry, run, ahead)
    return run._replace(length=jax.lax.stop_gradient(length).astype(t1.dtype))


def _advance(
    tangent_map: _TangentMap, run: _TangentRun, end: Array
) -> tuple[_TangentRun, Array, dict[str, Array]]:
    """The run at `end`, the range of the logarithms of its basis's growth, and the work done."""
    perturbations = run.basis * _divisor(run.units)
    moved, (point, result, stats) = tangent_map.push_forward(run, perturbations, end)
    units = memory_units(moved, run.units)
    moved = moved / _divisor(units)
    sizes = jnp.max(jnp.maximum(jnp.abs(moved), jnp.abs(run.basis)), axis=1)
    may_collapse = (stats["num_events"] > 0) | tangent_map.slides(point)
    noise = jnp.where(may_collapse, _COLLAPSED * jnp.finfo(end.dtype).eps * sizes, 0)
    basis, logs = orthonormalise(moved, noise)
    live_logs = jax.lax.stop_gradient(jnp.where(nonzero(run.basis), logs, 0))
    overflowed = (result == RESULTS.successful) & ~jnp.all(jnp.isfinite(moved))
    ahead = run._replace(
        point=point,
        fresh=jnp.array(False),
        basis=basis,
        units=units,
        logs=run.logs + jnp.where(jnp.isfinite(logs), logs, 0),
        steps=run.steps + stats["num_steps"],
        events=run.events + stats["num_events"],
        result=RESULTS.where(overflowed, RESULTS.nonfinite, result),
    )
    spread = jnp.max(live_logs, initial=0) - jnp.min(live_logs, initial=0)
    return ahead, spread, stats


def _check_budgets(run: _TangentRun, integrator: Integrator) -> _TangentRun:
    """Ends a run that is over one of the budgets that the user set."""
    for spent, budget, result in (
        (run.steps, integrator.max_steps, RESULTS.max_steps_reached),
        (run.events, integrator.max_events, RESULTS.max_events_reached),
    ):
        if budget is not None:
            over = (run.result == RESULTS.successful) & (spent > budget)
            run = run._replace(result=RESULTS.where(over, result, run.result))
    return run


def _divisor(units: Array) -> Array:
    """The units of the rows as a column, with 1 for a row that has none yet."""
    return jnp.where(units > 0, units, 1)[:, None]
