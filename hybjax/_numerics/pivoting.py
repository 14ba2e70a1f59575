"""Which constraints act: the complementarity problem of `reactions`, by principal pivoting.

Each pivot solves for some states, and changes those whose law the solution breaks:

    a constraint that    is at fault if                        and then
    -----------------    ----------------------------------    ----------------------------------
    is open              it penetrates                         closes
    slips                it pulls                              opens
    slips from rest      it moves against its direction        sticks
                         it has a force across its heading     takes a step of Newton's method
    sticks               its force leaves the cone             slips
    holds                its force passes the limit            gives way
    gives way            it moves against its side             holds

Once none is at fault, a contact that slips and does move loses its static friction.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .._compile import subroutine
from .basis import Basis, Contacts, Mask, Response, Rows, States, row_scale
from .factors import basis_of, independent_basis
from .lockstep import select
from .reactions import cone_margins, interval_margins, lean_of, react, relinearised
from .rows import ByRow
from .tolerances import precision, tolerance

# Forces may exceed the free ones by `1 / eps` to this power: 2e6 in float64, and 600 in float32.
_LARGEST = 0.4

# A guard fires once a force is a whole tolerance out of bounds. The search accepts only this share
# of one, so after the event it cannot choose the same states again.
_ACCEPTED = 0.25

# The first pivots change every constraint that is at fault, which as a rule ends the search.
_BLOCK_PIVOTS = 6
# Then come rounds that change one at a time, with so many pivots for each. Each round begins from
# scrambled states, as friction can lead a search in circles.
_ROUNDS = 40
_PIVOTS_PER_CONSTRAINT = 4
# In the course of those rounds the tolerance grows by this factor, for ill-conditioned problems.
_RELAXATION = 100.0
# Odd multipliers that scramble the bits of a count.
_SCRAMBLERS = 0x9E3779B1, 0x85EBCA6B
# After each pivot, headings get at most so many steps of Newton's method.
_NEWTON_STEPS = 6
# They have settled when no force leans from its heading by more than `eps` to this power.
_HEADING = 1 / 3


def largest_force(size: Array) -> Array:
    """Friction can make the matrix singular, as in a wedge, and then only rounding bounds the
    forces. One that is beyond this is no solution.
    """
    return size * precision(size) ** -_LARGEST


def most_lean(like: Array) -> float:
    """How far a force may lean from a heading that is held. Its size errs by half the square."""
    return precision(like) ** (_HEADING / 2)


class Complementarity(NamedTuple):
    """A problem.

    Attributes:
        free: `b`.
        size: of the scaled terms from which that was computed, and so of its rounding error.
        candidates: the contacts that may close.
        first: the states that are tried first. Friction can allow several solutions, and this
            decides. A contact whose `direction` is not 0 there has to slip that way if it closes.
        least_give: the least `give` of a contact that slips from rest.
        looseness: a factor on the tolerance of the laws.
    """

    response: Response
    free: Rows
    size: Array
    candidates: Mask
    first: States
    least_give: Any = 0.0
    looseness: Any = 1.0

    @property
    def may_stick(self) -> Mask:
        return self.first.direction == 0


class _Pivoting(NamedTuple):
    """The `states` to try next, and the `basis` that was tried last, with whether it `solved`.

    `steps` counts those of Newton's method since the last pivot.
    """

    states: States
    basis: Basis
    solved: Array
    pivots: Array
    steps: Array


class _Candidate(NamedTuple):
    """The solution for some states, in scaled rows along and across the headings.

    Attributes:
        inside_cone, inside_limits, lean: as in `reactions`.
        small: what counts as zero.
        is_finite: whether the forces are within `largest_force`.
        turned: the states after a step of Newton's method, if there are headings.
    """

    rates: ByRow
    unknowns: ByRow
    inside_cone: Contacts
    inside_limits: Array
    lean: Contacts
    small: Array
    is_finite: Array
    turned: States


@subroutine
def choose_states(problem: Complementarity) -> tuple[Basis, Bool[Array, ""]]:
    """The constraints' states, and whether they solve the problem. If not, all contacts are open.

    No contact closes unless one has to. The result has no derivative.
    """
    count = problem.candidates.sum(dtype=jnp.int32) + problem.response.layout.intervals
    round_length = _PIVOTS_PER_CONSTRAINT * (count + 1)
    most = _BLOCK_PIVOTS + _ROUNDS * round_length

    def pivot(now: _Pivoting) -> _Pivoting:
        basis = basis_of(now.states, problem.response)
        relaxed = 1 + _RELAXATION * (now.pivots.astype(basis.scale.dtype) / most) ** 2
        trial = _try(problem, basis, relaxed)
        faults, mended = _violations(problem, now.states, trial)
        veers, turned = _headings_after(problem, now.states, trial, relaxed)
        pivoted = _pivoted(problem, turned, mended, faults, now.pivots, round_length)

        # One change at a time needs the others' headings to have settled.
        is_patient = (now.pivots >= _BLOCK_PIVOTS) | ~faults.any()
        waits = veers & is_patient & (now.steps < _NEWTON_STEPS)
        is_lawful = ~veers & ~faults.any()
        breaks_away, states = _breaking_away(
            select(waits | is_lawful, turned, pivoted), trial, is_lawful
        )
        steps = jnp.where(waits, now.steps + 1, 0)
        return _Pivoting(states, basis, is_lawful & ~breaks_away, now.pivots + ~waits, steps)

    given = problem.first
    first = given._replace(
        closed=problem.candidates & given.closed, direction=_default_direction(problem, 1)
    )
    all_open = independent_basis(
        given._replace(closed=jnp.zeros_like(given.closed)), problem.response
    )
    start = _Pivoting(first, all_open, _needs_no_force(problem), jnp.int32(0), jnp.int32(0))
    last = lax.while_loop(lambda now: ~now.solved & (now.pivots < most), pivot, start)
    return select(last.solved, last.basis, all_open), last.solved


def _needs_no_force(problem: Complementarity) -> Array:
    """Whether there are no intervals, and no candidate would penetrate if all stayed open."""
    layout = problem.response.layout
    if layout.intervals:
        return jnp.array(False)
    parting = layout.split(row_scale(problem.response) * problem.free).normal
    small = _ACCEPTED * tolerance(parting) * problem.size
    return ~(problem.candidates & (parting < -small)).any()


def _try(problem: Complementarity, basis: Basis, relaxed: Array) -> _Candidate:
    response = problem.response
    reaction = react(basis, response, problem.free)
    unknowns = reaction.unknowns
    is_finite = (abs(unknowns) <= largest_force(problem.size)).all()
    size = problem.size + jnp.where(is_finite, abs(unknowns).max(), 0)
    rates = basis.scale * basis.turned(response.rows @ reaction.of_v + problem.free)
    turned = basis.states
    if turned.heading is not None:
        turned = relinearised(basis, response, reaction, problem.free, problem.least_give)
    return _Candidate(
        rates=basis.layout.split(rates),
        unknowns=basis.layout.split(unknowns),
        inside_cone=cone_margins(basis, response, reaction.forces),
        inside_limits=interval_margins(basis, response, reaction.forces),
        lean=lean_of(basis, response, unknowns),
        small=_ACCEPTED * tolerance(size) * jnp.maximum(relaxed, problem.looseness) * size,
        is_finite=is_finite,
        turned=turned,
    )


def _violations(problem: Complementarity, now: States, trial: _Candidate) -> tuple[Array, States]:
    """The contacts and then the intervals that are at fault, and the states to try instead."""
    faults, mended = _of_contacts(problem, now, trial)
    limits = problem.response.limits
    if limits is None:
        return faults, mended
    rates = trial.rates.intervals
    # Redundant rows may ask for more than can be had. Then one that is left moving gives way.
    dragged = now.holds & (abs(rates) > trial.small)
    gives_way = dragged | (now.holds & ~(trial.inside_limits >= -trial.small))
    catches = now.sides * rates < -trial.small
    sides = jnp.where(gives_way, _sign(jnp.where(dragged, rates, -trial.unknowns.intervals)), 0)
    sides = jnp.where(jnp.isinf(limits), 0, sides)
    faults = jnp.concatenate([faults, gives_way | catches])
    return faults, mended._replace(sides=sides.astype(now.sides.dtype))


def _of_contacts(problem: Complementarity, now: States, trial: _Candidate) -> tuple[Mask, States]:
    small = trial.small
    parting, sliding, sideways, _ = trial.rates
    pulls = ~(trial.unknowns.normal >= -small)

    penetrates = problem.candidates & (parting < -small)
    # Here too, a redundant row that is left moving gives way.
    opens = (now.slips & (pulls | ~trial.is_finite)) | (now.closed & (parting > small))
    dragged = now.sticks & (abs(sliding) + abs(sideways) > small)
    yields = dragged | (now.sticks & ((trial.inside_cone < -small) | pulls))
    catches = now.slips & problem.may_stick & (now.direction * sliding < -small)
    faults = penetrates | opens | yields | catches

    # One that yields slips the way that it is dragged, or else against its force of friction.
    away = _sign(jnp.where(dragged, sliding, -trial.unknowns.along))
    afresh = _sign(sliding)
    mended = now._replace(closed=~opens)
    if now.heading is not None:  # There the heading says which way.
        away = afresh = jnp.ones_like(away)
        leans = (trial.lean > most_lean(small) / 2) & (abs(trial.unknowns.across) > small)
        loses_grip = now.slips & ~problem.may_stick & (now.give < 1)
        loses_grip &= leans | (sliding < -small)
        faults |= loses_grip
        mended = _with_headings(mended, trial.turned, problem.may_stick)
        mended = mended._replace(give=jnp.where(loses_grip, 1, mended.give))
    direction = jnp.where(now.closed & ~catches, now.direction, _default_direction(problem, afresh))
    return faults, mended._replace(direction=jnp.where(yields, away, direction))


def _with_headings(states: States, new: States, chosen: Mask) -> States:
    heading = jnp.where(chosen[None], new.heading, states.heading)
    return states._replace(heading=heading, give=jnp.where(chosen, new.give, states.give))


def _headings_after(
    problem: Complementarity, now: States, trial: _Candidate, relaxed: Array
) -> tuple[Array, States]:
    """Whether a contact that slips from rest misses its heading, and the states with new ones."""
    if now.heading is None:
        return jnp.array(False), now
    from_rest = now.slips & problem.may_stick
    misses = trial.lean > relaxed * precision(relaxed) ** _HEADING
    misses &= abs(trial.unknowns.across) > trial.small
    # With a `give` of 1 there is no force across, however wrong the heading is.
    misses |= (now.give == 1) & (trial.turned.give < 1 - precision(relaxed) ** _HEADING)
    return (from_rest & misses).any(), _with_headings(now, trial.turned, from_rest)


def _breaking_away(states: States, trial: _Candidate, is_lawful: Array) -> tuple[Array, States]:
    """A contact that is at its limit keeps its static friction if the others hold it still."""
    if states.is_static is None:
        return jnp.array(False), states
    moves = states.slips & (states.direction * trial.rates.along > trial.small)
    loses = is_lawful & states.is_static & moves
    return loses.any(), states._replace(is_static=states.is_static & ~loses)


def _pivoted(
    problem: Complementarity,
    now: States,
    mended: States,
    faults: Array,
    pivots: Array,
    round_length: Array,
) -> States:
    """The states with all faults mended, or after the first pivots just one.

    The first round changes the first that is at fault. That is Murty's method, which is sure to end
    if there is no friction. Later rounds begin at random, and choose at random.
    """
    count = pivots - _BLOCK_PIVOTS
    order = jnp.arange(len(faults), dtype=jnp.int32)
    noise = _scrambled(pivots, len(faults))
    rank = jnp.where(count < round_length, -order, noise)
    chosen = order == jnp.argmax(jnp.where(faults, rank, -len(faults)))
    changes = faults & (chosen | (count < 0))

    contacts = len(now.closed)
    of_contacts = jax.tree.map(
        lambda new, old: jnp.where(jnp.broadcast_to(changes[:contacts], new.shape), new, old),
        mended._replace(sides=None),
        now._replace(sides=None),
    )
    sides = None if now.sides is None else jnp.where(changes[contacts:], mended.sides, now.sides)
    states = of_contacts._replace(sides=sides)
    restarts = (count > 0) & (count % round_length == 0)
    return select(restarts, _at_random(problem, states, noise[:contacts]), states)


def _at_random(problem: Complementarity, states: States, noise: Array) -> States:
    """With contacts that are closed, and slip, in any way that the problem allows."""
    way = noise % 3 - 1 if states.heading is None else jnp.minimum(noise % 3, 1)
    way = jnp.where(way == 0, _default_direction(problem, 1), way)
    direction = jnp.where(problem.may_stick, way, problem.first.direction)
    if states.heading is not None:
        angle = (noise >> 8).astype(states.heading.dtype)
        turned = states._replace(
            heading=jnp.stack([jnp.cos(angle), jnp.sin(angle)]), give=0 * angle + 0.5
        )
        states = _with_headings(states, turned, problem.may_stick)
    return states._replace(closed=problem.candidates & (noise % 2 == 0), direction=direction)


def _default_direction(problem: Complementarity, way: ArrayLike) -> Contacts:
    """The `direction` of a contact that closes: its given one, which is 0 if it may stick.

    One with no friction slips this `way` instead. Sticking would hold it still whatever perturbs
    it, and so falsify the derivatives.
    """
    is_smooth = problem.may_stick & (problem.first.friction(problem.response) == 0)
    return jnp.where(is_smooth, way, problem.first.direction)


def _sign(x: Array) -> Array:
    """-1 or 1, and never the 0 that means sticking."""
    return jnp.where(x < 0, -1, 1)


def _scrambled(count: Array, size: int) -> Array:
    """Whole numbers that look random, and are the same on every run."""
    x = count.astype(jnp.uint32) * size + jnp.arange(size, dtype=jnp.uint32)
    for factor in _SCRAMBLERS:
        x = x * jnp.uint32(factor)
        x = x ^ (x >> 15)
    return (x >> 1).astype(jnp.int32)
