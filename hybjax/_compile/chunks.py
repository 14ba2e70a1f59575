"""Cutting a batch into chunks of equal size, so that one compiled chunk serves them all.

A batch is a pytree of arrays with a leading axis over its members.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree


def length(batch: PyTree) -> int:
    return jax.tree.leaves(batch)[0].shape[0]


def pad(batch: PyTree, count: int) -> PyTree:
    """Fills a batch of NumPy or JAX arrays up to `count` members by repeating the last.

    Unlike zeros, that member is known to be a valid input, and no slower than the rest.
    """

    def extend(x: Any) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        return xp.concatenate([x, xp.broadcast_to(x[-1], (count - len(x), *x.shape[1:]))])

    return jax.tree.map(lambda x: x if len(x) == count else extend(x), batch)


def scan_chunks(
    fn: Callable[[PyTree, PyTree, Bool[Array, " width"]], tuple[PyTree, PyTree]],
    carry: PyTree,
    batch: PyTree,
    count: int,
    most: int,
) -> tuple[PyTree, PyTree]:
    """`carry, results = fn(carry, chunk, real)` in a compiled loop, and the results joined.

    The batch has `count` members, and a chunk up to `most`. The chunks are evened out to need
    little padding, and `real` marks the members that are not padding.
    """
    chunks = -(-count // most)
    width = -(-count // chunks)

    def cut(x):
        return x.reshape(chunks, width, *x.shape[1:])

    def join(x):
        return x.reshape(chunks * width, *x.shape[2:])[:count]

    pieces = jax.tree.map(cut, (pad(batch, chunks * width), jnp.arange(chunks * width) < count))
    carry, results = jax.lax.scan(lambda carry, piece: fn(carry, *piece), carry, pieces)
    return carry, jax.tree.map(join, results)
