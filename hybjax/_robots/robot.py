"""The atlas of a robot."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._atlas.boundary import Boundary, Trigger
from .._atlas.checks import accepts, check_function
from .._engine import float_type
from .._internals import is_concrete
from .._mechanics.contact import check_coefficient
from .._mechanics.mechanical import Mechanical, patches_of
from .contacts import all_gaps
from .frames import frames, quaternions
from .linkages import linkage_rows
from .model import Model, Numbers
from .reading import read
from .source import Articulated
from .support import listed
from .tree import BALL, FREE

# The `values` that move a gap or an equality.
_GEOMETRY = (
    "body_pos body_quat jnt_pos jnt_range geom_size geom_pos geom_quat tendon_range eq_data".split()
)
# An equality may be off by so much at the start, which the first step removes.
_LOOSE = 1e-3
# A robot prints so many of its joints, and of its contacts.
_MOST_NAMES = 20
# The names of a quaternion's elements and of its angular velocity, after those of a free joint's
# position and velocity.
_POSITIONS = "x y z qw qx qy qz".split()
_VELOCITIES = "vx vy vz wx wy wz".split()


class Robot(Mechanical):
    """What `robot` returns."""

    def __repr__(self) -> str:
        arrays = self._source.model.arrays
        names = {kind: [str(x) for x in arrays[f"{kind}_names"]] for kind in ("joint", "contact")}
        lines = (
            f"{kind}s: {listed(own, _MOST_NAMES, ', ') or 'none'}" for kind, own in names.items()
        )
        return "\n  ".join([f"Robot with {len(arrays['dof_jntid'])} degrees of freedom", *lines])

    @property
    def _source(self) -> Articulated:
        assert isinstance(self._mechanism, Articulated)
        return self._mechanism

    @property
    def _surplus(self) -> int:
        return self._source.model.arrays["ball_places"].shape[1]

    def _check_start(self, t: Any, y: Any, args: Any) -> None:
        """Whatever is not known yet, or is too slight to be sure of, is left to the run."""
        source = self._source
        source.check_shapes(y)
        if not is_concrete(y[0]) or (source.values is not None and args is ...):
            return
        fields = source.values and jax.eval_shape(
            lambda: source.numbers(args, float_type(y)).values
        )
        if not any(name in _GEOMETRY for name in fields or ()):
            _check_pose(source.model, np.asarray(y[0], float).tobytes(), float_type(y))


@functools.lru_cache(maxsize=64)
def _check_pose(model: Model, packed: bytes, dtype: np.dtype) -> None:
    m = Numbers(model, {}, float)
    q = np.frombuffer(packed)
    turns = quaternions(m, q)
    if not (np.isfinite(q).all() and turns.dot(turns).all()):
        raise ValueError("The robot's q holds NaN or infinity, or a quaternion that is zero.")
    at = frames(m, q)
    gaps, _ = all_gaps(m, at, q)
    depths = np.maximum.reduceat(-gaps, np.append([0], np.cumsum(m.contact_sizes)))[:-1]
    inside = np.flatnonzero(depths > np.finfo(dtype).eps ** 0.5)
    if len(inside):
        names = [
            f"{str(m.contact_names[i])!r} by {depths[i]:.3g}"
            for i in inside[np.argsort(-depths[inside])]
        ]
        raise ValueError(
            f"The robot starts inside a geom or beyond a limit, and so outside its patch: "
            f"{listed(names, 6, ', ')}. Its contacts are rigid, so no gap may be below zero."
        )
    errors = abs(linkage_rows(m, at.bodies, q).errors)
    if (errors > _LOOSE).any():
        name = str(m.linkage_names[errors.argmax()])
        raise ValueError(f"The robot starts off its equality {name!r}, by {errors.max():.3g}.")


def _state_names(model: Model) -> list[str]:
    positions = []
    velocities = []
    for name, kind in zip(model.arrays["joint_names"], model.arrays["jnt_type"], strict=True):
        first = 3 * (kind != FREE)
        positions += [f"{name}.{x}" for x in _POSITIONS[first:]] if kind <= BALL else [str(name)]
        velocities += [f"{name}.{x}" for x in (_VELOCITIES[first:] if kind <= BALL else ["v"])]
    return positions + velocities


def robot(
    model: "str | os.PathLike | Any",
    *,
    control: Callable | None = None,
    force: Callable | None = None,
    geoms: Iterable[str] | None = None,
    restitution: ArrayLike | Callable = 0.0,
    values: Callable | None = None,
    boundaries: Mapping[str, Boundary | Trigger] | None = None,
) -> Robot:
    """The atlas of a robot from its MJCF or URDF file, with rigid contacts and Coulomb's friction.

    Its state is the tuple `(q, v)` of MuJoCo's `qpos` and `qvel`. Its patch, its events and its
    method `contacts` are those of `mechanical`, with names such as `"foot/floor"` and
    `"knee/lower"`. It needs the extra `robots`.

    Args:
        model: the path of the file, or a `mujoco.MjModel`.
        control: `(t, q, v, args)` to MuJoCo's `ctrl`. The model's ranges, gears and gains apply.
        force: `(t, q, v, args)` to `qfrc_applied`.
        geoms: the names of those that may touch, beside the world body's. By default all may.
        restitution: that between geoms: a number or a function `(t, q, args)`. A limit has none.
        values: `args -> {field of MjModel: array}`, such as `body_mass` or `geom_friction`. They
            replace the file's numbers, and can be differentiated and batched.
        boundaries: events of your own, as for a `Patch`.

    Example:
        ```python
        import mujoco
        import numpy as np
        import hybjax as hj

        ball = mujoco.MjModel.from_xml_string('''<mujoco><worldbody>
          <geom name="floor" type="plane" size="0 0 1"/>
          <body pos="0 0 1"><joint type="slide"/><geom name="ball" size="0.1" mass="2"/></body>
        </worldbody></mujoco>''')
        atlas = hj.robot(ball)
        sol = hj.simulate(atlas, 0.0, 1.0, (np.zeros(1), np.zeros(1)))
        print(f"{atlas.contacts(sol.t, sol.y)['ball/floor'].normal:.2f}")  # 19.62
        ```
    """
    for name, fn in (("control", control), ("force", force)):
        if fn is not None:
            check_function(fn, f"`{name}`", "t, q, v, args")
    if values is not None and not (callable(values) and accepts(values, 1)):
        raise TypeError(
            "`values` must be a function of `args`, which returns a dict of MuJoCo's fields."
        )
    check_coefficient(restitution, "`restitution`", allow_infinity=False)
    source = Articulated(read(model, geoms), control, force, restitution, values)
    patches = patches_of(source, boundaries, has_slots=True)
    return Robot(patches, state_names=_state_names(source.model))  # pyright: ignore
