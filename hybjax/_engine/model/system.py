"""A traced atlas with its parameters: functions of a patch that is known only as the run goes."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._numerics.lockstep import borrow, is_float, select, when_any
from .atlas import Functions, Shared, TracedAtlas
from .context import Context
from .functions import TracedFunction
from .guards import KIND_BITS
from .layout import Vector

GuardVector = Float[Array, " components"]

# The golden section. Its multiples, modulo 1, are spread evenly and never repeat.
GOLDEN = 0.618034
# Guards are clipped to this fraction of the largest float, so that sums of them stay finite.
_HEADROOM = 1e-6
# The weight of the time's rounding error beside the state's. It is less than 1, as the time is held
# to twice the precision.
_TIME_ROUNDING = 1 / 8


class Mode(NamedTuple):
    """The discrete part of a state. With the patch -1, nothing is evaluated."""

    patch: Array
    context: Context

    @property
    def patches(self) -> Array:
        return self.context.patches(self.patch)

    def only(self, flag: Array) -> "Mode":
        """This mode if the flag is set, and otherwise one in which nothing is evaluated."""
        return Mode(jnp.where(flag, self.patch, -1), self.context)


class Point(NamedTuple):
    """A point of a trajectory, or a direction there. `age` is the time since the epoch began."""

    t: Array
    y: Vector
    age: Array


class Probe(NamedTuple):
    """A point at which to evaluate the guards, and a direction in which to differentiate them."""

    at: Point
    direction: Point


def along_flow(at: Point, f: Vector) -> Probe:
    """The probe for the guards' rates, in a flow with the velocity `f`."""
    one = jnp.ones_like(at.t)
    return Probe(at, Point(one, f, one))


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["params", "perturbation", "offsets"],
    meta_fields=["atlas", "replaying"],
)
@dataclasses.dataclass(frozen=True)
class System:
    """The atlas's functions, selected by a traced patch, guard or action.

    The methods that are called often are jitted only so that they are traced once.

    Attributes:
        replaying: whether this repeats a finished run, to differentiate it. That needs no checks.
        perturbation: by index, a change of each parameter that is differentiated, or None if the
            run is not. See `stepping.perturbation`.
        offsets: what is added to the guard vector in this turn of the driver.
    """

    params: Sequence[Array]
    atlas: TracedAtlas
    replaying: bool = False
    perturbation: dict[int, Array] | None = None
    offsets: GuardVector | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.atlas.state.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def components(self) -> np.ndarray:
        """The numbers of the components of the guard vector."""
        return np.arange(self.atlas.codes.shape[1], dtype=np.int32)

    def dispatch(
        self, index: Array, fns: Functions | Shared, args: tuple, default: PyTree
    ) -> PyTree:
        """`fns[index](*args)`, or `default` if there is no such function.

        All cheap functions are evaluated and one result is selected. Each costly one gets a branch.
        """
        if isinstance(fns, Shared):
            which = jnp.where(index < 0, -1, lookup(fns.which, index))
            return self.dispatch(which, fns.fns, (*args, index), default)
        cheap = {i: fn for i, fn in enumerate(fns) if fn is not None and not fn.costly}
        result = None
        for i, fn in cheap.items():
            masked = functools.partial(self._mask_derivative, index == i)
            value = fn.apply(*jax.tree.map(masked, (fn.used(self.params), *args)))
            result = value if result is None else select(index == i, value, result)
        result = select(_is_among(index, list(cheap)), result, default) if cheap else default
        for i, fn in enumerate(fns):
            if fn is not None and fn.costly:
                result = _call_if(index == i, fn.apply, (fn.used(self.params), *args), result)
        return result

    def _mask_derivative(self, active: Array, x: Array) -> Array:
        """`x`, with no derivative unless `active`. A function may be NaN where it does not apply,
        and reverse mode would carry that NaN back to `x` even from a cotangent of zero.
        """
        return lax.select(active, x, lax.stop_gradient(x)) if self.replaying and is_float(x) else x

    def codes(self, mode: Mode) -> Array:
        """Each component's guard and kind in this mode, or zero if its patch is -1."""
        codes = jnp.zeros(len(self.components), jnp.int32)
        patch = mode.patch
        if parts := self.atlas.parts:
            patch = jnp.where(patch < 0, -1, (mode.patches - parts.first_patch)[parts.deciding])
        for p, row in enumerate(self.atlas.codes):
            codes = lax.select(patch == p, row, codes)
        return codes

    def first_guard(self, codes: Array, mask: Array) -> Array:
        """The number of the first guard with a component in the mask, or the number of guards."""
        return jnp.where(mask, codes >> KIND_BITS, len(self.atlas.guards)).min()

    def first_component(self, mask: Array) -> Array:
        """The first component in the mask, or the number of components."""
        return jnp.where(mask, self.components, len(self.components)).min()

    def blamed_component(self, mask: Array) -> Array:
        """The `End.failing_guard` for the first component in the mask, or -1 if there is none."""
        return jnp.where(mask.any(), len(self.atlas.guards) + 1 + self.first_component(mask), -1)

    def blamed_part(self, mask: Array) -> Array:
        """The same for the first part in the mask. In an atlas without parts it is -1."""
        if self.atlas.parts is None:
            return jnp.int32(-1)
        return jnp.where(mask.any(), -2 - jnp.argmax(mask), -1).astype(jnp.int32)

    def parts_with(self, elements: Array) -> Array:
        """The parts that have any of these elements of the state vector."""
        parts = self.atlas.parts
        return self.atlas.any_by_part(elements, parts and parts.of_element)

    def in_charts(self, mode: Mode, t: Array, y: Vector) -> Array:
        """Whether each part is in its chart."""
        everywhere = jnp.ones(self.atlas.first_patch.shape, bool)
        return self.dispatch(mode.patch, self.atlas.charts, (mode.context, t, y), everywhere)

    def in_chart(self, mode: Mode, t: Array, y: Vector) -> Array:
        return self.in_charts(mode, t, y).all()

    @jax.jit
    def field(self, mode: Mode, t: Array, y: Vector) -> Vector:
        """NaN outside the chart, so that a step that leaves it is retried."""
        default = jnp.full_like(y, 0 if self.replaying else jnp.nan)
        if any(self.atlas.charts) and not self.replaying:
            inside = self.in_chart(mode, t, y)
            if not any(fn and fn.costly for fn in self.atlas.fields):
                # A cheap field is evaluated regardless, so the processor can overlap the two.
                f = self.dispatch(mode.patch, self.atlas.fields, (mode.context, t, y), default)
                return select(inside, f, default)
            mode = mode.only(inside)
        return self.dispatch(mode.patch, self.atlas.fields, (mode.context, t, y), default)

    def with_field(self, mode: Mode, method: Callable, *args: Array) -> Vector:
        """`method(field, *args)` for a replay. `method` has to give zero for a field that is zero.

        A costly field gets one branch around the whole method, and not one around each call, as in
        reverse mode every branch costs a copy of the cotangents of a network's weights.
        """
        fields = self.atlas.fields
        zero = jnp.zeros(self.atlas.state.shape, self.dtype)
        if not any(fn and fn.costly for fn in fields):
            return method(functools.partial(self.field, mode), *args)
        cheap = tuple(None if fn is None or fn.costly else fn for fn in fields)

        def field(t: Array, y: Vector) -> Vector:
            return self.dispatch(mode.patch, cheap, (mode.context, t, y), zero)

        result = method(field, *args) if any(cheap) else zero
        for p, fn in enumerate(fields):
            if fn and fn.costly:
                whole = functools.partial(_on_field, method, fn)
                operands = fn.used(self.params), mode.context, *args
                result = _call_if(mode.patch == p, whole, operands, result)
        return result

    def project(self, mode: Mode, t: Array, y: Vector) -> Vector:
        """The nearest point of the switching surface, in a sliding patch."""
        return self.dispatch(mode.patch, self.atlas.projections, (mode.context, t, y), y)

    @jax.jit
    def guards(self, mode: Mode, at: Point, direction: Point) -> tuple[GuardVector, GuardVector]:
        """The guard vector, and its derivative in a direction."""
        ones = jnp.ones(len(self.components), self.dtype)
        fns = self.atlas.guard_vectors

        def vector(at: Point) -> GuardVector:
            return self.dispatch(mode.patch, fns, (mode.context, *at), ones)

        value, change = jax.jvp(vector, (at,), (direction,))
        if self.offsets is not None:
            value += self.offsets
        # The value is clipped, as a target may be infinite. A rate that is not finite, as at the
        # cusp of a norm, becomes zero.
        huge = float(jnp.finfo(self.dtype).max) * _HEADROOM
        value = jnp.where(value > huge, huge, jnp.where(value < -huge, -huge, value))
        return value, jnp.where(jnp.abs(change) < huge, change, 0)

    def probe(self, mode: Mode, *probes: Probe) -> list[tuple[GuardVector, GuardVector]]:
        """`guards` for each probe. Long guards are called in a loop, so they are compiled once."""
        if len(probes) == 1 or not any(fn and fn.is_long for fn in self.atlas.guard_vectors):
            return [self.guards(mode, *probe) for probe in probes]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *probes)
        values, changes = lax.map(lambda probe: self.guards(mode, *probe), stacked)
        return list(zip(values, changes, strict=True))

    def sample(self, mode: Mode, at: Point, f: Vector) -> tuple[GuardVector, GuardVector]:
        """The guard vector, and its rate along a flow with the velocity `f`."""
        return self.guards(mode, *along_flow(at, f))

    def rounding(
        self, mode: Mode, at: Point, magnitude: Vector, *others: Probe
    ) -> tuple[GuardVector, list[tuple[GuardVector, GuardVector]]]:
        """How much one rounding of the point changes each guard, and `probe(mode, *others)`.

        The first result is the derivative of a guard `h` along one rounding of each argument:

            ε |h_y d ± h_t |t| / 8 + h_age age / 8|,   d = magnitude * generic_direction(±1)

        `magnitude` is the size of each element of the state. The two directions stand in for the
        whole Jacobian, and the larger result is taken, as one alone may cancel. It scales with
        the guard, which is why no result of a run depends on a guard's scale.

        The `others` have nothing to do with that. Each call of `probe` compiles the guards once
        more, so a caller that needs further probes hands them in here, to share one call.
        """
        dt = _TIME_ROUNDING * jnp.abs(at.t)
        d_age = _TIME_ROUNDING * at.age
        own = [
            Probe(at, Point(sign * dt, magnitude * self.generic_direction(sign), d_age))
            for sign in (1, -1)
        ]
        (_, first_change), (_, second_change), *of_others = self.probe(mode, *own, *others)
        largest_change = jnp.maximum(abs(first_change), abs(second_change))
        return largest_change * self.eps, of_others

    def displaced(self, at: Point, change: Array) -> Probe:
        """Shows roughly how much a guard changes if each element of the state moves by `change`."""
        zero = jnp.zeros_like(at.t)
        return Probe(at, Point(zero, change * self.generic_direction(1), zero))

    def generic_direction(self, sign: int) -> np.ndarray:
        """A direction along which a derivative is unlikely to cancel: incommensurate numbers from
        0.7 to 1.3, which alternate in sign if `sign` is -1.
        """
        index = np.arange(self.atlas.state.size)
        return ((0.7 + 0.6 * (0.5 + GOLDEN * index) % 0.6) * sign**index).astype(self.dtype)

    def element(self, guard: Array, component: Array, context: Context, at: Point) -> Array:
        """One component of one guard, which unlike `guards` is not clipped."""
        args = (context, *at, component)
        return self.dispatch(guard, self.atlas.elements, args, jnp.zeros_like(at.t))

    def reset(
        self, action: Array, context: Context, t: Array, y: Vector, fired: Array
    ) -> tuple[Vector, Context]:
        """The state and the context after an action's reset. `fired` masks the guard vector."""
        args = (context, t, y, fired)
        same = (y, context.discrete, context.scheduled_times, context.held if context.parts else ())
        y, discrete, times, held = self.dispatch(action, self.atlas.resets, args, same)
        return y, context._replace(
            discrete=discrete, scheduled_times=times, held=held or context.held
        )

    def enter(
        self,
        to: Array,
        tick: Array,
        again: Array,
        context: Context,
        t: Array,
        y: Vector,
        age: Any = 0,
    ) -> Context:
        """The context after entering the patch `to`, or no patch if that is -1.

        With `tick`, a stroboscopic section's next tick is computed too. `again` says that the run
        was in that patch already. A system of parts has a `to` for each, and needs the `age`.
        """
        *of_patches, of_section = self.atlas.entries
        args = (context.discrete, context.inputs), t, y
        ticks = self.dispatch(jnp.where(tick, 0, -1), (of_section,), args, context.ticks)
        if context.parts:
            return self._enter_parts(to, again, context._replace(ticks=ticks), Point(t, y, age))
        cleared = jax.tree.map(lambda x: jnp.where(to >= 0, jnp.zeros_like(x), x), context.entries)
        entries = tuple(
            self.dispatch(jnp.where(to == p, 0, -1), (fn,), args, old)
            for p, (fn, old) in enumerate(zip(of_patches, cleared, strict=True))
        )
        return self.renew(to, again, context._replace(entries=entries, ticks=ticks), t, y)

    def _enter_parts(self, to: Array, again: Array, context: Context, at: Point) -> Context:
        index = self.atlas.mode_of(to)
        args = context, at.t, at.y, to, again
        old = context.entries, context.scheduled_times
        entries, times = self.dispatch(index, self.atlas.entries[:1], args, old)
        parts = context.parts._replace(
            patches=jnp.where(to >= 0, to, context.parts.patches),
            ages=jnp.where(to >= 0, 0, context.parts.ages + jnp.where(index < 0, 0, at.age)),
        )
        context = context._replace(entries=entries, scheduled_times=times, parts=parts)
        return self._with_outcomes(index, context, at.t, at.y)

    def renew(self, patch: Array, again: Array, context: Context, t: Array, y: Vector) -> Context:
        """The context with the patch's next scheduled times, and the outcomes of its switches."""
        args = context, t, y, again
        times = self.dispatch(patch, self.atlas.renewals, args, context.scheduled_times)
        return self._with_outcomes(patch, context, t, y)._replace(scheduled_times=times)

    def _with_outcomes(self, patch: Array, context: Context, t: Array, y: Vector) -> Context:
        if self.replaying:  # The tape holds them.
            return context
        held = self.dispatch(patch, self.atlas.outcomes, (context, t, y), context.held)
        return context._replace(held=held)

    def without_integrals(self, x: Vector) -> Vector:
        """A vector or its rate, with zeros in the place of the integrals."""
        layout = self.atlas.layout
        return x.at[layout.flowing.size :].set(0) if layout.integrals.size else x


def _call_if(active: Array, fn: Callable, operands: tuple, old: PyTree) -> PyTree:
    """`fn(*operands)` in the members that are `active`, and `old` in the others."""

    def call() -> PyTree:
        return fn(*borrow(active, operands))

    return when_any(active, lambda old: select(active, call(), old), old)


def _on_field(
    method: Callable, field: TracedFunction, used: list, context: Context, *args: Array
) -> Vector:
    return method(functools.partial(field.apply, used, context), *args)


def lookup(table: np.ndarray | Array, index: Array) -> Array:
    """`table[..., index]`, with the index clipped."""
    return jnp.asarray(table).at[..., index].get(mode="clip", wrap_negative_indices=False)


def _is_among(index: Array, numbers: list[int]) -> Array:
    """Whether the index is one of these sorted numbers. A run of them takes two comparisons."""
    if len(numbers) > 2 and numbers[-1] - numbers[0] < len(numbers):
        return (index >= numbers[0]) & (index <= numbers[-1])
    return functools.reduce(operator.or_, (index == i for i in numbers))
