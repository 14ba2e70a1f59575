"""How a product by zero is dropped, and yet keeps its NaN.

Autodiff fills a mass matrix with products by zero. `0 * x` cannot simply become 0, as it is NaN if
`x` is not finite. So it becomes a 0 with a *taint*: a set of values that is carried along while the
program is translated, and costs instructions only where it is *settled*. Write `x[T]` for the
*bare* value `x`, or NaN if any value in the set `T` is not finite. A plain value is `x[{}]`.

The *sources* `S(x)` are the values from which `x` was made by sums and products alone. If one of
them is not finite, then neither is `x`. Many values share a few sources, which keeps taints small.

    S(c)         = {}                 for a finite constant         `sources_of`
    S(a o b)     = S(a) | S(b)        for o one of + - *            `inherit_sources`
    S(-a)        = S(a)                                             `inherit_sources`
    S(x)         = {x}                for any other value           `_new_source`

    0[T] * x[U]  = 0[T | U | S(x)]    a taint begins                `times_zero`
    x[T][U]      = x[T | U]           taints gather                 `tainted`
    a[T] o b[U]  = (a o b)[T | U]     for o one of + - * /          `tainted`
    -(x[T])      = (-x)[T]                                          `negated`
    x[T]         = x - W(T)           for any other use             `Tainted.settled`

    W({s})       = s - s              zero, or NaN                  `_zero_or_nan`
    W(T | U)     = W(T) + W(U)                                      `_zero_or_nan`

All that is lost is the NaN of a zero times a polynomial that overflows though its sources are
finite. A set is an integer, in which bit `i` stands for the current function's `sources[i]`.
"""

from collections.abc import Callable

import numpy as np

from . import ir
from .ir import Type, Value, emit

Sources = int


class Tainted(Value):
    """`bare[taint]`, for a set that is not empty. It is no instruction, and has no name.

    Attributes:
        factors: those of a product by zero that has not been added to anything. It is computed
            after all when it is settled, as the sign of the zero could matter.
    """

    def __init__(self, bare: Value, taint: Sources, factors: tuple[Value, Value] | None = None):
        self.type = bare.type
        self.lanes = bare.lanes
        self.bare = bare
        self.taint = taint
        self.factors = factors
        # A source may have lanes where `bare` has none.
        for lanes, sources in ir.current().sources_by_lanes.items():
            if lanes > self.lanes and sources & taint:
                self.lanes = lanes

    def settled(self) -> Value:
        """`x[T] = x - W(T)`"""
        if self.factors:
            return emit("fmul {0:t}, {1}", self.type, *self.factors)
        return emit("fsub {0:t}, {1}", self.type, self.bare, _zero_or_nan(self.taint, self.type))


def bare(x: Value) -> Value:
    """`x`, of `x[T]`."""
    return x.bare if x.taint else x  # pyright: ignore


def is_zero(x: Value) -> bool:
    """Whether it is `0[T]`, for any `T`."""
    return bare(x).const == 0


def sources_of(x: Value) -> Sources:
    """`S(x)`, of a bare value."""
    if x.const is not None:
        # A constant is shared with other functions, so it cannot keep a set of this one's.
        return 0 if np.isfinite(x.const) else _new_source(x)
    if not x.sources:
        x.sources = _new_source(x)
    return x.sources


def _new_source(x: Value) -> Sources:
    """`{x}`"""
    function = ir.current()
    bit = 1 << len(function.sources)
    function.sources.append(x)
    function.sources_by_lanes[x.lanes] = function.sources_by_lanes.get(x.lanes, 0) | bit
    return bit


def inherit_sources(result: Value, a: Value, b: Value | None = None) -> None:
    """`S(a o b) = S(a) | S(b)`, and `S(-a) = S(a)`."""
    result.sources = sources_of(a) if b is None else sources_of(a) | sources_of(b)


def times_zero(a: Value, b: Value) -> Value:
    """`0[T] * x[U] = 0[T | U | S(x)]`, with the factors in either order. `x` is no constant."""
    zero, other = (a, b) if is_zero(a) else (b, a)
    taint = a.taint | b.taint
    factors = None if taint else (a, b)
    return Tainted(bare(zero), taint | sources_of(bare(other)), factors)


def tainted(x: Value, taint: Sources) -> Value:
    """`x[T][U] = x[T | U]`"""
    return Tainted(bare(x), x.taint | taint) if taint else x


def negated(x: Tainted, negate: Callable[[Value], Value]) -> Value:
    """`-(x[T]) = (-x)[T]`, given the negation of a bare value."""
    factors = None
    if x.factors:
        first, second = x.factors
        factors = negate(first), second
    return Tainted(negate(x.bare), x.taint, factors)


def _zero_or_nan(sources: Sources, type: Type) -> Value:
    """`W(T)`: zero, or NaN if a source in the set is not finite."""
    function = ir.current()
    if sources.bit_count() == 1:
        return emit("fsub {0:t}, {0}", type, function.sources[sources.bit_length() - 1])
    key = "zero or NaN", sources
    total = ir.recall(key)
    if total is None:
        lower, upper = _halves(sources)
        total = emit("fadd {0:t}, {1}", type, _zero_or_nan(lower, type), _zero_or_nan(upper, type))
        function.known[key] = total.block, total
    return total


def _halves(sources: Sources) -> tuple[Sources, Sources]:
    """Cuts a set at the roundest position, in binary, between its lowest and highest members.

    Sets that overlap are then cut at the same positions, and so share their sums.
    """
    lowest = (sources & -sources).bit_length() - 1
    highest = sources.bit_length() - 1
    first_difference = (lowest ^ highest).bit_length() - 1
    cut = highest >> first_difference << first_difference
    upper = sources >> cut << cut
    return sources ^ upper, upper
