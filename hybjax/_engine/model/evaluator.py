"""What an atlas means at one point: the one evaluation of its functions, on the user's pytrees.

An epoch begins at a point `(t₀, y₀)`, which fixes the `args` of the patch's functions and each
boundary's *level*:

    args  = on_entry(t₀, y₀, the run's args)                     enter
    level = target(t₀, y₀, args), or duration(t₀, y₀, args)      level

At a later point `(t, y)` of the epoch:

    y'    = field(t, y, args), where chart(t, y, args)           field, in_chart
    guard = fn(t, y, args) - level, or level - (t - t₀)          guard
    y⁺    = reset(t, y, args) of the first transition            reset
            for which when(t, y, args)                           choose

A run stores what the entry fixes (`entry.py`), and traces the rest as functions of one vector
(`tracer.py`). An analysis keeps the entry point, and calls these directly (`pointwise.py`).
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..._atlas.atlas import Patch
from ..._atlas.boundary import Boundary, NextTick, Schedule, TimeLeft, Trigger
from ..._atlas.filippov import Constrained
from ..._atlas.section import Section
from ..._atlas.state import as_rate, is_key
from ..._atlas.transition import Stop, Transition
from ..._internals import in_forward_mode
from . import calls


class Evaluator(NamedTuple):
    """Calls and checks the functions at one place of an atlas: a patch, a boundary or the section.

    Attributes:
        place: how an error message names that place.
        in_run: a run demands exact shapes and types. Outside one, as in `hj.saltation`, a result is
            broadcast and cast where it can be, and a condition that is an array has to hold in
            every element. For an atlas that a run accepts, this changes no result.
    """

    place: str
    in_run: bool = True

    # At the point where an epoch begins.

    def enter(self, patch: Patch, t: Array, y: PyTree, args: Any) -> Any:
        """The `args` of the patch's functions during the epoch."""
        if patch.on_entry is None:
            return args
        return self._call(patch.on_entry, self._name("on_entry"), t, y, args)

    def level(self, boundary: Boundary | Trigger, t: Array, y: PyTree, args: Any) -> Array | None:
        """A timer's duration, or a target that is a function. Any other boundary has None."""
        if isinstance(boundary.fn, TimeLeft):
            return self._scalar(boundary.fn.duration, "the duration", t, y, args)
        if isinstance(boundary, Boundary) and callable(boundary.target):
            return self.number(boundary.target, self._name("the target"), t, y, args)
        return None

    def clock(self, clock: NextTick, t: Array, y: PyTree, args: Any) -> tuple[Array, Array]:
        """A clock's period and its offset."""
        period = self._scalar(clock.period, "the period", t, y, args)
        offset = 0 if clock.offset is None else clock.offset
        return period, self._scalar(offset, "the offset", t, y, args)

    def times(self, schedule: Schedule, t: Array, y: PyTree, args: Any) -> Array:
        """All the times of a schedule."""
        return self.number(schedule.times, self._name("the schedule"), t, y, args)

    # At any point of the epoch, with the `args` that `enter` gave.

    def field(self, field: Callable, t: Array, y: PyTree, args: Any) -> PyTree:
        """The rate of the continuous part of `y`."""
        what = self._name("the field")
        result = self._call(field, what, t, y, args)
        if not self.in_run:
            result = _if_possible(as_rate, y, result)
        return calls.like_rate(result, what, y)

    def in_chart(self, patch: Patch, t: Array, y: PyTree, args: Any) -> Bool[Array, ""]:
        if patch.chart is None:
            return jnp.asarray(True)
        return self._condition(patch.chart, "the chart", t, y, args)

    def project(self, field: Constrained, t: Array, y: PyTree, args: Any) -> PyTree:
        """The state, moved onto the surface to which the field keeps."""
        return self._state(field.project, "the switch", t, y, args)

    def guard(
        self,
        boundary: Boundary | Trigger,
        level: Array | None,
        age: Array,
        t: Array,
        y: PyTree,
        args: Any,
    ) -> Array:
        """A function minus its target, or a timer's time left. `age` is the time since the entry.

        Clocks and schedules are left to the caller, who knows which of their times it waits for.
        """
        if isinstance(boundary.fn, TimeLeft):
            assert level is not None
            return level - age
        value = self.number(boundary.fn, self._name("the function"), t, y, args)
        if not isinstance(boundary, Boundary):
            return value
        what = self._name("the target")
        target = calls.real(boundary.target, what, t) if level is None else level
        return value - self._fit(target, value.shape, what)

    def section(self, section: Section, t: Array, y: PyTree, args: Any) -> Array:
        """The value of a section that is a function. It takes the run's own `args`."""
        what = "The section's function"
        return calls.fit(self.number(section.fn, what, t, y, args), (), what)

    def where(
        self, where: Callable, shape: tuple[int, ...], t: Array, y: PyTree, args: Any
    ) -> Bool[Array, "..."]:
        """Whether a crossing counts, for each element of a guard of this shape."""
        what = self._name("`where`")
        return calls.fit(calls.boolean(self._call(where, what, t, y, args), what), shape, what)

    # At an event. `fired` masks the elements of the guard, and is None or a scalar if it has none.

    def choose(
        self,
        options: Sequence[Transition | Stop],
        t: Array,
        y: PyTree,
        args: Any,
        fired: Array | None,
        first: int = 0,
    ) -> Int[Array, ""]:
        """The number of the first option that applies, or the number after the last option's.

        They are numbered from `first`.
        """
        chosen = jnp.int32(first + len(options))
        for number, option in reversed(list(enumerate(options, first))):
            when = option.when
            holds = True if when is None else self._condition(when, "`when`", t, y, args, fired)
            chosen = jnp.where(holds, number, chosen)
        return chosen

    def reset(
        self, option: Transition | Stop, t: Array, y: PyTree, args: Any, fired: Array | None
    ) -> PyTree:
        """The state just after this transition."""
        if isinstance(option, Stop) or option.reset is None:
            return y
        return self._state(option.reset, "the reset", t, y, args, fired)

    # By the kind of result.

    def number(self, given: Any, what: str, t: Array, y: PyTree, args: Any) -> Array:
        """The value of a number or of a function, in the type of `t`."""
        if not callable(given):
            return calls.real(given, what, t)

        def value(t: Array, y: PyTree) -> Array:
            return calls.real(self._call(given, what, t, y, args), what, t)

        # The search for events needs a guard's rate.
        return in_forward_mode(value, t, y)

    def _scalar(self, given: Any, role: str, t: Array, y: PyTree, args: Any) -> Array:
        what = self._name(role)
        return self._fit(self.number(given, what, t, y, args), (), what)

    def _condition(
        self, fn: Callable, role: str, t: Array, y: PyTree, args: Any, fired: Array | None = None
    ) -> Bool[Array, ""]:
        what = self._name(role)
        result = self._call(fn, what, t, y, args, fired)
        if not self.in_run:
            result = _if_possible(jnp.all, result)
        return calls.fit(calls.boolean(result, what), (), what)

    def _state(
        self, fn: Callable, role: str, t: Array, y: PyTree, args: Any, fired: Array | None = None
    ) -> PyTree:
        what = self._name(role)
        result = self._call(fn, what, t, y, args, fired)
        if not self.in_run:
            result = _if_possible(jax.tree.map, _broadcast_like, y, result)
        return calls.like_state(result, what, y)

    def _fit(self, value: Array, shape: tuple[int, ...], what: str) -> Array:
        return calls.fit(value, shape, what) if self.in_run or value.size == 1 else value

    def _call(
        self, fn: Callable, what: str, t: Array, y: PyTree, args: Any, fired: Array | None = None
    ) -> Any:
        return calls.invoke(fn, what, t, y, args, fired, self.in_run)

    def _name(self, role: str) -> str:
        return f"{self.place}: {role}"


def _if_possible(convert: Callable, *operands: Any) -> Any:
    """`convert(*operands)`, or else the last operand as it is, for a check to say what is wrong."""
    with contextlib.suppress(TypeError, ValueError):
        return convert(*operands)
    return operands[-1]


def _broadcast_like(old: Array, new: Any) -> Array:
    return new if is_key(old) else jnp.broadcast_to(jnp.asarray(new, old.dtype), old.shape)
