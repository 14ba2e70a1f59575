"""A passive walker with all its mass at the hip."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    gamma: Scalar = 0.009
    scuff: Scalar = 0.05


def _swing(t: Array, y: Array, p: Parameters) -> Array:
    theta, dtheta, phi, dphi = y
    fall = jnp.sin(theta - p.gamma)
    pull = (dtheta**2 - jnp.cos(theta - p.gamma)) * jnp.sin(phi)
    return jnp.array([dtheta, fall, dphi, fall + pull])


def _change_legs(t: Array, y: Array, p: Parameters) -> Array:
    theta = y[0]
    dtheta = y[1]
    c = jnp.cos(2 * theta)
    return jnp.array([-theta, c * dtheta, -2 * theta, (1 - c) * c * dtheta])


def _heel(t: Array, y: Array, p: Parameters) -> Array:
    """Zero where the swing foot is on the ground."""
    return y[2] - 2 * y[0]


def _past_scuff(t: Array, y: Array, p: Parameters) -> Array:
    return y[0] < -p.scuff


def _hip_height(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.cos(y[0])


def simplest_walker(**parameters: Scalar) -> Model:
    """The simplest walking model of Garcia, Chatterjee, Ruina and Coleman (1998).

    The state is `(theta, theta', phi, phi')`. `theta` is the stance leg's angle from the normal
    to the slope `gamma`, and `phi` is the angle between the legs. Time is in `sqrt(l / g)`.

        theta'' = sin(theta - gamma)
        phi'' = theta'' + (theta'^2 - cos(theta - gamma)) sin phi

    The heel strikes where `phi - 2 theta` rises through 0 with `theta < -scuff`, which ignores
    the foot's scuff at mid-swing. Then

        theta -> -theta     theta' -> theta' cos 2 theta
        phi -> -2 theta     phi' -> theta' cos 2 theta (1 - cos 2 theta)

    The run stops if the hip reaches the ground. The defaults are `gamma = 0.009` and
    `scuff = 0.05`. The section is the state just after a heel strike.
    """
    strike = hj.Transition("swing", _change_legs)
    boundaries = {
        "strike": hj.Trigger(_heel, strike, direction="up", where=_past_scuff),
        "fall": hj.Boundary(_hip_height, hj.Stop()),
    }
    atlas = hj.Atlas(
        {"swing": hj.Patch(_swing, boundaries)},
        state_names=("stance angle", "stance rate", "hip angle", "hip rate"),
    )
    p = with_defaults(Parameters, parameters)
    y0 = jnp.array([0.2, -0.2, 0.4, -0.016])
    return Model(atlas, p, y0, "swing", hj.Section.at("swing", "strike"))
