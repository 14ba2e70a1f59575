"""A robot in motion, drawn by matplotlib alone: each geom is its outline as seen from afar."""

from typing import Any

import jax
import numpy as np
from scipy.spatial import ConvexHull

from .._atlas.checks import unknown_name
from .._engine import Solution
from .._robots.frames import in_world
from .._robots.model import Numbers
from .._robots.pairs import PLANE
from .._robots.robot import Robot
from .._robots.spatial import Pose, Vector, stacked, take
from .._tables.host import on_host, require
from ._drawn_run import check_drawable, samples
from ._style import FAINT, INK, Axes, canvas

# MuJoCo's viewer shows the geoms of the groups up to this one.
_VISIBLE = 2
# The room around the motion, as a share of its size, and the lines of the floor each way.
_MARGIN = 0.1
_FLOOR_LINES = 9


def animation(
    sol: Solution,
    atlas: Any,
    args: Any = None,
    *,
    part: str | None = None,
    fps: float = 25.0,
    speed: float = 1.0,
    azimuth: float = 70.0,
    elevation: float = -15.0,
    ax: Axes | None = None,
) -> Any:
    """A matplotlib animation of a robot, which plays as the last line of a notebook's cell.

    It needs no OpenGL. Its method `save("run.gif")` writes a file.

    Args:
        sol: a solution with `ts` or with `dense=True`. Each frame shows the nearest sample.
        atlas, args: the robot, and its `args` if it has `values`.
        part: the robot's name, if `sol` is of a system of parts.
        fps, speed: the frames in a second of the film, and the time of the run that passes in it.
        azimuth, elevation: where the camera looks, in degrees, as in MuJoCo's viewer.
        ax: where to draw. By default, on a new figure.
    """
    if not isinstance(atlas, Robot):
        raise TypeError(f"`atlas` must be from hj.robot, not {type(atlas).__name__}.")
    t, qs = _frames(on_host(sol, Solution), part, speed / fps)
    m = jax.device_get(atlas._source.numbers(args, qs.dtype))
    shown = _shown_geoms(m)
    points = np.stack([_outlines(m, q, shown) for q in qs])
    view = _view(np.radians(azimuth), np.radians(elevation))
    seen = points @ view
    is_new = ax is None
    ax = canvas(ax)
    _draw_floors(ax, m, points, view)
    faces = np.clip(m.geom_rgba[shown, :3], 0, 1)
    polygons = require("matplotlib.collections", "plot").PolyCollection(
        [], edgecolor=INK, linewidth=0.6, zorder=2
    )
    ax.add_collection(polygons)
    low = seen.min((0, 1, 2))[:2]
    high = seen.max((0, 1, 2))[:2]
    room = _MARGIN * (high - low).max()
    ax.set(
        xlim=(low[0] - room, high[0] + room), ylim=(low[1] - room, high[1] + room), aspect="equal"
    )
    ax.set_axis_off()

    def draw(frame: int) -> None:
        farthest_first = np.argsort(-seen[frame, :, :, 2].mean(1))
        flat = seen[frame, farthest_first, :, :2]
        polygons.set_verts([x[ConvexHull(x, qhull_options="QJ").vertices] for x in flat])
        polygons.set_facecolor(faces[farthest_first])
        ax.set_title(f"t = {t[frame]:.2f}")

    film = require("matplotlib.animation", "plot").FuncAnimation(
        ax.figure, draw, len(t), interval=1000 / fps
    )
    film._repr_html_ = film.to_jshtml
    draw(0)
    if is_new:  # Or else a notebook would show a still picture too.
        require("matplotlib.pyplot", "plot").close(ax.figure)
    return film


def _frames(sol: Solution, part: str | None, interval: float) -> tuple[np.ndarray, np.ndarray]:
    """The time and the `q` of each."""
    check_drawable(sol)
    if np.ndim(sol.t):
        raise ValueError("This is a batch. Draw one member: jax.tree.map(lambda x: x[0], sol).")
    t, y, _ = samples(sol)
    if sol.parts:
        if part not in sol.parts:
            raise ValueError(
                f"`part` must name the robot, but {unknown_name('part', part, sol.parts)}"
            )
        for key in [part] if part in y else str(part).split("."):
            y = y[key]
    times = np.arange(t[0], t[-1] + interval / 2, interval)
    nearest = np.round(np.interp(times, t, np.arange(len(t)))).astype(int)
    return t[nearest], np.asarray(y[0])[nearest]


def _shown_geoms(m: Numbers) -> np.ndarray:
    """Those that MuJoCo shows, or all if none of those moves. A plane is drawn apart."""
    is_solid = np.isfinite(m.geom_outline).all((1, 2))
    is_visible = is_solid & (m.geom_group <= _VISIBLE) & (m.geom_rgba[:, 3] > 0)
    shown = np.flatnonzero(is_visible if m.geom_bodyid[is_visible].any() else is_solid)
    if not len(shown):
        raise ValueError("This robot has no geom to draw.")
    return shown


def _placed(m: Numbers, q: np.ndarray, geoms: np.ndarray, local: np.ndarray) -> np.ndarray:
    """In the world, some points for each of these geoms, which are given in its frame."""
    poses = take(in_world(m, q), m.body_link[m.geom_bodyid[geoms]]) @ Pose.of(
        m.geom_pos[geoms], m.geom_quat[geoms]
    )
    return stacked(poses.point(Vector(*local.T))).T


def _outlines(m: Numbers, q: np.ndarray, geoms: np.ndarray) -> np.ndarray:
    return _placed(m, q, geoms, m.geom_outline[geoms])


def _view(azimuth: float, elevation: float) -> np.ndarray:
    """Its columns are the camera's right, its up, and the direction in which it looks."""
    level = np.cos(elevation)
    ahead = np.array([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])
    right = np.array([np.sin(azimuth), -np.cos(azimuth), 0])
    return np.column_stack([right, np.cross(right, ahead), ahead])


def _draw_floors(ax: Axes, m: Numbers, points: np.ndarray, view: np.ndarray) -> None:
    """Each plane, as a grid beneath the motion."""
    low = points.min((0, 1, 2))
    high = points.max((0, 1, 2))
    steps = np.linspace(-1, 1, _FLOOR_LINES) * (0.5 + _MARGIN) * (high - low).max()
    for plane in np.flatnonzero(m.geom_type == PLANE):
        origin, *tips = _placed(m, m.qpos0, np.array([plane]), np.eye(4, 3, -1)[None])[0]
        x, y, normal = tips - origin
        centre = (low + high) / 2
        centre -= normal * (normal @ (centre - origin))
        grid = (centre + steps[:, None, None] * x + steps[None, :, None] * y) @ view
        for lines in (grid, grid.swapaxes(0, 1)):
            ax.plot(lines[..., 0], lines[..., 1], color=FAINT, linewidth=0.6, zorder=1)
