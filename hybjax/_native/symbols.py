"""Functions outside the kernel: the C library's, and SciPy's, on which JAX depends too."""

import ctypes
import functools
import importlib
from typing import Any

from .ir import Unsupported

# The addresses that the kernels refer to, by the names that they have there.
ADDRESSES: dict[str, int] = {}

_C_LIBRARY = "sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh cbrt pow log2 erf erfc"


def _declare(name: str, address: int) -> str:
    ADDRESSES[f"hybjax_extern_{name}"] = address
    return f'@"hybjax_extern_{name}"'


@functools.cache
def function(name: str) -> tuple[str, int]:
    """The symbol of a function of doubles, and how many integers it takes after them."""
    if name in _C_LIBRARY.split():
        found = getattr(ctypes.CDLL(None), name)
        return _declare(name, ctypes.cast(found, ctypes.c_void_p).value or 0), 0
    return _declare(name, _exported("scipy.special.cython_special", name, b"double (double")), 1


@functools.cache
def lapack(name: str) -> str:
    return _declare(name, _exported("scipy.linalg.cython_lapack", name, b"void ("))


def _exported(module: str, name: str, signature: bytes) -> int:
    """The address of a Cython function whose signature begins so. A function with several types is
    listed once for each, under a prefix.
    """
    python, pointer = ctypes.pythonapi, ctypes.c_void_p
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    open_capsule: Any = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", python)
    )
    for key, capsule in getattr(importlib.import_module(module), "__pyx_capi__", {}).items():
        plain = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and name_of(capsule).startswith(signature):
            return open_capsule(capsule, name_of(capsule))
    raise Unsupported(f"`{name}`, which this SciPy does not export")
