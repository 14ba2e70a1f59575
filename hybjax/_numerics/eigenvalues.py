"""Sorted eigenvalues of a matrix or of a product, which can be differentiated to any order."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._compile import precise_products

# Singular values within this many roundings of the least belong to the same repeated eigenvalue.
_REPEATED = 100
# Enough to separate eigenvalues a factor of ten apart. Closer ones do each other no harm.
_SWEEPS = 16
# An overlap of two bases below this many roundings is error, which would couple the eigenvalues.
_NO_OVERLAP = 1000


@jax.custom_jvp
def sorted_eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues, largest modulus first, and of a complex pair the upper one first.

    JAX's own derivative inverts the matrix of eigenvectors, so one defective eigenvalue
    spoils all the others. A reset that loses rank makes defective zeros as a rule.
    """
    # On a GPU the default is cuSOLVER, which is called once for each matrix of a batch.
    (values,) = jax.lax.linalg.eig(
        matrix,
        compute_left_eigenvectors=False,
        compute_right_eigenvectors=False,
        implementation=jax.lax.linalg.EigImplementation.LAPACK,
    )
    return values[jnp.argsort(-jnp.abs(values), stable=True)]


@sorted_eigenvalues.defjvp
@precise_products()
def _sorted_eigenvalues_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """An eigenvalue changes by the trace of its projector times the change in the matrix."""
    (matrix,) = primals
    (change,) = tangents
    values = sorted_eigenvalues(matrix)
    projectors = jax.vmap(_projector, (None, 0))(matrix, values)
    return values, jnp.einsum("kij,ji->k", projectors, change.astype(values.dtype))


def _projector(matrix: Float[Array, "n n"], value: Complex[Array, ""]) -> Complex[Array, "n n"]:
    """`v u' / u'v` for the right and left eigenvectors of `value`, smooth in both arguments."""
    shifted = matrix.astype(value.dtype) - value * jnp.eye(len(matrix), dtype=value.dtype)
    left, singular, right = jnp.linalg.svd(jax.lax.stop_gradient(shifted))
    eps = jnp.finfo(matrix.dtype).eps
    null = singular <= singular[-1] + _REPEATED * eps * (singular[0] + jnp.abs(value))
    # Filling in the null space makes the matrix regular, and its inverse holds both vectors.
    filling = jnp.where(null[None, :], left, 0) @ right
    inverse = jnp.linalg.inv(shifted + filling)
    outer = inverse @ filling @ filling @ inverse
    trace = jnp.trace(outer)
    defective = jnp.abs(trace) < eps**2
    return jnp.where(defective, 0, outer / jnp.where(defective, 1, trace))


def product(factors: Float[Array, "k n n"]) -> Float[Array, "n n"]:
    """The first factor acts first."""
    identity = jnp.eye(factors.shape[1], dtype=factors.dtype)
    total, _ = jax.lax.scan(lambda total, factor: (factor @ total, None), identity, factors)
    return total


def product_eigenvalues(factors: Float[Array, "k n n"]) -> Complex[Array, " n"]:
    """The eigenvalues of `product(factors)`, largest modulus first.

    Orthogonal iteration round the cycle finds bases in which every factor is triangular. In a
    product of those, rounding cannot carry a large eigenvalue's error into a small one.
    """
    constant = jax.lax.stop_gradient(factors)

    def step(basis: Array, factor: Array) -> tuple[Array, Array]:
        return jnp.linalg.qr(factor @ basis).Q, basis

    def sweep(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Once round the cycle: the basis at its end, and the one before each factor."""
        basis, _bases = state
        return jax.lax.scan(step, basis, constant)

    size = factors.shape[1]
    # A generic start lies in no invariant subspace.
    generic = jax.random.normal(jax.random.key(0), (size, size), factors.dtype)
    start = jnp.linalg.qr(generic).Q
    last, bases = jax.lax.fori_loop(0, _SWEEPS, sweep, (start, jnp.zeros_like(constant)))
    following = jnp.concatenate([bases[1:], last[None]])
    triangles = following.mT @ factors @ bases
    triangles -= jax.lax.stop_gradient(jnp.tril(triangles, -1))
    # The iteration ends in a basis a little different from the one in which it began.
    overlap = bases[0].T @ last
    overlap = jnp.where(jnp.abs(overlap) < _NO_OVERLAP * jnp.finfo(overlap.dtype).eps, 0, overlap)
    return sorted_eigenvalues(overlap @ product(triangles))
