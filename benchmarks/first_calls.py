"""How long a first call takes, with its tracing and compiling. Each is made in a fresh process.

A *cold* process finds no compiled code. A *later* one finds what the cold one left: hybjax in its
default cache, and diffrax in JAX's own, which is turned on for it. The contenders take turns, and
the least time counts. Beside diffrax both sides have the tolerance 1e-8.

    python benchmarks/first_calls.py            every row
    python benchmarks/first_calls.py box xla    some rows
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import chain
import hopper
import jax
import jax.numpy as jnp
import numpy as np
import recipe
from jax import Array
from jax.scipy.spatial.transform import Rotation
from race import first_call
from timing import Table, duration, in_fresh_process, machine, parse, peak_memory

import hybjax as hj

legs = chain.from_tests("legs.py")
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


def chain_angle(c: Array, backend: str = "auto") -> Array:
    return chain.walkers.chain_angle(c, hj.Integrator(chain.TOL, chain.TOL, backend=backend))


def chain_recipe_slope(c: Array) -> Array:
    epochs = chain.reference.chain(chain.DAMPING)[1] + 1
    return jax.grad(partial(chain.recipe_angle, epochs=epochs))(c)


def saltation(k: Array) -> Array:
    return hj.saltation(legs.WALKER, "stance", "strike", 0.0, legs.WALKER_AT_STRIKE, k)[-1, 0]


# Each takes the back end too.
MODELS = {
    "hopper": (hopper.apex, hopper.TAU),
    "chain": (chain_angle, chain.DAMPING),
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
    "chain-diffrax": (jax.jit(chain.recipe_angle), chain.DAMPING),
    "chain-grad-diffrax": (jax.jit(chain_recipe_slope), chain.DAMPING),
    "leg": (lambda gains: legs.drop(gains).integral, legs.GAINS),
    "leg-grad": (lambda gains: jax.grad(lambda x: legs.drop(x).integral)(gains)[0], legs.GAINS),
    "saltation": (saltation, 10.0),
}
# Each line's title and job.
ROWS = {
    "hopper": [("hopper", "hopper"), ("its gradient", "hopper-grad")],
    "chain": [("chain", "chain"), ("its gradient", "chain-grad")],
    "box": [("box", "box"), ("its gradient", "box-grad")],
    "leg": [("leg", "leg"), ("its gradient", "leg-grad")],
    "saltation": [("walker's saltation", "saltation")],
    "xla": [],
}


class Measured(NamedTuple):
    """The seconds of the first call, its value, and the peak of memory."""

    first: float
    value: float
    memory: int


def measure(job: str) -> Measured:
    first, value = first_call(*JOBS[job])
    return Measured(first, value, peak_memory())


def fresh(job: str, **options: Any) -> Measured:
    return Measured(*in_fresh_process(__file__, "--alone", job, **options))


def cold_and_later(job: str) -> tuple[Measured, Measured]:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"HYBJAX_CACHE": folder}
        if job.endswith("diffrax"):
            settings["JAX_COMPILATION_CACHE_DIR"] = folder
            settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        return fresh(job, settings=settings), fresh(job, settings=settings)


def least(turn: Callable[[], dict[str, Measured]], rounds: int) -> dict[str, Measured]:
    """Each contender's best figures in so many turns. Raises if their values disagree."""
    turns = [turn() for _ in range(rounds)]
    values = [x.value for each in turns for x in each.values()]
    np.testing.assert_allclose(values, values[0], AGREEMENT)
    return {name: Measured(*np.min([each[name] for each in turns], 0)) for name in turns[0]}


def compare(job: str, quick: bool) -> list[str]:
    def turn() -> dict[str, Measured]:
        got = dict(zip(("cold", "later"), cold_and_later(job), strict=True))
        if f"{job}-diffrax" in JOBS:
            got["peer cold"], got["peer later"] = cold_and_later(f"{job}-diffrax")
        return got

    got = least(turn, 1 if quick else 2)

    def ratio(peer: str, ours: str) -> str:
        return f"{got[peer].first / got[ours].first:.3g}" if peer in got else ""

    return [
        *(duration(got[ours].first) for ours in ("cold", "later")),
        f"{got['cold'].memory / 1e6:.0f} MB",
        *(ratio(f"peer {ours}", ours) for ours in ("cold", "later")),
    ]


def compare_back_ends(quick: bool) -> None:
    table = Table({"cold first call": 8, "native": 8, "XLA": 8, "times as long": 4})
    for name in list(MODELS)[: 1 if quick else None]:
        jobs = name, f"{name}-xla"
        got = least(lambda jobs=jobs: {job: fresh(job) for job in jobs}, 1 if quick else 2)
        native, xla = (got[job].first for job in jobs)
        table.row(name, duration(native), duration(xla), f"{xla / native:.2g}")


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS, alone=JOBS)
    if options.alone:
        return print(json.dumps(measure(options.alone)))
    print(f"First calls. A ratio is the peer's time over ours. {machine()}")
    ours = {"work": 18, "cold": 7, "later": 7, "memory": 7}
    peers = "diffrax, cold", "diffrax, later"
    table = Table(ours | dict.fromkeys(peers, 0))
    rows = [row for name in options.rows for row in ROWS[name]]
    for work, job in rows[: 1 if options.quick else None]:
        table.row(work, *compare(job, options.quick))
    if "xla" in options.rows:
        compare_back_ends(options.quick)


if __name__ == "__main__":
    main()
