"""Real models on the native back end, against SciPy's figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests import walkers as robots
from tests.systems import close

NATIVE = hj.Integrator(rtol=1e-10, atol=1e-12, backend="native")


def test_the_chain_and_its_gradient():
    dampings, angles = np.array(list(robots.CHAIN_ANGLES.items())).T
    values, slopes = jax.vmap(jax.value_and_grad(lambda c: robots.chain_angle(c, NATIVE)))(dampings)
    close(values, angles)
    close(slopes[1], robots.CHAIN_SLOPE, 1e-7)


@pytest.mark.slow
def test_the_bipeds_gait_and_the_gradients_of_its_speed_and_effort():
    guess = robots.biped_guess(robots.GAIT)

    def figures(a):
        orbit = robots.biped_orbit(a, guess, NATIVE, integrand=robots.biped_squared_torque)
        return jnp.array([robots.STRIDE / orbit.period, orbit.integral]), orbit

    slopes, orbit = jax.jit(jax.jacrev(figures, has_aux=True))(jnp.asarray(robots.GAIT))
    close(orbit.period, robots.BIPED_PERIOD)
    close(orbit.multipliers[0], robots.BIPED_MULTIPLIER, 1e-7)
    close(orbit.integral, robots.BIPED_EFFORT, 1e-5)
    close(slopes[0, 0], robots.BIPED_SPEED_SLOPE, 1e-7)
    close(slopes[1, 0], robots.BIPED_EFFORT_SLOPE, 1e-3)
