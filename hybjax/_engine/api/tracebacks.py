"""Tracebacks that show the user's lines and the message, and not the engine's frames."""

import functools
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import ParamSpec, TypeVar

import jax

_P = ParamSpec("_P")
_T = TypeVar("_T")

_PACKAGE = str(Path(__file__).parents[2] / "_")
# XLA puts a whole stack into the text of a callback's error, and then this and the message.
_BEFORE_MESSAGE = "\nEquinoxRuntimeError: "


def brief_errors(fn: Callable[_P, _T]) -> Callable[_P, _T]:
    """`JAX_TRACEBACK_FILTERING=off` brings the frames back, as it does JAX's own."""

    @functools.wraps(fn)
    def called(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return fn(*args, **kwargs)
        except Exception as error:
            if jax.config.values["jax_traceback_filtering"] == "off":
                raise
            _, is_ours, message = str(error).rpartition(_BEFORE_MESSAGE)
            if is_ours and isinstance(error, jax.errors.JaxRuntimeError):
                raise jax.errors.JaxRuntimeError(message) from None
            error.__traceback__ = _without_engine(error.__traceback__)
            raise

    return called


def _without_engine(first: TracebackType | None) -> TracebackType | None:
    """The frame that raised is always kept."""
    entries = []
    while first is not None:
        is_engine = first.tb_frame.f_code.co_filename.startswith(_PACKAGE)
        if not is_engine or first.tb_next is None:
            entries.append(first)
        first = first.tb_next
    kept = None
    for entry in reversed(entries):
        kept = TracebackType(kept, entry.tb_frame, entry.tb_lasti, entry.tb_lineno)
    return kept
