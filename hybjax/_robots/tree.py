"""The tables of a robot's links, joints and actuators, from MuJoCo's model `mj`.

A *dof* is an element of `v`, and a *ball* is the quaternion of a ball joint or of a free one. An
index one past the end stands for "none": see `frames.with_last`.
"""

from typing import Any

import numpy as np

# MuJoCo's types of joint, and of an actuator's transmission, gain and bias.
FREE, BALL, SLIDE, HINGE = range(4)
BY_JOINT = 0
IN_PARENT = 1
BY_TENDON = 3
AFFINE = 1
# Axes that differ by less count as parallel.
_PARALLEL = 1e-12


def links(mj: Any) -> dict[str, Any]:
    """For `frames`. A body's first link has the body's own offset, unless it is free."""
    parents = [0]
    joints = [mj.njnt]
    bodies = [mj.nbody]
    last_of_body = [0]
    for body in range(1, mj.nbody):
        own = list(mj.body_jntadr[body] + np.arange(mj.body_jntnum[body])) or [mj.njnt]
        is_free = own[0] < mj.njnt and mj.jnt_type[own[0]] == FREE
        parents += [
            last_of_body[mj.body_parentid[body]],
            *range(len(joints), len(joints) + len(own) - 1),
        ]
        joints += own
        bodies += [mj.nbody if is_free else body] + [mj.nbody] * (len(own) - 1)
        last_of_body.append(len(joints) - 1)

    ancestors = [np.array(parents)]
    while ancestors[-1].any():
        ancestors.append(ancestors[-1][ancestors[-1]])
    kind = np.append(mj.jnt_type, [-1])[joints]
    start = np.append(mj.jnt_qposadr, [0])[joints]
    turn = start + 3 * (kind == FREE) + np.arange(4)[:, None]
    unturned = mj.nq + np.array([[0], [1], [1], [1]])  # `q` is followed by a one and a zero.
    of_joint = np.array([joints.index(joint) for joint in range(mj.njnt)])
    shifts_freely = (mj.jnt_type[mj.dof_jntid] == FREE) & (_place_in_joint(mj) < 3)
    return {
        "link_joint": joints,
        "link_body": bodies,
        "link_ancestors": np.array(ancestors[:-1], int).reshape(-1, len(joints)),
        "link_scalars": [np.where(kind == x, start, mj.nq) for x in (HINGE, SLIDE)],
        "link_turn": np.where(np.isin(kind, (FREE, BALL)), turn, unturned),
        "link_place": np.where(kind == FREE, start + np.arange(3)[:, None], mj.nq + 1),
        "first_moving_link": last_of_body[mj.jnt_bodyid[0]],
        "body_link": last_of_body,
        "dof_link": np.where(shifts_freely, 0, of_joint[mj.dof_jntid]),
    }


def _place_in_joint(mj: Any) -> np.ndarray:
    return np.arange(mj.nv) - mj.jnt_dofadr[mj.dof_jntid]


def dofs(mj: Any) -> dict[str, Any]:
    """For `frames` and `dynamics`. In the three matrices a dof's row says which bodies it `moves`,
    which dofs' axes it `carries`, and which it `supports`: those after it, and by half itself.
    """
    kind = mj.jnt_type[mj.dof_jntid]
    place = _place_in_joint(mj)
    shifts_freely = (kind == FREE) & (place < 3)
    is_ball = np.isin(kind, (FREE, BALL)) & ~shifts_freely
    ball_dofs = np.flatnonzero(is_ball).reshape(-1, 3).T
    ball_joints = mj.dof_jntid[ball_dofs[0]]
    ball_places = (
        mj.jnt_qposadr[ball_joints] + 3 * (mj.jnt_type[ball_joints] == FREE) + np.arange(4)[:, None]
    )
    scalar = np.where(is_ball, mj.nq, mj.jnt_qposadr[mj.dof_jntid] + place)

    supports = np.eye(mj.nv)
    for dof, parent in enumerate(mj.dof_parentid):
        supports[:, dof] += supports[:, parent] * (parent >= 0)
    welded = mj.body_weldid
    last = mj.body_dofadr[welded] + mj.body_dofnum[welded] - 1
    same_joint = mj.dof_jntid[:, None] == mj.dof_jntid[None]
    return {
        "dof_axis": np.where(
            np.isin(kind, (SLIDE, HINGE))[:, None], mj.jnt_axis[mj.dof_jntid], np.eye(3)[place % 3]
        ),
        "dof_turns": (is_ball | (kind == HINGE)).astype(float),
        "dof_scalar": scalar,
        "dof_ball": _inverse(ball_dofs.ravel(), mj.nv),
        "ball_dofs": ball_dofs,
        "ball_places": ball_places,
        "rate_places": _inverse(np.append(scalar, ball_places.ravel()), mj.nq + 1)[:-1],
        "moves": supports[:, np.maximum(last, 0)] * (mj.body_dofnum[welded] > 0)[None],
        "dof_carries": np.maximum(supports, same_joint) * ~shifts_freely[None],
        "dof_supports": supports - np.eye(mj.nv) / 2,
    }


def _inverse(places: np.ndarray, size: int) -> np.ndarray:
    """For each place, its index among these, or their number if it is not there."""
    indices = np.full(size, len(places))
    indices[places] = np.arange(len(places))
    return indices


def scalar_rows(mj: Any) -> np.ndarray:
    """The rate of each joint, and then of each fixed tendon, as a row that acts on `v`."""
    rows = np.vstack([np.eye(mj.nv)[mj.jnt_dofadr], np.zeros((mj.ntendon, mj.nv))])
    for tendon in np.flatnonzero(is_fixed(mj)):
        for wrap in mj.tendon_adr[tendon] + np.arange(mj.tendon_num[tendon]):
            rows[mj.njnt + tendon] += mj.wrap_prm[wrap] * rows[mj.wrap_objid[wrap]]
    return rows


def is_fixed(mj: Any) -> np.ndarray:
    """For each tendon, whether it is a sum of joints, and not a path in space."""
    return mj.wrap_type[mj.tendon_adr] == 1


def actuators(mj: Any, is_on: np.ndarray) -> dict[str, Any]:
    """For `drives`. `actuator_rows` has a row for each element of each one's gear."""
    rows = np.zeros((mj.nu, 6, mj.nv))
    has_length = np.ones(mj.nu)
    of_tendons = scalar_rows(mj)[mj.njnt :]
    for i, (way, (target, _)) in enumerate(
        zip(mj.actuator_trntype, mj.actuator_trnid, strict=True)
    ):
        own = of_tendons[[target]] if way == BY_TENDON else np.eye(mj.nv)[mj.dof_jntid == target]
        rows[i, : len(own)] = own
        has_length[i] = len(own) < 6
    by_motion = np.array([0.0, 1.0, 1.0])[None]
    is_first = _place_in_joint(mj) == 0
    return {
        "actuator_rows": rows,
        "actuator_has_length": has_length,
        "actuator_is_on": is_on.astype(float),
        "gain_terms": 1 - by_motion * (mj.actuator_gaintype != AFFINE)[:, None],
        "bias_terms": np.ones((1, 3)) * (mj.actuator_biastype == AFFINE)[:, None],
        "dof_compensates": mj.jnt_actgravcomp[mj.dof_jntid].astype(float),
        "dof_is_limited": mj.jnt_actfrclimited[mj.dof_jntid].astype(bool) & is_first,
        "tendon_rows": of_tendons,
    }


def plane_of_motion(angular: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """From the twist of each dof in any pose, the normal of a plane to which all motion is
    parallel.

    It is zero if there is none, or if nothing turns.
    """
    normal = angular[np.argmax(np.linalg.norm(angular, axis=1))]
    misfit = max(abs(np.cross(angular, normal)).max(), abs(linear @ normal).max())
    return normal * (misfit < _PARALLEL)
