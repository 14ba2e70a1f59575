"""The hopper under a feedback law, and losses on the stability of an orbit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybjax as hj

TIGHT = hj.Integrator(rtol=1e-11, atol=1e-13)


class Proportional(eqx.Module):
    gain: jax.Array

    def __call__(self, t, y, args):
        return args.tau + self.gain * (y[0] - 0.3)


def scipy_apex(gain):
    """One ordinary hop from rest at 1.5."""

    def flow(force, y, duration, event=None):
        if event is not None:
            event.terminal = True
        field = lambda t, y: [y[1], force(y[0]) - 2.33 * y[1] - 9.81]
        options = dict(events=event, rtol=1e-13, atol=1e-14)
        return solve_ivp(field, (0, duration), y, "DOP853", **options).y[:, -1]

    bottom = flow(lambda h: 5.81 / h, [1, -(9.81**0.5)], 5, lambda t, y: y[1])
    tau = 41.86 + gain * (bottom[0] - 0.3)
    cutoff = flow(lambda h: tau, bottom, 0.01)
    liftoff = flow(lambda h: tau * cutoff[0] / h, cutoff, 5, lambda t, y: y[0] - 1)
    return 1 + liftoff[1] ** 2 / (2 * 9.81)


def first_apex(law):
    m = hj.models.hopper(feedback=law)
    return hj.poincare(m.atlas, m.section, 0.0, m.y0, m.args, integrator=TIGHT).y[0, 0]


def test_a_hop_under_feedback_and_its_gradient_agree_with_scipy():
    apex, slope = jax.value_and_grad(first_apex)(Proportional(jnp.array(-100.0)))
    assert apex == pytest.approx(scipy_apex(-100), abs=1e-9)
    assert slope.gain == pytest.approx((scipy_apex(-99.9) - scipy_apex(-100.1)) / 0.2, rel=1e-6)


def test_a_feedback_law_that_is_not_one_is_refused():
    with pytest.raises(TypeError, match="`feedback` must be a function"):
        hj.models.hopper(feedback=40.0)
    with pytest.raises(ValueError, match="must return one thrust"):
        first_apex(lambda t, y, args: y)


def modulus(gamma, guess):
    m = hj.models.simplest_walker(gamma=gamma)
    gait = hj.periodic_orbit(m.atlas, m.section, guess, m.args, patch=m.patch, integrator=TIGHT)
    return jnp.abs(gait.multipliers[0]), gait.multipliers[0]


modulus_and_slope = jax.jit(jax.value_and_grad(modulus, has_aux=True))


@pytest.mark.parametrize(
    "guess, leading",
    [
        ([0.2, -0.2, 0.4, -0.016], -0.1900998 + 0.5575988j),
        ([0.194, -0.204, 0.388, -0.015], 4.003864),
    ],
)
def test_the_gradient_of_the_leading_modulus_agrees_with_differences(guess, leading):
    at = lambda gamma: jax.device_get(modulus_and_slope(gamma, jnp.array(guess)))
    (_, multiplier), slope = at(0.009)
    assert multiplier == pytest.approx(leading, abs=1e-6)
    assert slope == pytest.approx((at(0.00901)[0][0] - at(0.00899)[0][0]) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_tuning_steps_back_from_where_the_gait_vanishes():
    """Below a slope of 0.0682 the wheel cannot roll over its spoke, and the first step is 1."""
    m, alpha = hj.models.rimless_wheel(), np.pi / 8

    def loss(gamma):
        args = m.args._replace(gamma=gamma)
        guess = jnp.array([gamma - alpha, 2.0])
        return (hj.periodic_orbit(m.atlas, m.section, guess, args, patch=m.patch).y[1] - 1.1) ** 2

    run = hj.tune(loss, 0.2, tol=1e-9)
    assert np.sin(run.params) == pytest.approx(1.1**2 / (4 * 9.81 * np.sin(alpha)), rel=1e-6)
    assert run.setbacks > 0 and "not_converged" in run.message
