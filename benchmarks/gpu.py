"""Large ensembles on a GPU, beside the plain diffrax recipe under `jax.vmap`, and numba-cuda.

The hopper is that of hopper.py and the chain that of chain.py, with their errors and tolerances.
The recipe's reverse mode keeps checkpoints for every epoch, and the whole batch of those would not
fit on the device. So it is timed on the first of several chunks. Times are for one trajectory.

    python benchmarks/gpu.py                  every row
    python benchmarks/gpu.py hopper numba     some rows
    python benchmarks/gpu.py --quick          the first row, small and on any device
"""

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import chain
import hopper
import jax
import jax.numpy as jnp
import numpy as np
import recipe
from race import TOLERANCES, Exact, Peer, Results, Row, Run, equal_error, prepare, race, sample
from timing import machine, parse

import hybjax as hj

NATIVE = hj.Integrator(rtol=chain.TOL, atol=chain.TOL, backend="native")
# Enough members for a sample of the parameters at each tolerance.
QUICK_MEMBERS = 1024


class Task(NamedTuple):
    """`ours` is a function of one parameter, and the recipe takes at most `chunk` at once."""

    ours: Callable
    recipe: Peer
    exact: Exact
    parameters: np.ndarray
    chunk: int


def tasks(quick: bool) -> dict[str, Task]:
    taus = np.linspace(35.0, 68.5, QUICK_MEMBERS if quick else 2**18)
    dampings = np.linspace(0.02, 0.05, QUICK_MEMBERS if quick else 2**15)
    apex = partial(hopper.apex, backend="native")
    angle = partial(chain.walkers.chain_angle, integrator=NATIVE)
    impacts = max(chain.reference.chain(c)[1] for c in dampings[[0, -1]])
    angle_slope = jax.grad(partial(chain.recipe_angle, epochs=impacts + 1))
    return {
        "hopper": Task(apex, recipe.apex, hopper.exact_apex, taus, len(taus)),
        "hopper_grad": Task(jax.grad(apex), hopper.recipe_slope, hopper.exact_slope, taus, 2**15),
        "chain": Task(angle, chain.recipe_angle, chain.exact_angle, dampings, len(dampings)),
        "chain_grad": Task(jax.grad(angle), angle_slope, chain.exact_slope, dampings, 2**15),
    }


def our_run(task: Task) -> Run:
    return prepare("hybjax", jax.jit(jax.vmap(task.ours)), task.parameters, task.exact)


def compiled_recipe(task: Task) -> Callable:
    """Each member has its own tolerance, so that one call can try them all."""
    chunk = jax.ShapeDtypeStruct((min(task.chunk, len(task.parameters)),), float)
    return jax.jit(jax.vmap(task.recipe)).lower(chunk, chunk).compile()


def recipe_run(task: Task, batched: Callable, ours: Run) -> Run:
    size = min(task.chunk, len(task.parameters))
    tried = np.meshgrid(sample(task.parameters), TOLERANCES)
    values = np.asarray(batched(*(np.resize(x, size) for x in tried)))[: tried[0].size]
    by_tolerance = dict(zip(TOLERANCES, values.reshape(tried[0].shape), strict=True))
    tol = equal_error(lambda _, tol: by_tolerance[tol], ours, task.parameters, task.exact)
    error = np.max(np.abs(by_tolerance[tol] - list(map(task.exact, sample(task.parameters)))))
    call = partial(batched, jnp.asarray(task.parameters[:size]), jnp.full(size, tol))
    return Run(f"recipe, vmap of {size}", call, size, error)


def numba_run(task: Task, ours: Run) -> Run:
    import hopper_numba_cuda as peer  # The other rows run without numba.

    on_host = lambda taus, tol: peer.launcher(taus, hopper.HOPS, tol)().copy_to_host()
    tol = equal_error(on_host, ours, task.parameters, task.exact)
    error = prepare("", partial(on_host, tol=tol), sample(task.parameters), task.exact).error
    call = peer.launcher(task.parameters, hopper.HOPS, tol)
    return Run("numba-cuda", call, len(task.parameters), error)


ROWS = {
    "hopper": Row("{} hoppers", 20),
    "numba": Row("{} hoppers", 0.5),
    "hopper_grad": Row("{} hoppers, gradients", 20),
    "chain": Row("{} chains", 20),
    "chain_grad": Row("{} chains, gradients", 20),
}


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS)
    if options.quick and options.rows == list(ROWS):
        options.rows = options.rows[:1]
    if not options.quick and jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU. With --quick this runs on any device.")
    print(f"Ensembles. {machine()}")
    known, table = tasks(options.quick), Results()
    # XLA takes up to a minute for each recipe, so it gets them all at once, before any is timed.
    with_recipe = [name for name in options.rows if name in known]
    with ThreadPoolExecutor() as pool:
        recipes = list(pool.map(compiled_recipe, map(known.get, with_recipe)))
    for name in options.rows:
        task = known.get(name, known["hopper"])
        ours = our_run(task)
        if name in known:
            peer = recipe_run(task, recipes[with_recipe.index(name)], ours)
        else:
            peer = numba_run(task, ours)
        row = ROWS[name]._replace(work=ROWS[name].work.format(len(task.parameters)))
        table.compare(row, *race([ours, peer], options.quick))


if __name__ == "__main__":
    main()
