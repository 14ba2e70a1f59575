"""A toy bird on a spring, which pecks its way down a pole."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    friction: Scalar = 0.3
    restitution: Scalar = 0.5
    stiffness: Scalar = 0.0056
    bird_mass: Scalar = 4.5e-3
    sleeve_mass: Scalar = 3e-4
    bird_inertia: Scalar = 7e-7
    sleeve_inertia: Scalar = 5e-9
    g: Scalar = 9.81


# The dimensions, in metres.
_TO_SPRING = 0.01  # From the pole's axis to the spring.
_TO_BIRD = 0.015  # From the spring to the bird's centre of mass.
_BEAK_GAP = 0.0024  # From the beak to the pole.
_BEAK_HEIGHT = 0.02  # The beak's height over the spring.
_BEAK_REACH = 0.0051  # The beak's reach from the spring.
_PLAY = 6e-4  # The sleeve's play on the pole.
_HALF_SLEEVE = 0.0058  # Half the sleeve's height.
_RADIUS = 0.0031  # The sleeve's inner radius.


def _bird(x: Array) -> Array:
    """The height of the bird's centre of mass from `q`, or its speed from `v`."""
    return x[0] + _TO_SPRING * x[1] + _TO_BIRD * x[2]


def _lagrangian(t: Array, q: Array, v: Array, p: Parameters) -> Array:
    moving = p.bird_mass * _bird(v) ** 2 + p.sleeve_mass * v[0] ** 2
    turning = p.sleeve_inertia * v[1] ** 2 + p.bird_inertia * v[2] ** 2
    weight = p.g * (p.bird_mass * _bird(q) + p.sleeve_mass * q[0])
    return (moving + turning - p.stiffness * (q[2] - q[1]) ** 2) / 2 - weight


def _beak(t: Array, q: Array, p: Parameters) -> Array:
    return _BEAK_GAP - _BEAK_HEIGHT * q[2]


def _lower_edge(t: Array, q: Array, p: Parameters) -> Array:
    return _PLAY + _HALF_SLEEVE * q[1]


def _upper_edge(t: Array, q: Array, p: Parameters) -> Array:
    return _PLAY - _HALF_SLEEVE * q[1]


def _beak_slip(t: Array, q: Array, p: Parameters) -> Array:
    return q[0] + _TO_SPRING * q[1] - _BEAK_REACH * q[2]


def _sleeve_slip(t: Array, q: Array, p: Parameters) -> Array:
    return q[0] + _RADIUS * q[1]


def _friction(t: Array, q: Array, p: Parameters) -> Scalar:
    return p.friction


def _restitution(t: Array, q: Array, p: Parameters) -> Scalar:
    return p.restitution


def _bird_rate(t: Array, y: tuple[Array, Array], p: Parameters) -> Array:
    _, v = y
    return v[2]


def _leans_out(t: Array, y: tuple[Array, Array], p: Parameters) -> Array:
    q, _ = y
    return q[2] < q[1]


def woodpecker(**parameters: Scalar) -> Model:
    """The woodpecker toy, with the dimensions of Leine, Glocker and van Campen (2003).

    A bird is joined by a spring to a loose sleeve on a pole. As the bird swings the sleeve jams
    and comes free, and so the toy works its way down. The state is `(q, v)`, where `q` is the
    sleeve's height, its angle and the bird's angle, in SI units. Angles are taken to be small.

    It is built by `hj.mechanical` from three contacts: `"beak"`, and the sleeve's `"lower edge"`
    and `"upper edge"`. All have `friction = 0.3`. The beak has `restitution = 0.5`, and the edges
    have none. The spring's `stiffness` is 0.0056.

    The section is where the bird has swung furthest from the pole. The height never returns, so
    mark it as `cyclic` in the search for the orbit.
    """
    contacts = {
        "beak": hj.Contact(_beak, restitution=_restitution, slip=_beak_slip, friction=_friction),
        "lower edge": hj.Contact(_lower_edge, slip=_sleeve_slip, friction=_friction),
        "upper edge": hj.Contact(_upper_edge, slip=_sleeve_slip, friction=_friction),
    }
    names = "height", "sleeve angle", "bird angle", "speed", "sleeve rate", "bird rate"
    atlas = hj.mechanical(_lagrangian, contacts, state_names=names)
    y0 = jnp.array([0.0, -_PLAY / _HALF_SLEEVE, -0.53]), jnp.zeros(3)
    section = hj.Section(_bird_rate, direction="up", where=_leans_out)
    return Model(atlas, with_defaults(Parameters, parameters), y0, "motion", section)
