"""Functions outside the kernel: the C library's, and SciPy's, on which JAX depends too."""

import ctypes
import functools
import importlib
import re
from typing import Any

from .ir import Unsupported

_PREFIX = "hybjax_extern_"
_SYMBOL = re.compile(rf"@({_PREFIX}\w+)")
_C_LIBRARY = frozenset(
    "fmod tan asin acos atan atan2 sinh cosh asinh acosh atanh cbrt pow log2 erf erfc".split()
)
# The signature of each routine of LAPACK, in which `real` stands for its type of float. A SciPy
# with 64-bit integers has another, and would read and write past the end of ours.
_GESDD = (
    "void (char *, int *, int *, real *, int *, real *, real *, int *, real *, int *, real *, "
    "int *, int *, int *)"
)
_LAPACK = {"dgesdd": _GESDD, "sgesdd": _GESDD}
_REAL = re.compile(r"__pyx_t_\w+_[sd]\b")


def function(name: str) -> tuple[str, int]:
    """The symbol of a function of doubles, and how many integers it takes after them."""
    return _declare(name), 0 if name in _C_LIBRARY else 1


def lapack(name: str) -> str | None:
    """The symbol of a routine, or None if this SciPy does not have it as a kernel would call it."""
    try:
        return _declare(name)
    except Unsupported:
        return None


def _declare(name: str) -> str:
    address(_PREFIX + name)  # Raises if there is no such function.
    return f"@{_PREFIX}{name}"


def used_in(text: str) -> tuple[str, ...]:
    """The symbols that some of LLVM's text refers to."""
    return tuple(sorted(set(_SYMBOL.findall(text))))


@functools.cache
def address(symbol: str) -> int:
    name = symbol.removeprefix(_PREFIX)
    if name in _C_LIBRARY:
        return ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value or 0
    if name in _LAPACK:
        return _exported("scipy.linalg.cython_lapack", name, _LAPACK[name])
    return _exported("scipy.special.cython_special", name, "double (double")


def _exported(module: str, name: str, signature: str) -> int:
    """The address of a Cython function whose signature begins so. A function with several types is
    listed once for each, under a prefix.
    """
    python = ctypes.pythonapi
    pointer = ctypes.c_void_p
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    open_capsule: Any = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", python)
    )
    for key, capsule in getattr(importlib.import_module(module), "__pyx_capi__", {}).items():
        plain = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and _REAL.sub("real", name_of(capsule).decode()).startswith(signature):
            return open_capsule(capsule, name_of(capsule))
    raise Unsupported(f"`{name}`, which this SciPy does not export with the usual signature")
