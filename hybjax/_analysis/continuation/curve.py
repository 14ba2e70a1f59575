"""The curve of orbits in the space of `z = (x, parameters)`, as the host sees it.

`x` holds the unknowns of the return map. Their units are the user's, so lengths and angles are
taken in a metric that divides each element of `z` by its size.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._engine import Solution, jit, logged_run
from ..._numerics.tolerances import distinct, resolution
from ..orbits.return_map import ReturnMap
from ..orbits.search import EVALUATIONS, STAGES
from .corrector import CurvePoint, Planes, solve_in_planes, with_budget

# A corrector that needs more evaluations than this is better served by a shorter step.
_CORRECTOR_EVALUATIONS = 12
# Below this many tolerances a step is lost in the error.
_SHORTEST_STEP = 10
# The lengths of a run's log, each tried if the one before is too short. Each compiles again.
_LOG_LENGTHS = 2**10, 2**15, 2**20
# The corrector's budget of events is the first of these that is large enough.
_BUDGETS = (2**7, *_LOG_LENGTHS)
# That is over this many times the events of the orbit.
_SPARE_EVENTS = 4
# A short step is `rtol` to this power: well above the resolution, and yet too short for the curve
# to bend.
_SHORT_STEP_POWER = 0.4


class Snapshot(NamedTuple):
    """A run for a given time, whatever the section.

    Attributes:
        start: the `z` from which it began.
        solution: the run, with its log.
        state: its last state, in the coordinates of `z`.
        failing_patch, failing_boundary: where it failed, if it did so at a boundary.
    """

    start: np.ndarray
    solution: Solution
    state: np.ndarray
    failing_patch: np.ndarray
    failing_boundary: np.ndarray


class Curve:
    """The host's handle on the compiled corrector, and the metric that measures steps.

    In the metric each element of the state, and each parameter's range in `spans`, has size 1. With
    two parameters, the curve is where `condition(fn, jacobians, scale)` is zero.

    Attributes:
        scale: the metric, as the size of each element of `z`.
        state: the slice of `z` that holds the state. The parameters follow it.
        along_parameter: the direction in `z` of the last parameter, whose range is `span`.
        varies: which elements of `z` vary along the curve: not cyclic ones, nor whole numbers.
        resolution, distinct: those of `_numerics.tolerances`, as lengths in the metric.
        short_step, shortest_step: a length over which the curve is straight, and the least that
            is worth trying.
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
        whole_numbers = np.arange(fn.coordinates.size) >= fn.coordinates.floats
        held = fn.coordinates.cyclic | whole_numbers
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
        if not self.max_events:
            self.max_events = next((budget for budget in _BUDGETS if budget > wanted), None)
        # A plane holds each parameter, except that a condition takes the place of the first.
        first_held = self.state.stop if self.condition is None else self.state.stop + 1
        rows = list(np.eye(len(z))[first_held:])
        _, point = self.solve(z, patch, rows, stages=1, evaluations=1)
        self.widen_metric(point)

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
        return self._at_parameter(np.append(self.guess, [parameter]), patch, STAGES)

    def correct(self, z: np.ndarray, normal: np.ndarray, patch: Any) -> CurvePoint | None:
        """The corrector: the orbit in the plane through `z`, its tangent on `normal`'s side."""
        point = self.correct_in_planes(z, [normal], patch)
        return None if point is None else self.oriented(point, normal)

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
        found, point = self._at_parameter(z, patch, stages=1)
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
        rank = np.sum(singular > self.resolution)
        return right[min(rank, len(right) - 1) :]

    def run_for(self, z: np.ndarray, patch: Any, duration: float) -> Snapshot:
        """Runs from `z` for a time, whatever the section."""
        z = self.cast(z)
        time = self.cast(duration)
        patch = np.asarray(patch, np.int32)
        for log_length in _LOG_LENGTHS:
            run = _run_for(self.return_map, self.args_at, z, patch, time, log_length)
            run = jax.device_get(run)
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
        spans = self.scale[self.state.stop :]
        planes = Planes(origin=self.cast(z), rows=self.cast(rows), spans=self.cast(spans))
        patch = np.asarray(patch, np.int32)
        limits = np.array([stages, evaluations], np.int32)
        outcome = solve_in_planes(
            self.return_map, self.args_at, self.condition, self.max_events, planes, patch, limits
        )
        found, point = jax.device_get(outcome)
        return bool(found), point._replace(z=point.z.astype(float))


@jit
def _run_for(
    fn: ReturnMap, args_at: Callable, z: Any, patch: Array, duration: Array, log_length: int
) -> Snapshot:
    """The compiled part of `Curve.run_for`."""
    n = len(fn.guess)
    t, y = fn.unpack(z[:n])
    args = args_at(*z[n:])
    integrator = with_budget(fn, log_length).integrator
    solution, *failing = logged_run(fn.atlas, t, t + duration, y, args, patch, integrator)
    # The cyclic coordinates go back to where they began.
    state = fn.coordinates.replace_cyclic(fn.coordinates.pack(solution.y), z[int(fn.timed) : n])
    # JAX's arrays stand in for NumPy's until the host fetches them.
    fields: Any = (z, solution, state, *failing)
    return Snapshot(*fields)
