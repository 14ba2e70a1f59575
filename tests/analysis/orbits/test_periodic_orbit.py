"""The figures that have no closed form come from tests/references/orbits_*.py."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj

HOPPER = hj.models.hopper()


def close(found, expected, tolerance=1e-8):
    assert_allclose(found, expected, rtol=0, atol=tolerance)


def gait(tau, y0=(1.5, 0.0), **options):
    args = HOPPER.args._replace(tau=tau)
    return hj.periodic_orbit(HOPPER.atlas, HOPPER.section, jnp.array(y0), args, **options)


def assert_refused(solve, cause):
    orbit = solve(throw=False)
    assert orbit.result == hj.RESULTS.not_converged
    assert not orbit.ok and not orbit.stable and orbit.period == 0
    with pytest.raises(eqx.EquinoxRuntimeError, match=cause):
        solve(throw=True)


def test_hopper_gait():
    orbit = gait(41.86)
    close(orbit.y, [1.379825236009, 0])
    close(orbit.period, 1.276958847012)
    close(orbit.multipliers, [-0.77014429], 1e-6)
    close(np.log(abs(orbit.multipliers[0])) / orbit.period, -0.20453079, 1e-6)
    assert orbit.ok and orbit.stable and orbit.names[orbit.patch] == "flight"
    assert "stable, period 1.27696" in repr(orbit) and "height 1.37983" in repr(orbit)


def test_monodromy_carries_the_field_onto_itself():
    monodromy = gait(41.86).monodromy
    close(monodromy @ np.array([0, -9.81]), [0, -9.81], 1e-6)
    close(np.sort(np.linalg.eigvals(monodromy)), [-0.77014429, 1], 1e-6)


def test_hopper_unstable_gait():
    orbit = gait(68.5)
    close(orbit.y[0], 1.730178820582)
    close(orbit.multipliers, [-1.11438201], 1e-6)
    assert orbit.ok and not orbit.stable


@pytest.mark.parametrize("y0", [(6.0, 0.0), (1.01, 0.0), (1.2, 3.0), (2.0, -4.0), (0.6, -1.0)])
def test_a_rough_guess_off_the_section_is_enough(y0):
    close(gait(41.86, y0).y, [1.379825236009, 0])


@pytest.mark.slow
def test_hopper_limp_and_a_single_hop_run_twice():
    limp = gait(68.5, (2.3, 0.0), returns=2)
    close(limp.y[0], 2.400452959052)
    close(limp.period, 2.763373877959)
    close(limp.multipliers, [0.48845074], 1e-6)
    close(gait(68.5, (1.1, 0.0), returns=2).y[0], 1.113432568071)
    twice = gait(41.86, returns=2)
    close(twice.period, 2 * 1.276958847012)
    assert (limp.least_returns, twice.least_returns) == (2, 1)


def test_a_hopper_too_weak_to_hop_has_no_orbit():
    assert_refused(lambda throw: gait(5.0, throw=throw), "not_converged.*returning.*zeno")
    close(gait(5.0, throw=False).y, [1.5, 0], 0)


@pytest.mark.slow
def test_gradient_of_the_apex_is_not_spoilt_by_failed_members():
    def apexes(tau):
        member = lambda shift, y0: gait(tau + shift, y0, throw=False)
        guesses = jnp.array([[1.5, 0], [1.5, 0], [jnp.nan, 0]])
        orbits = jax.vmap(member)(jnp.array([0, -37.0, 0]), guesses)
        return jnp.sum(jnp.where(orbits.ok, orbits.y[:, 0], 0)), orbits.ok

    slope, ok = jax.jit(jax.grad(apexes, has_aux=True))(41.86)
    assert ok.tolist() == [True, False, False]
    close(slope, 0.0148187859)


@pytest.mark.slow
def test_second_derivative_through_a_closure():
    def period(current):
        spike = hj.Boundary(lambda t, v, _: 1 - v, hj.Transition("up", lambda t, v, _: 0 * v))
        neuron = hj.Atlas({"up": hj.Patch(lambda t, v, _: current - v, {"spike": spike})})
        orbit = hj.periodic_orbit(neuron, hj.Section.at("up", "spike"), 0.3)
        assert orbit.multipliers.shape == (0,)
        return orbit.period

    slope = lambda current: jax.jvp(period, (current,), (1.0,))
    (value, first), (_, second) = jax.jit(lambda i: jax.jvp(slope, (i,), (1.0,)))(2.0)
    close([value, first, second], [np.log(2), -1 / 2, 3 / 4])


@pytest.mark.slow
def test_both_gaits_of_a_walker_whose_reset_loses_rank():
    m = hj.models.simplest_walker()
    long = hj.periodic_orbit(m.atlas, m.section, m.y0, m.args)
    close(long.y[:2], [0.2003109005, -0.1998324729])
    close(long.multipliers, [-0.1900998 + 0.5575988j, -0.1900998 - 0.5575988j, 0], 1e-6)
    short = hj.periodic_orbit(m.atlas, m.section, jnp.array([0.194, -0.204, 0.39, -0.015]), m.args)
    close(short.y[:2], [0.1939373698, -0.2038669274])
    close(short.multipliers, [4.003864, 0.459590, 0], 1e-6)


def test_bounces_that_die_out_are_not_an_orbit():
    m = hj.models.bouncing_ball()

    def solve(e=0.8, throw=True):
        section, y0 = hj.Section.at("air", "floor"), jnp.array([0.0, 3.0])
        return hj.periodic_orbit(m.atlas, section, y0, m.args._replace(e=e), throw=throw)

    assert_refused(solve, "takes no time")
    elastic = solve(e=1.0)
    close([*elastic.y, elastic.period, *elastic.multipliers], [0, 3, 6 / 9.81, 1])
    assert not elastic.stable


def hopf(t, s, growth):
    """In polar form, r' = r (growth - r^2) and the angle turns at rate 1 about (1, 0)."""
    x, y = s["x"] - 1, s["y"][0]
    radial = growth - x**2 - y**2
    return {"x": radial * x - y, "y": jnp.array([radial * y + x])}


HOPF = hj.Atlas({"plane": hj.Patch(hopf)})
AXIS = hj.Section(lambda t, s, _: s["y"][0], direction="up")


def test_a_smooth_cycle_in_float32_with_a_pytree_state_and_its_equilibrium():
    dtype, tolerance = "float32", 5e-4

    def solve(offset=(0.3, 0), growth=-0.1, throw=True):
        y0 = {"x": jnp.array(1 + offset[0], dtype), "y": jnp.array([offset[1]], dtype)}
        return hj.periodic_orbit(HOPF, AXIS, y0, jnp.array(growth, dtype), throw=throw)

    # From the first Newton's method alone falls into the equilibrium.
    for offset in ((0.02, 0), (0.2, 0.3), (0.2, -0.3), (-0.2, 0.3), (-0.2, -0.3), (-0.3, 0)):
        orbit = solve(offset, 0.09)
        close([orbit.y["x"], orbit.period], [1.3, 2 * np.pi], tolerance)
        close(orbit.multipliers, [np.exp(-4 * np.pi * 0.09)], tolerance)
        assert orbit.y["x"].dtype == orbit.period.dtype == dtype
    assert_refused(solve, "equilibrium")


def test_a_cycle_of_the_field_behind_a_wall_is_no_orbit():
    wall = hj.Boundary(lambda t, s, _: s["y"][0] - 0.5, hj.Stop())
    atlas = hj.Atlas({"plane": hj.Patch(hopf, {"wall": wall})})
    section = hj.Section(AXIS.fn, direction="up", patch="plane")
    y0 = {"x": jnp.array(1.3), "y": jnp.zeros(1)}
    assert not hj.periodic_orbit(atlas, section, y0, 0.09, throw=False).ok


def test_a_section_in_the_middle_of_a_cascade_does_not_skip_the_rest():
    """Each spike kicks a leaky cell over its threshold, at which it has to be reset."""
    kick = hj.Transition("on", lambda t, v, _: jnp.array([0, v[1] + 1.2]))
    empty = hj.Transition("on", lambda t, v, _: jnp.array([v[0], 0]))
    boundaries = {
        "driver": hj.Boundary(lambda t, v, _: 1 - v[0], kick),
        "cell": hj.Boundary(lambda t, v, _: 1 - v[1], empty),
    }
    cells = hj.Atlas({"on": hj.Patch(lambda t, v, _: jnp.array([1, -3 * v[1]]), boundaries)})
    section = hj.Section.at("on", "driver")
    solve = lambda throw: hj.periodic_orbit(cells, section, jnp.zeros(2), throw=throw)
    assert_refused(solve, "last event of that instant")


def table_multipliers(amplitude, e, phase):
    """From the closed form of the map from one impact to the next."""
    trace = 1 + e**2 - (1 + e) ** 2 * amplitude * np.sin(phase)
    return sorted(np.roots([1, -trace, e**2]), key=lambda m: (-round(abs(m), 12), -m.imag))


@pytest.mark.slow(but=["None"])
@pytest.mark.parametrize("forcing_period", [None, 2 * np.pi])
def test_the_phase_of_the_forcing_is_solved_for(forcing_period):
    m = hj.models.ball_on_table(phase=0.0)
    section, phase = hj.Section.at("air", "impact"), np.arccos(np.pi / 3 / 1.2)
    for sign in (1, -1):
        t0 = sign * 0.45
        y0 = jnp.array([1.2 * np.sin(t0), 3.1])
        orbit = hj.periodic_orbit(
            m.atlas, section, y0, m.args, t0=t0, forcing_period=forcing_period
        )
        close([orbit.t, orbit.period], [sign * phase, 2 * np.pi])
        close(orbit.y, [1.2 * np.sin(sign * phase), np.pi])
        close(orbit.multipliers, table_multipliers(1.2, 0.5, sign * phase), 1e-6)
        close(np.trace(orbit.monodromy), np.sum(orbit.multipliers), 1e-6)
        assert orbit.stable == (sign == 1)


@pytest.mark.slow
def test_a_forced_oscillator_on_a_section_of_the_state():
    m = hj.models.impact_oscillator()
    orbit = hj.periodic_orbit(m.atlas, hj.Section(lambda t, y, _: y[1]), m.y0, m.args)
    response = 0.3 / (0.36 + 0.08j)
    close([*orbit.y, orbit.t], [abs(response), 0, -np.angle(response) / 0.8])
    close(orbit.period, 2.5 * np.pi)
    close(np.abs(orbit.multipliers), 2 * [np.exp(-0.05 * 2.5 * np.pi)], 1e-6)


@pytest.mark.slow
def test_a_stroboscopic_section_has_to_match_the_forcing():
    m = hj.models.impact_oscillator()

    def solve(period=7.0, t0=0.0, throw=True):
        section = hj.Section.every(period)
        return hj.periodic_orbit(m.atlas, section, m.y0, m.args, t0=t0, throw=throw)

    response = 0.3 / (0.36 + 0.08j)
    for t0, tick in ((0.0, 0.0), (3.0, 2.5 * np.pi)):
        orbit = solve(2.5 * np.pi, t0)
        close([*orbit.y, orbit.t], [response.real, -0.8 * response.imag, tick])
    assert_refused(solve, "whole number of periods")


@pytest.mark.slow
def test_gradient_of_the_modulus_of_a_complex_pair():
    def field(t, y, damping):
        """The orbit is at rest, so the state alone would put no limit on the steps."""
        return jnp.array([y[1], -(2 + 0.1 * jnp.cos(t)) * y[0] - damping * y[1]])

    atlas, section = hj.Atlas({"free": hj.Patch(field)}), hj.Section.every(2 * np.pi)
    radius = lambda c: jnp.abs(hj.periodic_orbit(atlas, section, jnp.zeros(2), c).multipliers[0])
    close(jax.jit(jax.grad(radius))(0.2), -np.pi * np.exp(-0.2 * np.pi))


@pytest.mark.slow
def test_a_section_inside_a_timed_epoch_is_refused():
    switch = lambda to: {"timer": hj.after(1.0, hj.Transition(to))}
    rise = hj.Patch(lambda t, y, _: 1 - y, switch("fall"))
    atlas = hj.Atlas({"rise": rise, "fall": hj.Patch(lambda t, y, _: -y, switch("rise"))})
    inside = hj.Section(lambda t, y, _: y - 0.5, direction="up")
    assert_refused(lambda throw: hj.periodic_orbit(atlas, inside, 0.5, throw=throw), "Section.at")
    orbit = hj.periodic_orbit(atlas, hj.Section.at("fall", "timer"), 0.5)
    close([orbit.y, orbit.period, *orbit.multipliers], [1 / (1 + np.e), 2, np.exp(-2)])


@pytest.mark.slow
def test_a_conserved_energy_picks_the_gait_of_a_spring_mass_runner():
    m = hj.models.spring_mass()
    plant = hj.Transition("stance", lambda t, y, p: jnp.array([-0.5, y[1], y[2], y[3]]))
    touchdown = lambda atlas: atlas.patches["flight"].boundaries["touchdown"].transition
    atlas = eqx.tree_at(touchdown, m.atlas, plant)
    energy = lambda t, y, p: y[1] + (y[2] ** 2 + y[3] ** 2) / 2 - p.energy
    for guess, apex, multiplier in ((0.88, 0.87681466, 0.487996), (0.92, 0.91683105, 1.346216)):
        y0 = jnp.array([0.7, guess, 1.2, 0.0])
        orbit = hj.periodic_orbit(atlas, m.section, y0, m.args, conserved=energy)
        close(orbit.y[1], apex)
        close(orbit.multipliers, [multiplier, 0], 1e-6)


def test_a_field_is_traced_once_by_the_search_and_once_for_each_kind_of_run():
    traces = []
    atlas = hj.Atlas({"plane": hj.Patch(lambda *point: traces.append(1) or hopf(*point))})
    y0 = {"x": jnp.array(1.3), "y": jnp.zeros(1)}
    jax.eval_shape(lambda growth: hj.periodic_orbit(atlas, AXIS, y0, growth).period, 0.09)
    assert len(traces) <= 3


def test_a_faulty_field_is_named():
    atlas = hj.Atlas({"plane": hj.Patch(lambda t, y, _: jnp.zeros(3))})
    with pytest.raises(ValueError, match="'plane'.*shape of the state"):
        hj.periodic_orbit(atlas, hj.Section.every(1.0), jnp.ones(2))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (dict(returns=0), ValueError, "at least 1"),
        (dict(returns=1.5), TypeError, "integer"),
        (dict(patch="fligt"), ValueError, "Did you mean 'flight'"),
        (dict(forcing_period=-1.0), ValueError, "positive"),
        (dict(conserved=1.61), TypeError, "function"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        gait(41.86, **options)
