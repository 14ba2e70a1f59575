"""The integrand of a running cost: one function, or one for each of some patches."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas, Enclosing, place_of
from ..._atlas.checks import check_function, unknown_name
from ..._atlas.parallel import Parallel
from . import calls
from .evaluator import Evaluator

Integrand = Callable | Mapping[str, Callable]


def check_integrand(integrand: Any, atlas: Atlas) -> None:
    if integrand is None:
        return
    if not isinstance(integrand, Mapping):
        check_function(integrand, "`integrand`")
        return
    if not integrand:
        raise ValueError("`integrand` is an empty dict. It needs a function for some patch.")
    for name, fn in integrand.items():
        if name not in atlas.names:
            raise ValueError(
                "`integrand` is a dict of functions by patch, but "
                f"{unknown_name('patch', name, atlas.names)} For several integrals, return a dict "
                "from one function."
            )
        check_function(fn, _what(name))


def _what(patch: str) -> str:
    return f"{place_of(patch)}: the integrand" if patch else "The integrand"


def _in_patch(integrand: Integrand | None, patch: str) -> Callable | None:
    return integrand.get(patch) if isinstance(integrand, Mapping) else integrand


def _value(fn: Callable, patch: str, t: Array, y: PyTree, args: Any) -> PyTree:
    """The integrand's value. It gets the user's own `args`, even if an `Enclosing` wraps them."""
    with args.unwrapped() if isinstance(args, Enclosing) else contextlib.nullcontext(args) as own:
        return calls.invoke(fn, _what(patch), t, y, own)


def integral_shapes(
    integrand: Integrand | None, atlas: Atlas, t: Array, y: PyTree, args: Any
) -> PyTree:
    """The shapes of the integral, as the first patch that has an integrand gives them."""
    if integrand is None:
        return None
    name = next(name for name in atlas.names if _in_patch(integrand, name))
    fn = _in_patch(integrand, name)
    assert fn is not None

    def value(t: Array, y: PyTree) -> PyTree:
        if isinstance(atlas, Parallel):  # Its integrand is a function of the whole.
            return _value(fn, name if isinstance(integrand, Mapping) else "", t, y, args)
        patch_args = Evaluator(place_of(name)).enter(atlas.patches[name], t, y, args)
        return _value(fn, name, t, y, patch_args)

    found = jax.eval_shape(value, t, y)
    if not jax.tree.leaves(found):
        raise ValueError(f"{_what(name)} must return some number, not {found}.")
    return found


def integral_rate(
    integrand: Integrand | None, patch: str, like: PyTree, t: Array, y: PyTree, args: Any
) -> PyTree:
    """How fast the integral grows in this patch. `like` is from `integral_shapes`."""
    fn = _in_patch(integrand, patch)
    if fn is None:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, t.dtype), like)
    demand = f"{_what(patch)} must return the same structure and shape in every patch"
    value = _value(fn, patch, t, y, args)
    return calls.floats(value, like, demand, _what(patch), t.dtype)
