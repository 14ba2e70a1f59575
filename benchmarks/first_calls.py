"""How long a first call takes, with its tracing and compiling. Each is made in a fresh process.

A *cold* process finds no compiled code. A *later* one finds what the cold one left: hybjax in its
default cache, and diffrax in JAX's own, which is turned on for it. The contenders take turns, and
the least time counts. Beside diffrax both sides have the tolerance 1e-8.

    python benchmarks/first_calls.py --release PATH    every row
    python benchmarks/first_calls.py box xla           some rows
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import hopper
import jax
import jax.numpy as jnp
import numpy as np
import recipe
import robots
from jax import Array
from jax.scipy.spatial.transform import Rotation
from race import first_call
from timing import Table, best_times, duration, in_fresh_process, machine, parse, peak_memory

import hybjax as hj

legs = robots.from_tests("legs.py")
KNOTS = np.linspace(-3, 3, 500)
FRICTION = 0.4
# Contenders whose values differ by more than this share are not doing the same work.
AGREEMENT = 1e-4


def tabulated_spring(t: Array, y: Array, k: Array) -> Array:
    return jnp.array([y[1], -k * jnp.interp(y[0], KNOTS, np.sin(KNOTS))])


def attitude_control(t: Array, y: Array, k: Array) -> Array:
    """A quaternion, with its scalar last, and a spin that is steered by the Euler angles."""
    axis, scalar, spin = y[:3], y[3], y[4:]
    turning = jnp.append(scalar * spin + jnp.cross(axis, spin), -axis @ spin) / 2
    return jnp.concatenate([turning, -k * Rotation.from_quat(y[:4]).as_euler("xyz") - spin])


def flow(field: Callable, y0: list[float], k: Array, backend: str = "auto") -> Array:
    atlas, integrator = hj.Atlas({"on": hj.Patch(field)}), hj.Integrator(backend=backend)
    return hj.simulate(atlas, 0.0, 2.0, np.array(y0, float), k, integrator=integrator).y[0]


def box(mu: Array, backend: str = "auto") -> Array:
    return legs.box_distance(mu, hj.Integrator(backend=backend))


def chain(c: Array, backend: str = "auto") -> Array:
    return robots.robots.chain_angle(c, hj.Integrator(robots.TOL, robots.TOL, backend=backend))


def chain_recipe_slope(c: Array) -> Array:
    epochs = robots.reference.chain(robots.DAMPING)[1] + 1
    return jax.grad(partial(robots.recipe_angle, epochs=epochs))(c)


def saltation(k: Array) -> Array:
    return hj.saltation(legs.WALKER, "stance", "strike", 0.0, legs.WALKER_AT_STRIKE, k)[-1, 0]


# Each takes the back end too.
MODELS = {
    "hopper": (hopper.apex, hopper.TAU),
    "chain": (chain, robots.DAMPING),
    "box": (box, FRICTION),
    "interp": (partial(flow, tabulated_spring, [0.1, 0]), 2.0),
    "as_euler": (partial(flow, attitude_control, [0, 0, 0, 1, 0.1, 0.2, 0.3]), 2.0),
}
# A function and its argument. The leg's runs are not jitted, so that the log is wanted.
JOBS = {
    **{name: (jax.jit(fn), x) for name, (fn, x) in MODELS.items()},
    **{f"{name}-xla": (jax.jit(partial(fn, backend="xla")), x) for name, (fn, x) in MODELS.items()},
    **{f"{name}-grad": (jax.jit(jax.grad(fn)), x) for name, (fn, x) in MODELS.items()},
    "hopper-diffrax": (jax.jit(recipe.apex), hopper.TAU),
    "hopper-grad-diffrax": (jax.jit(hopper.recipe_slope), hopper.TAU),
    "chain-diffrax": (jax.jit(robots.recipe_angle), robots.DAMPING),
    "chain-grad-diffrax": (jax.jit(chain_recipe_slope), robots.DAMPING),
    "leg": (lambda gains: legs.drop(gains).integral, legs.GAINS),
    "leg-unlogged": (lambda gains: legs.drop(gains, record=False).integral, legs.GAINS),
    "leg-grad": (lambda gains: jax.grad(lambda x: legs.drop(x).integral)(gains)[0], legs.GAINS),
    "saltation": (saltation, 10.0),
}
# The work, our job and the release's. The release cannot compile the leg with its log.
ROWS = {
    "hopper": [("hopper", "hopper", "hopper"), ("its gradient", "hopper-grad", "hopper-grad")],
    "chain": [("chain", "chain", "chain"), ("its gradient", "chain-grad", "chain-grad")],
    "box": [("box", "box", "box"), ("its gradient", "box-grad", "box-grad")],
    "leg": [("leg", "leg", "leg-unlogged"), ("its gradient", "leg-grad", None)],
    "saltation": [("walker's saltation", "saltation", "saltation")],
    "xla": [],
}


class Measured(NamedTuple):
    """The seconds of the first call and of one more, the value, and the peak of memory."""

    first: float
    run: float
    value: float
    memory: int


def measure(job: str, quick: bool) -> Measured:
    fn, x = JOBS[job]
    first, value = first_call(fn, x)
    (run,) = best_times([partial(fn, jnp.array(x) + 0)], 0 if quick else 0.5)
    return Measured(first, run, value, peak_memory())


def fresh(job: str, quick: bool, **options: Any) -> Measured:
    return Measured(*in_fresh_process(__file__, "--alone", job, *["--quick"] * quick, **options))


def cold_and_later(job: str, quick: bool) -> tuple[Measured, Measured]:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"HYBJAX_CACHE": folder}
        if job.endswith("diffrax"):
            settings["JAX_COMPILATION_CACHE_DIR"] = folder
            settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        return fresh(job, quick, settings=settings), fresh(job, quick, settings=settings)


def least(turn: Callable[[], dict[str, Measured]], rounds: int) -> dict[str, Measured]:
    """Each contender's best figures in so many turns. Raises if their values disagree."""
    turns = [turn() for _ in range(rounds)]
    values = [x.value for each in turns for x in each.values()]
    np.testing.assert_allclose(values, values[0], AGREEMENT)
    return {name: Measured(*np.min([each[name] for each in turns], 0)) for name in turns[0]}


def compare(job: str, old_job: str | None, release: Path | None, quick: bool) -> list[str]:
    def turn() -> dict[str, Measured]:
        got = dict(zip(("cold", "later"), cold_and_later(job, quick), strict=True))
        if f"{job}-diffrax" in JOBS:
            got["peer cold"], got["peer later"] = cold_and_later(f"{job}-diffrax", quick)
        if release and old_job:
            got["release"] = fresh(old_job, quick, release=release)
        return got

    got = least(turn, 1 if quick else 2)

    def ratio(peer: str, ours: str, figure: str = "first") -> str:
        return (
            f"{getattr(got[peer], figure) / getattr(got[ours], figure):.3g}" if peer in got else ""
        )

    return [
        *(duration(got[ours].first) for ours in ("cold", "later")),
        f"{got['cold'].memory / 1e6:.0f} MB",
        *(ratio(f"peer {ours}", ours) for ours in ("cold", "later")),
        *(ratio("release", ours) for ours in ("cold", "later")),
        ratio("release", "cold", "run"),
    ]


def compare_back_ends(quick: bool) -> None:
    table = Table({"cold first call": 8, "native": 8, "XLA": 8, "times as long": 4})
    for name in list(MODELS)[: 1 if quick else None]:
        jobs = name, f"{name}-xla"
        got = least(lambda jobs=jobs: {job: fresh(job, quick) for job in jobs}, 1 if quick else 2)
        native, xla = (got[job].first for job in jobs)
        table.row(name, duration(native), duration(xla), f"{xla / native:.2g}")


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS, alone=JOBS, release=True)
    if options.alone:
        return print(json.dumps(measure(options.alone, options.quick)))
    print(f"First calls. A ratio is the peer's time over ours. {machine()}")
    ours = {"work": 18, "cold": 7, "later": 7, "memory": 7}
    peers = "diffrax, cold", "diffrax, later", "release, cold", "release, later", "release, a run"
    table = Table(ours | dict.fromkeys(peers, 0))
    rows = [row for name in options.rows for row in ROWS[name]]
    for work, job, old_job in rows[: 1 if options.quick else None]:
        table.row(work, *compare(job, old_job, options.release, options.quick))
    if "xla" in options.rows:
        compare_back_ends(options.quick)


if __name__ == "__main__":
    main()
