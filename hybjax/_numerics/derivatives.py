"""Derivative rules for results that come out of a loop: each holds to any order, in both modes.

A user's function may close over traced values, which a custom rule cannot see. So the rules take
functions in `explicit` form: as pytrees, whose leaves are the arrays that they closed over.
A rule is traced after the analysis has returned, so it asks for precise products itself.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._compile import precise_products


def explicit(fn: Callable, *example: Any) -> Callable:
    """Closure conversion: `fn` as a pytree of what it closes over, for arguments like these."""
    return eqx.filter_closure_convert(lambda *args: fn(*args), *example)


def frozen(tree: Any, *, unless: Any = False) -> Any:
    """`stop_gradient` of each float array in a tree, which may hold other leaves too.

    Where the traced flag `unless` is true the derivatives flow after all. Given whether a search
    succeeded, that keeps the NaN of a failed member out of the gradient of a batch.
    """

    def freeze(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return x
        constant = jax.lax.stop_gradient(x)
        return constant if unless is False else jnp.where(unless, x, constant)

    return jax.tree.map(freeze, tree)


def without_derivative(fn: Callable[[], Any]) -> Any:
    """Returns `fn()`. Unlike with `stop_gradient` on the result, no derivative is even traced."""
    return frozen(explicit(fn))()


def value_and_jacobian(fn: Callable[[Array], tuple], x: Array) -> tuple[Any, Any, Any]:
    """For `fn(x) -> (value, aux)`: the value, its Jacobian and `aux`, from one forward pass."""

    def repeated(x: Array) -> tuple:
        value, aux = fn(x)
        return value, (value, aux)

    jacobian, (value, aux) = jax.jacfwd(repeated, has_aux=True)(x)
    return value, jacobian, aux


def _is_none(x: Any) -> bool:
    return x is None


def _split(fn: Callable, tangent: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """The perturbed leaves of an explicit function, their tangents, and its other leaves."""
    perturbed = jax.tree.map(eqx.is_inexact_array, tangent, is_leaf=_is_none)
    moving, fixed = eqx.partition(fn, perturbed, is_leaf=_is_none)
    return moving, eqx.filter(tangent, perturbed, is_leaf=_is_none), fixed


def _change(fn: Callable, tangent: PyTree, *args: Any) -> PyTree:
    """The change in `fn(*args)` that this tangent of the explicit function `fn` causes."""
    moving, tangent, fixed = _split(fn, tangent)
    _, change = jax.jvp(lambda moving: eqx.combine(moving, fixed)(*args), (moving,), (tangent,))
    return change


@eqx.filter_custom_jvp
def known(value: PyTree, fn: Callable[[], PyTree]) -> PyTree:
    """Returns `value`, which the caller has computed already, with the derivatives of `fn()`.

    The two are equal, so the explicit `fn` is compiled only if a derivative is asked for.
    """
    return value


@known.def_jvp
@precise_products()
def _known_jvp(primals: tuple, tangents: tuple) -> tuple:
    value, fn = primals
    _, fn_tangent = tangents
    return known(value, fn), _change(fn, fn_tangent)


def known_jacobian(jacobian: PyTree, fn: Callable[[Array], PyTree], x: Array) -> PyTree:
    """Returns `jacobian`, which is that of the explicit `fn` at `x`, with its derivatives."""
    return known(jacobian, eqx.Partial(lambda fn, x: jax.jacfwd(fn)(x), fn, x))


@eqx.filter_custom_jvp
def implicit_root(
    fn: Callable[[Array], tuple],
    x: Float[Array, " x"],
    values: Any,
    jacobians: Any,
    inverse: Float[Array, "x equations"],
) -> tuple[Float[Array, " x"], Any]:
    """Returns `x` and `values`, with derivatives by the implicit function theorem.

    The explicit `fn` gives a tuple of arrays, of which the first is zero at `x`. `values` is that
    tuple, `jacobians` are its derivatives, and `inverse` is a pseudo-inverse of the first.
    """
    return x, values


@implicit_root.def_jvp
@precise_products()
def _implicit_root_jvp(primals: tuple, tangents: tuple) -> tuple:
    fn, _, _, constant_jacobians, inverse = primals
    fn_tangent = tangents[0]
    x, values = implicit_root(*primals)
    changes = _change(fn, fn_tangent, x)
    jacobians = known_jacobian(constant_jacobians, fn, x)
    # J dx = -dr is made square by the constant pseudo-inverse P, as P J dx = -P dr. Adding
    # (I - P J0) dx = 0 keeps the root from moving along a family, which P leaves out. J equals J0
    # in value, so the matrix is the identity, but higher derivatives need its dependence on J.
    matrix = jnp.eye(len(x), dtype=x.dtype) + inverse @ (jacobians[0] - constant_jacobians[0])
    dx = jnp.linalg.solve(matrix, -inverse @ changes[0])
    total_changes = jax.tree.map(lambda change, slope: change + slope @ dx, changes, jacobians)
    return (x, values), (dx, total_changes)


@eqx.filter_custom_jvp
def by_forward_mode(fn: Callable[[], tuple[Array, PyTree]]) -> tuple[Array, PyTree]:
    """Returns the explicit `fn()`, an array and auxiliary values. The array is differentiable.

    Its derivative is a product with a Jacobian that forward mode builds, and a product can be
    transposed although a `while_loop` cannot. The cost is a tangent for each perturbed number.
    """
    return fn()


@by_forward_mode.def_jvp
@precise_products()
def _by_forward_mode_jvp(primals: tuple, tangents: tuple) -> tuple:
    (fn,) = primals
    (fn_tangent,) = tangents
    moving, tangent, fixed = _split(fn, fn_tangent)
    both, aux = by_forward_mode(eqx.Partial(_value_beside_jacobian, moving, fixed))
    flat_tangent, _ = ravel_pytree(tangent)
    direction = flat_tangent.astype(both.dtype)
    value = both[..., 0]
    jacobian = both[..., 1:]
    no_tangents = jax.tree.map(lambda _: None, aux)
    return (value, aux), (jacobian @ direction, no_tangents)


def _value_beside_jacobian(moving: PyTree, fixed: PyTree) -> tuple[Array, PyTree]:
    """The value of a split explicit function, then its Jacobian in `moving`, along a last axis.

    As one array they can go through `by_forward_mode` again, which gives the higher derivatives.
    """
    x, unravel = ravel_pytree(moving)
    value, jacobian, aux = value_and_jacobian(lambda x: eqx.combine(unravel(x), fixed)(), x)
    return jnp.concatenate([value[..., None], jacobian.astype(value.dtype)], axis=-1), aux
