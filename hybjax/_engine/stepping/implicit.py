"""A diagonally implicit Runge-Kutta step, written out from diffrax's tableau.

Stage `i` solves `z = Σⱼ aᵢⱼ Δ kⱼ + aᵢᵢ Δ f(t + cᵢ Δ, y + z)` for the state's change `z`, by the
chord method with the Jacobian `J` of the step's start (Hairer and Wanner, section IV.8).

diffrax's own `step` solves for the slopes `kᵢ`, and holds those to the state's tolerance. In a
stiff element their rounding alone is far larger, so its iteration fails at all but the shortest
steps. Its error estimate also grows with `Δ J`, and here that is damped by `(I - γ Δ J)⁻¹`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics.elimination import Factors, factorise, substitute
from ..._numerics.tolerances import NOISE
from ..model.layout import Vector

# The iteration ends when its remaining error is under this share of the tolerance,
_CONVERGED = 1e-2
# and fails if it diverges, or has not ended after so many corrections.
_MOST_CORRECTIONS = 10

Field = Callable[[Array, Vector], Vector]


class ImplicitTableau(NamedTuple):
    """A row for each stage. `predictors` weight the earlier slopes, to guess the stage's own."""

    nodes: Any
    lower: Any
    diagonal: Any
    predictors: Any
    weights: Any
    error_weights: Any

    @staticmethod
    def of(solver: Any, dtype: Any) -> "ImplicitTableau | None":
        """None unless it is one of diffrax's ESDIRK methods, with its default root finder."""
        if not isinstance(solver, diffrax.AbstractRungeKutta):
            return None
        if type(solver).step is not diffrax.AbstractRungeKutta.step:
            return None
        if not isinstance(getattr(solver, "root_finder", None), diffrax.VeryChord):
            return None
        given: Any = solver.tableau
        if isinstance(given, diffrax.MultiButcherTableau):  # The whole field is the implicit term.
            given = given.tableaus[-1]
        if given.a_diagonal[0] != 0 or len(set(given.a_diagonal[1:])) != 1:
            return None

        def square(rows: Any) -> np.ndarray:
            return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in [[], *rows]])

        columns = (
            np.append([0], given.c),
            square(given.a_lower),
            given.a_diagonal,
            square(given.a_predictor),
            given.b_sol,
            given.b_error,
        )
        return ImplicitTableau(*(np.asarray(column, dtype) for column in columns))


def implicit_step(
    tableau: ImplicitTableau, field: Field, y: Vector, dt: Array, tolerance: Vector
) -> tuple[Vector, Vector]:
    """The state's change and its damped error. They are NaN if an iteration fails.

    `field` takes the time since the step's start.
    """
    zero = jnp.zeros_like(dt)
    weight = tableau.diagonal[-1] * dt
    frozen_y, frozen_weight = lax.stop_gradient((y, weight))
    jacobian = lax.stop_gradient(jax.jacfwd(field, 1)(zero, frozen_y))
    factors = factorise(jnp.eye(len(y), dtype=y.dtype) - frozen_weight * jacobian)
    tolerance = jnp.maximum(tolerance, NOISE / _CONVERGED * jnp.finfo(y.dtype).eps * abs(frozen_y))

    def stage(increments: Array, row: tuple) -> tuple[Array, None]:
        """`increments` are the slopes times `dt`, which the iteration gives with no evaluation."""
        number, node, lower, predictors = row
        known = (lower[:, None] * increments).sum(0)

        def residual(z: Vector) -> Vector:
            return z - known - weight * field(node * dt, y + z)

        def solve(residual: Callable, guess: Vector) -> Vector:
            return _chord_method(residual, guess, factors, tolerance)

        guess = known + tableau.diagonal[-1] * (predictors[:, None] * increments).sum(0)
        z = lax.custom_root(residual, lax.stop_gradient(guess), solve, _solve_linear)
        return increments.at[number].set((z - known) / tableau.diagonal[-1]), None

    count = len(tableau.nodes)
    first = jnp.zeros((count, len(y)), y.dtype).at[0].set(dt * field(zero, y))
    rows = np.arange(count, dtype=np.int32), tableau.nodes, tableau.lower, tableau.predictors
    increments, _ = lax.scan(stage, first, tuple(column[1:] for column in rows))
    change = (tableau.weights[:, None] * increments).sum(0)
    error = (tableau.error_weights[:, None] * increments).sum(0)
    return change, substitute(factors, error, False)


class _Corrected(NamedTuple):
    """`size` is that of the last correction, in tolerances."""

    z: Vector
    size: Array
    corrections: Array
    has_converged: Array
    has_failed: Array


def _chord_method(residual: Callable, guess: Vector, factors: Factors, tolerance: Vector) -> Vector:
    def correct(now: _Corrected) -> _Corrected:
        correction = substitute(factors, residual(now.z), False)
        z = now.z - correction
        size = (abs(correction) / tolerance).max()
        contraction = size / now.size
        # What is left is the sum of a geometric series, whose ratio is known from the second on.
        is_small = size * contraction < _CONVERGED * (1 - contraction)
        has_converged = (size < _CONVERGED) | (is_small & (now.corrections > 0))
        has_failed = ~(contraction < 1) | (now.corrections >= _MOST_CORRECTIONS)
        return _Corrected(z, size, now.corrections + 1, has_converged, has_failed)

    no = jnp.array(False)
    first = _Corrected(guess, jnp.asarray(jnp.inf, guess.dtype), jnp.int32(0), no, no)
    last = lax.while_loop(lambda now: ~(now.has_converged | now.has_failed), correct, first)
    return jnp.where(last.has_converged, last.z, jnp.nan)


def _solve_linear(linear: Callable, b: Vector) -> Vector:
    """A stage's derivative has the Jacobian at that stage, and so is exact."""
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(b)), b)
