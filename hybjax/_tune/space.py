"""The tuned leaves of a pytree as one vector, and the box that holds it."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._internals import is_concrete
from .leaves import spread, tunable

Vector = Float[np.ndarray, " size"]


def as_array(x: Any) -> Array:
    """Without a weak type, so that the start and the later iterates compile alike."""
    return jnp.asarray(x, jnp.result_type(x))


def _as_numpy(leaf: Any, is_tunable: bool) -> Any:
    """NumPy's floats are traced, so a new value of a frozen parameter compiles nothing."""
    return np.float64(leaf) if is_tunable and type(leaf) is float else leaf


class Space(eqx.Module):
    """Converts between the user's pytree and the vector that the search works on.

    `weights` is that pytree with only the tuned leaves, and `fixed` has the others.
    """

    weights: PyTree[Array]
    fixed: PyTree

    def __init__(self, params: PyTree, frozen: PyTree[bool]):
        floats = tunable(params)
        tuned = jax.tree.map(lambda is_float, held: is_float and not held, floats, frozen)
        weights, self.fixed = eqx.partition(jax.tree.map(_as_numpy, params, floats), tuned)
        leaves = jax.tree.leaves(weights)
        if not all(is_concrete(x) for x in leaves):
            raise TypeError("hj.tune runs on the host: call it outside jit, vmap and grad.")
        if not sum(np.size(x) for x in leaves):
            raise ValueError(
                "`params` holds nothing to tune. Only floats and floating-point arrays are "
                "tuned, unless they are `frozen`: write 40.0, not 40."
            )
        if any(np.iscomplexobj(x) for x in leaves):
            raise TypeError("`params` must be real. Tune the real and imaginary parts instead.")
        self.weights = jax.tree.map(as_array, weights)

    def vector(self) -> Vector:
        return np.asarray(self.flatten(self.weights))

    def flatten(self, weights: PyTree) -> Array:
        return ravel_pytree(weights)[0]

    def unflatten(self, x: Any) -> PyTree[Array]:
        """The tuned leaves alone, which is what an optimiser sees."""
        _, unravel = ravel_pytree(self.weights)
        return unravel(jnp.asarray(x))

    def params(self, x: Any) -> PyTree:
        return eqx.combine(self.unflatten(x), self.fixed)


class Box(NamedTuple):
    """The bounds of each element. They are infinite where there are none."""

    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

    def active(self, x: Vector, gradient: Vector) -> Bool[np.ndarray, " size"]:
        """The active set: the elements on a bound, which descent would take beyond it."""
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    def free_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient, with zeros in the active set."""
        return np.where(self.active(x, gradient), 0, gradient)


def make_box(bounds: Any, space: Space) -> Box:
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "`bounds` must be a pair (lower, upper). Each is None, a number or a pytree like "
            f"`params`. It is {bounds!r}."
        )
    lower = _side(bounds[0], space, "lower", -np.inf)
    upper = _side(bounds[1], space, "upper", np.inf)
    if not np.all(lower <= upper):
        raise ValueError("`bounds` is (lower, upper), but a lower bound is NaN or above its upper.")
    return Box(lower, upper)


def _side(bound: Any, space: Space, name: str, default: float) -> Vector:
    try:
        return np.asarray(space.flatten(spread(partial(_fill, default), bound, space.weights)))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {name} side of `bounds` does not fit `params`. It must be None, a number or a "
            f"pytree like `params`, in which None leaves a part unbounded. {error}"
        ) from None


def _fill(default: float, bound: Any, weight: Array) -> np.ndarray:
    """One leaf's bound in the shape of the leaf, with `default` wherever it is None."""
    value = np.asarray(default if bound is None else bound, object)
    value = np.where(np.equal(value, np.array(None)), default, value)
    return np.broadcast_to(value.astype(weight.dtype), weight.shape)
