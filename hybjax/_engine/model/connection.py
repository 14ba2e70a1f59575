"""The inputs of the parts: what `connect` gives, and what follows from how that changes.

A part's events have to agree with its guards. A guard that a switch in `connect` has set off fires
at that switch, where rounding decides on which side a new evaluation would fall. So an input that
jumps, and that some guard reads, is held like a guard, and resets and entries read that value.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ... import _internals as internals
from ..._atlas.filippov import Constrained
from ..._atlas.parallel import Parts
from ..switches.finding import find_switches
from ..switches.sites import MOVING, ExaminedCode, Source
from .context import Context
from .groups import Group, read_inputs
from .layout import Layout, Leaves, Packing, Vector

# By group.
AllInputs = list[Leaves]


class Connection:
    """`jumping` lists the inputs that are held, each as its group's number and its place there."""

    def __init__(self, parts: Parts, groups: Sequence[Group], layout: Layout, args: Any, at: tuple):
        """`at` has the shapes of the discrete leaves, the time and the state vector."""
        self._parts = parts
        self._groups = groups
        self._layout = layout
        self._args = args
        self.jumping: list[tuple[int, int]] = []
        if not any(group.varying for group in groups):
            return
        code, sources = _examined(self._compute, at, (0, Source.TIME, Source.STATE))
        has_jump = any(not site.is_kink for site in code.sites)
        for group, own in zip(groups, sources, strict=True):
            self._check_constraints(group, [k for k, x in enumerate(own) if x & MOVING])
            switched = [k for k, x in enumerate(own) if has_jump and x & Source.OUTCOME]
            self.jumping += [(group.number, k) for k in switched if _guards_read(group, k)]
        shapes = [group.stacked(group.atlas.context.inputs) for group in groups]
        self._packing = Packing.of([shapes[number][k] for number, k in self.jumping])

    def _compute(self, discrete: Leaves, t: Array, y: Vector) -> AllInputs:
        by_part = read_inputs(self._parts, t, self._layout.unpack(y, discrete), self._args)
        return [group.inputs(by_part) for group in self._groups]

    def __call__(self, context: Context, t: Array, y: Vector) -> AllInputs:
        if not any(group.varying for group in self._groups):
            return [()] * len(self._groups)
        return internals.in_forward_mode(functools.partial(self._compute, context.discrete), t, y)

    def jumping_vector(self, context: Context, t: Array, y: Vector) -> Vector:
        inputs = self(context, t, y)
        return self._packing.pack([inputs[number][k].astype(y.dtype) for number, k in self.jumping])

    def with_held(self, inputs: AllInputs, held: Vector) -> AllInputs:
        """The inputs, with this value of `jumping_vector`."""
        new = dict(zip(self.jumping, self._packing.unpack(held), strict=True))

        def either(place: tuple[int, int], old: Array) -> Array:
            if place not in new:
                return old
            is_whole = not jnp.issubdtype(old.dtype, jnp.floating)
            return (jnp.round(new[place]) if is_whole else new[place]).astype(old.dtype)

        return [
            tuple(either((number, k), x) for k, x in enumerate(own))
            for number, own in enumerate(inputs)
        ]

    def _check_constraints(self, group: Group, moving: list[int]) -> None:
        """A field that keeps to a surface takes that surface's rate with its `args` held fixed."""
        tracer = group.tracer
        for p, entry in enumerate(tracer.entries):
            field = entry.patch.field
            if not (moving and isinstance(field, Constrained)):
                continue

            def surface(
                context: Context, t: Array, y: Vector, p: int = p, field: Any = field
            ) -> Any:
                return field.surface(t, tracer.state(context, y), tracer.patch_args(p, context))

            if _reads(surface, group, moving):
                name = self._parts.names[group.parts[0]]
                raise ValueError(f"The part {name!r} gets an input that flows. {field.why_fixed}")


def _examined(fn: Callable, shapes: tuple, sources: tuple) -> tuple[ExaminedCode, PyTree]:
    """The switches of a function, and what its results depend on. `sources` is a prefix of its
    arguments' structure.
    """
    jaxpr, consts, results = internals.trace(fn, *shapes)
    code = find_switches(
        jaxpr, [0] * len(consts) + jax.tree.leaves(jax.tree.broadcast(sources, shapes))
    )
    return code, jax.tree.structure(results).unflatten(code.sources)


def _reads(fn: Callable, group: Group, inputs: Sequence[int], also: int = 0) -> bool:
    """Whether `fn(context, t, y)` of the group's atlas changes with any of these inputs."""
    tracer = group.tracer
    marks = np.isin(np.arange(len(group.varying)), inputs) * int(Source.STATE)
    of_context = jax.tree.map(lambda _: 0, tracer.context)._replace(inputs=tuple(marks.tolist()))
    _, sources = _examined(fn, (tracer.context, tracer.t, tracer.y), (of_context, 0, 0))
    return any(x & (Source.STATE | also) for x in jax.tree.leaves(sources))


def _guards_read(group: Group, k: int) -> bool:
    def guards(context: Context, t: Array, y: Vector) -> list[Array]:
        values = group.tracer.params.values
        return [fn(values, context, t, y, t) for fn in group.atlas.guard_vectors if fn]

    return _reads(guards, group, [k], also=Source.OUTCOME)
