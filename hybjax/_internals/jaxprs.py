"""Reading, evaluating and transforming jaxprs, in the same way in each version of JAX.

A *closed* jaxpr holds the values of its constants. One from `trace` has none, and takes them as its
first arguments.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.extend.core as jex

from .._native import SUBROUTINE, opened
from .imports import NamedAxisEffect, dce_jaxpr, eval_jaxpr, jvp_jaxpr, outside_any_trace

Literal = jex.Literal

# What JAX's messages call the jaxpr that `apply` makes.
_ONE_EQUATION = jex.DebugInfo("equation", "equation", None, None)


def inner_jaxprs(eqn: Any) -> Iterator[Any]:
    """The jaxprs that an equation calls or loops over."""
    yield from jex.jaxprs_in_params(eqn.params)
    if eqn.primitive.name == SUBROUTINE:
        yield eqn.params["spec"].jaxpr


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those inside loops and calls included. A subroutine's come once,
    however often it is called.
    """
    subroutines = set()

    def walk(jaxpr: Any) -> Iterator[Any]:
        for eqn in opened(jaxpr)[0].eqns:
            yield eqn
            for inner in inner_jaxprs(eqn):
                if inner not in subroutines:
                    yield from walk(inner)
                if eqn.primitive.name == SUBROUTINE:
                    subroutines.add(inner)

    return walk(jaxpr)


def named_axes(jaxpr: Any) -> set:
    """The axes of enclosing transformations that it uses."""
    return {effect.name for effect in jaxpr.effects if isinstance(effect, NamedAxisEffect)}


def definition(call: Any) -> str:
    """The name, file and line of the function that a `jit` equation calls."""
    jaxpr, _ = opened(call.params["jaxpr"])
    return jaxpr.debug_info.func_src_info.replace("\\", "/")


def custom_jvp_rule(eqn: Any) -> tuple | None:
    """The rule of a `custom_jvp_call`, traced. None if it may differ with which tangents vanish."""
    if eqn.params["symbolic_zeros"]:
        return None
    zeros = [False] * (len(eqn.invars) - eqn.params["num_consts"])
    with outside_any_trace():
        return eqn.params["jvp_jaxpr_fun"].call_wrapped(*zeros)


def settings_of(eqn: Any) -> list:
    """Those of JAX's settings that an equation remembers."""
    # In JAX 0.10.1, `configs` holds the others again.
    names = [name for name in type(eqn.ctx).__slots__ if name not in ("__weakref__", "configs")]
    return [getattr(eqn.ctx, name, None) for name in names]


def evaluate(jaxpr: Any, args: Sequence) -> list:
    """Applies a closed jaxpr, or one from `trace`."""
    return eval_jaxpr(*opened(jaxpr), *args)


def apply(eqn: Any, operands: Sequence) -> list:
    """The results of one equation."""
    pairs = zip(eqn.invars, operands, strict=True)
    values = {atom: x for atom, x in pairs if not isinstance(atom, Literal)}
    alone = jex.Jaxpr((), list(values), eqn.outvars, [eqn], eqn.effects, _ONE_EQUATION)
    return eval_jaxpr(alone, (), *values.values())


def as_closed(jaxpr: Any) -> Any:
    """A jaxpr that has no constants, in the form that JAX's transformations take."""
    return jex.ClosedJaxpr(jaxpr, ())


def without_constants(jaxpr: Any) -> Any:
    """A jaxpr that takes this one's constants as its first arguments."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = jaxpr.debug_info.with_unknown_names()
    return jex.Jaxpr((), inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names, jaxpr.is_high)


def copied(closed: Any) -> Any:
    """An equal closed jaxpr, which does not keep this one alive."""
    jaxpr, consts = opened(closed)
    return jex.ClosedJaxpr(jaxpr.replace(), consts)


def pruned(jaxpr: Any, used: Sequence[bool]) -> tuple[Any, list[bool]]:
    """A jaxpr from `trace` for only some of its results, and which inputs those need."""
    return dce_jaxpr(jaxpr, list(used))


def pruned_closed(closed: Any, used: Sequence[bool], keep_inputs: bool = False) -> tuple[Any, list]:
    """The same for a closed jaxpr, which keeps its constants."""
    jaxpr, consts = opened(closed)
    smaller, needed = dce_jaxpr(jaxpr, list(used), keep_inputs)
    return jex.ClosedJaxpr(smaller, consts), needed


def with_tangents(closed: Any, moves: Sequence[bool]) -> tuple[Any, list[bool]]:
    """A closed jaxpr's JVP in some inputs, and which of the results then have a tangent."""
    return jvp_jaxpr(closed, moves, False)
