"""Finding the bifurcations between two neighbouring orbits of a branch.

The test is the number of multipliers outside the unit circle. Unlike a product over pairs of
multipliers it cannot mistake a neutral saddle for a Neimark-Sacker point, and it sees two
multipliers that cross together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .branch import Kind
from .corrector import CurvePoint
from .curve import Curve
from .doubling import NEUTRAL, branch_point, first_doubled_orbit, is_run_twice
from .grazing import AT_A_SWITCH, Grazing

# A multiplier whose angle is this near to 0 or pi is a real one, or a double real one split
# by rounding.
_REAL = 1e-3
# Enough trials for bisection alone to reach rounding.
_MOST_TRIALS = 80
# After this many secant steps on one side of the root, the search bisects.
_ONE_SIDED = 3
# The search is this much tighter than the integrator, so as to add nothing to its error.
_TIGHTER = 10


class LocatedBifurcation(NamedTuple):
    """A bifurcation on the curve, with the name of its border if it is a grazing."""

    kind: Kind
    point: CurvePoint
    grazing: Grazing | None = None


def locate_bifurcations(curve: Curve, a: CurvePoint, b: CurvePoint) -> list[LocatedBifurcation]:
    """The bifurcations at which a multiplier crosses the unit circle, in order from `a`."""
    before = _count_outside(curve, a)
    after = _count_outside(curve, b)
    more_stable, less_stable = (a, b) if before < after else (b, a)
    found: list[LocatedBifurcation] = []
    # Multipliers are sorted by modulus, so those that cross have the indices between the counts.
    for index in range(min(before, after), max(before, after)):
        if less_stable.multipliers[index].imag < 0:
            continue  # Its conjugate stands for the pair.
        # In a conservative system the multiplier comes along the circle, not from inside it.
        on_circle = more_stable.moduli[index] > 1 - curve.resolution
        radius = 1 + curve.resolution * on_circle
        crossing = _locate_crossing(curve, a, b, index, radius)
        if crossing is not None and not any(_same(curve, crossing, other) for other in found):
            found.append(crossing)
    return sorted(found, key=lambda crossing: curve.dot(crossing.point.z - a.z, b.z - a.z))


def _count_outside(curve: Curve, point: CurvePoint) -> int:
    """How many multipliers are outside the unit circle by more than their error."""
    return int(np.sum(point.moduli > 1 + curve.resolution))


def _same(curve: Curve, one: LocatedBifurcation, other: LocatedBifurcation) -> bool:
    return one.kind == other.kind and curve.length(one.point.z - other.point.z) < curve.distinct


def _locate_crossing(
    curve: Curve, a: CurvePoint, b: CurvePoint, index: int, radius: float
) -> LocatedBifurcation | None:
    """The bifurcation at which the modulus of multiplier `index` passes `radius`, if it is one."""

    def excess(point: CurvePoint) -> float:
        return point.moduli[index] - radius

    point, leaps = _locate_zero(curve, a, b, excess)
    if leaps:
        return LocatedBifurcation("grazing", point, AT_A_SWITCH)
    kind = _classify(curve, a, b, point, index)
    if kind == "period_doubling" and point.multipliers[index].real > 0:
        # The orbit is run twice, and the doubled branch crosses this one here.
        rate = (b.z - a.z) / (b.moduli[index] - a.moduli[index])
        refined = branch_point(curve, point.z, rate, point.orbit.patch)
        point = point if refined is None else refined
    return None if kind is None else LocatedBifurcation(kind, point)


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
    rates = np.array([curve.unit(end.tangent)[-1] / curve.span for end in (a, b)])
    # At a fold the parameter turns back, or at least its rate vanishes.
    if rates.prod() < 0 or np.abs(rates).min() < curve.rtol**0.5:
        return "fold"
    # An orbit that is run twice has the square of its multiplier.
    doubles = is_run_twice(curve, a) and first_doubled_orbit(curve, at) is not None
    return "period_doubling" if doubles else None


def _locate_zero(
    curve: Curve, a: CurvePoint, b: CurvePoint, test: Callable[[CurvePoint], float]
) -> tuple[CurvePoint, bool]:
    """The orbit between two at which `test` changes sign, and whether `test` jumps there.

    This is the Illinois method. optimistix would compile the corrector again inside its own loop.
    """
    chord = b.z - a.z
    # The zero lies between `old` and `new`, and `new` is the latest trial.
    old = a
    new = b
    f_old = test(a)
    f_new = test(b)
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
            one_sided += 1
        new = trial
        f_new = test(trial)
    best = min(old, new, key=lambda point: abs(test(point)))
    leaps = curve.length(new.z - old.z) < curve.resolution and abs(test(best)) > NEUTRAL
    return best, leaps
