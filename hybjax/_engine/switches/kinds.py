"""The operations that are switches. Each has a rule, which computes its result from a held outcome
and not from the true one, and which gives its margins.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ... import _internals as internals

# In place of a held outcome: the switch takes its true outcome, and its margins are not watched.
FREE = -(2**31)
# An integer outcome of this size or more is left free, as it would soon overflow an int32.
_LARGEST = 2**30


class Switches(NamedTuple):
    """Some switches at one time and state.

    Attributes:
        outcome: the true outcomes there.
        lower, upper: the margins, by which the argument may fall and rise before the held outcome
            is wrong. A Boolean has one margin, which stands in both.
        below, above: the outcome to hold once the lower or the upper margin has reached zero.
    """

    outcome: Array
    lower: Array
    upper: Array
    below: Array
    above: Array


# `(equation, held outcomes, *operands)` to the result and the switches.
Rule = Callable[..., tuple[Array, Switches]]


def _boolean(held: Array, truth: Array, excess: Array) -> tuple[Array, Switches]:
    """`excess` is positive where the switch is true."""
    margin = jnp.where(held > 0, excess, -excess)
    switches = Switches(truth.astype(jnp.int32), margin, margin, 1 - held, 1 - held)
    return jnp.where(held == FREE, truth, held > 0), switches


def _integer(held: Array, truth: Array, lower: Array, upper: Array) -> tuple[Array, Switches]:
    """A switch with an integer outcome. A root is located just short of zero, where the true
    outcome is still the held one, so `below` and `above` differ from that by at least 1.
    """
    countable = abs(truth) < _LARGEST
    outcome = jnp.where(countable, truth.astype(jnp.int32), FREE)
    below = jnp.where(countable, jnp.minimum(outcome, held - 1), FREE)
    above = jnp.where(countable, jnp.maximum(outcome, held + 1), FREE)
    value = jnp.where(held == FREE, truth, held.astype(truth.dtype))
    return value, Switches(outcome, lower, upper, below, above)


def _comparison(eqn: Any, held: Array, a: Array, b: Array) -> tuple[Array, Switches]:
    name = eqn.primitive.name
    return _boolean(held, getattr(lax, name)(a, b), b - a if name[0] == "l" else a - b)


def _extreme(eqn: Any, held: Array, a: Array, b: Array) -> tuple[Array, Switches]:
    """`max` or `min`. The outcome is whether that is `a`."""
    high, low = (a, b) if eqn.primitive.name == "max" else (b, a)
    first, switches = _boolean(held, high > low, high - low)
    return _unless_nan(jnp.where(first, a, b), a, b), switches


def _unless_nan(value: Array, *operands: Array) -> Array:
    """`value`, or NaN where an operand is, which a held outcome would otherwise hide."""
    for x in operands:
        value = jnp.where(jnp.isnan(x), x, value)
    return value


def _absolute(_: Any, held: Array, x: Array) -> tuple[Array, Switches]:
    positive, switches = _boolean(held, x >= 0, x)
    return jnp.where(positive, x, -x), switches


def root(eqn: Any, x: Array, *exponent: Array) -> Array:
    """`sqrt` or `pow`, with an infinite slope at zero taken as flat. A switch may be located
    exactly there, and a single point adds nothing to the integral of the slope.
    """

    def apply(x):
        return eqn.primitive.bind(x, *exponent, **eqn.params)

    cusp = (x == 0) & (exponent[0] < 1 if exponent else True)
    base = jnp.where(cusp, 1, x)
    return jnp.where(cusp, lax.stop_gradient(apply(jnp.zeros_like(x))), apply(base))


def norm(eqn: Any, x: Array) -> Array:
    """`linalg.norm`, taken as flat at zero like `root`. JAX gives it a slope of NaN there."""
    is_zero = (x == 0).all()
    return jnp.where(is_zero, 0, internals.apply(eqn, [jnp.where(is_zero, 1, x)])[0])


def _angle(_: Any, held: Array, y: Array, x: Array) -> tuple[Array, Switches]:
    """`arctan2`, continued across its cut from the side that is held."""
    angle = lax.atan2(y, x)
    upper, switches = _boolean(held, ~jnp.signbit(y), y)
    crossed = (x < 0) & (upper == jnp.signbit(y))
    return jnp.where(crossed, angle + jnp.where(upper, 2, -2) * math.pi, angle), switches


def _sign(_: Any, held: Array, x: Array) -> tuple[Array, Switches]:
    """The outcome 0 is held only if `x` starts at zero. A crossing flips between -1 and 1."""
    margins = jnp.where(held < 0, 1, x), jnp.where(held > 0, 1, -x)
    value, switches = _integer(held, lax.sign(x), *margins)
    ones = jnp.ones_like(held)
    return _unless_nan(value, x), switches._replace(below=-ones, above=ones)


def tie(eqn: Any, held: Array, a: Array, b: Array) -> tuple[Array, Switches]:
    """`a == b` or `a != b`, by the held sign of `a - b`. A crossing is then never a tie, though a
    root may be located exactly on the surface.
    """
    sign, switches = _sign(eqn, held, jnp.where(jnp.isinf(a) & (a == b), 0, a - b))
    return (sign == 0) == (eqn.primitive.name == "eq"), switches


def sign_bit(_: Any, held: Array, x: Array) -> tuple[Array, Switches]:
    return _boolean(held, jnp.signbit(x), -x)


def leader(side: int, _: Any, held: Array, x: Array, best: Array) -> tuple[Array, Switches]:
    """`x == x.max()`, or with `side = -1` the minimum: each element against its best rival."""
    x, best = side * x, jnp.expand_dims(side * best, range(x.ndim - best.ndim))
    along: Any = dict(axis=[i for i, size in enumerate(best.shape) if size == 1], keepdims=True)
    leads = x == best
    runner_up = jnp.where(leads, -jnp.inf, x).max(**along)
    rest = jnp.where(leads & (leads.sum(**along) == 1), runner_up, best)
    return _boolean(held, leads, x - rest)


def _staircase(edges: Callable[[Array], tuple[Array, Array]]) -> Rule:
    """The rule of a rounding that gives `k` between `edges(k)`."""

    def rule(eqn: Any, held: Array, x: Array) -> tuple[Array, Switches]:
        low, high = edges(held.astype(x.dtype))
        value, switches = _integer(held, eqn.primitive.bind(x, **eqn.params), x - low, high - x)
        return _unless_nan(value, x) if value.dtype == x.dtype else value, switches

    return rule


def _towards_zero(k: Array) -> tuple[Array, Array]:
    """The edges for a cast to an integer, which gives 0 all the way from -1 to 1."""
    return jnp.where(k > 0, k, k - 1), jnp.where(k < 0, k, k + 1)


def table_row(eqn: Any, held: Array, table: Array, x: Array) -> tuple[Array, Switches]:
    """`searchsorted`, whose result `i` holds from `table[i - 1]` to `table[i]`."""
    (truth,) = internals.apply(eqn, [table, x])

    def entry(i):
        return table.at[i].get(mode="clip", wrap_negative_indices=False)

    lower = jnp.where(held > 0, x - entry(held - 1), 1)
    return _integer(held, truth, lower, jnp.where(held < len(table), entry(held) - x, 1))


COMPARISONS: dict[str, Rule] = dict.fromkeys(("lt", "le", "gt", "ge"), _comparison)
KINKS: dict[str, Rule] = {"max": _extreme, "min": _extreme, "abs": _absolute}
# The results of these still vary with their arguments while the outcome is held.
PIECEWISE: dict[str, Rule] = KINKS | {"atan2": _angle}
# These have a whole number as their outcome, and so two margins.
STAIRCASES: dict[str, Rule] = {
    "sign": _sign,
    "floor": _staircase(lambda k: (k, k + 1)),
    "ceil": _staircase(lambda k: (k - 1, k)),
    "round": _staircase(lambda k: (k - 0.5, k + 0.5)),
    "convert_element_type": _staircase(_towards_zero),
}


def _divide(x: Array, y: Array, quotient: Array) -> tuple[Array, Array]:
    """The quotient and the remainder. The `where` avoids `0 * inf` for an infinite divisor."""
    return quotient, x - quotient * jnp.where(quotient == 0, 0, y)


def _floored(x: Array, y: Array) -> tuple[Array, Array]:
    return _divide(x, y, jnp.floor(x / y))


def _arg_extreme(better: Callable) -> Callable:
    """`argmax` or `argmin`, as one comparison after another. As in JAX, the first NaN wins."""

    def rewritten(x: Array, *, axes: tuple[int], index_dtype: Any) -> Array:
        def challenge(best: tuple, row: tuple) -> tuple:
            wins = better(row[0], best[0]) | (jnp.isnan(row[0]) & ~jnp.isnan(best[0]))
            return tuple(jnp.where(wins, *pair) for pair in zip(row, best, strict=True)), None

        x = jnp.moveaxis(x, axes[0], 0)
        first = x[0], jnp.zeros(x.shape[1:], index_dtype)
        return lax.scan(challenge, first, (x[1:], jnp.arange(1, len(x), dtype=index_dtype)))[0][1]

    return rewritten


def _sorted(key: Array, *others: Array, dimension: int, **_: Any) -> list[Array]:
    """A stable `sort` by one key, from a comparison of each pair. As in JAX, NaN comes last."""
    x = jnp.moveaxis(key, dimension, -1)
    length = x.shape[-1]
    first, second = np.triu_indices(length, 1)
    in_order = (x[..., first] <= x[..., second]) | jnp.isnan(x[..., second])
    later = jnp.where(in_order, *(np.broadcast_to(i, in_order.shape) for i in (second, first)))

    def is_each(i):
        return i[..., None] == np.broadcast_to(np.arange(length), (*i.shape, length))

    places = is_each(is_each(later).sum(-2))  # An element's rank is the number that it follows.

    def moved(x):
        return jnp.where(places, jnp.moveaxis(x, dimension, -1)[..., None], x.dtype.type(0))

    return [jnp.moveaxis(moved(x).sum(-2, x.dtype), -1, dimension) for x in (key, *others)]


def _top(x: Array, *, k: int, axis: int = -1, **_: Any) -> list[Array]:
    indices = lax.broadcasted_iota(jnp.int32, x.shape, axis % x.ndim)
    descending = jnp.where(jnp.isnan(x), -jnp.inf, -x)  # Here NaN comes first.
    ranked = _sorted(descending, x, indices, dimension=axis)[1:]
    return [lax.slice_in_dim(each, 0, k, axis=axis) for each in ranked]


def _in_turn(extreme: Callable, x: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
    """A reduction by `max` or `min`, as one kink after another."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return functools.reduce(extreme, x.reshape(-1, *x.shape[len(axes) :]))


# Primitives, and functions of `jax.numpy`, rewritten in terms of the switches above.
EXPANDED_PRIMITIVES: dict[str, Callable] = {
    "rem": lambda x, y: _divide(x, y, jnp.trunc(x / y))[1],
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "argmax": _arg_extreme(lax.gt),
    "argmin": _arg_extreme(lax.lt),
    "sort": _sorted,
    "top_k": _top,
    "reduce_max": functools.partial(_in_turn, lax.max),
    "reduce_min": functools.partial(_in_turn, lax.min),
}
EXPANDED_FUNCTIONS: dict[str, Callable] = {
    "remainder": lambda x, y: _floored(x, y)[1],
    "floor_divide": lambda x, y: _floored(x, y)[0],
    "divmod": _floored,
}
