"""Where each guard lies in the guard vector, whose components the engine watches for roots.

Patches share the components, so the search costs what the largest patch needs. Triggers of one
name keep their components in all patches: a crossing that has yet to fire then survives a change
of patch. A patch without such a trigger may use its components for a boundary.
"""

import dataclasses
import enum
import math
from collections.abc import Sequence

import numpy as np


class Kind(enum.IntFlag):
    # A boundary fires when the state is on or beyond it, and a trigger at a crossing down or up.
    BOUNDARY = 1
    DOWN = 2
    UP = 4
    # A timer fires at an age of the epoch, and a clock at the ticks of a period.
    TIMER = 8
    CLOCK = 16
    SECTION = 32
    # The margins of the switches in a patch's field, and in its guards. They are boundaries too.
    IN_FIELD = 64
    IN_GUARD = 128
    # A schedule or a deadline, and among those a schedule with an array of times.
    SCHEDULED = 256
    TABLE = 512


TRIGGER = Kind.DOWN | Kind.UP
# The kinds whose state outlasts an epoch.
PERSISTENT = TRIGGER | Kind.CLOCK
# The kinds that fire at a time which is known as a float.
EXACT_TIME = Kind.CLOCK | Kind.SCHEDULED
DIRECTIONS = {"down": Kind.DOWN, "up": Kind.UP, "both": TRIGGER}
# A component's code is `number << KIND_BITS | kind`, with the number and the kind of its guard.
KIND_BITS = len(Kind)
SWITCH = Kind.IN_FIELD | Kind.IN_GUARD
# The `position` of a guard that is not one of the patch's boundaries.
SWITCH_POSITION = -3
SECTION_POSITION = -2
ZENO_POSITION = -1


@dataclasses.dataclass
class Guard:
    """A boundary, trigger or section of one patch, its Zeno transition, or its switches.

    Guards are numbered in the order in which they fire when reached together.

    Attributes:
        position: its index among the patch's boundaries, or one of the constants above.
        start: its first component.
        times: for a `TABLE`, the number of its times.
    """

    patch: int
    position: int
    name: str
    kind: Kind
    shape: tuple[int, ...]
    start: int = 0
    times: int = 0

    @property
    def size(self) -> int:
        return 0 if self.position == ZENO_POSITION else math.prod(self.shape)

    @property
    def components(self) -> slice:
        return slice(self.start, self.start + self.size)


def assign_components(guards: Sequence[Guard], patches: int) -> np.ndarray:
    """Sets each guard's `start`. Returns the code of each component in each patch."""
    placed = [guard for guard in guards if guard.kind & PERSISTENT]
    _share_components(placed)
    for guard in guards:
        if not guard.kind & PERSISTENT:
            guard.start = _first_gap(guard.size, [x for x in placed if x.patch == guard.patch])
            placed.append(guard)
    length = max([1, *(guard.components.stop for guard in guards)])
    codes = np.zeros((patches, length), np.int32)
    for number, guard in enumerate(guards):
        codes[guard.patch, guard.components] = number << KIND_BITS | guard.kind
    return codes


def _share_components(persistent: Sequence[Guard]) -> None:
    """Sets the `start` of triggers and clocks. Those that match get the same in all patches."""
    starts: dict[tuple, int] = {}
    reserved = 0
    for guard in persistent:
        key = (guard.name, guard.size, guard.kind & (Kind.CLOCK | Kind.SECTION))
        if key not in starts:
            starts[key] = reserved
            reserved += guard.size
        guard.start = starts[key]


def _first_gap(size: int, placed: Sequence[Guard]) -> int:
    """The start of the first `size` consecutive components that no placed guard uses."""
    start = 0
    for guard in sorted(placed, key=lambda guard: guard.start):
        if guard.start >= start + size:
            break
        start = max(start, guard.components.stop)
    return start
