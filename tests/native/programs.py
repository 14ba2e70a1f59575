"""Seeded random programs of vectors, with branches, loops, updates in place and subroutines."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hybjax._compile import subroutine


def _step(rng, pool, n):
    """One more vector of length n, from some that exist already."""
    a, b, c = (pool[i] for i in rng.integers(len(pool), size=3))
    k, i = int(rng.integers(n)), (3 * b[0]).astype(jnp.int32)
    body = lambda *more: _program(rng, [a, b, *more], n, 2)[-1]
    options = [
        lambda: a + b,
        lambda: a * b - c,
        lambda: jnp.sin(a) / (2 + jnp.tanh(b)),
        lambda: a * (jnp.arange(n) == k) + c,
        lambda: jnp.where(a > b + 0.123, c, 0.5),
        lambda: jnp.maximum(a, b[k]),
        lambda: jnp.roll(a, k)[::-1],
        lambda: a.at[k].set(b.sum() / n),
        lambda: a.at[i].add(c[i]),
        lambda: jnp.cumsum(a) / n,
        lambda: jnp.outer(a, b) @ c / n,
        lambda: lax.cond(a[k] > 0.123, body, lambda: c),
        lambda: lax.fori_loop(0, 2, lambda j, x: body(x).at[j].set(x[k]), c),
        lambda: lax.fori_loop(0, jnp.clip(i, 0, 3), lambda j, x: jnp.tanh(body(x)), c),
        lambda: subroutine(lambda x: body(x))(c),
    ]
    return options[rng.integers(len(options))]()


def _program(rng, pool, n, length):
    pool = list(pool)
    for _ in range(length):
        pool.append(_step(rng, pool, n))
    return pool


def random_program(seed, n):
    """A function of vectors of length n."""
    return jax.jit(lambda *pool: _program(np.random.default_rng(seed), pool, n, 12)[-5:])
