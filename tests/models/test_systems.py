"""Each model against a closed form, a published figure or an independent solver.

Figures with no closed form are SciPy's, from references/gallery_walkers.py and
references/gallery_oscillators.py.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from hybjax import models

TIGHT = hj.Integrator(rtol=1e-11, atol=1e-13)
assert_allclose = functools.partial(np.testing.assert_allclose, rtol=0)


def orbit(m, guess=None):
    guess = m.y0 if guess is None else jnp.array(guess)
    return hj.periodic_orbit(m.atlas, m.section, guess, m.args, patch=m.patch, integrator=TIGHT)


def simulate(m, t1, y0=None, **options):
    y0 = m.y0 if y0 is None else jnp.array(y0)
    return hj.simulate(m.atlas, 0.0, t1, y0, m.args, patch=m.patch, integrator=TIGHT, **options)


def follow(m, name, stop, guess=None):
    """The branch from the model's own parameters. Its first orbit saves compiling `orbit`."""
    args_at, start = lambda p: m.args._replace(**{name: p}), getattr(m.args, name)
    guess = m.y0 if guess is None else jnp.array(guess)
    return hj.continuation(
        m.atlas, m.section, guess, args_at, start, stop, patch=m.patch, integrator=TIGHT
    )


def bifurcations(branch):
    """The first parameter value of each kind."""
    return {b.kind: float(b.parameter) for b in reversed(branch.bifurcations)}


def pair(real, imaginary):
    return [complex(real, imaginary), complex(real, -imaginary)]


def test_the_ball_comes_to_rest():
    m = models.bouncing_ball(e=0.5, g=10)
    sol = simulate(m, 5.0, [5.0, 0.0])
    count = int(sol.events.count)
    assert_allclose(sol.events.t[:3], [1, 2, 2.5], atol=1e-10)
    assert sol.events.t[count - 1] == pytest.approx(3, abs=1e-6)
    assert m.atlas.names[sol.patch] == "rest" and np.all(sol.y == 0)


def test_the_thermostat_has_the_period_of_its_two_exponentials():
    m = models.thermostat(heating=3)
    cycle = hj.poincare(m.atlas, m.section, 0.0, m.y0, m.args, patch=m.patch, integrator=TIGHT)
    assert cycle.t[0] == pytest.approx(10 * np.log(21 / 19) + 10 * np.log(11 / 9), abs=1e-9)


def test_rimless_wheel():
    gait, alpha = orbit(models.rimless_wheel()), np.pi / 8
    speed = np.sqrt(4 * 9.81 * np.sin(alpha) * np.sin(0.08)) / np.tan(2 * alpha)
    assert_allclose(gait.y, [0.08 - alpha, speed], atol=1e-9)
    assert_allclose(gait.multipliers, [np.cos(2 * alpha) ** 2], atol=1e-7)


def test_a_slow_rimless_wheel_rocks_to_rest():
    m = models.rimless_wheel()
    sol = simulate(m, 20.0, [0.08 - np.pi / 8, 0.5])
    assert m.atlas.names[sol.patch] == "rest"
    assert_allclose(sol.y, [0.08 - np.pi / 8, 0], atol=1e-12)


@pytest.mark.slow
def test_simplest_walker():
    """The stable gait's state is the figure of Garcia et al., and the rest SciPy."""
    m = models.simplest_walker()
    stable = follow(m, "gamma", 0.016)
    assert_allclose(stable.y[0, :2], [0.2003109005, -0.1998324729], atol=2e-9)
    assert stable.period[0] == pytest.approx(3.88246375, abs=1e-8)
    assert_allclose(stable.multipliers[0], [*pair(-0.1900998, 0.5575988), 0], atol=1e-6)
    assert bifurcations(stable) == {"period_doubling": pytest.approx(0.01508844, abs=1e-8)}
    unstable = follow(m, "gamma", 0.0091, [0.194, -0.204, 0.388, -0.015])
    assert_allclose(unstable.y[0, :2], [0.1939373698, -0.2038669274], atol=2e-9)
    assert_allclose(unstable.multipliers[0], [4.003864, 0.459590, 0], atol=1e-6)


def test_compass_gait():
    gaits = follow(models.compass_gait(), "slope", 0.08)
    assert gaits.period[0] == pytest.approx(0.734460621, abs=1e-8)
    assert_allclose(gaits.multipliers[0], [*pair(-0.2022161, 0.5434150), 0.1313867], atol=1e-6)
    assert np.degrees(bifurcations(gaits)["period_doubling"]) == pytest.approx(4.3909, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("apex, multiplier", [(0.87681466, 0.487996), (0.91683105, 1.346216)])
def test_spring_mass(apex, multiplier):
    gait = orbit(models.spring_mass(), [0.7, round(apex, 2), 1.2, 0.0])
    assert gait.y[1] == pytest.approx(apex, abs=1e-8)
    assert gait.y[1] + gait.y[2] ** 2 / 2 == pytest.approx(1.61, abs=1e-8)
    assert_allclose(gait.multipliers, [multiplier, 0, 0], atol=1e-6)


def test_ball_on_table_fold_and_doubling():
    m, e = models.ball_on_table(), 0.5
    fold = np.pi * (1 - e) / (1 + e)
    doubling = np.sqrt(fold**2 + 4 * (1 + e**2) ** 2 / (1 + e) ** 4)
    assert bifurcations(follow(m, "amplitude", 1.0))["fold"] == pytest.approx(fold, abs=1e-6)
    assert bifurcations(follow(m, "amplitude", 1.6)) == {"period_doubling": pytest.approx(doubling)}


def test_a_dead_ball_rides_the_table_until_it_drops_away():
    m = models.ball_on_table(e=0.1)
    sol = simulate(m, 4.5, [0.1, -1.2])
    release = np.pi + np.arcsin(1 / 1.2)
    age, speed = 4.5 - release, np.sqrt(1.2**2 - 1)
    assert sol.events.t[sol.events.count - 1] == pytest.approx(release, abs=1e-9)
    assert_allclose(sol.y, [1 + speed * age - age**2 / 2, speed - age], atol=1e-9)


def test_impact_oscillator_grazing():
    found = bifurcations(follow(models.impact_oscillator(), "amplitude", 0.4))
    assert found["grazing"] == pytest.approx(np.hypot(0.36, 0.08), abs=1e-6)


def test_a_dead_oscillator_sticks_to_the_wall_until_the_force_turns():
    m = models.impact_oscillator(amplitude=3, e=0.1)
    sol = simulate(m, 2.0, [0.99, 0.0])
    assert sol.events.t[sol.events.count - 1] == pytest.approx(np.arccos(1 / 3) / 0.8, abs=1e-9)
    assert m.atlas.names[sol.patch] == "free" and sol.y[0] < 1


@pytest.mark.slow
def test_buck_converter():
    """The figures come from matrix exponentials."""
    cycles = follow(models.buck_converter(), "V", 25.0)
    assert_allclose(cycles.y[0], [11.96951154, 0.59157194], atol=1e-8)
    assert_allclose(cycles.multipliers[0], pair(-0.691894, 0.447747), atol=1e-6)
    assert bifurcations(cycles) == {"period_doubling": pytest.approx(24.516573, abs=1e-6)}


def test_the_buck_converter_finds_the_foot_of_its_ramp_at_every_tick():
    sol = simulate(models.buck_converter(), 500.5 * 4e-4, [11.96951154, 0.59157194])
    ticks = sol.events.mask & (sol.events.boundary == 0)
    assert ticks.sum() == 500
    assert np.abs(sol.events.after[ticks] - np.array([[11.96951154, 0.59157194]])).max() < 1e-7


def test_block_on_belt():
    cycle = orbit(models.block_on_belt())
    assert cycle.period == pytest.approx(12.0010313, abs=1e-7)
    assert_allclose(cycle.multipliers, [0], atol=1e-7)  # Sticking forgets the past.


def exponents(m, duration):
    return hj.lyapunov(m.atlas, 0.0, duration, m.y0, m.args, transient=1000.0, patch=m.patch)


def test_izhikevich_exponents():
    """SciPy at 1e-9. The chaotic one is a finite-time mean, known to 0.003."""
    assert_allclose(exponents(models.izhikevich(), 2e5)[1], -0.044398, atol=2e-6)
    chaotic = models.izhikevich(a=0.2, b=2, c=-56, d=-16, I=-99)
    assert_allclose(exponents(chaotic, 2e5)[0], 0.099, atol=0.003)


def test_izhikevich_doubling():
    found = bifurcations(follow(models.izhikevich(), "d", 0.85))
    assert found == {"period_doubling": pytest.approx(0.836669, abs=1e-6)}
