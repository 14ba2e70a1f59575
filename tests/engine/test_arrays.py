"""Guards that return arrays: networks of integrate-and-fire neurons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from hybjax._native.machine import Machine
from tests.systems import TIGHT, close, times


def _spike(t, v, p, fired):
    return jnp.where(fired, 0.0, v + p["weights"] @ fired.astype(v.dtype))


SPIKE = hj.Boundary(lambda t, v, p: 1 - v, hj.Transition("on", _spike))
NETWORK = hj.Atlas({"on": hj.Patch(lambda t, v, p: p["current"] - v, {"spike": SPIKE})})


def _exact(v, current, weights, end):
    """Event by event, from the closed form between spikes."""
    t, spikes = 0.0, []
    while True:
        waits = np.log((current - v) / (current - 1))
        wait = min(waits.min(), end - t)
        t, v = t + wait, current + (v - current) * np.exp(-wait)
        if wait < waits.min():
            return v, spikes
        fired = waits == wait
        while fired.any():
            spikes.append(t)
            v = np.where(fired, 0.0, v + weights @ fired)
            fired = v > 1


def test_two_hundred_neurons_with_cascades():
    rng = np.random.default_rng(0)
    v0, current = rng.uniform(0, 1, 200), rng.uniform(1.5, 2.5, 200)
    weights, direction = rng.uniform(0, 0.004, (200, 200)), rng.normal(size=200)

    def total(current):
        sol = hj.simulate(
            NETWORK, 0.0, 1.0, v0, {"current": current, "weights": weights}, integrator=TIGHT
        )
        return sol.y.sum(), sol

    gradient, sol = jax.jit(jax.grad(total, has_aux=True))(current)
    v, spikes = _exact(v0, current, weights, 1.0)
    assert np.any(np.diff(spikes) == 0)
    close(times(sol), spikes)
    close(sol.y, v)
    above, below = (
        _exact(v0, current + h * direction, weights, 1.0)[0].sum() for h in (1e-8, -1e-8)
    )
    close(gradient @ direction, (above - below) / 2e-8, 1e-4)


def test_elements_that_fire_together_keep_their_own_derivatives():
    def end(current):
        args = {"current": current, "weights": jnp.zeros((3, 3))}
        sol = hj.simulate(NETWORK, 0.0, 1.0, jnp.zeros(3), args, integrator=TIGHT, throw=False)
        return sol.y

    exact = lambda i: i - i * jnp.exp(-1) * i / (i - 1)
    current = jnp.array([2.0, 2.0, 1.9])
    close(jax.jit(jax.jacrev(end))(current), jax.jacfwd(exact)(current))


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_guard(monkeypatch):
    texts, load = [], Machine.compile
    monkeypatch.setattr(Machine, "compile", lambda *args: texts.append(args[1]) or load(*args))

    def lines(n):
        args = {"current": jnp.ones(n), "weights": jnp.zeros((n, n))}
        native = hj.Integrator(backend="native")
        jax.jit(lambda *a: hj.simulate(NETWORK, 0.0, 1.0, *a, integrator=native).y).lower(
            jnp.zeros(n), args
        )
        return texts[-1].count("\n")

    assert lines(1000) <= lines(100)
