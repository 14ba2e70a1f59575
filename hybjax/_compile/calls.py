"""Ways to call a function so that less is done again. Like `jax.jit` they change no result.

    traced_once       traces it once for all its uses
    subroutine        also differentiates and translates it once
    outlined          makes a subroutine of one use
    compiled          makes it a kernel of its own
    on_each_device    hides it from JAX's tracking of devices

All but the first make a `Routine` of its trace, and bind one of the primitives in `routine_call`.
"""

import functools
import weakref
from collections.abc import Callable
from itertools import islice
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh
from jaxtyping import Array, PyTree

from .. import _internals as internals
from .partition import Partition, is_array, partition
from .policy import PREFER_NATIVE
from .routine import Routine
from .routine_call import call

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable)

# A function with fewer equations is left to XLA, which compiles it as fast as the native back end.
_LEAST_EQUATIONS = 150


def traced_once(fn: _F) -> _F:
    """`fn`, traced once for all its uses. Its arguments may hold functions, and `args`."""
    jitted = _jit_of_partition(fn)

    @functools.wraps(fn)
    def called(*args: Any) -> Any:
        return jitted(partition(args, is_array))

    return cast(_F, called)


def subroutine(fn: _F) -> _F:
    """`traced_once`, and also differentiated and compiled once, and not at each use."""
    jitted = _jit_of_partition(fn)
    # The routine of each trace, for as long as JAX keeps that.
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


def _jit_of_partition(fn: Callable) -> Any:
    """`fn` under `jax.jit`, as a function of the `Partition` of its arguments."""

    def run(inputs: Partition) -> Any:
        return inputs.apply(lambda args: fn(*args))

    run.__name__ = getattr(fn, "__name__", run.__name__)
    return jax.jit(run)


def _by_routine(
    run: Callable[[Routine, list], list],
    fn: Callable[..., _T],
    args: tuple,
    trace: Callable = internals.trace,
) -> _T:
    """`fn(*args)`, by `run(routine, operands)` with a new routine for this one use.

    The operands are the arrays that `fn` closes over, and then the leaves of its arguments.
    """
    jaxpr, consts, shapes = trace(fn, *args)
    results = run(Routine(internals.as_closed(jaxpr)), [*consts, *jax.tree.leaves(args)])
    return jax.tree.structure(shapes).unflatten(results)


def outlined(fn: Callable[..., _T], *args: Any) -> _T:
    """`fn(*args)` as a subroutine. JAX differentiates a loop's body several times over, once for
    each level around it, and then finds only this call there.
    """
    return _by_routine(call, fn, args)


def compiled(fn: Callable[..., _T], backend: str) -> Callable[..., _T]:
    """`fn`, which takes and returns pytrees of arrays, on this back end if it is large.

    What cannot be compiled goes to XLA, even with `"native"`: only a run raises then.
    """
    if backend == "xla" or internals.is_jit_disabled():
        return fn
    run = functools.partial(_compile_if_large, PREFER_NATIVE if backend == "native" else backend)

    @functools.wraps(fn)
    def called(*args: Any) -> _T:
        # The function is a new one each time, for which JAX has no earlier trace to reuse.
        return _by_routine(run, lambda *args: fn(*args), args)

    return called


def _compile_if_large(backend: str, routine: Routine, operands: list) -> list[Array]:
    size = sum(1 for _ in islice(internals.equations(routine.jaxpr), _LEAST_EQUATIONS))
    if size < _LEAST_EQUATIONS or routine.jaxpr.effects:
        return routine.inline(*operands)
    return call(routine, operands, backend)


def on_each_device(fn: Callable[[Any], _T], args: Any) -> _T:
    """`fn(args)`, as one opaque call wherever JAX tracks sharding in types.

    Inside a `shard_map` JAX would refuse each loop whose carry starts as a constant and then varies
    by device. On an explicit mesh it would ask each gather for a sharding.
    """
    mesh = internals.mesh_of([x for x in jax.tree.leaves(args) if isinstance(x, Array)])
    if not (mesh.explicit_axes or internals.tracks_varying_axes()):
        return fn(args)
    run = functools.partial(_call_on_mesh, mesh)
    return _by_routine(run, fn, (args,), trace=_trace_ignoring_devices)


def _trace_ignoring_devices(fn: Callable, *args: PyTree) -> tuple[Any, list, PyTree]:
    with internals.ignoring_devices():
        return internals.trace(fn, *jax.tree.map(_type_without_devices, args))


def _type_without_devices(x: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(x)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _call_on_mesh(mesh: AbstractMesh, routine: Routine, operands: list) -> list[Array]:
    """Each operand is made whole on each device, and all are made to vary along the same axes."""
    operands = list(map(jnp.asarray, operands))
    operands = [_replicated(x, mesh) for x in operands]
    if internals.tracks_varying_axes():
        used_by_name = internals.named_axes(routine.jaxpr).intersection(mesh.manual_axes)
        axes = internals.varying_axes(operands) | used_by_name
        operands = [internals.varying(x, axes) for x in operands]
    return call(routine, operands, "xla")


def _replicated(x: Array, mesh: AbstractMesh) -> Array:
    is_split = any(jax.typeof(x).sharding.spec)
    return jax.reshard(x, jax.NamedSharding(mesh, jax.P())) if is_split else x
