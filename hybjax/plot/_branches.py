"""Multipliers, branches of orbits, curves of bifurcations and orbit diagrams."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._analysis.attractors.diagram import OrbitDiagram
from .._analysis.continuation.branch import Bifurcation, BifurcationCurve, Branch
from .._analysis.orbits.result import Orbit
from .._tables.host import flatten, on_host, result_names, state_labels
from ._style import FAINT, GREY, INK, Axes, canvas, color, column, legend, line_style

# The marker and the caption of each kind. Its place here gives the colour of its curves.
_BIFURCATIONS = {
    "period_doubling": ("o", "period doubling"),
    "fold": ("s", "fold"),
    "neimark_sacker": ("^", "Neimark-Sacker"),
    "grazing": ("D", "grazing"),
}


def multipliers(
    orbit: Orbit | Branch, *, parameter: str = "parameter", ax: Axes | None = None
) -> Axes:
    """Draws Floquet multipliers in the complex plane, with the unit circle.

    Args:
        orbit: an orbit, a batch of them or a branch, whose multipliers are coloured by its
            parameter. Otherwise those outside the circle are crosses. Failed members of a
            batch are left out.
        parameter: the name of a branch's parameter.
        ax: where to draw. By default, on a new figure.
    """
    orbit = on_host(orbit, Orbit, Branch)
    if isinstance(orbit, Orbit) and not np.any(orbit.ok):
        raise ValueError("No orbit was found, so there are no multipliers to draw.")
    ax = canvas(ax)
    values = np.asarray(orbit.multipliers)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(np.real(circle), np.imag(circle), color=GREY, linewidth=1, zorder=0.6)
    ax.axhline(0, color=FAINT, linewidth=0.6, zorder=0.5)
    ax.axvline(0, color=FAINT, linewidth=0.6, zorder=0.5)
    if isinstance(orbit, Branch):
        shades = np.broadcast_to(np.asarray(orbit.parameter)[:, None], values.shape)
        dots = ax.scatter(np.real(values), np.imag(values), c=shades, s=16, cmap="viridis")
        ax.figure.colorbar(dots, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label=parameter)
    else:
        values = values[np.asarray(orbit.ok)].ravel()
        inside = values[np.abs(values) < 1]
        outside = values[np.abs(values) >= 1]
        ax.plot(np.real(inside), np.imag(inside), "o", color=INK)
        ax.plot(np.real(outside), np.imag(outside), "X", color=INK, markersize=8)
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    return ax


def branch(
    branch: Branch,
    y: int | str | ArrayLike = 0,
    *,
    parameter: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws a branch, solid where it is stable and dashed where not, and labels its bifurcations.

    Args:
        branch: from `hj.continuation`.
        y: an element of the state on the section, or an array with a row for each point, such
            as `branch.period`. Each column of the array is a curve.
        parameter: the name of the parameter.
        ax: where to draw, such as over an orbit diagram. By default, on a new figure.
    """
    branch = on_host(branch, Branch)
    along = np.asarray(branch.parameter)
    if not len(along):
        raise ValueError(f"The branch has no points. {branch.message}")
    values, label = _heights(branch, y)
    ax = canvas(ax)
    rows = _bifurcation_rows(branch)
    stable = _stable_stretches(np.asarray(branch.stable), rows)
    for name, chosen, look in (("stable", stable, "-"), ("unstable", ~stable, "--")):
        for first, last in _true_stretches(chosen):
            span = slice(first, last + 1)
            ax.plot(along[span], values[span], look, color=INK, linewidth=1.3, label=name)
    for row, point in zip(rows, branch.bifurcations, strict=True):
        _mark(ax, along[row], values[row], point)
    _name_axes(ax, parameter, label)
    legend(ax)
    return ax


def _heights(branch: Branch, y: Any) -> tuple[np.ndarray, str | None]:
    """The curves that `y` chooses, as columns, and the label of their axis if they have one."""
    if not np.ndim(y):
        labels = state_labels(branch.y, 1, branch.state_names)
        index = column(y, labels)
        return flatten(branch.y, 1)[:, [index]], labels[index]
    values = np.asarray(y)
    points = len(branch.parameter)
    if values.ndim > 2 or len(values) != points:
        raise ValueError(f"`y` must have a row for each of {points} points, not {values.shape}.")
    return values.reshape(points, -1), None


def _bifurcation_rows(branch: Branch) -> list[int]:
    """The index of each bifurcation's point. Past a fold its parameter alone may recur."""
    points = np.column_stack([branch.parameter, flatten(branch.y, 1)])
    places = [np.append([b.parameter], flatten(b.orbit.y, 0)) for b in branch.bifurcations]
    return [int(np.argmin(np.abs(points - place).sum(axis=1))) for place in places]


def _stable_stretches(stable: np.ndarray, bifurcations: list[int]) -> np.ndarray:
    """Whether the line from each point to the next is stable.

    A multiplier is on the unit circle at a bifurcation, and so it is at the end of a branch that
    starts on one. There the other end of the line decides.
    """
    neutral = np.isin(np.arange(len(stable)), [0, len(stable) - 1, *bifurcations])
    either = stable | neutral
    return either[:-1] & either[1:] & (stable[:-1] | stable[1:])


def _true_stretches(lines: np.ndarray) -> np.ndarray:
    """The first and the last point of each stretch of consecutive lines that are marked true."""
    changes = np.diff(lines, prepend=False, append=False)
    return np.flatnonzero(changes).reshape(-1, 2)


def _name(point: Bifurcation) -> str:
    if point.border in (None, "impact"):
        _, caption = _BIFURCATIONS[point.kind]
        return caption
    return str(point.border).replace("_", " ")


def _mark(ax: Axes, at: float, heights: np.ndarray, point: Bifurcation) -> None:
    """Draws a bifurcation's marker on each curve, and its name above them."""
    marker, _ = _BIFURCATIONS[point.kind]
    name = _name(point)
    look: Any = dict(color=INK, markerfacecolor="white", markersize=6, zorder=4)
    ax.plot(np.full(len(heights), at), heights, marker, **look)
    ax.annotate(
        f"{name}\n{at:.5g}",
        (at, np.nanmax(heights)),
        xytext=(-6, 6),
        textcoords="offset points",
        horizontalalignment="right",
        fontsize="small",
        color=INK,
    )


def _name_axes(ax: Axes, parameter: str | None, label: str | None) -> None:
    ax.set(xlabel=parameter or ax.get_xlabel() or "parameter", ylabel=label or ax.get_ylabel())


def bifurcation_curve(
    curve: BifurcationCurve,
    *,
    first: str | None = None,
    second: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draws a curve in the plane of its parameters, and marks where it meets another kind.

    Args:
        curve: from `hj.bifurcation_curve`. Each kind has its own colour.
        first, second: the names of the parameters.
        ax: where to draw, such as beside other curves. By default, on a new figure.
        **style: matplotlib's properties for the curve, such as `color` or `label`.
    """
    curve = on_host(curve, BifurcationCurve)
    ax = canvas(ax)
    tint = color(list(_BIFURCATIONS).index(curve.kind))
    look: Any = {"color": tint, "label": _name(curve.start)} | line_style(style)
    ax.plot(curve.first, curve.second, **look)
    if curve.end is not None:
        _mark(ax, float(curve.first[-1]), np.asarray(curve.second[-1:]), curve.end)
    ax.set_xlabel(first or ax.get_xlabel() or "first parameter")
    ax.set_ylabel(second or ax.get_ylabel() or "second parameter")
    legend(ax)
    return ax


def orbit_diagram(
    diagram: OrbitDiagram,
    y: int | str = 0,
    *,
    parameter: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the attractor against the parameter. Ticks along the bottom mark runs that failed.

    Args:
        diagram: from `hj.orbit_diagram`.
        y: the element of the state.
        parameter: the name of the parameter.
        ax: where to draw. By default, on a new figure.
    """
    diagram = on_host(diagram, OrbitDiagram)
    labels = state_labels(diagram.y, 2, diagram.state_names)
    index = column(y, labels)
    mask = np.asarray(diagram.mask)
    ax = canvas(ax)
    along = np.asarray(diagram.parameter)
    across = np.broadcast_to(along[:, None], mask.shape)[mask]
    heights = flatten(diagram.y, 2)[mask, index]
    # The more dots there are, the smaller.
    size = float(np.clip(400 / np.sqrt(1 + mask.sum()), 1.2, 5))
    look: Any = dict(markersize=size, markeredgewidth=0, zorder=1, rasterized=True)
    ax.plot(across, heights, "o", color=color(5), **look)
    outcomes = result_names(diagram.result)
    for k, outcome in enumerate(np.unique(outcomes[~np.asarray(diagram.ok)])):
        failed = along[outcomes == outcome]
        edge: Any = dict(transform=ax.get_xaxis_transform(), color=color(1 + k), label=outcome)
        ax.plot(failed, np.full(len(failed), 0.015), "|", markersize=7, **edge)
    _name_axes(ax, parameter, labels[index])
    legend(ax)
    return ax
