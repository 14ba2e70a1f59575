"""A ball that bounces on a vibrating table."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    amplitude: Scalar = 1.2
    e: Scalar = 0.5
    g: Scalar = 1.0
    phase: Scalar = jnp.pi


def _table(t: Array, y: Array, p: Parameters) -> Array:
    """The table's height and speed."""
    return p.amplitude * jnp.array([jnp.sin(t + p.phase), jnp.cos(t + p.phase)])


def _fall(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([y[1], -p.g])


def _ride(t: Array, y: Array, p: Parameters) -> Array:
    height, speed = _table(t, y, p)
    return jnp.array([speed, -height])


def _bounce(t: Array, y: Array, p: Parameters) -> Array:
    speed = _table(t, y, p)[1]
    return jnp.array([y[0], speed - p.e * (y[1] - speed)])


def _gap(t: Array, y: Array, p: Parameters) -> Array:
    return y[0] - _table(t, y, p)[0]


def _support(t: Array, y: Array, p: Parameters) -> Array:
    """The force with which the table carries a riding ball of unit mass."""
    return p.g - _table(t, y, p)[0]


def ball_on_table(**parameters: Scalar) -> Model:
    """A ball that bounces on a table at the height `s = amplitude sin(t + phase)`.

    The state is the ball's height `x` and speed `v`.

        air       x'' = -g    at x = s: v - s' -> -e (v - s')
        riding    x = s       once the bounces accumulate, until s'' falls below -g

    The defaults are `amplitude = 1.2`, `e = 0.5` and `g = 1`, at which the ball bounces once a
    period. The section is stroboscopic. `phase = pi` only moves the origin of time, so that
    the section falls in mid-flight: a return map jumps where an impact passes its section.
    """
    impact = hj.Boundary(_gap, hj.Transition("air", _bounce))
    release = hj.Boundary(_support, hj.Transition("air", _table))
    atlas = hj.Atlas(
        {
            "air": hj.Patch(_fall, {"impact": impact}, zeno=hj.Transition("riding", _table)),
            "riding": hj.Patch(_ride, {"release": release}),
        },
        state_names=("height", "speed"),
    )
    p = with_defaults(Parameters, parameters)
    return Model(atlas, p, jnp.array([5.4, 0.5]), "air", hj.Section.every(2 * jnp.pi))
