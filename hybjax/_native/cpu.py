"""A jaxpr as a function that XLA, or another kernel, calls on a CPU for a batch of any size."""

import contextlib
import dataclasses
import hashlib
import os
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from . import arrays, entry, ir, lanes, linking
from .arithmetic import minimum
from .arrays import Array
from .entry import Image
from .interpreter import opened, result_of, type_of
from .ir import I64, POINTER, Function, Module, Unsupported, Value, constant
from .linking import Linker
from .machine import machine
from .memory import Buffer
from .printing import Procedure, finish, round_to_cache_lines
from .rules.calls import NeedsOneLane

# The bytes of `Job` in runtime.ll, before its list of pointers.
_JOB_HEADER = 80
# The root as another kernel calls it, and as XLA does.
_WRAPPERS = """
declare ptr @hybjax_serve(ptr, ptr, i64)
define void @{name}(ptr %workspace, ptr %data, i64 %first, i64 %members) {{
  call void {root}(ptr %workspace, ptr %data, i64 %first, i64 %members) noinline
  ret void
}}
define ptr @{name}_handler(ptr %frame) {{
  %error = call ptr @hybjax_serve(ptr %frame, ptr @{name}, i64 {lanes})
  ret ptr %error
}}
"""
_registered: set[str] = set()
_registering = threading.Lock()


def count_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Loaded code. Its results have a leading axis over the members, as have some operands.

    `results` are the shapes and types of one member's.
    """

    image: Image
    results: tuple[jax.ShapeDtypeStruct, ...]

    def __call__(self, operands: Sequence[jax.Array], members: int) -> list[jax.Array]:
        """Calls it from a JAX program. XLA provides the memory, as results that nothing reads."""
        threads = max(1, min(count_cores(), -(-members // self.image.lanes)))
        job = _JOB_HEADER + 8 * (len(operands) + len(self.results) + 3)
        # Three more results tell runtime.ll the size of the batch, by a shape alone, and give it a
        # workspace for each thread and room for its `Job`.
        extras = [
            jax.ShapeDtypeStruct((members, 0), np.uint8),
            jax.ShapeDtypeStruct((threads, self.image.workspace), np.uint8),
            jax.ShapeDtypeStruct((round_to_cache_lines(job),), np.uint8),
        ]

        def call(operands: list, shapes: list) -> Sequence[jax.Array]:
            return jax.ffi.ffi_call(self.image.name, shapes + extras)(*operands)

        return entry.call_batch(call, operands, self.results, members)

    def call_from_kernel(self, eqn: Any, operands: Sequence[Array], members: int) -> list[Array]:
        """Emits a call of it for an equation, in a kernel that has no lanes of its own."""
        results: list[Array] = [
            arrays.blank(*result_of(eqn, i), lanes=1, in_memory=True)
            for i in range(len(self.results))
        ]
        pointers = [arrays.stored(x).buffer.pointer for x in (*operands, *results)]
        table = Buffer.new(POINTER, len(pointers))
        for i, pointer in enumerate(pointers):
            table.store(i, pointer)
        procedure = Procedure(f"@{self.image.name}", self.image.workspace)
        ir.current().module.linker.add_kernel(procedure.name, self.image.files)

        def run_group(i: Value) -> None:
            args = table.pointer, i * self.image.lanes, constant(I64, members)
            procedure.call(args, written=pointers[len(operands) :], read=pointers)

        arrays.for_range(0, -(-members // self.image.lanes), run_group)
        return results


def identity() -> str:
    """What the code depends on, beside the program. Raises `Unsupported` if there can be none."""
    return machine().identity


def compile_jaxpr(jaxpr: Any, batched: Sequence[bool], force: bool = False) -> Kernel:
    """Compiles the jaxpr of one member, or raises `Unsupported`.

    Args:
        jaxpr: a closed jaxpr.
        batched: for each operand, whether every member has its own.
        force: whether to compile it even if XLA would run it faster.
    """
    inner = opened(jaxpr)[0]
    processor = machine()
    types = [type_of(var.aval.dtype) for var in (*inner.invars, *inner.outvars)]
    bits = max([type.bits for type in types if type.kind == "f"], default=64)
    with contextlib.closing(Linker()) as linker:
        module = Module(processor.vector_bits // bits if any(batched) else 1, force, linker)
        try:
            root = _translate(jaxpr, batched, module)
        except NeedsOneLane:
            module = Module(1, force, linker)
            root = _translate(jaxpr, batched, module)
        name = "hybjax_" + hashlib.sha256(f"{module.lanes} {root.name}".encode()).hexdigest()[:32]
        wrappers = _WRAPPERS.format(name=name, root=root.name, lanes=module.lanes)
        files = linker.link(root.name, f"{name}_handler", wrappers)
    image = Image(name, module.lanes, root.workspace, files)
    return load(image, [var.aval for var in inner.outvars])


def load(image: Image, results: Sequence) -> Kernel:
    """Makes an image callable, whichever process compiled it. `results` are one member's shapes."""
    with _registering:
        if image.name not in _registered:
            _register(image.name, linking.load(image.files))
            _registered.add(image.name)
    return Kernel(image, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in results))


def _register(name: str, handler: int) -> None:
    try:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    except RuntimeError as error:
        raise Unsupported(f"any program, as this XLA refuses the call ({error})") from None


def _translate(jaxpr: Any, batched: Sequence[bool], module: Module) -> Procedure:
    """Emits the kernel's root, `(workspace, pointers, first, members)`, which runs one group of
    lanes from the member `first` on. Lanes beyond the last member repeat that one.
    """
    with np.errstate(all="ignore"), ir.building(Function(module)) as function:
        table = Buffer(function.parameter(POINTER), POINTER)
        member = function.parameter(I64)
        members = function.parameter(I64)
        if module.lanes > 1:
            member = minimum(lanes.ramp(member, module.lanes), members - 1)
        return finish(function, entry.emit_member(jaxpr, batched, table.load, member))
