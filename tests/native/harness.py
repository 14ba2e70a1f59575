"""Runs a function both as a kernel and on XLA, on seeded inputs that include the awkward ones."""

import jax
import jax.numpy as jnp
import numpy as np

from hybjax._native import cpu

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, np.inf, -np.inf, np.nan, 1e22, -3e9, 1e-30, 710.0, -7.0]
MEMBERS = 11  # No multiple of any vector width.


def natively(fn, *args, batched=None, compiler=cpu):
    """`fn(*args)`, or its `vmap` over the arguments that `batched` marks."""
    flags = batched or [False] * len(args)
    member = [x[0] if own else x for x, own in zip(args, flags, strict=True)]
    jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*member)
    kernel = compiler.compile_jaxpr(jaxpr, flags, force=True)
    count = len(args[flags.index(True)]) if batched else 1
    results = jax.jit(lambda *args: kernel(args, count))(*args)
    return jax.tree.structure(shapes).unflatten(x if batched else x[0] for x in results)


def assert_same(actual, expected, ulps, signs=False, floor=0.0):
    """`floor` is the size of the numbers that were added to give a result."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
            a, b = jax.random.key_data(a), jax.random.key_data(b)
        a, b = np.asarray(a), np.asarray(b)
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b)
            continue
        info = np.finfo(a.dtype)
        tol = ulps * float(info.eps)
        np.testing.assert_allclose(a, b, rtol=tol, atol=max(tol * floor, 4 * float(info.tiny)))
        if signs:
            np.testing.assert_array_equal(np.signbit(a[b == 0]), np.signbit(b[b == 0]))


def check(fn, *batches, ulps=4, **options):
    """Compares with XLA: a batch, the same with a shared first argument, and each alone."""
    expected = jax.jit(jax.vmap(fn))(*batches)
    assert_same(natively(fn, *batches, batched=[True] * len(batches)), expected, ulps, **options)
    if len(batches) > 1:
        first, *rest = batches
        shared = natively(fn, first[0], *rest, batched=[False] + [True] * len(rest))
        repeated = jnp.broadcast_to(first[0], first.shape)
        assert_same(shared, jax.jit(jax.vmap(fn))(repeated, *rest), ulps, **options)
    alone = natively(lambda *batches: jax.lax.map(lambda x: fn(*x), batches), *batches)
    assert_same(alone, expected, ulps, **options)


def normal(*shape, seed=0, dtype=np.float64, members=MEMBERS):
    return np.random.default_rng(seed).normal(size=(members, *shape)).astype(dtype)


def spiked(*shape, seed=0, dtype=np.float64):
    """Normal numbers, with special ones strewn over all members but the first three."""
    rng, x = np.random.default_rng(seed + 100), normal(*shape, seed=seed, dtype=dtype)
    strewn = rng.random(x.shape) < min(0.3, 2 / x[0].size)
    strewn[:3] = False
    return np.where(strewn, rng.choice([0.0, -0.0, np.inf, -np.inf, np.nan], x.shape), x).astype(
        dtype
    )


def integers(low, high, *shape, seed=0, dtype=np.int32):
    return np.random.default_rng(seed).integers(low, high, (MEMBERS, *shape)).astype(dtype)
