"""A ball, a block, a bead and a disc, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.mechanics.mechanisms import DISC, Disc, log, run

ORIGIN = [0.0, 0.0, 0.0]


def close(actual, expected, atol=1e-8):
    assert_allclose(actual, expected, rtol=0, atol=atol)


def test_a_ball_bounces_and_then_slides_on():
    flying, landed = (run(DISC, t, [0, 5, 0], [1, 0, 0], Disc(e=0.5)) for t in (1.5, 4.0))
    close(flying.y[0], [1.5, 1.25, 0])
    close(landed.y, [[4, 0, 0], [1, 0, 0]], 1e-12)
    t, kinds, _, _ = log(landed)
    assert landed.ok and set(kinds) == {"impact"}
    close(t, 3 - 2 * 0.5 ** np.arange(len(t)))
    assert t[-1] > 3 - 1e-5


@pytest.mark.parametrize(("radius", "mu", "share"), [(0, 0, 2 / 3), (0.2, np.inf, 10 / 17)])
def test_a_bead_and_a_rolling_ball_leave_a_sphere(radius, mu, share):
    p = Disc(dome=1.0, radius=float(radius), inertia=0.4 * radius**2 or 1.0, mu=float(mu))
    arm, c = 1 + radius, share * np.cos(0.1)
    sol = run(DISC, 2.0, [arm * np.sin(0.1), arm * np.cos(0.1), 0], ORIGIN, p)
    _, kinds, (q, _), _ = log(sol)
    assert kinds == ["liftoff"]
    close([q[0, 1] / arm, sol.y[1][0]], [c, c * np.sqrt(10 * arm * c)])
    close(np.hypot(*q[0, :2]), arm, 1e-14)


def test_a_sliding_block_stops():
    sol = run(DISC, 2.0, ORIGIN, [3, 0, 0], Disc(mu=0.5))
    close(sol.y, [[0.9, 0, 0], ORIGIN], 1e-12)
    assert log(sol)[1] == ["stick"]


@pytest.mark.parametrize("excess", [-1e-3, -1e-9, 0, 1e-9, 1e-3])
def test_a_block_slides_only_beyond_the_angle_of_friction(excess):
    slope = np.arctan(0.5) + excess
    sol = run(DISC, 2.0, ORIGIN, ORIGIN, Disc(mu=0.5, slope=float(slope)))
    assert sol.ok
    close(sol.y[0][0], 20 * max(np.sin(slope) - 0.5 * np.cos(slope), 0), 1e-13)


def test_a_belt_drags_a_block_until_the_spring_wins():
    sol = run(DISC, 5.0, ORIGIN, [1, 0, 0], Disc(mu=0.3, belt=1.0, spring=1.0))
    t, kinds, _, _ = log(sol)
    assert kinds == ["slip"]
    close([*t, sol.y[0][0]], [3, 3 + np.sin(2)])


def test_dry_friction_takes_the_same_from_each_swing():
    sol = run(DISC, 20.0, [10.5, 0, 0], ORIGIN, Disc(mu=0.1, spring=1.0))
    t, _, (q, _), _ = log(sol)
    close(t, np.pi * np.arange(1, 6))
    close([*q[:, 0], sol.y[0][0]], [-8.5, 6.5, -4.5, 2.5, -0.5, -0.5])


@pytest.mark.parametrize(("mu", "kind", "x"), [(0.2, "stick", 6.25), (np.inf, "jam", 6)])
def test_a_sliding_disc_begins_to_roll(mu, kind, x):
    sol = run(DISC, 3.0, [0, 1, 0], [3, 0, 0], Disc(radius=1.0, inertia=0.5, mu=mu))
    assert log(sol)[1] == [kind]
    close([sol.y[0][0], *sol.y[1]], [x, 2, 0, 2])


@pytest.mark.parametrize(("g", "x"), [(1e-6, 1), (0.0, np.cos(2))])
def test_infinite_friction_holds_only_under_a_normal_force(g, x):
    sol = run(DISC, 2.0, [1, 0, 0], ORIGIN, Disc(mu=np.inf, spring=1.0, g=g))
    close(sol.y[0], [x, 0, 0])


def test_a_bead_does_not_drift_off_a_sphere():
    """A spring holds it near the top, where it swings about a hundred times."""
    start = [np.sin(0.3), np.cos(0.3), 0]
    sol = run(DISC, 200.0, start, ORIGIN, Disc(dome=1.0, spring=20.0))
    (q, v), (_, kinds, (turns, _), _) = sol.y, log(sol)
    assert sol.ok and sol.t == 200 and set(kinds) == {"stick"}  # It turns, and never lifts off.
    close(np.hypot(turns[:, 0], turns[:, 1]), 1, 1e-14)
    close([np.hypot(q[0], q[1]), q @ v], [1, 0], 1e-14)
    potential = lambda q: 10 * q[1] + 10 * q[0] ** 2
    close(v @ v / 2 + potential(q), potential(start), 1e-7)


def test_a_heaving_floor_throws_a_ball_and_catches_it_in_every_cycle():
    sol = run(DISC, 20 * np.pi, ORIGIN, [0, 10.5, 0], Disc(lift=10.5, e=0.7))
    t, kinds, _, _ = log(sol)
    assert sol.ok
    close(t[np.array(kinds) == "liftoff"], np.arcsin(10 / 10.5) + 2 * np.pi * np.arange(10))


@pytest.mark.parametrize("p", [Disc(mu=-0.1), Disc(mu=np.nan), Disc(e=-0.1), Disc(e=np.nan)])
def test_a_coefficient_that_is_computed_is_checked_in_the_run(p):
    assert run(DISC, 2.0, [0, 1, 0], [1, 0, 0], p).result == hj.RESULTS.invalid_contact


def test_other_failures_have_names():
    assert run(DISC, 1.0, [0, 1, 0], ORIGIN, Disc(inertia=0.0)).result == hj.RESULTS.singular_mass
    assert run(DISC, 1.0, [0, -1e-3, 0], ORIGIN, Disc()).result == hj.RESULTS.outside_patch


@pytest.mark.slow
def test_gradients_in_a_compiled_batch():
    def end(weights, q, v, p):
        return weights @ run(DISC, 1.5, q, v, p, record=False).y[0]

    x, z, c = [1.0, 0, 0], [0, 1.0, 0], 2 / 3 * np.cos(0.1)
    members = [
        (x, ORIGIN, [3.0, 0, 0], Disc(mu=0.5)),
        (z, [0, 5.0, 0], [1.0, 0, 0], Disc(e=0.5)),
        (x, ORIGIN, ORIGIN, Disc()),  # With no friction, a block at rest is not stuck.
        (x, ORIGIN, ORIGIN, Disc(mu=0.05, ramp=1.0)),  # x = (t - 10 mu)³ / 6
        (x, [0, 0.05, 0], [3.0, 0, 0], Disc(e=0.5, mu=0.5)),  # It stops after its last bounce.
        (x, [np.sin(0.1), np.cos(0.1), 0], ORIGIN, Disc(dome=1.0)),
    ]
    stack = lambda *rows: np.array(rows)
    batch = jax.tree.map(stack, *members, is_leaf=lambda x: isinstance(x, list))
    by_v, by = jax.jit(jax.vmap(jax.grad(end, (2, 3))))(*batch)
    close([by.mu[0], by_v[0, 0]], [-1.8, 0.6])
    close(by.e[1], 5)
    close(by_v[2, 0], 1.5)
    close(by.mu[3], -5)
    close(by_v[4, 0], 0.6, 1e-6)
    # Gravity only sets the pace: g ∂x/∂g = (t / 2) ∂x/∂t.
    close(by.g[5], 1.5 / 20 * c * np.sqrt(10 * c), 1e-7)


def test_the_forces_and_modes_along_a_run():
    t, v = np.array([0.0, 0.0, 0.0, 1.0]), np.array([[3.0, 0, 0], ORIGIN, ORIGIN, ORIGIN])
    q = np.array([ORIGIN, [0, 2.0, 0], [7.0, 0, 0], ORIGIN])
    floor = DISC.contacts(t, (q, v), Disc(mu=0.5, ramp=2.0, spring=1.0))["floor"]
    close(floor.gap, [0, 2, 0, 0])
    close(floor.normal, [10, 0, 10, 10])
    close(floor.tangential, [-5, 0, 5, -2])
    assert floor.closed.tolist() == [True, False, True, True]
    assert floor.slipping.tolist() == [True, False, True, False]
    with pytest.raises(ValueError, match="must begin with the shape of `t`"):
        DISC.contacts(t, (jnp.zeros(3), jnp.zeros(3)), Disc())


@pytest.mark.parametrize("stiffness", [1e4, 1e6, 1e8])
def test_a_liftoff_that_the_time_brings_about_against_the_state(stiffness):
    """A slider moves at unit speed. What presses it down grows with its place, and falls a little
    faster with the time, so the normal force is `1 - t`."""

    def force(t, q, v, args):
        return jnp.array([0.0, t - 1 + stiffness * (t - q[0])])

    slider = hj.mechanical(
        lambda t, q, v, args: v @ v / 2, {"floor": hj.Contact(lambda t, q, args: q[1])}, force=force
    )
    sol = hj.simulate(slider, 0.0, 2.0, (jnp.zeros(2), jnp.array([1.0, 0.0])))
    assert sol.events.count <= 3
    assert sol.y[0][1] == pytest.approx(1 / 6, abs=1e-6)
