"""A run and the analyses evaluate an atlas in the same way."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from hybjax._engine import pointwise

# The speed and the target follow from the entry point. From (t, x) = (1, 2) the speed is 3 * 2 and
# the wall is at x = 2 + 1 + 9, which is reached at t = 1 + 10 / 6.
JUMP = hj.Transition("rest", lambda t, y, speed: (y[0] * speed + t, hj.Discrete(y[1].value + 1)))
WALL = hj.Boundary(
    lambda t, y, speed: -y[0],
    [hj.Stop(when=lambda t, y, speed: speed < 0), JUMP],
    target=lambda t, y, speed: -(y[0] + t + 1.5 * speed),
)
MOVING = hj.Patch(
    lambda t, y, speed: (speed, None), {"wall": WALL}, on_entry=lambda t, y, gain: gain * y[0]
)
ATLAS = hj.Atlas({"moving": MOVING, "rest": hj.Patch(lambda t, y, gain: None)})
T_EVENT = 1 + 10 / 6
FIRED = jnp.array(True)


def state(x, dtype=float):
    return jnp.asarray(x, dtype), hj.Discrete(jnp.array(0))


def test_a_run_and_the_pointwise_evaluation_agree():
    t0, y0 = jnp.array(1.0), state(2.0)
    log = hj.simulate(ATLAS, t0, 3.0, y0, 3.0, patch="moving").events
    t, before, after = jax.tree.map(lambda x: x[0], (log.t, log.before, log.after))
    assert_allclose([t, before[0], after[0]], [T_EVENT, 12, 12 * 6 + T_EVENT], rtol=1e-13)

    epoch = pointwise.enter(MOVING, t0, y0, 3.0)
    assert_allclose(pointwise.velocity(epoch, t, before)[0], (before[0] - y0[0]) / (t - t0))
    assert_allclose(pointwise.guard(epoch, WALL, t0, y0), 10)
    assert_allclose(pointwise.guard(epoch, WALL, t, before), 0, atol=1e-13)
    assert pointwise.choose(epoch, WALL, t, before, FIRED) == 1 == log.to[0]
    jumped = pointwise.jump(epoch, JUMP, t, before, FIRED)
    assert_allclose(jumped[0], after[0], rtol=1e-15)
    assert jumped[1].value == after[1].value == 1


def test_results_have_the_type_of_the_state():
    t, y = jnp.float32(1), state(2.0, jnp.float32)
    epoch = pointwise.enter(MOVING, t, y, jnp.float64(3))
    assert pointwise.velocity(epoch, t, y)[0].dtype == jnp.float32
    assert pointwise.guard(epoch, WALL, t, y).dtype == jnp.float32
    assert pointwise.jump(epoch, JUMP, t, y, FIRED)[0].dtype == jnp.float32


def test_outside_a_run_a_result_is_broadcast_where_it_can_be():
    t, y = jnp.array(0.0), jnp.array([1.0, -1.0])
    still = hj.Transition("a", lambda t, y, _: 0, when=lambda t, y, _: y > 0)
    walls = hj.Boundary(lambda t, y, _: y[0], still, target=jnp.array([0.0, 1.0, 2.0]))
    patch = hj.Patch(lambda t, y, _: 2, chart=lambda t, y, _: y > -2)
    epoch = pointwise.enter(patch, t, y, None)
    assert pointwise.velocity(epoch, t, y).tolist() == [2, 2]
    assert pointwise.in_chart(epoch, t, y)
    assert pointwise.guard(epoch, walls, t, y).tolist() == [1, 0, -1]
    assert pointwise.choose(epoch, walls, t, y, FIRED) == 1
    assert pointwise.jump(epoch, still, t, y, FIRED).tolist() == [0, 0]
    with pytest.raises(ValueError, match="the reset must return the structure and shape"):
        pointwise.jump(epoch, hj.Transition("a", lambda t, y, _: jnp.ones(3)), t, y, FIRED)
