"""Primitives that act on each element alone."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from .. import arithmetic, elementary, library
from ..arithmetic import absolute, bitcast, cast, compare, equal, intrinsic, is_nan, select
from ..arrays import Array, Index, Shape, Values, build, is_small
from ..interpreter import RULES, result_of, rule
from ..ir import F64, I64, TYPES, Type, Unsupported, Value, emit, like

# The cost of a division or an elementary function, beside 1 for a sum.
_SLOW = 10
# These powers are products, which cost less than a call of the C library's `pow`.
_PLAIN_EXPONENTS = -1, 0, 1, 2, 3, 4


def mapped(fn: Callable, shape: Shape, type: Type, *operands: Array, cost: int = 1) -> Array:
    """`fn` of each element. An operand is a scalar, or has the result's shape but for axes of
    length one.
    """
    if is_small(shape) and all(x.shape == shape for x in operands):
        return Values(shape, type, list(map(fn, *(x.elements() for x in operands))))

    def element(x: Array, index: Index) -> Value:
        return x.at(tuple(i if n > 1 else 0 for i, n in zip(index, x.shape, strict=False)))

    def at(index: Index) -> Value:
        return fn(*(element(x, index) for x in operands))

    return build(shape, type, at, *operands, cost=cost)


def _in_float64(fn: Callable) -> Callable:
    return lambda *args: cast(fn(*(cast(x, F64) for x in args)), args[0].type)


def _sign(x: Value) -> Value:
    is_positive = x > 0
    otherwise = x if x.type.kind == "u" else select(x < 0, like(x, -1), x)
    return select(is_positive, like(x, 1), otherwise)


def _select_n(which: Value, *cases: Value) -> Value:
    result = cases[0]
    for i, case in enumerate(cases[1:]):
        result = select(which if which.type.kind == "b" else which > i, case, result)
    return result


def _bits(x: Value) -> Value:
    return bitcast(x, TYPES[f"int{x.type.bits}"])


def in_total_order(name: str, a: Value, b: Value) -> Value:
    """Compares with -NaN < -inf and -0 < 0 < inf < NaN, by flipping the bits of negative floats."""

    def rank(x: Value) -> Value:
        if x.type.kind != "f":
            return x
        return select(_bits(x) < 0, _bits(x) ^ (2 ** (x.type.bits - 1) - 1), _bits(x))

    return compare(name, rank(a), rank(b))


def _nextafter(x: Value, goal: Value) -> Value:
    away = ~((x < goal) ^ (x > 0))
    bits = _bits(x)
    moved = bitcast(select(away, bits + 1, bits - 1), x.type)
    least = intrinsic("copysign", bitcast(like(bits, 1), x.type), goal)
    result = select(equal(x, goal), goal, select(equal(x, 0), least, moved))
    return select(is_nan(x) | is_nan(goal), like(x, math.nan), result)


def _integer_pow(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return 1 / _integer_pow(x, -exponent)
    if exponent < 2:
        return x if exponent else like(x, 1)
    root = _integer_pow(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def _pow(x: Value, exponent: Value) -> Value:
    if exponent.const in _PLAIN_EXPONENTS:
        return _integer_pow(x, int(exponent.const))
    return library.call("pow", x, exponent)


def _rem(a: Value, b: Value) -> Value:
    if a.type.kind != "f":
        return arithmetic.rem(a, b)
    return _in_float64(partial(library.call, "fmod"))(a, b)


def _lgamma(x: Value) -> Value:
    return select(equal(absolute(x), math.inf), like(x, math.inf), library.call("gammaln", x))


def _digamma(x: Value) -> Value:
    pole = (x < 0) & equal(x, intrinsic("floor", x))
    return select(pole, like(x, math.nan), library.call("psi", x))


def _polynomial(x: Value, *coefficients: Value) -> Value:
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total


_sqrt = partial(intrinsic, "sqrt", fold=np.sqrt)
# The function of scalars for each primitive that costs about as much as a sum.
_QUICK: dict[str, Callable] = {
    "add": arithmetic.add,
    "add_any": arithmetic.add,
    "sub": arithmetic.sub,
    "neg": arithmetic.neg,
    "abs": absolute,
    "sign": _sign,
    "max": arithmetic.maximum,
    "min": arithmetic.minimum,
    "clamp": lambda low, x, high: arithmetic.minimum(arithmetic.maximum(x, low), high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fma": arithmetic.fma,
    "fmuladd": arithmetic.fma,
    "polynomial": _polynomial,
    "floor": partial(intrinsic, "floor", fold=np.floor),
    "ceil": partial(intrinsic, "ceil", fold=np.ceil),
    "is_finite": lambda x: absolute(x) < math.inf,
    "nextafter": _nextafter,
    "not": arithmetic.invert,
    **{name: partial(arithmetic.bitwise, name) for name in ("and", "or", "xor")},
    "shift_left": partial(arithmetic.shift, "shl"),
    "shift_right_logical": partial(arithmetic.shift, "lshr"),
    "shift_right_arithmetic": partial(arithmetic.shift, "ashr"),
    "population_count": partial(intrinsic, "ctpop"),
    "clz": lambda x: emit("call {r:T} @llvm.ctlz({0:t}, i1 false)", x.type, x),
    **{name: partial(compare, name) for name in ("eq", "ne", "lt", "le")},
    **{f"{name}_to": partial(in_total_order, name) for name in ("eq", "lt", "le")},
    "gt": lambda a, b: compare("lt", b, a),
    "ge": lambda a, b: compare("le", b, a),
    "select_n": _select_n,
    # equinox's loops use this for a select that only a batch needs.
    "select_if_vmap": select,
}
# The name that each of these has in the C library or in `scipy.special`.
_LIBRARY = {
    **{name: name for name in "tan asin acos atan atan2 sinh cosh asinh acosh atanh".split()},
    "cbrt": "cbrt",
    "erf": "erf",
    "erfc": "erfc",
    "erf_inv": "erfinv",
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
}
# These are computed in float64, whatever the type of their operands.
_IN_FLOAT64: dict[str, Callable] = {
    **{name: getattr(elementary, name) for name in "sin cos exp expm1 log log1p tanh".split()},
    **{name: partial(library.call, own) for name, own in _LIBRARY.items()},
    "logistic": elementary.logistic,
    "exp2": lambda x: library.call("pow", like(x, 2), x),
    "log2": lambda x: library.call("log2", x),
    "pow": _pow,
    "lgamma": _lgamma,
    "digamma": _digamma,
}
# All that are `_SLOW`.
_COSTLY: dict[str, Callable] = {
    **{name: _in_float64(fn) for name, fn in _IN_FLOAT64.items()},
    "div": arithmetic.div,
    "rem": _rem,
    "sqrt": _sqrt,
    "rsqrt": lambda x: 1 / _sqrt(x),
}


def _elementwise(fn: Callable, cost: int) -> Callable:
    return lambda eqn, *operands: mapped(fn, *result_of(eqn), *operands, cost=cost)


RULES.update({name: _elementwise(fn, 1) for name, fn in _QUICK.items()})
RULES.update({name: _elementwise(fn, _SLOW) for name, fn in _COSTLY.items()})


@rule("mul")
def _mul(eqn: Any, a: Array, b: Array) -> Array:
    shape, type = result_of(eqn)
    return mapped(lambda a, b: cast(a, type) * cast(b, type), shape, type, a, b)


@rule("integer_pow")
def _power(eqn: Any, x: Array) -> Array:
    return mapped(lambda x: _integer_pow(x, eqn.params["y"]), *result_of(eqn), x)


@rule("round")
def _round(eqn: Any, x: Array) -> Array:
    away = eqn.params["rounding_method"] == lax.RoundingMethod.AWAY_FROM_ZERO
    return mapped(lambda x: intrinsic("round" if away else "roundeven", x), *result_of(eqn), x)


@rule("convert_element_type")
def _convert(eqn: Any, x: Array) -> Array:
    shape, type = result_of(eqn)
    return x if x.type is type else mapped(lambda x: cast(x, type), shape, type, x)


@rule("bitcast_convert_type")
def _reinterpret(eqn: Any, x: Array) -> Array:
    shape, type = result_of(eqn)
    if type.bits != x.type.bits or "b" in (type.kind, x.type.kind):
        raise Unsupported("a bitcast that changes the width of its elements")
    return mapped(lambda x: bitcast(x, type), shape, type, x)


def as_index(x: Value) -> Value:
    """An integer of any type as an index. A huge unsigned one is capped, so it is not negative."""
    return cast(arithmetic.minimum(x, 2**62) if x.type is TYPES["uint64"] else x, I64)
