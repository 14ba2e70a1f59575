import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from hybjax._numerics.gram_schmidt import nonzero, orthonormalise, refill, state_logs

MATRIX = np.random.default_rng(0).standard_normal((4, 3))


def test_it_agrees_with_householder_even_where_squares_would_overflow():
    q, r = np.linalg.qr(MATRIX)
    sizes = np.array([1e200, 1.0, 1e-200])
    basis, logs = orthonormalise(jnp.asarray(MATRIX * sizes), jnp.zeros(4))
    assert_allclose(basis, q * np.sign(np.diag(r)), atol=1e-14)
    assert_allclose(logs, np.log(np.abs(np.diag(r)) * sizes))


def test_a_lost_column_leaves_the_later_ones_alone_and_can_be_refilled():
    matrix = jnp.array([[2.0, 4, 0], [0, 0, 3], [0, 0, 4]])
    basis, logs = orthonormalise(matrix, jnp.full(3, 1e-14))
    assert nonzero(basis).tolist() == [True, False, True]
    assert_allclose(logs, [np.log(2), -np.inf, np.log(5)])
    whole = np.asarray(refill(basis))
    assert_allclose(whole[:, :2], [[1, 0], [0, 0.6], [0, 0.8]], atol=1e-15)
    assert_allclose(whole.T @ whole, np.eye(3), atol=1e-15)


def test_only_the_rows_of_the_state_count_towards_growth():
    assert_allclose(state_logs(jnp.array([[0.6], [0.8]])), [np.log(0.6)])
    assert_allclose(state_logs(jnp.array([[0.0], [1.0]])), [0])
