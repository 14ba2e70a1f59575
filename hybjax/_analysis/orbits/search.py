"""The search for a fixed point of the return map: Newton's method, restarted along the guess."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._numerics.lockstep import select
from ..._numerics.newton import Iterate, Linearisation, Progress, max_norm, newton
from ..._numerics.tolerances import distinct, resolution
from .return_map import Outputs

# How an attempt ends. `periodic_orbit` has a sentence for each failure. Of several attempts, the
# one with the highest number is reported.
STALLED, COUNTING, NO_RETURN, DEGENERATE, NOT_REPEATING, COUPLED, STRANDED, FOUND = range(8)

# Newton's method starts from the guess, and then from its trajectory after this many returns,
# which carry a poor guess towards an attracting orbit. Each attempt or return is a stage.
_RETURNS_BEFORE_ATTEMPT = np.array([0, 1, 9, 73])
_ATTEMPT_STAGES = _RETURNS_BEFORE_ATTEMPT + np.arange(len(_RETURNS_BEFORE_ATTEMPT))
STAGES = int(_ATTEMPT_STAGES[-1]) + 1
# Each evaluation is a run, so an attempt gives up early, and leaves the rest to the next.
EVALUATIONS = 40
_MIN_DAMPING = 2.0**-7
# The map magnifies the residual, so even a true orbit misses by more after a second period. It may
# miss by this many times what that explains.
_REPEAT_MARGIN = 10


class Search(NamedTuple):
    """How a search ended, and its last point, whose `system.aux` is a `MapEvaluation`."""

    status: Int[Array, ""]
    point: Iterate

    def corrected(self, rtol: Array) -> tuple[Float[Array, " x"], Outputs]:
        """The point and the map's outputs after Newton's last step, which needs no run."""
        point = self.point
        aux = self.point.system.aux
        # A long step from a residual at the level of noise is noise itself.
        step = jnp.where(point.distance <= resolution(rtol), point.step, 0)
        return point.x + step, jax.tree.map(lambda a, b: a + b @ step, aux.outputs, aux.jacobians)


def search(
    linearise: Callable[[Array, Array], Linearisation],
    guess: Array,
    patch: Array,
    rtol: Array,
    stages: ArrayLike = STAGES,
    evaluations: ArrayLike = EVALUATIONS,
) -> Search:
    """Solves the equations of a `ReturnMap`, to which more unknowns may have been appended.

    With `stages=1` there is one attempt, from the guess. Each attempt may take so many
    `evaluations`.
    """

    def equations(x: Array, patch: Array) -> Linearisation:
        system = linearise(x, patch)
        return system._replace(dead_end=system.aux.resting | (period_error(system, rtol) >= 1))

    @jax.jit
    def run_stage(x: Array, patch: Array, stage: Array) -> tuple[Search, tuple]:
        # A plain return is an attempt cut short after one evaluation, so the map compiles once.
        attempts = jnp.isin(stage, _ATTEMPT_STAGES.astype(np.int32))
        budget = jnp.where(attempts, evaluations, 1)
        progress = newton(equations, x, rtol, patch, budget, _MIN_DAMPING)
        system = progress.best.system
        aux = progress.best.system.aux
        onward = x.at[: len(aux.outputs.end)].set(aux.outputs.end), system.mode
        # A start between two ticks of a clock first moves on to the section, in the same stage.
        start = select(~attempts | aux.between_ticks, onward, (x, patch))
        following = stage + jnp.where(aux.between_ticks, 0, 1)
        return Search(_status(progress, attempts, rtol), progress.best), (*start, following)

    def advance(state: tuple) -> tuple:
        before, start, count = state
        after, start = run_stage(*start)
        return after._replace(status=jnp.maximum(before.status, after.status)), start, count + 1

    def unfinished(state: tuple) -> Array:
        (status, point), (_, _, stage), count = state
        # `count` ends a search whose returns never land on a tick.
        left = (stage < stages) & (count < stages + evaluations)
        return (count == 0) | (left & (status != FOUND) & point.system.aux.returned)

    start = (guess, jnp.asarray(patch, jnp.int32), jnp.int32(0))
    blank = jax.tree.map(jnp.zeros_like, run_stage.eval_shape(*start)[0])
    return jax.lax.while_loop(unfinished, advance, (blank, start, 0))[0]


def _status(progress: Progress, attempted: Array, rtol: Array) -> Int[Array, ""]:
    """The first of these endings that holds. A stage that is a plain return cannot converge."""
    system = progress.best.system
    converged = progress.converged & attempted
    endings = {
        NO_RETURN: ~system.aux.returned,
        DEGENERATE: system.dead_end & (converged | (progress.evaluations > 1)),
        COUNTING: system.aux.counting,
        COUPLED: converged & system.aux.coupled,
        STRANDED: converged & system.aux.stranded,
        NOT_REPEATING: converged & ~_repeats(system, rtol),
        FOUND: converged,
    }
    return jnp.select(list(endings.values()), list(endings), STALLED).astype(jnp.int32)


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
    scale = system.scale
    growth = max_norm(jnp.abs(jacobian) @ scale / scale[: len(jacobian)])
    explained = growth * max_norm(system.residual / system.units)
    return system.aux.second_miss <= distinct(rtol) + _REPEAT_MARGIN * explained
