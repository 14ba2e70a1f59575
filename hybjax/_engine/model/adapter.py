"""From the arguments that a run has to those that the user's functions take.

A run has `(context, t, y)`, in which `y` is one vector. A user's function takes `(t, y, args)`, in
which `y` is a pytree. Its discrete leaves, and what `on_entry` made of `args`, are in the context.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas, place_of
from ..._atlas.boundary import NextTick
from ..._atlas.section import Section
from .context import Context, ScheduledTime
from .entry import Entry, next_tick
from .evaluator import Evaluator
from .functions import Parameters, TracedFunction
from .guards import SECTION_POSITION, ZENO_POSITION, Guard
from .layout import Layout, Leaves, Vector, shapes_of
from .schedules import ScheduledGuard, scheduled_guards

# The shape of an index.
INTEGER = jax.ShapeDtypeStruct((), jnp.int32)

OF_THE_SECTION = Evaluator("The section")


class Inputs(NamedTuple):
    """The `args` of an atlas: the shapes of the context's `inputs`, and how to `assemble` the whole
    from those. Only a part has any.
    """

    shapes: tuple
    assemble: Callable[[Leaves], Any]


def section_tick(section: Section | None, t: Array, y: PyTree, args: Any) -> tuple[Array, ...]:
    """The next tick, if the section is stroboscopic."""
    if section is None or not isinstance(section.fn, NextTick):
        return ()
    return (next_tick(t, *OF_THE_SECTION.clock(section.fn, t, y, args)),)


class VectorAdapter:
    """Traces functions of a run's arguments. Here and in the files that use it, `p` is a patch.

    It begins by tracing the entry into each patch, as that decides the shapes of the context.

    Attributes:
        t, y, context: the shapes on which functions are traced.
        entries, scheduled: by patch, its `Entry`, and its schedules and deadlines by name.
        traced_entries: `Entry.compute` by patch, and then a stroboscopic section's next tick. They
            take the discrete leaves and the inputs in the place of the context.
    """

    def __init__(
        self,
        params: Parameters,
        atlas: Atlas,
        section: Section | None,
        layout: Layout,
        t: Array,
        y: PyTree,
        inputs: Inputs,
        prefix: str,
    ):
        self.params = params
        self.atlas = atlas
        self.section = section
        self.layout = layout
        self._inputs = inputs
        self.t = shapes_of(t)
        self.y = jax.ShapeDtypeStruct((layout.size,), t.dtype)
        self.patches = range(len(atlas.names))
        self.entries = [
            Entry(prefix + name, patch, bool(inputs.shapes))
            for name, patch in atlas.patches.items()
        ]
        self.scheduled = [
            scheduled_guards(self.entries[p], p, functools.partial(self.patch_args, p))
            for p in self.patches
        ]

        discrete = shapes_of(layout.discrete(y))
        on_entry = [entry.compute for entry in self.entries] + [
            functools.partial(section_tick, section)
        ]
        self.traced_entries = [self._trace_entry(fn, discrete) for fn in on_entry]
        *stored, ticks = (shapes_of(fn.shapes) for fn in self.traced_entries)
        keys = sorted({each.key for own in self.scheduled for each in own.values()})
        scheduled_time = ScheduledTime(self.t, self.t, INTEGER)  # pyright: ignore
        self.context = Context(
            entries=tuple(stored),
            held=(),
            ticks=ticks,
            discrete=discrete,
            scheduled_times=dict.fromkeys(keys, scheduled_time),
            inputs=inputs.shapes,
        )

    def _trace_entry(self, compute: Callable, discrete: Leaves) -> TracedFunction:
        def unpacked(fixed: tuple[Leaves, Leaves], t: Array, y: Vector) -> PyTree:
            discrete, inputs = fixed
            return compute(t, self.layout.unpack(y, discrete), self._inputs.assemble(inputs))

        return self.params.trace(unpacked, (discrete, self._inputs.shapes), self.t, self.y)

    def trace(self, fn: Callable, *more: PyTree) -> TracedFunction:
        """Traces `fn(context, t, y, *more)`, which sees the state as a vector."""
        return self.params.trace(fn, self.context, self.t, self.y, *more)

    def trace_unpacked(self, fn: Callable, *more: PyTree) -> TracedFunction:
        """Traces `fn(context, t, y, *more)`, which sees the state in the user's structure."""

        def unpacked(context: Context, t: Array, y: Vector, *more: PyTree) -> PyTree:
            return fn(context, t, self.state(context, y), *more)

        return self.trace(unpacked, *more)

    def state(self, context: Context, y: Vector) -> PyTree:
        """The state in the user's structure."""
        return self.layout.unpack(y, context.discrete)

    def patch_args(self, p: int, context: Context) -> Any:
        """The `args` of a patch's functions."""
        return self.entries[p].args(context.entries[p], self.args(context))

    def args(self, context: Context) -> Any:
        """The run's own, or a part's input."""
        return self._inputs.assemble(context.inputs)

    def source(self, guard: Guard) -> Any:
        """The user's boundary, trigger or section, or None if the engine made this guard."""
        if guard.position == SECTION_POSITION:
            return self.section
        boundaries = self.entries[guard.patch].patch.boundaries
        return boundaries[guard.name] if guard.position >= 0 else None

    def evaluator(self, guard: Guard) -> Evaluator:
        """That of the functions which belong to a guard."""
        entry = self.entries[guard.patch]
        if guard.position == SECTION_POSITION:
            return OF_THE_SECTION
        if guard.position == ZENO_POSITION:
            return Evaluator(f"{place_of(entry.name)}, zeno")
        return entry.evaluator(guard.name)

    def schedule(self, guard: Guard) -> ScheduledGuard:
        """The schedule or the deadline behind a guard of the kind `SCHEDULED`."""
        return self.scheduled[guard.patch][guard.name]
