"""What a run knows at its end that is not in its state, and that a resumed run needs.

With it, a guard that fired just before the cut does not fire again, one just after is not lost,
events that pile up across the cut are recognised, and the steps go on at their length. It is one
vector with no derivative, and its length does not depend on the integrand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.atlas import TracedAtlas
from ..model.guards import Kind
from ..model.system import System
from ..records.config import Config, Problem
from ..stepping.clock import Clock
from .parts import PartsState
from .state import FlipKinds, Flips, RunState, initial_state
from .zeno import ZenoMonitor


class _Memory(NamedTuple):
    """The parts of `RunState` with these names. `magnitude` and `zeno.y` lack the integrals.

    Users' pickles hold this as a vector, so its leaves keep their order.
    """

    side: Array
    residual: Array
    magnitude: Array
    zeno: ZenoMonitor
    dt: Array
    early: FlipKinds
    monitors: ZenoMonitor | None


def _components(atlas: TracedAtlas) -> int:
    """How many components are remembered. Those of a field's switches, which come last, are not:
    their number depends on the integrand, and a resumed run evaluates them again.
    """
    ends = [guard.components.stop for guard in atlas.guards if not guard.kind & Kind.IN_FIELD]
    return max(ends, default=0)


def _blank(atlas: TracedAtlas) -> _Memory:
    zero = jnp.zeros((), atlas.state.dtype)
    guards = jnp.zeros(_components(atlas), zero.dtype)
    y = jnp.zeros(atlas.layout.flowing.size, zero.dtype)
    clock = Clock.at(zero)
    parts = PartsState.none(atlas, clock, y)
    zeno = ZenoMonitor.none(clock, y)
    return _Memory(guards, guards, y, zeno, zero, Flips.none(clock).early, parts and parts.monitors)


def length(atlas: TracedAtlas) -> int:
    """The length of the vector that `remember` gives."""
    shapes = jax.eval_shape(lambda: _blank(atlas))
    return sum(x.size for x in jax.tree.leaves(shapes))


def remember(atlas: TracedAtlas, state: RunState) -> Array:
    components = _components(atlas)
    size = atlas.layout.flowing.size
    flips = Flips.none(state.clock) if state.flips is None else state.flips
    memory = _Memory(
        side=state.guards.side[:components],
        residual=state.guards.residual[:components],
        magnitude=state.magnitude[:size],
        zeno=state.zeno._replace(y=state.zeno.y[:size]),
        dt=state.size.dt,
        early=flips.early,
        monitors=state.parts and state.parts.monitors._replace(y=state.parts.monitors.y[:size]),
    )
    return jnp.concatenate([x.ravel().astype(atlas.state.dtype) for x in jax.tree.leaves(memory)])


@jax.jit
def first_state(config: Config, system: System, problem: Problem) -> RunState:
    """The state at the start of a run, with the earlier run's memory if it resumes one."""
    state = initial_state(config, system, problem)
    if problem.memory is None:
        return state
    _, unravel = ravel_pytree(_blank(config.atlas))
    return select(problem.resumes, _recalling(state, unravel(problem.memory)), state)


def _recalling(state: RunState, memory: _Memory) -> RunState:
    guards = state.guards._replace(
        side=_beginning_with(memory.side, state.guards.side),
        residual=_beginning_with(memory.residual, state.guards.residual),
    )
    if state.flips is not None:
        state = state._replace(flips=state.flips._replace(early=memory.early, counted=memory.early))
    if state.parts and memory.monitors:
        y = _beginning_with(memory.monitors.y, state.parts.monitors.y)
        state = state._replace(parts=state.parts._replace(monitors=memory.monitors._replace(y=y)))
    return state._replace(
        guards=guards,
        magnitude=_beginning_with(memory.magnitude, state.magnitude),
        zeno=memory.zeno._replace(y=_beginning_with(memory.zeno.y, state.zeno.y)),
        size=state.size._replace(dt=memory.dt),
    )


def _beginning_with(part: Array, whole: Array) -> Array:
    return whole.at[: len(part)].set(part)
