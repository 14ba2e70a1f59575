"""Elementary functions of float64 values.

Those that models call most are polynomials, which act on all lanes at once, and are right to about
two ulps. Each reduces its argument to a short interval, on which the Taylor series is cut where
its remainder falls below rounding. The others are in `library`.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from . import arrays, ir, lanes
from .arithmetic import absolute, bitcast, equal, fma, intrinsic, is_nan, maximum, select, shift
from .ir import F64, I64, Value, like
from .memory import Buffer
from .printing import UNLIKELY

# Adding this rounds a float to a whole number, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# A float64 stores so many bits of its mantissa.
_MANTISSA_BITS = 52
# And it adds this to its exponent.
_BIAS = 1023
# Each is the sum of its parts, to as many digits as the reduction needs.
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
LN2 = 0.6931471805599453, 2.3190468138462996e-17
# Beyond this angle three parts of pi are too few, and a table of its digits takes over.
_LARGEST_ANGLE = 2.0**30
# That table has a row for every so many exponents.
_ROW_EXPONENTS = 32
# A row is the sum of so many floats.
_ROW_PARTS = 4
# Beyond these arguments `exp` has underflowed to zero, or overflowed to infinity.
_EXP_RANGE = -750, 710
# Beyond this argument the smaller of `exp(x)` and 1 is lost in the rounding of the larger.
SATURATION = 40

# Taylor's coefficients, after the leading terms that each function adds itself.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]
_EXPONENTIAL = [1 / math.factorial(k) for k in range(2, 14)]
_ARTANH = [2 / (2 * k + 1) for k in range(1, 11)]


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Horner's rule on the even and on the odd terms apart, which halves the latency."""
    square = x * x
    even = _horner(square, coefficients[0::2])
    odd = _horner(square, coefficients[1::2])
    return fma(odd, x, even)


def _horner(x: Value, coefficients: Sequence[float]) -> Value:
    total = like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = fma(total, x, coefficient)
    return total


def _reduce(x: Value, unit: Sequence[float]) -> tuple[Value, Value]:
    """Argument reduction, `x = k unit + r`. Returns the bits of `k + _ROUNDER`, and `r`."""
    rounded = fma(x, 1 / unit[0], _ROUNDER)
    for part in unit:
        x = fma(rounded - _ROUNDER, -part, x)
    return bitcast(rounded, I64), x


def _clip(x: Value, low: float, high: float) -> Value:
    return select(x < low, like(x, low), select(x > high, like(x, high), x))


def _reduce_angle(x: Value) -> list[Value]:
    """`x = k π/2 + r`. Returns an integer whose last two bits are those of `k`, and `r`."""
    moderate = _reduce(x, _HALF_PI)
    is_huge = absolute(x) > _LARGEST_ANGLE

    def with_huge() -> list[Value]:
        return [select(is_huge, *pair) for pair in zip(_reduce_huge(x), moderate, strict=True)]

    return ir.branch(lanes.any_of(is_huge), with_huge, lambda: moderate, hint=UNLIKELY)


def _reduce_huge(x: Value) -> tuple[Value, Value]:
    """With `x = n 2^e` for a whole `n`, only `2^e 2/π` modulo 4 matters, and a table holds that."""
    exponent = shift("lshr", bitcast(absolute(x), I64), _MANTISSA_BITS) - (_BIAS + _MANTISSA_BITS)
    row = shift("lshr", maximum(exponent + _ROW_EXPONENTS, 0), _ROW_EXPONENTS.bit_length() - 1)
    whole = x * _power_of_two((1 - row) * _ROW_EXPONENTS)
    table = Buffer.table(F64, _quadrants_in_powers_of_two())

    def add_part(column: Value, total: list[Value]) -> list[Value]:
        part = table.load(row * _ROW_PARTS + column)
        product = whole * part
        return _add_quadrants(_add_quadrants(total, product), fma(whole, part, -product))

    zero = ir.splat(like(x, 0), x.lanes)
    quadrant, high, low = arrays.count(0, _ROW_PARTS, add_part, [zero] * 3)
    r = fma(high, _HALF_PI[0], fma(low, _HALF_PI[0], high * _HALF_PI[1]))
    return bitcast(quadrant + _ROUNDER, I64), r


def _add_quadrants(total: list[Value], term: Value) -> list[Value]:
    """Adds modulo 4 to a whole number and a fraction, which is the sum of two floats."""
    whole, high, low = total
    term = fma(intrinsic("roundeven", term / 4), -4, term)
    rounded = high + term
    added = rounded - high
    error = (high - (rounded - added)) + (term - added)
    nearest = intrinsic("roundeven", rounded)
    return [whole + nearest, rounded - nearest, low + error]


@functools.cache
def _quadrants_in_powers_of_two() -> np.ndarray:
    """Row `i` is `2^e 2/π` modulo 4, for `e = (i - 1) _ROW_EXPONENTS`, as a sum of floats."""
    rows = 1024 // _ROW_EXPONENTS
    digits = _MANTISSA_BITS + 1
    bits = 1024 + digits * (_ROW_PARTS + 1)

    def arctan_of_inverse(n: int) -> int:
        return sum(
            (-1) ** k * (2**bits // n ** (2 * k + 1) // (2 * k + 1)) for k in range(bits // 4)
        )

    # Machin's formula, in integers with so many bits after the point.
    two_over_pi = 2 ** (2 * bits + 1) // (16 * arctan_of_inverse(5) - 4 * arctan_of_inverse(239))
    table = np.zeros((rows, _ROW_PARTS))
    for row, column in np.ndindex(table.shape):
        last = digits * (column + 1) - 2  # The place of the part's last bit, after the point.
        part = two_over_pi >> (bits - last - (row - 1) * _ROW_EXPONENTS)
        table[row, column] = math.ldexp(part % 2**digits, -last)
    return table


def _sine_and_cosine(x: Value) -> list[Value]:
    """Both at once, as they share all their work. One that is not used is never printed."""
    quadrant, r = _reduce_angle(x)
    z = r * r
    sine = fma(r * z, polynomial(z, _SINE), r)
    cosine = fma(z, polynomial(z, _COSINE), 1)
    sine = bitcast(select(equal(x, 0), x, sine), I64)
    cosine = bitcast(cosine, I64)
    # An odd quadrant swaps the two. This does so without a branch, which would be mispredicted.
    swap = (sine ^ cosine) & -(quadrant & 1)

    def signed(bits: Value, turns: Value) -> Value:
        return bitcast(bits ^ swap ^ shift("shl", turns & 2, 62), F64)

    return [signed(sine, quadrant), signed(cosine, quadrant + 1)]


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


def _exponential(x: Value, tail: Value | None = None) -> tuple[Value, Value]:
    """`k` and `q` such that `exp(x + tail) = 2^k (1 + q)`."""
    k, r = _reduce(x, LN2)
    r = r if tail is None else r + tail
    return k - bitcast(like(x, _ROUNDER), I64), fma(r * r, polynomial(r, _EXPONENTIAL), r)


def _power_of_two(k: Value) -> Value:
    return bitcast(shift("shl", k + _BIAS, _MANTISSA_BITS), F64)


def exp(x: Value, tail: Value | None = None) -> Value:
    """`tail` is what the rounding of `x` has lost.

    `2^k` is applied in two halves, as near the ends of the range it is not itself a float.
    """
    k, q = _exponential(_clip(x, *_EXP_RANGE), tail)
    half = shift("lshr", k + 2 * _BIAS, 1) - _BIAS
    return (q + 1) * _power_of_two(half) * _power_of_two(k - half)


def _moderate_expm1(x: Value) -> Value:
    """`exp(x) - 1`, with `x` clipped to `±SATURATION`."""
    k, q = _exponential(_clip(x, -SATURATION, SATURATION))
    return fma(q, _power_of_two(k), _power_of_two(k) - 1)


def expm1(x: Value) -> Value:
    return select(equal(x, 0), x, select(x > SATURATION, exp(x), _moderate_expm1(x)))


def tanh(x: Value) -> Value:
    grown = _moderate_expm1(absolute(x) * 2)
    return intrinsic("copysign", grown / (grown + 2), x)


def logistic(x: Value) -> Value:
    return 1 / (exp(-x) + 1)


def _split(x: Value) -> tuple[Value, Value]:
    """`k` and `f` such that `x = 2^k (1 + f)`, with `1 + f` between √½ and √2."""
    bias = like(x, _ROUNDER + _BIAS)
    if ir.is_for_gpu():  # On a CPU, XLA has subnormal numbers taken as zero.
        is_subnormal = x < 2.0 ** (1 - _BIAS)
        x = select(is_subnormal, x * 2.0**_MANTISSA_BITS, x)
        bias = select(is_subnormal, bias + _MANTISSA_BITS, bias)
    least = bitcast(like(x, math.sqrt(0.5)), I64)
    moved = bitcast(x, I64) + (bitcast(like(x, 1), I64) - least)
    exponent = shift("lshr", moved, _MANTISSA_BITS) + bitcast(like(x, _ROUNDER), I64)
    k = bitcast(exponent, F64) - bias
    mantissa = moved & (2**_MANTISSA_BITS - 1)
    return k, bitcast(mantissa + least, F64) - 1


def log(x: Value) -> Value:
    """With `x = 2^k (1 + f)` and `s = f / (2 + f)`, `log(1 + f) = 2 artanh s = f - s f + ...`."""
    k, f = _split(x)
    s = f / (f + 2)
    tail = fma(s, fma(s * s, polynomial(s * s, _ARTANH), -f), k * LN2[1])
    special = select(equal(x, 0), like(x, -math.inf), select(x < 0, like(x, math.nan), x))
    return select((x > 0) & (x < math.inf), fma(k, LN2[0], f + tail), special)


def error_of_log(x: Value) -> Value:
    """What `log(x)` lacks of the true value, for a positive and finite `x`."""
    k, f = _split(x)
    divisor = f + 2
    s = f / divisor
    error_of_s = (fma(-s, divisor, f) - s * (f - (divisor - 2))) / divisor
    series = fma(s * s * s, polynomial(s * s, _ARTANH), 2 * error_of_s * fma(s, s, 1))
    # The large terms cancel, and so their sum is exact.
    return (fma(k, LN2[0], -log(x)) + 2 * s) + fma(k, LN2[1], series)


def log1p(x: Value) -> Value:
    """The last term gives back what the rounding of `1 + x` took."""
    u = x + 1
    lost = (x - (u - 1)) / u
    return select(equal(u, 1), x, log(u) + select(is_nan(lost), like(x, 0), lost))
