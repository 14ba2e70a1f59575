"""What causes an event: boundaries, triggers, timers, clocks and schedules."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._internals import is_concrete
from .checks import check_direction, check_function, check_level, check_sign
from .transition import Transitions, check_transitions

Direction = Literal["down", "up", "both"]
# A number, or a function `(t, y, args)` that is evaluated once, where an epoch begins.
Level = ArrayLike | Callable


class Boundary(eqx.Module):
    """One side of a patch: inside, `fn(t, y, args) > target`.

    Args:
        fn: the boundary function. It may return an array, one guard an element.
        transition: a `Transition`, a `Stop` or a sequence of them. Without one, reaching
            the boundary ends the run with `no_transition`.
        target: a number, or a function `(t, y, args)` of the point where the epoch began.
        tol: how far beyond the boundary, in the units of `fn`, a point may start an epoch
            and still count as lying on it. By default this follows from the integrator's
            `atol`. Crossings are located to rounding whatever its value.
    """

    fn: Callable
    transition: Transitions | None = None
    target: Level = eqx.field(default=0.0, kw_only=True)
    tol: ArrayLike | None = eqx.field(default=None, kw_only=True)


class Trigger(eqx.Module):
    """An event inside a patch: it fires when `fn` passes through zero during the flow.

    Both sides are inside the patch. Starting on the zero, or being reset across it, does
    not fire it.

    Args:
        fn: the trigger function. It may return an array, one guard an element.
        transition: a `Transition`, a `Stop` or a sequence of them.
        direction: `"down"` (from positive to negative), `"up"` or `"both"`.
        where: `(t, y, args) -> bool`. Crossings at which it is false are ignored.
    """

    fn: Callable
    transition: Transitions
    direction: Direction = eqx.field(default="down", kw_only=True, static=True)
    where: Callable | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_direction(self.direction)


# The next four classes take the place of a guard's function. None is callable: the engine knows
# each by its type, and computes the time of the event without a search.


class TimeLeft(eqx.Module):
    """A timer. The engine compares it with the epoch's age, which has less rounding than `t`."""

    duration: Level


class Deadline(TimeLeft):
    """A timer that runs on through transitions to its own patch."""


class NextTick(eqx.Module):
    """A clock. The engine computes each tick from its number, so that they do not drift."""

    period: Level
    offset: Level | None = None


class Schedule(eqx.Module):
    """A table of times. The engine watches only the next of them."""

    times: Level


def after(
    duration: Level, transition: Transitions, *, since: Literal["event", "patch"] = "event"
) -> Boundary:
    """A timer: a boundary that is reached when `duration` has passed.

    Args:
        duration: a number, or a function `(t, y, args)` of the point where the timer starts.
            An atlas refuses a negative number. A negative value that is traced, or that the
            function returns, makes the timer fire at once.
        transition: a `Transition`, a `Stop` or a sequence of them.
        since: with `"event"` every transition restarts the timer, even one that leads back to
            the same patch. With `"patch"` it starts on arrival from another patch, and fires at
            most once in that stay.
    """
    if since not in ("event", "patch"):
        raise ValueError(f"`since` must be 'event' or 'patch', not {since!r}.")
    fn: Any = TimeLeft(duration) if since == "event" else Deadline(duration)
    return Boundary(fn, transition)


def every(period: Level, transition: Transitions, *, offset: Level = 0.0) -> Trigger:
    """A clock that fires at `t = offset + k * period` for all integers `k`, without drift.

    A tick at the start of a run does not fire, and one at its end does.

    Args:
        period: a number, or a function `(t, y, args)` of the point where the epoch began.
        transition: a `Transition`, a `Stop` or a sequence of them.
        offset: the time of one tick, given in the same way.
    """
    fn: Any = NextTick(period, offset)
    return Trigger(fn, transition)


def at(times: Level | Sequence, transition: Transitions) -> Trigger:
    """A schedule that fires at each of `times`, at the start and the end of a run too.

    A time that passes while the run is in a patch without this schedule does not fire. Schedules
    of one name in several patches share what has fired.

    Args:
        times: a number or an array, in any order, or a function `(t, y, args)` of the point where
            the epoch began. Equal times fire together as one event, and `inf` pads a table.
        transition: a `Transition`, a `Stop` or a sequence of them. With an array of times,
            `reset` and `when` take a fourth argument: the mask of those that fired.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        dose = hj.Transition("body", lambda t, y, doses, fired: y + jnp.sum(doses * fired))
        body = hj.Patch(lambda t, y, _: -0.3 * y, {"dose": hj.at([0.0, 12.0], dose)})
        sol = hj.simulate(hj.Atlas({"body": body}), 0.0, 13.0, 0.0, jnp.array([100.0, 50.0]))
        print(f"{sol.y:.2f}")  # 39.07
        ```
    """
    if isinstance(times, list | tuple | range):
        is_known = all(map(is_concrete, jax.tree.leaves(times)))
        times = np.asarray(times) if is_known else jnp.asarray(times)
    elif type(times) is int:
        times = float(times)  # pyright: ignore
    fn: Any = Schedule(times)  # pyright: ignore
    return Trigger(fn, transition)


def check_guard_function(fn: Any, place: str) -> None:
    """Raises unless this is a function, or a valid timer, clock or schedule in its place."""
    if isinstance(fn, TimeLeft):
        check_level(fn.duration, f"{place}: the duration")
        check_sign(fn.duration, f"{place}: the duration", allow_zero=True)
    elif isinstance(fn, NextTick):
        check_level(fn.period, f"{place}: the period")
        check_sign(fn.period, f"{place}: the period", allow_zero=False)
        if fn.offset is not None:
            check_level(fn.offset, f"{place}: the offset")
    elif isinstance(fn, Schedule):
        check_level(fn.times, f"{place}: a time of the schedule")
    else:
        check_function(fn, f"{place}: the function")


def check_boundary(boundary: Any, place: str) -> None:
    if not isinstance(boundary, Boundary | Trigger):
        raise TypeError(
            f"{place}: expected an hj.Boundary, hj.Trigger, hj.after, hj.every or hj.at, "
            f"not {type(boundary).__name__}."
        )
    check_guard_function(boundary.fn, place)
    check_transitions(boundary.transition, place)
    if isinstance(boundary, Boundary):
        check_level(boundary.target, f"{place}: the target")
        if callable(boundary.tol):
            raise TypeError(f"{place}: `tol` must be a number, not a function.")
        if boundary.tol is not None:
            check_sign(boundary.tol, f"{place}: `tol`", allow_zero=True)
    elif boundary.where is not None:
        check_function(boundary.where, f"{place}: `where`")
