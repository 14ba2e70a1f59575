"""A member that is rewritten for XLA gives what `jax.vmap` of it does."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from hybjax._compile import Batch, subroutine, xla
from hybjax._internals import any_member
from hybjax._numerics.lockstep import borrow, when_any
from tests.native.harness import MEMBERS, assert_same, integers, normal, spiked


def arrays(x, w, i):
    table = jnp.stack([x, w * x, jnp.ones_like(x)], 1)
    turned = lax.reshape(table, (table.size,), (1, 0))
    reduced = table.sum(1), table.max(0), (table > 0).any(1), table.min()
    indexed = x[i], x.at[i].set(w), jnp.concatenate([x[::2], w[None]])
    return turned, reduced, indexed, jnp.where(i > 0, x, w), jnp.clip(x, -1, w), table.T @ x


def loops(x, w, i):
    own = lax.while_loop(lambda c: c[0] < i, lambda c: (c[0] + 1, c[1] * w), (0, x))
    going = lambda c: any_member(c[0] < i)
    step = lambda c: (c[0] + 1, jnp.where(c[0] < i, c[1] + x, c[1]))
    together = lax.while_loop(going, step, (0, jnp.zeros_like(x)))[1]
    turn = lambda c, row: (c * row + w, (c * jnp.ones(5), row))
    count = lambda n, x: lax.while_loop(lambda c: c[0] < n, lambda c: (c[0] + 1, c[1] + x), (0, x))
    turns, sums = jax.vmap(count)(jnp.arange(1, len(x) + 1), x)
    return own, together, sums / turns.sum(), lax.scan(turn, 1.0, x, reverse=True)


@subroutine
def _shared_work(x, w):
    for k in range(8):
        x = x * w + k
    return x + x[0], x[1] - x[0], 2 * w


def calls(x, w, i):
    taken = when_any(i > 0, lambda old: jnp.where(i > 0, borrow(i > 0, x) * 2, old), x)
    own = lax.switch(i, [jnp.sin, jnp.cos, jnp.tanh], x)
    changed = jax.jvp(lambda x: _shared_work(x, w), (x,), (x,))
    solved = jnp.linalg.solve(jnp.eye(2) * (3 + w**2), x[:2])
    return taken, own, changed, _shared_work(x, 0.5), _shared_work(x, 0.25), solved


@pytest.mark.slow(
    but=["arrays-(True, True, True)-3", "loops-(True, True, True)-3", "calls-(True, True, True)-3"]
)
@pytest.mark.parametrize("n", [3, 21])
@pytest.mark.parametrize("batched", [(True, True, True), (False, True, False), None], ids=str)
@pytest.mark.parametrize("fn", [arrays, loops, calls])
def test_each_kind_of_equation(fn, batched, n):
    flags = batched or (False,) * 3
    batches = (spiked if fn is arrays else normal)(n), normal(seed=1), integers(0, 3, seed=3)
    operands = [x if own else x[-1] for x, own in zip(batches, flags, strict=True)]
    closed = jax.make_jaxpr(fn)(*(x[0] for x in batches))
    batch = Batch(batched and MEMBERS, flags)
    found = jax.jit(lambda *operands: xla.evaluate(closed, batch, operands, False))(*operands)
    plain = jax.vmap(fn, [0 if own else None for own in flags]) if batched else fn
    assert_same(found, jax.jit(plain)(*operands), 64, floor=n)
