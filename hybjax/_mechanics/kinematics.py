"""What positions and speeds alone say of the contacts: which touch, rest and slide."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.basis import Contacts, Mask, Rows, magnitude
from .._numerics.rows import RowLayout
from .._numerics.tolerances import tolerance
from .state import Coordinates
from .tolerances import CORNER, LEAST_SIZE, Sizes, is_buried, is_touching, sliding_speeds

# A speed below so many tolerances counts as rest. That is more than any reset leaves.
_REST_TOLERANCES = 4


class Kinematics(NamedTuple):
    """What positions and speeds say of each contact, before its force is known.

    Attributes:
        gap: the distance.
        sliding: the tangential speed, which in a plane is never negative.
        heading: its direction in a plane, or None.
        rest_speed: the normal speed up to which a contact rests.
        sliding_tolerance: the tangential speed that cannot be told from zero.
        pressure: the largest scaled free acceleration of any contact that touches.
        buried: those that are far beyond their zero, as an iterate of a search may be.
        touches: those whose gap counts as zero. A buried one does not touch.
        approaches: those that touch, and are closing too fast to rest.
        rests: those that touch, and neither part nor approach.
        slides: those whose tangential speed is more than rest.
        creeps: those that slide in a plane, and very slowly.
        barely_slides: those that slide so slowly that the removal of drift could stop them.
    """

    gap: Contacts
    sliding: Contacts
    heading: Any
    rest_speed: Contacts
    sliding_tolerance: Contacts
    pressure: Array
    buried: Mask
    touches: Mask
    approaches: Mask
    rests: Mask
    slides: Mask
    creeps: Mask
    barely_slides: Mask


def kinematics(
    layout: RowLayout, gap: Contacts, rates: Rows, sizes: Sizes, scale: Rows, scaled_free: Rows
) -> Kinematics:
    """Sorts the contacts. `scaled_free` is their acceleration if none acts, times the `scale`."""
    parting, sliding, sideways, _ = layout.split(rates)
    size = layout.split(sizes.rate)
    sliding_tolerance = tolerance(gap) * size.along
    slides = abs(sliding) > _REST_TOLERANCES * sliding_tolerance
    creeps = jnp.zeros_like(slides)
    heading = None
    if layout.tangents == 2:
        # The guards fire at these speeds, so a factor of two makes the next mode plain.
        stopped, creeping = sliding_speeds(size.along + size.across)
        speed = magnitude(sliding, sideways)
        slides = speed > 2 * stopped + magnitude(0 * speed, 0 * speed)
        creeps = slides & (speed < creeping / 2)
        heading = jnp.stack(
            [jnp.where(slides, sliding / speed, 1), jnp.where(slides, sideways / speed, 0)]
        )
        sliding = speed
        sliding_tolerance = tolerance(gap) * (size.along + size.across)

    buried = is_buried(gap, sizes.gap)
    touches = is_touching(gap, sizes.gap) & ~buried
    by_contact = jnp.stack(layout.split(abs(scaled_free))[:3])
    pressure = jnp.where(touches[None], by_contact, 0).max(initial=0)
    too_slow_to_hop = hop_speed(sizes.gap, pressure, scale[: len(gap)])
    rest_speed = _REST_TOLERANCES * tolerance(gap) * size.normal + too_slow_to_hop
    return Kinematics(
        gap=gap,
        sliding=sliding,
        heading=heading,
        rest_speed=rest_speed,
        sliding_tolerance=sliding_tolerance,
        pressure=pressure,
        buried=buried,
        touches=touches,
        approaches=touches & (parting < -rest_speed),
        rests=touches & (abs(parting) <= rest_speed),
        slides=slides,
        creeps=creeps,
        barely_slides=slides & (abs(sliding) < CORNER * (size.along + size.across)),
    )


def joint_rest_speed(v: Coordinates) -> float:
    """The speed up to which a joint is at rest."""
    return _REST_TOLERANCES * tolerance(v) * LEAST_SIZE


def hop_speed(gap_size: Contacts, pressure: Array, scale: Contacts) -> Contacts:
    """The speed `√(2 h a)` that lifts a contact by `h`, one tolerance, against `pressure / scale`.

    A slower contact rests. That is how piled-up bounces end.
    """
    return jnp.sqrt(2 * tolerance(gap_size) * gap_size * pressure / scale)
