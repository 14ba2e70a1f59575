"""The switches of one patch: those of its field, and those of its guards.

The outcomes of both are kept in the context, as a `Held`. Those of the field act on the motion, and
`SwitchedField` flips them or slides along them. Those of a guard only change its value.

The two meet while the motion slides. A guard `h` with a switch on the sliding surface has a value
`h_f` on the held side and `h_g` across it, and mixes them with the field's share `α`:

    h = h_f + α (h_g - h_f)
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..switches.holding import Arguments, HeldFunction
from ..switches.reversals import Reversals
from ..switches.sliding import Side, SwitchedField, is_continuous
from .context import Context
from .functions import Parameters, TracedFunction
from .layout import Vector

# A context, a time and a state.
_ContextAndPoint = tuple[Context, Array, Vector]


class Held(NamedTuple):
    """The outcomes in the present patch, in vectors that are padded to serve any patch.

    While the motion slides, a guard may hold a switch on the same surface. `guards_across` has its
    outcome on the other side, and is otherwise the same as `guards`.

    An atlas without switches has an empty tuple in its place.
    """

    guards: Array
    guards_across: Array
    field: Side

    @staticmethod
    def shapes(patches: Sequence["PatchSwitches"]) -> "Held | tuple":
        in_guards = [patch.count_in_guards for patch in patches]
        in_field = [patch.count_in_field for patch in patches]
        if not any(in_guards + in_field):
            return ()
        guards = jax.ShapeDtypeStruct((max(1, *in_guards),), jnp.int32)
        field = jax.ShapeDtypeStruct((max(1, *in_field),), jnp.int32)
        surface = jax.ShapeDtypeStruct((), jnp.int32)
        return Held(guards, guards, Side(field, field, surface))  # pyright: ignore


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
        may_reverse: whether the field divides by something like a norm. See `Reversals`.
        can_slide: whether the field may jump with the state.
    """

    def __init__(
        self, params: Parameters, field: TracedFunction, guards: Sequence[TracedFunction], at: tuple
    ):
        """The functions are traced as they were written, with no held outcomes. `at` has the shapes
        of a context, a time and a state.
        """
        self._params = params
        self._plain = field
        context, t, y = at
        like = self._point(field, context, t, y)
        held_field = HeldFunction(field.jaxpr, like)
        self._reversals = Reversals(field.jaxpr, like)
        self._field = SwitchedField(held_field) if held_field.sites else None
        self.count_in_field = len(held_field.sites)
        self.may_have_cusps = self._field is not None and held_field.is_partial
        self.may_reverse = self._reversals.count > 0
        self.can_slide = self._field is not None and bool(self._field.can_slide)
        # The two margins that end sliding have no line of source code.
        self.field_places = held_field.places + [""] * (2 * self.can_slide)

        self._guards: list[_SwitchedGuard] = []
        self.count_in_guards = 0
        self.guard_places: list[str] = []
        age = t  # They have the same shape.
        for plain in guards:
            fn = HeldFunction(plain.jaxpr, self._point(plain, context, t, y, age))
            if fn.sites:
                self._add_guard(plain, fn)
        self._guards_may_mix = any(map(self._may_mix, self._guards))

    def _add_guard(self, plain: TracedFunction, fn: HeldFunction) -> None:
        outcomes = slice(self.count_in_guards, self.count_in_guards + len(fn.sites))
        margins = slice(len(self.guard_places), len(self.guard_places) + len(fn.owners))
        self._guards.append(_SwitchedGuard(plain, fn, outcomes, margins))
        self.count_in_guards = outcomes.stop
        self.guard_places += fn.places

    def _may_mix(self, guard: _SwitchedGuard) -> bool:
        """Whether the guard may have a switch on a surface along which the motion slides."""
        return self.can_slide and bool(guard.fn.in_state.any())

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
        side = context.held.field
        count = self.count_in_field
        own = Side(side.held[:count], side.across[:count], side.surface)
        return own, self._point(self._plain, context, t, y)

    def start(self, context: Context, t: Array, y: Vector) -> Held:
        """The true outcomes at the start of an epoch."""
        held: Held = jax.tree.map(jnp.zeros_like, context.held)
        for guard in self._guards:
            outcomes = guard.fn.outcomes(self._guard_point(guard, context, t, y))
            held = held._replace(guards=held.guards.at[guard.outcomes].set(outcomes))
        held = held._replace(guards_across=held.guards)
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

    def reversed_in_step(
        self, context: Context, t: Array, y: Vector, dt: Array, change: Vector
    ) -> Array:
        return self._reversals.in_step(self._point(self._plain, context, t, y), dt, change)

    def guard(
        self, plain: TracedFunction, context: Context, t: Array, y: Vector, age: Array
    ) -> Array:
        """The value of one of the patch's guards, with any switches that it has held."""
        for guard in self._guards:
            if guard.plain is plain:
                return self._held_guard(guard, context, t, y)
        return plain(self._params.values, _without_outcomes(context), t, y, age)

    def _held_guard(self, guard: _SwitchedGuard, context: Context, t: Array, y: Vector) -> Array:
        """A guard that jumps at the sliding surface mixes its two sides as the field does."""
        at = self._guard_point(guard, context, t, y)
        held = context.held.guards[guard.outcomes]
        across = context.held.guards_across[guard.outcomes]
        value = guard.fn(held, at)
        if not self._may_mix(guard):
            return value

        def mixture() -> Array:
            assert self._field is not None
            share = self._field.share_across(*self._side_and_point(context, t, y))
            other = guard.fn(guard.fn.with_nested_free(across, held), at)
            return jnp.where(other == value, value, value + share * (other - value))

        return lax.cond((held != across).any(), mixture, lambda: value)

    def field_margins(self, context: Context, t: Array, y: Vector) -> Array:
        assert self._field is not None
        return self._field.margins(*self._side_and_point(context, t, y))

    def guard_margins(self, context: Context, t: Array, y: Vector) -> Array:
        """Those on the sliding surface are not watched."""
        held = context.held.guards
        on_surface = context.held.guards != context.held.guards_across
        parts = []
        for guard in self._guards:
            outcomes = held[guard.outcomes]
            margins = guard.fn.margins(outcomes, self._guard_point(guard, context, t, y))
            unwatched = on_surface[guard.outcomes][guard.fn.owners]
            parts.append(jnp.where(unwatched, 1, margins))
        return jnp.concatenate(parts)

    def flip_field(self, at: _ContextAndPoint, fired: Array, root: Array) -> tuple[Held, Array]:
        """The outcomes after the `fired` margins reach zero, and whether the field is continuous
        there. `root` is as in `SwitchedField.flip`.
        """
        assert self._field is not None
        context, t, y = at
        old, point = self._side_and_point(context, t, y)
        new, smooth = self._field.flip(old, point, fired, root)
        held = _with_side(context.held, new)
        if self._guards_may_mix:
            held = self._guards_following(at, held, old, new)
        return held, smooth

    def _guards_following(self, at: _ContextAndPoint, held: Held, old: Side, new: Side) -> Held:
        """`held`, with the guards' outcomes as the field goes from the `old` side to the `new`.

        As sliding begins they get an outcome for each side of the surface. They keep both while it
        lasts, and then only that of the side on which the motion leaves.
        """
        left_across = old.is_sliding & (new.held == old.across).all()
        one_side = jnp.where(left_across, held.guards_across, held.guards)
        free = held._replace(guards=one_side, guards_across=one_side)
        kept = select(new.is_sliding, held, free)
        sticks = new.is_sliding & old.is_free
        return lax.cond(sticks, lambda: self._straddling(at, held, new), lambda: kept)

    def _straddling(self, at: _ContextAndPoint, held: Held, side: Side) -> Held:
        """`held`, with the guards' outcomes on each side of the surface on which sliding begins.

        A switch lies on that surface if its true outcomes just beside it differ. `share_surface`
        could not tell, as it is not known which of the guards' margins are zero here.
        """
        assert self._field is not None
        context, t, y = at
        y_near, y_far = self._field.beside(side, self._point(self._plain, context, t, y))
        near = held.guards
        far = held.guards
        for guard in self._guards:
            old = held.guards[guard.outcomes]
            here = guard.fn.outcomes(self._guard_point(guard, context, t, y_near), old)
            there = guard.fn.outcomes(self._guard_point(guard, context, t, y_far), old)
            near = near.at[guard.outcomes].set(jnp.where(here == there, old, here))
            far = far.at[guard.outcomes].set(jnp.where(here == there, old, there))
        return held._replace(guards=near, guards_across=far)

    def flip_guards(self, at: _ContextAndPoint, fired: Array, _: Array) -> tuple[Held, Array]:
        """As `flip_field`, for the guards. They do not act on the motion, so all flip at once."""
        context, t, y = at
        held: Held = context.held
        outcomes = held.guards
        smooth = jnp.array(True)
        for guard in self._guards:
            fn = guard.fn
            old = outcomes[guard.outcomes]
            point = self._guard_point(guard, context, t, y)
            new = fn.settled(fn.flipped(old, point, fired[guard.margins]), point)
            after = fn(fn.with_nested_free(new, old), point)
            before = fn(old, point)
            # A guard that comes to rest on zero, as `max(x, 0)` does, takes its time from the flip.
            smooth &= is_continuous(before, after) & (after != 0).all()
            outcomes = outcomes.at[guard.outcomes].set(new)
        # A switch that flips is not on the sliding surface, so it flips on both sides of that.
        across = jnp.where(outcomes == held.guards, held.guards_across, outcomes)
        return held._replace(guards=outcomes, guards_across=across), smooth


def _with_side(held: Held, side: Side) -> Held:
    """`held` with this side for the field, padded to serve any patch."""

    def padded(outcomes: Array) -> Array:
        return jnp.zeros_like(held.field.held).at[: len(outcomes)].set(outcomes)

    return held._replace(field=Side(padded(side.held), padded(side.across), side.surface))


def _without_outcomes(context: Context) -> Context:
    return context._replace(held=())
