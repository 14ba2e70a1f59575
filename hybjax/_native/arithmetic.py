"""Arithmetic on scalars with XLA's meaning, simplified as it is emitted.

These are all the simplifications. `c` and `d` are constants, and `ones` has every bit set. The
sign of a zero may differ from IEEE's.

    asked for                 emitted               where
    ----------------------------------------------------------------------------------------------
    c + d, c < d, -c, ...     a constant            all but integer quotients, shifts, casts of
                                                    floats to integers, and most intrinsics
    x + 0, 0 + x, x - 0       x                     `add`, `sub`
    x * 1, 1 * x              x                     `mul`
    x * 0, 0 * x              0                     `mul`. A float keeps its NaN, as a taint
    b + a, b * a              a + b, a * b          `_polynomial`, so that the two are shared
    x / c                     x * (1 / c)           `div`, of floats. XLA does the same
    0 / x                     0 * (1 / x)           `div`, of floats
    x & 0, x | ones           0, ones               `bitwise`
    x & ones, x | 0, x ^ 0    x                     `bitwise`
    select(c, a, b)           a or b                `select`
    select(test, a, a)        a                     `select`
    a cast to the same type   x                     `cast`, `bitcast`

`taint.py` says how a taint passes through `+ - * /`. Sums and products of integers also keep track
of a `Ramp`, by which `memory` knows that the lanes of an index are neighbours.

No product and sum are fused unless `fma` asks for it. So an expression rounds in the same way
wherever it stands, and compensated sums keep working.

The foot of the file makes these functions the operators of `Value`.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .ir import BOOL, TYPES, Ramp, Type, Value, constant, emit, like
from .taint import Tainted, bare, inherit_sources, is_zero, negated, tainted, times_zero


def add(a: Value, b: Value) -> Value:
    a_is_zero = is_zero(a)
    if a_is_zero != is_zero(b):  # Two zeros are folded instead, which gives the right sign.
        return tainted(b, a.taint) if a_is_zero else tainted(a, b.taint)
    total = _polynomial("add", operator.add, a, b)
    if a.ramp and b.lanes == 1:
        total.ramp = Ramp(a.ramp.first + b, a.ramp.stride)
    if b.ramp and a.lanes == 1:
        total.ramp = Ramp(b.ramp.first + a, b.ramp.stride)
    return total


def sub(a: Value, b: Value) -> Value:
    if is_zero(b) and not is_zero(a):
        return tainted(a, b.taint)
    return _polynomial("sub", operator.sub, a, b)


def mul(a: Value, b: Value) -> Value:
    left = bare(a).const
    right = bare(b).const
    if left == 1:
        return tainted(b, a.taint)
    if right == 1:
        return tainted(a, b.taint)
    if left == 0 or right == 0:
        if a.type.kind != "f":
            return a if left == 0 else b
        if left is None or right is None:
            return times_zero(a, b)
    product = _polynomial("mul", operator.mul, a, b)
    if a.ramp and right is not None:
        product.ramp = Ramp(a.ramp.first * b, a.ramp.stride * int(right))
    return product


def _polynomial(name: str, fold: Callable, a: Value, b: Value) -> Value:
    """A sum, a difference or a product, by its name in LLVM and its function of numbers."""
    taint = a.taint | b.taint
    a = bare(a)
    b = bare(b)
    if a.const is not None and b.const is not None:
        return tainted(constant(a.type, fold(a.const, b.const)), taint)
    if name != "sub" and a.name > b.name:
        a, b = b, a
    if a.type.kind != "f":
        return emit(name + " {0:t}, {1}", a.type, a, b)
    result = emit("f" + name + " {0:t}, {1}", a.type, a, b)
    inherit_sources(result, a, b)
    return tainted(result, taint)


def neg(x: Value) -> Value:
    if x.type.kind != "f":
        return 0 - x
    if isinstance(x, Tainted):
        return negated(x, neg)
    if x.const is not None:
        return constant(x.type, -x.const)
    result = emit("fneg {0:t}", x.type, x)
    inherit_sources(result, x)
    return result


def div(a: Value, b: Value) -> Value:
    if a.type.kind != "f":
        return _divide_integers("div", a, b, by_zero=~like(a, 0))
    if is_zero(b):  # The sign of the zero decides that of the infinity.
        b = b.settled()
    return tainted(_divide_floats(bare(a), bare(b)), a.taint | b.taint)


def _divide_floats(a: Value, b: Value) -> Value:
    if a.const is not None and b.const is not None:
        return constant(a.type, a.const / b.const)
    if a.const == 0 or b.const is not None:
        return a * (1 / b)
    return emit("fdiv {0:t}, {1}", a.type, a, b)


def rem(a: Value, b: Value) -> Value:
    """Of integers. That of floats is the library's `fmod`."""
    return _divide_integers("rem", a, b, by_zero=a)


def _divide_integers(name: str, a: Value, b: Value, by_zero: Value) -> Value:
    """A quotient or remainder. The divisors on which the processor traps are replaced by 1: zero,
    which gives `by_zero`, and -1 under the least integer.
    """
    is_by_zero = equal(b, 0)
    traps = is_by_zero
    if a.type.kind == "i":
        traps |= equal(b, -1) & equal(a, np.iinfo(a.type.scalar).min)
    divisor = select(traps, like(a, 1), b)
    result = emit(_signedness(a.type) + name + " {0:t}, {1}", a.type, a, divisor)
    return select(is_by_zero, by_zero, result)


def _signedness(type: Type) -> str:
    """The letter by which LLVM's instructions tell signed integers from unsigned ones."""
    return "s" if type.kind == "i" else "u"


def bitwise(name: str, a: Value, b: Value) -> Value:
    """`and`, `or` or `xor`."""
    if a.const is not None and b.const is not None:
        return constant(a.type, getattr(np, f"bitwise_{name}")(a.const, b.const))
    if a.const is not None:
        a, b = b, a
    if b.const == 0:
        return b if name == "and" else a
    is_ones = b.const is not None and ~b.const == 0
    if is_ones and name != "xor":
        return a if name == "and" else b
    return emit(name + " {0:t}, {1}", a.type, a, b)


def invert(x: Value) -> Value:
    return x ^ ~x.type.scalar(0)


def shift(name: str, a: Value, count: Value | int) -> Value:
    """`shl`, `lshr` or `ashr`. LLVM leaves a shift by the whole width undefined."""
    count = like(a, count)
    bits = a.type.bits
    within = bitcast(count, TYPES[f"uint{bits}"]) < bits
    capped = select(within, count, like(a, bits - 1))
    result = emit(name + " {0:t}, {1}", a.type, a, capped)
    return result if name == "ashr" else select(within, result, like(a, 0))


def compare(name: str, a: Value, b: Value) -> Value:
    """`eq`, `ne`, `lt` or `le`."""
    if a.const is not None and b.const is not None:
        return constant(BOOL, getattr(operator, name)(a.const, b.const))
    if a.type.kind == "f":
        # Only an "unordered" comparison is true of NaN.
        instruction = "fcmp une" if name == "ne" else f"fcmp o{name}"
    elif name in ("eq", "ne"):
        instruction = f"icmp {name}"
    else:
        instruction = f"icmp {_signedness(a.type)}{name}"
    return emit(instruction + " {0:t}, {1}", BOOL, a, b)


def equal(a: Value, b: Value | float) -> Value:
    return compare("eq", a, like(a, b))


def is_nan(x: Value) -> Value:
    return compare("ne", x, x)


def select(test: Value, a: Value, b: Value) -> Value:
    if a is b:
        return a
    if test.const is not None:
        return a if test.const else b
    return emit("select {0:t}, {1:t}, {2:t}", a.type, test, a, b)


def intrinsic(name: str, *args: Value, fold: Callable | None = None) -> Value:
    """An LLVM intrinsic whose result is like its first argument. `fold` does it for numbers."""
    if fold and all(arg.const is not None for arg in args):
        return constant(args[0].type, fold(*(arg.const for arg in args)))
    operands = ", ".join(f"{{{i}:t}}" for i in range(len(args)))
    return emit(f"call {{r:T}} @llvm.{name}({operands})", args[0].type, *args)


def fma(a: Value, b: Value | float, c: Value | float) -> Value:
    return intrinsic("fma", a, like(a, b), like(a, c))


def absolute(x: Value) -> Value:
    return intrinsic("fabs", x, fold=abs) if x.type.kind == "f" else maximum(x, -x)


def maximum(a: Value, b: Value | float) -> Value:
    if a.type.kind == "f":
        return intrinsic("maximum", a, like(a, b))
    return intrinsic(_signedness(a.type) + "max", a, like(a, b), fold=max)


def minimum(a: Value, b: Value | float) -> Value:
    if a.type.kind == "f":
        return intrinsic("minimum", a, like(a, b))
    return intrinsic(_signedness(a.type) + "min", a, like(a, b), fold=min)


def bitcast(x: Value, to: Type) -> Value:
    if x.const is not None:
        return constant(to, x.const.view(to.scalar))
    return x if x.type is to else emit("bitcast {0:t} to {r:T}", to, x)


def cast(x: Value, to: Type) -> Value:
    """A float that is out of range becomes the nearest integer, and NaN becomes zero."""
    if x.type is to:
        return x
    if to is BOOL:
        return compare("ne", x, like(x, 0))
    if x.type.kind == "f" and to.kind != "f":
        return emit(f"call {{r:T}} @llvm.fpto{_signedness(to)}i.sat({{0:t}})", to, x)
    if x.const is not None:
        return constant(to, x.const.astype(to.scalar))
    return emit(_conversion(x.type, to) + " {0:t} to {r:T}", to, x)


def _conversion(source: Type, to: Type) -> str:
    """LLVM's instruction for a cast, other than from a float to an integer."""
    if source.kind == "f":
        return "fpext" if to.bits > source.bits else "fptrunc"
    if to.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if source is BOOL or to.bits > source.bits:
        return "sext" if source.kind == "i" else "zext"
    return "trunc" if to.bits < source.bits else "bitcast"


def _operator(operation: Callable[[Value, Value], Value]) -> Callable[[Value, Any], Value]:
    """The method for `x o other`, in which the other may be a Python number."""
    return lambda x, other: operation(x, like(x, other))


def _reflected(operation: Callable[[Value, Value], Value]) -> Callable[[Value, Any], Value]:
    """The method for `other o x`."""
    return lambda x, other: operation(like(x, other), x)


# `Value` declares its operators, but cannot define them, as these functions are built on it.
Value.__add__ = Value.__radd__ = _operator(add)
Value.__sub__ = _operator(sub)
Value.__rsub__ = _reflected(sub)
Value.__mul__ = Value.__rmul__ = _operator(mul)
Value.__truediv__ = _operator(div)
Value.__rtruediv__ = _reflected(div)
Value.__and__ = _operator(partial(bitwise, "and"))
Value.__or__ = _operator(partial(bitwise, "or"))
Value.__xor__ = _operator(partial(bitwise, "xor"))
Value.__lt__ = _operator(partial(compare, "lt"))
Value.__gt__ = _reflected(partial(compare, "lt"))
Value.__neg__ = neg
Value.__invert__ = invert
