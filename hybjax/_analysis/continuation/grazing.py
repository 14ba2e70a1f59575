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
from ..._atlas.boundary import Boundary, Trigger
from ..._atlas.parallel import Parallel
from ..._atlas.state import flowing, with_flowing
from ..._atlas.transition import branches
from ..._engine import RESULTS, Solution, jit
from ..._engine.pointwise import (
    EnteredPatch,
    along_flow,
    choose,
    epochs_by_patch,
    flat,
    guard,
    in_patch,
    is_timed,
    ravel,
    velocity,
)
from ..orbits.return_map import ReturnMap
from .branch import Border
from .curve import Curve, Snapshot

# A perturbation of size d moves events by up to about the square root of d, times the period.
# Those within this many times that of each other are simultaneous.
_SIMULTANEOUS = 5
# Whether a patch slides is seen this far from the grazing, as a share of the state and period.
_ASIDE = 0.01


class Grazing(NamedTuple):
    """The fields of a `Bifurcation` that say where a grazing is, and of what kind."""

    patch: str | None
    boundary: str | None
    border: Border


# A multiplier leaps though the events stay the same: a function has a kink, as from `jnp.where`.
AT_A_SWITCH = Grazing(None, None, "border_collision")


class _LoggedEvent(NamedTuple):
    """A row of a run's log, or the failure that ended the run.

    Attributes:
        source, to: the indices of the patches. `to` is -1 for a failure.
        boundary: its index, -1 for a Zeno transition, or None for a failure at no boundary.
        element: the first element of the guard that fired.
        choice: which transition it took, where `to` does not say.
        t, y: the time, and the state just before.
        jumps: whether the reset changed the state.
        beside: the patch of each part just before, or None if the atlas has no parts.
    """

    source: int
    boundary: int | None
    to: int
    element: int
    choice: int
    t: float
    y: PyTree
    jumps: bool
    beside: np.ndarray | None

    @property
    def label(self) -> tuple:
        """What has to be equal for the events of two runs to be the same one."""
        return self.source, self.boundary, self.to, self.element, self.choice


def name_grazing(
    curve: Curve, z: np.ndarray, one: Snapshot, other: Snapshot, period: float
) -> Grazing | None:
    """What differs between two runs from near `z`, or None if they have the same events."""
    instant = _instant(curve, period)
    one_log = _events(curve, one)
    other_log = _events(curve, other)
    only_one = _unmatched(one_log, other_log, instant)
    only_other = _unmatched(other_log, one_log, instant)
    events = sorted(only_one + only_other, key=lambda event: event.t)
    if not events:
        return None
    # A perturbed start can add events of its own. If they are real, they recur a period later.
    start_time, _ = curve.return_map.unpack(curve.cast(z[: curve.state.stop]))
    settled = float(start_time) + instant
    first = next((event for event in events if event.t > settled or event.jumps), events[0])
    clusters = [
        [event for event in side if 0 <= event.t - first.t < instant]
        for side in (only_one, only_other)
    ]
    more, fewer = sorted(clusters, key=_larger_first)
    event, border = _classify(curve, z, more, fewer, period)
    atlas = curve.return_map.atlas
    patch = atlas.names[event.source]
    names = [*atlas.patches[patch].boundaries, "zeno"]
    return Grazing(patch, None if event.boundary is None else names[event.boundary], border)


def _larger_first(cluster: list[_LoggedEvent]) -> tuple[int, list[str]]:
    """A key for sorting. The labels break a tie, so that the order of the runs does not matter."""
    return -len(cluster), [str(event.label) for event in cluster]


def _instant(curve: Curve, period: float) -> float:
    """The time within which two events count as simultaneous."""
    return _SIMULTANEOUS * curve.distinct**0.5 * period


def _events(curve: Curve, run: Snapshot) -> list[_LoggedEvent]:
    """The log, and the failure that ended it as one more event."""
    sol = run.solution
    log = sol.events
    before = _flowing_columns(log.before)[: log.count]
    after = _flowing_columns(log.after)[: log.count]
    size = np.abs(before).max(axis=0, initial=0) + curve.scale[curve.state].min()
    jumps = np.any(np.abs(after - before) > curve.resolution * size, axis=1)
    patches = _patches_before(curve.return_map.atlas, sol)
    events = [
        _LoggedEvent(
            source=int(log.source[i]),
            boundary=int(log.boundary[i]),
            to=int(log.to[i]),
            element=int(log.fired[i].argmax()),
            choice=_choice(curve, run, i),
            t=float(log.t[i]),
            y=_row(log.before, i),
            jumps=bool(jumps[i]),
            beside=patches[i],
        )
        for i in range(int(log.count))
    ]
    if not sol.ok:
        failure = _LoggedEvent(
            source=int(run.failing_patch),
            boundary=int(run.failing_boundary) if sol.result == RESULTS.no_transition else None,
            to=-1,
            element=0,
            choice=0,
            t=float(sol.t),
            y=sol.y,
            jumps=False,
            beside=patches[-1],
        )
        events.append(failure)
    return events


def _patches_before(atlas: Atlas, sol: Solution) -> list:
    """`_LoggedEvent.beside` for each event, and for the end."""
    patches = [sol.patch if isinstance(atlas, Parallel) else None]
    for source in reversed(sol.events.source[: sol.events.count]):
        patches.append(_with_patch(atlas, patches[-1], source) if np.ndim(sol.patch) else None)
    return patches[::-1]


def _with_patch(atlas: Atlas, patches: Any, index: int) -> Any:
    """The patches of the parts, with one of them in this one."""
    if not isinstance(atlas, Parallel):
        return index
    is_own = np.arange(len(patches)) == atlas._parts.of_patch[index]
    return patches + (index - patches) * is_own


def _flowing_columns(states: PyTree) -> np.ndarray:
    """The continuous part of a log's states, as a matrix with a row for each event."""
    return np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(flowing(states))])


def _boundaries(atlas: Atlas, patch: int) -> list[Boundary | Trigger]:
    """Those of the patch with this index, in the order in which a log numbers them."""
    return list(atlas.patches[atlas.names[patch]].boundaries.values())


def _choice(curve: Curve, run: Snapshot, row: int) -> int:
    """Which of its boundary's transitions an event took, or 0 if each leads to another patch.

    The log holds only the destination, so the `when` functions are evaluated again.
    """
    fn = curve.return_map
    log = run.solution.events
    source = int(log.source[row])
    index = int(log.boundary[row])
    ways = branches(_boundaries(fn.atlas, source)[index].transition) if index >= 0 else ()
    targets = [getattr(way, "to", None) for way in ways]
    if len(set(targets)) == len(targets):
        return 0
    entries = np.flatnonzero(log.to[:row] == source)
    entry = _row((log.t, log.after), entries[-1]) if len(entries) else None
    event = _row((log.t, log.before, log.fired), row)
    return int(_chosen(fn, curve.args_at, run.start, entry, event, source, index))


def _row(tree: PyTree, row: int) -> PyTree:
    return jax.tree.map(lambda x: x[row], tree)


@jit
def _chosen(
    fn: ReturnMap,
    args_at: Callable,
    z: Any,
    entry: tuple | None,
    event: tuple,
    source: int,
    index: int,
) -> Array:
    """The compiled part of `_choice`. `entry` is None in the first epoch, which began at `z`."""
    t, y, fired = event
    n = len(fn.guess)
    entry_t, entry_y = fn.unpack(z[:n]) if entry is None else entry
    epoch, y = epochs_by_patch(fn.atlas, (entry_t, entry_y, args_at(*z[n:])), t, y)[source]
    boundary = list(epoch.patch.boundaries.values())[index]
    value = guard(epoch, boundary, t, y)
    return choose(epoch, boundary, t, y, fired[: value.size].reshape(value.shape))


def _unmatched(
    log: list[_LoggedEvent], other: list[_LoggedEvent], instant: float
) -> list[_LoggedEvent]:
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
    curve: Curve, z: np.ndarray, more: list[_LoggedEvent], fewer: list[_LoggedEvent], period: float
) -> tuple[_LoggedEvent, Border]:
    """The event to name and the kind of border, given the events that only one run has."""
    atlas = curve.return_map.atlas
    events = more + fewer
    located = [event for event in events if _is_located(atlas, event)]
    rated = [(event, _guard_rates(curve, z, event, period)) for event in located]
    instant = _instant(curve, period)
    tangent = [event for event, rates in rated if rates.is_tangent(instant)]
    for event in tangent:
        if event.jumps:
            return event, "impact"
    sliding_patches = {event.to for event, rates in rated if rates.slides(curve.distinct)}
    if sliding_patches and len(more) > len(fewer):
        # These are the four rows of the table at the head of this file.
        enters = more[0].to in sliding_patches
        if fewer:
            return more[0], "crossing_sliding" if enters else "switching_sliding"
        return more[0], "grazing_sliding" if enters else "adding_sliding"
    by_preference = tangent + located + events
    return by_preference[0], "border_collision"


def _is_located(atlas: Atlas, event: _LoggedEvent) -> bool:
    """Whether the event is at a root of a guard, and not at a known time or a failure."""
    if event.boundary is None or event.boundary < 0:
        return False
    return not is_timed(_boundaries(atlas, event.source)[event.boundary])


class _GuardRates(NamedTuple):
    """Derivatives in time of an event's guard.

    Attributes:
        rate, acceleration: the first and the second, at the event.
        before, after: the first at a point near by, under the field before and after the event.
            At a grazing both vanish, but near by only that of a sliding field does.
    """

    rate: Array
    acceleration: Array
    before: Array
    after: Array

    def is_tangent(self, instant: float) -> bool:
        """Whether the guard's rate passes zero at the same instant."""
        return bool(abs(self.rate) < instant * abs(self.acceleration))

    def slides(self, tolerance: float) -> bool:
        """Whether the event leads to a patch that keeps its guard constant."""
        return bool(abs(self.after) < tolerance * abs(self.before))


def _guard_rates(curve: Curve, z: np.ndarray, event: _LoggedEvent, period: float) -> _GuardRates:
    """The rates of a located event, at the parameters of `z`."""
    assert event.boundary is not None
    rates = _differentiate_guard(
        curve.return_map,
        curve.args_at,
        parameters=curve.cast(z[curve.state.stop :]),
        t=curve.cast(event.t),
        y=event.y,
        element=np.int32(event.element),
        sizes=curve.cast(np.append([period], curve.scale[curve.state])),
        beside=event.beside,
        source=event.source,
        index=event.boundary,
        to=event.source if event.to < 0 else event.to,
    )
    return jax.device_get(rates)


@jit
def _differentiate_guard(
    fn: ReturnMap,
    args_at: Callable,
    *,
    parameters: Array,
    t: Array,
    y: PyTree,
    element: Array | np.int32,
    sizes: Array,
    beside: Any,
    source: int,
    index: int,
    to: int,
) -> _GuardRates:
    """The compiled part of `_guard_rates`. `sizes` holds the period, then the state's scale."""
    entry = t, y, args_at(*parameters)
    before, after = (
        in_patch(fn.atlas, _with_patch(fn.atlas, beside, patch), *entry, lambda epoch: epoch)
        for patch in (source, to)
    )

    def value(t: Array, y: PyTree) -> Array:
        epoch, own = epochs_by_patch(fn.atlas, entry, t, y)[source]
        return guard(epoch, list(epoch.patch.boundaries.values())[index], t, own).ravel()[element]

    rate = functools.partial(_time_derivative, value, before)
    near_t, near_y = _aside(t, y, sizes)
    acceleration = _time_derivative(rate, before, t, y)
    return _GuardRates(
        rate=rate(t, y),
        acceleration=acceleration,
        before=rate(near_t, near_y),
        after=_time_derivative(value, after, near_t, near_y),
    )


def _time_derivative(fn: Callable, epoch: EnteredPatch, t: Array, y: PyTree) -> Array:
    """That of `fn(t, y)` along the field of the epoch's patch."""
    _, derivative = along_flow(fn, t, y, flat(velocity(epoch, t, y)))
    return derivative


def _aside(t: Array, y: PyTree, sizes: Array) -> tuple[Array, PyTree]:
    """A time and a state near these, with the same discrete state."""
    x, unravel = ravel(y)
    # The shares are irrational, so as to land on no special point.
    shares = _ASIDE * jnp.sin(1 + jnp.arange(len(x), dtype=x.dtype))
    nudged = unravel(x + shares * (jnp.abs(x) + sizes[1 : 1 + len(x)]))
    return t + _ASIDE * sizes[0], with_flowing(y, flowing(nudged))
