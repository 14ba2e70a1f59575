import jax
import jax.numpy as jnp
from numpy.testing import assert_allclose

from hybjax._numerics.derivatives import by_forward_mode, explicit, frozen, known


def power(x, n):
    def loop():
        step = lambda state: (state[0] * x, state[1] + 1)
        return jax.lax.while_loop(lambda state: state[1] < n, step, (jnp.ones(()), 0))

    return by_forward_mode(explicit(loop))[0]


def test_reverse_mode_passes_through_a_while_loop_to_any_order():
    assert_allclose(jax.jit(jax.grad(power))(2.0, 5), 80)
    assert_allclose(jax.grad(jax.grad(power))(2.0, 5), 160)
    assert_allclose(jax.vmap(jax.hessian(power), (None, 0))(2.0, jnp.array([3, 5])), [12, 160])


def test_a_known_value_has_the_derivatives_of_its_function():
    cube = lambda x: known(jax.lax.stop_gradient(x**3), explicit(lambda: x**3))
    assert_allclose([cube(2.0), jax.grad(cube)(2.0), jax.hessian(cube)(3.0)], [8, 12, 18])


def test_freezing_stops_even_a_derivative_that_is_not_finite():
    slope = jax.grad(lambda x, live: jnp.sqrt(frozen(x, unless=live)))
    assert_allclose([slope(4.0, jnp.array(True)), slope(0.0, jnp.array(False))], [0.25, 0])
