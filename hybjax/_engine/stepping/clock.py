"""Time in twice the working precision.

Steps and epochs keep their full precision however far the run is from t = 0, and rounding
does not build up over millions of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.tolerances import EQUAL

# Both are in units of `Clock.resolution`. Two times so far apart surely differ as floats, so the
# user's functions can tell them apart.
DISTINCT = 2
# And two that were computed in different ways are one instant if they are no further apart.
INSTANT = EQUAL


class Clock(NamedTuple):
    """The time `t + rest`, where `t` is the nearest float."""

    t: Array
    rest: Array

    @staticmethod
    def at(t: Array) -> "Clock":
        return Clock(t, jnp.zeros_like(t))

    def advance(self, dt: Array) -> "Clock":
        """The time `dt` later. Knuth's two-sum keeps in `rest` what the rounding of `t` loses."""
        step = dt + self.rest
        t = self.t + step
        taken = t - self.t
        return Clock(t, (self.t - (t - taken)) + (step - taken))

    def since(self, other: "Clock") -> Array:
        return (self.t - other.t) + (self.rest - other.rest)

    def resolution(self) -> Array:
        """Two ulps of `t`. The user's functions see only `t`, so they resolve no shorter time."""
        return 2 * float(jnp.finfo(self.t.dtype).eps) * jnp.abs(self.t)
