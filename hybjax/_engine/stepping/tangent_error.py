"""Error control for derivatives.

A step-size controller sees only the state. Where that is at rest or moves as a polynomial, or
where a parameter is zero and hides its term, the steps grow far too long for a tangent, which is
what a derivative follows. So a run that is differentiated carries one tangent along: the response
to a change, in no special direction, of the state and of the parameters that are differentiated.
Nothing reads it but the controller.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..._numerics.tolerances import CLEAR_OF_ROUNDING
from ..model.layout import Vector
from ..model.system import Mode, System
from .integrator import RTOL_PER_ATOL
from .perturbation import Varied, varied, with_values
from .stepper import Step, Stepper, misfit_of

# A tangent's error estimate is some ten times its state's as a rule. This is loose enough that
# the tangent changes the steps only where they would otherwise be wrong for it.
_TOLERANCE_FACTOR = 100
# The tangent's absolute tolerance, as a fraction of the state's typical size times `rtol`.
_FLOOR = 1e-3
# A tangent that has grown to this many times the state is reset, before it overflows.
_MOST_GROWTH = 1e6
# Within a cusp's layer the field changes by at most this share.
_STEADY = 1e-2
# A rate has jumped if its misfit is over this share of its change. The step errs by the same share.
_KINK = 0.1
# A jump by that share of the rate itself counts so much more. Such a one is rare, unlike those of a
# network's units, and its error does not cancel against others.
_LARGE_KINK = _KINK * _TOLERANCE_FACTOR


class StepStart(NamedTuple):
    """The arguments of a stepper's `attempt`."""

    mode: Mode
    t: Array
    y: Vector
    f: Vector
    dt: Array
    final: Array


def cusp_layer(system: System, age: Array) -> Array:
    """The time on each side of a cusp that is left out of derivatives, in an epoch of this age.

    At the cusp of a field such as `sqrt(abs(x))` the Jacobian is infinite. The tangent's error
    makes the steps shrink towards it, and what is left out of its integral is about the square
    root of this time.
    """
    return system.eps**CLEAR_OF_ROUNDING * age


def is_in_cusp_layer(
    system: System, age: Array, dt: Array, f: Vector, last: Vector
) -> Array | bool:
    """Whether a step is left out of derivatives. `f` and `last` are the field at its ends.

    The field has to be steady, as the steps of a state that blows up are just as short.
    """
    if not system.atlas.may_have_cusps:
        return False
    return (dt <= cusp_layer(system, age)) & (abs(last - f).max() <= _STEADY * abs(f).max())


def attempt(
    stepper: Stepper,
    system: System,
    at: StepStart,
    age: Array,
    tangent: Vector | None,
    rtol: Array,
    atol: Array,
) -> tuple[Step, Vector, Vector | None]:
    """A step, its error if that counts the tangent's too, and the tangent at its end."""
    if tangent is None:
        step = stepper.attempt(system, *at)
        return step, step.error, None
    relative = jnp.where(rtol > 0, rtol, atol)
    # The state's typical size, as the tolerances tell it. By default it is 1.
    typical = jnp.clip(RTOL_PER_ATOL * atol / relative, system.eps, 1)
    # The tangent is started afresh if it is zero, as each epoch sets it, or has grown too large.
    fresh = (abs(at.y) + typical) * system.generic_direction(1)
    size = abs(tangent).sum()
    v = select((size > 0) & (size < _MOST_GROWTH * fresh.sum()), tangent, fresh)

    step, derived = _step_jvp(stepper, system, at, v)
    skipped = is_in_cusp_layer(system, age, at.dt, at.f, step.f)
    derived = jax.tree.map(lambda x: jnp.where(skipped, 0, x), derived)
    absolute = _FLOOR * typical * relative
    allowed = _TOLERANCE_FACTOR * tolerance(v, derived.change, relative, absolute)
    # The tangent's error, in the units in which the controller judges the state's.
    of_state = abs(step.error)
    of_tangent = abs(derived.error) / allowed
    of_tangent *= tolerance(at.y, step.change, rtol, atol)
    error = jnp.where((of_tangent > of_state) & (of_tangent < jnp.inf), of_tangent, of_state)
    return step, error, v + derived.change


def tolerance(y: Vector, change: Vector, rtol: Array, atol: Array) -> Vector:
    return jnp.maximum(abs(y), abs(y + change)) * rtol + atol


def _step_jvp(
    stepper: Stepper, system: System, at: StepStart, tangent: Vector
) -> tuple[Step, Step]:
    """The step, and its derivative along the tangent."""

    def run(values: Varied, y: Vector) -> tuple[Step, Vector]:
        moved, mode = with_values(system, at.mode, values)
        f = _with_derivative_of(at.f, moved.field(mode, at.t, y))
        return stepper.attempt(moved, *at._replace(mode=mode, y=y, f=f)), f

    values, changes = varied(system, at.mode)
    (step, _), (derived, rate) = jax.jvp(run, (values, at.y), (changes, tangent))
    if stepper.has_inner_sample and not stepper.stiff:
        derived = derived._replace(error=_error_at_kinks(derived, rate, at.dt))
    return step, derived


def _error_at_kinks(derived: Step, rate: Vector, dt: Array) -> Vector:
    """At a kink that is not watched the tangent's rate jumps. A method's own estimate may then be
    fifty times too low, and the misfit takes its place.
    """
    misfit = misfit_of(derived, rate, dt)
    jumps = misfit > _KINK * abs(derived.f - rate)
    is_large = misfit > _KINK * jnp.maximum(abs(rate), abs(derived.f))
    error = misfit * dt * jnp.where(is_large, _LARGE_KINK, _KINK)
    return jnp.maximum(abs(derived.error), jnp.where(jumps, error, 0))


@jax.custom_jvp
def _with_derivative_of(value: Vector, _: Vector) -> Vector:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))
