"""The example's converter, beside a loop over its periods in SciPy."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

EXAMPLE = Path(__file__).parents[2] / "examples" / "buck_converter.py"


def advance(x, start, end, gate, ohms):
    """The current, the voltage and the integral, with the gate held."""

    def field(t, x, blocks):
        rise = 0 if blocks else (12 * gate - x[1] - 0.15 * x[0]) / 0.1
        return [rise, (x[0] - x[1] / ohms) / 0.2, t * (x[1] - 5) ** 2]

    def dry(t, x, blocks):
        return 1 if blocks else x[0]

    dry.terminal, dry.direction = True, -1
    blocks = x[0] < 1e-12 and not gate
    while start < end:
        run = solve_ivp(field, (start, end), x, events=dry, args=(blocks,), rtol=1e-11, atol=1e-13)
        start, x, blocks = run.t[-1], run.y[:, -1], True
    return x


def squared_error(p, i):
    x, taken, total, duty = np.zeros(3), 0.0, 0.0, 0.0
    for k in range(1, 300):
        if k % 2 == 0:
            error, taken = 5 - taken, x[1]
            total += 0.04 * error
            duty = np.clip(p * error + i * total, 0, 0.95)
        ohms = 4 if k < 150 else 2
        x = advance(x, 0.02 * k, 0.02 * (k + duty), 1, ohms)
        x = advance(x, 0.02 * (k + duty), 0.02 * (k + 1), 0, ohms)
    return x[2] + 25 * 0.02**2 / 2


@pytest.mark.slow
def test_the_tuned_gains_are_better_in_scipy_too():
    example = runpy.run_path(str(EXAMPLE))
    p, i = example["GUESS"].values()
    slope = (squared_error(p, i + 1e-6) - squared_error(p, i - 1e-6)) / 2e-6
    assert jax.grad(example["squared_error"])(example["GUESS"])["i"] == pytest.approx(
        slope, rel=1e-5
    )
    tuned = example["main"]()
    assert tuned.loss == pytest.approx(
        squared_error(tuned.params["p"], tuned.params["i"]), rel=1e-6
    )
    assert tuned.loss < squared_error(p, i) / 2
    # Neither gain is on a bound: each is at a minimum.
    for change in 0.9, 1.1:
        assert squared_error(change * tuned.params["p"], tuned.params["i"]) > tuned.loss
        assert squared_error(tuned.params["p"], change * tuned.params["i"]) > tuned.loss
