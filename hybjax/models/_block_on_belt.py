"""A block on a moving belt, which sticks and slips."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    belt_speed: Scalar = 0.2
    friction: Scalar = 1.0
    weakening: Scalar = 3.0


def _slip(t: Array, y: Array, p: Parameters) -> Array:
    return y[1] - p.belt_speed


def _ahead(t: Array, y: Array, p: Parameters) -> Array:
    """The field while the block is faster than the belt."""
    return jnp.array([y[1], -y[0] - p.friction / (1 + p.weakening * _slip(t, y, p))])


def _behind(t: Array, y: Array, p: Parameters) -> Array:
    """The field while it is slower."""
    return jnp.array([y[1], -y[0] + p.friction / (1 - p.weakening * _slip(t, y, p))])


def _speed(t: Array, y: Array, p: Parameters) -> Array:
    return y[1]


def block_on_belt(**parameters: Scalar) -> Model:
    """A block on a spring, dragged by a belt through dry friction that weakens with speed.

    The state is the position `x` and the speed `x'`. With `w = x' - belt_speed`,

        above, below    x'' = -x - friction sign(w) / (1 + weakening |w|)    w > 0, w < 0
        sliding         w = 0                                    while |x| <= friction

    The patches are those of `hj.filippov`, so `"sliding"` is where the block sticks to the belt.
    The defaults are `belt_speed = 0.2`, `friction = 1` and `weakening = 3`. The section is the
    block's furthest point.
    """
    patches = hj.filippov(_ahead, _behind, _slip).patches
    atlas = hj.Atlas(patches, state_names=("position", "speed"))
    p = with_defaults(Parameters, parameters)
    return Model(atlas, p, jnp.array([1.1, 0.0]), "below", hj.Section(_speed, patch="below"))
