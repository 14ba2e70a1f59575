"""When a GPU gets a kernel of ours, and what the user is told when it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from hybjax._compile import chunks, store
from hybjax._native import gpu, probe
from hybjax._native.machine import PtxCompiler
from tests.systems import close


def decay(field, backend="auto", size=2):
    """The end of a run from ones, as a function of `args`."""
    atlas, how = hj.Atlas({"on": hj.Patch(field)}), hj.Integrator(backend=backend)
    return lambda k: hj.simulate(atlas, 0.0, 1.0, jnp.ones(size), k, integrator=how, throw=False).y


def linear(t, y, k):
    return -k * y


def is_native(fn, *args):
    return "stablehlo.while" not in jax.jit(lambda *args: fn(*args)).lower(*args).as_text()


def for_cuda(fn, *args):
    return jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def test_a_device_passes_the_trial_and_then_gets_the_kernel(as_gpu, warned, fresh_probe):
    ks = np.linspace(1, 2, 5)
    with as_gpu():
        assert is_native(jax.vmap(decay(linear)), ks) and is_native(decay(linear), 1.0)
        close(jax.vmap(decay(linear))(ks)[:, 0], np.exp(-ks), 1e-8)
    assert not warned()


@pytest.mark.parametrize(
    ("right", "wrong", "reason"),
    [("sub.rn.f64", "add.rn.f64", "gave wrong answers"), ("ret;", "rat;", "failed")],
)
def test_a_device_that_fails_the_trial_gets_none(
    as_gpu, warned, fresh_probe, monkeypatch, right, wrong, reason
):
    compile = PtxCompiler.compile
    spoilt = lambda *args: compile(*args).replace(right.encode(), wrong.encode())
    with as_gpu():
        monkeypatch.setattr(PtxCompiler, "compile", spoilt)
        probe._fault_of.cache_clear()
        assert not is_native(decay(linear), 1.0)
        with pytest.raises(NotImplementedError, match=f"trial kernel {reason}"):
            is_native(decay(linear, "native"), 1.0)
    (warning,) = warned()
    assert f"trial kernel {reason}" in warning


def test_without_a_device_to_try_only_native_takes_the_kernel(warned, monkeypatch):
    monkeypatch.setattr(gpu, "local_devices", list)
    assert for_cuda(decay(linear, "native"), 1.0).count("__gpu$xla.gpu.ptx") == 1
    assert "xla.gpu.ptx" not in for_cuda(decay(linear, "xla"), 1.0) and not warned()
    assert "xla.gpu.ptx" not in for_cuda(decay(linear), 1.0)
    (warning,) = warned()
    assert "not at hand" in warning


def _by_gamma(t, y, k):
    return -k * y * jax.scipy.special.gammaln(y + 2)  # The line that has to be named.


@pytest.mark.slow
def test_what_cannot_be_compiled_is_named_once(as_gpu, warned):
    named = rf"`gammaln` for a GPU, at .*test_choice.py:{_by_gamma.__code__.co_firstlineno + 1}"
    with as_gpu():
        with pytest.raises(NotImplementedError, match=named):
            decay(_by_gamma, "native")(1.0)
        assert not is_native(decay(_by_gamma), 1.0)
        assert not is_native(jax.vmap(decay(_by_gamma)), np.ones(3))
    (warning,) = warned()
    assert "`gammaln`" in warning


@pytest.mark.slow
def test_a_few_large_members_are_left_to_xla(as_gpu, warned):
    coupled = lambda t, y, k: k * jnp.sin(y[:, None] - y[None]).mean(axis=1)
    with as_gpu():
        assert is_native(jax.vmap(decay(coupled, size=200)), np.ones(4096))
        assert is_native(jax.vmap(decay(coupled, "native", size=200)), np.ones(8))
        assert not warned()
        assert not is_native(jax.vmap(decay(coupled, size=200)), np.ones(8))
    assert "fewer than 4,096 members" in warned()[0]


def test_a_kernel_is_found_on_disk_beside_that_for_the_cpu(as_gpu, monkeypatch, tmp_path):
    monkeypatch.setenv("HYBJAX_CACHE", str(tmp_path))
    run = lambda: jax.jit(decay(lambda t, y, k: -k * y * y))(1.0)
    close(run(), 0.5, 1e-8)
    with as_gpu():
        close(run(), 0.5, 1e-8)
        assert sorted(b".entry" in x.read_bytes() for x in tmp_path.iterdir()) == [False, True]
        jax.clear_caches()
        monkeypatch.setattr(store, "_in_memory", {})
        monkeypatch.delattr(gpu, "compile_jaxpr")
        close(run(), 0.5, 1e-8)


def test_the_branch_for_the_platform_is_taken(as_gpu):
    field = lambda t, y, _: jax.lax.platform_dependent(y, cuda=jnp.ones_like, cpu=jnp.zeros_like)
    with as_gpu():
        close(jax.jit(decay(field, "native"))(0.0), 2.0)
    close(jax.jit(decay(field, "native"))(0.0), 1.0)


@pytest.mark.parametrize(
    ("count", "bytes_each", "chunk"),
    [
        (5, 8, 2**15),
        (2**18, 8, 2**18),
        (2**18 + 1, 8, 2**19),
        (10**8, 8, 2**20),
        (2**18, 2**20, 2**10),
    ],
)
def test_a_chunk_of_an_ensemble_holds_its_batch_if_that_fits(count, bytes_each, chunk):
    assert chunks.size_for_ensemble("gpu", count, 1, bytes_each) == chunk
