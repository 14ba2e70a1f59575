"""A jaxpr as one launch on an NVIDIA GPU, with a thread for each member of a batch.

The code is that of a CPU's kernel with one lane. LLVM prints it as PTX, which XLA hands to the
driver through a custom call of its own, so neither a compiler nor an extension is needed.
"""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from . import arithmetic, entry, ir
from .entry import Image
from .interpreter import opened
from .ir import I64, POINTER, TYPES, Function, Module, Unsupported, Value
from .linking import Linker, ObjectFile
from .machine import ptx_compiler
from .memory import CELL, WARP, Buffer
from .printing import Procedure, finish

# The threads in a block. Small blocks spread a batch evenly over the multiprocessors.
BLOCK = 64
# A launch takes 4,096 bytes of arguments. Two addresses are the batch's size and the workspace.
_MOST_ARRAYS = 4096 // 8 - 2
# The workspace of a launch takes at most this share of the memory that JAX may use on a device. On
# an H100 that serves about as many threads of a reverse sweep as can run at once.
_SHARE_OF_MEMORY = 1 / 16
# The same in bytes, where the program is compiled for a device that is not at hand.
_DEFAULT_WORKSPACE = 2**30
_ESCAPES = str.maketrans({'"': r"\22", "\\": r"\5C", "\n": r"\0A", "\t": " "})


@dataclasses.dataclass(frozen=True)
class Kernel:
    """PTX, and the shapes of one member's `results`."""

    image: Image
    results: tuple[jax.ShapeDtypeStruct, ...]

    def __call__(
        self, operands: Sequence[jax.Array], members: int, most_bytes: int | None = None
    ) -> list[jax.Array]:
        """Calls it from a JAX program. XLA provides the workspace, as a result that nothing reads.

        If a thread for each member would need more than `most_bytes`, each takes several in turn.
        """
        blocks = self._count_blocks(members, most_bytes or _most_workspace())
        workspace = jax.ShapeDtypeStruct((blocks * BLOCK // WARP, self.image.workspace), np.uint8)

        def call(operands: list, shapes: list) -> Sequence[jax.Array]:
            config = _configuration(self.image, blocks)
            return launch(config, [*operands, np.uint32(members)], [*shapes, workspace])

        return entry.call_batch(call, operands, self.results, members)

    def _count_blocks(self, members: int, most_bytes: int) -> int:
        """As many as fit, but evened out so that all threads take about as many turns."""
        wanted = -(-members // BLOCK)
        fitting = most_bytes // max(1, self.image.workspace * BLOCK // WARP)
        if not fitting:
            each = self.image.workspace // WARP
            raise Unsupported(f"a thread that needs {each / 2**20:,.0f} MiB of a GPU's memory")
        turns = -(-wanted // fitting)
        return -(-wanted // turns)


def launch(config: str, operands: list, shapes: list) -> Sequence[jax.Array]:
    """XLA's call of PTX. The kernel gets the operands' addresses, and then the results'."""
    options: dict[str, Any] = {"custom_call_api_version": 2, "legacy_backend_config": config}
    return jax.ffi.ffi_call("__gpu$xla.gpu.ptx", shapes, **options)(*operands)


def _configuration(image: Image, blocks: int) -> str:
    """A dictionary in MLIR's syntax."""
    ptx = image.files[0].code.decode().translate(_ESCAPES)
    return (
        f'{{name = "{image.name}", kernel_type = "ptx", kernel_data = "{ptx}", '
        f"grid_x = {blocks}, grid_y = 1, grid_z = 1, "
        f"block_x = {BLOCK}, block_y = 1, block_z = 1, shared_mem_bytes = 0}}"
    )


def local_devices() -> list:
    """The NVIDIA GPUs of this process."""
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def _most_workspace() -> int:
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in local_devices()]
    if not (limits and all(limits)):
        return _DEFAULT_WORKSPACE
    return int(min(limits) * _SHARE_OF_MEMORY)


def identity() -> str:
    """What the code depends on, beside the program. Raises `Unsupported` if there can be none."""
    return ptx_compiler().identity


def compile_jaxpr(jaxpr: Any, batched: Sequence[bool], force: bool = False) -> Kernel:
    """As `cpu.compile_jaxpr`."""
    inner = opened(jaxpr)[0]
    count = len(inner.invars) + len(inner.outvars)
    if count > _MOST_ARRAYS:
        raise Unsupported(f"{count} arrays in one launch, which takes {_MOST_ARRAYS}")
    linker = Linker()
    root = _translate(jaxpr, batched, count, Module(1, force, linker, on_gpu=True))
    name = "hybjax_" + hashlib.sha256(f"gpu {root.name}".encode()).hexdigest()[:32]
    text = linker.whole_text(root.name)
    text = text.replace(f"define internal void {root.name}", f"define ptx_kernel void @{name}")
    file = ObjectFile(name, (), ptx_compiler().compile(text))
    return load(Image(name, WARP, root.workspace, (file,)), [var.aval for var in inner.outvars])


def load(image: Image, results: Sequence) -> Kernel:
    """As `cpu.load`. The driver compiles the PTX for its device when XLA first launches it."""
    return Kernel(image, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in results))


def _translate(jaxpr: Any, batched: Sequence[bool], count: int, module: Module) -> Procedure:
    """Emits the kernel, `(*operands, members, *results, workspace)`, of `count` arrays in all."""
    with np.errstate(all="ignore"), ir.building(Function(module)) as function:
        pointers = [function.parameter(POINTER) for _ in range(count + 1)]
        members = Buffer(pointers.pop(len(batched)), TYPES["uint32"]).load(0)
        # A function's workspace is its first parameter, but XLA passes this one as a result.
        function.parameters.append(function.parameters.pop(0))
        thread = _special_register("ctaid.x") * BLOCK + _special_register("tid.x")
        threads = _special_register("nctaid.x") * BLOCK
        function.workspace = _own_workspace(function, thread)
        written: list[Value] = []

        def goes_on(carry: list[Value]) -> Value:
            return carry[0] < arithmetic.cast(members, I64)

        def run(carry: list[Value]) -> list[Value]:
            written.extend(entry.emit_member(jaxpr, batched, pointers.__getitem__, carry[0]))
            return [carry[0] + threads]

        ir.loop([thread], goes_on, run)
        return finish(function, written)


def _special_register(name: str) -> Value:
    value = ir.pure(f"call i32 @llvm.nvvm.read.ptx.sreg.{name}()", TYPES["uint32"], 1)
    return arithmetic.cast(value, I64)


def _own_workspace(function: Function, thread: Value) -> Value:
    """The thread's first cell, in its warp's part of the launch's workspace."""
    lane = thread & (WARP - 1)
    warp = arithmetic.shift("lshr", thread, WARP.bit_length() - 1)
    start = warp * function.workspace_size + lane * CELL
    return ir.emit("getelementptr i8, {0:t}, {1:t}", POINTER, function.workspace, start)
