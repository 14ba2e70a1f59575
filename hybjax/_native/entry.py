"""What a kernel is to its caller, on a CPU or a GPU: an image, and the arrays that it is passed."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import arrays, sparse
from .arrays import Array, Stored, offset
from .interpreter import evaluate, opened, type_of
from .ir import Value
from .linking import ObjectFile
from .memory import Buffer


@dataclasses.dataclass(frozen=True)
class Image:
    """Compiled code, with all that a process needs in order to load it.

    Attributes:
        name: a hash of its content.
        lanes: how many members it runs side by side, in a vector or in a GPU's warp.
        workspace: the bytes that those need meanwhile.
        files: its own comes last, after those of the subroutines and kernels that it calls. A GPU's
            image has one file, of PTX.
    """

    name: str
    lanes: int
    workspace: int
    files: tuple[ObjectFile, ...] = dataclasses.field(repr=False)


def call_batch(
    call: Callable[[list, list], Sequence], operands: Sequence, results: Sequence, members: int
) -> list[jax.Array]:
    """`call(operands, shapes)` in XLA's terms, where a random key is two words.

    `results` are the shapes of one member's. Whatever `call` returns after those is dropped.
    """
    passed = [jax.random.key_data(x) if _is_key(x) else x for x in operands]
    found = call(passed, [_of_batch(x, members) for x in results])
    return [
        jax.random.wrap_key_data(x, dtype=like.dtype) if _is_key(like) else x
        for x, like in zip(found, results, strict=False)
    ]


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _of_batch(x: Any, members: int) -> jax.ShapeDtypeStruct:
    if _is_key(x):
        return jax.ShapeDtypeStruct((members, *x.shape, 2), np.uint32)
    return jax.ShapeDtypeStruct((members, *x.shape), x.dtype)


def emit_member(
    jaxpr: Any, batched: Sequence[bool], pointer_to: Callable[[int], Value], member: Value
) -> list[Value]:
    """Emits the jaxpr for this member of a batch, and returns the pointers that it writes through.

    `pointer_to(i)` is the address of operand `i`. Those of the results follow the operands'.
    """
    operands = []
    for i, (var, own) in enumerate(zip(opened(jaxpr)[0].invars, batched, strict=True)):
        buffer = Buffer(pointer_to(i), type_of(var.aval.dtype))
        operands.append(_operand(buffer, var.aval.shape, member if own else None))
    written = []
    for i, x in enumerate(evaluate(jaxpr, operands), len(operands)):
        pointer = pointer_to(i)
        pointer.writes = []
        _write_result(x, Buffer(pointer, x.type), member)
        written.append(pointer)
    return written


def _operand(buffer: Buffer, shape: arrays.Shape, member: Value | None) -> Array:
    if member is None:
        return sparse.mark_if_finite(Stored(shape, buffer))

    def at(index: arrays.Index) -> Value:
        return buffer.load(member * math.prod(shape) + offset(shape, index))

    own = arrays.build(shape, buffer.type, at, arrays.scalar(member))
    return own if arrays.is_small(shape) else arrays.stored(own)


def _write_result(x: Array, buffer: Buffer, member: Value) -> None:
    def write(index: arrays.Index) -> None:
        buffer.store(member * x.size + offset(x.shape, index), x.at(index))

    arrays.each(x.shape, write)
