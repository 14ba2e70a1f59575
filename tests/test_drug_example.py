"""The drug model's samples come from its closed form, which the fit has to recover."""

import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[1] / "examples" / "fit_drug_model.py"


@pytest.mark.slow
def test_the_parameters_are_recovered_from_200_patients():
    example = runpy.run_path(str(EXAMPLE))
    found, fit = example["main"]()
    assert fit.status == "converged"
    assert found == pytest.approx(example["TRUTH"], rel=0.02)
    assert fit.loss**0.5 == pytest.approx(example["NOISE"], rel=0.05)
