"""Translating a jaxpr, equation by equation, by a table from primitive to rule."""

import collections
import math
import os
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from . import arrays, ir
from .arrays import Array, Stored, Values
from .ir import TYPES, U64, FasterOnXLA, Type, Unsupported, constant
from .memory import Buffer

# A rule takes the equation and its operands, and returns its result or a list of them.
RULES: dict[str, Callable] = {}
# So few elements stay in registers from one turn of a loop to the next.
MOST_CARRIED = 64
# An array that is used twice is stored, unless it costs less to compute it again.
_CHEAP_TO_REPEAT = 2
# A longer chain of fused operations is cut, to bound the depth of Python's recursion.
_LONGEST_FUSION = 48
# Looking a name up is quicker than `str(dtype)`.
_NAMES = {np.dtype(name): name for name in TYPES}
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def rule(*names: str) -> Callable[[Callable], Callable]:
    """Registers the decorated function as the rule of these primitives."""

    def register(fn: Callable) -> Callable:
        RULES.update(dict.fromkeys(names, fn))
        return fn

    return register


def type_of(dtype: Any) -> Type:
    """A random key, a pair of 32-bit words, is held as one 64-bit number."""
    name = _NAMES.get(dtype) if isinstance(dtype, np.dtype) else str(dtype)
    if name in TYPES:
        return TYPES[name]
    if name == "key<fry>":
        return U64
    raise Unsupported(f"numbers of type {dtype}")


def result_of(eqn: Any, which: int = 0) -> tuple[arrays.Shape, Type]:
    aval = eqn.outvars[which].aval
    return aval.shape, type_of(aval.dtype)


def _constant_array(data: Any, aval: Any) -> Array:
    type = type_of(aval.dtype)
    if isinstance(data, jax.Array) and not isinstance(aval.dtype, np.dtype):
        with jax.ensure_compile_time_eval():
            data = np.ascontiguousarray(jax.random.key_data(data)).view(np.uint64)
    data = np.asarray(data).astype(type.scalar)
    if arrays.is_small(aval.shape):
        return Values(aval.shape, type, [constant(type, x) for x in data.flat])
    return Stored(aval.shape, Buffer.table(type, data))


def opened(jaxpr: Any) -> tuple[Any, Sequence]:
    """A jaxpr and its constants. Before JAX 0.12 those may be held by a wrapper around it."""
    inner = jaxpr.jaxpr if type(jaxpr).__name__ == "ClosedJaxpr" else jaxpr
    return inner, getattr(jaxpr, "consts", ())


_schedules: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def schedule(jaxpr: Any) -> tuple[list[tuple[Any, list]], collections.Counter]:
    """The equations that matter, each with the variables that it is the last to use, and the
    number of uses of each variable.
    """
    if jaxpr not in _schedules:
        uses = collections.Counter(_variables(jaxpr.outvars))
        steps = []
        for eqn in reversed(jaxpr.eqns):
            if eqn.effects or any(var in uses for var in eqn.outvars):
                operands = dict.fromkeys(_variables(eqn.invars))
                steps.append((eqn, [var for var in operands if var not in uses]))
                uses.update(list(operands))
        _schedules[jaxpr] = steps[::-1], uses
    return _schedules[jaxpr]


def _variables(atoms: Sequence) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def evaluate(jaxpr: Any, operands: Sequence[Array]) -> list[Array]:
    """Emits the jaxpr. An array is held until its last use, and then may be overwritten."""
    jaxpr, consts = opened(jaxpr)
    steps, uses = schedule(jaxpr)
    held = {}

    def read(atom: Any) -> Array:
        return _constant_array(atom.val, atom.aval) if isinstance(atom, Literal) else held[atom]

    def define(variables: Sequence, results: Sequence[Array]) -> None:
        for var, x in zip(variables, results, strict=True):
            if var in uses:
                kept = x if isinstance(x, Values) else _kept(x, uses[var])
                held[var] = kept
                arrays.hold(kept, 1)

    pairs = zip(consts, jaxpr.constvars, strict=True)
    define(jaxpr.constvars, [_constant_array(x, var.aval) for x, var in pairs])
    define(jaxpr.invars, operands)
    for eqn, last_used in steps:
        inputs = [read(atom) for atom in eqn.invars]
        for var in last_used:
            arrays.hold(held.pop(var), -1)
        define(eqn.outvars, _apply(eqn, inputs))
    results = [read(atom) for atom in jaxpr.outvars]
    for x in held.values():
        arrays.hold(x, -1)
    return results


def is_carried_in_registers(shape: arrays.Shape) -> bool:
    return arrays.is_small(shape) and math.prod(shape) <= MOST_CARRIED


def _kept(x: Array, uses: int) -> Array:
    """The form in which a variable is kept: as scalars, in memory, or still a function of its index
    that fuses into its readers.
    """
    if is_carried_in_registers(x.shape):
        return Values(x.shape, x.type, x.elements())
    most_cost = _CHEAP_TO_REPEAT if uses > 1 else _LONGEST_FUSION
    return arrays.stored(x) if x.cost > most_cost else x


def _apply(eqn: Any, operands: list[Array]) -> Sequence[Array]:
    try:
        if eqn.primitive.name not in RULES:
            raise Unsupported(f"the operation `{eqn.primitive.name}`")
        if not eqn.effects and all(0 in var.aval.shape for var in eqn.outvars):
            return [Values(*result_of(eqn, i), []) for i in range(len(eqn.outvars))]
        results = RULES[eqn.primitive.name](eqn, *operands)
    except Unsupported as error:
        # The outermost line wins: one further in may belong to an earlier caller of a cached trace.
        error.place = source_of(eqn) or error.place
        raise
    return [results] if isinstance(results, Array) else results


def source_of(eqn: Any) -> str:
    """The user's file and line that wrote the equation, or nothing if this package did."""
    place = source_info_util.summarize(eqn.source_info)
    return "" if place.startswith(_PACKAGE) else place


def expand(eqn: Any, fn: Callable, operands: Sequence[Array]) -> list[Array]:
    """Emits a JAX function of the operands in place of the equation."""
    avals = (atom.aval for atom in eqn.invars)
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)
    return evaluate(jax.make_jaxpr(fn)(*shapes), operands)


def leave_to_xla_if(slower: bool, what: str) -> None:
    if slower and not ir.current().module.force:
        raise FasterOnXLA(f"{what}, which XLA runs faster")
