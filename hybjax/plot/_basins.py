"""Basins of attraction."""

from collections.abc import Sequence

import numpy as np

from .._analysis.attractors.basins import Basins
from .._tables.host import on_host, require, result_names, state_labels
from ._style import Axes, canvas, color, legend

# For the causes of reaching no attractor. Light and dark alternate, so that neighbours differ.
_GREYS = ("#E4E4E4", "#555555", "#A0A0A0", "#111111", "#C4C4C4", "#7A7A7A", "#333333")


def basins(basins: Basins, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draws each attractor's basin in a colour, and each cause of reaching none in a grey.

    If the grid has as many axes as the state has elements, the axes get the state's names, in
    order. For any other grid, label them with `ax.set`.

    Args:
        basins: from `hj.basins`, on a grid of one or two dimensions.
        names: a name for each attractor. By default, its number and the length of its cycle.
        ax: where to draw. By default, on a new figure.
    """
    basins = on_host(basins, Basins)
    label = np.asarray(basins.label)
    if label.ndim not in (1, 2) or label.ndim != len(basins.axes):
        raise ValueError(f"Basins are drawn on one or two axes, but the grid is {label.shape}.")
    if names is not None and len(names) != basins.count:
        raise ValueError(f"There are {basins.count} attractors, but {len(names)} names.")
    ax = canvas(ax)
    rgb = require("matplotlib.colors", "plot").to_rgb
    image = np.ones((*label.shape, 3))
    for name, tint, region in _regions(basins, names):
        image[region] = rgb(tint)
        ax.plot([], [], "s", color=tint, markersize=9, label=name)
    if label.ndim == 1:
        # One axis is drawn as a strip of two equal rows.
        image = np.stack([image, image], axis=1)
        ax.set_yticks([])
    across = basins.axes[0]
    up = basins.axes[1] if label.ndim == 2 else np.array([0.0, 1.0])
    ax.pcolormesh(across, up, image.swapaxes(0, 1), shading="nearest", zorder=0, rasterized=True)
    labels = state_labels(basins.y, label.ndim, basins.state_names)
    if len(labels) == label.ndim:
        ax.set(**dict(zip(("xlabel", "ylabel"), labels, strict=False)))
    legend(ax)
    return ax


def _regions(basins: Basins, names: Sequence[str] | None) -> list[tuple[str, str, np.ndarray]]:
    """The name, the colour and the points of each basin, and of each cause of reaching none."""
    label = np.asarray(basins.label)
    outcomes = result_names(basins.result)
    regions = []
    for index in np.unique(label[label >= 0]):
        returns = np.bincount(np.asarray(basins.returns)[label == index]).argmax()
        cycle = f" (period {returns})" if returns else ""
        name = f"attractor {index}{cycle}" if names is None else names[index]
        regions.append((name, color(index), label == index))
    for k, outcome in enumerate(np.unique(outcomes[label < 0])):
        regions.append((outcome, _GREYS[k % len(_GREYS)], (label < 0) & (outcomes == outcome)))
    return regions
