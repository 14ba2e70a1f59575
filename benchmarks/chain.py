"""A five-link chain that strikes a wall, from its Lagrangian, in float64 at tolerance 1e-8.

It runs beside the plain diffrax recipe: `diffeqsolve` with an `Event`, in a loop. Errors and
tolerances are as in hopper.py, with dampings from 0.02 to 0.05.

    python benchmarks/chain.py             every row
    python benchmarks/chain.py one grad    some rows
"""

import argparse
import importlib.util
from functools import cache, partial
from pathlib import Path
from types import ModuleType

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array, lax
from race import Figure, Recipe, Results, Row, race
from timing import machine, parse

import hybjax as hj

jax.config.update("jax_enable_x64", True)


def from_tests(name: str) -> ModuleType:
    """Loads by path, as the tests are no package that is installed."""
    spec = importlib.util.spec_from_file_location(name, Path(__file__).parents[1] / "tests" / name)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


walkers = from_tests("walkers.py")
reference = from_tests("references/robots.py")
TOL, DAMPING = 1e-8, 0.05
INTEGRATOR = hj.Integrator(rtol=TOL, atol=TOL)
angle = partial(walkers.chain_angle, integrator=INTEGRATOR)
exact_angle = cache(reference.chain_angle)
exact_slope = cache(reference.chain_slope)


def _recipe_epoch(state: tuple, c: Array, tol: float) -> tuple:
    sol = diffrax.diffeqsolve(
        diffrax.ODETerm(walkers.chain_field),
        diffrax.Tsit5(),
        state[0],
        walkers.CHAIN_END,
        None,
        state[1],
        c,
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
        event=diffrax.Event(
            lambda t, y, args, **_: walkers.chain_gap(t, y, args),
            optx.Newton(1e-12, 1e-12),
            direction=False,
        ),
    )
    t, y = sol.ts[-1], sol.ys[-1]
    return t, jnp.where(sol.event_mask, walkers.chain_impact(t, y, c), y)


def recipe_angle(c: Array, tol: float = TOL, epochs: int | None = None) -> Array:
    """Reverse mode needs a `scan` in place of the loop, and is told the number of `epochs`."""
    state = jnp.array(0.0), jnp.array(walkers.CHAIN_START)
    epoch = partial(_recipe_epoch, c=c, tol=tol)
    if epochs is None:
        state = lax.while_loop(lambda s: s[0] < walkers.CHAIN_END, epoch, state)
    else:
        state, _ = lax.scan(lambda s, _: (epoch(s), None), state, length=epochs)
    return state[1][0]


class Chain:
    """Each public method gives the figure of hybjax, and then those of the recipe."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.recipe = Recipe(recipe_angle, exact_angle, [4] if quick else [8, 32, 128])

    def one(self) -> list[Figure]:
        return race(self.recipe.beside(jax.jit(angle), np.array(DAMPING)), self.quick)

    def ensemble(self) -> list[Figure]:
        dampings = np.linspace(0.02, DAMPING, 4 if self.quick else 512)
        return race(self.recipe.beside(hj.ensemble(angle, progress=False), dampings), self.quick)

    def grad(self) -> list[Figure]:
        slope = jax.grad(partial(recipe_angle, epochs=reference.chain(DAMPING)[1] + 1))
        peer = Recipe(slope, exact_slope)
        return race(peer.beside(jax.jit(jax.grad(angle)), np.array(DAMPING)), self.quick)


ROWS = {
    "one": Row("chain: one run", 10),
    "ensemble": Row("chain: under hj.ensemble", 20),
    "grad": Row("chain: one reverse gradient", 10),
}


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS)
    print(f"A five-link chain. {machine()}")
    chain, table = Chain(options.quick), Results()
    for name in options.rows:
        table.compare(ROWS[name], *getattr(chain, name)())


if __name__ == "__main__":
    main()
