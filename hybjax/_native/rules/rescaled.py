"""Elementary functions in other units, which are primitives from JAX 0.12.2 on.

Their angles are in half turns, and their logarithms to the base 2.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..interpreter import RULES, expand


def _reduced(x: Array) -> tuple[Array, Array]:
    """`x` less its nearest whole number `n`, which is exact, and `(-1)ⁿ`."""
    whole = jnp.round(x)
    return x - whole, 1 - 2 * abs(whole - 2 * jnp.round(whole / 2))


def _sinpi(x: Array) -> Array:
    rest, sign = _reduced(x)
    return jnp.where(rest == 0, jnp.copysign(0, x), sign * lax.sin(math.pi * rest))


def _cospi(x: Array) -> Array:
    rest, sign = _reduced(x)
    to_zero = 0.5 - abs(rest)
    return jnp.where(to_zero == 0, 0, sign * lax.sin(math.pi * to_zero))


def _exp2m1(x: Array) -> Array:
    return jnp.where(abs(x) < 1, lax.expm1(math.log(2) * x), lax.exp2(x) - 1)


_DEFINITIONS: dict[str, Callable] = {
    "sinpi": _sinpi,
    "cospi": _cospi,
    "tanpi": lambda x: _sinpi(x) / _cospi(x),
    "asinpi": lambda x: lax.asin(x) / math.pi,
    "acospi": lambda x: lax.acos(x) / math.pi,
    "atanpi": lambda x: lax.atan(x) / math.pi,
    "atan2pi": lambda y, x: lax.atan2(y, x) / math.pi,
    "exp2m1": _exp2m1,
    "log2p1": lambda x: lax.log1p(x) / math.log(2),
}


def _by(definition: Callable) -> Callable:
    return lambda eqn, *operands: expand(eqn, definition, operands)


RULES.update({name: _by(definition) for name, definition in _DEFINITIONS.items()})
