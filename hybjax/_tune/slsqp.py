"""SciPy's SLSQP, on a problem without units, and with failed trials taken back."""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from .objective import Objective, Trial
from .optimality import parameter_size, sizes
from .space import Box, Vector

_FAILED = 1e30  # The loss of a failed trial. The line search then cuts the step to a tenth.
_PATIENCE = 5  # The steps in a row that may improve on no earlier one, in loss or in violation.
# SciPy's `ftol`, and how near to a bound a step counts as on it, as powers of the precision. The
# first is just above rounding, so that the caller's test of optimality ends the search and not
# SciPy's. The second leaves more room, for the error of the linear algebra in a step.
_FTOL_POWER = 0.875
_ON_BOUND_POWER = 0.75
_UNLIMITED = 2**30  # The caller counts the steps.


class _Stop(Exception):
    """Leaves SciPy's loop."""


class Slsqp:
    """One run from `start`. SciPy's variable is the move from there, in units of `self.unit`.

    `accept(point)` is told of each step, and returns whether to go on.
    """

    def __init__(
        self, objective: Objective, box: Box, start: Trial, accept: Callable[[Trial], bool]
    ):
        self.objective = objective
        self.box = box
        self.start = start
        self.accept = accept
        self.eps = float(np.finfo(start.x.dtype).eps)
        self.is_free = box.lower < box.upper
        # SLSQP takes the Hessian for the identity at first, so its first step is about this long.
        reach = np.minimum(box.upper.astype(float) - box.lower, parameter_size(start))
        self.unit = reach[self.is_free]
        self.loss_unit = np.linalg.norm(self._per_move(start.gradient)) or 1.0
        self.constraint_units = sizes(start, start)
        self.last = self.trial = start
        self.history = [self._score(start)]
        self.idle = 0

    def run(self) -> None:
        if not self.is_free.any():
            return
        lower, upper = ((side - self.start.x.astype(float))[self.is_free] for side in self.box)
        self.limits = lower / self.unit, upper / self.unit
        rows = {"eq": self._independent(), "ineq": ~self.start.constraints.is_equality}
        with contextlib.suppress(_Stop), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            outcome = scipy.optimize.minimize(
                lambda z: min((self._at(z).value - self.start.value) / self.loss_unit, _FAILED),
                np.zeros_like(self.unit),
                jac=lambda z: self._per_move(self._step_to(z).gradient) / self.loss_unit,
                method="SLSQP",
                bounds=list(zip(*self.limits, strict=True)),
                constraints=[self._constraint(kind, which) for kind, which in rows.items()],
                options={"ftol": self.eps**_FTOL_POWER, "maxiter": _UNLIMITED},
            )
            self._step_to(outcome.x)

    def _per_move(self, derivative: np.ndarray) -> np.ndarray:
        """A derivative in the parameters, as one in SciPy's variable."""
        return derivative[..., self.is_free] * self.unit

    def _independent(self) -> np.ndarray:
        """The equalities less those that repeat others, which would make SLSQP's step singular."""
        _, jacobian, is_equality = self.start.constraints
        rows = (self._per_move(jacobian) / self.constraint_units[:, None])[is_equality]
        triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)  # pyright: ignore
        rank = np.sum(np.abs(np.diag(triangle)) > np.sqrt(self.eps))
        return np.flatnonzero(is_equality)[order[:rank]]

    def _constraint(self, kind: str, rows: np.ndarray) -> dict:
        """These rows as SciPy takes them. At a failed trial they keep their last values."""

        def at(z: Vector) -> Trial:
            return point if (point := self._at(z)).failure is None else self.last

        units = self.constraint_units[rows]
        return {
            "type": kind,
            "fun": lambda z: at(z).constraints.values[rows] / units,
            "jac": lambda z: self._per_move(at(z).constraints.jacobian[rows]) / units[:, None],
        }

    def _at(self, z: Vector) -> Trial:
        """The trial at SciPy's `z`. The latest is kept, as SciPy asks for each part in turn."""
        if not np.all(np.isfinite(z)):
            raise _Stop
        x = self.start.x.astype(float)
        x[self.is_free] += z * self.unit
        # SLSQP's steps end on a bound only to within rounding.
        for side, limit in zip(self.box, self.limits, strict=True):
            on_it = np.flatnonzero(self.is_free)[np.abs(z - limit) < self.eps**_ON_BOUND_POWER]
            x[on_it] = side[on_it]
        with np.errstate(over="ignore"):
            x = self.box.clip(x.astype(self.start.x.dtype))
        if not np.array_equal(x, self.trial.x):
            self.trial = self.last if np.array_equal(x, self.last.x) else self.objective(x)
        return self.trial

    def _step_to(self, z: Vector) -> Trial:
        """SLSQP asks for a gradient only where its line search has ended, so that is a step."""
        point = self._at(z)
        if point.failure is not None:
            raise _Stop
        if point is not self.last:
            self.last = point
            score = self._score(point)
            is_progress = np.all(np.any(score < np.array(self.history), axis=1))
            self.idle = 0 if is_progress else self.idle + 1
            # A gain has to be more than rounding, or the end would be put off for ever.
            self.history.append(score - np.sqrt(self.eps) * np.abs(score))
            if not self.accept(point) or self.idle == _PATIENCE:
                raise _Stop
        return point

    def _score(self, point: Trial) -> np.ndarray:
        """The loss and the violation. A step is idle if an earlier one is as good in both."""
        violation = np.max(point.constraints.misses() / self.constraint_units)
        return np.array([point.value, violation])
