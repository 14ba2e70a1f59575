"""The tuning examples reach their figures. The hopper's are from references/gallery_hopper.py."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, **size):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](**size)


def test_the_gait_is_tuned_to_its_apex():
    tuned = run("tune_gait")
    assert tuned.params == pytest.approx(50.275678409, abs=1e-5)
    assert tuned.status == "converged"


@pytest.mark.slow
def test_the_limp_is_cured():
    cure = run("cure_limp")
    assert cure.gait_before.multipliers[0] == pytest.approx(-1.11438201, abs=1e-6)
    assert abs(cure.gait_after.multipliers[0]) < 0.1
    assert cure.gait_after.y[0] == pytest.approx(1.730178820582, abs=1e-8)
    np.testing.assert_allclose(cure.hops_before[-2:], [1.113432568071, 2.400452959052], atol=1e-4)
    np.testing.assert_allclose(cure.hops_after[-2:], 1.730178820582, atol=1e-6)


@pytest.mark.slow
def test_the_network_beats_every_constant_thrust_fivefold():
    network, constant = run("neural_thrust", members=64, steps=100)
    assert np.all(network <= constant / 5)


@pytest.mark.slow
def test_the_parameters_are_recovered_from_noisy_heights():
    fit = run("identify_hopper", samples=200)
    assert fit.params == pytest.approx({"eta": 5.81, "gamma": 2.33}, rel=0.01)
    assert fit.loss**0.5 == pytest.approx(0.005, rel=0.2)
