"""Runs that JAX spreads over devices. Their number is fixed at start-up, hence the subprocess."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

CASES = (
    "shard_map shard_map_of_an_orbit closures_and_the_index_of_a_device explicit_mesh "
    "explicit_mesh_that_is_not_set explicit_mesh_and_a_shared_gain explicit_mesh_and_an_orbit "
    "ensembles pmap"
).split()


@pytest.mark.slow
def test_on_two_devices(request):
    backend = "xla" if request.config.getoption("xla") else "auto"
    command = [sys.executable, "-m", "tests.transformations.on_two_devices", backend, *CASES]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    if failures := [f"{case}: {outcomes[case]}" for case in CASES if outcomes[case] != "passed"]:
        pytest.fail("\n".join(failures))
