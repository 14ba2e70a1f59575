"""However a jump is spelt, a derivative is right or is NaN with a reason.

With `x' = 1` and `z' = g(x - p)` from 0, `dz/dp` at the time `T` is `g(-p) - g(T - p)` for any `g`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hybjax as hj
from tests.engine.switches.test_fields import end, flowing
from tests.systems import close

P, END = 0.6137, 3.3
RATES, KNOTS = jnp.array([1.0, 3, -2, 5]), jnp.array([0.5, 1, 1.5])


def slope_of(g):
    """As a function of `p` and of the further argument of `g`, beside the closed form."""
    atlas = flowing(lambda t, y, args: jnp.array([1, g(y[0] - args[0], args[1])]))
    total = lambda *args: hj.simulate(atlas, 0.0, END, jnp.zeros(2), args, record=False).y[1]
    return lambda p, k: (jax.jacfwd(total)(p, k), g(-p, k) - g(END - p, k))


LAYERS = {
    "tanh": lambda u, k: jnp.tanh(k * u),
    "clip": lambda u, k: jnp.clip(k * (u - jnp.linspace(0, 1, 13)), -1, 1).mean(),
}


@pytest.mark.slow(but=["tanh"])
@pytest.mark.parametrize("name", LAYERS)
def test_a_steep_layer_has_its_derivative(name):
    close(*jax.vmap(slope_of(LAYERS[name]), (None, 0))(P, np.logspace(2, 14, 13)), 1e-4)


def _in_tables(u, _):
    return jax.vmap(lambda x: RATES[jnp.searchsorted(x, u)])(jnp.stack([KNOTS, KNOTS + 0.1])).sum()


FOUND = {
    "tables under vmap": _in_tables,
    "grad of %": lambda u, _: jax.grad(lambda u: (u % 1.3) ** 2 / 2)(u),
    "grad of //": lambda u, _: jax.grad(lambda u: (u // 1.3) * u)(u),
    "grad of interp": lambda u, _: jax.grad(jnp.interp)(u, KNOTS, RATES[:3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FOUND)
def test_a_common_form_has_its_derivative(name):
    close(*slope_of(FOUND[name])(P, 0.0), 1e-7)


def test_a_table_of_integer_times():
    field = lambda t, y, _: jnp.array([0.0, 10, 0])[jnp.searchsorted(jnp.array([500, 501]), t)]
    close(end(field, 0.0, t1=1234.0), 10)


def _counted(u, _):
    return lax.while_loop(lambda count: count < u, lambda count: count + 1, 0.0)


def test_a_jump_in_a_loop_is_nan_and_names_its_time_and_line(caplog):
    assert np.isnan(slope_of(_counted)(P, 0.0)[0])
    line = _counted.__code__.co_firstlineno + 1
    assert "at t = 0.613" in caplog.text and "the field or the integrand jumps" in caplog.text
    assert f"test_hidden_jumps.py:{line}" in caplog.text


@jax.custom_jvp
def _opaque_step(u):
    return 1.0 * (u > 0)


_opaque_step.defjvps(lambda change, result, u: 0 * change)

# Each jumps at zero, or within `1 / k` of it.
STEPS = [
    lambda u, k: jnp.tanh(k * u),
    lambda u, k: jax.nn.sigmoid(k * u),
    lambda u, k: jax.scipy.special.erf(k * u),
    lambda u, k: jnp.arctan(1 / u),
    lambda u, k: u / jnp.sqrt(u**2 + k**-2),
    lambda u, k: jax.grad(jax.nn.elu)(u, 0.3),
    lambda u, k: jax.nn.softmax(jnp.array([k * u, 0]))[0],
    lambda u, k: jax.nn.relu(k * u) - jax.nn.relu(k * u - 1),
    lambda u, k: 1.0 * (jax.ops.segment_max(jnp.array([u, 0]), jnp.zeros(2, int), 1)[0] > 0),
    lambda u, k: 1.0 * (jnp.argsort(jnp.append(u, jnp.arange(40)))[0] > 0),
    lambda u, k: jnp.linalg.eigh(jnp.diag(jnp.array([u, 0])))[1][0, 0] ** 2,
    lambda u, k: jnp.minimum(_counted(u, k), 1),
    lambda u, k: _opaque_step(u),
]
INNER = [lambda u: u, lambda u: -u, jnp.sinh, lambda u: u * (2 + jnp.sin(u))]
OUTER = [lambda s, u: s, lambda s, u: s * jnp.cos(u) + u, lambda s, u: jnp.exp(s) / (3 + u)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(STEPS)))
def test_no_random_spelling_has_a_wrong_derivative(seed):
    random = np.random.default_rng(seed)
    inner, outer = random.choice(INNER), random.choice(OUTER)
    slope = slope_of(lambda u, k: outer(STEPS[seed](inner(u), k), u))
    ps, ks = random.uniform(0.3, 2, 50), 10 ** random.uniform(0, 7 if seed == 7 else 13, 50)
    found, exact = jax.vmap(slope)(ps, ks)
    close(found, np.where(np.isnan(found), np.nan, exact), 1e-3)


def test_a_steep_layer_in_float32():
    speed = lambda v0: end(lambda t, v, _: -2 - jnp.tanh(v / 1e-6), v0)
    close(jax.grad(speed)(jnp.float32(1)), 1 / 3, 3e-3)
