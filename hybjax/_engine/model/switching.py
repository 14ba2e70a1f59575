"""The switches of one patch: those of its field, and those of its guards.

The outcomes of both are kept in the context, as a `Held`. Those of the field act on the motion, and
`SwitchedField` flips them or slides along them. Those of a guard only change its value.

The two meet while the motion slides. A guard with a switch on a sliding surface has a value on each
side of it, and mixes them with the field's shares.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..switches.holding import Arguments, HeldFunction
from ..switches.kinds import FREE
from ..switches.mixture import Expansion, Side, at_corners, corners_of, crossed
from ..switches.settling import Crossing, continuity
from ..switches.sliding import SwitchedField, at_corner
from ..switches.sticking import flip
from ..switches.surfaces import both_sides, normals_of, orientations
from .context import Context
from .functions import Parameters, TracedFunction
from .guards import Kind
from .layout import Vector

# A context, a time and a state.
_ContextAndPoint = tuple[Context, Array, Vector]


class Held(NamedTuple):
    """The outcomes in the present patch, in vectors that are padded to serve any patch.

    The guards' three vectors are as in a `Side`, whose slots they share with the field.
    An atlas without switches has an empty tuple in its place.
    """

    guards: Array
    guards_across: Array
    field: Side
    guard_slots: Any = None

    @staticmethod
    def shapes(patches: Sequence["PatchSwitches"]) -> "Held | tuple":
        in_guards = max(patch.count_in_guards for patch in patches)
        in_field = max(patch.count_in_field for patch in patches)
        if not in_guards + in_field:
            return ()
        capacity = max(patch.capacity for patch in patches)

        def blank() -> Held:
            guards = jnp.zeros(in_guards, jnp.int32)
            return Held(guards, guards, Side.free(jnp.zeros(in_field, jnp.int32), capacity), guards)

        return jax.eval_shape(blank)


class Flipped(NamedTuple):
    """After a flip: the outcomes, whether it was a mere kink, and the offsets of the margins."""

    held: Held
    is_kink: Array
    offsets: Array


class _SwitchedGuard(NamedTuple):
    """A guard with switches, as written and as held, and its slices of the outcomes and of the
    margins of all the patch's guards.
    """

    plain: TracedFunction
    fn: HeldFunction
    outcomes: slice
    margins: slice


class PatchSwitches:
    """A patch's field and guards, evaluated with the outcomes that the context holds.

    Attributes:
        count_in_field, count_in_guards: the numbers of switches.
        field_places, guard_places: the line of source code of each margin.
        may_have_cusps: whether the field has both a switch and a function such as `sqrt`.
        field_suspects: the lines at which the field may hide a jump.
        capacity: the number of surfaces on which the motion may slide at once.
    """

    def __init__(
        self,
        params: Parameters,
        field: TracedFunction,
        guards: Sequence[TracedFunction],
        at: tuple,
        are_sought: bool = True,
    ):
        """The functions are traced as they were written, with no held outcomes. `at` has the shapes
        of a context, a time and a state. A part's switches are not sought, but left to the whole.
        """
        self._params = params
        self._plain = field
        context, t, y = at
        like = self._point(field, context, t, y)
        held_field = HeldFunction(field.jaxpr, like, are_sought)
        self._field = SwitchedField(held_field, y.size) if held_field.sites else None
        self.count_in_field = len(held_field.sites)
        self.may_have_cusps = self._field is not None and held_field.is_partial
        self.field_suspects = held_field.suspects
        self.capacity = 0 if self._field is None else self._field.capacity
        # The margins that end sliding have no line of source code.
        self.field_places = held_field.places + [""] * (2 * self.capacity)

        self._guards: list[_SwitchedGuard] = []
        self.count_in_guards = 0
        self.guard_places: list[str] = []
        age = t  # They have the same shape.
        self._guard_suspects: dict[TracedFunction, str] = {}
        for plain in guards:
            fn = HeldFunction(plain.jaxpr, self._point(plain, context, t, y, age), are_sought)
            self._guard_suspects[plain] = fn.suspects
            if fn.sites:
                self._add_guard(plain, fn)
        self._guards_may_mix = any(map(self._may_mix, self._guards))

    def suspects_of(self, guard: TracedFunction | None) -> str:
        """The lines at which one of the guards may hide a jump."""
        return self._guard_suspects[guard] if guard else ""

    def _add_guard(self, plain: TracedFunction, fn: HeldFunction) -> None:
        outcomes = slice(self.count_in_guards, self.count_in_guards + len(fn.sites))
        margins = slice(len(self.guard_places), len(self.guard_places) + len(fn.owners))
        self._guards.append(_SwitchedGuard(plain, fn, outcomes, margins))
        self.count_in_guards = outcomes.stop
        self.guard_places += fn.places

    def _may_mix(self, guard: _SwitchedGuard) -> bool:
        """Whether the guard may have a switch on a surface along which the motion slides."""
        return self.capacity > 0 and bool(guard.fn.in_state.any())

    def _point(
        self, fn: TracedFunction, context: Context, t: Array, y: Vector, *age: Array
    ) -> Arguments:
        fixed = fn.used(self._params.values), _without_outcomes(context)
        return Arguments(fixed, t, y, age)

    def _guard_point(
        self, guard: _SwitchedGuard, context: Context, t: Array, y: Vector
    ) -> Arguments:
        """The age is given as zero: only a timer reads it, and a timer has no switch."""
        return self._point(guard.plain, context, t, y, jnp.zeros_like(t))

    def _side_and_point(self, context: Context, t: Array, y: Vector) -> tuple[Side, Arguments]:
        """The arguments of a `SwitchedField`, less the padding of the outcomes."""
        like = Side.free(jnp.zeros(self.count_in_field, jnp.int32), self.capacity)
        own = jax.tree.map(_unpadded, context.held.field, like)
        return own, self._point(self._plain, context, t, y)

    def start(self, context: Context, t: Array, y: Vector) -> Held:
        """The true outcomes at the start of an epoch."""
        held: Held = jax.tree.map(jnp.zeros_like, context.held)
        for guard in self._guards:
            outcomes = guard.fn.outcomes(self._guard_point(guard, context, t, y))
            held = held._replace(guards=held.guards.at[guard.outcomes].set(outcomes))
        held = held._replace(guards_across=held.guards, guard_slots=held.guard_slots - 1)
        if self._field is None:
            return held
        side = self._field.start(self._point(self._plain, context, t, y))
        return _with_side(held, side)

    def field(self, context: Context, t: Array, y: Vector) -> Vector:
        if self._field is None:
            return self._plain(self._params.values, _without_outcomes(context), t, y)
        return self._field(*self._side_and_point(context, t, y))

    def project(self, context: Context, t: Array, y: Vector) -> Vector:
        """The state, moved back onto the surface if the motion slides."""
        if self._field is None:
            return y
        return self._field.project(*self._side_and_point(context, t, y))

    def guard(
        self, plain: TracedFunction, context: Context, t: Array, y: Vector, age: Array
    ) -> Array:
        """The value of one of the patch's guards, with any switches that it has held."""
        for guard in self._guards:
            if guard.plain is plain:
                return self._held_guard(guard, context, t, y)
        return plain.opened(self._params.values, _without_outcomes(context), t, y, age)

    def _held_guard(self, guard: _SwitchedGuard, context: Context, t: Array, y: Vector) -> Array:
        at = self._guard_point(guard, context, t, y)
        held = context.held
        own = Side(
            *(x[guard.outcomes] for x in (held.guards, held.guards_across, held.guard_slots))
        )
        if not self._may_mix(guard):
            return guard.fn(own.held, at)
        side, point = self._side_and_point(context, t, y)

        def mixture() -> Array:
            assert self._field is not None
            corners = corners_of(side)
            needed = jax.vmap(crossed, (None, 0))(own.slots, corners).any(1).at[0].set(True)
            values = at_corners(
                lambda x: guard.fn.jitted(at_corner(guard.fn, own, x), at), corners, needed
            )
            expansion = Expansion.of(values.reshape(len(corners), -1), side, needed)
            return expansion.at(self._field.mixture(side, point).shares).reshape(values.shape[1:])

        return lax.cond((own.slots >= 0).any(), mixture, lambda: guard.fn.jitted(own.held, at))

    def released(
        self, plain: TracedFunction, before: _ContextAndPoint, after: _ContextAndPoint | None = None
    ) -> Held:
        """The outcomes, with a guard's left free where a reset has moved their margins. With no
        state `after` it, all of that guard's are.
        """
        guard = next(guard for guard in self._guards if guard.plain is plain)
        held: Held = before[0].held
        outcomes = held.guards[guard.outcomes]
        moved = jnp.ones(len(outcomes), bool)
        if after is not None:
            points = (self._guard_point(guard, *at) for at in lax.stop_gradient((before, after)))
            old, new = (guard.fn.jitted_margins(outcomes, point) for point in points)
            moved = guard.fn.of_switches(old != new)
            moved |= guard.fn.nested & moved.any()

        def freed(x: Array, value: int) -> Array:
            return x.at[guard.outcomes].set(jnp.where(moved, value, x[guard.outcomes]))

        near, across = (freed(x, FREE) for x in (held.guards, held.guards_across))
        return Held(near, across, held.field, freed(held.guard_slots, -1))

    def margins(self, kind: Kind, context: Context, t: Array, y: Vector) -> Array:
        """Those of the field's switches, or of the guards'."""
        if not kind & Kind.IN_FIELD:
            return self._guard_margins(context, t, y)
        assert self._field is not None
        return self._field.margins(*self._side_and_point(context, t, y))

    def _guard_margins(self, context: Context, t: Array, y: Vector) -> Array:
        """Those on the sliding surface are not watched."""
        held = context.held.guards
        on_surface = context.held.guard_slots >= 0
        parts = []
        for guard in self._guards:
            outcomes = held[guard.outcomes]
            margins = guard.fn.margins(outcomes, self._guard_point(guard, context, t, y))
            unwatched = on_surface[guard.outcomes][guard.fn.owners]
            parts.append(jnp.where(unwatched, 1, margins))
        return jnp.concatenate(parts)

    def flip_field(self, at: _ContextAndPoint, own: Crossing, of_guards: Crossing) -> Flipped:
        """What follows when some of the field's margins reach zero."""
        assert self._field is not None
        context, t, y = at
        old, point = self._side_and_point(context, t, y)
        new, is_kink, offsets = flip(self._field, old, point, own)
        held = _with_side(context.held, new)
        if self._guards_may_mix:
            held = self._guards_straddling(
                at, self._guards_released(held, old, new), old, new, of_guards
            )
        return Flipped(held, is_kink, own.offsets.at[: len(offsets)].set(offsets))

    def _guards_released(self, held: Held, old: Side, new: Side) -> Held:
        """A guard's switch on a surface that the motion leaves keeps the outcome of that side."""
        assert self._field is not None
        slots = held.guard_slots
        leading = jnp.asarray(self._field.fn.owners)[old.leaders]
        has_crossed = (new.held != old.held)[leading][slots]
        is_left = (slots >= 0) & ~new.occupied[slots]
        outcomes = jnp.where(is_left & has_crossed, held.guards_across, held.guards)
        across = jnp.where(is_left, outcomes, held.guards_across)
        return Held(outcomes, across, held.field, jnp.where(is_left, -1, slots))

    def _guards_straddling(
        self, at: _ContextAndPoint, held: Held, old: Side, new: Side, crossing: Crossing
    ) -> Held:
        """One on a surface where sliding begins gets an outcome for each side, and its slot."""
        assert self._field is not None
        surfaces = normals_of(self._field.fn, new.held, self._point(self._plain, *at))[new.leaders]
        surfaces = jnp.where((new.occupied & ~old.occupied)[:, None], surfaces, 0)
        for guard in filter(self._may_mix, self._guards):
            fn = guard.fn
            point = self._guard_point(guard, *at)
            outcomes = held.guards[guard.outcomes]
            by_slot = jax.vmap(orientations, (None, 0))(normals_of(fn, outcomes, point), surfaces)
            by_slot = jnp.where(crossing.on_zero[guard.margins][None], by_slot, 0)
            near, across = both_sides(fn, outcomes, point, by_slot.sum(0))
            slots = fn.of_switches(jnp.argmax(by_slot != 0, 0).astype(jnp.int32))

            sides = jnp.stack([held.guards, held.guards_across, held.guard_slots])
            own = jnp.where(
                (near != across)[None], jnp.stack([near, across, slots]), sides[:, guard.outcomes]
            )
            near, across, slots = sides.at[:, guard.outcomes].set(own)
            held = Held(near, across, held.field, slots)
        return held

    def flip_guards(self, at: _ContextAndPoint, own: Crossing, _: Crossing) -> Flipped:
        """As `flip_field`, for the guards. They do not act on the motion, so all flip at once."""
        held: Held = at[0].held
        outcomes = held.guards
        offsets = own.offsets
        smooth = jnp.array(True)
        for guard in self._guards:
            fn = guard.fn
            old = outcomes[guard.outcomes]
            point = self._guard_point(guard, *at)
            crossing = own.within(guard.margins)
            new = fn.settled(fn.flipped(old, point, crossing.fired), point)
            new = jnp.where(held.guard_slots[guard.outcomes] < 0, new, old)
            is_kink, own_offsets = continuity(fn, old, new, point, crossing)
            # A guard that comes to rest on zero, as `max(x, 0)` does, takes its time from the flip.
            smooth &= is_kink & (fn.jitted(fn.with_nested_free(new, old), point) != 0).all()
            outcomes = outcomes.at[guard.outcomes].set(new)
            offsets = offsets.at[guard.margins].set(own_offsets)
        across = jnp.where(held.guard_slots < 0, outcomes, held.guards_across)
        return Flipped(held._replace(guards=outcomes, guards_across=across), smooth, offsets)


def _unpadded(padded: Array, like: Array) -> Array:
    return padded[: len(like)] if like.ndim else padded


def _with_side(held: Held, side: Side) -> Held:
    """`held` with this side for the field, padded to serve any patch."""

    def padded(own: Array, like: Array) -> Array:
        return jnp.full_like(like, -1).at[: len(own)].set(own) if own.ndim else own

    return held._replace(field=jax.tree.map(padded, side, held.field))


def _without_outcomes(context: Context) -> Context:
    return context._replace(held=())
