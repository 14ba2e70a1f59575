"""Raising an error that depends on values, at once or from compiled code."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..._compile import on_each_device
from ..._internals import any_member, enumeration_code, is_concrete
from ..records.results import RESULTS, code, name_of
from .tracebacks import brief_errors

# The cause that `refuse` gives when no fault holds.
_NONE = -1
# In place of a result's code.
WARNING = -2

_logger = logging.getLogger("hybjax")


def raise_unless_ok(
    value: PyTree, result: RESULTS, where: Callable[..., str] | None = None, *facts: Array
) -> PyTree:
    """Returns `value`, or raises the message of a failed `result`.

    `where(*facts)` adds to the message, given one member's facts as NumPy scalars. It is a
    static argument of a compiled function, so it should compare equal from call to call.
    """
    return raise_or_warn(value, enumeration_code(result), where, *facts)


def raise_or_warn(value: PyTree, outcome: Array, where: Callable | None, *facts: Array) -> PyTree:
    """The same for the code of a result, or for `WARNING`, with which `where` is only logged."""
    harmless = code(RESULTS.successful), code(RESULTS.stopped)
    return _raise(value, _Failure(where), harmless, outcome, *facts)


def refuse(value: PyTree, faults: Bool[Array, " faults"], messages: tuple[str, ...]) -> PyTree:
    """Returns `value`, or raises the message of the first fault that holds."""
    cause = jnp.where(faults.any(), faults.argmax(), _NONE)
    return _raise(value, _Fault(messages), (_NONE,), cause)


@dataclasses.dataclass(frozen=True)
class _Failure:
    """The message of a result. `member` says which member of a batch failed, or is empty."""

    where: Callable | None

    def __call__(self, member: str, cause: Any, *facts: Any) -> str:
        place = "" if self.where is None else f" {self.where(*facts)}"
        if cause == WARNING:
            return f"hybjax{member}:{place}"
        name = name_of(cause)
        return f"{name}{place}{member}. {RESULTS[getattr(RESULTS, name)]}"


@dataclasses.dataclass(frozen=True)
class _Fault:
    """The same for one of the faults of `refuse`."""

    messages: tuple[str, ...]

    def __call__(self, member: str, cause: Any) -> str:
        return self.messages[int(cause)] + member


@brief_errors
def _raise(value: PyTree, message: Callable, harmless: tuple[int, ...], *details: Array) -> PyTree:
    """Raises unless the first detail, the cause, is one of the one or two `harmless` codes.

    The error's text is `message(member, *details)`.
    """
    if all(is_concrete(x) for x in details):
        _report(message, harmless, *details)
        return value
    arrays, rest = eqx.partition(value, lambda x: isinstance(x, jax.Array))
    details = jax.lax.stop_gradient(details)
    return eqx.combine(_raise_when_run(message, harmless, arrays, details), rest)


def _failed(cause: Any, harmless: tuple[int, ...]) -> Any:
    return (cause != harmless[0]) & (cause != harmless[-1])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _raise_when_run(message: Callable, harmless: tuple, arrays: PyTree, details: tuple) -> PyTree:
    return on_each_device(lambda both: _checked(message, harmless, *both), (arrays, details))


def _checked(message: Callable, harmless: tuple, arrays: PyTree, details: tuple) -> PyTree:
    """The arrays, with a callback that raises on a failure. They are made to depend on its result,
    or the compiler would remove it.
    """
    failed = _failed(details[0], harmless)
    flag = jax.ShapeDtypeStruct(jnp.shape(failed), bool)
    report = functools.partial(_report, message, harmless)

    def call() -> Array:
        return jax.pure_callback(report, flag, *details, vmap_method="broadcast_all").any()

    raised = jax.lax.cond(any_member(failed), call, lambda: jnp.zeros((), bool))
    return jax.tree.map(lambda x: jnp.where(raised, jnp.zeros_like(x), x), arrays)


def _report(message: Callable, harmless: tuple[int, ...], *details: Any) -> np.ndarray:
    """Raises for the first member that failed, or else warns of the first that asks for it. It
    returns a flag for each member, which is false.
    """
    causes = np.asarray(details[0])
    reported = np.asarray(_failed(causes, harmless))
    failed = reported & (causes != WARNING)
    if failed.any():
        raise eqx.EquinoxRuntimeError(_text(message, failed, details))
    if reported.any():
        _logger.warning(_text(message, reported, details))
    return np.asarray(failed)


def _text(message: Callable, chosen: np.ndarray, details: tuple) -> str:
    member = np.unravel_index(np.argmax(chosen), chosen.shape)
    batch = f" (member {', '.join(map(str, member))} of its batch)" if member else ""
    return message(batch, *(np.broadcast_to(x, chosen.shape)[member] for x in details))
