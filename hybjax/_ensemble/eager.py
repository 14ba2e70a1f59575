"""An ensemble called on plain arrays: one compiled chunk, which threads run over the batch.

The batch is cut and the results are joined in NumPy, because each JAX operation on them would
compile again for every new number of members.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._atlas.state import is_key
from .._compile import chunks
from .._compile.partition import Partition
from .._native import count_cores
from . import devices
from .member import abstract, run_all
from .threads import for_each_chunk

# JAX's CPU back end takes over memory that is aligned to so many bytes without a copy.
_ALIGNMENT = 64


@functools.partial(jax.jit, static_argnums=0)
def _run_chunk(mesh: Mesh | None, fn: Partition, batch: PyTree) -> PyTree:
    return devices.spread(run_all, mesh)(fn, batch)


class _CompiledChunk:
    """Runs one chunk on each device of this process, from and to flat lists of NumPy arrays.

    Attributes:
        chunk_size, width: the members of one call, on one device and on all together.
        threads: how many should be calling it at once.
        inputs, outputs: the types of the leaves of its arguments and of its results.
    """

    def __init__(self, fn: Partition, batch: PyTree, chunk_size: int, mesh: Mesh | None) -> None:
        self.chunk_size = chunk_size
        self.width = chunk_size * (1 if mesh is None else mesh.size)
        self.threads = _count_threads(mesh)
        whole = devices.sharding(mesh, devices.WHOLE)
        divided = devices.sharding(mesh, devices.MEMBERS)
        fn_types = jax.tree.map(lambda x: abstract(x, sharding=whole), fn)
        chunk_types = jax.tree.map(lambda x: abstract(x, (self.width,), divided), batch)
        self.inputs, self.in_structure = jax.tree.flatten(chunk_types)
        # JAX's settings belong to a thread, so this one compiles and the others only run.
        traced = _run_chunk.trace(mesh, fn_types, chunk_types)
        self.outputs, self.out_structure = jax.tree.flatten(traced.out_info)
        self.compiled = traced.lower().compile()
        self.fn = jax.device_put(jax.tree.map(devices.gather, fn), whole)
        self.x64 = jax.enable_x64.value

    def __call__(self, leaves: list[np.ndarray]) -> list[np.ndarray]:
        with jax.enable_x64(self.x64):
            leaves = list(map(_restore, leaves, self.inputs))
            results = self.compiled(self.fn, self.in_structure.unflatten(leaves))
            return [_to_numpy(x) for x in jax.tree.leaves(results)]


def run_eagerly(
    fn: Partition, batch: PyTree, chunk_size: int, mesh: Mesh | None, progress: bool | None
) -> PyTree:
    """The results of a batch. Each process runs its own share, and gets the others' results."""
    inputs = [_to_numpy(x) for x in jax.tree.leaves(batch)]
    count = chunks.length(batch)
    chunk = _CompiledChunk(fn, batch, chunk_size, None if mesh is None else mesh.local_mesh)
    run = functools.partial(_run_members, chunk, inputs)
    if mesh is not None and mesh.is_multi_process:
        if jax.process_index() != mesh.devices[0].process_index:
            progress = False  # Only the first process shows its own.
        shares = _fail_together(lambda: run(devices.own_share(mesh, count), progress), mesh)
        outputs = chunks.unpad([devices.join_shares(share, mesh) for share in shares], count)
    else:
        outputs = run(range(count), progress)
    placed = [devices.place(x, mesh) for x in outputs]
    return chunk.out_structure.unflatten(map(_restore, placed, chunk.outputs))


def _count_threads(mesh: Mesh | None) -> int:
    """Enough for all cores, and at least two, so that copying overlaps computing."""
    local = [devices.default_device()] if mesh is None else mesh.local_devices
    return max(2, count_cores() // len(local)) if local[0].platform == "cpu" else 2


def _run_members(
    chunk: _CompiledChunk, inputs: list[np.ndarray], members: range, progress: bool | None
) -> list[np.ndarray]:
    """The results of these members. Any past the end of the batch are copies of the last."""
    outputs = [_allocate(len(members), kind) for kind in chunk.outputs]
    count = chunks.length(inputs)

    def run(rows: range) -> None:
        present = chunks.clipped(members[rows.start : rows.stop], count)
        try:
            results = chunk(chunks.take(inputs, present, chunk.width))
        except Exception as error:
            error.add_note(
                f"hj.ensemble met this among members {present[0]} to {present[-1]}, which it runs "
                f"in batches of {chunk.chunk_size}."
            )
            raise
        chunks.put(outputs, rows, results)

    for_each_chunk(run, len(members), chunk.width, chunk.threads, progress)
    return outputs


def _fail_together(run: Callable[[], list[np.ndarray]], mesh: Mesh) -> list[np.ndarray]:
    """`run()`, but an error in one process is raised in all. The others would wait for ever."""
    try:
        shares = run()
    except Exception:
        _exchange_flags(True, mesh)
        raise
    failed = _exchange_flags(False, mesh)
    if failed.any():
        process = mesh.devices[failed.argmax()].process_index
        raise RuntimeError(f"hj.ensemble failed in process {process}, whose error says why.")
    return shares


def _exchange_flags(flag: bool, mesh: Mesh) -> np.ndarray:
    """For each device, the flag that its process gives. Every process has to call this."""
    return devices.join_shares(np.full(len(mesh.local_devices), flag), mesh)


def _to_numpy(x: Any) -> np.ndarray:
    return np.asarray(devices.gather(jax.random.key_data(x) if is_key(x) else x))


def _restore(x: Any, kind: jax.ShapeDtypeStruct) -> Any:
    """NumPy has no type for random keys, so they travel as their bits."""
    return jax.random.wrap_key_data(x, dtype=kind.dtype) if is_key(kind) else x


def _allocate(count: int, kind: jax.ShapeDtypeStruct) -> np.ndarray:
    """Room for one result of all members."""
    if is_key(kind):
        kind = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct(kind.shape, kind.dtype))
    shape = (count, *kind.shape[1:])
    memory = np.empty(int(np.prod(shape)) * kind.dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, kind.dtype, memory, offset=-memory.ctypes.data % _ALIGNMENT)
