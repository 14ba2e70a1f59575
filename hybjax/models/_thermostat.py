"""A heater switched with hysteresis."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    low: Scalar = 19.0
    high: Scalar = 21.0
    ambient: Scalar = 10.0
    heating: Scalar = 2.0
    cooling: Scalar = 0.1


def _cool(t: Array, y: Array, p: Parameters) -> Array:
    return p.cooling * (p.ambient - y)


def _heat(t: Array, y: Array, p: Parameters) -> Array:
    return p.cooling * (p.ambient - y) + p.heating


def _below_high(t: Array, y: Array, p: Parameters) -> Array:
    return p.high - y[0]


def _above_low(t: Array, y: Array, p: Parameters) -> Array:
    return y[0] - p.low


def thermostat(**parameters: Scalar) -> Model:
    """A room whose heater is switched with hysteresis.

    The state is the temperature `T`, as an array of one element.

        on     T' = cooling (ambient - T) + heating    until T = high
        off    T' = cooling (ambient - T)              until T = low

    The defaults are `low = 19`, `high = 21`, `ambient = 10`, `heating = 2` and `cooling = 0.1`.
    The section is the instant at which the heater comes on, and the room starts there.
    """
    atlas = hj.Atlas(
        {
            "on": hj.Patch(_heat, {"warm": hj.Boundary(_below_high, hj.Transition("off"))}),
            "off": hj.Patch(_cool, {"cold": hj.Boundary(_above_low, hj.Transition("on"))}),
        },
        state_names=("temperature",),
    )
    p = with_defaults(Parameters, parameters)
    return Model(atlas, p, jnp.array([p.low]), "on", hj.Section.at("off", "cold"))
