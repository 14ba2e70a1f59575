"""The guards where the run stands, and how exactly they are known.

Whether a guard is *on its zero* is judged by two bands. Both scale with the guard, so that no
result depends on its unit:

    band         what rounding of the time and the state can do to it
    wide band    that, and what a small share of `atol` can. It is for a point that a reset or the
                 user gave, which is less exact than one that the root finder has found
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..._numerics.tolerances import ATOL_FRACTION, EQUAL, ERROR_GROWTH
from ..model.entry import TICK_ROUNDING
from ..model.guards import EXACT_TIME, KIND_BITS, Kind
from ..model.layout import Vector
from ..model.system import Mode, Point, System, along_flow
from ..records.config import Config, Problem
from ..stepping.clock import DISTINCT, INSTANT, Clock
from .state import Phase, RunState


class Reading(NamedTuple):
    """The field `f`, and each component's `value` and `rate`, at the present point.

    Attributes:
        codes: each component's guard and kind.
        heading: the sign of the guard's rate where that is clear, and 0 where it is not.
        by_tolerance: how much a step's whole tolerance changes it.
        in_time: whether the guard depends on the time alone.
        in_chart: by part.
        at_end, near_end: whether `t1` has been reached, or is within an `INSTANT`.
    """

    f: Vector
    value: Array
    rate: Array
    codes: Array
    band: Array
    wide_band: Array
    heading: Array
    by_tolerance: Array
    in_time: Array
    in_chart: Array
    at_end: Array
    near_end: Array

    def has(self, kind: Kind) -> Array:
        """The components that are of any of these kinds."""
        return _has(self.codes, kind)

    def of_guard(self, number: Array) -> Array:
        """The components that belong to this guard."""
        return self.codes >> KIND_BITS == number


def _has(codes: Array, kind: Kind) -> Array:
    return (codes & int(kind)) != 0


def along_tangent(at: Point, f: Vector, dt: Array) -> Point:
    """One step of Euler's method."""
    return Point(at.t + dt, at.y + f * dt, at.age + dt)


def heading_of(rate: Array, later_rate: Array) -> Array:
    """At a tangency the rate is rounding error. So its sign counts only if it is the same a very
    short time later.
    """
    return jnp.where(jnp.sign(later_rate) == jnp.sign(rate), jnp.sign(rate), 0)


def curves_back_inside(
    value: Array, rate: Array, later_rate: Array, dt: Array, drift: Array
) -> Array:
    """Whether a guard is beyond its zero by no more than `drift`, and turns inwards from a
    tangency.

    A motion that has followed a boundary may have drifted beyond it, as the errors of its steps add
    up. When it then leaves the boundary inwards it has crossed nothing.
    """
    # `ḣ² / ḧ < drift`: the guard curves inwards, and its parabola's vertex is within the drift.
    near_tangency = rate**2 * dt < (later_rate - rate) * drift
    return (value > -drift) & near_tangency & (heading_of(rate, later_rate) >= 0)


def read(config: Config, system: System, problem: Problem, state: RunState) -> Reading:
    mode = state.mode.only(state.running & (state.phase != int(Phase.NEW)))
    at = state.point
    f = system.field(mode, at.t, at.y)
    if state.slope is not None:
        f = select(state.during(Phase.ARRIVED), state.slope, f)
    probed = _probe(config, system, problem, state, mode, f)

    codes = system.codes(mode)
    resolution = state.clock.resolution()
    time_left = Clock.at(problem.t1).since(state.clock)
    at_end = time_left <= 0
    # At `t1` the band also takes in a root that is within the time's resolution of `t1`.
    widens = at_end & ~_has(codes, EXACT_TIME)
    band = EQUAL * probed.rounding + jnp.where(widens, abs(probed.rate) * resolution, 0)
    if system.atlas.parts and system.atlas.has(Kind.TIMER):
        band = _with_parts_timers(system, state, codes, probed.value, band)
    return Reading(
        f=f,
        value=probed.value,
        rate=probed.rate,
        codes=codes,
        band=band,
        wide_band=_wide_band(system, state, mode, probed, band),
        heading=heading_of(probed.rate, probed.later_rate),
        by_tolerance=probed.by_tolerance,
        in_time=probed.by_atol == 0,
        in_chart=system.in_charts(mode, at.t, at.y),
        at_end=at_end,
        near_end=time_left <= INSTANT * resolution,
    )


def _with_parts_timers(
    system: System, state: RunState, codes: Array, value: Array, band: Array
) -> Array:
    """A part's timer has the rounding of its own age. And where another known time has come it has
    that of a tick, so that rounding does not decide their order.
    """
    assert system.atlas.parts is not None
    ages = state.mode.context.parts.ages[system.atlas.parts.deciding]
    is_timer = _has(codes, Kind.TIMER)
    band += jnp.where(is_timer, TICK_ROUNDING * system.eps * ages, 0)
    has_come = (_has(codes, Kind.TIMER | EXACT_TIME) & (value <= band)).any()
    return band + jnp.where(is_timer & has_come, TICK_ROUNDING * system.eps * abs(state.clock.t), 0)


class _Probed(NamedTuple):
    """The guards' values and rates, and their rates a time `dt` later. Then by how much each is
    changed by one rounding, by `atol`, and by a step's whole tolerance.
    """

    value: Array
    rate: Array
    later_rate: Array
    dt: Array
    rounding: Array
    by_atol: Array
    by_tolerance: Array


def _probe(
    config: Config, system: System, problem: Problem, state: RunState, mode: Mode, f: Vector
) -> _Probed:
    at = state.point
    step = config.controller.propose(state.clock, state.size.dt, state.size.control)
    dt = math.sqrt(system.eps) * state.epoch_age.bounded(step)
    dt = jnp.maximum(dt, DISTINCT * state.clock.resolution())
    later = along_tangent(at, f, dt)
    probes = (
        along_flow(at, f),
        along_flow(later, system.field(mode, later.t, later.y)),
        system.displaced(at, problem.atol),
        system.displaced(at, problem.atol + problem.rtol * abs(at.y)),
    )
    rounding, found = system.rounding(mode, at, abs(at.y) + state.magnitude, *probes)
    (value, rate), (_, later_rate), (_, by_atol), (_, by_tolerance) = found
    return _Probed(value, rate, later_rate, dt, rounding, abs(by_atol), abs(by_tolerance))


def _wide_band(system: System, state: RunState, mode: Mode, probed: _Probed, band: Array) -> Array:
    """After a jump it also takes in a guard that `curves_back_inside`. A boundary's own `tol`
    replaces all but the `band`.
    """
    wide = band + ATOL_FRACTION * probed.by_atol
    drift = ERROR_GROWTH * probed.by_tolerance
    returns = curves_back_inside(probed.value, probed.rate, probed.later_rate, probed.dt, drift)
    takes_it_in = jnp.maximum(wide, -2 * probed.value)
    wide = jnp.where(returns & state.during(Phase.JUMPED), takes_it_in, wide)
    if not any(system.atlas.tolerances):
        return wide
    args = mode.context, state.clock.t, state.y
    not_given = -jnp.ones_like(band)
    tol = system.dispatch(mode.patch, system.atlas.tolerances, args, not_given)
    return jnp.where(tol < 0, wide, band + tol)
