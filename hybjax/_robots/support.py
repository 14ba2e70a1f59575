"""What a robot's file may hold. Whatever else would change its motion is refused by name."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from . import drives, dynamics
from .frames import frames, normalised
from .linkages import TENDON
from .model import Model, Numbers
from .tree import AFFINE, BALL, BY_JOINT, BY_TENDON, IN_PARENT, is_fixed

MOST_DOFS = 64
MOST_POINTS = 8192

# Fields that have to be zero, with the kind of thing that they belong to. Older versions of MuJoCo
# lack some.
_UNSUPPORTED = {
    "actuator_dyntype": ("actuator", "an activation (`dyntype`), which would be a further state"),
    "actuator_delay": ("actuator", "a `delay`"),
    "actuator_dampingpoly": ("actuator", "polynomial `damping`"),
    "jnt_stiffnesspoly": ("joint", "polynomial `stiffness`"),
    "jnt_springyield": ("joint", "a spring that yields"),
    "dof_dampingpoly": ("dof", "polynomial `damping`"),
    "tendon_stiffnesspoly": ("tendon", "polynomial `stiffness`"),
    "tendon_dampingpoly": ("tendon", "polynomial `damping`"),
    "tendon_springyield": ("tendon", "a spring that yields"),
    "tendon_actfrclimited": ("tendon", "an `actuatorfrcrange`"),
    "geom_adhesion": ("geom", "`adhesion`"),
    "pair_adhesion": ("pair", "`adhesion`"),
    "geom_surfacevel": ("geom", "a moving surface (`surfacevel`)"),
}
_TENDON_EFFECTS = "stiffness", "damping", "frictionloss", "armature", "limited"
# The forces of our equations and of MuJoCo's may differ by this share of their size.
_AGREEMENT = 1e-7
_TRIALS = 3

Namer = Callable[[str, Any], str]


def refuse_unsupported(mujoco: Any, mj: Any, name: Namer) -> None:
    if not 0 < mj.nv <= MOST_DOFS:
        raise ValueError(
            f"The model has {mj.nv} degrees of freedom, and hj.robot takes 1 to {MOST_DOFS}."
        )
    causes = [
        *_of_options(mj),
        *_of_fields(mj, name),
        *_of_actuators(mujoco, mj, name),
        *_of_links(mj, name),
    ]
    if causes:
        raise NotImplementedError(f"hj.robot does not support this model: {listed(causes)}.")


def listed(items: list[str], most: int = 8, separator: str = "; ") -> str:
    more = [f"and {len(items) - most} more"] * (len(items) > most)
    return separator.join(items[:most] + more)


def _of_options(mj: Any) -> Iterator[str]:
    for option in ("density", "viscosity"):
        if getattr(mj.opt, option):
            yield f"it has the forces of a fluid (the option `{option}`)"
    if mj.nflex:
        yield "it has a `flex`"
    if (mj.body_plugin >= 0).any() or (mj.actuator_plugin >= 0).any():
        yield "a body or an actuator has a `plugin`"


def _of_fields(mj: Any, name: Namer) -> Iterator[str]:
    for field, (kind, words) in _UNSUPPORTED.items():
        for index in np.unique(np.nonzero(getattr(mj, field, [0]))[0]):
            owner, index = ("joint", mj.dof_jntid[index]) if kind == "dof" else (kind, index)
            yield f"the {owner} {name(owner, index)!r} has {words}"


def _of_actuators(mujoco: Any, mj: Any, name: Namer) -> Iterator[str]:
    def words(enumeration: Any, value: int) -> str:
        return enumeration(int(value)).name.partition("_")[2].lower()

    for i, (way, (target, _)) in enumerate(
        zip(mj.actuator_trntype, mj.actuator_trnid, strict=True)
    ):
        has = f"the actuator {name('actuator', i)!r} has"
        if way not in (BY_JOINT, BY_TENDON) and not (
            way == IN_PARENT and mj.jnt_type[target] > BALL
        ):
            yield f"{has} a transmission by `{words(mujoco.mjtTrn, way)}`"
        if mj.actuator_gaintype[i] > AFFINE:
            yield f"{has} a gain of the type `{words(mujoco.mjtGain, mj.actuator_gaintype[i])}`"
        if mj.actuator_biastype[i] > AFFINE:
            yield f"{has} a bias of the type `{words(mujoco.mjtBias, mj.actuator_biastype[i])}`"


def _of_links(mj: Any, name: Namer) -> Iterator[str]:
    """A spatial tendon that does nothing is only drawn."""
    acts = np.any([getattr(mj, f"tendon_{x}") != 0 for x in _TENDON_EFFECTS], axis=0)
    tied = np.stack([mj.eq_obj1id, mj.eq_obj2id])[:, mj.eq_type == TENDON]
    used = [*mj.actuator_trnid[mj.actuator_trntype == BY_TENDON, 0], *tied.ravel()]
    for i in np.flatnonzero(~is_fixed(mj) & (acts | np.isin(np.arange(mj.ntendon), used))):
        yield f"the tendon {name('tendon', i)!r} is `spatial`"
    for i in np.flatnonzero(mj.eq_type > TENDON):
        yield f"the equality {name('equality', i)!r} is no `connect`, `weld`, `joint` or `tendon`"


def refuse_unknown(mujoco: Any, mj: Any, model: Model) -> None:
    """A later MuJoCo may have features that are not listed here. So its free motion is compared
    with ours in some random states.
    """
    mj = copy.copy(mj)
    mj.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    data = mujoco.MjData(mj)
    mujoco.mj_setConst(mj, data)  # The user may have changed a mass since it was compiled.
    m = Numbers(model, {}, float)
    random = np.random.default_rng(0)
    for scale in 10.0 ** np.arange(-1, _TRIALS - 1):
        q = data.qpos[:] = normalised(m, mj.qpos0 + random.normal(0, 0.3, mj.nq))
        v = data.qvel[:] = random.normal(0, scale, mj.nv)
        ctrl = data.ctrl[:] = random.normal(0, scale, mj.nu)
        mujoco.mj_forward(mj, data)
        at = frames(m, q)
        inertia = dynamics.inertias(m, at)
        driving = drives.actuator_force(m, q, v, ctrl, dynamics.compensation(m, at, inertia))
        momentum = np.zeros(mj.nv)
        mujoco.mj_mulM(mj, data, momentum, v)
        terms = {
            "inertia": (dynamics.mass_matrix(m, at, inertia) @ v, momentum),
            "gravity": (
                dynamics.bias_force(m, at, inertia, dynamics.motion(m, at, v)),
                -data.qfrc_bias,
            ),
            "springs, dampers or actuators": (
                drives.passive_force(m, q, v) + driving,
                data.qfrc_passive + data.qfrc_actuator,
            ),
        }
        for words, (ours, theirs) in terms.items():
            if abs(ours - theirs).max() > _AGREEMENT * (abs(theirs).max() + mj.body_mass.sum()):
                joint = m.joint_names[mj.dof_jntid[np.argmax(abs(ours - theirs))]]
                raise NotImplementedError(
                    f"hj.robot does not support this model: MuJoCo {mujoco.__version__} gives its "
                    f"{words} an effect on the joint {str(joint)!r} that is not known here."
                )
