"""Error control for derivatives.

A step-size controller sees only the state. Where that is at rest or moves as a polynomial, or
where a parameter is zero and hides its term, the steps grow far too long for a tangent, which is
what a derivative follows. So a run that is differentiated carries one tangent along: the response
to a change, in no special direction, of the state and of the parameters that are differentiated.
Nothing reads it but the controller.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import is_float, select
from ..._numerics.tolerances import CLEAR_OF_ROUNDING
from ..model.atlas import TracedAtlas
from ..model.layout import Vector
from ..model.system import GOLDEN, Mode, System
from .integrator import RTOL_PER_ATOL
from .stepper import Step, Stepper

# A tangent's error estimate is some ten times its state's as a rule. This is loose enough that
# the tangent changes the steps only where they would otherwise be wrong for it.
_TOLERANCE_FACTOR = 100
# The tangent's absolute tolerance, as a fraction of the state's typical size times `rtol`.
_FLOOR = 1e-3
# A tangent that has grown to this many times the state is reset, before it overflows.
_MOST_GROWTH = 1e6
# Within a cusp's layer the field changes by at most this share.
_STEADY = 1e-2


class StepStart(NamedTuple):
    """The arguments of a stepper's `attempt`."""

    mode: Mode
    t: Array
    y: Vector
    f: Vector
    dt: Array
    final: Array


def perturbed_system(
    params: Sequence[Array], atlas: TracedAtlas, perturbed: tuple[int, ...] | None
) -> System:
    """The system of a run that is differentiated in these parameters, or with None not at all."""
    if perturbed is None:
        return System(params, atlas)
    return System(params, atlas, perturbation={i: _generic_change(params[i], i) for i in perturbed})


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
    if system.perturbation is None or not system.atlas.may_have_cusps:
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
) -> tuple[Step, Vector | None]:
    """A step whose error counts the tangent's too, and the tangent at its end."""
    if tangent is None:
        return stepper.attempt(system, *at), None
    relative = jnp.where(rtol > 0, rtol, atol)
    # The state's typical size, as the tolerances tell it. By default it is 1.
    typical = jnp.clip(RTOL_PER_ATOL * atol / relative, system.eps, 1)
    # The tangent is started afresh if it is zero, as each epoch sets it, or has grown too large.
    fresh = (abs(at.y) + typical) * system.generic_direction(1)
    size = abs(tangent).sum()
    v = select((size > 0) & (size < _MOST_GROWTH * fresh.sum()), tangent, fresh)

    step, varied = _step_jvp(stepper, system, at, v)
    skipped = is_in_cusp_layer(system, age, at.dt, at.f, step.f)
    varied = jax.tree.map(lambda x: jnp.where(skipped, 0, x), varied)
    absolute = _FLOOR * typical * relative
    allowed = _TOLERANCE_FACTOR * _tolerance(v, varied.change, relative, absolute)
    # The tangent's error, in the units in which the controller judges the state's.
    of_state = abs(step.error)
    of_tangent = abs(varied.error) / allowed
    of_tangent *= _tolerance(at.y, step.change, rtol, atol)
    error = jnp.where((of_tangent > of_state) & (of_tangent < jnp.inf), of_tangent, of_state)
    return step._replace(error=error), v + varied.change


def _tolerance(y: Vector, change: Vector, rtol: Array, atol: Array) -> Vector:
    return jnp.maximum(abs(y), abs(y + change)) * rtol + atol


def _step_jvp(
    stepper: Stepper, system: System, at: StepStart, tangent: Vector
) -> tuple[Step, Step]:
    """The step, and its derivative along the tangent."""
    context, structure = jax.tree.flatten(at.mode.context)
    params = {i: system.params[i] for i in system.perturbation or ()}
    # The results of `on_entry` and the discrete state may depend on any parameter, so all vary.
    read = [own.made for own in at.mode.context.entries], at.mode.context.discrete
    read = {id(x) for x in jax.tree.leaves(read) if is_float(x)}
    stored = {i: x for i, x in enumerate(context) if id(x) in read}

    def run(params: dict, stored: dict, y: Vector) -> Step:
        changed = [params.get(i, x) for i, x in enumerate(system.params)]
        moved = dataclasses.replace(system, params=changed)
        leaves = [stored.get(i, x) for i, x in enumerate(context)]
        mode = Mode(at.mode.patch, structure.unflatten(leaves))
        f = _with_derivative_of(at.f, moved.field(mode, at.t, y))
        return stepper.attempt(moved, *at._replace(mode=mode, y=y, f=f))

    d_stored = {i: _generic_change(x, -i - 1) for i, x in stored.items()}
    return jax.jvp(run, (params, stored, at.y), (system.perturbation, d_stored, tangent))


@jax.custom_jvp
def _with_derivative_of(value: Vector, _: Vector) -> Vector:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _generic_change(x: Array, seed: int) -> Array:
    """A change of about the size of `x` or of 1, in a direction that differs with the seed."""
    index = jnp.arange(x.size, dtype=abs(x).dtype).reshape(x.shape)
    phase = GOLDEN * index + (2**0.5 * seed) % 1
    # Between 0.7 and 1.3: no element is left out, and no two are alike, so none cancel.
    weights = 0.7 + 0.6 * (phase - jnp.floor(phase))
    return ((abs(x) + 1) * weights * max(x.size, 1) ** -0.5).astype(x.dtype)
