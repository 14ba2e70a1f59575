"""An ensemble under `jit`, `grad` or `vmap`: a compiled loop over the chunks on each device."""

import functools
from collections.abc import Callable

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._compile import chunks
from .._compile.partition import Partition
from .devices import WHOLE, sharding, spread
from .member import run_all


@functools.partial(jax.jit, static_argnums=(2, 3))
def run_staged(fn: Partition, batch: PyTree, chunk_size: int, mesh: Mesh | None) -> PyTree:
    """The results of a batch, whose members the devices share equally."""
    count = chunks.length(batch)
    if not chunks.is_known(count) or count == 0:
        return run_all(fn, batch)
    run = functools.partial(_loop_over_chunks, chunk_size)
    # JAX allows one mesh at a time. So the caller's takes the place of `mesh`, whether it comes
    # from `jax.set_mesh` or from the sharding of the arguments.
    layouts = [jax.typeof(x).sharding for x in jax.tree.leaves(batch)]
    sharded = [layout for layout in layouts if layout.spec[0] is not None]
    if sharded:
        return _run_in_place(sharded[0], run, fn, batch)
    meshes = jax.sharding.get_abstract_mesh(), *(layout.mesh for layout in layouts)
    if mesh is None or any(not other.empty for other in meshes):
        return run(fn, batch)
    share = chunks.divide_up(count, mesh.size)
    batch = chunks.pad(_whole_on_each_host(batch, mesh), share * mesh.size)
    results = spread(run, mesh)(fn, batch)
    return _whole_on_each_host(chunks.unpad(results, count), mesh)


def _run_in_place(layout: NamedSharding, run: Callable, fn: Partition, batch: PyTree) -> PyTree:
    """Runs the members where explicit sharding has put them."""
    members = PartitionSpec(layout.spec[0])
    fn = jax.reshard(fn, NamedSharding(layout.mesh, WHOLE))
    batch = jax.reshard(batch, NamedSharding(layout.mesh, members))
    return spread(run, layout.mesh, members)(fn, batch)


def _loop_over_chunks(chunk_size: int, fn: Partition, batch: PyTree) -> PyTree:
    """One device's share. The backward pass holds the steps of only one chunk at a time."""
    count = chunks.length(batch)
    return chunks.map_chunks(
        lambda fn, chunk, _: run_all(fn, chunk), fn, batch, count, chunk_size, recompute=True
    )


def _whole_on_each_host(tree: PyTree, mesh: Mesh) -> PyTree:
    """Lets every process read the arrays, and the derivatives with respect to them."""
    if not mesh.is_multi_process:
        return tree
    return jax.lax.with_sharding_constraint(tree, sharding(mesh, WHOLE))
