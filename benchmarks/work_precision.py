"""Time against error for one trajectory of six systems, beside SciPy and heyoka.

Compilation is left out for all. The right answers come from heyoka in extended precision, and for
the two stiff systems from Radau at a tight tolerance. The table compares times at equal error: the
one that hybjax makes at tolerance 1e-8, or 1e-12 for Hénon-Heiles, with the less accurate of its
two solvers. A ratio below 1 is a row that we lose.

    python benchmarks/work_precision.py           all six, drawn in build/work_precision.png
    python benchmarks/work_precision.py henon     one of them
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np
from matplotlib.figure import Figure
from stiff import STIFF, Stiff
from systems import SYSTEMS
from timing import Table, best_times, duration, machine, parse, timed

import hybjax as hj

jax.config.update("jax_enable_x64", True)

TOLERANCES = 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-13
STIFF_TOLERANCES = 1e-5, 1e-6, 1e-8, 1e-10
STIFF_REFERENCE = 1e-12
ROUNDING = 1e-13  # Errors below this differ by luck.
ROUNDS = 6
STYLES = {
    "hybjax Tsit5": "C0o-",
    "hybjax Dopri8": "C0s--",
    "SciPy RK45": "C1o-",
    "SciPy DOP853": "C1s--",
    "heyoka": "C2^-",
    "hybjax Kvaerno5": "C0d:",
    "SciPy Radau": "C1d:",
}


class Point(NamedTuple):
    error: float
    seconds: float


Curves = dict[str, dict[float, Point]]  # By solver, then by tolerance.


def solvers(system: Any) -> dict[str, Callable[[float], Callable]]:
    """For each solver, what turns a tolerance into the call to time."""

    def ours(solver: diffrax.AbstractSolver) -> Callable[[float], Callable]:
        integrator = partial(hj.Integrator, solver=solver, max_steps=10**6)
        run = jax.jit(lambda tol: system.hybjax(integrator(rtol=tol, atol=tol)))
        return lambda tol: partial(run, jax.device_put(tol))

    if isinstance(system, Stiff):
        return {
            "hybjax Kvaerno5": ours(diffrax.Kvaerno5()),
            "SciPy Radau": lambda tol: partial(system.scipy, tol, "Radau"),
        }
    return {
        "hybjax Tsit5": ours(diffrax.Tsit5()),
        "hybjax Dopri8": ours(diffrax.Dopri8()),
        "SciPy RK45": lambda tol: partial(system.scipy, tol, "RK45"),
        "SciPy DOP853": lambda tol: partial(system.scipy, tol, "DOP853"),
        "heyoka": lambda tol: system.heyoka(tol, np.float64),
    }


def measure(system: Any, tolerances: tuple[float, ...]) -> Curves:
    if isinstance(system, Stiff):
        exact = system.scipy(STIFF_REFERENCE, "Radau")
    else:
        exact = system.heyoka(np.finfo(np.longdouble).eps, np.longdouble)()

    ways = solvers(system)
    calls = {(name, tol): way(tol) for name, way in ways.items() for tol in tolerances}
    first = {key: timed(call) for key, call in calls.items()}
    seconds = {key: taken for key, (taken, _) in first.items()}
    # The solvers take turns, a few calls each to warm the caches. A very long run stands alone.
    for _ in range(ROUNDS):
        for key, call in calls.items():
            if seconds[key] < 1 or key[0].startswith("hybjax"):
                seconds[key] = min(seconds[key], *best_times([call], 0.02, rounds=1))

    def point(name: str, tol: float) -> Point:
        error = float(np.max(np.abs(np.asarray(first[name, tol][1]) - exact)))
        return Point(max(error, 1e-16), seconds[name, tol])

    return {name: {tol: point(name, tol) for tol in tolerances} for name in ways}


def time_to_reach(error: float, curve: dict[float, Point]) -> float:
    """The least time at which a curve, straight between its points on log axes, has that error."""
    times = [point.seconds for point in curve.values() if point.error <= error]
    for loose, tight in pairwise(curve.values()):
        if tight.error < error < loose.error:
            part = np.log(error / loose.error) / np.log(tight.error / loose.error)
            times.append(loose.seconds * (tight.seconds / loose.seconds) ** part)
    return min(times, default=np.inf)


def compare(system: Any, curves: Curves) -> list[str]:
    """The cells of one row of the table. Each library runs the better of its solvers."""
    of = lambda library: [curve for name, curve in curves.items() if name.startswith(library)]
    error = max(ROUNDING, *(curve[system.headline].error for curve in of("hybjax")))
    best = lambda library: min((time_to_reach(error, x) for x in of(library)), default=np.inf)
    cells = [system.title, f"{error:.1e}", duration(best("hybjax"))]
    for seconds in (best("SciPy"), best("heyoka")):
        reached = np.isfinite(seconds)
        cells += [duration(seconds), f"{seconds / best('hybjax'):.3g}×"] if reached else ["-", "-"]
    return cells


def draw(results: dict[str, Curves], path: Path) -> None:
    columns = min(2, len(results))
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(5 * columns, 3.8 * rows), layout="constrained")
    for index, (title, curves) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=title)
        for name, curve in curves.items():
            axes.loglog(*zip(*curve.values(), strict=True), STYLES[name], label=name)
        axes.set(xlabel="error", ylabel="seconds")
        axes.grid(alpha=0.3)
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=2 * columns)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/work_precision.png"))
    systems = SYSTEMS | STIFF
    options = parse(parser, systems)
    print(f"One trajectory at equal error. {machine()}")
    table = Table(
        {"system": 29, "error": 7, "hybjax": 8}
        | {"SciPy": 8, "SciPy / hybjax": 0, "heyoka": 8, "heyoka / hybjax": 0}
    )
    results = {}
    for system in (systems[name] for name in options.rows):
        tolerances = STIFF_TOLERANCES if isinstance(system, Stiff) else TOLERANCES
        if options.quick:
            tolerances = 1e-6, system.headline
        results[system.title] = measure(system, tolerances)
        table.row(*compare(system, results[system.title]))
    draw(results, options.output)
    print(f"\nThe plots are in {options.output}.")


if __name__ == "__main__":
    main()
