"""How a system depends on time and on the past, read from its functions before it runs.

The answers fix the number of unknowns and of multipliers, so they cannot wait for values.
Each value in a traced function gets a *rate*: it grows by `rate * s` when the inputs grow
by their rates times `s`. NaN stands for any other dependence. So `t - t_entry`, a timer
written by hand, does not make a system forced, and `sin(t)` does.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import Deadline, NextTick
from ..._atlas.checks import accepts
from ..._atlas.section import AtBoundary, Section
from ..._atlas.transition import branches
from ..._engine import return_map
from ..._engine.pointwise import EnteredPatch, enter, guard, is_timed, traced_field
from ..._internals import Literal, inner_jaxprs, trace
from ..._native import SUBROUTINE, opened

# JAX's primitives, by what they do to a rate.
_COPIES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "copy"}
_CHOICES = {"max", "min", "concatenate", "stack"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", SUBROUTINE}

# The rates of (t_entry, y_entry, t, y) when the whole epoch is shifted in time, and when its
# entry point changes in any way.
_SHIFTED = (1.0, 0.0, 1.0, 0.0)
_OTHER_ENTRY = (math.nan, math.nan, 0.0, 0.0)


class Timing(NamedTuple):
    """What the search for an orbit needs to know about a system and its section.

    Attributes:
        forced: the motion depends on the time at which it starts.
        clocked: the section is crossed at the ticks of a clock.
        remembers: the section may lie inside an epoch whose motion depends on its entry.
        surface: the points of the section form a surface in the space of states.
    """

    forced: bool
    clocked: bool
    remembers: bool
    surface: bool


def timing_of(atlas: Atlas, section: Section, t: Array, y: PyTree, args: Any) -> Timing:
    """Traces the system's functions at a point like this one. Nothing is evaluated."""
    try:
        return _timing(atlas, section, t, y, args)
    except Exception:
        # The engine can say which of the system's functions is at fault.
        jax.eval_shape(lambda: return_map(atlas, section, t, y, args))
        raise


def _timing(atlas: Atlas, section: Section, t: Array, y: PyTree, args: Any) -> Timing:
    def dependence(fn: Callable, name: str) -> tuple[bool, bool]:
        """Whether `fn(epoch, t, y)` in this patch depends on the time, and on the entry."""

        def in_epoch(t0, y0, t, y):
            return fn(enter(atlas.patches[name], t0, y0, args), t, y)

        jaxpr, consts, _ = trace(in_epoch, t, y, t, y)
        sizes = len(consts), *(1, len(jax.tree.leaves(y))) * 2

        def by_leaf(rates):
            return [r for r, n in zip(rates, sizes, strict=True) for _ in range(n)]

        def varies(rates):
            return any(rate != 0 for rate in _propagate(jaxpr, by_leaf((0, *rates))))

        return varies(_SHIFTED), varies(_OTHER_ENTRY)

    motions = {name: dependence(_motion, name) for name in atlas.names}
    forced = any(on_time for on_time, _ in motions.values())
    # A timer with since="patch" outlasts an epoch, so it may be running even just after an event.
    guards = [b.fn for patch in atlas.patches.values() for b in patch.boundaries.values()]
    outlasts = any(isinstance(fn, Deadline) for fn in guards)
    if isinstance(section.fn, AtBoundary):
        boundary = atlas.patches[str(section.patch)].boundaries[section.fn.boundary]
        on_entry = dependence(lambda e, t, y: guard(e, boundary, t, y), str(section.patch))[1]
        surface = not (is_timed(boundary) or on_entry)
        return Timing(forced, isinstance(boundary.fn, NextTick), outlasts, surface)
    hosts = atlas.names if section.patch is None else [section.patch]
    remembers = any(motions[name][1] for name in hosts)
    if isinstance(section.fn, NextTick):
        return Timing(forced, True, remembers, False)

    def observed(_, *now):
        return [f(*now, args) for f in (section.fn, section.where) if f is not None]

    return Timing(forced or dependence(observed, hosts[0])[0], False, remembers, True)


def _motion(epoch: EnteredPatch, t: Array, y: PyTree) -> list:
    """Every value that decides the motion from this point of an epoch."""

    def call(fn: Callable | None, *mask: Array) -> Any:
        return None if fn is None else fn(t, y, epoch.args, *(mask if accepts(fn, 4) else ()))

    def jumps(transitions: Any, *mask: Array) -> list:
        roles = ("when", "reset")
        return [call(getattr(b, r, None), *mask) for b in branches(transitions) for r in roles]

    values = [traced_field(epoch.patch.field, t, y, epoch.args), jumps(epoch.patch.zeno)]
    for boundary in epoch.patch.boundaries.values():
        value = guard(epoch, boundary, t, y)
        mask = [jnp.ones(value.shape, bool)] if value.ndim else []
        where = call(getattr(boundary, "where", None), *mask)
        values += [value, where, jumps(boundary.transition, *mask)]
    return values


def _propagate(jaxpr: Any, rates: Sequence[float]) -> list[float]:
    """The rates of a traced function's results, given those of its arguments."""
    known = dict(zip(jaxpr.invars, rates, strict=True))

    def read(var):
        return 0.0 if isinstance(var, Literal) else known.get(var, 0.0)

    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        if all(rate == 0 for rate in inputs):
            continue
        name = equation.primitive.name
        params = equation.params
        if name in _CALLS:
            outputs = _propagate(opened(next(inner_jaxprs(equation)))[0], inputs)
        else:
            outputs = [_rate(name, params, inputs)] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _rate(primitive: str, params: dict, rates: list[float]) -> float:
    """The rate of a primitive's result, given those of its operands, of which one is not zero."""
    if primitive == "convert_element_type":  # A cast to an integer or a Boolean is a staircase.
        return rates[0] if jnp.issubdtype(params["new_dtype"], jnp.inexact) else math.nan
    if primitive in _COPIES or (primitive in _CHOICES and len(set(rates)) == 1):
        return rates[0]
    if primitive == "add":
        return rates[0] + rates[1]
    if primitive == "neg":
        return -rates[0]
    if primitive == "sub" or (primitive in _COMPARISONS and rates[0] == rates[1]):
        return rates[0] - rates[1]
    return math.nan
