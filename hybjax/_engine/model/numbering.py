"""The guards, components and actions of a system of parts, numbered as those of one atlas.

    guards        the guards' switches, a section of one patch, each part's in the order of the
                  parts, any other section, and the field's switches
    components    each group's, member by member; then the section's, and the two kinds of switch
    actions       one that belongs to no guard, and then each guard's

A part's own numbers differ from these by an offset.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._atlas.parallel import Parts
from ..._atlas.section import AtBoundary, Section
from .atlas import STUCK, Action, PartTables
from .groups import Group
from .guard_vector import kind_of, with_switches
from .guards import KIND_BITS, SECTION_POSITION, Guard, Kind
from .switching import PatchSwitches
from .transitions import is_logged, without_transition


class Numbering:
    """Attributes:
    shared: the guards that belong to no part, in the order of their components.
    guard_offsets, action_offsets, starts: by part.
    of_action: the part that each action belongs to, or -1.
    The others are as in `TracedAtlas`.
    """

    def __init__(
        self,
        parts: Parts,
        groups: Sequence[Group],
        section: Section | None,
        switches: PatchSwitches,
    ):
        self._parts = parts
        self._names = tuple(parts)
        self._first_patch = parts.first_patch
        self._section = section
        self._groups = groups
        group_of = {part: group for group in groups for part in group.parts}
        self._atlases = [group_of[part].atlas for part in range(len(parts.names))]
        self._owners = np.concatenate([np.repeat(group.parts, group.width) for group in groups])
        self.starts = np.unique(self._owners, return_index=True)[1]

        margins = with_switches(0, [], switches)
        observers = self._observers()
        self.shared = observers + margins
        self.length = len(self._owners)
        for guard in self.shared:
            guard.start = self.length
            self.length += guard.size

        self.guards: list[Guard] = []
        self.actions = [Action(STUCK, 0, False)]
        self.first_action: list[int] = []
        self.failures: dict[int, str] = {}
        self.of_guard: list[int] = []
        self.of_action = [-1]
        self.guard_offsets = np.zeros(len(self._atlases), np.int32)
        self.action_offsets = np.zeros(len(self._atlases), np.int32)
        self.codes = np.zeros((max(len(x.fields) for x in self._atlases), self.length), np.int32)

        is_in_patch = section is not None and section.patch is not None
        self._add_shared([x for x in margins if x.kind & Kind.IN_GUARD])
        self._add_shared(observers if is_in_patch else [])
        for part in range(len(self._atlases)):
            self._add_part(part)
        self._add_shared([] if is_in_patch else observers)
        self._add_shared([x for x in margins if x.kind & Kind.IN_FIELD])

    def _observers(self) -> list[Guard]:
        section = self._section
        if section is None or isinstance(section.fn, AtBoundary):
            return []
        patch = 0 if section.patch is None else self._names.index(section.patch)
        return [Guard(patch, SECTION_POSITION, "", kind_of(section) | Kind.SECTION, ())]

    def _is_in_one_patch(self, guard: Guard) -> bool:
        return (
            guard.position == SECTION_POSITION and getattr(self._section, "patch", None) is not None
        )

    def _add_shared(self, guards: Sequence[Guard]) -> None:
        for guard in guards:
            row = guard.patch - self._first_patch[self._parts.of_patch[guard.patch]]
            rows = row if self._is_in_one_patch(guard) else slice(None)
            self.codes[rows, guard.components] = len(self.guards) << KIND_BITS | guard.kind
            self.guards.append(guard)
            self.first_action.append(len(self.actions))
            self.actions.append(without_transition(guard))
            self.of_guard.append(-1)
            self.of_action.append(-1)

    def _add_part(self, part: int) -> None:
        own = self._atlases[part]
        first_patch = int(self._first_patch[part])
        start = int(self.starts[part])
        self.guard_offsets[part] = len(self.guards)
        self.action_offsets[part] = offset = len(self.actions) - 1
        rows, width = own.codes.shape
        codes = np.where(own.codes != 0, own.codes + (len(self.guards) << KIND_BITS), 0)
        self.codes[:rows, start : start + width] = codes
        self.failures |= {number + offset: name for number, name in own.failures.items()}

        firsts = own.first_action[:-1]
        ends = [*firsts[1:], own.actions.shape[1]]
        for guard, first, end in zip(own.guards, firsts, ends, strict=False):
            guard = dataclasses.replace(
                guard, patch=guard.patch + first_patch, start=guard.start + start
            )
            self.guards.append(guard)
            self.first_action.append(len(self.actions))
            self.of_guard.append(part)
            logs = is_logged(self._section, self._names, guard)
            for to, position, logged in own.actions.T[first:end].tolist():
                to += first_patch * (to >= 0)
                self.actions.append(Action(to, position, logged and logs))
                self.of_action.append(part)

    def tables(self, size: int) -> PartTables:
        """`size` is that of the state vector."""
        of_patch = self._parts.of_patch
        of_element = np.full(size, -1, np.int32)
        for group in self._groups:
            of_element[group.elements] = group.parts[:, None]
        deciding = [np.full(guard.size, of_patch[guard.patch]) for guard in self.shared]
        return PartTables(
            first_patch=self._first_patch,
            last_patch=np.append(self._first_patch[1:], [len(of_patch)]).astype(np.int32) - 1,
            of_guard=np.array([*self.of_guard, -1], np.int32),
            of_component=np.pad(
                self._owners, (0, self.length - len(self._owners)), constant_values=-1
            ),
            of_element=of_element,
            deciding=np.concatenate([self._owners, *deciding]),
        )
