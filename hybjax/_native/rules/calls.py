"""Calls: of a jaxpr in place, of one that is compiled once, and of a library's definition."""

import functools
import math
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


# A subroutine has one buffer for all its scalar results of a type and a number of lanes.
_Kind = tuple[Type, int]


class _Slot(NamedTuple):
    """Where a subroutine leaves a scalar: in the buffer for its kind."""

    kind: _Kind
    offset: int


class _Returned(NamedTuple):
    """One result of a subroutine.

    Attributes:
        places: for a small one, each element's slot or its constant value. For a large one None, as
            it gets a buffer of its own.
    """

    shape: arrays.Shape
    type: Type
    lanes: int
    places: list[_Slot | Value] | None


class _Subroutine(NamedTuple):
    """A jaxpr that has been emitted as a function of its own.

    Its parameters are the workspace, the mask if there is one, the operands, a buffer for each
    large result, and one for each kind of slot. `counts` has the number of slots of each kind.
    """

    procedure: Procedure
    results: list[_Returned]
    counts: dict[_Kind, int]


@rule(divergence.SUBROUTINE)
def _call_subroutine(eqn: Any, *operands: Array) -> list[Array]:
    spec = eqn.params["spec"]
    given = list(map(_in_registers, operands))
    known = sharing.known_results(spec.jaxpr, given)
    if known is not None:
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
    """The arguments by which an operand is passed."""
    if isinstance(x, Stored):
        return list(filter(None, (x.buffer.pointer, x.buffer.is_finite)))
    return x.elements()


def _emit_call(subroutine: _Subroutine, args: list[Value]) -> list[Array]:
    large = {
        i: Buffer.new(x.type, math.prod(x.shape), x.lanes)
        for i, x in enumerate(subroutine.results)
        if x.places is None
    }
    slots = {
        (type, lanes): Buffer.new(type, count, lanes)
        for (type, lanes), count in subroutine.counts.items()
    }
    written = [buffer.pointer for buffer in (*large.values(), *slots.values())]
    subroutine.procedure.call(args + written, written)

    def read(place: _Slot | Value) -> Value:
        return slots[place.kind].load(place.offset) if isinstance(place, _Slot) else place

    results: list[Array] = []
    for i, x in enumerate(subroutine.results):
        if x.places is None:
            results.append(Stored(x.shape, large[i]))
        else:
            results.append(Values(x.shape, x.type, list(map(read, x.places))))
    return results


def _define(jaxpr: Any, operands: Sequence[Array], mask: list[Value]) -> _Subroutine:
    with ir.building(Function(ir.current().module)) as function:
        function.mask = function.parameter(BOOL, mask[0].lanes) if mask else None
        results = evaluate(jaxpr, [_received(x, function) for x in operands])
        writer = _ResultWriter(function)
        for x in results:
            if not is_carried_in_registers(x.shape):
                arrays.copy(x, Stored(x.shape, writer.new_buffer(x.type, x.lanes)))
        returned = []
        for x in results:
            is_small = is_carried_in_registers(x.shape)
            places = list(map(writer.leave, x.elements())) if is_small else None
            returned.append(_Returned(x.shape, x.type, x.lanes, places))
        return _Subroutine(finish(function, writer.pointers), returned, writer.counts)


class _ResultWriter:
    """Gives a subroutine the parameters through which it writes its results."""

    def __init__(self, function: Function):
        self.function = function
        self.pointers: list[Value] = []
        self.slots: dict[_Kind, Buffer] = {}
        self.counts: dict[_Kind, int] = {}

    def new_buffer(self, type: Type, lanes: int) -> Buffer:
        pointer = self.function.parameter(POINTER)
        pointer.writes = []
        self.pointers.append(pointer)
        return Buffer(pointer, type, lanes, in_cells=self.function.module.on_gpu)

    def leave(self, value: Value) -> _Slot | Value:
        """Stores a scalar in the next slot of its kind. A constant needs none."""
        value = value.settled()
        if value.const is not None:
            return value
        kind = value.type, value.lanes
        if kind not in self.slots:
            self.slots[kind] = self.new_buffer(value.type, value.lanes)
            self.counts[kind] = 0
        slot = _Slot(kind, self.counts[kind])
        self.counts[kind] += 1
        self.slots[kind].store(slot.offset, value)
        return slot


def _received(x: Array, function: Function) -> Array:
    """The new parameters of the function that stand for an operand."""
    if isinstance(x, Stored):
        buffer = Buffer(function.parameter(POINTER), x.type, x.lanes, x.buffer.in_cells)
        if x.buffer.is_finite is not None:
            buffer.is_finite = function.parameter(BOOL)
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
