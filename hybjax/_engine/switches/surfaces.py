"""Whether two switches share a surface, as those of `v > 0` and `v < 0` do.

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
import numpy as np
from jaxtyping import Array

from .holding import PHASES, Arguments, HeldFunction


def share_surface(fn: HeldFunction, held: Array, at: Arguments, root: Array) -> Array:
    """A mask of the margins that share the surface of the one with the index `root`, if they are
    zero at this point. That is for the caller to know: `v > 0` and `v > 1` are parallel too.

    A margin in time alone shares a surface only with itself.
    """
    is_root = np.arange(len(fn.owners)) == root
    _, along_u = fn.generic_changes(held, at, PHASES[0])
    _, along_v = fn.generic_changes(held, at, PHASES[1])
    left = along_u * along_v[root]
    right = along_v * along_u[root]
    tolerance = math.sqrt(jnp.finfo(left.dtype).eps)
    parallel = abs(left - right) <= tolerance * abs(left)
    return is_root | (parallel & fn.in_state & jnp.asarray(fn.in_state)[root])
