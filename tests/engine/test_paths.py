"""What a model may be written with, and what a run does not have to compile or store."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import BALL, DROP, ball, close, rebound

NETWORK = eqx.nn.MLP(2, "scalar", 16, 2, jax.nn.tanh, key=jax.random.key(0))


def _awkward(t, y, p):
    """Free fall, written with a callback, which leaves the whole run to XLA."""
    jax.debug.print("", ordered=False)
    mass = jnp.eye(2).at[jnp.int32(t > 100), 0].set(2.0)
    return jnp.linalg.solve(mass, jnp.array([2 * y[1], -10.0])) + p["gain"] * p["network"](y)


@pytest.mark.slow
def test_solve_scatter_print_and_a_network(capsys):
    floor = hj.Boundary(lambda t, y, p: y[0], hj.Transition("air", rebound))
    atlas = hj.Atlas({"air": hj.Patch(_awkward, {"floor": floor})})

    def second(e):
        args = {"e": e, "gain": 0.0, "network": NETWORK}
        return hj.simulate(atlas, 0.0, 2.2, DROP, args, throw=False).events.t[1]

    es = jnp.array([0.3, 0.5])
    close(jax.jit(jax.vmap(jax.value_and_grad(second)))(es), [1 + 2 * es, [2, 2]])
    jax.effects_barrier()
    assert "\n" in capsys.readouterr().out


def test_small_products_and_updates():
    weights = np.random.default_rng(0).normal(size=(3, 2, 4))

    def field(t, y, w):
        pairs = jnp.einsum("ibk,jbk->bji", w, w[:2])
        rates = jnp.concatenate([pairs.ravel(), w[0, 0] @ w[1].T])
        return rates.at[0].set(3).at[-1].add(2).at[5].multiply(-2).at[99].set(1)

    atlas, native = hj.Atlas({"on": hj.Patch(field)}), hj.Integrator(backend="native")
    sol = hj.simulate(atlas, 0.0, 1.0, jnp.zeros(14), weights, integrator=native)
    close(sol.y, field(0, 0, weights))


def test_an_update_by_a_function_is_left_as_it_is():
    field = lambda t, y, rates: rates.at[1].apply(jnp.square)
    sol = hj.simulate(hj.Atlas({"on": hj.Patch(field)}), 0.0, 1.0, jnp.zeros(2), jnp.full(2, 3.0))
    close(sol.y, [3, 9])


@pytest.mark.slow
def test_a_field_is_never_evaluated_outside_its_chart():
    seen = []

    def decay(t, y, args):
        jax.debug.callback(seen.append, y)
        return -y

    atlas = hj.Atlas({"on": hj.Patch(decay, chart=lambda t, y, args: y > 0)})
    sol = hj.simulate(atlas, 0.0, 10.0, 1.0, integrator=hj.Integrator(dt0=10.0))
    jax.effects_barrier()
    close(sol.y, np.exp(-10))
    assert len(seen) > 10 and min(seen) > 0
    # In a batch, the first member's long steps fail while the second's succeed.
    run = lambda dt0: hj.simulate(atlas, 0.0, 10.0, 1.0, integrator=hj.Integrator(dt0=dt0)).y
    close(jax.vmap(run)(jnp.array([10.0, 0.1])), np.exp(-10))
    jax.effects_barrier()
    assert min(seen) > 0


def test_new_numbers_do_not_compile_again():
    traces = []

    def field(t, y, rate):
        traces.append(t)
        return -rate * y

    def run(rate, period, end, rtol):
        tick = hj.every(period, hj.Transition("on"))
        atlas = hj.Atlas({"on": hj.Patch(field, {"tick": tick})})
        return hj.simulate(atlas, 0, end, 1, rate, integrator=hj.Integrator(rtol=rtol))

    run(1.0, 0.5, 1, 1e-6)
    count = len(traces)
    sol = run(2.0, 0.25, 2, 1e-10)
    close([sol.y, sol.events.count], [np.exp(-4), 8])
    assert len(traces) == count


def test_an_unused_log_takes_no_memory():
    integrator = hj.Integrator(max_events=10**6)
    end = lambda e: hj.simulate(BALL, 0.0, 2.0, DROP, ball(e=e), integrator=integrator).y
    assert "1000000x" not in jax.jit(end).lower(0.5).as_text()
    log = lambda e: hj.simulate(BALL, 0.0, 2.0, DROP, ball(e=e), integrator=integrator).events.t
    assert "1000000x" in jax.jit(log).lower(0.5).as_text()


def test_a_million_events():
    sol = hj.simulate(BALL, 0.0, 2e6, DROP, ball(e=1.0), record=False)
    assert sol.events.count == 10**6 and sol.events.t is None
    # Every bounce rounds in the same way, so the energy may drift by a few roundings in each.
    energy = 10 * sol.y[0] + sol.y[1] ** 2 / 2
    close(energy / 50, 1, 10**6 * 16 * np.finfo(float).eps)
