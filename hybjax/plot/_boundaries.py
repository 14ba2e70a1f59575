"""The boundaries of an atlas, as curves in a plane."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._atlas.atlas import Atlas, Patch
from .._atlas.boundary import Boundary, Trigger
from .._atlas.filippov import Sliding
from .._atlas.parallel import refuse_parts
from .._atlas.state import is_key
from .._engine import as_state, float_type, jit
from .._engine.pointwise import EnteredPatch, enter, guard, in_chart, is_timed
from .._tables.host import flatten, on_host, require, state_labels
from ._style import FAINT, Axes, coordinate, legend, plane_labels

_GRID = 300  # Points along each axis: about one for two pixels of a default figure.
# A guard depends on the entry point if that changes it by this share of its mean size, which is
# well above rounding in float32.
_ENTRY_DEPENDENCE = 1e-4


def boundaries(
    atlas: Atlas,
    y0: PyTree,
    args: Any = None,
    x: int | str | None = None,
    y: int | str | None = None,
    *,
    t: float = 0.0,
    ax: Axes | None = None,
) -> Axes:
    """Draws the atlas's boundaries and triggers behind a history or a portrait.

    The picture is a slice: coordinates that are on neither axis keep their values in `y0` and
    `t`. Each curve is drawn only along its own patch, and a trigger only where it counts.
    Timers, clocks and whatever depends on an epoch's entry point have no fixed place, and are
    left out.

    Args:
        atlas: the system.
        y0: a state in the slice.
        args: the parameters.
        x, y: the coordinates: elements of the state, or `"t"`. By default, those named by the
            labels of the axes.
        t: the time of the slice.
        ax: where to draw, within its present limits. By default, the current axes.
    """
    on_host(atlas, Atlas)
    ax = require("matplotlib.pyplot", "plot").gca() if ax is None else ax
    assert ax is not None
    y0 = as_state(y0)
    labels = state_labels(y0, 0, atlas.state_names)
    plane = _plane(ax, x, y, labels)
    xlim = ax.get_xlim()
    ylim = ax.get_ylim()
    grid = np.meshgrid(np.linspace(*xlim, _GRID), np.linspace(*ylim, _GRID))
    base = np.append(flatten(y0, 0), [t])
    points = np.tile(base, (_GRID**2, 1))
    points[:, plane] = np.stack([x.ravel() for x in grid], axis=1)
    curves = [
        curve
        for values, counts in jax.device_get(_guards(atlas, args, y0, base, points))
        for element in values.T
        for curve in _zeros(grid, element, counts)
    ]
    for curve in curves:
        ax.plot(*curve.T, color=FAINT, linewidth=2, zorder=0.5, label="boundary")
    ax.set(xlim=xlim, ylim=ylim)
    xlabel, ylabel = plane_labels(plane, labels)
    ax.set(xlabel=ax.get_xlabel() or xlabel, ylabel=ax.get_ylabel() or ylabel)
    legend(ax)
    return ax


def _plane(ax: Axes, x: int | str | None, y: int | str | None, labels: list[str]) -> list[int]:
    """The places of the two coordinates in a point, which is the flat state and then the time."""
    plane = []
    for name, choice, label in (("x", x, ax.get_xlabel()), ("y", y, ax.get_ylabel())):
        if choice is None and label not in [*labels, "t"]:
            raise ValueError(
                f"The label of the {name} axis, {label!r}, is none of {[*labels, 't']}. "
                f"Draw a portrait or a history first, or pass `{name}`."
            )
        plane.append(coordinate(label if choice is None else choice, labels))
    return plane


def _zeros(grid: Any, values: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """The curves on which a guard is zero, within the region where it counts."""
    values = np.ma.masked_where(~counts | ~np.isfinite(values), values).reshape(_GRID, _GRID)
    return require("contourpy", "plot").contour_generator(*grid, values).lines(0.0)


@jit
def _guards(
    atlas: Atlas, args: Any, y0: PyTree, base: Any, points: Any
) -> list[tuple[Array, Array]]:
    """For each boundary, its guards at the points and where they count."""
    numbers, keys = eqx.partition(y0, lambda x: not is_key(x))
    flat, unravel = ravel_pytree(numbers)

    def time_and_state(point: Array) -> tuple[Array, PyTree]:
        t = point[-1].astype(float_type(y0))
        return t, eqx.combine(unravel(point[:-1].astype(flat.dtype)), keys)

    refuse_parts(atlas, "hj.plot.boundaries", "Pass one part's atlas, state and `args`.")
    found = []
    for patch in atlas.patches.values():
        # A sliding patch is itself a boundary of the other two, and has no area.
        if not isinstance(patch.field, Sliding):
            entry = time_and_state(base)
            ts, ys = jax.vmap(time_and_state)(points)
            found += _patch_guards(patch, args, entry, ts, ys)
    return found


def _patch_guards(
    patch: Patch, args: Any, entry: tuple[Array, PyTree], ts: Array, ys: PyTree
) -> list[tuple[Array, Array]]:
    """A guard counts in the chart, inside the patch's other boundaries, and where `where` holds."""
    epoch = enter(patch, *entry, args)
    placed = [b for b in patch.boundaries.values() if not is_timed(b)]
    values = [_values(epoch, boundary, args, ts, ys) for boundary in placed]
    charted = jax.vmap(lambda t, y: in_chart(epoch, t, y))(ts, ys)
    found = []
    for boundary, own in zip(placed, values, strict=True):
        counts = charted
        for other, theirs in zip(placed, values, strict=True):
            if theirs is not own and isinstance(other, Boundary):
                counts &= ~jnp.any(theirs < 0, axis=1)
        if isinstance(boundary, Trigger) and boundary.where is not None:
            counts &= _holds(boundary.where, epoch.args, ts, ys)
        found.append((own, counts))
    return found


def _holds(where: Callable, args: Any, ts: Array, ys: PyTree) -> Array:
    """At which points any element of a trigger's `where` is true."""
    return jax.vmap(lambda t, y: jnp.any(where(t, y, args)))(ts, ys)


def _values(
    epoch: EnteredPatch, boundary: Boundary | Trigger, args: Any, ts: Array, ys: PyTree
) -> Array:
    """The guards at each point. One that changes with the entry point is NaN throughout."""

    def from_both_entries(t: Array, y: PyTree) -> tuple[Array, Array]:
        entered_here = enter(epoch.patch, t, y, args)
        return guard(epoch, boundary, t, y).ravel(), guard(entered_here, boundary, t, y).ravel()

    fixed, moved = jax.vmap(from_both_entries)(ts, ys)
    size = jnp.nanmean(jnp.abs(fixed), axis=0, keepdims=True)
    depends = jnp.abs(fixed - moved) > _ENTRY_DEPENDENCE * size
    return jnp.where(jnp.any(depends, axis=0, keepdims=True), jnp.nan, fixed)
