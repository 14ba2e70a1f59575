"""Which leaves of the parameters are tuned: the floats, less settings and frozen parts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._atlas.boundary import Boundary
from .._engine import Integrator

# The modules of these packages keep their weights in arrays, so a Python float in one is a setting.
_LIBRARIES = ("equinox.nn.", "diffrax.", "optimistix.", "lineax.")


def is_inexact(x: Any) -> bool:
    return isinstance(x, float | complex) or eqx.is_inexact_array(x)


def tunable(node: PyTree) -> PyTree[bool]:
    """Marks the floats and floating-point arrays, apart from settings such as a dropout's rate."""
    settings = _library_fields(type(node))

    def mark(path: tuple, child: Any) -> Any:
        if isinstance(child, eqx.Module):
            return tunable(child)
        is_setting = len(path) == 1 and getattr(path[0], "name", None) in settings
        return is_inexact(child) and not (is_setting and type(child) is float)

    def is_inner_module(part: PyTree) -> bool:
        return part is not node and isinstance(part, eqx.Module)

    return jax.tree.map_with_path(mark, node, is_leaf=is_inner_module)


def _library_fields(kind: type) -> set[str]:
    """The fields that a library declared, which leaves out those that a user's subclass adds."""
    return {
        field.name
        for base in kind.__mro__
        if base in (Boundary, Integrator) or base.__module__.startswith(_LIBRARIES)
        if dataclasses.is_dataclass(base)
        for field in dataclasses.fields(base)
    }


def frozen_mask(frozen: Any, params: PyTree) -> PyTree[bool]:
    """A Boolean for each leaf of `params`, from any of the forms that `tune` takes."""
    try:
        # A module that holds Booleans may be callable too, but it is not a single leaf.
        if callable(frozen) and jax.tree.leaves(frozen) == [frozen]:
            none_frozen = _mark_all(False, params)
            return eqx.tree_at(frozen, none_frozen, replace_fn=lambda part: _mark_all(True, part))
        for flag in jax.tree.leaves(frozen):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"It holds {flag!r}. To fix one element, give it equal `bounds`.")
        return jax.tree.map(_mark_all, frozen, params, is_leaf=lambda x: x is None)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise ValueError(
            "`frozen` does not fit `params`. It must be a function that picks parts of them, such "
            f"as `lambda p: p.mass`, or a pytree like them of True and False. {error}"
        ) from None


def _mark_all(flag: bool | None, part: PyTree) -> PyTree[bool]:
    """The flag at each leaf of `part`. None counts as False."""
    return jax.tree.map(lambda _: bool(flag), part)


def stray_integers(node: PyTree, frozen: PyTree[bool], place: str = "params") -> list[str]:
    """The places of the integers that look meant to be tuned, given the mask of `frozen_mask`.

    Those are signed and not frozen. A module or a dataclass holds sizes and counts as a matter of
    course, so there only a field that is declared a float counts. In a named tuple, any does that
    is not declared `int`.
    """
    if isinstance(frozen, bool):
        is_signed = eqx.is_array(node) and jnp.issubdtype(node.dtype, jnp.signedinteger)
        return [place] if (is_signed or type(node) is int) and not frozen else []
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    masks = structure.flatten_up_to(frozen)
    places = []
    for ((key,), child), mask in zip(children, masks, strict=True):
        if _may_hold_parameters(node, getattr(key, "name", None), child):
            places += stray_integers(child, mask, f"{place}{key}")
    return places


def _may_hold_parameters(node: PyTree, name: str | None, child: PyTree) -> bool:
    if not dataclasses.is_dataclass(node):
        return getattr(type(node), "__annotations__", {}).get(name) is not int
    declared = {field.name: str(field.type) for field in dataclasses.fields(node)}
    # The text of the type also covers `float | None`, `Float[Array, ""]` and a quoted annotation.
    is_float = name in declared and "float" in declared[name].lower()
    return name not in _library_fields(type(node)) and (is_float or dataclasses.is_dataclass(child))


def spread(fill: Callable[[Any, Any], Any], given: Any, weights: PyTree) -> PyTree:
    """`fill(value, weight)` for each array. One value may serve a subtree, and a list an array."""
    if eqx.is_array(weights):
        return fill(given, weights)
    if weights is None or given is None or eqx.is_array(given) or np.isscalar(given):
        return jax.tree.map(lambda leaf: fill(given, leaf), weights)
    children, node = jax.tree.flatten(weights, is_leaf=lambda x: x is not weights)
    if isinstance(given, tuple | list) and type(weights) in (tuple, list):
        given = type(weights)(given)
    parts = zip(node.flatten_up_to(given), children, strict=True)
    return node.unflatten([spread(fill, part, child) for part, child in parts])
