"""Naming a grazing, from the events of two runs that pass on either side of it.

The sliding cases are those of di Bernardo, Budd, Champneys and Kowalczyk, "Piecewise-smooth
Dynamical Systems" (2008). With P and Q the patches beside a surface, and S the one on it:

    border               one run      the other
    grazing_sliding      no event     P -> S -> P
    adding_sliding       no event     S -> P -> S
    crossing_sliding     P -> Q       P -> S -> Q
    switching_sliding    P -> S       P -> Q -> S
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.state import flowing, with_flowing
from ..._atlas.transition import branches
from ..._engine import RESULTS, jit
from ..._engine.pointwise import along_flow, choose, enter, flat, guard, is_timed, ravel, velocity
from ..orbits.return_map import ReturnMap
from .branch import Border
from .curve import Curve, Snapshot

# A perturbation of size d moves events by up to about the square root of d, times the period.
# Those within this many times that of each other are simultaneous.
_SIMULTANEOUS = 5
# Whether a patch slides is seen this far from the grazing, as a share of the state and period.
_ASIDE = 0.01


class Grazing(NamedTuple):
    patch: str | None
    boundary: str | None
    border: Border


# A multiplier leaps though the events stay the same: a function has a kink, as from `jnp.where`.
AT_A_SWITCH = Grazing(None, None, "border_collision")


class _Event(NamedTuple):
    """A row of a run's log, or the failure that ended the run.

    Attributes:
        source, to: the indices of the patches. `to` is -1 for a failure.
        boundary: its index, -1 for a Zeno transition, or None for a failure at no boundary.
        element: the first element of the guard that fired.
        choice: which transition it took, where `to` does not say.
        t, y: the time, and the state just before.
        jumps: whether the reset changed the state.
    """

    source: int
    boundary: int | None
    to: int
    element: int
    choice: int
    t: float
    y: PyTree
    jumps: bool

    @property
    def label(self) -> tuple:
        """What has to be equal for the events of two runs to be the same one."""
        return self.source, self.boundary, self.to, self.element, self.choice


def name_grazing(
    curve: Curve, z: np.ndarray, runs: list[Snapshot], period: float
) -> Grazing | None:
    """What differs between two runs from near `z`, or None if they have the same events."""
    instant = _instant(curve, period)
    one, other = (_events(curve, run) for run in runs)
    extra = [_unmatched(one, other, instant), _unmatched(other, one, instant)]
    events = sorted(extra[0] + extra[1], key=lambda event: event.t)
    if not events:
        return None
    # A perturbed start can add events of its own. If they are real, they recur a period later.
    settled = float(curve.return_map.unpack(curve.cast(z[: curve.state.stop]))[0]) + instant
    first = next((event for event in events if event.t > settled or event.jumps), events[0])
    clusters = ([event for event in side if 0 <= event.t - first.t < instant] for side in extra)
    more, fewer = sorted(clusters, key=lambda side: (-len(side), [str(e.label) for e in side]))
    event, border = _classify(curve, z, more, fewer, period)
    atlas = curve.return_map.atlas
    patch = atlas.names[event.source]
    names = [*atlas.patches[patch].boundaries, "zeno"]
    return Grazing(patch, None if event.boundary is None else names[event.boundary], border)


def _instant(curve: Curve, period: float) -> float:
    """The time within which two events count as simultaneous."""
    return _SIMULTANEOUS * curve.distinct**0.5 * period


def _events(curve: Curve, run: Snapshot) -> list[_Event]:
    """The log, and the failure that ended it as one more event."""
    sol = run.solution
    log = run.solution.events

    def columns(y):
        return np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(flowing(y))])

    before, after = (columns(y)[: log.count] for y in (log.before, log.after))
    size = np.abs(before).max(axis=0, initial=0) + curve.scale[curve.state].min()
    jumps = np.any(np.abs(after - before) > curve.resolution * size, axis=1)
    events = [
        _Event(
            *map(int, (log.source[i], log.boundary[i], log.to[i], log.fired[i].argmax())),
            choice=_choice(curve, run, i),
            t=float(log.t[i]),
            y=_row(log.before, i),
            jumps=bool(jumps[i]),
        )
        for i in range(int(log.count))
    ]
    if not sol.ok:
        boundary = int(run.failing_guard) if sol.result == RESULTS.no_transition else None
        events.append(_Event(int(sol.patch), boundary, -1, 0, 0, float(sol.t), sol.y, False))
    return events


def _choice(curve: Curve, run: Snapshot, row: int) -> int:
    """Which of its boundary's transitions an event took, or 0 if each leads to another patch.

    The log holds only the destination, so the `when` functions are evaluated again.
    """
    fn = curve.return_map
    log = run.solution.events
    source = int(log.source[row])
    index = int(log.boundary[row])
    boundaries = list(fn.atlas.patches[fn.atlas.names[source]].boundaries.values())
    ways = branches(boundaries[index].transition) if index >= 0 else ()
    targets = [getattr(way, "to", None) for way in ways]
    if len(set(targets)) == len(targets):
        return 0
    entry = _row((log.t, log.after), row - 1) if row else None
    event = _row((log.t, log.before, log.fired), row)
    return int(_chosen(fn, curve.args_at, run.start, entry, event, source, index))


def _row(tree: PyTree, row: int) -> PyTree:
    return jax.tree.map(lambda x: x[row], tree)


@jit
def _chosen(
    fn: ReturnMap, args_at: Callable, z: Any, entry: Any, event: tuple, source: int, index: int
) -> Array:
    """The compiled part of `_choice`. `entry` is None in the first epoch, which began at `z`."""
    t, y, fired = event
    n = len(fn.guess)
    patch = list(fn.atlas.patches.values())[source]
    epoch = enter(patch, *entry or fn.unpack(z[:n]), args_at(*z[n:]))  # pyright: ignore
    boundary = list(patch.boundaries.values())[index]
    value = guard(epoch, boundary, t, y)
    return choose(epoch, boundary, t, y, fired[: value.size].reshape(value.shape))


def _unmatched(log: list[_Event], other: list[_Event], instant: float) -> list[_Event]:
    """The events of a log that the other does not have at the same time, in whatever order."""
    waiting: dict[tuple, list[float]] = {}
    for event in other:
        waiting.setdefault(event.label, []).append(event.t)
    unmatched = []
    for event in log:
        times = waiting.get(event.label, [])
        while times and times[0] < event.t - instant:
            times.pop(0)
        if times and times[0] <= event.t + instant:
            times.pop(0)
        else:
            unmatched.append(event)
    return unmatched


def _classify(
    curve: Curve, z: np.ndarray, more: list[_Event], fewer: list[_Event], period: float
) -> tuple[_Event, Border]:
    """The event to name and the kind of border, given the events that only one run has."""
    atlas = curve.return_map.atlas
    events = more + fewer
    located = [event for event in events if _is_located(atlas, event)]
    rates = [_Rates.at(curve, z, event, period) for event in located]
    tangent = [
        e for e, r in zip(located, rates, strict=True) if r.is_tangent(_instant(curve, period))
    ]
    for event in tangent:
        if event.jumps:
            return event, "impact"
    sliding = {e.to for e, r in zip(located, rates, strict=True) if r.slides(curve.distinct)}
    if sliding and len(more) > len(fewer):
        enters = more[0].to in sliding
        if fewer:
            return more[0], "crossing_sliding" if enters else "switching_sliding"
        return more[0], "grazing_sliding" if enters else "adding_sliding"
    return (tangent + located + events)[0], "border_collision"


def _is_located(atlas: Atlas, event: _Event) -> bool:
    """Whether the event is at a root of a guard, and not at a known time or a failure."""
    boundaries = list(atlas.patches[atlas.names[event.source]].boundaries.values())
    if event.boundary is None or event.boundary < 0:
        return False
    return not is_timed(boundaries[event.boundary])


class _Rates(NamedTuple):
    """Derivatives in time of an event's guard.

    Attributes:
        rate, acceleration: the first and the second, at the event.
        before, after: the first at a point near by, under the field before and after the event.
            At a grazing both vanish, but near by only that of a sliding field does.
    """

    rate: Any
    acceleration: Any
    before: Any
    after: Any

    @staticmethod
    def at(curve: Curve, z: np.ndarray, event: _Event, period: float) -> "_Rates":
        fn = curve.return_map
        dtype = curve.guess.dtype
        sizes = curve.cast(np.append(period, curve.scale[curve.state]))
        point = curve.cast(event.t), event.y, np.int32(event.element), sizes
        place: Any = event.source, event.boundary, event.source if event.to < 0 else event.to
        parameters = z[curve.state.stop :].astype(dtype)
        return jax.device_get(_rates(fn, curve.args_at, parameters, point, *place))

    def is_tangent(self, instant: float) -> bool:
        """Whether the guard's rate passes zero at the same instant."""
        return bool(abs(self.rate) < instant * abs(self.acceleration))

    def slides(self, tolerance: float) -> bool:
        """Whether the event leads to a patch that keeps its guard constant."""
        return bool(abs(self.after) < tolerance * abs(self.before))


@jit
def _rates(
    fn: ReturnMap,
    args_at: Callable,
    parameters: Any,
    point: tuple,
    source: int,
    index: int,
    to: int,
) -> _Rates:
    t, y, element, sizes = point
    patches = list(fn.atlas.patches.values())
    before, after = (enter(patches[i], t, y, args_at(*parameters)) for i in (source, to))
    boundary = list(before.patch.boundaries.values())[index]

    def value(t, y):
        return guard(before, boundary, t, y).ravel()[element]

    def derivative(f, epoch, t, y):
        return along_flow(f, t, y, flat(velocity(epoch, t, y)))[1]

    rate = functools.partial(derivative, value, before)
    # The shares are irrational, so as to land on no special point.
    x, unravel = ravel(y)
    shares = _ASIDE * jnp.sin(1 + jnp.arange(len(x), dtype=x.dtype))
    nudged = unravel(x + shares * (jnp.abs(x) + sizes[1 : 1 + len(x)]))
    aside = t + _ASIDE * sizes[0], with_flowing(y, flowing(nudged))
    second = derivative(rate, before, t, y)
    return _Rates(rate(t, y), second, rate(*aside), derivative(value, after, *aside))
