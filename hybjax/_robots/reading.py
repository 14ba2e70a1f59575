"""From a robot's file, or from MuJoCo's model of it, to a `Model`."""

import collections
import functools
import math
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._atlas.checks import unknown_name
from .._tables.host import require
from . import linkages, pairs, support, tree
from .frames import frames
from .model import VARIABLE, Model, Numbers
from .pairs import GEOM_TYPES, Pair
from .spatial import stacked
from .support import MOST_POINTS, Namer, listed

# MuJoCo's fields that are taken as they are, beside those that may vary.
_FIXED = "qpos0 jnt_axis jnt_type dof_jntid geom_type geom_bodyid geom_group".split()
# Those that older versions lack, and that are then zero.
_RECENT = "actuator_armature", "actuator_damping"
# By a flag that disables something, the fields that are then zero.
_DISABLED = {
    "GRAVITY": ["gravity"],
    "SPRING": ["jnt_stiffness", "tendon_stiffness"],
    "DAMPER": ["dof_damping", "tendon_damping", "actuator_damping"],
    "FRICTIONLOSS": ["dof_frictionloss", "tendon_frictionloss"],
    "CONSTRAINT": ["dof_frictionloss", "tendon_frictionloss"],
    "CLAMPCTRL": ["actuator_ctrllimited"],
}
# A rigid body rests on at most as many points as it has degrees of freedom, but for redundant ones,
# such as a box's fourth corner.
_SLOTS_PER_DOF = 4 / 3
_MOST_SLOTS = 40


def read(source: Any, geoms: Iterable[str] | None) -> Model:
    mujoco = require("mujoco", "robots")
    mj = source if isinstance(source, mujoco.MjModel) else _compile(mujoco, source)
    name = functools.partial(_name, mujoco, mj)
    support.refuse_unsupported(mujoco, mj, name)

    def is_on(*flags: str) -> bool:
        return not any(
            mj.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{x}")) for x in flags
        )

    joints = [name("joint", i) for i in range(mj.njnt)]
    tendons = [name("tendon", i) for i in range(mj.ntendon)]
    equalities = [name("equality", i) for i in range(mj.neq)]
    is_active = mj.eq_active0.astype(bool) & is_on("CONSTRAINT", "EQUALITY")
    is_in_use = (mj.opt.disableactuator >> np.clip(mj.actuator_group, 0, 31)) & 1 == 0
    allowed = _allowed(mj, geoms, name) & is_on("CONSTRAINT", "CONTACT")
    overrides = bool(mj.opt.enableflags & int(mujoco.mjtEnableBit.mjENBL_OVERRIDE))
    tested = list(pairs.tested_pairs(mj, allowed, is_on("FILTERPARENT"), overrides))
    points = _points(mj, tested, name)
    limits, limit_names = pairs.limit_tables(mj, is_on("CONSTRAINT", "LIMIT"), joints + tendons)

    arrays = _fields(mj) | tree.links(mj) | tree.dofs(mj) | limits | pairs.point_tables(mj, points)
    arrays |= tree.actuators(mj, is_in_use & is_on("ACTUATION"))
    arrays |= linkages.tables(mj, is_active, tree.scalar_rows(mj), equalities)
    for flag, fields in _DISABLED.items():
        arrays |= {x: arrays[x] * is_on(flag) for x in fields}
    arrays |= {
        "joint_names": joints,
        "tendon_names": np.array(tendons, str),
        "contact_names": np.array([*(_pair_name(x, name) for x in points), *limit_names], str),
        "contact_sizes": np.array([*map(len, points.values()), *[1] * len(limit_names)], int),
        "slots": _count_slots(
            mj, points, len(limits["limit_rows"]) // 2 + len(limits["cone_balls"])
        ),
    }
    axes = frames(Numbers(Model(arrays), {}, float), mj.qpos0).axes
    arrays["plane_of_motion"] = tree.plane_of_motion(
        stacked(axes.angular).T, stacked(axes.linear).T
    )
    model = Model(arrays | _looks(mj))
    support.refuse_unknown(mujoco, mj, model)
    _warn_of_omissions(mj, tested, points, name)
    return model


def _compile(mujoco: Any, source: Any) -> Any:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"`model` must be a mujoco.MjModel or the path of a file, not {type(source).__name__}."
        )
    if str(source).lstrip().startswith("<"):
        raise ValueError(
            "`model` is XML, and not a path. Pass mujoco.MjModel.from_xml_string(...)."
        )
    path = Path(source).expanduser().resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no robot's file at {str(path)!r}.")
    try:
        if path.suffix == ".mjb":
            return mujoco.MjModel.from_binary_path(str(path))
        text = path.read_bytes()
        if b"<robot" not in text:
            return mujoco.MjModel.from_xml_path(str(path))
        spec = mujoco.MjSpec.from_string(text)  # As a file, MuJoCo would refuse `arm.URDF`.
        spec.modelfiledir = f"{path.parent}{os.sep}"
        for geom in list(spec.geoms):  # A URDF's inertias never come from what is only drawn.
            if geom.meshname and not (geom.contype or geom.conaffinity):
                spec.delete(geom)
        used = {geom.meshname for geom in spec.geoms}
        for mesh in [mesh for mesh in spec.meshes if mesh.name not in used]:
            spec.delete(mesh)
        return spec.compile()
    except ValueError as error:
        raise ValueError(f"MuJoCo cannot read {str(path)!r}. {str(error).strip()}") from None


def _name(mujoco: Any, mj: Any, kind: str, index: int) -> str:
    """The file's name. A geom or a joint without one is called after its body: `hip.geom0`."""
    given = mujoco.mj_id2name(mj, mujoco.mju_str2Type(kind), index)
    if given or kind not in ("geom", "joint"):
        return given or f"{kind}{index}"
    owners = mj.geom_bodyid if kind == "geom" else mj.jnt_bodyid
    number = (owners[:index] == owners[index]).sum()
    return f"{_name(mujoco, mj, 'body', owners[index])}.{kind}{number}"


def _pair_name(pair: Pair, name: Namer) -> str:
    return f"{name('geom', pair.second)}/{name('geom', pair.first)}"


def _fields(mj: Any) -> dict[str, Any]:
    arrays = {x: getattr(mj.opt if x == "gravity" else mj, x) for x in (*VARIABLE, *_FIXED)}
    arrays |= {x: getattr(mj, x, np.zeros(mj.nu)) for x in _RECENT}
    arrays |= {
        f"actuator_{x}": getattr(mj, f"actuator_{x}").astype(bool)
        for x in ("ctrllimited", "forcelimited")
    }
    return arrays | {"o_friction": mj.opt.o_friction, "fricmix": int(getattr(mj.opt, "fricmix", 0))}


def _looks(mj: Any) -> dict[str, Any]:
    """For pictures: each geom's colour, and points that span it."""
    of_material = np.vstack([mj.mat_rgba, np.zeros(4)])[mj.geom_matid]
    outlines = [pairs.outline(mj, geom) for geom in range(mj.ngeom)]
    return {
        "geom_rgba": np.where(mj.geom_matid[:, None] < 0, mj.geom_rgba, of_material),
        "geom_outline": np.reshape(outlines, (mj.ngeom, pairs.OUTLINE_POINTS, 3)),
    }


def _allowed(mj: Any, geoms: Iterable[str] | None, name: Namer) -> np.ndarray:
    if geoms is None:
        return np.ones(mj.ngeom, bool)
    if isinstance(geoms, str) or not isinstance(geoms, Iterable):
        raise TypeError(f"`geoms` must be a sequence of names, not {geoms!r}.")
    known = [name("geom", i) for i in range(mj.ngeom)]
    allowed = mj.geom_bodyid == 0
    for wanted in geoms:
        if wanted not in known:
            raise ValueError(f"In `geoms` {unknown_name('geom', wanted, known)}")
        allowed[known.index(wanted)] = True
    return allowed


def _points(mj: Any, tested: list[Pair], name: Namer) -> dict[Pair, list]:
    """Those of each pair that is supported."""
    points = {}
    count = 0
    for pair in tested:
        if own := pairs.points_of(mj, pair):
            points[pair] = own
            count += len(own)
        if count > MOST_POINTS:
            largest = max(points, key=lambda x: len(points[x]))
            raise ValueError(
                f"The model has over {MOST_POINTS} points that may touch, which is the most that "
                f"hj.robot takes. {_pair_name(largest, name)!r} has {len(points[largest])}. Name "
                "fewer in `geoms`, or give the meshes a `maxhullvert`."
            )
    return points


def _count_slots(mj: Any, points: Iterable[Pair], limited: int) -> int:
    possible = sum(pairs.most_touching(mj, pair) for pair in points) + limited
    return max(min(possible, math.ceil(_SLOTS_PER_DOF * mj.nv), _MOST_SLOTS), 1)


def _warn_of_omissions(mj: Any, tested: list[Pair], points: dict[Pair, list], name: Namer) -> None:
    omitted = collections.defaultdict(list)
    for pair in tested:
        explicit = pair.frictions[0] - mj.ngeom
        is_oriented = 0 <= explicit < mj.npair and np.ptp(mj.pair_friction[explicit, :2]) > 0
        if pair not in points:
            types = sorted(GEOM_TYPES[mj.geom_type[x]] for x in pair[:2])
            omitted[f"{' and '.join(types)} geoms pass through each other"].append(pair)
            continue
        if pair.dimension > 3:
            omitted["there is no torsional or rolling friction"].append(pair)
        if pair.dimension > 1 and is_oriented:
            omitted["friction has its first coefficient in both directions"].append(pair)
    lines = [
        f"- {words}: {listed([_pair_name(x, name) for x in own], 4, ', ')}"
        for words, own in omitted.items()
    ]
    if lines:
        warnings.warn("\n".join(["Unlike in MuJoCo, in this robot", *lines]), stacklevel=4)
