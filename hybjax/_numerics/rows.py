"""The order of the rows in a problem of `reactions`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class ByRow(NamedTuple):
    """Values by kind of row. A kind that the problem lacks is zero, or for intervals empty."""

    normal: Array
    along: Array
    across: Array
    intervals: Array


class RowLayout(NamedTuple):
    """The rows are the contacts' normals, then each of their `tangents`, and then the intervals."""

    contacts: int
    tangents: int
    intervals: int

    @staticmethod
    def of(rows: int, contacts: int, by_interval: Array | None) -> "RowLayout":
        intervals = 0 if by_interval is None else len(by_interval)
        tangents = (rows - intervals) // contacts - 1 if contacts else 0
        return RowLayout(contacts, tangents, intervals)

    def split(self, x: Array) -> ByRow:
        count = self.contacts
        parts = [x[i * count : (i + 1) * count] for i in range(1 + self.tangents)]
        missing = [jnp.zeros_like(parts[0])] * (2 - self.tangents)
        return ByRow(*parts, *missing, x[len(parts) * count :])  # pyright: ignore

    def join(self, normal: Array, along: Any = 0, across: Any = 0, intervals: Any = 0) -> Array:
        """The inverse of `split`. A number stands for all the rows of its kind."""
        tangents = [jnp.broadcast_to(x, normal.shape) for x in (along, across)[: self.tangents]]
        intervals = jnp.broadcast_to(intervals, (self.intervals, *normal.shape[1:]))
        return jnp.concatenate([x.astype(normal.dtype) for x in (normal, *tangents, intervals)])

    def of_contacts(self, x: Array, intervals: Any = 0) -> Array:
        """Each contact's value in all of its rows."""
        return self.join(x, x, x, intervals)
