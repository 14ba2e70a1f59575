"""The epoch that a whole system is in. For a system of parts it is made of an epoch of each."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._atlas.atlas import Atlas, Patch
from ..._atlas.boundary import Boundary, TimeLeft
from ..._atlas.filippov import Constrained
from ..._atlas.parallel import Parallel, Parts
from ..._atlas.state import flowing
from .patch import EnteredPatch, enter, guard, in_chart, velocity, walls


class PartEpoch(NamedTuple):
    """An epoch in one of a part's patches, and that part's present state."""

    epoch: EnteredPatch
    y: PyTree


def epochs_by_patch(atlas: Atlas, entry: tuple, t: Array, y: PyTree) -> list[PartEpoch]:
    """For each patch, the epoch that began at `entry`, a time, a state and the run's `args`."""
    if not isinstance(atlas, Parallel):
        return [PartEpoch(enter(patch, *entry), y) for patch in atlas.patches.values()]
    return list(itertools.chain.from_iterable(_epochs_by_part(atlas._parts, entry, t, y)))


def _epochs_by_part(parts: Parts, entry: tuple, t: Array, y: PyTree) -> list[list[PartEpoch]]:
    t0, y0, args = entry
    wiring = parts.wiring
    then = zip(wiring.states(y0), wiring.inputs(t0, y0, args), strict=True)
    now = zip(wiring.states(y), wiring.inputs(t, y, args), strict=True)
    return [
        [
            PartEpoch(_with_present_input(enter(patch, t0, first, old), old, new), state)
            for patch in atlas.patches.values()
        ]
        for atlas, (first, old), (state, new) in zip(parts.atlases, then, now, strict=True)
    ]


def _with_present_input(epoch: EnteredPatch, old: Any, new: Any) -> EnteredPatch:
    """What `on_entry` has passed on of the input stays live."""
    present = dict(zip(map(id, jax.tree.leaves(old)), jax.tree.leaves(new), strict=True))
    return epoch._replace(args=jax.tree.map(lambda x: present.get(id(x), x), epoch.args))


class _OfParts(eqx.Module):
    """A function of the whole system, whose `args` are the `entry` of `epochs_by_patch`."""

    parts: Parts
    patches: Array

    def each(self, fn: Callable[[EnteredPatch, Array, PyTree], Any], *at: Any) -> list:
        """`fn(epoch, t, y)` for each part, in its own patch."""
        t, y, entry = at
        local = self.patches - self.parts.first_patch
        return [
            jax.lax.switch(local[part], [functools.partial(fn, x.epoch, t, x.y) for x in own])
            for part, own in enumerate(_epochs_by_part(self.parts, entry, t, y))
        ]

    def state(self, fn: Callable, *at: Any) -> PyTree:
        return self.parts.wiring.joined(iter(self.each(fn, *at)))


class _WholeField(_OfParts):
    def __call__(self, *at: Any) -> PyTree:
        return flowing(self.state(velocity, *at))


class _ConstrainedWhole(_WholeField, Constrained):
    def project(self, t: Array, y: PyTree, args: Any) -> PyTree:
        def attract(epoch: EnteredPatch, t: Array, y: PyTree) -> PyTree:
            field = epoch.patch.field
            return field.attract(t, y, epoch.args) if isinstance(field, Constrained) else y

        return self.state(attract, t, y, args)


class _WholeChart(_OfParts):
    def __call__(self, *at: Any) -> Array:
        return jnp.stack(self.each(in_chart, *at)).all()


class _Walls(_OfParts):
    """Those of all patches, in one array. It is 1 where the part is in another."""

    def __call__(self, t: Array, y: PyTree, entry: tuple) -> Array:
        epochs = itertools.chain.from_iterable(_epochs_by_part(self.parts, entry, t, y))
        values = [jnp.ones(1, t.dtype)]
        for index, (epoch, own) in enumerate(epochs):
            for wall in walls(epoch.patch):
                value = guard(epoch, wall, t, own) + (0 if wall.tol is None else wall.tol)
                values.append(jnp.where((self.patches == index).any(), value, 1).ravel())
        return jnp.concatenate(values)


def in_patch(
    atlas: Atlas, patch: Any, t: Array, y: PyTree, args: Any, fn: Callable[[EnteredPatch], Any]
) -> Any:
    """`fn` of the epoch that begins at this point in the patch with an index that may be traced."""
    if isinstance(atlas, Parallel):
        parts = atlas._parts
        slides = any(_by_patch(atlas, _is_constrained))
        field = (_ConstrainedWhole if slides else _WholeField)(parts, patch)
        whole = Patch(
            field, {"walls": Boundary(_Walls(parts, patch))}, chart=_WholeChart(parts, patch)
        )
        return fn(enter(whole, t, y, (t, y, args)))
    options = [lambda p=p: fn(enter(p, t, y, args)) for p in atlas.patches.values()]
    return options[patch]() if isinstance(patch, int) else jax.lax.switch(patch, options)


def _by_patch(atlas: Atlas, test: Callable[[Patch], bool]) -> list[bool]:
    return list(map(test, atlas.patches.values()))


def _is_constrained(patch: Patch) -> bool:
    return isinstance(patch.field, Constrained)


def slides(atlas: Atlas, patch: Array) -> Bool[Array, ""]:
    """Whether the patch with this traced index, or any part's, keeps the motion on a surface."""
    return jnp.array(_by_patch(atlas, _is_constrained))[patch].any()


def has_timer(atlas: Atlas, patch: Array) -> Bool[Array, "..."]:
    """Whether the patch with this traced index has a timer, for each part."""

    def is_timed(patch: Patch) -> bool:
        return any(isinstance(boundary.fn, TimeLeft) for boundary in patch.boundaries.values())

    return jnp.array(_by_patch(atlas, is_timed))[patch]
