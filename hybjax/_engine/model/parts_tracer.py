"""Turns a system of parts into the traced functions that the engine runs on.

To the steps it is an atlas of one patch. Each part's own patch is in the context, and each function
here calls the parts' own (`groups.py`) with their inputs (`connection.py`). The switches are found
in the result, as one in `connect` or a sliding motion may concern several parts.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._atlas.boundary import NextTick
from ..._atlas.parallel import Parallel
from ..._atlas.section import AtBoundary, Section
from ..._internals import without_dead_code
from .adapter import INTEGER, OF_THE_SECTION, section_tick
from .atlas import Shared, TracedAtlas
from .connection import AllInputs, Connection
from .context import Context, PartsContext
from .functions import Parameters, TracedFunction
from .groups import Group, PartView, gathered, pick, trace_groups
from .guard_vector import NO_TOL, one_element, switch_places
from .guards import SWITCH, ZENO_POSITION, Guard, Kind
from .integrand import Integrand, integral_rate, integral_shapes
from .layout import Layout, Vector, shapes_of
from .numbering import Numbering
from .parts_events import PartEvents
from .switching import Held, PatchSwitches
from .tracer import AtlasTracer
from .transitions import trace_flip


class PartsTracer:
    """As `AtlasTracer`, for an atlas from `parallel`."""

    patches = range(1)

    def __init__(
        self,
        params: Parameters,
        atlas: Parallel,
        section: Section | None,
        integrand: Integrand | None,
        t: Array,
        y: PyTree,
        args: Any,
    ):
        self.params = params
        self._atlas = atlas
        self._section = section
        self._integrand = integrand
        self._args = args
        self.groups = trace_groups(params, atlas._parts, t, y, args)
        self._integral = integral_shapes(integrand, atlas, t, y, args)
        self.layout = Layout.of(y, self._integral)
        self.t = shapes_of(t)
        self.y = jax.ShapeDtypeStruct((self.layout.size,), t.dtype)
        discrete = shapes_of(self.layout.discrete(y))
        at = discrete, self.t, self.y
        self.connection = Connection(atlas._parts, self.groups, self.layout, args, at)
        self._tick = params.trace(self._next_tick, (discrete, ()), self.t, self.y)
        self.context = self._context_shapes(discrete)

        self._plain_field = self._trace_plain(self._unswitched_field)
        self._plain_guards = self._trace_plain(self._unswitched_guards, self.t)
        self._plain_section = self._trace_section()
        self.plain_inputs = self._trace_jumping_inputs()
        plain = list(filter(None, [self._plain_guards, self._plain_section, self.plain_inputs]))
        self.switches = PatchSwitches(
            params, self._plain_field, plain, (self.context, self.t, self.y)
        )
        self.context = self.context._replace(held=Held.shapes([self.switches]))
        self.numbering = Numbering(atlas._parts, self.groups, section, self.switches)
        self.tables = self.numbering.tables(self.layout.size)

    def _context_shapes(self, discrete: tuple) -> Context:
        count = (len(self._atlas.parts),)
        return Context(
            entries=tuple(group.stacked(group.atlas.context.entries) for group in self.groups),
            held=(),
            ticks=shapes_of(self._tick.shapes),
            discrete=discrete,
            scheduled_times={
                group.key(name): group.stacked(shapes)
                for group in self.groups
                for name, shapes in group.atlas.context.scheduled_times.items()
            },
            parts=PartsContext(
                patches=INTEGER.update(shape=count),
                ages=self.t.update(shape=count),
                muted=jax.ShapeDtypeStruct(count, bool),
            ),
        )

    def finish(self) -> TracedAtlas:
        numbering = self.numbering
        guards = tuple(numbering.guards)
        switches = self.switches
        events = PartEvents(self)
        zeno_guard = np.full(len(self._atlas.patches), -1, np.int32)
        for number, guard in enumerate(guards):
            if guard.position == ZENO_POSITION:
                zeno_guard[guard.patch] = number
        is_switched = bool(self.context.held)
        slides = self._has("projections") or switches.capacity
        has_where = self._has("wheres") or getattr(self._section, "where", None)
        return TracedAtlas(
            layout=self.layout,
            state=self.y,
            context=self.context,
            guards=guards,
            codes=numbering.codes,
            actions=np.array(numbering.actions, np.int32).T,
            first_action=np.array([*numbering.first_action, 0], np.int32),
            failures=numbering.failures,
            zeno_guard=zeno_guard,
            entries=(events.entry(), self._tick if self.context.ticks else None),
            switch_places=(switch_places(numbering.shared, switches, numbering.length),),
            field_suspects=(switches.field_suspects,),
            guard_suspects=tuple(map(self._suspects, guards)),
            may_have_cusps=switches.may_have_cusps,
            outcomes=(self.trace(switches.start) if is_switched else None,),
            renewals=(events.renewal(),),
            fields=(self.trace(switches.field) if is_switched else self._plain_field,),
            charts=(self.trace(self._in_charts) if self.has_chart(0) else None,),
            projections=(self.trace(self._project) if slides else None,),
            guard_vectors=(self.trace(self._guard_vector, self.t),),
            wheres=(self.trace(self._where) if has_where else None,),
            tolerances=(self.trace(self._tolerance) if self._has("tolerances") else None,),
            elements=self._trace_elements(),
            choices=events.choices(),
            flips=tuple(trace_flip(self, x, guards, switches, numbering.length) for x in guards),
            masks=events.masks(),
            repeats=events.repeats(),
            resets=events.resets(),
            parts=self.tables,
        )

    def trace(self, fn: Callable, *more: PyTree) -> TracedFunction:
        """Traces `fn(context, t, y, *more)`."""
        return self.params.trace(fn, self.context, self.t, self.y, *more)

    def _trace_plain(self, fn: Callable, *more: PyTree) -> TracedFunction:
        """Less what it does not read of `connect`, whose switches need no watching."""
        return self.trace(functools.partial(without_dead_code, fn), *more)

    def _has(self, table: str) -> bool:
        """Whether some part has a function in this table of its `TracedAtlas`."""
        return any(any(getattr(group.atlas, table)) for group in self.groups)

    def by_group(
        self, fn: Callable, context: Context, y: Vector, inputs: AllInputs, *by_part: Array
    ) -> list[PyTree]:
        """`fn(group, member, *values)` for each part. Each group's results have a row for each."""
        return [
            group.each(
                functools.partial(fn, group),
                group.members(context, y, own),
                *(pick(x, group.parts) for x in by_part),
            )
            for group, own in zip(self.groups, inputs, strict=True)
        ]

    def _in_patches(
        self, table: str, default: Callable, context: Context, t: Array, y: Vector
    ) -> list:
        """Each part's function from this table, or else `default(group, member)`."""

        def value(group: Group, member: PartView) -> PyTree:
            fns = getattr(group.atlas, table)
            return group.in_patch(
                member.patch, fns, (member.context, t, member.y), default(group, member)
            )

        return self.by_group(value, context, y, self.connection(context, t, y))

    def vector(self, by_group: list[Array], rest: Array) -> Vector:
        """The state vector or its rate, from the parts'. `rest` gives what follows those."""
        own = gathered(by_group, [group.elements for group in self.groups])
        return jnp.concatenate([own, rest[self.layout.flowing.size :]])

    # The flow.

    def field(self, _: int, context: Context, t: Array, y: Vector) -> Vector:
        return self.switches.field(context, t, y)

    def _unswitched_field(self, context: Context, t: Array, y: Vector) -> Vector:
        rates = self._in_patches("fields", lambda _, member: 0 * member.y, context, t, y)
        growth = [x.ravel() for x in jax.tree.leaves(self._growth(context, t, y))]
        rest = jnp.concatenate([jnp.zeros(self.layout.flowing.size, y.dtype), *growth])
        return self.vector(rates, rest if growth else jnp.zeros_like(y))

    def _growth(self, context: Context, t: Array, y: Vector) -> PyTree:
        """The integrand. Those of a dict are summed over the patches that the parts are in."""
        state = self.layout.unpack(y, context.discrete)

        def rate(integrand: Integrand | None, patch: str) -> PyTree:
            return integral_rate(integrand, patch, self._integral, t, state, self._args)

        if not isinstance(self._integrand, Mapping):
            return rate(self._integrand, "")
        total = rate(None, "")
        for name in self._integrand:
            is_in = (context.parts.patches == self._atlas.index(name)).any()
            own = functools.partial(rate, self._integrand, name)
            total = jax.tree.map(jnp.add, total, lax.cond(is_in, own, lambda: rate(None, "")))
        return total

    def has_chart(self, _: int) -> bool:
        return self._has("charts")

    def in_chart(self, _: int, context: Context, t: Array, y: Vector) -> Array:
        return self._in_charts(context, t, y).all()

    def _in_charts(self, context: Context, t: Array, y: Vector) -> Array:
        inside = self._in_patches("charts", lambda *_: jnp.array(True), context, t, y)
        return gathered(inside, [group.parts for group in self.groups])

    def _project(self, context: Context, t: Array, y: Vector) -> Vector:
        moved = self._in_patches("projections", lambda _, member: member.y, context, t, y)
        return self.switches.project(context, t, self.vector(moved, y))

    # The guards.

    def _unswitched_guards(self, context: Context, t: Array, y: Vector, age: Array) -> Array:
        """The components of all parts."""

        def guards(group: Group, member: PartView, own_age: Array, is_muted: Array) -> Array:
            args = member.context, t, member.y, own_age + age
            fns = (None, *group.atlas.guard_vectors)
            patch = jnp.where(is_muted, 0, member.patch + 1)
            return group.in_patch(patch, fns, args, jnp.ones(group.width, y.dtype))

        _, ages, muted = context.parts
        return _joined(
            self.by_group(guards, context, y, self.connection(context, t, y), ages, muted)
        )

    def _next_tick(self, fixed: tuple, t: Array, y: Vector) -> tuple[Array, ...]:
        return section_tick(self._section, t, self.layout.unpack(y, fixed[0]), self._args)

    def _trace_section(self) -> TracedFunction | None:
        section = self._section
        if section is None or isinstance(section.fn, AtBoundary):
            return None

        def value(context: Context, t: Array, y: Vector, _: Array) -> Array:
            if isinstance(section.fn, NextTick):
                return context.ticks[0] - t
            state = self.layout.unpack(y, context.discrete)
            return OF_THE_SECTION.section(section, t, state, self._args)

        return self.trace(value, self.t)

    def _trace_jumping_inputs(self) -> TracedFunction | None:
        if not self.connection.jumping:
            return None
        return self._trace_plain(lambda *at: self.connection.jumping_vector(*at[:-1]), self.t)

    def _value(
        self, guard: Guard | None, context: Context, t: Array, y: Vector, age: Array
    ) -> Array:
        """That of a shared guard, or with None of the parts' components, with the switches held."""
        if guard is not None and guard.kind & SWITCH:
            return self.switches.margins(guard.kind, context, t, y)
        plain = self._plain_guards if guard is None else self._plain_section
        assert plain is not None
        return self.switches.guard(plain, context, t, y, age)

    def _guard_vector(self, *at: Any) -> Array:
        return _joined([self._value(guard, *at) for guard in (None, *self.numbering.shared)])

    def _trace_elements(self) -> Shared:
        """The other parts are muted, so that a NaN in their derivatives cannot reach this one's."""

        def element(guard: Guard | None, context: Context, *more: Array) -> Array:
            t, y, age, component, number = more
            if guard is None:
                others = (
                    np.arange(len(self._atlas.parts)) != jnp.asarray(self.tables.of_guard)[number]
                )
                context = context._replace(parts=context.parts._replace(muted=others))
            value = self._value(guard, context, t, y, age)
            return one_element(value, 0 if guard is None else guard.start, component)

        kinds = [None, *self.numbering.shared]
        fns = [self.trace(functools.partial(element, x), self.t, INTEGER, INTEGER) for x in kinds]
        places = {id(guard): i for i, guard in enumerate(kinds)}
        which = [places.get(id(x), 0) if x.size else -1 for x in self.numbering.guards]
        return Shared.of(fns, which)

    def _where(self, context: Context, t: Array, y: Vector) -> Array:
        own = self._in_patches(
            "wheres", lambda group, _: jnp.ones(group.width, bool), context, t, y
        )
        where = getattr(self._section, "where", None)
        if where is not None:
            state = self.layout.unpack(y, context.discrete)
            own.append(OF_THE_SECTION.where(where, (), t, state, self._args))
        return self._padded(own, True)

    def _tolerance(self, context: Context, t: Array, y: Vector) -> Array:
        def unused(group: Group, _: PartView) -> Array:
            return jnp.full(group.width, NO_TOL, y.dtype)

        return self._padded(self._in_patches("tolerances", unused, context, t, y), NO_TOL)

    def _padded(self, values: list[Array], filler: Any) -> Array:
        """A value for each component, from those of the first."""
        own = _joined(values)
        return jnp.pad(own, (0, self.numbering.length - len(own)), constant_values=filler)

    def _suspects(self, guard: Guard) -> str:
        if guard.kind & Kind.IN_FIELD:
            return self.switches.field_suspects
        is_section = guard.kind & Kind.SECTION
        return self.switches.suspects_of(self._plain_section if is_section else self._plain_guards)


AnyTracer = AtlasTracer | PartsTracer


def _joined(values: list[Array]) -> Array:
    return jnp.concatenate([x.ravel() for x in values])
