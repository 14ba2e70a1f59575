"""A patch's guards, traced as one vector.

That takes two passes. `trace_plain_guards` traces each guard as it was written, which shows its
shape and its switches. Once all have their components (`guards.assign_components`),
`GuardVectorTracer` puts them side by side with their switches held.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._atlas.boundary import Boundary, Deadline, NextTick, Schedule, TimeLeft, Trigger
from ..._atlas.section import AtBoundary, Section
from ..._atlas.transition import branches
from . import calls
from .adapter import INTEGER, VectorAdapter
from .context import Context
from .functions import TracedFunction
from .guards import (
    DIRECTIONS,
    SECTION_POSITION,
    SWITCH,
    SWITCH_POSITION,
    ZENO_POSITION,
    Guard,
    Kind,
)
from .layout import Vector
from .switching import PatchSwitches

# Stands for the `tol` of a component that has none.
NO_TOL = -1


class PlainGuards(NamedTuple):
    """The guards of one patch as they were written.

    Attributes:
        guards: in firing order, and without the switches.
        by_position: for each that has components, its value as a function of
            `(context, t, y, age)`.
    """

    guards: list[Guard]
    by_position: dict[int, TracedFunction]


def trace_plain_guards(adapter: VectorAdapter, p: int) -> PlainGuards:
    guards = _declared_guards(adapter, p)
    by_position = {}
    for guard in guards:
        value = adapter.trace_unpacked(functools.partial(_plain_value, adapter, guard), adapter.t)
        guard.shape = value.shapes.shape
        if guard.size:
            by_position[guard.position] = value
        if guard.kind & Kind.SCHEDULED:
            times = adapter.trace_unpacked(adapter.schedule(guard).times).shapes
            if times.shape:
                guard.kind |= Kind.TABLE
                guard.times = times.size
    if branches(adapter.entries[p].patch.zeno):
        guards.append(Guard(p, ZENO_POSITION, "", Kind(0), ()))
    return PlainGuards(guards, by_position)


def _declared_guards(adapter: VectorAdapter, p: int) -> list[Guard]:
    """A patch's boundaries and the section, in firing order. Their shapes are not yet known.

    A section that belongs to this patch comes first, so that it is crossed before an event
    leaves the patch. A section of all patches comes after the boundaries.
    """
    entry = adapter.entries[p]
    guards = [
        Guard(p, position, name, kind_of(boundary), ())
        for position, (name, boundary) in enumerate(entry.patch.boundaries.items())
    ]
    section = adapter.section
    if section is not None and not isinstance(section.fn, AtBoundary):
        observer = Guard(p, SECTION_POSITION, "", kind_of(section) | Kind.SECTION, ())
        if section.patch is None:
            guards.append(observer)
        elif section.patch == entry.name:
            guards.insert(0, observer)
    return guards


def kind_of(source: Boundary | Trigger | Section) -> Kind:
    if isinstance(source.fn, Schedule | Deadline):
        return Kind.SCHEDULED
    if isinstance(source.fn, TimeLeft):
        return Kind.TIMER
    if isinstance(source.fn, NextTick):
        return Kind.CLOCK
    return Kind.BOUNDARY if isinstance(source, Boundary) else DIRECTIONS[source.direction]


def _plain_value(
    adapter: VectorAdapter, guard: Guard, context: Context, t: Array, y: PyTree, age: Array
) -> Array:
    if guard.position != SECTION_POSITION:
        entry = adapter.entries[guard.patch]
        stored = context.entries[guard.patch]
        args = adapter.patch_args(guard.patch, context)
        return entry.guard(guard.name, stored, context.scheduled_times, t, y, age, args)
    if guard.kind & Kind.CLOCK:
        return context.ticks[0] - t
    return adapter.evaluator(guard).section(adapter.source(guard), t, y, adapter.args(context))


def with_switches(p: int, guards: list[Guard], switches: PatchSwitches) -> list[Guard]:
    """The patch's guards in firing order, with one more for each kind of switch.

    The switches inside guards come first, so that a guard is read only once they have flipped.
    The field's come last, as sliding would stop the motion short of a boundary on that surface.
    """

    def margins(kind: Kind, count: int) -> list[Guard]:
        return [Guard(p, SWITCH_POSITION, "", Kind.BOUNDARY | kind, (count,))] if count else []

    first = margins(Kind.IN_GUARD, len(switches.guard_places))
    last = margins(Kind.IN_FIELD, len(switches.field_places))
    return first + guards + last


def one_element(value: Array, start: int, component: Array) -> Array:
    """That in the given component, of a guard that begins at `start`."""
    if not value.ndim:
        return value
    picked = jnp.arange(start, start + value.size, dtype=jnp.int32) == component
    return jnp.where(picked, value.ravel(), 0).sum()


def switch_places(guards: list[Guard], switches: PatchSwitches, length: int) -> tuple[str, ...]:
    """For each component, the line of source code of its switch, or "" if it is none."""
    places = [""] * length
    for guard in guards:
        if guard.kind & Kind.IN_FIELD:
            places[guard.components] = switches.field_places
        elif guard.kind & Kind.IN_GUARD:
            places[guard.components] = switches.guard_places
    return tuple(places)


class GuardVectorTracer:
    """Traces the functions that give a value for each component of one patch's guard vector.

    Each method returns None if the patch has nothing of that sort.
    """

    def __init__(
        self,
        adapter: VectorAdapter,
        guards: list[Guard],
        plain: PlainGuards,
        switches: PatchSwitches,
        length: int,
    ):
        """`guards` are the result of `with_switches`, and `length` is that of the guard vector."""
        self._adapter = adapter
        self._plain = plain
        self._switches = switches
        self._length = length
        # Those that have components, as a Zeno transition has not.
        self._watched = [guard for guard in guards if guard.size]

    def vector(self) -> TracedFunction | None:
        """The guard vector. A component that the patch does not use is 1."""
        if not self._watched:
            return None
        one = np.ones((), self._adapter.t.dtype)

        def vector(context: Context, t: Array, y: Vector, age: Array) -> Array:
            return self._lay_out(lambda guard: self._value(guard, context, t, y, age), one)

        return self._adapter.trace(vector, self._adapter.t)

    def element(self, guard: Guard) -> TracedFunction | None:
        """The guard's element in a given component of the guard vector."""
        if not guard.size:
            return None

        def element(context: Context, t: Array, y: Vector, age: Array, component: Array) -> Array:
            return one_element(self._value(guard, context, t, y, age), guard.start, component)

        return self._adapter.trace(element, self._adapter.t, INTEGER)

    def where(self) -> TracedFunction | None:
        """Whether a crossing of each component counts."""
        if all(self._option(guard, "where") is None for guard in self._watched):
            return None

        def where(context: Context, t: Array, y: PyTree) -> Array:
            return self._lay_out(lambda guard: self._counts(guard, context, t, y), True)

        return self._adapter.trace_unpacked(where)

    def tolerance(self) -> TracedFunction | None:
        """Each component's `tol`, or -1 where none is given."""
        if all(self._option(guard, "tol") is None for guard in self._watched):
            return None
        unused = np.asarray(NO_TOL, self._adapter.t.dtype)
        return self._adapter.trace(lambda *_: self._lay_out(self._tol, unused))

    def switch_places(self) -> tuple[str, ...]:
        return switch_places(self._watched, self._switches, self._length)

    def suspects(self, guard: Guard) -> str:
        """The lines at which the guard may hide a jump."""
        if guard.kind & Kind.IN_FIELD:
            return self._switches.field_suspects
        return self._switches.suspects_of(self._plain.by_position.get(guard.position))

    def _value(self, guard: Guard, context: Context, t: Array, y: Vector, age: Array) -> Array:
        """A guard with its switches held, or the switches' margins."""
        if not guard.kind & SWITCH:
            plain = self._plain.by_position[guard.position]
            return self._switches.guard(plain, context, t, y, age)
        return self._switches.margins(guard.kind, context, t, y)

    def _counts(self, guard: Guard, context: Context, t: Array, y: PyTree) -> Array:
        where = self._option(guard, "where")
        if where is None:
            return jnp.ones(guard.shape, bool)
        adapter = self._adapter
        is_section = guard.position == SECTION_POSITION
        args = adapter.args(context) if is_section else adapter.patch_args(guard.patch, context)
        return adapter.evaluator(guard).where(where, guard.shape, t, y, args)

    def _tol(self, guard: Guard) -> Array:
        tol = self._option(guard, "tol")
        value = jnp.asarray(NO_TOL if tol is None else tol, self._adapter.t.dtype)
        return calls.fit(value, guard.shape, f"{self._adapter.evaluator(guard).place}: `tol`")

    def _option(self, guard: Guard, name: str) -> Any:
        """An attribute of the user's boundary, trigger or section, or None if it has none."""
        return getattr(self._adapter.source(guard), name, None)

    def _lay_out(self, value_of: Callable[[Guard], Array], filler: Any) -> Array:
        """A value for each guard in its components, with `filler` in the gaps."""

        def gap(size: int) -> list[Array]:
            return [jnp.full(size, filler)] if size else []

        parts = []
        end = 0
        for guard in sorted(self._watched, key=lambda guard: guard.start):
            parts += gap(guard.start - end)
            parts.append(value_of(guard).ravel())
            end = guard.components.stop
        return jnp.concatenate(parts + gap(self._length - end))
