"""A step that is unrolled from a tableau, against diffrax's own `step` and interpolant."""

import inspect
import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hybjax._engine.stepping.hermite import MIDDLE
from hybjax._engine.stepping.stepper import Unrolled, make_stepper

EXPLICIT = [
    kind
    for _, kind in inspect.getmembers(diffrax, inspect.isclass)
    if issubclass(kind, diffrax.AbstractERK) and kind is not diffrax.AbstractERK
]
# The step is long, so that each solver's error estimate is far above rounding.
T, DT, Y = 0.3, 0.7, np.array([1.0, -0.5, 0.25])


def field(t, y, _):
    return jnp.array([y[1] * y[2] + jnp.cos(3 * t), -jnp.sin(y[0]), t * y[0] - y[2] ** 2])


def system(has_long_field):
    return types.SimpleNamespace(
        atlas=types.SimpleNamespace(has_long_field=has_long_field),
        field=lambda mode, t, y: field(t, y, None),
        with_field=lambda mode, method, *args: method(lambda t, y: field(t, y, None), *args),
    )


@eqx.filter_jit
def step_of_diffrax(solver):
    """The new state, its error, and the interpolant's value and slope at the inner sample."""
    term, y = diffrax.ODETerm(field), jnp.asarray(Y)
    state = solver.init(term, T, T + DT, y, None)
    end, error, dense, _, _ = solver.step(term, T, T + DT, y, None, state, False)
    path = solver.interpolation_cls(t0=T, t1=T + DT, **dense)
    return end, error, *jax.jvp(path.evaluate, (T + MIDDLE * DT,), (1.0,))


def close(actual, expected, tolerance=1e-14):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("in_a_loop", [False, True])
@pytest.mark.parametrize("kind", [diffrax.Euler, *EXPLICIT], ids=lambda kind: kind.__name__)
def test_a_step_equals_that_of_diffrax(kind, in_a_loop):
    stepper = make_stepper(kind(), None, None)
    assert isinstance(stepper, Unrolled)
    with jax.numpy_rank_promotion("allow"):
        end, error, middle, slope = step_of_diffrax(kind())
    step = stepper.attempt(system(in_a_loop), None, T, Y, field(T, Y, None), DT, False)

    close(Y + step.change, end)
    close(Y + stepper.advance(system(in_a_loop), None, T, Y, DT), end)
    close(step.f, field(T + DT, end, None))
    if kind is diffrax.Euler:
        assert error is None and not step.error.any()
    else:
        assert np.abs(error).max() > 1e-9
        close(step.error, error)
    if kind in (diffrax.Tsit5, diffrax.Dopri5, diffrax.Dopri8):
        close(Y + step.middle_change, middle, 1e-12)
        close(step.middle_f, slope, 1e-12)
