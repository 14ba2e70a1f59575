"""The call of a routine as a JAX primitive, which JAX cannot see into.

A *subroutine* is a part of the program around it, whichever back end takes that. A *compiled* call
is a kernel of its own, for the work that an analysis does around its runs. They share JAX's rules:
each transformation of a call is the call of a routine that has been derived from the first.
"""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._internals import define_primitive, is_linear_input, is_zero, zero_tangent
from .._native import SUBROUTINE
from .batches import Batch, mapped_size
from .fingerprint import Described, Scope
from .member import Member
from .routine import Routine, merged


def call(routine: Routine, operands: Sequence, backend: str | None = None) -> list[Array]:
    """The routine's results, from a subroutine or, with a back end, from a compiled call."""
    if routine.jaxpr.effects and backend is None:  # A derivative would repeat them.
        return routine.inline(*operands)
    batch = Batch(None, (False,) * len(operands))
    return RoutineCall(routine, batch, backend).bind(batch, operands)


@dataclasses.dataclass(frozen=True)
class RoutineCall(Described):
    """The `spec` of both primitives.

    `backend` is that of a compiled call, or None for a subroutine, which has no batch.
    """

    routine: Routine
    batch: Batch
    backend: str | None

    @property
    def jaxpr(self) -> Any:
        return self.routine.closed

    @property
    def origins(self) -> tuple:
        return self.routine.origins

    @property
    def member(self) -> Member:
        """The routine keeps it, so that all its compiled calls share their code."""
        key = "member", self.backend
        if key not in self.routine.derived:
            closed = self.routine.closed
            member = Member(lambda _: closed, self.routine.results, str(self.backend))
            self.routine.derived[key] = member
        return self.routine.derived[key]

    def bind(self, batch: Batch, operands: Sequence) -> list[Array]:
        """The results of this call for a batch, which may be another than its own."""
        primitive = _subroutine if self.backend is None else _compiled
        return primitive.bind(*operands, spec=RoutineCall(self.routine, batch, self.backend))

    def with_routine(self, routine: Routine, batched: Sequence[bool]) -> "RoutineCall":
        """The call of another routine, for as many members and on the same back end."""
        return RoutineCall(routine, Batch(self.batch.size, tuple(batched)), self.backend)

    def map_jaxprs(self, change: Callable[[Any], Any]) -> "RoutineCall":
        """How `_internals.rewriting` reaches inside it."""
        origins = tuple(map(change, self.routine.origins))
        return self.with_routine(Routine(change(self.routine.closed), origins), self.batch.batched)

    def description(self, scope: Scope) -> Any:
        return self.routine.closed, self.batch, self.backend

    def __repr__(self) -> str:
        return f"Call({len(self.routine.jaxpr.eqns)} equations, size={self.batch.size})"


def _jvp(primals: Sequence, tangents: Sequence, *, spec: RoutineCall) -> tuple[list, list]:
    """Two calls, so that JAX can transpose the first and keep the second. Where both stay, the
    native back end takes the values from the first.
    """
    # A tangent that is never read would only make another copy of the same derivative.
    moves = tuple(
        is_read and not is_zero(x) and jnp.issubdtype(x.dtype, jnp.inexact)
        for x, is_read in zip(tangents, spec.routine.reads(), strict=True)
    )
    derivative, has_tangent = spec.routine.with_tangents(moves)
    changes = []
    if any(has_tangent):
        batched = spec.batch.batched
        linear = spec.with_routine(derivative, [*batched, *compress(batched, moves)])
        values_and_changes = linear.bind(linear.batch, [*primals, *compress(tangents, moves)])
        changes = values_and_changes[len(has_tangent) :]
    results = spec.bind(spec.batch, primals)
    zeros = [zero_tangent(x) for x, flag in zip(results, has_tangent, strict=True) if not flag]
    return results, merged(has_tangent, changes, zeros)


def _transpose(cotangents: Sequence, *operands: Any, spec: RoutineCall) -> list:
    """From the known operands and the cotangents that are not zero, to those of the linear ones."""
    linear = tuple(map(is_linear_input, operands))
    used = tuple(not is_zero(x) for x in cotangents)
    if not any(used):
        return [None] * len(operands)
    known = [not flag for flag in linear]
    batched = spec.batch.batched
    cotangents_batched = [spec.batch.size is not None] * sum(used)
    adjoint = spec.with_routine(
        spec.routine.transposed(linear, used), [*compress(batched, known), *cotangents_batched]
    )
    found = adjoint.batch.transposed(
        adjoint.bind,
        operands=[*compress(operands, known), *compress(cotangents, used)],
        linear=list(compress(spec.routine.inputs, linear)),
        own=list(compress(batched, linear)),
    )
    return merged(linear, found, [None] * sum(known))


def _batch_compiled(spec: RoutineCall, operands: Sequence, axes: Sequence) -> tuple[list, list]:
    results = spec.batch.mapped(spec.bind, operands, axes)
    return results, [0] * len(results)


def _batch_subroutine(spec: RoutineCall, operands: Sequence, axes: Sequence) -> tuple[list, list]:
    batched = tuple(axis is not None for axis in axes)
    routine = spec.routine.mapped(mapped_size(operands, axes), batched)
    pairs = zip(operands, axes, strict=True)
    results = call(routine, [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs])
    return results, [0] * len(results)


def _prune(spec: RoutineCall, used: Sequence[bool]) -> tuple[RoutineCall, Sequence[bool]]:
    smaller, needed = spec.routine.pruned(tuple(used))
    return spec.with_routine(smaller, list(compress(spec.batch.batched, needed))), needed


def _shapes(spec: RoutineCall, _: Sequence) -> tuple[list, Any]:
    results = spec.routine.results
    if spec.batch.size is not None:
        results = spec.batch.shapes(results)
    return results, spec.jaxpr.effects


_compiled = define_primitive(
    "compiled_call",
    compute=lambda spec, operands, target: spec.member.compute(spec.batch, operands, target),
    eager=lambda spec, operands: spec.member.call_eagerly(spec.bind, spec.batch, operands),
    shapes=_shapes,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch_compiled,
    prune=_prune,
)
# A subroutine is never pruned, as each set of results would be another copy of its code.
_subroutine = define_primitive(
    SUBROUTINE,
    compute=lambda spec, operands, _: spec.routine.inline(*operands),
    shapes=_shapes,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch_subroutine,
)
