"""Calls: of a jaxpr in place, of one that is compiled once, and of a library's definition."""

import functools
from collections.abc import Sequence
from typing import Any

from .. import arrays, divergence, ir, sparse
from ..arrays import Array, Stored, Values
from ..interpreter import evaluate, expand, is_carried_in_registers, rule, type_of
from ..ir import BOOL, POINTER, Function, Value
from ..memory import Buffer
from ..printing import Routine, finish

# A `jax.jit` of this name is compiled once and called. Any other is written out where it stands,
# so that it folds with the constants around it.
SUBROUTINE = "subroutine"


class NeedsOneLane(Exception):
    """The kernel has to be emitted again, for one member of a batch at a time."""


def require_one_lane() -> None:
    if ir.current().module.lanes > 1:
        raise NeedsOneLane


@rule(*divergence.CALLS)
def _call(eqn: Any, *operands: Array) -> list[Array]:
    jaxpr = divergence.called(eqn)
    if eqn.params.get("name") != SUBROUTINE:
        return evaluate(jaxpr, operands)
    caller = ir.current()
    operands = tuple(map(_passed, operands))
    mask = [] if caller.mask is None else [caller.mask]
    form = lambda x: (x.lanes, isinstance(x, Stored), sparse.finiteness(x) is None)
    key = jaxpr, *(x.lanes for x in mask), *map(form, operands)
    if key not in caller.module.subroutines:
        caller.module.subroutines[key] = _define(jaxpr, operands, mask)
    routine, like = caller.module.subroutines[key]

    results: list[Any] = [x and arrays.blank(x.shape, x.type, x.lanes, True) for x in like]
    written = [x.buffer.pointer for x in results if x]
    passed = [value for x in operands for value in _scalars(x)]
    returned = iter(routine.call(mask + passed + written, written))
    for i, var in enumerate(eqn.outvars):
        if results[i] is None:
            items = [next(returned) for _ in range(var.aval.size)]
            results[i] = Values(var.aval.shape, type_of(var.aval.dtype), items)
    return results


def _passed(x: Array) -> Array:
    """An operand of a subroutine: as scalars if it is small, and otherwise in a buffer."""
    if is_carried_in_registers(x.shape):
        return Values(x.shape, x.type, [ir.splat(value, x.lanes) for value in x.elements()])
    return arrays.stored(x)


def _scalars(x: Array) -> list[Value]:
    if isinstance(x, Stored):
        return list(filter(None, (x.buffer.pointer, x.buffer.is_finite)))
    return x.elements()


def _define(jaxpr: Any, operands: Sequence[Array], mask: list[Value]) -> tuple[Routine, list]:
    """Emits a subroutine. Also gives, for each result, None if it is returned in registers, or else
    an array like the buffer that the caller has to provide.
    """
    with ir.building(Function(ir.current().module)) as function:
        function.mask = function.parameter(BOOL, mask[0].lanes) if mask else None
        results = evaluate(jaxpr, [_received(x, function) for x in operands])
        values, large = [], []
        for x in results:
            if is_carried_in_registers(x.shape):
                values += x.elements()
                large.append(None)
            else:
                pointer = function.parameter(POINTER)
                pointer.writes = []
                large.append(arrays.copy(x, Stored(x.shape, Buffer(pointer, x.type, x.lanes))))
        return finish(function, values, [x.buffer.pointer for x in large if x]), large


def _received(x: Array, function: Function) -> Array:
    """The new parameters of the function that stand for an operand from `_passed`."""
    if isinstance(x, Stored):
        buffer = Buffer(function.parameter(POINTER), x.type, x.lanes)
        buffer.is_finite = x.buffer.is_finite and function.parameter(BOOL)
        return Stored(x.shape, buffer)
    return Values(x.shape, x.type, [function.parameter(x.type, x.lanes) for _ in range(x.size)])


@rule("linear_solve", "maybe_set", "vprim")
def _by_definition(eqn: Any, *operands: Array) -> list[Array]:
    """lineax and equinox define these in JAX."""
    return expand(eqn, functools.partial(eqn.primitive.impl, **eqn.params), operands)


@rule("call_hi_primitive")
def _by_expansion(eqn: Any, *operands: Array) -> list[Array]:
    """JAX 0.12 keeps some functions, such as `searchsorted`, whole until they are lowered."""
    return expand(eqn, functools.partial(eqn.primitive.to_lojax, **eqn.params), operands)
