"""How the cost of a run grows with its contacts, and with the surfaces on which it slides.

A regular polygon is thrown onto a floor, which each of its corners can touch. With friction a
corner is open, sticks or slips either way, so n corners have 4ⁿ combinations. The blocks are a
plain field with `jnp.sign`. Each is on a spring, and all come to stick. Each row is measured in a
fresh process.
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from timing import Table, best_times, duration, in_fresh_process, machine, parse, timed

import hybjax as hj

jax.config.update("jax_enable_x64", True)

ROWS = {f"{kind}-{n}": (kind, n) for kind in ("smooth", "rough", "blocks") for n in (2, 8, 16, 64)}


def polygon(corners: int, rough: bool) -> hj.Atlas:
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)

    def lagrangian(t: Array, q: Array, v: Array, _: None) -> Array:
        return (v[0] ** 2 + v[1] ** 2 + 0.5 * v[2] ** 2) / 2 - 9.81 * q[1]

    gap = lambda t, q, _: q[1] - jnp.cos(angles + q[2])
    slip = lambda t, q, _: q[0] + jnp.sin(angles + q[2])
    corner = hj.Contact(gap, restitution=0.3, slip=slip if rough else None, friction=0.5 * rough)
    return hj.mechanical(lagrangian, {"corner": corner})


def blocks(t: Array, y: Array, _: None) -> Array:
    return jnp.stack([y[1], -y[0] - 0.22 * jnp.sign(y[1])])


def run_of(kind: str, count: int) -> Callable[[], hj.Solution]:
    if kind == "blocks":
        y0 = np.stack([np.linspace(1, 1.3, count), np.zeros(count)])
        return partial(hj.simulate, hj.Atlas({"on": hj.Patch(blocks)}), 0.0, 20.0, y0)
    y0 = jnp.array([0.0, 2.0, 0.1]), jnp.array([1.0, 0.0, 0.0])
    return partial(hj.simulate, polygon(count, kind == "rough"), 0.0, 3.0, y0)


def measure(kind: str, count: int, seconds: float) -> dict[str, float]:
    run = run_of(kind, count)
    start = time.process_time()
    first, sol = timed(run)
    used = time.process_time() - start
    (later,) = best_times([run], seconds)
    return {"first": first, "used": used, "later": later, "events": int(sol.events.count)}


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS, alone=ROWS)
    if options.alone:
        return print(json.dumps(measure(*ROWS[options.alone], 0 if options.quick else 1)))
    print(machine())
    table = Table(
        {"contacts": 9, "first call": 8, "its CPU time": 8, "later calls": 8, "events": 4}
    )
    for name in options.rows[:1] if options.quick else options.rows:
        got = in_fresh_process(__file__, "--alone", name, *["--quick"] * options.quick)
        table.row(name, *(duration(got[x]) for x in ("first", "used", "later")), got["events"])


if __name__ == "__main__":
    main()
