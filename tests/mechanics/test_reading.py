"""What a cost, a controller and a boundary know of the contacts, and a controller's own state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.mechanics.mechanisms import log, run

FLOOR = {"floor": hj.Contact(lambda t, x, _: x)}
_weight = lambda t, x, v, _: v**2 / 2 - 10 * x


@pytest.mark.slow
def test_a_cost_reads_the_forces_and_the_time_in_contact():
    ball = hj.mechanical(lambda t, x, v, g: v**2 / 2 - g * x, FLOOR)

    def cost(t, y, g):
        floor = ball.contacts(t, y, g)["floor"]
        return jnp.array([1.0 * floor.closed, floor.normal])

    total = lambda g: run(ball, 3.0, 5, 0, g, integrand=cost).integral
    assert_allclose(jax.jvp(total, (10.0,), (1.0,)), [[2, 20], [0.05, 2.5]], 1e-8)


def test_a_controller_acts_in_contact_and_a_boundary_reads_the_force():
    def force(t, x, v, _):
        return jnp.where(ball.contacts(t, (x, v))["floor"].closed, -t, 0)

    overload = hj.Boundary(lambda t, y, _: 14 - ball.contacts(t, y)["floor"].normal, hj.Stop())
    ball = hj.mechanical(_weight, FLOOR, force=force, boundaries={"overload": overload})
    times, kinds, _, _ = log(run(ball, 9.0, 5, 0, None))
    assert kinds == ["impact", "overload"]
    assert_allclose(times, [1, 4])


def test_a_controller_cannot_read_the_force_that_it_decides():
    force = lambda t, x, v, _: ball.contacts(t, (x, v))["floor"].normal
    ball = hj.mechanical(_weight, FLOOR, force=force)
    with pytest.raises(AttributeError, match="can read a contact's `gap` and `closed`"):
        run(ball, 1.0, 5, 0, None)


def test_a_sampled_controller_lifts_a_weight_off_the_floor():
    def sample(t, y, k):
        q, v = y
        return q | {"u": hj.Discrete(10 + k * (1 - q["x"]) - 3 * v["x"])}, v

    weight = hj.mechanical(
        lambda t, q, v, _: v["x"] ** 2 / 2 - 10 * q["x"],
        {"floor": hj.Contact(lambda t, q, _: q["x"])},
        force=lambda t, q, v, _: {"x": q["u"].value, "u": None},
        boundaries={"tick": hj.every(0.1, hj.Transition("motion", sample))},
    )
    y0 = {"x": 0.0, "u": hj.Discrete(0.0)}, {"x": 0.0, "u": None}
    sol = hj.simulate(weight, 0.0, 2.0, y0, 4.0)
    assert_allclose(
        sol.y[0]["x"], 1 - np.linalg.matrix_power([[0.98, 0.085], [-0.4, 0.7]], 19)[0, 0]
    )


def test_a_block_on_a_line_breaks_away_at_its_static_friction():
    floor = hj.Contact(
        lambda t, q, _: q[1], slip=lambda t, q, _: q[0], friction=0.3, static_friction=0.5
    )
    push = lambda t, q, v, _: jnp.array([t, 0])
    block = hj.mechanical(lambda t, q, v, _: v @ v / 2 - 10 * q[1], {"floor": floor}, force=push)
    sol = run(block, 7.0, [0, 0], [0, 0], None)
    assert_allclose(log(sol)[0], [5])
    assert_allclose(sol.y[1], [6, 0], atol=1e-9)
    with pytest.raises(ValueError, match=r"`static_friction`, 0.1, is below its `friction`, 0.3"):
        hj.Contact(floor.gap, slip=floor.slip, friction=0.3, static_friction=0.1)
