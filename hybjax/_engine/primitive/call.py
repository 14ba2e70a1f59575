"""Any JAX function as a call of native code, for the work that an analysis does around its runs.

Like `jax.jit` it changes no result, under any transformation. Its derivative is another such call,
which stores no residuals and computes the function's value again.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from itertools import compress, islice
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ... import _internals as internals
from ..._internals import define_primitive, is_linear_input, is_zero, zero_tangent
from ..model.lockstep import is_float
from .backend import Member
from .batches import Batch

_T = TypeVar("_T")

# A function with fewer equations is left to XLA, which compiles it as fast as the native back end.
_LEAST_EQUATIONS = 150


class _Function:
    """A jaxpr with no constants. `derived` keeps its derivatives and pruned versions."""

    def __init__(self, jaxpr: Any, backend: str):
        self.jaxpr, self.derived = jaxpr, {}
        self.inputs, results = map(_shapes, (jaxpr.invars, jaxpr.outvars))
        self.member = Member(lambda _: jaxpr, results, backend)

    def __call__(self, *operands: Array) -> list[Array]:
        results = internals.evaluate(self.jaxpr, operands)
        typed = lambda x, like: x if isinstance(x, Array) else jnp.asarray(x, like.dtype)
        return list(map(typed, results, self.member.results))

    def derive(self, key: tuple, fn: Callable, inputs: Sequence) -> tuple["_Function", list]:
        """Another function, and the constants that it takes before these inputs."""
        if key not in self.derived:
            with internals.ignoring_devices():
                jaxpr, consts, _ = internals.trace(fn, *inputs)
            self.derived[key] = _Function(jaxpr, self.member.backend), consts
        return self.derived[key]


@dataclasses.dataclass(frozen=True)
class _Call:
    function: _Function
    batch: Batch

    @property
    def member(self) -> Member:
        return self.function.member

    def bind(self, batch: Batch, operands: Sequence) -> list[Array]:
        return _call.bind(*operands, spec=_Call(self.function, batch))


def _shapes(variables: Sequence) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in variables]


def compiled(fn: Callable[..., _T], backend: str) -> Callable[..., _T]:
    """`fn`, which takes and returns pytrees of arrays, on this back end if it is large.

    What cannot be compiled goes to XLA, even with `"native"`: only a run raises then.
    """

    @functools.wraps(fn)
    def call(*args: Any) -> _T:
        jaxpr, consts, shapes = internals.trace(lambda *args: fn(*args), *args)
        function, operands = _Function(jaxpr, "auto"), [*consts, *jax.tree.leaves(args)]
        size = sum(1 for _ in islice(internals.equations(jaxpr), _LEAST_EQUATIONS))
        if size < _LEAST_EQUATIONS or jaxpr.effects:
            results = function(*operands)
        else:
            results = _call.bind(
                *operands, spec=_Call(function, Batch(None, (False,) * len(operands)))
            )
        return jax.tree.structure(shapes).unflatten(results)

    return fn if backend == "xla" or internals.is_jit_disabled() else call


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
        kind = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
        kinds = jax.tree.map(lambda x: kind(jax.typeof(x)), args)
        jaxpr, consts, shapes = internals.trace(fn, kinds)
    operands = list(map(jnp.asarray, [*consts, *operands]))
    replicated = lambda x: jax.reshard(x, jax.NamedSharding(mesh, jax.P()))
    operands = [replicated(x) if any(jax.typeof(x).sharding.spec) else x for x in operands]
    if internals.tracks_varying_axes():
        indexed = internals.named_axes(jaxpr).intersection(mesh.manual_axes)
        axes = internals.varying_axes(operands) | indexed
        operands = [internals.varying(x, axes) for x in operands]
    spec = _Call(_Function(jaxpr, "xla"), Batch(None, (False,) * len(operands)))
    return jax.tree.structure(shapes).unflatten(_call.bind(*operands, spec=spec))


def _merged(flags: Sequence[bool], chosen: Sequence, others: Sequence) -> list:
    """The chosen items where the flags are set, and the others in between."""
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def _jvp(primals: Sequence, tangents: Sequence, *, spec: _Call) -> tuple[list, list]:
    function, (size, batched) = spec.function, (spec.batch.size, spec.batch.batched)
    moves = tuple(not is_zero(x) and is_float(x) for x in tangents)
    inexact = list(map(is_float, spec.member.results))

    def derivative(*operands: Array) -> list[Array]:
        at, along = operands[: len(moves)], operands[len(moves) :]
        fixed = [x for x, flag in zip(at, moves, strict=True) if not flag]
        floats = lambda *moving: list(compress(function(*_merged(moves, moving, fixed)), inexact))
        return jax.jvp(floats, tuple(compress(at, moves)), along)[1]

    inputs = [*function.inputs, *compress(function.inputs, moves)]
    linear, consts = function.derive(("jvp", moves), derivative, inputs)
    batch = Batch(size, (False,) * len(consts) + batched + tuple(compress(batched, moves)))
    results = _call.bind(*primals, spec=spec)
    changes = _call.bind(*consts, *primals, *compress(tangents, moves), spec=_Call(linear, batch))
    zeros = [zero_tangent(x) for x, flag in zip(results, inexact, strict=True) if not flag]
    return results, _merged(inexact, changes, zeros)


def _transpose(given: Sequence, *operands: Any, spec: _Call) -> list:
    function, (size, batched) = spec.function, (spec.batch.size, spec.batch.batched)
    linear, used = tuple(map(is_linear_input, operands)), tuple(not is_zero(x) for x in given)
    known, shapes = [not flag for flag in linear], list(compress(function.inputs, linear))
    if not any(used):
        return [None] * len(operands)

    def transposed(*operands: Array) -> list[Array]:
        fixed, cotangents = operands[: sum(known)], list(operands[sum(known) :])
        mapping = lambda *x: list(compress(function(*_merged(linear, x, fixed)), used))
        return list(jax.linear_transpose(mapping, *shapes)(cotangents))

    inputs = [*compress(function.inputs, known), *compress(spec.member.results, used)]
    adjoint, consts = function.derive(("transpose", linear, used), transposed, inputs)
    flags = (
        (False,) * len(consts) + tuple(compress(batched, known)) + (size is not None,) * sum(used)
    )
    call = _Call(adjoint, Batch(size, flags))
    inputs = [*consts, *compress(operands, known), *compress(given, used)]
    found = call.batch.transposed(call.bind, inputs, shapes, list(compress(batched, linear)))
    return _merged(linear, found, [None] * sum(known))


def _batch(spec: _Call, operands: Sequence[Array], axes: Sequence) -> tuple[list, list]:
    results = spec.batch.mapped(spec.bind, operands, axes)
    return results, [0] * len(results)


def _prune(spec: _Call, used: Sequence[bool]) -> tuple[_Call, list[bool]]:
    function, key = spec.function, ("prune", tuple(used))
    if key not in function.derived:
        jaxpr, needed = internals.pruned(function.jaxpr, used)
        function.derived[key] = _Function(jaxpr, spec.member.backend), needed
    smaller, needed = function.derived[key]
    batch = Batch(spec.batch.size, tuple(compress(spec.batch.batched, needed)))
    return _Call(smaller, batch), needed


_call = define_primitive(
    "compiled_call",
    compute=lambda spec, operands, target: spec.member.compute(spec.batch, operands, target),
    shapes=lambda spec, _: (spec.batch.shapes(spec.member.results), spec.function.jaxpr.effects),
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
    prune=_prune,
)
