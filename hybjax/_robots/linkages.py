"""A robot's equalities: points that stay together, welds, and joints that follow each other."""

from typing import Any, NamedTuple

import numpy as np

from .frames import pick, scalars, unit_pose
from .model import Numbers
from .spatial import Pose, Quaternion, Spatial, Vector, joined, library, take

# MuJoCo's types of equality, and that of a site among its objects.
CONNECT, WELD, JOINT, TENDON = range(4)
_SITE = 6
# Where a weld has its `torquescale`, in `eq_data`. With 0 it only connects.
_TORQUE_SCALE = 10
_DEGREE = 4


class LinkageRows(NamedTuple):
    """The equalities' errors, their wrenches on each of two bodies, and the rows of the couplings
    of joints, which come last.
    """

    errors: Any
    wrenches: tuple[Spatial, Spatial] | None
    on_joints: Any


def tables(
    mj: Any, active: np.ndarray, scalar_rows: np.ndarray, names: list[str]
) -> dict[str, Any]:
    """`scalar_rows` has the row of each joint, and then of each tendon."""
    pins = np.flatnonzero(active & (mj.eq_type <= WELD))
    welds = np.flatnonzero((mj.eq_type[pins] == WELD) & (mj.eq_data[pins, _TORQUE_SCALE] != 0))
    objects = np.stack([mj.eq_obj1id, mj.eq_obj2id])
    by_site = mj.eq_objtype[pins] == _SITE
    sites = np.where(by_site[None], objects[:, pins], -1)
    bodies = np.where(by_site[None], np.append(mj.site_bodyid, [0])[sites], objects[:, pins])

    couplings = np.flatnonzero(active & (mj.eq_type > WELD))
    coupled = objects[:, couplings]
    coupled = np.where(coupled < 0, -1, coupled + mj.njnt * (mj.eq_type[couplings] == TENDON)[None])
    rest = np.concatenate([mj.qpos0[mj.jnt_qposadr], mj.tendon_length0, [0]])
    by_axis = [f"{names[i]}[{axis}]" for axis in range(3) for i in pins]
    by_axis += [f"{names[i]}[{axis}]" for axis in range(3, 6) for i in pins[welds]]
    return {
        "pins": pins,
        "pin_bodies": bodies,
        "pin_by_site": by_site,
        "pin_is_weld": mj.eq_type[pins] == WELD,
        "pin_site_pos": np.vstack([mj.site_pos, [0, 0, 0]])[sites],
        "pin_site_quat": np.vstack([mj.site_quat, [1, 0, 0, 0]])[sites],
        "welds": welds,
        "linkage_bodies": np.hstack([np.tile(bodies, 3), np.tile(bodies[:, welds], 3)]),
        "couplings": couplings,
        "coupling_rows": np.vstack([scalar_rows, np.zeros(mj.nv)])[coupled],
        "coupling_rest": rest[coupled],
        "linkage_names": np.array(by_axis + [names[i] for i in couplings], str),
    }


def _pinned_frames(m: Numbers, bodies: Pose) -> list[Pose]:
    """The two frames that each pin keeps together. A weld has its anchors the other way round."""
    data = pick(m.eq_data, m.pins)
    xp = library(data)
    is_weld = m.pin_is_weld[:, None]
    anchors = data[:, :3], data[:, 3:6]
    unturned = np.eye(1, 4, dtype=m.dtype).repeat(len(data), 0)
    turns = xp.where(is_weld, data[:, 6:10], unturned), unturned
    frames = []
    for i in (0, 1):
        place = xp.where(is_weld, anchors[1 - i], anchors[i])
        place = xp.where(m.pin_by_site[:, None], m.pin_site_pos[i], place)
        turn = xp.where(m.pin_by_site[:, None], m.pin_site_quat[i], turns[i])
        frames.append(take(bodies, m.pin_bodies[i]) @ unit_pose(place, turn))
    return frames


def _directions(count: int, dtype: Any) -> Vector:
    """Each of the world's axes, so many times."""
    return Vector(*np.eye(3, dtype=dtype).repeat(count, 1))


def _of_pins(m: Numbers, bodies: Pose) -> tuple[Any, tuple[Spatial, Spatial]]:
    first, second = _pinned_frames(m, bodies)
    forces = _directions(len(m.pins), m.dtype)
    errors = forces.dot(joined([second.place - first.place] * 3))
    wrenches = [Spatial.of_force(forces, joined([x.place] * 3)) for x in (first, second)]
    if m.welds.size:
        turn: Quaternion = take(second.turn @ first.turn.inverse(), m.welds)
        moments = _directions(len(m.welds), m.dtype)
        errors = joined([errors, moments.dot(joined([turn.vector * (2 * turn.w)] * 3))])
        wrenches = [joined([x, Spatial(moments, moments * 0)]) for x in wrenches]
    return errors, (wrenches[0], wrenches[1])


def linkage_rows(m: Numbers, bodies: Pose, q: Any) -> LinkageRows:
    follower, leader = m.coupling_rows @ scalars(m, q) - m.coupling_rest
    coefficients = pick(m.eq_data, m.couplings).T
    value = coefficients[_DEGREE]
    slope = 0 * value
    for coefficient in reversed(list(coefficients[:_DEGREE])):
        slope = slope * leader + value
        value = value * leader + coefficient
    on_joints = m.coupling_rows[0] - slope[:, None] * m.coupling_rows[1]
    if not m.pins.size:
        return LinkageRows(follower - value, None, on_joints)
    errors, wrenches = _of_pins(m, bodies)
    return LinkageRows(joined([errors, follower - value]), wrenches, on_joints)
