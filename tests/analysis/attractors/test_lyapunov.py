"""The hopper's figures come from tests/references/orbits_hopper.py."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj

LINEAR = hj.Atlas({"only": hj.Patch(lambda t, y, a: a @ y)})


def test_hopper():
    m = hj.models.hopper()
    period = 1.276958847012
    times = dict(t0=0.0, t1=180 * period, transient=80 * period)
    exponents = hj.lyapunov(m.atlas, y0=m.y0, args=m.args, **times)
    assert_allclose(exponents, [0, -0.20453079], atol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e12])
@pytest.mark.parametrize("y0", [[1.0, 1.0], [0.0, 0.0]], ids=["moving", "at rest"])
def test_a_wide_spectrum_neither_overflows_nor_loses_its_small_end(unit, y0):
    basis = np.array([[1.0, 2.0], [-1.0, 0.5]])
    a = basis @ np.diag([-0.01, -200.0]) @ np.linalg.inv(basis) / unit
    exponents = hj.lyapunov(LINEAR, 0.0, 5 * unit, jnp.array(y0), a, transient=unit)
    assert_allclose(exponents * unit, [-0.01, -200], rtol=1e-6)


def test_growth_past_the_range_of_floats_around_a_state_at_rest():
    a = jnp.array([[3.0, 10.0], [-10.0, 3.0]])
    assert_allclose(hj.lyapunov(LINEAR, 0.0, 250.0, jnp.zeros(2), a), [3, 3], rtol=1e-6)


def test_elements_of_very_different_sizes():
    w = 1e15
    a = jnp.array([[0, 1], [-2 * w**2, -3 * w]])
    exponents = hj.lyapunov(LINEAR, 0.0, 60 / w, jnp.array([1.0, 0.0]), a, transient=30 / w)
    assert_allclose(exponents / w, [-1, -2], rtol=1e-6)


@pytest.mark.parametrize("t1, transient", [(1.0, 1.0), (1.0, -0.5), (-1.0, 0.0), (np.inf, 0.0)])
def test_times_that_leave_nothing_to_average(t1, transient):
    with pytest.raises(eqx.EquinoxRuntimeError, match="transient"):
        hj.lyapunov(LINEAR, 0.0, t1, jnp.ones(2), -jnp.eye(2), transient=transient)


def test_a_blow_up_is_an_error():
    with pytest.raises(eqx.EquinoxRuntimeError, match="nonfinite"):
        hj.lyapunov(LINEAR, 0.0, 1000.0, 1e290 * jnp.ones(2), jnp.eye(2))


# y' = a y + k y_held, with y sampled once in each period.
HOLD = hj.Atlas(
    {
        "hold": hj.Patch(
            lambda t, y, p: p["a"] * y + p["u"],
            {"sample": hj.after(lambda t, y, p: p["period"], hj.Transition("hold"))},
            on_entry=lambda t, y, p: p | {"u": p["k"] * y},
        )
    }
)


def held(k):
    args = {"a": 1.0, "k": k, "period": 0.5}
    return hj.lyapunov(HOLD, 0.0, 100.25, 1.0, args, transient=0.25)[0]


def held_exactly(k):
    return jnp.log(jnp.abs(jnp.exp(0.5) + k * jnp.expm1(0.5))) / 0.5


@pytest.mark.slow
def test_pieces_neither_restart_a_timer_nor_sample_again_and_the_gradient_is_exact():
    ks = jnp.array([-1.5, -3.5])
    found = jax.vmap(jax.value_and_grad(held))(ks)
    assert_allclose(found, jax.vmap(jax.value_and_grad(held_exactly))(ks), rtol=1e-6)


# v' = current - v up to 1. Then v is held at 0 for a time, or for good, or the run stops.
NEURON = hj.Atlas(
    {
        "charging": hj.Patch(
            lambda t, v, p: p["current"] - v,
            {
                "spike": hj.Boundary(
                    lambda t, v, p: 1 - v,
                    [
                        hj.Stop(when=lambda t, v, p: p["rest"] == 0),
                        hj.Transition("leaking", when=lambda t, v, p: p["rest"] < 0),
                        hj.Transition("resting", lambda t, v, p: 0.0),
                    ],
                )
            },
        ),
        "resting": hj.Patch(
            lambda t, v, p: 0.0,
            {"wake": hj.after(lambda t, v, p: p["rest"], hj.Transition("charging"))},
        ),
        "leaking": hj.Patch(lambda t, v, p: -3 * v),
    }
)


def neuron(t1, rest, **options):
    return hj.lyapunov(NEURON, 0.0, t1, 0.0, {"current": 2.0, "rest": rest}, **options)


def test_a_perturbation_survives_a_refractory_period_in_the_timer():
    period = np.log(2) + 5
    assert_allclose(neuron(50.1 * period, 5.0, transient=0.1 * period), [0], atol=1e-7)
    assert_allclose(neuron(500.5 * period, 5.0), [0], atol=1e-3)


def test_the_time_of_an_old_event_is_not_a_neutral_direction():
    assert_allclose(neuron(500.0, -1.0, transient=2.0), [-3], rtol=1e-6)


def test_a_run_that_stops_has_no_exponents():
    assert jnp.isnan(neuron(10.0, 0.0, throw=False)).all()
    with pytest.raises(eqx.EquinoxRuntimeError, match="Stop"):
        neuron(10.0, 0.0)


@pytest.mark.slow
def test_sliding_collapses_one_direction_and_leaves_the_next_alone():
    side = lambda sign: lambda t, y, _: {"a": sign, "b": -0.5 * y["b"]}
    relay = hj.filippov(side(-1.0), side(1.0), lambda t, y, _: y["a"])
    for transient in (0.0, 3.0):
        exponents = hj.lyapunov(relay, 0.0, 20.0, {"a": 1.0, "b": 1.0}, transient=transient)
        assert_allclose(exponents, [-0.5, -np.inf], rtol=1e-6)


def test_a_chaotic_map_in_single_precision_and_the_budget_of_events():
    tick = hj.every(1.0, hj.Transition("only", lambda t, x, r: r * jnp.minimum(x, 1 - x)))
    tent = hj.Atlas({"only": hj.Patch(lambda t, x, r: 0 * x, {"tick": tick})})
    integrator = hj.Integrator(max_events=5000)
    run = lambda t1: hj.lyapunov(
        tent, 0.0, t1, jnp.float32(0.3), jnp.float32(1.9), integrator=integrator
    )
    assert run(4000.0).dtype == jnp.float32
    assert_allclose(run(4000.0), [np.log(1.9)], rtol=1e-4)
    with pytest.raises(eqx.EquinoxRuntimeError, match="max_events_reached"):
        run(6000.0)
