"""One step of descent: inside the box, and taken back and shortened where the loss fails."""

import numpy as np
import optax

from .lagrangian import Merit
from .objective import Objective, TrialPoint
from .optimizer import Optimizer, ValueAndGrad, initial_state, propose
from .space import Box, Vector

_MAX_HALVINGS = 60  # More than the bits of a float64, so a step can shrink to rounding.


class DescentStep:
    """The attempts to leave one point. No trial is evaluated twice.

    Attributes:
        active: the elements that a bound holds.
        gradient: that at the start, with zeros for those.
        trials: all that have been evaluated, by the bytes of their `x`.
        searched: the points that the last line search asked for. Empty if there is no search.
        units: what the optimiser sees as 1 in each element. They are powers of two, and so exact.
    """

    def __init__(
        self,
        objective: Objective | Merit,
        optimizer: Optimizer,
        box: Box,
        start: TrialPoint,
        units: Vector,
    ):
        self.objective = objective
        self.units = units
        self.optimizer = optimizer
        self.box = box
        self.start = start
        self.active = box.active(start.x, start.gradient)
        self.gradient = np.where(self.active, 0, start.gradient)
        self.trials: dict[bytes, TrialPoint] = {start.x.tobytes(): start}
        self.searched: list[Vector] = []

    def take(
        self, state: optax.OptState, origin: Vector
    ) -> tuple[TrialPoint, optax.OptState] | None:
        """The next point and optimiser state, or None if there is no way on.

        `origin` is where the run began.
        """
        point, advanced = self._attempt(state)
        if point is not None:
            return point, advanced
        # Momentum or old curvature can point the wrong way, so forget it before giving up.
        point, restarted = self._attempt(self._fresh_state(self.start))
        if point is not None:
            return point, restarted
        if self.is_blocked() or self._tried_descent() or not self._can_descend(origin):
            return None
        # The optimiser is marking time, as in a warm-up from a zero learning rate.
        return self.start, advanced

    def is_blocked(self) -> bool:
        """Whether the nearest trial failed, as opposed to being no better."""
        others = [point for point in self.trials.values() if point is not self.start]
        if not others:
            return False
        # Rounding hides the descent in the last few units before an edge.
        near = np.sqrt(np.finfo(self.start.x.dtype).eps) * np.max(np.abs(self.start.x))
        reach = max(near, min(map(self._distance, others)))
        return any(point.failure is not None for point in others if self._distance(point) <= reach)

    def fails_near(self, x: Vector) -> bool:
        """Whether a trial failed so near to `x` that `x` is on the edge of where that happens."""
        near = np.cbrt(np.finfo(x.dtype).eps) * np.max(np.abs(x))
        failed = (point.x for point in self.trials.values() if point.failure is not None)
        return any(np.max(np.abs(other - x)) <= near for other in failed)

    def _distance(self, point: TrialPoint) -> float:
        return np.nan_to_num(np.max(np.abs(point.x - self.start.x)), nan=np.inf)

    def _tried_descent(self) -> bool:
        """Whether any trial went downhill, and far enough to change the loss."""
        changed = (point for point in self.trials.values() if point.value != self.start.value)
        return any(self.gradient @ (point.x - self.start.x) < 0 for point in changed)

    def _can_descend(self, origin: Vector) -> bool:
        """Whether a short step down the gradient lowers the loss."""
        x = self.start.x
        # An optimiser that has moved some elements and not others is freezing those others.
        slope = np.where((x != origin) | np.all(x == origin), self.gradient, 0)
        if not slope.any():
            return False
        # The usual steps of finite differences, each relative to x and absolute.
        eps = np.finfo(x.dtype).eps
        direction = slope / np.max(np.abs(slope))
        sizes = np.outer([np.cbrt(eps), np.sqrt(eps)], [np.max(np.abs(x)), x.dtype.type(1)])
        probes = (self._trial(x - size * direction) for size in sizes.flat)
        return any(probe.value < self.start.value for probe in probes)

    def _attempt(self, state: optax.OptState) -> tuple[TrialPoint | None, optax.OptState]:
        """One update of the optimiser. The point is None if it leads to none that will do."""
        self.searched = []
        start = self.start
        space = self.objective.space
        here = start.value, self.gradient * self.units
        z, state = propose(self.optimizer, space, state, start.x / self.units, here, self._evaluate)
        point = self._trial(z * self.units)
        if not self.searched:  # Without a line search, any point at which the loss works will do.
            if point.failure is not None:
                point = self._shorten(point.x, below=np.inf)
            return point, state
        if point.value < start.value:
            if not np.array_equal(self.active, self.box.active(point.x, point.gradient)):
                # Curvature that was learnt with another active set misleads.
                state = self._fresh_state(point)
            return point, state
        point = self._shorten(self.box.clip(self.searched[-1]), below=start.value)
        if point is not None:
            state = self._fresh_state(point)
        return point, state

    def _shorten(self, x: Vector, below: float) -> TrialPoint | None:
        """Halves the step to `x` until the loss works and is `below` the given value."""
        step = x - self.start.x
        for _ in range(_MAX_HALVINGS):
            point = self._trial(self.start.x + step)
            if point is self.start or not np.all(np.isfinite(step)):
                return None
            if point.value < below:
                return point
            step = step / 2
        return None

    def _evaluate(self, z: Vector) -> ValueAndGrad:
        """A line search sees the loss in its `units`, and continued flat beyond the box."""
        x = z * self.units
        self.searched.append(x)
        point = self._trial(x)
        is_held = self.active | (point.x != x)
        return point.value, np.where(is_held, 0, point.gradient) * self.units

    def _trial(self, x: Vector) -> TrialPoint:
        x = self.box.clip(x)
        if x.tobytes() not in self.trials:
            self.trials[x.tobytes()] = self.objective(x)
        return self.trials[x.tobytes()]

    def _fresh_state(self, point: TrialPoint) -> optax.OptState:
        return initial_state(self.optimizer, self.objective.space, point.x)
