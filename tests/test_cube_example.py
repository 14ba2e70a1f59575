"""The cube's example, on files of slides whose places come from Coulomb's law."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[1] / "examples" / "fit_cube.py"
FRICTION = 0.2


def write_slide(path, speed, example):
    slowing = FRICTION * 9.81
    t = np.minimum(example["TIMES"], speed / slowing)
    rows = np.zeros((len(t), example["COLUMNS"]))
    rows[:, 0] = (speed * t - slowing * t**2 / 2) / example["HALF_WIDTH"]
    rows[:, 2:4] = 1
    rows[0, 7] = speed / example["HALF_WIDTH"]
    path.write_bytes(b"a header" + rows.size.to_bytes(8, "little") + rows.astype("<f8").tobytes())


@pytest.mark.slow
def test_the_friction_is_recovered(tmp_path):
    example = runpy.run_path(str(EXAMPLE))
    for number, speed in enumerate([0.6, 0.8, 1.0, 1.2]):
        write_slide(tmp_path / f"{number}.pt", speed, example)
    fits, error = example["main"](tmp_path, batch=2)
    assert [fit["friction"] for fit in fits] == pytest.approx([FRICTION] * 2, abs=0.005)
    assert error < 0.05
