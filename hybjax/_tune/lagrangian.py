"""The augmented Lagrangian, which turns constraints into a sequence of plain losses.

With a multiplier `λ` and a stiffness `ρ` for each constraint `c`, it is

    loss + Σ (ρ r / 2 - λ) r,   where r = c for `c = 0`, and r = min(c, λ / ρ) for `c ≥ 0`.

Its gradient is that of the Lagrangian with the multipliers `λ - ρ r`. So where it is least those
are the next estimate, and where `r = 0` too the constrained problem is solved. This is the method
of multipliers of Hestenes and Powell, with Rockafellar's form for inequalities.
"""

from typing import NamedTuple, Self

import numpy as np

from .constraints import PerConstraint
from .objective import Objective, TrialPoint
from .optimality import parameter_size, sizes
from .space import Vector

_WANTED_SHRINKAGE = 0.5  # A residual that shrinks less between updates gets a stiffer penalty.
_STIFFEST = 1e150  # Far from overflow.
_NEGLIGIBLE = 1e-8  # A loss that is this small beside the penalty no longer has a say.


class Penalty(NamedTuple):
    """The `λ` and `ρ` of the augmented Lagrangian, and what their updates need."""

    multipliers: PerConstraint
    stiffness: PerConstraint
    units: PerConstraint  # What makes the constraints comparable.
    reach: float  # How far the parameters may have to move.
    earlier: PerConstraint  # The residuals at the last update.

    @classmethod
    def at(cls, point: TrialPoint, multipliers: PerConstraint) -> Self:
        """The first penalty. It is about as curved as the loss, so one learning rate suits both."""
        units = sizes(point, point)
        slopes = point.constraints.slopes()
        distances = units[slopes > 0] / slopes[slopes > 0]
        reach = float(np.max(distances, initial=parameter_size(point)))
        change = float(np.linalg.norm(point.gradient)) * reach  # Of the loss, over that distance.
        if change == 0:
            change = reach**2
        return cls(multipliers, change / units**2, units, reach, np.zeros_like(units))

    def residuals(self, point: TrialPoint) -> PerConstraint:
        """`r`."""
        values, _, is_equality = point.constraints
        return np.where(is_equality, values, np.minimum(values, self.multipliers / self.stiffness))

    def residual_growth(self, before: TrialPoint, after: TrialPoint) -> float:
        """The factor by which the largest residual grew. One that began small counts as a unit."""
        return self._largest_residual(after) / max(self._largest_residual(before), 1)

    def _largest_residual(self, point: TrialPoint) -> float:
        return float(np.max(np.abs(self.residuals(point)) / self.units))

    def estimate(self, point: TrialPoint) -> PerConstraint:
        """The next multipliers, `λ - ρ r`."""
        return self.multipliers - self.stiffness * self.residuals(point)

    def added_to(self, point: TrialPoint) -> TrialPoint:
        """The trial with the value and the gradient of the augmented Lagrangian."""
        if point.failure is not None:
            return point
        r = self.residuals(point)
        value = point.value + float((self.stiffness * r / 2 - self.multipliers) @ r)
        gradient = point.gradient - self.estimate(point) @ point.constraints.jacobian
        gradient = gradient.astype(point.x.dtype)
        if not (np.isfinite(value) and np.all(np.isfinite(gradient))):
            return TrialPoint(point.x, np.inf, np.zeros_like(point.x), "the penalty is not finite.")
        return TrialPoint(point.x, value, gradient)

    def pull(self, point: TrialPoint) -> float:
        """How much an update would change the gradient, if its terms did not cancel."""
        forces = self.stiffness * self.residuals(point) * point.constraints.slopes()
        return float(np.linalg.norm(forces))

    def energy(self, point: TrialPoint) -> float:
        """How much an update would change the value."""
        return float(self.stiffness @ self.residuals(point) ** 2)

    def dominates(self, point: TrialPoint) -> bool:
        """Whether a stiffer penalty would change nothing."""
        energy = self.stiffness @ point.constraints.misses() ** 2
        return bool(np.linalg.norm(point.gradient) * self.reach < _NEGLIGIBLE * energy)

    def is_stiffest(self) -> bool:
        return bool(self.stiffness.min() >= _STIFFEST)

    def stiffened(self, factor: float | PerConstraint) -> "Penalty":
        return self._replace(stiffness=np.minimum(self.stiffness * factor, _STIFFEST))

    def updated(self, point: TrialPoint, factor: float | PerConstraint) -> "Penalty":
        """With the next multipliers, and stiffer by this factor if that can still help."""
        new = self._replace(multipliers=self.estimate(point), earlier=self.residuals(point))
        return new if self.dominates(point) else new.stiffened(factor)

    def is_slow(self, point: TrialPoint) -> np.ndarray:
        """The residuals that shrink too little. One that swings about zero needs no more force."""
        r = self.residuals(point)
        return (r * self.earlier > 0) & (np.abs(r) > _WANTED_SHRINKAGE * np.abs(self.earlier))


class Merit:
    """An objective with a penalty added. It remembers the points as they were without."""

    def __init__(self, objective: Objective, penalty: Penalty, start: TrialPoint):
        self.objective = objective
        self.space = objective.space
        self.penalty = penalty
        self._plain = {start.x.tobytes(): start}

    def __call__(self, x: Vector) -> TrialPoint:
        point = self.objective(x)
        self._plain[x.tobytes()] = point
        return self.penalty.added_to(point)

    def without_penalty(self, point: TrialPoint) -> TrialPoint:
        return self._plain[point.x.tobytes()]
