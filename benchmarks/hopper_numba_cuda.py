"""The hand-written hopper of hopper_numba.py as a CUDA kernel, with a thread for each."""

from collections.abc import Callable
from typing import Any

import hopper_numba
import numpy as np
from numba import cuda

BLOCK = 64

apex = cuda.jit(device=True, fastmath=True)(hopper_numba.apex.py_func)


@cuda.jit(fastmath=True)
def _apexes(taus: Any, hops: int, tol: float, heights: Any) -> None:
    i = cuda.grid(1)
    if i < len(taus):
        heights[i] = apex(taus[i], hops, tol)


def launcher(taus: Any, hops: int, tol: float) -> Callable[[], Any]:
    """A call that copies nothing: it launches, waits, and returns the heights on the device."""
    taus = cuda.to_device(np.array(taus))
    heights = cuda.device_array_like(taus)

    def launch() -> Any:
        _apexes[-(-len(taus) // BLOCK), BLOCK](taus, hops, tol, heights)
        cuda.synchronize()
        return heights

    return launch
