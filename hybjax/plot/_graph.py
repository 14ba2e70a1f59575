"""An atlas as a graph of patches and transitions."""

from collections import defaultdict
from typing import Any

import numpy as np

from .._atlas.atlas import Atlas
from .._atlas.transition import Transition, branches
from .._tables.host import on_host, require
from ._style import GREY, INK, Axes, canvas, color

# The node for every Stop. No patch can have this key.
_STOP = None
_BEND = 0.16  # Of an arrow's length: enough to part the captions of the arrows there and back.
_ROOM = 0.45 + 0.25j  # From a node to the corner of the space that is kept in view around it.


def atlas(atlas: Atlas, *, ax: Axes | None = None) -> Axes:
    """Draws the patches clockwise, and an arrow for each transition, named after its boundary.

    An arrow is dashed if the state is reset. A boundary with no transition is left out.

    Args:
        atlas: the system.
        ax: where to draw. By default, on a new figure.
    """
    edges = _edges(on_host(atlas, Atlas))
    ax = canvas(ax)
    nodes: list[str | None] = list(atlas.names)
    if any(to is _STOP for _, to in edges):
        nodes.append(_STOP)
    # Points of the plane are complex numbers. Two nodes lie side by side.
    first = 1j if len(nodes) > 2 else -1
    place = {node: first * np.exp(-2j * np.pi * k / len(nodes)) for k, node in enumerate(nodes)}
    boxes = {node: _node(ax, place[node], node, k) for k, node in enumerate(nodes)}
    for (source, to), ways in edges.items():
        text = "\n".join(ways)
        resets = any(ways.values())
        look: Any = dict(color=GREY, linestyle="--" if resets else "-", linewidth=1.2)
        if source == to:
            outward = place[source] if len(nodes) > 2 else 1j
            _loop(ax, place[source], outward, text, look)
        else:
            ends = dict(patchA=boxes[source], patchB=boxes[to])
            _arrow(ax, place[source], place[to], text, look | ends)
    ax.update_datalim([_xy(at + corner) for at in place.values() for corner in (_ROOM, -_ROOM)])
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _edges(atlas: Atlas) -> dict[tuple[str, str | None], dict[str, bool]]:
    """For each pair of nodes, the boundaries that lead across and whether each resets."""
    edges = defaultdict(dict)
    for source, patch in atlas.patches.items():
        ways = [(name, boundary.transition) for name, boundary in patch.boundaries.items()]
        for name, transitions in [*ways, ("zeno", patch.zeno)]:
            for way in branches(transitions):
                moves = isinstance(way, Transition)
                edge = edges[source, way.to if moves else _STOP]
                resets = moves and way.reset is not None
                edge[name] = edge.get(name, False) or resets
    return edges


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def _node(ax: Axes, at: complex, name: str | None, index: int) -> Any:
    """Draws a node, and returns its outline."""
    edge = INK if name is _STOP else color(index)
    fill = 0.75 + 0.25 * np.array(require("matplotlib.colors", "plot").to_rgb(edge))
    shape = "square" if name is _STOP else "round"
    box = dict(boxstyle=f"{shape},pad=0.5", facecolor=fill, edgecolor=edge, linewidth=2)
    text = "Stop" if name is _STOP else str(name)
    # Nodes are drawn before the arrows, which stop at their outlines.
    return ax.text(*_xy(at), text, ha="center", va="center", bbox=box, zorder=2).get_bbox_patch()


def _caption(ax: Axes, at: complex, text: str) -> None:
    box = dict(boxstyle="round,pad=0.15", facecolor="white", edgecolor="none")
    ax.text(*_xy(at), text, ha="center", va="center", fontsize="small", bbox=box, zorder=4)
    ax.update_datalim([_xy(at + 0.15j), _xy(at - 0.15j)])


def _arrow(ax: Axes, start: complex, end: complex, text: str, look: dict) -> None:
    """Each bends to its left, so that the arrows there and back lie apart."""
    curve = dict(arrowstyle="-|>", connectionstyle=f"arc3,rad={-_BEND}", shrinkA=3, shrinkB=3)
    ax.annotate("", _xy(end), _xy(start), arrowprops=curve | look, annotation_clip=False)
    # Short of halfway, where the arrows across the circle meet.
    share = 0.4
    control = (start + end) / 2 + 1j * _BEND * (end - start)
    # The arrow is the quadratic Bezier curve with that control point.
    on_arrow = (1 - share) ** 2 * start + 2 * share * (1 - share) * control + share**2 * end
    _caption(ax, on_arrow, text)


def _loop(ax: Axes, at: complex, outward: complex, text: str, look: dict) -> None:
    """An arrow from a node back to itself, as most of a ring on its `outward` side."""
    radius = 0.24
    angles = np.linspace(0.2, 2 * np.pi - 1.0, 60)
    ring = at + radius * outward * (1.15 - np.exp(-1j * angles))
    ax.plot(ring.real[:-2], ring.imag[:-2], zorder=1, **look)
    head = dict(arrowstyle="-|>", color=look["color"], shrinkA=0, shrinkB=0)
    ax.annotate("", _xy(ring[-1]), _xy(ring[-4]), arrowprops=head, annotation_clip=False)
    _caption(ax, at + 2.15 * radius * outward, text)
