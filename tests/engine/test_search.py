"""Guards that the steps of the state would not resolve, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import BALL, ball, close


def _ripple(t, y, p):
    return jnp.sin(p[0] * t + p[1]) + p[2]


RIPPLE = hj.Atlas(
    {
        "on": hj.Patch(
            lambda t, y, p: 0.0,
            {"zero": hj.Trigger(_ripple, hj.Transition("on"), direction="both")},
        )
    }
)


@pytest.mark.slow
def test_a_fast_guard_that_barely_reaches_zero_is_not_aliased():
    random = np.random.default_rng(0)
    rates, levels = 10 ** random.uniform(0, 2.3, 3000), 1 - 10 ** random.uniform(-6, 0, 3000)
    phases = random.uniform(0, 2 * np.pi, 3000)
    count = lambda p: hj.simulate(RIPPLE, 0.0, 10.0, 0.0, p, record=False).events.count
    found = [count(p) for p in np.column_stack([rates, phases, levels])]
    turns = lambda angle: np.floor(angle / (2 * np.pi))
    passes = lambda root: turns(10 * rates + phases - root) - turns(phases - root)
    roots = np.arcsin(-levels)
    np.testing.assert_array_equal(found, passes(roots) + passes(np.pi - roots))


def _obstacle(t, x, p):
    """Three ways to say that the point (x, 0) is outside a disc, and a bump on its path."""
    kind, centre, radius = p
    distance = jnp.hypot(x - centre, 0.6 * radius)
    bump = jnp.exp(-0.64) - jnp.exp(-(((x - centre) / radius) ** 2))
    forms = [distance - radius, jnp.log(distance / radius), jnp.tanh(distance - radius), bump]
    return jnp.array(forms)[jnp.int32(kind)]


FLIGHT = hj.Atlas({"on": hj.Patch(lambda t, x, p: 1.0, {"hit": hj.Boundary(_obstacle, hj.Stop())})})


@pytest.mark.parametrize(("kind", "radius"), [(0, 1e-4), (1, 1e-4), (2, 1e-4), (3, 1.0)])
def test_a_small_obstacle_in_free_flight(kind, radius):
    centres = np.random.default_rng(0).uniform(5, 99, 200)
    hits = [hj.simulate(FLIGHT, 0.0, 100.0, 0.0, (float(kind), c, radius)).t for c in centres]
    close(hits, centres - 0.8 * radius)


POWER = hj.Atlas(
    {
        "on": hj.Patch(
            lambda t, y, p: p[0] * t ** p[1], {"zero": hj.Boundary(lambda t, y, p: y, hj.Stop())}
        )
    }
)


@pytest.mark.parametrize("power", [1.0, 2.0, 3.0])
def test_with_no_slope_the_motion_decides_at_once(power):
    assert hj.simulate(POWER, 0.0, 1.0, 0.0, (1.0, power)).events.count == 0
    leaving = hj.simulate(POWER, 0.0, 1.0, 0.0, (-1.0, power))
    assert leaving.result == hj.RESULTS.stopped and leaving.t == 0


def test_a_ball_at_rest_on_the_floor_does_not_sink():
    sol = hj.simulate(BALL, 0.0, 1.0, np.zeros(2), ball(), throw=False)
    assert sol.result == hj.RESULTS.zeno and sol.t == 0 and np.all(sol.y == 0)


def test_collisions_that_speed_up_and_recede_are_not_zeno():
    """Galperin's blocks collide floor(π √mass) times, at intervals that fall to 1e-10."""

    def collide(t, y, mass):
        centre = (y[2] + mass * y[3]) / (1 + mass)
        return jnp.concatenate([y[:2], 2 * centre - y[2:]])

    flip = hj.Transition("on", lambda t, y, mass: y * jnp.array([1, 1, -1, 1]))
    boundaries = {
        "wall": hj.Boundary(lambda t, y, mass: y[0], flip),
        "block": hj.Boundary(lambda t, y, mass: y[1] - y[0], hj.Transition("on", collide)),
    }
    blocks = hj.Atlas({"on": hj.Patch(lambda t, y, m: jnp.array([y[2], y[3], 0, 0]), boundaries)})
    sol = hj.simulate(blocks, 0.0, 1e3, jnp.array([1.0, 2, 0, -1]), 1e10, record=False)
    assert sol.events.count == 314159


def test_a_boundary_that_is_approached_for_ever():
    """The guard sinks into its own rounding, which no shorter step could resolve."""
    top = hj.Boundary(lambda t, v, gap: 1 + gap - v, hj.Stop())
    atlas = hj.Atlas({"on": hj.Patch(lambda t, v, gap: 1 - v, {"top": top})})
    integrator = hj.Integrator(rtol=1e-15, atol=1e-15)
    for gap in (1e-14, 3e-14, 1e-13):
        sol = hj.simulate(atlas, 0.0, 100.0, 0.0, gap, integrator=integrator)
        assert sol.events.count == 0 and sol.stats["num_steps"] < 3000
