"""Functions such as `sqrt`, which are no switches but need care beside one.

A step reaches past a switch with its outcome held, and so may take such a function out of its
domain. And the switch may be located exactly on a cusp, where the slope is infinite. A single point
adds nothing to the integral of the slope, so the function is taken as flat there.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import _internals as internals
from .expressions import Equation, library_name

# Functions with a restricted domain. A held switch may let their argument leave it, and give NaN.
PARTIAL = set("sqrt rsqrt log log1p pow asin acos acosh atanh erf_inv".split())


def flat_at_zero(eqn: Equation) -> Callable[..., Array] | None:
    """If the operation has no finite slope at zero, a version of it that is flat there. That takes
    the equation and its operands.
    """
    if library_name(eqn) == "norm" and len(eqn.invars) == len(eqn.outvars) == 1:
        return _norm
    return _power if eqn.primitive.name in ("sqrt", "pow") else None


def _power(eqn: Equation, x: Array, *power: Array) -> Array:
    """`sqrt`, or `pow` with its one further operand. Only a power below 1 has a cusp."""

    def raised(base: Array) -> Array:
        return eqn.primitive.bind(base, *power, **eqn.params)

    is_zero = x == 0
    has_cusp = power[0] < 1 if power else True
    on_cusp = is_zero & has_cusp
    base = jnp.where(on_cusp, 1, x)
    flat = lax.stop_gradient(raised(jnp.zeros_like(x)))
    return jnp.where(on_cusp, flat, raised(base))


def _norm(eqn: Equation, x: Array) -> Array:
    """`linalg.norm`, to which JAX gives a slope of NaN at zero."""
    is_zero = (x == 0).all()
    (norm,) = internals.apply(eqn, [jnp.where(is_zero, 1, x)])
    return jnp.where(is_zero, 0, norm)
