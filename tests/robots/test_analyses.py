"""A robot is an ordinary atlas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.parts.parts import take_input, ticking
from tests.robots.files import FLOOR, at_rest, free, model

G = 9.81
BALL = model(FLOOR + free("ball", "0 0 0.1", 'size="0.1" mass="1"'))
PISTON = model(
    f'{FLOOR}<body pos="0 0 0.1"><joint name="j" type="slide"/>'
    '<geom name="foot" size="0.1" mass="1"/></body>',
    '<actuator><motor joint="j" gear="2" ctrlrange="-50 50"/></actuator>',
)


@pytest.mark.slow
def test_a_bowled_ball_in_both_modes_and_in_a_batch():
    """It is dropped and slides until it rolls, at 5/7 of its speed."""

    def values(p):
        return {"geom_friction": p[0], "body_inertia": p[1], "geom_size": p[2]}

    atlas = hj.robot(BALL, values=values)

    def place(p):
        q0 = jnp.asarray(BALL.qpos0).at[2].set(0.2)
        v0 = jnp.zeros(6).at[:2].set(p[3] * np.array([0.6, 0.8]))
        return jnp.linalg.norm(hj.simulate(atlas, 0.0, 2.0, (q0, v0), p, record=False).y[0][:2])

    def exact(p):
        friction, inertia, radius, speed = p
        lost = speed * inertia / (inertia + radius**2)
        fall = jnp.sqrt(2 * (0.2 - radius) / G)
        left = lost - friction * G * fall  # The impact's friction takes the rest.
        return 2 * (speed - lost) + lost * fall + left**2 / (2 * friction * G)

    batch = jnp.array([[0.2, 0.004, 0.1, 4.0], [0.3, 0.006, 0.12, 5.0]])
    wanted = jax.vmap(jax.value_and_grad(exact))(batch)
    values, slopes = jax.vmap(jax.value_and_grad(place))(batch)
    assert_allclose(values, wanted[0], rtol=1e-7)
    assert_allclose(slopes, wanted[1], rtol=1e-5)
    assert_allclose(jax.jvp(place, (batch[0],), (batch[1],))[1], wanted[1][0] @ batch[1], rtol=1e-5)


@pytest.mark.slow
def test_a_quaternion_adds_no_multiplier_to_an_orbit():
    """A damped, sprung ball joint that is shaken has the multipliers of three oscillators."""
    mj = model(
        '<body><joint type="ball" damping="0.6" stiffness="4"/>'
        '<inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/></body>'
    )
    atlas = hj.robot(mj, force=lambda t, q, v, _: jnp.array([1e-4 * jnp.cos(2 * np.pi * t), 0, 0]))
    orbit = hj.periodic_orbit(atlas, hj.Section.every(1.0), at_rest(mj))
    assert_allclose(abs(orbit.multipliers), np.full(6, np.exp(-0.3)), rtol=1e-6)
    assert orbit.stable


def test_a_sampled_controller_lifts_a_robot():
    def connect(t, y, k):
        (q,), (v,) = y["robot"]
        return {"robot": y["control"].value / 2, "control": G + k * (1 - q) - 3 * v}

    piston = hj.robot(PISTON, control=lambda t, q, v, u: u)
    system = hj.parallel({"robot": piston, "control": ticking(0.1, take_input)}, connect)
    sol = hj.simulate(
        system, 0.0, 2.0, {"robot": at_rest(PISTON), "control": hj.Discrete(0.0)}, 8.0
    )
    step = np.array([[1 - 0.005 * 8, 0.085], [-0.1 * 8, 0.7]])
    assert_allclose(sol.y["robot"][0], 1 - np.linalg.matrix_power(step, 19)[0, 0])
    assert "liftoff of foot/floor: robot.motion" in repr(sol)


@pytest.mark.slow
def test_tuning_a_jump():
    def control(t, q, v, push):
        return jnp.where(t < 0.2, push, 0.0)

    apex = hj.Trigger(lambda t, y, _: y[1][0], hj.Stop())
    atlas = hj.robot(PISTON, control=control, boundaries={"apex": apex})
    height = lambda push: hj.simulate(atlas, 0.0, 5.0, at_rest(PISTON), push).y[0][0]
    tuned = hj.tune(lambda push: (height(push) - 1) ** 2, 10.0)
    a = 2 * tuned.params - G
    assert_allclose(0.02 * a + (0.2 * a) ** 2 / (2 * G), 1, rtol=1e-4)


@pytest.mark.slow
def test_bounces_in_float32_across_a_resume():
    atlas = hj.robot(BALL, restitution=0.5)
    q0 = np.array([0, 0, 0.1 + G / 2, 1, 0, 0, 0], np.float32)
    first = hj.simulate(atlas, 0.0, 1.2, (q0, np.zeros(6, np.float32)))
    sol = hj.resume(atlas, first, 4.0)
    assert sol.y[0].dtype == np.float32
    assert_allclose(sol.events.t[:3], [2, 2.5, 2.75], rtol=1e-4)
    assert_allclose(sol.y[0][2], 0.1, atol=1e-5)


@pytest.mark.slow
def test_the_control_and_the_integrand_read_a_contact():
    def control(t, q, v, _):
        return jnp.where(atlas.contacts(t, (q, v))["foot/floor"].closed, -1.0, 0.0)

    def force(t, y, _):
        return atlas.contacts(t, y)["foot/floor"].normal

    atlas = hj.robot(PISTON, control=control)
    sol = hj.simulate(atlas, 0.0, 3.0, (np.array([G / 2]), np.zeros(1)), integrand=force)
    assert_allclose(sol.integral, 2 * (G + 2))
