"""Ten hops of Raibert's hopper, beside the plain diffrax recipe, hand-written numba and heyoka.

The hopper starts from rest at 1.5, with thrusts from 35 to 68.5, in float64 at tolerance 1e-8.
An error is the largest over a sample of the thrusts, against SciPy at 1e-13. A peer runs at the
tolerance at which its error is nearest to that of hybjax. A batch of the recipe runs under plain
`jax.vmap`, and also in chunks on all cores, at the best of a few chunk sizes. numba and heyoka use
all cores. Times are for one trajectory.

    python benchmarks/hopper.py              every row
    python benchmarks/hopper.py one numba    some rows
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import recipe
import reference
from jax import Array
from race import (
    Figure,
    Recipe,
    Results,
    Row,
    Run,
    equal_error,
    fastest,
    prepare,
    race,
)
from timing import count_cores, machine, parse

import hybjax as hj

jax.config.update("jax_enable_x64", True)

HOPS, TOL, TAU = 10, 1e-8, 41.86
HOPPER = hj.models.hopper()


def apex(
    tau: Array,
    hops: int = HOPS,
    tol: float = TOL,
    atlas: hj.Atlas = HOPPER.atlas,
    backend: str = "auto",
) -> Array:
    """The height of the last hop, with all nine boundaries and every check on."""
    crossings = hj.poincare(
        atlas,
        HOPPER.section,
        0.0,
        HOPPER.y0,
        HOPPER.args._replace(tau=tau),
        n=hops,
        patch=HOPPER.patch,
        integrator=hj.Integrator(rtol=tol, atol=tol, backend=backend),
    )
    return crossings.y[-1, 0]


on_xla = partial(apex, backend="xla")
recipe_slope = jax.grad(partial(recipe.apex, reverse=True))
exact_apex, exact_slope = cache(reference.apex), cache(reference.slope)
quietly = partial(hj.ensemble, progress=False)


class Rows:
    """Each public method gives the figure of hybjax, and then those of its peers."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.taus = np.linspace(35.0, 68.5, 128 if quick else 4096)
        self.fewer_taus = np.linspace(35.0, 68.5, 128 if quick else 1024)
        self.recipe = Recipe(recipe.apex, exact_apex, [64] if quick else [32, 128, 512])

    def one(self) -> list[Figure]:
        return race(self.recipe.beside(jax.jit(apex), np.array(TAU)), self.quick)

    def vmap(self) -> list[Figure]:
        return race(self.recipe.beside(jax.jit(jax.vmap(apex)), self.taus), self.quick)

    def ensemble(self) -> list[Figure]:
        return race(self.recipe.beside(quietly(apex), self.taus), self.quick)

    def numba(self) -> list[Figure]:
        import hopper_numba  # The other rows run without numba.

        ours = prepare("hybjax", quietly(apex), self.taus, exact_apex)
        peer = lambda taus, tol: hopper_numba.apexes(np.array(taus), HOPS, tol)
        tol = equal_error(peer, ours, self.taus, exact_apex)
        theirs = prepare("numba", partial(peer, tol=tol), self.taus, exact_apex)
        return race([ours, theirs], self.quick)

    def heyoka(self) -> list[Figure]:
        import hopper_heyoka  # The other rows run without heyoka.

        run, cores = partial(prepare, parameters=self.taus, exact=exact_apex), count_cores()
        ours = run("hybjax", quietly(apex))
        tol = equal_error(partial(hopper_heyoka.apexes, hops=HOPS), ours, self.taus, exact_apex)
        widths = hopper_heyoka.WIDTHS[: 1 if self.quick else None]
        # Forking is not safe once JAX has started its threads.
        with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
            peer = partial(hopper_heyoka.apexes_in, pool, cores, tol=tol, hops=HOPS)
            theirs = [run(f"heyoka, batches of {w}", partial(peer, width=w)) for w in widths]
            return race([ours, fastest(theirs)], self.quick)

    def grad(self) -> list[Figure]:
        peer = Recipe(recipe_slope, exact_slope, [64] if self.quick else [32, 128])
        return race(peer.beside(quietly(jax.grad(apex)), self.fewer_taus), self.quick)

    def xla(self) -> list[Figure]:
        return race(self.recipe.beside(jax.jit(on_xla), np.array(TAU)), self.quick)

    def xla_vmap(self) -> list[Figure]:
        """XLA runs it on one thread, so its peer is the recipe under one plain `jax.vmap`."""
        return race(self.recipe.beside(jax.jit(jax.vmap(on_xla)), self.taus)[:2], self.quick)

    def network(self) -> list[Figure]:
        """The gradient's error is that of its length, against a central difference along it."""
        field, tau = LearnedSpring(69), jnp.array(TAU)
        forward = eqx.filter_jit(lambda field, tol: apex(tau, tol=tol, atlas=field.atlas()))
        reverse = eqx.filter_jit(eqx.filter_grad(forward))
        tol, tight, step = jnp.array(TOL), jnp.array(1e-13), 1e-4
        gradient = reverse(field, tol)
        length = np.sqrt(sum(np.sum(np.square(x)) for x in jax.tree.leaves(gradient)))
        moved = lambda h: eqx.apply_updates(field, jax.tree.map(lambda x: h * x / length, gradient))
        slope = (forward(moved(step), tight) - forward(moved(-step), tight)) / (2 * step)
        error = abs(forward(field, tol) - forward(field, tight))
        runs = [
            Run("hybjax", partial(reverse, field, tol), 1, abs(length - slope)),
            Run("our forward run", partial(forward, field, tol), 1, error),
        ]
        return race(runs, self.quick)


class LearnedSpring(eqx.Module):
    """The field of the compression, with a network of two hidden layers added to its force."""

    net: eqx.nn.MLP

    def __init__(self, width: int) -> None:
        key = jax.random.key(0)
        self.net = eqx.nn.MLP(2, "scalar", width, 2, jnp.tanh, use_final_bias=False, key=key)

    def __call__(self, t: Array, y: Array, p: Any) -> Array:
        return jnp.array([y[1], p.eta / y[0] - p.gamma * y[1] - p.g + self.net(y)])

    def atlas(self) -> hj.Atlas:
        return eqx.tree_at(lambda atlas: atlas.patches["compression"].field, HOPPER.atlas, self)


ROWS = {
    "one": Row("one trajectory", 3),
    "vmap": Row("{batch} under jax.vmap", 6),
    "ensemble": Row("{batch} under hj.ensemble", 8),
    "numba": Row("{batch} under hj.ensemble", 2),
    "heyoka": Row("{batch} under hj.ensemble", None),
    "grad": Row("{fewer} reverse gradients", 12),
    "xla": Row("one trajectory on XLA", 1.2),
    "xla_vmap": Row("{batch} under jax.vmap on XLA", 2),
    "network": Row("gradient in 5,038 weights", None),
}


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS)
    print(f"Ten hops of the hopper. {machine()}")
    rows, table = Rows(options.quick), Results()
    for name in options.rows:
        work = ROWS[name].work.format(batch=rows.taus.size, fewer=rows.fewer_taus.size)
        table.compare(ROWS[name]._replace(work=work), *getattr(rows, name)())


if __name__ == "__main__":
    main()
