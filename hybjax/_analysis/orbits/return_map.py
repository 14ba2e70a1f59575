"""The return map of a section, as the equations of a periodic orbit.

A run from the time t and the state y crosses the section `returns` times, and after the time
T(t, y) ends in the state P(t, y). On an orbit

    P(t, y) - y = 0.

The unknowns `x` are y, as its `Coordinates`, with t in front if the system or the section depends
on the time. The system's `Timing` decides that, and which equation then fixes t:

    case                       x        the equation for t
    autonomous                 y        none, and t is the guess `t0`
    stroboscopic section       (t, y)   t is at a tick of the section's clock
    forced, with the period F  (t, y)   T(t, y) = k F, for the nearest whole k ≥ 1
    forced, period unknown     (t, y)   T and P are the same from t + T and t + 2 T as from t

So a forcing of unknown period is handled without ever learning that period. That gives more
equations than unknowns, all true on the orbit. In any of the cases,

    a conserved quantity c     adds the equation c(t, y) = 0
    a cyclic coordinate        has the equation that it stays where it is, in place of its P - y

Each application of the map begins a new epoch, and winds the time back by whole periods and the
cyclic coordinates to their start. That is only right if the trajectory, left to go on, would return
in the same way. Where that is in doubt the run goes on for a second period, to compare the two.

Newton's method sees all this without units. Each unknown and each equation is divided by the scale
of what it is, a time, an element of the state or a conserved quantity, which `scales` defines.
The equations also have roots that are no orbits, and `evaluation` has the tests for those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.parallel import Parallel
from ..._atlas.section import AtBoundary, Section
from ..._engine import Crossings, Integrand, Integrator, as_state, float_type, return_map
from ..._engine.pointwise import EnteredPatch, flat, in_patch, is_stranded, level, velocity
from ..._numerics.derivatives import value_and_jacobian
from ..._numerics.newton import Linearisation
from ..._numerics.tolerances import resolution
from ..arguments import search_tolerances
from .coordinates import Coordinates
from .evaluation import (
    MapEvaluation,
    MapRun,
    Outputs,
    events_fingerprint,
    halfway,
    hidden_memory,
    is_coupled,
    is_resting,
    least_returns_of,
    second_miss,
)
from .forcing import snap_to_tick, whole_periods
from .scales import OrbitScales, conserved_scale, per_radian, state_scale, time_scale
from .timing import Timing, timing_of

# How many starts, a return time apart, find the phase of an unknown forcing. With only two, a reset
# to a constant state would leave one equation, which has false roots.
_STARTS_TO_FIND_A_PHASE = 3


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
        return cls(atlas, section, t0, y0, args, **options._asdict(), timing=timing)

    @property
    def rtol(self) -> Float[Array, ""]:
        return search_tolerances(self.integrator, self.t0.dtype)[0]

    # The cases.

    @property
    def timed(self) -> bool:
        """Whether the time is one of the unknowns."""
        return self.timing.forced or self.timing.clocked

    @property
    def unknown_forcing(self) -> bool:
        """Whether the phase has to be found without knowing the period of the forcing."""
        return self.timing.forced and not self.timing.clocked and self.forcing_period is None

    @property
    def checks_second_period(self) -> bool:
        """Whether a new application of the map might differ from letting the trajectory go on."""
        winds_forcing_back = self.timing.forced and not self.unknown_forcing
        return self.timing.remembers or winds_forcing_back or bool(self.cyclic)

    @property
    def has_parts(self) -> bool:
        return isinstance(self.atlas, Parallel)

    # The unknowns.

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.y0, self.cyclic)

    @property
    def state_places(self) -> slice:
        """Those of the state in `x`."""
        return slice(int(self.timed), None)

    @property
    def float_places(self) -> slice:
        """Those of the state's floats in `x`."""
        return slice(int(self.timed), self.timed + self.coordinates.floats)

    @property
    def cyclic_places(self) -> Int[np.ndarray, " cyclic"]:
        """Those of the cyclic coordinates in `x`."""
        return np.flatnonzero(self.cyclic) + self.timed

    @property
    def guess(self) -> Float[Array, " x"]:
        return self.pack(self.t0, self.coordinates.pack(self.y0))

    def pack(self, t: Array, state: Array) -> Float[Array, " x"]:
        """A time and a value for each of the state's `Coordinates`, in the layout of `x`."""
        return jnp.concatenate([t[None].astype(state.dtype), state]) if self.timed else state

    def unpack(self, x: Array) -> tuple[Float[Array, ""], PyTree[Array]]:
        if self.timed:
            return x[0], self.coordinates.unpack(x[1:])
        return self.t0, self.coordinates.unpack(x)

    # The map and its equations.

    def __call__(self, x: Array, patch: Array, forward: bool = True) -> tuple[Outputs, MapRun]:
        """Applies the map. If `forward`, its Jacobian comes sooner, but it has no reverse mode."""
        t, y = self.unpack(x)
        run, later_differences = self._run(t, y, patch, forward)
        arrival = run.crossings.t[self.returns - 1]
        reached = run.crossings.y[self.returns - 1]
        start = x[self.state_places]
        next_time = self._wind_time_back(run, y, arrival)
        end = self.pack(next_time, wind_cyclic_back(self.coordinates, start, reached))
        state_miss = state_residual(self.coordinates, start, reached)
        if self.unknown_forcing:
            miss = (state_miss, later_differences)
        else:
            miss = self.pack(next_time - x[0], state_miss)
        empty = x[:0]
        conserved = empty if self.conserved is None else self._conserved(run.departure, y)
        outputs = Outputs(
            residual=flat((miss, conserved)),
            end=end,
            period=arrival - run.departure,
            conserved=conserved,
            advance=run.crossings.y[-1] - reached if self.cyclic or self.has_parts else empty,
        )
        return outputs, run

    def integral(self, x: Array, patch: Array, integrand: Integrand) -> PyTree:
        """That of the integrand over one application of the map."""
        t, y = self.unpack(x)
        t, _ = self._departure(t, y)
        options: Any = dict(patch=patch, integrand=integrand, integrator=self.integrator)
        run = return_map(self.atlas, self.section, t, y, self.args, n=self.returns, **options)
        return run.integral

    def velocity(self, t: Array, y: PyTree, patch: Array) -> Float[Array, " state"]:
        """The flattened field of the patch with this index, in an epoch that begins here."""

        def rate(epoch: EnteredPatch) -> Array:
            return self.coordinates.pack_rate(velocity(epoch, t, y))

        return in_patch(self.atlas, patch, t, y, self.args, rate)

    def _departure(self, t: Array, y: PyTree) -> tuple[Array, Bool[Array, ""]]:
        """When a run from `t` begins, and whether that is between the ticks of the section."""
        if self.timing.clocked:
            return snap_to_tick(self.atlas, self.section, t, y, self.args)
        return t, jnp.array(False)

    def _run(self, t: Array, y: PyTree, patch: Array, forward: bool) -> tuple[MapRun, Array | None]:
        """The run and, if the forcing is unknown, by how much each later start changes (T, P)."""
        t, between_ticks = self._departure(t, y)
        periods = 2 if self.checks_second_period else 1
        last = self.returns - 1
        options: Any = dict(
            n=periods * self.returns, patch=patch, integrator=self.integrator, forward=forward
        )

        def cross_from(t: Array) -> Crossings:
            found = return_map(self.atlas, self.section, t, y, self.args, **options)
            return eqx.tree_at(lambda c: c.y, found, jax.vmap(self.coordinates.pack)(found.y))

        if not self.unknown_forcing:
            crossings = cross_from(t)
            return MapRun(t, crossings, crossings.mask[last], between_ticks), None
        runs, ends = self._repeat_later(cross_from, t)
        first = jax.tree.map(lambda a: a[0], runs)
        return MapRun(t, first, jnp.all(runs.mask[:, last]), between_ticks), ends[1:] - ends[:1]

    def _repeat_later(
        self, cross_from: Callable[[Array], Crossings], t: Array
    ) -> tuple[Crossings, Float[Array, "starts x"]]:
        """The runs from t, t + T and so on, and the (T, P) of each. The first run gives T."""
        last = self.returns - 1

        def start_later(period: Array, k: Array) -> tuple[Array, tuple[Crossings, Array]]:
            departure = t + k * period
            found = cross_from(departure)
            duration = found.t[last] - departure
            return jnp.where(k == 0, duration, period), (found, self.pack(duration, found.y[last]))

        counts = jnp.arange(_STARTS_TO_FIND_A_PHASE, dtype=t.dtype)
        return jax.lax.scan(start_later, jnp.zeros_like(t), counts)[1]

    def _wind_time_back(self, run: MapRun, y: PyTree, arrival: Array) -> Float[Array, ""]:
        """The time of arrival, less whole periods of the forcing where those are known."""
        t = run.departure
        if self.timing.clocked:
            return jnp.where(run.between_ticks, arrival, t)
        if self.forcing_period is None:
            return arrival
        period = jnp.asarray(level(self.forcing_period, t, y, self.args), t.dtype)
        return arrival - whole_periods(arrival - t, period)

    def _conserved(self, t: Array, y: PyTree) -> Array:
        assert self.conserved is not None
        values = jax.tree.leaves(self.conserved(t, y, self.args))
        return flat([jnp.asarray(x, t.dtype) for x in values])

    # What Newton's method is given.

    def linearise(self, x: Array, patch: Array) -> Linearisation:
        """The equations at `x`, from one run that starts in this patch."""
        outputs, jacobians, run = value_and_jacobian(lambda x: self(x, patch), x)
        return self.assess(x, outputs, jacobians, run)

    def assess(self, x: Array, outputs: Outputs, jacobians: Outputs, run: MapRun) -> Linearisation:
        """Adds scales to the map's results at `x`, and the `MapEvaluation` as `aux`.

        The Jacobians may have more columns than `x` has elements, for a continuation's parameters.
        """
        coordinates = self.coordinates
        rtol, atol = search_tolerances(self.integrator, self.t0.dtype)
        t = run.departure
        _, y = self.unpack(x)
        start = x[self.state_places]
        reached = run.crossings.y[self.returns - 1]
        patch = run.crossings.patch[self.returns - 1]
        rate, rate_jacobian = self._field(t, y, patch)

        travel = per_radian(rate * outputs.period)
        scales = OrbitScales(
            time=time_scale(t, outputs.period, rtol),
            state=state_scale(coordinates, start, reached, travel, rtol, atol),
        )
        x_scale = self.pack(scales.time, scales.state)
        # A linearisation says nothing about the forcing more than a radian away.
        longest_step = self.pack(per_radian(outputs.period), jnp.full_like(scales.state, jnp.inf))

        finite = jnp.all(jnp.isfinite(flat((jacobians, outputs, x_scale))))
        miss = second_miss(run.crossings, self.returns, outputs.period, coordinates, scales)
        if self.has_parts:
            miss = jnp.maximum(miss, hidden_memory(jacobians, self.state_places, x_scale))
        evaluation = MapEvaluation(
            outputs=outputs,
            jacobians=jacobians,
            velocity=rate,
            returned=run.returned & finite,
            result=run.crossings.result,
            between_ticks=run.between_ticks,
            resting=is_resting(rate, rate_jacobian, resolution(rtol) * scales.state),
            stranded=self._is_stranded(t, y, patch, rate, scales),
            counting=coordinates.whole_numbers_differ(reached - start),
            coupled=is_coupled(jacobians, self.cyclic_places, x_scale, scales.time, rtol),
            second_miss=miss,
            least_returns=least_returns_of(run, self.returns, coordinates, scales, rtol),
            halfway=halfway(run.crossings, self.returns, coordinates),
            events=events_fingerprint(run.crossings),
        )
        return Linearisation(
            residual=outputs.residual,
            jacobian=jacobians.residual,
            scale=x_scale,
            valid=evaluation.returned & ~run.between_ticks,
            aux=evaluation,
            units=self._residual_scale(jacobians, x_scale, scales),
            longest_step=longest_step,
            mode=patch,
        )

    def _residual_scale(self, jacobians: Outputs, x_scale: Array, scales: OrbitScales) -> Array:
        """The scale of each equation, in the order in which `__call__` gives them."""
        if self.unknown_forcing:
            miss = (scales.state, jnp.tile(x_scale, _STARTS_TO_FIND_A_PHASE - 1))
        else:
            miss = x_scale
        by_state = jacobians.conserved[:, int(self.timed) : len(x_scale)]
        return flat((miss, conserved_scale(by_state, scales.state)))

    def _field(self, t: Array, y: PyTree, patch: Array) -> tuple[Array, Array | None]:
        """The field, and its Jacobian if a state of rest could pass for an orbit."""
        if self.timed or isinstance(self.section.fn, AtBoundary):
            return self.velocity(t, y, patch), None  # On such a section a real orbit may pause.

        def rate_at(state: Array) -> tuple[Array, tuple]:
            return self.velocity(t, self.coordinates.unpack(state), patch), ()

        rate, jacobian, _ = value_and_jacobian(rate_at, self.coordinates.pack(y))
        return rate, jacobian

    def _is_stranded(
        self, t: Array, y: PyTree, patch: Array, rate: Array, scales: OrbitScales
    ) -> Bool[Array, ""]:
        """Whether the start is beyond a boundary that does not fire, by more than is resolved."""
        floats = slice(self.coordinates.floats)
        rtol = resolution(self.rtol)

        def stranded_in(epoch: EnteredPatch) -> Array:
            return is_stranded(epoch, t, y, rate[floats], rtol, rtol * scales.state[floats])

        return in_patch(self.atlas, patch, t, y, self.args, stranded_in)


def wind_cyclic_back(coordinates: Coordinates, start: Array, reached: Array) -> Array:
    """`reached`, with the cyclic coordinates at their `start` but with the run's derivatives."""
    constant = jax.lax.stop_gradient
    return coordinates.replace_cyclic(reached, reached - constant(reached) + constant(start))


def state_residual(coordinates: Coordinates, start: Array, reached: Array) -> Array:
    """P - y. For a cyclic coordinate it is 0 with a slope of 1, so Newton's method leaves that."""
    return coordinates.replace_cyclic(reached - start, start - jax.lax.stop_gradient(start))
