"""The spring-loaded inverted pendulum, a model of running."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    stiffness: Scalar = 10.7
    energy: Scalar = 1.61
    angle: Scalar = jnp.pi / 6


def _flight(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([y[2], y[3], 0.0, -1.0])


def _stance(t: Array, y: Array, p: Parameters) -> Array:
    push = p.stiffness * (1 / jnp.hypot(y[0], y[1]) - 1)
    return jnp.array([y[2], y[3], push * y[0], push * y[1] - 1])


def _forward_speed(z: Scalar, dz: Scalar, p: Parameters) -> Array:
    """The `x'` that gives the body its `energy` at this height and upward speed."""
    return jnp.sqrt(2 * (p.energy - z) - dz**2)


def _plant_foot(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([-jnp.sin(p.angle), y[1], _forward_speed(y[1], y[3], p), y[3]])


def _foot_height(t: Array, y: Array, p: Parameters) -> Array:
    return y[1] - jnp.cos(p.angle)


def _compression(t: Array, y: Array, p: Parameters) -> Array:
    return 1 - jnp.hypot(y[0], y[1])


def _height(t: Array, y: Array, p: Parameters) -> Array:
    return y[1]


def _rising(t: Array, y: Array, p: Parameters) -> Array:
    return y[3]


def _backward(t: Array, y: Array, p: Parameters) -> Array:
    return y[2] <= 0


def spring_mass(**parameters: Scalar) -> Model:
    """The spring-loaded inverted pendulum (SLIP) of Blickhan (1989), a model of running.

    The state is `(x, z, x', z')`, with `x` measured from the last foothold. Lengths are in leg
    lengths `l0` and time is in `sqrt(l0 / g)`. With `r = hypot(x, z)`,

        flight    (x, z)'' = (0, -1)                              until z falls to cos(angle)
        stance    (x, z)'' = stiffness (1/r - 1) (x, z) - (0, 1)  until r = 1

    The motion conserves energy, so its gaits come in families. To single one out, the energy
    is a parameter: each touchdown sets `x'` to the value that `energy` gives. That changes
    nothing on a trajectory that has this energy, and moves any other onto it.

    The run stops if the body reaches the ground or takes off backwards. The defaults are
    `stiffness = 10.7` (`k l0 / m g`), `energy = 1.61` (`E / m g l0`) and `angle = pi / 6`, from
    the vertical. The section is the apex of a flight.
    """
    fall = hj.Boundary(_height, hj.Stop())
    touchdown = hj.Trigger(_foot_height, hj.Transition("stance", _plant_foot))
    liftoff = hj.Boundary(_compression, (hj.Stop(when=_backward), hj.Transition("flight")))
    atlas = hj.Atlas(
        {
            "flight": hj.Patch(_flight, {"touchdown": touchdown, "fall": fall}),
            "stance": hj.Patch(_stance, {"liftoff": liftoff, "fall": fall}),
        },
        state_names=("distance", "height", "forward speed", "upward speed"),
    )
    p = with_defaults(Parameters, parameters)
    apex = jnp.cos(p.angle) + 0.015
    y0 = jnp.array([0.7, apex, _forward_speed(apex, 0.0, p), 0.0])
    return Model(atlas, p, y0, "flight", hj.Section(_rising, patch="flight"))
