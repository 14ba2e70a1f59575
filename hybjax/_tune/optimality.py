"""Whether a point meets its constraints, and the Karush-Kuhn-Tucker conditions for a minimum."""

import numpy as np
import scipy.optimize

from .._numerics.tolerances import NOISE
from .constraints import PerConstraint
from .objective import TrialPoint
from .space import Box, Vector

_TOLERANCE = {np.dtype("float64"): 1e-6}  # By how much a constraint that holds may be missed.
_COARSE_TOLERANCE = 1e-4  # The same in a lower precision.


def parameter_size(*points: TrialPoint) -> float:
    """The size of the parameters, which is the only hint of how far they may have to move."""
    size = max(float(np.max(np.abs(point.x))) for point in points)
    return size if size > 0 else 1.0


def sizes(point: TrialPoint, start: TrialPoint) -> PerConstraint:
    """How much each constraint changes as the parameters do by their own size. Never zero."""
    change = point.constraints.slopes() * parameter_size(point, start)
    size = np.maximum(change, start.constraints.misses())
    return np.where(size > 0, size, 1.0)


def tolerances(point: TrialPoint, start: TrialPoint) -> PerConstraint:
    """By how much each constraint may be missed and still hold.

    That is absolute, but relative for a small constraint, which would otherwise always hold. It is
    never less than the constraint's rounding error, which cannot be helped.
    """
    tolerance = _TOLERANCE.get(point.x.dtype, _COARSE_TOLERANCE)
    last_place = np.finfo(point.x.dtype).eps * np.abs(point.constraints.jacobian) @ np.abs(point.x)
    return np.maximum(tolerance * np.minimum(sizes(point, start), 1), NOISE * last_place)


def is_feasible(point: TrialPoint, start: TrialPoint) -> bool:
    return bool(np.all(point.constraints.misses() <= tolerances(point, start)))


def is_minimum(
    point: TrialPoint, start: TrialPoint, box: Box, absolute: float, relative: float
) -> bool:
    """Whether the point meets the Karush-Kuhn-Tucker conditions within these errors."""
    if not is_feasible(point, start):
        return False
    multipliers, rest = stationarity(point, start, box)
    terms = np.abs(point.gradient) + np.abs(multipliers) @ np.abs(point.constraints.jacobian)
    return bool(np.all(np.abs(rest) <= absolute + relative * terms))


def stationarity(point: TrialPoint, start: TrialPoint, box: Box) -> tuple[PerConstraint, Vector]:
    """The multipliers that best balance the gradient, and what they leave of it.

    An equality may push either way. An inequality or a bound pushes one way, and only if the
    point is on it. That is a problem of nonnegative least squares.
    """
    values, jacobian, is_equality = point.constraints
    is_active = is_equality | (values <= tolerances(point, start))
    # A column for each way in which a constraint may push.
    identity = np.eye(len(values))
    signs = np.hstack([identity[:, is_active], -identity[:, is_equality]])
    axes = np.eye(len(point.x))
    on_lower = point.x <= box.lower
    on_upper = point.x >= box.upper
    normals = np.hstack([jacobian.T @ signs, axes[:, on_lower], -axes[:, on_upper]])
    if not normals.any() or not point.gradient.any():
        return np.zeros_like(values), point.gradient
    norms = np.linalg.norm(normals, axis=0)
    norms = np.where(norms > 0, norms, 1)
    unit = np.max(np.abs(point.gradient))
    unitless_forces = scipy.optimize.nnls(normals / norms, point.gradient / unit)[0]
    forces = unitless_forces * unit / norms
    multipliers = signs @ forces[: signs.shape[1]]
    return multipliers, point.gradient - normals @ forces
