"""The axis over the members of a batch, which a primitive keeps until it is compiled."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals import varying, varying_axes
from .chunks import scan_chunks

# Each member has its own gradient in a shared array, and these are then summed. A batch is cut
# into chunks so that they take at most so many bytes at once. A GPU needs many to be busy.
_MOST_SUMMANDS = 2**25
_MOST_SUMMANDS_ON_ACCELERATOR = 2**30


@dataclasses.dataclass(frozen=True)
class Batch:
    """`size` members, or with None a single one that has no axis.

    Every result has a leading axis over the members, and so has each operand that is `batched`.
    """

    size: int | None
    batched: tuple[bool, ...]

    def shapes(self, results: Sequence) -> list[jax.ShapeDtypeStruct]:
        axis = () if self.size is None else (self.size,)
        return [jax.ShapeDtypeStruct(axis + x.shape, x.dtype) for x in results]

    def mapped(
        self, bind: Callable[["Batch", list], list], operands: Sequence[Array], axes: Sequence
    ) -> list[Array]:
        """The results under one more `vmap`, whose axis is merged with the present one."""
        pairs = list(zip(operands, axes, strict=True))
        outer = next(x.shape[axis] for x, axis in pairs if axis is not None)
        both = (outer,) if self.size is None else (outer, self.size)

        def flatten(x: Array, axis: int | None, batched: bool) -> Array:
            if axis is None and not batched:
                return x
            x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            x = x if batched or self.size is None else x[:, None]
            member = x.shape[len(both) :]
            return jnp.broadcast_to(x, both + member).reshape(math.prod(both), *member)

        batched = tuple(b or axis is not None for b, axis in zip(self.batched, axes, strict=True))
        flat = list(map(flatten, operands, axes, self.batched))
        return [x.reshape(both + x.shape[1:]) for x in bind(Batch(math.prod(both), batched), flat)]

    def transposed(
        self, bind: Callable[["Batch", list], list], operands: list, linear: Sequence, own: Sequence
    ) -> list[Array]:
        """Calls `bind`, a transposed call, for the cotangents of some operands of the original.

        `linear` has their shapes, and `own` says of each whether every member had its own. The
        cotangent of a shared one is summed over the members.
        """
        if self.size is None:
            return bind(self, operands)
        shared = [None if flag else x for x, flag in zip(linear, own, strict=True)]
        size = sum(x.size * x.dtype.itemsize for x in shared if x is not None)
        room = _MOST_SUMMANDS if jax.default_backend() == "cpu" else _MOST_SUMMANDS_ON_ACCELERATOR
        return self.in_chunks(bind, operands, max(1, room // max(size, 1)), shared)

    def in_chunks(
        self,
        fn: Callable[["Batch", list], list],
        operands: Sequence[Array],
        most: int,
        summed: Sequence,
    ) -> list[Array]:
        """`fn` on at most so many members at a time.

        `summed` has None for each result, or its shape if it is to be summed over the members.
        """
        size = self.size

        def total(x, shape):
            return x if shape is None else x.sum(0)

        if not isinstance(size, int) or size <= most:  # `jax.export` can leave it symbolic.
            return list(map(total, fn(self, list(operands)), summed))

        def one(sums: list, parts: list, real: Array) -> tuple[list, list]:
            chunk = [x if part is None else part for x, part in zip(operands, parts, strict=True)]
            pairs = list(zip(sums, fn(Batch(len(real), self.batched), chunk), strict=True))

            def add(s, x):
                return s + jnp.where(real.reshape(-1, *[1] * s.ndim), x, 0).sum(0)

            sums = [None if s is None else add(s, x) for s, x in pairs]
            return sums, [x if s is None else None for s, x in pairs]

        parts = [x if own else None for x, own in zip(operands, self.batched, strict=True)]

        def zero(x):
            return varying(jnp.zeros(x.shape, x.dtype), varying_axes(operands))

        zeros = [None if x is None else zero(x) for x in summed]
        sums, results = scan_chunks(one, zeros, parts, size, most)
        return [x if s is None else s for s, x in zip(sums, results, strict=True)]
