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
from .state import Flips, RunState, initial_state
from .zeno import ZenoMonitor


class _Memory(NamedTuple):
    """The parts of `RunState` that have these names. `magnitude` and `zeno.y` lack the integrals."""

    side: Array
    residual: Array
    magnitude: Array
    zeno: ZenoMonitor
    dt: Array
    early: Array


def _components(atlas: TracedAtlas) -> int:
    """How many components are remembered. Those of a field's switches, which come last, are not:
    their number depends on the integrand, and a resumed run evaluates them again.
    """
    return max([0, *(g.components.stop for g in atlas.guards if not g.kind & Kind.IN_FIELD)])


def _blank(atlas: TracedAtlas) -> _Memory:
    def zeros(*shape):
        return jnp.zeros(shape, atlas.state.dtype)

    guards = zeros(_components(atlas))
    y = zeros(atlas.layout.flowing.size)
    clock = Clock.at(zeros())
    return _Memory(guards, guards, y, ZenoMonitor.none(clock, y), zeros(), Flips.none(clock).early)


def length(atlas: TracedAtlas) -> int:
    """The length of the vector that `remember` gives."""
    return sum(x.size for x in jax.tree.leaves(jax.eval_shape(lambda: _blank(atlas))))


def remember(atlas: TracedAtlas, state: RunState) -> Array:
    n = _components(atlas)
    size = atlas.layout.flowing.size
    guards = state.guards
    memory = _Memory(
        side=guards.side[:n],
        residual=guards.residual[:n],
        magnitude=guards.magnitude[:size],
        zeno=state.zeno._replace(y=state.zeno.y[:size]),
        dt=state.size.dt,
        early=(state.flips or Flips.none(state.clock)).early,
    )
    return jnp.concatenate([x.ravel().astype(atlas.state.dtype) for x in jax.tree.leaves(memory)])


@jax.jit
def first_state(config: Config, system: System, problem: Problem) -> RunState:
    """The state at the start of a run, with the earlier run's memory if it resumes one."""
    state = initial_state(config, system, problem)
    if problem.memory is None:
        return state
    unravel = ravel_pytree(_blank(config.atlas))[1]
    side, residual, magnitude, zeno, dt, early = unravel(problem.memory)

    def into(whole, part):
        return whole.at[: len(part)].set(part)

    guards = state.guards._replace(
        side=into(state.guards.side, side),
        residual=into(state.guards.residual, residual),
        magnitude=into(state.guards.magnitude, magnitude),
    )
    zeno = zeno._replace(y=into(state.zeno.y, zeno.y))
    size = state.size._replace(dt=dt)
    flips = state.flips and state.flips._replace(early=early, counted=early)
    resumed = state._replace(guards=guards, zeno=zeno, size=size, flips=flips)
    return select(problem.resumes, resumed, state)
