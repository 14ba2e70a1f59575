"""Results in words."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._atlas.parallel import PartStateNames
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
    distinct, counts = np.unique(codes, return_counts=True)
    tally = ", ".join(f"{n} {name_of(code)}" for code, n in zip(distinct, counts, strict=True))
    return f"{kind}, a batch of shape {codes.shape}: {tally}"


def named_leaves(y: PyTree, leading: int, names: Sequence[str] | None) -> list[tuple]:
    """Each leaf of the state but its random keys: its path, its values, and the atlas's names for
    its elements or None. The leaves have `leading` axes in front.
    """
    if isinstance(names, PartStateNames):
        return [
            (
                (jax.tree_util.DictKey(part), *path),
                x,
                labels and [f"{part}.{one}" for one in labels],
            )
            for part, own in names.by_part.items()
            for path, x, labels in named_leaves(y[part], leading, own)
        ]
    flagged = zip(jax.tree.leaves_with_path(y), is_discrete_by_leaf(y), strict=True)
    leaves = [(path, np.asarray(x), discrete) for (path, x), discrete in flagged if not is_key(x)]
    if names is None:
        return [(path, x, None) for path, x, _ in leaves]

    # JAX sorts a dict's keys. Names that are those keys go with them, in whatever order.
    keys = [
        jax.tree_util.keystr(path[-1:], simple=True) for path, _, discrete in leaves if not discrete
    ]
    if sorted(keys) == sorted(names):
        names = keys
    sizes = [math.prod(x.shape[leading:]) for _, x, _ in leaves]
    # The names of the discrete parts may have been left out.
    all_are_named = len(names) == sum(sizes)
    remaining = iter(names)
    named = []
    for (path, x, discrete), size in zip(leaves, sizes, strict=True):
        own = list(itertools.islice(remaining, size)) if all_are_named or not discrete else None
        named.append((path, x, own))
    return named


def state_text(y: PyTree, names: tuple[str, ...] | None) -> str:
    leaves = named_leaves(y, 0, names)
    values = np.concatenate([x.ravel() for _, x, _ in leaves]) if leaves else np.empty(0)
    if names is None or len(values) > _MOST_SHOWN:
        return np.array2string(values, precision=6, threshold=_MOST_SHOWN)
    labels = []
    for _, x, own in leaves:
        labels += [f"{name} " for name in own] if own else [""] * x.size
    return ", ".join(f"{label}{value:.6g}" for label, value in zip(labels, values, strict=True))


def patch_text(names: tuple[str, ...], patch: Any) -> str:
    """Where a run is, as in "in patch 'air'"."""
    if not np.ndim(patch):
        return f"in patch {names[patch]!r}"
    shown = [repr(names[index]) for index in patch[:_MOST_SHOWN]]
    return f"in patches {', '.join(shown)}" + (", ..." if len(patch) > _MOST_SHOWN else "")
