"""Finding the earliest root in a step that is known to hold one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._internals import any_member
from ..._numerics.lockstep import select

# Enough for bisection to reach the smallest fraction of a step that is resolved, `eps²`.
_ITERATIONS = 256
# After so many, every other iteration bisects, in case Newton's method converges slowly.
_PURE_NEWTON = 8
# Newton's method aims for a depth of this fraction of the guard's rounding error, and not for
# zero, so that it ends on the inner side.
_AIM = 1 / 16
# A guard is discontinuous if the bracket has shrunk to rounding and the guard is still far from
# zero: beyond `noise * eps**_JUMP_POWER` + its slope times `_SLOPE_MARGIN` widths of the bracket.
# `noise` cannot see cancellation inside the guard, so the guard may lose 40 % of its digits beyond
# it: a factor of 2e6 in float64, and 600 in float32.
_JUMP_POWER = -0.4
_SLOPE_MARGIN = 8


class Depths(NamedTuple):
    """At the state `y`: how far each guard is inside, its slope per step and its rounding error."""

    depth: Array
    slope: Array
    noise: Array
    y: Array | None = None


class Bracket(NamedTuple):
    """The state of the root finder, in fractions of the step.

    `x` is the next point to try, and at last the answer. `crossed` marks the guards whose root it
    is, and `discontinuous` says that they jump across zero there. `y` is the state at `low`.
    """

    x: Array
    low: Array
    high: Array
    crossed: Array
    discontinuous: Array
    going: Array
    rounds: Array
    y: Array | None


def first_root(
    depths_at: Callable[[Array, Array], Depths],
    start: Depths,
    end: Array,
    outside: Array,
    slack: Array,
    wanted: Array,
) -> Bracket:
    """Newton's method inside a bracket. It stops on the inner side of a continuous guard.

    Args:
        depths_at: the guards at a fraction of the step, given whether they are still needed.
        start, end: the guards at the step's start, and their depths at its end.
        outside: those that have a root in the step.
        slack: positive for those that began on their zero.
        wanted: whether there is anything to find.
    """
    # A guard that never moved off its zero was leaving from the start.
    at_once = outside & (slack > 0)
    immediate = at_once.any()
    guess = jnp.where(outside, _parabola_root(start.depth, start.slope, end), 1).min()
    first = Bracket(
        x=jnp.where(immediate, 0, guess),
        low=jnp.zeros_like(guess),
        high=jnp.ones_like(guess),
        crossed=select(immediate, at_once, outside),
        discontinuous=jnp.array(False),
        going=wanted & ~immediate,
        rounds=jnp.int32(0),
        y=start.y,
    )

    def refine(now: Bracket) -> Bracket:
        return _refine(now, depths_at(now.x, now.going), outside)

    return lax.while_loop(lambda now: any_member(now.going), refine, first)


@jax.jit
def _parabola_root(start: Array, slope: Array, end: Array) -> Array:
    """The root of the parabola with these values and this first slope, free of cancellation."""
    scale = 1 / (start - end + jnp.abs(slope))
    bend = (end - start - slope) * scale
    start = start * scale
    slope = slope * scale
    width = jnp.sqrt(slope**2 - 4 * bend * start) + jnp.abs(slope)
    root = jnp.where(slope > 0, -0.5 * width, 2 * start) / jnp.where(slope > 0, bend, width)
    return jnp.where((root >= 0) & (root <= 1), root, 0.5)


@jax.jit
def _refine(now: Bracket, guards: Depths, outside: Array) -> Bracket:
    """One iteration: narrows the bracket by the guards at `now.x`, and picks the next point."""
    depth, slope, noise, y = guards
    eps = float(jnp.finfo(now.x.dtype).eps)
    # A zero with no slope counts as beyond: an event time's derivative divides by the slope.
    beyond = outside & ~((depth > 0) | ((depth == 0) & (slope != 0)))
    falling = outside & (slope < 0)
    settled = falling & (depth <= noise)
    past = beyond.any()

    low = jnp.where(past, now.low, now.x)
    high = jnp.where(past, now.x, now.high)
    converged = ~past & settled.any()
    crossed = select(converged, settled, select(past, beyond, now.crossed))
    collapsed = (high - low <= eps * jnp.maximum(high, eps)) | (now.rounds >= _ITERATIONS)
    # The event of a guard that has jumped is on the far side.
    limit = noise * eps**_JUMP_POWER + abs(slope) * (_SLOPE_MARGIN * (high - low))
    jumped = collapsed & ~converged & (crossed & (abs(depth) > limit)).any()

    newton = now.x + jnp.where(falling, (_AIM * noise - depth) / slope, jnp.inf).min()
    in_bracket = (newton > low) & (newton < high)
    is_newtons_turn = (now.rounds < _PURE_NEWTON) | (now.rounds & 1 == 0)
    x = jnp.where(in_bracket & is_newtons_turn, newton, 0.5 * (low + high))
    x = jnp.where(converged, now.x, jnp.where(collapsed, jnp.where(jumped, high, low), x))
    going = ~converged & ~collapsed
    new = Bracket(x, low, high, crossed, jumped, going, now.rounds, select(past, now.y, y))
    return select(now.going, new, now)._replace(rounds=now.rounds + 1)
