"""Gaussian elimination in two parts, each compiled once for all its uses and derivatives."""

import functools
from typing import NamedTuple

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


class Inverted(NamedTuple):
    """A positive definite matrix, and its inverse, which has no derivative."""

    matrix: Array
    inverse: Array

    @staticmethod
    def of(matrix: Array) -> "Inverted":
        return Inverted(matrix, _invert(lax.stop_gradient(matrix)))

    def solve(self, b: Array) -> Array:
        """Its derivative takes products with vectors alone."""
        matrix, inverse = self
        return lax.custom_linear_solve(
            lambda x: x @ matrix, b, lambda _, b: b @ inverse, symmetric=True
        )


@subroutine
def _invert(matrix: Array) -> Array:
    """By the symmetric sweep of Gauss and Jordan, which such a matrix allows without pivoting."""
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def sweep(k: Array, x: Array) -> Array:
        row = lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        is_own = places == k
        row = jnp.where(is_own, -1, row)
        rest = jnp.where(is_own[:, None] | is_own[None], 0, x)
        return rest - row[:, None] * (row * (1 / pivot))[None]

    return -lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), sweep, matrix)
