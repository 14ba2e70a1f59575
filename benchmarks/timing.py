"""What the benchmarks share: timing, fresh processes, peak memory and tables."""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

# A first call is a cold one, unless a cache is asked for.
os.environ.setdefault("HYBJAX_CACHE", "off")


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes until its arrays are ready, and its value."""
    start = time.perf_counter()
    value = jax.block_until_ready(call())
    return time.perf_counter() - start, value


def best_times(calls: Sequence[Callable[[], Any]], seconds: float, rounds: int = 3) -> list[float]:
    """The least time of each call, all of which are compiled already.

    The calls take turns, so that a busy moment of the machine does not fall on just one. There
    are at least `rounds` turns, and more until `seconds` have passed.
    """
    best = [float("inf")] * len(calls)
    deadline = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        best = [min(least, timed(call)[0]) for least, call in zip(best, calls, strict=True)]
        rounds -= 1
    return best


def in_fresh_process(script: str, *arguments: str, settings: dict | None = None) -> Any:
    """Runs a script that prints JSON on its last line.

    It finds no cache of compiled code, unless the `settings`, which are added to its environment,
    name one.
    """
    environment = os.environ | {"HYBJAX_CACHE": "off"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment |= settings or {}
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def peak_memory() -> int:
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux getrusage starts from the peak of the parent process.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def parse(
    parser: argparse.ArgumentParser, rows: Iterable[str], *, alone: Collection[str] = ()
) -> argparse.Namespace:
    """Adds the common options to a command line, and reads it.

    Args:
        parser: the script's own.
        rows: the names of its rows.
        alone: the names of the jobs that it runs in fresh processes.
    """
    rows = list(rows)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(rows)}; by default all")
    if alone:
        parser.add_argument("--alone", choices=alone, help="run one job here, and print JSON")
    options = parser.parse_args()
    if unknown := [row for row in options.rows if row not in rows]:
        parser.error(f"unknown row {unknown[0]!r}: choose from {', '.join(rows)}")
    options.rows = options.rows or rows
    return options


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> str:
    """The hardware and the versions, to print above a table."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(names, platform.machine())}, {count_cores()} cores; "
        f"Python {platform.python_version()}, "
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    )


def duration(seconds: float) -> str:
    """A time to three digits, in the unit that suits it."""
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


class Table:
    """A Markdown table that prints each row as soon as it is measured."""

    def __init__(self, widths: dict[str, int]) -> None:
        self.widths = [max(width, len(name)) for name, width in widths.items()]
        print()
        self.row(*widths)
        self.row(*("-" * width for width in self.widths))

    def row(self, *cells: object) -> None:
        padded = (str(cell).ljust(width) for cell, width in zip(cells, self.widths, strict=True))
        print(f"| {' | '.join(padded)} |", flush=True)
