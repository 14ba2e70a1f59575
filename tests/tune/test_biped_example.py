"""The biped's designs, judged by SciPy on equations of motion that were derived by hand."""

import runpy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import hybjax as hj
from tests import walkers
from tests.references import robots as reference
from tests.systems import close

example = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples/biped.py")))


@pytest.fixture(scope="module")
def run():
    return example.design_gait()


def scipy_falls(a, gains, slopes):
    y = reference.guess(a)
    for slope in slopes:
        if (end := reference.step(y, a + np.pad(gains * slope, (0, 6)), slope)) is None:
            return True
        y = end[0]
    return False


@pytest.mark.slow
def test_the_gait_of_least_effort_meets_its_constraints(run, monkeypatch):
    monkeypatch.setattr(reference, "OPTIONS", reference.OPTIONS | {"rtol": 1e-9, "atol": 1e-9})
    a = np.asarray(run.params)
    y = reference.orbit(a)
    _, period, effort = reference.step(y, a)
    assert run.status == "converged" and np.all(np.abs(a - walkers.GAIT) <= 0.5 + 1e-15)
    close(walkers.STRIDE / period, 0.8, 1e-7)
    assert reference.multiplier(y, a, 1e-3) <= 0.7
    close([run.losses[0], run.loss], [walkers.BIPED_EFFORT, effort], 1e-4)
    assert effort < walkers.BIPED_EFFORT


@pytest.mark.slow
def test_the_reflex_prevents_most_falls_on_fresh_ground(run, monkeypatch):
    monkeypatch.setattr(reference, "OPTIONS", {"rtol": 1e-5, "atol": 1e-5})
    a, none = np.asarray(run.params), np.zeros(2)
    gains = np.asarray(example.design_reflex(run.params))
    before, after = (example.share_fallen(run.params, g, walks=512) for g in (none, gains))
    assert before > 0.4 and after < before / 10

    tried = np.repeat([none, gains], 4, axis=0)
    slopes = np.tile(0.03 * np.random.default_rng(2).normal(size=(4, example.STEPS)), (2, 1))
    expected = [scipy_falls(a, *walk) for walk in zip(tried, slopes, strict=True)]
    assert hj.ensemble(partial(example.falls, run.params))((tried, slopes)).tolist() == expected
    assert any(expected) and not all(expected)


def test_a_biped_that_is_too_slow_falls_back():
    m = example.BIPED
    y0 = np.asarray(m.y0) * [1, 1, 1, 0.5, 0.5, 0.5]
    sol = hj.simulate(m.atlas, 0.0, 5.0, y0, m.args)
    assert reference.step(y0, reference.GAIT) is None
    assert sol.ok and sol.t < 5 and sol.y[0] < 0 and sol.events.count == 1


def test_a_gait_of_the_wrong_length_is_named():
    with pytest.raises(ValueError, match="must hold 8 coefficients"):
        hj.models.three_link_biped(a=np.zeros(4))
