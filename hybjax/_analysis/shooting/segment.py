"""One segment of a cycle: what it starts from, and the event at which it may end.

A segment's event is not searched for. The mesh says which it is, and it is applied at the segment's
end whatever its guard's value there. The equations then ask that this value be zero.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import Boundary, Trigger
from ..._atlas.transition import Transition, branches
from ..._engine.pointwise import EnteredPatch, guard, is_timed, slack
from ..._numerics.tolerances import ERROR_GROWTH


class Node(NamedTuple):
    """All that decides the motion from the start of a segment.

    Attributes:
        t, x: the time and the flattened state.
        age, entry: how long ago its epoch began, and the flattened state then.
    """

    t: Float[Array, ""]
    age: Float[Array, ""]
    x: Float[Array, " n"]
    entry: Float[Array, " n"]


class Plan(NamedTuple):
    """One segment's row of the `Mesh`: where it runs, and how it is meant to end."""

    patch: Int[Array, ""]
    ending: Int[Array, ""]
    fired: Bool[Array, " elements"]
    instant: Bool[Array, ""]


class SegmentEnd(NamedTuple):
    """What happens at the end of a segment.

    Attributes:
        after: the flattened state after any reset.
        condition: what is zero if the duration is right. For a segment that ends `MIDWAY` it is
            the duration, from which the equations subtract that of the next.
        to: the index of the next patch, or -1 if the run would end.
    """

    after: Float[Array, " n"]
    condition: Float[Array, ""]
    to: Int[Array, ""]

    @property
    def floats(self) -> tuple[Array, Array]:
        """The parts that enter the equations."""
        return self.after, self.condition


class Arrival(NamedTuple):
    """The state before a segment's end, that end, and whether the run succeeded."""

    before: Float[Array, " n"]
    end: SegmentEnd
    ok: Bool[Array, ""]


def epoch_starts(
    endings: Int[Array, " segments"],
) -> tuple[Int[Array, " segments"], Bool[Array, " segments"]]:
    """For each segment, the one with which its epoch began, and whether that was a period earlier.

    In a cycle with no event at all, the first segment stands for the start of the epoch.
    """
    follows_event = jnp.roll(endings, 1) >= 0
    latest = jax.lax.cummax(jnp.where(follows_event, jnp.arange(len(endings)), -1))
    first = jnp.maximum(jnp.where(latest < 0, latest[-1], latest), 0)
    return first, (latest < 0) & (latest[-1] >= 0)


def fired_mask(plan: Plan, shape: tuple[int, ...]) -> Bool[Array, "..."]:
    """The elements of a guard of this shape that fire at the segment's end."""
    return plan.fired[: math.prod(shape)].reshape(shape) if shape else jnp.array(True)


def event_condition(
    epoch: EnteredPatch,
    boundary: Boundary | Trigger,
    plan: Plan,
    t: Array,
    y: PyTree,
    duration: Array,
    tolerances: tuple[Array, Array],
) -> tuple[Float[Array, ""], Bool[Array, "..."]]:
    """What is zero if the event comes at this point, and the elements of its guard that fire."""
    values = guard(epoch, boundary, t, y)
    fired = fired_mask(plan, values.shape)
    root = jnp.argmax(fired)
    condition = values.ravel()[root]
    if isinstance(boundary, Boundary) and not is_timed(boundary):
        # A reset that lands beyond a boundary fires it at once.
        rtol, atol = tolerances
        margin = slack(epoch, boundary, t, y, ERROR_GROWTH * rtol, ERROR_GROWTH * atol)
        beyond = plan.instant & (values < -margin).ravel()[root]
        condition = jnp.where(beyond, duration, condition)
    return condition, fired


def destinations(atlas: Atlas, boundary: Boundary | Trigger) -> list[int]:
    """The patch to which each of the boundary's transitions leads, and last that if none applies.

    It is -1 wherever the run would end.
    """
    ways = branches(boundary.transition)
    return [atlas.index(way.to) if isinstance(way, Transition) else -1 for way in ways] + [-1]
