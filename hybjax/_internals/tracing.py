"""Tracers, the way from a function to its jaxpr, and calls that go by way of one."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._native import opened
from .imports import Tracer, outside_any_trace, set_xla_metadata
from .jaxprs import equations, evaluate, pruned


def is_concrete(value: Any) -> bool:
    return not isinstance(value, Tracer)


def has_value(x: Any) -> bool:
    """Whether this is a number, or a tracer of a derivative that knows its number."""
    return not isinstance(x, Tracer) or x.to_concrete_value() is not None


def is_transformed() -> bool:
    """Whether a transformation is active. Arguments cannot tell: a function may hold tracers."""
    current = jex.get_opaque_trace_state()
    with outside_any_trace():
        return current != jex.get_opaque_trace_state()


def is_jit_disabled() -> bool:
    return jax.config.values["jax_disable_jit"]


def trace(fn: Callable, *args: PyTree) -> tuple[Any, list, PyTree]:
    """The jaxpr of `fn`, the values that it closes over and the shapes of its results.

    The jaxpr takes those values first, and then the leaves of the arguments. A `lax.axis_index`
    counts as closed over, as the jaxpr may be used where the axis is gone.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    jaxpr, consts = opened(closed)
    indices = [eqn for eqn in jaxpr.eqns if eqn.primitive.name == "axis_index"]
    others = [eqn for eqn in jaxpr.eqns if eqn.primitive.name != "axis_index"]
    effects_of_indices_alone = _effects(indices) - _effects(others)
    free = jex.Jaxpr(
        (),
        [*jaxpr.constvars, *(eqn.outvars[0] for eqn in indices), *jaxpr.invars],
        jaxpr.outvars,
        others,
        jaxpr.effects - effects_of_indices_alone,
        jaxpr.debug_info.with_unknown_names(),
        jaxpr.is_high,
    )
    index_values = [eqn.primitive.bind(**eqn.params) for eqn in indices]
    return free, [*consts, *index_values], shapes


def _effects(eqns: Sequence) -> set:
    return {effect for eqn in eqns for effect in eqn.effects}


def cached_trace(jitted: Any, *args: PyTree) -> tuple[Any, list, Any]:
    """A jitted function's closed jaxpr, which is one object for as long as JAX keeps the trace.
    Also the tracers that it takes before its arguments, and the structure of its results.
    """
    traced = jitted.trace(*args)
    return traced.jaxpr, list(traced._consts), traced.out_tree


def without_dead_code(fn: Callable, *args: PyTree) -> PyTree:
    """`fn(*args)`, less the equations that its results do not need."""
    jaxpr, consts, shapes = trace(fn, *args)
    jaxpr, needed = pruned(jaxpr, [True] * len(jaxpr.outvars))
    operands = [*consts, *jax.tree.leaves(args)]
    results = evaluate(jaxpr, list(compress(operands, needed)))
    return jax.tree.structure(shapes).unflatten(map(jnp.asarray, results))


def in_one_kernel(fn: Callable[[list], list], operands: list) -> list:
    """`fn(operands)`, marked as XLA marks a tiny loop that it compiles whole for a CPU."""
    # The barrier makes sure that the first result comes from the call, which gets its mark.
    first, *rest = jax.jit(lambda x: jax.lax.optimization_barrier(fn(x)))(operands)
    return [set_xla_metadata(first, inlineable="false", xla_cpu_small_call="true"), *rest]


def in_forward_mode(fn: Callable, *args: PyTree) -> PyTree:
    """`fn(*args)`, which returns floats, with a forward derivative even through a `custom_vjp`.

    There the derivative is the whole Jacobian, from reverse mode, times the tangent.
    """
    if is_jit_disabled() and all(map(has_value, jax.tree.leaves(args))):
        return fn(*args)
    jaxpr, consts, shapes = trace(fn, *args)

    def plain(*operands: Array) -> list[Array]:
        return list(map(jnp.asarray, evaluate(jaxpr, operands)))

    has_custom_vjp = any(eqn.primitive.name == "custom_vjp_call" for eqn in equations(jaxpr))
    call = _with_jvp_from_jacobian(plain) if has_custom_vjp else plain
    return jax.tree.structure(shapes).unflatten(call(*consts, *jax.tree.leaves(args)))


def _with_jvp_from_jacobian(fn: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    wrapped = jax.custom_jvp(fn)

    def jvp(primals: tuple, tangents: tuple) -> tuple[list, list]:
        moving = tuple(i for i, x in enumerate(tangents) if _moves(x))
        direction = [tangents[i] for i in moving]
        results = wrapped(*primals)
        # The Jacobian holds the `custom_vjp` again, and the next order differentiates it.
        rows = in_forward_mode(jax.jacrev(fn, moving), *primals)
        pairs = zip(rows, results, strict=True)
        return results, [_row_times(row, direction, like=x) for row, x in pairs]

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _moves(tangent: Any) -> bool:
    return type(tangent) is not SymbolicZero and jnp.issubdtype(tangent.dtype, jnp.inexact)


def _row_times(row: Sequence[Array], direction: Sequence[Array], like: Array) -> Array:
    """One result's change, from its row of the Jacobian, which has a block for each tangent."""
    pairs = zip(row, direction, strict=True)
    terms = (jnp.tensordot(block, tangent, tangent.ndim).real for block, tangent in pairs)
    return sum(terms, jnp.zeros_like(like)).astype(like.dtype)
