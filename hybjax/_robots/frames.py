"""Where a robot's bodies are, and how each joint moves them.

The tree's *links* are its joints, and its bodies that have none. Each has a pose in its parent
link. Composing each with its parent's, then with its grandparent's and so on by doubling, gives all
the poses in the world in a few passes, whatever the number of links.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .model import Numbers
from .spatial import Pose, Quaternion, Spatial, Vector, library, stacked, take


class Frames(NamedTuple):
    """The pose of each body, and the twist that each element of `v` gives.

    The origin is where the first link that moves now is, so that no digits are lost far from the
    world's own.
    """

    bodies: Pose
    axes: Spatial


def with_last(x: Any, last: Any) -> Any:
    """With a further row, for the tables to point to where nothing else applies."""
    row = np.broadcast_to(np.asarray(last, x.dtype), (1, *x.shape[1:]))
    return library(x).concatenate([x, row])


def pick(x: Any, indices: Any) -> Any:
    return library(x, indices).take(x, indices, axis=0, mode="clip")


def scalars(m: Numbers, q: Any) -> Any:
    """For each element of `v`, its coordinate, or zero if it turns a quaternion."""
    return pick(with_last(q, 0), m.dof_scalar)


def quaternions(m: Numbers, q: Any) -> Quaternion:
    """Those of the ball joints and the free ones."""
    return Quaternion.of(pick(q, m.ball_places))


def _in_parents(m: Numbers, q: Any) -> Pose:
    xp = library(q)
    angle, travel = pick(with_last(q - m.qpos0, 0), m.link_scalars)
    axis = Vector(*pick(with_last(m.jnt_axis, 0), m.link_joint).T)
    turn = Quaternion(xp.cos(angle / 2), axis * xp.sin(angle / 2))
    shift = axis * travel
    if m.ball_places.size:
        padded = with_last(with_last(q, 1), 0)
        own = Quaternion.of(pick(padded, m.link_turn)).unit()
        turn = Quaternion(turn.w * own.w, turn.vector + own.vector)  # One of the two is 1.
        shift += Vector(*pick(padded, m.link_place))
    if m.any("jnt_pos"):
        anchor = Vector(*pick(with_last(m.jnt_pos, 0), m.link_joint).T)
        shift += anchor - turn.rotate(anchor)
    places = pick(with_last(m.body_pos, 0), m.link_body)
    turns = pick(with_last(m.body_quat, [1, 0, 0, 0]), m.link_body)
    return unit_pose(places, turns) @ Pose(shift, turn)


def unit_pose(places: Any, turns: Any) -> Pose:
    """The user's `values` need not have quaternions of unit length."""
    pose = Pose.of(places, turns)
    return pose._replace(turn=pose.turn.unit())


def in_world(m: Numbers, q: Any) -> Pose:
    """The pose of each link."""
    poses = _in_parents(m, q)
    for ancestors in m.link_ancestors:
        poses = take(poses, ancestors) @ poses
    return poses


def frames(m: Numbers, q: Any) -> Frames:
    links = in_world(m, q)
    origin = jax.tree.map(lambda x: x[int(m.first_moving_link)], links.place)
    if library(origin) is not np:
        origin = jax.lax.stop_gradient(origin)  # No result depends on it.
    links = links._replace(place=links.place - origin)

    own = take(links, m.dof_link)
    axis = own.turn.rotate(Vector(*m.dof_axis.T))
    anchor = own.point(Vector(*pick(m.jnt_pos, m.dof_jntid).T)) if m.any("jnt_pos") else own.place
    angular = axis * m.dof_turns
    axes = Spatial(angular, anchor.cross(angular) + axis * (1 - m.dof_turns))
    return Frames(take(links, m.body_link), axes)


def q_rate(m: Numbers, q: Any, v: Any) -> Any:
    """A ball's angular velocity is in its own frame, as in MuJoCo."""
    if not m.ball_places.size:
        return v
    turn = quaternions(m, q)
    spin = Quaternion(0 * turn.w, Vector(*pick(v, m.ball_dofs)) * 0.5)
    return pick(library(q, v).concatenate([v, stacked(turn @ spin).ravel()]), m.rate_places)


def normalised(m: Numbers, q: Any) -> Any:
    if not m.ball_places.size:
        return q
    units = stacked(quaternions(m, q).unit()).ravel()
    return pick(library(q).concatenate([scalars(m, q), units]), m.rate_places)


def by_dof(m: Numbers, of_balls: Vector) -> Any:
    """A vector for each ball, in the places of its angular velocity, and zero elsewhere."""
    return pick(with_last(stacked(of_balls).ravel(), 0), m.dof_ball)
