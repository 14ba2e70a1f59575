"""The motion between events: the states of a contact, the field, and the guards that end an epoch.

During an epoch each contact is in one of three states, which the `Basis` records.

    state      closed  direction  what the field keeps         its force
    open       no                 nothing                      none
    sticking   yes     0          gap = 0, sliding speed = 0   inside Coulomb's cone
    slipping   yes     ±1         gap = 0                      on the cone's edge, against direction

In a plane a slipping contact has a heading. Its friction *follows* the sliding as that turns. But
one that slips from rest has no direction of sliding yet, so it *creeps*: it keeps the heading that
its first forces gave it, as if in a groove, until it has some speed or leans on the groove.

The guards watch the inequalities that those states need. The resets are in `impacts`.

    boundary  watches   fires when                       reset         as a rule leads to
    impact    open      the gap falls to zero            strike        a rebound, or closed
    liftoff   closed    the normal force falls to zero   pass_event    open
    slip      sticking  the force leaves the cone        pass_event    slipping
              creeping  it is fast, or leans too much    pass_event    following its sliding
    stick     slipping  the sliding speed falls to zero  come_to_rest  sticking, or slipping back
    corner    closed    the gap or a rate jumps          pass_event    open, or an impact
              closed    the force grows without bound    pass_event    a jam
              closed    it leaves a face or an edge      pass_event    the next one
              a joint   it gives way, or comes to rest   pass_event    moving, or stuck
    jam       (a timer) the epoch cannot flow            stop_sliding  an impulse, or a failure
    singular            the mass matrix is not definite                a failure

A reset changes only `(q, v)`. After every event `Enter` chooses the states of all contacts anew,
with `mode.mode_at`. So the mode is a function of `(t, q, v)` alone, and a run may start anywhere.

That choice cannot ask for exact zeros, so it has tolerances. Each is relative to the size of the
terms that cancel in a gap or a speed: see `tolerances`.

    a contact       if                                    because
    touches         its gap is at most one tolerance      an event leaves rounding in the gap
    rests           it touches, and is too slow to rise   piled-up bounces have to end
                    by a tolerance
    slides          its speed is over a few tolerances    a reset leaves less than that
    meets a corner  its gap or a rate is off by `CORNER`  drift is far less, and is projected away

What rounding cannot decide is settled by hysteresis. A contact's guard has an offset, so that
one which begins on its zero fires a tolerance beyond it, where the next mode is plain.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._atlas.atlas import Enclosing
from .._atlas.filippov import Constrained
from .._compile import subroutine
from .._numerics.basis import Basis, Contacts, Mask, magnitude
from .._numerics.derivatives import frozen
from .._numerics.pivoting import largest_force, most_lean
from .._numerics.reactions import Reaction, cone_margins, friction_along, interval_margins, react
from .._numerics.tolerances import precision
from . import equations as eq
from .mode import (
    ContactMode,
    departure,
    mode_at,
    sliding_along,
    squared_ratio,
)
from .projection import along_sliding, without_drift
from .source import Applied, EquationSource
from .state import Coordinates, Form, MechanismState
from .tolerances import CORNER, sliding_speeds, wedged_speed

# A guard fires at so many times the `largest_force`, so that the next mode is sure to refuse it.
_OVERLOAD = 8
# The share of a guard's offset beyond which its event has plainly come.
_MOST = 0.75

# The epoch whose integrand or boundary, of the user's, is being traced.
IN_EPOCH: contextvars.ContextVar["EpochArgs | None"] = contextvars.ContextVar("epoch", default=None)


class EpochArgs(Enclosing):
    """What `on_entry` returns: the `args` of the patch's functions during one epoch."""

    mechanism: EquationSource
    chosen: ContactMode
    form: Form = eqx.field(static=True)

    @property
    def mode(self) -> ContactMode:
        """`chosen`, frozen. It has no derivative, and saying so here spares the code for one."""
        return frozen(self.chosen)

    def state(self, t: Array, y: PyTree) -> MechanismState:
        return self.mode.held_in(self.mechanism.state(self.args, t, y, self.form))

    @contextlib.contextmanager
    def unwrapped(self) -> Iterator[Any]:
        token = IN_EPOCH.set(self)
        try:
            yield self.args
        finally:
            IN_EPOCH.reset(token)


class Enter(eqx.Module):
    """The patch's `on_entry`. It alone holds the mechanism, so each parameter is one leaf."""

    mechanism: EquationSource

    def __call__(self, t: Array, y: PyTree, args: Any) -> EpochArgs:
        at = self.mechanism.state(args, t, y)
        return EpochArgs(args, self.mechanism, mode_at(frozen(at)), at.form)


class Acceleration(NamedTuple):
    """`v'`, the contacts' forces, and what their guards need of those.

    Attributes:
        inside_cone, inside_limits, along: as in `reactions`.
        load: the square of the size of the free forces.
    """

    of_v: Coordinates
    reaction: Reaction
    inside_cone: Contacts
    inside_limits: Array
    along: Contacts
    load: Array


def accelerate(at: MechanismState, basis: Basis) -> Acceleration:
    """The engine writes out a subroutine that has a switch, so the user's force stays outside."""
    return _accelerate(at, basis, eq.applied(at))


@subroutine
def _accelerate(at: MechanismState, basis: Basis, applied: Applied) -> Acceleration:
    response, free = at.mechanism.dynamics(at, applied)
    basis = along_sliding(basis, at)
    reaction = react(basis, response, free.of_rates)
    pressures = jnp.where(basis.acts, basis.scale * free.of_rates, 0)
    return Acceleration(
        of_v=free.of_v + reaction.of_v,
        reaction=reaction,
        inside_cone=cone_margins(basis, response, reaction.forces),
        inside_limits=interval_margins(basis, response, reaction.forces),
        along=friction_along(basis, response, reaction.unknowns),
        load=free.square + pressures @ pressures,
    )


class Field(Constrained):
    """Lagrange's equations, with the forces of the closed contacts."""

    why_fixed: ClassVar[str] = (
        "A gap, a slip, a constraint or its inertia reads that, whose rate a mechanism cannot "
        "know. Only forces may follow such an input. Write a given motion in terms of `t`, or "
        "make what moves a coordinate of the same mechanism."
    )

    def surface(self, t: Array, y: PyTree, args: EpochArgs) -> PyTree:
        return args.mechanism.surface(args.state(t, y))

    def __call__(self, t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
        at = epoch.state(t, y)
        acceleration = accelerate(at, epoch.mode.basis).of_v
        return at._replace(q=at.mechanism.q_rate(at), v=acceleration).as_rate(y)

    def project(self, t: Array, y: PyTree, args: EpochArgs) -> PyTree:
        mode = args.mode
        return without_drift(args.state(t, y), mode.basis, mode.reach).as_pytree(y)

    def attract(self, t: Array, y: PyTree, args: EpochArgs) -> PyTree:
        mode = args.mode
        any_distance = jax.tree.map(lambda reach: reach + jnp.inf, mode.reach)
        return without_drift(args.state(t, y), mode.basis, any_distance).as_pytree(y)


def _watching(watched: Array, guard: Array) -> Array:
    """The guard of those that are watched. The others get 1, and so never fire."""
    return jnp.where(watched, guard, 1)


def impact_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The gaps of the open contacts. A closed one gets 1."""
    mode = epoch.mode
    at = epoch.state(t, y)
    offsets = at.of_all(mode.offsets.impact, 0 if at.slots is None else at.slots.allowance)
    return jnp.where(
        at.of_all(mode.basis.states.closed, False), 1, at.mechanism.all_gaps(at) + offsets
    )


def liftoff_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The normal forces of the closed contacts."""
    basis = epoch.mode.basis
    at = epoch.state(t, y)
    unknowns = basis.layout.split(accelerate(at, basis).reaction.unknowns)
    return at.of_all(
        _watching(basis.states.closed, unknowns.normal + epoch.mode.offsets.liftoff), 1
    )


def _follows(mode: ContactMode) -> Mask:
    """The contacts in a plane that are under way, and do not creep."""
    return mode.slides & (mode.basis.states.give == 1)


def _speeds(at: MechanismState, mode: ContactMode) -> tuple[Contacts, Contacts]:
    """Each contact's speed in its plane, and the size of that."""
    rates = at.layout.split(eq.rates(at))
    reach = at.layout.split(mode.reach.rate)
    # The reach is a share of the size, plus twice the speed at which sliding has stopped.
    size = (reach.along + reach.across) / (CORNER + 4 * math.sqrt(precision(at.q)))
    return magnitude(rates.along, rates.across), size


def slip_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """How far the force of each sticking contact is inside its cone, and how long one may creep."""
    mode = epoch.mode
    states = mode.basis.states
    at = epoch.state(t, y)
    found = accelerate(at, mode.basis)
    guard = _watching(states.sticks, found.inside_cone + mode.offsets.slip)
    if states.heading is None:
        return at.of_all(guard, 1)
    creeps = states.slips & mode.rough & ~_follows(mode)
    speed, size = _speeds(at, mode)
    _, fastest = sliding_speeds(size)
    across = at.layout.split(found.reaction.unknowns).across
    most_across = magnitude(most_lean(across) * found.along, mode.offsets.slip)
    used = squared_ratio(creeps, speed, fastest) + squared_ratio(creeps, across, most_across)
    return at.of_all(jnp.where(creeps, 1 - used, guard), 1)


def stick_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The sliding speeds of the slipping contacts. One that has no `slip` never sticks."""
    mode = epoch.mode
    at = epoch.state(t, y)
    guard = sliding_along(mode.basis, eq.rates(at)) + mode.offsets.stick
    if mode.basis.states.heading is not None:
        speed, size = _speeds(at, mode)
        found = accelerate(at, mode.basis)
        force = at.layout.split(found.reaction.unknowns).normal
        stopped = wedged_speed(size, force**2 / magnitude(found.load, 0 * found.load))
        guard = jnp.where(_follows(mode), speed - stopped, guard)
    return at.of_all(_watching(mode.basis.states.slips & mode.rough, guard), 1)


def corner_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """It jumps below zero where a closed contact's gap or slip has a step or a kink.

    An element for each interval follows those of the contacts. A constraint's can only be below
    zero at the start, as its drift is projected away.
    """
    mode = epoch.mode
    at = epoch.state(t, y)
    found = accelerate(at, mode.basis)
    guard = mode.offsets.corner - departure(at, mode.basis, mode.reach)
    if at.form.tangents:
        force = at.layout.split(found.reaction.unknowns).normal
        most = _OVERLOAD * largest_force(magnitude(found.load, 0 * found.load) ** 0.5)
        guard -= mode.offsets.corner * squared_ratio(mode.basis.states.slips, force, most)
    within = at.mechanism.within_features(at)
    if within is not None:
        guard = jnp.stack([guard, _watching(mode.basis.states.closed, within)]).min(0)
    parts = [at.of_all(guard, 1)]
    if at.form.constraints:
        parts.append(1 - squared_ratio(True, eq.constraints(at), mode.reach.constraint))
    if at.form.joints:
        sides = mode.basis.states.sides[at.form.constraints :]
        inside = found.inside_limits[at.form.constraints :] + mode.offsets.joints
        parts.append(at.mechanism.joint_guard(at, sides, inside))
    return jnp.concatenate(parts)


def has_passed_a_bound(at: MechanismState, mode: ContactMode, found: Acceleration) -> Array:
    """Whether a force is out of bounds by most of its guard's offset."""
    states = mode.basis.states
    normal = at.layout.split(found.reaction.unknowns).normal
    passed = states.closed & (normal < -_MOST * mode.offsets.liftoff)
    passed |= states.sticks & (found.inside_cone < -_MOST * mode.offsets.slip)
    if not at.form.joints:
        return passed.any()
    joints = slice(at.form.constraints, None)
    gives_way = states.holds[joints] & (found.inside_limits[joints] < -_MOST * mode.offsets.joints)
    return passed.any() | gives_way.any()


def singular_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """Positive while the mass matrix is definite. `time_to_jam` sees to one that began singular."""
    mode = epoch.mode
    return jnp.where(mode.regular, epoch.mechanism.definiteness(epoch.state(t, y), mode.masses), 1)


def time_to_jam(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """The duration of the timer `"jam"`: zero if this epoch cannot flow, and else infinite.

    It cannot if no forces obey the laws, or if the velocity breaks a constraint.
    """
    mode = epoch.mode
    at = epoch.state(t, y)
    can_flow = mode.solved & mode.regular & mode.valid
    if at.form.constraints:
        share = math.sqrt(precision(at.q)) / CORNER
        breaks = at.layout.split(abs(eq.rates(at)) > share * mode.reach.rate).intervals
        can_flow &= ~breaks[: at.form.constraints].any()
    return jnp.where(can_flow, jnp.inf, 0)
