"""A solution as the points to draw: its epochs, which are curves, and its jumps."""

import dataclasses
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._engine import Events, Interpolant, Solution, jit, part_of
from .._numerics.tolerances import NOISE
from .._tables.host import flatten

# Dense output is drawn at one of just two numbers of points, since each number compiles anew.
_FEW_POINTS = 2048
_MANY_POINTS = 32768
# The smaller serves while it gives every step this many.
_POINTS_PER_STEP = 4


class DrawnRun(NamedTuple):
    """One run, as points. Each is a row: the flat state, then the time.

    Attributes:
        epochs: the patch and the points of each, from the event before it to the one after.
        before, after: the two ends of each event.
        joined: whether the points of an epoch may be joined. Without the event log, a reset
            may lie between any two.
    """

    epochs: list[tuple[int, np.ndarray]]
    before: np.ndarray
    after: np.ndarray
    joined: bool


def check_drawable(sol: Solution) -> None:
    if sol.ts is None and sol._interpolant is None:
        raise ValueError(
            "This solution holds only its end and its events. To draw it, pass `ts=...` or "
            "`dense=True` to hj.simulate."
        )


def drawn_runs(sol: Solution, parts: Sequence[int] = ()) -> Iterator[DrawnRun]:
    """One for each member of a batch, whose arrays are on the host.

    A system has the events of these `parts`, and the patches of the first of them.
    """
    check_drawable(sol)
    for index in np.ndindex(np.shape(sol.t)):
        member = jax.tree.map(operator.itemgetter(index), sol) if index else sol
        yield _drawn_run(member, parts)


def _points(y: PyTree, t: np.ndarray) -> np.ndarray:
    return np.column_stack([flatten(y, 1), t])


def _log_of_parts(sol: Solution, parts: Sequence[int]) -> Events:
    """With the events of these parts alone, and the first one's patches as `source` and `to`."""
    log = sol.events
    owners = np.array([part_of(sol, name) for name in sol.names])[log.source]
    own = np.flatnonzero(log.mask & (owners == parts[0]))
    stays = np.append(log.source[own], sol.patch[parts[0]])
    rows = np.arange(len(log.t))
    source, to = (stays[np.searchsorted(own, rows, side)] for side in ("left", "right"))
    return dataclasses.replace(log, mask=log.mask & np.isin(owners, parts), source=source, to=to)


def _drawn_run(sol: Solution, parts: Sequence[int]) -> DrawnRun:
    """Cuts the samples of one run at its events, and joins each piece to the events at its ends."""
    t, y, patches = samples(sol)
    points = _points(y, t)
    log = sol.events
    if parts:
        patches = patches[:, parts[0]]
        log = log if log.t is None else _log_of_parts(sol, parts)
    if log.t is None or not len(points):
        epochs = [(int(patch), points[patches == patch]) for patch in np.unique(patches)]
        no_events = points[:0]
        return DrawnRun(epochs, no_events, no_events, joined=not log.count)
    event_times = np.asarray(log.t)
    # A sample within the rounding of an event's time may be on either side of it. It is dropped,
    # and the log's two states stand for it.
    margin = NOISE * np.spacing(np.abs(event_times))
    in_range = (event_times >= t[0] - margin) & (event_times <= t[-1] + margin)
    shown = np.flatnonzero(log.mask & in_range)
    times = event_times[shown]
    margin = margin[shown]
    before = _points(log.before, event_times)[shown]
    after = _points(log.after, event_times)[shown]
    starts = [0, *np.searchsorted(t, times + margin, side="right")]
    stops = [*np.searchsorted(t, times - margin), len(t)]
    last_patch = log.to[shown[-1]] if len(shown) else patches[0]
    owners = [*log.source[shown], last_patch]
    epochs = []
    for k, (patch, start, stop) in enumerate(zip(owners, starts, stops, strict=True)):
        entry = after[:k][-1:]  # Empty for the first epoch,
        departure = before[k : k + 1]  # and this for the last.
        epochs.append((int(patch), np.concatenate([entry, points[start:stop], departure])))
    return DrawnRun(epochs, before, after, joined=True)


def samples(sol: Solution) -> tuple[np.ndarray, PyTree, np.ndarray]:
    """The times, states and patches of one run that are not events."""
    if sol.ts is None:
        assert sol._interpolant is not None
        ts = _dense_times(sol)
        return ts, *jax.device_get(_interpolate(sol._interpolant, ts))
    mask = np.asarray(sol.mask)
    # The first time that the run did not reach holds its last state, which is then its end.
    kept = slice(mask.sum() + mask.any())
    ts = np.where(mask, sol.ts, sol.t)
    return jax.tree.map(operator.itemgetter(kept), (ts, sol.ys, sol.patches))


def _dense_times(sol: Solution) -> np.ndarray:
    """Times at which to draw dense output: half evenly spaced, and half spaced as the steps are."""
    assert sol._interpolant is not None
    anchors = sol._interpolant.anchors
    t0 = sol._interpolant.problem.t0
    steps = np.unique([t0, *anchors.t[anchors.written], sol.t])
    count = _FEW_POINTS if _POINTS_PER_STEP * len(steps) <= _FEW_POINTS else _MANY_POINTS
    stepwise = np.interp(np.linspace(0, len(steps) - 1, count), np.arange(len(steps)), steps)
    even = np.linspace(t0, sol.t, count)
    return np.sort(np.concatenate([stepwise, even])).astype(sol.t.dtype)


@jit
def _interpolate(interpolant: Interpolant, ts: Any) -> tuple[PyTree, Array]:
    return interpolant.at_times(ts, jnp.ones(ts.shape, bool))
