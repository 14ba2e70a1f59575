"""The phase response curve: how a small kick shifts the timing of a stable orbit for ever.

Let θ be the asymptotic phase, P the return map and T the return time. On the section
θ(y) = θ(P(y)) - T(y) + period, so the gradient Z of θ there solves Z (I - P') = -T'.

A kick at any other time shifts the phase by Z δy - δt, where δy and δt are the changes at a later
return. So one run is given a kick of zero at each wanted time, and one reverse sweep differentiates
that shift in all of them. The run is resumed after each kick, so a kick restarts no timer.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.section import Section
from ..._engine import DEFAULT, Integrator, PieceEnd, is_ok, jit, on_section, refuse, to_section
from ..._engine.pointwise import flat, ravel
from ..._internals import is_concrete
from ..._numerics.derivatives import frozen
from ..._numerics.newton import max_norm
from ..._numerics.tolerances import noise
from ..arguments import check_orbit_problem, orbit_integrator
from .coordinates import cyclic_elements
from .evaluation import MapEvaluation
from .periodic_orbit import assemble, feels_time, fixed_point, reduced_jacobian
from .result import Orbit
from .return_map import Options, ReturnMap

# The given orbit may be this far from the true one, relatively, as after loose tolerances.
_NEAR = 1e-3
# The length of the run. The kicks come in the second period, so that none is at an end of it.
_PERIODS = 3

_FORCED = (
    "A forced orbit returns to the phase of its forcing after any small kick, so it has no phase "
    "response. This system, or its section, depends on the time or has a clock."
)
_FAULTS = (
    "`orbit` is the result of a search that failed.",
    "`ts` must be finite.",
    "`orbit` is not an orbit of this system. Pass the section, `args` and `returns` with which it "
    "was found.",
    _FORCED,
    "The orbit is not stable, so the states near it have no asymptotic phase. Nor do those near "
    "one of a family, as with a conserved quantity.",
    "A run along the orbit failed, or its derivative is not finite, as at a grazing.",
)


class _KickedRun(NamedTuple):
    """The run with the kicks, between two of its pieces.

    Attributes:
        point: where it has got to.
        crossings, kicks: how many of each it has had.
        origin: the time from which the kicks' delays count, which is the first period's end.
    """

    point: PieceEnd
    crossings: Array | int
    kicks: Array | int
    origin: Array


def phase_response(
    atlas: Atlas,
    section: Section,
    orbit: Orbit,
    ts: ArrayLike,
    args: Any = None,
    *,
    returns: int | None = None,
    cyclic: PyTree | None = None,
    integrator: Integrator = DEFAULT,
    throw: bool = True,
) -> PyTree[Array]:
    """The gradient of the asymptotic phase along a stable orbit of a system without forcing.

    A small kick `dy` at one of the times makes all that happens long after come earlier, by the
    product of `dy` with the response there. The response jumps at events. It is differentiable in
    `ts`, in `args` and in the leaves of the atlas, with the orbit moving along.

    Args:
        atlas: the system.
        section: the section on which the orbit was found.
        orbit: from `periodic_orbit`, `multiple_shooting` or a branch.
        ts: times after the orbit's point on the section, of any shape and in any order. If the
            section is at an event, 0 is just after it and the period just before it.
        args: those of the orbit.
        returns: how many times the orbit crosses the section. By default its `least_returns`, or
            1 if that is traced.
        cyclic: as for `periodic_orbit`. By default, that of the orbit.
        integrator: as for `periodic_orbit`.
        throw: whether to raise if the orbit has no phase response, or to return NaN.

    Returns:
        The response in units of time, shaped like the state with the axes of `ts` in front. It is
        zero for the whole numbers and keys of a `Discrete`.

    Example:
        ```python
        import hybjax as hj

        m = hj.models.izhikevich()
        orbit = hj.periodic_orbit(m.atlas, m.section, m.y0, m.args)
        response = hj.phase_response(m.atlas, m.section, orbit, [0.0, 2.0, 4.0], m.args)
        print(response.shape)  # (3, 2)
        ```
    """
    if not isinstance(orbit, Orbit):
        raise TypeError(f"`orbit` must be an hj.Orbit, not {type(orbit).__name__}.")
    if jnp.ndim(orbit.t):
        raise ValueError("`orbit` is a batch of orbits. Map over it with jax.vmap.")
    if returns is None:
        returns = max(int(orbit.least_returns), 1) if is_concrete(orbit.least_returns) else 1
    check_orbit_problem(atlas, section, returns, None)
    marks = orbit._cyclic if cyclic is None else cyclic_elements(cyclic, orbit.y)
    options = Options(
        forcing_period=None,
        conserved=None,
        integrator=orbit_integrator(integrator, orbit.y),
        returns=int(returns),
        cyclic=marks,
    )
    ts = jnp.asarray(ts, orbit.t.dtype)
    response, faults = _respond(atlas, section, orbit, ts, args, options)
    return refuse(response, faults, _FAULTS) if throw else response


@jit
def _respond(
    atlas: Atlas, section: Section, given: Orbit, ts: Array, args: Any, options: Options
) -> tuple[PyTree, Bool[Array, " faults"]]:
    """The response, and which of the `_FAULTS` hold."""
    fn = ReturnMap.of(atlas, section, frozen(given.t), frozen(given.y), args, options)
    if fn.timing.clocked:
        raise ValueError(_FORCED)
    # Solving again checks the orbit against `args`, and makes it move with them.
    x, at, patch, outcome = fixed_point(fn, given.patch)
    found = outcome.found
    orbit = frozen(assemble(fn, x, at, patch, found))
    scale = frozen(outcome.point.system.scale)
    faults = [
        ~given.ok,
        ~jnp.all(jnp.isfinite(ts)),
        ~found | ~_is_same(fn, frozen(given), orbit, scale),
        feels_time(at.jacobians.end) if fn.timed else False,
        ~orbit.stable,
    ]
    valid = ~jnp.any(jnp.array(faults))
    delays = jnp.where(valid, _within_period(ts.ravel(), at.outputs.period, fn.rtol), 0)
    rows, ran = _responses(fn, x, patch, delays, _phase_gradient(fn, at, valid))
    rows = jnp.where(valid & ran, rows, jnp.nan)
    return _like_state(given.y, rows, ts.shape), jnp.array([*faults, ~ran])


def _responses(
    fn: ReturnMap, x: Array, patch: Array, delays: Array, gradient: Array
) -> tuple[Float[Array, "delays floats"], Bool[Array, ""]]:
    """The response at each delay, in any order, and whether the run and its sweep went well."""
    order = jnp.argsort(delays)
    kicks = jnp.zeros((len(delays), fn.coordinates.floats), x.dtype)
    rows, ran = jax.grad(_phase_shift, has_aux=True)(kicks, delays[order], fn, x, patch, gradient)
    return rows[jnp.argsort(order)], ran & jnp.all(jnp.isfinite(rows))


def _is_same(fn: ReturnMap, given: Orbit, orbit: Orbit, scale: Array) -> Bool[Array, ""]:
    """Whether the orbit that was found again is the given one, which may run it several times."""
    moved = fn.coordinates.pack(orbit.y) - fn.coordinates.pack(given.y)
    periods = given.period / orbit.period
    whole = jnp.abs(periods - jnp.maximum(jnp.round(periods), 1)) < _NEAR * periods
    return whole & (max_norm(moved / scale[fn.state_places]) < _NEAR)


def _within_period(ts: Array, period: Array, rtol: Array) -> Array:
    """The times less whole periods. One within error of a period's end is put just before it."""
    error = frozen(noise(rtol) * period)
    periods = jnp.where(
        ts > error, jnp.ceil((ts - error) / period) - 1, jnp.floor((ts + error) / period)
    )
    delays = ts - frozen(periods) * period
    # This clips the value and keeps the derivative.
    return delays + frozen(jnp.clip(delays, 0, period - error) - delays)


def _phase_gradient(fn: ReturnMap, at: MapEvaluation, valid: Array) -> Float[Array, " floats"]:
    """The gradient of the phase at the orbit's point, for an epoch that begins there."""
    floats = fn.float_places
    jacobian = jnp.where(valid, reduced_jacobian(fn, at.jacobians, valid)[floats, floats], 0)
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    return jnp.linalg.solve((jacobian - identity).T, at.jacobians.period[floats])


def _phase_shift(
    kicks: Array, delays: Array, fn: ReturnMap, x: Array, patch: Array, gradient: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The phase after kicks at increasing delays, to first order, and whether the run went well.

    Each piece of the run ends at a stop or at a crossing, so their number is known.
    """
    pieces = len(delays) + _PERIODS * fn.returns
    # After the last kick comes one that is never due.
    delays = jnp.append(delays, jnp.inf)
    kicks = jnp.pad(kicks, ((0, 1), (0, 0)))

    def piece(run: _KickedRun, fresh: Array) -> tuple[_KickedRun, Array]:
        in_first_period = run.crossings < fn.returns
        due = jnp.where(in_first_period, jnp.inf, run.origin + delays[run.kicks])
        # A kick that is overdue comes now, and its time keeps its derivative.
        due = due + frozen(jnp.where(due < run.point.t, run.point.t - due, 0))
        point, result, crossed = to_section(
            fn.atlas, fn.section, run.point, due, fn.args, fn.integrator, fresh
        )
        floats, unravel = ravel(point.y)
        kick = jnp.where(crossed, 0, kicks[run.kicks])
        run = _KickedRun(
            point=point._replace(y=unravel(floats + kick)),
            crossings=run.crossings + crossed,
            kicks=run.kicks + ~crossed,
            origin=jnp.where(in_first_period, point.t, run.origin),
        )
        return run, is_ok(result)

    t, y = fn.unpack(x)
    start = on_section(fn.atlas, fn.section, t, y, fn.args, patch, fn.integrator)
    is_first = jnp.arange(pieces) == 0
    run, ok = jax.lax.scan(piece, _KickedRun(start, crossings=0, kicks=0, origin=t), is_first)
    phase = gradient @ flat(run.point.y) - run.point.t
    return phase, jnp.all(ok) & (run.crossings == _PERIODS * fn.returns)


def _like_state(y: PyTree, rows: Float[Array, "times floats"], shape: tuple) -> PyTree:
    """The rows as a state with the axes of `shape` in front, and zeros for its whole numbers."""
    floats, others = eqx.partition(y, eqx.is_inexact_array)
    zeros = jax.tree.map(lambda x: jnp.zeros((len(rows), *np.shape(x)), rows.dtype), others)
    _, unravel = ravel(floats)
    response = eqx.combine(jax.vmap(unravel)(rows), zeros)
    return jax.tree.map(lambda x: x.reshape((*shape, *x.shape[1:])), response)
