"""What works in a field works in a Lagrangian and in a gap, which are differentiated."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.mechanics.mechanisms import run


@pytest.mark.slow
def test_a_follower_stays_on_its_cam():
    def lift(t):
        angle = 10 * t % (2 * np.pi)
        return jnp.where(angle < np.pi, 0.005 * (1 - jnp.cos(2 * angle)), 0)

    cam = {"cam": hj.Contact(lambda t, q, _: q - lift(t))}
    follower = hj.mechanical(lambda t, q, v, _: v**2 / 2 - 500 * (q + 0.02) ** 2, cam)
    sol = run(follower, 1.4, 0, 0, None)
    assert sol.ok and sol.events.count == 0
    assert_allclose(sol.y[0], lift(1.4), atol=1e-10)


def test_a_rotor_whose_angle_is_wrapped():
    wrapped = lambda q: (q + np.pi) % (2 * np.pi) - np.pi
    rotor = hj.mechanical(lambda t, q, v, _: (v**2 - wrapped(q) ** 2) / 2, {})
    assert_allclose(run(rotor, 3.0, 2 * np.pi + 1, 0, None).y[0], 2 * np.pi + np.cos(3))


def _point(gap, g, **more):
    return hj.mechanical(lambda t, q, v, _: v @ v / 2 - g * q[1], {"it": hj.Contact(gap, **more)})


@pytest.mark.slow
def test_a_point_slides_down_a_terrain_from_a_table():
    gap = lambda t, q, _: q[1] - jnp.interp(q[0], jnp.array([0, 4, 8]), jnp.array([2, 0, 0]))
    assert_allclose(run(_point(gap, 10), 1.0, [1, 1.5], [0, 0], None).y[0], [3, 0.5])


def _outside_box(t, q, _):
    d = abs(q) - 1
    return jnp.linalg.norm(jnp.maximum(d, 0)) + jnp.minimum(d.max(), 0)


@pytest.mark.slow
def test_a_point_strikes_a_signed_distance_and_comes_to_rest_on_it():
    sol = run(_point(_outside_box, 0, restitution=0.8), 1.0, [-2, 0.3], [3, 0], None)
    assert_allclose(sol.y[1], [-2.4, 0], atol=1e-10)
    sol = run(_point(_outside_box, 10, restitution=0.5), 2.0, [0, 2], [0.2, 0], None)
    assert sol.ok
    assert_allclose(sol.y, [[0.4, 1], [0.2, 0]], atol=1e-9)
