"""Impacts that would go on without end between contacts that touch, and so are plastic at once.

A light body under a heavy one is thrown to and fro at one instant. Let `-c` be the coupling of two
contacts, as a cosine, and `r` the ratio of the one's parting speed to the other's approach, both
scaled. An impact exchanges their roles, and turns `r` into `e / (c (1 + e) - r)`. That never ends
if it has fixed points, and `r` is below the larger. The limit is a plastic impact at both.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._compile import subroutine
from .._numerics.basis import Mask, row_scale
from .._numerics.tolerances import tolerance
from . import equations as eq
from .kinematics import kinematics
from .state import MechanismState
from .tolerances import sizes_at

# An impact of under so many times the speed of rest is a rattle, if it moves another contact that
# touches. Friction and the removal of drift could keep that going.
_RATTLE = 30


@subroutine
def is_collapsing(at: MechanismState, fired: Mask) -> Array:
    """Whether the impact of the contacts that `fired` begins such a sequence, or is a rattle."""
    count = len(fired)
    if count == 1:
        return jnp.array(False)
    response, free = eq.dynamics(at)
    scale = row_scale(response)
    rates = eq.rates(at)
    now = kinematics(at.layout, eq.gaps(at), rates, sizes_at(at), scale, scale * free.of_rates)

    # The rest is of the contact that approaches fastest, and each other one.
    parting = (scale * rates)[:count]
    struck = jnp.argmin(jnp.where(fired, parting, jnp.inf))
    approach = -parting[struck]
    is_other = now.touches & (jnp.arange(count, dtype=struck.dtype) != struck)
    cosines = -scale[struck] * scale[:count] * (response.rows[:count] @ response.effects[:, struck])
    is_slow = approach < _RATTLE * (scale[:count] * now.rest_speed)[struck]
    rattles = is_slow & (abs(cosines) > tolerance(cosines))

    restitution = eq.coefficient(at, "restitution")
    restitution = jnp.maximum(restitution, restitution[struck])
    mean = cosines * (1 + restitution) / 2
    larger = mean + jnp.sqrt(mean**2 - restitution)  # NaN if there is no fixed point.
    is_endless = (rates[:count] > now.rest_speed) & (parting < larger * approach)
    return (is_other & (rattles | is_endless)).any()
