"""Gaussian elimination in two parts, each compiled once for all its uses and derivatives."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compile import subroutine

# `L` and `U` in one flat matrix, and the order of the rows.
Factors = tuple[Array, Array]


@subroutine
def factorise(matrix: Array) -> Factors:
    """The LU decomposition, with partial pivoting."""
    lu, _, order = lax.linalg.lu(matrix)
    return lu.ravel(), order


@subroutine
def substitute(factors: Factors, b: Array, transposed: bool) -> Array:
    """Solves `A x = b`, or `Aᵀ x = b` if `transposed`, given the factors of `A`."""
    flat, order = factors
    lu = flat.reshape(len(b), len(b))
    upper = functools.partial(
        lax.linalg.triangular_solve, lu, left_side=True, transpose_a=transposed
    )
    lower = functools.partial(upper, lower=True, unit_diagonal=True)
    if transposed:
        return jnp.zeros_like(b).at[order].set(lower(upper(b)))
    return upper(lower(b[order]))
