"""Gaussian elimination for a large matrix of which few rows are *active*.

The other rows and columns are the identity's, and cost nothing. Each active row is computed when
its turn comes, is reduced by those before it, and has its largest element as its pivot. The loops
run as far as there are such rows, so nothing here has a reverse derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compile import subroutine


class ActiveFactors(NamedTuple):
    """The k-th active row is `upper[k] + lower[k] @ upper`.

    Attributes:
        how_many: the number of active rows.
        rows, columns, pivots: by k, the row's place, and the place and the value of its pivot.
    """

    is_active: Array
    how_many: Array
    rows: Array
    columns: Array
    pivots: Array
    lower: Array
    upper: Array

    def over_rows(self, body: Callable, carry: Array) -> Array:
        """Folds `body(row, carry)` over the places of the active rows."""
        return _loop(self.how_many, lambda k, x: body(at(self.rows, k), x), carry)


def at(x: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)


def put(x: Array, k: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, k, 0, allow_negative_indices=False)


def _loop(count: Array, body: Callable, carry: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), count, body, carry)


def factorise_active(is_active: Array, row_of: Callable[[Array], Array]) -> ActiveFactors:
    """`row_of(i)` is the active row `i`, with zeros in the other rows' columns."""
    size = len(is_active)
    places = jnp.arange(size, dtype=jnp.int32)
    numbers = jnp.where(is_active, jnp.cumsum(is_active, dtype=jnp.int32) - 1, size)
    rows = jnp.zeros(size, jnp.int32).at[numbers].set(places, mode="drop")
    zeros = jnp.zeros_like(jax.eval_shape(row_of, jnp.int32(0)))

    def add_row(i: Array, done: tuple) -> tuple:
        columns, pivots, lower, upper, is_free = done

        def reduce(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            row, factors = carry
            factor = at(row, at(columns, k)) / at(pivots, k)
            return row - factor * at(upper, k), put(factors, k, factor)

        row, factors = _loop(i, reduce, (row_of(at(rows, i)), zeros))
        row = jnp.where(is_free, row, 0)
        sizes = jnp.where(is_free, abs(row), -1)
        column = jnp.where(sizes == sizes.max(), places, size - 1).min()
        news = column, at(row, column), factors, row
        return *(put(x, i, new) for x, new in zip(done, news, strict=False)), is_free & (
            places != column
        )

    count = is_active.sum(dtype=jnp.int32)
    blank = jnp.zeros((size, size), zeros.dtype)
    *factors, _ = _loop(count, add_row, (places, zeros + 1, blank, blank, is_active))
    return ActiveFactors(is_active, count, rows, *factors)


@subroutine
def substitute_active(factors: ActiveFactors, b: Array, transposed: bool) -> Array:
    """Solves `A x = b`, or `Aᵀ x = b` if `transposed`."""
    solve = _solve_transposed if transposed else _solve
    return jnp.where(factors.is_active, solve(factors, b), b)


def _solve(f: ActiveFactors, b: Array) -> Array:
    def forwards(k: Array, y: Array) -> Array:
        return put(y, k, at(b, at(f.rows, k)) - at(f.lower, k) @ y)

    y = _loop(f.how_many, forwards, jnp.zeros_like(b))

    def backwards(left: Array, x: Array) -> Array:
        k = f.how_many - 1 - left
        return put(x, at(f.columns, k), (at(y, k) - at(f.upper, k) @ x) / at(f.pivots, k))

    return _loop(f.how_many, backwards, jnp.zeros_like(b))


def _solve_transposed(f: ActiveFactors, b: Array) -> Array:
    def forwards(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, z = carry
        share = at(rest, at(f.columns, k)) / at(f.pivots, k)
        return rest - share * at(f.upper, k), put(z, k, share)

    def backwards(left: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z, x = carry
        k = f.how_many - 1 - left
        return z - at(z, k) * at(f.lower, k), put(x, at(f.rows, k), at(z, k))

    zeros = jnp.zeros_like(b)
    _, z = _loop(f.how_many, forwards, (b, zeros))
    return _loop(f.how_many, backwards, (z, zeros))[1]
