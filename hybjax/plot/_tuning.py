"""The history of a tuning run."""

import numpy as np

from .._tables.host import on_host, require
from .._tune.result import Tuning
from ._style import INK, Axes, canvas, color, legend


def tuning(run: Tuning, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draws the loss against the step, and rings the best.

    The scale is logarithmic unless a loss is negative. A loss of exactly zero is then off the
    bottom of the picture.

    Args:
        run: from `hj.tune`.
        label: its name in the legend, for comparing runs on the same axes.
        ax: where to draw. By default, on a new figure.
    """
    run = on_host(run, Tuning)
    ax = canvas(ax)
    losses = np.asarray(run.losses)
    best = np.abs(losses - run.loss).argmin()  # A lower loss may have missed a constraint.
    earlier = [line for line in ax.lines if line.get_gid() == "losses"]
    look = ".-" if len(losses) <= 60 else "-"
    ax.plot(losses, look, color=color(len(earlier)), label=label, gid="losses")
    ax.plot(best, losses[best], "o", color=INK, markerfacecolor="none", markersize=8)
    drawn = np.concatenate([losses, *(np.asarray(line.get_ydata()) for line in earlier)])
    ax.set_yscale("log" if drawn.min() >= 0 and drawn.max() > 0 else "linear")
    ax.xaxis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="loss")
    legend(ax)
    return ax
