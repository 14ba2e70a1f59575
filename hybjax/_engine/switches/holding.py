"""A function of a point, with the outcomes of its switches as one more argument."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ... import _internals as internals
from .finding import Search, Site, Source, find, switch
from .kinds import FREE, Switches


class Arguments(NamedTuple):
    """The arguments of a traced function, whose leaves are in the order that its jaxpr takes.

    `fixed` is all that stays the same during an epoch. `age` is empty for a field, and holds the
    epoch's age for a guard.
    """

    fixed: PyTree
    t: Array
    y: Array
    age: tuple = ()

    def sources(self) -> list[int]:
        """What each leaf depends on."""
        constant = lambda tree: [0] * len(jax.tree.leaves(tree))
        return [*constant(self.fixed), Source.TIME, Source.STATE, *constant(self.age)]


class HeldFunction:
    """A traced function of `Arguments`, with its switches held.

    Its margins form one vector: the lower one of each switch, and then the upper ones that exist.

    Attributes:
        sites: its switches.
        owners: for each margin, the index of its switch.
        places: the line of source code of each margin.
        nested: which switches have an argument that depends on another's outcome.
    """

    def __init__(self, jaxpr: Any, like: Arguments):
        self._found = find(jaxpr, like.sources(), Search(switch))
        self.sites, self.dtype = self._found.sites, like.t.dtype
        self.is_partial = self._found.is_partial
        self._upper = np.flatnonzero([site.two_sided for site in self.sites])
        self.owners = np.concatenate([np.arange(len(self.sites)), self._upper]).astype(np.int32)
        self.places = [self.sites[i].place for i in self.owners]
        self.nested = np.array([bool(site.sources & Source.OUTCOME) for site in self.sites])

    def _part(self, pick: Callable[[list, Switches], PyTree], held: Array, at: Arguments) -> PyTree:
        """`pick(results, switches)`, computed without the work that it does not need."""
        whole = lambda held, at: pick(*self._found.evaluate(held, jax.tree.leaves(at)))
        return internals.without_dead_code(whole, held, at)

    def __call__(self, held: Array, at: Arguments) -> Array:
        """The value with these outcomes held. A step reaches past a switch before it is found. If
        the held branch is NaN there, as in `where(x > 0, sqrt(x), 0)`, the true outcomes are used.
        """
        value = functools.partial(self._part, lambda results, _: results[0])
        if self.is_partial:
            undefined = jnp.isnan(value(held, lax.stop_gradient(at))).any()
            held = jnp.where(undefined, FREE, held)
        return value(held, at)

    def outcomes(self, at: Arguments) -> Array:
        """The true outcomes at this point."""
        free = jnp.full(len(self.sites), FREE, jnp.int32)
        return self._part(lambda _, switches: switches.outcome, free, at)

    def margins(self, held: Array, at: Arguments) -> Array:
        """A margin that is NaN, or whose switch is free, is given as 1, so that it never fires."""
        both = lambda _, x: jnp.concatenate([x.lower, x.upper[self._upper]]).astype(self.dtype)
        margins = self._part(both, held, at)
        return jnp.where(jnp.isnan(margins) | (held[self.owners] == FREE), 1, margins)

    def flipped(self, held: Array, at: Arguments, fired: Array) -> Array:
        """The outcomes to hold once the margins in the mask `fired` have reached zero."""
        below, above = self._part(lambda _, x: (x.below, x.above), held, at)
        rises = jnp.zeros(len(held), bool).at[self._upper].set(fired[len(held) :])
        return jnp.where(rises, above, jnp.where(fired[: len(held)], below, held))

    def with_nested_free(self, held: Array, before: Array) -> Array:
        """`held`, with `FREE` for each nested switch that has not flipped since `before`: the flip
        of another may have changed its argument.
        """
        return jnp.where(self.nested & (held == before), FREE, held)

    def margins_where(self, test: Callable[[Site], Any]) -> np.ndarray:
        """A mask of the margins whose switch passes the test."""
        return np.array([bool(test(site)) for site in self.sites])[self.owners]
