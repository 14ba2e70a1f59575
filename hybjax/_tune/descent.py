"""The method for a loss without constraints: one step of the optax optimiser a turn."""

import numpy as np

from .loop import Accept, Impasse, Method
from .run import MethodState, Run
from .step import DescentStep


class Descent:
    """It has converged once the gradient is within `tol`, apart from what the bounds hold."""

    def __init__(self, run: Run, tol: float | None):
        self.run = run
        self.tol = 0 if tol is None else tol

    def has_converged(self, is_out_of_steps: bool) -> bool:
        point = self.run.state.point
        gradient = self.run.box.free_gradient(point.x, point.gradient)
        return bool(np.max(np.abs(gradient)) <= self.tol)

    def advance(self, accept: Accept) -> Method | Impasse:
        run = self.run
        step = DescentStep(run.objective, run.optimizer, run.box, run.state.point, run.units)
        taken = step.take(run.state.optimizer_state, run.start.x)
        if taken is not None:
            point, optimizer_state = taken
            accept(MethodState(point, optimizer_state))
            return self
        if run.rescale():
            return self
        return Impasse.LOSS_FAILS if step.is_blocked() else Impasse.NO_DESCENT
