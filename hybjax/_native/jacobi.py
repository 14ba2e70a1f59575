"""The singular value decomposition in JAX's plain operations, for a kernel that has no LAPACK.

The one-sided Jacobi method rotates pairs of a matrix's columns until all are orthogonal. Their
lengths are then the singular values, and the rotations make up the right singular vectors.
"""

import itertools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# Convergence is quadratic, and takes about six sweeps over all the pairs.
_MOST_SWEEPS = 40


def svd(matrix: Float[Array, "m n"], full_matrices: bool) -> list[Array]:
    """`s, u, vt`, as the primitive gives them. They are NaN if the matrix is not finite."""
    rows, columns = matrix.shape
    if rows < columns:
        s, u, vt = svd(matrix.T, full_matrices)
        return [s, vt.T, u.T]
    largest = jnp.abs(matrix).max()
    scale = jnp.where(largest > 0, largest, 1)
    # Each row is a column of the matrix, followed by the same column of the rotations so far.
    both = jnp.hstack([matrix.T / scale, jnp.eye(columns, dtype=matrix.dtype)])
    if columns > 1:
        both = _orthogonalised(both, rows)
    lengths = jnp.sqrt(jnp.square(both[:, :rows]).sum(axis=1))
    order = jnp.argsort(-lengths)
    lengths = lengths[order]
    both = both[order]
    u = _completed(both[:, :rows] / jnp.where(lengths > 0, lengths, 1)[:, None])
    s = lengths * scale
    if not full_matrices:
        u = u[:, :columns]
    vt = both[:, rows:]
    return [jnp.where(jnp.isfinite(matrix).all(), x, jnp.nan) for x in (s, u, vt)]


def _orthogonalised(vectors: Float[Array, "n k"], length: int) -> Float[Array, "n k"]:
    """Rotates pairs of the vectors until their first `length` elements are orthogonal."""
    pairs = jnp.array(list(itertools.combinations(range(len(vectors)), 2)), jnp.int32)
    eps = float(jnp.finfo(vectors.dtype).eps)

    def rotate(vectors: Array, pair: Array) -> tuple[Array, Array]:
        a = vectors[pair[0]]
        b = vectors[pair[1]]
        aa = a[:length] @ a[:length]
        bb = b[:length] @ b[:length]
        ab = a[:length] @ b[:length]
        # A vector that is only rounding error would shrink for ever.
        turns = (jnp.abs(ab) > eps * jnp.sqrt(aa) * jnp.sqrt(bb)) & (jnp.minimum(aa, bb) > eps**4)
        cotangent = (bb - aa) / (2 * ab)  # That of twice the angle.
        tangent = 1 / (cotangent + jnp.copysign(jnp.hypot(1, cotangent), cotangent))
        tangent = jnp.where(turns, tangent, 0)
        cosine = lax.rsqrt(1 + tangent**2)
        vectors = vectors.at[pair[0]].set(cosine * (a - tangent * b))
        return vectors.at[pair[1]].set(cosine * (b + tangent * a)), turns

    def sweep(carry: tuple) -> tuple:
        vectors, _, sweeps = carry
        vectors, turned = lax.scan(rotate, vectors, pairs)
        return vectors, turned.any(), sweeps + 1

    def goes_on(carry: tuple) -> Array:
        _, any_turned, sweeps = carry
        return any_turned & (sweeps < _MOST_SWEEPS)

    return lax.while_loop(goes_on, sweep, (vectors, jnp.array(True), jnp.int32(0)))[0]


def _completed(vectors: Float[Array, "n m"]) -> Float[Array, "m m"]:
    """An orthogonal matrix whose first columns are these orthonormal vectors, but for any that are
    zero or only rounding error. It is a product of Householder's reflections.
    """
    count, size = vectors.shape
    places = jnp.arange(size, dtype=jnp.int32)

    def reflect(k: Array, basis: Array) -> Array:
        rest = jnp.where(places >= k, vectors[k] @ basis, 0)
        sign = jnp.where(rest[k] < 0, -1, jnp.ones_like(rest[k]))
        normal = rest.at[k].add(sign * jnp.sqrt(rest @ rest))
        square = normal @ normal
        basis -= jnp.outer(basis @ normal, normal) * jnp.where(square > 0, 2 / square, 0)
        return basis.at[:, k].multiply(-sign)

    identity = jnp.eye(size, dtype=vectors.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), reflect, identity)
