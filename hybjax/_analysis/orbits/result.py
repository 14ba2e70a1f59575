"""What is known about a periodic orbit, however it was found."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from ..._engine import RESULTS, has_values, is_ok, outcome_text, patch_text, state_text
from ..._numerics.tolerances import distinct, resolution


class Orbit(eqx.Module):
    """A periodic orbit and its stability.

    If the search failed, `y` and `t` are the guess, `stable` is false and the other numbers
    are zero.

    Attributes:
        y: the orbit's point on the section.
        t: the time at which it is there. This matters only if the system is forced.
        patch: the index of the patch that it is in there.
        period: the time that all the returns take together.
        multipliers: the eigenvalues of the return map, complex, largest modulus first. The
            trivial 1 of an autonomous flow is left out.
        monodromy: the derivative of the state's floats at `t + period` with respect to those
            at `t`, jumps at events included. It keeps the trivial 1.
        stable: whether every multiplier is inside the unit circle by more than its error.
        least_returns: after how many returns the orbit first closes. It is 1 if an orbit
            asked for with two returns is one with a single return, run twice.
        result: `successful` or `not_converged`.
        names: the names of the patches, by index.
        state_names: the atlas's names for the elements of the state.
        advance: with `cyclic`, the change of those coordinates in a period, shaped like `y`.
        integral: with an `integrand`, its integral over a period.
    """

    y: PyTree[Array]
    t: Float[Array, ""]
    patch: Int[Array, ""]
    period: Float[Array, ""]
    multipliers: Complex[Array, " multipliers"]
    monodromy: Float[Array, "state state"]
    stable: Bool[Array, ""]
    least_returns: Int[Array, ""]
    result: RESULTS
    names: tuple[str, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    advance: PyTree[Array] = None
    integral: PyTree[Array] = None
    # Which of its coordinates are cyclic, for the analyses that start from it.
    _cyclic: tuple[bool, ...] = eqx.field(default=(), static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether an orbit was found."""
        return is_ok(self.result)

    def __repr__(self) -> str:
        if not has_values(self.result, self.t, self.y):
            return super().__repr__()
        if self.t.ndim or not self.ok:
            return outcome_text("Orbit", self.result)
        multipliers = np.array2string(np.real_if_close(self.multipliers), precision=6, threshold=8)
        return (
            f"Orbit: {'stable' if self.stable else 'not stable'}, period {self.period:.6g}\n"
            f"  y = {state_text(self.y, self.state_names)} at t = {self.t:.6g} "
            f"{patch_text(self.names, self.patch)}\n"
            f"  multipliers {multipliers}"
        )


def is_stable(multipliers: Complex[Array, " m"], rtol: ArrayLike) -> Bool[Array, ""]:
    """A multiplier on the unit circle is not stable, on whichever side its error puts it."""
    return jnp.all(jnp.abs(multipliers) < 1 - resolution(rtol))


def monodromy(jacobian: Array, velocity: Array, period_gradient: Array) -> Array:
    """The Jacobian of the flow for a fixed time, given that of the return map.

    The return map is P(y) = flow(T(y), y), so P' = M + f T', where f is the field on the section.
    """
    return jacobian - jnp.outer(velocity, period_gradient)


def least_returns(rows: Float[Array, "returns rows"], rtol: Array) -> Int[Array, ""]:
    """After how many crossings a closed orbit repeats, given a dimensionless row for each."""
    count = len(rows)
    least = jnp.array(count, jnp.int32)
    divisors = [d for d in range(count // 2, 0, -1) if count % d == 0]
    for shift in divisors:
        same = jnp.abs(rows - jnp.roll(rows, shift, axis=0)) <= distinct(rtol)
        least = jnp.where(jnp.all(same), shift, least)
    return least
