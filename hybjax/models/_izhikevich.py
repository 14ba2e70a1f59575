"""A spiking neuron."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

import hybjax as hj

from ._model import Model, Scalar, with_defaults


class Parameters(NamedTuple):
    a: Scalar = 0.02
    b: Scalar = 0.2
    c: Scalar = -55.0
    d: Scalar = 0.8
    I: Scalar = 10.0  # noqa: E741 (the paper's name)


def _membrane(t: Array, y: Array, p: Parameters) -> Array:
    v, u = y
    return jnp.array([0.04 * v**2 + 5 * v + 140 - u + p.I, p.a * (p.b * v - u)])


def _below_peak(t: Array, y: Array, p: Parameters) -> Array:
    return 30 - y[0]


def _repolarise(t: Array, y: Array, p: Parameters) -> Array:
    return jnp.array([p.c, y[1] + p.d])


def izhikevich(**parameters: Scalar) -> Model:
    """The spiking neuron of Izhikevich (2003).

    The state is the membrane potential `v`, in mV, and the recovery `u`. Time is in ms.

        v' = 0.04 v^2 + 5 v + 140 - u + I       u' = a (b v - u)
        at v = 30: v -> c, u -> u + d

    The defaults are `a = 0.02`, `b = 0.2`, `c = -55`, `d = 0.8` and `I = 10`, at which it fires
    regularly. `a=0.2, b=2, c=-56, d=-16, I=-99` is chaotic. The section is the state just after
    a spike.
    """
    spike = hj.Boundary(_below_peak, hj.Transition("charging", _repolarise))
    atlas = hj.Atlas(
        {"charging": hj.Patch(_membrane, {"spike": spike})}, state_names=("potential", "recovery")
    )
    p = with_defaults(Parameters, parameters)
    y0 = jnp.array([p.c, p.I - 14.0])  # Near where v' vanishes, whatever the current.
    return Model(atlas, p, y0, "charging", hj.Section.at("charging", "spike"))
