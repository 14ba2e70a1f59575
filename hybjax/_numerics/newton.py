"""Damped Newton iteration, for equations that are defined only in part of space.

optimistix's root finders cannot be told that a trial point has left a chart, or that it never
returns to a section. This loop also evaluates the equations in one place, so they compile once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._compile import compiled
from .derivatives import explicit, frozen, implicit_root, without_derivative
from .lockstep import select
from .tolerances import noise, resolution

# The share of the predicted decrease in the residual that a step must achieve: Armijo's condition.
_RESIDUAL_DECREASE = 0.01
# The same for the next step: Deuflhard's natural monotonicity test, which is easier to meet.
_STEP_DECREASE = 0.25
# A failure cuts the damping by this factor.
_DAMPING_CUT = 0.5
# After a success it recovers twice as fast.
_DAMPING_RECOVERY = 1 / _DAMPING_CUT**2
# A step this much shorter than the one before shows quadratic convergence.
_FAST_CONTRACTION = 0.01
# How many tolerances may be left where more steps would not help: convergence is quadratic and
# the caller adds the last step, or the residual has stopped falling.
_LEEWAY = 10
# Near a family of roots the singular value along it shrinks with the residual. One that is less
# than this many times the residual may be that one.
_FAMILY_FACTOR = 100


class Linearisation(NamedTuple):
    """The equations at one point.

    Attributes:
        residual: zero at a root. There may be more equations than unknowns.
        jacobian: its derivative.
        scale: the size of each unknown. Its tolerance is `rtol` times this.
        valid: whether the equations are defined here.
        aux: whatever else the caller wants to know about the last point.
        units: the size of each residual, whose error is then about `rtol` times this. Without
            them a residual is judged only by the step that it causes.
        longest_step: the most that one step may change each unknown.
        mode: the next value of a discrete unknown, such as a patch. A root leaves it unchanged.
        dead_end: whether the iteration is closing in on a root that the caller does not want.
    """

    residual: Float[Array, " equations"]
    jacobian: Float[Array, "equations x"]
    scale: Float[Array, " x"]
    valid: Bool[Array, ""]
    aux: Any = ()
    units: Any = None
    longest_step: ArrayLike = jnp.inf
    mode: ArrayLike = 0
    dead_end: ArrayLike = False


class Iterate(NamedTuple):
    """A point, the equations there, and Newton's step from it."""

    x: Float[Array, " x"]
    mode: Int[Array, ""]
    system: Linearisation
    inverse: Float[Array, "x equations"]  # A pseudo-inverse of the Jacobian.
    step: Float[Array, " x"]
    distance: Float[Array, ""]  # The length of the whole step, relative to `scale`.
    unexplained: Float[Array, ""]  # The relative residual that no step would remove.


class Progress(NamedTuple):
    """The state of the iteration, and in the end its result."""

    best: Iterate
    converged: Bool[Array, ""]
    evaluations: Int[Array, ""]
    damping: Float[Array, ""]  # The share of Newton's step that the next trial takes.


def max_norm(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def newton(
    linearise: Callable[[Array, Array], Linearisation],
    guess: Float[Array, " x"],
    rtol: Array,
    mode: ArrayLike = 0,
    max_evaluations: ArrayLike = 200,
    min_damping: float = 2.0**-30,
) -> Progress:
    """Iterates on `linearise(x, mode)`, and halves any step that fails to improve the point.

    The default budgets let a step shrink by nine orders of magnitude, several times over.
    """
    iterate_at = jax.jit(lambda x, mode: _iterate_at(linearise(x, mode), x, mode, rtol))

    def advance(state: Progress) -> Progress:
        last = state.best
        damping = state.damping
        trial = iterate_at(last.x + damping * last.step, last.system.mode)
        accepted = (state.evaluations == 0) | _improves(trial, last, damping)
        converged = _has_converged(trial, last, accepted, damping, rtol)
        factor = jnp.where(accepted, _DAMPING_RECOVERY, _DAMPING_CUT)
        damping = jnp.minimum(damping * factor, 1)
        return Progress(select(accepted, trial, last), converged, state.evaluations + 1, damping)

    def unfinished(state: Progress) -> Array:
        system = state.best.system
        count = state.evaluations
        in_dead_end = system.dead_end & (count > 1)
        hopeful = system.valid & ~in_dead_end & (state.damping >= min_damping)
        return (count == 0) | (hopeful & ~state.converged & (count < max_evaluations))

    # The start is a step of zero to the guess, so that only the loop evaluates the equations.
    mode = jnp.asarray(mode, jnp.int32)
    blank = jax.tree.map(jnp.zeros_like, iterate_at.eval_shape(guess, mode))
    start = blank._replace(x=guess, system=blank.system._replace(mode=mode))
    progress = Progress(start, jnp.array(False), jnp.int32(0), jnp.ones((), guess.dtype))
    return jax.lax.while_loop(unfinished, advance, progress)


def find_root(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], Linearisation],
    guess: Float[Array, " x"],
    rtol: Array,
    backend: str = "auto",
) -> tuple[Float[Array, " x"], Bool[Array, ""], Any]:
    """The root or else the guess, whether one was found, and the last linearisation's `aux`.

    The root is differentiable in whatever `residual` closes over.
    """

    def solve() -> Progress:
        return newton(lambda x, _: linearise(x), guess, rtol)

    progress = without_derivative(compiled(solve, backend))
    best = progress.best
    found = progress.converged
    x = jnp.where(found, best.x, frozen(guess))
    jacobian = jnp.where(found, best.system.jacobian, 0)
    inverse = _balanced_inverse(jacobian)
    # `implicit_root` takes a tuple of values, and here the residual is the only one.
    equations = explicit(compiled(lambda x: (residual(x),), backend), x)
    equations = frozen(equations, unless=found)
    zero = jnp.zeros_like(jacobian[:, 0])
    x, _ = implicit_root(equations, x, (zero,), (jacobian,), inverse)
    return frozen(x, unless=found), found, best.system.aux


def _balanced_inverse(jacobian: Array) -> Array:
    """The pseudo-inverse for the derivatives of a root.

    A linearisation's `scale` says nothing of the size of a derivative, so here the columns are
    balanced as well as the rows.
    """
    balanced_rows = jacobian / _row_sizes(jacobian)[:, None]
    scale = 1 / _row_sizes(balanced_rows.T)
    units = _row_sizes(jacobian * scale[None])
    return _scaled_inverse(jnp.linalg.pinv, jacobian, scale, units)


def _row_sizes(matrix: Array, of_zero_row: ArrayLike = 1) -> Array:
    """The largest modulus in each row."""
    largest = jnp.max(jnp.abs(matrix), axis=1)
    return jnp.where(largest > 0, largest, of_zero_row)


def _scaled_inverse(invert: Callable, jacobian: Array, scale: Array, units: Array) -> Array:
    """Inverts the dimensionless Jacobian, so that its rank depends on nobody's units."""
    return scale[:, None] * invert(jacobian * scale[None] / units[:, None]) / units[None]


def _truncated_inverse(jacobian: Array, residual: Array, rtol: Array) -> Array:
    """The pseudo-inverse of a dimensionless Jacobian that has errors of about `rtol`.

    It leaves out singular values that are within the error. It also leaves out the direction
    along a family of roots, where the residual is only an integrator's drift in a conserved
    quantity, and correcting it would take a long step.
    """
    left, singular, right = jnp.linalg.svd(jacobian, full_matrices=False)
    small = jnp.minimum(_FAMILY_FACTOR * jnp.linalg.norm(residual), jnp.sqrt(resolution(rtol)))
    along_family = (singular < small) & (jnp.abs(residual @ left) < noise(rtol))
    ignored = along_family | (singular < resolution(rtol))
    return (right.T * jnp.where(ignored, 0, 1 / singular)[None]) @ left.T


def _iterate_at(system: Linearisation, x: Array, mode: Array, rtol: Array) -> Iterate:
    """Newton's step from `x`. It is zero, and the point not valid, if a number is not finite."""
    numbers = system.residual, system.jacobian, system.scale
    valid = system.valid & jnp.all(jnp.array([jnp.all(jnp.isfinite(a)) for a in numbers]))
    residual = jnp.where(valid, system.residual, 0)
    jacobian = jnp.where(valid, system.jacobian, 0)
    scale = jnp.where(valid, system.scale, 1)
    if system.units is None:
        # An equation that no unknown affects is its own unit, so it holds only if it is exact.
        units = _row_sizes(jacobian * scale[None], _row_sizes(residual[:, None]))
        invert = jnp.linalg.pinv
    else:
        units = jnp.where(valid, system.units, 1)
        invert = functools.partial(_truncated_inverse, residual=residual / units, rtol=rtol)
    inverse = _scaled_inverse(invert, jacobian, scale, units)
    step = -inverse @ residual
    distance = max_norm(step / scale)
    unexplained = max_norm((residual + jacobian @ step) / units)
    step = step / jnp.maximum(1, max_norm(step / system.longest_step))
    system = system._replace(valid=valid, mode=jnp.asarray(system.mode, mode.dtype))
    return Iterate(x, mode, system, inverse, step, distance, unexplained)


def _merit(residual: Array, at: Iterate) -> Float[Array, ""]:
    """The size of a residual: in its units if it has any, and else as the step that it causes."""
    if at.system.units is None:
        return jnp.linalg.norm(at.inverse @ residual / at.system.scale)
    return jnp.linalg.norm(residual / at.system.units)


def _improves(trial: Iterate, last: Iterate, damping: Array) -> Bool[Array, ""]:
    """Whether to accept a trial. Both residuals are measured as at the last point."""
    if last.system.units is None:
        decrease = _STEP_DECREASE * jnp.linalg.norm(last.step / last.system.scale)
    else:
        decrease = _RESIDUAL_DECREASE * _merit(last.system.residual, last)
    wanted = _merit(last.system.residual, last) - damping * decrease
    decreases = _merit(trial.system.residual, last) < wanted
    # Residuals in different modes cannot be compared.
    return trial.system.valid & (decreases | (trial.mode != last.mode).any())


def _in_noise(point: Iterate, rtol: Array) -> Bool[Array, ""]:
    """Whether the step, and the residual that it would leave, are within the error of a run."""
    return jnp.maximum(point.distance, point.unexplained) <= noise(rtol)


def _has_converged(
    trial: Iterate, last: Iterate, accepted: Array, damping: Array, rtol: Array
) -> Bool[Array, ""]:
    """Whether the better point is within the tolerance, or within the noise and not improving.

    Where the slope is unbounded, as beside a grazing, a short step is no sign of a root. So the
    residual has to be small too or, if it has no units, the step must have been taken.
    """
    best: Iterate = select(accepted, trial, last)
    fast = best.distance <= _FAST_CONTRACTION * max_norm((best.x - last.x) / best.system.scale)
    close = best.distance <= jnp.where(fast, _LEEWAY, 1) * rtol
    precise = close & (best.unexplained <= noise(rtol))
    adequate = _in_noise(best, rtol)
    if best.system.units is None:
        taken = last.system.valid & trial.system.valid & (damping == 1)
        credible = taken & _in_noise(last, rtol) & _in_noise(trial, rtol)
    else:
        residual = max_norm(best.system.residual / best.system.units)
        credible = best.system.valid & (residual <= jnp.sqrt(rtol))
        adequate |= residual <= _LEEWAY * rtol
    return credible & (best.mode == best.system.mode).all() & (precise | (adequate & ~accepted))
