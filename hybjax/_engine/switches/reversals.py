"""Noticing a step in which `v / norm(v)` turns over, as `v` passes through zero.

With several elements in `v` that is a jump at a single point. There is no surface to watch and no
outcome to hold, so the steps only shrink until they cross it. The state is right, but a derivative
would lack the motion of the jump, and is made NaN instead.

The test needs no one spelling of the ratio. It looks for a divisor that falls to zero within the
step, and then at the term of the field which that divisor scales. The term of a jump changes sign
and keeps its size, whereas that of a drag such as `speed**2 * v / speed` shrinks to nothing.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import _internals as internals
from .expressions import Equation, Jaxpr, exponent, is_real
from .finding import SwitchQuery, find
from .holding import Arguments
from .kinds import Switches
from .sites import Match, Source, Sources

# The term is read this fraction of the step before and after the divisor's least value. A `v` that
# misses zero by more than it moves in that time has not passed through it.
_NEAR = 1 / 16
# There the term of a jump keeps this share of its size at the step's ends. One that is in
# proportion to `v` keeps about `2 * _NEAR`.
_KEPT = 0.5
# And it has turned by an angle with less than this cosine, which a right angle is well short of.
_TURNED = -0.5


def _match_division(eqn: Equation, inputs: Sources, _: Jaxpr) -> Match | None:
    """A division by something that involves a square root, or a negative power of that."""
    power = exponent(eqn)
    if eqn.primitive.name == "div":
        of_divisor = inputs[1]
    elif power < 0:
        of_divisor = inputs[0]
    else:
        return None
    by_square_root = bool(of_divisor & Source.SQUARE_ROOT) or power == -0.5
    return Match(_scaled, piecewise=True) if by_square_root and is_real(eqn.outvars[0]) else None


def _scaled(eqn: Equation, scale: Array, *operands: Array) -> tuple[Array, Switches]:
    """A division as if it were a switch: what is held scales it, and its margin is the divisor."""
    (result,) = internals.apply(eqn, operands)
    divisor = operands[1] if eqn.primitive.name == "div" else 1 / result
    switches = Switches(outcome=scale, lower=divisor, upper=divisor, below=scale, above=scale)
    return result * scale.astype(result.dtype), switches


class Reversals:
    """The divisions of a field at which it might jump. `count` is their number of elements."""

    def __init__(self, jaxpr: Jaxpr, like: Arguments):
        self._code = find(jaxpr, like.sources(), SwitchQuery(_match_division, {}))
        self.count = len(self._code.sites)

    def in_step(self, start: Arguments, dt: Array, change: Array) -> Array:
        """Which elements of the field jump on the straight line from a step's start to its end."""

        def at(x: Array) -> Arguments:
            return start._replace(t=start.t + x * dt, y=start.y + x * change)

        ends_and_middle = jnp.array([0, 0.5, 1], dt.dtype)
        divisors = lax.map(lambda x: self._divisors(at(x)), ends_and_middle)
        vanishes, least_at = _near_zeros(divisors**2)

        def examine() -> Array:
            zero = least_at[jnp.argmax(vanishes)].astype(dt.dtype)
            points = jnp.clip(jnp.array([0, zero - _NEAR, zero + _NEAR, 1], dt.dtype), 0, 1)
            terms = lax.map(lambda x: self._term(vanishes, at(x)), points)
            return _turns_over(terms)

        any_vanishes = internals.any_member(vanishes.any())
        return lax.cond(any_vanishes, examine, lambda: jnp.zeros(len(change), bool))

    def _divisors(self, at: Arguments) -> Array:
        ones = jnp.ones(self.count, jnp.int32)

        def divisors(at: Arguments) -> Array:
            _, switches = self._code.evaluate(ones, jax.tree.leaves(at))
            return switches.lower

        return internals.without_dead_code(divisors, at)

    def _term(self, chosen: Array, at: Arguments) -> Array:
        """What the field gains if the chosen quotients are doubled."""

        def field(scales: Array) -> Array:
            results, _ = self._code.evaluate(scales, jax.tree.leaves(at))
            return results[0]

        both_scales = jnp.stack([1 + chosen, jnp.ones_like(chosen)]).astype(jnp.int32)
        doubled, plain = lax.map(field, both_scales)
        return doubled - plain


def _near_zeros(squares: Array) -> tuple[Array, Array]:
    """Whether each squared norm all but reaches zero within the step, and where it is least.

    It is given at `x = 0, 1/2, 1`, and taken as the parabola `first + slope x + bend x²`. That is
    exact for a vector that moves steadily, by `sqrt(bend)` in the step.
    """
    first, middle, last = squares
    bend = 2 * (first - 2 * middle + last)
    slope = last - first - bend
    x = jnp.clip(-slope / (2 * jnp.where(bend > 0, bend, 1)), 0, 1)
    has_minimum = bend > 0
    least = first + x * (slope + x * bend)
    return has_minimum & (least < _NEAR**2 * bend), x


def _turns_over(terms: Array) -> Array:
    """The elements of a term that jumps, given at the start, before and after the zero, and at the
    end. Any other term has none.
    """
    _, before, after, _ = terms
    sizes = jnp.linalg.norm(terms, axis=1)
    keeps_size = (sizes[1] > _KEPT * sizes[0]) & (sizes[2] > _KEPT * sizes[3])
    has_turned = before @ after < _TURNED * sizes[1] * sizes[2]
    return keeps_size & has_turned & (before != after)
