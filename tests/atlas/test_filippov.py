"""Crossing, sliding and leaving a surface that moves or is curved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import hybjax as hj
from tests.systems import TIGHT, close, times

# x chases the surface sin t at the speed u, and can keep up while |cos t| <= u.
CHASE = hj.filippov(lambda t, x, u: -u, lambda t, x, u: u, lambda t, x, u: x - jnp.sin(t))


def test_entry_sliding_and_tangential_exit():
    sol = hj.simulate(CHASE, 0.0, 3.0, 1.5, 0.6, integrator=TIGHT)
    entry, leaving = brentq(lambda t: 1.5 - 0.6 * t - np.sin(t), 0, 2), np.arccos(-0.6)
    close(times(sol), [entry, leaving])
    assert [CHASE.names[i] for i in sol.events.to[:2]] == ["sliding", "above"]
    close(sol.y, 0.8 - 0.6 * (3 - leaving))


def test_crossing():
    sol = hj.simulate(CHASE, 0.0, 0.5, 0.1, 0.2, integrator=TIGHT)
    close(times(sol), [brentq(lambda t: 0.1 - 0.2 * t - np.sin(t), 0, 1)])
    assert CHASE.names[sol.patch] == "below"


def test_the_derivative_through_sliding():
    end = lambda x: hj.simulate(CHASE, 0.0, 3.0, x[0], x[1], integrator=TIGHT, throw=False).y
    close(jax.jit(jax.grad(end))(jnp.array([1.5, 0.6])), [0, np.arccos(-0.6) - 3])


def test_no_drift_off_a_circle_and_no_start_away_from_it():
    spiral = lambda sign: lambda t, y, _: jnp.array([-y[1], y[0]]) + sign * y
    circle = hj.filippov(spiral(-1), spiral(1), lambda t, y, _: y @ y - 1)
    ts, loose = jnp.linspace(10, 5000, 50), hj.Integrator(rtol=1e-5)
    run = lambda patch: hj.simulate(
        circle, 0.0, 5000.0, jnp.array([2.0, 0]), patch=patch, ts=ts, integrator=loose, throw=False
    )
    sol = run(None)
    assert sol.ok and sol.events.count == 1
    close(jnp.linalg.norm(sol.ys, axis=1), 1, 1e-9)
    assert run("sliding").result == hj.RESULTS.outside_patch


@pytest.mark.slow
@pytest.mark.parametrize("patch", [None, "sliding"])
def test_a_start_on_the_surface_loses_a_push_off_it_at_once(patch):
    # A block at rest is held by friction. A small speed v carries it a distance of order v².
    field = lambda side: lambda t, y, _: jnp.array([y[1], 0.3 * jnp.cos(t) - side])
    atlas = hj.filippov(field(1), field(-1), lambda t, y, _: y[1])
    end = lambda y0: hj.simulate(atlas, 0.0, 2.0, y0, patch=patch).y
    close(jax.jacfwd(end)(jnp.array([1.0, 0.0])), [[1, 0], [0, 0]], 1e-12)
