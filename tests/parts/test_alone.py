"""A part behaves as it does alone. Where no closed form is at hand, that is the property tested."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.parts.parts import (
    TIGHT,
    chopper,
    count,
    integrator,
    one_patch,
    still,
    take_input,
    ticking,
)

ZERO = hj.Discrete(0)
clock = ticking(0.00713, count)


def beside_clock(atlas):
    return hj.parallel({"clock": clock, "it": atlas})


@pytest.mark.slow(but=["hopper"])
@pytest.mark.parametrize("name", [name for name in hj.models.__all__ if name != "Model"])
def test_a_model_of_the_gallery_beside_a_fast_clock(name):
    m = getattr(hj.models, name)()
    steps = hj.poincare(m.atlas, m.section, 0.0, m.y0, m.args, patch=m.patch, n=2, throw=False)
    end = 0.93 * float(steps.t[steps.mask][-1])
    system = hj.parallel({"clock": ticking(end / 217.3, count), "it": m.atlas})
    alone = hj.simulate(m.atlas, 0.0, end, m.y0, m.args, patch=m.patch, integrator=TIGHT)
    y0 = {"it": m.y0, "clock": ZERO}
    sol = hj.simulate(system, 0.0, end, y0, m.args, patch={"it": m.patch}, integrator=TIGHT)
    assert sol.y["clock"].value == 217
    assert sol.names[sol.patch[1]] == f"it.{alone.names[alone.patch]}"
    own = np.asarray(sol.events.mask & (sol.events.source > 0))
    assert_allclose(sol.events.t[own], alone.events.t[alone.events.mask], atol=1e-7 * end)
    for got, wanted in zip(jax.tree.leaves(sol.y["it"]), jax.tree.leaves(alone.y), strict=True):
        assert_allclose(got, wanted, rtol=1e-6, atol=1e-7)


def test_a_timer_runs_on_through_the_ticks_of_a_sensor():
    system = hj.parallel(
        {"chopper": chopper, "sensor": ticking(0.004, take_input)},
        lambda t, y, duty: {"chopper": duty, "sensor": y["chopper"]},
    )

    def run(duty):
        y0 = {"chopper": 0.0, "sensor": hj.Discrete(0.0)}
        return hj.simulate(system, 0.0, 9.0, y0, duty, record=False).y["chopper"]

    def exact(duty):
        return 12 * (1 - np.exp(-9)) * jnp.expm1(0.01 * duty) / np.expm1(0.01)

    # At 0.4 and 0.8 the timer ends just as the sensor ticks.
    duties = jnp.array([0.4, 0.5, 0.8, 0.123])
    got = jax.vmap(jax.value_and_grad(run))(duties)
    assert_allclose(got, jax.vmap(jax.value_and_grad(exact))(duties), rtol=1e-8)


def test_on_entry_keeps_what_it_made_and_passes_on_a_live_input():
    def latch(t, x, u):
        return {"then": 1 * u, "now": u}

    field = lambda t, x, u: jnp.stack([u["then"], u["now"]])
    part = hj.Atlas({"on": hj.Patch(field, on_entry=latch)})
    system = hj.parallel(
        {"a": part, "b": part, "clock": clock}, lambda t, y, k: {"a": k + t, "b": 2 * t, "clock": 0}
    )
    y0 = {"a": jnp.zeros(2), "b": jnp.zeros(2), "clock": ZERO}
    sol = hj.simulate(system, 1.0, 2.0, y0, 3.0)
    assert_allclose([sol.y["a"], sol.y["b"]], [[4, 4.5], [2, 3]])


def ball(zeno):
    bounce = hj.Transition("air", lambda t, y, e: jnp.array([y[0], -e * y[1]]))
    floor = {"floor": hj.Boundary(lambda t, y, e: y[0], bounce)}
    air = hj.Patch(lambda t, y, e: jnp.array([y[1], -10.0]), floor, zeno=zeno)
    return hj.Atlas({"air": air, "rest": hj.Patch(still)})


def test_each_ball_comes_to_rest_at_its_own_zeno_point():
    resting = ball(hj.Transition("rest", lambda t, y, e: 0 * y))
    apex = hj.Trigger(lambda t, y, speed: speed, hj.Transition("on", count))
    system = hj.parallel(
        {
            "clock": clock,
            "sensor": one_patch(still, apex=apex),
            "a": resting,
            "b": resting,
            "c": resting,
        },
        lambda t, y, _: {"clock": None, "sensor": y["a"][1], "a": 0.5, "b": 0.5, "c": 0.6},
    )
    y0 = dict.fromkeys("abc", jnp.array([5.0, 0.0])) | {"clock": ZERO, "sensor": ZERO}
    sol = hj.simulate(system, 0.0, 5.0, y0)
    escapes = np.asarray(sol.events.mask & (sol.events.boundary == -1))
    assert_allclose(sol.events.t[escapes], [3, 3, 4], rtol=1e-6)
    assert [sol.names[i] for i in sol.patch[2:]] == ["a.rest", "b.rest", "c.rest"]


@pytest.mark.slow
def test_zeno_behaviour_with_no_way_on_names_its_part():
    with pytest.raises(RuntimeError, match="zeno at t = (3|2.99999).* in patch 'it.air'"):
        hj.simulate(beside_clock(ball(None)), 0, 5, {"it": jnp.array([5.0, 0]), "clock": ZERO}, 0.5)


def test_schedules_and_deadlines():
    dose = hj.Transition("on", lambda t, x, u, due: x + jnp.sum(due * jnp.array([1.0, 2.0, 4.0])))
    ends = hj.after(lambda t, x, u: u, hj.Transition("off"), since="patch")
    doses = hj.at(lambda t, x, u: u * jnp.array([0.25, 0.5, 0.5]), dose)
    body = hj.Atlas(
        {"on": hj.Patch(lambda t, x, u: -x, {"dose": doses, "ends": ends}), "off": hj.Patch(still)}
    )
    system = hj.parallel(
        {"a": body, "clock": clock, "b": body}, lambda t, y, u: {"a": u, "b": 2 * u, "clock": 0}
    )

    def run(u):
        sol = hj.simulate(system, 0.0, 3.0, {"a": 0.0, "b": 0.0, "clock": ZERO}, u)
        return sol.y["a"] + 10 * sol.y["b"]

    one = lambda u: jnp.exp(-0.75 * u) + 6 * jnp.exp(-0.5 * u)
    exact = lambda u: one(u) + 10 * one(2 * u)
    assert_allclose(jax.value_and_grad(run)(1.1), jax.value_and_grad(exact)(1.1), rtol=1e-7)


@pytest.mark.slow
def test_sliding_goes_on_through_the_events_of_others():
    relay = hj.filippov(lambda t, x, k: -1.0, lambda t, x, k: k, lambda t, x, k: x - 0.5 - 0.1 * t)
    switched = one_patch(lambda t, x, k: jnp.where(x > 0.5 + 0.1 * t, -1.0, k))
    system = hj.parallel({"clock": clock, "relay": relay, "a": switched, "b": switched})

    def run(k):
        y0 = {"clock": ZERO, "relay": 0.0, "a": 0.0, "b": 2.0}
        area = lambda t, y, k: jnp.stack([y["relay"], y["a"]])
        sol = hj.simulate(system, 0.0, 2.0, y0, k, integrand=area)
        return jnp.append(sol.integral, sol.y["b"])

    exact = lambda k: jnp.array([1.2 - 0.125 / (k - 0.1), 1.2 - 0.125 / (k - 0.1), 0.7])
    assert_allclose(jax.jvp(run, (1.0,), (1.0,)), jax.jvp(exact, (1.0,), (1.0,)), atol=1e-8)


def test_any_parts_stop_ends_the_run():
    full = one_patch(lambda t, x, u: u, full=hj.Boundary(lambda t, x, u: 1 - x, hj.Stop()))
    sol = hj.simulate(hj.parallel({"a": integrator, "b": full}), 0, 9, {"a": 0.0, "b": 0.5}, 2.0)
    assert sol.result == hj.RESULTS.stopped
    assert_allclose([sol.t, sol.y["a"]], [0.25, 0.5])
