"""Which guard fires in a turn. The first of these that exists:

    1. the patch's Zeno transition, if events have piled up
    2. a switch in the field that has to flip ahead of the event which is due
    3. the guard with the lowest number among those that are due, and need not wait for another part

All the components of that guard that are due fire together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.guards import SWITCH, Kind
from ..model.system import System, lookup
from ..records.config import Config
from ..records.results import RESULTS
from .detect import Due
from .reading import Reading
from .state import Phase, RunState


class Choice(NamedTuple):
    """The guard that fires in this turn.

    Attributes:
        active, guard: whether one does, and its number or -1.
        fired, located: its components that are due, and those of them that are at a root.
        root: the first located component, which gives the event's time. Out of range if none is.
        early: whether it is a field's switch that flips just before an event or the run's end.
    """

    active: Array
    guard: Array
    fired: Array
    located: Array
    root: Array
    early: Array

    @property
    def has_root(self) -> Array:
        return self.root < len(self.fired)

    @property
    def is_root(self) -> Array:
        """A mask of the guard vector, with at most that one component."""
        return jnp.arange(len(self.fired), dtype=jnp.int32) == self.root

    def at_root(self, values: Array) -> Array:
        """That component of a guard vector, or 0 if there is none."""
        return jnp.where(self.is_root, values, 0).sum(dtype=values.dtype)

    def fires(self, reading: Reading, kind: Kind) -> Array:
        """Whether the guard that fires is of any of these kinds."""
        return (self.fired & reading.has(kind)).any()


def choose(
    config: Config, system: System, state: RunState, reading: Reading, due: Due
) -> tuple[RunState, Choice]:
    """Picks the guard that fires. The run ends here instead if its events have piled up with no way
    out, or its budget is spent.
    """
    if state.parts:
        parts = select(state.needs_detection, state.parts.noting(system.atlas, *due), state.parts)
        due = due._replace(components=parts.first_rank(system.atlas, *due))
        state = state._replace(parts=parts)
    ahead = jnp.zeros_like(due.components)
    if system.atlas.has(Kind.IN_FIELD):
        first = reading.of_guard(system.first_guard(reading.codes, due.components))
        ahead = flips_ahead(reading, due, first, state.guards.discontinuous)
    candidates = jnp.where(ahead.any(), ahead, due.components)
    guard = system.first_guard(reading.codes, candidates)
    fired = candidates & reading.of_guard(guard)

    state, zeno_guard = _zeno_transition(system, state)
    escapes = zeno_guard >= 0
    active = fired.any() | escapes
    guard = jnp.where(escapes, zeno_guard, guard)
    fired &= ~escapes

    if config.limits.events is not None:
        is_event = active & ~(fired & reading.has(Kind.SECTION | SWITCH)).any()
        is_spent = state.counts.events >= config.limits.events
        state = state.ending(RESULTS.max_events_reached, is_event & is_spent)
    active &= state.running
    located = fired & due.located
    flips_field = active & (located & reading.has(Kind.IN_FIELD)).any()
    return state, Choice(
        active=active,
        guard=jnp.where(active, guard, -1),
        fired=fired & active,
        located=located,
        root=system.first_component(located),
        early=flips_field & (ahead.any() | reading.near_end),
    )


def flips_ahead(reading: Reading, due: Due, first: Array, discontinuous: Array) -> Array:
    """The field's switches that have to flip before the `first` guard that is due.

    A new epoch evaluates its switches afresh, so a flip left until after the event would be missing
    from derivatives. The flip therefore goes first if it or the event depends on time alone, as a
    clock's tick does. If both depend on the state the event goes first, as a flip could start
    sliding and so keep the boundary from firing. An event whose guard has jumped with the state has
    no known motion, so nothing goes before it.
    """
    at_root = due.components & due.located
    event = at_root & first & ~reading.has(SWITCH) & (reading.in_time | ~discontinuous)
    either_in_time = jnp.where(reading.in_time, event.any(), (event & reading.in_time).any())
    return at_root & reading.has(Kind.IN_FIELD) & either_in_time


def _zeno_transition(system: System, state: RunState) -> tuple[RunState, Array]:
    """The number of the guard that stands for it, if it is to be taken now, and otherwise -1.

    Where events have piled up in a patch without one, a few more may pass on the way to a patch
    that has one. Then the run ends as `zeno`.
    """
    piled = state.during(Phase.JUMPED) & (state.zeno.grace >= 0)
    patch = state.mode.patch
    if state.parts:  # The monitor is that of the part which has just fired.
        piled &= state.parts.last >= 0
        patch = lookup(state.mode.patches, state.parts.last)
    if (system.atlas.zeno_guard < 0).all():
        return state.ending(RESULTS.zeno, piled), jnp.int32(-1)
    guard = lookup(system.atlas.zeno_guard, patch)
    escapes = piled & (guard >= 0) & ~state.zeno.endless(len(system.components))
    state = state.ending(RESULTS.zeno, piled & ~escapes & (state.zeno.grace == 0))
    return state, jnp.where(escapes, guard, -1)
