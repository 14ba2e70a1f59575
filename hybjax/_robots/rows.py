"""The rows of the contacts in the slots, and then of the equalities.

A row's rate is the power of its wrenches on two bodies, and of its force on the joints.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._internals import without_dead_code
from .contacts import NearRows, near_rows
from .dynamics import Motion
from .frames import Frames, pick, q_rate
from .linkages import LinkageRows, linkage_rows
from .model import Numbers
from .spatial import Pose, Spatial, Vector, stacked, take


class Near(NamedTuple):
    """The contact and the feature in each slot, and the number of tangents."""

    contacts: Array
    features: Vector
    tangents: int


class Rowed(NamedTuple):
    """`W`, each slot's gap and whether it is `within` its feature, and each equality's error."""

    rows: Array
    gaps: Array
    within: Array
    errors: Array


def _both(m: Numbers, bodies: Pose, q: Array, near: Near) -> tuple[NearRows, LinkageRows | None]:
    return near_rows(m, bodies, q, *near), linkage_rows(
        m, bodies, q
    ) if m.linkage_names.size else None


def _bodies(m: Numbers, near: Near) -> list[Array]:
    """The first and the second of each contact's row."""
    return [jnp.tile(pick(x, near.contacts), 1 + near.tangents) for x in m.point_bodies]


def _padded(normals: Array, near: Near) -> Array:
    """With zeros for the tangents."""
    return jnp.concatenate([normals, *[jnp.zeros_like(normals)] * near.tangents])


def rows_of(m: Numbers, at: Frames, q: Array, near: Near) -> Rowed:
    touching, linked = _both(m, at.bodies, q, near)

    def power(wrenches: Spatial) -> Array:
        return stacked(wrenches).T @ stacked(at.axes)

    rows = _padded(touching.on_joints, near)
    if touching.wrenches is not None:
        first, second = (pick(m.moves.T, x) for x in _bodies(m, near))
        rows += power(touching.wrenches) * (second - first)
    if linked is None:
        return Rowed(rows, touching.gaps, touching.within, q[:0])
    parts = [rows]
    if linked.wrenches is not None:
        first, second = (
            power(x) * m.moves.T[i] for x, i in zip(linked.wrenches, m.linkage_bodies, strict=True)
        )
        parts.append(second - first)
    return Rowed(
        jnp.concatenate([*parts, linked.on_joints]), touching.gaps, touching.within, linked.errors
    )


def row_accelerations(
    m: Numbers, at: Frames, moving: Motion, q: Array, v: Array, near: Near
) -> Array:
    """The change in the rows' rates if `v` stays as it is."""

    def rates(bodies: Pose, velocity: Spatial, q: Array) -> Array:
        touching, linked = _both(m, bodies, q, near)
        parts: list[Any] = [_padded(touching.on_joints @ v, near)]
        if touching.wrenches is not None:
            first, second = (take(velocity, x) for x in _bodies(m, near))
            parts[0] += touching.wrenches.dot(second - first)
        if linked is not None and linked.wrenches is not None:
            first, second = (
                x.dot(take(velocity, i))
                for x, i in zip(linked.wrenches, m.linkage_bodies, strict=True)
            )
            parts.append(second - first)
        return jnp.concatenate(
            [*parts, np.zeros(0, m.dtype) if linked is None else linked.on_joints @ v]
        )

    changes = at.bodies.rate(moving.velocity), moving.acceleration, q_rate(m, q, v)
    # The derivative of `within`, which is not needed, would look like a switch to the engine.
    return jax.jvp(
        functools.partial(without_dead_code, rates), (at.bodies, moving.velocity, q), changes
    )[1]
