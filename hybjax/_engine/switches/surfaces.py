"""Which switches share a surface, as those of `v > 0` and `v < 0` do, and on which side each is.

Two margins `m` and `n` that are both zero at a point have the same surface there, to the first
order, if their gradients in `(t, y)` are parallel: `∇m = λ ∇n`, with `λ` of either sign. Their
derivatives in any two directions `u` and `v` are then in one ratio:

    (∇m · u) (∇n · v) = (∇m · v) (∇n · u)

For generic directions the converse holds too, so two derivatives stand in for the whole Jacobian.
The two products count as equal if they differ by at most `√ε` of the first. So half of the digits
have to agree, which allows for rounding and is too many for chance, and the scale of neither margin
matters.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .holding import SEEDS, Arguments, HeldFunction

# Each margin's derivatives in the two directions.
Normals = Float[Array, "margins 2"]


def normals_of(fn: HeldFunction, held: Array, at: Arguments) -> Normals:
    """A margin in time alone shares no surface, and gets zeros."""
    changes = [fn.generic_changes(held, at, seed)[1] for seed in SEEDS]
    return jnp.where(fn.in_state[:, None], jnp.stack(changes, 1), 0)


def orientations(normals: Normals, surface: Float[Array, " 2"]) -> Array:
    """The sign of `λ` for the margins that are parallel to a surface's normal, and 0 for others.

    Whether they are zero is for the caller to know: `v > 0` and `v > 1` are parallel too.
    """
    left = normals[:, 0] * surface[1]
    right = normals[:, 1] * surface[0]
    is_parallel = abs(left - right) <= math.sqrt(jnp.finfo(left.dtype).eps) * abs(left)
    return jnp.where(is_parallel, jnp.sign(normals @ surface), 0).astype(jnp.int32)


def both_sides(
    fn: HeldFunction, held: Array, at: Arguments, orientation: Array
) -> tuple[Array, Array]:
    """The outcomes on the near side of some surfaces, where their normals point, and across them.

    `orientation` is 0 for all margins but those that lie on the surfaces. One that is opposed is
    on the far side, or on the surface itself as `sign(0)` is.
    """
    return fn.flipped(held, at, orientation < 0), fn.flipped(held, at, orientation > 0)
