"""Derivatives up to the fourth order, through events, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj

# A leaky neuron, v' = p - v. It fires on reaching 1 + exp(-t), and is then reset to v² / 4 - p / 8.
# The guard moves, the reset is not linear, and no derivative of the flow vanishes.
SPIKE = hj.Boundary(
    lambda t, v, p: 1 + jnp.exp(-t) - v, hj.Transition("on", lambda t, v, p: v**2 / 4 - p / 8)
)
NEURON = hj.Atlas({"on": hj.Patch(lambda t, v, p: p - v, {"spike": SPIKE})})
P, END, SAVED = 2.0, 2.3, 1.5


def simulated(p):
    options = {"ts": jnp.array([SAVED]), "integrator": hj.Integrator(rtol=1e-11, max_events=4)}
    sol = hj.simulate(NEURON, 0.0, END, p**2 / 10, p, **options)
    return jnp.array([sol.events.t[1], sol.ys[0], sol.y])


def closed_form(p):
    """Between spikes v = p - c exp(-t), so the next is at exp(t) = (c + 1) / (p - 1)."""
    c, times = [p - p**2 / 10], []
    for _ in range(2):
        growth = (c[-1] + 1) / (p - 1)
        times.append(np.log(growth))
        c.append((p - (1 + 1 / growth) ** 2 / 4 + p / 8) * growth)
    return np.array([times[1], p - c[1] * np.exp(-SAVED), p - c[2] * np.exp(-END)])


def exact_derivative(order):
    """Cauchy's integral formula, on a circle well inside the nearest singularity."""
    points = 0.2 * np.exp(2j * np.pi * np.arange(64) / 64)
    return (
        np.prod(np.arange(1, order + 1)) * np.mean(closed_form(P + points) / points**order, 1).real
    )


def forward(fn):
    return lambda p: jax.jvp(fn, (p,), (1.0,))[1]


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["ffff", "rrrr", "frfr", "rff"])
def test_a_spike_time_a_saved_state_and_the_last_state(modes):
    """The modes are applied from left to right."""
    weights = np.array([1.0, 0.7, -0.4])
    fn = lambda p: weights @ simulated(p)
    for mode in modes:
        fn = forward(fn) if mode == "f" else jax.grad(fn)
    np.testing.assert_allclose(jax.jit(fn)(P), weights @ exact_derivative(len(modes)), rtol=1e-7)


def test_the_fifth_order_is_refused():
    fn = simulated
    for _ in range(5):
        fn = forward(fn)
    with pytest.raises(NotImplementedError, match="up to order 4"):
        jax.eval_shape(fn, P)
