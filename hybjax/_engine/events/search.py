"""Whether a guard crosses zero inside a step.

A polynomial lies within the range of its Bernstein coefficients, and has no more roots than
they have changes of sign. The polynomial is the quintic through the guard's samples. Its error is
estimated as a multiple of its distance from the cubic through the ends alone, and the two middle
coefficients, which depend on the inner sample, are taken as uncertain by that much.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..stepping.hermite import excess

# The quintic's error is taken as this many times its distance from the cubic. A guard that
# oscillates between its samples may look smooth by chance. That takes three coincidences, so its
# odds fall as the cube of this factor, while steps shrink as its fourth root.
_SAFETY = 30
# The rest concern a guard that began on its zero, and are in units of its slack. The slack is
# added to its depth, so a depth of 1 is the guard's zero and 0 to 2 cannot be told from it.
# A guard that ends outside fires at the step's start. That is wrong if it first moved inwards, so
# even this small a rise, beyond rounding, has the step shortened.
_RISE = 1e-3
# One that ends within the slack of its zero (`_BACK`) has made a whole excursion in the step if it
# peaked a further slack above that (`_INSIDE`).
_INSIDE = 3
_BACK = 2
# One that only falls, and ends less than this far outside, is leaving tangentially. A step that
# goes further is shortened first, so that a small excursion is not hidden by a large fall.
_CREEP = 1e3


class Samples(NamedTuple):
    """The guard vector along a step. Each component is searched by itself.

    Attributes:
        start, middle, end: its value, each followed by its rate.
        side: its sign inside, or 0 if it is not to be searched.
        slack: positive while it has yet to move off its zero. It is outside only beyond this,
            and then must have been on its way out from the step's start.
    """

    start: Any
    start_rate: Any
    middle: Any
    middle_rate: Any
    end: Any
    end_rate: Any
    side: Any
    slack: Any
    dt: Any


def _bernstein(guard: Samples) -> tuple[tuple[Array, ...], Array]:
    """The Bernstein coefficients of the depth, `side * guard + slack`, and the misfit: by how much
    the two middle ones differ from those of the cubic through the ends.
    """
    side = guard.side
    pace = guard.side * guard.dt
    first = guard.start_rate * pace
    last = guard.end_rate * pace
    change = (guard.end - guard.start) * side
    inner = (guard.middle - guard.start) * side
    a, b = excess(change, first, last, inner, guard.middle_rate * pace)
    b0 = guard.start * side + guard.slack
    b5 = guard.end * side + guard.slack
    # The fractions here are exact: they change the basis, and are not thresholds.
    b1 = b0 + 0.2 * first
    b4 = b5 - 0.2 * last
    b2 = b1 + 0.3 * change - 0.1 * (last - a)
    b3 = b4 - 0.3 * change + 0.1 * (first + b)
    return (b0, b1, b2, b3, b4, b5), 0.1 * (jnp.abs(a) + jnp.abs(b))


@jax.jit
def is_clear(guard: Samples) -> Array:
    """Whether the guard plainly stays inside, as it does in most steps."""
    (_, b1, b2, b3, b4, b5), misfit = _bernstein(guard)
    margin = _SAFETY * misfit
    inside = (b1 > 0) & (b2 > margin) & (b3 > margin) & (b4 > 0) & (b5 > 0)
    return (inside & (guard.slack == 0)) | (guard.side == 0)


@jax.jit
def classify(guard: Samples, noise: Array) -> tuple[Array, Array, Array]:
    """Whether the guard ends the step outside, whether the samples leave any doubt, and whether
    it began on its zero and has sunk below that. `noise` is its rounding error.

    Without doubt, a guard that ends inside has no root in the step and one that ends outside
    has exactly one.
    """
    (b0, b1, b2, b3, b4, b5), misfit = _bernstein(guard)
    # No shorter step would remove the misfit that rounding makes.
    margin = jnp.maximum(misfit, _SAFETY * (misfit - 2 * noise))
    side = guard.side
    slack = guard.slack

    # `lowK` is the least that any of b1 to bK can be, and `highK` the greatest of bK to b4.
    low2 = jnp.minimum(b1, b2 - margin)
    low3 = jnp.minimum(low2, b3 - margin)
    high3 = jnp.maximum(b4, b3 + margin)
    high2 = jnp.maximum(high3, b2 + margin)
    # A guard that ends inside is in doubt if it `dips` below zero on the way. One that ends outside
    # is in doubt if it `returns` from below zero to above, or first `rises` from its zero.
    dips = jnp.minimum(low3, b4) < -noise
    returns = (
        ((b1 < -noise) & (high2 > noise))
        | ((low2 < -noise) & (high3 > noise))
        | ((low3 < -noise) & (b4 > noise))
    )
    peak = jnp.maximum(b1, high2)
    rises = (slack > 0) & (peak > b0 + noise + _RISE * slack)
    # It may have gone inside and returned to its zero. A shorter step will end while it is inside.
    went_inside = (slack > 0) & (peak > _INSIDE * slack + noise)
    dips |= went_inside & (b5 <= _BACK * slack) & (b4 > b5 + noise)
    # A step may be too short for a guard that rises from its zero to get clear of rounding.
    inwards = (guard.start_rate * side > 0) & (guard.end_rate * side > 0)
    emerges = inwards & (peak <= noise) & (jnp.minimum(b0, b5) >= -noise)
    outside = (b5 <= 0) & (side != 0) & ~emerges

    sinks = (slack > 0) & (guard.end * side < jnp.minimum(guard.start * side, 0) - noise)
    # No cubic fits a guard that leaves its zero as a high power of time, however short the step. So
    # one that only falls, and not far, is not in doubt.
    falls = (b1 <= b0 + noise) & (guard.middle_rate * side <= 0) & (b4 >= b5)
    creeps = sinks & falls & (b5 > -_CREEP * slack)
    return outside, jnp.where(outside, returns | rises, dips) & ~creeps, sinks
