"""A mechanism in some state, with `q` and `v` as vectors, and the calls of the user's functions."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._atlas.state import flowing, is_discrete, with_flowing
from .._engine import calls
from .._numerics.rows import RowLayout

Coordinates = Float[Array, " coordinates"]
Matrix = Float[Array, "coordinates coordinates"]


@dataclasses.dataclass(frozen=True)
class Form:
    """What is known of a mechanism before any number is.

    Attributes:
        gaps: the shape of each `Contact`'s gap.
        tangents: 0 if none has a `slip`, 2 if any slips in a plane, and else 1.
        constraints: their number.
        joints: the number of those that may stick: see `forces`.
        reads_contacts: whether the force depends on which contacts are closed.
        slots: their number, or 0 if every contact has rows.
    """

    gaps: tuple[tuple[int, ...], ...] = ()
    tangents: int = 0
    constraints: int = 0
    joints: int = 0
    reads_contacts: bool = False
    slots: int = 0

    @property
    def contacts(self) -> int:
        """With none there is one whose gap is always 1, so that no matrix is empty."""
        return max(sum(map(math.prod, self.gaps)), 1)

    @property
    def layout(self) -> RowLayout:
        return RowLayout(self.slots or self.contacts, self.tangents, self.constraints + self.joints)


class Slots(NamedTuple):
    """The contacts that are near.

    Attributes:
        contacts: the index of each, which is out of range in a slot that is empty.
        features: the face, edge or corner on which each lies, in the source's own terms.
        is_crowded: whether more touch than there are slots.
        allowance: how far those others may then sink.
    """

    contacts: Array
    features: Any
    is_crowded: Array
    allowance: Array


class MechanismState(NamedTuple):
    """All that the equations depend on.

    Attributes:
        like: the structure and the shapes of the user's `v`, or None if `q` and `v` are vectors.
        discrete: the user's `q`, with None for all but its `Discrete` parts.
        closed: the contacts that the force is told are closed, if it asks.
        stuck: the joints whose friction the contacts' problem decides, if there may be any.
        slots: the `Slots`, if the form has any.
    """

    mechanism: Any
    args: Any
    form: Form
    like: PyTree
    discrete: PyTree
    t: Array
    q: Coordinates
    v: Coordinates
    closed: Any = None
    stuck: Any = None
    slots: Any = None

    @staticmethod
    def of(mechanism: Any, args: Any, form: Form, t: Array, y: PyTree) -> "MechanismState":
        is_pair = isinstance(y, tuple | list) and len(y) == 2
        if not is_pair or shapes(flowing(y[0])) != shapes(y[1]):
            raise ValueError(
                "The state of a mechanical system must be a tuple (q, v) whose two parts have the "
                "same structure and shapes, but for None in v where q has an hj.Discrete. Its "
                f"shapes are {shapes(y)}."
            )
        q, _ = ravel_pytree(flowing(y[0]))
        v, _ = ravel_pytree(y[1])
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), q.dtype), y[1])
        discrete = jax.tree.map(lambda x: x if is_discrete(x) else None, y[0], is_leaf=is_discrete)
        return MechanismState(mechanism, args, form, like, discrete, jnp.asarray(t, q.dtype), q, v)

    @property
    def layout(self) -> RowLayout:
        return self.form.layout

    def of_all(self, by_slot: Array, others: Any) -> Array:
        """A value for all contacts, from one for each slot."""
        if self.slots is None:
            return by_slot
        everywhere = jnp.full(self.form.contacts, others, by_slot.dtype)
        return everywhere.at[self.slots.contacts].set(by_slot, mode="drop")

    def in_slots(self, mask: Array) -> Array:
        """The converse, for a mask."""
        if self.slots is None:
            return mask
        return mask.at[self.slots.contacts].get(mode="fill", fill_value=False)

    def unravel(self, x: Coordinates) -> PyTree:
        """A vector in the structure of the user's `v`."""
        if self.like is None:
            return x
        _, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, self.like))
        return unravel(x)

    def as_rate(self, y: PyTree) -> PyTree:
        """`(q, v)` in the structure of the rate of `y`."""
        leaves = jax.tree.leaves((self.unravel(self.q), self.unravel(self.v)))
        return jax.tree.structure(flowing(y)).unflatten(leaves)

    def as_pytree(self, y: PyTree) -> PyTree:
        """`(q, v)` in the structure of `y`, and with its `Discrete` parts."""
        return with_flowing(y, self.as_rate(y))

    def call(self, fn: Any, what: str, q: Coordinates, *v: Coordinates) -> Any:
        """The value of a user's function of `(t, q, *v, args)`, or of a constant."""
        if not callable(fn):
            return fn
        position = jax.tree.map(_either, self.discrete, self.unravel(q), is_leaf=_is_part)
        with calls.blame(what):
            return fn(self.t, position, *map(self.unravel, v), self.args)


def shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, tree)


def _is_part(x: Any) -> bool:
    return x is None or is_discrete(x)


def _either(discrete: Any, moving: Any) -> Any:
    return moving if discrete is None else discrete
