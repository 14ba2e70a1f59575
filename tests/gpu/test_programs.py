"""A GPU's kernel gives the bits that a CPU's gives for a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hybjax._native import Unsupported, gpu
from tests.gpu.emulator import emulating
from tests.native.harness import assert_same, integers, natively, normal, spiked
from tests.native.programs import random_program


@pytest.fixture
def check(as_gpu):
    def compare(fn, *args, batched):
        with as_gpu():
            found = natively(fn, *args, batched=batched, compiler=gpu)
        assert_same(found, natively(fn, *args, batched=batched), ulps=0)

    return compare


@pytest.mark.slow(but=["0", "1"])
@pytest.mark.parametrize("seed", range(8))
def test_a_random_program(check, seed):
    n, dtype = (4, 19)[seed % 2], (np.float64, np.float32)[seed // 2 % 2]
    a, b = normal(n, seed=seed, dtype=dtype), spiked(n, seed=seed + 1, dtype=dtype)
    fn = random_program(seed + 100, n)
    check(fn, a if seed % 3 else a[0], b, batched=[seed % 3 > 0, True])


def test_arrays_of_every_width_share_the_workspace(check):
    def fn(x, i, key):
        results = []
        for dtype in (bool, np.float64, np.int8, np.float32, np.int16, np.uint64):
            step = lambda k, x: x.at[k].set(x[k + i] == 0)
            results.append(jax.lax.fori_loop(0, i, step, (3 * x).astype(dtype))[i])
        return results, jax.random.split(key), jax.random.uniform(key, (20,))

    keys = jax.random.split(jax.random.key(0), len(normal()))
    check(fn, abs(normal(30)), integers(0, 9), keys, batched=[True] * 3)


def _sorting_kernel():
    return gpu.compile_jaxpr(jax.make_jaxpr(jnp.sort)(np.zeros(20)), [True])


@pytest.mark.parametrize("members", [1, 64, 65, 1000])
def test_threads_take_several_members_if_memory_is_short(as_gpu, members):
    kernel, x = _sorting_kernel(), normal(20, members=members)
    with as_gpu():
        (found,) = jax.jit(lambda x: kernel([x], members, 7 * kernel.image.workspace))(x)
    np.testing.assert_array_equal(found, np.sort(x))


def test_the_workspace_is_bounded_whatever_the_batch():
    kernel = _sorting_kernel()
    with emulating() as launches:
        for members in (100, 2**24, 2**30):
            jax.eval_shape(
                lambda x: kernel([x], len(x)), jax.ShapeDtypeStruct((members, 20), float)
            )
    assert launches[0].blocks * launches[0].block_size == 128
    assert all(2**29 < x.workspace <= 2**30 for x in launches[1:])
    with pytest.raises(Unsupported, match="a thread that needs 0 MiB"):
        kernel([np.zeros((1, 20))], 1, most_bytes=100)


def test_a_launch_has_only_so_many_arguments():
    jaxpr = jax.make_jaxpr(lambda *x: sum(x))(*[1.0] * 600)
    with pytest.raises(Unsupported, match="601 arrays in one launch"):
        gpu.compile_jaxpr(jaxpr, [False] * 600)
