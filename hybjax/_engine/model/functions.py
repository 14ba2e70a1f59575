"""The user's functions, traced once and detached from the arrays that they close over."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ... import _internals as internals
from ..._compile import NOT_IN_CODE, Routine, call
from ..._native import SUBROUTINE

# A parameter with more elements is taken for a table or a network.
SMALL_PARAMETER = 32
# A function that computes fewer numbers costs less than a branch around it.
_CHEAP_WORK = 100
# XLA compiles a function again at each call, which is worth avoiding beyond so many equations.
_LONG = 500
# Any of these primitives makes a function costly, however few numbers it computes.
_HEAVY = {"while", "scan", "pure_callback", "io_callback", "ffi_call", "custom_linear_solve"}


@dataclasses.dataclass(frozen=True, eq=False)
class TracedFunction:
    """A jaxpr, which takes some of the run's parameters and then the function's own arguments.

    Attributes:
        uses: the indices of those parameters.
        costly: whether it is called only where it is needed, and is a subroutine if it has no
            effects. Any other is written out at each use, and evaluated whether it applies or not.
        shapes: those of its results.
        source: the function itself, which is called while jit is disabled, so that prints and
            breakpoints in it see numbers. None if it closes over tracers, which would escape.
    """

    jaxpr: Any
    uses: tuple[int, ...]
    shapes: PyTree
    costly: bool
    source: Callable | None = dataclasses.field(default=None, metadata=NOT_IN_CODE)

    def __call__(self, params: Sequence[Array], *args: PyTree) -> PyTree:
        return self.apply(self.used(params), *args)

    def used(self, params: Sequence[Array]) -> list[Array]:
        """Those of the run's parameters that it takes."""
        return [params[i] for i in self.uses]

    def apply(self, used: Sequence[Array], *args: PyTree) -> PyTree:
        """Calls it, given only the parameters that it `uses`."""
        if self.source is not None and internals.is_jit_disabled() and _have_values(used, args):
            return jax.tree.map(jnp.asarray, self.source(*args))
        operands = [*used, *jax.tree.leaves(args)]
        results = call(self._routine, operands) if self.costly else self._routine.inline(*operands)
        return jax.tree.structure(self.shapes).unflatten(results)

    @functools.cached_property
    def opened(self) -> "TracedFunction":
        """Written out if it has subroutines, so that its neighbours can share those calls."""
        return dataclasses.replace(self, costly=False) if SUBROUTINE in self.primitives else self

    @functools.cached_property
    def _routine(self) -> Routine:
        return Routine(internals.as_closed(self.jaxpr))

    @functools.cached_property
    def is_long(self) -> bool:
        """Whether calls that follow each other should be one call in a loop."""
        return _length(self.jaxpr, _LONG) > _LONG

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(eqn.primitive.name for eqn in internals.equations(self.jaxpr))


class Parameters:
    """The arrays that the traced functions close over. A run can be differentiated in these, in its
    times and in its first state.
    """

    def __init__(self, values: Sequence[Array] = ()) -> None:
        self.values = list(values)
        self.effects: set = set()
        self.primitives: set[str] = set()
        self._index: dict[int, int] = {}

    def trace(self, fn: Callable, *args: PyTree) -> TracedFunction:
        """Traces `fn`, and adds the arrays that it closes over to `values`."""
        # A new function object, as JAX would otherwise reuse a trace that holds old tracers.
        jaxpr, consts, shapes = internals.trace(lambda *args: fn(*args), *args)
        _check(jaxpr)
        uses = tuple(map(self._add, consts))
        jaxpr = internals.with_batched_callbacks(jaxpr)
        source = fn if _is_debugged(jaxpr) else None
        costly = source is not None or _is_costly(jaxpr, consts)
        traced = TracedFunction(jaxpr, uses, shapes, costly, source)
        self.effects |= set(jaxpr.effects)
        self.primitives |= traced.primitives
        return traced

    def _add(self, value: Array) -> int:
        """The index of an array in `values`, to which it is added if it is new."""
        if id(value) not in self._index:
            self._index[id(value)] = len(self.values)
            self.values.append(value)
        return self._index[id(value)]


def _check(jaxpr: Any) -> None:
    """Refuses collectives and `checkify.check`, which would need a transformation outside the run
    to see into it.
    """
    if axes := internals.named_axes(jaxpr):
        raise NotImplementedError(
            f"A function of the atlas uses the axis {axes.pop()!r} in a collective such as "
            "lax.psum, or inside a jit, cond or loop of its own, but each member of a batch "
            "takes its own steps. Compute that value before the run, and pass it in `args`."
        )
    if not jaxpr.effects:
        return
    for eqn in internals.equations(jaxpr):
        if eqn.primitive.name == "check" and not eqn.params["debug"]:
            raise NotImplementedError(
                "A function of the atlas calls checkify.check, but checkify cannot see into a "
                "run. Use equinox.error_if, or give the patch a `chart` or a boundary."
            )


def _have_values(*trees: PyTree) -> bool:
    return all(map(internals.has_value, jax.tree.leaves(trees)))


def _is_debugged(jaxpr: Any) -> bool:
    """Whether the user's Python function is to be called in place of its jaxpr."""
    if not internals.is_jit_disabled() or internals.is_transformed():
        return False
    # A guard's rate has to come from the jaxpr if it passes through a `custom_vjp`.
    return all(eqn.primitive.name != "custom_vjp_call" for eqn in internals.equations(jaxpr))


def _length(jaxpr: Any, most: int) -> int:
    """The number of equations with every call written out, counted until it is beyond `most`."""
    count = 0
    for eqn in jaxpr.eqns:
        count += 1 + sum(_length(inner, most - count) for inner in internals.inner_jaxprs(eqn))
        if count > most:
            break
    return count


def _is_costly(jaxpr: Any, consts: list) -> bool:
    if jaxpr.effects or any(jnp.size(x) > SMALL_PARAMETER for x in consts):
        return True
    work = 0
    for eqn in internals.equations(jaxpr):
        work += sum(math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
        if eqn.primitive.name in _HEAVY or work > _CHEAP_WORK:
            return True
    return False
