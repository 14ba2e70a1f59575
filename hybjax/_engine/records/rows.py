"""Arrays that a run fills one row at a time."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._internals import define_primitive
from .config import Named


def take(array: Array, row: Array) -> Array:
    return lax.dynamic_index_in_dim(array, row, keepdims=False, allow_negative_indices=False)


def put(array: Array, value: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, row, 0, allow_negative_indices=False)


def take_all(rows: PyTree, row: Array) -> PyTree:
    return jax.tree.map(lambda array: take(array, row), rows)


def put_all(rows: PyTree, values: PyTree, row: Array) -> PyTree:
    return jax.tree.map(lambda array, value: put(array, value, row), rows, values)


_scratch = define_primitive(
    "scratch",
    compute=lambda shape, *_: [jnp.zeros(shape.shape, shape.dtype)],
    shapes=lambda shape, _: ([shape], frozenset()),
)


def scratch(length: int, row: PyTree) -> PyTree:
    """Uninitialised arrays of `length` rows like this one."""

    def rows(x: Array) -> Array:
        (array,) = _scratch.bind(spec=jax.ShapeDtypeStruct((length, *x.shape), x.dtype))
        return array

    return jax.tree.map(rows, row)


def output_buffer(shape: Any) -> Array:
    """Zeros for an output, and a spare last row for the writes that are to be discarded."""
    return jnp.zeros((shape.shape[0] + 1, *shape.shape[1:]), shape.dtype)


def write(buffers: Named, row: Array, values: Named) -> Named:
    """Writes each value that has an output buffer to this row, unless the row is negative."""
    written = dict(buffers)
    for name, buffer in buffers.items():
        if name in values:
            spare = len(buffer) - 1
            written[name] = put(buffer, values[name], jnp.where(row < 0, spare, row))
    return written


def trimmed(buffers: Named) -> Named:
    """The output buffers without their spare rows."""
    return {name: buffer[:-1] for name, buffer in buffers.items()}


class Stack(NamedTuple):
    """Rows that the members of a batch append together, so that they share the length."""

    rows: PyTree
    length: Array

    # The capacity however large a row is. A window needs two rows to make progress, and more spare
    # it the cost of starting anew after every step.
    LEAST_ROWS = 17

    @staticmethod
    def empty(row: PyTree, most_rows: int, most_bytes: int) -> "Stack":
        size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(row))
        length = max(Stack.LEAST_ROWS, min(most_rows, most_bytes // size))
        return Stack(scratch(length, row), jnp.int32(0))

    @property
    def capacity(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def has_room(self, rows: int) -> Array:
        return self.length + rows <= self.capacity

    def append(self, row: PyTree, keep: Any = True) -> "Stack":
        """Writes the next row. Unless `keep`, the length stays, so the row after overwrites it."""
        return Stack(put_all(self.rows, row, self.length), self.length + keep)

    def row(self, index: Array) -> PyTree:
        return take_all(self.rows, index)
