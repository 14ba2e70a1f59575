"""`smoothed` against the closed forms of Gaussian means."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import norm

import hybjax as hj
from tests.systems import close

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 100)
BOUNDARIES = {
    "high": hj.Boundary(lambda t, y, _: 0.5 - y[0], hj.Stop()),
    "down": hj.Boundary(lambda t, y, _: y[0] + 1, hj.Stop()),
}
THROW = hj.Atlas({"up": hj.Patch(lambda t, y, _: jnp.array([y[1], -1.0]), BOUNDARIES)})


def reaches(speed):
    return jnp.where(hj.simulate(THROW, 0.0, 9.0, jnp.array([0.0, speed])).y[0] > 0, 1.0, 0.0)


def step(x):
    return jnp.where(x > 1, 1.0, 0.0)


def over_keys(estimate):
    return np.asarray(jax.jit(jax.vmap(estimate))(KEYS))


def assert_unbiased(estimates, expected):
    error = estimates.std(axis=0, ddof=1) / len(estimates) ** 0.5
    assert np.all(np.abs(estimates.mean(axis=0) - expected) < 4 * error + 1e-12)
    assert np.all(error < 0.02 * np.max(np.abs(expected)))


def test_the_chance_of_reaching_a_height_has_a_slope_that_exact_gradients_miss():
    assert not hj.ensemble(jax.grad(reaches))(np.linspace(0.71, 1.3, 64)).any()
    chance, slope = jax.value_and_grad(hj.smoothed(reaches, 0.1, key=KEY, samples=8192))(1.0)
    assert chance == pytest.approx(0.5) and slope == pytest.approx(3.98942, rel=0.005)


def to_second_order(fn, z):
    def first(z):
        value, gradient = jax.value_and_grad(fn)(z)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(z)
    return value, gradient, hessian


@pytest.mark.slow
def test_derivatives_in_the_mean_and_the_scale_are_unbiased_across_a_jump():
    def mean(key, z):
        return hj.smoothed(lambda x: 100 + step(x) + x**3, z[1], key=key, samples=8192)(z[0])

    def exact(z):
        return 100 + jax.scipy.stats.norm.cdf(z[0], 1, z[1]) + z[0] ** 3 + 3 * z[0] * z[1] ** 2

    estimate = jax.jit(jax.vmap(lambda key, z: to_second_order(partial(mean, key), z), (0, None)))
    truth = jax.jit(partial(to_second_order, exact))
    for z in np.array([[0.8, 0.1], [0.97, 0.1]]):
        for estimates, expected in zip(estimate(KEYS, z), truth(z), strict=True):
            assert_unbiased(np.asarray(estimates), np.asarray(expected))


@pytest.mark.slow
def test_a_slanting_jump_is_seen_without_bias_by_few_samples():
    normal, scale = np.array([1.0, -2.0, 0.5]), np.array([0.3, 0.1, 1.0])
    fn = lambda x: (x @ normal > 0.4) * 2.0
    slope = lambda key: jax.grad(hj.smoothed(fn, scale, key=key, samples=8))(jnp.zeros(3))
    estimates = np.asarray(jax.vmap(slope)(jax.random.split(KEY, 40_000)))
    assert_unbiased(estimates, 2 * norm.pdf(0.4, 0, np.linalg.norm(normal * scale)) * normal)


@pytest.mark.slow(but=["1-0.001"])
@pytest.mark.parametrize("size, scale", [(1, 1e-3), (30, 1.0)])
def test_a_smooth_gradient_is_as_quiet_as_the_mean_of_exact_ones(size, scale):
    fn, p = lambda x: 1000 + jnp.sin(x).sum() + x.sum() ** 2 / size, np.linspace(0.2, 1, size)
    x = np.random.default_rng(0).normal(p, scale, (len(KEYS), 1024, size))
    exact = np.mean(np.cos(x) + 2 * x.mean(axis=2, keepdims=True), axis=1)
    ours = over_keys(lambda key: jax.grad(hj.smoothed(fn, scale, key=key))(p))
    assert_unbiased(ours, np.cos(p) * np.exp(-(scale**2) / 2) + 2 * p.mean())
    assert np.all(ours.std(axis=0) < exact.std(axis=0))


def test_a_wrong_gradient_in_the_function_is_no_bias():
    fn = lambda x: jax.lax.stop_gradient(x) * x
    assert_unbiased(over_keys(lambda key: jax.grad(hj.smoothed(fn, 0.5, key=key))(2.0)), 4)


@pytest.mark.slow
def test_the_standard_errors_are_the_scatter_between_keys():
    def estimates(key):
        mean = hj.smoothed(lambda x: step(x) + jnp.sin(9 * x), 0.1, key=key)
        errors = mean.standard_error(0.9), mean.standard_error(0.9, jax.grad)
        return jnp.array([jax.value_and_grad(mean)(0.9), errors])

    found = over_keys(estimates)
    np.testing.assert_allclose(found[:, 1].mean(axis=0), found[:, 0].std(axis=0), rtol=0.25)


@pytest.mark.slow
def test_pytrees_in_and_out():
    def fn(p):
        squares = {"x": p["x"] ** 2, "rest": p["act"](p["held"] ** p["n"])}
        return squares, p["x"][0] > 1

    p = {"x": np.array([1.0, 2.0]), "held": 2.0, "n": 3, "act": jnp.negative}
    mean = hj.smoothed(fn, dict.fromkeys(p) | {"x": [0.1, 0.5]}, key=KEY)
    squares, chance = mean(p)
    close(squares["x"], [1.01, 4.25], 0.02)
    close([squares["rest"], chance], [-8, 0.5])
    rest = lambda held: mean(p | {"held": held})[0]["rest"]
    close(jax.jit(partial(to_second_order, rest))(2.0), [-8, -12, -12])
    close(jax.jit(jax.jacfwd(lambda x: mean(p | {"x": x})[0]["x"]))(p["x"]), np.diag([2, 4]))


def test_a_network_keeps_its_settings():
    net = eqx.nn.Sequential([eqx.nn.Linear(1, 1, key=KEY), eqx.nn.Dropout(0.5, inference=True)])
    slope = eqx.filter_grad(hj.smoothed(lambda net: net(jnp.array([3.0]))[0], 0.1, key=KEY))(net)
    close(jnp.hstack([slope.layers[0].weight[0], slope.layers[0].bias]), [3, 1])


@pytest.mark.slow
def test_what_the_function_closes_over_is_differentiated():
    mean = lambda height, p: hj.smoothed(lambda x: height * step(x), 0.1, key=KEY)(p)
    close(jax.grad(mean)(3.0, 1.0), 0.5)
    assert jax.grad(jax.grad(mean, 1))(3.0, 1.0) == pytest.approx(3.98942, rel=0.03)


@pytest.mark.slow
def test_the_transformations_agree():
    mean, ps = hj.smoothed(lambda x: step(x) * x, 0.1, key=KEY), jnp.array([0.9, 1.2])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(ps)
    close(values, [mean(0.9), jax.jit(mean)(1.2)], 1e-12)
    close(slopes, [jax.jit(jax.jacfwd(mean))(0.9), jax.grad(mean)(1.2)], 1e-12)


def test_new_values_compile_nothing(caplog):
    def fn(height, x):
        return height * step(x)

    def use(height, scale, seed, p):
        mean = hj.smoothed(partial(fn, height), scale, key=jax.random.key(seed))
        return mean(p), jax.grad(mean)(p)

    use(1.0, 0.1, 0, 1.0)
    with jax.log_compiles():
        use(2.0, 0.2, 1, 1.1)
    assert not caplog.records


def test_a_member_that_is_nan_is_not_hidden():
    assert np.all(np.isnan(jax.value_and_grad(hj.smoothed(jnp.log, 1.0, key=KEY))(1.0)))


def test_single_precision():
    with jax.enable_x64(False):
        slope = jax.grad(hj.smoothed(step, 0.1, key=jax.random.PRNGKey(0)))(1.0)
    assert slope.dtype == np.float32 and slope == pytest.approx(3.98942, rel=0.03)


def test_tune_keeps_away_from_a_cliff():
    """The mean is `Φ((x - 1) / 0.1) - x`, which is least where the density is 1."""
    loss = hj.smoothed(lambda x: step(x) - x, 0.1, key=KEY, samples=8192)
    run = hj.tune(loss, 0.7, optax.adam(0.01))
    assert run.params == pytest.approx(1 - 0.1 * np.sqrt(2 * np.log(3.98942)), abs=0.01)


def test_a_chance_constraint():
    loss = lambda x: hj.subject_to(-x, nonnegative=0.1 - step(x))
    run = hj.tune(hj.smoothed(loss, 0.1, key=KEY, samples=8192), 0.95, steps=6)
    assert run.params == pytest.approx(norm.ppf(0.1, 1, 0.1), abs=0.005)


@pytest.mark.parametrize(
    "mistake, complaint",
    [
        (lambda: hj.smoothed(1.0, 0.1, key=KEY), "needs a function"),
        (lambda: hj.smoothed(step, -0.1, key=KEY), "zero or more"),
        (lambda: hj.smoothed(step, [0.1, np.nan], key=KEY), "must be finite"),
        (lambda: hj.smoothed(step, 0.1, key=0), "`key` must be one key"),
        (lambda: hj.smoothed(step, 0.1, key=KEY, samples=0), "`samples` must be"),
        (lambda: hj.smoothed(step, 0.1, key=KEY, samples=8).standard_error(1.0), "more than 8"),
        (lambda: hj.smoothed(step, 0.1, key=KEY)(1), "write 1.0, not 1"),
        (lambda: hj.smoothed(step, np.ones(3), key=KEY)(np.ones(2)), "does not fit"),
        (lambda: hj.smoothed(step, {"a": 0.1}, key=KEY)({"b": 1.0}), "does not fit"),
    ],
)
def test_mistakes_are_named(mistake, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        mistake()
