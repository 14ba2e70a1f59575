"""The flip of a switch in a field: the motion crosses its surface, or sticks to it.

As a rule the switches on the root's surface flip, and that is all. But if the field across leads
back, or other surfaces meet here, or the motion slides already, all those surfaces get a slot, and
`pivoting` gives each a side:

    the surface                       if it holds    if near          if across
    ------------------------------    -----------    -------------    ---------------------------
    the root's, or one that slides    slides         is free, near    is free, across
    any other that meets here         slides         is free, near    stays near, for a later turn

The last has its own turn as it has its own saltation matrix. Sticking needs none, as the projection
onto the surface has the same derivative.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics.basis import Basis, States, row_scale
from ..._numerics.lockstep import select
from ..._numerics.pivoting import Complementarity, choose_states
from ..._numerics.reactions import react
from ..._numerics.tolerances import ERROR_GROWTH, precision, tolerance
from .holding import Arguments
from .mixture import (
    MOST_COUPLED,
    NEWTON_STEPS,
    Side,
    as_intervals,
    at_corners,
)
from .settling import Crossing, continuity
from .sliding import SwitchedField
from .surfaces import Normals, both_sides, normals_of, orientations


class Flip(NamedTuple):
    """The new side, whether the field is continuous, and the offsets of the function's margins."""

    side: Side
    is_kink: Array
    offsets: Array


def flip(field: SwitchedField, side: Side, at: Arguments, crossing: Crossing) -> Flip:
    """`crossing` is over all the field's margins, its exits too.

    The margins on the root's surface flip together, as the field with only some of them flipped is
    never met. The others flip in later turns. If no margin is at its root, all that fired flip.
    """
    fn = field.fn
    own = crossing.within(slice(0, len(fn.owners)))
    is_root = np.arange(len(fn.owners)) == crossing.root
    has_root = crossing.root < len(crossing.fired)
    if not field.capacity:
        flipped = fn.settled(fn.flipped(side.held, at, own.fired & (is_root | ~has_root)), at)
        return Flip(Side.free(flipped, 0), *continuity(fn, side.held, flipped, at, own))

    normals = normals_of(fn, side.held, at)
    is_here = (own.on_zero | own.fired) & (side.slots[fn.owners] < 0)
    orientation = jnp.where(is_here & is_root.any(), orientations(normals, normals[own.root]), 0)
    orientation = jnp.where(is_root | (own.fired & ~has_root), 1, orientation)
    near, across = both_sides(fn, side.held, at, orientation)
    across = _with_consequences(field, side, across, at, is_root)
    is_kink, offsets = continuity(fn, side.held, across, at, own)
    crosses = side._replace(held=across, across=jnp.where(side.slots < 0, across, side.across))

    others = is_here & (orientation == 0) & (normals != 0).any(1)
    others &= own.fired.any() & (is_root.any() | ~has_root)  # What has left by an exit stays out.
    meeting = _Meeting(own, near, across, normals, others)
    may_stick = is_root.any() & (field.may_slide & (orientation != 0)).any() & ~is_kink
    may_stick &= ~side.occupied.all()
    beyond = field.value(fn.with_nested_free(across, side.held), at)
    leads_back = field.rates(side.held, at, beyond)[1][own.root] > 0

    def contest() -> tuple[Side, Array]:
        slot = jnp.where(may_stick, _vacant_slot(side), -1)
        seated = _seated(field, select(may_stick, side, crosses), at, meeting, slot, ~leads_back)
        exits = crossing.fired[len(fn.owners) :].reshape(2, -1)
        first = jnp.where(exits[0], 1, jnp.where(exits[1], -1, 0))
        sides, seated, solved = _chosen_sides(field, seated, at, first, slot)
        is_settled = (side.slots >= 0) | (near != across)
        new = _released(seated, sides, crosses.held, is_settled)
        # The other surfaces may keep a margin that is let go on its zero, where rounding must not
        # flip it.
        is_let_go = ((seated.slots >= 0) & (new.slots < 0))[fn.owners]
        bands = ERROR_GROWTH * fn.of_switches(own.bands)[fn.owners]
        may_rest = is_let_go & new.is_sliding
        return select(solved, (new, jnp.where(may_rest, bands, offsets)), (crosses, offsets))

    is_contested = side.is_sliding | (may_stick & (leads_back | (others & field.may_slide).any()))
    new, new_offsets = lax.cond(is_contested, contest, lambda: (crosses, offsets))
    return Flip(new, is_kink & ~side.is_sliding, new_offsets)


def _with_consequences(
    field: SwitchedField, side: Side, flipped: Array, at: Arguments, is_root: Array
) -> Array:
    """The outcomes with all that follows at this instant.

    A margin that rested on zero until now, and falls through it with the root's, flips with it. So
    the motion can slide on the edge of a dead zone.
    """
    fn = field.fn
    if not fn.may_rest.any():
        return flipped
    velocity = field.value(side.held, at)
    old, old_rates = field.rates(side.held, at, velocity)
    new, new_rates = field.rates(flipped, at, velocity)
    root = jnp.argmax(is_root)
    # It reaches zero no later than the root's does, give or take a factor of two for rounding.
    soon_enough = new * abs(old_rates[root]) <= -2 * new_rates * abs(old[root])
    is_set_off = fn.resting(side.held, at) & (new_rates < 0) & soon_enough
    is_free = side.slots[fn.owners] < 0
    settled = fn.settled(fn.flipped(flipped, at, is_set_off & is_free), at)
    return jnp.where(side.slots < 0, settled, flipped)


# Giving each surface a slot.


class _Meeting(NamedTuple):
    """The outcomes on each side of the root's surface, and the `others` among the margins here."""

    crossing: Crossing
    near: Array
    across: Array
    normals: Normals
    others: Array


def _vacant_slot(side: Side) -> Array:
    return jnp.argmin(side.occupied).astype(jnp.int32)


def _with_surface(side: Side, near: Array, across: Array, slot: Array, leader: Array) -> Side:
    """The switches whose two outcomes differ go into this slot. With -1, nothing changes."""
    lies_on = (near != across) & (slot >= 0)
    return side._replace(
        held=jnp.where(lies_on, near, side.held),
        across=jnp.where(lies_on, across, side.across),
        slots=jnp.where(lies_on, slot, side.slots),
        leaders=jnp.where(np.arange(len(side.leaders)) == slot, leader, side.leaders),
    )


def _seated(
    field: SwitchedField, side: Side, at: Arguments, meeting: _Meeting, slot: Array, passes: Array
) -> Side:
    """With the root's surface in the `slot`, and all others that meet here in slots of their own.

    `passes` says that the root's switches cannot hold the motion by themselves.
    """
    fn = field.fn
    crossing = meeting.crossing
    side = _with_surface(side, meeting.near, meeting.across, slot, crossing.root)
    if len(side.leaders) == 1:
        return side
    carried = jnp.where(passes & (slot >= 0), _carried(field, side, at, meeting, slot), 0)
    side = _with_surface(side, *both_sides(fn, side.held, at, carried), slot, crossing.root)

    def seat_one(carry: tuple[Side, Array]) -> tuple[Side, Array]:
        side, waiting = carry
        leader = jnp.argmax((waiting & field.may_slide) * (1 + crossing.fired)).astype(jnp.int32)
        orientation = jnp.where(waiting, orientations(meeting.normals, meeting.normals[leader]), 0)
        orientation = orientation.at[leader].set(1)
        # A motion that rests on the surface itself, as on `sign(0)`, keeps the field there.
        stays = (orientation < 0).any() & ~crossing.fired[leader]
        slot = jnp.where(stays, -1, _vacant_slot(side))
        side = _with_surface(side, *both_sides(fn, side.held, at, orientation), slot, leader)
        return side, waiting & (orientation == 0)

    def goes_on(carry: tuple[Side, Array]) -> Array:
        side, waiting = carry
        return (waiting & field.may_slide).any() & ~side.occupied.all()

    waiting = meeting.others & (side.slots[fn.owners] < 0)
    return lax.while_loop(goes_on, seat_one, (side, waiting))[0]


def _carried(
    field: SwitchedField, side: Side, at: Arguments, meeting: _Meeting, slot: Array
) -> Array:
    """The orientation of each margin that the root's surface carries, and 0 for any other.

    Under `x'' = -a sign x - b sign x'` the flips pile up at the origin. No switch acts on the rate
    of `x`, which is the margin of `x'`, so `x` stays at zero while that does. The two switches then
    count as lying on one surface, and hold the motion together.
    """
    root_crossed = np.arange(len(side.leaders)) == slot
    all_flipped = jnp.where(side.slots == slot, side.across, side.held)
    all_flipped = field.fn.flipped(all_flipped, at, meeting.others)
    near = field.value(side.held, at)
    jump = field.at_corner(side, at, root_crossed) - near
    step = math.sqrt(precision(jump)) * (abs(at.y).max() + 1) / abs(jump).max()
    beside = at._replace(y=at.y + step * jump)

    _, rates = field.rates(side.held, at, near)
    _, rates_flipped = field.rates(side.held, at, field.value(all_flipped, at))
    _, rates_beside = field.rates(side.held, beside, field.value(side.held, beside))
    pull = rates_beside - rates
    is_carried = meeting.others & (abs(rates) + abs(rates_flipped) < abs(pull))
    return jnp.where(is_carried, jnp.sign(pull), 0).astype(jnp.int32)


# Giving each slot a side: 0 if it holds, 1 for near and -1 for across.


def _chosen_sides(
    field: SwitchedField, side: Side, at: Arguments, exits: Array, root_slot: Array
) -> tuple[Array, Side, Array]:
    """Each slot's side, the `Side` with what that shows, and whether there is a solution.

    `exits` are the sides of the slots whose exit has fired, and 0 for the others.
    """
    is_coupled = _coupled(field, side, at)
    _, rates = field.expansions(side._replace(coupled=_listed(is_coupled)), at)
    half = jnp.where(side.occupied, 0.5, 0).astype(at.y.dtype)

    # A surface has a choice only if crossing it turns the motion back.
    has_choice = side.occupied & (exits == 0) & (jnp.diagonal(rates.slopes(half)) > 0)
    falls = (rates.at(half) < 0) | (np.arange(len(half)) == root_slot)
    fixed = jnp.where(exits == 0, jnp.where(falls & side.occupied, -1, 1), exits)
    first = States.of_intervals(jnp.where(has_choice, 0, fixed).astype(half.dtype))

    def solve(now: _Sharing) -> _Sharing:
        """The problem is linear, or else this is a step of Newton's method."""
        response = as_intervals(rates, now.shares)
        response = response._replace(rows=jnp.where(has_choice[:, None], response.rows, 0))
        free = jnp.where(has_choice, rates.at(now.shares), 0) + response.rows @ (0.5 - now.shares)
        size = (row_scale(response) * (abs(free) + response.diagonal)).max()
        basis, solved = choose_states(Complementarity(response, free, size, first.closed, first))
        shares = 0.5 + react(basis, response, free).forces
        is_final = rates.is_affine | (abs(shares - now.shares).max() <= tolerance(shares))
        goes_on = solved & ~is_final & (now.steps < NEWTON_STEPS)
        return _Sharing(
            shares, basis.states.sides, _is_redundant(basis), solved, goes_on, now.steps + 1
        )

    yes = jnp.array(True)
    found = lax.while_loop(
        lambda x: x.goes_on, solve, _Sharing(half, first.sides, yes, yes, yes, jnp.int32(0))
    )
    is_coupled &= found.sides == 0
    side = side._replace(coupled=_listed(is_coupled), is_redundant=found.is_redundant)
    return found.sides, side, found.solved & (is_coupled.sum() <= MOST_COUPLED)


class _Sharing(NamedTuple):
    shares: Array
    sides: Array
    is_redundant: Array
    solved: Array
    goes_on: Array
    steps: Array


def _is_redundant(basis: Basis) -> Array:
    """The trace of a projector is its rank."""
    count = len(basis.scale)
    return jnp.trace(basis.null_projector.reshape(count, count)) > (~basis.acts).sum() + 0.5


def _coupled(field: SwitchedField, side: Side, at: Arguments) -> Array:
    """The slots whose jump changes once others are crossed: the first, the last, or all. A few
    count as coupled anyway, as they may come to be.
    """
    count = len(side.leaders)
    if count < MOST_COUPLED:
        return side.occupied
    ranks = jnp.cumsum(side.occupied, dtype=jnp.int32)
    bases = jnp.stack([ranks < 0, ranks == 1, ranks == ranks[-1], ranks >= 0])
    corners = (bases[:, None] ^ np.eye(count + 1, count, -1, dtype=bool)[None]).reshape(-1, count)
    are_few = ranks[-1] < MOST_COUPLED
    needed = jnp.tile(jnp.append(True, side.occupied), len(bases)) & ~are_few
    fields = at_corners(lambda x: field.at_corner(side, at, x & side.occupied), corners, needed)

    by_base = fields.reshape(len(bases), count + 1, -1)
    jumps = (by_base[:, 1:] - by_base[:, :1]) * jnp.where(bases, -1, 1)[:, :, None]
    change = abs(jumps[1:] - jumps[:1]).max(0)
    differs = (change > tolerance(change) * abs(fields).max(0)[None]).any(1)
    return side.occupied & (are_few | differs)


def _listed(mask: Array) -> Array:
    """The first few indices in the mask, and then -1."""
    ranks = jnp.cumsum(mask, dtype=jnp.int32) - 1
    is_nth = mask[None] & (ranks[None] == np.arange(min(len(mask), MOST_COUPLED))[:, None])
    return jnp.where(is_nth.any(1), jnp.argmax(is_nth, 1), -1).astype(jnp.int32)


def _released(side: Side, sides: Array, before: Array, is_settled: Array) -> Side:
    """The slots that do not hold are vacated. Their switches take the outcomes of their side if
    this turn settles them, and else those from `before`.
    """
    of_switch = jnp.where(side.slots < 0, 1, sides[side.slots])
    taken = jnp.where(is_settled, jnp.where(of_switch > 0, side.held, side.across), before)
    holds = of_switch == 0
    return side._replace(
        held=jnp.where(holds, side.held, taken),
        across=jnp.where(holds, side.across, taken),
        slots=jnp.where(holds, side.slots, -1),
        leaders=jnp.where(sides == 0, side.leaders, -1),
    )
