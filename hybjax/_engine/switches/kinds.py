"""The operations that are switches.

Each has a *rule*, which computes its result from a held outcome and not from the true one, and
which gives its margins. For example:

    operation   outcome   result     lower margin   upper margin
    a < b       1         true       b - a
                0         false      a - b
    abs(x)      1         x          x
                0         -x         -x
    floor(x)    k         k          x - k          k + 1 - x
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import _internals as internals
from .expressions import Equation

# In place of a held outcome: the switch takes its true outcome, and its margins are not watched.
FREE = -(2**31)
# An integer outcome of this size or more is left free, as it would soon overflow an int32.
_LARGEST = 2**30


class Switches(NamedTuple):
    """Some switches at one time and state.

    Attributes:
        outcome: the true outcomes there.
        lower, upper: the margins, by which the argument may fall and rise before the held outcome
            is wrong. A Boolean has one margin, which stands in both. One that does not exist, as
            above the last row of a table, is 1.
        below, above: the outcome to hold once the lower or the upper margin has reached zero.
    """

    outcome: Array
    lower: Array
    upper: Array
    below: Array
    above: Array


# `(equation, held outcomes, *operands)` to the result and the switches.
Rule = Callable[..., tuple[Array, Switches]]
# The arguments between which a rounding gives the whole number `k`, as a function of that.
Edges = Callable[[Array], tuple[Array, Array]]


def _boolean(held: Array, truth: Array, excess: Array) -> tuple[Array, Switches]:
    """A switch that is true or false. `excess` is positive where it is true."""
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


def _unless_nan(value: Array, *operands: Array) -> Array:
    """`value`, or NaN where an operand is, which a held outcome would otherwise hide."""
    for x in operands:
        value = jnp.where(jnp.isnan(x), x, value)
    return value


def _comparison(eqn: Equation, held: Array, a: Array, b: Array) -> tuple[Array, Switches]:
    name = eqn.primitive.name
    truth = eqn.primitive.bind(a, b)
    excess = a - b if name in ("gt", "ge") else b - a
    return _boolean(held, truth, excess)


def _extreme(eqn: Equation, held: Array, a: Array, b: Array) -> tuple[Array, Switches]:
    """`max` or `min`. The outcome is whether that is `a`."""
    high, low = (a, b) if eqn.primitive.name == "max" else (b, a)
    is_a, switches = _boolean(held, high > low, high - low)
    return _unless_nan(jnp.where(is_a, a, b), a, b), switches


def _absolute(_: Equation, held: Array, x: Array) -> tuple[Array, Switches]:
    positive, switches = _boolean(held, x >= 0, x)
    return jnp.where(positive, x, -x), switches


def _angle(
    half_turn: float, eqn: Equation, held: Array, y: Array, x: Array
) -> tuple[Array, Switches]:
    """`arctan2`, continued across its cut from the side that is held."""
    (angle,) = internals.apply(eqn, [y, x])
    is_above, switches = _boolean(held, ~jnp.signbit(y), y)
    crossed = (x < 0) & (is_above == jnp.signbit(y))
    full_turn = jnp.where(is_above, 2, -2) * half_turn
    return jnp.where(crossed, angle + full_turn, angle), switches


def _sign(_: Equation, held: Array, x: Array) -> tuple[Array, Switches]:
    """The outcome 0 is held only if `x` starts at zero. A crossing flips between -1 and 1."""
    lower = jnp.where(held < 0, 1, x)
    upper = jnp.where(held > 0, 1, -x)
    value, switches = _integer(held, lax.sign(x), lower, upper)
    ones = jnp.ones_like(held)
    return _unless_nan(value, x), switches._replace(below=-ones, above=ones)


def tie(eqn: Equation, held: Array, a: Array, b: Array) -> tuple[Array, Switches]:
    """`a == b` or `a != b`, by the held sign of `a - b`. A crossing is then never a tie, though a
    root may be located exactly on the surface.
    """
    same_infinity = jnp.isinf(a) & (a == b)
    sign, switches = _sign(eqn, held, jnp.where(same_infinity, 0, a - b))
    is_tie = sign == 0
    return is_tie == (eqn.primitive.name == "eq"), switches


def sign_bit(_: Equation, held: Array, x: Array) -> tuple[Array, Switches]:
    return _boolean(held, jnp.signbit(x), -x)


def _leader(side: int, _: Equation, held: Array, x: Array, best: Array) -> tuple[Array, Switches]:
    """`x == x.max()`, or with `side = -1` the minimum: each element against its best rival."""
    x = side * x
    best = jnp.expand_dims(side * best, range(x.ndim - best.ndim))
    axes = [axis for axis, size in enumerate(best.shape) if size == 1]
    leads = x == best
    runner_up = jnp.where(leads, -jnp.inf, x).max(axes, keepdims=True)
    leads_alone = leads & (leads.sum(axes, keepdims=True) == 1)
    rival = jnp.where(leads_alone, runner_up, best)
    return _boolean(held, leads, x - rival)


def _rounding(edges: Edges, eqn: Equation, held: Array, x: Array) -> tuple[Array, Switches]:
    low, high = edges(held.astype(x.dtype))
    truth = eqn.primitive.bind(x, **eqn.params)
    value, switches = _integer(held, truth, x - low, high - x)
    if value.dtype == x.dtype:  # A cast gives an integer, which cannot be NaN.
        value = _unless_nan(value, x)
    return value, switches


def _towards_zero(k: Array) -> tuple[Array, Array]:
    """The edges for a cast to an integer, which gives 0 all the way from -1 to 1."""
    return jnp.where(k > 0, k, k - 1), jnp.where(k < 0, k, k + 1)


def table_row(eqn: Equation, held: Array, table: Array, x: Array) -> tuple[Array, Switches]:
    """`searchsorted`, whose result `i` holds from `table[i - 1]` to `table[i]`."""

    def entry(i: Array) -> Array:
        return table.at[i].get(mode="clip", wrap_negative_indices=False)

    (truth,) = internals.apply(eqn, [table, x])
    table = table.astype(float)
    x = x.astype(float)
    lower = jnp.where(held > 0, x - entry(held - 1), 1)
    upper = jnp.where(held < len(table), entry(held) - x, 1)
    return _integer(held, truth, lower, upper)


# The last two order NaN as well, as a search or a sort does.
COMPARISONS: dict[str, Rule] = dict.fromkeys("lt le gt ge lt_to le_to".split(), _comparison)
# The results of these are continuous where they flip.
KINKS: dict[str, Rule] = {"max": _extreme, "min": _extreme, "abs": _absolute}
# The results of these still vary with their arguments while the outcome is held.
PIECEWISE: dict[str, Rule] = KINKS | {
    "atan2": functools.partial(_angle, math.pi),
    "atan2pi": functools.partial(_angle, 1.0),
}
# These have a whole number as their outcome, and so two margins.
STAIRCASES: dict[str, Rule] = {
    "sign": _sign,
    "floor": functools.partial(_rounding, lambda k: (k, k + 1)),
    "ceil": functools.partial(_rounding, lambda k: (k - 1, k)),
    "round": functools.partial(_rounding, lambda k: (k - 0.5, k + 0.5)),
    "convert_element_type": functools.partial(_rounding, _towards_zero),
}
# The rule of each primitive that is a switch by itself.
RULES = COMPARISONS | PIECEWISE | STAIRCASES
# The rules of `x == x.max()` and `x == x.min()`, by the primitive of the reduction.
LEADERS: dict[str, Rule] = {
    "reduce_max": functools.partial(_leader, 1),
    "reduce_min": functools.partial(_leader, -1),
}
