"""Finding the patch in which a run starts: the one that was given, or the first that contains it.

A patch is entered in order to test it, as its boundaries may depend on `on_entry`. So each takes a
turn of the driver. A start `from_guess` is a root finder's trial point, which may well lie outside.
It stays in the patch that was given, or goes back to the first, if only the chart holds there.
The parts of a system all search at once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.guards import TRIGGER, Kind
from ..model.system import System
from ..records.config import Config, Problem
from ..records.results import RESULTS
from ..stepping.control import first_step
from .reading import Reading
from .state import GuardState, Phase, RunState

# A start within this many tolerances of a switching surface slides on it.
_NEAR_SURFACE = 10


@jax.jit
def start(
    config: Config, system: System, problem: Problem, state: RunState, reading: Reading
) -> tuple[RunState, Array, Array]:
    """One turn of the search for the first patch. Returns the state, the patch to enter next (or
    -1), and whether the run stays in the present one.
    """
    atlas = system.atlas
    is_new = state.during(Phase.NEW)
    patch = state.mode.patches
    beyond = reading.has(Kind.BOUNDARY) & ~(reading.value >= -reading.wide_band)
    inside = reading.in_chart & ~atlas.any_by_part(beyond) & ~_off_surface(system, problem, state)
    if config.from_guess:
        inside |= reading.in_chart & ~state.searching
    stays = state.during(Phase.TRYING) & (inside.all() | problem.resumes)

    refused = state.during(Phase.TRYING) & ~stays & ~inside
    retries = refused & state.searching & ((patch < atlas.last_patch) | config.from_guess)
    falls_back = retries & (patch == atlas.last_patch)
    to = jnp.where(stays, patch, -1)
    to = jnp.where(is_new, jnp.maximum(problem.patch, atlas.first_patch), to)
    to = jnp.where(retries, patch + 1, to)
    to = jnp.where(falls_back, atlas.first_patch, to)

    state = _ending_if_lost(system, state, reading, refused & ~retries, beyond)
    state = state._replace(searching=state.searching & ~falls_back).moving_to(Phase.TRYING, is_new)
    state = select(stays, _settled(config, system, problem, state, reading), state)
    return state, jnp.where(problem.resumes, -1, to), stays


def _ending_if_lost(
    system: System, state: RunState, reading: Reading, lost: Array, beyond: Array
) -> RunState:
    """Ends a run that has a part with no patch left to try. If it had only one, the boundary that
    it is `beyond` is blamed.
    """
    atlas = system.atlas
    undefined = atlas.any_by_part(beyond & jnp.isnan(reading.value)) & reading.in_chart
    had_one = lost & ~(state.searching & (atlas.last_patch > atlas.first_patch))
    of_those = had_one[atlas.parts.deciding] if atlas.parts else had_one
    blamed = system.blamed_component(beyond & of_those)
    state = state.blaming(jnp.where(blamed < 0, system.blamed_part(lost), blamed), lost.any())
    state = state.ending(RESULTS.nonfinite, (lost & undefined).any())
    return state.ending(RESULTS.outside_patch, lost.any())


def _off_surface(system: System, problem: Problem, state: RunState) -> Array:
    """Whether a start in a sliding patch is away from the switching surface, and so in another."""
    has_others = system.atlas.last_patch > system.atlas.first_patch
    if not (any(system.atlas.projections) and has_others.any()):
        return jnp.array(False)
    move = system.project(state.mode, state.clock.t, state.y) - state.y
    is_far = abs(move) > _NEAR_SURFACE * (abs(state.y) * problem.rtol + problem.atol)
    return system.parts_with(is_far) & has_others


def _settled(
    config: Config, system: System, problem: Problem, state: RunState, reading: Reading
) -> RunState:
    """The state of a run that has found its patch, with its first step's length."""
    guess = first_step(state.y, reading.f, problem.t1 - problem.t0, problem.rtol, problem.atol)
    is_remembered = state.size.dt > 0
    guess = jnp.where(is_remembered, jnp.minimum(state.size.dt, problem.dtmax), guess)
    dt = jnp.where(problem.dt0 > 0, problem.dt0, guess)
    dt, control = config.controller.begin(system, problem.t0, problem.t1, state.y, dt)

    guards = first_guards(state.guards, reading, state.clock.resolution(), config.from_guess)
    if problem.memory is not None:
        residual = jnp.where(problem.resumes, state.guards.residual, guards.residual)
        guards = guards._replace(residual=residual)
    size = state.size._replace(dt=dt, control=control)
    return state._replace(phase=jnp.int32(Phase.JUMPED), guards=guards, size=size)


def first_guards(
    guards: GuardState, reading: Reading, resolution: Array, from_guess: bool
) -> GuardState:
    """Says which guards count as on their zero at the start, and so do not fire there.

    A trigger does if it is as close as a run that ended at this point would have fired it. A guess
    is also on each boundary that it is beyond, and on a section that it is approaching.
    """
    close = reading.wide_band + abs(reading.rate) * resolution
    residual = jnp.where(reading.has(TRIGGER | Kind.IN_GUARD), close, 0)
    if not from_guess:
        return guards._replace(residual=residual)
    beyond = reading.has(Kind.BOUNDARY) & (reading.value < 0)
    off_zero = abs(reading.value) > reading.wide_band
    approaching = off_zero & (reading.value * reading.heading < 0)
    return guards._replace(
        residual=jnp.where(beyond, reading.wide_band + 2 * abs(reading.value), residual),
        ignores_crossing=reading.has(Kind.SECTION) & reading.has(TRIGGER) & approaching,
    )
