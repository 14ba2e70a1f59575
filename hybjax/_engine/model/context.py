"""All that a run carries beside its vector and its patch. Only events change it."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from .layout import Leaves


class ScheduledTime(NamedTuple):
    """The time at which a schedule or a deadline fires `next`, and the `last` at which it fired.

    Equal times in a schedule fire as one event, but each has its own derivative. While that is
    taken, `only` is the index of that time. Otherwise it is -1.
    """

    next: Array
    last: Array
    only: Array


class OnEntry(NamedTuple):
    """What a patch computed when the epoch began: the arrays that its `on_entry` made, and the
    level of each boundary that has one, by name. See `Entry`.
    """

    made: list[Array]
    levels: dict[str, Any]


class PartsContext(NamedTuple):
    """For each part of a system: its patch, the age of its own epoch at the latest event of any
    part, and whether its guards are left out.
    """

    patches: Any
    ages: Any
    muted: Any


class Context(NamedTuple):
    """What stays fixed while the state flows. A part that the atlas does not use is empty.

    Attributes:
        entries: by patch. All but the present patch's are zero.
        held: the outcomes of the switches: see `Held`.
        ticks: the next tick of a stroboscopic section.
        discrete: the leaves of the state's `Discrete` parts.
        scheduled_times: by the name of the schedule or the deadline.
        parts: the `PartsContext` of a system of parts, whose `entries` are by group.
        inputs: for one of those parts, the leaves of its `args` that change. These alone flow.
    """

    entries: tuple[Any, ...]
    held: Any
    ticks: tuple
    discrete: Leaves
    scheduled_times: dict[str, ScheduledTime]
    parts: Any = ()
    inputs: Leaves = ()

    @property
    def made(self) -> list[list[Array]]:
        """What each `on_entry` made."""
        entries = jax.tree.leaves(self.entries, is_leaf=lambda x: isinstance(x, OnEntry))
        return [own.made for own in entries]

    def patches(self, patch: Array) -> Array:
        """The patch of each part. An atlas without parts has only the mode's `patch`."""
        return self.parts.patches if self.parts else patch
