"""Constraints, and dry friction in joints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ellipk

import hybjax as hj
from tests.mechanics.mechanisms import log, run

_WALL = hj.Contact(lambda t, q, _: q[0], restitution=1.0)
PENDULUM = hj.mechanical(
    lambda t, q, v, g: v @ v / 2 - g * q[1],
    {"wall": _WALL},
    constraints=lambda t, q, _: (q @ q - 1) * jnp.array([1, 2]),  # One is redundant.
)
QUARTER = ellipk(0.5) / np.sqrt(10)


def test_a_point_on_a_circle_rebounds_from_a_wall_and_does_not_drift():
    sol = run(PENDULUM, 100 * QUARTER, [1, 0], [0, 0], 10.0)
    assert_allclose(log(sol)[0], QUARTER * np.arange(1, 100, 2), rtol=1e-7)
    assert_allclose(sol.y, [[1, 0], [0, 0]], atol=1e-5)
    assert abs(sol.y[0] @ sol.y[0] - 1) < 1e-14


def test_a_start_that_breaks_a_constraint():
    assert run(PENDULUM, 1.0, [1.1, 0], [0, 0], 10.0).result == hj.RESULTS.outside_patch
    _, kinds, _, (_, after) = log(run(PENDULUM, 0.1, [1, 0], [3, -1], 10.0))
    assert kinds == ["jam"]
    assert_allclose(after, [[0, -1]], atol=1e-12)


@pytest.mark.slow
def test_the_time_of_a_constrained_impact_has_its_derivative():
    time = lambda g: run(PENDULUM, 1.0, [1, 0], [0, 0], g).events.t[0]
    assert_allclose(jax.value_and_grad(time)(10.0), [QUARTER, -QUARTER / 20], rtol=1e-7)


@pytest.mark.slow
def test_a_parallelogram_of_four_bars_swings_as_one_pendulum():
    """The coordinates are the ends of two cranks, which a third bar joins."""

    def lengths(t, q, _):
        bars = jnp.stack([q[0], q[1] - jnp.array([2, 0]), (q[1] - q[0]) / 2])
        return (bars**2).sum(1) - 1

    lagrangian = lambda t, q, v, _: (v**2).sum() / 2 - 10 * q[:, 1].sum()
    linkage = hj.mechanical(lagrangian, {}, constraints=lengths)
    x, z = np.sin(1), -np.cos(1)
    half = 2 * ellipk(np.sin(0.5) ** 2) / np.sqrt(10)
    sol = run(linkage, 9 * half, [[x, z], [2 + x, z]], np.zeros((2, 2)), None)
    assert_allclose(sol.y[0], [[-x, z], [2 - x, z]], atol=1e-7)


@pytest.mark.slow
def test_friction_in_both_joints_stops_a_double_pendulum():
    """The figure is from time stepping."""

    def lagrangian(t, q, v, _):
        angles, rates = jnp.cumsum(q), jnp.cumsum(v)
        speeds = jnp.cumsum(rates[None] * jnp.stack([jnp.cos(angles), jnp.sin(angles)]), 1)
        return (speeds**2).sum() / 2 + 9.81 * jnp.cumsum(jnp.cos(angles)).sum()

    arm = hj.mechanical(lagrangian, {}, force=lambda t, q, v, _: -3 * jnp.sign(v))
    sol = run(arm, 10.0, [1, 0], [0, 0], None)
    assert_allclose(sol.y, [[0.0746508, 0], [0, 0]], atol=2e-5)


@pytest.mark.slow
def test_a_joint_and_a_contact_hold_a_block_together():
    """They bear at most 2 and 3 of the force `t`, which ends at 7. The block then stops."""
    floor = hj.Contact(lambda t, q, _: q[1], slip=lambda t, q, _: q[0], friction=0.3)
    force = lambda t, q, v, limit: jnp.array([t * (t < 7) - limit * jnp.sign(v[0]), 0])
    block = hj.mechanical(lambda t, q, v, _: v @ v / 2 - 10 * q[1], {"floor": floor}, force=force)
    place = lambda limit: run(block, 9.0, [0, 0], [0, 0], limit).y[0][0]
    exact = lambda limit: (4 - limit) ** 3 / 6 + (4 - limit) ** 4 / (8 * (3 + limit))
    assert_allclose(jax.jvp(place, (2.0,), (1.0,)), jax.value_and_grad(exact)(2.0), 1e-7)
