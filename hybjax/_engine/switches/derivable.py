"""A function with a kink under a square root, made fit to be differentiated on that kink.

The usual signed distance of a box is `norm(max(d, 0)) + min(max(d), 0)`. JAX's derivative of it is
NaN inside the box and on its surface, where the root is zero, and the two kinks would each give
half a slope there. So a root is kept from zero, and within rounding of a constant every kink
takes the lower side, as if inside.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import _internals as internals
from ..._numerics.tolerances import EQUAL
from .expressions import Equation, exponent, is_literal, is_real
from .idioms import replaced

_KINKS = "max", "min"


def without_cusps(fn: Callable[..., Array], *operands: Array) -> Array:
    """`fn(*operands)`."""
    if internals.is_jit_disabled() and all(map(internals.has_value, operands)):
        return fn(*operands)
    jaxpr, consts, _ = internals.trace(fn, *operands)
    eqns = list(internals.equations(jaxpr))
    if any(map(_is_root, eqns)) and any(eqn.primitive.name in _KINKS for eqn in eqns):
        jaxpr = internals.with_equations(jaxpr, _rewritten)
    (result,) = internals.evaluate(jaxpr, [*consts, *operands])
    return jnp.asarray(result)


def _is_root(eqn: Equation) -> bool:
    return (
        eqn.primitive.name in ("sqrt", "pow") and exponent(eqn) == 0.5 and is_real(eqn.outvars[0])
    )


def _rewritten(eqn: Equation) -> Equation:
    if _is_root(eqn):
        return replaced(eqn, _root, eqn.invars[:1])
    name = eqn.primitive.name
    if name not in _KINKS or not is_real(eqn.outvars[0]) or not any(map(is_literal, eqn.invars)):
        return eqn

    def kink(x: Array, level: Array) -> Array:
        edge = level + EQUAL * jnp.finfo(x.dtype).eps * (1 + abs(level))
        excess = jnp.where(x > edge, _is_positive(x - edge) * (x - level), 0 * x)
        return level + excess if name == "max" else x - excess

    return replaced(eqn, kink, sorted(eqn.invars, key=is_literal))


@jax.custom_jvp
def _is_positive(x: Array) -> Array:
    """1 or 0, and never held. A step that reaches into the box with the outer side held would
    otherwise find `|d|` there, which has no change of sign to show the surface.
    """
    return (x > 0).astype(x.dtype)


_is_positive.defjvps(lambda change, result, _: jnp.zeros_like(result))


def _root(x: Array) -> Array:
    """The addend is lost in the rounding of any square that is not zero."""
    return lax.sqrt(x + float(jnp.finfo(x.dtype).tiny) ** 0.5)
