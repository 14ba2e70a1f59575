"""The switches of one patch: those of its field, and those of its guards."""

import functools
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
        def vector(counts):
            return jax.ShapeDtypeStruct((max([1, *counts]),), jnp.int32)

        guards = [p.count_in_guards for p in patches]
        field = [p.count_in_field for p in patches]
        side = Side(vector(field), vector(field), jax.ShapeDtypeStruct((), jnp.int32))  # pyright: ignore
        return Held(vector(guards), vector(guards), side) if any(guards + field) else ()  # pyright: ignore


class _Guard(NamedTuple):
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
    """

    def __init__(
        self, params: Parameters, field: TracedFunction, guards: Sequence[TracedFunction], at: tuple
    ):
        """The functions are traced as they were written, with no held outcomes. `at` has the shapes
        of a context, a time and a state.
        """
        self._params = params
        self._plain = field
        like = self._point(field, *at)
        held = HeldFunction(field.jaxpr, like)
        self._reversals = Reversals(field.jaxpr, like)
        self._field = SwitchedField(held) if held.sites else None
        self.count_in_field = len(held.sites)
        self.may_have_cusps = bool(held.sites) and held.is_partial
        self.may_reverse = self._reversals.count > 0
        self.can_slide = bool(self._field and self._field.can_slide)
        # The two margins that end sliding have no line of source code.
        self.field_places = held.places + [""] * (2 * self.can_slide)

        self._guards: list[_Guard] = []
        self.count_in_guards = 0
        self.guard_places = []
        for plain in guards:
            self._add_guard(plain, HeldFunction(plain.jaxpr, self._point(plain, *at, at[1])))
        self._guards_slide = self.can_slide and any(
            guard.fn.in_state.any() for guard in self._guards
        )

    def _add_guard(self, plain: TracedFunction, fn: HeldFunction) -> None:
        if fn.sites:
            outcomes = slice(self.count_in_guards, self.count_in_guards + len(fn.sites))
            margins = slice(len(self.guard_places), len(self.guard_places) + len(fn.owners))
            self._guards.append(_Guard(plain, fn, outcomes, margins))
            self.count_in_guards = outcomes.stop
            self.guard_places += fn.places

    def _point(
        self, fn: TracedFunction, context: Context, t: Array, y: Vector, *age: Array
    ) -> Arguments:
        fixed = fn.used(self._params.values), _without_outcomes(context)
        return Arguments(fixed, t, y, age)

    def _guard_point(self, guard: _Guard, context: Context, t: Array, y: Vector) -> Arguments:
        """The age is given as zero: only a timer reads it, and a timer has no switch."""
        return self._point(guard.plain, context, t, y, jnp.zeros_like(t))

    def _side_and_point(self, context: Context, t: Array, y: Vector) -> tuple[Side, Arguments]:
        """The arguments of a `SwitchedField`, less the padding of the outcomes."""
        side = context.held.field
        count = self.count_in_field
        own = Side(side.held[:count], side.across[:count], side.surface)
        return own, self._point(self._plain, context, t, y)

    def _with_side(self, held: Held, side: Side) -> Held:
        def padded(x):
            return jnp.zeros_like(held.field.held).at[: len(x)].set(x)

        return held._replace(field=Side(padded(side.held), padded(side.across), side.surface))

    def start(self, context: Context, t: Array, y: Vector) -> Held:
        """The true outcomes at the start of an epoch."""
        held: Held = jax.tree.map(jnp.zeros_like, context.held)
        for guard in self._guards:
            outcomes = guard.fn.outcomes(self._guard_point(guard, context, t, y))
            held = held._replace(guards=held.guards.at[guard.outcomes].set(outcomes))
        held = held._replace(guards_across=held.guards)
        if self._field is None:
            return held
        return self._with_side(held, self._field.start(self._point(self._plain, context, t, y)))

    def field(self, context: Context, t: Array, y: Vector) -> Vector:
        if self._field is None:
            return self._plain(self._params.values, _without_outcomes(context), t, y)
        return self._field(*self._side_and_point(context, t, y))

    def project(self, context: Context, t: Array, y: Vector) -> Vector:
        return self._field.project(*self._side_and_point(context, t, y)) if self._field else y

    def reversed_in_step(
        self, context: Context, t: Array, y: Vector, dt: Array, change: Vector
    ) -> Array:
        return self._reversals.in_step(self._point(self._plain, context, t, y), dt, change)

    def guard(
        self, plain: TracedFunction, context: Context, t: Array, y: Vector, age: Array
    ) -> Array:
        for guard in self._guards:
            if guard.plain is plain:
                return self._held_guard(guard, context, t, y)
        return plain(self._params.values, _without_outcomes(context), t, y, age)

    def _held_guard(self, guard: _Guard, context: Context, t: Array, y: Vector) -> Array:
        """A guard that jumps at the sliding surface mixes its two sides as the field does."""
        at = self._guard_point(guard, context, t, y)
        own = guard.outcomes
        held = context.held.guards[own]
        across = context.held.guards_across[own]
        value = guard.fn(held, at)

        def mixture() -> Array:
            assert self._field is not None
            share = self._field.share_across(*self._side_and_point(context, t, y))
            other = guard.fn(guard.fn.with_nested_free(across, held), at)
            return jnp.where(other == value, value, value + share * (other - value))

        if not (self._guards_slide and guard.fn.in_state.any()):
            return value
        return lax.cond((held != across).any(), mixture, lambda: value)

    def field_margins(self, context: Context, t: Array, y: Vector) -> Array:
        assert self._field is not None
        return self._field.margins(*self._side_and_point(context, t, y))

    def guard_margins(self, context: Context, t: Array, y: Vector) -> Array:
        """Those on the sliding surface are not watched."""
        held = context.held.guards
        on_surface = context.held.guards != context.held.guards_across

        def margins(guard: _Guard) -> Array:
            own = guard.fn.margins(held[guard.outcomes], self._guard_point(guard, context, t, y))
            return jnp.where(on_surface[guard.outcomes][guard.fn.owners], 1, own)

        return jnp.concatenate(list(map(margins, self._guards)))

    def flip_field(self, at: tuple, fired: Array, lead: Array) -> tuple[Held, Array]:
        """The outcomes after the `fired` margins reach zero, and whether the field is continuous
        there. `at` is a context, a time and a state, and `lead` is as in `SwitchedField.flip`.
        """
        assert self._field is not None
        old, point = self._side_and_point(*at)
        side, smooth = self._field.flip(old, point, fired, lead)
        held = self._with_side(at[0].held, side)
        if self._guards_slide:
            sides = functools.partial(self._field.beside, side, point)
            left_across = (old.surface >= 0) & (side.held == old.across).all()
            free = jnp.where(left_across, held.guards_across, held.guards)
            kept = select(side.surface >= 0, held, held._replace(guards=free, guards_across=free))

            def straddling():
                return self._straddling(at, held, sides())

            held = lax.cond((side.surface >= 0) & (old.surface < 0), straddling, lambda: kept)
        return held, smooth

    def _straddling(self, at: tuple, held: Held, sides: tuple[Vector, Vector]) -> Held:
        """The outcomes as sliding begins, given a state on each side of the surface."""
        context, t, _ = at
        near = held.guards
        far = held.guards
        for guard in self._guards:
            old = held.guards[guard.outcomes]
            points = (self._guard_point(guard, context, t, y) for y in sides)
            here, there = (guard.fn.outcomes(point, old) for point in points)
            near = near.at[guard.outcomes].set(jnp.where(here == there, old, here))
            far = far.at[guard.outcomes].set(jnp.where(here == there, old, there))
        return held._replace(guards=near, guards_across=far)

    def flip_guards(self, at: tuple, fired: Array, _: Array) -> tuple[Held, Array]:
        """The same for the guards. They do not act on the motion, so all may flip at once."""
        held = at[0].held
        smooth = jnp.array(True)
        for guard in self._guards:
            fn = guard.fn
            old = held.guards[guard.outcomes]
            point = self._guard_point(guard, *at)
            new = fn.settled(fn.flipped(old, point, fired[guard.margins]), point)
            value = fn(fn.with_nested_free(new, old), point)
            # A guard that comes to rest on zero, as `max(x, 0)` does, takes its time from the flip.
            smooth &= is_continuous(fn(old, point), value) & (value != 0).all()
            held = held._replace(guards=held.guards.at[guard.outcomes].set(new))
        unchanged = held.guards == at[0].held.guards
        across = jnp.where(unchanged, held.guards_across, held.guards)
        return held._replace(guards_across=across), smooth


def _without_outcomes(context: Context) -> Context:
    return context._replace(held=())
