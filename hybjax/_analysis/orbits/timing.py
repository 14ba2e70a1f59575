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
from ..._atlas.parallel import Parallel
from ..._atlas.section import AtBoundary, Section
from ..._atlas.transition import branches
from ..._engine import return_map
from ..._engine.pointwise import EnteredPatch, epochs_by_patch, guard, is_timed, traced_field
from ..._internals import Literal, inner_jaxprs, trace
from ..._native import SUBROUTINE, opened

# JAX's primitives, by what they do to a rate.
_COPIES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "copy"}
_CHOICES = {"max", "min", "concatenate", "stack"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_CONTROL = {"scan", "cond", "while"}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", SUBROUTINE}

# The rates of (t_entry, y_entry, t, y) when the whole epoch is shifted in time.
_SHIFTED = (1.0, 0.0, 1.0, 0.0)
# Their rates when the entry point changes in any way.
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


class _Dependence(NamedTuple):
    """Whether a function in an epoch changes with a shift in time, and with the entry point."""

    on_time: bool
    on_entry: bool


def timing_of(atlas: Atlas, section: Section, t: Array, y: PyTree, args: Any) -> Timing:
    """Traces the system's functions at a point like this one. Nothing is evaluated."""
    try:
        return _timing(atlas, section, t, y, args)
    except Exception:
        # The engine can say which of the system's functions is at fault.
        jax.eval_shape(lambda: return_map(atlas, section, t, y, args))
        raise


def _timing(atlas: Atlas, section: Section, t: Array, y: PyTree, args: Any) -> Timing:
    def dependence(fn: Callable) -> list[_Dependence]:
        return _dependence(fn, atlas, t, y, args)

    motions = dependence(lambda epochs, t, _: [_motion(epoch, t, y) for epoch, y in epochs])
    forced = any(motion.on_time for motion in motions)
    has_parts = isinstance(atlas, Parallel)  # The section lies inside the others' epochs.
    if isinstance(section.fn, AtBoundary):
        index = atlas.index(str(section.patch))
        label = section.fn.boundary
        [own] = dependence(lambda epochs, t, _: [_guard(label, t, *epochs[index])])
        boundary = atlas.patches[str(section.patch)].boundaries[label]
        return Timing(
            forced=forced,
            clocked=isinstance(boundary.fn, NextTick),
            remembers=has_parts or _has_lasting_timer(atlas),
            surface=not (is_timed(boundary) or own.on_entry),
        )
    watched = motions if section.patch is None else [motions[atlas.index(section.patch)]]
    remembers = has_parts or any(motion.on_entry for motion in watched)
    if isinstance(section.fn, NextTick):
        return Timing(forced=forced, clocked=True, remembers=remembers, surface=False)

    def section_values(_: Any, t: Array, y: PyTree) -> list[list[Array]]:
        return [[fn(t, y, args) for fn in (section.fn, section.where) if fn is not None]]

    forced = forced or dependence(section_values)[0].on_time
    return Timing(forced=forced, clocked=False, remembers=remembers, surface=True)


def _has_lasting_timer(atlas: Atlas) -> bool:
    """A timer with since="patch" outlasts an epoch, so it may be running just after an event."""
    boundaries = [b for patch in atlas.patches.values() for b in patch.boundaries.values()]
    return any(isinstance(boundary.fn, Deadline) for boundary in boundaries)


def _dependence(fn: Callable, atlas: Atlas, t: Array, y: PyTree, args: Any) -> list[_Dependence]:
    """That of each item in the list `fn(epochs, t, y)`, which is given an epoch for each patch."""

    def in_epochs(t_entry: Array, y_entry: PyTree, t: Array, y: PyTree) -> Any:
        return fn(epochs_by_patch(atlas, (t_entry, y_entry, args), t, y), t, y)

    jaxpr, consts, shapes = trace(in_epochs, t, y, t, y)
    leaves = len(jax.tree.leaves(y))

    def vary(t_entry: float, y_entry: float, t: float, y: float) -> list[bool]:
        """Whether each item changes when the arguments do so at these rates."""
        inputs = [0.0] * len(consts) + [t_entry] + [y_entry] * leaves + [t] + [y] * leaves
        items = jax.tree.structure(shapes).unflatten(_propagate(jaxpr, inputs))
        return [any(rate != 0 for rate in jax.tree.leaves(item)) for item in items]

    return list(map(_Dependence, vary(*_SHIFTED), vary(*_OTHER_ENTRY)))


def _guard(label: str, t: Array, epoch: EnteredPatch, y: PyTree) -> Array:
    return guard(epoch, epoch.patch.boundaries[label], t, y)


def _motion(epoch: EnteredPatch, t: Array, y: PyTree) -> list:
    """Every value that decides the motion from this point of an epoch."""

    def call(fn: Callable | None, *mask: Array) -> Any:
        """`mask` is empty, or for an array guard holds the elements that fire."""
        if fn is None:
            return None
        return fn(t, y, epoch.args, *mask) if accepts(fn, 4) else fn(t, y, epoch.args)

    def jumps(transitions: Any, *mask: Array) -> list:
        roles = ("when", "reset")
        fns = [getattr(branch, role, None) for branch in branches(transitions) for role in roles]
        return [call(fn, *mask) for fn in fns]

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

    def read(var: Any) -> float:
        return 0.0 if isinstance(var, Literal) else known.get(var, 0.0)

    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        if all(rate == 0 for rate in inputs):
            continue
        name = equation.primitive.name
        if name in _CALLS:
            called, _ = opened(next(inner_jaxprs(equation)))
            outputs = _propagate(called, inputs)
        elif name in _CONTROL and _ignores(equation, inputs):
            continue
        else:
            outputs = [_rate(name, equation.params, inputs)] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _ignores(equation: Any, rates: list[float]) -> bool:
    """Whether a loop or a branch is given values that vary, but makes no use of them."""
    rates = [math.nan if rate != 0 else 0.0 for rate in rates]
    params = equation.params
    if equation.primitive.name == "scan":
        calls = [(params["jaxpr"], rates)]
        deciding = []
    elif equation.primitive.name == "cond":
        calls = [(branch, rates[1:]) for branch in params["branches"]]
        deciding = rates[:1]
    else:
        of_test = params["cond_nconsts"]
        deciding = rates[of_test + params["body_nconsts"] :]
        test = params["cond_jaxpr"], rates[:of_test] + deciding
        calls = [test, (params["body_jaxpr"], rates[of_test:])]
    results = [rate for fn, given in calls for rate in _propagate(opened(fn)[0], given)]
    return all(rate == 0 for rate in deciding + results)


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
