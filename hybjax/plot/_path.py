"""A solution as the points to draw: its epochs, which are curves, and its jumps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._engine import Interpolant, Solution, jit
from .._tables.host import flatten

_ROUNDING = 8  # A sample within this many ulps of an event's time may be on either side of it.
# Dense output is drawn at one of just two numbers of points, since each number compiles anew. The
# smaller serves while it gives every step a few points.
_FEW_POINTS = 2048
_MANY_POINTS = 32768
_POINTS_PER_STEP = 4


class Path(NamedTuple):
    """Each point is a row: the flat state, then the time.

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


def paths(sol: Solution) -> Iterator[Path]:
    """One for each member of a batch, whose arrays are on the host."""
    if sol.ts is None and sol._interpolant is None:
        raise ValueError(
            "This solution holds only its end and its events. To draw it, pass `ts=...` or "
            "`dense=True` to hj.simulate."
        )
    for index in np.ndindex(np.shape(sol.t)):
        yield _path(jax.tree.map(lambda x, i=index: x[i], sol) if index else sol)


def _points(y: PyTree, t: np.ndarray) -> np.ndarray:
    return np.column_stack([flatten(y, 1), t])


def _path(sol: Solution) -> Path:
    """Cuts the samples of one run at its events, and joins each piece to the events at its ends."""
    points, patches = _samples(sol)
    log = sol.events
    none = points[:0]
    if log.t is None or not len(points):
        epochs = [(int(patch), points[patches == patch]) for patch in np.unique(patches)]
        return Path(epochs, none, none, joined=not log.count)
    t = points[:, -1]
    first = points[0, -1]
    last = points[-1, -1]
    # Samples too near an event are dropped, and the log's two states stand for them.
    margin = _ROUNDING * np.spacing(np.abs(np.asarray(log.t)))
    shown = np.flatnonzero(log.mask & (log.t >= first - margin) & (log.t <= last + margin))
    times = np.asarray(log.t)[shown]
    margin = margin[shown]
    before, after = (_points(y, np.asarray(log.t))[shown] for y in (log.before, log.after))
    starts = [0, *np.searchsorted(t, times + margin, side="right")]
    stops = [*np.searchsorted(t, times - margin), len(t)]
    owners = [*log.source[shown], log.to[shown[-1]] if len(shown) else patches[0]]
    epochs = [
        (int(patch), np.concatenate([after[:k][-1:], points[start:stop], before[k : k + 1]]))
        for k, (patch, start, stop) in enumerate(zip(owners, starts, stops, strict=True))
    ]
    return Path(epochs, before, after, joined=True)


def _samples(sol: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The points of the run that are not events, and their patches."""
    if sol.ts is None:
        assert sol._interpolant is not None
        ts = _dense_times(sol)
        ys, patches = _interpolate(sol._interpolant, ts)
        return _points(ys, ts), np.asarray(patches)
    mask = np.asarray(sol.mask)
    points = _points(sol.ys, np.asarray(sol.ts))
    # The first time that the run did not reach holds its last state, which is then its end.
    kept = np.arange(len(mask)) < mask.sum() + mask.any()
    points[~mask, -1] = sol.t
    return points[kept], np.asarray(sol.patches)[kept]


def _dense_times(sol: Solution) -> np.ndarray:
    """Times at which to draw dense output: half evenly spaced, and half spaced as the steps are."""
    assert sol._interpolant is not None
    anchors = sol._interpolant.anchors
    t0 = sol._interpolant.problem.t0
    steps = np.unique([t0, *anchors.t[anchors.written], sol.t])
    count = _FEW_POINTS if _POINTS_PER_STEP * len(steps) <= _FEW_POINTS else _MANY_POINTS
    stepwise = np.interp(np.linspace(0, len(steps) - 1, count), np.arange(len(steps)), steps)
    return np.sort(np.concatenate([stepwise, np.linspace(t0, sol.t, count)])).astype(sol.t.dtype)


@jit
def _interpolate(interpolant: Interpolant, ts: Any) -> tuple[PyTree, Array]:
    return interpolant.at_times(ts, jnp.ones(ts.shape, bool))
