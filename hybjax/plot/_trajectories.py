"""Time histories and phase portraits."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._engine import Solution, part_of
from .._tables.host import flatten, on_host, result_names, state_labels
from ._drawn_run import DrawnRun, drawn_runs
from ._style import (
    FAINT,
    GREY,
    INK,
    Axes,
    canvas,
    color,
    coordinate,
    legend,
    line_style,
    plane_labels,
)

# More dots than this would bury the curves.
_MOST_MARKS = 200
# A jump of less than this share of the picture is not drawn. An impact moves positions by rounding.
_LEAST_JUMP = 1e-6


def history(
    sol: Solution, y: int | str = 0, *, events: bool = True, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draws one element of the state against time. The rest is as for `portrait`."""
    return portrait(sol, "t", y, events=events, ax=ax, **style)


def portrait(
    sol: Solution,
    x: int | str = 0,
    y: int | str = 1,
    *,
    events: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draws trajectories in the plane of two elements of the state, coloured by patch.

    Each curve runs exactly into its events, however coarse `ts` is. A reset is a dotted line to
    a hollow dot, and a cross marks where a run failed. With `record=False` the resets are not
    known, so the samples are left unjoined. In a system of parts the colours are those of the part
    that has `y`.

    Args:
        sol: a solution with `ts` or with `dense=True`, or a batch of them.
        x, y: the coordinates: elements of the state, or `"t"`.
        events: whether to mark each event with a dot. Of over 200, only those that move the curve
            are marked, and none if those too are over 200.
        ax: where to draw. By default, on a new figure.
        **style: matplotlib's properties for the curves, such as `alpha` or `linewidth`.

    Example:
        ```python
        import hybjax as hj

        m = hj.models.hopper()
        sol = hj.simulate(m.atlas, 0.0, 5.0, m.y0, m.args, dense=True)
        ax = hj.plot.portrait(sol, "height", "speed")
        hj.plot.boundaries(m.atlas, m.y0, m.args, ax=ax)
        ```
    """
    sol = on_host(sol, Solution)
    labels = state_labels(sol.y, np.ndim(sol.t), sol.state_names)
    plane = [coordinate(x, labels), coordinate(y, labels)]
    drawn = [labels[index] for index in reversed(plane) if index < len(labels)]
    runs = list(drawn_runs(sol, [part_of(sol, label) for label in drawn] if sol.parts else ()))
    ax = canvas(ax)
    if not runs:
        raise ValueError("The batch is empty.")
    _flows(ax, runs, plane, sol.names, line_style(style))
    _events(ax, runs, plane, events)
    _failures(ax, sol, plane)
    xlabel, ylabel = plane_labels(plane, labels)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend(ax)
    return ax


def _with_breaks(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """The coordinates of one line that breaks between the pieces."""
    gap = [[np.nan, np.nan]]
    return np.concatenate([part for piece in pieces for part in (piece, gap)]).T


def _flows(ax: Axes, runs: list[DrawnRun], plane: list[int], names: tuple, style: dict) -> None:
    """Draws one line for each patch, through all the epochs that the runs spent in it."""
    look: dict[str, Any] = {"linewidth": 1.6 if len(runs) == 1 else 1.0}
    if not all(run.joined for run in runs):
        look |= {"linestyle": "none", "marker": ".", "markersize": 3}
    for index, name in enumerate(names):
        pieces = [p[:, plane] for run in runs for patch, p in run.epochs if patch == index]
        if pieces:
            properties = {"color": color(index), "label": name} | look | style
            ax.plot(*_with_breaks(pieces), **properties)


def _events(ax: Axes, runs: list[DrawnRun], plane: list[int], marked: bool) -> None:
    """Draws each reset as a dotted line and, if `marked`, each event as a dot."""
    before = np.concatenate([run.before[:, plane] for run in runs])
    after = np.concatenate([run.after[:, plane] for run in runs])
    extent = np.maximum(ax.dataLim.size, 0)
    jumped = np.any(abs(after - before) > _LEAST_JUMP * extent, axis=1)
    has_few_resets = jumped.sum() <= _MOST_MARKS
    if jumped.any():
        jumps = _with_breaks(np.stack([before[jumped], after[jumped]], axis=1))
        look: Any = (
            dict(color=GREY, linewidth=1) if has_few_resets else dict(color=FAINT, linewidth=0.4)
        )
        ax.plot(*jumps, ":", label="reset", zorder=1.5, **look)
    shown = before if len(before) <= _MOST_MARKS else before[jumped]
    if marked and len(shown) and has_few_resets:
        dot: Any = dict(color=INK, markersize=3.5 if len(shown) < 100 else 2, markeredgewidth=0.7)
        ax.plot(*after[jumped].T, "o", markerfacecolor="white", **dot)
        ax.plot(*shown.T, "o", label="event", **dot)


def _failures(ax: Axes, sol: Solution, plane: list[int]) -> None:
    """Draws a cross where each failed run ended, with the cause as its label."""
    ends = np.concatenate([flatten(sol.y, np.ndim(sol.t)), np.asarray(sol.t)[..., None]], axis=-1)
    outcomes = np.asarray(result_names(sol.result))
    for outcome in np.unique(outcomes[~np.asarray(sol.ok)]):
        points = ends[outcomes == outcome][:, plane]
        ax.plot(*points.T, "X", color=INK, markeredgecolor="white", markersize=9, label=outcome)
