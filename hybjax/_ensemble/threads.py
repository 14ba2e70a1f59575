"""Runs chunks on all cores. Compiled calls release the GIL, so threads are enough."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait

from tqdm import tqdm

from .._compile import chunks

# A run that is shorter shows no progress unless it is asked for.
QUIET_SECONDS = 3.0
# How often the bar is updated, and an interrupt can be noticed.
_POLL_SECONDS = 0.1
# The least time between two drawings of the bar on a terminal.
_TERMINAL_SECONDS = 0.1
# A log file keeps every drawing, so it gets fewer.
_LOG_SECONDS = 1.0


class _Queue:
    """Hands out chunks in order, each to the first thread that is free.

    Attributes:
        closed: whether no more chunks are to begin.
        done: the number of members in the chunks that have ended.
        errors: those that chunks have raised, by their first members.
    """

    def __init__(self, spans: Iterator[range]) -> None:
        self.spans = spans
        self.lock = threading.Lock()
        self.closed = False
        self.done = 0
        self.errors: dict[int, Exception] = {}

    def work(self, run: Callable[[range], None]) -> None:
        chunk = range(0)
        while chunk := self._next_after(chunk):
            try:
                run(chunk)
            except Exception as error:
                self.errors[chunk.start] = error
                self.closed = True

    def _next_after(self, finished: range) -> range | None:
        with self.lock:
            self.done += len(finished)
            return None if self.closed else next(self.spans, None)


def for_each_chunk(
    run: Callable[[range], None], count: int, size: int, threads: int, progress: bool | None
) -> None:
    """Calls `run` on ranges of at most `size` that cover `range(count)`.

    After an error no more chunks are begun, and that of the earliest chunk is raised, whatever
    the order in which the threads met them. An interrupt does not wait for running chunks.
    """
    queue = _Queue(chunks.spans(count, size))
    workers = min(threads, chunks.divide_up(count, size))
    pool = ThreadPoolExecutor(threads, "hybjax-ensemble")
    bar = None
    try:
        pending = {pool.submit(queue.work, run) for _ in range(workers)}
        if progress is not False:
            bar = _bar(count, delay=0.0 if progress else QUIET_SECONDS)
        while pending:
            finished, pending = wait(pending, _POLL_SECONDS)
            for future in finished:
                future.result()
            if bar is not None:
                bar.update(queue.done - bar.n)
    finally:
        queue.closed = True
        pool.shutdown(wait=False)
        if bar is not None:
            bar.close()
    if queue.errors:
        raise queue.errors[min(queue.errors)]


def _bar(count: int, delay: float) -> tqdm:
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    interval = _TERMINAL_SECONDS if is_terminal else _LOG_SECONDS
    return tqdm(total=count, desc="ensemble", unit=" members", delay=delay, mininterval=interval)
