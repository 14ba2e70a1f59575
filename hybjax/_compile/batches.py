"""The axis over the members of a batch, which a primitive keeps until it is compiled."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import chunks

# A call for a batch: from the batch and its operands to its results.
BatchFunction = Callable[["Batch", list], list]


@dataclasses.dataclass(frozen=True)
class Batch:
    """`size` members, or with None a single one that has no axis.

    Every result has a leading axis over the members, and so has each operand that is `batched`.
    """

    size: int | None
    batched: tuple[bool, ...]

    def shapes(self, results: Sequence) -> list[jax.ShapeDtypeStruct]:
        """The shapes of its results, from those of one member's."""
        axis = () if self.size is None else (self.size,)
        return [jax.ShapeDtypeStruct(axis + x.shape, x.dtype) for x in results]

    def mapped(self, bind: BatchFunction, operands: Sequence[Array], axes: Sequence) -> list[Array]:
        """The results under one more `vmap`, whose axis is merged with the present one."""
        outer = mapped_size(operands, axes)
        both = (outer,) if self.size is None else (outer, self.size)
        size = math.prod(both)

        def merge_axes(x: Array, axis: int | None, batched: bool) -> Array:
            if axis is None and not batched:
                return x
            x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            if self.size is not None and not batched:
                x = x[:, None]
            member = x.shape[len(both) :]
            return jnp.broadcast_to(x, both + member).reshape(size, *member)

        batched = tuple(b or axis is not None for b, axis in zip(self.batched, axes, strict=True))
        results = bind(Batch(size, batched), list(map(merge_axes, operands, axes, self.batched)))
        return [x.reshape(both + x.shape[1:]) for x in results]

    def transposed(
        self, bind: BatchFunction, operands: list, linear: Sequence, own: Sequence
    ) -> list[Array]:
        """Calls `bind`, a transposed call, for the cotangents of some operands of the original.

        `linear` has their shapes, and `own` says of each whether every member had its own. Each
        member has a cotangent of a shared one too. Those are summed a chunk at a time, as all of
        them might not fit in memory.
        """
        if self.size is None:
            return bind(self, operands)
        summed = [None if is_own else x for x, is_own in zip(linear, own, strict=True)]
        bytes_each = sum(x.size * x.dtype.itemsize for x in summed if x is not None)
        size = chunks.size_for_sums(jax.default_backend(), bytes_each)
        return self.in_chunks(bind, operands, size, summed)

    def in_chunks(
        self, fn: BatchFunction, operands: Sequence[Array], size: int, summed: list | None = None
    ) -> list[Array]:
        """`fn` on at most `size` members at a time. See `chunks.map_chunks` for `summed`."""
        if self.size is None:
            return fn(self, list(operands))
        pairs = list(zip(operands, self.batched, strict=True))
        shared = [None if batched else x for x, batched in pairs]
        own = [x if batched else None for x, batched in pairs]

        def on_chunk(shared: list, chunk: list, width: int) -> list[Array]:
            whole = [x if part is None else part for x, part in zip(shared, chunk, strict=True)]
            return list(fn(Batch(width, self.batched), whole))

        return chunks.map_chunks(on_chunk, shared, own, self.size, size, summed=summed)


def mapped_size(operands: Sequence[Array], axes: Sequence[int | None]) -> int:
    """The length of the axis that a `vmap` maps over."""
    return next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
