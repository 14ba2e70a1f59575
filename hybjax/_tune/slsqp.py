"""The default method under constraints: SciPy's SLSQP (sequential least-squares programming).

A turn is one call of SciPy, on a problem without units, and with failed trials taken back. SciPy's
own word is not taken for a minimum: the Karush-Kuhn-Tucker conditions are tested after each step.
If a few calls find none, the method of multipliers takes over. That is slower, but it either gets
further or finds out why not.
"""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from .._numerics.tolerances import CLEAR_OF_ROUNDING
from .loop import Accept, Method
from .multipliers import MethodOfMultipliers
from .objective import Objective, TrialPoint
from .optimality import is_minimum, parameter_size, sizes
from .run import Run
from .space import Box, Vector

MOST_FOR_SLSQP = 1000  # Parameters. Its step takes time in proportion to the cube of their number.
_MOST_CALLS = 3  # A new call forgets old curvature, and takes its units from where it starts.
_FAILED = 1e30  # The loss of a failed trial. The line search then cuts the step to a tenth.
_PATIENCE = 5  # The steps in a row that may improve on no earlier one, in loss or in violation.
# SciPy's `ftol`, as a power of the precision. It is just above rounding, so that our test of
# optimality ends the search and not SciPy's.
_FTOL_POWER = 0.875
_UNLIMITED = 2**30  # The loop counts the steps.


class Slsqp:
    """It has converged once the point is a minimum within `tol`.

    Attributes:
        calls: how often it has called SciPy.
        is_gaining: whether the last call found a better point. If not, another would do the same.
    """

    def __init__(self, run: Run, tol: float | None):
        self.run = run
        self.tol = tol
        self.calls = 0
        self.is_gaining = True

    def has_converged(self, is_out_of_steps: bool) -> bool:
        """With no `tol` the test allows an error, but only after SciPy has got as far as it can."""
        if self.tol is None and (self.calls > 0 or is_out_of_steps):
            # A minimum of the loss is only known to about the root of the loss's precision.
            return self._is_minimum(relative=np.cbrt(np.finfo(self.run.start.x.dtype).eps))
        return self._is_minimum()

    def advance(self, accept: Accept) -> Method:
        run = self.run
        if self.calls == _MOST_CALLS or not self.is_gaining:
            successor = MethodOfMultipliers(run, self.tol)
            successor.start_at_best()
            return successor

        def on_step(point: TrialPoint) -> bool:
            has_steps_left = accept(run.state._replace(point=point))
            return has_steps_left and not self._is_minimum()

        rank_before = run.rank(run.best)
        _ScipyCall(run.objective, run.box, run.state.point, on_step).solve()
        self.calls += 1
        self.is_gaining = run.rank(run.best) != rank_before
        return self

    def _is_minimum(self, relative: float = 0) -> bool:
        absolute = 0 if self.tol is None else self.tol
        return is_minimum(self.run.state.point, self.run.start, self.run.box, absolute, relative)


class _LeaveScipy(Exception):
    """Leaves SciPy's loop."""


class _ScipyCall:
    """One call from `start`. SciPy's variable `z` is the move from there, in units of `unit`.

    Attributes:
        on_step: is told of each step, and returns whether to go on.
        is_free: the elements that `z` has, which are those whose bounds differ.
        limits: the lower and the upper bounds of `z`.
        last, trial: where the last step ended, and the point that SciPy last asked about.
        scores: the `_score` of the start and of each step.
        idle: how many steps in a row have improved on none of those.
    """

    def __init__(
        self,
        objective: Objective,
        box: Box,
        start: TrialPoint,
        on_step: Callable[[TrialPoint], bool],
    ):
        self.objective = objective
        self.box = box
        self.start = start
        self.on_step = on_step
        self.eps = float(np.finfo(start.x.dtype).eps)
        self.is_free = box.lower < box.upper
        # SLSQP takes the Hessian for the identity at first, so its first step is about this long.
        reach = np.minimum(box.upper.astype(float) - box.lower, parameter_size(start))
        self.unit = reach[self.is_free]
        self.limits = self._as_move(box.lower), self._as_move(box.upper)
        slope = np.linalg.norm(self._per_move(start.gradient))
        self.loss_unit = slope if slope != 0 else 1.0
        self.constraint_units = sizes(start, start)
        self.last = start
        self.trial = start
        self.scores = [self._score(start)]
        self.idle = 0

    def solve(self) -> None:
        if not self.is_free.any():
            return
        equalities = self._constraint("eq", self._independent_equalities())
        inequalities = self._constraint("ineq", ~self.start.constraints.is_equality)
        with contextlib.suppress(_LeaveScipy), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            outcome = scipy.optimize.minimize(
                self._loss,
                np.zeros_like(self.unit),
                jac=self._gradient,
                method="SLSQP",
                bounds=list(zip(*self.limits, strict=True)),
                constraints=[equalities, inequalities],
                options={"ftol": self.eps**_FTOL_POWER, "maxiter": _UNLIMITED},
            )
            self._step_to(outcome.x)

    def _loss(self, z: Vector) -> float | np.floating:
        change = self._at(z).value - self.start.value
        return min(change / self.loss_unit, _FAILED)

    def _gradient(self, z: Vector) -> Vector:
        """SLSQP asks for a gradient only where its line search has ended, so that is a step."""
        return self._per_move(self._step_to(z).gradient) / self.loss_unit

    def _as_move(self, x: Vector) -> Vector:
        """The parameters, as SciPy's variable."""
        return (x - self.start.x.astype(float))[self.is_free] / self.unit

    def _per_move(self, derivative: np.ndarray) -> np.ndarray:
        """A derivative in the parameters, as one in SciPy's variable."""
        return derivative[..., self.is_free] * self.unit

    def _independent_equalities(self) -> np.ndarray:
        """The equalities less those that repeat others, which would make SLSQP's step singular."""
        _, jacobian, is_equality = self.start.constraints
        rows = (self._per_move(jacobian) / self.constraint_units[:, None])[is_equality]
        triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)  # pyright: ignore
        rank = np.sum(np.abs(np.diag(triangle)) > np.sqrt(self.eps))
        return np.flatnonzero(is_equality)[order[:rank]]

    def _constraint(self, kind: str, rows: np.ndarray) -> dict:
        """These rows as SciPy takes them. At a failed trial they keep their last values."""

        def at(z: Vector) -> TrialPoint:
            point = self._at(z)
            return point if point.failure is None else self.last

        units = self.constraint_units[rows]
        return {
            "type": kind,
            "fun": lambda z: at(z).constraints.values[rows] / units,
            "jac": lambda z: self._per_move(at(z).constraints.jacobian[rows]) / units[:, None],
        }

    def _at(self, z: Vector) -> TrialPoint:
        """The trial at SciPy's `z`. The latest is kept, as SciPy asks for each part in turn."""
        if not np.all(np.isfinite(z)):
            raise _LeaveScipy
        x = self.start.x.astype(float)
        x[self.is_free] += z * self.unit
        # SLSQP's steps end on a bound only to within the rounding of their linear algebra.
        for side, limit in zip(self.box, self.limits, strict=True):
            is_on_it = np.abs(z - limit) < self.eps**CLEAR_OF_ROUNDING
            on_it = np.flatnonzero(self.is_free)[is_on_it]
            x[on_it] = side[on_it]
        with np.errstate(over="ignore"):
            x = self.box.clip(x.astype(self.start.x.dtype))
        if not np.array_equal(x, self.trial.x):
            self.trial = self.last if np.array_equal(x, self.last.x) else self.objective(x)
        return self.trial

    def _step_to(self, z: Vector) -> TrialPoint:
        """Takes the trial at `z` for a step, unless it is the last one again."""
        point = self._at(z)
        if point.failure is not None:
            raise _LeaveScipy
        if point is not self.last:
            self.last = point
            score = self._score(point)
            is_progress = np.all(np.any(score < np.array(self.scores), axis=1))
            self.idle = 0 if is_progress else self.idle + 1
            # A gain has to be more than rounding, or the end would be put off for ever.
            self.scores.append(score - np.sqrt(self.eps) * np.abs(score))
            if not self.on_step(point) or self.idle == _PATIENCE:
                raise _LeaveScipy
        return point

    def _score(self, point: TrialPoint) -> np.ndarray:
        """The loss and the violation. A step is idle if an earlier one is as good in both."""
        violation = np.max(point.constraints.misses() / self.constraint_units)
        return np.array([point.value, violation])
