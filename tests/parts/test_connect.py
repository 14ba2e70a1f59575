"""Inputs that flow, switch and jump, and the order of the events at one instant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import hybjax as hj
from tests.parts.parts import (
    TIGHT,
    count,
    integrator,
    one_patch,
    ring,
    still,
    take_input,
    ticking,
    weight,
)

ZERO = hj.Discrete(0.0)


def ring_by_scipy(leak):
    t, x, on = 0.0, np.linspace(18.2, 21.8, 10), np.ones(10, bool)
    events = [lambda t, x, i=i: 22 - x[i] if on[i] else x[i] - 18 for i in range(10)]
    for event in events:
        event.terminal = True
    while t < 5:
        field = lambda t, x, on=on: np.where(on, 30, 10) - x + leak * (np.roll(x, -1) - x)
        run = solve_ivp(field, (t, 5), x, "DOP853", events=events, rtol=1e-13, atol=1e-13)
        t, x = run.t[-1], run.y[:, -1]
        on ^= np.array([len(times) > 0 for times in run.t_events])
    return x


def test_a_ring_of_thermostats():
    system, y0 = ring(10)

    def run(leak):
        return jnp.stack(list(hj.simulate(system, 0, 5, y0, leak, integrator=TIGHT).y.values()))

    slope = (ring_by_scipy(0.3 + 1e-5) - ring_by_scipy(0.3 - 1e-5)) / 2e-5
    assert_allclose(run(0.3), ring_by_scipy(0.3), rtol=1e-9)
    assert_allclose(jax.jacrev(run)(0.3), slope, rtol=1e-5, atol=1e-6)


def test_parts_with_one_atlas_are_traced_once():
    calls = []
    part = one_patch(lambda t, x, u: calls.append(None) or u - x)

    def traces(n):
        calls.clear()
        system = hj.parallel(
            {str(i): part for i in range(n)}, lambda t, y, _: {x: y["0"] for x in y}
        )
        jax.eval_shape(lambda: hj.simulate(system, 0, 1, dict.fromkeys(system.parts, 1.0)))
        return len(calls)

    assert traces(2) == traces(30)


@pytest.mark.slow
def test_a_tick_lifts_a_weight_off_the_floor():
    def connect(t, y, k):
        q, v = y["weight"]
        return {"weight": y["control"].value, "control": 10 + k * (1 - q) - 3 * v}

    system = hj.parallel({"weight": weight, "control": ticking(0.1, take_input)}, connect)
    y0 = {"weight": (0.0, 0.0), "control": ZERO}
    run = lambda k: hj.simulate(system, 0.0, 2.0, y0, k).y["weight"][0]

    def exact(k):
        return (
            1
            - jnp.linalg.matrix_power(jnp.array([[1 - 0.005 * k, 0.085], [-0.1 * k, 0.7]]), 19)[
                0, 0
            ]
        )

    assert_allclose(jax.value_and_grad(run)(8.0), jax.value_and_grad(exact)(8.0), rtol=1e-8)
    table = hj.to_pandas(hj.simulate(system, 0.0, 2.0, y0, 8.0))
    assert table.loc[1, ["part", "boundary", "contact"]].tolist() == ["weight", "liftoff", "floor"]


@pytest.mark.slow
@pytest.mark.parametrize("by", ["time", "state"])
def test_a_switch_in_connect_lifts_a_weight(by):
    def connect(t, y, when):
        late = (t if by == "time" else y["ramp"]) > when
        return {"weight": jnp.where(late, 12.0, 0.0), "ramp": 1.0}

    system = hj.parallel({"weight": weight, "ramp": integrator}, connect)
    run = lambda when: hj.simulate(system, 0, 2, {"weight": (0.0, 0.0), "ramp": 0.0}, when)
    assert_allclose(jax.value_and_grad(lambda x: run(x).y["weight"][0])(0.7), [1.3**2, -2.6])


def test_a_reset_reads_the_input_that_set_it_off():
    rises = hj.Trigger(lambda t, y, u: u - 0.5, hj.Transition("on", take_input), direction="up")
    system = hj.parallel(
        {"latch": one_patch(still, rises=rises), "ramp": integrator},
        lambda t, y, level: {"latch": jnp.where(y["ramp"] > level, 7.0, 0.0), "ramp": 0.3},
    )
    run = lambda level: hj.simulate(system, 0, 9, {"latch": ZERO, "ramp": 0.0}, level)
    sols = jax.vmap(run)(jnp.linspace(0.1, 2, 30))
    assert (sols.y["latch"].value == 7).all() and (sols.events.count == 1).all()


def test_a_relay_in_connect_slides():
    system = hj.parallel(
        {"a": integrator, "b": integrator},
        lambda t, y, k: {"a": k * jnp.sign(y["b"] - y["a"]), "b": 0.5},
    )

    def area(k):
        return hj.simulate(
            system, 0, 2, {"a": 0.0, "b": 1.0}, k, integrand=lambda t, y, k: y["a"]
        ).integral

    exact = lambda k: 3 - 0.5 / (k - 0.5)
    assert_allclose(jax.value_and_grad(area)(2.0), jax.value_and_grad(exact)(2.0), rtol=1e-8)


@pytest.mark.slow(but=["first-timer"])
@pytest.mark.parametrize("kind", ["clock", "timer"])
@pytest.mark.parametrize("sensor_first", [True, False], ids=["first", "last"])
def test_ticks_that_differ_by_rounding_fire_in_the_order_of_the_parts(kind, sensor_first):
    add = hj.Transition("on", lambda t, y, u: hj.Discrete(y.value + u))
    control = one_patch(still, tick=(hj.every if kind == "clock" else hj.after)(0.3, add))
    parts = {"sensor": ticking(0.1, count), "control": control}
    system = hj.parallel(
        parts if sensor_first else dict(reversed(parts.items())),
        lambda t, y, _: {"sensor": None, "control": y["sensor"].value},
    )
    sol = hj.simulate(system, 0.0, 30.05, {"sensor": ZERO, "control": ZERO})
    assert sol.y["control"].value == sum(3 * k - (not sensor_first) for k in range(1, 101))


def test_what_a_reset_sets_off_waits_for_the_other_ticks_and_has_the_resets_time():
    """Two counters tick together, so their difference never opens the gate. The first opens it."""
    gate = hj.Atlas(
        {
            "shut": hj.Patch(
                still, {"opens": hj.Boundary(lambda t, x, u: 0.5 - u, hj.Transition("open"))}
            ),
            "open": hj.Patch(lambda t, x, u: 1.0),
        }
    )
    counter = ticking(lambda t, y, period: period, count)

    def connect(t, y, period):
        a, b = y["a"].value, y["b"].value
        return {"by_a": a, "by_difference": a - b, "a": period, "b": 1.0}

    system = hj.parallel({"by_difference": gate, "by_a": gate, "a": counter, "b": counter}, connect)
    y0 = {"by_a": 0.0, "by_difference": 0.0, "a": ZERO, "b": ZERO}
    y, slopes = jax.jvp(lambda period: hj.simulate(system, 0, 1.5, y0, period).y, (1.0,), (1.0,))
    assert_allclose([y["by_difference"], y["by_a"], slopes["by_a"]], [0, 0.5, -1])


def test_a_reset_carries_anothers_trigger_across_its_zero_but_not_its_own():
    flip = lambda t, y, _: hj.Discrete(-y.value)
    edge = lambda read, way: hj.Trigger(read, way, direction="up")
    source = one_patch(
        still,
        tick=hj.every(1.0, hj.Transition("on", flip)),
        own=edge(lambda t, y, _: y.value, hj.Stop()),
    )
    counter = one_patch(still, edge=edge(lambda t, y, u: u, hj.Transition("on", count)))
    system = hj.parallel(
        {"counter": counter, "source": source},
        lambda t, y, _: {"counter": y["source"].value, "source": None},
    )
    sol = hj.simulate(system, 0.0, 7.5, {"counter": ZERO, "source": hj.Discrete(-1.0)})
    assert (sol.t, sol.y["counter"].value) == (7.5, 4)


def test_a_cascade_without_end_is_named():
    leapfrog = hj.Boundary(
        lambda t, y, u: y.value - u, hj.Transition("on", lambda t, y, u: hj.Discrete(u + 1))
    )
    a = one_patch(still, behind=leapfrog, tick=hj.every(2.0, hj.Transition("on", count)))
    system = hj.parallel(
        {"a": a, "b": one_patch(still, behind=leapfrog)},
        lambda t, y, _: {"a": y["b"].value, "b": y["a"].value},
    )
    with pytest.raises(
        RuntimeError, match="zeno at t = 2 in patch '[ab].on', at boundary 'behind'"
    ):
        hj.simulate(system, 0.0, 3.0, {"a": ZERO, "b": ZERO})


@pytest.mark.parametrize(
    ("part", "y0", "cause"),
    [
        (
            hj.mechanical(
                lambda t, q, v, u: v**2 / 2, {"floor": hj.Contact(lambda t, q, u: q - u)}
            ),
            (1.0, 0.0),
            "A gap",
        ),
        (hj.mechanical(lambda t, q, v, u: u * v**2, {}), (1.0, 0.0), "inertia"),
        (hj.filippov(lambda *_: -1.0, lambda *_: 1.0, lambda t, x, u: x - u), 1.0, "jnp.where"),
    ],
    ids=["gap", "mass", "switch"],
)
def test_a_surface_that_another_part_moves_is_refused(part, y0, cause):
    system = hj.parallel(
        {"it": part, "ramp": integrator}, lambda t, y, _: {"it": y["ramp"], "ramp": 1}
    )
    with pytest.raises(ValueError, match=f"The part 'it' gets an input that flows.*{cause}"):
        hj.simulate(system, 0.0, 1.0, {"it": y0, "ramp": 0.5})
