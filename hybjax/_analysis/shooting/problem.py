"""A periodic orbit as a multipoint boundary-value problem.

The unknowns are the time and the state at the start of each segment, and the time at which the
last one ends. Each segment has to arrive where the next starts, and has one equation for its
duration: a guard is zero, the section is reached, or it is as long as its neighbour.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import Boundary, Trigger
from ..._atlas.section import AtBoundary, Section
from ..._atlas.transition import Transition, branches
from ..._engine import RESULTS, Integrator, begin, pointwise
from ..._engine.pointwise import (
    EnteredPatch,
    enter,
    flat,
    guard,
    in_patch,
    is_timed,
    jump,
    level,
    slack,
    velocity,
)
from ..._numerics.derivatives import value_and_jacobian
from ..._numerics.newton import Linearisation
from ..._numerics.tolerances import ERROR_GROWTH, least_scale
from ..arguments import search_tolerances
from ..orbits.coordinates import Coordinates
from ..orbits.timing import Timing
from .atlases import SegmentArgs, unbounded
from .mesh import MIDWAY, SECTION, Mesh

# A segment is run for at least this share of the period, however slowly, so that even one of no
# duration has a derivative in its duration.
_LEAST_SPAN = 1e-6


class Node(NamedTuple):
    """All that decides the motion from the start of a segment.

    Attributes:
        t, x: the time and the flattened state.
        age, entry: how long ago its epoch began, and the flattened state then.
    """

    t: Float[Array, ""]
    age: Float[Array, ""]
    x: Float[Array, " n"]
    entry: Float[Array, " n"]


class Plan(NamedTuple):
    """One segment's row of the `Mesh`: where it runs, and how it is meant to end."""

    patch: Array
    ending: Array
    fired: Array
    instant: Array


class Ending(NamedTuple):
    """What happens at the end of a segment.

    Attributes:
        after: the flattened state after any reset.
        condition: what is zero if the duration is right. For a segment that ends `MIDWAY` it is
            the duration, from which the equations subtract that of the next.
        to: the index of the next patch, or -1 if the run would end.
    """

    after: Float[Array, " n"]
    condition: Float[Array, ""]
    to: Array


class Arrival(NamedTuple):
    """The state before a segment's ending, that ending, and whether the run succeeded."""

    before: Float[Array, " n"]
    ending: Ending
    ok: Bool[Array, ""]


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
    def plans(self) -> Plan:
        return Plan(self.mesh.patch, self.mesh.ending, self.mesh.fired, self.mesh.instant)

    @property
    def guess(self) -> Array:
        return flat((self.mesh.times, self.mesh.x))

    def unpack(self, z: Array) -> tuple[Float[Array, " segments+1"], Float[Array, "segments n"]]:
        """The times, counted from the mesh's origin, and the flattened states."""
        return ravel_pytree((self.mesh.times, self.mesh.x))[1](z)

    def state(self, x: Array) -> PyTree:
        return self.coordinates.unpack(x)

    def scales(self, z: Array) -> tuple[Float[Array, ""], Float[Array, " n"]]:
        """The sizes of a time and of each element of a state, to which `rtol` is relative."""
        rtol, atol = self.tolerances
        x = jax.lax.stop_gradient(jnp.concatenate([self.unpack(z)[1], self.mesh.x]))
        time = self.mesh.times[-1] + least_scale(self.mesh.origin, rtol)
        return time, jnp.max(jnp.abs(x), axis=0) + atol / rtol

    def nodes(self, z: Array) -> tuple[Node, Float[Array, " segments"]]:
        """The start and the duration of each segment. The first epoch began a period earlier."""
        times, x = self.unpack(z)
        index = jnp.arange(len(x))
        # For each segment, the latest one that followed an event, and so began its epoch.
        latest = jax.lax.cummax(jnp.where(jnp.roll(self.mesh.ending, 1) >= 0, index, -1))
        entry = jnp.maximum(jnp.where(latest < 0, latest[-1], latest), 0)
        wraps = (latest < 0) & (latest[-1] >= 0)
        age = times[:-1] - times[entry] + jnp.where(wraps, times[-1] - times[0], 0)
        return Node(self.mesh.origin + times[:-1], age, x, x[entry]), jnp.diff(times)

    def entry(self, node: Node) -> tuple[Array, PyTree]:
        """The time and the state at which a node's epoch began."""
        return node.t - node.age, self.state(node.entry)

    def in_epoch(self, plan: Plan, node: Node, fn: Callable[[EnteredPatch], Any]) -> Any:
        """`fn` of the epoch to which a segment belongs."""
        return in_patch(self.atlas, plan.patch, *self.entry(node), self.args, fn)

    def velocity(self, plan: Plan, node: Node, t: Array, x: Array) -> Array:
        def rate(epoch):
            return self.coordinates.pack_rate(velocity(epoch, t, self.state(x)))

        return self.in_epoch(plan, node, rate)

    def at_ending(self, plan: Plan, node: Node, on_event: Callable, otherwise: Callable) -> Any:
        """`on_event(epoch, boundary)` for the segment's event, or `otherwise()` if it has none."""
        entry = (*self.entry(node), self.args)
        options = [otherwise]
        first = []
        for patch in self.atlas.patches.values():
            first.append(len(options))
            for boundary in patch.boundaries.values():
                options.append(lambda p=patch, b=boundary: on_event(enter(p, *entry), b))
        index = jnp.where(plan.ending >= 0, jnp.array(first)[plan.patch] + plan.ending, 0)
        return jax.lax.switch(index, options)

    def on_section(self, t: Array, x: Array) -> Array:
        """The section's function. It is zero for a section at a boundary, which has none."""
        if isinstance(self.section.fn, AtBoundary):
            return jnp.zeros_like(t)
        return pointwise.section_value(self.section, t, self.state(x), self.args)

    def end(self, plan: Plan, node: Node, duration: Array, x: Array) -> Ending:
        """The ending of a segment that arrives at `x` after `duration`."""
        t = node.t + duration
        y = self.state(x)

        def no_event() -> Ending:
            follows_event = plan.instant & (not self.timing.clocked)
            on_section = (plan.ending == SECTION) & ~follows_event
            return Ending(x, jnp.where(on_section, self.on_section(t, x), duration), plan.patch)

        def event(epoch: EnteredPatch, boundary: Boundary | Trigger) -> Ending:
            values = guard(epoch, boundary, t, y)
            fired = fired_mask(plan, values.shape)
            condition = values.ravel()[jnp.argmax(fired)]
            if isinstance(boundary, Boundary) and not is_timed(boundary):
                # A reset that lands beyond a boundary fires it at once.
                margin = slack(epoch, boundary, t, y, *(ERROR_GROWTH * x for x in self.tolerances))
                beyond = plan.instant & (values < -margin).ravel()[jnp.argmax(fired)]
                condition = jnp.where(beyond, duration, condition)
            options = branches(boundary.transition)
            pack = self.coordinates.pack
            jumps = [lambda b=b: pack(jump(epoch, b, t, y, fired)) for b in options] + [lambda: x]
            to = [self.atlas.index(b.to) if isinstance(b, Transition) else -1 for b in options]
            taken = pointwise.choose(epoch, boundary, t, y, fired)
            to = jnp.array([*to, -1], plan.patch.dtype)[taken]
            return Ending(jax.lax.switch(taken, jumps), condition, to)

        return self.at_ending(plan, node, event, no_event)

    def shoot(self, plan: Plan, node: Node, duration: Array, forward: bool = False) -> Arrival:
        """Runs one segment, whatever boundaries lie in its way."""
        span = jnp.abs(jax.lax.stop_gradient(duration)).clip(_LEAST_SPAN * self.mesh.times[-1])
        given = SegmentArgs(node.t, duration / span, *self.entry(node), self.args)
        options: Any = dict(patch=plan.patch, integrator=self.integrator, forward=forward)
        end, result = begin(unbounded(self.atlas), 0.0, span, self.state(node.x), given, **options)
        before = self.coordinates.pack(end.y)
        return Arrival(before, self.end(plan, node, duration, before), result == RESULTS.successful)

    def shoot_with_jacobians(self, z: Array) -> tuple[Arrival, Float[Array, "segments n+1 2*n+3"]]:
        """All segments at once, each with its Jacobian.

        Its rows are the ending's `after` and `condition`, and its columns the `Node` and the
        duration.
        """

        def one(plan: Plan, node: Node, duration: Array) -> tuple[Arrival, Array]:
            inputs, unravel = ravel_pytree((node, duration))

            def outputs(inputs: Array) -> tuple[Array, Arrival]:
                arrival = self.shoot(plan, *unravel(inputs), forward=True)
                return flat(arrival.ending[:2]), arrival

            _, jacobians, arrival = value_and_jacobian(outputs, inputs)
            return arrival, jacobians

        return jax.vmap(one)(self.plans, *self.nodes(z))

    def residual(self, z: Array) -> Array:
        ending = jax.vmap(self.shoot)(self.plans, *self.nodes(z)).ending
        return self._equations(z, ending.after, ending.condition)

    def linearise(self, z: Array) -> Linearisation:
        """Assembles the Jacobian from the segments' own, by differentiating their linear models.

        A segment depends on few unknowns, so that takes far fewer tangents than the whole matrix
        would.
        """
        arrival, jacobians = self.shoot_with_jacobians(z)

        def inputs(z):
            return jax.vmap(flat)(self.nodes(z))

        outputs = jax.vmap(flat)(arrival.ending[:2])

        def model(near: Array) -> Array:
            moved = outputs + jnp.einsum("koi,ki->ko", jacobians, inputs(near) - inputs(z))
            return self._equations(near, moved[:, :-1], moved[:, -1])

        time, size = self.scales(z)
        scale = flat((jnp.full_like(self.mesh.times, time), jnp.tile(size, len(jacobians))))
        valid = jnp.all(arrival.ok) & (self.mesh.cycles > 0) & (self.mesh.needed <= len(jacobians))
        return Linearisation(model(z), jax.jacfwd(model)(z), scale, valid, (arrival, jacobians))

    def _equations(self, z: Array, after: Array, condition: Array) -> Array:
        """Continuity between the segments, closure, each duration's condition, and the phase's."""
        times, x = self.unpack(z)
        next_duration = jnp.roll(jnp.diff(times), -1)
        condition = condition - jnp.where(self.mesh.ending == MIDWAY, next_duration, 0)
        # A cyclic coordinate need not close, and starts where the guess has it.
        closure = self.coordinates.replace_cyclic(after[-1] - x[0], x[0] - self.mesh.x[0])
        return flat((after[:-1] - x[1:], closure, condition, self._phase_condition(z)))

    def _phase_condition(self, z: Array) -> Array:
        """Fixes the time at which the cycle starts."""
        times, x = self.unpack(z)
        if self.timing.clocked:
            # The last segment's tick, one period earlier.
            plan, node = jax.tree.map(lambda x: x[-1], (self.plans, self.nodes(z)[0]))
            return self.end(plan, node, times[0] - times[-2], x[0]).condition
        if not self.timing.forced:
            return times[0]
        period = level(self.forcing_period, self.mesh.origin, self.state(x[0]), self.args)
        whole_periods = jnp.maximum(pointwise.nearest_tick(self.mesh.times[-1], period), period)
        return times[-1] - times[0] - whole_periods


def fired_mask(plan: Plan, shape: tuple[int, ...]) -> Bool[Array, "..."]:
    """The elements of a guard of this shape that fire at the segment's end."""
    return plan.fired[: math.prod(shape)].reshape(shape) if shape else jnp.array(True)
