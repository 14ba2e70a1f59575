"""Control flow, updates in place and whole random programs, against XLA."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax import lax

from hybjax._compile import subroutine
from tests.native.harness import check, integers, natively, normal, spiked
from tests.native.programs import random_program

sizes = pytest.mark.parametrize("n", [3, 21])


@sizes
def test_members_take_their_own_branches_and_turns(n):
    def fn(x, i):
        ways = [lambda: x, lambda: x.at[1].set(9.0), lambda: jnp.sin(x)]
        step = lambda c: (c[0] + 1, lax.cond(c[1][0] > 0, jnp.cos, lambda x: x[::-1] + 1, c[1]))
        counted = lax.while_loop(lambda c: c[0] < i, step, (0, x))
        scanned = lax.scan(lambda c, row: (c * row, c + i), x[0], x, reverse=True)
        return lax.switch(i, ways), counted, scanned, lax.scan(lambda c, _: (c, c), x, length=0)

    check(fn, normal(n), integers(-1, 5), ulps=16, floor=1)


def test_a_loop_that_is_mapped_within_a_member():
    double = lambda x, i: lax.while_loop(lambda c: c[0] < i, lambda c: (c[0] + 1, 2 * c[1]), (0, x))
    check(
        lambda x, i: jax.vmap(double, (None, 0))(x, i + jnp.arange(3)), normal(4), integers(-1, 5)
    )


def test_a_member_that_skips_a_branch_cannot_keep_its_loop_going():
    count_down = subroutine(lambda n: lax.while_loop(lambda n: n != 0, lambda n: n - 1, n) + 7)
    fn = lambda n: lax.cond(n >= 0, count_down, lambda n: n, n)
    assert natively(fn, np.array([3.0, -1.0, 0.0, -2.0]), batched=[True]).tolist() == [7, -1, 7, -2]


def test_an_update_in_place_spares_what_is_still_needed():
    def fn(x, i):
        def swap(k, carry):
            a, b, c, total = carry
            before = a[::-1]
            a = lax.cond(k % 2 == 0, lambda: a, lambda: a.at[k].add(b[i]))
            return b.at[k + i].set(a[0]), a, c, total + before * x

        doubled = 2 * x
        shifted = lax.dynamic_update_slice(x + 1, (x + 1)[:20], (i,))
        return lax.fori_loop(0, 5, swap, (doubled, doubled, doubled, x)), doubled, shifted

    check(fn, normal(30), integers(0, 9), ulps=16, floor=1)


@pytest.mark.slow(but=["3"])
@sizes
def test_a_network_in_a_subroutine_and_its_gradient(n):
    network = eqx.nn.MLP(2, 2, n, 2, jnp.tanh, key=jax.random.key(0))

    def fn(weight, x):
        layer = subroutine(lambda w, x: eqx.tree_at(lambda m: m.layers[1].weight, network, w)(x))
        return jax.value_and_grad(lambda w: layer(w, layer(w, x)).sum())(weight)

    check(fn, normal(n, n), normal(2), ulps=64, floor=1)


def test_a_lineax_solve():
    solve = lambda a, b: lx.linear_solve(lx.MatrixLinearOperator(a), b, throw=False).value
    fn = lambda a, b: jax.vmap(solve, (None, 0))(a + 5 * jnp.eye(3), b)
    check(fn, normal(3, 3), normal(2, 3), ulps=64, floor=1)


@pytest.mark.slow(but=["0"])
@pytest.mark.parametrize("seed", range(24))
def test_a_random_program(seed):
    n = (4, 19)[seed % 2]
    fn = random_program(seed, n)
    check(fn, normal(n, seed=seed), spiked(n, seed=seed + 1), ulps=1e4, floor=10)
