"""The switches of a field: crossing one, and sliding along it where both sides point at it.

While the motion slides, the field is Filippov's mixture `f + α (g - f)` of the field `f` with the
held outcomes and the field `g` across the surface. With `r` and `s` the rates that they give the
surface's margin, `α = r / (r - s)`, and the motion leaves when `-r` or `s` reaches zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .holding import PHASES, Arguments, HeldFunction

# Two values that differ by fewer roundings than this are the two sides of a kink, not of a jump.
_CONTINUITY = 64
# A point beside a surface is off it by the precision to this power: clear of rounding, and yet too
# near for another surface to lie between.
_BESIDE = 0.75


class Side(NamedTuple):
    """The held outcomes. If `surface` is not -1 the motion slides where that margin is zero, and
    `across` holds the outcomes on its other side.
    """

    held: Array
    across: Array
    surface: Array


class _BothSides(NamedTuple):
    """`f`, `g`, `r` and `s` as above, and the surface's margin."""

    f: Array
    g: Array
    r: Array
    s: Array
    margin: Array

    def share(self, amount: Array) -> Array:
        """How much of `g - f` changes the margin by `-amount`. For the rate `r` that is `α`."""
        return amount / jnp.where(self.r == self.s, 1, self.r - self.s)

    def cancelling(self, amount: Array) -> Array:
        """That much of `g - f`."""
        return self.share(amount) * (self.g - self.f)


def is_continuous(a: Array, b: Array) -> Array:
    """Whether a function's values before and after a flip differ only by rounding."""
    return abs(a - b).max() <= _CONTINUITY * jnp.finfo(a.dtype).eps * abs(a).max()


class SwitchedField:
    """A field with switches. Its margins are the function's and then, if it can slide, `-r, s`.

    It `can_slide` if some switch depends on the state and is more than a kink.
    """

    def __init__(self, fn: HeldFunction):
        self.fn = fn
        self.can_slide = (fn.in_state & ~fn.margins_where(lambda site: site.is_kink)).any()
        self._margin_count = len(fn.owners) + 2 * self.can_slide
        self._field = jax.jit(fn)  # Traced once, though sliding uses it many times.

    def start(self, at: Arguments) -> Side:
        held = self.fn.outcomes(at)
        return Side(held, held, jnp.int32(-1))

    def _rates(self, held: Array, at: Arguments, f: Array) -> tuple[Array, Array]:
        """The margins, and their rates along a flow with the velocity `f`."""
        return self.fn.changes(held, at, jnp.ones_like(at.t), f)

    def _across(self, held: Array, flipped: Array, at: Arguments) -> Array:
        """The field once the outcomes have flipped."""
        return self._field(self.fn.with_nested_free(flipped, held), at)

    def _both_sides(self, side: Side, at: Arguments) -> _BothSides:
        f = self._field(side.held, at)
        g = self._across(side.held, side.across, at)
        margins, r = self._rates(side.held, at, f)
        _, s = self._rates(side.held, at, g)
        return _BothSides(f, g, r[side.surface], s[side.surface], margins[side.surface])

    def _if_sliding(
        self, side: Side, at: Arguments, fn: Callable[[_BothSides], Array], otherwise: Callable
    ) -> Array:
        if not self.can_slide:
            return otherwise()
        return lax.cond(side.surface >= 0, lambda: fn(self._both_sides(side, at)), otherwise)

    def __call__(self, side: Side, at: Arguments) -> Array:
        def mixture(both):
            return both.f + both.cancelling(both.r)

        return self._if_sliding(side, at, mixture, lambda: self._field(side.held, at))

    def project(self, side: Side, at: Arguments) -> Array:
        """One Newton step onto the surface, along `g - f`."""

        def onto(both):
            return at.y + both.cancelling(both.margin)

        return self._if_sliding(side, at, onto, lambda: at.y)

    def share_across(self, side: Side, at: Arguments) -> Array:
        """`α`, or 0 if the motion does not slide."""

        def share(both):
            return both.share(both.r)

        return self._if_sliding(side, at, share, lambda: jnp.zeros((), at.y.dtype))

    def beside(self, side: Side, at: Arguments) -> tuple[Array, Array]:
        """A state just on the held side of the sliding surface, and one just across it."""
        both = self._both_sides(side, at)
        info = jnp.finfo(at.y.dtype)
        jump = both.g - both.f
        on = at.y + both.cancelling(both.margin)
        # The time for which the jump has to act, to move the state by more than its rounding.
        lapse = float(info.eps) ** _BESIDE * (abs(at.y).max() / abs(jump).max() + abs(at.t))
        offset = jump * (lapse + math.sqrt(info.tiny))
        # The held side of `sign` may be its zero, which has no width.
        differs = self.fn.outcomes(at._replace(y=on + offset), side.held) != side.held
        is_thin = (differs & (side.held != side.across)).any()
        return jnp.where(is_thin, at.y, on + offset), on - offset

    def margins(self, side: Side, at: Arguments) -> Array:
        """While the motion slides, those of the surface itself are not watched."""
        margins = self.fn.jitted_margins(side.held, at)
        if not self.can_slide:
            return margins

        def exits(both):
            return jnp.stack([-both.r, both.s])

        on_surface = (side.held != side.across)[self.fn.owners]
        ways_out = self._if_sliding(side, at, exits, lambda: jnp.ones(2, margins.dtype))
        return jnp.concatenate([jnp.where(on_surface, 1, margins), ways_out])

    def flip(self, side: Side, at: Arguments, fired: Array, lead: Array) -> tuple[Side, Array]:
        """The side after the `fired` margins reach zero, and whether the field is continuous there.

        `lead` is the index of one that is at its root, and only the switches on its surface flip.
        The others flip in later turns, as each surface has its own saltation matrix. If none is at
        its root, `lead` is out of range and all flip.
        """
        count = len(self.fn.owners)
        slides = side.surface >= 0
        no_lead = lead >= self._margin_count
        flips = fired[:count] & (no_lead | self._same_surface(side.held, at, lead))
        held = self.fn.flipped(side.held, at, flips)
        if self.can_slide and self.fn.may_rest.any():
            held = self.fn.flipped(held, at, self._set_off(side, held, at, lead))
        held = self.fn.settled(held, at)
        after = self._across(side.held, held, at)
        smooth = is_continuous(self._field(side.held, at), after) & ~slides
        # A motion that slides may cross another surface, which then flips on both of its sides.
        crossed = Side(held, jnp.where(held == side.held, side.across, held), side.surface)
        if not self.can_slide:
            return crossed, smooth

        # Sliding begins if the field across the surface leads straight back.
        returns = self._rates(side.held, at, after)[1][lead] > 0
        sticks = (lead < count) & returns & ~slides & ~smooth
        # It ends on the held side when `-r`, at index `count`, fires, and across when `s` does.
        leaves = (lead == count) | (lead == count + 1) | (fired[count:].any() & ~flips.any())
        way_out = jnp.where(fired[count], side.held, side.across)
        stuck = Side(side.held, held, lead)
        left = Side(way_out, way_out, jnp.int32(-1))

        def choose(a, b, c):
            return jnp.where(sticks, a, jnp.where(leaves, b, c))

        return jax.tree.map(choose, stuck, left, crossed), smooth

    def _set_off(self, side: Side, flipped: Array, at: Arguments, lead: Array) -> Array:
        """The margins that rested on zero until this flip, and now fall through it with the lead's.
        They flip with it, so that the motion can slide on the edge of a dead zone.
        """
        f = self(side, at)
        (old, old_rates), (new, rates) = (self._rates(x, at, f) for x in (side.held, flipped))
        # It reaches zero no later than the lead does, give or take a factor of two for rounding.
        in_time = new * abs(old_rates[lead]) <= -2 * rates * abs(old[lead])
        return self.fn.resting(side.held, at) & (rates < 0) & in_time

    def _same_surface(self, held: Array, at: Arguments, lead: Array) -> Array:
        """The margins whose gradients are parallel to the lead's, like those of `v > 0` and
        `v < 0`. They flip together, as the field with only one of them flipped is never met.
        """
        is_lead = np.arange(len(self.fn.owners)) == lead
        if not self.can_slide:
            return is_lead
        a, b = (self.fn.generic_changes(held, at, phase)[1] for phase in PHASES)
        # Gradients are parallel if their products with the two directions are in one ratio. Half
        # of the digits have to agree, which allows for rounding and is too many for chance.
        left = a * b[lead]
        right = b * a[lead]
        parallel = abs(left - right) <= math.sqrt(jnp.finfo(a.dtype).eps) * abs(left)
        return is_lead | (parallel & self.fn.in_state & jnp.asarray(self.fn.in_state)[lead])
