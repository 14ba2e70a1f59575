"""A function of a point, with the outcomes of its switches as one more argument.

With the outcomes `held`, the function and its margins are smooth in `t` and `y`, and where every
margin is positive it is the function as it was written.

A margin may also *rest*: be zero all around a point, as that of the sign in `sign(max(x, 0))` is
for `x < 0`. It then has no root at which to flip, so its switch is given the true outcome.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ... import _internals as internals
from .expressions import Jaxpr
from .finding import find_switches
from .kinds import FREE, Switches
from .sites import Source, Sources
from .suspects import in_words

# The seeds of two generic directions in `(t, y)`. Multiples of an irrational number would not do,
# as their differences repeat, and so would those of the links of a chain.
SEEDS = 1, 2


class Arguments(NamedTuple):
    """The arguments of a traced function, whose leaves are in the order that its jaxpr takes.

    `fixed` is all that stays the same during an epoch. `age` is empty for a field, and holds the
    epoch's age for a guard.
    """

    fixed: PyTree
    t: Array
    y: Array
    age: tuple[Array, ...] = ()

    def sources(self) -> Sources:
        """What each leaf depends on."""
        fixed = [0] * len(jax.tree.leaves(self.fixed))
        age = [0] * len(self.age)
        return [*fixed, Source.TIME, Source.STATE, *age]


class HeldFunction:
    """A traced function of `Arguments`, with its switches held.

    Its margins form one vector: the lower one of each switch, and then the upper ones that exist.

    Attributes:
        sites: its switches.
        suspects: the lines at which it may hide a jump, in words.
        is_partial: whether it calls a function with a restricted domain, such as `sqrt`.
        nested: which switches have an argument that depends on another's outcome.
        owners: for each margin, the index of its switch.
        places: the line of source code of each margin.
        in_state: which margins depend on the state.
        of_jump: which margins belong to a switch that is more than a kink.
        may_rest: which margins may come to rest on zero.
    """

    def __init__(self, jaxpr: Jaxpr, like: Arguments, are_sought: bool = True):
        self._code = find_switches(jaxpr, [x if are_sought else 0 for x in like.sources()])
        self._dtype = like.t.dtype
        self.sites = self._code.sites
        self.is_partial = self._code.is_partial
        self.suspects = in_words(self._code.suspects)
        # Each is traced once, though used many times.
        self.jitted = jax.jit(self.__call__)
        self.jitted_margins = jax.jit(self.margins)
        self.nested = _mask([site.depends_on(Source.OUTCOME) for site in self.sites])

        self._two_sided = np.flatnonzero([site.two_sided for site in self.sites])
        self.owners = np.concatenate([np.arange(len(self.sites)), self._two_sided]).astype(np.int32)
        by_margin = [self.sites[i] for i in self.owners]
        self.places = [site.place for site in by_margin]
        self.in_state = _mask([site.depends_on(Source.STATE) for site in by_margin])
        self.of_jump = _mask([not site.is_kink for site in by_margin])
        self.may_rest = self.nested[self.owners] & self.of_jump
        self._may_lie_flat = _mask([site.depends_on(Source.UNSEEN) for site in by_margin])

    def _part(
        self, pick: Callable[[list[Array], Switches], PyTree], held: Array, at: Arguments
    ) -> PyTree:
        """`pick(results, switches)`, computed without the work that it does not need."""

        def picked(held: Array, at: Arguments) -> PyTree:
            results, switches = self._code.evaluate(held, jax.tree.leaves(at))
            return pick(results, switches)

        return internals.without_dead_code(picked, held, at)

    def __call__(self, held: Array, at: Arguments) -> Array:
        """The value with these outcomes held. A step reaches past a switch before it is found. If
        the held branch is NaN there, as in `where(x > 0, sqrt(x), 0)`, the true outcomes are used.
        """
        if self._may_lie_flat.any():
            held = self._true_where_flat(held, lax.stop_gradient(at))
        if self.is_partial:
            undefined = jnp.isnan(self._value(held, lax.stop_gradient(at))).any()
            held = jnp.where(undefined, FREE, held)
        return self._value(held, at)

    def _true_where_flat(self, held: Array, at: Arguments) -> Array:
        """A kink that is not watched may bring a margin to rest, with no flip to say so. While it
        rests its switch is free, which makes any jump there a hidden one.
        """

        def freed() -> Array:
            _, changes = self.generic_changes(held, at, SEEDS[0])
            return jnp.where(self.of_switches(is_zero & (changes == 0)), FREE, held)

        is_zero = (self.jitted_margins(held, at) == 0) & self._may_lie_flat
        return lax.cond(is_zero.any(), freed, lambda: held)

    def of_switches(self, of_margins: Array) -> Array:
        """For each switch, the larger of the values of its margins."""
        count = len(self.sites)
        return of_margins[:count].at[self._two_sided].max(of_margins[count:])

    def _value(self, held: Array, at: Arguments) -> Array:
        return self._part(lambda results, _: results[0], held, at)

    def outcomes(self, at: Arguments, held: Array | None = None) -> Array:
        """The true outcomes at this point. With `held`, each is true if the others are held."""
        if held is None:
            held = jnp.full(len(self.sites), FREE, jnp.int32)
        return self._part(lambda _, switches: switches.outcome, held, at)

    def margins(self, held: Array, at: Arguments) -> Array:
        """A margin that is NaN, or whose switch is free, is given as 1, so that it never fires."""

        def in_one_vector(_: list[Array], switches: Switches) -> Array:
            upper = switches.upper[self._two_sided]
            return jnp.concatenate([switches.lower, upper]).astype(self._dtype)

        margins = self._part(in_one_vector, held, at)
        unwatched = jnp.isnan(margins) | (held[self.owners] == FREE)
        return jnp.where(unwatched, 1, margins)

    def changes(self, held: Array, at: Arguments, dt: Array, dy: Array) -> tuple[Array, Array]:
        """The margins, and their derivatives in a direction."""

        def margins(t: Array, y: Array) -> Array:
            return self.jitted_margins(held, at._replace(t=t, y=y))

        return jax.jvp(margins, (at.t, at.y), (dt, dy))

    def generic_changes(self, held: Array, at: Arguments, seed: int) -> tuple[Array, Array]:
        """The same in a direction along which no margin is constant by chance."""
        direction = jnp.asarray(
            np.random.RandomState(seed).uniform(1, 2, at.y.size + 1), at.y.dtype
        )
        return self.changes(held, at, direction[0], direction[1:])

    def resting(self, held: Array, at: Arguments) -> Array:
        """The margins that are zero all around this point."""
        margins, changes = self.generic_changes(held, at, SEEDS[0])
        return (margins == 0) & (changes == 0) & self.may_rest

    def settled(self, held: Array, at: Arguments) -> Array:
        """`held`, with the true outcome for each switch whose margin rests. Such a one has not
        crossed its zero, so nothing else would correct it. That may bring another to rest.
        """
        if not self.may_rest.any():
            return held

        def has_changed(last_two: tuple[Array, Array]) -> Array:
            before, now = last_two
            return (before != now).any()

        def settle(last_two: tuple[Array, Array]) -> tuple[Array, Array]:
            _, now = last_two
            rests = self.of_switches(self.resting(now, at))
            return now, jnp.where(rests, self.outcomes(at, now), now)

        # `~held` differs from `held`, so the loop runs at least once.
        _, settled = lax.while_loop(has_changed, settle, (~held, held))
        return settled

    def flipped(self, held: Array, at: Arguments, fired: Array) -> Array:
        """The outcomes to hold once the margins in the mask `fired` have reached zero."""
        count = len(held)
        below, above = self._part(lambda _, switches: (switches.below, switches.above), held, at)
        rises = jnp.zeros(count, bool).at[self._two_sided].set(fired[count:])
        falls = fired[:count]
        return jnp.where(rises, above, jnp.where(falls, below, held))

    def with_nested_free(self, held: Array, before: Array) -> Array:
        """`held`, with `FREE` for each nested switch that has not flipped since `before`: the flip
        of another may have changed its argument.
        """
        return jnp.where(self.nested & (held == before), FREE, held)


def _mask(flags: Sequence[bool]) -> np.ndarray:
    return np.array(flags, bool)
