"""Atlases for running a part of an epoch, whose entry point is given and not remembered."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas, Patch
from ..._atlas.boundary import Boundary, NextTick, Trigger, every
from ..._atlas.filippov import Constrained, Sliding
from ..._atlas.section import AtBoundary, Section
from ..._atlas.state import as_rate
from ..._atlas.transition import Stop
from ..._engine.pointwise import EnteredPatch, enter, guard, section_value, slack


class SegmentArgs(NamedTuple):
    """The `args` of these atlases. The system's time is `start + speed * s` at their time `s`.

    So a segment's duration can pass through zero while Newton's method is at work. The atlases'
    `on_entry` fills in `local`, the `args` of the real epoch, and `margins`, each guard's slack.
    """

    start: Array
    speed: Array
    t_entry: Array
    y_entry: PyTree
    args: Any
    local: Any = None
    margins: Any = None


class _Rescaled(eqx.Module):
    """One of the system's functions, in the time and with the `args` of these atlases."""

    fn: Callable
    is_field: bool = eqx.field(static=True, default=False)

    def __call__(self, s: Array, y: PyTree, given: SegmentArgs) -> Any:
        value = self.fn(given.start + given.speed * s, y, given.local)
        return (
            jax.tree.map(lambda f: given.speed * f, as_rate(y, value)) if self.is_field else value
        )


class _RescaledConstrained(Constrained):
    """The same for a field that has a projection."""

    field: Constrained

    def __call__(self, s: Array, y: PyTree, given: SegmentArgs) -> Any:
        return _Rescaled(self.field, True)(s, y, given)  # pyright: ignore

    def project(self, t: Array, y: PyTree, args: SegmentArgs) -> PyTree:
        return _Rescaled(self.field.project)(t, y, args)


class _Enter(eqx.Module):
    """An `on_entry` that enters the patch at the given point, wherever the run starts."""

    patch: Patch

    def __call__(self, s: Array, y: PyTree, given: SegmentArgs) -> SegmentArgs:
        epoch = enter(self.patch, given.t_entry, given.y_entry, given.args)
        return given._replace(local=epoch.args)


def _patch(patch: Patch, boundaries: dict, on_entry: Callable) -> Patch:
    """The patch's field and chart for `SegmentArgs`, with other boundaries."""
    f = patch.field
    field = _Rescaled(patch.field, True)
    if isinstance(f, Sliding):  # The engine has to see it, to project onto the surface.
        field = Sliding(_Rescaled(f.above, True), _Rescaled(f.below, True), _Rescaled(f.switch))
    elif isinstance(f, Constrained):
        field = _RescaledConstrained(f)
    chart = None if patch.chart is None else _Rescaled(patch.chart)
    return Patch(field, boundaries, chart=chart, on_entry=on_entry)


def unbounded(atlas: Atlas) -> Atlas:
    """Each patch's field over its whole chart."""
    return Atlas({name: _patch(p, {}, _Enter(p)) for name, p in atlas.patches.items()})


def stopping(atlas: Atlas, section: Section, rtol: Array, atol: Array) -> Atlas:
    """Stops at any event or crossing. Each boundary is moved outwards by these tolerances."""
    watches = not isinstance(section.fn, AtBoundary | NextTick)

    def watched(name):
        return section if watches and section.patch in (None, name) else None

    return Atlas({n: _stopping(p, watched(n), rtol, atol) for n, p in atlas.patches.items()})


def _stopping(patch: Patch, section: Section | None, rtol: Array, atol: Array) -> Patch:
    """The patch with a `Stop` at each of its guards, and at the section if one is given."""

    def epoch(given):
        return EnteredPatch(patch, given.t_entry, given.y_entry, given.local)

    def on_entry(t: Array, y: PyTree, given: SegmentArgs) -> SegmentArgs:
        given = _Enter(patch)(t, y, given)
        margins = [slack(epoch(given), b, t, y, rtol, atol) for b in patch.boundaries.values()]
        return given._replace(margins=margins)

    def stop_at(index: int, old: Boundary | Trigger) -> Boundary | Trigger:
        def value(t, y, given):
            return guard(epoch(given), old, t, y)

        if isinstance(old, Boundary):
            return Boundary(lambda t, y, given: value(t, y, given) + given.margins[index], Stop())
        if isinstance(clock := old.fn, NextTick):

            def level(value):
                return lambda t, y, given: epoch(given).level(value)

            offset = 0.0 if clock.offset is None else level(clock.offset)
            return every(level(clock.period), Stop(), offset=offset)
        where = None if old.where is None else _Rescaled(old.where)
        return Trigger(value, Stop(), direction=old.direction, where=where)

    stops = {str(index): stop_at(index, old) for index, old in enumerate(patch.boundaries.values())}
    if section is not None:

        def value(t, y, given):
            return section_value(section, t, y, given.args)

        counts = section.where
        where = None if counts is None else lambda t, y, given: jnp.all(counts(t, y, given.args))
        stops["section"] = Trigger(value, Stop(), direction=section.direction, where=where)
    return _patch(patch, stops, on_entry)
