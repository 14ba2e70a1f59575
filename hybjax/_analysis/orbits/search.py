"""The search for a fixed point of the return map: Newton's method, restarted along the guess.

Newton's method needs a good guess, and the map itself carries a poor one towards an attracting
orbit. So the search goes in *stages*, each of which is an attempt or a plain return:

    attempt, 1 return, attempt, 8 returns, attempt, 64 returns, attempt

An attempt is Newton's method from the present point of the guess's trajectory, and a return moves
that point on. A failed attempt leaves it where it was. The search ends when an attempt finds an
orbit, when the trajectory stops returning, or after the last stage.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._numerics.lockstep import select
from ..._numerics.newton import Iterate, Linearisation, Progress, max_norm, newton
from ..._numerics.tolerances import distinct, resolution
from .evaluation import MapEvaluation, Outputs

# The status in which a stage ends. Of several, the highest is reported, and `periodic_orbit` has a
# sentence for each failure.
STALLED = 0  # Newton's method did not converge.
COUNTING = 1  # A whole number does not come back.
NO_RETURN = 2  # The trajectory does not come back to the section.
DEGENERATE = 3  # The point is an equilibrium, or its return takes no time.
NOT_REPEATING = 4  # The trajectory closes once, but a second period differs.
COUPLED = 5  # A cyclic coordinate acts on the others.
STRANDED = 6  # The trajectory closes only beyond a boundary.
FOUND = 7

# How many returns the guess's trajectory has made, in all, before each attempt.
_RETURNS_BEFORE_ATTEMPT = np.array([0, 1, 9, 73])
# The numbers of the stages that are attempts.
_ATTEMPT_STAGES = _RETURNS_BEFORE_ATTEMPT + np.arange(len(_RETURNS_BEFORE_ATTEMPT))
# The number of stages in a whole search.
STAGES = int(_ATTEMPT_STAGES[-1]) + 1
# Each evaluation is a run, so an attempt gives up after so many, and leaves the rest to the next.
EVALUATIONS = 40
# For the same reason it gives up when it has cut Newton's step to less than this share.
_MIN_DAMPING = 2.0**-7
# The map magnifies the residual, so even a true orbit misses by more after a second period. It may
# miss by this many times what that explains.
_REPEAT_MARGIN = 10

# The equations at the unknowns `x`, from a run that starts in a patch. `aux` is a `MapEvaluation`.
Linearise = Callable[[Array, Array], Linearisation]


class OrbitSearch(NamedTuple):
    """How a search ended, and its last point."""

    status: Int[Array, ""]
    point: Iterate

    @property
    def found(self) -> Bool[Array, ""]:
        return self.status == FOUND

    @property
    def evaluation(self) -> MapEvaluation:
        """That of the return map at the last point."""
        return self.point.system.aux

    def corrected(self, rtol: Array) -> tuple[Float[Array, " x"], Outputs]:
        """The point and the map's outputs after Newton's last step, which needs no run."""
        # A long step from a residual at the level of noise is noise itself.
        step = jnp.where(self.point.distance <= resolution(rtol), self.point.step, 0)
        at = self.evaluation
        outputs = jax.tree.map(lambda value, slope: value + slope @ step, at.outputs, at.jacobians)
        return self.point.x + step, outputs


class _SearchStage(NamedTuple):
    """The point of the guess's trajectory at which a stage starts, and the stage's number."""

    x: Float[Array, " x"]
    patch: Int[Array, ""]
    number: Int[Array, ""]


class _Restarts(NamedTuple):
    """The state of the loop over stages. `turns` also counts those that repeat a stage."""

    outcome: OrbitSearch
    next_stage: _SearchStage
    turns: Int[Array, ""]


def search(
    linearise: Linearise,
    guess: Array,
    patch: Array,
    rtol: Array,
    stages: ArrayLike = STAGES,
    evaluations: ArrayLike = EVALUATIONS,
) -> OrbitSearch:
    """Solves the equations of a `ReturnMap`, to which more unknowns may have been appended.

    With `stages=1` there is one attempt, from the guess. Each attempt may take so many
    `evaluations`.
    """

    @jax.jit
    def run_stage(stage: _SearchStage) -> tuple[OrbitSearch, _SearchStage]:
        return _run_stage(linearise, stage, rtol, evaluations)

    def advance(state: _Restarts) -> _Restarts:
        latest, next_stage = run_stage(state.next_stage)
        status = jnp.maximum(state.outcome.status, latest.status)
        return _Restarts(OrbitSearch(status, latest.point), next_stage, state.turns + 1)

    def unfinished(state: _Restarts) -> Array:
        outcome = state.outcome
        # `turns` ends a search whose returns never land on a tick.
        in_budget = (state.next_stage.number < stages) & (state.turns < stages + evaluations)
        goes_on = in_budget & (outcome.status != FOUND) & outcome.evaluation.returned
        return (state.turns == 0) | goes_on

    first = _SearchStage(guess, jnp.asarray(patch, jnp.int32), jnp.int32(0))
    blank = jax.tree.map(jnp.zeros_like, run_stage.eval_shape(first)[0])
    start = _Restarts(blank, first, turns=jnp.asarray(0))
    return jax.lax.while_loop(unfinished, advance, start).outcome


def _run_stage(
    linearise: Linearise, stage: _SearchStage, rtol: Array, evaluations: ArrayLike
) -> tuple[OrbitSearch, _SearchStage]:
    """How this stage ends, and the one that follows it."""

    def equations(x: Array, patch: Array) -> Linearisation:
        system = linearise(x, patch)
        return system._replace(dead_end=_is_degenerate(system, rtol))

    # A plain return is an attempt cut short after one evaluation, so the map compiles once.
    is_attempt = jnp.isin(stage.number, _ATTEMPT_STAGES.astype(np.int32))
    budget = jnp.where(is_attempt, evaluations, 1)
    progress = newton(equations, stage.x, rtol, stage.patch, budget, _MIN_DAMPING)
    following = _following_stage(stage, is_attempt, progress.best.system)
    return OrbitSearch(_status(progress, is_attempt, rtol), progress.best), following


def _following_stage(stage: _SearchStage, is_attempt: Array, system: Linearisation) -> _SearchStage:
    """A return moves the point to the map's end, and an attempt leaves it where it was.

    A start between two ticks of a clock first moves on to the section, and repeats its stage.
    """
    at: MapEvaluation = system.aux
    end = stage.x.at[: len(at.outputs.end)].set(at.outputs.end)
    moves_on = ~is_attempt | at.between_ticks
    x, patch = select(moves_on, (end, system.mode), (stage.x, stage.patch))
    return _SearchStage(x, patch, stage.number + jnp.where(at.between_ticks, 0, 1))


def _status(progress: Progress, is_attempt: Array, rtol: Array) -> Int[Array, ""]:
    """The first of these statuses that holds. A stage that is a plain return cannot converge."""
    system = progress.best.system
    at: MapEvaluation = system.aux
    converged = progress.converged & is_attempt
    holds = {
        NO_RETURN: ~at.returned,
        DEGENERATE: system.dead_end & (converged | (progress.evaluations > 1)),
        COUNTING: at.counting,
        COUPLED: converged & at.coupled,
        STRANDED: converged & at.stranded,
        NOT_REPEATING: converged & ~_repeats(system, rtol),
        FOUND: converged,
    }
    return jnp.select(list(holds.values()), list(holds), STALLED).astype(jnp.int32)


def _is_degenerate(system: Linearisation, rtol: Array) -> Bool[Array, ""]:
    """Whether the point is at rest, or has a period of which no digit is certain."""
    return system.aux.resting | (period_error(system, rtol) >= 1)


def period_error(system: Linearisation, rtol: Array) -> Float[Array, ""]:
    """The relative effect on the period of the least change in `x` that is resolved.

    This exposes the two false fixed points of a return map. At the limit of a Zeno sequence
    the period vanishes, and at an equilibrium on the section its slope is unbounded.
    """
    period = system.aux.outputs.period
    slope = system.aux.jacobians.period
    effect = resolution(rtol) * (jnp.abs(slope) @ system.scale)
    return jnp.where(period > 0, effect / period, jnp.inf)


def _repeats(system: Linearisation, rtol: Array) -> Bool[Array, ""]:
    """Whether the trajectory, left to go on, closes again, but for the growth of the residual."""
    jacobian = system.aux.jacobians.end
    growth = max_norm(jnp.abs(jacobian) @ system.scale / system.scale[: len(jacobian)])
    explained = growth * max_norm(system.residual / system.units)
    return system.aux.second_miss <= distinct(rtol) + _REPEAT_MARGIN * explained
