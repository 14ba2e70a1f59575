"""What a tuning run has reached: the present state, the best point and the history of the loss.

It is the same for every method, so one can take over from another, and a later run from this one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .lagrangian import Penalty
from .objective import Objective, TrialPoint
from .optimality import is_feasible, sizes
from .optimizer import DEFAULT, Optimizer, initial_state
from .result import Status, Tuning, TuningState
from .space import Box, Space

# Parameters whose sizes differ by more than this may leave a line search blind to the larger ones,
# as the curvatures differ by its square.
_ILL_SCALED = 1e3
_NEAR = 0.01  # The part of its size by which the last point may miss a constraint and be the best.


class MethodState(NamedTuple):
    """What a method goes on from. It passes on unchanged the parts that it does not use."""

    point: TrialPoint
    optimizer_state: optax.OptState
    penalty: Penalty | None = None  # That of the augmented Lagrangian, if one is in use.


class _Checkpoint(NamedTuple):
    """All that a step changes. It is replaced whole, so an interrupt cannot split an update."""

    state: MethodState
    best: TrialPoint
    length: int  # How many of the run's `losses` belong to it.


class Run:
    """A problem, and how far its solution has got.

    Attributes:
        start: the point at which this call of `tune` began.
        bounds, frozen: the user's, which are kept for the result's `state`.
        units: what the optimiser sees as 1 in each element.
    """

    def __init__(
        self,
        objective: Objective,
        start: TrialPoint,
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
        self.is_constrained = start.constraints.values.size > 0
        self.units = np.ones_like(start.x)
        self._losses = [start.value]
        state = MethodState(start, self.fresh_optimizer_state(start))
        self._reached = _Checkpoint(state, best=start, length=1)

    @property
    def state(self) -> MethodState:
        return self._reached.state

    @property
    def best(self) -> TrialPoint:
        return self._reached.best

    @property
    def steps_taken(self) -> int:
        """With those of the runs that this one goes on from."""
        return self._reached.length - 1

    def rank(self, point: TrialPoint) -> tuple[float, float]:
        """Orders the points, the best first: the feasible by loss, then the rest by violation."""
        if point.failure is not None:
            return np.inf, np.inf
        if self.is_constrained and not is_feasible(point, self.start):
            return point.constraints.violation(), point.value
        return 0, point.value

    def record(self, state: MethodState) -> None:
        """Takes a step to this state."""
        self._losses.append(state.point.value)
        best = min(state.point, self.best, key=self.rank)
        self._reached = _Checkpoint(state, best, self._reached.length + 1)

    def revise(self, state: MethodState) -> None:
        """Changes the state without a step, so the history and the best point stay as they are."""
        self._reached = self._reached._replace(state=state)

    def fresh_optimizer_state(self, point: TrialPoint) -> optax.OptState:
        return initial_state(self.optimizer, self.space, point.x)

    def rescale(self) -> bool:
        """At a standstill, has the default optimiser go on with each parameter in units of its own
        size. Returns whether those differ enough from the present ones to be worth it.
        """
        if self.optimizer != DEFAULT:
            return False
        magnitudes = np.maximum(np.abs(self.state.point.x), np.abs(self.start.x))
        _, exponents = np.frexp(magnitudes)
        units = np.ldexp(np.ones_like(magnitudes), exponents - 1)  # Rounded down to powers of two.
        change = (units / self.units)[magnitudes > 0]
        if not change.size or change.max() <= _ILL_SCALED * change.min():
            return False
        self.units = np.where(magnitudes > 0, units, self.units)
        fresh = self.fresh_optimizer_state(self.state.point)
        self.revise(self.state._replace(optimizer_state=fresh))
        return True

    def inherit(self, earlier: TuningState) -> None:
        """Takes over a history, and also an optimiser's state and a penalty if they fit."""
        state = self.state
        if jax.tree.structure(state.optimizer_state) == jax.tree.structure(earlier.optimizer_state):
            state = state._replace(optimizer_state=earlier.optimizer_state)
        penalty = earlier.penalty
        if penalty is not None and len(penalty["units"]) == len(self.start.constraints.values):
            state = state._replace(penalty=Penalty(**penalty))
        # The loss or the bounds may have changed, so the old best is evaluated again.
        old_best = self.objective(self.box.clip(Space(earlier.best, self.frozen).vector()))
        best = min(old_best, state.point, key=self.rank)
        self.objective.failures = earlier.setbacks
        self._losses = np.asarray(earlier.losses).tolist()
        if self._losses[-1] != state.point.value:
            self._losses.append(state.point.value)
        self._reached = _Checkpoint(state, best, len(self._losses))

    def result(self, status: Status) -> Tuning:
        last, optimizer_state, penalty = self.state
        if np.any(self.units != 1):  # A run that goes on from here begins in the plain units.
            optimizer_state = self.fresh_optimizer_state(last)
        best = last if self._prefers_last(status) else self.best
        params = self.space.params(best.x)
        losses = _on_device(self._losses[: self._reached.length])
        state = TuningState(
            params=self.space.params(last.x),
            best=params,
            losses=losses,
            setbacks=self.objective.failures,
            optimizer=self.optimizer,
            optimizer_state=optimizer_state,
            bounds=self.bounds,
            frozen=self.frozen,
            penalty=None if penalty is None else penalty._asdict(),
        )
        return Tuning(
            params=params,
            loss=_on_device(best.value),
            losses=losses,
            status=status,
            setbacks=self.objective.failures,
            last_failure=self.objective.last_failure,
            state=state,
            violation=_on_device(best.constraints.violation()),
        )

    def _prefers_last(self, status: Status) -> bool:
        """Whether the result under constraints is the last point, whatever its rank.

        A penalty nears a constraint from outside, so the best feasible point may be the start. The
        last is better if it has converged. So it is if it is nearly feasible, and its loss is less
        even after paying twice the multipliers' price for what it misses.
        """
        if not self.is_constrained or status == "infeasible":
            return False
        if status == "converged":
            return True
        last = self.state.point
        penalty = self.state.penalty
        misses = last.constraints.misses()
        if penalty is None or np.any(misses > _NEAR * sizes(last, self.start)):
            return False
        price = 2 * np.abs(penalty.estimate(last))
        cost_of_last = last.value + price @ misses
        cost_of_best = self.best.value + price @ self.best.constraints.misses()
        return bool(cost_of_last < cost_of_best)


def _on_device(values: float | list[float]) -> Array:
    return jax.device_put(np.asarray(values, jnp.result_type(float)))
