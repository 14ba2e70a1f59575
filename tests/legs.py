"""Three mechanisms that are slow to compile, written as a user would. The benchmarks share them.

The leg is the hopper of Gymnasium (Towers et al., 2024), with the sizes of its `hopper.xml`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import hybjax as hj

G = 9.81

# A box that is thrown onto a floor. Its `args` is the friction.

_CORNERS = np.array([[-0.5, -0.25], [0.5, -0.25], [0.5, 0.25], [-0.5, 0.25]])
BOX_START = np.array([0.0, 1.0, 0.3]), np.array([2.0, 0.0, 0.0])


def _box_lagrangian(t: Array, q: Array, v: Array, mu: Array) -> Array:
    return (v[0] ** 2 + v[1] ** 2 + 0.1 * v[2] ** 2) / 2 - G * q[1]


def _corners(q: Array) -> tuple[Array, Array]:
    x, z = _CORNERS.T
    cos, sin = jnp.cos(q[2]), jnp.sin(q[2])
    return q[0] + cos * x - sin * z, q[1] + sin * x + cos * z


_CORNER = hj.Contact(
    lambda t, q, mu: _corners(q)[1],
    restitution=0.3,
    slip=lambda t, q, mu: _corners(q)[0],
    friction=lambda t, q, mu: mu,
)
BOX = hj.mechanical(_box_lagrangian, {"corner": _CORNER})


def box_distance(mu: Array, integrator: hj.Integrator) -> Array:
    """How far the box has come at t = 3."""
    return hj.simulate(BOX, 0.0, 3.0, BOX_START, mu, integrator=integrator).y[0][0]


# The leg. `q` is the torso's x, z and pitch, and then the hip, the knee and the ankle. Its `args`
# is the two gains of a controller that holds the joints where they start.


class Capsule(NamedTuple):
    """A link. Its `centre`, and the `joint` of the next link, are measured from its own joint."""

    radius: float
    half_length: float
    axis: int
    centre: tuple[float, float, float]
    joint: tuple[float, float, float]

    def mass_and_inertia(self) -> tuple[float, np.ndarray]:
        """Those of a cylinder and two half balls, as dense as water."""
        r, length = self.radius, 2 * self.half_length
        cylinder = 1000 * np.pi * r**2 * length
        ball = 1000 * np.pi * r**3 * 4 / 3
        across = cylinder * (3 * r**2 + length**2) / 12
        across += ball * (0.4 * r**2 + length**2 / 4 + 3 * r * length / 8)
        along = cylinder * r**2 / 2 + ball * 0.4 * r**2
        return cylinder + ball, np.diag(np.where(np.arange(3) == self.axis, along, across))


_LINKS = (
    Capsule(0.05, 0.2, 2, (0, 0, 0), (0, 0, -0.2)),
    Capsule(0.05, 0.225, 2, (0, 0, -0.225), (0, 0, -0.45)),
    Capsule(0.04, 0.25, 2, (0, 0, -0.25), (0, 0, -0.5)),
    Capsule(0.06, 0.195, 0, (0.065, 0, 0), (0, 0, 0)),
)
_FOOT = _LINKS[-1]
_ARMATURE, _DAMPING, _GEAR, _FRICTION = 1.0, 1.0, 200.0, 2.0
LEG_START = np.array([0.0, 1.35, 0.02, -0.2, -0.4, 0.25])
GAINS = np.array([300.0, 20.0])
# From Moreau's time stepping on MuJoCo's own model at a step of 2e-5, which is good to about 0.2%.
LEG_COST, LEG_SLOPES, LEG_END = 0.0164653, (-9.48e-5, -2.63e-4), (-0.32202, 1.1745, -0.23016)


def _about_y(angle: Array) -> Array:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])


def _poses(q: Array) -> list[tuple[Array, Array]]:
    """The centre and the rotation of each link."""
    joint, rotation, poses = jnp.array([q[0], 0, q[1]]), jnp.eye(3), []
    for link, angle in zip(_LINKS, (q[2], -q[3], -q[4], -q[5]), strict=True):
        rotation = rotation @ _about_y(angle)
        poses.append((joint + rotation @ jnp.array(link.centre, float), rotation))
        joint = joint + rotation @ jnp.array(link.joint, float)
    return poses


def _leg_lagrangian(t: Array, q: Array, v: Array, gains: Array) -> Array:
    total = _ARMATURE * jnp.sum(v[3:] ** 2) / 2
    for link, pose, rate in zip(_LINKS, *jax.jvp(_poses, (q,), (v,)), strict=True):
        (centre, rotation), (velocity, turning) = pose, rate
        mass, inertia = link.mass_and_inertia()
        skew = rotation.T @ turning
        spin = jnp.array([skew[2, 1], skew[0, 2], skew[1, 0]])
        total += (mass * velocity @ velocity + spin @ inertia @ spin) / 2 - mass * G * centre[2]
    return total


def _heel_and_toe(q: Array) -> Array:
    """The centres of the balls at the foot's ends, as rows."""
    centre, rotation = _poses(q)[-1]
    half = rotation @ jnp.array([_FOOT.half_length, 0, 0])
    return jnp.stack([centre - half, centre + half])


def _foot_slip(t: Array, q: Array, gains: Array) -> Array:
    return _heel_and_toe(q)[:, 0] - _FOOT.radius * (q[2] - q[3:].sum())


def _torques(t: Array, q: Array, v: Array, gains: Array) -> Array:
    command = (gains[0] * (LEG_START[3:] - q[3:]) - gains[1] * v[3:]) / _GEAR
    return jnp.concatenate([jnp.zeros(3), _GEAR * jnp.clip(command, -1, 1) - _DAMPING * v[3:]])


SOLE = hj.Contact(
    lambda t, q, gains: _heel_and_toe(q)[:, 2] - _FOOT.radius, slip=_foot_slip, friction=_FRICTION
)
LEG = hj.mechanical(_leg_lagrangian, {"foot": SOLE}, force=_torques)


def _squared_error(t: Array, y: tuple, gains: Array) -> Array:
    return jnp.sum((y[0][3:] - LEG_START[3:]) ** 2)


def drop(gains: Array, **options) -> hj.Solution:
    """The leg's first second. Its integral is that of the joints' squared errors."""
    y0 = LEG_START, np.zeros(6)
    return hj.simulate(LEG, 0.0, 1.0, y0, gains, integrand=_squared_error, **options)


# A five-link walker with point masses, whose angles are from the vertical: the stance shin and
# thigh, the torso, and the swing thigh and shin. Its `args` is the stiffness of its joints.

_WALKER_MASSES = np.array([3.2, 6.8, 20.0, 6.8, 3.2])
# The swing foot is on the ground here, and moving down.
WALKER_AT_STRIKE = np.array([0.2, 0.4, 0.1, -0.2, -0.4, 1.2, 1.0, 0.1, 0.3, 0.5])


def _walker_points(q: Array) -> tuple[Array, Array]:
    """The links' centres, and the swing foot. The stance foot is at `q[5:]`, or the origin."""
    links = 0.4 * jnp.stack([jnp.sin(q[:5]), jnp.cos(q[:5])], axis=1)
    foot = q[5:] if len(q) > 5 else jnp.zeros(2)
    hip = foot + links[0] + links[1]
    knee = hip - links[3]
    halves = jnp.array([foot, foot + links[0], hip, knee, knee - links[4]]) + links / 2
    return halves, knee - links[4]


def _walker_lagrangian(q: Array, v: Array) -> Array:
    centres, velocities = jax.jvp(lambda q: _walker_points(q)[0], (q,), (v,))
    moving = _WALKER_MASSES @ jnp.sum(velocities**2, axis=1) + 0.5 * v[:5] @ v[:5]
    return moving / 2 - G * _WALKER_MASSES @ centres[:, 1]


def walker_field(t: Array, y: Array, k: Array) -> Array:
    q, v = jnp.split(y, 2)
    momentum = jax.grad(_walker_lagrangian, 1)
    force = jax.grad(_walker_lagrangian)(q, v) - jax.jacfwd(momentum)(q, v) @ v - k * q
    return jnp.concatenate([v, jnp.linalg.solve(jax.jacfwd(momentum, 1)(q, v), force)])


def walker_gap(t: Array, y: Array, k: Array) -> Array:
    return _walker_points(y[:5])[1][1]


def walker_impact(t: Array, y: Array, k: Array) -> Array:
    """The swing foot lands plastically without slip, the other lifts, and the legs swap."""
    q, v = (jnp.concatenate([x, jnp.zeros(2)]) for x in jnp.split(y, 2))
    rows = jax.jacfwd(lambda q: _walker_points(q)[1])(q)
    response = jnp.linalg.solve(jax.hessian(_walker_lagrangian, 1)(q, v), rows.T)
    v = v - response @ jnp.linalg.solve(rows @ response, rows @ v)
    return jnp.concatenate([q[4::-1], v[4::-1]])


def walker_saltation(y: Array, k: Array) -> Array:
    """The saltation matrix of a strike, from its formula."""
    reset = jax.jacfwd(walker_impact, 1)(0.0, y, k)
    normal = jax.grad(walker_gap, 1)(0.0, y, k)
    before = walker_field(0.0, y, k)
    after = walker_field(0.0, walker_impact(0.0, y, k), k)
    return reset + jnp.outer(after - reset @ before, normal) / (normal @ before)


_STRIKE = hj.Boundary(walker_gap, hj.Transition("stance", walker_impact))
WALKER = hj.Atlas({"stance": hj.Patch(walker_field, {"strike": _STRIKE})})
