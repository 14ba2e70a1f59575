"""What all the pictures share: colours, axes, legends and the choice of a coordinate."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._atlas.atlas import Atlas
from .._atlas.checks import unknown_name
from .._tables.host import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# From the schemes for colour-blind readers of Okabe and Ito, and of Paul Tol.
PALETTE = (
    "#0072B2",
    "#E69F00",
    "#882255",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#332288",
    "#999933",
    "#D55E00",
)
INK = "#222222"  # For marks and curves that belong to no patch.
GREY = "#777777"  # For resets, arrows and the unit circle.
FAINT = "#BBBBBB"  # For guides behind the data.


def color(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def patch_colors(atlas: Atlas) -> dict[str, str]:
    """The colour that each patch has in every picture, by name. They repeat after nine."""
    return {name: color(index) for index, name in enumerate(atlas.names)}


def canvas(ax: Axes | None) -> Axes:
    """The given axes, or else those of a new figure."""
    if ax is not None:
        return ax
    _, new = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return new


def line_style(style: dict[str, Any]) -> dict[str, Any]:
    """The user's properties by their full names, so that `lw` overrides a default `linewidth`."""
    line = require("matplotlib.lines", "plot").Line2D
    return require("matplotlib.cbook", "plot").normalize_kwargs(style, line)


def legend(ax: Axes) -> None:
    """One entry for each label, however many calls have drawn on the axes, beside the data."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if not entries:
        return
    key = ax.legend(
        entries.values(),
        entries.keys(),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        handlelength=1.6,
        handletextpad=0.5,
        fontsize="small",
        frameon=False,
    )
    # The key stays legible where the data are faint.
    for handle in filter(None, key.legend_handles):
        handle.set_alpha(1)


def column(choice: int | str, labels: Sequence[str]) -> int:
    """The index of an element of the state."""
    if isinstance(choice, str):
        if choice not in labels:
            raise ValueError(f"In the state {unknown_name('element', choice, labels)}")
        return labels.index(choice)
    if isinstance(choice, bool) or not isinstance(choice, numbers.Integral):
        raise TypeError(f"Choose an element of the state by name or index, not by {choice!r}.")
    if not -len(labels) <= int(choice) < len(labels):
        raise ValueError(f"The state has no element {choice}: its elements are {list(labels)}.")
    return int(choice) % len(labels)


def coordinate(choice: int | str, labels: Sequence[str]) -> int:
    """The same among the state's elements followed by the time, which is called `"t"`."""
    return len(labels) if choice == "t" and "t" not in labels else column(choice, labels)


def plane_labels(plane: Sequence[int], labels: Sequence[str]) -> list[str]:
    """The names of the coordinates that `coordinate` gave these indices."""
    names = [*labels, "t"]
    return [names[index] for index in plane]
