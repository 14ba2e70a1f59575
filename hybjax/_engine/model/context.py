"""All that a run carries beside its vector and its patch. Only events change it."""

from typing import Any, NamedTuple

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


class Context(NamedTuple):
    """What stays fixed while the state flows. A part that the atlas does not use is empty.

    Attributes:
        entries: by patch. All but the present patch's are zero.
        held: the outcomes of the switches: see `Held`.
        ticks: the next tick of a stroboscopic section.
        discrete: the leaves of the state's `Discrete` parts.
        scheduled_times: by the name of the schedule or the deadline.
    """

    entries: tuple[OnEntry, ...]
    held: Any
    ticks: tuple
    discrete: Leaves
    scheduled_times: dict[str, ScheduledTime]
