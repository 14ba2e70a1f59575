"""Finding the patch in which a run starts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.guards import TRIGGER, Kind
from ..model.system import System
from ..records.config import Config, Problem
from ..records.results import RESULTS
from ..stepping.control import first_step
from .detect import Reading
from .state import Phase, RunState

# A start within this many tolerances of a switching surface slides on it.
_NEAR_SURFACE = 10


@jax.jit
def start(
    config: Config, system: System, problem: Problem, state: RunState, reading: Reading
) -> tuple[RunState, Array, Array]:
    """One turn of the search for the first patch. Returns the state, the patch to enter next (or
    -1), and whether the run stays in the present one.

    A patch is entered in order to test it, as its boundaries may depend on `on_entry`.
    """
    new = state.during(Phase.NEW)
    trying = state.tries_patch
    patch = state.mode.patch
    last = len(system.atlas.fields) - 1
    searching = (problem.patch < 0) & ~state.during(Phase.FALLING_BACK)
    beyond = reading.has(Kind.BOUNDARY) & ~(reading.value >= -reading.wide_band)
    inside = reading.in_chart & ~beyond.any() & ~_off_surface(system, problem, state)
    if config.from_guess:
        inside |= reading.in_chart & ~searching
    stays = trying & (inside | problem.resumes)

    refused = trying & ~stays
    # A from_guess start that no patch contains goes back to the first.
    retries = refused & searching & ((patch < last) | config.from_guess)
    falls_back = retries & (patch == last)
    to = jnp.where(new, jnp.maximum(patch, 0), jnp.where(stays, patch, -1))
    to = jnp.where(retries, jnp.where(falls_back, 0, patch + 1), to)

    lost = refused & ~retries
    undefined = (beyond & jnp.isnan(reading.value)).any() & reading.in_chart
    blamed = jnp.where(searching & (last > 0), -1, system.first_guard(reading.codes, beyond))
    state = state._replace(failing_guard=jnp.where(lost, blamed, state.failing_guard))
    state = state.ending(RESULTS.nonfinite, lost & undefined).ending(RESULTS.outside_patch, lost)
    state = state.moving_to(Phase.TRYING, new).moving_to(Phase.FALLING_BACK, falls_back)
    state = select(stays, _settled(config, system, problem, state, reading), state)
    return state, jnp.where(problem.resumes, -1, to), stays


def _off_surface(system: System, problem: Problem, state: RunState) -> Array:
    """Whether a start in a sliding patch is away from the switching surface, and so in another."""
    if not any(system.atlas.projections) or len(system.atlas.fields) == 1:
        return jnp.array(False)
    move = system.project(state.mode, state.clock.t, state.y) - state.y
    return (abs(move) > _NEAR_SURFACE * (abs(state.y) * problem.rtol + problem.atol)).any()


def _settled(
    config: Config, system: System, problem: Problem, state: RunState, reading: Reading
) -> RunState:
    """The state of a run that has found its patch, with its first step's length."""
    # A trigger this close to its zero counts as on it, and does not fire: a run that ended at this
    # point has fired it already.
    close = reading.wide_band + abs(reading.rate) * state.clock.resolution()
    residual = jnp.where(reading.has(TRIGGER | Kind.IN_GUARD), close, 0)
    ignores_crossing = None
    if config.from_guess:
        off_zero = jnp.abs(reading.value) > reading.wide_band
        approaching = off_zero & (reading.value * reading.heading < 0)
        ignores_crossing = reading.has(Kind.SECTION) & reading.has(TRIGGER) & approaching
        beyond = reading.has(Kind.BOUNDARY) & (reading.value < 0)
        residual = jnp.where(beyond, reading.wide_band + 2 * jnp.abs(reading.value), residual)
    if problem.memory is not None:
        residual = jnp.where(problem.resumes, state.guards.residual, residual)
    guess = first_step(state.y, reading.f, problem.t1 - problem.t0, problem.rtol, problem.atol)
    guess = jnp.where(state.size.dt > 0, jnp.minimum(state.size.dt, problem.dtmax), guess)
    dt = jnp.where(problem.dt0 > 0, problem.dt0, guess)
    dt, control = config.controller.begin(system, problem.t0, problem.t1, state.y, dt)
    return state._replace(
        phase=jnp.int32(Phase.JUMPED),
        guards=state.guards._replace(residual=residual, ignores_crossing=ignores_crossing),
        size=state.size._replace(dt=dt, control=control),
    )
