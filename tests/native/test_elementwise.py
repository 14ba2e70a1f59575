"""Each operation on scalars against XLA, and the polynomials against the C library."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial
import scipy.special
from jax import lax
from jax.scipy.spatial.transform import Rotation

from tests.native.harness import SPECIAL, assert_same, check, natively

FLOATS = [np.float64, np.float32]
EXACT = "neg abs sign floor ceil is_finite sqrt square".split()
INEXACT = """
    rsqrt exp exp2 expm1 log log1p tanh logistic sin cos tan asin acos atan sinh cosh asinh acosh
    atanh cbrt erf erfc erf_inv lgamma digamma bessel_i0e bessel_i1e
""".split()
BINARY = "add sub mul div rem max min eq ne lt le gt ge".split()


def _all_of(names):
    return lambda *args: {name: getattr(lax, name)(*args) for name in names}


def _points(dtype):
    rng = np.random.default_rng(0)
    return np.concatenate([SPECIAL, rng.normal(size=25), 10 * rng.normal(size=12)]).astype(dtype)


def _pairs(values):
    return np.array(list(itertools.product(values, values)), values.dtype).T


@pytest.mark.parametrize("dtype", FLOATS)
def test_exact_functions_of_one_float(dtype):
    def fn(x):
        rounded = lax.round(x), jnp.round(x)
        casts = [x.astype(to) for to in (bool, "int8", "int32", "uint32", "int64", *FLOATS)]
        return _all_of(EXACT)(x), rounded, casts, x**0, x**1, jnp.signbit(jnp.nan_to_num(x))

    check(fn, _points(dtype), ulps=0, signs=True)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", INEXACT)
def test_inexact_functions_of_one_float(name, dtype):
    # XLA's own approximations are this far off. The next test is the sharp one.
    rough = name in "lgamma digamma erfc erf_inv exp2 log1p sinh cosh atanh".split()
    points = _points(dtype)
    if name == "digamma":  # At zero, versions of XLA disagree. SciPy's value is tested below.
        points = points[points != 0]
    check(getattr(lax, name), points, ulps=512 if rough else 16, floor=rough * 0.01)


@pytest.mark.parametrize(
    ("name", "exact", "low", "high"),
    [
        ("sin", np.sin, -np.inf, np.inf),
        ("cos", np.cos, -np.inf, np.inf),
        ("exp", np.exp, -708, 709.7),
        ("expm1", np.expm1, -708, 709.7),
        ("tanh", np.tanh, -50, 50),
        ("logistic", lambda x: 1 / (1 + np.exp(-x)), -700, 700),
        ("log", np.log, 0, 1e308),
        ("log1p", np.log1p, -1, 1e308),
    ],
)
def test_the_polynomials_are_right_to_a_few_ulps_over_their_range(name, exact, low, high):
    rng, count = np.random.default_rng(1), 20_000
    scales = 10.0 ** rng.uniform(-300, 308, count), 10.0 ** rng.uniform(-3, 12, count)
    near_roots = np.arange(1, count) ** 2 * (np.pi / 2), 1 + 1e-9 * rng.normal(size=count)
    x = np.concatenate([*scales, *near_roots, rng.uniform(0, 5, count), rng.uniform(0, 710, count)])
    x = np.concatenate([x, -x])
    x = x[(x > low) & (x < high)]
    expected = exact(x.astype(np.longdouble)).astype(np.float64)
    assert_same(natively(getattr(lax, name), x), expected, ulps=2.5)
    assert_same(natively(getattr(lax, name), x, batched=[True]), expected, ulps=2.5)


def test_odd_functions_keep_the_sign_of_zero():
    fn = _all_of("sin tan tanh expm1 log1p asin sinh erf".split())
    for result in natively(fn, np.array([0.0, -0.0])).values():
        assert np.signbit(result).tolist() == [False, True] and not result.any()


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="This JAX has none of them.")
@pytest.mark.slow(but=["float64"])
@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_in_half_turns_and_to_the_base_two(dtype):
    names = "sinpi cospi tanpi asinpi acospi atanpi exp2m1 log2p1".split()
    x = np.concatenate(
        [np.arange(-3, 3, 1 / 8), np.linspace(-1, 1, 30), [1e-9, 1e6 + 0.25, np.nan]]
    )
    check(_all_of(names), x.astype(dtype), ulps=8)


@pytest.mark.slow
def test_euler_angles_are_scipys():
    quaternions = np.random.default_rng(0).normal(size=(20, 4))
    angles = natively(lambda q: Rotation.from_quat(q).as_euler("xyz"), quaternions)
    exact = scipy.spatial.transform.Rotation.from_quat(quaternions).as_euler("xyz")
    np.testing.assert_allclose(angles, exact, atol=1e-13)


def test_the_special_functions_are_scipys():
    x = np.append(np.linspace(-0.99, 0.99, 40), [0.0, -0.0])
    exact = [scipy.special.erfinv(x), scipy.special.psi(x), scipy.special.gammaln(x)]
    assert_same(natively(lambda x: [lax.erf_inv(x), lax.digamma(x), lax.lgamma(x)], x), exact, 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_of_two_floats(dtype):
    pairs = _pairs(np.array(SPECIAL, dtype))
    check(_all_of(BINARY), *pairs, ulps=1, signs=True)
    others = lambda a, b: (
        lax.pow(a, b),
        lax.atan2(a, b),
        a**3,
        a**-2,
        a**2.0,
        a ** jnp.int32(b > 0),
    )
    check(others, *pairs, signs=True)
    check(lambda a, b: (lax.clamp(a, b, dtype(3)), lax.nextafter(a, b), a % b), *pairs, ulps=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint8, np.uint32, np.uint64])
def test_integers(dtype):
    info = np.iinfo(dtype)
    values = [0, 1, 2, 7, info.bits - 1, info.bits, info.max, info.min] + [-1, -7] * (info.min < 0)
    names = BINARY + "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical".split()

    def fn(a, b):
        unary = _all_of("neg sign bitwise_not population_count clz".split())(a)
        casts = [a.astype(to) for to in (bool, "int16", "uint32", "int64", *FLOATS)]
        return _all_of(names)(a, b), unary, casts, lax.shift_right_arithmetic(a, b), a**3, a // b

    check(fn, *_pairs(np.array(values, dtype)), ulps=0)


def test_booleans_and_choices():
    def fn(a, b):
        i = a.astype(jnp.int32) + b
        return _all_of("eq ne lt le max min".split())(a, b), a ^ ~b, lax.select_n(i, 1.0, 2.0, 3.0)

    check(fn, *_pairs(np.array([False, True])), ulps=0)


def test_a_product_by_zero_keeps_its_nan_and_its_sign():
    def fn(a, b):
        picked = jnp.array([1.0, 0.0]) @ jnp.stack([jnp.sin(a), a * b + 1])
        zero = jnp.zeros(())
        return (
            zero * b,
            -(zero * a),
            picked,
            picked * 2 - a,
            zero / b,
            1 / (zero * a),
            jnp.where(a > 0, picked, 1),
        )

    pairs = _pairs(np.array([0.0, -0.0, 1.5, -2.0, np.inf, -np.inf, np.nan]))
    check(fn, *pairs)
    check(lambda a, b: fn(a, b)[:2], *pairs, signs=True)


@pytest.mark.slow
def test_every_function_takes_a_sum_with_a_product_by_zero():
    def fn(a, b):
        x, smooth = a + 0 * b, "exp expm1 log tanh logistic sin cos atan".split()
        return _all_of(EXACT + smooth)(x), _all_of(BINARY)(x, 0 * a), _all_of(EXACT)(0 * b)

    check(fn, *_pairs(np.array([0.25, -2.0, np.inf, np.nan])), ulps=16)


def test_no_product_is_fused_with_a_sum():
    a, b = np.random.default_rng(0).normal(size=(2, 100))
    residue = natively(lambda a, b, product: a * b - product, a, b, a * b, batched=[True] * 3)
    assert not residue.any()


@pytest.mark.parametrize("name", "softplus gelu silu elu sigmoid log_sigmoid softmax".split())
def test_activations_and_their_derivatives(name):
    fn = jax.value_and_grad(lambda x: getattr(jax.nn, name)(x)[0])
    check(fn, np.random.default_rng(0).normal(size=(9, 20)), ulps=64, floor=1)
