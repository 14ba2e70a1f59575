"""Return maps and cobwebs."""

import numbers

import numpy as np

from .._engine import Crossings
from .._tables.host import flatten, on_host, state_labels
from ._style import FAINT, INK, Axes, canvas, color, column


def return_map(
    crossings: Crossings, y: int | str = 0, *, returns: int = 1, ax: Axes | None = None
) -> Axes:
    """Draws each crossing against the one before it, with the diagonal.

    A batch from a range of starts traces out the map's graph, and so does one chaotic run.

    Args:
        crossings: from `hj.poincare`, or a batch of them.
        y: the element of the state.
        returns: how many crossings apart the two of a pair are.
        ax: where to draw. By default, on a new figure.
    """
    values, label = _sequences(crossings, y, returns)
    ax = _frame(ax, label, returns)
    now = values[:, :-returns].ravel()
    later = values[:, returns:].ravel()
    ax.plot(now, later, ".", color=color(0), markersize=3)
    return ax


def cobweb(
    crossings: Crossings, y: int | str = 0, *, returns: int = 1, ax: Axes | None = None
) -> Axes:
    """Draws a run's steps between the return map and the diagonal, from a hollow dot.

    The arguments are those of `return_map`, whose axes it usually shares.
    """
    values, label = _sequences(crossings, y, returns)
    ax = _frame(ax, label, returns)
    for run in values[:, ::returns]:
        corners = np.repeat(run, 2)
        ax.plot(corners[:-1], corners[1:], color=INK, linewidth=0.9)
    ax.plot(values[:, 0], values[:, 0], "o", color=INK, markerfacecolor="white", markersize=5)
    return ax


def _sequences(crossings: Crossings, y: int | str, returns: int) -> tuple[np.ndarray, str]:
    """A row for each run, with NaN for the crossings that it did not reach."""
    crossings = on_host(crossings, Crossings)
    leading = crossings.t.ndim
    n = crossings.t.shape[-1]
    if not isinstance(returns, numbers.Integral) or returns < 1:
        raise ValueError(f"`returns` must be a positive integer, not {returns!r}.")
    if n <= returns:
        raise ValueError(f"A pair needs hj.poincare(..., n={returns + 1}) or more, but n is {n}.")
    labels = state_labels(crossings.y, leading, crossings.state_names)
    index = column(y, labels)
    values = np.where(crossings.mask, flatten(crossings.y, leading)[..., index], np.nan)
    return values.reshape(-1, n), labels[index]


def _frame(ax: Axes | None, label: str, returns: int) -> Axes:
    ax = canvas(ax)
    # The line has no end, and only the data should set the limits.
    limits = ax.dataLim.frozen()
    ax.axline((0, 0), slope=1, color=FAINT, linewidth=1, zorder=0.5)
    ax.dataLim.set(limits)
    ax.set(xlabel=f"{label} at crossing k", ylabel=f"{label} at crossing k + {returns}")
    return ax
