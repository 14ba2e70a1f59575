"""The tuning loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from .lagrangian import Penalty
from .objective import Objective, Trial
from .optimizer import DEFAULT, Optimizer, initial_state
from .result import Status, Tuning, TuningState
from .space import Box, Space
from .step import Step

Report = Callable[[int, float], Any]

# Parameters whose sizes differ by more than this may leave a line search blind to the larger ones,
# as the curvatures differ by its square.
_ILL_SCALED = 1e3


class Checkpoint(NamedTuple):
    """All that a run has reached. It is replaced whole, so an interrupt cannot split an update.

    Attributes:
        point, best: the last iterate, and the best so far.
        length: how many of the run's `losses` belong to it.
        penalty: that of the augmented Lagrangian, if one is in use.
    """

    point: Trial
    best: Trial
    optimizer_state: optax.OptState
    length: int
    penalty: Penalty | None = None


def at_standstill(tol: float | None) -> Status:
    """The status when no step lowers the loss. That is convergence, unless a `tol` is unmet."""
    return "converged" if tol is None else "stalled"


class Run:
    """A descent without constraints. `bounds` and `frozen` are kept for the result's `state`."""

    def __init__(
        self,
        objective: Objective,
        start: Trial,
        optimizer: Optimizer,
        box: Box,
        bounds: Any,
        frozen: PyTree[bool],
    ):
        self.objective = objective
        self.space = objective.space
        self.optimizer = optimizer
        self.box = box
        self.bounds = bounds
        self.frozen = frozen
        self.start = start
        self.losses = [start.value]
        self.reached = Checkpoint(start, start, initial_state(optimizer, self.space, start.x), 1)
        self.units = np.ones_like(start.x)

    def rank(self, point: Trial) -> Any:
        """The best point is the one for which this is least."""
        return point.value

    def inherit(self, earlier: TuningState) -> None:
        """Takes over a history, and an optimiser's state if it is of this optimiser's kind."""
        point = self.reached.point
        state = self.reached.optimizer_state
        if jax.tree.structure(state) == jax.tree.structure(earlier.optimizer_state):
            state = earlier.optimizer_state
        # The loss or the bounds may have changed, so the old best is evaluated again.
        old_best = self.objective(self.box.clip(Space(earlier.best, self.frozen).vector()))
        best = min(old_best, point, key=self.rank)
        self.objective.failures = earlier.setbacks
        self.losses = np.asarray(earlier.losses).tolist()
        if self.losses[-1] != point.value:
            self.losses.append(point.value)
        self.reached = Checkpoint(point, best, state, len(self.losses))

    def descend(self, steps: int, tol: float | None, report: Report) -> Status:
        """Takes at most so many steps, and returns why it ended."""
        end = self.reached.length + steps
        while True:
            step = Step(self.objective, self.optimizer, self.box, self.reached.point, self.units)
            if np.max(np.abs(step.gradient)) <= (0 if tol is None else tol):
                return "converged"
            if self.reached.length == end:
                return "max_steps_reached"
            taken = step.take(self.reached.optimizer_state, self.start.x)
            if taken is not None:
                self.advance(*taken, report)
            elif not self.rescale():
                return "blocked" if step.is_blocked() else at_standstill(tol)

    def rescale(self) -> bool:
        """At a standstill, has the default optimiser go on with each parameter in units of its own
        size. Returns whether those differ enough from the present ones to be worth it.
        """
        if self.optimizer != DEFAULT:
            return False
        sizes = np.maximum(np.abs(self.reached.point.x), np.abs(self.start.x))
        units = np.ldexp(np.ones_like(sizes), np.frexp(sizes)[1] - 1)
        change = (units / self.units)[sizes > 0]
        if not change.size or change.max() <= _ILL_SCALED * change.min():
            return False
        self.units = np.where(sizes > 0, units, self.units)
        self._forget_curvature()
        return True

    def _forget_curvature(self) -> None:
        fresh = initial_state(self.optimizer, self.space, self.reached.point.x)
        self.reached = self.reached._replace(optimizer_state=fresh)

    def advance(self, point: Trial, state: optax.OptState, report: Report) -> None:
        """Records a step to this point."""
        _, best, _, length, penalty = self.reached
        self.losses.append(point.value)
        best = min(point, best, key=self.rank)
        self.reached = Checkpoint(point, best, state, length + 1, penalty)
        report(length, point.value)

    def result(self, status: Status) -> Tuning:
        if np.any(self.units != 1):  # A run that goes on from here begins in the plain units.
            self._forget_curvature()
        point, best, optimizer_state, length, penalty = self.reached

        def on_device(values):
            return jax.device_put(np.asarray(values, jnp.result_type(float)))

        params = self.space.params(best.x)
        losses = on_device(self.losses[:length])
        setbacks = self.objective.failures
        last = self.space.params(point.x)
        state = TuningState(
            last,
            params,
            losses,
            setbacks,
            self.optimizer,
            optimizer_state,
            self.bounds,
            self.frozen,
            None if penalty is None else penalty._asdict(),
        )
        loss = on_device(best.value)
        violation = on_device(best.constraints.violation())
        failure = self.objective.last_failure
        return Tuning(params, loss, losses, status, setbacks, failure, state, violation)
