"""Changing the options of operations after they have been traced, in code that is not ours.

An option is a parameter of an equation. Each function here gives a copy of a jaxpr in which one
option is changed, inside its loops, calls and subroutines too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex

from .._native import opened
from .jaxprs import equations


def without_lineax_errors(closed: Any) -> Any:
    """The closed jaxpr, but a linear solve that fails gives NaN, and no longer raises.

    The solves in the derivative of an implicit solver's step cannot be given `throw=False`, and
    one member's NaN would stop its whole batch.
    """
    return _with_params(closed, _not_throwing)


def _not_throwing(primitive: Any, params: dict) -> dict:
    if primitive.name == "vprim":  # equinox's wrapper for a primitive under `vmap`.
        inner = _not_throwing(params["prim"], dict(params["params"]))
        return params | {"params": tuple(inner.items())}
    if primitive.name == "linear_solve":  # `throw` is its last argument.
        return params | {"static": (*params["static"][:-1], False)}
    return params


def with_precise_products(closed: Any) -> Any:
    """The closed jaxpr, but a product for which no precision was chosen has the highest."""
    return _with_params(closed, _precise)


def _precise(primitive: Any, params: dict) -> dict:
    if primitive.name in ("dot_general", "conv_general_dilated") and not params["precision"]:
        return params | {"precision": (jax.lax.Precision.HIGHEST,) * 2}
    return params


def with_batched_callbacks(jaxpr: Any) -> Any:
    """The jaxpr, but a callback with no `vmap_method` is called for one member at a time.

    The engine has a `vmap` of its own, over the saved times, which the user cannot know of.
    """
    if not any(_lacks_vmap_method(eqn.params) for eqn in equations(jaxpr)):
        return jaxpr
    return _with_params(jaxpr, _sequential)


def _lacks_vmap_method(params: dict) -> bool:
    return "vmap_method" in params and params["vmap_method"] is None


def _sequential(_: Any, params: dict) -> dict:
    return params | {"vmap_method": "sequential"} if _lacks_vmap_method(params) else params


def _with_params(jaxpr: Any, change: Callable[[Any, dict], dict]) -> Any:
    """The jaxpr with `change(primitive, params)` as each equation's parameters, at any depth."""
    return with_equations(jaxpr, lambda eqn: eqn.replace(params=change(eqn.primitive, eqn.params)))


def with_equations(jaxpr: Any, change: Callable[[Any], Any]) -> Any:
    """The jaxpr with `change(equation)` in the place of each, at any depth."""
    # By the `id` of the original, so that what several equations share stays shared.
    copies: dict[int, Any] = {}

    def copy_param(param: Any) -> Any:
        if type(param) is tuple:
            return tuple(map(copy_param, param))
        is_jaxpr = isinstance(param, jex.Jaxpr | jex.ClosedJaxpr)
        if not (is_jaxpr or hasattr(param, "map_jaxprs")):  # The call of a routine has that.
            return param
        if id(param) not in copies:
            copies[id(param)] = copy_jaxpr(param) if is_jaxpr else param.map_jaxprs(copy_param)
        return copies[id(param)]

    def copy_jaxpr(jaxpr: Any) -> Any:
        inner, consts = opened(jaxpr)
        copy = inner.replace(eqns=[copy_equation(eqn) for eqn in inner.eqns])
        return copy if inner is jaxpr else jex.ClosedJaxpr(copy, consts)

    def copy_equation(eqn: Any) -> Any:
        params = {name: copy_param(x) for name, x in eqn.params.items()}
        return change(eqn.replace(params=params))

    return copy_param(jaxpr)
