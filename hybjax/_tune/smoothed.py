"""`hj.smoothed`: a mean over noise, whose derivatives see the jumps of the function.

Let `x` be standard normal noise, and `w` a small move of its mean. There are two known estimates
of the change in `E f(x)`. The pathwise one, `∇f·w`, is quiet, and blind to jumps. The likelihood
ratio's, `f x·w`, is unbiased for any `f`, and noisy. With a second normal vector `v`,

    f x·w + ∇f·(w - v (v·w))

is unbiased too, since `E v vᵀ = I` gives its second term a mean of zero at every `x`.

Now take the samples evenly round circles, `x = a cos θ + b sin θ` with `a` and `b` normal, and let
`v = dx/dθ`. At each θ these are independent standard normals, as they have to be. As `dv/dθ = -x`,
the estimate is

    ∇f·w - d/dθ (f v·w).

Round a circle a derivative sums to nothing but the jumps that it leaves out. So this is the
pathwise estimate where `f` is smooth, and no jump has to be looked for. On `n` points the sum is
exact for a polynomial of degree `n - 2`.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._ensemble.ensemble import ensemble
from .._internals import is_concrete
from .leaves import spread, tunable
from .space import as_array

_POINTS = 8  # On a circle. A multiple of 4, so that its velocities are its points in another order.
_GROUPS = 16  # The least number of independent groups, from whose scatter the error is found.

Noise = Float[Array, "samples size"]


# Not an equinox module, which `jax.jit` could not hash.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Smoothed:
    """What `smoothed` returns. Each of the `keys` gives one group of so many `circles`."""

    fn: Callable[[PyTree], PyTree]
    scale: PyTree
    keys: PRNGKeyArray
    circles: int = dataclasses.field(metadata={"static": True})

    def __call__(self, p: PyTree) -> PyTree:
        centre, rest = eqx.partition(p, tunable(p))
        centre = jax.tree.map(as_array, centre)
        scales = _scales(self.scale, centre)
        size, dtype = _size_and_type(centre)
        x, v = _draw(self.keys, self.circles, size, dtype)
        members, weights, controls = _sample(centre, scales, x, v)
        results = ensemble(eqx.Partial(_member, self.fn, rest))(members)
        return _average(results, weights, controls)

    def standard_error(self, p: PyTree, of: Callable[[Callable], Callable] | None = None) -> PyTree:
        """The standard error of the mean at `p`, or with `of=jax.grad` that of its gradient."""
        if len(self.keys) < 2:
            raise ValueError(f"A standard error needs more than {_POINTS} `samples`.")

        def estimate(key: PRNGKeyArray) -> PyTree:
            group = dataclasses.replace(self, keys=key[None])
            return (group if of is None else of(group))(p)

        return jax.tree.map(_error_of_mean, jax.vmap(estimate)(self.keys))


def _error_of_mean(estimates: Array) -> Array:
    return jnp.std(estimates, axis=0, ddof=1) / len(estimates) ** 0.5


def smoothed(
    fn: Callable[[PyTree], PyTree], scale: PyTree, *, key: PRNGKeyArray, samples: int = 1024
) -> Smoothed:
    """The function `p -> mean of fn(p + scale * normal noise)`, with derivatives that see jumps.

    A mean of exact gradients is blind to the members that change their sequence of events, such
    as those that fall over. This gradient is unbiased even there, and where `fn` is smooth it is
    a mean of exact gradients. Higher derivatives, and those in `scale`, are unbiased too.

    Only noise reveals a jump. The derivative in what has none, because its scale is zero or `fn`
    closes over it, is the mean of the exact derivatives. The value is a mean of fixed samples, and
    so moves in small stairs: tune it with an optimiser that has no line search, such as Adam.

    Args:
        fn: a pure function of `p`, which is run as an ensemble. It returns any pytree of numbers,
            and the mean of a Boolean is a probability. If one member gives NaN so does the mean,
            and if one raises so does the call: give a failed run a cost of its own.
        scale: the standard deviation of the noise on each float in `p`. A number, or a pytree
            like `p` in which a number may stand for a subtree, and None for no noise.
        key: a `jax.random.key`. Every call uses the same noise.
        samples: how often to evaluate `fn`. It is rounded up to whole groups of samples.

    Returns:
        A function of `p`. Its method `standard_error(p)` gives the standard error of the mean,
        and `standard_error(p, jax.grad)` that of the gradient.

    Example:
        ```python
        import jax
        import hybjax as hj

        chance = hj.smoothed(lambda x: x > 1.0, 0.1, key=jax.random.key(0))
        print(chance(1.0), jax.grad(chance)(1.0))  # 0.5, and about 3.99
        ```
    """
    if not callable(fn):
        raise TypeError(f"hj.smoothed needs a function of `p`, not {type(fn).__name__}.")
    if isinstance(samples, bool) or not isinstance(samples, numbers.Integral) or samples < 1:
        raise ValueError(f"`samples` must be a whole number, one or more, not {samples!r}.")
    if isinstance(fn, functools.partial) and not isinstance(fn, jax.tree_util.Partial):
        fn = eqx.Partial(fn.func, *fn.args, **fn.keywords)  # A pytree, so its arrays are traced.
    circles = math.ceil(int(samples) / _POINTS)
    per_group = max(1, circles // _GROUPS)
    try:
        keys = jax.random.split(key, math.ceil(circles / per_group))
    except (TypeError, ValueError):
        raise TypeError(f"`key` must be one key, as from jax.random.key(0), not {key!r}.") from None
    return Smoothed(fn, jax.tree.map(_checked_scale, scale), keys, per_group)


def _checked_scale(leaf: Any) -> Any:
    """A leaf of `scale`. A number becomes an array, so that a new value compiles nothing."""
    if not isinstance(leaf, numbers.Real | np.ndarray | jax.Array) or not is_concrete(leaf):
        return leaf
    values = np.asarray(leaf)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(f"`scale` must be finite, and zero or more, but it holds {leaf}.")
    return np.asarray(leaf, float) if isinstance(leaf, numbers.Real) else leaf


def _scales(scale: PyTree, centre: PyTree) -> PyTree:
    """A standard deviation for each element."""
    leaves = jax.tree.leaves(centre)
    if not sum(x.size for x in leaves) or any(jnp.iscomplexobj(x) for x in leaves):
        raise TypeError("`p` must hold real floats, which get the noise: write 1.0, not 1.")
    try:
        return spread(_scale_of_leaf, scale, centre)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`scale` does not fit `p`. It must be a number or a pytree like `p`, in which None "
            f"leaves a part without noise. {error}"
        ) from None


def _scale_of_leaf(scale: ArrayLike | None, leaf: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(0 if scale is None else scale, leaf.dtype), leaf.shape)


def _size_and_type(centre: PyTree) -> tuple[int, Any]:
    """The size and the type of all the elements as one vector."""
    leaves = jax.tree.leaves(centre)
    return sum(x.size for x in leaves), jnp.result_type(*leaves)


def _member(fn: Callable, rest: PyTree, floats: PyTree) -> PyTree:
    return fn(eqx.combine(floats, rest))


@jax.jit
def _sample(centre: PyTree, scales: PyTree, x: Noise, v: Noise) -> tuple[PyTree, Array, Array]:
    """The members, their weights and their control variates.

    The weights are likelihood ratios, whose value is 1, and the controls have the value 0. Their
    derivatives, and those of the members, make up the estimate at the top of this file.
    """
    mean, unflatten = ravel_pytree(centre)
    scale = ravel_pytree(scales)[0]
    is_noisy = scale != 0
    unit = jax.lax.stop_gradient(jnp.where(is_noisy, scale, 1))

    # How the distribution moves, in units of the noise: by nothing, but with a derivative.
    def change(y: Array) -> Array:
        return jnp.where(is_noisy, (y - jax.lax.stop_gradient(y)) / unit, 0)[None]

    shift = change(mean)
    stretch = change(scale)

    def likelihood_ratio(x: Noise) -> Array:
        seen = (x - shift) / (1 + stretch)
        return jnp.exp(jnp.sum((x - seen) * (x + seen) / 2 - jnp.log1p(stretch), axis=1))

    # The ratios at `v` have a mean of 1. They cancel the noise that a constant in `fn` would make.
    controls = 1 - (likelihood_ratio(v) + likelihood_ratio(-v)) / 2
    members = mean[None] + scale[None] * x
    w = shift + stretch * x
    move = unit[None] * (w - v * jnp.sum(v * w, axis=1, keepdims=True))
    moved = jax.lax.stop_gradient(members) + _to_first_order(move)
    members = jax.vmap(unflatten)(jnp.where(is_noisy[None], moved, members))
    return members, likelihood_ratio(x), controls


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _draw(keys: PRNGKeyArray, circles: int, size: int, wanted: Any) -> tuple[Noise, Noise]:
    """The points `x` and the velocities `v`, for a group of `circles` from each key.

    Each element goes round with its own radius and phase, as in the Box-Muller transform. A
    group's radii are a Latin hypercube, which makes up for the points of a circle being alike.
    """
    dtype = jnp.promote_types(wanted, jnp.float32)
    # One flat draw for all three, which XLA compiles several times sooner.
    uniform = jax.vmap(lambda key: jax.random.uniform(key, (3 * circles * size,), dtype))(keys)
    order, within, phase = uniform.reshape(-1, 3, circles, 1, size).swapaxes(0, 1)
    strata = jnp.argsort(order, axis=1).astype(dtype)
    radius = jnp.sqrt(-2 * jnp.log((strata + (1 - within)) / circles))
    angle = 2 * jnp.pi * (phase + jnp.arange(_POINTS, dtype=dtype).reshape(1, 1, -1, 1) / _POINTS)

    def as_rows(points: Array) -> Noise:
        return points.reshape(-1, size).astype(wanted)

    return as_rows(radius * jnp.cos(angle)), as_rows(-radius * jnp.sin(angle))


@jax.custom_jvp
def _to_first_order(zero: Array) -> Array:
    """Lets one derivative through. A move has a mean of zero, but its square would be a bias."""
    return jnp.zeros_like(zero)


_to_first_order.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


@jax.jit
def _average(results: PyTree, weights: Array, controls: Array) -> PyTree:
    """The weighted mean over the members, for each leaf of what `fn` returns."""

    def mean(x: Array) -> Array:
        dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else weights.dtype
        weight = jnp.expand_dims(weights, range(1, x.ndim))
        control = jnp.expand_dims(controls, range(1, x.ndim))
        # A control and a member's move share `v`, so their product would bias a second derivative.
        return jnp.mean(x * weight + jax.lax.stop_gradient(x) * control, axis=0).astype(dtype)

    return jax.tree.map(mean, results)
