"""Arrays of scalars, and loops over their elements.

A rule says what the element at an index is, and is written once for three kinds of array. A small
one is a list of values: slices and transposes cost nothing, and constants fold. A large one is in
memory, or is a function of the index, which fuses into the loop that reads it.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import ir, lanes
from .arithmetic import equal, minimum, select
from .ir import I64, Type, Value, constant
from .memory import Buffer

Shape = tuple[int, ...]
Index = tuple[Any, ...]  # Python integers, or values of type I64.

# Arrays within both limits are written out element by element. That takes in the third
# derivatives of a robot's kinematics, which are mostly zeros, but not a layer of a network.
_SHORT_AXIS = 16
_SMALL_ARRAY = 4096
# How many elements a loop takes at once: two AVX2 registers, which hides some latency.
VECTOR = 8
# Up to so many candidates, a computed index chooses by comparisons, and not through memory.
_FEW_CANDIDATES = 6


def is_small(shape: Shape) -> bool:
    return max(shape, default=1) <= _SHORT_AXIS and math.prod(shape) <= _SMALL_ARRAY or 0 in shape


def indices(shape: Shape) -> Iterator[Index]:
    return itertools.product(*map(range, shape))


def offset(shape: Shape, index: Index) -> Any:
    """The place of an element in row-major order, as a Python integer if it is known."""
    place = 0
    for length, i in zip(shape, index, strict=True):
        place = place * length + i
    return place if isinstance(place, int) or place.const is None else int(place.const)


class Array:
    """An array given by a function of the index.

    Attributes:
        lanes: the most that any element has.
        reads: the mutable buffers on which it depends.
        cost: roughly how many operations an element takes, beside loads.
    """

    reads: frozenset[Buffer] = frozenset()
    cost = 0

    def __init__(self, shape: Shape, type: Type, at: Callable, sources: Sequence["Array"], cost=0):
        self.shape = shape
        self.type = type
        self._at = at
        self.lanes = lanes_of(sources)
        self.reads = frozenset().union(*(x.reads for x in sources))
        self.cost = cost + sum(x.cost for x in sources)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def value(self) -> Value:
        """The element of a scalar."""
        return self.at(())

    def at(self, index: Index) -> Value:
        return self._at(index)

    def elements(self) -> list[Value]:
        return [self.at(index) for index in indices(self.shape)]


class Values(Array):
    """An array whose elements are at hand, in row-major order."""

    def __init__(self, shape: Shape, type: Type, items: list[Value]):
        self.shape = shape
        self.type = type
        self.items = items

    @property
    def lanes(self) -> int:  # pyright: ignore
        return max([item.lanes for item in self.items], default=1)

    def elements(self) -> list[Value]:
        return self.items

    def at(self, index: Index) -> Value:
        place = offset(self.shape, index)
        if isinstance(place, int):
            return self.items[place]
        candidates = self._candidates(index)
        if len(candidates) > _FEW_CANDIDATES:
            return self._spilled().load(place)
        result = self.items[candidates[0]]
        for other in candidates[1:]:
            result = select(equal(place, other), self.items[other], result)
        return result

    def put(self, index: Index, value: Value) -> None:
        place = offset(self.shape, index)
        if isinstance(place, int):
            self.items[place] = value
        else:
            for other in self._candidates(index):
                self.items[other] = select(equal(place, other), value, self.items[other])

    def _candidates(self, index: Index) -> list[int]:
        """The offsets that an index can have, given those of its parts that are constant."""
        known = [i if isinstance(i, int) else i.const for i in index]
        ranges = (range(n) if i is None else [int(i)] for n, i in zip(self.shape, known))  # noqa: B905
        return [offset(self.shape, other) for other in itertools.product(*ranges)]

    def _spilled(self) -> Buffer:
        """The elements in memory, where a computed index can reach them."""
        items = [item.settled() for item in self.items]
        if all(item.const is not None for item in items):
            return Buffer.table(self.type, np.array([item.const for item in items]))

        def spill() -> Buffer:
            buffer = Buffer.new(self.type, len(items), self.lanes)
            for place, item in enumerate(items):
                buffer.store(place, item)
            return buffer

        return ir.once(("spill",), items, spill)


class Stored(Array):
    """An array that fills a buffer."""

    def __init__(self, shape: Shape, buffer: Buffer):
        self.shape = shape
        self.type = buffer.type
        self.lanes = buffer.lanes
        self.buffer = buffer
        self.reads = frozenset([buffer] if buffer.mutable else [])

    def at(self, index: Index) -> Value:
        return self.buffer.load(offset(self.shape, index))

    def put(self, index: Index, value: Value) -> None:
        self.buffer.store(offset(self.shape, index), value)


def lanes_of(arrays: Sequence[Array]) -> int:
    if ir.current().module.lanes == 1:
        return 1
    return max([x.lanes for x in arrays], default=1)


def scalar(value: Value) -> Values:
    return Values((), value.type, [value])


def build(shape: Shape, type: Type, at: Callable, *sources: Array, cost: int = 0) -> Array:
    """The array whose elements `at` computes from those of the sources."""
    if is_small(shape):
        return Values(shape, type, [at(index) for index in indices(shape)])
    return Array(shape, type, at, sources, cost)


def filled(shape: Shape, value: Value) -> Array:
    return build(shape, value.type, lambda _: value, scalar(value))


def blank(shape: Shape, type: Type, lanes: int, in_memory: bool) -> Values | Stored:
    """An array to be written with `put`. It has to be in memory if a loop is to do that."""
    if in_memory:
        return Stored(shape, Buffer.new(type, math.prod(shape), lanes))
    return Values(shape, type, [constant(type, 0)] * math.prod(shape))


def copy(x: Array, into: Any, start: Index | None = None) -> Any:
    """Writes `x` into another array, from the given corner."""

    def shifted(index):
        return tuple(i + first for i, first in zip(index, start or (), strict=True))

    each(x.shape, lambda index: into.put(shifted(index) if start else index, x.at(index)))
    return into


def stored(x: Array, lanes: int = 1) -> Stored:
    """The array in memory, with at least these lanes."""
    if isinstance(x, Stored) and x.lanes >= lanes:
        return x
    return copy(x, blank(x.shape, x.type, max(lanes, x.lanes), True))


def computed(x: Array) -> Array:
    """The array in a form whose elements are cheap to read many times."""
    return stored(x) if x.cost else x


def is_spare(x: Array, lanes: int) -> bool:
    """Whether the array's own buffer may be overwritten."""
    return isinstance(x, Stored) and x.buffer.mutable and not x.buffer.users and x.lanes == lanes


def writable(x: Array, others: Sequence[Array], in_memory: bool) -> Any:
    """The array or a copy of it, to be overwritten with values that depend on the others."""
    lanes = lanes_of([x, *others])
    with holding(others):
        if in_memory and is_spare(x, lanes):
            return x
    return copy(x, blank(x.shape, x.type, lanes, in_memory))


def hold(x: Array, change: int) -> None:
    """Counts the array in (1) or out (-1) as a user of the buffers that it reads."""
    for buffer in x.reads:
        buffer.users += change


@contextlib.contextmanager
def holding(arrays: Sequence[Array]) -> Iterator[None]:
    """Keeps these arrays from being overwritten."""
    for x in arrays:
        hold(x, 1)
    yield
    for x in arrays:
        hold(x, -1)


def count(start: Any, stop: Any, step: Callable, carry: Sequence[Value] = ()) -> list[Value]:
    """A loop of `carry = step(i, carry)` over a range."""
    first = start if isinstance(start, Value) else constant(I64, start)

    def advance(state):
        return [state[0] + 1, *(step(state[0], state[1:]) or ())]

    return ir.loop([first, *carry], lambda state: state[0] < stop, advance)[1:]


def can_vectorise(length: int) -> bool:
    function = ir.current()
    has_lanes_to_spare = function.module.lanes == function.vector == 1
    return has_lanes_to_spare and length >= VECTOR and not function.module.on_gpu


def each(shape: Shape, body: Callable[[Index], Any], *, ordered: bool = False) -> None:
    """Calls `body` on every index. Unless `ordered`, it may get vectors of them, and some twice.

    A shape that is not small makes a loop, in which `body` may `put` only to a stored array.
    """
    if is_small(shape):
        for index in indices(shape):
            body(index)
    else:
        nested_loops(shape, body, vectorise=not ordered)


def nested_loops(shape: Shape, body: Callable, vectorise: bool, index: Index = ()) -> None:
    if len(index) == len(shape):
        body(index)
        return
    length, *rest = shape[len(index) :]

    def inner(i, _=None):
        return nested_loops(shape, body, vectorise, (*index, i))

    if length == 1:
        inner(0)
    elif vectorise and math.prod(rest) == 1 and can_vectorise(length):
        # The last vector overlaps the one before it, so that no remainder needs code of its own.
        def first(k):
            return minimum(k * VECTOR, length - VECTOR) if length % VECTOR else k * VECTOR

        with ir.setting(ir.current(), "vector", VECTOR):
            count(0, -(-length // VECTOR), lambda k, _: inner(lanes.ramp(first(k), VECTOR)))
    else:
        count(0, length, inner)


def fold(
    shape: Shape, step: Callable, first: Sequence[Value], width: int, merge: Callable | None = None
) -> Sequence[Value]:
    """`total = step(index, total)` over every index, in a total with `width` lanes.

    If `merge` can join two totals, and `first` is neutral, the order may change.
    """
    if math.prod(shape) <= _SHORT_AXIS:
        for index in indices(shape):
            first = step(index, first)
        return first

    def widened(total, lanes):
        return [ir.splat(x, lanes) for x in total]

    total = widened(first, max(width, ir.current().vector))
    done = 0
    length = shape[0]
    if len(shape) > 1:

        def inner(i):
            return lambda index, total: step((i, *index), total)

        return count(0, length, lambda i, total: fold(shape[1:], inner(i), total, width), total)
    if merge and can_vectorise(length):
        with ir.setting(ir.current(), "vector", VECTOR):

            def wide(k, total):
                return step((lanes.ramp(k * VECTOR, VECTOR),), total)

            total = count(0, length // VECTOR, wide, widened(first, VECTOR))
        total = lanes.across(merge, total)
        done = length - length % VECTOR
    return (
        count(done, length, lambda i, total: step((i,), total), total) if done < length else total
    )
