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


# In metres: from the pole's axis to the spring, and from there to the bird's centre of mass.
_TO_SPRING = 0.01
_TO_BIRD = 0.015
# The beak's distance from the pole, its height over the spring and its reach from there.
_BEAK_GAP = 0.0024
_BEAK_HEIGHT = 0.02
_BEAK_REACH = 0.0051
# The sleeve's play on the pole, half its height, and its inner radius.
_PLAY = 6e-4
_HALF_SLEEVE = 0.0058
_RADIUS = 0.0031


def _bird(x):
    return x[0] + _TO_SPRING * x[1] + _TO_BIRD * x[2]


def _lagrangian(t: Array, q: Array, v: Array, p: Parameters) -> Array:
    moving = p.bird_mass * _bird(v) ** 2 + p.sleeve_mass * v[0] ** 2
    turning = p.sleeve_inertia * v[1] ** 2 + p.bird_inertia * v[2] ** 2
    weight = p.g * (p.bird_mass * _bird(q) + p.sleeve_mass * q[0])
    return (moving + turning - p.stiffness * (q[2] - q[1]) ** 2) / 2 - weight


def _beak(t, q, p):
    return _BEAK_GAP - _BEAK_HEIGHT * q[2]


def _lower_edge(t, q, p):
    return _PLAY + _HALF_SLEEVE * q[1]


def _upper_edge(t, q, p):
    return _PLAY - _HALF_SLEEVE * q[1]


def _beak_slip(t, q, p):
    return q[0] + _TO_SPRING * q[1] - _BEAK_REACH * q[2]


def _sleeve_slip(t, q, p):
    return q[0] + _RADIUS * q[1]


def _friction(t, q, p):
    return p.friction


def _restitution(t, q, p):
    return p.restitution


def _bird_rate(t, y, p):
    return y[1][2]


def _leans_out(t, y, p):
    return y[0][2] < y[0][1]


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

    def edge(gap):
        return hj.Contact(gap, slip=_sleeve_slip, friction=_friction)

    contacts = {
        "beak": hj.Contact(_beak, restitution=_restitution, slip=_beak_slip, friction=_friction),
        "lower edge": edge(_lower_edge),
        "upper edge": edge(_upper_edge),
    }
    names = "height", "sleeve angle", "bird angle", "speed", "sleeve rate", "bird rate"
    atlas = hj.mechanical(_lagrangian, contacts, state_names=names)
    y0 = jnp.array([0.0, -_PLAY / _HALF_SLEEVE, -0.53]), jnp.zeros(3)
    section = hj.Section(_bird_rate, direction="up", where=_leans_out)
    return Model(atlas, with_defaults(Parameters, parameters), y0, "motion", section)
