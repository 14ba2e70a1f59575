"""What a release pickled still opens and works. At a drive of 2 the period is log 2."""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import hybjax as hj
from tests.released import functions
from tests.systems import close, times

PERIOD = np.log(2)


def load(name):
    return pickle.loads(Path(__file__).with_name(f"{name}.pickle").read_bytes())


@pytest.fixture(params=["first", "second"])
def stored(request):
    return load(request.param)


@pytest.fixture
def second():
    """Of commit 457000f, which has all the classes. The first is of 71fe35d."""
    return load("second")


def test_results(stored):
    for each in map(stored.get, load("first")):
        assert type(each).__name__ in repr(each)
    sol, orbit = jax.tree.map(lambda x: x, (stored["solution"], stored["orbit"]))
    branch = stored["branch"]
    assert sol.ok and sol.result == hj.RESULTS.successful and sol.integral is None
    close(hj.to_xarray(sol)["time"], [0.5])
    close(times(sol), [PERIOD])
    close(stored["crossings"].t[-1], 2 * PERIOD, 1e-7)
    assert orbit.ok and orbit.advance is None
    close(orbit.period, PERIOD, 1e-7)
    close(stored["equilibrium"].y, 0.5)
    close(branch.period[-1], np.log(3 / 2), 1e-7)
    close(branch.period[0], PERIOD, 1e-7)
    assert list(stored["diagram"].returns) == [1, 1]
    assert list(stored["basins"].label) == [0, 0]


def test_an_atlas_a_section_and_an_integrator(stored):
    options = dict(integrator=stored["integrator"])
    sol = hj.simulate(stored["atlas"], 0, 1, 0.0, 2.0, **options)
    close(times(sol), [0.4, PERIOD, 0.8])
    close(hj.poincare(stored["atlas"], stored["clock"], 0, 0.0, 2.0, **options).t, [0.5])


def test_a_run_that_kept_nothing_to_go_on_from():
    stored = load("first")
    with pytest.raises(ValueError, match="a release without hj.resume"):
        hj.resume(stored["atlas"], stored["solution"], 2.0, 2.0)


def test_every_public_class_is_stored():
    stored = Path(__file__).with_name("second.pickle").read_bytes()
    released = [x for x in hj.__all__ if isinstance(getattr(hj, x), type)] + ["Model"]
    assert len(released) > 20 and all(name.encode() in stored for name in released)


def test_a_dense_run_with_a_count_and_schedules_goes_on(second):
    sol = second["dense"]
    close(sol.evaluate(0.5)["v"], 2 - 2 * np.exp(-0.5))
    close(sol.integral, 2 - 1 - sol.y["v"])
    later = hj.resume(second["counter"], sol, 2.0, 2.0)
    close(times(later), [1.25, 2 * PERIOD, 1.75], 1e-8)
    assert later.result == hj.RESULTS.stopped and later.y["spikes"].value == 2


def test_a_relay(second):
    close(hj.simulate(second["relay"], 0.0, 2.0, 0.0).y, 0.5)


@pytest.mark.slow
def test_a_mechanism_goes_on_sliding(second):
    close(hj.resume(second["slider"], second["sliding"], 1.0, 0.5).y[0], [0.4, 0], 1e-8)


def test_a_bifurcation_and_its_curve(second):
    curve = second["curve"]
    close(second["doubling"].parameter, 0.75, 1e-6)
    close(curve.first + curve.second**2, 0.75, 1e-6)
    assert curve.kind == second["doubling"].kind == "period_doubling" and curve.second[-1] == 0.5


@pytest.mark.parametrize(
    ("name", "loss", "optimizer", "minimum"),
    [
        ("tuning", functions.bowl, None, [1, 2]),
        ("descent", functions.bowl, optax.sgd(0.01, 0.5), [1, 2]),
        ("constrained", functions.bowl_on_a_line, None, [-9 / 11, 20 / 11]),
        ("penalised", functions.bowl_on_a_line, optax.adam(0.1), [-9 / 11, 20 / 11]),
    ],
    ids=["tuning", "descent", "constrained", "penalised"],
)
def test_a_tuning_goes_on(second, name, loss, optimizer, minimum):
    run = hj.tune(loss, second[name].state, optimizer, steps=2000, progress=False)
    close(run.params, minimum, 1e-4)
    close(run.losses[: len(second[name].losses)], second[name].losses, 0)


def test_losses(second):
    assert second["loss"].value == 41 and second["loss"].zero == -1
    close(second["smoothed"](np.array([1.0, 2.0])), 0.11, 0.03)


def test_the_gallery(second):
    for name, model in second["models"].items():
        assert model.atlas.names == getattr(hj.models, name)().atlas.names
    m = second["models"]["rimless_wheel"]
    speed = np.sqrt(4 * 9.81 * np.sin(np.pi / 8) * np.sin(0.08))
    close(hj.poincare(m.atlas, m.section, 0.0, m.y0, m.args, n=40).y[-1, 1], speed, 1e-7)
