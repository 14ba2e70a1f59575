"""Which guard fires in a turn."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..model.system import System


class Choice(NamedTuple):
    """The guard that fires in this turn.

    Attributes:
        active, guard: whether one does, and its number or -1.
        fired, located: its components that are due, and those of them that are at a root.
        lead: the first located component, which gives the event's time. Out of range if none is.
        early: whether it is a field's switch that flips just before an event or the run's end.
    """

    active: Array
    guard: Array
    fired: Array
    located: Array
    lead: Array
    early: Array

    def at_lead(self, system: System, values: Array) -> Array:
        """The lead's element of a guard vector, or 0 if there is no lead."""
        return jnp.where(system.components == self.lead, values, 0).sum(dtype=values.dtype)
