"""The curve of orbits in the space of `z = (x, parameters)`, and the compiled steps along it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._compile import compiled
from ..._engine import Solution, jit, logged_run
from ..._numerics.derivatives import frozen, value_and_jacobian
from ..._numerics.newton import Linearisation
from ..._numerics.tolerances import distinct, least_scale, resolution
from ..orbits.periodic_orbit import assemble
from ..orbits.result import Orbit
from ..orbits.return_map import Outputs, ReturnMap
from ..orbits.search import EVALUATIONS, FOUND, STAGES, period_error, search

# A corrector that needs more evaluations than this is better served by a shorter step.
_CORRECTOR_EVALUATIONS = 12
# Below this many tolerances a step is lost in the error.
_SHORTEST_STEP = 10
# The lengths of a run's log, each tried if the one before is too short. Each compiles again.
_LOG_LENGTHS = 2**10, 2**15, 2**20
# The corrector's budget of events is the first of these that is over so many times the orbit's.
_BUDGETS = (2**7, *_LOG_LENGTHS)
_SPARE_EVENTS = 4
# A short step is `rtol` to this power: well above the resolution, and yet too short for the curve
# to bend.
_SHORT_STEP_POWER = 0.4


class CurvePoint(NamedTuple):
    """An orbit on the curve, in NumPy arrays.

    Attributes:
        z: the unknowns of the return map, and then the one or two parameters.
        orbit: what the user sees of it.
        jacobian: of the residual with respect to `z`, each row in its own units.
        scale: the size of each element of `z`.
        events: a fingerprint of its events.
        halfway: the state at half the returns less that at all of them.
        period_error: the relative effect on the period of the least change that is resolved.
        tangent: the direction in which the curve goes on.
    """

    z: np.ndarray
    orbit: Orbit
    jacobian: np.ndarray
    scale: np.ndarray
    events: np.ndarray
    halfway: np.ndarray
    period_error: np.ndarray
    tangent: np.ndarray

    @property
    def parameter(self) -> float:
        """The one that goes from `start` to `stop`."""
        return float(self.z[-1])

    @property
    def multipliers(self) -> np.ndarray:
        return np.asarray(self.orbit.multipliers)

    @property
    def moduli(self) -> np.ndarray:
        return np.abs(self.multipliers).astype(float)

    def has_events_of(self, other: "CurvePoint") -> bool:
        return bool(np.all(self.events == other.events))

    def with_parameter(self, value: float) -> "CurvePoint":
        """With exactly this `parameter`, which the corrector met only to within its tolerance."""
        return self._replace(z=np.append(self.z[:-1], value))


class Snapshot(NamedTuple):
    """A run for a given time, whatever the section.

    Attributes:
        start: the `z` from which it began.
        solution: the run, with its log.
        state: its last state, in the coordinates of `z`.
        failing_guard: the index of the boundary at fault, if it failed at one.
    """

    start: np.ndarray
    solution: Solution
    state: np.ndarray
    failing_guard: np.ndarray


class Curve:
    """The host's handle on the compiled corrector, and the metric that measures steps.

    In the metric each element of the state, and each parameter's range in `spans`, has size 1. With
    two parameters, the curve is where `condition(fn, jacobians, scale)` is zero.

    Attributes:
        scale: the metric, as the size of each element of `z`.
        state: the slice of `z` that holds the state. The parameters follow it.
        along_parameter: the direction in `z` of the last parameter, whose range is `span`.
        resolution, distinct: those of `numerics.tolerances`, as lengths in the metric.
    """

    def __init__(
        self, fn: ReturnMap, args_at: Callable, *spans: float, condition: Callable | None = None
    ):
        self.return_map = dataclasses.replace(fn, args=None)  # `args_at` gives them.
        self.args_at = args_at
        self.condition = condition
        self.span = spans[-1]
        self.guess = np.asarray(fn.guess)
        self.rtol = float(fn.rtol)
        self.resolution = float(resolution(self.rtol))
        self.distinct = float(distinct(self.rtol))
        self.short_step = self.rtol**_SHORT_STEP_POWER
        self.shortest_step = _SHORTEST_STEP * self.rtol
        self.scale = np.append(np.zeros(len(self.guess)), spans)
        self.along_parameter = np.eye(len(self.scale))[-1]
        self.state = slice(int(fn.timed), len(self.guess))
        self.max_events = fn.integrator.max_events
        # The elements of `z` that vary along the curve: neither cyclic nor whole numbers.
        held = fn.coordinates.cyclic | (np.arange(fn.coordinates.size) >= fn.coordinates.floats)
        self.varies = np.ones(len(self.scale), bool)
        self.varies[self.state] = ~held

    def widen_metric(self, point: CurvePoint) -> None:
        """Keeps the largest sizes seen, so that steps do not shrink along with an orbit."""
        self.scale[:-1] = np.fmax(self.scale, point.scale)[:-1]
        # With two parameters the first has no range, and may go far.
        first = slice(self.state.stop, -1)
        self.scale[first] = np.maximum(self.scale[first], np.abs(point.z[first]))

    def calibrate(self, z: np.ndarray, patch: Any, period: float) -> None:
        """Sets the metric and a budget of events from an orbit whose events are to stay the same.

        Beyond a border a run may never return, and the budget makes it fail soon.
        """
        wanted = _SPARE_EVENTS * self.run_for(z, patch, period).solution.events.count
        self.max_events = self.max_events or next((n for n in _BUDGETS if n > wanted), None)
        rows = np.eye(len(z))[self.state.stop + (self.condition is not None) :]
        self.widen_metric(self.solve(z, patch, list(rows), stages=1, evaluations=1)[1])

    def scaled(self, vector: np.ndarray) -> np.ndarray:
        """A change of `z` in the units of the metric."""
        return np.where(self.varies, vector / self.scale, 0)

    def axes(self) -> np.ndarray:
        """A unit vector along each element of the state that varies, and then each parameter."""
        return np.diag(self.scale)[self.varies][self.state.start :]

    def length(self, vector: np.ndarray) -> float:
        return float(np.linalg.norm(self.scaled(vector)))

    def unit(self, vector: np.ndarray) -> np.ndarray:
        return vector / self.length(vector)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(self.scaled(a) @ self.scaled(b))

    def search(self, parameter: float, patch: Array) -> tuple[bool, CurvePoint]:
        """The first orbit, from the user's guess."""
        return self._at_parameter(np.append(self.guess, parameter), patch, STAGES)

    def correct(self, z: np.ndarray, normal: np.ndarray, patch: Any) -> CurvePoint | None:
        """The corrector: the orbit in the plane through `z`, its tangent on `normal`'s side."""
        point = self.correct_in_planes(z, [normal], patch)
        return point and self.oriented(point, normal)

    def correct_in_planes(
        self, z: np.ndarray, normals: list[np.ndarray], patch: Any
    ) -> CurvePoint | None:
        """The orbit in the planes through `z` that have these normals."""
        rows = [self.scaled(self.unit(normal)) / self.scale for normal in normals]
        found, point = self.solve(z, patch, rows, stages=1, evaluations=_CORRECTOR_EVALUATIONS)
        return point if found else None

    def correct_at_parameter(
        self, z: np.ndarray, heading: np.ndarray, patch: Any
    ) -> CurvePoint | None:
        """The orbit near `z` at exactly its value of the parameter."""
        found, point = self._at_parameter(z, patch, 1)
        return self.oriented(point, heading) if found else None

    def oriented(self, point: CurvePoint, heading: np.ndarray) -> CurvePoint:
        """The point with its tangent: the null vector of the Jacobian nearest to `heading`.

        Where two branches cross there are several, and the nearest stays on this branch.
        """
        null = self.null_space(point)
        weights = null @ self.scaled(heading)
        tangent = weights @ null if np.any(weights) else null[-1]
        return point._replace(tangent=self.unit(tangent * self.scale))

    def null_space(self, point: CurvePoint) -> np.ndarray:
        """The directions in which the equations still hold, as rows orthonormal in the metric."""
        _, singular, right = np.linalg.svd(point.jacobian * self.scale)
        return right[min(np.sum(singular > self.resolution), len(right) - 1) :]

    def run_for(self, z: np.ndarray, patch: Any, duration: float) -> Snapshot:
        """Runs from `z` for a time, whatever the section."""
        z = self.cast(z)
        time = self.cast(duration)
        patch = np.asarray(patch, np.int32)
        runs = (_run_for(self.return_map, self.args_at, z, patch, time, n) for n in _LOG_LENGTHS)
        for run in map(jax.device_get, runs):
            if run.solution.events.count < len(run.solution.events.t):
                break
        return run  # pyright: ignore[reportPossiblyUnboundVariable]

    def cast(self, x: Any) -> Any:
        """As a NumPy array in the precision of the run. The host itself works in float64."""
        return np.asarray(x, self.guess.dtype)

    def _at_parameter(self, z: np.ndarray, patch: Any, stages: int) -> tuple[bool, CurvePoint]:
        found, point = self.solve(z, patch, [self.along_parameter / self.span], stages, EVALUATIONS)
        return found, point.with_parameter(z[-1])

    def solve(
        self, z: np.ndarray, patch: Any, rows: list, stages: int, evaluations: int
    ) -> tuple[bool, CurvePoint]:
        """Solves for an orbit where `rows` times its distance from `z` is zero.

        Returns whether one was found, and the last point, whose tangent `oriented` has yet to set.
        `stages` and `evaluations` are those of `orbits.search`.
        """
        planes = _Planes(*map(self.cast, (z, rows, self.scale[self.state.stop :])))
        patch = np.asarray(patch, np.int32)
        limits = np.array([stages, evaluations], np.int32)
        problem = self.return_map, self.args_at, self.condition, self.max_events
        found, point = jax.device_get(_correct(*problem, planes, patch, limits))
        return bool(found), point._replace(z=point.z.astype(float))


class _Planes(NamedTuple):
    """The extra equations `rows @ (z - origin) = 0`, and the sizes of the parameters."""

    origin: Any
    rows: Any
    spans: Any


@jit
def _correct(
    fn: ReturnMap,
    args_at: Callable,
    condition: Callable | None,
    max_events: int | None,
    planes: _Planes,
    patch: Array,
    limits: Any,
) -> tuple[Array, CurvePoint]:
    """Solves the equations of the return map together with the condition and the planes."""
    fn = _with_budget(fn, max_events)
    rtol = fn.rtol
    n = len(fn.guess)
    origin, rows, spans = planes

    def map_at(z):
        return dataclasses.replace(fn, args=args_at(*z[n:]))

    def in_x(jacobians):
        return jax.tree.map(lambda jacobian: jacobian[..., :n], jacobians)

    sizes = spans + least_scale(origin[n:], rtol)

    def evaluate(z: Array, patch: Array) -> tuple[Outputs, Linearisation]:
        results = value_and_jacobian(lambda z: map_at(z)(z[:n], patch), z)
        return in_x(results[1]), map_at(z).assess(z[:n], *results)

    def with_condition(z: Array, patch: Array) -> tuple[Array, Linearisation]:
        assert condition is not None
        jacobians, system = evaluate(z, patch)
        return condition(fn, jacobians, frozen(system.scale)), system

    def linearise(z: Array, patch: Array) -> Linearisation:
        if condition is None:
            system = evaluate(z, patch)[1]
        else:
            value, slope, system = value_and_jacobian(lambda z: with_condition(z, patch), z)
            system = _extended(system, value[None], slope[None], jnp.ones_like(value)[None])
        scale = jnp.append(system.scale, sizes)
        system = system._replace(scale=scale, longest_step=jnp.append(system.longest_step, sizes))
        return _extended(system, rows @ (z - origin), rows, jnp.abs(rows) @ scale)

    def solve():
        return search(linearise, origin, patch, rtol, *limits)

    outcome = compiled(solve, fn.integrator.backend)()
    system = outcome.point.system
    found = outcome.status == FOUND
    z, outputs = outcome.corrected(rtol)
    at = system.aux._replace(outputs=outputs, jacobians=in_x(system.aux.jacobians))
    orbit = assemble(fn, z[:n], at, outcome.point.mode, found)
    jacobian = (system.jacobian / system.units[:, None])[: -len(rows)]
    error = period_error(system, rtol)
    point: Any = (z, orbit, jacobian, system.scale, at.events, at.halfway, error, z)
    return found, CurvePoint(*point)


def _with_budget(fn: ReturnMap, max_events: int | None) -> ReturnMap:
    integrator = dataclasses.replace(fn.integrator, max_events=max_events)
    return dataclasses.replace(fn, integrator=integrator)


def _extended(system: Linearisation, residual: Array, rows: Array, units: Array) -> Linearisation:
    """The system with more equations, whose Jacobian is `rows`."""
    return system._replace(
        residual=jnp.append(system.residual, residual),
        jacobian=jnp.vstack([system.jacobian, rows]),
        units=jnp.append(system.units, units),
    )


@jit
def _run_for(
    fn: ReturnMap, args_at: Callable, z: Any, patch: Array, duration: Array, log_length: int
) -> Snapshot:
    n = len(fn.guess)
    t, y = fn.unpack(z[:n])
    args = args_at(*z[n:])
    integrator = _with_budget(fn, log_length).integrator
    solution, failing_guard = logged_run(fn.atlas, t, t + duration, y, args, patch, integrator)
    state = fn.coordinates.replace_cyclic(fn.coordinates.pack(solution.y), z[int(fn.timed) : n])
    reached: Any = (z, solution, state, failing_guard)
    return Snapshot(*reached)
