"""Guards that fire at a known time: schedules (`hj.at`) and deadlines (`hj.after` since "patch").

However long a schedule is, it is one component of the guard vector: the wait for its next time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._atlas.boundary import Deadline, Schedule
from ..._atlas.state import with_flowing
from .context import Context, ScheduledTime
from .entry import TICK_ROUNDING, Entry, schedule_key

# By `schedule_key`.
ScheduledTimes = dict[str, ScheduledTime]

# This many times `eps |t|` always rounds to one ulp of `t`.
_ONE_ULP = 0.6
# The event that entered a patch may be late by so many roundings, so a scheduled time that is no
# further in the past still fires.
_LATE_ENTRY = 2 * TICK_ROUNDING


def first_scheduled_time(t0: Array, fires_at_start: bool) -> ScheduledTime:
    """The state of a schedule at the start of a run."""
    t0 = jax.lax.stop_gradient(t0)
    info = jnp.finfo(t0.dtype)
    just_before = t0 - jnp.maximum(_ONE_ULP * info.eps * abs(t0), info.tiny)
    last = just_before if fires_at_start else t0
    return ScheduledTime(next=jnp.zeros_like(t0), last=last, only=jnp.int32(-1))


class ScheduledGuard:
    """One schedule or deadline of one patch."""

    def __init__(self, entry: Entry, patch: int, label: str, args: Callable[[Context], Any]):
        """`args` gives those of the patch's functions."""
        self._args = args
        self.entry = entry
        self.patch = patch
        self.label = label
        self.fn = entry.patch.boundaries[label].fn
        self.key = schedule_key(label, self.fn)

    def times(self, context: Context, t: Array, y: PyTree) -> Array:
        """All its times. Computing them again from the entry point is cheaper than storing them."""
        if not isinstance(self.fn, Schedule):
            return context.scheduled_times[self.key].next
        stored = context.entries[self.patch]
        if callable(self.fn.times) and self.entry.has_inputs:
            return stored.levels[self.label]
        if callable(self.fn.times):
            t, y_on_entry = stored.levels[self.label]
            y = with_flowing(y, y_on_entry)
        return self.entry.evaluator(self.label).times(self.fn, t, y, self._args(context))

    def _with(self, context: Context, **changes: Array) -> ScheduledTimes:
        own = context.scheduled_times[self.key]
        return context.scheduled_times | {self.key: own._replace(**changes)}

    def renewed(self, context: Context, t: Array, y: PyTree, again: Array) -> ScheduledTimes:
        """The scheduled times on entering the patch. With `again`, it was entered from itself."""
        own = context.scheduled_times[self.key]
        if isinstance(self.fn, Deadline):
            end = t + context.entries[self.patch].levels[self.label]
            return self._with(context, next=jnp.where(again, own.next, end))
        # The infinity is the next time of a schedule that has none left.
        times = jnp.append(self.times(context, t, y).ravel(), jnp.full(1, jnp.inf, t.dtype))
        earliest = t - _LATE_ENTRY * jnp.finfo(t.dtype).eps * abs(t)
        is_past = (times <= own.last) | (times < earliest)
        ahead = jnp.where(is_past, jnp.inf, times)
        # `argmin` picks a NaN if there is one, so that the run fails on it.
        return self._with(context, next=ahead[jnp.argmin(ahead)])

    def after_firing(self, context: Context) -> ScheduledTimes:
        """The scheduled times after this one has fired."""
        due = jax.lax.stop_gradient(context.scheduled_times[self.key].next)
        return self._with(context, next=jnp.full_like(due, jnp.inf), last=due)

    def mask(self, context: Context, t: Array, y: PyTree) -> Bool[Array, "..."]:
        """The times that are due."""
        own = context.scheduled_times[self.key]
        times = self.times(context, t, y)
        index = jnp.arange(times.size, dtype=jnp.int32).reshape(times.shape)
        return jnp.where(own.only < 0, times == own.next, index == own.only)

    def repeat(
        self, context: Context, t: Array, y: PyTree, k: Array
    ) -> tuple[ScheduledTimes, Array]:
        """Equal times fire as one event. This gives the scheduled times as if only the `k`-th of
        the duplicates were due, and whether there is such a one. See `maps._firing_apart`.
        """
        # The count starts at 1, and the first of the equal times is not a duplicate.
        count = jnp.cumsum(self.mask(context, t, y).ravel(), dtype=jnp.int32)
        wanted = count == k + 2
        index = jnp.argmax(wanted).astype(jnp.int32)
        time = self.times(context, t, y).ravel()[index]
        return self._with(context, next=time, only=index), wanted.any()


def scheduled_guards(entry: Entry, patch: int, args: Callable) -> dict[str, ScheduledGuard]:
    """The schedules and deadlines of a patch, by name."""
    return {
        label: ScheduledGuard(entry, patch, label, args)
        for label, boundary in entry.patch.boundaries.items()
        if isinstance(boundary.fn, Schedule | Deadline)
    }
