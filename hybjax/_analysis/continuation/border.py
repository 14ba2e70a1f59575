"""What lies at the place where a branch cannot be followed smoothly, and how to get past.

At a grazing the orbit gains or loses an event, and the return map has a kink or an unbounded slope.
Where a reset passes the tick of a stroboscopic section, only the point on the section jumps.
"""

import numpy as np

from .corrector import CurvePoint
from .curve import Curve
from .grazing import Grazing, name_grazing

# Periods to look ahead: more than one, and ending at no simple fraction, where events tend to be.
_WINDOW = 1.2360679
# Beyond a border an orbit is like the one before if it differs by less than this many times what
# the step accounts for, and its multipliers have grown by less than this factor.
_ALIKE = 10
# The nudge that gives a tangent by a finite difference is a short step to this power, so that it
# stays well within one.
_NUDGE_POWER = 1.5
# The longest step past a tick, in the curve's metric: linear extrapolation holds no further.
_LONGEST_LEAP = 0.1


def grazing_at(curve: Curve, at: CurvePoint, across: np.ndarray) -> Grazing | None:
    """The grazing that this orbit is at, if the least change to it changes its events.

    `across` points over the border. The events are those of a fixed time. Those up to a return
    would also differ if only the crossings of the section did.
    """
    z = at.z.copy()
    patch = at.orbit.patch
    period = float(at.orbit.period)
    directions = [curve.unit(across), *curve.axes()[::-1]]
    timing = curve.return_map.timing
    if timing.clocked and not timing.remembers:
        # A wall may be about to pass the tick, and a start beyond it would add events. So the
        # start moves on past the tick, along an orbit that is just clear of any grazing.
        z -= curve.resolution * directions.pop(0)
        run = curve.run_for(z, patch, (_WINDOW - 1) * period)
        z[0] = run.solution.t
        z[curve.state] = run.state
        patch = run.solution.patch
    for direction in directions:
        offset = curve.distinct * direction
        behind = curve.run_for(z - offset, patch, _WINDOW * period)
        ahead = curve.run_for(z + offset, patch, _WINDOW * period)
        grazing = name_grazing(curve, z, behind, ahead, period)
        if grazing is not None:
            return grazing
    return None


def extent(curve: Curve, at: CurvePoint) -> float:
    """Roughly how far an orbit gets from its point on the section."""
    times = (_WINDOW - 1) * float(at.orbit.period) * np.arange(1, 4)
    states = np.array([curve.run_for(at.z, at.orbit.patch, time).state for time in times])
    distances = np.abs(states - at.z[curve.state]) / curve.scale[curve.state]
    return float(distances[:, curve.varies[curve.state]].max(initial=0))


def past_grazing(curve: Curve, at: CurvePoint) -> CurvePoint | None:
    """An orbit just beyond a grazing, if one like it lives on with other events.

    At a hard wall the orbit with the new impact has an unbounded multiplier, and does not count.
    """
    step = curve.short_step
    tangent = curve.unit(at.tangent)
    beyond = curve.correct(at.z + step * tangent, tangent, at.orbit.patch)
    if beyond is None or beyond.has_events_of(at):
        return None
    near = curve.length(beyond.z - at.z) < _ALIKE * step
    # The time spent beyond a grazed boundary goes as the square root of the step.
    same_period = abs(beyond.orbit.period / at.orbit.period - 1) < _ALIKE * step**0.5
    bounded = beyond.moduli.max(initial=0) < _ALIKE * at.moduli.max(initial=1)
    return curve.oriented(beyond, beyond.z - at.z) if near and same_period and bounded else None


def past_tick(curve: Curve, at: CurvePoint) -> tuple[CurvePoint, CurvePoint] | None:
    """Follows the orbit while one of its resets passes the tick of a stroboscopic section.

    Nothing happens to the orbit, but its point on the section jumps. Returns `at` as it is
    seen from the other side of the reset, and an orbit beyond.
    """
    if not curve.return_map.timing.clocked:
        return None
    margin = curve.short_step
    nudge = curve.short_step**_NUDGE_POWER * curve.unit(at.tangent)
    # The reset is either just after the tick or just before it.
    for share in (margin, 1 - margin):
        duration = share * float(at.orbit.period)
        here = curve.run_for(at.z, at.orbit.patch, duration)
        behind = curve.run_for(at.z - nudge, at.orbit.patch, duration)
        z = at.z.copy()
        tangent = nudge.copy()
        z[curve.state] = here.state
        tangent[curve.state] = here.state - behind.state
        if (
            np.all(here.solution.patch == at.orbit.patch)
            and curve.length(z - at.z) < _ALIKE * margin
        ):
            continue  # No reset lies on this side.
        tangent = curve.unit(tangent)
        long_leap = min(_ALIKE**2 * margin, _LONGEST_LEAP)
        short_leap = _ALIKE * margin
        for step in (long_leap, short_leap):
            beyond = curve.correct(z + step * tangent, tangent, here.solution.patch)
            if beyond is None or not beyond.has_events_of(at):
                continue
            if curve.length(beyond.z - z) < 2 * step:  # Corrected by little more than it moved.
                return at._replace(z=z, tangent=tangent), beyond
    return None
