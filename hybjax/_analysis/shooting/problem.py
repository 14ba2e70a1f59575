"""A periodic orbit as a multipoint boundary-value problem.

The cycle has m segments. The unknowns `z` are the times t_0 ... t_m that bound them, and the states
x_0 ... x_(m-1) at their starts. Segment k flows for the duration d_k = t_(k+1) - t_k, ignoring all
boundaries, and is then reset if the mesh ends it at an event. That leaves it in the state a_k. The
equations, in their order, are

    continuity   a_k = x_(k+1)     for each segment but the last
    closure      a_(m-1) = x_0     but a cyclic coordinate of x_0 is that of the guess
    durations    one for each segment, by how it ends
    phase        one that fixes t_0, by the system's `Timing`

    a segment that ends          has the equation
    at an event                  the event's guard is zero
    on the section               the section's function is zero
    midway through an epoch      d_k = d_(k+1)
    as soon as it starts         d_k = 0, if a reset left it beyond its boundary or on the section

    a system that is             has the phase condition
    autonomous                   t_0 is that of the guess
    seen at a clock's ticks      t_0 is at a tick
    forced, with the period F    t_m - t_0 is the multiple of F nearest to the guess's period

A time's scale is the period of the guess, and that of an element of the state is its largest size
at any node. The equations are given no scales, so Newton's method judges them by its steps.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..._atlas.atlas import Atlas, Patch
from ..._atlas.boundary import Boundary, Trigger
from ..._atlas.section import AtBoundary, Section
from ..._atlas.transition import Stop, Transition, branches
from ..._engine import RESULTS, Integrator, begin
from ..._engine.pointwise import (
    EnteredPatch,
    choose,
    enter,
    flat,
    in_patch,
    jump,
    level,
    section_value,
    velocity,
)
from ..._numerics.derivatives import value_and_jacobian
from ..._numerics.newton import Linearisation
from ..._numerics.tolerances import least_scale
from ..arguments import search_tolerances
from ..orbits.coordinates import Coordinates
from ..orbits.forcing import whole_periods
from ..orbits.scales import OrbitScales
from ..orbits.timing import Timing
from .atlases import SegmentArgs, unbounded
from .mesh import MIDWAY, SECTION, Mesh
from .segment import (
    Arrival,
    Node,
    Plan,
    SegmentEnd,
    destinations,
    epoch_starts,
    event_condition,
)

# A segment is run for at least this share of the period, however slowly, so that even one of no
# duration has a derivative in its duration.
_LEAST_SPAN = 1e-6


class ShootingProblem(eqx.Module):
    """The equations on a mesh, in the flattened unknowns `z`."""

    atlas: Atlas
    section: Section
    args: Any
    forcing_period: Any
    integrator: Integrator
    coordinates: Coordinates
    mesh: Mesh
    timing: Timing = eqx.field(static=True)

    @property
    def tolerances(self) -> tuple[Array, Array]:
        return search_tolerances(self.integrator, self.mesh.x.dtype)

    @property
    def rtol(self) -> Float[Array, ""]:
        return self.tolerances[0]

    @property
    def plans(self) -> Plan:
        return Plan(self.mesh.patch, self.mesh.ending, self.mesh.fired, self.mesh.instant)

    # The unknowns.

    @property
    def guess(self) -> Array:
        return flat((self.mesh.times, self.mesh.x))

    def unpack(self, z: Array) -> tuple[Float[Array, " segments+1"], Float[Array, "segments n"]]:
        """The times, counted from the mesh's origin, and the flattened states."""
        _, unravel = ravel_pytree((self.mesh.times, self.mesh.x))
        return unravel(z)

    def state(self, x: Array) -> PyTree:
        return self.coordinates.unpack(x)

    def scales(self, z: Array) -> OrbitScales:
        """The sizes of a time and of each element of a state, to which `rtol` is relative."""
        rtol, atol = self.tolerances
        _, x = self.unpack(z)
        seen = jax.lax.stop_gradient(jnp.concatenate([x, self.mesh.x]))
        return OrbitScales(
            time=self.mesh.period + least_scale(self.mesh.origin, rtol),
            state=jnp.max(jnp.abs(seen), axis=0) + atol / rtol,
        )

    def nodes(self, z: Array) -> tuple[Node, Float[Array, " segments"]]:
        """The start and the duration of each segment."""
        times, x = self.unpack(z)
        first, a_period_earlier = epoch_starts(self.mesh.ending)
        age = times[:-1] - times[first] + jnp.where(a_period_earlier, times[-1] - times[0], 0)
        return Node(self.mesh.origin + times[:-1], age, x, x[first]), jnp.diff(times)

    # The system's functions, as one segment sees them.

    def entry(self, node: Node) -> tuple[Array, PyTree]:
        """The time and the state at which a node's epoch began."""
        return node.t - node.age, self.state(node.entry)

    def in_epoch(self, plan: Plan, node: Node, fn: Callable[[EnteredPatch], Any]) -> Any:
        """`fn` of the epoch to which a segment belongs."""
        return in_patch(self.atlas, plan.patch, *self.entry(node), self.args, fn)

    def velocity(self, plan: Plan, node: Node, t: Array, x: Array) -> Float[Array, " n"]:
        """The flattened field of a segment's epoch."""

        def rate(epoch: EnteredPatch) -> Array:
            return self.coordinates.pack_rate(velocity(epoch, t, self.state(x)))

        return self.in_epoch(plan, node, rate)

    def at_ending(self, plan: Plan, node: Node, on_event: Callable, otherwise: Callable) -> Any:
        """`on_event(epoch, boundary)` for the segment's event, or `otherwise()` if it has none."""
        t_entry, y_entry = self.entry(node)

        def at_boundary(patch: Patch, boundary: Boundary | Trigger) -> Any:
            return on_event(enter(patch, t_entry, y_entry, self.args), boundary)

        options = [otherwise]
        first_of_patch = []
        for patch in self.atlas.patches.values():
            first_of_patch.append(len(options))
            options += [functools.partial(at_boundary, patch, b) for b in patch.boundaries.values()]
        of_event = jnp.array(first_of_patch)[plan.patch] + plan.ending
        return jax.lax.switch(jnp.where(plan.ending >= 0, of_event, 0), options)

    def on_section(self, t: Array, x: Array) -> Float[Array, ""]:
        """The section's function. It is zero for a section at a boundary, which has none."""
        if isinstance(self.section.fn, AtBoundary):
            return jnp.zeros_like(t)
        return section_value(self.section, t, self.state(x), self.args)

    # Running the segments.

    def end(self, plan: Plan, node: Node, duration: Array, x: Array) -> SegmentEnd:
        """The end of a segment that arrives at `x` after `duration`."""
        t = node.t + duration
        y = self.state(x)

        def no_event() -> SegmentEnd:
            follows_event = plan.instant & (not self.timing.clocked)
            seeks_section = (plan.ending == SECTION) & ~follows_event
            condition = jnp.where(seeks_section, self.on_section(t, x), duration)
            return SegmentEnd(x, condition, plan.patch)

        def event(epoch: EnteredPatch, boundary: Boundary | Trigger) -> SegmentEnd:
            tolerances = self.tolerances
            condition, fired = event_condition(epoch, boundary, plan, t, y, duration, tolerances)

            def reset(way: Transition | Stop) -> Array:
                return self.coordinates.pack(jump(epoch, way, t, y, fired))

            resets = [functools.partial(reset, way) for way in branches(boundary.transition)]
            taken = choose(epoch, boundary, t, y, fired)
            to = jnp.array(destinations(self.atlas, boundary), plan.patch.dtype)[taken]
            return SegmentEnd(jax.lax.switch(taken, [*resets, lambda: x]), condition, to)

        return self.at_ending(plan, node, event, no_event)

    def shoot(self, plan: Plan, node: Node, duration: Array, forward: bool = False) -> Arrival:
        """Runs one segment, whatever boundaries lie in its way."""
        # The run's own time goes from 0 to `span`, and the duration acts only through its speed.
        span = jnp.abs(jax.lax.stop_gradient(duration)).clip(_LEAST_SPAN * self.mesh.period)
        given = SegmentArgs(node.t, duration / span, *self.entry(node), self.args)
        options: Any = dict(patch=plan.patch, integrator=self.integrator, forward=forward)
        end, result = begin(unbounded(self.atlas), 0.0, span, self.state(node.x), given, **options)
        before = self.coordinates.pack(end.y)
        return Arrival(before, self.end(plan, node, duration, before), result == RESULTS.successful)

    def shoot_with_jacobians(self, z: Array) -> tuple[Arrival, Float[Array, "segments n+1 2*n+3"]]:
        """All segments at once, each with its Jacobian.

        Its rows are the end's `after` and `condition`, and its columns the `Node` and the duration.
        """
        return jax.vmap(self._shoot_with_jacobian)(self.plans, *self.nodes(z))

    def _shoot_with_jacobian(
        self, plan: Plan, node: Node, duration: Array
    ) -> tuple[Arrival, Array]:
        inputs, unravel = ravel_pytree((node, duration))

        def outputs(inputs: Array) -> tuple[Array, Arrival]:
            arrival = self.shoot(plan, *unravel(inputs), forward=True)
            return flat(arrival.end.floats), arrival

        _, jacobian, arrival = value_and_jacobian(outputs, inputs)
        return arrival, jacobian

    # The equations.

    def residual(self, z: Array) -> Array:
        ends = jax.vmap(self.shoot)(self.plans, *self.nodes(z)).end
        return self._equations(z, ends.after, ends.condition)

    def linearise(self, z: Array) -> Linearisation:
        """Assembles the Jacobian from the segments' own, by differentiating their linear models.

        A segment depends on few unknowns, so that takes far fewer tangents than the whole matrix
        would.
        """
        arrivals, jacobians = self.shoot_with_jacobians(z)
        segments = len(jacobians)
        outputs = jax.vmap(flat)(arrivals.end.floats)

        def inputs_at(z: Array) -> Float[Array, "segments 2*n+3"]:
            return jax.vmap(flat)(self.nodes(z))

        def model(near: Array) -> Array:
            moved = outputs + jnp.einsum("koi,ki->ko", jacobians, inputs_at(near) - inputs_at(z))
            return self._equations(near, after=moved[:, :-1], condition=moved[:, -1])

        scales = self.scales(z)
        of_times = jnp.full_like(self.mesh.times, scales.time)
        return Linearisation(
            residual=model(z),
            jacobian=jax.jacfwd(model)(z),
            scale=flat((of_times, jnp.tile(scales.state, segments))),
            valid=jnp.all(arrivals.ok) & (self.mesh.cycles > 0) & (self.mesh.needed <= segments),
            aux=(arrivals, jacobians),
        )

    def _equations(self, z: Array, after: Array, condition: Array) -> Array:
        """Those of this file's head, given the parts of each `SegmentEnd`."""
        times, x = self.unpack(z)
        continuity = after[:-1] - x[1:]
        # A cyclic coordinate need not close, and starts where the guess has it.
        closure = self.coordinates.replace_cyclic(after[-1] - x[0], x[0] - self.mesh.x[0])
        next_duration = jnp.roll(jnp.diff(times), -1)
        durations = condition - jnp.where(self.mesh.ending == MIDWAY, next_duration, 0)
        return flat((continuity, closure, durations, self._phase_condition(z)))

    def _phase_condition(self, z: Array) -> Float[Array, ""]:
        """Fixes the time at which the cycle starts."""
        times, x = self.unpack(z)
        if self.timing.clocked:
            # The last segment's tick, one period earlier.
            nodes, _ = self.nodes(z)
            plan, node = jax.tree.map(lambda rows: rows[-1], (self.plans, nodes))
            return self.end(plan, node, times[0] - times[-2], x[0]).condition
        if not self.timing.forced:
            return times[0]
        forcing_period = level(self.forcing_period, self.mesh.origin, self.state(x[0]), self.args)
        return times[-1] - times[0] - whole_periods(self.mesh.period, forcing_period)
