"""Turns an atlas into the traced functions and the tables that the engine runs on.

Each stage needs the shapes that the one before it has found.

1. The entry into each patch is traced, which gives the shapes of the context (`adapter.py`).
2. The guards and the fields are traced as they were written, which shows their switches. The
   outcomes of those join the context, and their margins join the guards.
3. Each guard gets its components of the guard vector (`guards.py`).
4. `finish` traces what a run calls, with the switches held: the functions of the flow here, the
   guards in `guard_vector.py`, and what follows them in `transitions.py`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.filippov import Constrained
from ..._atlas.section import Section
from ..._atlas.state import flowing, is_key
from .adapter import Inputs, VectorAdapter
from .atlas import TracedAtlas
from .context import Context
from .functions import Parameters, TracedFunction
from .guard_vector import GuardVectorTracer, trace_plain_guards, with_switches
from .guards import ZENO_POSITION, assign_components
from .integrand import Integrand, integral_rate, integral_shapes
from .layout import Layout, Vector
from .schedules import ScheduledTimes
from .switching import Held, PatchSwitches
from .transitions import Transitions, trace_flip


class AtlasTracer(VectorAdapter):
    """Traces the functions of one atlas. `finish` gives the result."""

    def __init__(
        self,
        params: Parameters,
        atlas: Atlas,
        section: Section | None,
        integrand: Integrand | None,
        t: Array,
        y: PyTree,
        args: Any,
        prefix: str = "",
    ):
        """A part has its name as the `prefix` of its patches', and `Inputs` as its `args`."""
        _check_state_names(atlas.state_names, y, prefix)
        self._integrand = integrand
        self._integral = integral_shapes(integrand, atlas, t, y, args)
        inputs = args if prefix else Inputs((), lambda _: args)
        super().__init__(params, atlas, section, Layout.of(y, self._integral), t, y, inputs, prefix)

        plain = [trace_plain_guards(self, p) for p in self.patches]
        self._plain_fields = [
            self.trace_unpacked(functools.partial(self._plain_field, p)) for p in self.patches
        ]
        shapes = self.context, self.t, self.y
        self._switches = [
            PatchSwitches(params, field, list(own.by_position.values()), shapes, not prefix)
            for field, own in zip(self._plain_fields, plain, strict=True)
        ]
        self.context = self.context._replace(held=Held.shapes(self._switches))

        guards = [with_switches(p, plain[p].guards, self._switches[p]) for p in self.patches]
        self._guards = tuple(guard for own in guards for guard in own)
        self._codes = assign_components(self._guards, len(self.patches))
        self._guard_vectors = [
            GuardVectorTracer(self, guards[p], plain[p], self._switches[p], self._codes.shape[1])
            for p in self.patches
        ]

    def finish(self) -> TracedAtlas:
        guards = self._guards
        vectors = self._guard_vectors
        length = self._codes.shape[1]
        transitions = Transitions(self, guards, length)
        zeno = {g.patch: number for number, g in enumerate(guards) if g.position == ZENO_POSITION}
        return TracedAtlas(
            layout=self.layout,
            state=self.y,
            context=self.context,
            guards=guards,
            codes=self._codes,
            actions=np.array(transitions.actions, np.int32).T,
            first_action=np.array([*transitions.first_action, 0], np.int32),
            failures=transitions.failures,
            zeno_guard=np.array([zeno.get(p, -1) for p in self.patches], np.int32),
            entries=tuple(fn if jax.tree.leaves(fn.shapes) else None for fn in self.traced_entries),
            switch_places=tuple(vector.switch_places() for vector in vectors),
            field_suspects=tuple(switches.field_suspects for switches in self._switches),
            guard_suspects=tuple(vectors[guard.patch].suspects(guard) for guard in guards),
            may_have_cusps=any(switches.may_have_cusps for switches in self._switches),
            outcomes=tuple(self._trace_if_switched(switches.start) for switches in self._switches),
            renewals=tuple(map(self._trace_renewal, self.patches)),
            fields=tuple(map(self._trace_field, self.patches)),
            charts=tuple(map(self._trace_chart, self.patches)),
            projections=tuple(map(self._trace_projection, self.patches)),
            guard_vectors=tuple(vector.vector() for vector in vectors),
            wheres=tuple(vector.where() for vector in vectors),
            tolerances=tuple(vector.tolerance() for vector in vectors),
            elements=tuple(vectors[guard.patch].element(guard) for guard in guards),
            choices=tuple(transitions.choices),
            flips=tuple(
                trace_flip(self, x, guards, self._switches[x.patch], length) for x in guards
            ),
            masks=tuple(map(transitions.due_times, guards)),
            repeats=tuple(map(transitions.repeat, guards)),
            resets=tuple(transitions.resets),
        )

    def field(self, p: int, context: Context, t: Array, y: Vector) -> Vector:
        """The field of patch `p`, with its switches held at the context's outcomes."""
        return self._switches[p].field(context, t, y)

    def has_chart(self, p: int) -> bool:
        return self.entries[p].patch.chart is not None

    def in_chart(self, p: int, context: Context, t: Array, y: Vector) -> Array:
        entry = self.entries[p]
        args = self.patch_args(p, context)
        return entry.evaluator().in_chart(entry.patch, t, self.state(context, y), args)

    def _plain_field(self, p: int, context: Context, t: Array, y: PyTree) -> Vector:
        """The user's field and then the integrand, as one vector, with no switch held."""
        entry = self.entries[p]
        args = self.patch_args(p, context)
        rate = entry.evaluator().field(entry.patch.field, t, y, args)
        growth = integral_rate(self._integrand, entry.name, self._integral, t, y, args)
        return self.layout.vector(rate, growth, t.dtype)

    def _trace_if_switched(self, fn: Callable) -> TracedFunction | None:
        """Traces a function of the vector, if the atlas has any switch."""
        return self.trace(fn) if self.context.held else None

    def _trace_field(self, p: int) -> TracedFunction:
        held = self._trace_if_switched(self._switches[p].field)
        return self._plain_fields[p] if held is None else held

    def _trace_chart(self, p: int) -> TracedFunction | None:
        return self.trace(functools.partial(self.in_chart, p)) if self.has_chart(p) else None

    def _trace_projection(self, p: int) -> TracedFunction | None:
        """Moves the state onto the field's own surface, and then onto that of a switch."""
        entry = self.entries[p]
        field = entry.patch.field
        switches = self._switches[p]
        if not isinstance(field, Constrained):
            return self._trace_if_switched(switches.project) if switches.capacity else None

        def project(context: Context, t: Array, y: Vector) -> Vector:
            args = self.patch_args(p, context)
            moved = entry.evaluator().project(field, t, self.state(context, y), args)
            return switches.project(context, t, self.layout.updated(y, moved))

        return self.trace(project)

    def _trace_renewal(self, p: int) -> TracedFunction | None:
        """`ScheduledGuard.renewed`, for all of a patch's schedules and deadlines."""
        if not self.scheduled[p]:
            return None

        def renew(context: Context, t: Array, y: PyTree, again: Array) -> ScheduledTimes:
            for each in self.scheduled[p].values():
                context = context._replace(scheduled_times=each.renewed(context, t, y, again))
            return context.scheduled_times

        return self.trace_unpacked(renew, jax.ShapeDtypeStruct((), bool))


def _check_state_names(names: tuple[str, ...] | None, y: PyTree, prefix: str) -> None:
    if names is not None and len(names) not in (_count(y), _count(flowing(y))):
        owner = f"part {prefix[:-1]!r}" if prefix else "atlas"
        raise ValueError(f"The {owner} names the state's elements {names}, but y0 has {_count(y)}.")


def _count(y: PyTree) -> int:
    """The number of elements that can have a name, as a random key cannot."""
    return sum(x.size for x in jax.tree.leaves(y) if not is_key(x))
