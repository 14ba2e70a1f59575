"""Cuts one cycle of a simulated trajectory into the segments of a boundary-value problem.

A cycle runs from a crossing of the section through `returns` more. The trajectory may come from
other `args`, so it is not run again: its crossings are found among samples of its dense output.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import NextTick
from ..._atlas.section import AtBoundary, Section
from ..._engine import Solution
from ..._engine.pointwise import level, section_value
from ..._numerics.tolerances import rounding
from ..orbits.coordinates import Coordinates

# How a segment ends, if not at the boundary with that index in its patch.
MIDWAY = -2  # At no particular point of an epoch.
SECTION = -3  # At a crossing of the section that is not itself an event.

# The number of samples of the trajectory.
_SAMPLES = 2**14
# The most cycles to choose from, at 16 samples each.
_CYCLES = _SAMPLES // 16
# A value of the section's function counts as zero below `eps` to this power, times the largest.
_ZERO_DIGITS = 0.6
# The miss of a cycle that ends in another patch: more than any in the state, which is at most 2.
_OTHER_PATCH = 4


class Mesh(NamedTuple):
    """A cycle from the section back to it. Each event and each crossing ends a segment.

    Attributes:
        origin: the time at which it starts.
        times: when each segment starts, and the last one ends, from `origin`.
        x: the flattened state at the start of each.
        patch: the index of the patch in which it runs.
        ending: a boundary's index, `MIDWAY` or `SECTION`.
        fired: the elements of that boundary's guard that fire.
        crossing: whether it ends on the section.
        instant: whether it takes no time.
        cycles: how many cycles the trajectory offered.
        needed: the least number of segments that the cycle can be cut into.
    """

    origin: Float[Array, ""]
    times: Float[Array, " segments+1"]
    x: Float[Array, "segments n"]
    patch: Int[Array, " segments"]
    ending: Int[Array, " segments"]
    fired: Bool[Array, "segments elements"]
    crossing: Bool[Array, " segments"]
    instant: Bool[Array, " segments"]
    cycles: Int[Array, ""]
    needed: Int[Array, ""]

    @property
    def period(self) -> Float[Array, ""]:
        """That of the cycle as it was simulated."""
        return self.times[-1]


class _Points(NamedTuple):
    """Points of the trajectory in order. Between two in different epochs lies one event.

    `epoch` is the number of events before each, and `used` is false for the padding at the end.
    """

    t: Array
    x: Array
    patch: Array
    epoch: Array
    used: Array


class _Intervals(NamedTuple):
    """The intervals between neighbouring points.

    Attributes:
        event, crossing: whether each holds an event, and a crossing of the section.
        t, x: the time and the state at the crossing, or else at the interval's end.
    """

    event: Array
    crossing: Array
    t: Array
    x: Array


def cut(
    atlas: Atlas,
    section: Section,
    guess: Solution,
    coordinates: Coordinates,
    args: Any,
    returns: int,
    segments: int,
) -> Mesh:
    """Splits the most nearly closed cycle into pieces at its events, and those into segments.

    `first`, `last` and all the starts and ends here are indices of intervals.
    """
    points = _points(guess, coordinates)
    intervals = _intervals(atlas, section, guess, coordinates.unpack, args, points)
    intervals = _with_enough_crossings(intervals, returns)
    returning = intervals._replace(x=coordinates.replace_cyclic(intervals.x))
    first, last, cycles = _best_cycle(returning, points.patch[1:], returns)
    starts, ends, needed = _pieces(intervals, first, last, segments)

    origin = intervals.t[first]
    period = intervals.t[last] - origin
    piece, part, parts = _distribute(intervals.t[starts] - origin, period, needed)
    # From here on each array has a row for each segment.
    start = starts[piece]
    end = ends[piece]
    opens = part == 0
    closes = part == parts - 1
    length = intervals.t[end] - intervals.t[start]
    t = intervals.t[start] + length * (part / parts).astype(origin.dtype)
    sampled = jax.vmap(coordinates.pack)(guess.evaluate(t))
    x = jnp.where(opens[:, None], intervals.x[start], sampled)
    event = points.epoch[end]
    ending = jnp.where(intervals.event[end], guess.events.boundary[event], SECTION)
    return Mesh(
        origin=origin,
        times=jnp.append(t, intervals.t[last]) - origin,
        x=x,
        patch=points.patch[start + 1],
        ending=jnp.where(closes, ending, MIDWAY),
        fired=guess.events.fired[event],
        crossing=closes & intervals.crossing[end],
        instant=length <= 0,
        cycles=cycles,
        needed=needed,
    )


def _with_enough_crossings(intervals: _Intervals, returns: int) -> _Intervals:
    """If the crossings make no cycle, the start counts as one more.

    The first interval has no length, and stands for it.
    """
    lacking = jnp.sum(intervals.crossing) <= returns
    crossing = intervals.crossing.at[0].set(lacking | intervals.crossing[0])
    return intervals._replace(crossing=crossing)


def _pieces(
    intervals: _Intervals, first: Array, last: Array, most: int
) -> tuple[Int[Array, " most"], Int[Array, " most"], Int[Array, ""]]:
    """Cuts a cycle at each event and crossing. Returns the starts, the ends and their number."""
    index = jnp.arange(len(intervals.t))
    cuts = (intervals.event | intervals.crossing) & (index > first) & (index <= last)
    (ends,) = jnp.nonzero(cuts, size=most, fill_value=last)
    starts = jnp.concatenate([first[None], ends[:-1]])
    return starts, ends, jnp.sum(cuts)


def _distribute(starts: Array, period: Array, pieces: Array) -> tuple[Array, Array, Array]:
    """Gives each piece one segment, and shares the rest out by duration.

    Returns each segment's piece, its place in that piece and the number of places there.
    """
    count = len(starts)
    index = jnp.arange(count)
    spare_before = jnp.round((count - pieces) * starts / jnp.where(period > 0, period, 1))
    # The first segment of each piece. It is `count` for the padding, and after the last piece.
    first = jnp.where(index < pieces, index + spare_before.astype(int), count)
    first = jnp.append(first, count)
    piece = jnp.searchsorted(first, index, side="right") - 1
    return piece, index - first[piece], first[piece + 1] - first[piece]


def _start_of(guess: Solution) -> Array:
    """The time at which the trajectory began."""
    assert guess._interpolant is not None
    steps = guess._interpolant.anchors
    return jnp.where(steps.written[0], steps.t[0], guess.t)


def _points(guess: Solution, coordinates: Coordinates) -> _Points:
    """Evenly spaced samples, merged with the states on both sides of each event."""
    log = guess.events
    states = jax.vmap(coordinates.pack)
    t0 = _start_of(guess)
    t = jnp.linspace(t0, guess.t, _SAMPLES).clip(t0, guess.t)
    t = jnp.concatenate([t[:1], t, t[-1:]])
    epoch = jnp.searchsorted(jnp.where(log.mask, log.t, jnp.inf), t, side="right")
    patch = jnp.where(epoch < log.count, log.source[epoch], guess.patch)
    samples = _Points(t, states(guess.evaluate(t)), patch, epoch, jnp.ones(len(t), bool))
    number = jnp.arange(len(log.t))
    after = _Points(log.t, states(log.after), log.to, number + 1, log.mask)
    before = _Points(log.t, states(log.before), log.source, number, log.mask)
    # The entry is doubled, so that even an epoch of no length has an interval of flow.
    points = jax.tree.map(lambda *x: jnp.concatenate(x), after, after, samples, before)
    points = points._replace(patch=jnp.maximum(points.patch, 0))
    order = jnp.lexsort((jnp.arange(len(points.t)), points.epoch, ~points.used))
    return jax.tree.map(lambda x: x[order], points)


def _intervals(
    atlas: Atlas, section: Section, guess: Solution, unravel: Callable, args: Any, points: _Points
) -> _Intervals:
    """Finds the events, and the crossings by linear interpolation between the points."""
    event = points.used[1:] & (points.epoch[1:] != points.epoch[:-1])
    flow = points.used[1:] & ~event
    states = jax.vmap(unravel)
    watched = True if section.patch is None else points.patch[:-1] == atlas.index(section.patch)
    if isinstance(section.fn, AtBoundary):
        position = list(atlas.patches[str(section.patch)].boundaries).index(section.fn.boundary)
        crossing = event & watched & (guess.events.boundary[points.epoch[:-1]] == position)
        return _Intervals(event, crossing, points.t[1:], points.x[1:])
    if isinstance(section.fn, NextTick):
        period = level(section.fn.period, points.t[0], unravel(points.x[0]), args)
        crossing, share = _ticks(points, flow, period)
    else:
        value = jax.vmap(lambda t, y: section_value(section, t, y, args))
        values = value(points.t, states(points.x))
        crossing, share = _sign_changes(values, points.used, section.direction)
    share = jnp.where(flow & crossing, share.clip(0, 1), 1).astype(points.t.dtype)
    t, x = _interpolate(points, share)
    crossing &= flow & watched
    where = section.where
    if where is not None:
        crossing &= jax.vmap(lambda t, y: jnp.all(where(t, y, args)))(t, states(x))
    if section.patch is None and not isinstance(section.fn, NextTick):
        crossing = _after_events(crossing, event, share == 1)
    return _Intervals(event, crossing, t, x)


def _interpolate(points: _Points, share: Array) -> tuple[Array, Array]:
    """The time and the state at this share of each interval. The time of its end is exact."""
    t = points.t[:-1] + share * jnp.diff(points.t)
    x = points.x[:-1] + share[:, None] * jnp.diff(points.x, axis=0)
    return jnp.where(share == 1, points.t[1:], t), x


def _ticks(points: _Points, flow: Array, period: Any) -> tuple[Array, Array]:
    """Which intervals hold a tick, and at what share of each.

    A tick at the time of an event comes after it, and one at either end of the run counts.
    """
    error = rounding(points.t) * jnp.max(jnp.abs(points.t))
    t = (points.t - error).at[jnp.sum(points.used) - 1].add(2 * error)
    coming = jnp.ceil(t / period)
    tick = coming[:-1] * period
    width = jnp.diff(points.t)
    ahead = tick - points.t[:-1]
    share = jnp.where(ahead > error, ahead / jnp.where(width > 0, width, 1), 0)
    return flow & (coming[1:] > coming[:-1]), share


def _sign_changes(values: Array, used: Array, direction: str) -> tuple[Array, Array]:
    """Which intervals hold a zero that is crossed in this direction, and at what share of each."""
    size = jnp.max(jnp.where(used & jnp.isfinite(values), jnp.abs(values), 0))
    negligible = jnp.finfo(values.dtype).eps ** _ZERO_DIGITS * size
    values = jnp.where(jnp.abs(values) <= negligible, 0, values)
    left = values[:-1]
    right = values[1:]
    down = (left > 0) & (right <= 0)
    up = (left < 0) & (right >= 0)
    crossing = {"down": down, "up": up, "both": down | up}[direction]
    return crossing, left / jnp.where(crossing, left - right, 1)


def _after_events(crossing: Array, event: Array, at_end: Array) -> Array:
    """Moves a crossing at the instant of an event to after it, where the engine reports it."""
    # The next interval is the event, and the one after it has no length.
    late = crossing & at_end & jnp.roll(event, -1)
    return (crossing & ~late) | jnp.roll(late, 2)


def _best_cycle(intervals: _Intervals, patch: Array, returns: int) -> tuple[Array, Array, Array]:
    """The intervals that start and end the most nearly closed cycle, and the number of cycles."""
    cycles = jnp.sum(intervals.crossing) - returns
    (crossings,) = jnp.nonzero(intervals.crossing, size=_CYCLES + returns)
    first = crossings[:-returns]
    last = crossings[returns:]
    size = jnp.max(jnp.abs(intervals.x), axis=0, keepdims=True)
    miss = jnp.abs(intervals.x[last] - intervals.x[first]) / jnp.where(size > 0, size, 1)
    miss = jnp.max(miss, axis=1) + _OTHER_PATCH * (patch[first] != patch[last])
    best = jnp.argmin(jnp.where(jnp.arange(_CYCLES) < cycles, miss, jnp.inf))
    return first[best], last[best], cycles
