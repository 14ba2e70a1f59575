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
from .ir import Type, Value, constant, index_value
from .memory import Buffer

Shape = tuple[int, ...]
# A place along an axis: a Python integer, or a value of type I64.
Position = int | Value
# A `Position` for each axis.
Index = tuple[Any, ...]

# Arrays within both limits are written out element by element. That takes in the third
# derivatives of a robot's kinematics, which are mostly zeros, but not a layer of a network.
_SHORT_AXIS = 16
_SMALL_ARRAY = 4096
# How many elements a loop takes at once: two AVX2 registers, which hides some latency.
VECTOR = 8
# Up to so many candidates, a computed index chooses by comparisons, and not through memory.
_FEW_CANDIDATES = 6


def is_small(shape: Shape) -> bool:
    size = math.prod(shape)
    return size == 0 or (size <= _SMALL_ARRAY and max(shape, default=1) <= _SHORT_AXIS)


def indices(shape: Shape) -> Iterator[Index]:
    return itertools.product(*map(range, shape))


def offset(shape: Shape, index: Index) -> Any:
    """The place of an element in row-major order, as a Python integer if it is known."""
    place = 0
    for length, i in zip(shape, index, strict=True):
        place = place * length + i
    return place if isinstance(place, int) or place.const is None else int(place.const)


def shifted(index: Index, by: Index) -> Index:
    return tuple([i + first for i, first in zip(index, by, strict=True)])


class Array:
    """An array given by a function of the index.

    Attributes:
        lanes: the most that any element has.
        reads: the mutable buffers on which it depends.
        cost: roughly how many operations an element takes, beside loads.
        origin: for a slice, what it is cut from and where, by which an equal one is known.
    """

    reads: frozenset[Buffer] = frozenset()
    cost = 0
    origin: tuple | None = None

    def __init__(
        self, shape: Shape, type: Type, at: Callable, sources: Sequence["Array"], cost: int = 0
    ):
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
        axes = zip(self.shape, known, strict=True)
        ranges = [range(length) if i is None else [int(i)] for length, i in axes]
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

    def write(index: Index) -> None:
        into.put(shifted(index, start) if start else index, x.at(index))

    each(x.shape, write)
    return into


def stored(x: Array, lanes: int = 1) -> Stored:
    """The array in memory, with at least these lanes."""
    if isinstance(x, Stored) and x.lanes >= lanes:
        return x
    return copy(x, blank(x.shape, x.type, max(lanes, x.lanes), in_memory=True))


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


def count(start: Position, stop: Position, step: Callable, carry: Sequence[Value]) -> list[Value]:
    """A loop of `carry = step(i, carry)` over a range."""

    def goes_on(state: list[Value]) -> Value:
        return state[0] < stop

    def advance(state: list[Value]) -> list[Value]:
        i, *carry = state
        return [i + 1, *step(i, carry)]

    return ir.loop([index_value(start), *carry], goes_on, advance)[1:]


def for_range(start: Position, stop: Position, body: Callable[[Value], None]) -> None:
    """A loop over a range that carries nothing, and only writes to memory."""

    def step(i: Value, nothing: list[Value]) -> list[Value]:
        body(i)
        return nothing

    count(start, stop, step, [])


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
    """Calls `body` in a loop for each axis after those that `index` has fixed already."""
    if len(index) == len(shape):
        body(index)
        return
    length, *rest = shape[len(index) :]

    def inner(i: Position) -> None:
        nested_loops(shape, body, vectorise, (*index, i))

    if length == 1:
        inner(0)
    elif vectorise and math.prod(rest) == 1 and can_vectorise(length):
        _for_vectors(length, inner)
    else:
        for_range(0, length, inner)


def _for_vectors(length: int, body: Callable[[Value], None]) -> None:
    """Calls `body` on vectors of indices. The last overlaps the one before it, so that no remainder
    needs code of its own.
    """

    def on_vector(k: Value) -> None:
        first = k * VECTOR
        if length % VECTOR:
            first = minimum(first, length - VECTOR)
        body(lanes.ramp(first, VECTOR))

    with ir.setting(ir.current(), "vector", VECTOR):
        for_range(0, -(-length // VECTOR), on_vector)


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
    total = _widened(first, max(width, ir.current().vector))
    length, *rest = shape

    def along_first_axis(i: Value, total: list[Value]) -> Sequence[Value]:
        if not rest:
            return step((i,), total)
        return fold(tuple(rest), lambda index, total: step((i, *index), total), total, width)

    if rest or merge is None or not can_vectorise(length):
        return count(0, length, along_first_axis, total)
    total = lanes.across(merge, _fold_vectors(length // VECTOR, step, first))
    remainder = length % VECTOR
    return count(length - remainder, length, along_first_axis, total) if remainder else total


def _fold_vectors(vectors: int, step: Callable, first: Sequence[Value]) -> list[Value]:
    """Folds so many whole vectors of one axis. Each lane keeps a total of its own."""

    def on_vector(k: Value, total: list[Value]) -> Sequence[Value]:
        return step((lanes.ramp(k * VECTOR, VECTOR),), total)

    with ir.setting(ir.current(), "vector", VECTOR):
        return count(0, vectors, on_vector, _widened(first, VECTOR))


def _widened(values: Sequence[Value], width: int) -> list[Value]:
    return [ir.splat(x, width) for x in values]
