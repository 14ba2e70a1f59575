"""Which guards are due at a point where the flow has stopped or a jump has landed.

This applies the rules of `guards`, and then the exception for guards that hold switches.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.guards import SWITCH, TRIGGER, Kind
from ..model.system import System
from . import guards
from .guards import Sighting
from .reading import Reading
from .state import GuardState, Phase, RunState


class Due(NamedTuple):
    """The `components` that have to fire, and those that are `located`: see `guards.is_located`."""

    components: Array
    located: Array


def detect(system: System, state: RunState, reading: Reading) -> tuple[GuardState, Due]:
    """What is now known of each guard, and which have to fire before the run flows on."""
    arrived = state.during(Phase.ARRIVED)
    seen = Sighting(state.guards, reading, arrived, _where_holds(system, state, arrived))
    new, due = apply_rules(seen)
    located = guards.is_located(seen, new.pending)
    if system.atlas.has(Kind.IN_GUARD) or state.parts:
        switched = state.during(Phase.SWITCHED)
        if state.parts:  # To a part, another's reset is as the flip of a switch in its input.
            switched |= state.during(Phase.JUMPED) & state.parts.bystanders(system.atlas)
        where_holds = _where_holds(system, state, switched.any())
        new, due = with_flips(seen, new, due, switched, where_holds)
    examined = state.needs_detection
    return select(examined, new, state.guards), Due(due & examined, located)


def apply_rules(seen: Sighting) -> tuple[GuardState, Array]:
    """Each guard's next state, and whether it is due."""
    pending = seen.old.pending
    due = jnp.zeros_like(pending)
    for rule in guards.RULES:
        holds = seen.reading.has(rule.kinds) & rule.is_due(seen)
        if rule.latches:
            pending |= holds
        else:
            due |= holds
    side = guards.side_of(seen)
    new = seen.old._replace(
        side=side,
        slack=guards.slack_of(seen, side),
        residual=seen.residual,
        pending=pending,
        ignores_crossing=guards.still_ignored(seen),
    )
    return new, due | pending


def with_flips(
    seen: Sighting, new: GuardState, due: Array, switched: Array, where_holds: Array
) -> tuple[GuardState, Array]:
    """Amends `apply_rules` for guards that hold switches, and so may jump when one flips.

    Such a jump is a crossing, but several switches may flip at one instant, one in each turn. So a
    guard *waits*, with its old side and slack, until no more are due, and is then judged by the
    whole jump. A boundary that is reached together with a switch waits too, as the flip may leave
    it resting on its zero.
    """
    reading = seen.reading
    is_boundary = reading.has(Kind.BOUNDARY)
    is_trigger = reading.has(TRIGGER)
    may_jump = (is_boundary | is_trigger) & ~reading.has(SWITCH)
    more_flips = (due & reading.has(Kind.IN_GUARD)).any()
    waits = may_jump & more_flips & (switched | (seen.arrived & is_boundary))
    jumped = may_jump & switched & ~waits & guards.has_jumped(seen)

    fires = jumped & is_trigger & guards.is_directed(seen.old.side, reading) & where_holds
    side = jnp.where(jumped & is_trigger, -seen.old.side, new.side)
    new = new._replace(
        side=jnp.where(waits, seen.old.side, side),
        slack=jnp.where(waits, seen.old.slack, new.slack),
        pending=new.pending | fires,
    )
    return new, due | fires | (jumped & is_boundary)


def _where_holds(system: System, state: RunState, wanted: Array) -> Array:
    """Each trigger's `where`, or True if it has none."""
    mode = state.mode.only(wanted)
    everywhere = jnp.ones(len(system.components), bool)
    args = mode.context, state.clock.t, state.y
    return system.dispatch(mode.patch, system.atlas.wheres, args, everywhere)
