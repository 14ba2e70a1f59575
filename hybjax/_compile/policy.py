"""When native code gives way to XLA, and what the user is then told."""

import functools
import logging
import math
from collections.abc import Iterable
from typing import Any

from .. import _internals as internals
from .._native import FasterOnXLA, Unsupported

_logger = logging.getLogger("hybjax")

# The back end of an analysis whose runs are "native". It too takes native code wherever it can, but
# it goes to XLA where it cannot, as only a run raises.
PREFER_NATIVE = "prefer native"

# A thread of a GPU computes one number after another. XLA spreads each operation over the device,
# but pays for its launch. Two costs follow, in numbers that a thread computes meanwhile, at a few
# nanoseconds each. They come from counts of launches, not from timing.
# An equation's share of a launch of a few microseconds.
_LAUNCH_PER_EQUATION = 100
# The engine's own launches for each call of a model's function.
_LAUNCHES_PER_CALL = 5000
# So many threads keep a GPU busy, however much each has to do.
_FILLING_BATCH = 4096
# Equations that only hold or pass on arrays.
_NO_WORK = {"scratch", "dynamic_update_slice", "broadcast_in_dim", "borrow", "stop_gradient"}


def require_gain_on_gpu(members: int, functions: Iterable[Any]) -> None:
    """Raises unless a thread for each member should beat XLA, on the jaxprs that it repeats."""
    if members < _FILLING_BATCH and any(map(_is_wide, functions)):
        raise FasterOnXLA(
            f"large arrays for a GPU and fewer than {_FILLING_BATCH:,} members, "
            "which XLA should run faster"
        )


def _is_wide(jaxpr: Any) -> bool:
    """Whether one thread would take longer over it than XLA takes over its launches."""
    works = list(map(_work, internals.equations(jaxpr)))
    return sum(works) > _LAUNCHES_PER_CALL + _LAUNCH_PER_EQUATION * len(works)


def _work(eqn: Any) -> int:
    """About how many numbers an equation computes, apart from the jaxprs inside it."""
    if eqn.primitive.name in _NO_WORK or list(internals.inner_jaxprs(eqn)):
        return 0
    size = sum(math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
    if eqn.primitive.name != "dot_general":
        return size
    (summed, _), _ = eqn.params["dimension_numbers"]
    return size * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)


def give_way(error: Unsupported, backend: str, target: internals.Target, is_run: bool) -> None:
    """Raises if the back end insists on native code, and otherwise logs that XLA takes over.

    That is a warning where it costs much. On a CPU it does not, if XLA is chosen for its speed, or
    if it takes only the work around an analysis's runs.
    """
    cause = f"cannot compile {error}" + (f", at {error.place}" if error.place else "")
    if backend == "native":
        remedy = 'With Integrator(backend="auto") XLA runs it.'
        raise NotImplementedError(f"The native back end {cause}. {remedy}") from None
    message = f"XLA takes over, as the native back end {cause}."
    is_harmless = target.platform == "cpu" and (isinstance(error, FasterOnXLA) or not is_run)
    if is_harmless or target.exported:
        _logger.info("%s", message)
    else:
        _warn_once(message)


@functools.cache
def _warn_once(message: str) -> None:
    _logger.warning(
        '%s XLA can be tens of times slower. Integrator(backend="xla") chooses it in silence.',
        message,
    )
