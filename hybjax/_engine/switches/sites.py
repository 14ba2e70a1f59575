"""What is known of the switches of some code, and how that of several pieces is put together.

Each scalar switch is a *site*. The sites are in the order of the code, and so are the elements of
the vectors that hold their outcomes and their margins.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .kinds import Rule, Switches
from .suspects import Suspect


class Source(enum.IntFlag):
    """What a value depends on. One that is fixed during an epoch has no flag.

    Each bit above these stands for a kink: see `finding.SwitchQuery`.
    """

    TIME = 1
    STATE = 2
    OUTCOME = 4  # The outcome of a switch.
    UNSEEN = 8  # Code whose kinks are not found, and so may flatten what follows.


# The flags of a value that changes during a step.
MOVING = Source.TIME | Source.STATE
# The least of the bits that stand for kinks.
FIRST_KINK_BIT = int(sum(Source)) + 1
# A mask of them all.
KINK_MASK = ~(FIRST_KINK_BIT - 1)

# The flags of each of several values.
Sources = list[int]
# The results of some code, and its `Switches`, as vectors with an element for each site. Code with
# no sites gives None for those.
Evaluated = tuple[list[Array], Any]
# A function of the held outcomes and the operands. Code with no sites takes None for the first.
Evaluator = Callable[[Any, list[Array]], Evaluated]


def union(sources: Sequence[int]) -> int:
    return functools.reduce(int.__or__, sources, 0)


class Site(NamedTuple):
    """One scalar switch.

    Attributes:
        sources: what its argument depends on.
        two_sided: whether it has an upper margin as well as a lower one.
        is_kink: whether the result is continuous where it flips, as that of `abs` is.
        place: the user's line of source code.
    """

    sources: int
    two_sided: bool
    is_kink: bool
    place: str

    def depends_on(self, source: Source) -> bool:
        return bool(self.sources & source)


class Match(NamedTuple):
    """An equation whose result is an array of switches, with the rule that evaluates it.

    It is `piecewise` if that result still varies with the operands while the outcomes are held.
    The rest is as in `Site`.
    """

    rule: Rule
    piecewise: bool
    two_sided: bool = False
    is_kink: bool = False


class ExaminedCode(NamedTuple):
    """An equation or a jaxpr in which the switches have been found.

    Attributes:
        sites: its switches.
        sources: what each of its results depends on.
        evaluate: runs it with their outcomes held.
        is_partial: whether it is not defined everywhere, as it calls one of `cusps.PARTIAL` on
            what moves.
        suspects: its operations that may hide a jump.
    """

    sites: list[Site]
    sources: Sources
    evaluate: Evaluator
    is_partial: bool = False
    suspects: frozenset[Suspect] = frozenset()


def combined(parts: Sequence[ExaminedCode], sources: Sources, evaluate: Evaluator) -> ExaminedCode:
    """The code that has the switches of all these parts, one after another."""
    sites = [site for part in parts for site in part.sites]
    is_partial = any(part.is_partial for part in parts)
    suspects = frozenset().union(*(part.suspects for part in parts))
    return ExaminedCode(sites, sources, evaluate, is_partial, suspects)


def split_outcomes(held: Array, parts: Sequence[ExaminedCode]) -> list[Array | None]:
    """`held`, cut into the outcomes of each part's switches."""
    shares = []
    start = 0
    for part in parts:
        stop = start + len(part.sites)
        shares.append(held[start:stop] if part.sites else None)
        start = stop
    return shares


def joined(parts: Sequence[Switches | None]) -> Switches | None:
    """The switches of several parts, one after another."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    return jax.tree.map(lambda *vectors: jnp.concatenate(vectors), *present)
