"""The state machine of a guard: its states, its kinds, and what each reading does to them.

Every array here is over the components of the guard vector, and each component is a machine of its
own. Its *depth* is its value times its `side`, and so is positive where the trajectory is.

    state      in `GuardState`    meaning
    -------    ---------------    --------------------------------------------------------------
    idle       side == 0          it is not searched: it is a time that is known, or is not used
    on zero    slack > 0          it began on its zero, as after a bounce, and has not moved inside
    armed      slack == 0         it is inside, so its next root is a crossing
    crossed    crossed            the last flow ended at its root
    pending    pending            it has to fire, and waits for its turn

The first three exclude each other, as a slack matters only where there is a side. The last two are
flags beside those.

    from              when                                  to          rule
    --------------    ----------------------------------    --------    ------------------------
    any               it is inside, or heads in from zero   armed       `side_of`, `slack_of`
    any               it is read on its zero, or beyond     on zero     `side_of`, `slack_of`
    on zero           a step ends inside                    armed       `loop.flow._end_of`
    on zero, armed    a step holds its root                 crossed     `loop.landing.land`
    any but pending   a rule that `latches` holds           pending     `RULES`
    pending           it fires, or the next patch lacks it  not so      `after_jump`

A guard is *due* if it has to fire before the run flows on. `RULES` says when, with a row for each
kind. Only one guard fires in a turn, and then all are read again. So most kinds need no memory. But
a crossing or a tick could not be recognised after another guard's reset, and so it *latches*.

A new kind of guard needs a class in `_atlas.boundary`, a bit in `model.guards.Kind` and in the
masks beside that, its value in `model.entry`, and a row in `RULES`. If it is searched it needs
a side from `side_of`, and a look at `detect.with_flips` and `start.first_guards`. If it is a known
time it needs a place in `loop.epoch.horizon`. Whatever it remembers goes in `model.context`, which
derivatives pass through, and not in `GuardState`, which they do not.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..model.guards import SWITCH, TRIGGER, Kind
from .reading import Reading
from .state import GuardState

# A slack is at least this many times the smallest normal float, so it is never flushed to zero.
_LEAST_SLACK = 1e6


@dataclasses.dataclass
class Sighting:
    """A reading, beside what was known before it.

    Attributes:
        arrived: whether a flow has just ended here.
        where_holds: each trigger's `where`, on arrival.
    """

    old: GuardState
    reading: Reading
    arrived: Array
    where_holds: Array

    @cached_property
    def armed(self) -> Array:
        return self.old.slack == 0

    @cached_property
    def reached(self) -> Array:
        """The flow ended at its root, or ended for another reason just as it fell to zero."""
        depth = self.old.side * self.reading.value
        falls = self.old.side * self.reading.rate < 0
        at_root = self.armed & (depth <= self.reading.band) & falls
        return self.arrived & (self.old.crossed | at_root)

    @cached_property
    def residual(self) -> Array:
        """A guard that has just been reached lies on its zero, within twice what the root finder
        left. That holds through the jumps that follow, until the next arrival.
        """
        is_at_root = self.reached & ~self.old.discontinuous
        left = jnp.where(is_at_root, 2 * abs(self.reading.value), 0)
        return jnp.where(self.arrived, left, self.old.residual)

    @cached_property
    def band(self) -> Array:
        return jnp.maximum(self.reading.band, self.residual)

    @cached_property
    def wide_band(self) -> Array:
        return jnp.maximum(self.reading.wide_band, self.residual)


def leaves_patch(seen: Sighting) -> Array:
    """The flow has reached it, or a jump has put the state beyond it, or on it and heading out."""
    value = seen.reading.value
    heads_out = (value <= seen.band) & (seen.reading.heading < 0)
    return seen.reached | (value < -seen.wide_band) | heads_out


def crosses(seen: Sighting) -> Array:
    """The flow has brought it to zero from inside, in its direction and where it applies."""
    fires = seen.reached & seen.armed & is_directed(seen.old.side, seen.reading) & seen.where_holds
    ignored = seen.old.ignores_crossing
    return fires if ignored is None else fires & ~ignored


def has_expired(seen: Sighting) -> Array:
    """No time is left, however the run came here."""
    return seen.reading.value <= seen.reading.band


def ticks(seen: Sighting) -> Array:
    """The flow has stopped at its time. A run that starts on a tick has not."""
    return seen.arrived & has_expired(seen)


class Rule(NamedTuple):
    kinds: Kind
    is_due: Callable[[Sighting], Array]
    latches: bool


# The margin of a switch is a boundary, and a section is a trigger or a clock.
RULES = (
    Rule(Kind.BOUNDARY, leaves_patch, latches=False),
    Rule(TRIGGER, crosses, latches=True),
    Rule(Kind.CLOCK, ticks, latches=True),
    Rule(Kind.TIMER | Kind.SCHEDULED, has_expired, latches=False),
)


def is_directed(side: Array, reading: Reading) -> Array:
    """Whether a trigger fires on a crossing from this side."""
    return jnp.where(side > 0, reading.has(Kind.DOWN), reading.has(Kind.UP))


def side_of(seen: Sighting) -> Array:
    """A boundary's side is always 1, and that of a known time 0. A trigger's is its sign.

    On its zero a trigger has changed sides if the flow has just reached it, and otherwise takes the
    side that it is heading for.
    """
    reading = seen.reading
    before = jnp.where(seen.old.side == 0, 1, seen.old.side)
    headed_for = jnp.where(reading.heading == 0, before, reading.heading)
    side = jnp.where(abs(reading.value) <= seen.band, headed_for, jnp.sign(reading.value))
    side = jnp.where(seen.reached, -before, side)
    return jnp.where(reading.has(TRIGGER), side, reading.has(Kind.BOUNDARY).astype(side.dtype))


def slack_of(seen: Sighting, side: Array) -> Array:
    """Zero for a guard that is inside or clearly on its way in. For any other, how far it may sink
    before it counts as crossed, so that the next steps decide which way it goes.
    """
    depth = side * seen.reading.value
    heads_in = side * seen.reading.heading > 0
    is_inside = (depth > seen.band) | ((depth >= 0) & heads_in)
    least = jnp.finfo(depth.dtype).tiny * _LEAST_SLACK
    allowance = jnp.where(heads_in, seen.band, seen.wide_band) + least
    return jnp.where(is_inside, 0, jnp.maximum(-depth, 0) + allowance)


def still_ignored(seen: Sighting) -> Array | None:
    """A section is ignored until it is crossed, or the flow stops at anything but a switch."""
    if seen.old.ignores_crossing is None:
        return None
    at_switch = (seen.reached & seen.reading.has(SWITCH)).any()
    is_over = seen.reached | (seen.arrived & ~at_switch)
    return seen.old.ignores_crossing & ~is_over


def is_located(seen: Sighting, pending: Array) -> Array:
    """Whether it is at a root of its own, from which the event's time gets its derivative.

    Otherwise the event happens when it does because another has set it off. That is also taken to
    be so where its rate may be mere rounding, unless it was seen to cross.
    """
    reading = seen.reading
    from_inside = seen.reached & seen.armed
    has_rate = (reading.heading != 0) | from_inside | (reading.has(TRIGGER) & pending)
    on_zero = abs(reading.value) <= seen.wide_band
    return (from_inside & seen.old.discontinuous) | (on_zero & has_rate & (reading.rate != 0))


def has_jumped(seen: Sighting) -> Array:
    """After its switch has flipped: whether it is now across its zero, or rests exactly on it."""
    reading = seen.reading
    is_across = seen.old.side * reading.value < -seen.wide_band
    rests_on_zero = (reading.value == 0) & (reading.rate == 0) & seen.armed
    return is_across | rests_on_zero


def after_jump(guards: GuardState, fired: Array, forgotten: Array) -> GuardState:
    """What has fired is no longer pending. `forgotten` components are another guard's from now."""
    return guards._replace(
        pending=guards.pending & ~fired & ~forgotten,
        residual=jnp.where(forgotten, 0, guards.residual),
    )
