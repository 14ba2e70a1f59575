"""Stiff circuits and laws of friction."""

import diffrax
import jax.numpy as jnp
import numpy as np

import hybjax as hj
from tests.engine.switches.test_fields import end, flowing
from tests.systems import close

IMPLICIT = hj.Integrator(solver=diffrax.Kvaerno5())


def test_a_rectifier_takes_about_the_steps_of_radau():
    """SciPy's Radau gives the figure, in 9,688 steps."""

    def field(t, y, _):
        u, v = y
        i = (10 * jnp.sin(1000 * np.pi * t) - u - v) / 100.5
        return jnp.array([(i - 1e-14 * jnp.expm1(u / 0.0271425)) / 4e-12, (i - v / 1000) / 1e-4])

    sol = hj.simulate(flowing(field), 0.0, 0.1, np.zeros(2), integrator=IMPLICIT)
    close(sol.y[1], 5.7404801, 1e-6)
    assert sol.stats["num_steps"] < 2 * 9688


def test_a_steep_law_of_friction_stops_a_block():
    field = lambda t, y, _: jnp.array([y[1], -y[0] - 0.22 * jnp.tanh(1e10 * y[1])])
    close(end(field, np.array([1.0, 0]), t1=20.0, integrator=IMPLICIT), [0.12, 0], 1e-6)
