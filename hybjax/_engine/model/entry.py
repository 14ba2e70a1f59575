"""What a run stores when an epoch begins, and how the patch's functions get it back.

That is the arrays that `on_entry` makes, and each boundary's *level*: its target, duration or
next tick. Whatever `on_entry` merely passes on stays a parameter, so a network's weights are not
copied into the state of every run.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Patch, place_of
from ..._atlas.boundary import Deadline, NextTick, Schedule
from ..._atlas.state import flowing
from ..._internals import is_concrete
from .context import OnEntry, ScheduledTime
from .evaluator import Evaluator

# A tick within this many roundings of the present time has passed.
TICK_ROUNDING = 4


def next_tick(t: Array, period: Array, offset: Array) -> Array:
    """The first tick after `t`, beyond rounding. NaN if there is none."""
    now, fixed_period, fixed_offset = jax.lax.stop_gradient((t, period, offset))

    # The `where` keeps XLA from fusing this product with a sum. The tick has to round as it does
    # in its guard, or one could count as past here and as not yet due there.
    def tick(count: Array, period: Array, offset: Array) -> Array:
        return jnp.where(fixed_period > 0, count * period, jnp.nan) + offset

    nearest = jnp.round((now - fixed_offset) / fixed_period)
    wait = tick(nearest, fixed_period, fixed_offset) - now
    is_ahead = wait > TICK_ROUNDING * jnp.finfo(t.dtype).eps * jnp.abs(now)
    return tick(jnp.where(is_ahead, nearest, nearest + 1), period, offset)


def schedule_key(label: str, fn: Any) -> str:
    """The key of a guard's `ScheduledTime`, or "" if it has none."""
    kinds = {Schedule: f"at {label}", Deadline: f"after {label}"}
    return kinds.get(type(fn), "")


class Entry:
    """The entry into one patch. Trace `compute` before using `args` or `guard`."""

    def __init__(self, name: str, patch: Patch, args: Any):
        self.name = name
        self.patch = patch
        self._run_args = args
        # Of what `on_entry` returns: its structure, whether it made each leaf, and the leaves that
        # it passed on, with None in the place of the others.
        self._structure: Any = None
        self._is_made: list[bool] = []
        self._passed_on: list[Any] = []

    def evaluator(self, label: str | None = None) -> Evaluator:
        """That of the patch's own functions, or of those of the named boundary."""
        return Evaluator(place_of(self.name, label))

    def compute(self, t: Array, y: PyTree) -> OnEntry:
        """What to store for an epoch that begins at this point."""
        args = self.evaluator().enter(self.patch, t, y, self._run_args)
        made = [] if self.patch.on_entry is None else self._separate(args)
        levels = {label: self._level(label, t, y, args) for label in self.patch.boundaries}
        return OnEntry(made, {label: x for label, x in levels.items() if x is not None})

    def _separate(self, args: Any) -> list[Array]:
        """The leaves that `on_entry` made. The others are remembered for `args`."""
        leaves, self._structure = jax.tree.flatten(args)
        # While jit is disabled this is called again, on numbers, so the first answer is kept.
        if not self._is_made:
            given = {id(x) for x in jax.tree.leaves((self._run_args, self.patch))}
            self._is_made = [not is_concrete(x) and id(x) not in given for x in leaves]
        flagged = list(zip(leaves, self._is_made, strict=True))
        self._passed_on = [None if is_made else x for x, is_made in flagged]
        return [x for x, is_made in flagged if is_made]

    def _level(self, label: str, t: Array, y: PyTree, args: Any) -> Any:
        """What a boundary fixes on entry, or None. A schedule that is a function keeps the entry
        point, from which `ScheduledGuard.times` computes its times.
        """
        boundary = self.patch.boundaries[label]
        evaluator = self.evaluator(label)
        if isinstance(boundary.fn, NextTick):
            return next_tick(t, *evaluator.clock(boundary.fn, t, y, args))
        if isinstance(boundary.fn, Schedule):
            return (t, flowing(y)) if callable(boundary.fn.times) else None
        return evaluator.level(boundary, t, y, args)

    def args(self, stored: OnEntry) -> Any:
        """The `args` of this patch's functions during the epoch."""
        if self.patch.on_entry is None:
            return self._run_args
        made = iter(stored.made)
        return self._structure.unflatten([next(made) if x is None else x for x in self._passed_on])

    def guard(
        self,
        label: str,
        stored: OnEntry,
        scheduled_times: dict[str, ScheduledTime],
        t: Array,
        y: PyTree,
        age: Array,
    ) -> Array:
        """The named guard minus its target, or for a timed one the time left."""
        boundary = self.patch.boundaries[label]
        key = schedule_key(label, boundary.fn)
        if key:
            return scheduled_times[key].next - t
        if isinstance(boundary.fn, NextTick):
            return stored.levels[label] - t
        level = stored.levels.get(label)
        return self.evaluator(label).guard(boundary, level, age, t, y, self.args(stored))
