"""Each row of the table in the head of `arithmetic.py`, by what it emits."""

import pytest

from hybjax._native import lanes
from hybjax._native.arithmetic import bitcast, cast, maximum, select
from hybjax._native.ir import BOOL, F64, I64, constant
from tests.native.emitted import instructions, new_function, parameters, shown

types = pytest.mark.parametrize("type", [F64, I64], ids=["float", "integer"])


@pytest.fixture(autouse=True)
def _function():
    with new_function():
        yield


def test_constants_fold():
    c, n = constant(F64, 6), constant(I64, 6)
    assert [x.const for x in (c + 2, c - 2, c * 2, c / 2, -c, c < 2)] == [8, 4, 12, 3, -6, False]
    assert [x.const for x in (n & 3, n | 3, n ^ 3, ~n, -n, maximum(n, 7))] == [2, 7, 5, -7, -6, 7]
    assert cast(n, F64) is c and bitcast(c, I64).const == 0x4018 << 48
    assert instructions() == 0


@types
def test_a_zero_is_not_added(type):
    (x,) = parameters("x", type)
    assert x + 0 is x and constant(type, 0) + x is x and x - 0 is x


def test_a_sum_of_zeros_has_the_right_sign():
    minus = constant(F64, -0.0)
    sums = minus + 0.0, minus + minus, minus - 0.0, minus - minus
    assert list(map(shown, sums)) == ["0.0", "-0.0", "-0.0", "0.0"]


@types
def test_a_factor_of_one_is_dropped(type):
    (x,) = parameters("x", type)
    assert x * 1 is x and constant(type, 1) * x is x


def test_a_product_of_an_integer_by_zero_is_zero():
    (n,), zero = parameters("n", I64), constant(I64, 0)
    assert n * zero is zero and zero * n is zero


@types
def test_sums_and_products_are_shared_in_either_order(type):
    a, b = parameters("ab", type)
    assert a + b is b + a and a * b is b * a and a - b is not b - a


def test_a_division_by_a_constant_is_a_product():
    (x,) = parameters("x")
    assert shown(x / 4) == "fmul(0.25, x)"


def test_zero_over_a_value_is_a_product_by_zero():
    (x,) = parameters("x")
    assert shown(0 / x) == "fmul(0.0, fdiv(1.0, x))"


def test_no_bits_and_all_bits_fold():
    (n,), zero, ones = parameters("n", I64), constant(I64, 0), constant(I64, -1)
    assert n & zero is zero and n | ones is ones and zero & n is zero
    assert n & ones is n and n | zero is n and n ^ zero is n
    assert shown(n ^ ones) == "xor(n, -1)"


def test_a_select_that_has_no_choice_is_dropped():
    (a, b), (test,) = parameters("ab"), parameters("t", BOOL)
    assert select(constant(BOOL, True), a, b) is a and select(constant(BOOL, False), a, b) is b
    assert select(test, a, a) is a
    assert shown(select(test, a, b)) == "select(t, a, b)"


def test_a_cast_to_the_same_type_is_dropped():
    (x,) = parameters("x")
    assert cast(x, F64) is x and bitcast(x, F64) is x


def test_a_ramp_passes_through_sums_and_products():
    i, j = parameters("ij", I64)
    ramp = lanes.ramp(i, 4)
    first, stride = (j + ramp * 3 + 1).ramp
    assert (shown(first), stride) == ("add(add(mul(3, i), j), 1)", 3)
    assert (ramp + ramp).ramp is None and (ramp * j).ramp is None


def test_the_operators_keep_their_operands_in_order():
    (x,) = parameters("x")
    found = x - 2, 2 - x, 2 / x, x < 2, x > 2
    assert list(map(shown, found)) == [
        "fsub(x, 2.0)",
        "fsub(2.0, x)",
        "fdiv(2.0, x)",
        "fcmp olt(x, 2.0)",
        "fcmp olt(2.0, x)",
    ]
