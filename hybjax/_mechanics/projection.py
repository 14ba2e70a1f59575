"""The removal of drift from the closed contacts.

The field keeps a closed contact's acceleration at zero, so the errors of the steps would gather in
its gap and its rates. They are removed along the contacts' own forces: `q` or `v` changes by
`M⁻¹ Wᵀ λ`, with the `λ` that brings the error to zero in the rows that act.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._compile import subroutine
from .._numerics.derivatives import frozen
from . import equations as eq
from .complementarity import Basis, reaction_solver
from .equations import Coordinates, MechanismState, Response, Rows
from .tolerances import Sizes

# The steps of Newton's method that remove the drift. Each doubles the correct digits.
_NEWTON_STEPS = 2


def corrector(basis: Basis, response: Response) -> Callable[[Rows], Coordinates]:
    """From an error in the rows to the change of `q` or `v`, along the forces, that removes it."""
    react = reaction_solver(basis, response)
    return lambda error: react(error).of_v


def without_drift(at: MechanismState, basis: Basis, reach: Sizes) -> MechanismState:
    """The state, moved onto the closed contacts. An error far beyond `reach` is left."""
    q, v = _remove_drift(at, basis, reach)
    return at._replace(q=q, v=v)


@subroutine
def _remove_drift(
    at: MechanismState, basis: Basis, reach: Sizes
) -> tuple[Coordinates, Coordinates]:
    """Newton's method on `q`, and then on `v`.

    The errors are zero along a run, so the matrix that removes them needs no derivative.
    """
    correction = corrector(basis, eq.response(frozen(at)))
    q = at.q
    for _ in range(_NEWTON_STEPS):
        error = _drift(eq.gaps(at._replace(q=q)), reach.gap)
        q += correction(basis.join(error, jnp.zeros_like(error)))
    v = at.v
    for _ in range(_NEWTON_STEPS):
        error = _drift(eq.rates(at._replace(q=q, v=v)), reach.rate)
        v += correction(error)
    return q, v


def _drift(error: Array, reach: Array) -> Array:
    """The errors that are drift. A larger one is a corner, which its guard has to see."""
    return jnp.where(abs(error) <= 2 * reach, error, 0)
