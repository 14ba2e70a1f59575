"""Arithmetic on scalars with XLA's meaning, simplified as it is emitted.

No product and sum are fused unless `fma` asks for it. So an expression rounds in the same way
wherever it stands, and compensated sums keep working.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from . import ir
from .ir import BOOL, TYPES, Type, Value, constant, emit, like


class Tainted(Value):
    """`bare`, or NaN if any of the values in the set `taint` is not finite.

    Autodiff fills a mass matrix with products by zero. `0 * x` cannot simply become 0, as it is
    NaN if `x` is not finite. So it becomes a 0 that is tainted by the *sources* of `x`: the values
    from which `x` was made by sums and products alone. Bit `i` of `taint` stands for the function's
    `sources[i]`. A taint passes through sums and products at no cost. Any other use calls
    `settled`, which subtracts `s - s`, zero or NaN, for each source `s`. All that is lost is the
    NaN of a zero times a polynomial that overflows.

    Attributes:
        factors: those of a product by zero, which is computed after all if its sign could matter.
    """

    def __init__(self, bare: Value, taint: int, factors: tuple[Value, ...] = ()):
        self.type = bare.type
        self.lanes = bare.lanes
        self.bare = bare
        self.taint = taint
        self.factors = factors
        # A source may have lanes where `bare` has none.
        for lanes, sources in ir.current().widths.items():
            if lanes > self.lanes and sources & taint:
                self.lanes = lanes

    def settled(self) -> Value:
        if self.factors:
            return emit("fmul {0:t}, {1}", self.type, *self.factors)
        return emit("fsub {0:t}, {1}", self.type, self.bare, _witness(self.taint, self.type))


def _witness(taint: int, type: Type) -> Value:
    """Zero, or NaN if a source in the set is not finite.

    The set is halved at round positions, so that the sums for sets which overlap are shared.
    """
    function = ir.current()
    lowest = (taint & -taint).bit_length() - 1
    highest = taint.bit_length() - 1
    if lowest == highest:
        return emit("fsub {0:t}, {0}", type, function.sources[lowest])
    if (known := ir.recall(("witness", taint))) is not None:
        return known
    level = (lowest ^ highest).bit_length() - 1
    middle = highest >> level << level
    upper = taint >> middle << middle
    total = emit("fadd {0:t}, {1}", type, _witness(taint ^ upper, type), _witness(upper, type))
    function.known["witness", taint] = total.block, total
    return total


def _bare(x: Any) -> Value:
    return x.bare if x.taint else x


def _tainted(x: Any, taint: int) -> Value:
    return Tainted(_bare(x), taint | x.taint) if taint else x


def _sources(x: Value) -> int:
    """The set of values, as bits, from which `x` was made by sums and products alone. Any other
    value becomes a new source itself, unless it is a finite constant.
    """
    if not x.sources and (x.const is None or not np.isfinite(x.const)):
        function = ir.current()
        x.sources = 1 << len(function.sources)
        function.sources.append(x)
        function.widths[x.lanes] = function.widths.get(x.lanes, 0) | x.sources
        if x.const is not None:  # A constant is shared with other functions.
            x.sources, bit = 0, x.sources
            return bit
    return x.sources


def is_zero(x: Value) -> bool:
    return _bare(x).const == 0


def _polynomial(name: str, fold: Callable, a: Value, b: Value) -> Value:
    """A sum, a difference or a product."""
    taint = a.taint | b.taint
    a = _bare(a)
    b = _bare(b)
    if a.const is not None and b.const is not None:
        return _tainted(constant(a.type, fold(a.const, b.const)), taint)
    if name != "sub" and a.name > b.name:  # One order, so that `a * b` and `b * a` are shared.
        a, b = b, a
    if a.type.kind != "f":
        return emit(name + " {0:t}, {1}", a.type, a, b)
    result = emit("f" + name + " {0:t}, {1}", a.type, a, b)
    result.sources = _sources(a) | _sources(b)
    return _tainted(result, taint)


def add(a: Value, b: Value) -> Value:
    if is_zero(a) != is_zero(b):
        return _tainted(b, a.taint) if is_zero(a) else _tainted(a, b.taint)
    result = _polynomial("add", operator.add, a, b)
    for x, other in ((a, b), (b, a)):
        if x.ramp and other.lanes == 1:
            result.ramp = x.ramp[0] + other, x.ramp[1]
    return result


def sub(a: Value, b: Value) -> Value:
    if is_zero(b) and not is_zero(a):
        return _tainted(a, b.taint)
    return _polynomial("sub", operator.sub, a, b)


def mul(a: Value, b: Value) -> Value:
    for x, other in ((a, b), (b, a)):
        factor = _bare(x).const
        if factor == 1:
            return _tainted(other, x.taint)
        if factor == 0 and a.type.kind != "f":
            return x
        if factor == 0 and _bare(other).const is None:
            taint = a.taint | b.taint | _sources(_bare(other))
            return Tainted(_bare(x), taint, (a, b) if not (a.taint | b.taint) else ())
    result = _polynomial("mul", operator.mul, a, b)
    if a.ramp and b.const is not None:
        result.ramp = a.ramp[0] * b, a.ramp[1] * int(b.const)
    return result


def neg(x: Any) -> Value:
    if x.type.kind != "f":
        return 0 - x
    if x.taint:
        factors = (neg(x.factors[0]), x.factors[1]) if x.factors else ()
        return Tainted(neg(x.bare), x.taint, factors)
    if x.const is not None:
        return constant(x.type, -x.const)
    result = emit("fneg {0:t}", x.type, x)
    result.sources = _sources(x)
    return result


def div(a: Value, b: Value) -> Value:
    if a.type.kind != "f":
        return _divide_integers("div", a, b, ~like(a, 0))
    b = b.settled() if is_zero(b) else b  # The sign of a zero decides that of the infinity.
    taint = a.taint | b.taint
    a = _bare(a)
    b = _bare(b)
    if a.const is not None and b.const is not None:
        return _tainted(constant(a.type, a.const / b.const), taint)
    if a.const == 0 or b.const is not None:  # XLA too multiplies by a constant's reciprocal.
        return _tainted(a * (1 / b), taint)
    return _tainted(emit("fdiv {0:t}, {1}", a.type, a, b), taint)


def rem(a: Value, b: Value) -> Value:
    """Of integers. That of floats is the library's `fmod`."""
    return _divide_integers("rem", a, b, a)


def _divide_integers(name: str, a: Value, b: Value, by_zero: Value) -> Value:
    """A quotient or remainder. The divisors on which the processor traps are replaced by 1: zero,
    which gives `by_zero`, and -1 under the least integer.
    """
    zero = traps = equal(b, 0)
    if a.type.kind == "i":
        traps = zero | (equal(b, -1) & equal(a, np.iinfo(a.type.scalar).min))
    sign = "s" if a.type.kind == "i" else "u"
    result = emit(sign + name + " {0:t}, {1}", a.type, a, select(traps, like(a, 1), b))
    return select(zero, by_zero, result)


def bitwise(name: str, a: Value, b: Value) -> Value:
    if a.const is not None and b.const is not None:
        return constant(a.type, getattr(np, f"bitwise_{name}")(a.const, b.const))
    if a.const is not None:
        a, b = b, a
    if b.const == 0:
        return b if name == "and" else a
    if b.const is not None and ~b.const == 0 and name != "xor":
        return a if name == "and" else b
    return emit(name + " {0:t}, {1}", a.type, a, b)


def shift(name: str, a: Value, count: Any) -> Value:
    """`shl`, `lshr` or `ashr`. LLVM leaves a shift by the whole width undefined."""
    count = like(a, count)
    bits = a.type.bits
    within = bitcast(count, TYPES[f"uint{bits}"]) < bits
    result = emit(name + " {0:t}, {1}", a.type, a, select(within, count, like(a, bits - 1)))
    return result if name == "ashr" else select(within, result, like(a, 0))


def compare(name: str, a: Value, b: Value) -> Value:
    """`eq`, `ne`, `lt` or `le`."""
    if a.const is not None and b.const is not None:
        return constant(BOOL, getattr(operator, name)(a.const, b.const))
    if a.type.kind == "f":
        return emit(f"fcmp {'u' if name == 'ne' else 'o'}{name} {{0:t}}, {{1}}", BOOL, a, b)
    sign = "" if name in ("eq", "ne") else "s" if a.type.kind == "i" else "u"
    return emit(f"icmp {sign}{name} {{0:t}}, {{1}}", BOOL, a, b)


def equal(a: Value, b: Any) -> Value:
    return compare("eq", a, like(a, b))


def is_nan(x: Value) -> Value:
    return compare("ne", x, x)


def select(test: Value, a: Value, b: Value) -> Value:
    if test.const is not None or a is b:
        return a if test.const else b
    return emit("select {0:t}, {1:t}, {2:t}", a.type, test, a, b)


def intrinsic(name: str, *args: Value, fold: Callable | None = None) -> Value:
    """An LLVM intrinsic whose result is like its first argument."""
    if fold and all(arg.const is not None for arg in args):
        return constant(args[0].type, fold(*(arg.const for arg in args)))
    operands = ", ".join(f"{{{i}:t}}" for i in range(len(args)))
    return emit(f"call {{r:T}} @llvm.{name}({operands})", args[0].type, *args)


def fma(a: Value, b: Any, c: Any) -> Value:
    return intrinsic("fma", a, like(a, b), like(a, c))


def absolute(x: Value) -> Value:
    return intrinsic("fabs", x, fold=abs) if x.type.kind == "f" else maximum(x, -x)


def maximum(a: Value, b: Any) -> Value:
    name = {"f": "maximum", "i": "smax"}.get(a.type.kind, "umax")
    return intrinsic(name, a, like(a, b), fold=None if a.type.kind == "f" else max)


def minimum(a: Value, b: Any) -> Value:
    name = {"f": "minimum", "i": "smin"}.get(a.type.kind, "umin")
    return intrinsic(name, a, like(a, b), fold=None if a.type.kind == "f" else min)


def bitcast(x: Value, to: Type) -> Value:
    if x.const is not None:
        return constant(to, x.const.view(to.scalar))
    return x if x.type is to else emit("bitcast {0:t} to {r:T}", to, x)


def cast(x: Value, to: Type) -> Value:
    """A float that is out of range becomes the nearest integer, and NaN becomes zero."""
    source = x.type
    if source is to:
        return x
    if to is BOOL:
        return compare("ne", x, like(x, 0))
    if source.kind == "f" and to.kind != "f":
        sign = "s" if to.kind == "i" else "u"
        return emit(f"call {{r:T}} @llvm.fpto{sign}i.sat({{0:t}})", to, x)
    if x.const is not None:
        return constant(to, x.const.astype(to.scalar))
    if source.kind == "f":
        name = "fpext" if to.bits > source.bits else "fptrunc"
    elif to.kind == "f":
        name = "sitofp" if source.kind == "i" else "uitofp"
    elif source is BOOL or to.bits > source.bits:
        name = "sext" if source.kind == "i" else "zext"
    else:
        name = "trunc" if to.bits < source.bits else "bitcast"
    return emit(name + " {0:t} to {r:T}", to, x)
