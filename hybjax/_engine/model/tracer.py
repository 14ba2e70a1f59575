"""Turns an atlas into the traced functions and the tables that the engine runs on."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas, place_of
from ..._atlas.boundary import Boundary, Deadline, NextTick, Schedule, TimeLeft
from ..._atlas.filippov import Constrained
from ..._atlas.section import AtBoundary, Section
from ..._atlas.state import flowing, is_key
from ..._atlas.transition import branches
from . import calls
from . import integrand as integrands
from .atlas import TracedAtlas
from .context import Context, ScheduledTime
from .entry import Entry, next_tick
from .functions import Parameters, TracedFunction
from .guards import (
    DIRECTIONS,
    SECTION_POSITION,
    SWITCH,
    SWITCH_POSITION,
    ZENO_POSITION,
    Guard,
    Kind,
    assign_components,
)
from .integrand import Integrand
from .layout import Layout, Vector, shapes_of
from .schedules import ScheduledGuard, names_in
from .switching import Held, PatchSwitches
from .transitions import Transitions

_INTEGER = jax.ShapeDtypeStruct((), jnp.int32)


def _kind(guard: Any) -> Kind:
    if isinstance(guard.fn, Schedule | Deadline):
        return Kind.SCHEDULED
    if isinstance(guard.fn, TimeLeft | NextTick):
        return Kind.TIMER if isinstance(guard.fn, TimeLeft) else Kind.CLOCK
    return Kind.BOUNDARY if isinstance(guard, Boundary) else DIRECTIONS[guard.direction]


def _check_state_names(names: tuple[str, ...] | None, y: PyTree) -> None:
    def count(part):
        return sum(x.size for x in jax.tree.leaves(part) if not is_key(x))

    if names is not None and len(names) not in (count(y), count(flowing(y))):
        raise ValueError(f"The atlas names the state's elements {names}, but y0 has {count(y)}.")


class AtlasTracer:
    """Traces the functions of one atlas. `finish` gives the result.

    `t`, `y` and `context` are the shapes on which they are traced, and `p` is a patch's index.
    """

    def __init__(
        self,
        params: Parameters,
        atlas: Atlas,
        section: Section | None,
        integrand: Integrand | None,
        t: Array,
        y: PyTree,
        args: Any,
    ):
        _check_state_names(atlas.state_names, y)
        self.params = params
        self.atlas = atlas
        self.section = section
        self.args = args
        self.t = shapes_of(t)
        self._integrand = integrand
        self._integral = integrands.shapes(integrand, atlas, t, y, args)
        self.layout = Layout.of(y, self._integral)
        self.y = jax.ShapeDtypeStruct((self.layout.size,), t.dtype)
        self.patches = range(len(atlas.names))
        self.entries = [Entry(name, patch, args) for name, patch in atlas.patches.items()]
        self._scheduled = [ScheduledGuard.all_of(self.entries[p], p) for p in self.patches]
        discrete = shapes_of(self.layout.discrete(y))
        computes = [entry.compute for entry in self.entries] + [self._section_tick]
        self.enter = [self._trace_entry(compute, discrete) for compute in computes]
        *entries, ticks = (shapes_of(fn.shapes) for fn in self.enter)
        appointment = ScheduledTime(self.t, self.t, _INTEGER)  # pyright: ignore
        scheduled_times = dict.fromkeys(sorted(names_in(atlas)), appointment)
        self.context = Context(tuple(entries), (), ticks, discrete, scheduled_times)
        # The fields and guards are first traced as they were written, to find their switches.
        # `_values` holds those traces of the guards, by `id(guard)`.
        self._values: dict[int, TracedFunction] = {}
        own = [self._guards_of(p) for p in self.patches]
        self._fields = [self._trace(functools.partial(self._plain_field, p)) for p in self.patches]
        self._switches = [self._find_switches(p, own[p]) for p in self.patches]
        self.context = self.context._replace(held=Held.shapes(self._switches))
        self.guards = [guard for p in self.patches for guard in self._with_switches(p, own[p])]
        self.codes = assign_components(self.guards, len(self.patches))

    def finish(self) -> TracedAtlas:
        transitions = Transitions(self)
        zeno = {g.patch: i for i, g in enumerate(self.guards) if g.position == ZENO_POSITION}

        def by_patch(make):
            return tuple(make(p) for p in self.patches)

        return TracedAtlas(
            layout=self.layout,
            state=self.y,
            context=self.context,
            guards=tuple(self.guards),
            codes=self.codes,
            actions=np.array(transitions.actions, np.int32).T,
            first_action=np.array([*transitions.first_action, 0], np.int32),
            failures=transitions.failures,
            zeno_guard=np.array([zeno.get(p, -1) for p in self.patches], np.int32),
            entries=tuple(fn if jax.tree.leaves(fn.shapes) else None for fn in self.enter),
            switch_places=by_patch(self._switch_places),
            may_have_cusps=any(switches.may_have_cusps for switches in self._switches),
            outcomes=by_patch(lambda p: self._if_switched(self._switches[p].start)),
            renewals=by_patch(self._renewal),
            fields=by_patch(
                lambda p: self._if_switched(self._switches[p].field) or self._fields[p]
            ),
            charts=by_patch(self._chart),
            projections=by_patch(self._projection),
            reversals=by_patch(self._reversal),
            guard_vectors=by_patch(self._guard_vector),
            wheres=by_patch(self._where),
            tolerances=by_patch(self._tolerance),
            elements=tuple(self._element(guard) for guard in self.guards),
            choices=tuple(transitions.choices),
            flips=tuple(self._flip(guard) for guard in self.guards),
            masks=tuple(map(self._mask, self.guards)),
            repeats=tuple(map(self._repeat, self.guards)),
            resets=tuple(transitions.resets),
        )

    def _trace(self, fn: Callable, *more: Any) -> TracedFunction:
        """Traces `fn(context, t, y, *more)`, which sees the state in the user's structure."""

        def unpacked(context, t, y, *more):
            return fn(context, t, self.state(context, y), *more)

        return self.params.trace(unpacked, self.context, self.t, self.y, *more)

    def state(self, context: Context, y: Vector) -> PyTree:
        """The state in the user's structure."""
        return self.layout.unpack(y, context.discrete)

    def _trace_entry(self, compute: Callable, discrete: tuple) -> TracedFunction:
        def unpacked(discrete, t, y):
            return compute(t, self.layout.unpack(y, discrete))

        return self.params.trace(unpacked, discrete, self.t, self.y)

    def _section_tick(self, t: Array, y: PyTree) -> tuple:
        if self.section is None or not isinstance(self.section.fn, NextTick):
            return ()
        return (next_tick(self.section.fn, "The section", t, y, self.args),)

    def arguments(self, p: int, context: Context, t: Array, y: PyTree) -> tuple:
        """The `(t, y, args)` that a function of patch `p` takes."""
        return t, y, self.entries[p].args(context.entries[p])

    def place(self, guard: Guard) -> str:
        """The guard as an error message names it."""
        patch = self.atlas.names[guard.patch]
        if guard.position == SECTION_POSITION:
            return "The section"
        zeno = guard.position == ZENO_POSITION
        return f"{place_of(patch)}, zeno" if zeno else place_of(patch, guard.name)

    def source(self, guard: Guard) -> Any:
        """The user's boundary, trigger or section, or None if the engine made this guard."""
        if guard.position == SECTION_POSITION:
            return self.section
        boundaries = self.entries[guard.patch].patch.boundaries
        return boundaries[guard.name] if guard.position >= 0 else None

    def field(self, p: int, context: Context, t: Array, y: Vector) -> Vector:
        """The field of patch `p`, with its switches held at the context's outcomes."""
        return self._switches[p].field(context, t, y)

    def _plain_field(self, p: int, context: Context, t: Array, y: PyTree) -> Vector:
        """The user's field and then the integrand, as one vector, with no switch held."""
        name = self.atlas.names[p]
        point = self.arguments(p, context, t, y)
        rate = calls.rate(self.entries[p].patch.field, f"{place_of(name)}: the field", *point)
        growth = integrands.rate(self._integrand, name, self._integral, *point)
        return self.layout.vector(rate, growth, t.dtype)

    def in_chart(self, p: int, context: Context, t: Array, y: Vector) -> Array:
        chart = self.entries[p].patch.chart
        what = f"{place_of(self.atlas.names[p])}: the chart"
        assert chart is not None
        return calls.condition(chart, what, *self.arguments(p, context, t, self.state(context, y)))

    def _chart(self, p: int) -> TracedFunction | None:
        if self.entries[p].patch.chart is None:
            return None
        return self.params.trace(functools.partial(self.in_chart, p), self.context, self.t, self.y)

    def _projection(self, p: int) -> TracedFunction | None:
        field = self.entries[p].patch.field
        switches = self._switches[p]
        if not isinstance(field, Constrained):
            return self._if_switched(switches.project) if switches.can_slide else None
        what = f"{place_of(self.atlas.names[p])}: the switch"

        def project(context: Context, t: Array, y: Vector) -> Vector:
            point = self.arguments(p, context, t, self.state(context, y))
            moved = self.layout.updated(y, calls.state(field.project, what, *point))
            return switches.project(context, t, moved)

        return self.params.trace(project, self.context, self.t, self.y)

    def _reversal(self, p: int) -> TracedFunction | None:
        switches = self._switches[p]
        step = (self.context, self.t, self.y, self.t, self.y)
        return self.params.trace(switches.reversed_in_step, *step) if switches.may_reverse else None

    def _renewal(self, p: int) -> TracedFunction | None:
        def renew(context: Context, *rest: Any) -> dict:
            for each in self._scheduled[p].values():
                context = context._replace(scheduled_times=each.renewed(context, *rest))
            return context.scheduled_times

        return self._trace(renew, jax.ShapeDtypeStruct((), bool)) if self._scheduled[p] else None

    def scheduled(self, guard: Guard) -> ScheduledGuard:
        return self._scheduled[guard.patch][guard.name]

    def _mask(self, guard: Guard) -> TracedFunction | None:
        """The times of a table that are due, in a vector as long as any table."""
        spare = max(each.times for each in self.guards) - guard.times

        def padded(*at):
            return jnp.pad(self.scheduled(guard).mask(*at).ravel(), (0, spare))

        return self._trace(padded) if guard.times else None

    def _repeat(self, guard: Guard) -> TracedFunction | None:
        return self._trace(self.scheduled(guard).repeat, _INTEGER) if guard.times > 1 else None

    def _find_switches(self, p: int, guards: list[Guard]) -> PatchSwitches:
        values = [self._values[id(guard)] for guard in guards if guard.size]
        return PatchSwitches(self.params, self._fields[p], values, (self.context, self.t, self.y))

    def _with_switches(self, p: int, guards: list[Guard]) -> list[Guard]:
        """The patch's guards in firing order, with one more for each kind of switch.

        The switches inside guards come first, so that a guard is read only once they have flipped.
        The field's come last, as sliding would stop the motion short of a boundary on that surface.
        """
        places = self._switches[p].guard_places, self._switches[p].field_places
        first, last = (
            [Guard(p, SWITCH_POSITION, "", Kind.BOUNDARY | kind, (len(own),))] if own else []
            for kind, own in zip((Kind.IN_GUARD, Kind.IN_FIELD), places, strict=True)
        )
        return first + guards + last

    def _if_switched(self, fn: Callable, *more: Any) -> TracedFunction | None:
        """Traces a function of the flat state, if the atlas has any switch."""
        at = self.context, self.t, self.y, *more
        return self.params.trace(fn, *at) if self.context.held else None

    def _flip(self, guard: Guard) -> TracedFunction | None:
        switches = self._switches[guard.patch]
        flip = switches.flip_field if guard.kind & Kind.IN_FIELD else switches.flip_guards

        def flip_own(context: Context, t: Array, y: Vector, fired: Array, lead: Array) -> tuple:
            return flip((context, t, y), fired[guard.components], lead - guard.start)

        fired = jax.ShapeDtypeStruct(self.codes.shape[1:], bool)
        return self._if_switched(flip_own, fired, _INTEGER) if guard.kind & SWITCH else None

    def _switch_places(self, p: int) -> tuple[str, ...]:
        places = [""] * self.codes.shape[1]
        switches = self._switches[p]
        for guard in self._watched(p):
            if guard.kind & SWITCH:
                in_field = guard.kind & Kind.IN_FIELD
                places[guard.components] = (
                    switches.field_places if in_field else switches.guard_places
                )
        return tuple(places)

    def _guards_of(self, p: int) -> list[Guard]:
        """The guards of a patch in firing order, with their shapes, but without its switches.

        A section that belongs to this patch comes first, so that it is crossed before an event
        leaves the patch. A section of all patches comes after the boundaries.
        """
        patch = self.entries[p].patch
        section = self.section
        guards = [
            Guard(p, position, name, _kind(boundary), ())
            for position, (name, boundary) in enumerate(patch.boundaries.items())
        ]
        if section is not None and not isinstance(section.fn, AtBoundary):
            observer = Guard(p, SECTION_POSITION, "", _kind(section) | Kind.SECTION, ())
            if section.patch is None:
                guards.append(observer)
            elif section.patch == self.atlas.names[p]:
                guards.insert(0, observer)
        for guard in guards:
            traced = self._trace(functools.partial(self._plain_guard, guard), self.t)
            self._values[id(guard)] = traced
            guard.shape = traced.shapes.shape
            if guard.kind & Kind.SCHEDULED:
                times = self._trace(self.scheduled(guard).times).shapes
                if times.shape:
                    guard.kind = guard.kind | Kind.TABLE
                    guard.times = times.size
        if branches(patch.zeno):
            guards.append(Guard(p, ZENO_POSITION, "", Kind(0), ()))
        return guards

    def _plain_guard(
        self, guard: Guard, context: Context, t: Array, y: PyTree, age: Array
    ) -> Array:
        if guard.position != SECTION_POSITION:
            own = context.entries[guard.patch], context.scheduled_times
            return self.entries[guard.patch].guard(guard.name, *own, t, age, y)
        if guard.kind & Kind.CLOCK:
            return context.ticks[0] - t
        what = "The section's function"
        return calls.fit(calls.number(self.source(guard).fn, what, t, y, self.args), (), what)

    def _value(self, guard: Guard, *at: Any) -> Array:
        """A guard at `(context, t, y, age)` with its switches held, or the switches' margins."""
        switches = self._switches[guard.patch]
        if guard.kind & SWITCH:
            in_field = guard.kind & Kind.IN_FIELD
            return (switches.field_margins if in_field else switches.guard_margins)(*at[:3])
        return switches.guard(self._values[id(guard)], *at)

    def _lay_out(self, p: int, value_of: Callable[[Guard], Array], filler: Any) -> Array:
        """The values of a patch's guards in their components."""
        parts = []
        end = 0

        def gap(size):
            return [jnp.full(size, filler)] if size else []

        for guard in sorted(self._watched(p), key=lambda guard: guard.start):
            parts += [*gap(guard.start - end), value_of(guard).ravel()]
            end = guard.components.stop
        return jnp.concatenate(parts + gap(self.codes.shape[1] - end))

    def _watched(self, p: int) -> list[Guard]:
        """The guards of a patch that have components, as its Zeno transition has not."""
        return [guard for guard in self.guards if guard.patch == p and guard.size]

    def _guard_vector(self, p: int) -> TracedFunction | None:
        if not self._watched(p):
            return None
        filler = np.ones((), self.t.dtype)

        def vector(*at):
            return self._lay_out(p, lambda guard: self._value(guard, *at), filler)

        return self.params.trace(vector, self.context, self.t, self.y, self.t)

    def _element(self, guard: Guard) -> TracedFunction | None:
        """The guard's element in a given component of the guard vector."""
        if not guard.size:
            return None

        def element(context: Context, t: Array, y: Vector, age: Array, component: Array) -> Array:
            value = self._value(guard, context, t, y, age)
            if not value.ndim:
                return value
            picked = jnp.arange(guard.start, guard.components.stop, dtype=jnp.int32) == component
            return jnp.where(picked, value.ravel(), 0).sum()

        return self.params.trace(element, self.context, self.t, self.y, self.t, _INTEGER)

    def _where(self, p: int) -> TracedFunction | None:
        def where(guard):
            return getattr(self.source(guard), "where", None)

        if all(where(guard) is None for guard in self._watched(p)):
            return None

        def holds(guard: Guard, context: Context, t: Array, y: PyTree) -> Array:
            if where(guard) is None:
                return jnp.ones(guard.shape, bool)
            is_section = guard.position == SECTION_POSITION
            point = (t, y, self.args) if is_section else self.arguments(p, context, t, y)
            what = f"{self.place(guard)}: `where`"
            return calls.condition(self.source(guard).where, what, *point, shape=guard.shape)

        return self._trace(lambda *at: self._lay_out(p, lambda g: holds(g, *at), True))

    def _tolerance(self, p: int) -> TracedFunction | None:
        """Each component's `tol`, or -1 where none is given."""

        def tol(guard):
            return getattr(self.source(guard), "tol", None)

        if all(tol(guard) is None for guard in self._watched(p)):
            return None

        def value(guard: Guard) -> Array:
            given = jnp.asarray(-1 if tol(guard) is None else tol(guard), self.t.dtype)
            return calls.fit(given, guard.shape, f"{self.place(guard)}: `tol`")

        return self.params.trace(lambda: self._lay_out(p, value, -np.ones((), self.t.dtype)))
