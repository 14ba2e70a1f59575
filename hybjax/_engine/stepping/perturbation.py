"""A change, in no special direction, of all in which a run is differentiated."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import is_float
from ..model.atlas import TracedAtlas
from ..model.layout import Vector
from ..model.system import GOLDEN, Mode, System

# `displaced` moves each number by `eps` to this power: far beyond a thin step, and yet not so far
# that a smooth function changes much.
_DISPLACEMENT = 1 / 3


def perturbed_system(
    params: Sequence[Array], atlas: TracedAtlas, perturbed: tuple[int, ...] | None
) -> System:
    """The system of a run that is differentiated in these parameters, or with None not at all."""
    if perturbed is None:
        return System(params, atlas)
    return System(params, atlas, perturbation={i: _generic_change(params[i], i) for i in perturbed})


class Varied(NamedTuple):
    """The differentiated parameters, and the leaves of the context that may depend on them. Both
    are by index.
    """

    params: dict[int, Array]
    stored: dict[int, Array]


def varied(system: System, mode: Mode) -> tuple[Varied, Varied]:
    """Their values, and their change."""
    changes = system.perturbation or {}
    # The results of `on_entry` and the discrete state may depend on any parameter, so all vary.
    read = mode.context.made, mode.context.discrete
    read = {id(x) for x in jax.tree.leaves(read) if is_float(x)}
    stored = {i: x for i, x in enumerate(jax.tree.leaves(mode.context)) if id(x) in read}
    values = Varied({i: system.params[i] for i in changes}, stored)
    return values, Varied(changes, {i: _generic_change(x, -i - 1) for i, x in stored.items()})


def with_values(system: System, mode: Mode, values: Varied) -> tuple[System, Mode]:
    params = [values.params.get(i, x) for i, x in enumerate(system.params)]
    context, structure = jax.tree.flatten(mode.context)
    leaves = [values.stored.get(i, x) for i, x in enumerate(context)]
    return dataclasses.replace(system, params=params), Mode(mode.patch, structure.unflatten(leaves))


def displaced(system: System, mode: Mode, y: Vector) -> tuple[System, Mode, Vector]:
    """All but the time, moved by a small finite amount. A jump that stays put is fixed in time."""
    share = system.eps**_DISPLACEMENT
    values = jax.tree.map(lambda x, change: x + share * change, *varied(system, mode))
    return *with_values(system, mode, values), y + share * _generic_change(y, 0)


def _generic_change(x: Array, seed: int) -> Array:
    """A change of about the size of `x` or of 1, in a direction that differs with the seed."""
    index = jnp.arange(x.size, dtype=abs(x).dtype).reshape(x.shape)
    phase = GOLDEN * index + (2**0.5 * seed) % 1
    # Between 0.7 and 1.3: no element is left out, and no two are alike, so none cancel.
    weights = 0.7 + 0.6 * (phase - jnp.floor(phase))
    return ((abs(x) + 1) * weights * max(x.size, 1) ** -0.5).astype(x.dtype)
