"""Finding the bifurcations between two neighbouring orbits of a branch.

The test is the number of multipliers outside the unit circle. Unlike a product over pairs of
multipliers it cannot mistake a neutral saddle for a Neimark-Sacker point, and it sees two
multipliers that cross together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .branch import Kind
from .curve import Curve, CurvePoint
from .grazing import AT_A_SWITCH, Grazing

# A multiplier whose angle is this near to 0 or pi is a real one, or a double real one split
# by rounding.
_REAL = 1e-3
# A period doubling given by the user may have a multiplier this far from 1, as from few digits.
_NEUTRAL = 1e-3
# The multipliers of an orbit beside a doubling are within this of those at the doubling.
_SLIGHT = 0.1
# Until they are, the step to the first doubled orbit is cut by this factor.
_SHORTER = 3
# The least amplitude of a doubled orbit is this factor times `rtol` to this power. The residual is
# cubic in the amplitude, and has to stand well above the tolerance.
_AMPLITUDE_FACTOR = 3
_AMPLITUDE_POWER = 0.25
# The nodes around a branch point are `rtol` to this power apart. Their errors grow as rtol divided
# by the spacing, and that of the cubic through them as its fourth power.
_SPACING_POWER = 0.3
# Enough trials for bisection alone to reach rounding.
_MOST_TRIALS = 80
# After this many secant steps on one side of the root, the search bisects.
_ONE_SIDED = 3
# The search is this much tighter than the integrator, so as to add nothing to its error.
_TIGHTER = 10


class Found(NamedTuple):
    """A bifurcation on the curve, with the name of its border if it is a grazing."""

    kind: Kind
    point: CurvePoint
    grazing: Grazing | None = None


def locate_bifurcations(curve: Curve, a: CurvePoint, b: CurvePoint) -> list[Found]:
    """The bifurcations at which a multiplier crosses the unit circle, in order from `a`."""
    before, after = (int(np.sum(s.moduli > 1 + curve.resolution)) for s in (a, b))
    inner, outer = (a, b) if before < after else (b, a)
    found: list[Found] = []
    for index in range(min(before, after), max(before, after)):
        if outer.multipliers[index].imag < 0:
            continue
        # In a conservative system the multiplier comes along the circle, not from inside it.
        radius = 1 + curve.resolution * (inner.moduli[index] > 1 - curve.resolution)
        point, leaps = _locate_zero(curve, a, b, lambda s, k=index, r=radius: s.moduli[k] - r)
        kind = "grazing" if leaps else _classify(curve, a, b, point, index)
        if kind == "period_doubling" and point.multipliers[index].real > 0:
            # The orbit is run twice, and the doubled branch crosses this one here.
            rate = (b.z - a.z) / (b.moduli[index] - a.moduli[index])
            point = _branch_point(curve, point.z, rate, point.orbit.patch) or point
        if kind is not None and not any(_same(curve, kind, point, other) for other in found):
            found.append(Found(kind, point, AT_A_SWITCH if leaps else None))
    return sorted(found, key=lambda item: curve.dot(item.point.z - a.z, b.z - a.z))


def _same(curve: Curve, kind: Kind, point: CurvePoint, other: Found) -> bool:
    return kind == other.kind and curve.length(point.z - other.point.z) < curve.distinct


def _classify(
    curve: Curve, a: CurvePoint, b: CurvePoint, at: CurvePoint, index: int
) -> Kind | None:
    """The kind of bifurcation at which multiplier `index` is on the unit circle.

    None if it passes 1 at neither a fold nor a doubling, as at a pitchfork.
    """
    angle = abs(np.angle(at.multipliers[index]))
    if angle > np.pi - _REAL:
        return "period_doubling"
    if angle > _REAL:
        return "neimark_sacker"
    rates = np.array([curve.unit(s.tangent)[-1] / curve.span for s in (a, b)])
    # At a fold the parameter turns back, or at least its rate vanishes.
    if rates.prod() < 0 or np.abs(rates).min() < curve.rtol**0.5:
        return "fold"
    # An orbit that is run twice has the square of its multiplier.
    doubles = _is_run_twice(curve, a) and first_doubled_orbit(curve, at) is not None
    return "period_doubling" if doubles else None


def _locate_zero(
    curve: Curve, a: CurvePoint, b: CurvePoint, test: Callable[[CurvePoint], float]
) -> tuple[CurvePoint, bool]:
    """The orbit between two at which `test` changes sign, and whether `test` jumps there.

    This is the Illinois method. optimistix would compile the corrector again inside its own loop.
    """
    chord = b.z - a.z
    old, f_old = (a, test(a))
    new, f_new = (b, test(b))
    one_sided = 0
    for _ in range(_MOST_TRIALS):
        if abs(f_new) < curve.rtol / _TIGHTER or curve.length(new.z - old.z) < curve.rtol:
            break
        share = 0.5 if one_sided >= _ONE_SIDED else f_new / (f_new - f_old)
        trial = curve.correct(new.z + share * (old.z - new.z), chord, new.orbit.patch)
        if trial is None or not trial.has_events_of(a):
            if one_sided >= _ONE_SIDED:
                break
            one_sided = _ONE_SIDED
            continue
        if test(trial) * f_new < 0:
            old = new
            f_old = f_new
            one_sided = 0
        else:
            f_old = f_old / 2
            one_sided = one_sided + 1
        new = trial
        f_new = test(trial)
    best = min(old, new, key=lambda point: abs(test(point)))
    return best, curve.length(new.z - old.z) < curve.resolution and abs(test(best)) > _NEUTRAL


def _amplitude(curve: Curve, point: CurvePoint) -> np.ndarray:
    """The difference between the two halves of an orbit, in the units of the metric."""
    return point.halfway / curve.scale[curve.state]


def _least_amplitude(curve: Curve) -> float:
    """How near to its doubling the doubled branch can be solved for."""
    return _AMPLITUDE_FACTOR * curve.rtol**_AMPLITUDE_POWER


def _is_run_twice(curve: Curve, point: CurvePoint) -> bool:
    """Whether the orbit is one of half the period, run twice."""
    return (curve.return_map.returns // int(point.orbit.least_returns)) % 2 == 0


def first_doubled_orbit(curve: Curve, at: CurvePoint) -> CurvePoint | None:
    """If `at` is a period doubling, run twice, the first orbit of the doubled branch."""
    step = _least_amplitude(curve)
    neutral = np.any(np.abs(at.multipliers - 1) < max(_NEUTRAL, step**2))
    if curve.return_map.returns % 2 or not neutral or np.linalg.norm(_amplitude(curve, at)) > step:
        return None
    scale = curve.scale[:-1]
    null = np.append(np.linalg.svd(at.jacobian[:, :-1] * scale)[2][-1] * scale, 0)
    # The sign picks which half of the doubled orbit comes first.
    away = null[curve.state] / curve.scale[curve.state]
    largest = away[np.argmax(np.abs(away))]
    lead = largest if _is_run_twice(curve, at) else -away @ _amplitude(curve, at)
    null = null if lead > 0 else -null
    # A long step may pass a grazing or, deep in a cascade, the next doubling.
    while step > curve.distinct:
        first = curve.correct(at.z + step * null, null, at.orbit.patch)
        if first and not _is_run_twice(curve, first) and _is_beside(first, at):
            return first
        step /= _SHORTER
    return None


def _is_beside(point: CurvePoint, other: CurvePoint) -> bool:
    """Whether the orbits have the same events, and nearly the same multipliers."""
    a = point.multipliers
    b = other.multipliers
    moved = (np.abs(a[:, None] - b[None]) / np.maximum(np.abs(b), 1)[None]).min(axis=0)
    return bool(point.has_events_of(other) and moved.max() < _SLIGHT)


def halves_meet(curve: Curve, a: CurvePoint, b: CurvePoint) -> bool:
    """Whether the halves of a doubled orbit coincide or change places on the way to `b`."""
    if curve.return_map.returns % 2 or _is_run_twice(curve, a):
        return False
    return bool(_amplitude(curve, a) @ _amplitude(curve, b) <= 0) or _is_run_twice(curve, b)


def is_merging(curve: Curve, point: CurvePoint) -> bool:
    """Whether a doubled orbit is as near to the orbit of half its period as can be solved for."""
    small = np.linalg.norm(_amplitude(curve, point)) < _least_amplitude(curve)
    return curve.return_map.returns % 2 == 0 and not _is_run_twice(curve, point) and bool(small)


def merger(curve: Curve, a: CurvePoint, b: CurvePoint) -> CurvePoint | None:
    """The period doubling between two doubled orbits, if their halves have changed places.

    The equations are singular there. So it is extrapolated from two orbits on the side of `a`, and
    then refined on the branch of half the period.
    """
    if not halves_meet(curve, a, b):
        return None
    here = _amplitude(curve, a)
    there = _amplitude(curve, b)
    # Near the point, the parameter and the multiplier are even functions of the amplitude.
    size = np.linalg.norm(here)
    change = np.linalg.norm(here - there)
    chord = b.z - a.z
    # Deep in a cascade the whole branch has less than the least amplitude. The multiplier leaves 1
    # as the amplitude's square, so by `_SLIGHT` at `reach`, and the far orbit stays within that.
    reach = size * (_SLIGHT / (abs(_multiplier_less_one(a)) + curve.rtol)) ** 0.5
    unit = min(_least_amplitude(curve), reach / 2)
    guesses = (a.z + (size - k * unit) / change * chord for k in (1, 2))
    near, far = (curve.correct(z, chord, a.orbit.patch) for z in guesses)
    if near is None or far is None:
        return None
    small, large = (np.sum(_amplitude(curve, s) ** 2) for s in (near, far))
    middles = [s.z.copy() for s in (near, far)]
    for middle, point in zip(middles, (near, far), strict=True):
        middle[curve.state] += point.halfway / 2
    z = middles[0] - (middles[1] - middles[0]) * small / (large - small)
    # The multiplier of the halved orbit leaves 1 half as fast as that of the doubled one.
    rate = 2 * (far.parameter - z[-1]) / _multiplier_less_one(far) * curve.along_parameter
    return _branch_point(curve, z, rate, a.orbit.patch) or near


def _multiplier_less_one(point: CurvePoint) -> float:
    """How far the multiplier nearest to 1 is beyond it."""
    return float(min(point.multipliers - 1, key=abs).real)


def _branch_point(curve: Curve, z: np.ndarray, rate: np.ndarray, patch: Any) -> CurvePoint | None:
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
        if not eqx.is_inexact_array(values[0]):
            return values[0] & values[-1] if values[0].dtype == bool else values[0]
        return np.tensordot(weights, np.stack(values), 1).astype(values[0].dtype)

    return jax.tree.map(blend, *points)
