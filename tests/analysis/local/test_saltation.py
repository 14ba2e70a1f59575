import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests import legs

# Uniform motion up to a moving wall, a reset that depends on time, and another uniform motion.
F, G = np.array([-1.0, 0.5]), np.array([2.0, -0.3])
MOVING = hj.Atlas(
    {
        "before": hj.Patch(
            lambda t, y, a: jnp.asarray(F),
            {
                "wall": hj.Boundary(
                    lambda t, y, a: y[0] + 0.1 * y[1] ** 2 - a * jnp.sin(t),
                    hj.Transition("after", lambda t, y, a: jnp.array([y[0] * y[1], y[1] + t**2])),
                )
            },
        ),
        "after": hj.Patch(lambda t, y, a: jnp.asarray(G)),
    }
)
T, A = 0.7, 0.3
Y = np.array([A * np.sin(T) - 0.4, 2.0])


def closed_formula(a):
    h_y, h_t = jnp.array([1, 0.2 * Y[1]]), -a * np.cos(T)
    r_y, r_t = np.array([[Y[1], Y[0]], [0, 1]]), np.array([0, 2 * T])
    return r_y + jnp.outer(G - r_y @ F - r_t, h_y) / (h_t + h_y @ F)


def test_a_guard_and_a_reset_that_depend_on_time():
    matrix = lambda a: hj.saltation(MOVING, "before", "wall", T, Y, a)
    assert_allclose(matrix(A), closed_formula(A), rtol=1e-13)
    assert_allclose(jax.jacrev(matrix)(A), jax.jacrev(closed_formula)(A), rtol=1e-12)


def test_a_simulation_has_the_same_derivative():
    # Uniform motion leaves perturbations alone, so the event is all that acts on them.
    end = lambda y0: hj.simulate(MOVING, 0.0, 1.0, y0, A, patch="before").y
    assert_allclose(jax.jacfwd(end)(Y - T * F), closed_formula(A), rtol=1e-9)


def halve(t, y, speed, fired):
    return jnp.where(fired, y / 2, y)


BOX = hj.Atlas(
    {
        "box": hj.Patch(
            lambda t, y, speed: speed * jnp.array([1.0, 2.0]),
            {
                "walls": hj.Boundary(
                    lambda t, y, speed: 1 - y,
                    [
                        hj.Stop(when=lambda t, y, speed, fired: t > 5),
                        hj.Transition("box", halve),
                    ],
                ),
                "timer": hj.after(1.0, hj.Transition("box", lambda t, y, speed: 3 * y)),
            },
            on_entry=lambda t, y, _: y[0],
        )
    }
)


def box(boundary, t, y, speed=2.0, **options):
    entry = (0.0, jnp.array([speed, 0.0]))
    return hj.saltation(BOX, "box", boundary, t, jnp.array(y), entry=entry, **options)


def test_an_array_guard_and_fields_that_depend_on_the_entry():
    f, g, r_y = np.array([2, 4]), np.array([0.25, 0.5]), np.diag([1, 0.5])
    expected = r_y + np.outer(g - r_y @ f, [0, -1]) / -4
    assert_allclose(box("walls", 0.5, [0.25, 1.0]), expected)


def test_a_timer_is_not_met_earlier_or_later():
    assert_allclose(box("timer", 1.0, [0.2, 0.3]), 3 * np.eye(2))


@pytest.mark.parametrize(
    "t, y, speed, message",
    [
        (0.5, [0.2, 0.9], 2.0, "not on this boundary"),
        (0.5, [1.0, 1.0], 2.0, "corner"),
        (6.0, [0.2, 1.0], 2.0, "no transition"),
        (0.5, [0.2, 1.0], 0.0, "tangent"),
    ],
)
def test_points_without_a_saltation_matrix(t, y, speed, message):
    assert jnp.isnan(box("walls", t, y, speed, throw=False)).all()
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        box("walls", t, y, speed)


def test_bad_input():
    with pytest.raises(ValueError, match="Did you mean 'wall'"):
        hj.saltation(MOVING, "before", "wal", T, Y, A)
    with pytest.raises(TypeError, match="must be names"):
        hj.saltation(MOVING, 0, 0, T, Y, A)
    with pytest.raises(ValueError, match="pass entry"):
        hj.saltation(BOX, "box", "timer", 1.0, Y)


@pytest.mark.slow
def test_a_five_link_walker_against_the_formula_on_xla():
    y, k = legs.WALKER_AT_STRIKE, 10.0
    exact = jax.jit(legs.walker_saltation)(y, k)
    assert_allclose(hj.saltation(legs.WALKER, "stance", "strike", 0.0, y, k), exact, atol=1e-11)
