"""Calls: of a jaxpr in place, of one that is compiled once, and of a library's definition."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import arrays, divergence, ir, sharing
from ..arrays import Array, Stored, Values
from ..interpreter import evaluate, expand, is_carried_in_registers, rule
from ..ir import BOOL, POINTER, Function, Type, Value
from ..memory import Buffer
from ..printing import Procedure, finish

# A subroutine of fewer instructions is written out where it stands, and folds with what is there.
_SHORTEST_SUBROUTINE = 150


class NeedsOneLane(Exception):
    """The kernel has to be emitted again, for one member of a batch at a time."""


def require_one_lane() -> None:
    if ir.current().module.lanes > 1:
        raise NeedsOneLane


@rule(*divergence.CALLS)
def _call_in_place(eqn: Any, *operands: Array) -> list[Array]:
    return evaluate(divergence.called(eqn), operands)


class _Slot(NamedTuple):
    """Where a subroutine leaves a scalar: in the buffer for those of its type and lanes."""

    kind: tuple[Type, int]
    offset: int


class _Like(NamedTuple):
    shape: arrays.Shape
    type: Type
    lanes: int


class _Subroutine(NamedTuple):
    """A jaxpr that has been emitted as a function of its own.

    Attributes:
        results: the shape, type and lanes of each.
        places: for a small result, each element's slot or its constant value. For a large one None,
            as it gets a buffer of its own.
        counts: the number of slots of each kind.
    """

    procedure: Procedure
    results: list[_Like]
    places: list[list[_Slot | Value] | None]
    counts: dict[tuple[Type, int], int]


@rule(divergence.SUBROUTINE)
def _call_subroutine(eqn: Any, *operands: Array) -> list[Array]:
    spec = eqn.params["spec"]
    given = list(map(_in_registers, operands))
    if (known := sharing.known_results(spec.jaxpr, given)) is not None:
        return known
    caller = ir.current()
    passed = [x if is_carried_in_registers(x.shape) else arrays.stored(x) for x in given]
    mask = [] if caller.mask is None else [caller.mask]
    key = spec.jaxpr, *(x.lanes for x in mask), *map(_form, passed)
    if key not in caller.module.subroutines:
        caller.module.subroutines[key] = _define(spec.jaxpr, passed, mask)
    subroutine: _Subroutine = caller.module.subroutines[key]
    if subroutine.procedure.length < _SHORTEST_SUBROUTINE:
        return evaluate(spec.jaxpr, operands)
    if not caller.module.on_gpu:  # PTX is compiled in one piece.
        caller.module.linker.start_compiling(subroutine.procedure.name)
    results = _emit_call(subroutine, mask + [value for x in passed for value in _scalars(x)])
    for jaxpr in (spec.jaxpr, *spec.origins):
        sharing.remember(jaxpr, given, results)
    return results


def _in_registers(x: Array) -> Array:
    """A small operand of a subroutine as scalars. A large one is passed in a buffer."""
    if is_carried_in_registers(x.shape):
        return Values(x.shape, x.type, [ir.splat(value, x.lanes) for value in x.elements()])
    return x


def _form(x: Array) -> tuple:
    """What a subroutine's code depends on, of an operand."""
    if not isinstance(x, Stored):
        return (x.lanes,)
    return x.lanes, x.buffer.in_cells, x.buffer.is_finite is None


def _scalars(x: Array) -> list[Value]:
    if isinstance(x, Stored):
        return list(filter(None, (x.buffer.pointer, x.buffer.is_finite)))
    return x.elements()


def _emit_call(subroutine: _Subroutine, args: list[Value]) -> list[Array]:
    results: list[Any] = [
        arrays.blank(x.shape, x.type, x.lanes, True) if places is None else None
        for x, places in zip(subroutine.results, subroutine.places, strict=True)
    ]
    buffers = {kind: Buffer.new(kind[0], n, kind[1]) for kind, n in subroutine.counts.items()}
    written = [x.buffer.pointer for x in results if x] + [x.pointer for x in buffers.values()]
    subroutine.procedure.call(args + written, written)

    def read(place: _Slot | Value) -> Value:
        return buffers[place.kind].load(place.offset) if isinstance(place, _Slot) else place

    for i, (x, places) in enumerate(zip(subroutine.results, subroutine.places, strict=True)):
        if places is not None:
            results[i] = Values(x.shape, x.type, list(map(read, places)))
    return results


def _define(jaxpr: Any, operands: Sequence[Array], mask: list[Value]) -> _Subroutine:
    with ir.building(Function(ir.current().module)) as function:
        function.mask = function.parameter(BOOL, mask[0].lanes) if mask else None
        results = evaluate(jaxpr, [_received(x, function) for x in operands])
        written: list[Value] = []

        def new_buffer(type: Type, lanes: int) -> Buffer:
            written.append(function.parameter(POINTER))
            written[-1].writes = []
            return Buffer(written[-1], type, lanes, function.module.on_gpu)

        small = [is_carried_in_registers(x.shape) for x in results]
        for x, is_small in zip(results, small, strict=True):
            if not is_small:
                arrays.copy(x, Stored(x.shape, new_buffer(x.type, x.lanes)))
        buffers: dict[tuple[Type, int], Buffer] = {}
        counts: dict[tuple[Type, int], int] = {}

        def leave(value: Value) -> _Slot | Value:
            value = value.settled()
            if value.const is not None:
                return value
            kind = value.type, value.lanes
            if kind not in buffers:
                buffers[kind] = new_buffer(*kind)
            slot = _Slot(kind, counts.get(kind, 0))
            counts[kind] = slot.offset + 1
            buffers[kind].store(slot.offset, value)
            return slot

        places = [
            list(map(leave, x.elements())) if is_small else None
            for x, is_small in zip(results, small, strict=True)
        ]
        likes = [_Like(x.shape, x.type, x.lanes) for x in results]
        return _Subroutine(finish(function, written), likes, places, counts)


def _received(x: Array, function: Function) -> Array:
    """The new parameters of the function that stand for an operand."""
    if isinstance(x, Stored):
        buffer = Buffer(function.parameter(POINTER), x.type, x.lanes, x.buffer.in_cells)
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
