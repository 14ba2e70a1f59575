"""Real models on the native back end, against SciPy's figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests import walkers
from tests.systems import close

NATIVE = hj.Integrator(rtol=1e-10, atol=1e-12, backend="native")


def test_the_chain_and_its_gradient():
    dampings, angles = np.array(list(walkers.CHAIN_ANGLES.items())).T
    values, slopes = jax.vmap(jax.value_and_grad(lambda c: walkers.chain_angle(c, NATIVE)))(
        dampings
    )
    close(values, angles)
    close(slopes[1], walkers.CHAIN_SLOPE, 1e-7)


@pytest.mark.slow
def test_the_bipeds_gait_and_the_gradients_of_its_speed_and_effort():
    guess = walkers.biped_guess(walkers.GAIT)

    def figures(a):
        orbit = walkers.biped_orbit(a, guess, NATIVE, integrand=walkers.biped_squared_torque)
        return jnp.array([walkers.STRIDE / orbit.period, orbit.integral]), orbit

    slopes, orbit = jax.jit(jax.jacrev(figures, has_aux=True))(jnp.asarray(walkers.GAIT))
    close(orbit.period, walkers.BIPED_PERIOD)
    close(orbit.multipliers[0], walkers.BIPED_MULTIPLIER, 1e-7)
    close(orbit.integral, walkers.BIPED_EFFORT, 1e-5)
    close(slopes[0, 0], walkers.BIPED_SPEED_SLOPE, 1e-7)
    close(slopes[1, 0], walkers.BIPED_EFFORT_SLOPE, 1e-3)
