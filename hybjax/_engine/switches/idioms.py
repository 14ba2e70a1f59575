"""Jumps that take several operations to write, such as `v / abs(v)` and `x == x.max()`."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import _internals as internals
from ..._native import opened
from . import kinds

# The comparison that is true where the first operand is the result.
_WINS = {"max": lax.ge_p, "min": lax.le_p}
# The factor that turns each into a maximum.
_SIDES = {"reduce_max": 1, "reduce_min": -1}
# Expressions are followed to this depth, as the work may double at each level.
_DEEPEST = 5
# What a user writes twice without giving it a name, as in `(y[1] - belt) / abs(y[1] - belt)`.
_REPEATED = set("slice dynamic_slice squeeze reshape convert_element_type add sub mul neg".split())
# A number up to this that is added to a divisor is there to avoid 0 / 0, and is not of the model.
_SMALL_OFFSET = 1e-4
# These leave the elements as they are, if the result has as many as the operand.
_RESHAPES = {"reshape", "squeeze", "broadcast_in_dim", "reduce_sum"}

# The operands of a product, each with its power: 1 or -1.
Factors = list[tuple[Any, int]]


def library_name(eqn: Any) -> str:
    """The name of the function that this equation calls, if JAX or this module wrote it."""
    where = internals.definition(eqn) if eqn.primitive.name == "jit" else ""
    return eqn.params["name"] if "jax/_src/" in where or "switches/idioms" in where else ""


def _key(atom: Any) -> Any:
    """What is equal for two operands if they are the same variable or the same number."""
    return np.asarray(atom.val).item() if isinstance(atom, internals.Literal) else atom


def exponent(eqn: Any) -> float:
    """The fixed power to which the equation raises its operand, or 1 if it is no such power."""
    name = eqn.primitive.name
    if name == "pow" and isinstance(eqn.invars[1], internals.Literal):
        return _key(eqn.invars[1]).real
    if name == "integer_pow":
        return eqn.params["y"]
    return {"sqrt": 0.5, "rsqrt": -0.5, "square": 2}.get(name, 1)


class _Origins:
    """The equation that computes each variable."""

    def __init__(self, eqns: Sequence):
        self._eqns = {x: eqn for eqn in eqns for x in eqn.outvars}

    def __call__(self, atom: Any) -> tuple[str, Any]:
        """The operation's name and the equation, or `("", None)` for an argument or a number."""
        eqn = self._eqns.get(_key(atom))
        return ("", None) if eqn is None else (library_name(eqn) or eqn.primitive.name, eqn)

    def before_reshapes(self, atom: Any) -> Any:
        name, eqn = self(atom)
        keeps = name in _RESHAPES and eqn.invars[0].aval.size == atom.aval.size
        return self.before_reshapes(eqn.invars[0]) if keeps else atom

    def are_same(self, a: Any, b: Any, depth: int = _DEEPEST) -> bool:
        """Whether two operands are one variable, or are computed in the same way."""
        if _key(a) == _key(b):
            return True
        name, first = self(a)
        other_name, second = self(b)
        if not (depth and name == other_name and name in _REPEATED):
            return False
        same = functools.partial(self.are_same, depth=depth - 1)
        return first.params == second.params and all(map(same, first.invars, second.invars))


def rewritten(eqns: Sequence) -> list:
    """The equations, with each idiom that is a single switch written as that switch."""
    origin = _Origins(eqns)
    result = [_as_comparison(x, origin) for x in eqns]
    if all(_inside_abs(x, origin) is None for eqn in eqns for x in eqn.outvars):
        return result  # Taking every product apart is slow.
    signs = [_as_sign(x, origin) if x.primitive.name in ("mul", "div") else None for x in eqns]
    signed = [sign.invars[0] for sign in signs if sign]
    softened = {size for x in eqns for size in _in_softened_sign(x, origin)}
    result = [_as_norm(x) if softened.intersection(x.outvars) else x for x in result]
    return [sign or _as_zero_test(x, signed, origin) for sign, x in zip(signs, result, strict=True)]


def _replaced(eqn: Any, fn: Callable, operands: list) -> Any:
    """An equation that computes the result of `eqn` as `fn(*operands)`."""
    shapes = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in operands)

    def spread(*values):
        return jnp.broadcast_to(fn(*values), eqn.outvars[0].aval.shape)

    (call,) = jax.make_jaxpr(jax.jit(spread))(*shapes).eqns
    return call.replace(invars=operands, outvars=eqn.outvars, source_info=eqn.source_info)


def _as_comparison(eqn: Any, origin: _Origins) -> Any:
    """`a == max(a, b)`, which JAX's derivative of `max` may compute, is `a >= b`. A float that is
    cast to a Boolean is `x != 0`.
    """
    if eqn.params.get("new_dtype") == np.bool_ and eqn.invars[0].aval.dtype.kind == "f":
        return _replaced(eqn, lambda x: x != 0, eqn.invars)
    if eqn.primitive.name != "eq":
        return eqn
    name, extreme = origin(eqn.invars[1])
    for a, b in (extreme.invars, extreme.invars[::-1]) if name in _WINS else ():
        if _key(a) == _key(eqn.invars[0]):
            return eqn.replace(primitive=_WINS[name], invars=[a, b])
    return eqn


def _as_sign(eqn: Any, origin: _Origins) -> Any:
    """`c * x / abs(x)`, in any order or upside down, is `c * sign(x)`. As written it is NaN at the
    root, and near that its derivative is all rounding. Gives None for any other product.
    """
    (sign, left), (other_sign, right) = (_factors(x, origin) for x in eqn.invars)
    right = _inverse(right) if eqn.primitive.name == "div" else right
    for (i, (a, m)), (j, (b, n)) in itertools.product(enumerate(left), enumerate(right)):
        for x, size in ((a, b), (b, a)):
            if m == -n and _is_abs_of(size, x, origin):
                others = left[:i] + left[i + 1 :] + right[:j] + right[j + 1 :]
                return _signed_product(eqn, sign * other_sign, x, others)
    return None


def _signed_product(eqn: Any, sign: int, x: Any, factors: Factors) -> Any:
    """An equation that computes the result of `eqn` as `sign * sign(x)` times the factors."""

    def product(x: jax.Array, *values: jax.Array) -> jax.Array:
        result = sign * lax.sign(x)
        for value, (_, power) in zip(values, factors, strict=True):
            result = (lax.mul if power > 0 else lax.div)(result, value)
        return result

    return _replaced(eqn, product, [x, *(atom for atom, _ in factors)])


def _in_softened_sign(eqn: Any, origin: _Origins) -> list:
    """The `abs(x)` in `c * x / (abs(x) + eps)`, or in any quotient if `eps` is plainly small."""
    if eqn.primitive.name != "div" or origin(eqn.invars[1])[0] != "add":
        return []
    total = origin(eqn.invars[1])[1]
    sizes = [x for x in total.invars if origin(x)[0] == "abs"]
    if any(
        isinstance(x, internals.Literal) and abs(_key(x)) <= _SMALL_OFFSET for x in total.invars
    ):
        return sizes
    factors = _factors(eqn.invars[0], origin)[1] if sizes else []
    return [size for size in sizes if any(_is_abs_of(size, x, origin) for x, _ in factors)]


def _as_norm(absolute: Any) -> Any:
    """`abs(x)` in a form that is no switch. With its sign held, `x / (x + eps)` would hide the
    steep part from step-size control, and have a pole just past it. See also `reversals`.
    """
    return _replaced(absolute, lambda x: jnp.hypot(x, 0), absolute.invars)


def _as_zero_test(eqn: Any, signed: list, origin: _Origins) -> Any:
    """`abs(x) > 0`, or `x` or `abs(x)` against 0 with `==` or `!=`, as a test of the held sign of
    an `x` among `signed`. It is there to avoid 0 / 0, and must not act where a root is located.
    """
    name = eqn.primitive.name
    if name not in ("gt", "eq", "ne") or _key(eqn.invars[1]) != 0:
        return eqn
    tested = eqn.invars[0]
    shape = eqn.outvars[0].aval.shape
    for x in signed:
        if _is_abs_of(tested, x, origin) or (name != "gt" and origin.are_same(tested, x)):

            def test(x):
                return (lax.sign(x).reshape(shape) == 0) == (name == "eq")

            return _replaced(eqn, test, [x])
    return eqn


def _factors(atom: Any, origin: _Origins, depth: int = _DEEPEST) -> tuple[int, Factors]:
    """A product of floats as a sign and its factors."""
    name, eqn = origin(atom)
    if name not in ("mul", "div", "neg") or not depth or atom.aval.dtype.kind != "f":
        return 1, [(atom, 1)]
    sign, first = _factors(eqn.invars[0], origin, depth - 1)
    if name == "neg":
        return -sign, first
    other_sign, second = _factors(eqn.invars[1], origin, depth - 1)
    return sign * other_sign, first + (_inverse(second) if name == "div" else second)


def _inverse(factors: Factors) -> Factors:
    return [(atom, -power) for atom, power in factors]


def _is_abs_of(size: Any, x: Any, origin: _Origins) -> bool:
    inner = _inside_abs(size, origin)
    if inner is None or (x.aval.size != 1 and x.aval.shape != size.aval.shape):
        return False
    return origin.are_same(origin.before_reshapes(inner), origin.before_reshapes(x))


def _inside_abs(atom: Any, origin: _Origins) -> Any:
    """`x`, if the operand is `abs(x)`, `sqrt(x**2)`, the norm of an `x` with one element, or one
    of those with its zero replaced. Otherwise None.
    """
    name, eqn = origin(origin.before_reshapes(atom))
    if name == "abs":
        return eqn.invars[0]
    if eqn and exponent(eqn) == 0.5:
        return _inside_square(origin.before_reshapes(eqn.invars[0]), origin)
    if name == "norm":  # Its jaxpr tells which norm it is.
        body, _ = opened(eqn.params["jaxpr"])
        is_abs = _inside_abs(body.outvars[0], _Origins(body.eqns)) is body.invars[0]
        return eqn.invars[0] if is_abs else None
    # A derivative of `where` keeps its name, but not its operands.
    return _inside_nonzero_abs(eqn, origin) if name == "_where" and len(eqn.invars) == 3 else None


def _inside_nonzero_abs(where: Any, origin: _Origins) -> Any:
    """`x`, in `where(x == 0, c, r)`, `where(r == 0, c, r)` or `where(r > 0, r, c)`: `r = |x|`."""
    flag, if_true, if_false = where.invars
    name, test = origin(flag)
    if name == "eq":
        x = _inside_abs(if_false, origin)
        return x if _surface(test) in ({x, 0}, {_key(if_false), 0}) else None
    is_positive = name == "gt" and list(map(_key, test.invars)) == [_key(if_true), 0]
    return _inside_abs(if_true, origin) if is_positive else None


def _inside_square(atom: Any, origin: _Origins) -> Any:
    name, eqn = origin(atom)
    if eqn and exponent(eqn) == 2:
        return eqn.invars[0]
    is_product = name == "mul" or (name == "dot_general" and eqn.invars[0].aval.size == 1)
    return eqn.invars[0] if is_product and origin.are_same(*eqn.invars) else None


def _surface(eqn: Any) -> set:
    """The two values that are equal where a switch flips. With one operand, the other is zero."""
    return {*map(_key, eqn.invars), *[0] * (len(eqn.invars) == 1)}


def _share_surface(equality: Any, other: Any, origin: _Origins) -> bool:
    """Whether the other equation is a switch that flips where the equality holds."""
    if other.primitive.name not in (*kinds.COMPARISONS, *kinds.KINKS, "sign"):
        return False
    pairs = (equality.invars, equality.invars[::-1])
    if len(other.invars) == 1:
        return any(_key(b) == 0 and origin.are_same(a, other.invars[0]) for a, b in pairs)
    return any(all(map(origin.are_same, pair, other.invars)) for pair in pairs)


def rule_of_equality(equality: Any, eqns: Sequence, is_piecewise: bool) -> kinds.Rule | None:
    """`==` is as a rule true only at single points, and so no switch. But it is one in:

    where(v == 0, 0, sign(v))    it holds just where another switch flips
    x == x.max()                 this is also how JAX differentiates that maximum
    u == clip(u)                 an operand `is_piecewise`, so it may hold for a whole piece
    """
    origin = _Origins(eqns)
    x, best = equality.invars
    if any(_share_surface(equality, eqn, origin) for eqn in eqns):
        return kinds.tie
    name, eqn = origin(origin.before_reshapes(best))
    if equality.primitive.name == "eq" and name in _SIDES and eqn.invars[0] is x:
        return functools.partial(kinds.leader, _SIDES[name])
    is_test_of_finiteness = x is best or _key(best) in (np.inf, -np.inf)
    return kinds.tie if is_piecewise and not is_test_of_finiteness else None


def is_ramp(comparison: Any, jaxpr: Any) -> bool:
    """Whether `x > 0` only chooses among multiples of `x`, as in `where(x > 0, x, 0.1 * x)` and
    `x * (x > 0)`, which do not jump.
    """

    def is_zero(x):
        return isinstance(x, internals.Literal) and x.val == 0

    if sum(map(is_zero, comparison.invars)) != 1:
        return False
    # The comparison's result and its casts, and the variables that are zero where `x` is.
    flags = {id(comparison.outvars[0])}
    multiples = {id(x) for x in comparison.invars}

    def vanishes(x):
        return id(x) in multiples or is_zero(x)

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        flagged = any(id(x) in flags for x in eqn.invars)
        chooses = name == "select_n" or library_name(eqn) == "_where"
        if name == "mul" and any(map(vanishes, eqn.invars)):
            multiples.add(id(eqn.outvars[0]))
        elif flagged and name == "convert_element_type":
            flags.add(id(eqn.outvars[0]))
        elif flagged and not (chooses and all(map(vanishes, eqn.invars[1:]))):
            return False
    return not any(id(x) in flags for x in jaxpr.outvars)
