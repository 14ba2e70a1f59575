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
        joints: the number of coordinates if the force jumps with `v`, and else 0: see `forces`.
        reads_contacts: whether the force depends on which contacts are closed.
    """

    gaps: tuple[tuple[int, ...], ...] = ()
    tangents: int = 0
    constraints: int = 0
    joints: int = 0
    reads_contacts: bool = False

    @property
    def layout(self) -> RowLayout:
        """With no contacts there is one whose gap is always 1, so that no matrix is empty."""
        contacts = max(sum(map(math.prod, self.gaps)), 1)
        return RowLayout(contacts, self.tangents, self.constraints + self.joints)


class MechanismState(NamedTuple):
    """All that the equations depend on.

    Attributes:
        like: the structure and the shapes of the user's `v`.
        discrete: the user's `q`, with None for all but its `Discrete` parts.
        closed: the contacts that the force is told are closed, if it asks.
        stuck: the joints whose friction the contacts' problem decides, if there may be any.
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

    def unravel(self, x: Coordinates) -> PyTree:
        """A vector in the structure of the user's `v`."""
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
