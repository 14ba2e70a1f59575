"""A dense solution can be pickled, though its functions cannot."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import close

# x'' = -x from rest bounces off x = 0, so that x = height * |cos t|.
WALL = hj.Boundary(lambda t, y, _: y["x"], hj.Transition("on", lambda t, y, _: y | {"v": -y["v"]}))
SPRING = hj.Atlas({"on": hj.Patch(lambda t, y, _: {"x": y["v"], "v": -y["x"]}, {"wall": WALL})})
TIMES = np.linspace(0, 5, 301)


def run(height):
    integrator = hj.Integrator(rtol=1e-11)
    return hj.simulate(SPRING, 0, 5, {"x": height, "v": 0}, dense=True, integrator=integrator)


def reloaded(sol):
    return pickle.loads(pickle.dumps(sol))


def test_one_run():
    sol = reloaded(reloaded(run(1.0)))
    close(sol.evaluate(TIMES)["x"], abs(np.cos(TIMES)))
    close(sol.evaluate(sol.events.t[0])["v"], 1)
    close(jax.grad(lambda t: sol.evaluate(t)["x"])(1.0), -np.sin(1), 1e-8)
    assert np.isnan(sol.evaluate(jnp.array([-0.1, 5.1]))["x"]).all()


def test_a_batch():
    heights = np.array([1.0, 1e-9])
    states = reloaded(jax.vmap(run)(heights)).evaluate(TIMES)
    close(states["x"][0], abs(np.cos(TIMES)))
    close(states["x"][1], 1e-9 * abs(np.cos(TIMES)), 1e-12)


@pytest.mark.slow
def test_a_copy_keeps_its_derivatives():
    close(jax.grad(lambda x: copy.deepcopy(run(x)).evaluate(1.0)["x"])(1.0), np.cos(1))
