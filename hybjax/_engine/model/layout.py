"""The state as the user sees it, a pytree, and as the engine holds it.

What flows is one vector, which ends with the running integrals. The leaves of the `Discrete` parts
are kept beside it, in the context, so that the steps never touch them.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._atlas.state import flowing, is_discrete_by_leaf, is_key
from ..._compile import NOT_IN_CODE

Vector = Float[Array, " state"]
Leaves = tuple[Array, ...]


def shapes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


class _Structured:
    """Pickles its `structure` as a tree of zeros, as an equinox module's treedef does not survive
    pickling.
    """

    structure: Any

    def __getstate__(self) -> dict[str, Any]:
        zeros = self.structure.unflatten([0] * self.structure.num_leaves)
        return vars(self) | {"structure": zeros}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, structure=jax.tree.structure(state["structure"]))


@dataclasses.dataclass(frozen=True)
class Packing(_Structured):
    """A pytree of floats as one vector."""

    structure: Any = dataclasses.field(metadata=NOT_IN_CODE)
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return Packing(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, tree: PyTree) -> Vector:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])

    def unpack(self, flat: Float[Array, "... state"]) -> PyTree:
        """Axes in front of the vector, as in a log, stay in front of each leaf."""
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


@dataclasses.dataclass(frozen=True)
class Layout(_Structured):
    """Where each leaf of the state is held.

    Attributes:
        structure: that of the whole state.
        is_discrete: by leaf.
        generators: by discrete leaf, the name of its generator if it is a random key.
    """

    structure: Any = dataclasses.field(metadata=NOT_IN_CODE)
    is_discrete: tuple[bool, ...]
    generators: tuple[Any, ...] = dataclasses.field(metadata=NOT_IN_CODE)
    flowing: Packing
    integrals: Packing

    @staticmethod
    def of(y: PyTree, integrals: PyTree = None) -> "Layout":
        leaves, structure = jax.tree.flatten(y)
        flags = tuple(is_discrete_by_leaf(y))
        own = itertools.compress(leaves, flags)
        generators = tuple(jax.random.key_impl(x) if is_key(x) else None for x in own)
        return Layout(structure, flags, generators, Packing.of(flowing(y)), Packing.of(integrals))

    @property
    def size(self) -> int:
        """The vector's length. If nothing flows it has one element, which stays at zero."""
        return max(self.flowing.size + self.integrals.size, 1)

    def vector(self, y: PyTree, tail: PyTree, dtype: Any) -> Vector:
        """The continuous part of a state or a rate, and then `tail`: the integrals, or zeros."""
        parts = [x.ravel() for x in jax.tree.leaves((flowing(y), tail))]
        missing = self.size - sum(x.size for x in parts)
        if missing:
            parts.append(jnp.zeros(missing, dtype))
        return jnp.concatenate(parts)

    def updated(self, old: Vector, y: PyTree) -> Vector:
        """The vector of a new state, which keeps the integrals."""
        integrals = old[self.flowing.size :] if self.integrals.size else None
        return self.vector(y, integrals, old.dtype)

    def discrete(self, y: PyTree) -> Leaves:
        """The leaves of the `Discrete` parts, with random keys as their raw bits."""
        own = itertools.compress(jax.tree.leaves(y), self.is_discrete)
        return tuple(jax.random.key_data(x) if is_key(x) else x for x in own)

    def unpack(self, flat: Float[Array, "... state"], discrete: Leaves) -> PyTree:
        """The state in the user's structure."""
        moving = iter(jax.tree.leaves(self.flowing.unpack(flat)))
        held = map(_typed, discrete, self.generators)
        leaves = [next(held if is_discrete else moving) for is_discrete in self.is_discrete]
        return self.structure.unflatten(leaves)

    def integral(self, flat: Vector) -> PyTree:
        return self.integrals.unpack(flat[self.flowing.size :])

    @property
    def for_diffrax(self) -> Packing:
        """The vector as the pytree that a diffrax solver or controller sees.

        A symplectic solver needs a pair (positions, speeds), so if the state is a pair the
        integrals are grouped with the speeds.
        """
        if self.size == self.flowing.size:
            return self.flowing
        y = jax.eval_shape(self.flowing.unpack, jax.ShapeDtypeStruct((self.flowing.size,), float))
        tail = jax.ShapeDtypeStruct((self.size - self.flowing.size,), float)
        is_pair = type(y) is tuple and len(y) == 2
        return Packing.of((y[0], (y[1], tail)) if is_pair else [y, tail])


def _typed(leaf: Array, generator: Any) -> Array:
    """A discrete leaf as the user sees it: one with a generator is the bits of a random key."""
    return leaf if generator is None else jax.random.wrap_key_data(leaf, impl=generator)
