"""Each rule in the head of `taint.py`, by what it emits, and all of them against NumPy."""

import itertools

import numpy as np
import pytest

from hybjax._native import ir
from hybjax._native.arithmetic import absolute
from hybjax._native.ir import F64, constant
from hybjax._native.taint import bare, is_zero, sources_of, tainted
from tests.native.emitted import instructions, new_function, parameters, shown
from tests.native.harness import assert_same, natively


@pytest.fixture(autouse=True)
def _function():
    with new_function():
        yield


def members(sources):
    return {shown(x) for i, x in enumerate(ir.current().sources) if sources >> i & 1}


def parts(value):
    """`x` and `T`, of `x[T]`."""
    return shown(bare(value)), members(value.taint)


def test_a_finite_constant_has_no_sources():
    assert sources_of(constant(F64, 2)) == 0


def test_any_other_constant_is_a_source_in_each_function_that_uses_it():
    infinity = constant(F64, np.inf)
    assert members(sources_of(infinity)) == {"inf"}
    with new_function(ir.current().module):
        sources_of(*parameters("x"))
        assert members(sources_of(infinity)) == {"inf"}


def test_sums_products_and_negations_inherit_their_sources():
    x, y, z = parameters("xyz")
    assert members(sources_of(x * y - (z + 2))) == {"x", "y", "z"}
    assert members(sources_of(-x)) == {"x"}


def test_any_other_value_is_its_own_source():
    x, y = parameters("xy")
    assert members(sources_of(x / y)) == {"fdiv(x, y)"}
    assert sources_of(x / y) == sources_of(x / y)


def test_a_product_by_zero_is_a_zero_tainted_by_the_sources():
    x, y = parameters("xy")
    total = x + y
    for product in (total * 0, constant(F64, 0) * total):
        assert is_zero(product) and parts(product) == ("0.0", {"x", "y"})
    assert instructions() == 1


def test_a_product_by_zero_keeps_the_taints_of_both_factors():
    x, y, z = parameters("xyz")
    assert parts((0 * x) * (y + 0 * z)) == ("0.0", {"x", "y", "z"})


def test_taints_gather():
    x, y, z = parameters("xyz")
    assert parts(tainted(tainted(x, sources_of(y)), sources_of(z))) == ("x", {"y", "z"})
    assert tainted(x, 0) is x


def test_a_taint_passes_through_arithmetic_at_no_cost():
    a, b, s, t = parameters("abst")
    a, b = a + 0 * s, b + 0 * t
    for name, result in dict(fadd=a + b, fsub=a - b, fmul=a * b, fdiv=a / b).items():
        assert parts(result) == (f"{name}(a, b)", {"s", "t"})
    assert instructions() == 4


def test_a_taint_passes_through_a_negation():
    x, s = parameters("xs")
    assert parts(-(x + 0 * s)) == ("fneg(x)", {"s"})


def test_any_other_use_settles_it():
    x, s, t = parameters("xst")
    assert shown(absolute(x + 0 * s)) == "fabs(fsub(x, fsub(s, s)))"
    assert shown(x + 0 * s + 0 * t) == "fsub(x, fadd(fsub(s, s), fsub(t, t)))"


def test_a_lone_product_by_zero_is_computed_for_its_sign():
    (x,) = parameters("x")
    assert shown(x * 0) == "fmul(x, 0.0)"
    assert shown(-(x * 0)) == "fmul(fneg(x), 0.0)"
    assert shown(1 / (x * 0)) == "fdiv(1.0, fmul(x, 0.0))"


def test_taints_that_overlap_share_their_sums():
    x, *others = parameters("xabcde")
    a, b, c, d, e = map(sources_of, others)
    tainted(x, a | b | c | d).settled()
    before = instructions()
    tainted(x, c | d | e).settled()
    assert instructions() == before + 3  # `e - e`, its sum with that of `c | d`, and `x` less that.


def test_a_value_takes_the_lanes_of_its_taint():
    (x,), (s,) = parameters("x"), parameters("s", lanes=4)
    total = x + 0 * s
    assert (bare(total).lanes, total.lanes, total.settled().lanes) == (1, 4, 4)


def test_the_rules_give_the_nans_of_numpy():
    def fn(x, y, z):
        a, b = x + 0 * (y * z), y - 0 * -z
        return [a, -a, a + b, a - b, a * b, a / b, 0 * a, 0 / b, abs(a), x + (0 * y) * (0 * z)]

    numbers = [0.0, 1.5, -2.0, np.inf, -np.inf, np.nan]
    args = np.array(list(itertools.product(numbers, repeat=3))).T
    with np.errstate(all="ignore"):
        expected = fn(*args)
    assert_same(natively(fn, *args, batched=[True] * 3), expected, ulps=0)
