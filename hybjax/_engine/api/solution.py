"""What a run returns."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._atlas.atlas import ElementNames
from ..records.results import RESULTS, is_ok
from .dense import Interpolant
from .launch import Carried
from .summary import has_values, outcome_text, patch_text, state_text
from .tracing import jit

# How many events a solution's `repr` lists.
_EVENTS_SHOWN = 5


class Events(eqx.Module):
    """The event log, in order of time. With `record=False` all but `count` are None.

    Attributes:
        count: the number of events.
        mask: which rows are events. The others hold zeros.
        t: the time.
        before, after: the state on each side of the jump.
        source, to: the patch on each side.
        boundary: the index among the source's boundaries, or -1 for its Zeno transition.
        fired: which elements of the flattened guard fired, or which times of a schedule. The row
            is empty for a schedule if any has more than 16,384 times.
        transversality: from 0 for a tangency to 1 for a crossing head on: the guard's rate over
            the most that a flow of this speed could give it. It carries no derivative.
    """

    count: Int[Array, ""]
    mask: Bool[Array, " events"] = None  # pyright: ignore
    t: Float[Array, " events"] = None  # pyright: ignore
    before: PyTree = None
    after: PyTree = None
    source: Int[Array, " events"] = None  # pyright: ignore
    boundary: Int[Array, " events"] = None  # pyright: ignore
    to: Int[Array, " events"] = None  # pyright: ignore
    fired: Bool[Array, "events elements"] = None  # pyright: ignore
    transversality: Float[Array, " events"] = None  # pyright: ignore


class Solution(eqx.Module):
    """The outcome of `simulate` or `resume`.

    Attributes:
        t, y, patch: where the run ended: after a failure, its last good state.
        result: a member of `RESULTS`.
        stats: `num_steps`, `num_accepted_steps`, `num_rejected_steps` and `num_events`.
        events: the event log.
        ts, ys, patches: the states and patches at the times asked for, or None.
        mask: which of those times the run reached. The others hold the last state.
        integral: that of the `integrand` over this run, or None.
        names, boundary_names, state_names: the atlas's names, by index.
        element_names: for an atlas from `mechanical`, the contacts' names, as
            `[source][boundary][element]`. For any other it is None.
        parts: for an atlas from `parallel`, the names of its parts. `patch` and `patches` then have
            a last axis, with the patch of each.
    """

    t: Float[Array, ""]
    y: PyTree
    patch: Int[Array, ""]
    result: RESULTS
    stats: dict[str, Int[Array, ""]]
    events: Events
    ts: Float[Array, " times"] | None
    ys: PyTree
    patches: Int[Array, " times"] | None
    mask: Bool[Array, " times"] | None
    names: tuple[str, ...] = eqx.field(static=True)
    boundary_names: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    _interpolant: Interpolant | None
    integral: PyTree = None
    _carried: Carried | None = None
    element_names: ElementNames | None = eqx.field(static=True, default=None)
    parts: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the result is `successful` or `stopped`."""
        return is_ok(self.result)

    def __repr__(self) -> str:
        if not has_values(self.result, self.t, self.y):
            return super().__repr__()
        lines = [outcome_text("Solution", self.result)]
        if not self.t.ndim:
            lines[0] += f" at t = {float(self.t):.6g} {patch_text(self.names, self.patch)}"
            lines += [f"y = {state_text(self.y, self.state_names)}", *self._event_lines()]
        if self.ts is not None:
            lines.append(f"saved at {self.ts.shape[-1]} times")
        return "\n  ".join(lines)

    def _event_lines(self) -> list[str]:
        log = jax.device_get(self.events)
        lines = [f"{log.count} events in {self.stats['num_steps']} steps"]
        if log.t is None:
            return lines
        for i in range(min(int(log.count), _EVENTS_SHOWN)):
            source = log.source[i]
            position = log.boundary[i]
            name = "zeno" if position < 0 else self.boundary_names[source][position]
            elements = fired_names(self, source, position, log.fired[i])
            if elements:
                name += f" of {', '.join(elements)}"
            lines.append(
                f"  t = {log.t[i]:<10.6g} {name}: {self.names[source]} -> {self.names[log.to[i]]}"
            )
        if log.count > _EVENTS_SHOWN:
            lines.append("  ...")
        return lines

    def evaluate(self, t: ArrayLike) -> PyTree:
        """The state at a time or an array of times, for a run with `dense=True`.

        At an event's time it is the state after the event. Outside the run its floats are NaN.
        """
        if self._interpolant is None:
            raise ValueError("`evaluate` needs a solution from simulate(..., dense=True).")
        return _evaluate(self._interpolant, np.asarray(t, float) if isinstance(t, int) else t)


def part_of(sol: Solution, name: str) -> int:
    """The index of the part that has the patch, or the element of the state, with this name."""
    parts = sol.parts or ()
    owners = [x for x in parts if name == x or name.startswith((f"{x}.", f"{x}["))]
    return parts.index(max(owners, key=len))


def fired_names(sol: Solution, source: Any, boundary: Any, fired: Any) -> tuple[str, ...]:
    """The names of the elements that fired at one event, if they have any."""
    if sol.element_names is None or boundary < 0:
        return ()
    return tuple(itertools.compress(sol.element_names[source][boundary], fired))


@jit
def _evaluate(interpolant: Interpolant, t: Any) -> PyTree:
    if interpolant.end.t.ndim:
        return jax.vmap(lambda member: _evaluate(member, t))(interpolant)
    t = jnp.asarray(t, interpolant.end.t.dtype)
    states = interpolant.evaluate(t.ravel())
    return jax.tree.map(lambda y: y.reshape(t.shape + y.shape[1:]), states)


class Crossings(eqx.Module):
    """The outcome of `poincare`.

    Attributes:
        t, y, patch: each crossing of the section, along a leading axis.
        mask: which were reached. A `Stop` or a failure may come first, and leaves zeros.
        result, stats, integral, names, state_names, parts: as in `Solution`.
    """

    t: Float[Array, " n"]
    y: PyTree
    patch: Int[Array, " n"]
    mask: Bool[Array, " n"]
    result: RESULTS
    stats: dict[str, Int[Array, ""]]
    names: tuple[str, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    integral: PyTree = None
    parts: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the result is `successful` or `stopped`."""
        return is_ok(self.result)

    def __repr__(self) -> str:
        if not has_values(self.result, self.t, self.y):
            return super().__repr__()
        text = outcome_text("Crossings", self.result)
        return text if self.t.ndim > 1 else f"{text}, {self.mask.sum()} of {len(self.t)} found"
