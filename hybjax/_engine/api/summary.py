"""Results in words."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.state import is_discrete_by_leaf, is_key
from ..._internals import enumeration_code, is_concrete
from ..records.results import RESULTS, name_of

# A state with more elements is printed abridged and without names, so that it fits on a line.
_MOST_SHOWN = 8


def has_values(*parts: PyTree) -> bool:
    """Whether these hold numbers, and not tracers, shapes or cotangents."""
    leaves = jax.tree.leaves(parts, is_leaf=lambda x: x is None)
    return all(eqx.is_array(x) and is_concrete(x) for x in leaves)


def outcome_text(kind: str, result: RESULTS) -> str:
    codes = np.asarray(enumeration_code(result))
    if not codes.ndim:
        return f"{kind}: {name_of(codes)}"
    counts = zip(*np.unique(codes, return_counts=True), strict=True)
    return f"{kind}, a batch of shape {codes.shape}: " + ", ".join(
        f"{n} {name_of(c)}" for c, n in counts
    )


def named_leaves(y: PyTree, leading: int, names: Sequence[str] | None) -> list[tuple]:
    """Each leaf of the state but its random keys: its path, its values, and the atlas's names for
    its elements or None. The leaves have `leading` axes in front.
    """
    leaves = zip(jax.tree.leaves_with_path(y), is_discrete_by_leaf(y), strict=True)
    leaves = [(path, np.asarray(x), discrete) for (path, x), discrete in leaves if not is_key(x)]

    def size(x):
        return math.prod(x.shape[leading:])

    # JAX sorts a dict's keys. Names that are those keys go with them, in whatever order.
    keys = [
        jax.tree_util.keystr(path[-1:], simple=True) for path, _, discrete in leaves if not discrete
    ]
    if names is not None and sorted(keys) == sorted(names):
        names = keys
    remaining = iter(names or ())
    named = []
    complete = len(names or ()) == sum(size(x) for _, x, _ in leaves)
    for path, x, discrete in leaves:
        has_names = names is not None and (complete or not discrete)
        named.append((path, x, list(itertools.islice(remaining, size(x))) if has_names else None))
    return named


def state_text(y: PyTree, names: tuple[str, ...] | None) -> str:
    leaves = named_leaves(y, 0, names)
    values = np.concatenate([x.ravel() for _, x, _ in leaves] or [[]])
    if names is None or len(values) > _MOST_SHOWN:
        return np.array2string(values, precision=6, threshold=_MOST_SHOWN)
    labels = [name + " " if own else "" for _, x, own in leaves for name in own or [""] * x.size]
    return ", ".join(f"{label}{value:.6g}" for label, value in zip(labels, values, strict=True))


@dataclasses.dataclass(frozen=True)
class FailureLocation:
    """Puts the place of a failure into words."""

    names: tuple[str, ...]
    boundary_names: tuple[tuple[str, ...], ...]
    switch_places: tuple[tuple[str, ...], ...]

    @staticmethod
    def of(atlas: Atlas, switch_places: tuple = ()) -> "FailureLocation":
        boundary_names = tuple(tuple(p.boundaries) for p in atlas.patches.values())
        return FailureLocation(atlas.names, boundary_names, switch_places)

    def __call__(self, t: Any, patch: Any, source: Any, boundary: Any, switch: Any) -> str:
        text = f"at t = {float(t):.12g} in patch {self.names[patch]!r}"
        if switch >= 0 and self.switch_places[patch][switch]:
            return f"{text}, at the switch in {self.switch_places[patch][switch]}"
        if boundary < 0:
            return text
        owner = "" if source == patch else f" of patch {self.names[source]!r}"
        return f"{text}, at boundary {self.boundary_names[source][boundary]!r}{owner}"
