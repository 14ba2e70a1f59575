"""These tests run on the emulator, or with `--gpu` on a real GPU."""

import contextlib
import logging

import jax
import pytest

from hybjax._compile import policy
from hybjax._native import gpu, probe
from tests.gpu.emulator import emulating


@pytest.fixture
def as_gpu(request):
    """A context in which what is compiled runs on the GPU."""
    if not request.config.getoption("gpu"):
        return emulating
    devices = gpu.local_devices()
    assert devices, "JAX finds no NVIDIA GPU."
    return lambda: jax.default_device(devices[0])


@pytest.fixture(autouse=True)
def _on_cpu_unless_asked():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def both(as_gpu):
    """`fn(*args)` from kernels for the GPU, and from those for the CPU."""

    def run(fn, args, place, wanted):
        with place():
            lowered = jax.jit(lambda *args: fn(*args)).lower(*args)
            assert ("custom_call @hybjax_" in lowered.as_text()) == (wanted == "cpu")
            return jax.device_get(lowered.compile()(*args))

    def on_both(fn, *args):
        args = jax.device_get(args)
        return run(fn, args, as_gpu, "gpu"), run(fn, args, contextlib.nullcontext, "cpu")

    return on_both


@pytest.fixture
def warned(caplog):
    """The warnings since the test began that XLA takes over, whatever was said before."""
    policy._warn_once.cache_clear()
    is_one = lambda x: x.levelno == logging.WARNING and "XLA takes over" in x.getMessage()
    return lambda: [x.getMessage() for x in caplog.records if is_one(x)]


@pytest.fixture
def fresh_probe():
    probe._fault_of.cache_clear()
    yield
    probe._fault_of.cache_clear()
