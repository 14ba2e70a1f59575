"""Polynomials through values and slopes at the ends of a step and at one point inside it.

The step runs from 0 to 1. Values are changes since its start, and slopes are per step. `change` is
the value at the end, `first` and `last` are the slopes at the ends, and `middle` and `slope` are
the value and the slope at `MIDDLE`.
"""

from jaxtyping import Array

# The inner point. It is the golden section, so that no periodic guard has the same phase
# at all three points.
MIDDLE = 0.381966

_M = MIDDLE
# The value and the slope of `x² (1 - x)²` there.
_BUMP = _M**2 * (1 - _M) ** 2
_BUMP_SLOPE = 2 * _M * (1 - _M) * (1 - 2 * _M)


def cubic_middle(change: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The value and slope at `MIDDLE` of the cubic through the ends."""
    early = first - change
    late = last - change
    value = _M * change + _M * (1 - _M) ** 2 * early - _M**2 * (1 - _M) * late
    return value, change + (1 - _M) * (1 - 3 * _M) * early + _M * (3 * _M - 2) * late


def excess(
    change: Array, first: Array, last: Array, middle: Array, slope: Array
) -> tuple[Array, Array]:
    """The quintic is the cubic plus `x² (1 - x)² (a (1 - x) + b x)`. Returns `a` and `b`."""
    cubic, cubic_slope = cubic_middle(change, first, last)
    level = (middle - cubic) * (1 / _BUMP)
    tilt = (slope - cubic_slope - _BUMP_SLOPE * level) * (1 / _BUMP)
    return level - _M * tilt, level + (1 - _M) * tilt


def quintic(
    change: Array, first: Array, last: Array, middle: Array, slope: Array
) -> tuple[Array, ...]:
    """The coefficients of x, x², ... x⁵."""
    a, b = excess(change, first, last, middle, slope)
    early = first - change
    late = last - change
    return first, a - 2 * early - late, early + late + b - 3 * a, 3 * a - 2 * b, b - a


def horner(coefficients: tuple[Array, ...], x: Array) -> tuple[Array, Array]:
    """The value and slope of a polynomial with no constant term."""
    value = coefficients[-1]
    slope = len(coefficients) * coefficients[-1]
    for power in range(len(coefficients) - 1, 0, -1):
        value = value * x + coefficients[power - 1]
        slope = slope * x + power * coefficients[power - 1]
    return value * x, slope
