"""Friction in a plane."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.mechanics.mechanisms import log, run

# A ball of unit mass, whose last two coordinates are the lengths that it has rolled. With no
# `grip` they take no part, and it is a puck.
PUCK = dict(mu=0.2, static=0.2, grip=0.0, pull=np.zeros(2), ramp=np.zeros(2), e=0.0)
BALL = hj.mechanical(
    lambda t, q, v, p: (v[:3] @ v[:3] + 0.4 * v[3:] @ v[3:]) / 2 - 10 * q[2],
    {
        "floor": hj.Contact(
            lambda t, q, p: q[2],
            slip=lambda t, q, p: q[:2] - p["grip"] * q[3:],
            restitution=lambda t, q, p: p["e"],
            friction=lambda t, q, p: p["mu"],
            static_friction=lambda t, q, p: p["static"],
        )
    },
    force=lambda t, q, v, p: jnp.pad(p["pull"] + t * p["ramp"], (0, 3)),
)
ORIGIN = np.zeros(5)


def _place_of_rest(k):
    p = PUCK | dict(mu=k / 10, static=k / 10, pull=np.array([0, 1.0]))
    return run(BALL, 2.0, ORIGIN, [1, 0, 0, 0, 0], p)


def test_a_puck_curves_to_a_halt_on_a_slope():
    sol = _place_of_rest(2.0)
    assert sol.ok and sol.stats["num_steps"] < 400
    assert_allclose(sol.y[0][:2], [4 / 15, 1 / 12], rtol=1e-8)
    assert_allclose(sol.y[1], 0, atol=1e-12)
    assert_allclose(log(sol)[0][-1], 2 / 3, rtol=1e-6)
    assert_allclose(
        BALL.contacts(sol.t, sol.y, PUCK | {"pull": np.array([0, 1.0])})["floor"].tangential,
        [0, -1],
        atol=1e-12,
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_place_of_rest_has_its_derivatives(mode):
    assert_allclose(mode(lambda k: _place_of_rest(k).y[0][:2])(2.0), [-34 / 225, -1 / 9], 1e-6)


def test_a_ball_with_side_spin_starts_to_roll():
    sol = run(BALL, 2.0, ORIGIN, [2.1, 0, 0, -1.4, 3.5], PUCK | {"grip": 1.0})
    assert_allclose(sol.y[1], [1.1, 1, 0, 1.1, 1], atol=1e-9)


def test_a_stuck_puck_breaks_away_along_the_force_and_then_has_less_friction():
    way = np.array([-0.6, 0.8])
    sol = run(BALL, 7.0, ORIGIN, ORIGIN, PUCK | dict(mu=0.3, static=0.5, ramp=way))
    assert_allclose(log(sol)[0][0], 5)
    assert_allclose(sol.y[1][:2], 6 * way)


@pytest.mark.parametrize(("mu", "speed"), [(0.1, 4.7), (0.5, 5 / 1.4)])
def test_an_impact_rubs_against_the_sliding(mu, speed):
    """The normal impulse is 3. With much friction the ball leaves rolling."""
    p = PUCK | dict(mu=mu, static=mu, grip=1.0, e=0.5)
    _, _, _, (_, after) = log(run(BALL, 0.25, [0, 0, 0.2, 0, 0], [3, 4, 0, 0, 0], p))
    assert_allclose(after[0, :3], [0.6 * speed, 0.8 * speed, 1])
