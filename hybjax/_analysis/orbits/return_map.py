"""The return map of a section, as the equations of a periodic orbit.

The unknowns `x` are the state's `Coordinates`, after the time if that matters. The map runs from
`x` through `returns` crossings, and the residual is where it ends less `x`. A cyclic coordinate
has the equation that it stays where it is.

Forcing of unknown period is handled without ever learning that period: the phase is right when
the same state, started whole return times later, returns in the same way. That gives more
equations than unknowns, all true on the orbit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import NextTick
from ..._atlas.section import AtBoundary, Section
from ..._engine import RESULTS, Crossings, Integrand, Integrator, as_state, float_type, return_map
from ..._engine.pointwise import (
    enter,
    flat,
    in_patch,
    is_stranded,
    level,
    nearest_tick,
    tick_near,
    velocity,
)
from ..._numerics.derivatives import value_and_jacobian
from ..._numerics.newton import Linearisation, max_norm
from ..._numerics.tolerances import distinct, least_scale, resolution
from ..arguments import search_tolerances
from .coordinates import Coordinates
from .result import least_returns
from .timing import Timing, timing_of

# How many starts, a return time apart, find the phase of an unknown forcing. With only two, a reset
# to a constant state would leave one equation, which has false roots.
_STARTS_TO_FIND_A_PHASE = 3
# The scale of time is about a radian of the orbit: its period divided by this.
_RADIANS = 6
# A start within this share of a clock's period from a tick is taken to be at the tick.
_NEAR_A_TICK = 0.1
# A state is at rest if moving it by this many resolutions could make the field vanish.
_RESTING_DISTANCE = 3


class Outputs(NamedTuple):
    """The differentiable results of the return map, or their Jacobians in `x`."""

    residual: Float[Array, "equations ..."]
    end: Float[Array, "x ..."]  # Where the next application of the map would start.
    period: Float[Array, "..."]
    conserved: Float[Array, "conserved ..."]  # The quantities that the user holds at zero.
    advance: Float[Array, "state ..."]  # The change in a period, if any coordinate is cyclic.


class MapRun(NamedTuple):
    """The run behind one application of the map.

    Attributes:
        start: the time at which it began.
        crossings: those of the section, with each state as its `Coordinates`.
        returned, between_ticks: as in `MapEvaluation`.
    """

    start: Float[Array, ""]
    crossings: Crossings
    returned: Bool[Array, ""]
    between_ticks: Bool[Array, ""]


class MapEvaluation(NamedTuple):
    """All that is known about the return map at one point.

    Attributes:
        outputs, jacobians: its differentiable results, and their derivatives.
        velocity: the flattened field at the point.
        returned: whether the trajectory came back to the section, with finite derivatives.
        result: the engine's account of the run.
        between_ticks: the section is a clock's, and the start was not at a tick.
        resting: the point cannot be told from an equilibrium that lies on the section.
        stranded: it is beyond a boundary that never fires, so the run is no real motion.
        counting: a whole number does not come back.
        coupled: a cyclic coordinate acts on the others.
        second_miss: how far the map moves its own end point, where that needs checking.
        least_returns: after how many returns the crossings repeat.
        halfway: the state at half the returns less that at all of them.
        events: a fingerprint of the events passed, whatever their order.
    """

    outputs: Outputs
    jacobians: Outputs
    velocity: Float[Array, " state"]
    returned: Bool[Array, ""]
    result: RESULTS
    between_ticks: Bool[Array, ""]
    resting: Bool[Array, ""]
    stranded: Bool[Array, ""]
    counting: Bool[Array, ""]
    coupled: Bool[Array, ""]
    second_miss: Float[Array, ""]
    least_returns: Int[Array, ""]
    halfway: Float[Array, " state"]
    events: Int[Array, " 2"]


class Options(NamedTuple):
    """The options of `periodic_orbit` that define the map. `cyclic` is from `cyclic_elements`."""

    forcing_period: Any
    conserved: Callable | None
    integrator: Integrator
    returns: int
    cyclic: tuple[bool, ...]


class ReturnMap(eqx.Module):
    """The map from a section back to it. `t0` and `y0` are the guess at its fixed point."""

    atlas: Atlas
    section: Section
    t0: Float[Array, ""]
    y0: PyTree[Array]
    args: Any
    forcing_period: Any
    conserved: Callable | None
    integrator: Integrator
    returns: int = eqx.field(static=True)
    cyclic: tuple[bool, ...] = eqx.field(static=True, default=())
    timing: Timing = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(
        cls, atlas: Atlas, section: Section, t0: ArrayLike, y0: PyTree, args: Any, options: Options
    ) -> "ReturnMap":
        """Makes arrays of the guess, and finds the system's `Timing`."""
        y0 = as_state(y0)
        t0 = jnp.asarray(t0, float_type(y0))
        timing = timing_of(atlas, section, t0, y0, args)
        return cls(atlas, section, t0, y0, args, *options, timing=timing)

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.y0, self.cyclic)

    @property
    def timed(self) -> bool:
        """Whether the time is one of the unknowns."""
        return self.timing.forced or self.timing.clocked

    @property
    def unknown_forcing(self) -> bool:
        """Whether the phase has to be found without knowing the period of the forcing."""
        return self.timing.forced and not self.timing.clocked and self.forcing_period is None

    @property
    def rtol(self) -> Float[Array, ""]:
        return search_tolerances(self.integrator, self.t0.dtype)[0]

    @property
    def guess(self) -> Float[Array, " x"]:
        return self.pack(self.t0, self.coordinates.pack(self.y0))

    def pack(self, t: Array, state: Array) -> Float[Array, " x"]:
        """A time and a value for each of the state's `Coordinates`, in the layout of `x`."""
        return jnp.concatenate([t[None].astype(state.dtype), state]) if self.timed else state

    def unpack(self, x: Array) -> tuple[Float[Array, ""], PyTree[Array]]:
        unravel = self.coordinates.unpack
        return (x[0], unravel(x[1:])) if self.timed else (self.t0, unravel(x))

    def velocity(self, t: Array, y: PyTree, patch: Array) -> Float[Array, " state"]:
        """The flattened field of the patch with this index, in an epoch that begins here."""

        def rate(epoch):
            return self.coordinates.pack_rate(velocity(epoch, t, y))

        return in_patch(self.atlas, patch, t, y, self.args, rate)

    def __call__(self, x: Array, patch: Array, forward: bool = True) -> tuple[Outputs, MapRun]:
        """Applies the map. If `forward`, its Jacobian comes sooner, but it has no reverse mode."""
        t, y = self.unpack(x)
        t, between_ticks = (
            self._snap_to_tick(t, y) if self.timing.clocked else (t, jnp.array(False))
        )
        crossings, later, returned = self._run(t, y, patch, forward)
        arrival = crossings.t[self.returns - 1]
        state = crossings.y[self.returns - 1]
        start = x[int(self.timed) :]
        replace_cyclic = self.coordinates.replace_cyclic
        constant = jax.lax.stop_gradient
        wrapped = self._wrap_time(t, y, arrival, between_ticks)
        # The cyclic coordinates end where they started, but keep the derivatives of the run.
        end = self.pack(wrapped, replace_cyclic(state, state - constant(state) + constant(start)))
        # Their residual is zero, with a Jacobian of 1, so that Newton's method leaves them alone.
        gap = replace_cyclic(state - start, start - constant(start))
        miss = (gap, later) if self.unknown_forcing else self.pack(wrapped - x[0], gap)
        conserved = x[:0] if self.conserved is None else self._conserved(t, y)
        advance = crossings.y[-1] - state if self.cyclic else x[:0]
        outputs = Outputs(flat((miss, conserved)), end, arrival - t, conserved, advance)
        return outputs, MapRun(t, crossings, returned, between_ticks)

    def integral(self, x: Array, patch: Array, integrand: Integrand) -> PyTree:
        """That of the integrand over one application of the map."""
        t, y = self.unpack(x)
        t = self._snap_to_tick(t, y)[0] if self.timing.clocked else t
        options: Any = dict(patch=patch, integrand=integrand, integrator=self.integrator)
        run = return_map(self.atlas, self.section, t, y, self.args, n=self.returns, **options)
        return run.integral

    def linearise(self, x: Array, patch: Array) -> Linearisation:
        """The equations at `x`, from one run that starts in this patch."""
        return self.assess(x, *value_and_jacobian(lambda x: self(x, patch), x))

    def assess(self, x: Array, outputs: Outputs, jacobians: Outputs, run: MapRun) -> Linearisation:
        """Adds scales to the map's results at `x`, and the `MapEvaluation` as `aux`."""
        t = run.start
        y = self.unpack(x)[1]
        period = outputs.period
        crossings = run.crossings
        last = self.returns - 1
        start = x[int(self.timed) :]
        end = crossings.y[last]
        patch = crossings.patch[last]
        rate, rate_jacobian = self._field(t, y, patch)
        # The scales of the state, of a time, and of all the unknowns.
        size = self._state_scale(start, end, rate * period / _RADIANS)
        time = period / _RADIANS + least_scale(t, self.rtol)
        scale = self.pack(time, size)
        states = self.coordinates.replace_cyclic(crossings.y)
        evaluation = MapEvaluation(
            outputs=outputs,
            jacobians=jacobians,
            velocity=rate,
            returned=run.returned & jnp.all(jnp.isfinite(flat((jacobians, outputs, scale)))),
            result=crossings.result,
            between_ticks=run.between_ticks,
            resting=_is_resting(rate, rate_jacobian, resolution(self.rtol) * size),
            stranded=self._is_stranded(t, y, patch, rate, size),
            counting=self.coordinates.whole_numbers_differ(end - start),
            coupled=self._is_coupled(jacobians, scale, time),
            second_miss=self._second_miss(crossings, period, time, size),
            least_returns=self._least_returns(run, time, size),
            halfway=states[self.returns // 2 - 1 if last else 0] - states[last],
            events=fingerprint(crossings),
        )
        return Linearisation(
            residual=outputs.residual,
            jacobian=jacobians.residual,
            scale=scale,
            valid=evaluation.returned & ~run.between_ticks,
            aux=evaluation,
            units=self._residual_scale(jacobians, scale, size),
            # A linearisation says nothing about the forcing more than a radian away.
            longest_step=self.pack(period / _RADIANS, jnp.full_like(size, jnp.inf)),
            mode=patch,
        )

    def _run(self, t: Array, y: PyTree, patch: Array, forward: bool) -> tuple:
        """The crossings, with flat states, how later starts differ, and whether all returned."""
        # Each application begins a new epoch, and winds the forcing and the cyclic coordinates
        # back. That is only right if the trajectory, left to go on, would return in the same way,
        # so it is run twice as far.
        twice = self.timing.remembers or (self.timing.forced and not self.unknown_forcing)
        n = self.returns * (2 if twice or self.cyclic else 1)
        last = self.returns - 1
        options: Any = dict(n=n, patch=patch, integrator=self.integrator, forward=forward)

        def cross(t: Array) -> Crossings:
            found = return_map(self.atlas, self.section, t, y, self.args, **options)
            return eqx.tree_at(lambda c: c.y, found, jax.vmap(self.coordinates.pack)(found.y))

        if not self.unknown_forcing:
            crossings = cross(t)
            return crossings, None, crossings.mask[last]

        def start_later(period: Array, k: Array) -> tuple[Array, tuple[Crossings, Array]]:
            start = t + k * period
            found = cross(start)
            duration = found.t[last] - start
            return jnp.where(k == 0, duration, period), (found, self.pack(duration, found.y[last]))

        counts = jnp.arange(_STARTS_TO_FIND_A_PHASE, dtype=t.dtype)
        _, (runs, ends) = jax.lax.scan(start_later, jnp.zeros_like(t), counts)
        return jax.tree.map(lambda a: a[0], runs), ends[1:] - ends[:1], jnp.all(runs.mask[:, last])

    def _snap_to_tick(self, t: Array, y: PyTree) -> tuple[Array, Array]:
        """The tick of the section's clock at `t` and false, or `t` itself and true."""
        clock = self.section.fn
        args = self.args
        if isinstance(clock, AtBoundary):
            patch = self.atlas.patches[str(self.section.patch)]
            clock = patch.boundaries[clock.boundary].fn
            args = enter(patch, t, y, args).args
        assert isinstance(clock, NextTick)
        period = jnp.asarray(level(clock.period, t, y, args), t.dtype)
        tick = tick_near(clock, t, lambda x: jnp.asarray(level(x, t, y, args), t.dtype))
        between_ticks = jnp.abs(t - tick) > _NEAR_A_TICK * period
        return jnp.where(between_ticks, t, tick), between_ticks

    def _wrap_time(self, t: Array, y: PyTree, arrival: Array, between_ticks: Array) -> Array:
        """The time of arrival, less whole periods of the forcing where those are known."""
        if self.timing.clocked:
            return jnp.where(between_ticks, arrival, t)
        if self.forcing_period is None:
            return arrival
        period = jnp.asarray(level(self.forcing_period, t, y, self.args), t.dtype)
        return arrival - jnp.maximum(nearest_tick(arrival - t, period), period)

    def _conserved(self, t: Array, y: PyTree) -> Array:
        assert self.conserved is not None
        values = jax.tree.leaves(self.conserved(t, y, self.args))
        return flat([jnp.asarray(x, t.dtype) for x in values])

    def _is_coupled(self, jacobians: Outputs, scale: Array, time: Array) -> Bool[Array, ""]:
        """Whether a cyclic coordinate changes the period, or the end of one that is not cyclic."""
        if not any(self.cyclic):
            return jnp.array(False)
        cyclic = np.flatnonzero(self.coordinates.cyclic) + self.timed
        effects = jnp.vstack([jacobians.end / scale[:, None], jacobians.period / time])
        effects = effects.at[cyclic].set(0)[:, cyclic] * scale[None, cyclic]
        return jnp.any(jnp.abs(effects) > distinct(self.rtol))

    def _field(self, t: Array, y: PyTree, patch: Array) -> tuple[Array, Array | None]:
        """The field, and its Jacobian if a state of rest could pass for an orbit."""
        if self.timed or isinstance(self.section.fn, AtBoundary):
            return self.velocity(t, y, patch), None  # On such a section a real orbit may pause.
        state = self.coordinates.pack(y)
        unravel = self.coordinates.unpack
        return value_and_jacobian(lambda x: (self.velocity(t, unravel(x), patch), ()), state)[:2]

    def _state_scale(self, start: Array, end: Array, travel: Array) -> Array:
        """The scale of each element. One that is zero on the section is judged by its `travel`.

        The value of a cyclic one is arbitrary, so its advance counts instead.
        """
        rtol, atol = search_tolerances(self.integrator, start.dtype)
        ends = [self.coordinates.replace_cyclic(state, end - start) for state in (start, end)]
        largest = jnp.max(jnp.abs(jnp.stack([*ends, travel])), axis=0)
        # Rounding in the largest float spills into the others.
        floor = jnp.finfo(start.dtype).eps ** 0.5 * jnp.max(largest[: self.coordinates.floats])
        return largest + jnp.maximum(atol / rtol, floor)

    def _residual_scale(self, jacobians: Outputs, scale: Array, size: Array) -> Array:
        """The scale of each equation, from those of the unknowns and of the state."""
        later_starts = _STARTS_TO_FIND_A_PHASE - 1
        miss = (size, jnp.tile(scale, later_starts)) if self.unknown_forcing else scale
        conserved = jnp.abs(jacobians.conserved[:, int(self.timed) : len(scale)]) @ size
        return flat((miss, jnp.where(conserved > 0, conserved, 1)))

    def _is_stranded(self, t: Array, y: PyTree, patch: Array, rate: Array, size: Array) -> Array:
        floats = slice(self.coordinates.floats)
        rtol = resolution(self.rtol)

        def test(epoch):
            return is_stranded(epoch, t, y, rate[floats], rtol, rtol * size[floats])

        return in_patch(self.atlas, patch, t, y, self.args, test)

    def _least_returns(self, run: MapRun, time: Array, size: Array) -> Int[Array, ""]:
        """Compares the crossings by their state, the time since the last, and their patch."""
        crossings = run.crossings
        states = self.coordinates.replace_cyclic(crossings.y) / size[None]
        durations = jnp.diff(crossings.t, prepend=run.start[None]) / time
        rows = jnp.column_stack([states, durations, crossings.patch.astype(size.dtype)])
        return least_returns(rows[: self.returns], self.rtol)

    def _second_miss(self, crossings: Crossings, period: Array, time: Array, size: Array) -> Array:
        """How far a second period ends from the first, relatively. Zero if `_run` ran just one."""
        last = self.returns - 1
        if len(crossings.t) == self.returns:
            return jnp.zeros_like(period)
        change = self.coordinates.replace_cyclic(crossings.y[-1] - crossings.y[last])
        moved = max_norm(change / size)
        delayed = jnp.abs(crossings.t[-1] - crossings.t[last] - period) / time
        return jnp.where(crossings.mask[-1], jnp.maximum(moved, delayed), jnp.inf)


def _is_resting(rate: Array, jacobian: Array | None, resolved: Array) -> Bool[Array, ""]:
    """Whether a change in the state of a few times `resolved` could make the field vanish."""
    if jacobian is None:
        return jnp.array(False)
    return jnp.all(jnp.abs(rate) <= _RESTING_DISTANCE * jnp.abs(jacobian) @ resolved)


def fingerprint(crossings: Crossings) -> Int[Array, " 2"]:
    """Two numbers that change when the set of events on the way does."""
    return jnp.stack([crossings.stats["num_events"], crossings.stats["itinerary"]])
