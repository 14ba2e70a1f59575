"""Where a branch of doubled orbits meets the branch of half its period.

With an even number of returns, an orbit of half the period is a solution too: it is *run twice*,
and has the squares of its multipliers. So a period doubling appears as a multiplier of 1 at which
two branches cross, and the equations are singular there. The *amplitude* of an orbit is the
difference between its two halves. It is zero on one branch, and changes sign along the other.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .corrector import CurvePoint
from .curve import Curve

# A multiplier this near to the unit circle counts as on it. A period doubling given by the user may
# be that far out, as from few digits.
NEUTRAL = 1e-3
# The multipliers of an orbit beside a doubling are within this of those at the doubling.
_SLIGHT = 0.1
# Until they are, the step to the first doubled orbit is cut by this factor.
_SHORTER = 3
# The least amplitude of a doubled orbit goes as `rtol` to this power. The residual is cubic in the
# amplitude, and has to stand well above the tolerance.
_AMPLITUDE_POWER = 0.25
# It is this many times that power.
_AMPLITUDE_FACTOR = 3
# The nodes around a branch point are `rtol` to this power apart. Their errors grow as rtol divided
# by the spacing, and that of the cubic through them as its fourth power.
_SPACING_POWER = 0.3


def is_run_twice(curve: Curve, point: CurvePoint) -> bool:
    """Whether the orbit is one of half the period, run twice."""
    repeats = curve.return_map.returns // int(point.orbit.least_returns)
    return repeats % 2 == 0


def _has_halves(curve: Curve) -> bool:
    return curve.return_map.returns % 2 == 0


def _is_doubled(curve: Curve, point: CurvePoint) -> bool:
    """Whether the orbit has two halves that differ."""
    return _has_halves(curve) and not is_run_twice(curve, point)


def _amplitude(curve: Curve, point: CurvePoint) -> np.ndarray:
    """The difference between the two halves of an orbit, in the units of the metric."""
    return point.halfway / curve.scale[curve.state]


def _least_amplitude(curve: Curve) -> float:
    """How near to its doubling the doubled branch can be solved for."""
    return _AMPLITUDE_FACTOR * curve.rtol**_AMPLITUDE_POWER


def _multiplier_less_one(point: CurvePoint) -> float:
    """How far the multiplier nearest to 1 is beyond it."""
    return float(min(point.multipliers - 1, key=abs).real)


def first_doubled_orbit(curve: Curve, at: CurvePoint) -> CurvePoint | None:
    """If `at` is a period doubling, run twice, the first orbit of the doubled branch."""
    step = _least_amplitude(curve)
    neutral = np.any(np.abs(at.multipliers - 1) < max(NEUTRAL, step**2))
    if not _has_halves(curve) or not neutral or np.linalg.norm(_amplitude(curve, at)) > step:
        return None
    direction = _doubled_direction(curve, at)
    # A long step may pass a grazing or, deep in a cascade, the next doubling.
    while step > curve.distinct:
        first = curve.correct(at.z + step * direction, direction, at.orbit.patch)
        if first is not None and not is_run_twice(curve, first) and _is_beside(first, at):
            return first
        step /= _SHORTER
    return None


def _doubled_direction(curve: Curve, at: CurvePoint) -> np.ndarray:
    """The way onto the doubled branch: the Jacobian's null vector at a fixed parameter."""
    scale = curve.scale[:-1]
    _, _, right = np.linalg.svd(at.jacobian[:, :-1] * scale)
    null = np.append(right[-1] * scale, [0])
    # The sign picks which half of the doubled orbit comes first.
    away = null[curve.state] / curve.scale[curve.state]
    largest = away[np.argmax(np.abs(away))]
    sense = largest if is_run_twice(curve, at) else -away @ _amplitude(curve, at)
    return null if sense > 0 else -null


def _is_beside(point: CurvePoint, other: CurvePoint) -> bool:
    """Whether the orbits have the same events, and nearly the same multipliers."""
    gaps = np.abs(point.multipliers[:, None] - other.multipliers[None])
    sizes = np.maximum(np.abs(other.multipliers), 1)
    moved = (gaps / sizes[None]).min(axis=0)
    return bool(point.has_events_of(other) and moved.max() < _SLIGHT)


def halves_meet(curve: Curve, a: CurvePoint, b: CurvePoint) -> bool:
    """Whether the halves of a doubled orbit coincide or change places on the way to `b`."""
    if not _is_doubled(curve, a):
        return False
    return bool(_amplitude(curve, a) @ _amplitude(curve, b) <= 0) or is_run_twice(curve, b)


def is_merging(curve: Curve, point: CurvePoint) -> bool:
    """Whether a doubled orbit is as near to the orbit of half its period as can be solved for."""
    small = np.linalg.norm(_amplitude(curve, point)) < _least_amplitude(curve)
    return _is_doubled(curve, point) and bool(small)


def merger(curve: Curve, a: CurvePoint, b: CurvePoint) -> CurvePoint | None:
    """The period doubling between two doubled orbits, if their halves have changed places.

    The equations are singular there. So it is extrapolated from two orbits on the side of `a`, and
    then refined on the branch of half the period.
    """
    if not halves_meet(curve, a, b):
        return None
    size = np.linalg.norm(_amplitude(curve, a))
    change = np.linalg.norm(_amplitude(curve, a) - _amplitude(curve, b))
    chord = b.z - a.z

    def with_amplitude(amplitude: Any) -> CurvePoint | None:
        return curve.correct(a.z + (size - amplitude) / change * chord, chord, a.orbit.patch)

    # Deep in a cascade the whole branch has less than the least amplitude. The multiplier leaves 1
    # as the amplitude's square, so by `_SLIGHT` at `reach`, and the far orbit stays within that.
    reach = size * (_SLIGHT / (abs(_multiplier_less_one(a)) + curve.rtol)) ** 0.5
    unit = min(_least_amplitude(curve), reach / 2)
    near = with_amplitude(unit)
    far = with_amplitude(2 * unit)
    if near is None or far is None:
        return None
    z = _at_zero_amplitude(curve, near, far)
    # The multiplier of the halved orbit leaves 1 half as fast as that of the doubled one.
    rate = 2 * (far.parameter - z[-1]) / _multiplier_less_one(far) * curve.along_parameter
    refined = branch_point(curve, z, rate, a.orbit.patch)
    return near if refined is None else refined


def _at_zero_amplitude(curve: Curve, near: CurvePoint, far: CurvePoint) -> np.ndarray:
    """The `z` of a doubling, extrapolated from two doubled orbits in the square of the amplitude.

    Near the doubling the parameter, the multiplier and the mean of the halves are even functions of
    the amplitude.
    """
    small = np.sum(_amplitude(curve, near) ** 2)
    large = np.sum(_amplitude(curve, far) ** 2)
    near_mean = _mean_of_halves(curve, near)
    far_mean = _mean_of_halves(curve, far)
    return near_mean - (far_mean - near_mean) * small / (large - small)


def _mean_of_halves(curve: Curve, point: CurvePoint) -> np.ndarray:
    z = point.z.copy()
    z[curve.state] += point.halfway / 2
    return z


def branch_point(curve: Curve, z: np.ndarray, rate: np.ndarray, patch: Any) -> CurvePoint | None:
    """The orbit near `z` at which two branches cross, given `dz` for each unit of multiplier.

    The equations are singular there, so it is interpolated between orbits on either side.
    """
    spacing = curve.rtol**_SPACING_POWER
    nodes = [curve.correct(z + k * spacing * rate, rate, patch) for k in (-2, -1, 1, 2)]
    points = [node for node in nodes if node is not None]
    excess = [_multiplier_less_one(point) for point in points]
    if len(set(excess)) < len(nodes) or min(excess) * max(excess) > 0:
        return None
    # Lagrange's weights for the cubic through the nodes, at an excess of zero.
    weights = [np.prod([other / (other - e) for other in excess if other != e]) for e in excess]

    def blend(*values: np.ndarray) -> np.ndarray:
        """Floats are interpolated, a flag has to hold on both sides, and the rest is copied."""
        if eqx.is_inexact_array(values[0]):
            return np.tensordot(weights, np.stack(values), 1).astype(values[0].dtype)
        return values[0] & values[-1] if values[0].dtype == bool else values[0]

    return jax.tree.map(blend, *points)
