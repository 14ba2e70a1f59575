"""Elementary functions of float64 values.

Those that models call most are polynomials, which act on all lanes at once, and are right to about
two ulps. Each reduces its argument to a short interval, on which the Taylor series is cut where
its remainder falls below rounding. The others come from the C library or from SciPy.
"""

import math
from collections.abc import Sequence

from . import ir, lanes, symbols
from .arithmetic import absolute, bitcast, equal, fma, intrinsic, is_nan, select, shift
from .ir import F64, I64, Value, like
from .printing import UNLIKELY

# Adding this rounds a float to a whole number, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA_BITS, _BIAS = 52, 1023
# Each is the sum of its parts, to as many digits as the reduction needs.
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_LN2 = 0.6931471805599453, 2.3190468138462996e-17
# Beyond this angle three parts of pi are too few, and the C library takes over.
_LARGEST_ANGLE = 2.0**30
# Beyond these arguments `exp` has underflowed to zero, or overflowed to infinity.
_EXP_RANGE = -750, 710
# Beyond this argument the smaller of `exp(x)` and 1 is lost in the rounding of the larger.
_SATURATION = 40

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]
_EXPONENTIAL = [1 / math.factorial(k) for k in range(2, 14)]
_ARTANH = [2 / (2 * k + 1) for k in range(1, 11)]


def library(name: str, *args: Value) -> Value:
    """Calls a function of doubles by its name in the C library or in `scipy.special`."""
    symbol, extra = symbols.function(name)
    types = ", ".join(["double"] * len(args) + ["i32"] * extra)
    ir.current().module.linker.declare(symbol, f"declare double {symbol}({types}) nounwind")
    operands = ", ".join([f"{{{i}:t}}" for i in range(len(args))] + ["i32 0"] * extra)
    return lanes.one_by_one(lambda *x: ir.emit(f"call double {symbol}({operands})", F64, *x), *args)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Horner's rule on the even and on the odd terms apart, which halves the latency."""
    square, halves = x * x, []
    for half in (coefficients[0::2], coefficients[1::2]):
        halves.append(like(x, half[-1]))
        for coefficient in reversed(half[:-1]):
            halves[-1] = fma(halves[-1], square, coefficient)
    return fma(halves[1], x, halves[0])


def _reduce(x: Value, unit: Sequence[float]) -> tuple[Value, Value]:
    """Argument reduction, `x = k unit + r`. Returns the bits of `k + _ROUNDER`, and `r`."""
    rounded = fma(x, 1 / unit[0], _ROUNDER)
    for part in unit:
        x = fma(rounded - _ROUNDER, -part, x)
    return bitcast(rounded, I64), x


def _clip(x: Value, low: float, high: float) -> Value:
    return select(x < low, like(x, low), select(x > high, like(x, high), x))


def _sine_and_cosine(x: Value) -> list[Value]:
    """Both at once, as they share all their work. One that is not used is never printed."""
    quadrant, r = _reduce(x, _HALF_PI)
    z = r * r
    sine, cosine = fma(r * z, _polynomial(z, _SINE), r), fma(z, _polynomial(z, _COSINE), 1)
    sine, cosine = bitcast(select(equal(x, 0), x, sine), I64), bitcast(cosine, I64)
    # An odd quadrant swaps the two. This does so without a branch, which would be mispredicted.
    swap = (sine ^ cosine) & -(quadrant & 1)
    signed = lambda bits, turns: bitcast(bits ^ swap ^ shift("shl", turns & 2, 62), F64)
    near = [signed(sine, quadrant), signed(cosine, quadrant + 1)]
    huge = absolute(x) > _LARGEST_ANGLE
    far = lambda: [select(huge, library(name, x), y) for name, y in zip(("sin", "cos"), near)]  # noqa: B905
    return ir.branch(lanes.any_of(huge), far, lambda: near, hint=UNLIKELY)


def _circular(x: Value) -> list[Value]:
    """The sine and the cosine, emitted once for each argument."""
    # Without the mask, so that the result serves every lane wherever it is used again.
    with ir.setting(ir.current(), "mask", None):
        x = x.settled()
        return ir.once(("circular",), [x], lambda: _sine_and_cosine(x))


def sin(x: Value) -> Value:
    return _circular(x)[0]


def cos(x: Value) -> Value:
    return _circular(x)[1]


def _exponential(x: Value) -> tuple[Value, Value]:
    """`k` and `q` such that `exp(x) = 2^k (1 + q)`."""
    k, r = _reduce(x, _LN2)
    return k - bitcast(like(x, _ROUNDER), I64), fma(r * r, _polynomial(r, _EXPONENTIAL), r)


def _power_of_two(k: Value) -> Value:
    return bitcast(shift("shl", k + _BIAS, _MANTISSA_BITS), F64)


def exp(x: Value) -> Value:
    """`2^k` is applied in two halves, as near the ends of the range it is not itself a float."""
    k, q = _exponential(_clip(x, *_EXP_RANGE))
    half = shift("lshr", k + 2 * _BIAS, 1) - _BIAS
    return (q + 1) * _power_of_two(half) * _power_of_two(k - half)


def _moderate_expm1(x: Value) -> Value:
    """`exp(x) - 1`, with `x` clipped to `±_SATURATION`."""
    k, q = _exponential(_clip(x, -_SATURATION, _SATURATION))
    return fma(q, _power_of_two(k), _power_of_two(k) - 1)


def expm1(x: Value) -> Value:
    return select(equal(x, 0), x, select(x > _SATURATION, exp(x), _moderate_expm1(x)))


def tanh(x: Value) -> Value:
    grown = _moderate_expm1(absolute(x) * 2)
    return intrinsic("copysign", grown / (grown + 2), x)


def logistic(x: Value) -> Value:
    return 1 / (exp(-x) + 1)


def log(x: Value) -> Value:
    """With `x = 2^k (1 + f)` and `s = f / (2 + f)`, `log(1 + f) = 2 artanh s = f - s f + ...`.

    XLA runs with subnormal numbers taken as zero, so they need no case of their own.
    """
    # The bits are shifted so that `1 + f` lies between √½ and √2.
    least = bitcast(like(x, math.sqrt(0.5)), I64)
    moved = bitcast(x, I64) + (bitcast(like(x, 1), I64) - least)
    exponent = shift("lshr", moved, _MANTISSA_BITS) + bitcast(like(x, _ROUNDER), I64)
    k = bitcast(exponent, F64) - (_ROUNDER + _BIAS)
    f = bitcast((moved & (2**_MANTISSA_BITS - 1)) + least, F64) - 1
    s = f / (f + 2)
    tail = fma(s, fma(s * s, _polynomial(s * s, _ARTANH), -f), k * _LN2[1])
    special = select(equal(x, 0), like(x, -math.inf), select(x < 0, like(x, math.nan), x))
    return select((x > 0) & (x < math.inf), fma(k, _LN2[0], f + tail), special)


def log1p(x: Value) -> Value:
    """The last term gives back what the rounding of `1 + x` took."""
    u = x + 1
    lost = (x - (u - 1)) / u
    return select(equal(u, 1), x, log(u) + select(is_nan(lost), like(x, 0), lost))
