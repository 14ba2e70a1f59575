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
from .finding import Site, Source, find_switches
from .kinds import FREE, Switches

# Irrational numbers, whose multiples modulo 1 give two generic directions in `(t, y)`.
PHASES = 0.618034, 0.414214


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

        def constant(tree):
            return [0] * len(jax.tree.leaves(tree))

        return [*constant(self.fixed), Source.TIME, Source.STATE, *constant(self.age)]


class HeldFunction:
    """A traced function of `Arguments`, with its switches held.

    Its margins form one vector: the lower one of each switch, and then the upper ones that exist.

    Attributes:
        sites: its switches.
        owners: for each margin, the index of its switch.
        places: the line of source code of each margin.
        nested: which switches have an argument that depends on another's outcome.
        in_state: which margins depend on the state.
        may_rest: which margins may come to rest on zero, as those of `sign(max(x, 0))` do.
    """

    def __init__(self, jaxpr: Any, like: Arguments):
        self._found = find_switches(jaxpr, like.sources())
        self.sites = self._found.sites
        self.dtype = like.t.dtype
        self.is_partial = self._found.is_partial
        self.jitted_margins = jax.jit(self.margins)  # Traced once, though used many times.
        self._upper = np.flatnonzero([site.two_sided for site in self.sites])
        self.owners = np.concatenate([np.arange(len(self.sites)), self._upper]).astype(np.int32)
        self.places = [self.sites[i].place for i in self.owners]
        self.nested = np.array([bool(site.sources & Source.OUTCOME) for site in self.sites])
        self.in_state = self.margins_where(lambda site: site.sources & Source.STATE)
        self.may_rest = self.margins_where(lambda x: x.sources & Source.OUTCOME and not x.is_kink)

    def _part(self, pick: Callable[[list, Switches], PyTree], held: Array, at: Arguments) -> PyTree:
        """`pick(results, switches)`, computed without the work that it does not need."""

        def whole(held, at):
            return pick(*self._found.evaluate(held, jax.tree.leaves(at)))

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

    def outcomes(self, at: Arguments, held: Array | None = None) -> Array:
        """The true outcomes at this point. With `held`, each is true if the others are held."""
        held = jnp.full(len(self.sites), FREE, jnp.int32) if held is None else held
        return self._part(lambda _, switches: switches.outcome, held, at)

    def margins(self, held: Array, at: Arguments) -> Array:
        """A margin that is NaN, or whose switch is free, is given as 1, so that it never fires."""

        def both(_, x):
            return jnp.concatenate([x.lower, x.upper[self._upper]]).astype(self.dtype)

        margins = self._part(both, held, at)
        return jnp.where(jnp.isnan(margins) | (held[self.owners] == FREE), 1, margins)

    def changes(self, held: Array, at: Arguments, dt: Array, dy: Array) -> tuple[Array, Array]:
        """The margins, and their derivatives in a direction."""

        def margins(t, y):
            return self.jitted_margins(held, at._replace(t=t, y=y))

        return jax.jvp(margins, (at.t, at.y), (dt, dy))

    def generic_changes(self, held: Array, at: Arguments, phase: float) -> tuple[Array, Array]:
        """The same in a direction along which no margin is constant by chance."""
        direction = jnp.asarray(1 + phase * np.arange(1, at.y.size + 2) % 1, at.y.dtype)
        return self.changes(held, at, direction[0], direction[1:])

    def resting(self, held: Array, at: Arguments) -> Array:
        """The margins that are zero all around this point."""
        margins, changes = self.generic_changes(held, at, PHASES[0])
        return (margins == 0) & (changes == 0) & self.may_rest

    def settled(self, held: Array, at: Arguments) -> Array:
        """`held`, with the true outcome for each switch whose margin rests. Such a one has not
        crossed its zero, so nothing else would correct it. That may bring another to rest.
        """

        def settle(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            held = pair[1]
            rests = jnp.zeros(len(held), bool).at[self.owners].max(self.resting(held, at))
            return held, jnp.where(rests, self.outcomes(at, held), held)

        def changed(pair):
            return (pair[0] != pair[1]).any()

        return lax.while_loop(changed, settle, (~held, held))[1] if self.may_rest.any() else held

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
        return np.array([bool(test(site)) for site in self.sites], bool)[self.owners]
