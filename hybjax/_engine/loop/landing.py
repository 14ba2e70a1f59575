"""The state after a flow: on the root, if its last step holds one.

A quintic stands for the state along that step. The root is found on it, and as a rule the run
*lands* there. Where the quintic cannot be trusted at the root, the run stays at the start of the
step instead, and *retakes* it under a cap, to end close to the root. A later flow then lands from
there. That is the only way in which a run is held back, for any of these reasons:

    the quintic is not to be trusted                        the step is retaken to end
    ----------------------------------------------------    --------------------------
    inside a step of any solver but Tsit5 and Dopri5        just past the root
    beside a cusp, where a tangent needs error control      just short of it
    in a step that holds a hidden jump as well              just short of it
    where it has drifted off the surface of a constraint    just short of it
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select, when_any
from ..._numerics.tolerances import ATOL_FRACTION, NOISE
from ..events.locate import Bracket, Depths, first_root
from ..events.state import Phase, RunState
from ..model.guards import Kind
from ..model.layout import Vector
from ..model.system import Point, along_flow
from ..records.results import RESULTS, code
from ..records.tape import TakenStep
from ..stepping.clock import Clock
from ..stepping.hermite import horner, quintic
from ..stepping.hidden_jumps import Passage
from ..stepping.tangent_error import cusp_layer
from .acceptance import MOST_RETRIES
from .epoch import AT_HORIZON, HIT, Epoch, Flow

# From this fraction of a step on, the quintic is as accurate as any solver.
_NEAR_END = 0.995
# A stiff solver's slope is right only at the step's end. So the root has to be within this fraction
# of a step from there,
_STIFF_GAP = 2e-5
# plus so many roundings.
_STIFF_ROUNDINGS = 1e3
# A step that is retaken overshoots the root by this share of what the last one did,
_OVERSHOOT_SHARE = 0.05
# and by at most this share of its length, which leaves the root beyond `_NEAR_END`.
_MOST_OVERSHOOT = 0.002

# A step towards a cusp stops short by the share `eps**_APPROACH_POWER`, so that two such steps end
# within the cusp's layer.
_APPROACH_POWER = 0.4
# None is taken that is under so many times the shortest step.
_LEAST_APPROACH = 4

# Any other step that is retaken to stop short does so by this share.
_SHORTFALL = 1e-4
# A root that is so early in its step has been stopped short of already.
_EARLY = 10 * _SHORTFALL


class _Quintic:
    """The state along the last step of a flow."""

    def __init__(self, epoch: Epoch, flow: Flow):
        self.epoch = epoch
        self.start = flow.at
        self.dt = dt = flow.attempt.dt
        step = flow.attempt.step
        slopes = self.start.f * dt, step.f * dt
        self.terms = quintic(step.change, *slopes, step.middle_change, step.middle_f * dt)

    def at(self, x: Array) -> tuple[Point, Vector, Vector]:
        """The point, the state's rate, and the size of the numbers that were added for it."""
        change, slope = horner(self.terms, x)
        point = self.epoch.point(self.start.clock.advance(x * self.dt), self.start.y + change)
        magnitude = abs(self.start.y) + (abs(self.terms[0]) + abs(self.terms[1]) * x) * x
        return point, slope * (1 / self.dt), magnitude

    def depths(self, x: Array, wanted: Array) -> Depths:
        state = self.epoch.state
        side = state.guards.side
        at, f, magnitude = self.at(x)
        mode = state.mode.only(wanted)
        rounding, [(value, rate)] = self.epoch.system.rounding(
            mode, at, magnitude, along_flow(at, f)
        )
        return Depths(value * side, rate * side * self.dt, NOISE * rounding, at.y)


class _Root(NamedTuple):
    """The first root in the last step of a flow. `dt` is the time to it from the step's start."""

    bracket: Bracket
    dt: Array
    at: Point
    slope: Vector
    magnitude: Vector


class Retake(NamedTuple):
    """Whether the step is to be taken again, and its new length as a share of `_Root.dt`."""

    wanted: Array
    share: Array | float


@jax.jit
def land(epoch: Epoch, flow: Flow) -> tuple[RunState, TakenStep]:
    """The state where the steps ended, and the part of a step that leads onto a root, if any."""
    lands = flow.status == HIT
    root = _find_root(epoch, flow, lands)
    size = flow.size
    for reason in _reasons_to_retake(epoch):
        retake = reason(epoch, flow, root, lands)
        size = size.retaking(lands & retake.wanted, root.dt * retake.share)
        lands &= ~retake.wanted
    clock, taken = _step_to_root(epoch, flow, root, lands)
    return _state_after(epoch, flow._replace(size=size), root, clock, taken, lands), taken


def _find_root(epoch: Epoch, flow: Flow, wanted: Array) -> _Root:
    side = epoch.state.guards.side
    before = flow.at
    step = flow.attempt
    path = _Quintic(epoch, flow)
    start = Depths(
        before.value * side, before.rate * side * step.dt, jnp.zeros_like(side), before.y
    )
    bracket = first_root(path.depths, start, step.value * side, step.outside, before.slack, wanted)
    at, slope, magnitude = path.at(bracket.x)
    # The state is the very one that was found inside. XLA may round it differently a second time.
    at = at._replace(y=select(bracket.x == bracket.low, bracket.y, at.y))
    return _Root(bracket, bracket.x * step.dt, at, slope, magnitude)


def _reasons_to_retake(epoch: Epoch) -> list[Callable[[Epoch, Flow, _Root, Array], Retake]]:
    """The rows of the table above that can apply to this run. The first that holds decides."""
    atlas = epoch.system.atlas
    reasons = []
    if not epoch.config.stepper.interpolates:
        reasons.append(_for_accuracy)
    if epoch.state.size.tangent is not None and atlas.may_have_cusps:
        reasons.append(_for_cusp)
    if epoch.state.size.recent is not None and epoch.config.controller.may_shorten:
        reasons.append(_for_hidden_jump)
    if any(atlas.projections):
        reasons.append(_for_drift)
    return reasons


def _may_retake(epoch: Epoch, flow: Flow, root: _Root) -> Array:
    return (root.dt > epoch.shortest_step(flow.at.clock)) & (flow.size.failures < MOST_RETRIES)


def _for_accuracy(epoch: Epoch, flow: Flow, root: _Root, _: Array) -> Retake:
    """The quintic is less accurate than this solver, except near the step's end."""
    x = root.bracket.x
    inaccurate = x < _NEAR_END
    if epoch.config.stepper.stiff:  # Only the end of a retaken step has a slope to be trusted.
        is_early = x < 1 - _STIFF_GAP - _STIFF_ROUNDINGS * epoch.system.eps
        inaccurate = is_early | (flow.attempt.dt < flow.size.cap)
    overshoot = jnp.minimum(_MOST_OVERSHOOT, _OVERSHOOT_SHARE * (1 - x))
    return Retake(inaccurate & _may_retake(epoch, flow, root), 1 + overshoot)


def _for_cusp(epoch: Epoch, flow: Flow, root: _Root, _: Array) -> Retake:
    """A switch may be a cusp of the field, and the part of a step that lands on it is under no
    error control. So a run that is differentiated lands only from within the cusp's layer.
    """
    system = epoch.system
    in_field = system.codes(epoch.state.mode) & int(Kind.IN_FIELD) != 0
    age = flow.at.clock.since(epoch.state.entered)
    layer = cusp_layer(system, age + root.dt)
    is_far = root.dt > jnp.maximum(layer, _LEAST_APPROACH * epoch.shortest_step(flow.at.clock))
    return Retake(is_far & (root.bracket.crossed & in_field).any(), 1 - system.eps**_APPROACH_POWER)


def _for_hidden_jump(epoch: Epoch, flow: Flow, root: _Root, _: Array) -> Retake:
    """Part of a steep layer may lie before the root, and only a whole step gets its saltation."""
    return Retake(flow.attempt.is_rough & _may_retake(epoch, flow, root), 1 - _SHORTFALL)


def _for_drift(epoch: Epoch, flow: Flow, root: _Root, lands: Array) -> Retake:
    """A projection would move the point off the root. From just short of it there is no time to
    drift.
    """
    system = epoch.system
    is_tested = lands & (root.bracket.x > _EARLY) & _may_retake(epoch, flow, root)
    move = system.project(epoch.state.mode.only(is_tested), root.at.t, root.at.y) - root.at.y
    has_drifted = abs(move).max() > NOISE * system.eps * root.magnitude.max()
    return Retake(has_drifted, 1 - _SHORTFALL)


def _step_to_root(epoch: Epoch, flow: Flow, root: _Root, lands: Array) -> tuple[Clock, TakenStep]:
    """The time of the root, and the record of the step to it, which is empty unless it `lands`."""
    before = flow.at
    dt = jnp.where(lands, root.dt, 0)
    clock = before.clock.advance(dt)
    clock = select(epoch.horizon.since(clock) <= 0, epoch.horizon, clock)
    start = before.clock.t, before.y
    passage = Passage.plain(*start, dt)
    skipped = epoch.is_in_cusp_layer(root.at.age, dt, before.f, root.slope)
    return clock, TakenStep(*start, passage, epoch.state.mode, flow.accepted, clock.t, skipped)


def _state_after(
    epoch: Epoch, flow: Flow, root: _Root, clock: Clock, taken: TakenStep, lands: Array
) -> RunState:
    """The run has arrived if it lands, is on the horizon, or has `_touched` a guard."""
    state = epoch.state
    before = flow.at
    touched = _touched(epoch, flow)
    arrives = lands | (flow.status == AT_HORIZON) | touched.any()
    has_failed = (flow.status >= 0) & ~arrives
    # A hidden jump may take a guard to exactly zero, which the search takes for a root.
    to_zero = flow.attempt.is_rough & (root.bracket.crossed & (flow.attempt.value == 0)).any()
    is_discontinuous = lands & (root.bracket.discontinuous | to_zero)
    old = state.guards
    guards = old._replace(
        slack=before.slack,
        crossed=jnp.where(arrives, (root.bracket.crossed & lands) | touched, old.crossed),
        discontinuous=jnp.where(arrives, is_discontinuous, old.discontinuous),
    )
    if state.slope is not None:
        slope = select(lands, root.slope, before.f)
        state = state._replace(slope=select(arrives, slope, state.slope))
    y = epoch.system.project(state.mode.only(lands), root.at.t, root.at.y)
    accepted = flow.accepted + (taken.passage.dt > 0)
    state = state._replace(
        clock=select(lands, clock, before.clock),
        y=select(lands, y, before.y),
        magnitude=select(lands & (root.bracket.x != 0), root.magnitude, before.magnitude),
        guards=guards,
        size=flow.size,
        loss=flow.loss,
        counts=state.counts._replace(steps=flow.steps, accepted=accepted),
        status=jnp.where(has_failed, flow.status, state.status),
    )
    return state.moving_to(Phase.ARRIVED, arrives)


def _touched(epoch: Epoch, flow: Flow) -> Array:
    """The guards that count as reached because the steps stalled within tolerance of them.

    A field may end at its boundary, as `sqrt(h)` does, so that no step can get past it.
    """
    system = epoch.system
    at = flow.at
    side = epoch.state.guards.side
    stalled = flow.status == code(RESULTS.nonfinite)

    def touched(_: Array) -> Array:
        mode = epoch.state.mode.only(stalled)
        point = epoch.point(at.clock, at.y)
        nearby = system.displaced(point, ATOL_FRACTION * epoch.problem.atol)
        rounding, [(_, change)] = system.rounding(mode, point, abs(at.y), nearby)
        is_within_reach = side * at.value <= abs(change) + NOISE * rounding
        return stalled & (at.slack == 0) & (side * at.rate < 0) & is_within_reach

    return when_any(stalled, touched, jnp.zeros(len(side), bool))
