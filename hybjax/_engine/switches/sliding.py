"""The switches of a field: crossing one, and sliding along it where both sides point at it.

While the motion slides, the field is Filippov's mixture `f + α (g - f)` of the field `f` with the
held outcomes and the field `g` across the surface. With `r` and `s` the rates that they give the
surface's margin, `α = r / (r - s)`, and the motion leaves when `-r` or `s` reaches zero.

So the motion is either free or sliding. `SwitchedField.flip` has the table of how that changes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics.tolerances import CLEAR_OF_ROUNDING, EQUAL
from .holding import Arguments, HeldFunction
from .surfaces import share_surface

# Two values that differ by fewer roundings than this are the two sides of a kink, not of a jump.
_CONTINUITY = 2 * EQUAL


class Side(NamedTuple):
    """The held outcomes, and whether the motion is free or sliding.

    If `surface` is not -1 the motion slides where that margin is zero, and `across` holds the
    outcomes on its other side. In free motion `across` is the same as `held`.
    """

    held: Array
    across: Array
    surface: Array

    @staticmethod
    def free(held: Array) -> "Side":
        return Side(held, held, jnp.int32(-1))

    @property
    def is_free(self) -> Array:
        return self.surface < 0

    @property
    def is_sliding(self) -> Array:
        return self.surface >= 0

    @property
    def on_surface(self) -> Array:
        """Which switches lie on the sliding surface."""
        return self.held != self.across

    def crossed(self, flipped: Array) -> "Side":
        """The side after a crossing, at which the held outcomes become `flipped`. A motion that
        slides may cross another surface, which then flips on both of its sides.
        """
        across = jnp.where(flipped == self.held, self.across, flipped)
        return Side(flipped, across, self.surface)


class _BothSides(NamedTuple):
    """`f`, `g`, `r` and `s` as above, and the surface's margin."""

    f: Array
    g: Array
    r: Array
    s: Array
    margin: Array

    def _share(self, amount: Array) -> Array:
        """How much of `g - f` changes the margin by `-amount`."""
        return amount / jnp.where(self.r == self.s, 1, self.r - self.s)

    def alpha(self) -> Array:
        return self._share(self.r)

    def mixture(self) -> Array:
        return self.f + self.alpha() * (self.g - self.f)

    def onto_surface(self, y: Array) -> Array:
        """One Newton step onto the surface, along `g - f`."""
        return y + self._share(self.margin) * (self.g - self.f)

    def exits(self) -> Array:
        """The two margins that end sliding."""
        return jnp.stack([-self.r, self.s])


def is_continuous(before: Array, after: Array) -> Array:
    """Whether a function's values before and after a flip differ only by rounding."""
    jump = abs(before - after).max()
    return jump <= _CONTINUITY * jnp.finfo(before.dtype).eps * abs(before).max()


class SwitchedField:
    """A field with switches. Its margins are the function's and then, if it can slide, `-r, s`.

    It `can_slide` if some switch depends on the state and is more than a kink.
    """

    def __init__(self, fn: HeldFunction):
        self.fn = fn
        self.can_slide = (fn.in_state & fn.of_jump).any()
        self._first_exit = len(fn.owners)  # The index of `-r` among the margins.
        self._margin_count = self._first_exit + 2 * self.can_slide
        self._field = jax.jit(fn)  # Traced once, though sliding uses it many times.

    def start(self, at: Arguments) -> Side:
        """Free motion, with the true outcomes."""
        return Side.free(self.fn.outcomes(at))

    def __call__(self, side: Side, at: Arguments) -> Array:
        return self._if_sliding(side, at, _BothSides.mixture, lambda: self._field(side.held, at))

    def project(self, side: Side, at: Arguments) -> Array:
        """The state, moved back onto the surface if the motion slides."""
        return self._if_sliding(side, at, lambda both: both.onto_surface(at.y), lambda: at.y)

    def share_across(self, side: Side, at: Arguments) -> Array:
        """`α`, or 0 if the motion does not slide."""
        return self._if_sliding(side, at, _BothSides.alpha, lambda: jnp.zeros((), at.y.dtype))

    def margins(self, side: Side, at: Arguments) -> Array:
        """While the motion slides, those of the surface itself are not watched. While it is free,
        `-r` and `s` are not.
        """
        margins = self.fn.jitted_margins(side.held, at)
        if not self.can_slide:
            return margins
        on_surface = side.on_surface[self.fn.owners]
        exits = self._if_sliding(side, at, _BothSides.exits, lambda: jnp.ones(2, margins.dtype))
        return jnp.concatenate([jnp.where(on_surface, 1, margins), exits])

    def beside(self, side: Side, at: Arguments) -> tuple[Array, Array]:
        """A state just on the held side of the sliding surface, and one just across it. They are
        clear of rounding, and yet too near for another surface to lie between.
        """
        both = self._both_sides(side, at)
        info = jnp.finfo(at.y.dtype)
        jump = both.g - both.f
        on = both.onto_surface(at.y)
        time_scale = abs(at.y).max() / abs(jump).max() + abs(at.t)
        # The time for which the jump has to act, to move the state by more than its rounding.
        lapse = float(info.eps) ** CLEAR_OF_ROUNDING * time_scale
        offset = jump * (lapse + math.sqrt(info.tiny))
        # The held side of `sign` may be its zero, which has no width.
        differs = self.fn.outcomes(at._replace(y=on + offset), side.held) != side.held
        is_thin = (differs & side.on_surface).any()
        return jnp.where(is_thin, at.y, on + offset), on - offset

    def flip(self, side: Side, at: Arguments, fired: Array, root: Array) -> tuple[Side, Array]:
        """The side after the `fired` margins reach zero, and whether the field is continuous there.

        `root` is the index of one that is at its root, or is out of range if none is.

            motion    at its root                        so it    and then is
            -------   --------------------------------   ------   ----------------------------------
            free      a switch, where the field jumps    sticks   sliding between the old outcomes
                      and leads back: `s > 0`                     and the flipped ones
            free      any other switch, or none          crosses  free, with the flipped outcomes
            sliding   `-r`                               leaves   free, on the held side
            sliding   `s`                                leaves   free, across the surface
            sliding   a switch on another surface        crosses  sliding, with that switch flipped
                                                                  on both sides
            sliding   none, but a switch has fired       crosses  the same
            sliding   none, and only `-r` or `s` has     leaves   as at its root

        If both `-r` and `s` have fired, the motion leaves on the held side.
        """
        is_sliding = side.is_sliding
        flips = self._flipping(side, at, fired, root)
        flipped = self._outcomes_after(side, at, flips, root)
        g = self._field_across(side.held, flipped, at)
        f = self._field(side.held, at)
        smooth = is_continuous(f, g) & ~is_sliding
        crossed = side.crossed(flipped)
        if not self.can_slide:
            return crossed, smooth

        sticks = self._leads_back(side, at, g, root) & ~is_sliding & ~smooth
        stuck = Side(side.held, flipped, root)
        leaves = self._leaves(fired, flips, root)
        left = Side.free(jnp.where(fired[self._first_exit], side.held, side.across))

        def choose(if_stuck: Array, if_left: Array, if_crossed: Array) -> Array:
            return jnp.where(sticks, if_stuck, jnp.where(leaves, if_left, if_crossed))

        return jax.tree.map(choose, stuck, left, crossed), smooth

    def _flipping(self, side: Side, at: Arguments, fired: Array, root: Array) -> Array:
        """Which of the function's margins flip in this turn.

        Those on the root's surface flip together, as the field with only some of them flipped is
        never met. The others flip in later turns, as each surface has its own saltation matrix. If
        no margin is at its root, all that fired flip.
        """
        has_no_root = root >= self._margin_count
        fired_switches = fired[: self._first_exit]
        if self.can_slide:
            with_root = share_surface(self.fn, side.held, at, root)
        else:
            with_root = np.arange(self._first_exit) == root
        return fired_switches & (has_no_root | with_root)

    def _outcomes_after(self, side: Side, at: Arguments, flips: Array, root: Array) -> Array:
        """The outcomes once these margins have flipped, with all that follows at that instant."""
        flipped = self.fn.flipped(side.held, at, flips)
        if self.can_slide and self.fn.may_rest.any():
            flipped = self.fn.flipped(flipped, at, self._set_off(side, flipped, at, root))
        return self.fn.settled(flipped, at)

    def _set_off(self, side: Side, flipped: Array, at: Arguments, root: Array) -> Array:
        """The margins that rested on zero until this flip, and now fall through it with the root's.
        They flip with it, so that the motion can slide on the edge of a dead zone.
        """
        velocity = self(side, at)
        old, old_rates = self._rates(side.held, at, velocity)
        new, new_rates = self._rates(flipped, at, velocity)
        # It reaches zero no later than the root's does, give or take a factor of two for rounding.
        soon_enough = new * abs(old_rates[root]) <= -2 * new_rates * abs(old[root])
        return self.fn.resting(side.held, at) & (new_rates < 0) & soon_enough

    def _leads_back(self, side: Side, at: Arguments, g: Array, root: Array) -> Array:
        """Whether the root is a switch's, and the field `g` across its surface has `s > 0`."""
        _, rates = self._rates(side.held, at, g)
        returns = rates[root] > 0
        return (root < self._first_exit) & returns

    def _leaves(self, fired: Array, flips: Array, root: Array) -> Array:
        """Whether sliding ends: `-r` or `s` is at its root, or has fired while no switch flips."""
        is_exit = (root == self._first_exit) | (root == self._first_exit + 1)
        only_exits = fired[self._first_exit :].any() & ~flips.any()
        return is_exit | only_exits

    def _if_sliding(
        self,
        side: Side,
        at: Arguments,
        sliding: Callable[[_BothSides], Array],
        free: Callable[[], Array],
    ) -> Array:
        if not self.can_slide:
            return free()
        return lax.cond(side.is_sliding, lambda: sliding(self._both_sides(side, at)), free)

    def _both_sides(self, side: Side, at: Arguments) -> _BothSides:
        f = self._field(side.held, at)
        g = self._field_across(side.held, side.across, at)
        margins, r = self._rates(side.held, at, f)
        _, s = self._rates(side.held, at, g)
        return _BothSides(f, g, r[side.surface], s[side.surface], margins[side.surface])

    def _field_across(self, held: Array, flipped: Array, at: Arguments) -> Array:
        """The field once the outcomes have flipped."""
        return self._field(self.fn.with_nested_free(flipped, held), at)

    def _rates(self, held: Array, at: Arguments, velocity: Array) -> tuple[Array, Array]:
        """The margins, and their rates along a flow with this velocity."""
        return self.fn.changes(held, at, jnp.ones_like(at.t), velocity)
