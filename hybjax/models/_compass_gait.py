"""A passive walker with masses at the hip and on each leg."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    slope: Scalar = 0.0525
    hip_mass: Scalar = 10.0
    leg_mass: Scalar = 5.0
    a: Scalar = 0.5
    b: Scalar = 0.5
    g: Scalar = 9.81
    scuff: Scalar = 0.1


def _divide_by_mass(y: Array, p: Parameters, f: Scalar, h: Scalar) -> tuple[Array, Array]:
    """Solves `M x = (f, h)` by Cramer's rule."""
    m = p.leg_mass
    length = p.a + p.b
    m11 = (p.hip_mass + m) * length**2 + m * p.a**2
    m22 = m * p.b**2
    m12 = -m * length * p.b * jnp.cos(y[0] - y[1])
    determinant = m11 * m22 - m12**2
    return (m22 * f - m12 * h) / determinant, (m11 * h - m12 * f) / determinant


def _swing(t: Array, y: Array, p: Parameters) -> Array:
    stance, swing, dstance, dswing = y
    m = p.leg_mass
    length = p.a + p.b
    coupling = m * length * p.b * jnp.sin(stance - swing)
    f = coupling * dswing**2 + (p.hip_mass * length + m * (p.a + length)) * p.g * jnp.sin(stance)
    h = -coupling * dstance**2 - m * p.b * p.g * jnp.sin(swing)
    return jnp.array([dstance, dswing, *_divide_by_mass(y, p, f, h)])


def _change_legs(t: Array, y: Array, p: Parameters) -> Array:
    stance, swing, dstance, dswing = y
    m = p.leg_mass
    length = p.a + p.b
    carried = (p.hip_mass * length + 2 * m * p.a) * length * jnp.cos(stance - swing)
    f = carried * dstance - m * p.a * p.b * dswing
    h = -m * p.a * p.b * dstance
    return jnp.array([swing, stance, *_divide_by_mass(y, p, f, h)])


def _heel(t: Array, y: Array, p: Parameters) -> Array:
    """It has the sign of the swing foot's height, once that foot is ahead."""
    return 2 * p.slope - y[0] - y[1]


def _past_scuff(t: Array, y: Array, p: Parameters) -> Array:
    return y[0] - y[1] > p.scuff


def _hip_height(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.cos(y[0] - p.slope)


def compass_gait(**parameters: Scalar) -> Model:
    """The compass-gait walker of Goswami, Thuilot and Espiau (1996).

    The state is `(s, w, s', w')`: the angles of the stance and swing legs from the vertical,
    positive with the hip ahead of the foot. Each leg has length `l = a + b` and a mass
    `m = leg_mass` at `a` from its foot. With `H = hip_mass` and `k = m l b`,

        M = [[(H + m) l^2 + m a^2, -k cos(s - w)], [-k cos(s - w), m b^2]]
        M (s'', w'') = (k sin(s - w) w'^2 + (H l + m a + m l) g sin s,
                        -k sin(s - w) s'^2 - m b g sin w)

    The heel strikes where `s + w` rises through `2 slope` with `s - w > scuff`, which ignores
    the foot's scuff at mid-swing. The legs change roles. The impact is plastic: it conserves the
    angular momentum of the whole about the new foot, and of the trailing leg about the hip.

    The run stops if the hip reaches the ground. The defaults are `slope = 0.0525` (radians),
    `hip_mass = 10`, `leg_mass = 5`, `a = b = 0.5`, `g = 9.81` and `scuff = 0.1`. The section is
    the state just after a heel strike.
    """
    boundaries = {
        "strike": hj.Trigger(_heel, hj.Transition("swing", _change_legs), where=_past_scuff),
        "fall": hj.Boundary(_hip_height, hj.Stop()),
    }
    atlas = hj.Atlas(
        {"swing": hj.Patch(_swing, boundaries)},
        state_names=("stance angle", "swing angle", "stance rate", "swing rate"),
    )
    p = with_defaults(Parameters, parameters)
    y0 = jnp.array([p.slope - 0.27, p.slope + 0.27, 1.09, 0.38])
    return Model(atlas, p, y0, "swing", hj.Section.at("swing", "strike"))
