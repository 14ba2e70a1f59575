"""Jumps that take several operations to write, such as `v / abs(v)` and `x == x.max()`.

`rewritten` makes these replacements before the switches of a jaxpr are looked for:

    written                             becomes
    a == max(a, b)                      a >= b
    x.astype(bool)                      x != 0
    c * x / abs(x)                      c * sign(x)
    abs(x) > 0 or x != 0, beside that   sign(x) != 0
    x / (abs(x) + eps)                  x / (hypot(x, 0) + eps), which has no switch

`rule_of_equality` and `is_ramp` judge a comparison by the equations around it.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import kinds
from .expressions import (
    Atom,
    Equation,
    Factors,
    Jaxpr,
    Origins,
    factorised,
    inside_abs,
    is_abs_of,
    is_literal,
    key_of,
    library_name,
    reciprocal,
)

# The comparison that is true where the first operand is the result.
_WINS = {"max": lax.ge_p, "min": lax.le_p}
# A number up to this that is added to a divisor is there to avoid 0 / 0, and is not of the model.
_SMALL_OFFSET = 1e-4


def rewritten(eqns: Sequence[Equation]) -> list[Equation]:
    """The equations, with each idiom that is a single switch written as that switch."""
    origins = Origins(eqns)
    result = [_as_comparison(eqn, origins) for eqn in eqns]
    has_abs = any(inside_abs(x, origins) is not None for eqn in eqns for x in eqn.outvars)
    if not has_abs:
        return result  # Taking every product apart is slow.

    signs = [_as_sign(eqn, origins) for eqn in eqns]
    signed = [sign.invars[0] for sign in signs if sign is not None]
    softened = {x for eqn in eqns for x in _abs_in_softened_sign(eqn, origins)}
    result = [_as_norm(eqn) if softened.intersection(eqn.outvars) else eqn for eqn in result]
    return [
        _as_zero_test(eqn, signed, origins) if sign is None else sign
        for eqn, sign in zip(result, signs, strict=True)
    ]


def replaced(eqn: Equation, fn: Callable[..., Array], operands: list[Atom]) -> Equation:
    """An equation that computes the result of `eqn` as `fn(*operands)`."""

    # `library_name` knows this function by the name of its file.
    def spread(*values: Array) -> Array:
        return jnp.broadcast_to(fn(*values), eqn.outvars[0].aval.shape)

    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in operands]
    (call,) = jax.make_jaxpr(jax.jit(spread))(*shapes).eqns
    return call.replace(invars=operands, outvars=eqn.outvars, source_info=eqn.source_info)


def _as_comparison(eqn: Equation, origins: Origins) -> Equation:
    """`a == max(a, b)`, which JAX's derivative of `max` may compute, is `a >= b`. A float that is
    cast to a Boolean is `x != 0`. Any other equation stays as it is.
    """
    if eqn.params.get("new_dtype") == np.bool_ and eqn.invars[0].aval.dtype.kind == "f":
        return replaced(eqn, lambda x: x != 0, eqn.invars)
    if eqn.primitive.name != "eq":
        return eqn
    name, extreme = origins.of(eqn.invars[1])
    if name not in _WINS:
        return eqn
    for a, b in (extreme.invars, extreme.invars[::-1]):
        if key_of(a) == key_of(eqn.invars[0]):
            return eqn.replace(primitive=_WINS[name], invars=[a, b])
    return eqn


def _as_sign(eqn: Equation, origins: Origins) -> Equation | None:
    """`c * x / abs(x)`, in any order or upside down, is `c * sign(x)`. As written it is NaN at the
    root, and near that its derivative is all rounding. The new equation's first operand is `x`.
    """
    if eqn.primitive.name not in ("mul", "div"):
        return None
    left_sign, left = factorised(eqn.invars[0], origins)
    right_sign, right = factorised(eqn.invars[1], origins)
    if eqn.primitive.name == "div":
        right = reciprocal(right)
    for i, j in itertools.product(range(len(left)), range(len(right))):
        a, power_of_a = left[i]
        b, power_of_b = right[j]
        for x, magnitude in ((a, b), (b, a)):
            if power_of_a == -power_of_b and is_abs_of(magnitude, x, origins):
                others = left[:i] + left[i + 1 :] + right[:j] + right[j + 1 :]
                return _signed_product(eqn, left_sign * right_sign, x, others)
    return None


def _signed_product(eqn: Equation, sign: int, x: Atom, factors: Factors) -> Equation:
    """An equation that computes the result of `eqn` as `sign * sign(x)` times the factors."""

    def product(x: Array, *values: Array) -> Array:
        result = sign * lax.sign(x)
        for value, (_, power) in zip(values, factors, strict=True):
            result = lax.mul(result, value) if power > 0 else lax.div(result, value)
        return result

    return replaced(eqn, product, [x, *(atom for atom, _ in factors)])


def _abs_in_softened_sign(eqn: Equation, origins: Origins) -> list[Atom]:
    """The `abs(x)` in `c * x / (abs(x) + eps)`, or in any quotient if `eps` is plainly small."""
    if eqn.primitive.name != "div":
        return []
    numerator, divisor = eqn.invars
    name, total = origins.of(divisor)
    if name != "add":
        return []
    magnitudes = [term for term in total.invars if origins.of(term).name == "abs"]
    has_small_offset = any(is_literal(x) and abs(key_of(x)) <= _SMALL_OFFSET for x in total.invars)
    if has_small_offset or not magnitudes:
        return magnitudes
    _, factors = factorised(numerator, origins)
    return [each for each in magnitudes if any(is_abs_of(each, x, origins) for x, _ in factors)]


def _as_norm(absolute: Equation) -> Equation:
    """`abs(x)` in a form that is no switch. With its sign held, `x / (x + eps)` would hide the
    steep part from step-size control, and have a pole just past it.
    """
    return replaced(absolute, lambda x: jnp.hypot(x, 0), absolute.invars)


def _as_zero_test(eqn: Equation, signed: list[Atom], origins: Origins) -> Equation:
    """`abs(x) > 0`, or `x` or `abs(x)` against 0 with `==` or `!=`, as a test of the held sign of
    an `x` among `signed`. It is there to avoid 0 / 0, and must not act where a root is located.
    """
    name = eqn.primitive.name
    if name not in ("gt", "eq", "ne") or key_of(eqn.invars[1]) != 0:
        return eqn

    def test_of_sign(x: Array) -> Array:
        is_zero = lax.sign(x).reshape(eqn.outvars[0].aval.shape) == 0
        return is_zero == (name == "eq")

    tested = eqn.invars[0]
    for x in signed:
        if is_abs_of(tested, x, origins) or (name != "gt" and origins.are_same(tested, x)):
            return replaced(eqn, test_of_sign, [x])
    return eqn


def rule_of_equality(
    equality: Equation, eqns: Sequence[Equation], is_piecewise: bool
) -> kinds.Rule | None:
    """`==` is as a rule true only at single points, and so no switch. But it is one in:

    where(v == 0, 0, sign(v))    it holds just where another switch flips
    x == x.max()                 this is also how JAX differentiates that maximum
    u == clip(u)                 an operand `is_piecewise`, so it may hold for a whole piece
    """
    origins = Origins(eqns)
    if any(_flips_where_equal(eqn, equality, origins) for eqn in eqns):
        return kinds.tie
    left, right = equality.invars
    name, reduction = origins.of(origins.before_reshapes(right))
    if equality.primitive.name == "eq" and name in kinds.LEADERS and reduction.invars[0] is left:
        return kinds.LEADERS[name]
    is_test_of_finiteness = left is right or key_of(right) in (np.inf, -np.inf)
    return kinds.tie if is_piecewise and not is_test_of_finiteness else None


def _flips_where_equal(eqn: Equation, equality: Equation, origins: Origins) -> bool:
    """Whether the equation is a switch between the same two operands as the equality. One with a
    single operand compares that with zero.
    """
    if eqn.primitive.name not in (*kinds.COMPARISONS, *kinds.KINKS, "sign"):
        return False
    orders = (equality.invars, equality.invars[::-1])
    if len(eqn.invars) == 1:
        return any(key_of(b) == 0 and origins.are_same(a, eqn.invars[0]) for a, b in orders)
    return any(all(map(origins.are_same, operands, eqn.invars)) for operands in orders)


def is_ramp(comparison: Equation, within: Jaxpr) -> bool:
    """Whether `x > 0` only chooses among multiples of `x`, as in `where(x > 0, x, 0.1 * x)` and
    `x * (x > 0)`, which do not jump.
    """
    if sum(map(_is_zero, comparison.invars)) != 1:
        return False
    flags = {id(comparison.outvars[0])}  # The comparison's result and its casts.
    multiples = {id(x) for x in comparison.invars}  # The variables that are zero where `x` is.

    def vanishes(atom: Atom) -> bool:
        return id(atom) in multiples or _is_zero(atom)

    for eqn in within.eqns:
        name = eqn.primitive.name
        reads_flag = any(id(x) in flags for x in eqn.invars)
        chooses = name == "select_n" or library_name(eqn) == "_where"
        if name == "mul" and any(map(vanishes, eqn.invars)):
            multiples.add(id(eqn.outvars[0]))
        elif reads_flag and name == "convert_element_type":
            flags.add(id(eqn.outvars[0]))
        elif reads_flag and not (chooses and all(map(vanishes, eqn.invars[1:]))):
            return False
    return not any(id(x) in flags for x in within.outvars)


def _is_zero(atom: Atom) -> bool:
    return is_literal(atom) and atom.val == 0
