"""The C library's functions of float64 values, for a GPU, whose threads can call no library.

They are made from `elementary`, are right to a few ulps, and treat zeros, infinities and NaN as C
does. NVIDIA's libdevice has them too, but it lies in a different place in each installation.
"""

import math
from collections.abc import Callable

from . import arrays, elementary, ir
from .arithmetic import absolute, bitcast, equal, fma, intrinsic, select
from .elementary import LN2, SATURATION, exp, expm1, log, log1p, polynomial
from .ir import I64, Value, like

# Beyond this argument 1 is lost beside its square.
_LARGE = 2.0**28
# An arctangent of up to 1 is expanded about zero or about the centre, whichever is nearer.
_ARCTAN_CENTRE = 9 / 16
# The centre takes over from here.
_ARCTAN_SPLIT = 0.27
_ARCTAN = [(-1) ** k / (2 * k + 1) for k in range(1, 15)]
# Below this argument `erf` is its Taylor series.
_ERF_SPLIT = 0.5
# Beyond this one `erfc` has underflowed.
_ERFC_END = 28
# The derivative of `erf` at zero.
_ERF_SLOPE = 2 / math.sqrt(math.pi)
_ERF = [_ERF_SLOPE * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(13)]
# The trapezoid rule for `erfc`: at this spacing, and with so many nodes, its error is rounding.
_SPACING = 0.5
_NODES = 13
# The constant of the first guess at `erfinv`, which is then within 0.4%.
_ERFINV_FIT = 0.147
# The steps from that guess.
_HALLEY_STEPS = 3
# A quotient below this is rounded by less than 1.
_EXACT_QUOTIENT = 2.0**50


def _choose(test: Value, number: float, otherwise: Value) -> Value:
    return select(test, like(otherwise, number), otherwise)


def _signed(size: Value, x: Value) -> Value:
    return intrinsic("copysign", size, x)


def _is_finite(x: Value) -> Value:
    return absolute(x) < math.inf


def _is_whole(x: Value) -> Value:
    return equal(intrinsic("floor", x), x)


def _sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


def _tan(x: Value) -> Value:
    return elementary.sin(x) / elementary.cos(x)


def _atan2(y: Value, x: Value) -> Value:
    """The angle in the first octant, reflected into the right one."""
    rise = absolute(y)
    run = absolute(x)
    is_steep = rise > run
    slope = select(is_steep, run, rise) / select(is_steep, rise, run)
    slope = _choose(equal(rise + run, 0), 0, _choose(equal(rise, run), 1, slope))
    is_far = slope > _ARCTAN_SPLIT
    z = select(is_far, (slope - _ARCTAN_CENTRE) / fma(slope, _ARCTAN_CENTRE, 1), slope)
    angle = fma(z * z * z, polynomial(z * z, _ARCTAN), z)
    angle = select(is_far, angle + math.atan(_ARCTAN_CENTRE), angle)
    angle = select(is_steep, math.pi / 2 - angle, angle)
    return _signed(select(bitcast(x, I64) < 0, math.pi - angle, angle), y)


def _atan(x: Value) -> Value:
    return _atan2(x, like(x, 1))


def _asin(x: Value) -> Value:
    return _atan2(x, _sqrt((1 - x) * (1 + x)))


def _acos(x: Value) -> Value:
    return _atan2(_sqrt((1 - x) * (1 + x)), x)


def _half_exp(x: Value) -> Value:
    """`exp(x) / 2`, which may be finite where `exp(x)` is not."""
    root = exp(x / 2)
    return root / 2 * root


def _sinh(x: Value) -> Value:
    size = absolute(x)
    grown = expm1(size)
    moderate = (grown + grown / (grown + 1)) / 2
    return _signed(select(size > SATURATION, _half_exp(size), moderate), x)


def _cosh(x: Value) -> Value:
    size = absolute(x)
    return select(size > SATURATION, _half_exp(size), (exp(size) + 1 / exp(size)) / 2)


def _asinh(x: Value) -> Value:
    size = absolute(x)
    moderate = log1p(size + x * x / (1 + _sqrt(fma(x, x, 1))))
    return _signed(select(size > _LARGE, log(size) + LN2[0], moderate), x)


def _acosh(x: Value) -> Value:
    moderate = log1p((x - 1) + _sqrt((x - 1) * (x + 1)))
    return _choose(x < 1, math.nan, select(x > _LARGE, log(x) + LN2[0], moderate))


def _atanh(x: Value) -> Value:
    size = absolute(x)
    return _signed(log1p(2 * size / (1 - size)) / 2, x)


def _cbrt(x: Value) -> Value:
    """A step of Newton's method removes the error of the logarithm."""
    guess = _signed(exp(log(absolute(x)) / 3), x)
    root = fma(x / (guess * guess) - guess, 1 / 3, guess)
    return select(_is_finite(x) & ~equal(x, 0), root, x)


def _log2(x: Value) -> Value:
    natural = log(x)
    guess = natural / LN2[0]
    missing = fma(guess, -LN2[0], natural) + fma(guess, -LN2[1], elementary.error_of_log(x))
    return select(_is_finite(natural), fma(missing, 1 / LN2[0], guess), natural)


def _pow(x: Value, y: Value) -> Value:
    """`exp(y log x)`, with the exponent in twice the precision."""
    base = absolute(x)
    exponent = y * log(base)
    tail = fma(y, elementary.error_of_log(base), fma(y, log(base), -exponent))
    size = exp(exponent, select(absolute(tail) < 1, tail, like(x, 0)))
    size = _choose(equal(y, 0) | equal(base, 1), 1, size)
    is_odd = _is_whole(y) & ~_is_whole(y / 2)
    is_complex = (x < 0) & _is_finite(x) & ~_is_whole(y)
    return _choose(is_complex, math.nan, select(is_odd, _signed(size, x), size))


def _fmod(x: Value, y: Value) -> Value:
    """Long division, some fifty bits at a time. Each remainder is exact."""
    divisor = absolute(y)
    is_defined = _is_finite(x) & (divisor > 0)

    def subtract(carry: list[Value]) -> list[Value]:
        (rest,) = carry
        (unit,) = ir.loop(
            [divisor],
            lambda unit: unit[0] * _EXACT_QUOTIENT < rest,
            lambda unit: [unit[0] * _EXACT_QUOTIENT],
        )
        rest = fma(-intrinsic("floor", rest / unit), unit, rest)
        return [select(rest < 0, rest + unit, rest)]

    (rest,) = ir.loop([absolute(x)], lambda rest: is_defined & ~(rest[0] < divisor), subtract)
    return _choose(~is_defined, math.nan, _signed(rest, x))


def _gaussian(x: Value) -> Value:
    """`exp(-x²)`, with the square in twice the precision."""
    return exp(-(x * x), -fma(x, x, -(x * x)))


def _small_erf(x: Value) -> Value:
    return x * polynomial(x * x, _ERF)


def _large_erfc(x: Value) -> Value:
    """`(x/π) exp(-x²) ∫ exp(-t²) / (t² + x²) dt` over the real line, by the trapezoid rule.

    Its error is the residue at the poles `±ix` while those are near, and is taken off.
    """
    x = _choose(x > _ERFC_END, _ERFC_END, x)
    total = like(x, 0)
    for k in range(_NODES, -1, -1):
        square = (k * _SPACING) ** 2
        total += (2 if k else 1) * math.exp(-square) / fma(x, x, square)
    residue = 2 / expm1(x * (2 * math.pi / _SPACING))
    integral = _gaussian(x) * (x * total * (_SPACING / math.pi))
    return integral - _choose(x > math.pi / _SPACING, 0, residue)


def _erf(x: Value) -> Value:
    size = absolute(x)
    return select(size < _ERF_SPLIT, _small_erf(x), _signed(1 - _large_erfc(size), x))


def _erfc(x: Value) -> Value:
    tail = _large_erfc(absolute(x))
    return select(absolute(x) < _ERF_SPLIT, 1 - _small_erf(x), select(x < 0, 2 - tail, tail))


def _erfinv(x: Value) -> Value:
    """Halley's method. Near 1 the residual is that of `erfc`, which keeps its digits."""
    size = absolute(x)
    depth = -log((1 - size) * (1 + size))
    middle = 2 / (math.pi * _ERFINV_FIT) - depth / 2
    guess = _sqrt(absolute(_sqrt(middle * middle + depth / _ERFINV_FIT) - middle))

    def improve(_: Value, carry: list[Value]) -> list[Value]:
        (y,) = carry
        residual = select(y < _ERF_SPLIT, _small_erf(y) - size, (1 - size) - _large_erfc(y))
        newton = residual / (_ERF_SLOPE * _gaussian(y))
        return [y - newton / fma(y, newton, 1)]

    # The guess has lost all its digits where `x` is tiny, and `x` itself is then a better one.
    (root,) = arrays.count(0, _HALLEY_STEPS, improve, [select(size < 1e-3, size, guess)])
    return _signed(_choose(equal(size, 1), math.inf, root), x)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "tan": _tan,
    "atan2": _atan2,
    "atan": _atan,
    "asin": _asin,
    "acos": _acos,
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
    "cbrt": _cbrt,
    "log2": _log2,
    "pow": _pow,
    "fmod": _fmod,
    "erf": _erf,
    "erfc": _erfc,
    "erfinv": _erfinv,
}
