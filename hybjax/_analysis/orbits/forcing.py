"""Times that a forcing or a clock cannot tell apart, as they differ by whole periods."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import Level, NextTick
from ..._atlas.section import AtBoundary, Section
from ..._engine.pointwise import epochs_by_patch, level, nearest_tick, tick_near

# A start within this share of a clock's period from a tick is taken to be at the tick.
_NEAR_A_TICK = 0.1


def whole_periods(duration: Array, period: Array) -> Float[Array, ""]:
    """The multiple of the period that is nearest to the duration, and at least one period."""
    return jnp.maximum(nearest_tick(duration, period), period)


def snap_to_tick(
    atlas: Atlas, section: Section, t: Array, y: PyTree, args: Any
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The tick of the section's clock that is near `t`, and whether `t` is between ticks instead.

    If it is, `t` comes back as it was.
    """
    clock = section.fn
    if isinstance(clock, AtBoundary):
        epoch, y = epochs_by_patch(atlas, (t, y, args), t, y)[atlas.index(str(section.patch))]
        clock = epoch.patch.boundaries[clock.boundary].fn
        args = epoch.args
    assert isinstance(clock, NextTick)

    def as_time(value: Level) -> Array:
        return jnp.asarray(level(value, t, y, args), t.dtype)

    period = as_time(clock.period)
    tick = tick_near(clock, t, as_time)
    between_ticks = jnp.abs(t - tick) > _NEAR_A_TICK * period
    return jnp.where(between_ticks, t, tick), between_ticks
