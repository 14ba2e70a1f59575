"""Large models and long runs, which have no like peer: their time, peak memory and error.

Each job runs in a process of its own, in float64 at tolerance 1e-8. Memory is the peak of that
whole process, JAX and its compilers included. The last row compiles 200 different models in one.

    python benchmarks/large.py            every row
    python benchmarks/large.py neurons    some rows
"""

import argparse
import itertools
import json
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import reference
from chain import INTEGRATOR, walkers
from hopper import TAU, TOL, LearnedSpring, apex, quietly
from race import error_of
from scaling import LONG, Job, relay
from timing import Table, best_times, duration, in_fresh_process, machine, parse, peak_memory, timed

import hybjax as hj

WIDTH = 64


def biped_orbit(size: int) -> Job:
    """The whole orbit is computed, with its multipliers, as it is for a user."""
    gait = jnp.array(walkers.GAIT)
    call = partial(walkers.biped_orbit, gait, walkers.biped_guess(gait), INTEGRATOR)
    return call, lambda orbit: abs(orbit.period - walkers.BIPED_PERIOD)


def biped_gradient(size: int) -> Job:
    gait = jnp.array(walkers.GAIT)
    gradient = jax.jit(jax.grad(partial(walkers.biped_speed, integrator=INTEGRATOR)))
    call = partial(gradient, gait, walkers.biped_guess(gait))
    return call, lambda slopes: abs(slopes[0] - walkers.BIPED_SPEED_SLOPE)


def learned_apex(field: LearnedSpring, tau: Any) -> Any:
    return apex(tau, atlas=field.atlas())


def exact_learned_apex(field: LearnedSpring, tau: float, gain: float = 1.0) -> float:
    """By SciPy, with the network's output multiplied by `gain`."""
    *hidden, last = jax.device_get(field.net.layers)

    def force(*y: Any) -> float:
        for layer in hidden:
            y = np.tanh(layer.weight @ y + layer.bias)
        return gain * last.weight[0] @ y

    return reference.apex(tau, added=force)


def network_run(size: int) -> Job:
    field = LearnedSpring(WIDTH)
    call = partial(eqx.filter_jit(learned_apex), field, jnp.array(TAU))
    return call, lambda value: abs(value - exact_learned_apex(field, TAU))


def network_gradient(size: int) -> Job:
    """The error is that of the derivative along the last layer's weights."""
    field, step = LearnedSpring(WIDTH), 1e-3

    def error(gradient: LearnedSpring) -> float:
        high, low = (exact_learned_apex(field, TAU, 1 + h) for h in (step, -step))
        along = np.vdot(gradient.net.layers[-1].weight, field.net.layers[-1].weight)
        return abs(along - (high - low) / (2 * step))

    return partial(eqx.filter_jit(eqx.filter_grad(learned_apex)), field, jnp.array(TAU)), error


def network_batch(size: int) -> Job:
    field, taus = LearnedSpring(WIDTH), np.linspace(35.0, 68.5, size)
    call = partial(quietly(partial(learned_apex, field)), taus)
    return call, lambda values: error_of(values, taus, partial(exact_learned_apex, field))


def neurons(size: int) -> Job:
    """Leaky integrate-and-fire neurons, all to all, for two time constants."""
    random, end = np.random.default_rng(0), 2.0
    drive, v0 = random.uniform(1.5, 2.5, size), random.uniform(0.0, 0.99, size)
    weights = random.uniform(0.0, 0.4 / size, (size, size))
    spike = lambda t, v, w, fired: jnp.where(fired, 0.0, v + jnp.where(fired, 1.0, 0.0) @ w)
    threshold = hj.Boundary(lambda t, v, w: 1 - v, hj.Transition("all", spike))
    atlas = hj.Atlas({"all": hj.Patch(lambda t, v, w: drive - v, {"threshold": threshold})})
    run = partial(hj.simulate, atlas, 0.0, end, v0, jnp.asarray(weights))
    error = lambda sol: np.max(np.abs(sol.y - exact_potentials(drive, weights, v0, end)))
    return partial(run, record=False, integrator=LONG), error


def exact_potentials(drive: np.ndarray, weights: np.ndarray, v: np.ndarray, left: float) -> Any:
    """Between spikes each potential is an exponential."""
    while (wait := np.log(np.min((drive - v) / (drive - 1)))) < left:
        v, left = drive + (v - drive) * np.exp(-wait), left - wait
        fired = v == v.max()
        while fired.any():
            v = np.where(fired, 0.0, v + weights[fired].sum(0))
            fired = v >= 1
    return drive + (v - drive) * np.exp(-left)


def measure(job: Job, quick: bool) -> dict[str, float]:
    call, error = job
    first, value = timed(call)
    (later,) = best_times([call], *((0.1, 1) if quick else (3.0, 2)))
    return {"first": first, "later": later, "peak": peak_memory(), "error": float(error(value))}


def sawtooth_error(names: tuple[str, ...]) -> float:
    """A model of its own for each g, a composition of named functions.

    x' = 1 is reset from 1 to 0, and z' = g'(x). So z(2.5) = 2 g(1) + g(0.5) - 3 g(0).
    """

    def g(library: Any, x: Any) -> Any:
        for name in names:
            x = getattr(library, name)(x / 2)
        return x

    field = lambda t, y, _: jnp.array([1.0, jax.grad(partial(g, jnp))(y[0])])
    top = hj.Boundary(
        lambda t, y, _: 1 - y[0], hj.Transition("rise", lambda t, y, _: y.at[0].set(0))
    )
    atlas, integrator = hj.Atlas({"rise": hj.Patch(field, {"top": top})}), hj.Integrator(TOL, TOL)
    z = np.asarray(hj.simulate(atlas, 0.0, 2.5, np.zeros(2), integrator=integrator).y)[1]
    return abs(z - (2 * g(np, 1.0) + g(np, 0.5) - 3 * g(np, 0.0)))


def compile_models(count: int) -> dict[str, float]:
    compositions = itertools.product(("sin", "cos", "tanh", "exp", "log1p", "square"), repeat=3)
    errors = [sawtooth_error(next(compositions))]
    after_one, start = peak_memory(), time.perf_counter()
    errors += map(sawtooth_error, itertools.islice(compositions, count - 1))
    seconds, added = time.perf_counter() - start, peak_memory() - after_one
    each = {"seconds each": seconds / (count - 1), "bytes each": added / (count - 1)}
    return each | {"peak": peak_memory(), "error": max(errors)}


class Row(NamedTuple):
    work: str
    size: int
    quick_size: int
    job: Callable[[int], Job] | None


ROWS = {
    "biped": Row("three-link biped: orbit", 1, 1, biped_orbit),
    "biped_grad": Row("three-link biped: gradient", 1, 1, biped_gradient),
    "network": Row("64 by 64 network: one run", 1, 1, network_run),
    "network_grad": Row("64 by 64 network: gradient", 1, 1, network_gradient),
    "network_batch": Row("64 by 64 network: {:,} runs", 512, 16, network_batch),
    "neurons": Row("{:,} neurons", 1000, 50, neurons),
    "events": Row("{:,} events", 10**6, 10**4, relay),
    "models": Row("{} different models", 200, 3, None),
}
megabytes = lambda count: f"{count / 1e6:.0f} MB"


def report(table: Table, work: str, got: dict[str, float]) -> None:
    cells = duration(got["first"]), duration(got["later"]), megabytes(got["peak"])
    table.row(work, *cells, f"{got['error']:.1e}")


def report_models(table: Table, work: str, got: dict[str, float]) -> None:
    memory = f"{megabytes(got['peak'])}, {got['bytes each'] / 1e6:.1f} MB for each"
    cells = f"{duration(got['seconds each'])} each", "", memory, f"{got['error']:.1e}"
    table.row(work, *cells)


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS, alone=ROWS)
    size = lambda name: ROWS[name].quick_size if options.quick else ROWS[name].size
    if name := options.alone:
        job = ROWS[name].job
        got = compile_models(size(name)) if job is None else measure(job(size(name)), options.quick)
        return print(json.dumps(got))
    print(f"Large models and long runs. {machine()}")
    table = Table({"work": 28, "first call": 8, "later": 8, "memory": 7, "error": 7})
    for name in options.rows[-2:] if options.quick else options.rows:
        got = in_fresh_process(__file__, "--alone", name, *["--quick"] * options.quick)
        show = report_models if ROWS[name].job is None else report
        show(table, ROWS[name].work.format(size(name)), got)


if __name__ == "__main__":
    main()
