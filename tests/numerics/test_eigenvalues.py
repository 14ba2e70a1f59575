import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hybjax._numerics.eigenvalues import product, product_eigenvalues, sorted_eigenvalues

BASIS = np.array([[2.0, 1, 0, 1], [0, 1, 3, 0], [1, 0, 1, 2], [0, 1, 0, 1]])


def spiral(a):
    """The eigenvalues are a^2 exp(+-i a) and a defective double zero."""
    c, s = a**2 * jnp.cos(a), a**2 * jnp.sin(a)
    blocks = jnp.array([[c, -s, a, 0], [s, c, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
    return BASIS @ blocks @ np.linalg.inv(BASIS)


def test_sorted_by_modulus_with_the_upper_of_a_pair_first():
    found = sorted_eigenvalues(spiral(0.7))[:2]
    np.testing.assert_allclose(found, 0.49 * np.exp([0.7j, -0.7j]), atol=1e-12)


def test_a_complex_pair_is_differentiable_beside_a_defective_zero():
    modulus = lambda a: jnp.abs(sorted_eigenvalues(spiral(a))[0])
    angle = lambda a: jnp.angle(sorted_eigenvalues(spiral(a))[0])
    orders = lambda a: (jax.grad(modulus)(a), jax.jacfwd(angle)(a), jax.hessian(modulus)(a))
    np.testing.assert_allclose(jax.jit(orders)(0.7), (1.4, 1.0, 2.0), atol=1e-9)


@pytest.mark.parametrize("corner", [0.0, 1.0])
def test_repeated_and_exactly_defective_eigenvalues(corner):
    matrix = lambda a: jnp.diag(jnp.array([a, a, 0, 0])).at[2, 3].set(corner)
    slope = jax.jit(jax.grad(lambda a: sorted_eigenvalues(matrix(a))[0].real))(0.5)
    assert slope == pytest.approx(1.0, abs=1e-12)


def test_the_first_factor_of_a_product_acts_first():
    shear, swap = np.array([[1.0, 2], [0, 1]]), np.array([[0.0, 1], [1, 0]])
    assert_allclose(product(jnp.array([shear, swap])), swap @ shear)


@pytest.mark.slow
def test_small_eigenvalues_survive_beside_a_huge_one():
    turn = np.array([[np.cos(0.1), -np.sin(0.1)], [np.sin(0.1), np.cos(0.1)]])
    core = np.diag([100.0, 0, 0, -0.1, 0])
    core[1:3, 1:3] = 0.9 * turn
    bases = np.random.default_rng(0).standard_normal((15, 5, 5))
    factors = np.roll(bases, -1, axis=0) @ core @ np.linalg.inv(bases)
    eigenvalues = jax.jit(lambda gain: product_eigenvalues(gain * jnp.asarray(factors)))
    pair = 0.9**15 * np.exp([1.5j, -1.5j])
    assert_allclose(eigenvalues(1.0)[:4], [1e30, *pair, -1e-15], rtol=1e-7)
    assert_allclose(jax.grad(lambda gain: eigenvalues(gain)[0].real)(1.0), 15e30)
