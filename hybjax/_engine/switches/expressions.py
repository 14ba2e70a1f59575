"""Reading a jaxpr as expressions: what computed a variable, and whether that has a known form.

Two forms are known, in their usual spellings: a product of factors, and an absolute value.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ... import _internals as internals
from ..._native import opened

# JAX's types for these are private.
Jaxpr = Any
Equation = Any
Atom = Any  # An operand of an equation: a variable or a literal number.
# The operands of a product, each with its power: 1 or -1.
Factors = list[tuple[Atom, int]]

# A function from these files is known by its name, as one of the user's is not.
_LIBRARIES = "jax/_src/", "switches/idioms"
# The primitives that raise their operand to a power which is not among their arguments.
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2}
# Expressions are followed to this depth, as the work may double at each level.
_DEEPEST = 5
# What a user writes twice without giving it a name, as in `(y[1] - belt) / abs(y[1] - belt)`.
_REPEATED = set("slice dynamic_slice squeeze reshape convert_element_type add sub mul neg".split())
# These leave the elements as they are, if the result has as many as the operand.
_RESHAPES = {"reshape", "squeeze", "broadcast_in_dim", "reduce_sum"}


def is_real(atom: Atom) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def is_literal(atom: Atom) -> bool:
    return isinstance(atom, internals.Literal)


def key_of(atom: Atom) -> Any:
    """What is equal for two operands if they are the same variable or the same number."""
    return np.asarray(atom.val).item() if is_literal(atom) else atom


def library_name(eqn: Equation) -> str:
    """The name of the function that this equation calls, if JAX or `idioms` wrote it."""
    if eqn.primitive.name != "jit":
        return ""
    definition = internals.definition(eqn)
    return eqn.params["name"] if any(part in definition for part in _LIBRARIES) else ""


def exponent(eqn: Equation) -> float:
    """The fixed power to which the equation raises its operand, or 1 if it is no such power."""
    name = eqn.primitive.name
    if name == "pow" and is_literal(eqn.invars[1]):
        return key_of(eqn.invars[1]).real
    if name == "integer_pow":
        return eqn.params["y"]
    return _POWERS.get(name, 1)


class AtomOrigin(NamedTuple):
    """The equation that computes an operand, and the name of its library function or primitive.

    They are None and "" for an argument or a number.
    """

    name: str
    eqn: Equation


class Origins:
    """The origin of each variable of some equations."""

    def __init__(self, eqns: Sequence[Equation]):
        self._eqns = {x: eqn for eqn in eqns for x in eqn.outvars}

    def of(self, atom: Atom) -> AtomOrigin:
        eqn = self._eqns.get(key_of(atom))
        if eqn is None:
            return AtomOrigin("", None)
        return AtomOrigin(library_name(eqn) or eqn.primitive.name, eqn)

    def before_reshapes(self, atom: Atom) -> Atom:
        """The earliest variable with the same elements as this operand."""
        name, eqn = self.of(atom)
        if name in _RESHAPES and eqn.invars[0].aval.size == atom.aval.size:
            return self.before_reshapes(eqn.invars[0])
        return atom

    def are_same(self, a: Atom, b: Atom, depth: int = _DEEPEST) -> bool:
        """Whether two operands are one variable, or are computed in the same way."""
        if key_of(a) == key_of(b):
            return True
        name, first = self.of(a)
        other_name, second = self.of(b)
        if depth == 0 or name != other_name or name not in _REPEATED:
            return False
        same = functools.partial(self.are_same, depth=depth - 1)
        return first.params == second.params and all(map(same, first.invars, second.invars))


def factorised(atom: Atom, origins: Origins, depth: int = _DEEPEST) -> tuple[int, Factors]:
    """A product of floats as a sign and its factors."""
    name, eqn = origins.of(atom)
    if depth == 0 or name not in ("mul", "div", "neg") or atom.aval.dtype.kind != "f":
        return 1, [(atom, 1)]
    sign, first = factorised(eqn.invars[0], origins, depth - 1)
    if name == "neg":
        return -sign, first
    other_sign, second = factorised(eqn.invars[1], origins, depth - 1)
    if name == "div":
        second = reciprocal(second)
    return sign * other_sign, first + second


def reciprocal(factors: Factors) -> Factors:
    return [(atom, -power) for atom, power in factors]


def is_abs_of(magnitude: Atom, x: Atom, origins: Origins) -> bool:
    """Whether `magnitude` is `|x|`, in any spelling that `inside_abs` knows."""
    inner = inside_abs(magnitude, origins)
    if inner is None or (x.aval.size != 1 and x.aval.shape != magnitude.aval.shape):
        return False
    return origins.are_same(origins.before_reshapes(inner), origins.before_reshapes(x))


def inside_abs(atom: Atom, origins: Origins) -> Atom | None:
    """`x`, if the operand is `abs(x)`, `sqrt(x**2)`, the norm of an `x` with one element, or one
    of those with its zero replaced.
    """
    name, eqn = origins.of(origins.before_reshapes(atom))
    if eqn is None:
        return None
    if name == "abs":
        return eqn.invars[0]
    if exponent(eqn) == 0.5:
        return _inside_square(origins.before_reshapes(eqn.invars[0]), origins)
    if name == "norm":  # Its jaxpr tells which norm it is.
        body, _ = opened(eqn.params["jaxpr"])
        is_abs = inside_abs(body.outvars[0], Origins(body.eqns)) is body.invars[0]
        return eqn.invars[0] if is_abs else None
    # A derivative of `where` keeps its name, but not its operands.
    if name == "_where" and len(eqn.invars) == 3:
        return _inside_nonzero_abs(eqn, origins)
    return None


def _inside_nonzero_abs(where: Equation, origins: Origins) -> Atom | None:
    """`x`, in `where(x == 0, c, r)`, `where(r == 0, c, r)` or `where(r > 0, r, c)`: `r = |x|`."""
    flag, if_true, if_false = where.invars
    name, test = origins.of(flag)
    if name == "eq":
        x = inside_abs(if_false, origins)
        compared = set(map(key_of, test.invars))
        return x if compared in ({x, 0}, {key_of(if_false), 0}) else None
    if name == "gt" and list(map(key_of, test.invars)) == [key_of(if_true), 0]:
        return inside_abs(if_true, origins)
    return None


def _inside_square(atom: Atom, origins: Origins) -> Atom | None:
    """`x`, if the operand is `x**2`, `x * x`, or `x @ x` for an `x` with one element."""
    name, eqn = origins.of(atom)
    if eqn is None:
        return None
    if exponent(eqn) == 2:
        return eqn.invars[0]
    is_product = name == "mul" or (name == "dot_general" and eqn.invars[0].aval.size == 1)
    return eqn.invars[0] if is_product and origins.are_same(*eqn.invars) else None
