"""Noticing a step in which `v / norm(v)` turns over, as `v` passes through zero.

With several elements in `v` that is a jump at a single point. There is no surface to watch and no
outcome to hold, so the steps only shrink until they cross it. The state is right, but a derivative
would lack the motion of the jump, and is made NaN instead.

The test needs no one spelling of the ratio. It looks for a divisor that falls to zero within the
step, and then at the term of the field which that divisor scales. The term of a jump changes sign
and keeps its size, whereas that of a drag such as `speed**2 * v / speed` shrinks to nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import _internals as internals
from .finding import Match, Search, Source, Sources, find, is_real
from .holding import Arguments
from .idioms import exponent
from .kinds import Switches

# The term is read this fraction of the step before and after the divisor's least value. A `v` that
# misses zero by more than it moves in that time has not passed through it.
_NEAR = 1 / 16
# There the term of a jump keeps this share of its size at the step's ends. One that is in
# proportion to `v` keeps about `2 * _NEAR`.
_KEPT = 0.5
# And it has turned by an angle with less than this cosine, which a right angle is well short of.
_TURNED = -0.5


def _division(eqn: Any, inputs: Sources, _: Any) -> Match | None:
    """A division by something that involves a square root, or a negative power of that."""
    power = exponent(eqn)
    divisor = inputs[1] if eqn.primitive.name == "div" else inputs[0] if power < 0 else 0
    by_root = divisor & Source.ROOT or power == -0.5
    return Match(_scaled, piecewise=True) if by_root and is_real(eqn.outvars[0]) else None


def _scaled(eqn: Any, scale: Array, *operands: Array) -> tuple[Array, Switches]:
    """A division as if it were a switch: what is held scales it, and its margin is the divisor."""
    (result,) = internals.apply(eqn, operands)
    divisor = operands[1] if eqn.primitive.name == "div" else 1 / result
    return result * scale.astype(result.dtype), Switches(scale, divisor, divisor, scale, scale)


class Reversals:
    """The divisions of a field at which it might jump. `count` is their number of elements."""

    def __init__(self, jaxpr: Any, like: Arguments):
        self._found = find(jaxpr, like.sources(), Search(_division, {}))
        self.count = len(self._found.sites)

    def in_step(self, start: Arguments, dt: Array, change: Array) -> Array:
        """Which elements of the field jump on the straight line from a step's start to its end."""

        def at(x):
            return start._replace(t=start.t + x * dt, y=start.y + x * change)

        ends_and_middle = jnp.array([0, 0.5, 1], dt.dtype)
        divisors = lax.map(lambda x: self._divisors(at(x)), ends_and_middle)
        vanishes, fractions = _zeros(*divisors**2)

        def examine() -> Array:
            zero = fractions[jnp.argmax(vanishes)].astype(dt.dtype)
            points = jnp.clip(jnp.array([0, zero - _NEAR, zero + _NEAR, 1], dt.dtype), 0, 1)
            return _turns_over(lax.map(lambda x: self._term(vanishes, at(x)), points))

        def none():
            return jnp.zeros(len(change), bool)

        return lax.cond(internals.any_member(vanishes.any()), examine, none)

    def _divisors(self, at: Arguments) -> Array:
        ones = jnp.ones(self.count, jnp.int32)

        def divisors(at):
            return self._found.evaluate(ones, jax.tree.leaves(at))[1].lower

        return internals.without_dead_code(divisors, at)

    def _term(self, chosen: Array, at: Arguments) -> Array:
        """What the field gains if the chosen quotients are doubled."""
        scales = jnp.stack([1 + chosen, jnp.ones_like(chosen)]).astype(jnp.int32)
        doubled, plain = lax.map(
            lambda x: self._found.evaluate(x, jax.tree.leaves(at))[0][0], scales
        )
        return doubled - plain


def _zeros(first: Array, middle: Array, last: Array) -> tuple[Array, Array]:
    """Whether the parabola through a squared norm all but reaches zero within the step, and where
    it is least. It is exact for a vector that moves steadily, by `sqrt(bend)` in the step.
    """
    bend = 2 * (first - 2 * middle + last)
    slope = last - first - bend
    x = jnp.clip(-slope / (2 * jnp.where(bend > 0, bend, 1)), 0, 1)
    return (bend > 0) & (first + x * (slope + x * bend) < _NEAR**2 * bend), x


def _turns_over(terms: Array) -> Array:
    """The elements of a term that jumps, given at the start, before and after the zero, and at the
    end. Any other term has none.
    """
    _, before, after, _ = terms
    sizes = jnp.linalg.norm(terms, axis=1)
    stays = (sizes[1] > _KEPT * sizes[0]) & (sizes[2] > _KEPT * sizes[3])
    return stays & (before @ after < _TURNED * sizes[1] * sizes[2]) & (before != after)
