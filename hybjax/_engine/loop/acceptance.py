"""What becomes of a step that has been tried. The first row that applies decides:

    the step                                        then
    --------------------------------------------    ---------------------------------------------
    is not finite, or leaves the chart              again, under a cap of a quarter of its length
    has too large an error                          again, at the length that the controller gives
    leaves the search for roots in doubt            again, under a cap of 0.45 of its length
    ends with a guard outside                       it holds a root, and the flow stops: `HIT`
    lets a guard sink from its zero, and is short   again, but longer
    (any other)                                     it is accepted, and the cap doubles

Each "again" counts as a failure. Limits on the failures in a row keep any of them from repeating
for ever.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..._numerics.tolerances import CLEAR_OF_ROUNDING
from ..events.search import Samples
from ..records.results import RESULTS, code
from ..stepping.hidden_jumps import Recent
from ..stepping.step_size import StepSize
from .epoch import AT_HORIZON, GOING, HIT, PAUSED, Epoch, Flow, Tried, budget

# Three limits on the failed attempts in a row. Each leaves room for the remedy of the one before.
# After the first, a step is no longer repeated just to time an event better, which as a rule takes
# two or three attempts.
MOST_RETRIES = 30
# After the second, the sign at a step's end overrules an inconclusive search. So many cuts by
# `_AFTER_DOUBT` take any step below the rounding of its first length.
_MOST_DOUBTS = 60
# After the third, the run has stalled.
_MOST_FAILURES = 100

# The cap after an inconclusive search, as a share of the step. It is not a half, so that the
# samples do not fall on the same phase again.
_AFTER_DOUBT = 0.45
# The same after a step that is not finite.
_AFTER_NAN = 0.25
# The cap grows by this factor with each accepted step, so it soon ceases to bind.
_CAP_GROWTH = 2
# A step is repeated at a greater length only if the controller allows so many times as much.
_MUCH_LONGER = 2

# A run has stalled if its steps fall to this fraction of the epoch's age,
_SHORTEST = 1e-15
# plus so many of the smallest normal float.
_LEAST_FLOATS = 1e3
# `_SHORTEST` is waived while each step covers this share of the distance to some guard.
_CLOSING = 1e-6


class Searched(NamedTuple):
    """The guards that end a step outside, whether any is in doubt, and whether any began on its
    zero and has sunk below that.
    """

    outside: Array
    doubtful: Array
    sinks: Array


class Decision(NamedTuple):
    """With none of the last three, the step is tried again shorter."""

    finite: Array
    accept: Array
    hit: Array
    retry_longer: Array


def decide(epoch: Epoch, now: Flow, tried: Tried, samples: Samples, found: Searched) -> Decision:
    size = now.size
    verdict = tried.verdict
    finite = jnp.isfinite(tried.y + tried.step.f).all() & ~jnp.isnan(verdict.dt)
    finite &= jnp.isfinite(samples.end + samples.middle).all()
    # If the step cannot be shortened, or has been too often, the guards' signs at its end decide.
    is_forced = (tried.dt <= epoch.shortest_step(now.at.clock)) | (size.failures > _MOST_DOUBTS)
    valid = (now.status == GOING) & finite & verdict.keep & (is_forced | ~found.doubtful)
    inside = valid & ~found.outside.any()
    # A guard that sinks from its zero, but not yet past its slack, may be leaving from the start
    # of this step. Accepting the step would make that event late, so a longer one is tried.
    is_limited = tried.ends_on_horizon | ~(tried.dt < size.cap)
    can_grow = ~is_limited & (verdict.dt > _MUCH_LONGER * tried.dt)
    longer = found.sinks & can_grow & (size.failures < MOST_RETRIES)
    return Decision(finite, inside & ~longer, valid & ~inside, inside & longer)


def next_step_size(
    epoch: Epoch, size: StepSize, tried: Tried, decision: Decision, going: Array
) -> StepSize:
    """A member that has hit a root keeps its size, to repeat that step."""
    dt = tried.dt
    verdict = tried.verdict
    updates = going & ~decision.hit
    # Unless the controller has refused the step, or a longer one is wanted, the cap shortens it.
    is_length_kept = verdict.keep & ~decision.retry_longer
    cap = jnp.where(is_length_kept, _AFTER_DOUBT * dt, size.cap)
    cap = jnp.where(decision.finite, cap, _AFTER_NAN * dt)
    cap = jnp.where(decision.accept, _CAP_GROWTH * size.cap, cap)
    # A tiny step at the cap is no real progress, so it does not clear the count of failures.
    # An implicit solver's iteration may need such steps, to enter a steep layer.
    tiny = epoch.system.eps ** (CLEAR_OF_ROUNDING if epoch.config.stepper.stiff else 1 / 2)
    crawls = (dt >= size.cap) & (dt <= tiny * tried.start.age)
    failures = jnp.where(decision.accept, jnp.where(crawls, size.failures, 0), size.failures + 1)
    heeds_controller = updates & decision.finite & (decision.accept | ~is_length_kept)
    return size._replace(
        dt=jnp.where(heeds_controller, verdict.dt, size.dt),
        cap=jnp.where(updates, cap, size.cap),
        failures=jnp.where(updates, failures, size.failures),
        first=jnp.where(decision.accept & (size.first == 0), verdict.dt, size.first),
        tangent=select(decision.accept, tried.tangent, size.tangent),
        recent=_recent_after(size.recent, tried, decision.accept, updates),
        control=select(heeds_controller, verdict.state, size.control),
    )


def _recent_after(old: Recent | None, tried: Tried, accepted: Array, tries: Array) -> Recent | None:
    """A step that is refused counts only by its length, so that even the first has a scale."""
    if old is None or tried.watched is None:
        return None
    new = tried.watched.recent
    return select(accepted, new, old._replace(dt=jnp.where(tries, new.dt, old.dt)))


def next_status(epoch: Epoch, new: Flow, tried: Tried, decision: Decision) -> Array:
    """`GOING`, or why the steps stop. Each cause overrides those above it."""
    age = tried.start.age
    verdict = tried.verdict
    is_spent = (new.steps >= budget(epoch.config, epoch.state)) | epoch.is_endless(age)
    status = jnp.int32(GOING)
    if verdict.skip is not None:  # The driver evaluates the field anew.
        status = jnp.where(decision.accept & (verdict.skip > 0), PAUSED, status)
    status = jnp.where(is_spent, code(RESULTS.max_steps_reached), status)
    status = jnp.where(verdict.gives_up, code(RESULTS.dt_min_reached), status)
    status = jnp.where(_stalls(epoch, new, age, decision.finite), code(RESULTS.nonfinite), status)
    status = jnp.where(decision.accept & tried.ends_on_horizon, AT_HORIZON, status)
    return jnp.where(decision.hit, HIT, status)


def _stalls(epoch: Epoch, new: Flow, age: Array, finite: Array) -> Array:
    """Whether the steps have become too short to make progress, or have failed too often."""
    side = epoch.state.guards.side
    dt = new.attempt.dt
    # A state that blows up may still reach a guard, in less time than the clock resolves.
    closes_in = (-side * new.at.rate * dt > _CLOSING * side * new.at.value).any() & finite
    least = _LEAST_FLOATS * float(jnp.finfo(age.dtype).tiny)
    shortest = jnp.where(closes_in, 0, _SHORTEST * age) + least
    too_short = (~finite & (dt <= shortest)) | (new.size.dt <= shortest)
    return too_short | (new.size.failures > _MOST_FAILURES)
