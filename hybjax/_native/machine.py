"""From LLVM's text to machine code, and from that into this process, or to PTX for a GPU."""

import ctypes
import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from . import symbols
from .ir import Unsupported

# The level of LLVM's code generator. Level 2 compiles for longer, and its code is no faster.
_OPTIMISATION = 1
# The oldest GPU that is served. A driver compiles PTX for any later one.
_GPU_ARCHITECTURE = "sm_70"
_lock = threading.RLock()


def _emit(llvm: Any, target: Any, text: str, emit: Callable[[Any], Any]) -> Any:
    """`emit` of the text as a module for this target."""
    try:
        # A context keeps every constant that it has seen, so each module gets its own.
        with _lock, llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple = target.triple
            module.data_layout = str(target.target_data)
            module.verify()
            return emit(module)
    except RuntimeError as error:
        raise Unsupported(f"this program, which LLVM refuses ({str(error)[:200]})") from None


class PtxCompiler:
    """LLVM's back end for NVIDIA's GPUs, which works on any processor."""

    def __init__(self, llvm: Any):
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
        options = dict(cpu=_GPU_ARCHITECTURE, opt=_OPTIMISATION)
        self.llvm = llvm
        self.target = target.create_target_machine(**options)
        self.identity = repr((llvm.llvm_version_info, target.triple, options))

    def compile(self, text: str) -> bytes:
        return _emit(self.llvm, self.target, text, self.target.emit_assembly).encode()


class Machine:
    """This processor, and the code that has been loaded for it, which is never unloaded."""

    def __init__(self, llvm: Any):
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        features = llvm.get_host_cpu_features()
        cpu = llvm.get_host_cpu_name()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        options = dict(cpu=cpu, features=features.flatten(), opt=_OPTIMISATION, jit=True)
        self.llvm = llvm
        self.target = target.create_target_machine(**options)
        self.identity = repr((llvm.llvm_version_info, target.triple, options))
        self.vector_bits = 512 if features.get("avx512vl") else 256
        empty = llvm.parse_assembly("", llvm.create_context())
        self.engine = llvm.create_mcjit_compiler(empty, target.create_target_machine(**options))
        runtime = Path(__file__).with_name("runtime.ll").read_text()
        self.load(self.compile(runtime), "hybjax_serve")
        address = self.engine.get_global_value_address("hybjax_may_interrupt")
        self.may_interrupt = ctypes.c_bool.from_address(address)

    def compile(self, text: str) -> bytes:
        """An object file."""
        return _emit(self.llvm, self.target, text, self.target.emit_object)

    def load(self, code: bytes, symbol: str, externs: Iterable[str] = ()) -> int:
        """The address of a function in an object file. Later ones may call any of its functions."""
        with _lock:
            if address := self.engine.get_function_address(symbol):
                return address
            for name in externs:
                self.llvm.add_symbol(name, symbols.address(name))
            self.engine.add_object_file(self.llvm.ObjectFileRef.from_data(code))
            self.engine.finalize_object()
            return self.engine.get_function_address(symbol)


@functools.cache
def _start(kind: type) -> Any:
    """A compiler of this kind, or why there is none. A failure is returned so that it is cached."""
    if os.name != "posix" or sys.byteorder != "little" or sys.maxsize < 2**32:
        return "any program on this platform"
    try:
        return kind(importlib.import_module("llvmlite.binding"))
    except (ImportError, OSError, RuntimeError, Unsupported) as error:
        return f"any program, because llvmlite does not work here ({error})"


def _started(kind: type) -> Any:
    with _lock:
        started = _start(kind)
    if isinstance(started, str):
        raise Unsupported(started)
    return started


def machine() -> Machine:
    return _started(Machine)


def ptx_compiler() -> PtxCompiler:
    return _started(PtxCompiler)
