"""For each smooth bifurcation, a function of the return map's Jacobian that is zero there.

Each is the least singular value of a matrix that loses rank at the bifurcation. Unlike a multiplier
it stays smooth where two multipliers meet, and unlike a determinant it does not grow with the
others. Its gradient holds second derivatives of the return map.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.derivatives import frozen
from ..orbits.periodic_orbit import reduced_jacobian
from ..orbits.return_map import Outputs, ReturnMap


def fold(fn: ReturnMap, jacobians: Outputs, scale: Array) -> Float[Array, ""]:
    return _distance_from_one(_dimensionless(fn, jacobians, scale))


def period_doubling(fn: ReturnMap, jacobians: Outputs, scale: Array) -> Float[Array, ""]:
    return _distance_from_one(-_dimensionless(fn, jacobians, scale))


def neimark_sacker(fn: ReturnMap, jacobians: Outputs, scale: Array) -> Float[Array, ""]:
    """The eigenvalues of the matrix of 2 by 2 minors are the products of pairs of multipliers."""
    a = _dimensionless(fn, jacobians, scale)
    i, j = np.triu_indices(len(a), 1)
    minors = a[i][:, i] * a[j][:, j] - a[i][:, j] * a[j][:, i]
    return _distance_from_one(minors)


CONDITIONS = {"fold": fold, "period_doubling": period_doubling, "neimark_sacker": neimark_sacker}


def _dimensionless(fn: ReturnMap, jacobians: Outputs, scale: Array) -> Float[Array, "x x"]:
    """The dimensionless matrix whose eigenvalues are the multipliers."""
    return reduced_jacobian(fn, jacobians, jnp.array(True)) * scale[None] / scale[:, None]


def _distance_from_one(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """Zero if 1 is an eigenvalue. It is relative to the matrix's size, as its error is.

    With the singular vectors held fixed the derivative is right even at zero. Their signs change
    the value and the derivative together, which Newton's method does not feel.
    """
    shifted = matrix - jnp.eye(len(matrix), dtype=matrix.dtype)
    left, singular, right = jnp.linalg.svd(frozen(shifted))
    return left[:, -1] @ shifted @ right[-1] / (1 + singular[0])
