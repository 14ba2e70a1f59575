"""The flip of a switch. It is not an event: it begins no epoch, and is neither counted nor logged.

A flip may be made twice at one instant. It goes *early*, ahead of an event or of the run's end (see
`choice.flips_ahead`). Then the new epoch, or the resumed run, evaluates its switches afresh, and
rounding may put this one back on its old side. The first flip is in the derivatives already, so it
is noted as *counted*, and the second adds nothing to them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.guards import SWITCH, Kind
from ..model.switching import Flipped
from ..model.system import Mode, System
from ..records.config import Problem
from ..records.results import RESULTS
from ..stepping.clock import Clock
from ..switches.settling import Crossing
from .choice import Choice
from .reading import Reading
from .state import FlipKinds, Flips, Phase, RunState

# More flips at one instant than this, plus two for each component, are taken to be endless.
_MOST_FLIPS = 100
# The offset of a kink on which the motion settles, in tolerances. The error of the steps keeps the
# state within a few.
_OFFSET = 10


def flip(
    system: System,
    problem: Problem,
    state: RunState,
    reading: Reading,
    choice: Choice,
    after_reset: Array,
) -> tuple[RunState, Array]:
    """The state after a switch has flipped, if one fires, and whether that is only a kink.

    `after_reset` says that a reset or the start put the run here. A guard that jumps with its
    switch has then crossed nothing.
    """
    assert state.flips is not None
    patch, context = state.mode
    args = context, state.clock.t, state.y, _crossing(system, problem, state, reading, choice)
    unchanged = Flipped(context.held, jnp.array(False), state.offsets)
    held, is_kink, offsets = system.dispatch(choice.guard, system.atlas.flips, args, unchanged)

    is_flip = choice.fires(reading, SWITCH)
    flips = after_flip(state.flips, state.clock, reading, choice)
    state = state._replace(
        mode=Mode(patch, context._replace(held=held)),
        offsets=offsets,
        size=select(is_flip, state.size.without_cap(), state.size),
        flips=select(is_flip, flips, state.flips),
    )
    state = state.moving_to(Phase.SWITCHED, choice.fires(reading, Kind.IN_GUARD) & ~after_reset)

    is_endless = is_flip & (flips.repeats > _MOST_FLIPS + 2 * len(system.components))
    number = system.blamed_component(choice.fired)
    return state.blaming(number, is_endless).ending(RESULTS.unresolved_switch, is_endless), is_kink


def _crossing(
    system: System, problem: Problem, state: RunState, reading: Reading, choice: Choice
) -> Crossing:
    travel = abs(reading.rate) * state.size.dt
    is_slow = travel <= _OFFSET * reading.by_tolerance
    allowed = _OFFSET * (problem.atol + problem.rtol * abs(state.y))
    bands = jnp.maximum(reading.wide_band, state.guards.residual)
    return Crossing(
        fired=choice.fired,
        root=choice.root,
        on_zero=abs(reading.value - state.offsets) <= bands,
        bands=reading.wide_band,
        offsets=state.offsets,
        is_slow=(is_slow | ~choice.fired).all(),
        displacements=jnp.stack([allowed * system.generic_direction(sign) for sign in (1, -1)]),
    )


def after_flip(flips: Flips, clock: Clock, reading: Reading, choice: Choice) -> Flips:
    """Counts the flip among those at its instant, and notes its kind if it is early."""
    is_later = clock.since(flips.latest) > clock.resolution()
    kinds = _kinds_at_root(reading, choice)
    return flips._replace(
        latest=clock,
        repeats=jnp.where(is_later, 0, flips.repeats + 1),
        early=jax.tree.map(lambda old, kind: old | (choice.early & kind), flips.early, kinds),
    )


def after_event(flips: Flips, begins_epoch: Array) -> Flips:
    """Once an epoch has begun, what went early is counted."""
    return flips._replace(counted=select(begins_epoch, flips.early, flips.counted))


def is_counted(flips: Flips, reading: Reading, choice: Choice) -> Array:
    """Whether this flip repeats one that is in the derivatives already."""
    kinds = _kinds_at_root(reading, choice)
    return (flips.counted.in_state & kinds.in_state) | (flips.counted.in_time & kinds.in_time)


def _kinds_at_root(reading: Reading, choice: Choice) -> FlipKinds:
    """Neither is set unless the root is that of a switch in the field."""
    switch = choice.is_root & reading.has(Kind.IN_FIELD)
    return FlipKinds((switch & ~reading.in_time).any(), (switch & reading.in_time).any())
