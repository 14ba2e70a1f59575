"""The tuning loop under constraints: SLSQP, or an optax optimiser on an augmented Lagrangian."""

from typing import Any, NamedTuple

import numpy as np

from .lagrangian import Merit, Penalty
from .objective import Trial
from .optimality import is_feasible, sizes, stationarity, tolerances
from .optimizer import DEFAULT, initial_state
from .result import Status, Tuning, TuningState
from .run import Report, Run, at_standstill
from .slsqp import Slsqp
from .step import Step

_MOST_FOR_SLSQP = 1000  # Parameters. Its step takes time in proportion to the cube of their number.
_SLSQP_STARTS = 3  # A new start forgets old curvature, and takes its units from where it is.

# A run is blocked after so many steps that end where the loss begins to fail. One is not enough, as
# new multipliers may lead away from there.
_MOST_BLOCKS = 5
_RUNAWAY = 100  # A residual that grows so many times in one step shows the penalty to be too weak.
_RETRIES = (1e1, 1e2, 1e4, 1e6)  # How much stiffer the penalty begins after each dead end.
_STRAYED = 0.99  # A dead end: an earlier point had less than this part of its violation.
_NEAR = 0.01  # The part of its size by which the last point may miss a constraint and be the best.


class _Pace(NamedTuple):
    """How the method of multipliers moves from one subproblem to the next.

    Attributes:
        solved: the multipliers are updated once the gradient is this part of the change that the
            update would make to it.
        growth: the factor by which a penalty is stiffened.
    """

    solved: float
    growth: float


# A line search can solve each subproblem well, however stiff. A fixed learning rate cannot.
_WITH_SEARCH = _Pace(0.01, 10.0)
_WITHOUT_SEARCH = _Pace(0.3, 1.5)


class ConstrainedRun(Run):
    """A descent under constraints. With the default optimiser SLSQP goes first.

    In its methods `end` is the length of `losses` at which the steps have run out, and `searches`
    says whether the optimiser has a line search.
    """

    def rank(self, point: Trial) -> Any:
        """Feasible points by their loss, and after them the others by their violation."""
        if point.failure is not None:
            return np.inf, np.inf
        return 0 if is_feasible(point, self.start) else point.constraints.violation(), point.value

    def inherit(self, earlier: TuningState) -> None:
        super().inherit(earlier)
        saved = earlier.penalty
        if saved is not None and len(saved["units"]) == len(self.start.constraints.values):
            self.reached = self.reached._replace(penalty=Penalty(**saved))

    def descend(self, steps: int, tol: float | None, report: Report) -> Status:
        end = self.reached.length + steps
        point = self.reached.point
        if self.optimizer == DEFAULT and point.x.size <= _MOST_FOR_SLSQP:
            if self._run_slsqp(end, tol, report):
                return "converged"
            if self.reached.length == end:
                return "max_steps_reached"
            # SLSQP has given up. The slower method either gets further or finds out why not.
            self._return_to_best(1)
        # A trial whose penalty overflows is a failed one.
        with np.errstate(over="ignore", invalid="ignore"):
            status = self._run_multipliers(end, tol, report)
            for stiffening in _RETRIES:
                if status == "infeasible" and self._has_strayed():
                    self._return_to_best(stiffening)
                    status = self._run_multipliers(end, tol, report)
        return status

    def _has_strayed(self) -> bool:
        """Whether a penalty that began too weak let the loss lead into a dead end.

        In a problem of least time, say, it may lead to a duration of zero. There no parameter has
        an effect on the distance covered, so no gradient leads back.
        """
        point = self.reached.point
        best = self.reached.best
        return best.constraints.violation() < _STRAYED * point.constraints.violation()

    def _return_to_best(self, stiffening: float) -> None:
        """Starts afresh at the best point, with the multipliers that fit it and a new penalty."""
        point = self.reached.best
        penalty = Penalty.at(point, stationarity(point, self.start, self.box)[0])
        self.reached = self.reached._replace(
            point=point,
            optimizer_state=initial_state(self.optimizer, self.space, point.x),
            penalty=penalty.stiffened(stiffening),
        )

    def _run_slsqp(self, end: int, tol: float | None, report: Report) -> bool:
        """Whether it found a minimum. SLSQP's own word is not taken for that."""

        def goes_on():
            return self.reached.length < end and not self._is_minimum(tol or 0)

        def accept(point: Trial) -> bool:
            self.advance(point, self.reached.optimizer_state, report)
            return goes_on()

        for _ in range(_SLSQP_STARTS):
            start = self.reached.point
            best = self.reached.best
            if goes_on():
                Slsqp(self.objective, self.box, start, accept).run()
            # A minimum of the loss is only known to about the root of the loss's precision.
            precision = np.cbrt(np.finfo(start.x.dtype).eps) if tol is None else 0
            if self._is_minimum(tol or 0, precision):
                return True
            if self.rank(self.reached.best) == self.rank(best):  # Another start would do the same.
                break
        return False

    def _is_minimum(self, absolute: float, relative: float = 0) -> bool:
        """Whether the last point meets the Karush-Kuhn-Tucker conditions within these errors."""
        point = self.reached.point
        if not is_feasible(point, self.start):
            return False
        multipliers, rest = stationarity(point, self.start, self.box)
        terms = np.abs(point.gradient) + np.abs(multipliers) @ np.abs(point.constraints.jacobian)
        return bool(np.all(np.abs(rest) <= absolute + relative * terms))

    def _run_multipliers(self, end: int, tol: float | None, report: Report) -> Status:
        """Descends the augmented Lagrangian, and updates it whenever it is nearly minimised."""
        blocks = 0
        while True:
            point, _, state, length, penalty = self.reached
            penalty = penalty or Penalty.at(point, np.zeros_like(point.constraints.values))
            merit = Merit(self.objective, penalty, point)
            step = Step(merit, self.optimizer, self.box, penalty.added_to(point), self.units)
            is_met = np.all(np.abs(penalty.residuals(point)) <= tolerances(point, self.start))
            is_flat = np.max(np.abs(step.gradient)) <= (tol or 0)
            if is_met and is_flat and step.start.failure is None:
                return "converged"
            if length == end:
                return "max_steps_reached"
            taken = step.take(state, self.start.x) if step.gradient.any() else None
            searches = bool(step.searched) or not step.gradient.any()
            if taken is not None:
                reached = merit.plain[taken[0].x.tobytes()]
                self._accept_step(penalty, reached, taken[1], searches, report)
                blocks += step.fails_near(taken[0].x)
                if blocks > _MOST_BLOCKS:
                    return "blocked"
                continue
            if self.rescale():
                continue
            is_blocked = step.is_blocked() or step.start.failure is not None
            blocks += is_blocked
            if is_met or penalty.dominates(point) or penalty.is_stiffest() or blocks > _MOST_BLOCKS:
                status = at_standstill(tol) if is_met else "infeasible"
                return "blocked" if is_blocked else status
            self._set_penalty(penalty.updated(point, _WITH_SEARCH.growth), searches)

    def _accept_step(
        self, penalty: Penalty, point: Trial, state: Any, searches: bool, report: Report
    ) -> None:
        """Takes a step that was found, and adapts the penalty to it."""
        pace = _WITH_SEARCH if searches else _WITHOUT_SEARCH
        before = self.reached.point
        after = penalty.added_to(point)
        residual_growth = penalty.largest_residual(point) / max(penalty.largest_residual(before), 1)
        if searches and residual_growth > _RUNAWAY and not penalty.is_stiffest():
            return self._set_penalty(penalty.stiffened(pace.growth), searches)
        self.reached = self.reached._replace(point=point, optimizer_state=state, penalty=penalty)
        gradient = np.where(self.box.active(point.x, after.gradient), 0, after.gradient)
        gain = penalty.added_to(before).value - after.value
        # Along a kink the gradient never shrinks, but the gains do.
        is_crawling = searches and gain < pace.solved**2 * penalty.energy(point)
        if is_crawling or np.linalg.norm(gradient) < pace.solved * penalty.pull(point):
            is_missed = np.abs(penalty.residuals(point)) > tolerances(point, self.start)
            factor = np.where(is_missed & penalty.is_slow(point), pace.growth, 1)
            self._set_penalty(penalty.updated(point, factor), searches)
        elif not searches and residual_growth > 1 and gain > 0:
            self._set_penalty(penalty.stiffened(pace.growth), searches)
        self.advance(point, self.reached.optimizer_state, report)

    def _set_penalty(self, penalty: Penalty, searches: bool) -> None:
        """A line search then forgets the old penalty's curvature. Momentum and schedules go on."""
        if searches:
            self._forget_curvature()
        self.reached = self.reached._replace(penalty=penalty)

    def result(self, status: Status) -> Tuning:
        if status == "converged" or (status != "infeasible" and self._is_last_better()):
            self.reached = self.reached._replace(best=self.reached.point)
        return super().result(status)

    def _is_last_better(self) -> bool:
        """A penalty nears a constraint from outside, so the best feasible point may be the start.

        The last is better if it is nearly feasible, and its loss is less even after paying twice
        the multipliers' price for what it misses.
        """
        point, best, _, _, penalty = self.reached
        misses = point.constraints.misses()
        if penalty is None or np.any(misses > _NEAR * sizes(point, self.start)):
            return False
        price = 2 * np.abs(penalty.estimate(point))
        return bool(point.value + price @ misses < best.value + price @ best.constraints.misses())
