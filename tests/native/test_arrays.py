"""Each rule for arrays against XLA, written out (n = 3) and as loops in memory (n = 21)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hybjax._compile import subroutine
from tests.native.harness import assert_same, check, integers, natively, normal, spiked

sizes = pytest.mark.parametrize("n", [3, 21])


@sizes
def test_layout(n):
    def fn(x):
        return [
            x.T.reshape(-1),
            (x + 1).reshape(2, n, 2),
            lax.reshape(x, (2, 2 * n), (1, 0)),
            x[::-1, 1:],
            x[1::2, ::3] * 2,
            x[:, None, :] - x[None, :, :],
            jnp.concatenate([x, x[:0], 2 * x[:2]]),
            jnp.stack([x, -x], 1),
            jnp.split(x, [1], axis=1),
            jnp.unstack(x, axis=1),
            jnp.tile(x, (2, 3)),
            lax.pad(x, x[0, 0], [(-1, 2, 1), (1, -2, 0)]),
            lax.pad(x, 7.0, [(2, -3, 2), (0, 0, 0)]),
            jnp.roll(x[:, 0], 1) + jnp.arange(n),
            jnp.diag(x[:, 0]),
            jnp.tril(x),
            jnp.empty(0),
        ]

    check(fn, spiked(n, 4), ulps=0)


@pytest.mark.slow
@sizes
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_reductions(n, dtype):
    def fn(x):
        names = "sum prod argmax argmin".split()
        found = [getattr(jnp, name)(x, axis) for name in names for axis in (0, 1, None)]
        found += [jnp.any(x > 1, 0), jnp.all(x < 2), (x > 0).sum(1), x[:0].sum(0)]
        found += [jnp.argmax(jnp.round(x[:, 0])), jnp.argmax(x[:, 1] > 9)]
        return (
            found,
            jnp.cumsum(x, 0),
            lax.cumprod(x, 1, reverse=True),
            lax.cummax(x),
            lax.cummin(x),
        )

    check(fn, spiked(n, n - 1, dtype=dtype), ulps=8 * n, floor=n)


@sizes
def test_a_maximum_keeps_every_nan(n):
    """NumPy is the reference, because XLA's own long reductions lose some."""
    extremes = lambda x: [f(axis) for f in (x.max, x.min) for axis in (0, 1, None)]
    xs = spiked(n, n - 1)
    expected = [np.stack(column) for column in zip(*map(extremes, xs), strict=True)]
    assert_same(natively(extremes, xs, batched=[True]), expected, ulps=0)
    assert_same(natively(lambda xs: lax.map(extremes, xs), xs), expected, ulps=0)


@sizes
def test_sorting_and_searching(n):
    def fn(x, where):
        table = jnp.sort(jnp.nan_to_num(x[:, 0], posinf=9, neginf=-9))
        places = [jnp.searchsorted(table, where, side=side) for side in ("left", "right")]
        return jnp.sort(x, 0), jnp.argsort(x, 1), places, jnp.interp(where, table, jnp.sin(table))

    check(fn, spiked(n, 2), spiked(3, seed=1), ulps=8, floor=1)


@sizes
def test_products(n):
    def fn(a, v):
        whole = (3 * jnp.nan_to_num(a, posinf=0, neginf=0)).astype(jnp.int32)
        stacked = jnp.einsum("bij,bkj->ikb", a.reshape(2, n, n), a.reshape(2, n, n)[:, :2])
        return a @ v, a[:, 0] @ a, a.T @ a, v @ v, jnp.outer(v, v), whole.T @ whole, stacked

    check(fn, spiked(2 * n, n), spiked(n, seed=1), ulps=8, floor=2 * n)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_large_matrix_by_a_vector_of_mostly_zeros(dtype):
    called = subroutine(lambda w, v: (v @ w, w[:, :130] @ v))

    def fn(w, u, v):
        reshaped = v @ w.reshape(130, 1, 131).swapaxes(0, 1), w.reshape(131, 130) @ v
        return w @ u, v @ w, called(w, v), reshaped

    # From no elements that are not zero to all, with a NaN, an infinity and a -0 among them.
    shares = np.array([0, 0.01, 0.02, 0.04, 0.02, 0.02, 0.06, 0.1, 1, 0.02, 0])[:, None]
    thinned = lambda x: np.where(np.random.default_rng(0).random(x.shape) < shares, x, 0)
    u, v = (thinned(normal(n, seed=n, dtype=dtype)) for n in (131, 130))
    u[4, 7], v[5, 0], v[10, 3] = np.nan, np.inf, -0.0
    finite = normal(130, 131, dtype=dtype, members=1)[0]
    spoilt = finite.copy()
    spoilt[5, 9], spoilt[-1, -1] = np.nan, np.inf  # Zero times either is NaN.

    batched = jax.jit(jax.vmap(fn, (None, 0, 0)))
    in_turn = lambda w, *vectors: lax.map(lambda x: fn(w, *x), vectors)
    for w in (finite, spoilt):
        expected = batched(w, u, v)
        assert_same(natively(fn, w, u, v, batched=[False, True, True]), expected, 8, floor=130)
        assert_same(natively(in_turn, w, u, v), expected, 8, floor=130)


@pytest.mark.slow(but=["bool"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, bool])
def test_the_columns_of_narrow_matrices(dtype):
    def columns(*matrices):
        return [(x[:, 0], x[:, -1], x[::2, 1], x[::-1, 1], x.T) for x in matrices]

    numbers = [normal(21, width, seed=width) for width in (2, 3, 4, 5)]
    check(columns, *(x > 0 if dtype is bool else x.astype(dtype) for x in numbers), ulps=0)


@sizes
@pytest.mark.parametrize("mode", ["clip", "fill", None])
def test_reading_at_indices_out_of_range(n, mode):
    def fn(x, i):
        get = lambda index: x.at[index].get(mode=mode)
        along = jnp.take_along_axis(x, jnp.resize(i, (n, 1)), 1, mode=mode)
        window = lax.dynamic_slice(x, i[:2], (n - 1, 2))
        return get(i[0]), get(i), get((i, i[::-1])), get((slice(None), i[1])), along, window

    check(fn, normal(n, 4), integers(-n - 3, n + 3, 5), ulps=0)


@sizes
@pytest.mark.parametrize("mode", ["clip", "drop"])
def test_writing_at_indices_out_of_range(n, mode):
    def fn(x, i, new):
        names = "add subtract multiply min max".split()
        found = [getattr(x.at[i], name)(new, mode=mode) for name in names]
        found += [x.at[i[0]].set(new[0], mode=mode), x.at[:, i[1]].set(5.0, mode=mode)]
        found += [x.at[i[2], 1].apply(jnp.sin, mode=mode), x.at[1:3].add(new[:2])]
        return found, lax.dynamic_update_slice(x, new[:2, :3], i[:2]), x

    check(fn, normal(n, 4), integers(-n - 3, n + 3, 20), normal(20, 4, seed=1), ulps=16, floor=1)


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.uint32, np.uint64])
def test_the_most_extreme_indices_stay_inside_their_buffers(dtype):
    info, x = np.iinfo(dtype), np.arange(100.0)
    starts = np.array([info.min, info.max, 0, 5, info.max // 2], dtype)
    options = dict(allow_negative_indices=False)
    read = lambda x, i: lax.dynamic_slice(x, (i,), (20,), **options)
    write = lambda x, i: lax.dynamic_update_slice(x, -x[:20], (i,), **options)
    windows, written = natively(lambda *a: (read(*a), write(*a)), x, starts, batched=[False, True])
    for start, window, result in zip(starts.tolist(), windows, written, strict=True):
        first = min(max(start, 0), 80)
        assert window.tolist() == x[first : first + 20].tolist()
        assert result.tolist() == [*x[:first], *-x[:20], *x[first + 20 :]]


@pytest.mark.slow(but=["1"])
@pytest.mark.parametrize("n", [1, 2, 5, 13])
def test_linear_algebra(n):
    def fn(a, b):
        definite = a @ a.T + jnp.eye(n)
        solves = [
            lax.linalg.triangular_solve(definite, b if left else b.T, left_side=left, **options)
            for left in (False, True)
            for options in ({"lower": True}, {"transpose_a": True, "unit_diagonal": n < 9}, {})
        ]
        slope = jax.grad(lambda a: jnp.linalg.solve(a, b).sum())(definite)
        stacked = jnp.linalg.inv(jnp.stack([definite, 2 * definite]))
        return (
            solves,
            slope,
            stacked,
            jnp.linalg.det(a),
            jnp.linalg.cholesky(definite),
            lax.linalg.lu(a),
        )

    check(fn, normal(n, n), normal(n, 2, seed=1), ulps=2000, floor=1)


@pytest.mark.slow
@pytest.mark.parametrize("shapes", [[(20, 20), (20,)], [(3, 3), (3, 20)], [(20, 2, 2), (20, 2, 1)]])
def test_solves_with_one_long_axis(shapes):
    definite = lambda a: a @ a.mT + jnp.broadcast_to(jnp.eye(a.shape[-1]), a.shape)
    fn = lambda a, b: (jnp.linalg.solve(definite(a), b), jnp.linalg.cholesky(definite(a)))
    check(fn, *(normal(*shape) for shape in shapes), ulps=2000, floor=1)


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 12])
def test_singular_and_undefined_matrices(n):
    matrices = np.stack([np.zeros((n, n)), np.ones((n, n)), -np.eye(n), np.eye(n), np.eye(n)[::-1]])
    matrices[3, 0, 0] = np.nan

    def fn(a):
        solved = jnp.isfinite(jnp.linalg.solve(a, jnp.arange(1.0, n + 1))).all()
        pivots = lax.linalg.lu(jnp.nan_to_num(a))[1]
        order = lax.linalg.lu_pivots_to_permutation(pivots, n)
        return solved, jnp.linalg.det(a), jnp.isnan(jnp.linalg.cholesky(a)).any(), order

    check(fn, matrices)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 3), (20, 4), (2, 5)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_singular_values(shape, dtype):
    def fn(a):
        thin, full = (jnp.linalg.svd(a, full_matrices=whole) for whole in (False, True))
        return thin, full, jnp.linalg.svd(a, compute_uv=False), jnp.linalg.pinv(a)

    matrices = normal(*shape, dtype=dtype)
    check(fn, matrices, ulps=2000, floor=1)
    matrices[:2, 0, 0] = np.nan, np.inf
    values = natively(lambda a: fn(a)[2], matrices, batched=[True])
    assert np.isnan(values[:2]).all() and np.isfinite(values[2:]).all()


@pytest.mark.slow
@sizes
def test_random_numbers(n):
    def fn(key, seed):
        keys = jax.random.split(jax.random.fold_in(key, seed), 3)
        whole = jax.random.randint(keys[seed % 3], (n,), 0, 9), jax.random.bernoulli(key)
        real = [jax.random.uniform(key, (n, 2), dtype) for dtype in (np.float32, np.float64)]
        each = jax.vmap(jax.random.exponential)(keys)
        raw = jax.random.bits(jax.random.PRNGKey(seed), (n,), np.uint8)
        return keys, whole, real, each, raw, jax.random.normal(jax.random.key(seed), (n,))

    check(fn, jax.random.split(jax.random.key(1), 11), integers(0, 99), ulps=512)
