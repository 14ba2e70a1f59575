"""A long field or guard is called in a loop, and gives what a short one does."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import close


def lengthened(x):
    for _ in range(300):
        x = -1.0 * (-x)
    return x


# `y = exp(-k t²)` is down to 1/2 at `t = √(log(2) / k)`.
HALF = hj.Boundary(lambda t, y, k: lengthened(y) - 0.5, hj.Stop())
DECAY = hj.Atlas({"on": hj.Patch(lambda t, y, k: -2 * k * t * lengthened(y), {"half": HALF})})
CONSTANT = dict(stepsize_controller=diffrax.ConstantStepSize(), dt0=1e-5)


@pytest.mark.slow(but=["Tsit5"])
@pytest.mark.parametrize(
    ("options", "tol"),
    [
        pytest.param({}, 1e-7, id="Tsit5"),
        pytest.param({"solver": diffrax.Dopri8()}, 1e-7, id="Dopri8"),
        pytest.param({"solver": diffrax.Heun()}, 1e-6, id="Heun"),
        pytest.param({"solver": diffrax.Euler(), **CONSTANT}, 1e-4, id="Euler"),
    ],
)
def test_an_event_s_time_and_its_gradient(options, tol):
    integrator = hj.Integrator(**options)
    time = lambda k: hj.simulate(DECAY, 0.0, 2.0, 1.0, k, integrator=integrator).t
    ks = jnp.array([1.0, 4.0])
    exact = np.sqrt(np.log(2) / ks)
    close(jax.vmap(jax.value_and_grad(time))(ks), [exact, -exact / (2 * ks)], tol)


def test_saved_states_and_the_log():
    ts = np.linspace(0, 0.8, 5)
    sol = hj.simulate(DECAY, 0.0, 2.0, 1.0, 1.0, ts=ts)
    close(sol.ys, np.exp(-(ts**2)), 1e-7)
    close(sol.events.transversality[0], 1)
