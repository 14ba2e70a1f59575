"""The split of a pytree into traced and static leaves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hybjax._compile.partition import is_array, partition


@dataclasses.dataclass
class Mutable:
    value: int


ARRAYS = [np.ones(2), np.int8(1), np.ones(2, jnp.bfloat16), np.array(True), jax.random.key(0)]
FLOATS = [0.5, 1j]
STATIC = [1, True, "text", np.array(["a", "b"]), jnp.sin, Mutable(1)]


def same(first, second):
    return all(a is b for a, b in zip(first, second, strict=True))


def test_what_is_traced():
    tree = {"arrays": ARRAYS, "floats": FLOATS, "none": None, "static": STATIC}
    assert same(partition(tree).traced, ARRAYS + FLOATS)
    assert same(partition(tree, is_array).traced, ARRAYS)
    assert same(jax.tree.leaves(partition(tree).combine()), jax.tree.leaves(tree))


def test_any_leaves_pass_into_and_out_of_jit():
    double = jax.jit(lambda p: partition((2 * p.combine()[0], p.combine()[1])))
    number, rest = double(partition((1.5, STATIC))).combine()
    assert number == 3 and same(rest, STATIC)


@pytest.mark.parametrize(
    "first, second, traces",
    [(1.0, 2.0, 1), ("a", "a", 1), (1, 2, 2), (1, True, 2), (Mutable(1), Mutable(1), 2)],
)
def test_what_is_traced_again(first, second, traces):
    seen = []
    watch = jax.jit(lambda p: seen.append(p))
    watch(partition(first))
    watch(partition(second))
    assert len(seen) == traces
