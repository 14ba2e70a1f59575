"""hybjax beside its peers at equal error, in one process: the timing and the table.

A *task* is a function of one parameter, whose right answer is known. An error is the largest over
a sample of the parameter's values. A peer runs at the tolerance that brings its error nearest to
that of hybjax.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import Table, best_times, count_cores, duration, timed

TOLERANCES = np.logspace(-5, -11, 49)
ERROR_ALLOWANCE = 3  # No target counts as met with more than this many times the peer's error.

Exact = Callable[[float], float]
Peer = Callable[[Any, float], Any]  # A function of parameters and a tolerance.


class Figure(NamedTuple):
    name: str
    seconds: float
    error: float


class Run(NamedTuple):
    """A compiled call on `count` trajectories, and its error."""

    name: str
    call: Callable[[], Any]
    count: int
    error: float


class Row(NamedTuple):
    work: str
    target: float | None  # The least ratio of a peer's time to ours that meets the target.


def sample(values: Any) -> np.ndarray:
    return np.ravel(values)[np.unique(np.linspace(0, np.size(values) - 1, 12).astype(int))]


def error_of(values: Any, parameters: np.ndarray, exact: Exact) -> float:
    return float(np.max(np.abs(sample(values) - [exact(p) for p in sample(parameters)])))


def prepare(name: str, fn: Callable, parameters: np.ndarray, exact: Exact) -> Run:
    call = partial(fn, jnp.asarray(parameters))
    return Run(name, call, parameters.size, error_of(call(), parameters, exact))


def equal_error(peer: Peer, ours: Run, parameters: np.ndarray, exact: Exact) -> float:
    """The tolerance at which the error of a peer, which takes a batch, is nearest to ours."""
    error = lambda tol: error_of(peer(sample(parameters), tol), sample(parameters), exact)
    mismatches = np.abs(np.log([error(float(tol)) / ours.error for tol in TOLERANCES]))
    return float(TOLERANCES[np.nanargmin(mismatches)])


def fastest(runs: Sequence[Run]) -> Run:
    """The best of a peer's settings."""
    return runs[np.argmin(best_times([run.call for run in runs], 0.0, rounds=2))]


def on_threads(batched: Peer, size: int, tol: float, parameters: Any) -> np.ndarray:
    """Runs chunks of `size` on a thread for each core, as `hj.ensemble` does."""
    chunks = np.asarray(parameters).reshape(-1, size)
    with ThreadPoolExecutor(count_cores()) as pool:
        return np.concatenate(list(pool.map(lambda x: np.asarray(batched(x, tol)), chunks)))


class Recipe:
    """A peer written in JAX, `fn(parameter, tol)`. One compilation serves every tolerance."""

    def __init__(self, fn: Peer, exact: Exact, chunk_sizes: Sequence[int] = ()) -> None:
        self.one, self.batched = jax.jit(fn), jax.jit(jax.vmap(fn, (0, None)))
        self.exact, self.chunk_sizes = exact, chunk_sizes

    def beside(self, fn: Callable, parameters: np.ndarray) -> list[Run]:
        """Our run of `fn`, then the recipe's: for a batch, under `vmap` and on all cores."""
        run = partial(prepare, parameters=parameters, exact=self.exact)
        ours = run("hybjax", fn)
        in_turn = lambda values, tol: [self.one(value, tol) for value in values]
        tol = equal_error(in_turn, ours, parameters, self.exact)
        if not parameters.ndim:
            return [ours, run("recipe", lambda value: self.one(value, tol))]
        threaded = [
            run(f"recipe, threads of {size}", partial(on_threads, self.batched, size, tol))
            for size in self.chunk_sizes
        ]
        return [ours, run("recipe, vmap", lambda x: self.batched(x, tol)), fastest(threaded)]


def race(runs: Sequence[Run], quick: bool) -> list[Figure]:
    """The time of each run for one trajectory."""
    times = best_times([run.call for run in runs], *((0.1, 1) if quick else (6.0, 3)))
    return [Figure(r.name, t / r.count, r.error) for t, r in zip(times, runs, strict=True)]


def first_call(fn: Callable, *args: Any) -> tuple[float, float]:
    """The seconds that `fn` takes to compile and run, and its value."""
    args = jax.block_until_ready([jnp.array(x) + 0 for x in args])  # Starts JAX's back end.
    seconds, value = timed(partial(fn, *args))
    return seconds, float(value)


class Results(Table):
    """A line for each peer of each row."""

    def __init__(self) -> None:
        super().__init__(
            {"work": 32, "hybjax": 8, "error": 7, "peer": 23, "its time": 8, "its error": 7}
            | {"ratio": 7, "target": 6, "met": 3}
        )

    def compare(self, row: Row, ours: Figure, *peers: Figure) -> None:
        cells = lambda figure: (duration(figure.seconds), f"{figure.error:.1e}")
        for peer in peers:
            self.row(row.work, *cells(ours), peer.name, *cells(peer), *_verdict(row, ours, peer))


def _verdict(row: Row, ours: Figure, peer: Figure) -> tuple[str, str, str]:
    """The ratio, the target and whether it is met."""
    ratio = peer.seconds / ours.seconds
    if row.target is None:
        return f"{ratio:.3g}×", "", ""
    met = "yes" if ratio >= row.target else "no"
    accurate = ours.error <= ERROR_ALLOWANCE * peer.error
    return f"{ratio:.3g}×", f"{row.target:.3g}×", met if accurate else "no: error"
