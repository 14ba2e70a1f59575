"""How small a difference can be trusted. Related tolerances elsewhere are multiples of these.

Rounding sets one scale, counted in *roundings*: multiples of the type's precision `eps`, times the
size of the numbers. An integration's `rtol` and `atol` set the other.
"""

from typing import Any

import jax.numpy as jnp

# The result of a few operations, such as a guard's value, may be off by so many roundings.
NOISE = 8
# Within so many roundings two such results count as equal. That is well above `NOISE`, so that what
# a search has found within the noise is later read as found.
EQUAL = 4 * NOISE
# A share `eps**CLEAR_OF_ROUNDING` of a quantity is thousands of its roundings in float64, and
# dozens in float32, and yet negligible beside it.
CLEAR_OF_ROUNDING = 0.75

# A constraint's `tolerance` is at least so many roundings, which matters in float32.
_LEAST_ROUNDINGS = 4 * EQUAL

# A run of many steps gathers up to about this many times the tolerance of one.
ERROR_GROWTH = 100
# And a share so small of `atol` counts as no error at all.
ATOL_FRACTION = 1 / ERROR_GROWTH


def resolution(rtol: Any) -> Any:
    """The relative difference below which two results count as the same.

    It keeps two thirds of the digits, and leaves the rest to the growth of errors.
    """
    return rtol ** (2 / 3)


def distinct(rtol: Any) -> Any:
    """The relative difference above which two results surely differ: ten resolutions."""
    return 10 * resolution(rtol)


def noise(rtol: Any) -> Any:
    """The relative error to expect of a whole run."""
    return jnp.minimum(ERROR_GROWTH * rtol, resolution(rtol))


def rounding(like: Any) -> Any:
    """The relative error of a short calculation in the type of this array: twice the `NOISE`."""
    return 2 * NOISE * jnp.finfo(like.dtype).eps


def least_scale(value: Any, rtol: Any) -> Any:
    """The smallest scale for `value` at which `rtol` times that scale exceeds its rounding."""
    return rounding(value) * jnp.abs(value) / rtol


def precision(like: Any) -> float:
    """One rounding in the type of this array, relative to the value."""
    return float(jnp.finfo(like.dtype).eps)


def tolerance(like: Any) -> float:
    """The relative size below which a constraint's gap, rate or force counts as zero."""
    eps = precision(like)
    return max(eps**CLEAR_OF_ROUNDING, _LEAST_ROUNDINGS * eps)
