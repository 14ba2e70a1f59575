"""An orthonormal basis of tangent vectors, in which a column that is lost becomes zero.

The `n` columns are perturbations. Their first `n` rows perturb the state, and the others perturb
its memory: during a refractory period, say, a perturbation lives in a timer alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

TangentBasis = Float[Array, "rows n"]


def orthonormalise(
    basis: TangentBasis, noise: Float[Array, " rows"]
) -> tuple[TangentBasis, Float[Array, " n"]]:
    """Q and the logarithm of R's diagonal, with a zero column and -inf for each lost direction.

    A direction is lost when no more than `noise` is left of it in any row. Householder's QR
    would put an arbitrary column in its place and subtract that from the later ones, so this is
    Gram-Schmidt, with the second pass that makes it stable.
    """

    def add_column(q: TangentBasis, j: Array) -> tuple[TangentBasis, Array]:
        v = basis[:, j]
        for _ in range(2):
            v = v - q @ (v @ q)
        lost = jnp.all(jnp.abs(v) <= noise)
        v = jnp.where(lost, 1, v)
        # Dividing by the largest element first keeps the squares in range.
        largest = jax.lax.stop_gradient(jnp.max(jnp.abs(v)))
        length = largest * jnp.linalg.norm(v / largest)
        q = q.at[:, j].set(jnp.where(lost, 0, v / length))
        return q, jnp.where(lost, -jnp.inf, jnp.log(length))

    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(add_column, jnp.zeros_like(basis), jnp.arange(basis.shape[1]))


def nonzero(basis: TangentBasis) -> Bool[Array, " n"]:
    """Which columns have not been lost."""
    return jnp.any(basis != 0, axis=0)


def state_logs(basis: TangentBasis) -> Float[Array, " n"]:
    """The logarithm of how much of each column is in the state's rows, or 0 if next to none is.

    Adding this to the accumulated logarithms makes them those of dy(t)/dy0, whatever the weight
    of the other rows.
    """
    n = basis.shape[1]
    negligible = jnp.full(n, jnp.finfo(basis.dtype).eps ** 0.5, basis.dtype)
    _, logs = orthonormalise(basis[:n], negligible)
    return jnp.where(jnp.isfinite(logs), logs, 0)


def refill(basis: TangentBasis) -> TangentBasis:
    """Moves the lost columns to the end and puts fresh perturbations of the state there."""
    rows, n = basis.shape
    basis = basis[:, jnp.argsort(~nonzero(basis), stable=True)]
    fresh = np.zeros((rows, n))
    fresh[:n] = np.random.default_rng(0).standard_normal((n, n))
    basis = jnp.where(nonzero(basis)[None], basis, fresh.astype(basis.dtype))
    basis, _ = orthonormalise(basis, jnp.zeros(rows, basis.dtype))
    return basis


def memory_units(basis: TangentBasis, units: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """For each row past the state's, the largest size that it has had beside the state's rows.

    Measuring these rows in such units keeps the unit of time out of the basis's conditioning.
    """
    n = basis.shape[1]
    size = jnp.abs(jax.lax.stop_gradient(basis))
    relative = size / jnp.maximum(1, jnp.max(size[:n], axis=0, keepdims=True))
    return jnp.maximum(units, jnp.max(relative, axis=1)).at[:n].set(1)
