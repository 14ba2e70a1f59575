"""From LLVM's text to machine code in this process, by way of a cache on disk."""

import contextlib
import functools
import hashlib
import importlib
import os
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import jax

from . import symbols
from .ir import Unsupported

# The level of LLVM's code generator. Level 2 compiles for longer, and its code is no faster.
_OPTIMISATION = 1
_DIGEST = hashlib.sha256().digest_size
_lock = threading.RLock()


class Machine:
    """This processor, and the code that has been loaded for it, which is never unloaded."""

    def __init__(self, llvm: Any):
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        features, cpu = llvm.get_host_cpu_features(), llvm.get_host_cpu_name()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        options = dict(cpu=cpu, features=features.flatten(), opt=_OPTIMISATION, jit=True)
        self.llvm, self.target = llvm, target.create_target_machine(**options)
        self.identity = repr((llvm.llvm_version_info, target.triple, options))
        self.vector_bits = 512 if features.get("avx512vl") else 256
        empty = llvm.parse_assembly("", llvm.create_context())
        self.engine = llvm.create_mcjit_compiler(empty, target.create_target_machine(**options))
        runtime = Path(__file__).with_name("runtime.ll").read_text()
        self.load(runtime, "hybjax_serve")

    def load(self, text: str, symbol: str) -> int:
        """The address of a function of the module. Later modules may call any of its functions."""
        key = hashlib.sha256((self.identity + text).encode()).hexdigest()
        with _lock:
            if address := self.engine.get_function_address(symbol):
                return address
            code = _read(key) or _write(key, self._compile(text))
            for name, address in list(symbols.ADDRESSES.items()):
                self.llvm.add_symbol(name, address)
            self.engine.add_object_file(self.llvm.ObjectFileRef.from_data(code))
            self.engine.finalize_object()
            return self.engine.get_function_address(symbol)

    def _compile(self, text: str) -> bytes:
        # A context keeps every constant that it has seen, so each module gets its own.
        llvm = self.llvm
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = self.target.triple, str(self.target.target_data)
            module.verify()
            return self.target.emit_object(module)


@functools.cache
def _start() -> Machine | str:
    """The machine, or why there is none. A failure is returned so that it is cached too."""
    if os.name != "posix" or sys.byteorder != "little" or sys.maxsize < 2**32:
        return "any program on this platform"
    try:
        return Machine(importlib.import_module("llvmlite.binding"))
    except (ImportError, OSError, RuntimeError) as error:
        return f"any program, because llvmlite does not work here ({error})"


def machine() -> Machine:
    with _lock:
        started = _start()
    if isinstance(started, str):
        raise Unsupported(started)
    return started


def _entry(key: str) -> Path | None:
    """The cache file for a key, or None if JAX has no local cache. The key covers the program, the
    processor and LLVM, so an entry is never stale.
    """
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return Path(folder, "hybjax", key)


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _read(key: str) -> bytes | None:
    with contextlib.suppress(OSError):
        if path := _entry(key):
            entry = path.read_bytes()
            return entry[_DIGEST:] if entry[:_DIGEST] == _checksum(key, entry[_DIGEST:]) else None


def _write(key: str, code: bytes) -> bytes:
    """Caches the code if it can, and returns it. The file is renamed into place, so another process
    sees all of it or none.
    """
    with contextlib.suppress(OSError):
        if path := _entry(key):
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(_checksum(key, code) + code)
            os.replace(file.name, path)
    return code
