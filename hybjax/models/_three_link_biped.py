"""A biped with a torso, whose two motors make it follow a gait."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import hybjax as hj

from ._model import Model, Scalar, with_defaults

# Mass i is at the sum over j of `_ARMS[i, j] e(q[j])`: the stance leg, swing leg, hip and torso.
# They are tuples, since JAX remembers a NumPy array in the precision of its first use.
_ARMS = ((0.5, 0.0, 0.0), (1.0, -0.5, 0.0), (1.0, 0.0, 0.0), (1.0, 0.0, 0.5))
_SWING_FOOT = (1.0, -1.0, 0.0)
_LANDING_RATE = 1.55  # Of the stance leg, in the step that leads to `y0`.


class Parameters(NamedTuple):
    hip_mass: Scalar = 15.0
    leg_mass: Scalar = 5.0
    torso_mass: Scalar = 10.0
    g: Scalar = 9.8
    gamma: Scalar = 0.0
    landing: Scalar = np.pi / 8
    omega: Scalar = 30.0
    a: ArrayLike = np.array([0.512, 0.073, 0.035, -0.819, -2.27, 3.26, 3.11, 1.89])


def _masses(p: Parameters) -> Array:
    return jnp.array([p.leg_mass, p.leg_mass, p.hip_mass, p.torso_mass])


def _dynamics(q: Array, v: Array, p: Parameters) -> tuple[Array, Array]:
    """`M` and `f` of Lagrange's equations, `M v' = f + applied force`."""
    arms = jnp.array(_ARMS)
    inertia = arms.T @ (_masses(p)[:, None] * arms)
    between = q[:, None] - q[None]
    gravity = p.g * (_masses(p) @ arms) * jnp.sin(q + p.gamma)
    return jnp.cos(between) * inertia, gravity - (inertia * jnp.sin(between)) @ v**2


def _cubic(c: Array, x: Array) -> Array:
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))


def _derivative(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function of one number."""
    return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


def _posture(stance: Array, p: Parameters) -> Array:
    """The three angles that the gait asks for at a stance angle."""
    a = jnp.asarray(p.a)
    if a.shape != (8,):
        raise ValueError(f"The biped's `a` must hold 8 coefficients, but its shape is {a.shape}.")
    torso = _cubic(a[:4], stance)
    bend = _cubic(a[4:], stance)
    return jnp.array([stance, bend * (stance**2 - p.landing**2) - stance, torso])


def _control(y: Array, p: Parameters) -> tuple[Array, Array]:
    """The accelerations that the controller brings about, and the torques that it takes."""
    q = y[:3]
    v = y[3:]
    posture = functools.partial(_posture, p=p)
    slope = _derivative(posture)(q[0])
    curvature = _derivative(_derivative(posture))(q[0])
    error = q - posture(q[0])
    error_rate = v - slope * v[0]
    wanted = curvature * v[0] ** 2 - p.omega**2 * error - 2 * p.omega * error_rate
    # The torques are internal and sum to nothing, which leaves the stance leg no choice.
    mass, force = _dynamics(q, v, p)
    acceleration = wanted + slope * jnp.sum(force - mass @ wanted) / jnp.sum(mass @ slope)
    return acceleration, (force - mass @ acceleration)[:2]


def _stance(t: Array, y: Array, p: Parameters) -> Array:
    acceleration, _ = _control(y, p)
    return jnp.concatenate([y[3:], acceleration])


def _change_legs(t: Array, y: Array, p: Parameters) -> Array:
    """The stance foot lifts in the impact, so its velocity is two more unknowns."""
    q = y[:3]
    v = y[3:]
    turning = jnp.array([jnp.cos(q), -jnp.sin(q)])
    coupling = turning * (_masses(p) @ jnp.array(_ARMS))[None]
    total = jnp.sum(_masses(p))
    pinned_mass, _ = _dynamics(q, v, p)
    mass = jnp.block([[pinned_mass, coupling.T], [coupling, total * jnp.eye(2)]])
    contact = jnp.hstack([turning * jnp.array([_SWING_FOOT]), jnp.eye(2)])
    response = jnp.linalg.solve(mass, contact.T)
    v = v - response[:3] @ jnp.linalg.solve(contact @ response, contact[:, :3] @ v)
    return jnp.array([q[1], q[0], q[2], v[1], v[0], v[2]])


def _until_landing(t: Array, y: Array, p: Parameters) -> Array:
    return p.landing - y[0]


def _stance_rate(t: Array, y: Array, p: Parameters) -> Array:
    return y[3]


@jax.jit
def _start(p: Parameters) -> Array:
    """The state just after a landing with no error of posture."""
    landing = jnp.asarray(p.landing, float)
    q, v = jax.jvp(lambda x: _posture(x, p), (landing,), (jnp.full_like(landing, _LANDING_RATE),))
    return _change_legs(jnp.zeros(()), jnp.concatenate([q, v]), p)


class Biped(Model):
    """A model that can also say what its motors do, and where its limbs are."""

    def torques(self, t: Array, y: Array, p: Parameters) -> Array:
        return _control(y, p)[1]

    def joints(self, y: Array) -> Array:
        stance, swing, torso = jnp.stack([jnp.sin(y[:3]), jnp.cos(y[:3])], axis=1)
        return jnp.array([jnp.zeros(2), stance, stance - swing, stance + torso / 2])


def three_link_biped(**parameters: ArrayLike) -> Biped:
    """The three-link biped of Grizzle, Abba and Plestan (2001).

    The state is `(q, q')`, where `q` is the angles of the stance leg, the swing leg and the torso
    from the normal of the ground, which slopes down at the angle `gamma`. With
    `e(q) = (sin q, cos q)` and the stance foot at the origin, the hip is at `e(q1)` and the swing
    foot at `e(q1) - e(q2)`. There are point masses at the middle of each leg, at the hip, and at
    `e(q3) / 2` from the hip.

    Two torques between the legs and the torso give the generalised force `(-u1, -u2, u1 + u2)`.
    They make `z'' = -omega^2 z - 2 omega z'`, where the errors of posture are

        z1 = q3 - (a0 + a1 q1 + a2 q1^2 + a3 q1^3)
        z2 = q1 + q2 - (a4 + a5 q1 + a6 q1^2 + a7 q1^3) (q1^2 - landing^2)

    At `q1 = landing` the swing foot lands plastically without slip, the other lifts, and the legs
    change roles, so a step is `2 sin(landing)` long. Until then the swing foot ignores the ground.
    The run stops if the stance leg turns back, as the biped then falls over backwards.

    The defaults are `hip_mass = 15`, `leg_mass = 5`, `torso_mass = 10`, `g = 9.8`, `gamma = 0`,
    `landing = pi / 8`, `omega = 30` and `a = (0.512, 0.073, 0.035, -0.819, -2.27, 3.26, 3.11,
    1.89)`. The section is the state just after a landing.

    The model has two methods. `torques(t, y, args)` gives `u`. `joints(y)` gives the stance foot,
    the hip, the swing foot and the torso's mass, as rows `(x, height)`.
    """
    boundaries = {
        "strike": hj.Boundary(_until_landing, hj.Transition("stance", _change_legs)),
        "fall": hj.Boundary(_stance_rate, hj.Stop()),
    }
    names = [f"{link} {x}" for x in ("angle", "rate") for link in ("stance", "swing", "torso")]
    atlas = hj.Atlas({"stance": hj.Patch(_stance, boundaries)}, state_names=tuple(names))
    p = with_defaults(Parameters, parameters)
    return Biped(atlas, p, _start(p), "stance", hj.Section.at("stance", "strike"))
