"""The motion between events: the states of a contact, the field, and the guards that end an epoch.

During an epoch each contact is in one of three states, which the `Basis` records.

    state      closed  direction  what the field keeps         its force
    open       no                 nothing                      none
    sticking   yes     0          gap = 0, sliding speed = 0   inside Coulomb's cone
    slipping   yes     ±1         gap = 0                      on the cone's edge, against direction

The guards watch the inequalities that those states need. The resets are in `impacts`.

    boundary  watches   fires when                       reset         as a rule leads to
    impact    open      the gap falls to zero            strike        a rebound, or closed
    liftoff   closed    the normal force falls to zero   pass_event    open
    slip      sticking  the force leaves the cone        pass_event    slipping
    stick     slipping  the sliding speed falls to zero  come_to_rest  sticking, or slipping back
    corner    closed    the gap or a rate jumps          pass_event    open, or an impact
    jam       sticking  it slides, at infinite friction  stop_sliding  sticking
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

What rounding cannot decide is settled by hysteresis. Each guard has an offset, so that one which
begins on its zero fires a tolerance beyond it, where the next mode is plain.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._atlas.atlas import Enclosing
from .._atlas.filippov import Constrained
from .._compile import subroutine
from .._numerics.derivatives import frozen
from . import equations as eq
from .complementarity import Basis, Reaction, cone_margins, reaction_solver
from .equations import Contacts, Coordinates, Mask, Mechanism, MechanismState
from .mode import ContactMode, definiteness, departure, mode_at
from .projection import without_drift
from .tolerances import Sizes


class EpochArgs(Enclosing):
    """What `on_entry` returns: the `args` of the patch's functions during one epoch."""

    mechanism: Mechanism
    chosen: ContactMode

    @property
    def mode(self) -> ContactMode:
        """`chosen`, frozen. It has no derivative, and saying so here spares the code for one."""
        return frozen(self.chosen)

    def state(self, t: Array, y: PyTree) -> MechanismState:
        return MechanismState.of(self.mechanism, self.args, t, y)


class Enter(eqx.Module):
    """The patch's `on_entry`. It alone holds the mechanism, so each parameter is one leaf."""

    mechanism: Mechanism

    def __call__(self, t: Array, y: PyTree, args: Any) -> EpochArgs:
        at = MechanismState.of(self.mechanism, args, t, y)
        return EpochArgs(args, self.mechanism, mode_at(frozen(at)))


@subroutine
def accelerate(at: MechanismState, basis: Basis) -> tuple[Coordinates, Reaction]:
    """`v'`, and the forces of the contacts."""
    response, free = eq.dynamics(at)
    reaction = reaction_solver(basis, response)(free.of_rates)
    return free.of_v + reaction.of_v, reaction


class Field(Constrained):
    """Lagrange's equations, with the forces of the closed contacts."""

    def __call__(self, t: Array, y: PyTree, epoch: EpochArgs) -> PyTree:
        at = epoch.state(t, y)
        acceleration, _ = accelerate(at, epoch.mode.basis)
        return at._replace(q=at.v, v=acceleration).as_pytree(y)

    def project(self, t: Array, y: PyTree, args: EpochArgs) -> PyTree:
        mode = args.mode
        return without_drift(args.state(t, y), mode.basis, mode.reach).as_pytree(y)

    def attract(self, t: Array, y: PyTree, args: EpochArgs) -> PyTree:
        mode = args.mode
        any_distance = Sizes(mode.reach.gap + jnp.inf, mode.reach.rate + jnp.inf)
        return without_drift(args.state(t, y), mode.basis, any_distance).as_pytree(y)


def _watching(watched: Mask, guard: Contacts) -> Contacts:
    """The guard of the contacts that are watched. The others get 1, and so never fire."""
    return jnp.where(watched, guard, 1)


def impact_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The gaps of the open contacts. A closed one gets 1."""
    mode = epoch.mode
    gap = eq.gaps(epoch.state(t, y))
    return jnp.where(mode.basis.closed, 1, gap + mode.offsets.impact)


def liftoff_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The normal forces of the closed contacts."""
    mode = epoch.mode
    _, reaction = accelerate(epoch.state(t, y), mode.basis)
    normal, _ = mode.basis.split(reaction.unknowns)
    return _watching(mode.basis.closed, normal + mode.offsets.liftoff)


def slip_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """How far the force of each sticking contact is inside its cone."""
    mode = epoch.mode
    at = epoch.state(t, y)
    friction = eq.coefficient(at, "friction")
    _, reaction = accelerate(at, mode.basis)
    inside_cone = cone_margins(mode.basis, friction, reaction.forces)
    return _watching(mode.basis.sticks, inside_cone + mode.offsets.slip)


def stick_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """The sliding speeds of the slipping contacts. One that has no `slip` never sticks."""
    mode = epoch.mode
    _, sliding = mode.basis.split(eq.rates(epoch.state(t, y)))
    speed = mode.basis.direction * sliding
    return _watching(mode.basis.slips & mode.rough, speed + mode.offsets.stick)


def corner_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Contacts:
    """It jumps below zero where a closed contact's gap or slip has a step or a kink."""
    mode = epoch.mode
    return mode.offsets.corner - departure(epoch.state(t, y), mode.basis, mode.reach)


def singular_guard(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """Positive while the mass matrix is definite. `time_to_jam` sees to one that began singular."""
    mode = epoch.mode
    mass, _ = eq.mass_and_bias(epoch.state(t, y))  # The other guards have made this very call.
    return jnp.where(mode.regular, definiteness(mass, mode.masses), 1)


def time_to_jam(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    """The duration of the timer `"jam"`: zero if this epoch cannot flow, and else infinite.

    It cannot if its mode is a failure, or if infinite friction has to stop a sliding contact first.
    """
    mode = epoch.mode
    must_stop = (mode.basis.sticks & mode.slides).any()
    can_flow = mode.solved & mode.regular & mode.valid & ~must_stop
    return jnp.where(can_flow, jnp.inf, 0)
