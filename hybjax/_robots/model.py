"""A robot as arrays, which no longer needs MuJoCo."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

# MuJoCo's fields that `values` may replace. `gravity` is that of its options.
VARIABLE = tuple(
    """
    gravity body_mass body_inertia body_ipos body_iquat body_pos body_quat body_gravcomp
    jnt_pos jnt_range jnt_stiffness jnt_actfrcrange qpos_spring
    dof_armature dof_damping dof_frictionloss
    geom_friction geom_size geom_pos geom_quat pair_friction
    actuator_gear actuator_gainprm actuator_biasprm actuator_ctrlrange actuator_forcerange
    tendon_stiffness tendon_damping tendon_armature tendon_frictionloss tendon_lengthspring
    tendon_range eq_data
    """.split()
)


@jax.tree_util.register_static
class Model:
    """Arrays by name: MuJoCo's own fields, and the tables of `tree`, `pairs` and `linkages`.

    They are constants in a run's code. Two models are equal if all their arrays are.
    """

    def __init__(self, arrays: Mapping[str, Any]):
        self.arrays = {name: np.array(x) for name, x in arrays.items()}
        digest = hashlib.sha256()
        for name, x in self.arrays.items():
            digest.update(repr((name, x.shape, x.dtype)).encode() + x.tobytes())
        self._digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._digest == other._digest


@jax.tree_util.register_pytree_node_class
class Numbers:
    """A model's arrays as attributes, in one floating type, and with the user's `values`."""

    def __init__(self, model: Model, values: Mapping[str, Any], dtype: Any):
        self._model = model
        self.values = values
        self.dtype = np.dtype(dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._model.arrays:
            raise AttributeError(name)
        if name in self.values:
            return self.values[name]
        x = self._model.arrays[name]
        return x.astype({"f": self.dtype, "i": np.int32}.get(x.dtype.kind, x.dtype), copy=False)

    def any(self, *names: str) -> bool:
        """Whether any element of these may be nonzero."""
        return any(name in self.values or self._model.arrays[name].any() for name in names)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.values,), (self._model, self.dtype)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> "Numbers":
        return cls(static[0], leaves[0], static[1])
