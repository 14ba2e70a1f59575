"""Phase response curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._tables.host import flatten, on_host, state_labels
from ._style import FAINT, Axes, canvas, column, legend

# A line between two samples is taken for a jump if it is this much steeper than both neighbours.
_STEEPER = 5


def phase_response(
    ts: ArrayLike,
    response: PyTree,
    y: int | str = 0,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draws the response to a kick in one element of the state. Its jumps are dotted.

    Args:
        ts: the times that `hj.phase_response` was given.
        response: what it returned.
        y: the element.
        names: those of the elements, such as `orbit.state_names`.
        ax: where to draw. By default, on a new figure.
        **style: matplotlib's properties for the curve, such as `color` or `label`.
    """
    ts, response = on_host((ts, response), tuple)
    ts = np.asarray(ts, float)
    labels = state_labels(response, 1, names)
    values = flatten(response, 1)
    index = column(y, labels)
    if ts.shape != values.shape[:1]:
        raise ValueError(f"`ts` has the shape {ts.shape}, but the response has {len(values)} rows.")
    ts, rows = np.unique(ts, return_index=True)
    values = values[rows, index]
    ax = canvas(ax)
    after = _jumps(ts, values) + 1
    style.setdefault("label", labels[index])
    # A NaN breaks the solid line at each jump.
    (line,) = ax.plot(np.insert(ts, after, np.nan), np.insert(values, after, np.nan), **style)
    for i in after:
        ax.plot(ts[i - 1 : i + 1], values[i - 1 : i + 1], ":", color=line.get_color(), linewidth=1)
    ax.axhline(0, color=FAINT, linewidth=0.6, zorder=0.5)
    ax.set(xlabel="time after the section", ylabel="phase response")
    legend(ax)
    return ax


def _jumps(ts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The samples after which the curve jumps. The response itself does not say."""
    if len(ts) < 3:
        return np.zeros(0, int)
    # Where the curve is flat, its noise is no jump.
    gentle = np.abs(values).max() / (ts[-1] - ts[0])
    slopes = np.pad(np.abs(np.diff(values) / np.diff(ts)), 1)
    beside = np.maximum(np.maximum(slopes[:-2], slopes[2:]), gentle)
    return np.flatnonzero(slopes[1:-1] > _STEEPER * beside)
