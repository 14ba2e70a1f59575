"""The call of a routine as a JAX primitive. Like `jax.jit` it changes no result.

A *subroutine* is a part of the program around it, whichever back end takes that. A *compiled* call
is a kernel of its own, for the work that an analysis does around its runs. They share JAX's rules.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from itertools import compress, islice
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _internals as internals
from .._internals import define_primitive, is_linear_input, is_zero, zero_tangent
from .._native import SUBROUTINE
from .batches import Batch
from .fingerprint import Described, Scope
from .member import Member
from .partition import Partition, is_array, partition
from .policy import PREFER_NATIVE
from .routine import Routine, merged

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable)

# A function with fewer equations is left to XLA, which compiles it as fast as the native back end.
_LEAST_EQUATIONS = 150


@dataclasses.dataclass(frozen=True)
class _Call(Described):
    """`backend` is that of a compiled call, or None for a subroutine, which has no batch."""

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
        key = "member", self.backend
        if key not in self.routine.derived:
            closed = self.routine.closed
            member = Member(lambda _: closed, self.routine.results, str(self.backend))
            self.routine.derived[key] = member
        return self.routine.derived[key]

    def bind(self, batch: Batch, operands: Sequence) -> list[Array]:
        primitive = _subroutine if self.backend is None else _compiled
        return primitive.bind(*operands, spec=_Call(self.routine, batch, self.backend))

    def of(self, routine: Routine, batched: Sequence[bool]) -> "_Call":
        """The like call of another routine."""
        return _Call(routine, Batch(self.batch.size, tuple(batched)), self.backend)

    def map_jaxprs(self, change: Callable[[Any], Any]) -> "_Call":
        origins = tuple(map(change, self.routine.origins))
        return self.of(Routine(change(self.routine.closed), origins), self.batch.batched)

    def description(self, scope: Scope) -> Any:
        return self.routine.closed, self.batch, self.backend

    def __repr__(self) -> str:
        return f"Call({len(self.routine.jaxpr.eqns)} equations, size={self.batch.size})"


def call(routine: Routine, operands: Sequence, backend: str | None = None) -> list[Array]:
    """The routine's results, from a subroutine or, with a back end, from a compiled call."""
    if routine.jaxpr.effects and backend is None:  # A derivative would repeat them.
        return routine.inline(*operands)
    batch = Batch(None, (False,) * len(operands))
    return _Call(routine, batch, backend).bind(batch, operands)


def traced_once(fn: _F) -> _F:
    """`fn`, traced once for all its uses. Its arguments may hold functions, and `args`."""

    def run(inputs: Partition) -> Any:
        return inputs.apply(lambda args: fn(*args))

    run.__name__ = fn.__name__
    jitted = jax.jit(run)
    return cast(_F, functools.wraps(fn)(lambda *args: jitted(partition(args, is_array))))


def subroutine(fn: _F) -> _F:
    """`traced_once`, and also differentiated and compiled once, and not at each use."""
    jitted = jax.jit(lambda inputs: inputs.apply(lambda args: fn(*args)))
    routines: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

    @functools.wraps(fn)
    def called(*args: Any) -> Any:
        inputs = partition(args, is_array)
        # A routine is derived with types that say nothing of devices.
        if internals.is_jit_disabled() or internals.tracks_varying_axes():
            return jitted(inputs)
        closed, tracers, structure = internals.cached_trace(jitted, inputs)
        if closed not in routines:
            routines[closed] = Routine(internals.copied(closed))
        return structure.unflatten(call(routines[closed], [*tracers, *inputs.traced]))

    return cast(_F, called)


def outlined(fn: Callable[..., _T], *args: Any) -> _T:
    """`fn(*args)` as a subroutine. JAX differentiates a loop's body several times over, once for
    each level around it, and then finds only this call there.
    """
    jaxpr, consts, shapes = internals.trace(fn, *args)
    results = call(Routine(internals.as_closed(jaxpr)), [*consts, *jax.tree.leaves(args)])
    return jax.tree.structure(shapes).unflatten(results)


def compiled(fn: Callable[..., _T], backend: str) -> Callable[..., _T]:
    """`fn`, which takes and returns pytrees of arrays, on this back end if it is large.

    What cannot be compiled goes to XLA, even with `"native"`: only a run raises then.
    """

    @functools.wraps(fn)
    def called(*args: Any) -> _T:
        jaxpr, consts, shapes = internals.trace(lambda *args: fn(*args), *args)
        routine = Routine(internals.as_closed(jaxpr))
        operands = [*consts, *jax.tree.leaves(args)]
        size = sum(1 for _ in islice(internals.equations(jaxpr), _LEAST_EQUATIONS))
        if size < _LEAST_EQUATIONS or jaxpr.effects:
            results = routine.inline(*operands)
        else:
            results = call(routine, operands, PREFER_NATIVE if backend == "native" else backend)
        return jax.tree.structure(shapes).unflatten(results)

    return fn if backend == "xla" or internals.is_jit_disabled() else called


def on_each_device(fn: Callable[[Any], _T], args: Any) -> _T:
    """`fn(args)`, as one opaque call wherever JAX tracks sharding in types.

    Inside a `shard_map` JAX would refuse each loop whose carry starts as a constant and then varies
    by device. On an explicit mesh it would ask each gather for a sharding.
    """
    operands = jax.tree.leaves(args)
    mesh = internals.mesh_of([x for x in operands if isinstance(x, Array)])
    if not (mesh.explicit_axes or internals.tracks_varying_axes()):
        return fn(args)
    with internals.ignoring_devices():

        def kind(x):
            return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)

        kinds = jax.tree.map(lambda x: kind(jax.typeof(x)), args)
        jaxpr, consts, shapes = internals.trace(fn, kinds)
    operands = list(map(jnp.asarray, [*consts, *operands]))

    def replicated(x):
        return jax.reshard(x, jax.NamedSharding(mesh, jax.P()))

    operands = [replicated(x) if any(jax.typeof(x).sharding.spec) else x for x in operands]
    if internals.tracks_varying_axes():
        indexed = internals.named_axes(jaxpr).intersection(mesh.manual_axes)
        axes = internals.varying_axes(operands) | indexed
        operands = [internals.varying(x, axes) for x in operands]
    results = call(Routine(internals.as_closed(jaxpr)), operands, "xla")
    return jax.tree.structure(shapes).unflatten(results)


def _jvp(primals: Sequence, tangents: Sequence, *, spec: _Call) -> tuple[list, list]:
    """Two calls, so that JAX can transpose the first and keep the second. Where both stay, the
    native back end takes the values from the first.
    """
    # A tangent that is never read would only make another copy of the same derivative.
    moves = tuple(
        is_read and not is_zero(x) and jnp.issubdtype(x.dtype, jnp.inexact)
        for x, is_read in zip(tangents, spec.routine.reads(), strict=True)
    )
    both, has_tangent = spec.routine.with_tangents(moves)
    changes = []
    if any(has_tangent):
        linear = spec.of(both, [*spec.batch.batched, *compress(spec.batch.batched, moves)])
        changes = linear.bind(linear.batch, [*primals, *compress(tangents, moves)])
    results = spec.bind(spec.batch, primals)
    zeros = [zero_tangent(x) for x, flag in zip(results, has_tangent, strict=True) if not flag]
    return results, merged(has_tangent, changes[len(results) :], zeros)


def _transpose(given: Sequence, *operands: Any, spec: _Call) -> list:
    linear = tuple(map(is_linear_input, operands))
    used = tuple(not is_zero(x) for x in given)
    if not any(used):
        return [None] * len(operands)
    known = [not flag for flag in linear]
    batched = spec.batch.batched
    flags = [*compress(batched, known), *[spec.batch.size is not None] * sum(used)]
    adjoint = spec.of(spec.routine.transposed(linear, used), flags)
    inputs = [*compress(operands, known), *compress(given, used)]
    shapes = list(compress(spec.routine.inputs, linear))
    found = adjoint.batch.transposed(adjoint.bind, inputs, shapes, list(compress(batched, linear)))
    return merged(linear, found, [None] * sum(known))


def _batch_compiled(spec: _Call, operands: Sequence[Array], axes: Sequence) -> tuple[list, list]:
    results = spec.batch.mapped(spec.bind, operands, axes)
    return results, [0] * len(results)


def _batch_subroutine(spec: _Call, operands: Sequence[Array], axes: Sequence) -> tuple[list, list]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    routine = spec.routine.mapped(size, tuple(axis is not None for axis in axes))
    results = call(routine, [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs])
    return results, [0] * len(results)


def _prune(spec: _Call, used: Sequence[bool]) -> tuple[_Call, Sequence[bool]]:
    smaller, needed = spec.routine.pruned(tuple(used))
    return spec.of(smaller, list(compress(spec.batch.batched, needed))), needed


def _shapes(spec: _Call, _: Sequence) -> tuple[list, Any]:
    results = spec.routine.results
    return results if spec.batch.size is None else spec.batch.shapes(results), spec.jaxpr.effects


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
