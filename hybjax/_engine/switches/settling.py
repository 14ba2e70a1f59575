"""Kinks on which the motion settles, as it does on that of a one-way damper.

There the margin wavers about zero within the error of the steps, and would flip without end. So a
switch whose function does not jump, and that is crossed too slowly for the steps to tell, gets an
*offset*: its margins then reach zero only a few tolerances beyond their surface. Its next flip
takes the offset away, unless that is as slow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics.tolerances import EQUAL
from .holding import Arguments, HeldFunction

# Two values that differ by fewer roundings than this are the two sides of a kink, not of a jump.
_CONTINUITY = 2 * EQUAL
# Nor is it a jump if it is within so many times its own change over the displacement.
_VARIATION = 4


class Crossing(NamedTuple):
    """What the engine has read at a flip. The vectors are over one function's margins.

    Attributes:
        fired: those that flip.
        root: the index of one that is at its root, or out of range if none is.
        on_zero, bands: those that cannot be told from zero, and how near to it that is.
        offsets: as they are before the flip.
        is_slow: whether all that fire move by at most an offset in a step.
        displacements: two changes of the state, of the size that an offset is to allow.
    """

    fired: Any
    root: Any
    on_zero: Any
    bands: Any
    offsets: Any
    is_slow: Any
    displacements: Any

    def within(self, margins: slice) -> "Crossing":
        return self._replace(
            fired=self.fired[margins],
            root=self.root - margins.start,
            on_zero=self.on_zero[margins],
            bands=self.bands[margins],
            offsets=self.offsets[margins],
        )


def continuity(
    fn: HeldFunction, old: Array, new: Array, at: Arguments, crossing: Crossing
) -> tuple[Array, Array]:
    """Whether the function is continuous as its outcomes flip, and its margins' offsets then."""
    across = fn.with_nested_free(new, old)

    def sample(displacement: Array) -> tuple[Array, Array, Array]:
        moved = at._replace(y=at.y + displacement)
        before = fn.jitted(old, moved).ravel()
        return before, fn.jitted(across, moved).ravel() - before, fn.jitted_margins(new, moved)

    value, jump, margins = sample(jnp.zeros_like(at.y))
    rounding = _CONTINUITY * jnp.finfo(jump.dtype).eps * abs(value).max()
    has_flipped = (new != old)[fn.owners]
    plain = (abs(jump) <= rounding).all(), jnp.where(has_flipped, 0, crossing.offsets)
    if not np.any(fn.in_state):
        return plain

    def slowly() -> tuple[Array, Array]:
        _, jumps, moved = lax.map(sample, crossing.displacements)
        is_kink = (abs(jump) <= rounding + _VARIATION * abs(jumps - jump[None]).max(0)).all()
        offsets = fn.of_switches(abs(moved - margins[None]).max(0))[fn.owners]
        return is_kink, jnp.where(has_flipped & is_kink, offsets, plain[1])

    return lax.cond(crossing.is_slow, slowly, lambda: plain)
