"""The hopper's figures come from tests/references/orbits_hopper.py."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj


def circling(speed):
    """r' = rate (r - radius) and w' = r - radius - w, turning at a constant speed."""

    def field(t, y, p):
        r = jnp.hypot(y[0], y[1])
        grow = p["rate"] * (1 - p["radius"] / r)
        return jnp.array(
            [grow * y[0] - speed * y[1], grow * y[1] + speed * y[0], r - p["radius"] - y[2]]
        )

    return field


CIRCLE = hj.Atlas(
    {
        "upper": hj.Patch(
            circling(1.0),
            {
                "axis": hj.Boundary(lambda t, y, p: y[1], hj.Transition("lower")),
                "roof": hj.Boundary(lambda t, y, p: 2.0 + 0.3 * y[0] - y[1], hj.Stop()),
            },
        ),
        "lower": hj.Patch(
            circling(2.0), {"axis": hj.Boundary(lambda t, y, p: -y[1], hj.Transition("upper"))}
        ),
    }
)
TOP, PERIOD = hj.Section(lambda t, y, p: y[0]), 1.5 * np.pi
START = jnp.array([0.0, 1.2, 0.1])


def cycle(t1=5.0, radius=1.0):
    return hj.simulate(
        CIRCLE, 0.0, t1, START * radius, {"rate": -0.1, "radius": radius}, dense=True
    )


def circle(rate=10.0, radius=1.0, t1=5.0, **options):
    guess = cycle(t1, radius**0.7)
    return hj.multiple_shooting(CIRCLE, TOP, guess, {"rate": rate, "radius": radius}, **options)


@pytest.mark.slow
def test_an_orbit_too_unstable_for_single_shooting():
    args = {"rate": 10.0, "radius": 1.0}
    assert not hj.periodic_orbit(CIRCLE, TOP, START, args, throw=False).ok
    orbit = circle()
    assert orbit.ok and not orbit.stable
    assert_allclose(orbit.y, [0, 1, 0], atol=1e-9)
    assert_allclose(orbit.period, PERIOD, rtol=1e-9)
    assert_allclose(orbit.multipliers, np.exp([10 * PERIOD, -PERIOD]), rtol=1e-6)


def test_the_monodromy_matrix_keeps_the_trivial_multiplier():
    orbit = circle(rate=-0.5)
    assert orbit.stable
    slow, fast = np.exp([-0.5 * PERIOD, -PERIOD])
    expected = [[1, 0, 0], [0, slow, 0], [0, 2 * (slow - fast), fast]]
    assert_allclose(orbit.monodromy, expected, atol=1e-8)


def test_a_path_through_another_boundary_is_refused():
    # The roof touches the circle of radius 2 / sqrt(1.09) = 1.91565, between two nodes.
    assert_allclose(circle(1.0, 1.9156).y[1], 1.9156)
    orbit = circle(1.0, 1.9157, throw=False)
    assert orbit.result == hj.RESULTS.not_converged
    assert orbit.period == 0 and not orbit.stable
    with pytest.raises(eqx.EquinoxRuntimeError, match="passes through a boundary"):
        circle(1.0, 1.9157)


def test_a_guess_without_a_cycle():
    with pytest.raises(eqx.EquinoxRuntimeError, match="does not come back"):
        circle(t1=3.0)


@pytest.mark.slow
def test_the_hoppers_limp_and_its_unstable_gait():
    m = hj.models.hopper(tau=68.5)
    solve = lambda guess, **options: hj.multiple_shooting(
        m.atlas, m.section, guess, m.args, **options
    )
    hops = lambda tau: hj.simulate(m.atlas, 0.0, 30.0, m.y0, m.args._replace(tau=tau), dense=True)
    limp = solve(hops(68.5), returns=2, segments=10)
    assert limp.least_returns == 2
    assert min(abs(limp.y[0] - np.array([2.400452959052, 1.113432568071]))) < 1e-8
    assert_allclose(limp.period, 2.763373877959, atol=1e-8)
    assert_allclose(limp.multipliers, [0.48845074], atol=1e-6)
    gait = solve(hops(55.0), returns=2, segments=10)
    assert gait.least_returns == 1
    assert_allclose(gait.y, [1.730178820582, 0], atol=1e-8)
    assert_allclose(gait.multipliers, [1.11438201**2], atol=1e-6)


def test_a_forced_system_with_a_clock_and_a_held_sample_and_its_gradient():
    # y' = 3 y + u + 1, where u = k y is sampled at each tick.
    tick = hj.every(1.0, hj.Transition("only"))
    hold = hj.Patch(lambda t, y, u: 3 * y + u + 1, {"tick": tick}, on_entry=lambda t, y, k: k * y)
    atlas = hj.Atlas({"only": hold})
    guess = hj.simulate(atlas, 0.0, 2.0, 0.5, -3.1, dense=True)

    def solved(k):
        orbit = hj.multiple_shooting(atlas, hj.Section.every(1.0), guess, k, segments=5)
        return jnp.stack([orbit.y, orbit.multipliers[0].real, orbit.monodromy[0, 0]])

    def exact(k):
        multiplier = jnp.exp(3) + k * jnp.expm1(3) / 3
        return jnp.stack([-1 / (3 + k), multiplier, multiplier])

    both = lambda fn: jax.jacrev(lambda k: (fn(k),) * 2, has_aux=True)(-2.0)
    assert_allclose(both(solved), both(exact), rtol=1e-7)


table = lambda t, size: size * jnp.sin(t)
bounce = lambda t, y, size: jnp.array([y[0], 1.5 * size * jnp.cos(t) - 0.5 * y[1]])
impact = hj.Boundary(lambda t, y, size: y[0] - table(t, size), hj.Transition("air", bounce))
TABLE = hj.Atlas({"air": hj.Patch(lambda t, y, _: jnp.array([y[1], -1]), {"table": impact})})


@pytest.mark.slow
@pytest.mark.parametrize("segments", [1, 6])
def test_a_ball_on_a_moving_table_whatever_the_segments(segments):
    section = hj.Section.at("air", "table")
    guess = hj.simulate(TABLE, 0.5, 14.0, jnp.array([0.6, 3.1]), 1.2, dense=True)
    solve = lambda **options: hj.multiple_shooting(
        TABLE, section, guess, 1.2, segments=segments, **options
    )
    orbit = solve(forcing_period=2 * np.pi)
    phase = np.arccos(np.pi / 3 / 1.2)
    assert_allclose(orbit.y, [1.2 * np.sin(phase), np.pi], atol=1e-8)
    assert_allclose(orbit.t % (2 * np.pi), phase, atol=1e-8)
    assert_allclose(orbit.multipliers.prod(), 0.25, atol=1e-7)
    assert_allclose(orbit.multipliers.sum(), 1.25 - 2.25 * 1.2 * np.sin(phase), atol=1e-7)
    with pytest.raises(eqx.EquinoxRuntimeError, match="forcing does not repeat"):
        solve(forcing_period=6.2)
    with pytest.raises(ValueError, match="forcing_period"):
        solve()


def test_bad_input():
    with pytest.raises(TypeError, match="hj.periodic_orbit"):
        hj.multiple_shooting(CIRCLE, TOP, START)
    with pytest.raises(ValueError, match="other patches"):
        hj.multiple_shooting(hj.models.hopper().atlas, TOP, cycle())
    with pytest.raises(ValueError, match="at least 1"):
        circle(segments=0)
