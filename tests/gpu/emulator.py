"""Stands in for a GPU: runs the very PTX that XLA would be given, on the CPU, with a C compiler.

Every access has to be in bounds and aligned, no two threads may share a byte that is written, and
every result has to be written in full. It cannot show what the driver or the hardware would do.
"""

import contextlib
import ctypes
import dataclasses
import functools
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.mlir import ir

from hybjax._compile import Member
from hybjax._native import gpu, probe
from tests.gpu.ptx_to_c import translate

RUNTIME = Path(__file__).with_name("emulator.c")
COMPILE = "cc -O0 -w -shared -fPIC -fwrapv -ffp-contract=off -x c - -lm -o".split()
# What memory holds before it is written.
GARBAGE = 0xA5


class Fault(Exception):
    pass


@functools.cache
def _compiled(ptx):
    text, tables = translate(ptx)
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/kernel.so"
        subprocess.run([*COMPILE, library], input=RUNTIME.read_text() + text, text=True, check=True)
        run = ctypes.CDLL(library).run
    run.restype = ctypes.c_char_p
    return run, tables


def execute(ptx, blocks, block_size, operands, shapes):
    """The results of one launch, but for the last, which is the workspace and may stay unused."""
    run, tables = _compiled(ptx)
    operands = [np.array(x, order="C") for x in operands]
    raw = [np.full(x.size * x.dtype.itemsize, GARBAGE, np.uint8) for x in shapes]
    writers = [np.full(x.size, -1, np.int32) for x in raw]
    regions = [(x.ctypes.data, x.nbytes, 0) for x in (*tables, *operands)]
    regions += [(x.ctypes.data, x.size, y.ctypes.data) for x, y in zip(raw, writers, strict=True)]
    regions = np.array(regions, np.uint64)
    arguments = regions[len(tables) :, 0].copy()
    if fault := run(arguments.ctypes, regions.ctypes, len(regions), blocks, block_size):
        raise Fault(f"The kernel made {fault.decode()}.")
    if any((x < 0).any() for x in writers[:-1]):
        raise Fault("The kernel left a result unwritten.")
    return [x.view(like.dtype).reshape(like.shape) for x, like in zip(raw, shapes, strict=True)]


@dataclasses.dataclass
class Launch:
    ptx: str
    blocks: int
    block_size: int
    workspace: int


def _parsed(config, shapes):
    """As XLA reads it, with MLIR's parser."""
    with ir.Context():
        settings = {x.name: x.attr.value for x in ir.DictAttr(ir.Attribute.parse(config))}
    assert f".entry {settings['name']}(" in settings["kernel_data"]
    return Launch(settings["kernel_data"], settings["grid_x"], settings["block_x"], shapes[-1].size)


@contextlib.contextmanager
def emulating():
    """What is lowered meanwhile takes the CPU for a GPU. Yields a list of the launches lowered."""
    launches, compute, cpu = [], Member.compute, jax.devices("cpu")[0]

    def launch(config, operands, shapes):
        launches.append(x := _parsed(config, shapes))
        run = lambda *operands: execute(x.ptx, x.blocks, x.block_size, operands, shapes)
        return jax.pure_callback(run, shapes, *operands)

    def for_gpu(member, batch, operands, target):
        return compute(member, batch, operands, dataclasses.replace(target, platform="cuda"))

    with pytest.MonkeyPatch.context() as patch, jax.default_device(cpu):
        patch.setattr(gpu, "launch", launch)
        patch.setattr(gpu, "local_devices", lambda: [cpu])
        patch.setattr(Member, "compute", for_gpu)
        probe.require_passed(needs_device=True)
        launches.clear()
        yield launches
