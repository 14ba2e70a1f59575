"""Pseudo-arclength steps along a branch: a predictor along the tangent, and then the corrector.

A step that fails is halved. So the steps close in on an obstacle, such as a grazing, and only when
they have shrunk to nothing is it asked what the obstacle is.
"""

import numpy as np

from .bifurcation import LocatedBifurcation, locate_bifurcations
from .border import extent, grazing_at, past_grazing, past_tick
from .branch import Reason
from .corrector import CurvePoint
from .curve import Curve
from .doubling import first_doubled_orbit, merger
from .grazing import Grazing

# Lengths are in the curve's metric, in which the state and the parameter's range have size 1.
# The first step is cautious, and so is the first after a reset has passed a tick.
_FIRST_STEP = 0.01
# No step is longer than this, however straight the curve.
_LONGEST_STEP = 0.15
# Orbits nearer together than this are not both kept.
_CLOSEST_POINTS = 1e-3
# With a small `max_step`, that distance is this share of it instead.
_CLOSEST_SHARE = 0.25
# Steps that close in on an obstacle leave no points behind, so they need a limit too.
_STEPS_PER_POINT = 100
# A step is too long, and may have changed branches, if the corrector moves it by more than this
# share of its length.
_LARGEST_CORRECTION = 0.25
# So it is if the tangent turns by more than this many radians.
_SHARPEST_TURN = 0.25
# It may hide a bifurcation if the logarithm of a multiplier changes by more than this.
_FASTEST_GROWTH = 0.2
# Only moduli in this range, near the unit circle, matter to that.
_NEAR_THE_CIRCLE = (0.5, 2)
# At an obstacle, an orbit has degenerated if the relative error of its period is above this. The
# search itself gives up at an error of 1.
_DEGENERATE_ERROR = 0.3
# So it has if it is this many times smaller than the first orbit of the branch.
_DEGENERATE_SHRINKAGE = 100


class CurveFollower:
    """Follows a curve from its first orbit, along its tangent, and collects what is on it.

    A method that moves along the curve returns the reason if the branch ends there, or else None.

    Attributes:
        start, stop, sense: the range of the parameter, and the sign of `stop - start`.
        here: the present orbit.
        points, bifurcations: what has been collected so far.
        step: the length of the next step, in the curve's metric.
        successes: how many steps in a row have been accepted.
    """

    def __init__(self, curve: Curve, first: CurvePoint, stop: float, max_step: float):
        self.curve = curve
        self.max_step = max_step
        self.start = first.parameter
        self.stop = stop
        self.sense = np.sign(stop - self.start)
        self.here = first
        self.points = [self.here]
        self.bifurcations: list[LocatedBifurcation] = []
        self.step = _FIRST_STEP
        self.successes = 0

    @property
    def shortest_step(self) -> float:
        """Once the step has shrunk to this, something is in the way."""
        return self.curve.shortest_step

    def run(self, max_points: int) -> Reason:
        """Steps to the branch's end, filling `points` and `bifurcations`. Returns why it ends."""
        reason = self._switch_branch()
        for _ in range(_STEPS_PER_POINT * max_points):
            if reason is not None or len(self.points) >= max_points:
                break
            blocked = self.step <= self.shortest_step
            reason = self._obstacle() if blocked else self._try_step()
        self._keep(self.here)
        return "max_points" if reason is None else reason

    def _switch_branch(self) -> Reason | None:
        """From a period doubling, moves onto the doubled branch, or to the end of the range."""
        first = first_doubled_orbit(self.curve, self.here)
        if first is None:
            return None
        # A subcritical doubling sends its branch away from `stop`.
        self.start -= self.stop - self.start
        bound = self._bound_passed(first)
        if bound is None:
            return self._move(first)
        # Near the doubling the amplitude goes as the square root of the parameter.
        share = np.sqrt((bound - self.here.parameter) / (first.parameter - self.here.parameter))
        last = self._correct_between(self.here, first, share, bound)
        return "stalled" if last is None else self._move(last)

    def _try_step(self) -> Reason | None:
        """Predicts along the tangent and corrects. The step halves or doubles to suit."""
        tangent = self.curve.unit(self.here.tangent)
        self.step = min(self.step, _LONGEST_STEP)
        if self.step * abs(tangent[-1]) > self.max_step:
            self.step = self.max_step / abs(tangent[-1])
        predicted, there = self._predict_and_correct(tangent)
        if there is None or not self._accepts(there, predicted):
            self.step /= 2
            self.successes = 0
            return None
        self.successes += 1
        if self.successes > 1:
            self.step *= 2
        return self._advance(self.here, there)

    def _predict_and_correct(self, tangent: np.ndarray) -> tuple[np.ndarray, CurvePoint | None]:
        """The `z` a step along the unit tangent, and the orbit that the corrector finds from it."""
        here = self.here
        predicted = here.z + self.step * tangent
        bound = self._bound_passed(here._replace(z=predicted))
        if bound is None or bound == here.parameter:
            return predicted, self.curve.correct(predicted, tangent, here.orbit.patch)
        # The system may make no sense outside the range, so it is not run there.
        predicted = here.z + (bound - here.parameter) / tangent[-1] * tangent
        predicted[-1] = bound
        return predicted, self.curve.correct_at_parameter(predicted, tangent, here.orbit.patch)

    def _accepts(self, there: CurvePoint, predicted: np.ndarray) -> bool:
        """Whether `there` is on this branch, and near enough that nothing hides in between."""
        curve = self.curve
        correction = curve.length(there.z - predicted)
        near = correction <= _LARGEST_CORRECTION * self.step + curve.resolution
        if not near or not there.has_events_of(self.here):
            return False
        if self.step < curve.short_step:
            return True
        cosine = curve.dot(curve.unit(self.here.tangent), there.tangent)
        return cosine > np.cos(_SHARPEST_TURN) and self._hides_no_bifurcation(there)

    def _hides_no_bifurcation(self, there: CurvePoint) -> bool:
        before = np.clip(self.here.moduli, *_NEAR_THE_CIRCLE)
        after = np.clip(there.moduli, *_NEAR_THE_CIRCLE)
        growth = np.log(after / before)
        # One multiplier could leave the circle unseen while another enters it.
        margin = self.curve.resolution
        changes = _count_unstable(there, margin) - _count_unstable(self.here, margin)
        hidden = changes.min() < 0 < changes.max()
        return np.abs(growth).max(initial=0) <= _FASTEST_GROWTH and not hidden

    def _advance(self, here: CurvePoint, there: CurvePoint) -> Reason | None:
        """Goes on to `there`, unless the range or the branch ends on the way."""
        merged = merger(self.curve, here, there)
        if merged is not None and self._bound_passed(merged) is None:
            self._record(LocatedBifurcation("period_doubling", merged))
            self.here = merged
            return "merged"
        if merged is not None:
            return self._reach(here, merged)
        for found in locate_bifurcations(self.curve, here, there):
            if self._bound_passed(found.point) is not None:
                return self._reach(here, found.point)
            self._record(found)
            here = found.point
        return self._reach(here, there)

    def _reach(self, here: CurvePoint, there: CurvePoint) -> Reason | None:
        """Moves to `there`, or to the end of the range if that comes first."""
        bound = self._bound_passed(there)
        return self._move(there) if bound is None else self._finish(here, there, bound)

    def _finish(self, inside: CurvePoint, outside: CurvePoint, bound: float) -> Reason:
        """Ends the branch where it leaves the range, between two of its orbits."""
        share = (bound - inside.parameter) / (outside.parameter - inside.parameter)
        last = self._correct_between(inside, outside, share, bound) if share > 0 else inside
        self.here = inside if last is None else last
        return "stalled" if last is None else self._reason_at(bound)

    def _correct_between(
        self, a: CurvePoint, b: CurvePoint, share: float, parameter: float
    ) -> CurvePoint | None:
        """The orbit at this parameter, from a guess this share of the way from `a` to `b`."""
        z = np.append((a.z + share * (b.z - a.z))[:-1], [parameter])
        return self.curve.correct_at_parameter(z, b.z - a.z, b.orbit.patch)

    def _move(self, there: CurvePoint) -> Reason | None:
        """Makes `there` the present orbit, and keeps it unless it is next to the last one kept."""
        self.here = there
        self.curve.widen_metric(there)
        gap = self.curve.length(there.z - self.points[-1].z)
        closest = min(_CLOSEST_POINTS, _CLOSEST_SHARE * self.max_step / self.curve.span)
        if gap >= closest:
            self._keep(there)
        ends = there.parameter in (self.start, self.stop)
        return self._reason_at(there.parameter) if ends else None

    def _obstacle(self) -> Reason | None:
        """Finds why the steps have shrunk to nothing, and gets past the cause if it can."""
        self._keep(self.here)
        self.step = self.curve.short_step
        self.successes = 0
        if self._has_degenerated():
            return "degenerate"
        grazing = self._grazing()
        if grazing is not None:
            self._record(LocatedBifurcation("grazing", self.here, grazing))
            return self._past_grazing()
        sides = past_tick(self.curve, self.here)
        self.step = _FIRST_STEP
        return "stalled" if sides is None else self._advance(*sides)

    def _grazing(self) -> Grazing | None:
        """The grazing that blocks the way, if it is one."""
        return grazing_at(self.curve, self.here, self.here.tangent)

    def _past_grazing(self) -> Reason | None:
        beyond = past_grazing(self.curve, self.here)
        return "grazing" if beyond is None else self._reach(self.here, beyond)

    def _has_degenerated(self) -> bool:
        """Whether the orbit has shrunk to a point, or its period can no longer be resolved.

        Never with a clock, which gives even a state of rest a period.
        """
        if self.curve.return_map.timing.clocked:
            return False
        first = extent(self.curve, self.points[0])
        last = extent(self.curve, self.here)
        shrunk = last < first / _DEGENERATE_SHRINKAGE
        return bool(shrunk or self.here.period_error > _DEGENERATE_ERROR)

    def _bound_passed(self, point: CurvePoint) -> float | None:
        """The end of the range that the point lies beyond, if any."""
        if self.sense * (point.parameter - self.stop) > 0:
            return self.stop
        return self.start if self.sense * (point.parameter - self.start) < 0 else None

    def _reason_at(self, bound: float) -> Reason:
        return "reached_stop" if bound == self.stop else "turned_back"

    def _keep(self, point: CurvePoint) -> None:
        if point.orbit is not self.points[-1].orbit:
            self.points.append(point)

    def _record(self, found: LocatedBifurcation) -> None:
        self.bifurcations.append(found)
        self._keep(found.point)


def _count_unstable(point: CurvePoint, margin: float) -> np.ndarray:
    """How many multipliers are outside the unit circle: to the left, to the right, complex."""
    outside = point.multipliers[point.moduli > 1 + margin]
    real = np.imag(outside) == 0
    left = real & (np.real(outside) < 0)
    right = real & (np.real(outside) > 0)
    return np.sum([left, right, ~real], axis=1)
