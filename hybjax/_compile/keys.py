"""The key of a kernel: its program's fingerprint, and all else that goes into its code."""

import functools
import hashlib
import importlib.metadata
import sys
from pathlib import Path

import jax

from .fingerprint import LIBRARIES

_PACKAGE = Path(__file__).parents[1]
# A setting of JAX with one of these in its name has no effect on a trace.
_IDLE_SETTINGS = "cache", "jax_log", "_log_", "dump", "traceback"


def _hash_of_source() -> str | None:
    """None if the package was installed without its source."""
    paths = sorted(x for x in _PACKAGE.rglob("*") if x.suffix in (".py", ".ll"))
    digest = hashlib.sha256()
    try:
        for path in paths:
            digest.update(repr((path.relative_to(_PACKAGE).parts, path.read_bytes())).encode())
    except OSError:
        return None
    return digest.hexdigest() if Path(__file__) in paths else None


# Read on import, as the files may be replaced while the code from them is still running.
SOURCE = _hash_of_source()


@functools.cache
def _versions() -> list[str]:
    """Those of the modules that are running, which an upgrade since would not change."""
    versions = [sys.version]
    for name in (*LIBRARIES, "llvmlite"):
        version = getattr(importlib.import_module(name), "__version__", None)
        versions.append(version or importlib.metadata.version(name))
    return versions


def settings() -> list[tuple]:
    """Those of JAX, which may change how the engine is traced."""
    every = sorted(jax.config.values.items())
    return [(name, x) for name, x in every if not any(word in name for word in _IDLE_SETTINGS)]


def key_of(program: str, batched: tuple[bool, ...], force: bool, machine: str) -> str:
    """The key of what `compile_jaxpr` makes of the program with this fingerprint, for a machine."""
    parts = program, batched, force, machine, SOURCE, _versions(), settings()
    return hashlib.sha256(repr(parts).encode()).hexdigest()
