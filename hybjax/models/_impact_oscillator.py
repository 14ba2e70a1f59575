"""A forced oscillator beside a wall."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    amplitude: Scalar = 0.3
    omega: Scalar = 0.8
    damping: Scalar = 0.1
    wall: Scalar = 1.0
    e: Scalar = 0.8


def _force(t: Array, y: Array, p: Parameters) -> Array:
    """The force on the mass, but for the wall's. It is positive towards the wall."""
    return p.amplitude * jnp.cos(p.omega * t) - p.damping * y[1] - y[0]


def _free(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([y[1], _force(t, y, p)])


def _still(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.zeros_like(y)


def _gap(t: Array, y: Array, p: Parameters) -> Array:
    return p.wall - y[0]


def _bounce(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([y[0], -p.e * y[1]])


def _stick(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([p.wall, 0.0])


def _period(t: Array, y: Array, p: Parameters) -> Scalar:
    return 2 * jnp.pi / p.omega


def impact_oscillator(**parameters: Scalar) -> Model:
    """A forced linear oscillator beside a wall, the standard example of grazing.

    The state is the position `x` and the speed `v`.

        free     x'' + damping x' + x = amplitude cos(omega t)    at x = wall: v -> -e v
        stuck    x = wall    once the impacts accumulate, while the force presses on the wall

    The defaults are `amplitude = 0.3`, `omega = 0.8`, `damping = 0.1`, `wall = 1` and `e = 0.8`,
    at which there is an orbit that misses the wall. The section is stroboscopic.
    """
    impact = hj.Boundary(_gap, hj.Transition("free", _bounce))
    atlas = hj.Atlas(
        {
            "free": hj.Patch(_free, {"impact": impact}, zeno=hj.Transition("stuck", _stick)),
            "stuck": hj.Patch(_still, {"release": hj.Boundary(_force, hj.Transition("free"))}),
        },
        state_names=("position", "speed"),
    )
    p = with_defaults(Parameters, parameters)
    y0 = jnp.array([p.wall - 0.2, 0.1])
    return Model(atlas, p, y0, "free", hj.Section.every(_period))
