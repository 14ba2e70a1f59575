"""The method of multipliers: the optax optimiser descends an augmented Lagrangian.

`lagrangian.py` has the formulas, and this file says when the penalty changes. A turn tries one
step on the *subproblem*, which is the loss with the present penalty added.

    what the turn finds                                   what follows
    a line search's step that lets a residual run away    it is dropped, and the penalty stiffened
    a step that nearly solves the subproblem              the multipliers are updated
    a step with no line search, as the residuals grow     the penalty is stiffened
    no step                                               an update and a stiffening, or an impasse

An impasse with the constraints missed may be the fault of a penalty that began too weak. The method
then starts afresh at the best point, with a stiffer one.
"""

from typing import NamedTuple

import numpy as np

from .lagrangian import Merit, Penalty
from .loop import Accept, Impasse, Method
from .objective import TrialPoint
from .optimality import stationarity, tolerances
from .run import MethodState, Run
from .step import DescentStep

# A run is blocked after so many steps that end where the loss begins to fail. One is not enough, as
# new multipliers may lead away from there.
_MOST_BLOCKS = 5
_RUNAWAY = 100  # A residual that grows so many times in one step shows the penalty to be too weak.
_RETRIES = (1e1, 1e2, 1e4, 1e6)  # How much stiffer the penalty begins after each dead end.
_STRAYED = 0.99  # A dead end: an earlier point had less than this part of its violation.


class _Pace(NamedTuple):
    """How the method of multipliers moves from one subproblem to the next.

    Attributes:
        solved: the multipliers are updated once the gradient is this part of the change that the
            update would make to it.
        growth: the factor by which a penalty is stiffened.
    """

    solved: float
    growth: float


# A line search can solve each subproblem well, however stiff.
_WITH_SEARCH = _Pace(solved=0.01, growth=10.0)
# A fixed learning rate cannot.
_WITHOUT_SEARCH = _Pace(solved=0.3, growth=1.5)


def _ignoring_overflow() -> np.errstate:
    """A trial whose penalty overflows is a failed one, and needs no warning."""
    return np.errstate(over="ignore", invalid="ignore")


class MethodOfMultipliers:
    """It has converged once the residuals vanish, and the subproblem's gradient is within `tol`.

    Where a function takes `searches`, that says whether the optimiser has a line search.

    Attributes:
        blocks: how many turns since the last fresh start have ended where the loss begins to fail.
        retries: those of `_RETRIES` that are left.
    """

    def __init__(self, run: Run, tol: float | None):
        self.run = run
        self.tol = 0 if tol is None else tol
        self.blocks = 0
        self.retries = list(_RETRIES)

    def has_converged(self, is_out_of_steps: bool) -> bool:
        point = self.run.state.point
        with _ignoring_overflow():
            penalty = self._penalty()
            penalised = penalty.added_to(point)
            gradient = self.run.box.free_gradient(point.x, penalised.gradient)
            is_flat = penalised.failure is None and np.max(np.abs(gradient)) <= self.tol
            return bool(is_flat) and self._is_met(penalty, point)

    def advance(self, accept: Accept) -> Method | Impasse:
        with _ignoring_overflow():
            impasse = self._try_step(accept)
            if impasse is Impasse.CONSTRAINTS_MISSED and self.retries and self._has_strayed():
                self.start_at_best(self.retries.pop(0))
                return self
        return self if impasse is None else impasse

    def start_at_best(self, stiffening: float = 1) -> None:
        """Starts afresh at the best point, with the multipliers that fit it and a new penalty."""
        run = self.run
        multipliers, _ = stationarity(run.best, run.start, run.box)
        penalty = Penalty.at(run.best, multipliers).stiffened(stiffening)
        run.revise(MethodState(run.best, run.fresh_optimizer_state(run.best), penalty))
        self.blocks = 0

    def _penalty(self) -> Penalty:
        """The run's, or else a first one with no multipliers."""
        point, _, penalty = self.run.state
        if penalty is None:
            return Penalty.at(point, np.zeros_like(point.constraints.values))
        return penalty

    def _is_met(self, penalty: Penalty, point: TrialPoint) -> bool:
        return bool(np.all(np.abs(penalty.residuals(point)) <= tolerances(point, self.run.start)))

    def _has_strayed(self) -> bool:
        """Whether a penalty that began too weak let the loss lead into a dead end.

        In a problem of least time, say, it may lead to a duration of zero. There no parameter has
        an effect on the distance covered, so no gradient leads back.
        """
        violation = self.run.state.point.constraints.violation()
        return self.run.best.constraints.violation() < _STRAYED * violation

    def _try_step(self, accept: Accept) -> Impasse | None:
        """One turn of the table at the top of this file."""
        run = self.run
        point = run.state.point
        penalty = self._penalty()
        merit = Merit(run.objective, penalty, point)
        step = DescentStep(merit, run.optimizer, run.box, penalty.added_to(point), run.units)
        taken = step.take(run.state.optimizer_state, run.start.x) if step.gradient.any() else None
        if taken is None:
            return self._at_standstill(step, penalty)

        penalised, optimizer_state = taken
        reached = merit.without_penalty(penalised)
        searches = bool(step.searched)
        runs_away = searches and penalty.residual_growth(point, reached) > _RUNAWAY
        if runs_away and not penalty.is_stiffest():
            stiffer = penalty.stiffened(_WITH_SEARCH.growth)
            run.revise(self._with_penalty(run.state, stiffer, searches))
        else:
            state = MethodState(reached, optimizer_state, penalty)
            adapted = self._adapted(penalty, point, reached, searches)
            accept(state if adapted is None else self._with_penalty(state, adapted, searches))
        self.blocks += step.fails_near(reached.x)
        return Impasse.LOSS_FAILS if self.blocks > _MOST_BLOCKS else None

    def _adapted(
        self, penalty: Penalty, before: TrialPoint, after: TrialPoint, searches: bool
    ) -> Penalty | None:
        """The penalty that follows a step between these points, or None if it stays."""
        pace = _WITH_SEARCH if searches else _WITHOUT_SEARCH
        penalised = penalty.added_to(after)
        gradient = self.run.box.free_gradient(after.x, penalised.gradient)
        gain = penalty.added_to(before).value - penalised.value
        # Along a kink the gradient never shrinks, but the gains do.
        is_crawling = searches and gain < pace.solved**2 * penalty.energy(after)
        if is_crawling or np.linalg.norm(gradient) < pace.solved * penalty.pull(after):
            is_missed = np.abs(penalty.residuals(after)) > tolerances(after, self.run.start)
            factor = np.where(is_missed & penalty.is_slow(after), pace.growth, 1)
            return penalty.updated(after, factor)
        if not searches and penalty.residual_growth(before, after) > 1 and gain > 0:
            return penalty.stiffened(pace.growth)
        return None

    def _at_standstill(self, step: DescentStep, penalty: Penalty) -> Impasse | None:
        """No step lowers the subproblem's loss. Changes the units or the penalty if that helps."""
        run = self.run
        if run.rescale():
            return None
        point = run.state.point
        is_met = self._is_met(penalty, point)
        is_blocked = step.is_blocked() or step.start.failure is not None
        self.blocks += is_blocked
        is_penalty_spent = penalty.dominates(point) or penalty.is_stiffest()
        if is_met or is_penalty_spent or self.blocks > _MOST_BLOCKS:
            if is_blocked:
                return Impasse.LOSS_FAILS
            return Impasse.NO_DESCENT if is_met else Impasse.CONSTRAINTS_MISSED
        # With no gradient the optimiser has not run, and is taken for one with a line search.
        searches = bool(step.searched) or not step.gradient.any()
        updated = penalty.updated(point, _WITH_SEARCH.growth)
        run.revise(self._with_penalty(run.state, updated, searches))
        return None

    def _with_penalty(self, state: MethodState, penalty: Penalty, searches: bool) -> MethodState:
        """A line search then forgets the old penalty's curvature. Momentum and schedules go on."""
        if searches:
            return MethodState(state.point, self.run.fresh_optimizer_state(state.point), penalty)
        return state._replace(penalty=penalty)
