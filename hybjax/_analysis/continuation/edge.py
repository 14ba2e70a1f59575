"""A curve of grazings, as the edge of a sheet of orbits that all have the same events.

With two parameters the orbits form a surface, which ends where their events change. No one equation
holds there for every kind of border: a `when` is only true or false, and beyond a wall the return
map has no derivative. So each point is found by bisection across the edge.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..orbits.result import Orbit
from .branch import Bifurcation
from .corrector import CurvePoint
from .curve import Curve

# A search for either side of the edge lengthens its steps by this factor.
_GROWTH = 4
# The edge is looked for within this share of the step from the last point.
_REACH = 0.5
# The first two points are looked for within this many short steps.
_FIRST_REACH = 100
# A chord of fewer short steps than this may cut a corner, and gives no tangent.
_LEAST_CHORD = 0.25
# Enough to double and halve a step over the whole range of lengths, several times.
_MOST_TRIALS = 200


class Edge(Curve):
    """A `Curve` whose corrector bisects across the edge.

    Attributes:
        anchor: the last point of the edge that was accepted.
        chord: the step that led to it.
        outward: the direction there that leaves the sheet, at right angles to the edge.
    """

    anchor: CurvePoint
    chord: np.ndarray
    outward: np.ndarray

    def begin(self, z: np.ndarray, given: Bifurcation, sense: float) -> CurvePoint | None:
        """The point of the edge near `z` at its second parameter, heading in this `sense` of it."""
        step = self.short_step
        reach = _FIRST_REACH * self.short_step
        second = self.along_parameter * self.span
        sides = sorted(self._sides(z, given), key=lambda side: _mismatch(side[0], given))
        for inside, outward in sides:
            self.widen_metric(inside)
            edge = self.run_into_edge(inside, second, outward, step, reach)
            if edge is None:
                continue
            self.anchor = edge
            self.outward = self._across(edge, second, outward)
            along = self._across(edge, self.outward, sense * second)
            following = self._locate(edge.z + step * along, along, edge.orbit.patch, reach)
            chord = along if following is None else following.z - edge.z
            edge = edge.with_parameter(z[-1])
            # No step led here, so the way to a point just ahead stands in for one.
            self.chord = step * self.unit(chord) * np.copysign(1, sense * chord[-1])
            return self.oriented(edge, self.chord)
        return None

    def _sides(self, z: np.ndarray, given: Bifurcation) -> Iterator[tuple[CurvePoint, np.ndarray]]:
        """Orbits just beside the edge, each with the way to it.

        Newton's method tends to stay on the side where its guess is, so there are several.
        """
        *states, first, second = self.axes()
        changes = [0, *(sign * _GROWTH * state for state in states for sign in (1, -1))]
        for outward, change in itertools.product((first, -first), changes):
            guess = z + self.short_step * (change - outward)
            point = self.correct_in_planes(guess, [first, second], given.orbit.patch)
            if point is not None and self.length(point.z - z) < _FIRST_REACH * self.short_step:
                yield point, outward

    def move_anchor(self, point: CurvePoint) -> None:
        """Records that a step has reached this point."""
        if self.length(point.z - self.anchor.z) > _LEAST_CHORD * self.short_step:
            self.chord = point.z - self.anchor.z
        self.anchor = point
        self.outward = self._across(point, point.tangent, self.outward)

    def correct(self, z: np.ndarray, normal: np.ndarray, patch: Any) -> CurvePoint | None:
        return self._next(z, normal, normal, patch)

    def correct_at_parameter(
        self, z: np.ndarray, heading: np.ndarray, patch: Any
    ) -> CurvePoint | None:
        point = self._next(z, self.along_parameter, heading, patch)
        return None if point is None else point.with_parameter(z[-1])

    def _next(
        self, z: np.ndarray, normal: np.ndarray, heading: np.ndarray, patch: Any
    ) -> CurvePoint | None:
        """The point of the edge in the plane through `z`, with an estimate of its tangent."""
        step = self.length(z - self.anchor.z)
        point = self._locate(z, normal, patch, _REACH * step + self.resolution)
        if point is None:
            return None
        if step > _LEAST_CHORD * self.short_step:
            # The tangent of the parabola through the last three points. Unlike an update of the
            # last tangent, it inherits no error.
            chord = self.unit(point.z - self.anchor.z)
            share = step / (step + self.length(self.chord))
            heading = chord + share * (chord - self.unit(self.chord))
        return self.oriented(point, heading)

    def _locate(
        self, z: np.ndarray, normal: np.ndarray, patch: Any, reach: float
    ) -> CurvePoint | None:
        """The point of the edge in the plane through `z`, if it is within `reach`."""
        outward = self._across(self.anchor, normal, self.outward)
        # A step along the tangent misses by about its square.
        depth = max(self.length(z - self.anchor.z) ** 2, self.shortest_step)
        while depth < _GROWTH * reach:
            inside = self.correct_in_planes(z - depth * outward, [normal, outward], patch)
            if inside is not None and inside.has_events_of(self.anchor):
                return self.run_into_edge(inside, normal, outward, depth, depth + reach)
            depth *= _GROWTH
        return None

    def run_into_edge(
        self, inside: CurvePoint, normal: np.ndarray, outward: np.ndarray, step: float, reach: float
    ) -> CurvePoint | None:
        """The last orbit with the events of `inside`, going outward in the plane through it.

        A long step may fail only because its guess was poor. So the search ends at nothing but
        the failure of a shortest step, and speeds up again if that succeeds.
        """
        origin = inside.z
        growing = True
        for _ in range(_MOST_TRIALS):
            if self.length(inside.z - origin) > reach:
                break
            outward = self._across(inside, normal, outward)
            shortest = step <= self.shortest_step
            guess = inside.z + step * outward
            trial = self.correct_in_planes(guess, [normal, outward], inside.orbit.patch)
            if trial is not None and trial.has_events_of(inside):
                inside = trial
                growing = growing or shortest
            elif shortest:
                return inside
            else:
                growing = False
            step *= _GROWTH if growing else 0.5
        return None

    def _across(self, point: CurvePoint, normal: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """The direction along the sheet, at right angles to `normal`, nearest to `heading`."""
        sheet = self.null_space(point)
        wanted = sheet @ self.scaled(heading)
        barred = sheet @ self.scaled(normal)
        wanted -= barred * (barred @ wanted) / (barred @ barred)
        return self.unit(wanted @ sheet * self.scale)

    def corner_near(self, point: CurvePoint) -> CurvePoint | None:
        """Where an orbit a little inside the edge meets another edge, on passing `point`."""
        back = _FIRST_REACH * self.short_step
        inward = -self.short_step * self.outward
        z = point.z + inward - back * self.unit(point.tangent)
        inside = self.correct_in_planes(z, [point.tangent, self.outward], point.orbit.patch)
        if inside is None or not inside.has_events_of(point):
            return None
        return self.run_into_edge(inside, self.outward, point.tangent, back, 2 * back)


def _mismatch(point: CurvePoint, given: Bifurcation) -> float:
    """Ranks the orbits on the two sides of an edge. The side with the lesser value is followed.

    That is the side of the given orbit, except at a wall, where it is the side with fewer events.
    The orbit with one more impact has an unbounded multiplier, and fixes the edge to only half as
    many digits.
    """
    if given.border == "impact":
        event_count, _ = point.events
        return event_count
    return np.abs(_signature(point.orbit) - _signature(given.orbit)).max()


def _signature(orbit: Orbit) -> np.ndarray:
    """What orbits are compared by: the moduli of the multipliers, and the period's logarithm."""
    return np.append(np.abs(orbit.multipliers), np.log(orbit.period))
