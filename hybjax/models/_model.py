"""The shape that every model has."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree

import hybjax as hj

Scalar = float | Float[Array, ""]


class Model(eqx.Module):
    """A system that is ready to run.

    Attributes:
        atlas: its patches and transitions.
        args: its parameters, a named tuple. `args._replace(name=value)` changes one.
        y0: a starting state.
        patch: the name of the patch in which `y0` starts.
        section: a natural Poincaré section.
    """

    atlas: hj.Atlas
    args: Any
    y0: PyTree[Array]
    patch: str = eqx.field(static=True)
    section: hj.Section


def with_defaults(kind: Any, given: Mapping[str, Any]) -> Any:
    """The named tuple `kind`, with the `given` values in place of its defaults."""
    for name in given:
        if name not in kind._fields:
            raise TypeError(f"This model has no parameter {name!r}. It has {list(kind._fields)}.")
    # An integer would be static: it could not be tuned, and each new one would compile again.
    return kind(**{name: float(x) if type(x) is int else x for name, x in given.items()})
