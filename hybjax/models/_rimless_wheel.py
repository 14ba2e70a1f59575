"""A spoked wheel without a rim, rolling down a slope."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    alpha: Scalar = jnp.pi / 8
    gamma: Scalar = 0.08
    g: Scalar = 9.81
    l: Scalar = 1.0  # noqa: E741 (the usual name)


def _pivot(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([y[1], p.g / p.l * jnp.sin(y[0])])


def _next_spoke(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([p.gamma - p.alpha, y[1] * jnp.cos(2 * p.alpha)])


def _last_spoke(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([p.gamma + p.alpha, y[1] * jnp.cos(2 * p.alpha)])


def _ahead(t: Array, y: Array, p: Parameters) -> Array:
    """The angle that is left until the spoke ahead lands."""
    return p.gamma + p.alpha - y[0]


def _behind(t: Array, y: Array, p: Parameters) -> Array:
    """The same for the spoke behind."""
    return y[0] - (p.gamma - p.alpha)


def _settle(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([p.gamma - p.alpha, 0.0])


def _still(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.zeros_like(y)


def rimless_wheel(**parameters: Scalar) -> Model:
    """The rimless wheel of McGeer (1990), the simplest model of walking downhill.

    The state is the angle `theta` of the stance spoke from the vertical, and its rate. The
    spokes have length `l` and are `2 alpha` apart, and the slope is `gamma`.

        rolling     theta'' = (g / l) sin theta
        forward     at theta = gamma + alpha: theta -> gamma - alpha, theta' -> theta' cos 2 alpha
        backward    at theta = gamma - alpha: theta -> gamma + alpha, theta' -> theta' cos 2 alpha

    A wheel that is too slow rocks between two spokes, and ends in the patch `"rest"`. The
    defaults are `alpha = pi / 8`, `gamma = 0.08`, `g = 9.81` and `l = 1`. The section is the
    state just after a forward impact.
    """
    impacts = {
        "forward": hj.Boundary(_ahead, hj.Transition("rolling", _next_spoke)),
        "backward": hj.Boundary(_behind, hj.Transition("rolling", _last_spoke)),
    }
    atlas = hj.Atlas(
        {
            "rolling": hj.Patch(_pivot, impacts, zeno=hj.Transition("rest", _settle)),
            "rest": hj.Patch(_still),
        },
        state_names=("angle", "rate"),
    )
    p = with_defaults(Parameters, parameters)
    y0 = jnp.array([p.gamma - p.alpha, 1.5])
    return Model(atlas, p, y0, "rolling", hj.Section.at("rolling", "forward"))
