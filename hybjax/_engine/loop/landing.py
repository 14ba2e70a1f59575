"""The state after a flow: on the root, if its last step holds one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select, when_any
from ..events.detect import ATOL_FRACTION
from ..events.locate import Bracket, Depths, first_root
from ..events.state import Phase, RunState, StepSize
from ..model.guards import Kind
from ..model.layout import Vector
from ..model.system import Point, along_flow
from ..records.results import RESULTS, code
from ..records.tape import StepRecord, TakenStep
from ..stepping.hermite import horner, quintic
from ..stepping.tangent_error import cusp_layer, is_in_cusp_layer
from .flow import AT_HORIZON, HIT, MOST_RETRIES, NOISE, Epoch, Flow, shortest_step

# From this fraction of a step on, the polynomial is as accurate as any solver.
_NEAR_END = 0.995
# A stiff solver's slope is right only at the step's end. So the root has to be within this fraction
# of a step from there, plus so many roundings.
_STIFF_GAP = 2e-5
_STIFF_ROUNDINGS = 1e3
# A step that is tried again overshoots the root by this share of what the last one did, and by at
# most `_MOST_OVERSHOOT` of its length, which leaves the root beyond `_NEAR_END`.
_OVERSHOOT_SHARE = 0.05
_MOST_OVERSHOOT = 0.002
# A flow that has drifted stops short by this share of its last step, unless the root is so early in
# that step that it has done so already.
_SHORTFALL = 1e-4
_EARLY = 1e-3
# A step towards a cusp stops short by the share `eps**_APPROACH_POWER`, so that two such steps
# leave only a sliver. None is taken that is under `_LEAST_APPROACH` times the shortest step.
_APPROACH_POWER = 0.4
_LEAST_APPROACH = 4


class _Path:
    """The quintic that stands for the state along the last step."""

    def __init__(self, epoch: Epoch, flow: Flow):
        self.epoch = epoch
        self.start = flow.at
        self.dt, step, _, _ = flow.attempt
        slopes = self.start.f * self.dt, step.f * self.dt
        self.terms = quintic(step.change, *slopes, step.middle_change, step.middle_f * self.dt)

    def at(self, x: Array) -> tuple[Point, Vector, Vector]:
        """The point, the state's rate, and the size of the numbers that were added for it."""
        change, slope = horner(self.terms, x)
        point = self.epoch.point(self.start.clock.advance(x * self.dt), self.start.y + change)
        magnitude = abs(self.start.y) + (abs(self.terms[0]) + abs(self.terms[1]) * x) * x
        return point, slope * (1 / self.dt), magnitude

    def depths(self, x: Array, wanted: Array) -> Depths:
        system = self.epoch.system
        state = self.epoch.state
        mode = state.mode.only(wanted)
        side = state.guards.side
        at, f, magnitude = self.at(x)
        rounding, [(value, rate)] = system.rounding(mode, at, magnitude, along_flow(at, f))
        return Depths(value * side, rate * side * self.dt, NOISE * rounding, at.y)


@jax.jit
def land(epoch: Epoch, flow: Flow) -> tuple[RunState, TakenStep]:
    """The state where the steps ended, and the part of a step that leads onto a root, if any.

    Where `_aim`, `_approach` or `_has_drifted` holds a run back, it goes on flowing next turn.
    """
    config, system, _, state, horizon = epoch
    before = flow.at
    tried = flow.attempt
    side = state.guards.side
    hit = flow.status == HIT
    path = _Path(epoch, flow)
    no_noise = jnp.zeros_like(side)
    start = Depths(before.value * side, before.rate * side * tried.dt, no_noise, before.y)
    root = first_root(path.depths, start, tried.value * side, tried.outside, before.slack, hit)
    size, lands = (flow.size, hit) if config.stepper.interpolates else _aim(epoch, flow, root, hit)
    if system.perturbation is not None and system.atlas.may_have_cusps:
        size, lands = _approach(epoch, flow, root, size, lands)

    stops_short = lands & _has_drifted(epoch, path, root, lands)
    x = jnp.where(stops_short, root.x * (1 - _SHORTFALL), root.x)
    dt = jnp.where(lands, x * tried.dt, 0)
    at, slope, magnitude = path.at(x)
    # The state is the very one that was found inside. XLA may round it differently a second time.
    at = at._replace(y=select(x == root.low, root.y, at.y))
    clock = before.clock.advance(dt)
    clock = select(horizon.since(clock) <= 0, horizon, clock)
    record = StepRecord(before.clock.t, before.y, dt, None)
    skipped = is_in_cusp_layer(system, at.age, dt, before.f, slope)
    taken = TakenStep(record, state.mode, flow.accepted, clock.t, skipped)
    y = system.project(state.mode.only(lands), at.t, at.y)
    clock, y, slope = select(lands, (clock, y, slope), (before.clock, before.y, before.f))

    touched = _touched(epoch, flow)
    lands = lands & ~stops_short
    arrives = lands | (flow.status == AT_HORIZON) | touched.any()
    guards = state.guards
    guards = guards._replace(
        slack=before.slack,
        crossed=jnp.where(arrives, (root.crossed & lands) | touched, guards.crossed),
        discontinuous=jnp.where(arrives, root.discontinuous & lands, guards.discontinuous),
        magnitude=select(lands & (root.x != 0), magnitude, before.magnitude),
        slope=None if guards.slope is None else select(arrives, slope, guards.slope),
    )
    state = state._replace(
        clock=clock,
        y=y,
        guards=guards,
        size=size,
        counts=state.counts._replace(steps=flow.steps, accepted=flow.accepted + (dt > 0)),
        status=jnp.where((flow.status >= 0) & ~arrives, flow.status, state.status),
    )
    return state.moving_to(Phase.ARRIVED, arrives), taken


def _approach(
    epoch: Epoch, flow: Flow, root: Bracket, size: StepSize, lands: Array
) -> tuple[StepSize, Array]:
    """A switch may be a cusp of the field, and the step that lands on it is under no error control.
    So a run that is differentiated steps to just short of it, until only a sliver is left.
    """
    system = epoch.system
    clock = flow.at.clock
    dt = root.x * flow.attempt.dt
    in_field = system.codes(epoch.state.mode.patch) & int(Kind.IN_FIELD) != 0
    age = clock.since(epoch.state.entered)
    far = dt > jnp.maximum(
        cusp_layer(system, age + dt), _LEAST_APPROACH * shortest_step(system, clock, age)
    )
    aims = lands & far & (root.crossed & in_field).any()
    cap = jnp.where(aims, dt * (1 - system.eps**_APPROACH_POWER), size.cap)
    return size._replace(cap=cap), lands & ~aims


def _has_drifted(epoch: Epoch, path: _Path, root: Bracket, lands: Array) -> Array | bool:
    """Whether a projection would move the point off the root. The flow then stops just short of
    it, and the next step finds it again, with no time to drift.
    """
    system = epoch.system
    if not any(system.atlas.projections):
        return False
    at, _, magnitude = path.at(root.x)
    tested = lands & (root.x > _EARLY)
    move = system.project(epoch.state.mode.only(tested), at.t, at.y) - at.y
    return abs(move).max() > NOISE * system.eps * magnitude.max()


def _touched(epoch: Epoch, flow: Flow) -> Array:
    """The guards that count as reached because the steps stalled within tolerance of them.

    A field may end at its boundary, as `sqrt(h)` does, so that no step can get past it.
    """
    system = epoch.system
    state = epoch.state
    at = flow.at
    stalled = flow.status == code(RESULTS.nonfinite)
    side = state.guards.side

    def touched(_: Array) -> Array:
        mode = state.mode.only(stalled)
        point = epoch.point(at.clock, at.y)
        nearby = system.displaced(point, ATOL_FRACTION * epoch.problem.atol)
        rounding, [(_, change)] = system.rounding(mode, point, abs(at.y), nearby)
        reach = abs(change) + NOISE * rounding
        return stalled & (at.slack == 0) & (side * at.rate < 0) & (side * at.value <= reach)

    return when_any(stalled, touched, jnp.zeros(len(side), bool))


def _aim(epoch: Epoch, flow: Flow, root: Bracket, hit: Array) -> tuple[StepSize, Array]:
    """The polynomial is less accurate than this solver, except near the step's ends. So a root
    elsewhere is not landed on: the step is tried again, to end just past it.
    """
    size = flow.size
    clock = flow.at.clock
    dt = root.x * flow.attempt.dt
    far = dt > shortest_step(epoch.system, clock, clock.since(epoch.state.entered))
    inaccurate = root.x < _NEAR_END
    if epoch.config.stepper.stiff:  # Only the end of an aimed step has a slope that can be trusted.
        early = root.x < 1 - _STIFF_GAP - _STIFF_ROUNDINGS * epoch.system.eps
        inaccurate = early | (flow.attempt.dt < size.cap)
    aims = hit & far & inaccurate & (size.failures < MOST_RETRIES)
    past = jnp.minimum(_MOST_OVERSHOOT, _OVERSHOOT_SHARE * (1 - root.x))
    cap = jnp.where(aims, dt * (1 + past), size.cap)
    return size._replace(cap=cap, failures=size.failures + aims), hit & ~aims
