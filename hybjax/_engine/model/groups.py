"""The parts of a system, in *groups* that share their code.

The members of a group have one atlas, and states and inputs of the same shapes. That atlas is
traced once, as if it ran alone, with its input in its context. A function of the whole system then
loops over each group's members, whose patches are data.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._atlas.parallel import Parts
from ..._compile.partition import is_array_or_float
from ..._internals import is_concrete
from . import calls
from .adapter import Inputs
from .atlas import Functions, TracedAtlas
from .context import Context
from .functions import Parameters
from .layout import Layout, Leaves, Vector, shapes_of
from .system import System
from .tracer import AtlasTracer


class PartView(NamedTuple):
    """One part as its own atlas sees it. Before `Group.each`, each array has a row for each."""

    patch: Array
    context: Context
    y: Vector


class _Input(NamedTuple):
    """A part's input: its structure, the shape of each leaf, and those that do not change in a run.

    The others, and the shape of a leaf that is no number, are None.
    """

    structure: Any
    shapes: list
    given: list


@dataclasses.dataclass(frozen=True)
class Group:
    """Parts that share their code.

    Attributes:
        number: its place in the context's `entries`.
        parts: the members.
        first_patches: the index of each one's first patch.
        elements, discrete: each one's places in the state vector, and among the discrete leaves.
        varying: the leaves of the input that the context holds.
    """

    number: int
    parts: np.ndarray
    first_patches: np.ndarray
    elements: np.ndarray
    discrete: np.ndarray
    varying: list[int]
    tracer: AtlasTracer
    atlas: TracedAtlas

    @property
    def width(self) -> int:
        """A member's number of components in the guard vector."""
        return self.atlas.codes.shape[1]

    @property
    def system(self) -> System:
        """`replaying` keeps the NaN of a function that does not apply out of the derivatives."""
        return System(self.tracer.params.values, self.atlas, replaying=True)

    def stacked(self, shapes: PyTree) -> PyTree:
        """Shapes with a row for each member."""
        return jax.tree.map(lambda x: x.update(shape=(len(self.parts), *x.shape)), shapes)

    def key(self, name: str) -> str:
        """That of one of its schedules, among the whole system's."""
        return f"{self.number} {name}"

    def inputs(self, by_part: Sequence[Any]) -> Leaves:
        """The members' inputs, from those of all parts."""
        leaves = [jax.tree.leaves(by_part[part]) for part in self.parts]
        pairs = zip(self.varying, self.atlas.context.inputs, strict=True)
        return tuple(
            jnp.stack([jnp.asarray(x[k], like.dtype) for x in leaves]) for k, like in pairs
        )

    def local(self, patches: Array) -> Array:
        """From a patch for each part, the members' in their own atlas. -1 stays so."""
        return jnp.maximum(pick(patches, self.parts) - self.first_patches, -1)

    def members(self, whole: Context, y: Vector, inputs: Leaves) -> PartView:
        names = self.atlas.context.scheduled_times
        context = Context(
            entries=whole.entries[self.number],
            held=(),
            ticks=(),
            discrete=tuple(jnp.stack([whole.discrete[i] for i in row]) for row in self.discrete.T),
            scheduled_times={name: whole.scheduled_times[self.key(name)] for name in names},
            inputs=inputs,
        )
        own = (
            pick(y, self.elements)
            if self.elements.size
            else jnp.zeros((len(self.parts), 1), y.dtype)
        )
        return PartView(self.local(whole.parts.patches), context, own)

    def each(self, fn: Callable, *rows: PyTree) -> PyTree:
        """`fn` of each member's row of the arguments."""
        if len(self.parts) > 1:
            return lax.map(lambda row: fn(*row), rows)
        result = fn(*jax.tree.map(lambda x: x[0], rows))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], result)

    def in_patch(self, patch: Array, fns: Functions, args: tuple, default: PyTree) -> PyTree:
        """`fns[patch](*args)`, or `default`. Only that branch is taken, so the switches of the
        other patches are not watched.
        """
        if not any(fns):
            return default
        values = self.tracer.params.values
        branches = [functools.partial(fn, values) if fn else lambda *_: default for fn in fns]
        return lax.switch(patch, branches, *args)


def pick(x: Array, places: np.ndarray) -> Array:
    """`x[places]`, as a slice where that will do."""
    flat = places.ravel()
    if len(flat) and (np.diff(flat) == 1).all():
        return x[flat[0] : flat[-1] + 1].reshape(places.shape)
    return x[places.astype(np.int32)]


def gathered(values: Sequence[Array], places: Sequence[np.ndarray]) -> Array:
    """The vector that has each group's values in its places. Together those are all places."""
    flat = jnp.concatenate([x.ravel()[: own.size] for x, own in zip(values, places, strict=True)])
    return pick(flat, np.argsort(np.concatenate([own.ravel() for own in places])))


def read_inputs(parts: Parts, t: Array, y: PyTree, args: Any) -> list:
    """The `args` of each part."""
    token = calls.IS_TRACING.set(True)
    try:
        return parts.wiring.inputs(t, y, args)
    finally:
        calls.IS_TRACING.reset(token)


def trace_groups(params: Parameters, parts: Parts, t: Array, y: PyTree, args: Any) -> list[Group]:
    states = parts.wiring.states(y)
    inputs = _describe_inputs(parts, t, y, args)
    alike = defaultdict(list)
    for part, (kind, state, own) in enumerate(zip(parts.kind_of, states, inputs, strict=True)):
        leaves, structure = jax.tree.flatten(shapes_of(state))
        fixed = [
            _identity(x) for x, shape in zip(own.given, own.shapes, strict=True) if shape is None
        ]
        alike[kind, structure, *leaves, own.structure, *own.shapes, *fixed].append(part)

    places = _places(parts, y)
    groups = []
    for number, members in enumerate(alike.values()):
        first = members[0]
        varying, of_atlas = _shared_input([inputs[part] for part in members])
        prefix = f"{parts.names[first]}."
        tracer = AtlasTracer(
            params, parts.atlas(first), None, None, t, states[first], of_atlas, prefix
        )
        elements, discrete = (np.stack([own[part] for part in members]) for own in places)
        indices = np.array(members, np.int32)
        where = indices, parts.first_patch[indices], elements, discrete
        groups.append(Group(number, *where, varying, tracer, tracer.finish()))
    return groups


def _identity(leaf: Any) -> Any:
    """What is equal for two leaves that can stand for each other."""
    return (type(leaf), leaf) if isinstance(leaf, int | float | str) else id(leaf)


def _describe_inputs(parts: Parts, t: Array, y: PyTree, args: Any) -> list[_Input]:
    of_run = {id(x) for x in jax.tree.leaves(args)}
    found = []

    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct | None:
        if not is_array_or_float(leaf):
            return None
        kind = jax.typeof(leaf)
        is_weak_float = kind.weak_type and jnp.issubdtype(kind.dtype, jnp.floating)
        return jax.ShapeDtypeStruct(kind.shape, t.dtype if is_weak_float else kind.dtype)

    def describe(t: Array, y: PyTree) -> None:
        for own in read_inputs(parts, t, y, args):
            leaves, structure = jax.tree.flatten(own)
            given = [x if is_concrete(x) or id(x) in of_run else None for x in leaves]
            found.append(_Input(structure, list(map(shape_of, leaves)), given))

    jax.eval_shape(describe, t, y)
    return found


def _shared_input(members: Sequence[_Input]) -> tuple[list[int], Inputs]:
    """`Group.varying`, and the input as the atlas takes it. A leaf that is one constant for all
    members stays out of the context, so a network's weights are never copied.
    """
    structure, shapes, given = members[0]
    varying = [
        k
        for k, leaf in enumerate(given)
        if leaf is None or any(_identity(x.given[k]) != _identity(leaf) for x in members)
    ]

    def assemble(own: Leaves) -> Any:
        by_place = dict(zip(varying, own, strict=True))
        return structure.unflatten([by_place.get(k, leaf) for k, leaf in enumerate(given)])

    return varying, Inputs(tuple(shapes[k] for k in varying), assemble)


def _places(parts: Parts, y: PyTree) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """By part, its places in the state vector and among the discrete leaves."""
    leaves, structure = jax.tree.flatten(y)
    is_discrete = np.array(Layout.of(y).is_discrete)
    sizes = np.where(is_discrete, 0, [x.size for x in leaves])
    leaf_of_element = np.repeat(np.arange(len(leaves)), sizes)
    numbers = list(
        map(jax.tree.leaves, parts.wiring.states(structure.unflatten(range(len(leaves)))))
    )
    return tuple(  # pyright: ignore
        [np.flatnonzero(np.isin(leaf_of, own)) for own in numbers]
        for leaf_of in (leaf_of_element, np.flatnonzero(is_discrete))
    )
