"""Results as labelled NumPy arrays, for the plots and the tables."""

import importlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._atlas.state import is_discrete
from .._engine import RESULTS, named_leaves
from .._internals import enumeration_code, enumeration_names, is_concrete


def require(module: str, extra: str) -> Any:
    """Imports an optional dependency, or says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which could not be imported. Install it with "
            f"`pip install {package}`, or install hybjax with its extra `{extra}`."
        ) from error


def on_host(value: Any, *kinds: type) -> Any:
    """A result of one of these kinds, with NumPy arrays in place of JAX's."""
    if not isinstance(value, kinds):
        wanted = " or ".join(f"hj.{kind.__name__}" for kind in kinds)
        raise TypeError(f"Expected an {wanted}, not {type(value).__name__}.")
    if not all(is_concrete(x) for x in jax.tree.leaves(value)):
        raise TypeError("Plots and tables are made on the host, outside jit, vmap and grad.")
    return jax.device_get(value)


def by_leaf(y: PyTree, leading: int) -> list[np.ndarray]:
    """Each leaf of states with `leading` axes in front, but no key, flat and in its own type."""
    leaves = [x for _, x, _ in named_leaves(y, leading, None)]
    return [x.reshape(*x.shape[:leading], math.prod(x.shape[leading:])) for x in leaves]


def flatten(y: PyTree, leading: int) -> np.ndarray:
    """States with `leading` axes in front, as one array whose last axis is the flat state."""
    return np.concatenate(by_leaf(y, leading), axis=-1)


def state_labels(y: PyTree, leading: int, names: Sequence[str] | None) -> list[str]:
    """A name for each element of the flat state: the atlas's, or else its place in the pytree."""
    plain = jax.tree.map(lambda x: x.value if is_discrete(x) else x, y, is_leaf=is_discrete)
    # The paths are those of the plain state, which do not mention a `Discrete`.
    plain_leaves = named_leaves(plain, leading, None)
    named = named_leaves(y, leading, names)
    labels = []
    for (path, leaf, _), (_, _, given) in zip(plain_leaves, named, strict=True):
        labels += given or _labels_by_place(path, leaf.shape[leading:])
    return labels


def _labels_by_place(path: tuple, shape: tuple[int, ...]) -> list[str]:
    """Labels for a leaf's elements: as in `body.q[0]` under a name, or else as in `y[1][0]`."""
    if path and not isinstance(path[0], jax.tree_util.SequenceKey):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
    else:
        stem = "y" + jax.tree_util.keystr(path)
    indices = (", ".join(map(str, index)) for index in np.ndindex(shape))
    return [f"{stem}[{index}]" if index else stem for index in indices]


def result_names(result: RESULTS) -> np.ndarray:
    """The name of each member of a batch of results."""
    return np.array(enumeration_names(RESULTS))[np.asarray(enumeration_code(result))]
