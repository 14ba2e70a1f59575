"""A state as the unknowns of an orbit: its floats, and then its whole numbers.

A whole number, in a `Discrete`, is held as its offset from the guess, which is exact however large
it is. It has no derivative, so Newton's method sets it to the value with which it comes back.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._atlas.state import is_key
from ..._engine import float_type
from ..._engine.pointwise import flat, ravel
from ..._internals import is_concrete


def _whole_numbers(y: PyTree) -> list[Array]:
    """The leaves that are not floats, with each random key as its integer words."""
    leaves = [x for x in jax.tree.leaves(y) if not eqx.is_inexact_array(x)]
    return [jax.random.key_data(x) if is_key(x) else x for x in leaves]


def _signed(x: Array) -> Array:
    """As a signed integer of its width, so that a difference can be negative."""
    return x.astype(f"int{8 * x.dtype.itemsize}")


def _offset_by(leaf: Array, offsets: Array) -> Array:
    """A leaf of whole numbers or keys, with these offsets added to its elements or words."""
    (words,) = _whole_numbers(leaf)
    offsets = jnp.round(offsets).reshape(words.shape)
    signed = _signed(words)
    moved = (signed + offsets.astype(signed.dtype)).astype(words.dtype)
    if is_key(leaf):
        return jax.random.wrap_key_data(moved, impl=jax.random.key_impl(leaf))
    return moved


class Flattened(NamedTuple):
    """A `cyclic` that already has a flag for each unknown, as an orbit keeps it."""

    elements: tuple[bool, ...]


def cyclic_elements(cyclic: Any, y: PyTree) -> tuple[bool, ...]:
    """Checks the user's `cyclic`, and gives a flag for each unknown, or none if it is None."""
    if cyclic is None:
        return ()
    if isinstance(cyclic, Flattened):
        return cyclic.elements
    if not all(is_concrete(x) and np.asarray(x).dtype == bool for x in jax.tree.leaves(cyclic)):
        raise TypeError(
            "`cyclic` must hold Booleans that are not traced, as they fix the number of "
            f"multipliers, not {cyclic!r}. Under jit, use Python's or NumPy's."
        )
    try:
        marks = _marks_by_leaf(cyclic, y)
    except ValueError:
        given = eqx.tree_pformat(cyclic)
        wanted = eqx.tree_pformat(y)
        raise ValueError(f"`cyclic` must be shaped like the state {wanted}, not {given}.") from None
    pairs = list(zip(marks, jax.tree.leaves(y), strict=True))
    of_floats = [mark for mark, leaf in pairs if eqx.is_inexact_array(leaf)]
    of_whole_numbers = [mark for mark, leaf in pairs if not eqx.is_inexact_array(leaf)]
    return tuple(np.concatenate(of_floats + of_whole_numbers).tolist())


def _marks_by_leaf(cyclic: Any, y: PyTree) -> list[np.ndarray]:
    """For each leaf of the state, a flag for each of its unknowns."""

    def spread_over(mark: Any, part: PyTree) -> list[np.ndarray]:
        return [_spread(mark, leaf) for leaf in jax.tree.leaves(part)]

    if eqx.is_array(y):  # An array's marks may come as a list.
        return spread_over(cyclic, y)
    return jax.tree.leaves(jax.tree.map(spread_over, cyclic, y))


def _spread(mark: Any, leaf: Array) -> np.ndarray:
    """A flag for each element of the leaf, or for each word of its keys."""
    marks = np.broadcast_to(mark, leaf.shape).ravel()
    if not is_key(leaf):
        return marks
    words_per_key = _whole_numbers(leaf)[0].size // leaf.size
    return np.repeat(marks, words_per_key)


class Coordinates(eqx.Module):
    """Converts between a state and its unknowns.

    Attributes:
        guess: the state whose structure they have, and from which whole numbers are counted.
        marks: which unknowns are cyclic, from `cyclic_elements`. It may be empty.
    """

    guess: PyTree
    marks: tuple[bool, ...] = eqx.field(static=True)

    @property
    def floats(self) -> int:
        """How many of the unknowns are floats."""
        return sum(x.size for x in jax.tree.leaves(self.guess) if eqx.is_inexact_array(x))

    @property
    def size(self) -> int:
        """How many unknowns there are."""
        return self.floats + sum(x.size for x in jax.eval_shape(_whole_numbers, self.guess))

    @property
    def cyclic(self) -> Bool[np.ndarray, " n"]:
        """A flag for each unknown, even if `marks` is empty."""
        return np.array(self.marks, bool) if self.marks else np.zeros(self.size, bool)

    @property
    def returning_floats(self) -> int:
        """How many floats have to return."""
        return int(np.sum(~self.cyclic[: self.floats]))

    def replace_cyclic(self, x: Array, instead: Any = 0) -> Array:
        """`x`, with something else in the cyclic places of its last axis."""
        if not any(self.marks):
            return x
        return jnp.where(np.broadcast_to(self.cyclic, x.shape), instead, x)

    def pack(self, y: PyTree) -> Float[Array, " n"]:
        """The unknowns of a state."""
        pairs = zip(_whole_numbers(y), _whole_numbers(self.guess), strict=True)
        offsets = [(_signed(value) - _signed(origin)).ravel() for value, origin in pairs]
        return jnp.concatenate([x.astype(float_type(self.guess)) for x in (flat(y), *offsets)])

    def pack_rate(self, rate: PyTree) -> Float[Array, " n"]:
        """A field's value as the rate of the unknowns, which is zero for the whole numbers."""
        return jnp.pad(flat(rate).astype(float_type(self.guess)), (0, self.size - self.floats))

    def unpack(self, x: Array, origin: PyTree = None) -> PyTree:
        """The state. Its whole numbers are counted from those of `origin`, by default the guess."""
        origin = self.guess if origin is None else origin
        start = self.floats
        _, with_floats = ravel(origin)
        leaves, structure = jax.tree.flatten(with_floats(x[:start]))
        for i, leaf in enumerate(leaves):
            if not eqx.is_inexact_array(leaf):
                count = _whole_numbers(leaf)[0].size
                leaves[i] = _offset_by(leaf, x[start : start + count])
                start += count
        return structure.unflatten(leaves)

    def advance(self, change: Array) -> PyTree:
        """The cyclic part of a change in the unknowns, shaped like the state."""
        if not self.marks:
            return None
        zero = jax.tree.map(jnp.zeros_like, self.guess)
        return self.unpack(jnp.where(self.cyclic, change, 0), zero)

    def whole_numbers_differ(self, miss: Array) -> Bool[Array, ""]:
        """Whether this difference of unknowns has a whole number that is not cyclic, nor zero."""
        return jnp.any(jnp.round(self.replace_cyclic(miss)[..., self.floats :]) != 0)
