"""Whether a point meets its constraints, and the Karush-Kuhn-Tucker conditions for a minimum."""

import numpy as np
import scipy.optimize

from .constraints import PerConstraint
from .objective import Trial
from .space import Box, Vector

_TOLERANCE = {np.dtype("float64"): 1e-6}  # By how much a constraint that holds may be missed.
_COARSE_TOLERANCE = 1e-4  # The same in a lower precision.
_ROUNDING = 8  # The error of a constraint that cannot be helped, in units of its last place.


def parameter_size(*points: Trial) -> float:
    """The size of the parameters, which is the only hint of how far they may have to move."""
    return max(float(np.max(np.abs(point.x))) for point in points) or 1.0


def sizes(point: Trial, start: Trial) -> PerConstraint:
    """How much each constraint changes as the parameters do by their own size. Never zero."""
    change = point.constraints.slopes() * parameter_size(point, start)
    size = np.maximum(change, start.constraints.misses())
    return np.where(size > 0, size, 1.0)


def tolerances(point: Trial, start: Trial) -> PerConstraint:
    """By how much each constraint may be missed and still hold.

    That is absolute, but relative for a small constraint, which would otherwise always hold.
    """
    tolerance = _TOLERANCE.get(point.x.dtype, _COARSE_TOLERANCE)
    last_place = np.finfo(point.x.dtype).eps * np.abs(point.constraints.jacobian) @ np.abs(point.x)
    return np.maximum(tolerance * np.minimum(sizes(point, start), 1), _ROUNDING * last_place)


def is_feasible(point: Trial, start: Trial) -> bool:
    return bool(np.all(point.constraints.misses() <= tolerances(point, start)))


def stationarity(point: Trial, start: Trial, box: Box) -> tuple[PerConstraint, Vector]:
    """The multipliers that best balance the gradient, and what they leave of it.

    An equality may push either way. An inequality or a bound pushes one way, and only if the
    point is on it. That is a problem of nonnegative least squares.
    """
    values, jacobian, is_equality = point.constraints
    is_active = is_equality | (values <= tolerances(point, start))
    signs = np.hstack([np.eye(len(values))[:, is_active], -np.eye(len(values))[:, is_equality]])
    axes = np.eye(len(point.x))
    on_lower = point.x <= box.lower
    on_upper = point.x >= box.upper
    normals = np.hstack([jacobian.T @ signs, axes[:, on_lower], -axes[:, on_upper]])
    if not normals.any() or not point.gradient.any():
        return np.zeros_like(values), point.gradient
    norms = np.linalg.norm(normals, axis=0)
    unit = np.max(np.abs(point.gradient))
    norms = np.where(norms > 0, norms, 1)
    forces = scipy.optimize.nnls(normals / norms, point.gradient / unit)[0] * unit / norms
    return signs @ forces[: signs.shape[1]], point.gradient - normals @ forces
