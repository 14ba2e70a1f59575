"""What a patch computes when an epoch begins, and how its functions get it back.

That is the arrays that `on_entry` makes, and each boundary's *level*: its target, duration or
next tick. Whatever `on_entry` merely passes on stays a parameter, so a network's weights are not
copied into the state of every run.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Patch, place_of
from ..._atlas.boundary import Boundary, Deadline, NextTick, Schedule, TimeLeft
from ..._atlas.state import flowing
from ..._internals import is_concrete
from . import calls
from .context import OnEntry

# A tick within this many roundings of the present time has passed.
TICK_ROUNDING = 4


def next_tick(clock: NextTick, place: str, t: Array, y: PyTree, args: Any) -> Array:
    """The first tick after `t`, beyond rounding. NaN if there is none."""
    period = _scalar(clock.period, f"{place}: the period", t, y, args)
    offset = _scalar(
        0 if clock.offset is None else clock.offset, f"{place}: the offset", t, y, args
    )
    now, length, start = jax.lax.stop_gradient((t, period, offset))

    # The `where` keeps XLA from fusing this product with a sum. The tick has to round as it does
    # in its guard, or one could count as past here and as not yet due there.
    def tick(count, period, offset):
        return jnp.where(length > 0, count * period, jnp.nan) + offset

    count = jnp.round((now - start) / length)
    ahead = tick(count, length, start) - now > TICK_ROUNDING * jnp.finfo(t.dtype).eps * jnp.abs(now)
    return tick(jnp.where(ahead, count, count + 1), period, offset)


def _scalar(level: Any, what: str, t: Array, y: PyTree, args: Any) -> Array:
    return calls.fit(calls.number(level, what, t, y, args), (), what)


def schedule_key(label: str, fn: Any) -> str:
    """The key of a guard's `ScheduledTime`, or "" if it has none."""
    kinds = {Schedule: f"at {label}", Deadline: f"after {label}"}
    return kinds.get(type(fn), "")


class Entry:
    """The entry into one patch. Trace `compute` before using the other methods."""

    def __init__(self, name: str, patch: Patch, args: Any):
        self.name = name
        self.patch = patch
        self._args = args
        self._rebuild: Callable[[list[Array]], Any] = lambda _: args
        self._new: list[bool] = []

    def compute(self, t: Array, y: PyTree) -> OnEntry:
        args = self._args
        made = []
        if self.patch.on_entry is not None:
            what = f"{place_of(self.name)}: on_entry"
            args = calls.invoke(self.patch.on_entry, what, t, y, args, None)
            made = self._separate(args)
        levels = {
            label: self._level(label, boundary, t, y, args)
            for label, boundary in self.patch.boundaries.items()
        }
        return OnEntry(made, {label: x for label, x in levels.items() if x is not None})

    def _separate(self, args: Any) -> list[Array]:
        """The leaves that `on_entry` computed. Sets `_rebuild`, which puts them among the rest."""
        given = {id(x) for x in jax.tree.leaves((self._args, self.patch))}
        leaves, structure = jax.tree.flatten(args)
        # While jit is disabled this is called again, on numbers, so the first answer is kept.
        new = self._new = self._new or [not is_concrete(x) and id(x) not in given for x in leaves]
        fixed = [None if is_new else x for x, is_new in zip(leaves, new, strict=True)]

        def rebuild(made: list[Array]) -> Any:
            remaining = iter(made)
            return structure.unflatten([next(remaining) if x is None else x for x in fixed])

        self._rebuild = rebuild
        return [x for x, is_new in zip(leaves, new, strict=True) if is_new]

    def _level(self, label: str, boundary: Any, t: Array, y: PyTree, args: Any) -> Any:
        """What a boundary fixes on entry, or None. A schedule that is a function keeps the entry
        point, from which `ScheduledGuard.times` computes its times.
        """
        place = place_of(self.name, label)
        fn = boundary.fn
        if isinstance(fn, NextTick):
            return next_tick(fn, place, t, y, args)
        if isinstance(fn, Schedule):
            return (t, flowing(y)) if callable(fn.times) else None
        if isinstance(fn, TimeLeft):
            return _scalar(fn.duration, f"{place}: the duration", t, y, args)
        if isinstance(boundary, Boundary) and callable(boundary.target):
            return calls.number(boundary.target, f"{place}: the target", t, y, args)
        return None

    def args(self, stored: OnEntry) -> Any:
        """The `args` of this patch's functions during the epoch."""
        return self._rebuild(stored.made)

    def guard(
        self, label: str, stored: OnEntry, scheduled_times: dict, t: Array, age: Array, y: PyTree
    ) -> Array:
        """The named guard minus its target, or for a timed one the time left."""
        boundary = self.patch.boundaries[label]
        place = place_of(self.name, label)
        level: Any = stored.levels.get(label)
        if name := schedule_key(label, boundary.fn):
            return scheduled_times[name].next - t
        if isinstance(boundary.fn, NextTick | TimeLeft):
            return level - (age if isinstance(boundary.fn, TimeLeft) else t)
        value = calls.number(boundary.fn, f"{place}: the function", t, y, self.args(stored))
        if not isinstance(boundary, Boundary):
            return value
        what = f"{place}: the target"
        target = calls.number(boundary.target, what, t, y, None) if level is None else level
        return value - calls.fit(target, value.shape, what)
