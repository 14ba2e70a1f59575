"""Two robots written from their Lagrangians, as in tests/walkers.py, in float64 at tolerance 1e-8.

The five-link chain runs beside the plain diffrax recipe: `diffeqsolve` with an `Event`, in a loop.
Errors and tolerances are as in hopper.py, with dampings from 0.02 to 0.05. The three-link biped
runs beside an earlier version of hybjax, and is skipped without `--release`.

    python benchmarks/robots.py --release PATH    every row
    python benchmarks/robots.py one grad          some rows
"""

import argparse
import importlib.util
import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array, lax
from race import Figure, Recipe, Results, Row, first_call, race
from timing import best_times, in_fresh_process, machine, parse

import hybjax as hj

jax.config.update("jax_enable_x64", True)


def from_tests(name: str) -> ModuleType:
    """Loads by path, so that a run of the release gets this checkout's definitions too."""
    spec = importlib.util.spec_from_file_location(name, Path(__file__).parents[1] / "tests" / name)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


robots, reference = from_tests("robots.py"), from_tests("references/robots.py")
TOL, DAMPING = 1e-8, 0.05
INTEGRATOR = hj.Integrator(rtol=TOL, atol=TOL)
angle, exact_angle = (
    partial(robots.chain_angle, integrator=INTEGRATOR),
    cache(reference.chain_angle),
)
exact_slope = cache(reference.chain_slope)


def _recipe_epoch(state: tuple, c: Array, tol: float) -> tuple:
    sol = diffrax.diffeqsolve(
        diffrax.ODETerm(robots.chain_field),
        diffrax.Tsit5(),
        state[0],
        robots.CHAIN_END,
        None,
        state[1],
        c,
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
        event=diffrax.Event(
            lambda t, y, args, **_: robots.chain_gap(t, y, args),
            optx.Newton(1e-12, 1e-12),
            direction=False,
        ),
    )
    t, y = sol.ts[-1], sol.ys[-1]
    return t, jnp.where(sol.event_mask, robots.chain_impact(t, y, c), y)


def recipe_angle(c: Array, tol: float = TOL, epochs: int | None = None) -> Array:
    """Reverse mode needs a `scan` in place of the loop, and is told the number of `epochs`."""
    state = jnp.array(0.0), jnp.array(robots.CHAIN_START)
    epoch = partial(_recipe_epoch, c=c, tol=tol)
    if epochs is None:
        state = lax.while_loop(lambda s: s[0] < robots.CHAIN_END, epoch, state)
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


def biped_period(a: Array, guess: Array) -> Array:
    """The whole orbit is computed, with its multipliers, as it is for a user."""
    return robots.biped_orbit(a, guess, INTEGRATOR).period


def biped_slope() -> Callable:
    gradient = jax.jit(jax.grad(partial(robots.biped_speed, integrator=INTEGRATOR)))
    return lambda a, guess: np.asarray(gradient(a, guess))[0]


def time_biped(fn: Callable, exact: float) -> dict[str, float]:
    args = jnp.array(robots.GAIT), robots.biped_guess(robots.GAIT)
    first, value = first_call(fn, *args)
    (later,) = best_times([partial(fn, *args)], 1.0, rounds=2)
    return {"first": first, "later": later, "error": abs(value - exact)}


def compare_biped(table: Results, name: str, release: Path) -> None:
    """One fresh process for each version gives both the first call and the later ones."""
    fresh = partial(in_fresh_process, __file__, "--alone", name)
    got = {"hybjax": fresh(), "release": fresh(release=release)}
    for calls, words, target in (("first", "first call", ROWS[name].target), ("later", "later", 1)):
        figures = (Figure(version, x[calls], x["error"]) for version, x in got.items())
        table.compare(Row(f"{ROWS[name].work}, {words}", target), *figures)


ALONE = {
    "orbit": lambda: time_biped(biped_period, robots.BIPED_PERIOD),
    "orbit_grad": lambda: time_biped(biped_slope(), robots.BIPED_SPEED_SLOPE),
}
ROWS = {
    "one": Row("chain: one run", 10),
    "ensemble": Row("chain: under hj.ensemble", 20),
    "grad": Row("chain: one reverse gradient", 10),
    "orbit": Row("biped: orbit", 5),
    "orbit_grad": Row("biped: gradient", 5),
}


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS, alone=ALONE, release=True)
    if options.alone:
        return print(json.dumps(ALONE[options.alone]()))
    print(f"Two robots. {machine()}")
    chain, table = Chain(options.quick), Results()
    for name in options.rows:
        if hasattr(chain, name):
            table.compare(ROWS[name], *getattr(chain, name)())
        elif options.release is None:
            table.skip(ROWS[name].work)
        else:
            compare_biped(table, name, options.release)


if __name__ == "__main__":
    main()
