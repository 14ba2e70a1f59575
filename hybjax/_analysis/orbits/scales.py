"""The sizes to which the tolerances of an orbit are relative, so that no unit matters.

An orbit supplies its own. With the period T and the field f on the section, they are

    for a time:            T / 6, which is about one radian of the orbit
    for an element y_i:    the largest of |y_i| at the start, |y_i| at the end, and |f_i| T / 6
    for a quantity c(y):   the sum over i of |∂c/∂y_i| times the scale of y_i

The first two have a floor, so that `rtol` never asks for more than rounding or `atol` allows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.tolerances import least_scale
from .coordinates import Coordinates

# About how many radians a period has.
_RADIANS = 6


class OrbitScales(NamedTuple):
    """The scale of a time, and of each of the state's `Coordinates`."""

    time: Float[Array, ""]
    state: Float[Array, " state"]


def per_radian(per_period: Array) -> Array:
    """The share of a time or a distance that falls to about one radian of the orbit."""
    return per_period / _RADIANS


def time_scale(t: Array, period: Array, rtol: Array) -> Float[Array, ""]:
    """A radian of the orbit, and more where the rounding of a late `t` would hide `rtol` of it."""
    return per_radian(period) + least_scale(t, rtol)


def state_scale(
    coordinates: Coordinates, start: Array, end: Array, travel: Array, rtol: Array, atol: Array
) -> Float[Array, " state"]:
    """The scale of each element. One that is zero on the section is judged by its `travel`.

    The value of a cyclic one is arbitrary, so its advance counts instead.
    """
    at_start = coordinates.replace_cyclic(start, end - start)
    at_end = coordinates.replace_cyclic(end, end - start)
    largest = jnp.max(jnp.abs(jnp.stack([at_start, at_end, travel])), axis=0)
    # Rounding in the largest float spills into the others.
    spill = jnp.finfo(start.dtype).eps ** 0.5 * jnp.max(largest[: coordinates.floats])
    return largest + jnp.maximum(atol / rtol, spill)


def conserved_scale(gradients: Float[Array, "c state"], state: Array) -> Float[Array, " c"]:
    """How much a change of the `state`'s scale could change each quantity, or 1 if not at all."""
    change = jnp.abs(gradients) @ state
    return jnp.where(change > 0, change, 1)
