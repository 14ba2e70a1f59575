"""A small kernel with known answers, which a GPU has to run rightly before it is given a real one.

XLA's call of PTX is an interface of its own, and promises nothing. The trial relies on all that a
run does: the order of the arguments, one array passed twice, an empty one, threads that take
several members and their own number of turns, the workspace, a table, and products that stay apart
from their sums.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import gpu
from .ir import Unsupported

_MEMBERS = 1000
# So few that each thread takes several members.
_BLOCKS = 3
# Long enough for an array to lie in the workspace.
_LENGTH = 40
# Large enough for its sine to need the table of the digits of pi.
_HUGE = 2.0**40
# Which of the operands of `_trial` each member has its own of.
_BATCHED = True, True, True, True, False, False


def require_passed(needs_device: bool) -> None:
    """Raises `Unsupported` if a GPU of this process fails the trial, or if it needs one to try."""
    devices = gpu.local_devices()
    if needs_device and not devices:
        raise Unsupported("for a GPU that is not at hand, and so cannot run its trial kernel")
    for device in devices:
        if fault := _fault_of(device):
            raise Unsupported(f"for {device.device_kind}, where its trial kernel {fault}")


@functools.cache
def _fault_of(device: Any) -> str:
    """What went wrong, or nothing. A new thread is outside the caller's traces and settings."""
    with ThreadPoolExecutor(1, "hybjax-probe") as thread:
        try:
            is_right = thread.submit(_gives_right_answers, device).result()
        except Exception as error:
            return f"failed ({str(error)[:200]})"
    return "" if is_right else "gave wrong answers"


def _trial(x: Array, twin: Array, square: Array, turns: Array, shared: Array, empty: Array) -> list:
    def note(k: Array, history: Array) -> Array:
        return history.at[k].set(turns * k)

    history = jax.lax.fori_loop(0, turns, note, jnp.zeros(_LENGTH, turns.dtype))
    return [history.sum(), shared[turns], x * twin - square, jnp.sin(_HUGE * x), turns > 7, empty]


def _gives_right_answers(device: Any) -> bool:
    x = np.linspace(0.1, 3.0, _MEMBERS)
    turns = np.arange(_MEMBERS) % _LENGTH
    shared = np.linspace(1, 2, _LENGTH, dtype=np.float32)
    empty = np.zeros(0)

    def run(x: Array, *rest: Array) -> list:
        operands = [x, x, *rest]
        member = [x[0] if own else x for x, own in zip(operands, _BATCHED, strict=True)]
        kernel = gpu.compile_jaxpr(jax.make_jaxpr(_trial)(*member), _BATCHED)
        warps = _BLOCKS * gpu.BLOCK // kernel.image.lanes
        return kernel(operands, _MEMBERS, most_bytes=warps * kernel.image.workspace)[:-1]

    with jax.enable_x64(True), jax.disable_jit(False):
        operands = jax.device_put((x, x * x, turns, shared, empty), device)
        found = jax.device_get(jax.jit(run)(*operands))
    expected = turns**2 * (turns - 1) // 2, shared[turns], 0 * x, np.sin(_HUGE * x), turns > 7
    return all(np.allclose(a, b, rtol=1e-14, atol=0) for a, b in zip(found, expected, strict=True))
