"""What a CPU's kernel takes from libraries, against those libraries."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
from jax import lax

from hybjax._native import gpu
from tests.native.harness import SPECIAL, natively

# The docs promise so many ulps.
ULPS = 5
EDGES = np.array([*SPECIAL, 2.0, -3.0, 5e-324, -1e-310, 1.7e308, -1.7e308, 710.4, 26.0, 1 - 2**-53])
UNARY = {
    "sin": (np.sin, mpmath.sin),
    "cos": (np.cos, mpmath.cos),
    "tan": (np.tan, mpmath.tan),
    "asin": (np.arcsin, mpmath.asin),
    "acos": (np.arccos, mpmath.acos),
    "atan": (np.arctan, mpmath.atan),
    "sinh": (np.sinh, mpmath.sinh),
    "cosh": (np.cosh, mpmath.cosh),
    "asinh": (np.arcsinh, mpmath.asinh),
    "acosh": (np.arccosh, mpmath.acosh),
    "atanh": (np.arctanh, mpmath.atanh),
    "cbrt": (np.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x))),
    "exp": (np.exp, mpmath.exp),
    "log": (np.log, mpmath.log),
    "log1p": (np.log1p, mpmath.log1p),
    "erf": (scipy.special.erf, mpmath.erf),
    "erfc": (scipy.special.erfc, mpmath.erfc),
    "erf_inv": (lambda x: np.copysign(scipy.special.erfinv(x), x), mpmath.erfinv),
}


@pytest.fixture
def each(as_gpu):
    def mapped(fn, *args):
        with as_gpu():
            return jax.device_get(natively(fn, *args, batched=[True] * len(args), compiler=gpu))

    return mapped


def exactly(of_c, precise, *args):
    """C's value where that is zero or not finite, and otherwise the true one, rounded."""
    with np.errstate(all="ignore"), mpmath.workprec(100):
        values = of_c(*args)
        for i in np.flatnonzero(np.isfinite(values) & (values != 0) & np.isfinite(args).all(0)):
            values[i] = precise(*(mpmath.mpf(x[i]) for x in args)) or values[i]
    return values


def assert_within(ulps, found, expected):
    ordinary = np.isfinite(expected) & (abs(expected) > 1e-300)
    errors = abs(found[ordinary] - expected[ordinary]) / np.spacing(abs(expected[ordinary]))
    assert errors.max() <= ulps
    np.testing.assert_allclose(found[~ordinary], expected[~ordinary], 1e-14, 1e-308)
    zero = expected == 0
    assert (np.signbit(found[zero]) == np.signbit(expected[zero])).all()


def _points(count):
    rng = np.random.default_rng(0)
    wide = 10.0 ** rng.uniform(-320, 308, count), 10.0 ** rng.uniform(-5, 3, count)
    near_one = 1 + rng.choice([-1, 1], count) * 10.0 ** rng.uniform(-16, 0, count)
    x = np.concatenate([*wide, near_one, rng.uniform(0, 1, count), rng.uniform(0, 8, count)])
    return np.concatenate([EDGES, x * rng.choice([-1, 1], len(x))])


def test_functions_of_one_number(each):
    x = _points(150)
    found = each(lambda x: {name: getattr(lax, name)(x) for name in UNARY}, x)
    for name, (of_c, precise) in UNARY.items():
        print(name)
        assert_within(ULPS, found[name], exactly(of_c, precise, x))


def _pairs(*more):
    edges = np.array(list(itertools.product(EDGES, EDGES))).T
    return [np.concatenate([x, y]) for x, y in zip(edges, more, strict=True)]


def test_angles_and_remainders(each):
    a, b = _pairs(_points(200), _points(200)[::-1])
    angle, remainder = each(lambda a, b: (lax.atan2(a, b), lax.rem(a, b)), a, b)
    precise = lambda a, b: mpmath.atan2(a, b) if a else None  # It has no zero with a sign.
    assert_within(ULPS, angle, exactly(np.arctan2, precise, a, b))
    with np.errstate(invalid="ignore"):
        assert_within(0, remainder, np.fmod(a, b))


def test_powers(each):
    rng = np.random.default_rng(0)
    base = np.concatenate([10.0 ** rng.uniform(-30, 30, 500), rng.uniform(0.5, 2, 500)])
    exponent = np.concatenate([rng.uniform(-10, 10, 500), rng.uniform(-100, 100, 500)])
    a, b = _pairs(base, exponent)
    assert_within(ULPS, each(lax.pow, a, b), exactly(np.power, mpmath.power, a, b))


def test_powers_that_are_floats_come_out_exactly(each):
    base, exponent = np.array(list(itertools.product([2.0, -3.0, 10.0], range(20)))).T
    power, of_two, log = each(lambda a, n: (a**n, 2**n, jnp.cbrt(n**3)), base, exponent)
    assert power.tolist() == [int(a) ** int(n) for a, n in zip(base, exponent, strict=True)]
    assert (of_two == 2**exponent).all() and (log == exponent).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(4, 4), (6, 3), (2, 5), (3, 1)], ids=str)
@pytest.mark.slow(but=["(6, 3)-float64"])
def test_singular_values(each, shape, dtype):
    a = np.random.default_rng(0).normal(size=(8, *shape))
    a[0], a[1], a[2, :, 0], a[3, 0, 0] = 0, 1, 0, np.nan
    a[4] *= np.finfo(dtype).max / 100
    a[5] *= np.logspace(0, -12, shape[1])
    a = a.astype(dtype)
    (u, s, vt), thin = each(lambda a: (jnp.linalg.svd(a), jnp.linalg.svd(a, False)), a)
    tol, k = 20 * np.finfo(dtype).eps, min(shape)
    assert np.isnan(s[3]).all() and np.isnan(u[3]).all()
    np.testing.assert_array_equal(thin[0], u[:, :, :k])
    np.testing.assert_array_equal(thin[2], vt[:, :k])
    for i in (0, 1, 2, 4, 5, 6, 7):
        expected = np.linalg.svd(a[i].astype(np.float64), compute_uv=False)
        assert abs(s[i] - expected).max() <= tol * expected[0]
        assert abs(u[i, :, :k] * s[i] @ vt[i, :k] - a[i]).max() <= tol * expected[0]
        assert all(abs(q @ q.T - np.eye(len(q))).max() <= tol for q in (u[i], vt[i]))
