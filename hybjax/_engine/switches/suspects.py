"""The operations in which a jump may hide, so that a message can name their lines.

A hidden jump is noticed by its effect alone. Sums, products and the moving of elements can pass one
on but cannot begin it, so it comes from one of the function's other operations.
"""

from typing import NamedTuple

from ..._native import source_of
from .expressions import Equation, library_name

# So many lines are named at most.
_MOST_NAMED = 4

# Code that is not looked into, and that may hold a comparison or a kink.
_OPAQUE = set(
    "while custom_jvp_call custom_vjp_call pure_callback io_callback ffi_call sort top_k "
    "reduce_max reduce_min cummax cummin scatter-max scatter-min scatter_max scatter_min "
    "reduce_window_max reduce_window_min".split()
)
# Factorisations, whose vectors may change their order or their sign.
_FACTORISATIONS = set("eig eigh svd qr".split())
# Functions that are smooth, but may be steep or have a pole.
_STEEP = set("tanh logistic erf erfc atan div rsqrt pow exp max min clamp".split())


class Suspect(NamedTuple):
    """They sort with the likeliest first: a function that is merely steep comes last."""

    is_smooth: bool
    place: str
    operation: str


def is_opaque(eqn: Equation) -> bool:
    return eqn.primitive.name in _OPAQUE


def of(eqn: Equation, place: str) -> frozenset[Suspect]:
    """The equation as a suspect, if it is one. `place` is the line of any call around it."""
    name = library_name(eqn) or eqn.primitive.name
    may_jump = is_opaque(eqn) or name in _FACTORISATIONS or bool(library_name(eqn))
    if not (may_jump or name in _STEEP):
        return frozenset()
    place = place or source_of(eqn)
    return frozenset([Suspect(not may_jump, place, name)] if place else [])


def in_words(suspects: frozenset[Suspect]) -> str:
    return "; ".join(f"`{x.operation}` in {x.place}" for x in sorted(suspects)[:_MOST_NAMED])
