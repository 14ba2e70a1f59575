"""Raibert's hopping robot."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    tau: Scalar = 41.86
    l: Scalar = 1.0  # noqa: E741 (the paper's name)
    g: Scalar = 9.81
    eta: Scalar = 5.81
    gamma: Scalar = 2.33
    delta: Scalar = 0.01


def _rates(y: Array, acceleration: Scalar) -> Array:
    """With feedback the state has a third element, the thrust, which is held constant."""
    return jnp.array([y[1], acceleration, 0.0][: len(y)])


def _tau(y: Array, p: Parameters) -> Scalar:
    return y[2] if len(y) == 3 else p.tau


def _flight(t: Array, y: Array, p: Parameters) -> Array:
    return _rates(y, -p.g)


def _spring(t: Array, y: Array, p: Parameters) -> Array:
    return _rates(y, p.eta / y[0] - p.gamma * y[1] - p.g)


def _thrust(t: Array, y: Array, p: Parameters) -> Array:
    return _rates(y, _tau(y, p) - p.gamma * y[1] - p.g)


def _seal(t: Array, y: Array, p: Parameters) -> Parameters:
    """The valve closes on gas at the thrust's pressure, which stiffens the spring."""
    return p._replace(eta=_tau(y, p) * y[0])


class _SetThrust(eqx.Module):
    """A module, so that the weights of a feedback law are leaves of the atlas."""

    feedback: Callable

    def __call__(self, t: Array, y: Array, p: Parameters) -> Array:
        thrust = self.feedback(t, y, p)
        if jnp.size(thrust) != 1:
            raise ValueError(f"`feedback` must return one thrust, not shape {jnp.shape(thrust)}.")
        return jnp.array([y[0], y[1], jnp.squeeze(thrust)], y.dtype)


def _height(t: Array, y: Array, p: Parameters) -> Array:
    return y[0]


def _depth(t: Array, y: Array, p: Parameters) -> Array:
    return -y[0]


def _rising(t: Array, y: Array, p: Parameters) -> Array:
    return y[1]


def _falling(t: Array, y: Array, p: Parameters) -> Array:
    return -y[1]


def _time(t: Array, y: Array, p: Parameters) -> Array:
    return t


def _leg(t: Array, y: Array, p: Parameters) -> Scalar:
    return p.l


def _minus_leg(t: Array, y: Array, p: Parameters) -> Scalar:
    return -p.l


def _duration(t: Array, y: Array, p: Parameters) -> Scalar:
    return p.delta


def _above_ground(t: Array, y: Array, p: Parameters) -> Array:
    return y[0] > 0


_TOUCHDOWN = hj.Boundary(_height, hj.Transition("compression"), target=_leg)
_LIFTOFF = hj.Boundary(_depth, hj.Transition("flight"), target=_minus_leg)
_STALL = hj.Boundary(_rising, hj.Transition("compression"))
_CUTOFF = hj.after(_duration, hj.Transition("decompression"))
_PAST_CUTOFF = hj.Boundary(_time, target=_time)  # Time does not run backwards: never reached.


def hopper(*, feedback: Callable | None = None, **parameters: Scalar) -> Model:
    """Raibert's hopper, as in Back, Guckenheimer and Myers (1993).

    The state is the body's height `y` and speed `v`. The accelerations are

        flight          -g
        compression     eta / y - gamma v - g
        thrust          tau - gamma v - g             for a time delta, from the bottom
        decompression   tau y_et / y - gamma v - g    y_et is the height where thrust ends

    and the foot touches the ground at `y = l`. The paper reports a stable gait at
    `tau = 41.86` and a limp at `tau = 68.5`. It gives no value for the other five parameters:
    `l = 1`, `g = 9.81`, `eta = 5.81`, `gamma = 2.33` and `delta = 0.01` are our choice, which
    reproduces those statements. The section is the apex of a flight.

    Args:
        feedback: `(t, y, args) -> thrust`, a function or an equinox module. It is read at the
            bottom of each hop and stands for `tau` until the next. The state then has a third
            element that holds it, and each orbit gains a multiplier of zero.
        **parameters: values in place of the defaults.
    """
    if feedback is not None and not callable(feedback):
        raise TypeError(f"`feedback` must be a function (t, y, args), not {feedback!r}.")
    p = with_defaults(Parameters, parameters)
    size = 2 if feedback is None else 3
    reset = None if feedback is None else _SetThrust(feedback)
    bottom = hj.Boundary(_falling, hj.Transition("thrust", reset))
    patch = functools.partial(hj.Patch, chart=_above_ground)
    stance = {"liftoff": _LIFTOFF, "stall": _STALL}
    atlas = hj.Atlas(
        {
            "flight": patch(_flight, {"touchdown": _TOUCHDOWN}),
            "compression": patch(_spring, {"liftoff": _LIFTOFF, "bottom": bottom}),
            "thrust": patch(_thrust, stance | {"cutoff": _CUTOFF}),
            "decompression": patch(_spring, stance | {"cutoff": _PAST_CUTOFF}, on_entry=_seal),
        },
        state_names=("height", "speed", "thrust")[:size],
    )
    apex = hj.Section(_rising, patch="flight")
    return Model(atlas, p, jnp.array([1.5 * p.l, 0.0, p.tau][:size]), "flight", apex)
