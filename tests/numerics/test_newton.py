import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hybjax._numerics.newton import Linearisation, find_root, newton

RTOL = np.float64(1e-10)


def equations(fn, valid=lambda x: True, **options):
    def linearise(x, mode=0):
        defined = jnp.all(jnp.asarray(valid(x)))
        return Linearisation(fn(x), jax.jacfwd(fn)(x), 1 + jnp.abs(x), defined, **options)

    return linearise


def solve(linearise, guess, **options):
    return newton(linearise, jnp.array(guess), RTOL, **options)


@pytest.mark.parametrize("units", [None, np.ones(1)])
def test_damping_cures_a_full_step_that_diverges(units):
    result = solve(equations(jnp.arctan, units=units), [10.0])
    assert result.converged
    assert_allclose(result.best.x, 0, atol=1e-9)


def test_convergence_is_quadratic():
    result = solve(equations(lambda x: x**2 - 2), [1.0])
    assert result.converged and result.evaluations <= 7
    assert_allclose(result.best.x, np.sqrt(2), rtol=1e-12)


def test_it_stays_where_the_equations_are_defined():
    """The full step from 3 lands in the basin of the root -1/e."""
    result = solve(equations(lambda x: jnp.log(jnp.abs(x)) + 1, lambda x: x > 0), [3.0])
    assert_allclose(result.best.x, np.exp(-1))


@pytest.mark.parametrize("units", [None, np.ones(1)])
@pytest.mark.parametrize("fn", [lambda x: x**2 + 1, lambda x: 0 * x + 1, lambda x: 1 + x**0.5])
def test_no_root_is_invented(fn, units):
    assert not solve(equations(fn, units=units), [1.0]).converged


def test_a_family_of_roots_gives_its_nearest_member():
    circle = equations(lambda x: jnp.ones(2) * (x @ x - 1), units=jnp.ones(2))
    result = solve(circle, [2.0, 2.0])
    assert result.converged
    assert_allclose(result.best.x, [0.5**0.5, 0.5**0.5])


def test_a_root_has_to_keep_its_mode():
    def linearise(x, mode):
        return equations(lambda x: x - mode, units=jnp.ones(1), mode=3)(x)

    result = solve(linearise, [0.0], mode=0)
    assert result.converged and result.best.mode == 3
    assert_allclose(result.best.x, 3)


def test_the_longest_step_and_the_budget_hold():
    result = solve(equations(lambda x: x - 10, longest_step=1.0), [0.0], max_evaluations=4)
    assert not result.converged and result.evaluations == 4
    assert_allclose(result.best.x, 3)


def test_a_root_has_derivatives_of_every_order():
    def cube_root(p):
        fn = lambda x: x**3 - p
        return find_root(fn, equations(fn), jnp.ones(1), RTOL)[0][0]

    first, second = jax.grad(cube_root), jax.jacfwd(jax.grad(cube_root))
    orders = jax.jit(lambda p: (cube_root(p), first(p), second(p), jax.grad(second)(p)))
    assert_allclose(orders(8.0), [2, 1 / 12, -1 / 144, 5 / 3456], rtol=1e-9)
