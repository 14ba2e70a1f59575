"""A system of parts is an ordinary atlas."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.parts.parts import (
    chopper,
    integrator,
    one_patch,
    still,
    take_input,
    thermostat,
    ticking,
)

HELD = hj.Discrete(0.0)
sampler = ticking(0.01, take_input)


def sense(t, y, duty):
    return {"chopper": duty, "sensor": y["chopper"]}


sensed = hj.parallel({"chopper": chopper, "sensor": sampler}, sense)
Y0 = {"chopper": 0.0, "sensor": HELD}


def at_tick(duty, t):
    return -12 * jnp.expm1(-t) * jnp.expm1(0.01 * duty) / np.expm1(0.01)


def add_rooms(t, y, duty):
    return {"inner": duty, "room": 0.0, "mean": y["inner"]["sensor"].value}


nested = hj.parallel({"room": thermostat, "inner": sensed, "mean": integrator}, add_rooms)
NESTED_Y0 = {"room": 20.0, "inner": Y0, "mean": 0.0}


def test_a_system_is_a_part_and_can_be_resumed_from_a_pickle():
    options = dict(integrand={"inner.chopper.closed": lambda *_: 1.0, "room.off": lambda *_: 10.0})
    first = hj.simulate(nested, 0, 0.052, NESTED_Y0, 0.3, patch={"room": "off"}, **options)
    sol = hj.resume(nested, pickle.loads(pickle.dumps(first)), 0.1, 0.3, **options)
    assert sol.parts == ("room", "inner.chopper", "inner.sensor", "mean")
    assert_allclose(sol.y["room"], 10 + 10 * np.exp(-0.1))
    assert_allclose(sol.y["mean"], 0.01 * at_tick(0.3, 0.01 * np.arange(10)).sum())
    assert_allclose(first.integral + sol.integral, 1.03)


def test_an_atlas_pickles():
    m = hj.models.thermostat()
    system = pickle.loads(pickle.dumps(hj.parallel({"a": m.atlas, "b": m.atlas})))
    assert system.parts == ("a", "b")
    assert system.state_names == tuple(f"{part}.{x}" for part in "ab" for x in m.atlas.state_names)
    assert repr(system) == repr(hj.parallel({"a": m.atlas, "b": m.atlas}))


def test_saved_states_tables_and_plots_name_the_part():
    ts = np.array([0.001, 0.005, 0.02])
    sol = hj.simulate(sensed, 0.0, 0.02, Y0, 0.3, ts=ts, dense=True)
    assert_allclose(pickle.loads(pickle.dumps(sol)).evaluate(0.01)["chopper"], at_tick(0.3, 0.01))
    assert "in patches 'chopper.closed', 'sensor.on'" in repr(sol)
    assert "opens: chopper.closed -> chopper.open" in repr(sol)
    assert list(hj.to_pandas(sol).part[:3]) == ["chopper", "chopper", "sensor"]
    patches = hj.to_xarray(sol).patch.sel(part="chopper")
    assert list(patches.values) == ["chopper.closed", "chopper.open", "chopper.closed"]
    ax = hj.plot.history(sol, "chopper", ax=matplotlib.figure.Figure().subplots())
    assert ax.get_legend_handles_labels()[1] == ["chopper.closed", "chopper.open", "event"]
    hj.plot.atlas(nested, ax=ax)
    assert "inner.chopper.open" in [text.get_text() for text in ax.texts]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("section", "times"),
    [
        (hj.Section.at("chopper.closed", "opens"), [0.003, 0.013]),
        (hj.Section.every(0.004), [0.004, 0.008]),
        (
            hj.Section(lambda t, y, _: jnp.sin(np.pi * t / 0.002), patch="chopper.open"),
            [0.006, 0.01],
        ),
    ],
)
def test_sections(section, times):
    assert_allclose(hj.poincare(sensed, section, 0.0, Y0, 0.3, n=2).t, times)


def feed_back(t, y, gain):
    return {"control": 0.5 + gain * (6 - y["chopper"]), "chopper": y["control"].value}


def one_period(v, gain):
    return v * np.exp(-0.01) + 12 * np.exp(-0.01) * jnp.expm1(0.01 * (0.5 + gain * (6 - v)))


loop = hj.parallel({"control": sampler, "chopper": chopper}, feed_back)
GUESS = {"control": hj.Discrete(0.5), "chopper": 6.0}
TICK = hj.Section.every(0.01)


@pytest.mark.slow
def test_an_orbit_and_its_multipliers():
    orbit = hj.periodic_orbit(loop, TICK, GUESS, 2.0)
    v = orbit.y["chopper"]
    assert_allclose(one_period(v, 2.0), v, rtol=1e-10)
    assert_allclose(orbit.multipliers, [jax.grad(one_period)(v, 2.0), 0], atol=1e-7)
    assert "in patches 'control.on', 'chopper.closed'" in repr(orbit)


@pytest.mark.slow
def test_a_delay_that_the_state_does_not_hold_gives_no_false_multipliers():
    late = hj.parallel({"chopper": chopper, "control": sampler}, feed_back)
    with pytest.raises(RuntimeError, match="list a part after those whose values it takes"):
        hj.periodic_orbit(late, TICK, GUESS, 2.0)


@pytest.mark.slow
def test_continuation_finds_a_period_doubling():
    branch = hj.continuation(loop, TICK, GUESS, lambda gain: gain, 10.0, 20.0)
    [doubling] = branch.bifurcations
    assert doubling.kind == "period_doubling"
    slope = jax.grad(one_period)(doubling.orbit.y["chopper"], doubling.parameter)
    assert_allclose(slope, -1, atol=1e-6)


@pytest.mark.slow
def test_continuation_names_the_part_that_grazes():
    swing = one_patch(lambda t, x, a: -x + a * jnp.sqrt(2) * jnp.cos(t))
    alarm = one_patch(still, high=hj.Trigger(lambda t, y, x: 1 - x, hj.Transition("on")))
    system = hj.parallel({"x": swing, "alarm": alarm}, lambda t, y, a: {"x": a, "alarm": y["x"]})
    section = hj.Section.every(2 * np.pi)
    branch = hj.continuation(
        system, section, {"x": 0.5, "alarm": hj.Discrete(0)}, lambda a: a, 0.7, 1.3
    )
    [grazing] = branch.bifurcations
    assert (grazing.patch, grazing.boundary) == ("alarm.on", "high")
    assert_allclose(grazing.parameter, 1, rtol=1e-4)


@pytest.mark.slow
def test_lyapunov_exponents_and_an_equilibrium():
    system = hj.parallel({"a": chopper, "b": one_patch(lambda t, x, _: -2 * x)})
    assert_allclose(hj.lyapunov(system, 0.0, 3.0, {"a": 0.0, "b": 1.0}, 0.3), [-1, -2], rtol=1e-5)
    rooms = hj.parallel(
        {"a": thermostat, "b": thermostat}, lambda t, y, _: {"a": y["b"] / 2, "b": 0}
    )
    rest = hj.equilibrium(rooms, {"a": 25.0, "b": 20.0})
    assert_allclose([rest.y["a"], rest.y["b"], *rest.patch, rest.inside], [25, 30, 1, 2, False])


@pytest.mark.slow
def test_tuning_an_ensemble_with_an_implicit_solver():
    implicit = hj.Integrator(solver=diffrax.Kvaerno5())
    run = lambda duty: hj.simulate(sensed, 0.0, 0.1, Y0, duty, integrator=implicit).y["chopper"]
    duties = jnp.array([0.2, 0.5, 0.9])
    assert_allclose(hj.ensemble(run)(duties), at_tick(duties, 0.1), rtol=1e-6)
    quick = lambda duty: hj.simulate(sensed, 0.0, 0.1, Y0, duty).y["chopper"]
    tuned = hj.tune(lambda duty: (quick(duty) - at_tick(0.6, 0.1)) ** 2, 0.3, bounds=(0.1, 0.9))
    assert_allclose(tuned.params, 0.6, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_second_derivatives(backend):
    options = hj.Integrator(backend=backend)
    run = lambda duty: hj.simulate(sensed, 0.0, 0.1, Y0, duty, integrator=options).y["sensor"].value
    assert_allclose(jax.hessian(run)(0.3), jax.hessian(at_tick)(0.3, 0.1), rtol=1e-6)


def test_float32():
    y0 = jax.tree.map(np.float32, Y0)
    v = hj.simulate(sensed, 0.0, 1.0, y0, 0.3).y["chopper"]
    assert v.dtype == np.float32
    assert_allclose(v, at_tick(0.3, 1.0), rtol=1e-4)


def wired(connect):
    return hj.parallel({"chopper": chopper, "sensor": sampler}, connect)


@pytest.mark.parametrize(
    ("system", "y0", "patch", "message"),
    [
        (sensed, {"chopper": 0.0}, None, "y0 has no state for the part 'sensor'"),
        (sensed, Y0 | {"choper": 0.0}, None, "no part 'choper'. Did you mean 'chopper'"),
        (sensed, 0.0, None, "y0 must be a dict"),
        (nested, NESTED_Y0 | {"inner": {"sensor": HELD}}, None, "part 'inner.chopper'"),
        (sensed, Y0, {"sensr": "on"}, "In `patch` there is no part 'sensr'"),
        (sensed, Y0, {"chopper": "shut"}, "`patch` of the part 'chopper'.*no patch 'shut'"),
        (sensed, Y0, 0, "`patch` must be a dict by part"),
        (sensed, Y0, np.array([2, 2]), "The part 'chopper' has no patch with index 2"),
        (wired(lambda t, y, _: {"chopper": 0.5}), Y0, None, "no input for the part 'sensor'"),
        (wired(lambda t, y, _: {"sensor": y["choper"]}), Y0, None, "`connect` raised this"),
        (wired(lambda t, y, _: 0.5), Y0, None, "The result of `connect` must be a dict"),
        (sensed, Y0 | {"sensor": 0.0}, None, "Patch 'sensor.on', boundary 'tick': the reset"),
    ],
)
def test_a_mistake_is_named(system, y0, patch, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        hj.simulate(system, 0.0, 1.0, y0, 0.3, patch=patch)


@pytest.mark.parametrize(
    ("parts", "message"),
    [({}, "is empty"), ([chopper], "must be a dict"), ({"a": 1}, "part 'a' must be an hj.Atlas")],
)
def test_what_is_no_dict_of_atlases_is_refused(parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.parallel(parts)


def test_a_failure_names_its_part():
    charted = hj.Atlas({"on": hj.Patch(lambda t, x, u: u, chart=lambda t, x, u: x < 1)})
    draining = one_patch(lambda t, x, u: -1 - jnp.sqrt(x))
    system = hj.parallel({"room": thermostat, "lift": charted, "tank": draining})
    y0 = {"room": 20.0, "lift": -9.0, "tank": 99.0}
    for change, patch, message in [
        ({"lift": 0.5}, None, "left_chart at t = 0.[45].* in part 'lift'"),
        ({"tank": 0.5}, None, "nonfinite at .* in part 'tank'"),
        ({"lift": 2.0}, None, "outside_patch at t = 0 in part 'lift'"),
        ({"room": 23.0}, "room.on", "outside_patch at t = 0 in patch 'room.on', at boundary 'hot'"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            hj.simulate(system, 0.0, 1.0, y0 | change, 1.0, patch=patch)
