"""The hopper's figures come from tests/references/orbits_hopper.py."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj

HOPPER = hj.models.hopper()
TABLE = hj.models.ball_on_table(phase=0.0)
TRACED = []
with_amplitude = lambda amplitude, e=0.5: TABLE.args._replace(amplitude=amplitude, e=e)


def with_thrust(tau):
    TRACED.append(isinstance(tau, jax.core.Tracer))
    return HOPPER.args._replace(tau=tau)


def close(found, expected, tolerance=1e-6):
    assert_allclose(found, expected, rtol=0, atol=tolerance)


def kinds(branch):
    return [point.kind for point in branch.bifurcations]


def hops(start, stop, y0=HOPPER.y0, args_at=with_thrust, **options):
    return hj.continuation(HOPPER.atlas, HOPPER.section, y0, args_at, start, stop, **options)


@functools.cache
def gaits():
    return hops(41.86, 68.5)


def test_the_hopper_doubles_its_period():
    branch = gaits()
    assert kinds(branch) == ["period_doubling"]
    (onset,) = branch.bifurcations
    close(onset.parameter, 59.028357)
    close(onset.orbit.multipliers, [-1])
    assert branch.reason == "reached_stop" and branch.result == hj.RESULTS.successful
    assert (branch.parameter[0], branch.parameter[-1]) == (41.86, 68.5)
    assert np.all(np.diff(branch.parameter) > 0)
    close(np.asarray(branch.y)[[0, -1], 0], [1.379825236009, 1.730178820582], 1e-8)
    close(branch.orbit(-1).multipliers, [-1.11438201])
    assert np.array_equal(branch.stable, branch.parameter < onset.parameter)
    assert "period_doubling at 59.02835" in repr(branch) and "reached_stop" in repr(branch)


def test_other_values_do_not_trace_again():
    gaits()
    before = sum(TRACED)
    assert len(hops(55.0, 45.0, max_step=0.1).parameter) >= 100
    assert sum(TRACED) == before > 0


def test_the_limp_is_reached_by_switching_branches():
    onset = gaits().bifurcations[0]
    limps = hj.doubled_branch(HOPPER.atlas, HOPPER.section, onset, with_thrust, 68.5)
    close(limps.parameter[0], 59.028357)
    assert limps.reason == "reached_stop" and not limps.bifurcations
    close(limps.y[-1, 0], 2.400452959052, 1e-8)
    close(limps.period[-1], 2.763373877959, 1e-8)
    close(limps.multipliers[-1], [0.48845074])
    assert np.all(limps.orbits.least_returns[1:] == 2) and np.all(limps.stable[1:])


@pytest.mark.parametrize("apex", [2.4, 1.11])
def test_the_limp_ends_where_its_low_hop_grazes(apex):
    limps = hops(68.5, 90.0, jnp.array([apex, 0]), returns=2)
    assert kinds(limps) == ["grazing"] and limps.reason == "grazing"
    (point,) = limps.bifurcations
    close([point.parameter, limps.parameter[-1]], 78.932175)
    assert (point.patch, point.border) == ("decompression", "border_collision")


def test_the_limp_merges_with_the_gait():
    limps = hops(68.5, 50.0, jnp.array([2.4, 0]), returns=2)
    assert kinds(limps) == ["period_doubling"] and limps.reason == "merged"
    close(limps.parameter[-1], 59.028357)


def test_a_gait_run_twice_still_shows_its_doubling():
    twice = hops(50.0, 65.0, returns=2)
    assert kinds(twice) == ["period_doubling"] and np.all(twice.orbits.least_returns == 1)
    close(twice.bifurcations[0].parameter, 59.028357)


def test_it_says_why_it_stopped_and_keeps_its_points():
    short = hops(41.86, 68.5, max_points=5)
    assert short.reason == "max_points" and not short.ok and len(short.parameter) == 5
    none = hops(5.0, 68.5)
    assert none.reason == "no_orbit" and none.result == hj.RESULTS.not_converged
    assert none.y.shape == (0, 2) and "periodic_orbit" in none.message


@pytest.mark.parametrize("section", [hj.Section.at("air", "impact"), hj.Section.every(2 * np.pi)])
def test_the_table_doubles_and_folds(section):
    """On the stroboscopic section the impact passes the tick, exactly at the fold."""
    fold = np.pi / 3
    doubling = np.sqrt(fold**2 + 4 * 1.25**2 / 1.5**4)
    phase = np.arccos(fold / 1.7)
    y0 = jnp.array([1.7 * np.sin(phase), np.pi])
    branch = hj.continuation(TABLE.atlas, section, y0, with_amplitude, 1.7, 0.5, t0=phase)
    assert kinds(branch) == ["period_doubling", "fold"]
    close([point.parameter for point in branch.bifurcations], [doubling, fold])
    assert branch.reason == "turned_back" and branch.parameter[-1] == 1.7
    close(np.prod(branch.multipliers, axis=1), 0.25)
    close(np.sum(branch.multipliers[-1]), 1.25 + 2.25 * 1.7 * np.sin(phase))


@pytest.mark.slow
def test_the_tables_doubling_and_fold_move_with_the_restitution():
    section, phase = hj.Section.at("air", "impact"), np.arccos(np.pi / 3 / 1.7)
    y0 = jnp.array([1.7 * np.sin(phase), np.pi])
    branch = hj.continuation(TABLE.atlas, section, y0, with_amplitude, 1.7, 0.5, t0=phase)
    for point, stop, weight in zip(branch.bifurcations, (0.9, 0.1), (2, 0), strict=True):
        curve = hj.bifurcation_curve(TABLE.atlas, section, point, with_amplitude, 0.5, stop)
        e = curve.second
        assert (e[0], e[-1], curve.reason) == (0.5, stop, "reached_stop")
        fold = np.pi * (1 - e) / (1 + e)
        close(curve.first, np.hypot(fold, weight * (1 + e**2) / (1 + e) ** 2), 1e-8)


@pytest.mark.slow
def test_the_oscillator_is_not_followed_through_the_wall():
    m = hj.models.impact_oscillator()
    args_at = lambda amplitude, omega=0.8: m.args._replace(amplitude=amplitude, omega=omega)
    branch = hj.continuation(m.atlas, m.section, jnp.zeros(2), args_at, 0.0, 0.5)
    assert kinds(branch) == ["grazing"] and branch.reason == "grazing"
    close([branch.bifurcations[0].parameter, branch.parameter.max()], np.hypot(0.36, 0.08))
    (point,) = branch.bifurcations
    assert (point.patch, point.boundary, point.border) == ("free", "impact", "impact")
    curve = hj.bifurcation_curve(m.atlas, m.section, point, args_at, 0.8, 1.1, max_step=0.1)
    assert curve.reason == "reached_stop" and curve.second[-1] == 1.1
    close(curve.first, np.hypot(1 - curve.second**2, 0.1 * curve.second), 1e-7)


def kick(t, y, p):
    """A pair of modulus 0.25 + p, and two real multipliers whose product passes 1 at p = 0.5."""
    c, s = (0.25 + p) * np.cos(1), (0.25 + p) * np.sin(1)
    return jnp.array([c * y[0] - s * y[1], s * y[0] + c * y[1] + 1, 4 * y[2], p * y[3] / 2])


KICKED = hj.Atlas(
    {"wait": hj.Patch(lambda t, y, p: 0 * y, {"tick": hj.every(1.0, hj.Transition("wait", kick))})}
)


def test_a_neimark_sacker_point_is_told_from_a_neutral_saddle():
    section = hj.Section.at("wait", "tick")
    branch = hj.continuation(KICKED, section, jnp.ones(4), lambda p: p, 0.1, 1.0)
    assert kinds(branch) == ["neimark_sacker"]
    close(branch.bifurcations[0].parameter, 0.75)
    close(branch.bifurcations[0].orbit.multipliers, [4, np.exp(1j), np.exp(-1j), 0.375])


@pytest.mark.slow
def test_a_cycle_passes_a_soft_grazing_and_ends_in_its_equilibrium():
    """The radius is sqrt(p), and the circle crosses into a second patch if that exceeds 1/2."""

    def field(t, y, p):
        return (p - y @ y) * y + jnp.array([-y[1], y[0]])

    inner = hj.Patch(field, {"out": hj.Boundary(lambda t, y, p: 0.5 + y[1], hj.Transition("far"))})
    outer = hj.Patch(field, {"in": hj.Boundary(lambda t, y, p: -0.5 - y[1], hj.Transition("near"))})
    atlas = hj.Atlas({"near": inner, "far": outer})
    section = hj.Section(lambda t, y, p: y[1], direction="up")
    branch = hj.continuation(atlas, section, jnp.array([0.7, 0]), lambda p: p, 0.5, -0.5)
    assert kinds(branch) == ["grazing"] and branch.reason == "degenerate"
    close([branch.bifurcations[0].parameter, branch.parameter[-1]], [0.25, 0])
    assert "border_collision in patch 'near', boundary 'out'" in repr(branch)
    close(branch.y[:, 0] ** 2, branch.parameter)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (dict(stop=41.86), ValueError, "equal"),
        (dict(stop=np.inf), ValueError, "`stop` must be one finite number"),
        (dict(args_at=HOPPER.args), TypeError, "`args_at` must be a function"),
        (dict(max_step=0.0), ValueError, "positive"),
        (dict(max_points=0), ValueError, "positive integer"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        hops(**{"start": 41.86, "stop": 68.5, **options})


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="host"):
        jax.jit(lambda stop: hops(41.86, stop))(68.5)
