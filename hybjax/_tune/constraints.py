"""`hj.subject_to`, and the constraints of a loss at one point."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._compile.partition import is_array

PerConstraint = Float[np.ndarray, " constraints"]


class ConstrainedLoss(eqx.Module):
    """What `subject_to` returns: its arguments, as a pytree."""

    value: Any
    zero: PyTree
    nonnegative: PyTree

    def flat(self, dtype: Any) -> tuple[Array, Array]:
        """The equalities as one vector, and the inequalities as another."""
        return _as_vector(self.zero, dtype), _as_vector(self.nonnegative, dtype)


def _as_vector(tree: PyTree, dtype: Any) -> Array:
    """All the elements. If there are none it is empty, and of this type."""
    return jnp.hstack([jnp.zeros(0, dtype), *map(jnp.ravel, jax.tree.leaves(tree))])


def subject_to(
    value: ArrayLike, *, zero: PyTree = None, nonnegative: PyTree = None
) -> ConstrainedLoss:
    """What a loss returns to have `hj.tune` minimise `value` under constraints.

    The constraints come from the same evaluation as the value, so one simulation serves all.

    Args:
        value: the loss, a scalar.
        zero: a pytree of floats, each element of which has to be zero.
        nonnegative: a pytree of floats, each element of which has to be zero or more.

    Returns:
        A pytree with the attributes `value`, `zero` and `nonnegative`.

    Example:
        ```python
        import hybjax as hj

        def fence(sides):  # The shortest around an area of 8, with no side longer than 2.
            width, depth = sides
            return hj.subject_to(width + depth, zero=width * depth - 8, nonnegative=2 - depth)

        run = hj.tune(fence, (1.0, 1.0), bounds=(0.0, None))
        print(f"{run.params[0]:.3f} by {run.params[1]:.3f}")  # 4.000 by 2.000
        ```
    """
    if isinstance(value, ConstrainedLoss):
        return subject_to(
            value.value, zero=(value.zero, zero), nonnegative=(value.nonnegative, nonnegative)
        )
    for name, part in (("zero", zero), ("nonnegative", nonnegative)):
        for path, leaf in jax.tree.leaves_with_path(part):
            _check(name + jax.tree_util.keystr(path), leaf)
    return ConstrainedLoss(value, zero, nonnegative)


def _check(place: str, leaf: Any) -> None:
    is_number = is_array(leaf) or isinstance(leaf, int | float)
    if is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.bool_):
        raise TypeError(
            f"`{place}` is a Boolean, which has no gradient. For `a == b` write `zero=a - b`, "
            "and for `a >= b` write `nonnegative=a - b`."
        )
    if not is_number or jnp.iscomplexobj(leaf):
        raise TypeError(f"`{place}` must hold real numbers, not {eqx.tree_pformat(leaf)}.")


class Constraints(NamedTuple):
    """All the constraints as one vector, and its derivative in the tuned elements."""

    values: PerConstraint
    jacobian: Float[np.ndarray, "constraints size"]
    is_equality: Bool[np.ndarray, " constraints"]

    def misses(self) -> PerConstraint:
        """By how much each is violated, which is zero if it holds."""
        return np.where(self.is_equality, np.abs(self.values), np.maximum(-self.values, 0))

    def violation(self) -> float:
        return float(np.max(self.misses(), initial=0))

    def slopes(self) -> PerConstraint:
        """The length of each one's gradient."""
        return np.linalg.norm(self.jacobian, axis=1)


UNCONSTRAINED = Constraints(np.zeros(0), np.zeros((0, 0)), np.zeros(0, bool))
