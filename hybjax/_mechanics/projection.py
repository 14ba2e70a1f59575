"""The removal of drift from the closed contacts.

The field keeps a closed contact's acceleration at zero, so the errors of the steps would gather in
its gap and its rates. They are removed along the contacts' own forces: `q` or `v` changes by
`M⁻¹ Wᵀ λ`, with the `λ` that brings the error to zero in the rows that act.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._compile import subroutine
from .._numerics.basis import Basis, Response, Rows, magnitude
from .._numerics.derivatives import frozen
from .._numerics.reactions import reaction_solver
from . import equations as eq
from .state import Coordinates, MechanismState
from .tolerances import Sizes

# The steps of Newton's method that remove the drift. Each doubles the correct digits.
_NEWTON_STEPS = 2


def corrector(basis: Basis, response: Response) -> Callable[[Rows], Coordinates]:
    """From an error in the rows to the change of `q` or `v`, along the forces, that removes it."""
    react = reaction_solver(basis, response)
    return lambda error: react(error).of_v


def along_sliding(basis: Basis, at: MechanismState) -> Basis:
    """The basis with the present direction of each contact whose friction follows its sliding."""
    states = basis.states
    if states.heading is None:
        return basis
    _, first, second, _ = at.layout.split(eq.rates(at))
    sliding = jnp.stack([first, second]) / magnitude(first, second)[None]
    heading = jnp.where((states.slips & (states.give == 1))[None], sliding, states.heading)
    return basis._replace(states=states._replace(heading=heading))


def without_drift(at: MechanismState, basis: Basis, reach: Sizes) -> MechanismState:
    """The state, moved onto the closed contacts. A contact's error far beyond `reach` is left."""
    q, v = _remove_drift(at, basis, reach)
    return at._replace(q=q, v=v)


@subroutine
def _remove_drift(
    at: MechanismState, basis: Basis, reach: Sizes
) -> tuple[Coordinates, Coordinates]:
    """Newton's method on `q`, and then on `v`.

    The errors are zero along a run, so the matrix that removes them needs no derivative.
    """
    layout = at.layout
    correction = corrector(along_sliding(basis, frozen(at)), eq.response(frozen(at)))
    q = at.q
    for _ in range(_NEWTON_STEPS):
        moved = at._replace(q=q)
        change = correction(position_errors(moved, _drift(eq.gaps(moved), reach.gap)))
        q = at.mechanism.displaced(q, change)
    v = at.v
    rate_reach = reach.rate + layout.join(jnp.zeros_like(reach.gap), intervals=jnp.inf)
    for _ in range(_NEWTON_STEPS):
        error = _drift(eq.rates(at._replace(q=q, v=v)), rate_reach)
        v += correction(jnp.where(basis.acts, error, 0))
    return q, v


def position_errors(at: MechanismState, gaps: Array) -> Rows:
    """The gaps and the constraints. A slip or a joint may be at any position."""
    intervals = jnp.pad(eq.constraints(at), (0, at.form.joints))
    return at.layout.join(gaps, intervals=intervals)


def _drift(error: Array, reach: Array) -> Array:
    """The errors that are drift. A larger one is a corner, which its guard has to see."""
    return jnp.where(abs(error) <= 2 * reach, error, 0)
