"""Defining a JAX primitive from a few plain functions, which need know nothing of devices.

Each of our primitives has one parameter, its `spec`, which says all that it computes. The functions
below `define_primitive` adapt our rules to the forms that JAX calls.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax.sharding import ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array

from .imports import (
    ShapedArray,
    Zero,
    dce_rules,
    fancy_primitive_batchers,
    mlir,
    primitive_jvps,
    primitive_transposes,
)
from .sharding import ignoring_devices, mesh_of, tracks_varying_axes, varying_axes


def is_zero(tangent: Any) -> bool:
    """Whether a rule is told that this tangent or cotangent vanishes, and so gets no array."""
    return type(tangent) is Zero


def zero_tangent(value: Array) -> Any:
    return Zero(jax.typeof(value).to_tangent_aval())


@dataclasses.dataclass(frozen=True)
class Target:
    """What a primitive is being lowered for.

    Attributes:
        platform: "cpu", "cuda" or "other".
        module: JAX's context of the whole program.
    """

    platform: str
    module: Any

    @property
    def exported(self) -> bool:
        """Whether it is for `jax.export`, whose code any later version of JAX has to run."""
        return self.module.lowering_parameters.for_export

    def refuse_pickling(self, reason: str) -> None:
        """Makes `serialize_executable` raise. It pickles all that a program keeps alive."""
        self.module.add_keepalive(_Unpicklable(reason))


@dataclasses.dataclass(frozen=True)
class _Unpicklable:
    reason: str

    def __reduce__(self) -> Any:
        raise NotImplementedError(self.reason)


def define_primitive(
    name: str,
    *,
    compute: Callable,
    eager: Callable | None = None,
    shapes: Callable,
    jvp: Callable | None = None,
    transpose: Callable | None = None,
    batch: Callable | None = None,
    prune: Callable | None = None,
) -> Any:
    """A primitive with a list of results and the one parameter `spec`.

    Args:
        compute: `(spec, operands, target)`, in JAX, for a `Target`.
        eager: `(spec, operands)`, outside any trace. By default `compute` with no target.
        shapes: `(spec, operands)` to the shapes of the results, and the effects.
        jvp, transpose: JAX's rules.
        batch: `(spec, operands, axes)` to the results and their axes.
        prune: `(spec, used)` to the spec for just the used results, and which operands it needs.
    """
    primitive = jex.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(partial(_on_arrays, compute, eager))
    primitive.def_effectful_abstract_eval(partial(_on_types, shapes))
    mlir.register_lowering(primitive, partial(_lower, compute, "other"))
    for platform in ("cpu", "cuda"):
        mlir.register_lowering(primitive, partial(_lower, compute, platform), platform=platform)
    fancy_primitive_batchers[primitive] = partial(_under_vmap, primitive, batch)
    if jvp is not None:
        primitive_jvps[primitive] = jvp
    if transpose is not None:
        primitive_transposes[primitive] = transpose
    if prune is not None:
        dce_rules[primitive] = partial(_drop_unused, prune)
    return primitive


def _on_arrays(compute: Callable, eager: Callable | None, *operands: Any, spec: Any) -> list:
    return compute(spec, operands, None) if eager is None else eager(spec, operands)


def _on_types(shapes: Callable, *operands: Any, spec: Any) -> tuple[list, Any]:
    """The results are whole on each device of the operands' mesh, and vary wherever those do."""
    results, effects = shapes(spec, operands)
    axes = varying_axes(operands) if tracks_varying_axes() else frozenset()
    varies = ManualAxisType(varying=axes)
    whole = NamedSharding(mesh_of(operands), PartitionSpec())
    typed = partial(ShapedArray, sharding=whole, manual_axis_type=varies)
    return [typed(x.shape, x.dtype, getattr(x, "weak_type", False)) for x in results], effects


def _lower(compute: Callable, platform: str, context: Any, *operands: Any, spec: Any) -> Any:
    target = Target(platform, context.module_context)
    with ignoring_devices():
        plain = [ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
        lower = mlir.lower_fun(lambda *xs: compute(spec, xs, target), multiple_results=True)
        return lower(context.replace(avals_in=plain), *operands)


def _drop_unused(prune: Callable, used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Which operands the `used` results need, and the equation for those, if any is left."""
    eqn = rest[-1]  # What comes before it depends on the version of JAX.
    if not any(used) and not eqn.effects:
        return [False] * len(eqn.invars), None
    spec, needed = prune(eqn.params["spec"], used)
    inputs = list(compress(eqn.invars, needed))
    results = list(compress(eqn.outvars, used))
    return list(needed), eqn.replace(invars=inputs, outvars=results, params={"spec": spec})


def _under_vmap(
    primitive: Any,
    batch: Callable | None,
    members: Any,
    operands: Sequence,
    axes: Sequence,
    *,
    spec: Any,
) -> tuple:
    """`members` is JAX's description of the axis that is mapped over."""
    if batch is None or all(axis is None for axis in axes):
        results = primitive.bind(*operands, spec=spec)
        return results, [None] * len(results)
    if members.explicit_mesh_axis:
        return _on_each_share(partial(batch, spec), operands, axes, members.explicit_mesh_axis)
    return batch(spec, operands, axes)


def _on_each_share(batch: Callable, operands: Sequence, axes: Sequence, mesh_axis: Any) -> tuple:
    """A batching rule, applied to each device's share of an explicitly sharded batch."""
    mesh = mesh_of(operands)
    split = PartitionSpec(mesh_axis)
    layouts = [PartitionSpec() if axis is None else split for axis in axes]
    leading_axes = [None if axis is None else 0 for axis in axes]
    placed = [
        x if axis is None else jax.reshard(jnp.moveaxis(x, axis, 0), NamedSharding(mesh, split))
        for x, axis in zip(operands, axes, strict=True)
    ]

    def on_share(share: list) -> list:
        size = len(share[leading_axes.index(0)])
        pairs = zip(*batch(share, leading_axes), strict=True)
        return [jax.lax.broadcast(x, (size,)) if axis is None else x for x, axis in pairs]

    run = jax.shard_map(on_share, mesh=mesh, in_specs=(layouts,), out_specs=split, check_vma=False)
    results = run(placed)
    return results, [0] * len(results)
