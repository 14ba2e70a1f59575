"""Keeping Python's garbage collector out of the way of the compiler.

Tracing and translating make millions of objects that live on. At its usual thresholds the collector
walks them all again and again, which takes nearly as long as the work itself.
"""

import contextlib
import gc
import threading
from collections.abc import Iterator

# While anything is being compiled, the youngest objects are collected once there are so many.
_YOUNG_OBJECTS = 500_000

_lock = threading.Lock()
# The program's own thresholds, once for each `collecting_rarely` that has yet to end.
_saved: list[tuple[int, ...]] = []


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Raises the collector's threshold, until the last thread that asked for this has left."""
    with _lock:
        _saved.append(gc.get_threshold())
        if 0 < _saved[0][0] < _YOUNG_OBJECTS:
            gc.set_threshold(_YOUNG_OBJECTS)
    try:
        yield
    finally:
        with _lock:
            own = _saved.pop()
            if not _saved:
                gc.set_threshold(*own)
