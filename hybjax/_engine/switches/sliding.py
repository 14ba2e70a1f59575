"""A field with switches, as a function of its `Side`: free, or sliding on some of their surfaces.

`mixture` has the mathematics of sliding, and `sticking` says how the side changes at a flip.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._compile import subroutine
from .holding import Arguments, HeldFunction
from .mixture import MOST_SURFACES, Expansion, Mixture, Side, at_corners, corners_of, crossed, mix


def at_corner(fn: HeldFunction, side: Side, corner: Array) -> Array:
    """The function's outcomes at a corner. A nested switch is held only on the near side of all."""
    is_crossed = crossed(side.slots, corner)
    outcomes = jnp.where(is_crossed, side.across, side.held)
    is_watched = (side.slots >= 0) | ~is_crossed.any()
    return jnp.where(is_watched, outcomes, fn.with_nested_free(outcomes, side.held))


class SwitchedField:
    """Its margins are the function's, and then the `exits` of each slot.

    Attributes:
        may_slide: the margins that depend on the state and are more than a kink.
        capacity: the number of slots, which is 0 if the motion cannot slide.
    """

    def __init__(self, fn: HeldFunction, size: int):
        self.fn = fn
        self.may_slide = fn.in_state & fn.of_jump
        # A switch may be written many times over. It is enough to have a slot for each element
        # of the state and each pair of them, and two for a single element.
        most = min(max(size * (size + 1) // 2, 2), MOST_SURFACES)
        self.capacity = min(len(set(fn.owners[self.may_slide])), most)
        self.value = fn.jitted
        self.mixture = subroutine(self._mixture)

    def start(self, at: Arguments) -> Side:
        """Free motion, with the true outcomes."""
        return Side.free(self.fn.outcomes(at), self.capacity)

    def __call__(self, side: Side, at: Arguments) -> Array:
        return self._if_sliding(side, at, lambda x: x.f, lambda: self.value(side.held, at))

    def project(self, side: Side, at: Arguments) -> Array:
        """The state, moved back onto the surfaces on which the motion slides."""
        return self._if_sliding(side, at, lambda x: at.y + x.onto_surfaces, lambda: at.y)

    def margins(self, side: Side, at: Arguments) -> Array:
        """Those of a surface on which the motion slides are not watched, and its exits are."""
        margins = self.fn.jitted_margins(side.held, at)
        if not self.capacity:
            return margins
        closed = jnp.ones(2 * self.capacity, margins.dtype)
        exits = self._if_sliding(side, at, lambda x: x.exits, lambda: closed)
        return jnp.concatenate([jnp.where(side.slots[self.fn.owners] >= 0, 1, margins), exits])

    def rates(self, held: Array, at: Arguments, velocity: Array) -> tuple[Array, Array]:
        """The margins, and their rates along a flow with this velocity."""
        return self.fn.changes(held, at, jnp.ones_like(at.t), velocity)

    def at_corner(self, side: Side, at: Arguments, corner: Array) -> Array:
        return self.value(at_corner(self.fn, side, corner), at)

    def expansions(self, side: Side, at: Arguments) -> tuple[Expansion, Expansion]:
        """Those of the field, and of the rates of the slots' leaders."""

        def field_and_rates(corner: Array) -> tuple[Array, Array]:
            f = self.at_corner(side, at, corner)
            _, rates = self.rates(side.held, at, f)
            return f, jnp.where(side.occupied, rates[side.leaders], 0)

        corners = corners_of(side)
        needed = corners.any(1).at[0].set(True)
        fields, rates = at_corners(field_and_rates, corners, needed)
        return Expansion.of(fields, side, needed), Expansion.of(rates, side, needed)

    def _mixture(self, side: Side, at: Arguments) -> Mixture:
        margins = jnp.where(side.occupied, self.fn.jitted_margins(side.held, at)[side.leaders], 0)
        return mix(side, *self.expansions(side, at), margins)

    def _if_sliding(
        self,
        side: Side,
        at: Arguments,
        sliding: Callable[[Mixture], Array],
        free: Callable[[], Array],
    ) -> Array:
        if not self.capacity:
            return free()
        return lax.cond(side.is_sliding, lambda: sliding(self.mixture(side, at)), free)
