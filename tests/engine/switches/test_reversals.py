"""`v / norm(v)` with several elements: a derivative is right or NaN where `v` passes zero."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm

from hybjax import Integrator
from tests.engine.switches.test_fields import end
from tests.systems import close

ALONG, ACROSS = np.array([0.6, 0.8]), np.array([-0.8, 0.6])


@pytest.mark.parametrize(
    ("unit", "mode"),
    [(lambda v: v / norm(v), jax.jacfwd), (lambda v: v * jnp.hypot(*v) ** -1, jax.grad)],
    ids=["norm", "hypot"],
)
def test_friction_that_reverses_has_no_wrong_derivative(unit, mode):
    """Under a force of 3 the block turns back at t = 1/2. It passes zero, all but passes it, or
    does not get there.
    """
    field = lambda t, v, mu: -3 * ALONG - mu * unit(v)
    speed = lambda mu, v0: (end(field, v0, mu) @ ALONG,) * 2
    starts = np.array([2 * ALONG, 2 * ALONG + 1e-7 * ACROSS, 9 * ALONG])
    slopes, speeds = jax.vmap(mode(speed, has_aux=True), (None, 0))(1.0, starts)
    close(speeds, [-3, -3, 1], 1e-6)
    close(slopes, [1.25, 1.25, -2], 1e-4)


def test_constant_steps_that_stall_on_the_jump():
    integrator = Integrator(dt0=0.01, stepsize_controller=diffrax.ConstantStepSize())
    field = lambda t, v, mu: -0.5 * ALONG - mu * v / norm(v)
    speed = lambda mu: end(field, 2 * ALONG + ACROSS / 2, mu, integrator=integrator) @ ALONG
    assert np.isnan(jax.vmap(jax.grad(speed))(jnp.linspace(2, 4, 20))).all()


def test_a_drag_that_divides_by_the_speed_keeps_its_derivative():
    """A ball that is thrown straight up, and falls again."""
    field = lambda t, v, c: -ALONG - c * (v @ v) * v / norm(v)
    speed = lambda c: end(field, ALONG, c) @ ALONG
    exact = lambda c: -jnp.tanh(2 * jnp.sqrt(c) - jnp.arctan(jnp.sqrt(c))) / jnp.sqrt(c)
    close(jax.value_and_grad(speed)(0.7), jax.value_and_grad(exact)(0.7), 1e-6)


def test_a_direction_that_circles_keeps_its_derivative():
    field = lambda t, x, speed: speed * jnp.array([-x[1], x[0]]) / norm(x)
    height = lambda speed: end(field, jnp.array([1.0, 0.0]), speed)[1]
    close(jax.value_and_grad(height)(5.0), [np.sin(10), 2 * np.cos(10)], 1e-6)


def test_a_sign_that_is_softened_by_a_small_number():
    """Under a force of 3 the block turns back at `1 / (3 + mu)`. Steps seldom resolve 1e-12."""
    field = lambda t, v, p: -3 - p[0] * v / (abs(v) + p[1])
    slopes = jax.vmap(jax.grad(lambda mu, eps: end(field, 1.0, (mu, eps))), (0, None))
    mus = np.linspace(0.5, 2, 100)
    exact, sharp = 2 - 6 / (3 + mus) ** 2, slopes(mus, 1e-12)
    close(slopes(mus, 1e-8), exact, 1e-4)
    close(sharp, np.where(np.isnan(sharp), np.nan, exact), 1e-4)
