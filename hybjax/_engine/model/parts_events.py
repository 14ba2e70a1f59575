"""What a system of parts does at an event: its `when`s, resets and entries.

Each function takes the number of a guard or an action of the whole system. Every part is then
called with its own number for that, which is -1 in all but one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._numerics.lockstep import select
from .adapter import INTEGER
from .atlas import Functions, Shared
from .connection import AllInputs
from .context import Context
from .functions import TracedFunction
from .groups import Group, PartView
from .layout import Leaves, Vector
from .schedules import ScheduledTimes

_FLAG = jax.ShapeDtypeStruct((), bool)


class PartEvents:
    """Traces the functions of these names in `TracedAtlas`. `tracer` is a `PartsTracer`."""

    def __init__(self, tracer: Any):
        self._tracer = tracer
        self._groups: Sequence[Group] = tracer.groups
        self._numbering = tracer.numbering
        self._fired = jax.ShapeDtypeStruct((tracer.numbering.length,), bool)
        self._parts = np.arange(len(tracer.tables.first_patch), dtype=np.int32)
        self._longest_table = max(group.atlas.longest_table for group in self._groups)

    def _inputs(self, context: Context, t: Array, y: Vector) -> AllInputs:
        """As the guards saw them: see `connection`."""
        tracer = self._tracer
        inputs = tracer.connection(context, t, y)
        if tracer.plain_inputs is None:
            return inputs
        held = tracer.switches.guard(tracer.plain_inputs, context, t, y, t)
        return tracer.connection.with_held(inputs, held)

    def _each(self, fn: Callable, context: Context, t: Array, y: Vector, *by_part: Array) -> list:
        return self._tracer.by_group(fn, context, y, self._inputs(context, t, y), *by_part)

    def _own(self, number: Array, owners: Sequence[int], offsets: np.ndarray) -> Array:
        """By part, its own number for a guard or an action, or -1."""
        owner = jnp.asarray(np.array(owners, np.int32))[number]
        return jnp.where(self._parts == owner, number - offsets, -1)

    def _own_guard(self, number: Array) -> Array:
        return self._own(number, self._numbering.of_guard, self._numbering.guard_offsets)

    def _own_mask(self, group: Group, fired: Array, start: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(fired, start, group.width)

    @property
    def _starts(self) -> Array:
        return jnp.asarray(self._numbering.starts, jnp.int32)

    def _shared(
        self, table: str, fn: Callable, *more: PyTree, always: bool = False
    ) -> Functions | Shared:
        """`fn`, for each guard or action for which its part has a function in this table."""
        numbering = self._numbering
        is_by_action = table == "resets"
        serves = np.zeros(len(numbering.actions if is_by_action else numbering.guards), bool)
        offsets = numbering.action_offsets if is_by_action else numbering.guard_offsets
        for group in self._groups:
            own = [i for i, x in enumerate(getattr(group.atlas, table)) if x or (always and i)]
            serves[offsets[group.parts][:, None] + np.array(own, int)] = True
        if not serves.any():
            return ()
        return Shared.of([self._tracer.trace(fn, *more, INTEGER)], np.where(serves, 0, -1))

    def choices(self) -> Functions | Shared:
        def choose(context: Context, t: Array, y: Vector, fired: Array, guard: Array) -> Array:
            def own(
                group: Group, member: PartView, number: Array, start: Array, offset: Array
            ) -> Array:
                args = member.context, t, member.y, self._own_mask(group, fired, start)
                return group.system.dispatch(number, group.atlas.choices, args, -offset) + offset

            offsets = jnp.asarray(self._numbering.action_offsets)
            actions = self._each(own, context, t, y, self._own_guard(guard), self._starts, offsets)
            return jnp.concatenate(actions).max()

        return self._shared("choices", choose, self._fired)

    def resets(self) -> Functions | Shared:
        tracer = self._tracer
        numbering = self._numbering

        def reset(context: Context, t: Array, y: Vector, fired: Array, action: Array) -> tuple:
            def own(group: Group, member: PartView, number: Array, start: Array) -> tuple:
                mask = self._own_mask(group, fired, start)
                y, changed = group.system.reset(number, member.context, t, member.y, mask)
                return y, changed.discrete, changed.scheduled_times

            numbers = self._own(action, numbering.of_action, numbering.action_offsets)
            ys, discrete, times = zip(
                *self._each(own, context, t, y, numbers, self._starts), strict=True
            )
            after = tracer.vector(ys, y)
            changed = context._replace(discrete=self._discrete(context, discrete))
            held = context.held
            if tracer.plain_inputs is not None:
                held = tracer.switches.released(
                    tracer.plain_inputs, (context, t, y), (changed, t, after)
                )
            return after, changed.discrete, self._scheduled_times(times), held

        return self._shared("resets", reset, self._fired)

    def _discrete(self, context: Context, by_group: Sequence[Leaves]) -> Leaves:
        leaves = list(context.discrete)
        for group, own in zip(self._groups, by_group, strict=True):
            for (member, k), place in np.ndenumerate(group.discrete):
                leaves[place] = own[k][member]
        return tuple(leaves)

    def _scheduled_times(self, by_group: Sequence[ScheduledTimes]) -> ScheduledTimes:
        pairs = zip(self._groups, by_group, strict=True)
        return {group.key(name): x for group, own in pairs for name, x in own.items()}

    def masks(self) -> Functions | Shared:
        def due_times(context: Context, t: Array, y: Vector, guard: Array) -> Array:
            def own(group: Group, member: PartView, number: Array) -> Array:
                none = jnp.zeros(group.atlas.longest_table, bool)
                due = group.system.dispatch(
                    number, group.atlas.masks, (member.context, t, member.y), none
                )
                return jnp.pad(due, (0, self._longest_table - len(due)))

            return jnp.concatenate(self._each(own, context, t, y, self._own_guard(guard))).any(0)

        return self._shared("masks", due_times)

    def repeats(self) -> Functions | Shared:
        def repeat(context: Context, t: Array, y: Vector, k: Array, guard: Array) -> tuple:
            def own(group: Group, member: PartView, number: Array) -> tuple:
                none = member.context.scheduled_times, jnp.array(False)
                args = member.context, t, member.y, k
                return group.system.dispatch(number, group.atlas.repeats, args, none)

            times, found = zip(*self._each(own, context, t, y, self._own_guard(guard)), strict=True)
            return self._scheduled_times(times), jnp.concatenate(found).any()

        return self._shared("repeats", repeat, INTEGER)

    def entry(self) -> TracedFunction | None:
        """Gives the entries and the scheduled times, once each part has entered its `to`."""
        tracer = self._tracer
        if not jax.tree.leaves((tracer.context.entries, tracer.context.scheduled_times)):
            return None

        def enter(context: Context, t: Array, y: Vector, to: Array, again: Array) -> tuple:
            def own(group: Group, member: PartView, patch: Array) -> tuple:
                at = t, member.y
                new = group.system.enter(patch, jnp.array(False), again, member.context, *at)
                return new.entries, new.scheduled_times

            if tracer.plain_inputs is not None:  # Before the start no outcome is known.
                free = tracer.switches.released(tracer.plain_inputs, (context, t, y))
                is_new = (context.parts.patches < 0).any()
                context = context._replace(held=select(is_new, free, context.held))
            patches = jnp.maximum(to - tracer.tables.first_patch, -1)
            entries, times = zip(*self._each(own, context, t, y, patches), strict=True)
            return entries, self._scheduled_times(times)

        return tracer.trace(enter, tracer.context.parts.patches, _FLAG)

    def renewal(self) -> TracedFunction | None:
        """For a run that resumes. An entry renews its own part's times."""
        if not self._tracer.context.scheduled_times:
            return None

        def renew(context: Context, t: Array, y: Vector, again: Array) -> ScheduledTimes:
            def own(group: Group, member: PartView) -> ScheduledTimes:
                return group.system.renew(
                    member.patch, again, member.context, t, member.y
                ).scheduled_times

            inputs = self._tracer.connection(context, t, y)
            return self._scheduled_times(self._tracer.by_group(own, context, y, inputs))

        return self._tracer.trace(renew, _FLAG)
