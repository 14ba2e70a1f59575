"""Running a batch in chunks: how large they are, and how they are cut, padded and joined.

A batch is a pytree of arrays with a leading axis over its members. A chunk is as many consecutive
members as run at once. All chunks of a batch are equally wide, so that one compiled chunk serves
them all: the last is padded, and the results of the padding are dropped.

There are three reasons to cut a batch, each with its own size:

    size_for_ensemble    `hj.ensemble` bounds its memory, and spreads its work over the cores
    size_for_sums        reverse mode sums the members' gradients in an array that they share
    SIZE_FOR_XLA         XLA on a CPU runs the members of a chunk side by side

`map_chunks` is the compiled loop over the chunks. A loop in Python has `spans`, `take` and `put`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._internals import varying, varying_axes

# A CPU wants the chunks of an ensemble to stay in its cache, and to spread over its cores.
ENSEMBLE_ON_CPU = 128
# An accelerator wants to be filled.
_ENSEMBLE_ON_ACCELERATOR = 2**20
# A batch is padded to a whole chunk. So on an accelerator the chunk is halved for a small batch,
# down to this size, which takes little longer than one member does.
_LEAST_ON_ACCELERATOR = 2**15
# On a CPU, XLA runs so many members side by side. They stay in the cache, and a slow one holds up
# only its own chunk.
SIZE_FOR_XLA = 256
# The arrays of a chunk's members take at most so many bytes together.
_MOST_BYTES_ON_CPU = 2**25
# An accelerator needs many more members to be busy.
_MOST_BYTES_ON_ACCELERATOR = 2**30


def size_for_ensemble(platform: str, count: int, devices: int, bytes_each: int) -> int:
    """The default chunk on each device, if a member's arguments and results take so many bytes."""
    size = ENSEMBLE_ON_CPU if platform == "cpu" else _ENSEMBLE_ON_ACCELERATOR
    if is_known(count):
        while size > _LEAST_ON_ACCELERATOR and size // 2 >= count / devices:
            size //= 2
    while size > 1 and size * bytes_each > _most_bytes(platform):
        size //= 2
    return size


def size_for_sums(platform: str, bytes_each: int) -> int:
    """The largest chunk, if those of a member's results that are summed take so many bytes."""
    return max(1, _most_bytes(platform) // max(bytes_each, 1))


def _most_bytes(platform: str) -> int:
    return _MOST_BYTES_ON_CPU if platform == "cpu" else _MOST_BYTES_ON_ACCELERATOR


def length(batch: PyTree) -> int:
    return jax.tree.leaves(batch)[0].shape[0]


def is_known(count: Any) -> bool:
    """`jax.export` can leave the number of members symbolic. Such a batch is never cut."""
    return isinstance(count, int)


def divide_up(count: int, divisor: int) -> int:
    """How many chunks of a size cover `count` members, or how large a number of chunks must be."""
    return -(-count // divisor)


def pad(batch: PyTree, count: int) -> PyTree:
    """Fills a batch of NumPy or JAX arrays up to `count` members by repeating the last.

    Unlike zeros, that member is known to be a valid input, and no slower than the rest.
    """

    def extend(x: Any) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        return xp.concatenate([x, xp.broadcast_to(x[-1], (count - len(x), *x.shape[1:]))])

    return jax.tree.map(lambda x: x if len(x) == count else extend(x), batch)


def unpad(batch: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: x[:count], batch)


def spans(count: int, size: int) -> Iterator[range]:
    """The members of each chunk, in order. The last may have fewer than `size`."""
    return (range(start, min(start + size, count)) for start in range(0, count, size))


def clipped(members: range, count: int) -> range:
    """Those of the members that a batch of `count` has. If it has none of them, its last."""
    return range(min(members.start, count - 1), min(members.stop, count))


def take(batch: PyTree, members: range, width: int) -> PyTree:
    """The chunk that holds these members, padded to this width."""
    return pad(jax.tree.map(lambda x: x[members.start : members.stop], batch), width)


def put(wholes: list[np.ndarray], members: range, results: list[np.ndarray]) -> None:
    """Writes a chunk's results into those of the whole batch, less their padding."""
    for whole, result in zip(wholes, results, strict=True):
        whole[members.start : members.stop] = result[: len(members)]


def map_chunks(
    fn: Callable[[PyTree, PyTree, int], PyTree],
    shared: PyTree,
    batch: PyTree,
    count: int,
    size: int,
    *,
    summed: list | None = None,
    recompute: bool = False,
) -> PyTree:
    """`fn(shared, batch, count)`, from a compiled loop over `fn(shared, chunk, width)`.

    Args:
        fn: gives results with a leading axis over the members.
        shared: what all members share.
        count: the number of members.
        size: the most members in a chunk. The chunks are evened out, to need little padding.
        summed: if `fn` gives a list, this has None for each result that is joined as usual, and
            one member's shape for each that is summed over the members instead.
        recompute: whether the backward pass runs each chunk again, and so holds the intermediate
            values of one chunk at a time.
    """
    if not is_known(count) or count <= size:
        results = fn(shared, batch, count)
        return _each(lambda shape, x: x if shape is None else x.sum(0), summed, results)
    chunks = divide_up(count, size)
    width = divide_up(count, chunks)

    def on_chunk(chunk: PyTree) -> PyTree:
        return fn(shared, chunk, width)

    run = jax.checkpoint(on_chunk, prevent_cse=False) if recompute else on_chunk

    def step(sums: PyTree, piece: tuple[PyTree, Array]) -> tuple[PyTree, PyTree]:
        chunk, is_member = piece
        results = run(chunk)
        sums = _each(lambda total, x: _add_members(total, x, is_member), sums, results)
        unsummed = _each(lambda total, x: x if total is None else None, sums, results)
        return sums, unsummed

    zeros = jax.tree.map(lambda shape: _zeros(shape, (shared, batch)), summed)
    padded = pad(batch, chunks * width)
    is_member = jnp.arange(chunks * width) < count
    pieces = jax.tree.map(lambda x: x.reshape(chunks, width, *x.shape[1:]), (padded, is_member))
    sums, stacked = jax.lax.scan(step, zeros, pieces)
    joined = jax.tree.map(lambda x: x.reshape(chunks * width, *x.shape[2:])[:count], stacked)
    return _each(lambda total, x: x if total is None else total, sums, joined)


def _each(fn: Callable[[Any, Any], Any], sums: list | None, results: PyTree) -> PyTree:
    """`fn` of each entry of `sums` and its result. With no list, one None stands for them all."""
    if sums is None:
        return fn(None, results)
    return [fn(total, x) for total, x in zip(sums, results, strict=True)]


def _zeros(shape: jax.ShapeDtypeStruct, operands: PyTree) -> Array:
    """The start of a sum. Its type has to vary between devices as that of its terms does."""
    return varying(jnp.zeros(shape.shape, shape.dtype), varying_axes(jax.tree.leaves(operands)))


def _add_members(total: Array | None, x: Any, is_member: Bool[Array, " width"]) -> Array | None:
    """Adds a chunk's results to their sum, if they have one, but not those of the padding."""
    if total is None:
        return None
    mask = is_member.reshape(-1, *[1] * total.ndim)
    return total + jnp.where(mask, x, 0).sum(0)
