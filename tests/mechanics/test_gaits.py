"""Periodic orbits of mechanisms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj


@pytest.mark.slow
def test_the_woodpecker_pecks():
    m, height = hj.models.woodpecker(), (jnp.array([True, False, False]), False)
    orbit = hj.periodic_orbit(m.atlas, m.section, m.y0, m.args, cyclic=height)
    assert_allclose(orbit.period, 0.14598, atol=5e-6)
    assert_allclose(orbit.y[0][2], -0.5295, atol=5e-5)
    assert_allclose(orbit.multipliers, [-0.839, 0, 0, 0], atol=5e-4)


def along(q, leg, length=1.0):
    """A point of a leg. `q` is the hip's place over the slope, and the angles of the legs."""
    return q[:2] - length * jnp.array([jnp.sin(q[2 + leg]), jnp.cos(q[2 + leg])])


def walker(t, q, v, slope):
    x, u = jax.jvp(lambda q: jnp.stack([q[:2], along(q, 0, 0.5), along(q, 1, 0.5)]), (q,), (v,))
    height = x[:, 1] * jnp.cos(slope) - x[:, 0] * jnp.sin(slope)
    return jnp.array([10.0, 5, 5]) @ ((u**2).sum(1) / 2 - 9.81 * height)


@pytest.mark.slow
def test_the_compass_gait_is_that_of_the_gallery():
    """The figures are from tests/references/gallery_walkers.py."""
    # The swing foot is drawn up as the legs pass, or it would scuff.
    clearance = lambda q: 0.05 * jnp.exp(-100 * (q[2] - q[3] + 0.1) ** 4 / 0.04)
    gaps = lambda t, q, _: jnp.array([along(q, 0)[1], along(q, 1)[1] + clearance(q)])
    slips = lambda t, q, _: jnp.array([along(q, 0)[0], along(q, 1)[0]])
    swap = hj.Transition("motion", lambda t, y, _: tuple(x[np.array([0, 1, 3, 2])] for x in y))
    lifted = hj.Trigger(lambda t, y, _: 1e-3 - along(y[0], 0)[1], swap)
    feet = {"foot": hj.Contact(gaps, slip=slips, friction=jnp.inf)}
    atlas = hj.mechanical(walker, feet, boundaries={"swap": lifted})
    s, c = np.sin(-0.27), np.cos(0.27)
    y0 = jnp.array([s, c, -0.27, 0.27]), jnp.array([1.09 * c, -1.09 * s, 1.09, 0.38])
    distance = jnp.array([True, False, False, False]), False
    orbit = hj.periodic_orbit(atlas, hj.Section.at("motion", "impact"), y0, 0.0525, cyclic=distance)
    assert_allclose(orbit.period, 0.73446062, atol=1e-8)
    expected = [-0.2022161 - 0.5434150j, -0.2022161 + 0.5434150j, 0.1313867]
    assert_allclose(np.sort(orbit.multipliers[:3]), expected, atol=1e-7)
    assert_allclose(orbit.multipliers[3:], 0, atol=1e-7)
