"""What a run stores when an epoch begins, and how the patch's functions get it back.

That is the arrays that `on_entry` makes, and each boundary's *level*: its target, duration or
next tick. Whatever `on_entry` merely passes on stays a parameter, so a network's weights are not
copied into the state of every run, and an input from another part stays live.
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

    def __init__(self, name: str, patch: Patch, has_inputs: bool = False):
        """`has_inputs` says that its `args` may change during an epoch."""
        self.name = name
        self.patch = patch
        self.has_inputs = has_inputs
        # Of what `on_entry` returns: its structure, whether it made each leaf, the place in `args`
        # of each that comes from there, and the leaves that it did not make, or else None.
        self._structure: Any = None
        self._is_made: list[bool] = []
        self._places: list[int | None] = []
        self._passed_on: list[Any] = []

    def evaluator(self, label: str | None = None) -> Evaluator:
        """That of the patch's own functions, or of those of the named boundary."""
        return Evaluator(place_of(self.name, label))

    def compute(self, t: Array, y: PyTree, given: Any) -> OnEntry:
        """What to store for an epoch that begins at this point, with these `args`."""
        args = self.evaluator().enter(self.patch, t, y, given)
        made = [] if self.patch.on_entry is None else self._separate(args, given)
        levels = {label: self._level(label, t, y, args) for label in self.patch.boundaries}
        return OnEntry(made, {label: x for label, x in levels.items() if x is not None})

    def _separate(self, args: Any, given: Any) -> list[Array]:
        """The leaves that `on_entry` made. The others are remembered for `args`."""
        leaves, self._structure = jax.tree.flatten(args)
        # While jit is disabled this is called again, on numbers, so the first answer is kept.
        if not self._is_made:
            places = {id(x): place for place, x in enumerate(jax.tree.leaves(given))}
            known = places.keys() | map(id, jax.tree.leaves(self.patch))
            self._is_made = [not is_concrete(x) and id(x) not in known for x in leaves]
            self._places = [places.get(id(x)) for x in leaves]
        flagged = list(zip(leaves, self._is_made, strict=True))
        self._passed_on = [None if is_made else x for x, is_made in flagged]
        return [x for x, is_made in flagged if is_made]

    def _level(self, label: str, t: Array, y: PyTree, args: Any) -> Any:
        """What a boundary fixes on entry, or None. A schedule that is a function keeps the entry
        point, from which `ScheduledGuard.times` computes its times, unless its `args` may change.
        """
        boundary = self.patch.boundaries[label]
        evaluator = self.evaluator(label)
        if isinstance(boundary.fn, NextTick):
            return next_tick(t, *evaluator.clock(boundary.fn, t, y, args))
        if not isinstance(boundary.fn, Schedule):
            return evaluator.level(boundary, t, y, args)
        if not callable(boundary.fn.times):
            return None
        return evaluator.times(boundary.fn, t, y, args) if self.has_inputs else (t, flowing(y))

    def args(self, stored: OnEntry, given: Any) -> Any:
        """The `args` of this patch's functions during the epoch, if the run's are now these."""
        if self.patch.on_entry is None:
            return given
        made = iter(stored.made)
        present = jax.tree.leaves(given)
        leaves = [
            next(made) if x is None else x if place is None else present[place]
            for x, place in zip(self._passed_on, self._places, strict=True)
        ]
        return self._structure.unflatten(leaves)

    def guard(
        self,
        label: str,
        stored: OnEntry,
        scheduled_times: dict[str, ScheduledTime],
        t: Array,
        y: PyTree,
        age: Array,
        args: Any,
    ) -> Array:
        """The named guard minus its target, or for a timed one the time left."""
        boundary = self.patch.boundaries[label]
        key = schedule_key(label, boundary.fn)
        if key:
            return scheduled_times[key].next - t
        if isinstance(boundary.fn, NextTick):
            return stored.levels[label] - t
        level = stored.levels.get(label)
        return self.evaluator(label).guard(boundary, level, age, t, y, args)
