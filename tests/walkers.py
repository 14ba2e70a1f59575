"""Two robots, written as a user would: a Lagrangian, autodiff and `jnp.linalg.solve`.

The tests and the benchmarks share them. Each state is `y = (q, v)`, the angles and their rates
in one array. The figures are SciPy's, from `references/robots.py`, and need float64.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import hybjax as hj


def _lagrangian(points: Callable, masses: np.ndarray, g: float, q: Array, v: Array) -> Array:
    """Of point masses in a vertical plane, at the rows (x, height) of `points(q)`."""
    positions, velocities = jax.jvp(points, (q,), (v,))
    return jnp.sum(masses * (jnp.sum(velocities**2, axis=1) / 2 - g * positions[:, 1]))


def _mass_matrix(lagrangian: Callable, q: Array, v: Array) -> Array:
    return jax.hessian(lagrangian, 1)(q, v)


def _free_force(lagrangian: Callable, q: Array, v: Array) -> Array:
    """Gravity and the Coriolis terms: the Euler-Lagrange equations are `M v' = this + applied`."""
    momentum = jax.grad(lagrangian, 1)
    return jax.grad(lagrangian)(q, v) - jax.jacfwd(momentum)(q, v) @ v


# The five-link chain. Its `args` is the damping c.

LINKS, WALL, RESTITUTION = 5, -0.1, 0.8
CHAIN_START = np.concatenate([np.linspace(0.5, 0.7, LINKS), np.zeros(LINKS)])
CHAIN_END = 3.0
CHAIN_ANGLES = {0.02: -0.0478644606, 0.05: -0.0811833958}  # `chain_angle` at two dampings.
CHAIN_SLOPE = 1.37855989  # Its derivative at c = 0.05.


def _chain_points(q: Array) -> Array:
    """Unit masses at the ends of the links, whose angles are from the downward vertical."""
    return jnp.cumsum(jnp.stack([jnp.sin(q), -jnp.cos(q)], axis=1), axis=0) / LINKS


_chain_lagrangian = partial(_lagrangian, _chain_points, np.ones(LINKS), 9.81)


def _tip_gap(q: Array) -> Array:
    return _chain_points(q)[-1, 0] - WALL


def chain_field(t: Array, y: Array, c: Array) -> Array:
    q, v = jnp.split(y, 2)
    force = _free_force(_chain_lagrangian, q, v) - c * v
    return jnp.concatenate([v, jnp.linalg.solve(_mass_matrix(_chain_lagrangian, q, v), force)])


def chain_gap(t: Array, y: Array, c: Array) -> Array:
    return _tip_gap(y[:LINKS])


def chain_impact(t: Array, y: Array, c: Array) -> Array:
    """The tip strikes the wall without friction, by Newton's law of restitution."""
    q, v = jnp.split(y, 2)
    normal = jax.grad(_tip_gap)(q)
    response = jnp.linalg.solve(_mass_matrix(_chain_lagrangian, q, v), normal)
    impulse = -(1 + RESTITUTION) * (normal @ v) / (normal @ response)
    return jnp.concatenate([q, v + impulse * response])


_WALL = hj.Boundary(chain_gap, hj.Transition("swing", chain_impact))
CHAIN = hj.Atlas({"swing": hj.Patch(chain_field, {"wall": _WALL})})


def chain_angle(c: Array | float, integrator: hj.Integrator) -> Array:
    """The angle of the first link at `CHAIN_END`."""
    sol = hj.simulate(CHAIN, 0.0, CHAIN_END, CHAIN_START, c, record=False, integrator=integrator)
    return sol.y[0]


# The three-link biped of Grizzle, Abba and Plestan (2001). `q` is the stance leg, the swing leg
# and the torso, from the upward vertical. Its `args` is the eight coefficients `a` of the gait.

LANDING = np.pi / 8  # The stance angle at which the swing foot lands.
STRIDE = 2 * np.sin(LANDING)
GAIT = np.array([0.512, 0.073, 0.035, -0.819, -2.27, 3.26, 3.11, 1.89])
BIPED_PERIOD, BIPED_MULTIPLIER = 1.1586113876, 0.5735196  # Of the orbit at `GAIT`.
BIPED_SPEED_SLOPE = 4.0659519  # The derivative of `biped_speed` in a[0].
BIPED_EFFORT, BIPED_EFFORT_SLOPE = 794.59727, -62.358  # A step's ∫|u|², and its derivative in a[0].

_BIPED_MASSES = np.array([5.0, 5.0, 15.0, 10.0])
_ACTUATION = np.array([[-1.0, 0.0], [0.0, -1.0], [1.0, 1.0]])  # Generalised force per torque.


def _unit(angle: Array) -> Array:
    return jnp.array([jnp.sin(angle), jnp.cos(angle)])


def _biped_points(q: Array) -> Array:
    """The masses of the two legs, the hip and the torso, with the stance foot at the origin."""
    hip = _unit(q[0])
    return jnp.array([hip / 2, hip - _unit(q[1]) / 2, hip, hip + _unit(q[2]) / 2])


def _floating_points(q: Array) -> Array:
    """The same with the stance foot at `q[3:]`, since it lifts in an impact."""
    return _biped_points(q[:3]) + q[None, 3:]


def _swing_foot(q: Array) -> Array:
    return q[3:] + _unit(q[0]) - _unit(q[1])


_biped_lagrangian = partial(_lagrangian, _biped_points, _BIPED_MASSES, 9.8)
_floating_lagrangian = partial(_lagrangian, _floating_points, _BIPED_MASSES, 9.8)


def _posture(stance: Array, a: Array) -> Array:
    """The angles that the gait asks for at a stance angle."""
    cubic = lambda c: c[0] + stance * (c[1] + stance * (c[2] + stance * c[3]))
    return jnp.array([stance, cubic(a[4:]) * (stance**2 - LANDING**2) - stance, cubic(a[:4])])


def _control(y: Array, a: Array) -> tuple[Array, Array]:
    """The accelerations and torques that make the posture's errors obey `z'' = -900 z - 60 z'`."""
    q, v = jnp.split(y, 2)
    mass = _mass_matrix(_biped_lagrangian, q, v)
    drift = jnp.linalg.solve(mass, _free_force(_biped_lagrangian, q, v))
    per_torque = jnp.linalg.solve(mass, _ACTUATION)

    error = lambda q: (q - _posture(q[0], a))[1:]
    error_rate = lambda q: jax.jvp(error, (q,), (v,))[1]
    jacobian, curvature = jax.jacfwd(error)(q), jax.jvp(error_rate, (q,), (v,))[1]
    wanted = -900 * error(q) - 60 * error_rate(q)
    torques = jnp.linalg.solve(jacobian @ per_torque, wanted - curvature - jacobian @ drift)
    return drift + per_torque @ torques, torques


def biped_field(t: Array, y: Array, a: Array) -> Array:
    return jnp.concatenate([y[3:], _control(y, a)[0]])


def biped_squared_torque(t: Array, y: Array, a: Array) -> Array:
    return jnp.sum(_control(y, a)[1] ** 2)


def biped_impact(t: Array, y: Array, a: Array) -> Array:
    """The swing foot lands plastically without slip, the other lifts, and the legs swap."""
    q, v = (jnp.concatenate([x, jnp.zeros(2)]) for x in jnp.split(y, 2))
    contact = jax.jacfwd(_swing_foot)(q)
    response = jnp.linalg.solve(_mass_matrix(_floating_lagrangian, q, v), contact.T)
    v = v - response @ jnp.linalg.solve(contact @ response, contact @ v)
    return jnp.array([q[1], q[0], q[2], v[1], v[0], v[2]])


_STRIKE = hj.Boundary(lambda t, y, a: LANDING - y[0], hj.Transition("stance", biped_impact))
BIPED = hj.Atlas({"stance": hj.Patch(biped_field, {"strike": _STRIKE})})
AFTER_STRIKE = hj.Section.at("stance", "strike")


@jax.jit
def biped_guess(a: Array) -> Array:
    """The state after an impact with no error of posture, and the stance leg turning at 1.55."""
    q, v = jax.jvp(lambda stance: _posture(stance, a), (LANDING,), (1.55,))
    return biped_impact(0.0, jnp.concatenate([q, v]), a)


def biped_orbit(a: Array, guess: Array, integrator: hj.Integrator, **options) -> hj.Orbit:
    return hj.periodic_orbit(BIPED, AFTER_STRIKE, guess, a, integrator=integrator, **options)


def biped_speed(a: Array, guess: Array, integrator: hj.Integrator) -> Array:
    return STRIDE / biped_orbit(a, guess, integrator).period
