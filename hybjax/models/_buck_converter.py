"""A DC-DC converter under pulse-width modulation."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    V: Scalar = 20.0
    R: Scalar = 22.0
    L: Scalar = 0.02
    C: Scalar = 47e-6
    T: Scalar = 4e-4
    gain: Scalar = 8.4
    reference: Scalar = 11.3
    ramp_start: Scalar = 3.8
    ramp_rise: Scalar = 4.4


def _circuit(y: Array, p: Parameters, supply: Scalar) -> Array:
    return jnp.array([(y[1] - y[0] / p.R) / p.C, (supply - y[0]) / p.L])


def _excess(y: Array, p: Parameters) -> Array:
    """How far up the ramp the control signal is, from 0 at its foot to 1 at its top."""
    return (p.gain * (y[0] - p.reference) - p.ramp_start) / p.ramp_rise


def _ticks(t: Array, y: Array, p: Parameters) -> Array:
    """The whole periods before `t`. At a tick, `t / T` may round to just under a whole number."""
    cycles = t / p.T
    return jnp.floor(cycles + 4 * jnp.finfo(cycles.dtype).eps * jnp.abs(cycles))


def _on(t: Array, y: Array, p: Parameters) -> Array:
    return _circuit(y, p, p.V)


def _off(t: Array, y: Array, p: Parameters) -> Array:
    return _circuit(y, p, 0.0)


def _period(t: Array, y: Array, p: Parameters) -> Scalar:
    return p.T


def _starts_on(t: Array, y: Array, p: Parameters) -> Array:
    return _excess(y, p) < 0


# frac(t / T) jumps. Within an epoch it is t / T less a constant, which goes into the target.
def _ramp_lead(t: Array, y: Array, p: Parameters) -> Array:
    """Less `_ticks`, this is how far the ramp is above the control signal."""
    return t / p.T - _excess(y, p)


def _ramp_lag(t: Array, y: Array, p: Parameters) -> Array:
    return -_ramp_lead(t, y, p)


def _minus_ticks(t: Array, y: Array, p: Parameters) -> Array:
    return -_ticks(t, y, p)


def buck_converter(**parameters: Scalar) -> Model:
    """A voltage-controlled buck converter, of the kind studied by Deane and Hamill (1990).

    The state is the capacitor's voltage `v` and the inductor's current `i`, which may reverse.

        v' = (i - v / R) / C        i' = (q V - v) / L

    The switch is on (`q = 1`) while `gain (v - reference) < ramp_start + ramp_rise frac(t / T)`
    and off (`q = 0`) otherwise. The defaults, in SI units, are `V = 20`, `R = 22`, `L = 0.02`,
    `C = 47e-6`, `T = 4e-4`, `gain = 8.4`, `reference = 11.3`, `ramp_start = 3.8` and
    `ramp_rise = 4.4`. The section is the clock's tick.
    """
    clock = hj.every(_period, (hj.Transition("on", when=_starts_on), hj.Transition("off")))
    close = hj.Boundary(_ramp_lag, hj.Transition("on"), target=_minus_ticks)
    open_ = hj.Boundary(_ramp_lead, hj.Transition("off"), target=_ticks)
    atlas = hj.Atlas(
        {
            "off": hj.Patch(_off, {"clock": clock, "close": close}),
            "on": hj.Patch(_on, {"clock": clock, "open": open_}),
        },
        state_names=("voltage", "current"),
    )
    p = with_defaults(Parameters, parameters)
    v = p.reference + (p.ramp_start + 0.4 * p.ramp_rise) / p.gain
    return Model(atlas, p, jnp.array([v, 1.1 * v / p.R]), "off", hj.Section.every(_period))
