"""How the first call and a step grow with the number of parts.

Thermostats on a ring exchange heat with their neighbours, so n of them have 2ⁿ combinations of
patches. Each row is measured in a fresh process, and its ratios are to the first row.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from timing import Table, best_times, duration, in_fresh_process, machine, parse, timed

import hybjax as hj

jax.config.update("jax_enable_x64", True)

ROWS = ["4", "40", "200"]


def ring(count: int) -> Callable[[], hj.Solution]:
    hot = hj.Boundary(lambda t, x, heat: 22 - x, hj.Transition("off"))
    cold = hj.Boundary(lambda t, x, heat: x - 18, hj.Transition("on"))
    on = hj.Patch(lambda t, x, heat: 30 - x + heat, {"hot": hot})
    off = hj.Patch(lambda t, x, heat: 10 - x + heat, {"cold": cold})
    names = [f"room{i}" for i in range(count)]

    def connect(t, y, leak):
        return {a: leak * (y[b] - y[a]) for a, b in zip(names, np.roll(names, -1), strict=True)}

    rooms = hj.parallel(dict.fromkeys(names, hj.Atlas({"on": on, "off": off})), connect)
    y0 = dict(zip(names, np.linspace(18.2, 21.8, count), strict=True))
    return partial(hj.simulate, rooms, 0.0, 5.0, y0, 0.3, record=False)


def measure(count: int, seconds: float) -> dict[str, float]:
    first, sol = timed(lambda: ring(count)())
    run = jax.jit(ring(count))
    run()
    (later,) = best_times([run], seconds)
    return {"first": first, "step": later / int(sol.stats["num_steps"])}


def main() -> None:
    options = parse(argparse.ArgumentParser(description=__doc__), ROWS, alone=ROWS)
    if options.alone:
        return print(json.dumps(measure(int(options.alone), 0 if options.quick else 1)))
    print(machine())
    table = Table({"parts": 5, "first call": 8, "times as long": 4, "a step and its event": 8})
    fewest = None
    for name in options.rows[:1] if options.quick else options.rows:
        got = in_fresh_process(__file__, "--alone", name, *["--quick"] * options.quick)
        fewest = fewest or got
        ratio = f"{got['first'] / fewest['first']:.1f}"
        table.row(name, duration(got["first"]), ratio, duration(got["step"]))


if __name__ == "__main__":
    main()
