"""XLA's own compiler for GPUs, and `ptxas`, on a machine that has no GPU.

`make test-cuda` installs both apart from the environment, and runs this. It prints what each
kernel takes of a multiprocessor.
"""

import importlib.util
import os
import re
import subprocess
from pathlib import Path

TOOLKIT = Path(importlib.util.find_spec("nvidia.cu13").submodule_search_locations[0])
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={TOOLKIT}"

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import hybjax as hj  # noqa: E402
from hybjax._native import gpu  # noqa: E402
from tests import legs, walkers  # noqa: E402

jax.config.update("jax_enable_x64", True)

# What XLA needs to know of an H100, from NVIDIA's specifications.
H100 = """
platform_name: "CUDA" device_description_str: "NVIDIA H100" dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 84942979072 memory_bandwidth: 3352320000000 device_address_bits: 64
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0"
  dnn_version: "9.10.0"
}"""
NATIVE = hj.Integrator(backend="native")
OPTIONS = {"integrator": NATIVE, "throw": False}
HOPPER = hj.models.hopper()
MEMBERS = 2**18


def hopper(tau):
    args = jax.tree.map(lambda x: jnp.asarray(x, tau.dtype), HOPPER.args._replace(tau=tau))
    start = HOPPER.atlas, HOPPER.section, 0.0, HOPPER.y0.astype(tau.dtype), args
    return hj.poincare(*start, n=10, **OPTIONS).y[-1, 0]


def orbit(tau):
    args = HOPPER.args._replace(tau=tau)
    return hj.periodic_orbit(HOPPER.atlas, HOPPER.section, HOPPER.y0, args, **OPTIONS).y[0]


def chain(damping):
    start = walkers.CHAIN, 0.0, walkers.CHAIN_END, walkers.CHAIN_START, damping
    return hj.simulate(*start, record=False, **OPTIONS).y[0]


def box(friction):
    return hj.simulate(legs.BOX, 0.0, 3.0, legs.BOX_START, friction, record=False, **OPTIONS).y[0]


def compiled(fn, dtype):
    device = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(device.devices[0])
    return jax.jit(fn).lower(jax.ShapeDtypeStruct((MEMBERS,), dtype, sharding=there)).compile()


def assembled(image, folder):
    """The registers of a thread, and the bytes of its local memory and of its spills."""
    source = folder / "kernel.ptx"
    source.write_bytes(image.files[0].code)
    command = [TOOLKIT / "bin/ptxas", "--verbose", "-arch=sm_90", source, "-o", folder / "cubin"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "warning" not in report
    total = lambda what: sum(map(int, re.findall(rf"(\d+) {what}", report)))
    return total("registers"), total("bytes stack frame"), total("bytes spill stores")


@pytest.mark.parametrize(
    ("fn", "dtype"),
    [
        pytest.param(jax.vmap(hopper), np.float64, id="hopper"),
        pytest.param(hj.ensemble(hopper, chunk_size=MEMBERS), np.float32, id="hopper, float32"),
        pytest.param(jax.vmap(jax.jacfwd(hopper)), np.float64, id="hopper, forward"),
        pytest.param(jax.vmap(jax.grad(hopper)), np.float64, id="hopper, reverse"),
        pytest.param(jax.vmap(orbit), np.float64, id="hopper, orbit"),
        pytest.param(jax.vmap(chain), np.float64, id="chain"),
        pytest.param(jax.vmap(jax.grad(chain)), np.float64, id="chain, reverse"),
        pytest.param(jax.vmap(box), np.float64, id="box"),
    ],
)
def test_a_batch_is_one_launch_that_assembles(fn, dtype, request, monkeypatch, tmp_path, capsys):
    images, load = [], gpu.load
    monkeypatch.setattr(gpu, "load", lambda *args: images.append(args[0]) or load(*args))
    program = compiled(fn, dtype)
    text = program.as_text()
    assert text.count('custom_call_target="__gpu$xla.gpu.ptx"') == 1
    assert " while(" not in text
    assert program.memory_analysis().temp_size_in_bytes < 1.1 * 2**30
    (image,) = images
    registers, local, spills = assembled(image, tmp_path)
    with capsys.disabled():
        print(
            f"\n{request.node.callspec.id}: {registers} registers, {local} B of local memory, "
            f"{spills} B of spills, {image.workspace // image.lanes} B of workspace"
        )


def test_the_check_for_loops_finds_one_of_xla():
    def decay(k):
        atlas = hj.Atlas({"on": hj.Patch(lambda t, y, k: -k * y)})
        return hj.simulate(atlas, 0.0, 1.0, 1.0, k, throw=False).y

    assert " while(" in compiled(jax.vmap(decay), np.float64).as_text()
