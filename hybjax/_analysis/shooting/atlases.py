"""Atlases for running a part of an epoch, whose entry point is given and not remembered."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas, Patch
from ..._atlas.boundary import Boundary, Level, NextTick, Trigger, every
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
        if not self.is_field:
            return value
        return jax.tree.map(lambda f: given.speed * f, as_rate(y, value))


class _RescaledConstrained(Constrained):
    """The same for a field that has a projection."""

    field: Constrained

    def __call__(self, s: Array, y: PyTree, given: SegmentArgs) -> Any:
        return _Rescaled(self.field, is_field=True)(s, y, given)  # pyright: ignore

    def project(self, t: Array, y: PyTree, args: SegmentArgs) -> PyTree:
        return _Rescaled(self.field.project)(t, y, args)


class _GivenEntry(eqx.Module):
    """An `on_entry` that enters the patch at the given point, wherever the run starts."""

    patch: Patch

    def __call__(self, s: Array, y: PyTree, given: SegmentArgs) -> SegmentArgs:
        epoch = enter(self.patch, given.t_entry, given.y_entry, given.args)
        return given._replace(local=epoch.args)


def _rescaled_field(field: Callable) -> Callable:
    """The field for `SegmentArgs`. It keeps its kind, which the engine has to see to project."""
    if isinstance(field, Sliding):
        above = _Rescaled(field.above, is_field=True)
        below = _Rescaled(field.below, is_field=True)
        return Sliding(above, below, _Rescaled(field.switch))
    if isinstance(field, Constrained):
        return _RescaledConstrained(field)
    return _Rescaled(field, is_field=True)


def _rescaled_patch(patch: Patch, boundaries: dict, on_entry: Callable) -> Patch:
    """The patch's field and chart for `SegmentArgs`, with other boundaries."""
    chart = None if patch.chart is None else _Rescaled(patch.chart)
    return Patch(_rescaled_field(patch.field), boundaries, chart=chart, on_entry=on_entry)


def unbounded(atlas: Atlas) -> Atlas:
    """Each patch's field over its whole chart."""
    patches = atlas.patches.items()
    return Atlas({name: _rescaled_patch(patch, {}, _GivenEntry(patch)) for name, patch in patches})


def stopping(atlas: Atlas, section: Section, rtol: Array, atol: Array) -> Atlas:
    """Stops at any event or crossing. Each boundary is moved outwards by these tolerances."""
    has_function = not isinstance(section.fn, AtBoundary | NextTick)
    patches = {}
    for name, patch in atlas.patches.items():
        watched = has_function and section.patch in (None, name)
        patches[name] = _stopping_patch(patch, section if watched else None, rtol, atol)
    return Atlas(patches)


def _real_epoch(patch: Patch, given: SegmentArgs) -> EnteredPatch:
    """The system's own epoch, once `_GivenEntry` has filled in its `args`."""
    return EnteredPatch(patch, given.t_entry, given.y_entry, given.local, given.local)


def _stopping_patch(patch: Patch, section: Section | None, rtol: Array, atol: Array) -> Patch:
    """The patch with a `Stop` at each of its guards, and at the section if one is given."""

    def on_entry(t: Array, y: PyTree, given: SegmentArgs) -> SegmentArgs:
        given = _GivenEntry(patch)(t, y, given)
        epoch = _real_epoch(patch, given)
        margins = [slack(epoch, b, t, y, rtol, atol) for b in patch.boundaries.values()]
        return given._replace(margins=margins)

    boundaries = enumerate(patch.boundaries.values())
    stops = {str(index): _stop_at_guard(patch, index, old) for index, old in boundaries}
    if section is not None:
        stops["section"] = _stop_at_section(section)
    return _rescaled_patch(patch, stops, on_entry)


def _stop_at_guard(patch: Patch, index: int, old: Boundary | Trigger) -> Boundary | Trigger:
    """What takes the place of `old`, the patch's boundary with this index."""

    def value(t: Array, y: PyTree, given: SegmentArgs) -> Array:
        return guard(_real_epoch(patch, given), old, t, y)

    if isinstance(old, Boundary):
        return Boundary(lambda t, y, given: value(t, y, given) + given.margins[index], Stop())
    if isinstance(old.fn, NextTick):
        return _stop_at_tick(patch, old.fn)
    where = None if old.where is None else _Rescaled(old.where)
    return Trigger(value, Stop(), direction=old.direction, where=where)


def _stop_at_tick(patch: Patch, clock: NextTick) -> Trigger:
    def in_real_epoch(value: Level) -> Callable:
        return lambda t, y, given: _real_epoch(patch, given).level(value)

    offset = 0.0 if clock.offset is None else in_real_epoch(clock.offset)
    return every(in_real_epoch(clock.period), Stop(), offset=offset)


def _stop_at_section(section: Section) -> Trigger:
    def value(t: Array, y: PyTree, given: SegmentArgs) -> Array:
        return section_value(section, t, y, given.args)

    counts = section.where
    where = None if counts is None else lambda t, y, given: jnp.all(counts(t, y, given.args))
    return Trigger(value, Stop(), direction=section.direction, where=where)
