"""The matrix of a `Basis`: its redundant rows, and its factors.

A small one is taken whole. In a large one only the rows that act cost anything.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compile import subroutine
from .active_rows import ActiveFactors, at, factorise_active, put, substitute_active
from .basis import Basis, Response, Rows, States, row_scale, unit_force
from .elimination import Factors, factorise, substitute
from .lockstep import when_any
from .tolerances import tolerance

# The most rows of a small matrix. The native back end writes so many out, element by element.
_FEW_ROWS = 16
# How often a projector is squared. Each time sharpens the line between a redundant row and a nearly
# redundant one.
_SQUARINGS = 3
# With every pivot above so many shifts, those squarings would leave nothing of it.
_CLEAR_PIVOT = 1e3


def _is_small(response: Response) -> bool:
    return response.mass is None and len(response.rows) <= _FEW_ROWS


def _scaled_block(basis: Basis, weights: Rows, matrix: Array) -> Array:
    """A matrix of rows by rows, scaled and weighted, and zero but for those with a weight."""
    counts = weights > 0
    scaled = (weights * basis.scale)[:, None] * matrix * basis.scale[None, :]
    return jnp.where(counts[:, None] & counts[None, :], scaled, 0)


def _pushes(response: Response) -> Array:
    """What a unit of each row's force does: its row if there is a `mass`, and else its effect."""
    return response.effects.T if response.mass is None else response.rows


def _factorise_block(
    basis: Basis, weights: Rows, response: Response, rows: Array, pushes: Array, added: Any
) -> ActiveFactors:
    """That of the `_scaled_block` of these rows and pushes, with `added(i)` added to row `i`."""
    counts = weights > 0
    # As a reshape, the transpose is stored, and so is read in order.
    columns = jnp.where(counts[:, None], basis.scale[:, None] * pushes, 0).T.ravel()
    columns = columns.reshape(pushes.shape[::-1])
    factors = weights * basis.scale

    def row_of(i: Array) -> Array:
        row = at(factors, i) * at(rows, i)
        return (row if response.mass is None else row @ response.mass.inverse) @ columns + added(i)

    return factorise_active(counts, row_of)


def _unit(like: Rows, i: Array) -> Rows:
    return (jnp.arange(len(like), dtype=jnp.int32) == i).astype(like.dtype)


def _idle_projector(basis: Basis) -> Array:
    return jnp.diag((~basis.acts).astype(basis.scale.dtype))


def independent_basis(states: States, response: Response) -> Basis:
    """The `Basis` for these states, if it is known that no row that acts is redundant."""
    basis = Basis(states, row_scale(response), jnp.array(False))
    return basis if response.mass else basis._replace(null_projector=_idle_projector(basis).ravel())


@subroutine
def basis_of(states: States, response: Response) -> Basis:
    """The `Basis` for these states, with its scales and its projector.

    With a small shift s, `s (G + s)⁻¹` has the eigenvalue 1 where G has 0, and next to 0 elsewhere.
    So its powers tend to the projector.
    """
    basis = Basis(states, row_scale(response), jnp.array(False))
    if _is_small(response):
        return basis._replace(null_projector=_small_projector(basis, response).ravel())
    factors = _factorise_shifted(basis, response)
    is_redundant = (abs(factors.pivots) < _CLEAR_PIVOT * tolerance(basis.scale)).any()
    if response.mass:
        return basis._replace(null_projector=is_redundant)
    idle = _idle_projector(basis)
    projector = when_any(is_redundant, functools.partial(_large_projector, factors), idle)
    return basis._replace(null_projector=projector.ravel())


def _small_projector(basis: Basis, response: Response) -> Array:
    scale = basis.scale
    shift = tolerance(scale) * jnp.eye(len(scale), dtype=scale.dtype)
    weights = basis.acts.astype(scale.dtype)
    factors = factorise(_scaled_block(basis, weights, response.rows @ response.effects) + shift)
    near = lax.map(lambda column: substitute(factors, column, True), shift)
    return lax.fori_loop(0, _SQUARINGS, lambda _, x: lax.map(lambda row: row @ x, x), near)


@subroutine
def _factorise_shifted(basis: Basis, response: Response) -> ActiveFactors:
    scale = basis.scale

    def shift(i: Array) -> Rows:
        return tolerance(scale) * _unit(scale, i)

    weights = basis.acts.astype(scale.dtype)
    return _factorise_block(basis, weights, response, response.rows, _pushes(response), shift)


def _large_projector(shifted: ActiveFactors, others: Array) -> Array:
    """The projector's active rows, and the `others`."""
    like = shifted.pivots

    def near(i: Array, x: Array) -> Array:
        return put(x, i, substitute_active(shifted, tolerance(like) * _unit(like, i), False))

    def square(_: Array, x: Array) -> Array:
        def times_x(row: Rows) -> Rows:
            return shifted.over_rows(lambda k, total: total + at(row, k) * at(x, k), 0 * like)

        return shifted.over_rows(lambda i, product: put(product, i, times_x(at(x, i))), x)

    return lax.fori_loop(0, _SQUARINGS, square, shifted.over_rows(near, others))


@subroutine
def factorise_basis(basis: Basis, response: Response) -> Factors | ActiveFactors:
    """Factorises the matrix of `reaction_solver`, which the null projector makes regular."""
    layout = basis.layout
    push, drag = unit_force(basis.states, response)
    by = layout.split(basis.turned(_pushes(response)))
    by_first_unknown = push[:, None] * by.normal + drag[:, None] * by.along
    pushes = layout.join(by_first_unknown, by.along, by.across, by.intervals)
    rows = basis.turned(response.rows)
    weights = basis.weights
    if _is_small(response):
        matrix = _scaled_block(basis, weights, rows @ pushes.T)
        matrix += basis.null_projector.reshape(matrix.shape)
        if basis.states.give is not None:  # There the projector has 1, and `give` is to remain.
            matrix -= jnp.diag(jnp.where(basis.acts, 0, weights))
        return factorise(matrix)

    projector = _present_projector(basis, response)
    acts = basis.acts

    def added(i: Array) -> Rows:
        return jnp.where(at(acts, i), at(projector, i), (1 - weights) * _unit(weights, i))

    return _factorise_block(basis, weights, response, rows, pushes, added)


def _present_projector(basis: Basis, response: Response) -> Array:
    """Only its rows that act are right."""
    size = len(basis.scale)
    if not response.mass:
        return basis.null_projector.reshape(size, size)

    def compute(zeros: Array) -> Array:
        return _large_projector(_factorise_shifted(basis, response), zeros)

    return when_any(basis.null_projector, compute, jnp.zeros((size, size), basis.scale.dtype))


def solve_basis(factors: Any, b: Rows, transposed: bool) -> Rows:
    if isinstance(factors, ActiveFactors):
        return substitute_active(factors, b, transposed)
    return substitute(factors, b, transposed)
