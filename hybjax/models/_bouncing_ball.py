"""A ball that bounces and comes to rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    e: Scalar = 0.8
    g: Scalar = 9.81


def _fall(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([y[1], -p.g])


def _bounce(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([y[0], -p.e * y[1]])


def _height(t: Array, y: Array, p: Parameters) -> Array:
    return y[0]


def _speed(t: Array, y: Array, p: Parameters) -> Array:
    return y[1]


def _zero(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.zeros_like(y)


def bouncing_ball(**parameters: Scalar) -> Model:
    """A ball that bounces infinitely often in a finite time, and then rests.

    The state is the height `x` and the speed `v`.

        air     x'' = -g    at x = 0: v -> -e v
        rest    x = v = 0   from the time at which the bounces accumulate

    The defaults are `e = 0.8` and `g = 9.81`. The ball is dropped from 1, and the section is
    the apex of a flight.
    """
    floor = hj.Boundary(_height, hj.Transition("air", _bounce))
    atlas = hj.Atlas(
        {
            "air": hj.Patch(_fall, {"floor": floor}, zeno=hj.Transition("rest", _zero)),
            "rest": hj.Patch(_zero),
        },
        state_names=("height", "speed"),
    )
    p = with_defaults(Parameters, parameters)
    return Model(atlas, p, jnp.array([1.0, 0.0]), "air", hj.Section(_speed, patch="air"))
