"""Gymnasium's hopper, dropped under a controller, against time stepping on MuJoCo's own model."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests import legs

ACCURACY = 2e-3  # That of the time stepper.


@pytest.mark.slow
def test_its_cost_its_log_and_its_gradient_in_the_gains():
    def cost(gains):
        sol = legs.drop(gains, integrator=hj.Integrator(backend="native"))
        return sol.integral, sol

    (value, sol), slopes = jax.value_and_grad(cost, has_aux=True)(legs.GAINS)
    assert_allclose([value, *slopes], [legs.LEG_COST, *legs.LEG_SLOPES], ACCURACY)
    assert_allclose(sol.y[0][:3], legs.LEG_END, ACCURACY)

    # The joints keep their angles as it falls, so the lowest point drops as a stone does.
    lowest = lambda q: legs.SOLE.gap(0.0, q, None).min()
    height, normal = jax.value_and_grad(lowest)(legs.LEG_START)
    speed = np.sqrt(2 * height * legs.G)
    squareness = speed / np.hypot(np.linalg.norm(normal) * speed, legs.G)
    assert_allclose([sol.events.t[0], sol.events.transversality[0]], [speed / legs.G, squareness])
