"""How two shapes touch. Each kind of contact gives one point, whose gap has a continuous slope.

A pair that can rest on several points has a contact for each: a box has its corners, a mesh the
vertices of its hull, and a capsule its ends. In every kind the gap's rate is exactly the speed
along the normal at the point.

Where the nearest point is clamped to a segment or a box, it moves on from one *feature* to the
next, and its acceleration jumps. A feature has -1, 0 or 1 for each clamp, and is held during an
epoch.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .spatial import Vector, library, root

# Where a cylinder's cap lies flat, or two capsules lie side by side, there is no one nearest point.
# Such a contact then stands back, and leaves it to others at fixed places. The angle within which
# it does so is about `eps` to this power: 1e-3 in float64, and 0.05 in float32.
_ROUNDING_OFF = 0.19
# A rim's `δ`, as a share of that.
_FLAT = 0.1


def rounding_off(dtype: Any) -> float:
    return float(np.finfo(dtype).eps) ** _ROUNDING_OFF


class PointKind(enum.IntEnum):
    """In the first three the first shape is a plane, and in `BOX` it is the box."""

    POINT = 0
    ELLIPSOID = 1
    RIM = 2
    SEGMENTS = 3
    BOX = 4


class Shape(NamedTuple):
    """One side of a contact.

    Attributes:
        centre: that of the geom, or the corner, vertex or end that the contact belongs to.
        axes, extent: the geom's, and its half-size along each.
        radius: by which a point or a segment is padded.
        reach: 1 for a capsule's segment, and 0 for a point.
        setback: by how much the contact stands back, from 0 to 1.
    """

    centre: Vector
    axes: tuple[Vector, Vector, Vector]
    extent: Vector
    radius: Any
    reach: Any
    setback: Any

    def local(self, x: Vector) -> Vector:
        return Vector(*(axis.dot(x) for axis in self.axes))

    def outward(self, local: Vector) -> Vector:
        x, y, z = self.axes
        return x * local.x + y * local.y + z * local.z


class Touch(NamedTuple):
    """The `normal` points to the second shape. `within` is positive while the feature is right."""

    gap: Any
    normal: Vector
    point: Vector
    feature: Vector
    within: Any


def _on_plane(plane: Shape, gap: Any, point: Vector) -> Touch:
    zero = 0 * gap
    return Touch(gap, plane.axes[2], point, Vector(zero, zero, zero), zero + 1)


def _height(plane: Shape, other: Shape) -> Any:
    return plane.axes[2].dot(other.centre - plane.centre)


def _point(plane: Shape, ball: Shape, _: Any) -> Touch:
    lowest = ball.centre - plane.axes[2] * ball.radius
    return _on_plane(plane, _height(plane, ball) - ball.radius, lowest)


def _ellipsoid(plane: Shape, egg: Shape, _: Any) -> Touch:
    stretched = egg.local(plane.axes[2]).times(egg.extent)
    depth = root(stretched.dot(stretched))
    lowest = egg.centre - egg.outward(stretched.times(egg.extent)) * (1 / depth)
    return _on_plane(plane, _height(plane, egg) - depth, lowest)


def _rim(plane: Shape, cap: Shape, _: Any) -> Touch:
    """The rim dips by its radius times the sine `s` of the tilt. In place of `s` stands
    `(s² - δ²) / √(s² + δ²)`, which is smooth, and below zero where the cap lies flat.
    """
    normal = plane.axes[2]
    uphill = normal - cap.axes[2] * cap.axes[2].dot(normal)
    square = uphill.dot(uphill)
    flat = (_FLAT * rounding_off(square.dtype)) ** 2
    rounded = library(square).sqrt(square + flat)
    dip = cap.extent.x * (square - flat) / rounded
    lowest = cap.centre - uphill * (cap.extent.x * (square + 3 * flat) / rounded**3)
    return _on_plane(plane, _height(plane, cap) - dip, lowest)


def _unwatched(fn: Callable) -> Callable:
    """For a choice of features, in which the engine need find no switch: the gap has no jump."""
    hidden = jax.custom_jvp(fn)
    hidden.defjvp(lambda x, _: (hidden(*x), jax.tree.map(jnp.zeros_like, fn(*x))))
    return lambda *x: fn(*x) if library(x) is np else hidden(*jax.lax.stop_gradient(x))


def _side(x: Any) -> Any:
    """-1 or 1 beyond those ends of a range, and 0 inside it."""
    return (x >= 1).astype(x.dtype) - (x <= -1).astype(x.dtype)


def _margin(side: Any, x: Any, unclamped: Any) -> Any:
    return (1 - side**2) * (1 - x * x) + side * (unclamped - side)


def _least(*margins: Any) -> Any:
    return library(margins).stack(margins).min(0)


@_unwatched
def _ends_of_segments(aa: Any, ab: Any, bb: Any, ar: Any, br: Any) -> Vector:
    xp = library(aa, ab, bb, ar, br)
    s = xp.clip((ar * bb - br * ab) / (aa * bb - ab * ab), -1, 1)
    t = (ab * s - br) / bb
    return Vector(_side((ar + ab * xp.clip(t, -1, 1)) / aa), _side(t), 0 * t)


def _segments(first: Shape, second: Shape, chosen: Vector | None) -> Touch:
    """The places `s` and `t`, from -1 to 1, minimise `|r + t b - s a|² + δ² (s² + t²)`. Only two
    whole segments have a `δ`, with which one pair of places is the nearest even side by side.
    """
    a = first.axes[2] * (first.extent.z * first.reach)
    b = second.axes[2] * (second.extent.z * second.reach)
    r = second.centre - first.centre
    padding = first.radius + second.radius
    square = (rounding_off(padding.dtype) * padding) ** 2
    bend = square * first.reach * second.reach
    aa = a.dot(a) + bend + (1 - first.reach)
    bb = b.dot(b) + bend + (1 - second.reach)
    ab = a.dot(b)
    ar = a.dot(r)
    br = b.dot(r)
    feature = _ends_of_segments(aa, ab, bb, ar, br) if chosen is None else chosen

    # Each place is at an end, or else a linear function of the other.
    s_is_free = 1 - feature.x**2
    t_is_free = 1 - feature.y**2
    s_alone = feature.x + s_is_free * ar / aa
    t_alone = feature.y - t_is_free * br / bb
    s_by_t = s_is_free * ab / aa
    t_by_s = t_is_free * ab / bb
    s = (s_alone + s_by_t * t_alone) / (1 - s_by_t * t_by_s)
    t = t_alone + t_by_s * s

    apart = r + b * t - a * s
    distance = root(apart.dot(apart) + bend * (s * s + t * t) + square * second.setback)
    normal = apart * (1 / distance)
    within = _least(
        _margin(feature.x, s, (ar + ab * t) / aa), _margin(feature.y, t, (ab * s - br) / bb)
    )
    return Touch(
        distance - padding, normal, first.centre + a * s + normal * first.radius, feature, within
    )


_faces = _unwatched(lambda scaled: jax.tree.map(_side, scaled))


def _box(box: Shape, ball: Shape, feature: Vector | None) -> Touch:
    centre = box.local(ball.centre - box.centre)
    scaled = jax.tree.map(lambda x, half: x / root(half * half), centre, box.extent)
    held: Vector = _faces(scaled) if feature is None else feature
    beyond = held.times(held).times(centre) - held.times(box.extent)
    distance = root(beyond.dot(beyond))
    normal = box.outward(beyond) * (1 / distance)
    within = _least(*jax.tree.leaves(jax.tree.map(_margin, held, scaled, scaled)))
    return Touch(distance - ball.radius, normal, ball.centre - normal * ball.radius, held, within)


# Each takes the two shapes and the feature that is held, or None for the true one.
TOUCHES: dict[int, Callable[..., Touch]] = {
    PointKind.POINT: _point,
    PointKind.ELLIPSOID: _ellipsoid,
    PointKind.RIM: _rim,
    PointKind.SEGMENTS: _segments,
    PointKind.BOX: _box,
}
