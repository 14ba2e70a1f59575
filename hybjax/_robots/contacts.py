"""A robot's contacts: the points at which two geoms may touch, and then the limits of its joints.

All have a gap. Only those in slots get rows, each of which is a wrench between two bodies or a
force on some joints.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .frames import Frames, pick, quaternions, scalars, unit_pose, with_last
from .model import Numbers
from .shapes import TOUCHES, PointKind, Shape, Touch, rounding_off
from .spatial import Pose, Spatial, Vector, chosen, joined, library, stacked, take

# The first tangent between two curved shapes is normal to this, which no symmetry singles out.
_OBLIQUE = 0.5403, -0.6180, 0.5711
# MuJoCo's rules for the friction of two geoms of equal priority, by its option `fricmix`.
_LARGER = 0
_GEOMETRIC_MEAN = 1


class Mounted(NamedTuple):
    """A `Shape` in its body's frame, but for its axes, which are those of `pose`."""

    pose: Pose
    extent: Vector
    radius: Any
    reach: Any
    setback: Any

    def on(self, body: Pose) -> Shape:
        place, turn = body @ self.pose
        return Shape(place, turn.axes(), *self[1:])


def _sides(m: Numbers, which: int) -> Mounted:
    """The first or the second, of each point of contact."""
    geoms = m.point_geoms[which]
    sizes = with_last(m.geom_size.T, 1).T
    extent = library(sizes).take_along_axis(sizes, m.geom_extent, 1)
    extent = Vector(*pick(extent, geoms).T)
    pose = unit_pose(pick(m.geom_pos, geoms), pick(m.geom_quat, geoms))
    # The fixed points of a cap lie just inside its rim, so that they never touch as it rolls.
    inward = 1 - rounding_off(m.dtype) * m.point_on_cap
    x, y, z = m.point_places[which].T
    place = pose.point(Vector(x * inward, y * inward, z).times(extent))
    radius = extent.x * m.geom_is_padded[geoms]
    return Mounted(
        pose._replace(place=place), extent, radius, m.point_reach[which], m.point_setback
    )


def _shapes(m: Numbers, bodies: Pose, points: Any) -> list[Shape]:
    return [
        take(_sides(m, i), points).on(take(bodies, pick(m.point_bodies[i], points))) for i in (0, 1)
    ]


def _kinds(m: Numbers) -> list[int]:
    return np.unique(m.point_kind).tolist()


def touches_by_kind(m: Numbers, bodies: Pose) -> Touch:
    """That of every point, on its true feature. They are in the order of their kinds."""
    return joined(
        [
            TOUCHES[kind](*_shapes(m, bodies, np.flatnonzero(m.point_kind == kind)), None)
            for kind in _kinds(m)
        ]
    )


def all_gaps(m: Numbers, at: Frames, q: Any) -> tuple[Any, Vector]:
    """Those of all contacts, with a last one that is always 1, and the feature of each."""
    limits = _limit_gaps(m, q)
    none = Vector(*np.zeros((3, len(limits)), m.dtype))
    if not m.point_kind.size:
        return limits, none
    touch = touches_by_kind(m, at.bodies)
    places = np.argsort(np.argsort(m.point_kind, kind="stable")).astype(np.int32)
    return joined([(pick(touch.gap, places), take(touch.feature, places)), (limits, none)])


def _limit_gaps(m: Numbers, q: Any) -> Any:
    """A ball joint's is the square of the cosine of half its angle, less that at the limit."""
    xp = library(q, m.jnt_range, m.tendon_range)
    ranges = xp.concatenate([m.jnt_range, m.tendon_range]).ravel()
    gaps = [m.limit_rows @ scalars(m, q) - m.limit_signs * pick(ranges, m.limit_ends)]
    if m.cone_balls.size:
        cosine = pick(quaternions(m, q).unit().w, m.cone_balls)
        gaps.append(cosine**2 - xp.cos(pick(ranges, m.cone_ends) / 2) ** 2)
    return with_last(xp.concatenate(gaps), 1)


def _limit_rows(m: Numbers, q: Any) -> Any:
    rows = m.limit_rows
    if m.cone_balls.size:
        turn = take(quaternions(m, q).unit(), m.cone_balls)
        cones = (stacked(turn.vector * -turn.w)[:, :, None] * m.cone_rows).sum(0)
        rows = library(cones).concatenate([rows, cones])
    return with_last(rows, 0)


def _is_point(m: Numbers, slots: Any) -> Any:
    return slots < len(m.point_kind)


def _as_limit(m: Numbers, slots: Any) -> Any:
    """Each slot's limit. One that has a point, or is empty, gets the last, which is none."""
    last = len(m.limit_rows) + len(m.cone_balls)
    return library(slots).where(_is_point(m, slots), last, slots - len(m.point_kind))


class NearRows(NamedTuple):
    """The contacts in the slots.

    Attributes:
        within: as in a `Touch`.
        wrenches: on the second body, for the normals and then each tangent. None with no geoms.
        on_joints: the rows of the limits.
    """

    gaps: Any
    within: Any
    wrenches: Spatial | None
    on_joints: Any


def near_rows(
    m: Numbers, bodies: Pose, q: Any, slots: Any, features: Vector, tangents: int
) -> NearRows:
    limits = _as_limit(m, slots)
    gaps = pick(_limit_gaps(m, q), limits)
    on_joints = pick(_limit_rows(m, q), limits)
    if not m.point_kind.size:
        return NearRows(gaps, 0 * gaps + 1, None, on_joints)
    first, second = _shapes(m, bodies, slots)
    kinds = pick(m.point_kind, slots)

    def either(touch: Touch, kind: int) -> Touch:
        is_own = kinds == kind
        return chosen(is_own, TOUCHES[kind](first, _apart(second, is_own), features), touch)

    commonest, *others = _kinds(m)
    touch = functools.reduce(either, others, TOUCHES[commonest](first, second, features))
    is_point = _is_point(m, slots)
    is_rough = is_point & pick(m.point_is_rough, slots)
    along = _tangents(m, touch.normal, first, kinds, tangents)
    directions = [
        touch.normal * is_point.astype(m.dtype),
        *(x * is_rough.astype(m.dtype) for x in along),
    ]
    wrenches = Spatial.of_force(joined(directions), joined([touch.point] * len(directions)))
    return NearRows(
        *chosen(is_point, (touch.gap, touch.within), (gaps, 0 * gaps + 1)), wrenches, on_joints
    )


def _apart(shape: Shape, is_own: Any) -> Shape:
    """With a radius of 1 where it is of another kind, so that the formula stays finite."""
    return shape._replace(radius=chosen(is_own, shape.radius, 1))


def _tangents(m: Numbers, normal: Vector, first: Shape, kinds: Any, count: int) -> list[Vector]:
    """On a plane they are its own axes. A robot that moves in one plane has only one."""
    if count < 2:
        return [Vector(*m.plane_of_motion).cross(normal).unit()] * count
    along = first.axes[0]
    if max(_kinds(m)) >= PointKind.SEGMENTS:
        along = chosen(kinds < PointKind.SEGMENTS, along, Vector(*_OBLIQUE).cross(normal).unit())
    return [along, normal.cross(along)]


def friction(m: Numbers, slots: Any) -> Any:
    """The coefficient in each slot."""
    if not m.point_kind.size:
        return np.zeros(len(slots), m.dtype)
    xp = library(m.geom_friction, m.pair_friction)
    table = xp.concatenate([m.geom_friction[:, 0], m.pair_friction[:, 0], m.o_friction[:1]])
    a, b = pick(table, m.point_frictions)
    if m.fricmix == _GEOMETRIC_MEAN:
        mixed = xp.sqrt(a * b)
    else:
        mixed = xp.stack([a, b]).max(0) if m.fricmix == _LARGER else xp.stack([a, b]).min(0)
    return pick(with_last(xp.where(m.point_is_rough, mixed, 0), 0), slots)
