"""The user's state, patch and times: checked, and in the types that compiled code takes."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.checks import unknown_name
from ..._atlas.parallel import Parallel
from ..._atlas.state import flowing, is_discrete, is_key
from ..._compile.partition import is_array_or_float
from ..._internals import is_concrete

# The name or the index of a patch, or for a system of parts a dict of those.
PatchChoice = str | ArrayLike | Mapping[str, Any] | None


def float_type(y0: PyTree) -> np.dtype:
    """The floating type of a run from this state: that of its continuous part, at least float32."""
    leaves = jax.tree.leaves(y0)
    if not leaves:
        raise ValueError("The state y0 is empty: it needs at least one number.")
    for leaf in leaves:
        if not (is_array_or_float(leaf) or isinstance(leaf, int)):
            raise TypeError(f"The state y0 may hold only numbers and arrays, not {leaf!r}.")
    numbers = [x for x in leaves if not is_key(x)]
    moving = jax.tree.leaves(flowing(y0))
    if any(map(is_key, moving)):
        raise TypeError("The state y0 holds a random key, which cannot flow: use hj.Discrete(key).")
    if any(map(jnp.iscomplexobj, numbers)):
        raise TypeError("The state y0 is complex. Give its real and imaginary parts instead.")
    deciding = moving if moving else numbers
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.promote_types(jnp.result_type(*deciding, 0.0), jnp.float32))


def _by_leaf(y: PyTree, continuous: Callable, discrete: Callable) -> PyTree:
    """Maps one function over the leaves that flow, and another over those in a `Discrete`."""

    def convert(part: Any) -> Any:
        return jax.tree.map(discrete, part) if is_discrete(part) else continuous(part)

    return jax.tree.map(convert, y, is_leaf=is_discrete)


def as_state(y0: PyTree) -> PyTree:
    """The state as arrays of one floating type, but for the whole numbers in a `Discrete`."""
    dtype = float_type(y0)

    def continuous(x: Any) -> Array:
        return jnp.asarray(x, dtype)

    def discrete(x: Any) -> Array:
        x = x if is_key(x) else jnp.asarray(_integer_array(x))
        return continuous(x) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return _by_leaf(y0, continuous, discrete)


def traceable(y0: PyTree) -> PyTree:
    """The state without Python integers, which `jit` would not trace."""
    return _by_leaf(y0, lambda x: float(x) if isinstance(x, int) else x, _integer_array)


def _integer_array(leaf: Any) -> Any:
    """An integer as an array of JAX's type for it. Raises where JAX would overflow silently."""
    if not isinstance(leaf, int | np.ndarray | np.integer):
        return leaf
    given = np.asarray(leaf)
    if given.dtype.kind not in "biu":
        return leaf
    held = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
    if (held != given).any():
        raise OverflowError(
            f"An hj.Discrete holds {leaf}, which does not fit in {held.dtype}. For 64 bits, call "
            "jax.config.update('jax_enable_x64', True) at the start of the program."
        )
    return held


def patch_index(atlas: Atlas, patch: Any) -> Int[Array, ""]:
    """The index of a patch given by name or index. -1 stands for the first that fits."""
    if not isinstance(atlas, Atlas):
        raise TypeError(f"`atlas` must be an hj.Atlas, not {type(atlas).__name__}.")
    if isinstance(atlas, Parallel):
        return _patch_by_part(atlas, patch)
    if patch is None or isinstance(patch, str):
        return np.int32(-1 if patch is None else atlas.index(patch))  # pyright: ignore
    if jnp.shape(patch) != () or not jnp.issubdtype(jnp.result_type(patch), jnp.integer):
        raise TypeError(f"`patch` must be the name or the index of a patch, not {patch!r}.")
    if not is_concrete(patch):
        return patch.astype(jnp.int32)
    if not -1 <= int(patch) < len(atlas.names):
        raise ValueError(f"There is no patch with index {patch}: the names are {atlas.names}.")
    return np.int32(patch)  # pyright: ignore


def first_patch(atlas: Atlas) -> np.ndarray:
    """The index of the first patch, or of each part's."""
    return atlas._parts.first_patch if isinstance(atlas, Parallel) else np.array(0, np.int32)


def _patch_by_part(atlas: Parallel, patch: Any) -> Any:
    """From a dict by part, the full name of one part's patch, or an index for each part."""
    parts = atlas._parts
    if isinstance(patch, str):
        index = atlas.index(patch)
        return np.where(np.arange(len(parts.names)) == parts.of_patch[index], index, -1).astype(
            np.int32
        )
    if patch is not None and not isinstance(patch, Mapping):
        return _checked_indices(atlas, patch)
    given = _by_full_name(patch or {})
    for name in given.keys() - set(parts.names):
        raise ValueError(f"In `patch` {unknown_name('part', name, parts.names)}")
    indices = []
    for name, own, first in zip(parts.names, parts.atlases, parts.first_patch, strict=True):
        try:
            index = patch_index(own, given.get(name))
        except (TypeError, ValueError) as error:
            raise type(error)(f"`patch` of the part {name!r}: {error}") from None
        indices.append(index + first * (index >= 0))
    return (np if all(map(is_concrete, indices)) else jnp).stack(indices).astype(np.int32)


def _by_full_name(nested: Mapping, prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in nested.items():
        name = f"{prefix}{key}"
        flat |= _by_full_name(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def _checked_indices(atlas: Parallel, patch: Any) -> Any:
    is_whole = eqx.is_array(patch) and jnp.issubdtype(patch.dtype, jnp.integer)
    if not is_whole or patch.shape != (len(atlas.parts),):
        raise TypeError(
            f"`patch` must be a dict by part, such as {{{atlas.parts[0]!r}: name}}, or a result's "
            f"`patch`, not {patch!r}."
        )
    if not is_concrete(patch):
        return patch.astype(jnp.int32)
    for part, index in enumerate(np.asarray(patch)):
        if index != -1 and index not in np.flatnonzero(atlas._parts.of_patch == part):
            raise ValueError(f"The part {atlas.parts[part]!r} has no patch with index {index}.")
    return np.asarray(patch, np.int32)


def check_time(value: Any, name: str) -> Any:
    """A time as something that `jit` traces."""
    if isinstance(value, bool) or not (isinstance(value, int | float) or eqx.is_array(value)):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if jnp.ndim(value):
        raise ValueError(f"`{name}` must be a scalar. Use jax.vmap for a batch of runs.")
    if is_concrete(value) and (np.isnan(value) or (name == "t0" and np.isinf(value))):
        raise ValueError(f"`{name}` is {value}.")
    return float(value) if isinstance(value, int) else value
