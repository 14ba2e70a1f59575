"""Everything that touches a private or experimental part of JAX, equinox or diffrax.

Look here first when a new version breaks something.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, filterfalse
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.extend.core as jex
import jax.numpy as jnp
import optimistix as optx
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ._native import SUBROUTINE, opened

try:
    from equinox.internal import unvmap_any, unvmap_max
    from jax._src.config import _check_vma
    from jax._src.core import NamedAxisEffect
    from jax._src.interpreters.ad import jvp_jaxpr
    from jax._src.named_sharding import UNSPECIFIED
    from jax._src.util import cache as _cache
    from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.interpreters import mlir
    from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes
    from jax.interpreters.batching import fancy_primitive_batchers
    from jax.interpreters.partial_eval import dce_jaxpr, dce_rules
except ImportError as error:
    raise ImportError(
        f"hybjax needs an interface that JAX {jax.__version__} or equinox {eqx.__version__} "
        f"lacks: {error}. Upgrade hybjax, or install JAX 0.10 to 0.12 with equinox 0.13."
    ) from error

Literal = jex.Literal
NO_SHARDING = UNSPECIFIED
# Like `lru_cache`, but JAX's settings are part of the key, and `jax.clear_caches` empties it.
cache = _cache
outside_any_trace = eval_context
is_linear_input = is_undefined_primal
# Reductions over the members of every enclosing `vmap`, whose results the members share.
any_member = unvmap_any
largest_of_members = unvmap_max


def is_concrete(value: Any) -> bool:
    return not isinstance(value, Tracer)


def is_zero(tangent: Any) -> bool:
    return type(tangent) is Zero


def zero_tangent(value: Array) -> Any:
    return Zero(jax.typeof(value).to_tangent_aval())


def enumeration_code(item: Any) -> Any:
    return item._value


def enumeration_item(enumeration: Any, value: Any) -> Any:
    return eqx.tree_at(enumeration_code, next(iter(enumeration._name_to_item.values())), value)


def enumeration_names(enumeration: Any) -> list[str]:
    """The names of the members, by code."""
    return list(enumeration._name_to_item)


def is_transformed() -> bool:
    """Whether a transformation is active. Arguments cannot tell: a function may hold tracers."""
    current = jex.get_opaque_trace_state()
    with outside_any_trace():
        return current != jex.get_opaque_trace_state()


def is_jit_disabled() -> bool:
    return jax.config.values["jax_disable_jit"]


def has_value(x: Any) -> bool:
    """Whether this is a number, or a tracer of a derivative that knows its number."""
    return not isinstance(x, Tracer) or x.to_concrete_value() is not None


def trace(fn: Callable, *args: PyTree) -> tuple[Any, list, PyTree]:
    """The jaxpr of `fn`, the values that it closes over and the shapes of its results.

    A `lax.axis_index` counts as closed over, as the jaxpr may be used where the axis is gone.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    jaxpr, consts = opened(closed)

    def is_index(eqn):
        return eqn.primitive.name == "axis_index"

    indices = list(filter(is_index, jaxpr.eqns))
    rest = list(filterfalse(is_index, jaxpr.eqns))
    gone = {x for eqn in indices for x in eqn.effects} - {x for eqn in rest for x in eqn.effects}
    free = jex.Jaxpr(
        (),
        [*jaxpr.constvars, *(eqn.outvars[0] for eqn in indices), *jaxpr.invars],
        jaxpr.outvars,
        rest,
        jaxpr.effects - gone,
        jaxpr.debug_info.with_unknown_names(),
        jaxpr.is_high,
    )
    return free, [*consts, *(eqn.primitive.bind(**eqn.params) for eqn in indices)], shapes


def named_axes(jaxpr: Any) -> set:
    """The axes of enclosing transformations that it uses."""
    return {effect.name for effect in jaxpr.effects if isinstance(effect, NamedAxisEffect)}


def evaluate(jaxpr: Any, args: Sequence) -> list:
    """Applies a closed jaxpr, or one from `trace`, whose first arguments are its constants."""
    return eval_jaxpr(*opened(jaxpr), *args)


def pruned(jaxpr: Any, used: Sequence[bool]) -> tuple[Any, list[bool]]:
    """A jaxpr from `trace` for only some of its results, and which inputs those need."""
    return dce_jaxpr(jaxpr, list(used))


def pruned_closed(closed: Any, used: Sequence[bool], keep_inputs: bool = False) -> tuple[Any, list]:
    """The same for a closed jaxpr, which keeps its constants."""
    jaxpr, needed = dce_jaxpr(opened(closed)[0], list(used), keep_inputs)
    return jex.ClosedJaxpr(jaxpr, opened(closed)[1]), needed


def without_dead_code(fn: Callable, *args: PyTree) -> PyTree:
    """`fn(*args)`, less the equations that its results do not need."""
    jaxpr, consts, shapes = trace(fn, *args)
    jaxpr, needed = pruned(jaxpr, [True] * len(jaxpr.outvars))
    results = evaluate(jaxpr, list(compress([*consts, *jax.tree.leaves(args)], needed)))
    return jax.tree.structure(shapes).unflatten(map(jax.numpy.asarray, results))


def apply(eqn: Any, operands: Sequence) -> list:
    """The results of one equation."""
    pairs = {x: y for x, y in zip(eqn.invars, operands, strict=True) if not isinstance(x, Literal)}
    alone = jex.Jaxpr((), list(pairs), eqn.outvars, [eqn], eqn.effects, _ONE_EQUATION)
    return eval_jaxpr(alone, (), *pairs.values())


_ONE_EQUATION = jex.DebugInfo("equation", "equation", None, None)


def definition(call: Any) -> str:
    """The name, file and line of the function that a `jit` equation calls."""
    return opened(call.params["jaxpr"])[0].debug_info.func_src_info.replace("\\", "/")


def with_tangents(closed: Any, moves: Sequence[bool]) -> tuple[Any, list[bool]]:
    """A closed jaxpr's JVP in some inputs, and which of the results then have a tangent."""
    return jvp_jaxpr(closed, moves, False)


def as_closed(jaxpr: Any) -> Any:
    """A jaxpr that has no constants, in the form that JAX's transformations take."""
    return jex.ClosedJaxpr(jaxpr, ())


def cached_trace(jitted: Any, *args: PyTree) -> tuple[Any, list, Any]:
    """A jitted function's closed jaxpr, which is one object for as long as JAX keeps the trace.
    Also the tracers that it takes before its arguments, and the structure of its results.
    """
    traced = jitted.trace(*args)
    return traced.jaxpr, list(traced._consts), traced.out_tree


def without_constants(jaxpr: Any) -> Any:
    """A jaxpr that takes this one's constants as its first arguments."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = jaxpr.debug_info.with_unknown_names()
    return jex.Jaxpr((), inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names, jaxpr.is_high)


def copied(closed: Any) -> Any:
    """An equal closed jaxpr, which does not keep this one alive."""
    jaxpr, consts = opened(closed)
    return jex.ClosedJaxpr(jaxpr.replace(), consts)


def custom_jvp_rule(eqn: Any) -> tuple | None:
    """The rule of a `custom_jvp_call`, traced. None if it may differ with which tangents vanish."""
    if eqn.params["symbolic_zeros"]:
        return None
    zeros = [False] * (len(eqn.invars) - eqn.params["num_consts"])
    with outside_any_trace():
        return eqn.params["jvp_jaxpr_fun"].call_wrapped(*zeros)


def settings_of(eqn: Any) -> list:
    """Those of JAX's settings that an equation remembers."""
    names = [name for name in type(eqn.ctx).__slots__ if name != "__weakref__"]
    return [getattr(eqn.ctx, name, None) for name in names]


def inner_jaxprs(eqn: Any) -> Iterator[Any]:
    """The jaxprs that an equation calls or loops over."""
    yield from jex.jaxprs_in_params(eqn.params)
    if eqn.primitive.name == SUBROUTINE:
        yield eqn.params["spec"].jaxpr


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those inside loops and calls included. A subroutine's come once,
    however often it is called.
    """
    subroutines = set()

    def walk(jaxpr: Any) -> Iterator[Any]:
        for eqn in opened(jaxpr)[0].eqns:
            yield eqn
            for inner in inner_jaxprs(eqn):
                if inner not in subroutines:
                    yield from walk(inner)
                if eqn.primitive.name == SUBROUTINE:
                    subroutines.add(inner)

    return walk(jaxpr)


def _with_params(jaxpr: Any, change: Callable[[Any, dict], dict]) -> Any:
    """The jaxpr with `change(primitive, params)` as each equation's parameters, at any depth."""
    done: dict[int, Any] = {}

    def changed(param: Any) -> Any:
        if type(param) is tuple:
            return tuple(map(changed, param))
        is_jaxpr = isinstance(param, jex.Jaxpr | jex.ClosedJaxpr)
        if not (is_jaxpr or hasattr(param, "map_jaxprs")):
            return param
        if id(param) not in done:
            done[id(param)] = rebuilt(param) if is_jaxpr else param.map_jaxprs(changed)
        return done[id(param)]

    def rebuilt(jaxpr: Any) -> Any:
        inner, own = opened(jaxpr)
        new = inner.replace(eqns=[eqn.replace(params=options(eqn)) for eqn in inner.eqns])
        return new if inner is jaxpr else jex.ClosedJaxpr(new, own)

    def options(eqn: Any) -> dict:
        return change(eqn.primitive, {key: changed(x) for key, x in eqn.params.items()})

    return changed(jaxpr)


def without_lineax_errors(closed: Any) -> Any:
    """The closed jaxpr, but a linear solve that fails gives NaN, and no longer raises.

    The solves in the derivative of an implicit solver's step cannot be given `throw=False`, and
    one member's NaN would stop its whole batch.
    """

    def silenced(primitive: Any, params: dict) -> dict:
        if primitive.name == "vprim":
            inner = silenced(params["prim"], dict(params["params"]))
            return params | {"params": tuple(inner.items())}
        if primitive.name == "linear_solve":  # `throw` is its last argument.
            return params | {"static": (*params["static"][:-1], False)}
        return params

    return _with_params(closed, silenced)


def with_precise_products(closed: Any) -> Any:
    """The closed jaxpr, but a product for which no precision was chosen has the highest."""

    def precise(primitive: Any, params: dict) -> dict:
        if primitive.name in ("dot_general", "conv_general_dilated") and not params["precision"]:
            return params | {"precision": (jax.lax.Precision.HIGHEST,) * 2}
        return params

    return _with_params(closed, precise)


def with_batched_callbacks(jaxpr: Any) -> Any:
    """The jaxpr, but a callback with no `vmap_method` is called for one member at a time.

    The engine has a `vmap` of its own, over the saved times, which the user cannot know of.
    """

    def lacks(params):
        return params.get("vmap_method", "") is None

    if not any(lacks(eqn.params) for eqn in equations(jaxpr)):
        return jaxpr
    return _with_params(jaxpr, lambda _, p: p | {"vmap_method": "sequential"} if lacks(p) else p)


def in_forward_mode(fn: Callable, *args: PyTree) -> PyTree:
    """`fn(*args)`, which returns floats, with a forward derivative even through a `custom_vjp`.

    There the derivative is the whole Jacobian, from reverse mode, times the tangent.
    """
    if is_jit_disabled() and all(map(has_value, jax.tree.leaves(args))):
        return fn(*args)
    jaxpr, consts, shapes = trace(fn, *args)

    def plain(*operands):
        return list(map(jnp.asarray, evaluate(jaxpr, operands)))

    call: Any = plain

    def jvp(primals: tuple, tangents: tuple) -> tuple[list, list]:
        def moves(x):
            return type(x) is not SymbolicZero and jnp.issubdtype(x.dtype, jnp.inexact)

        moving = tuple(i for i, x in enumerate(tangents) if moves(x))

        def times(block, i):
            return jnp.tensordot(block, tangents[i], tangents[i].ndim).real

        results = call(*primals)
        rows = in_forward_mode(jax.jacrev(plain, moving), *primals)

        def total(x, row):
            return sum(map(times, row, moving), jnp.zeros_like(x)).astype(x.dtype)

        return results, list(map(total, results, rows))

    if any(eqn.primitive.name == "custom_vjp_call" for eqn in equations(jaxpr)):
        call = jax.custom_jvp(plain)
        call.defjvp(jvp, symbolic_zeros=True)
    return jax.tree.structure(shapes).unflatten(call(*consts, *jax.tree.leaves(args)))


def in_one_kernel(fn: Callable[[list], list], operands: list) -> list:
    """`fn(operands)`, marked as XLA marks a tiny loop that it compiles whole for a CPU."""
    # The barrier makes sure that the first result comes from the call, which gets its mark.
    first, *rest = jax.jit(lambda x: jax.lax.optimization_barrier(fn(x)))(operands)
    return [set_xla_metadata(first, inlineable="false", xla_cpu_small_call="true"), *rest]


def tracks_varying_axes() -> bool:
    """Whether this is inside a `shard_map` whose types say which values differ between devices."""
    return _check_vma.value and bool(jax.sharding.get_abstract_mesh().manual_axes)


@contextlib.contextmanager
def ignoring_devices() -> Iterator[None]:
    """What is traced meanwhile has types that say nothing of devices."""
    with _check_vma(False), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        yield


def mesh_of(values: Sequence) -> AbstractMesh:
    """The mesh that is in force, or else that of these arrays or types. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (_type_of(x).sharding.mesh for x in values)
    return next((x for x in meshes if not x.empty), current) if current.empty else current


def _type_of(x: Any) -> Any:
    return x if isinstance(x, ShapedArray) else jax.typeof(x)


def varying_axes(values: Sequence) -> frozenset:
    """The axes of a `shard_map` along which any of these arrays or types differs."""
    return frozenset(axis for x in values for axis in _type_of(x).manual_axis_type.varying)


def varying(x: Array, axes: frozenset) -> Array:
    """`x`, with a type that says it differs along these axes of a `shard_map`."""
    missing = tuple(axes - varying_axes([x]))
    return jax.lax.pcast(x, missing, to="varying") if missing else x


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

    def abstract(*operands: Any, spec: Any) -> tuple:
        results, effects = shapes(spec, operands)
        axes = varying_axes(operands) if tracks_varying_axes() else frozenset()
        varies = ManualAxisType(varying=axes)
        whole = NamedSharding(mesh_of(operands), PartitionSpec())
        kind = functools.partial(ShapedArray, sharding=whole, manual_axis_type=varies)
        return [kind(x.shape, x.dtype, getattr(x, "weak_type", False)) for x in results], effects

    def lower(platform: str, context: Any, *operands: Any, spec: Any) -> Any:
        target = Target(platform, context.module_context)

        def on_target(*operands):
            return compute(spec, operands, target)

        with ignoring_devices():
            plain = [ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
            lowered = mlir.lower_fun(on_target, multiple_results=True)
            return lowered(context.replace(avals_in=plain), *operands)

    def batched(members: Any, operands: Sequence, axes: Sequence, *, spec: Any) -> tuple:
        if not batch or all(axis is None for axis in axes):
            results = primitive.bind(*operands, spec=spec)
            return results, [None] * len(results)
        if members.explicit_mesh_axis:
            return _on_each_device(functools.partial(batch, spec), operands, axes, members)
        return batch(spec, operands, axes)

    def drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
        eqn = rest[-1]  # What comes before it depends on the version of JAX.
        if not any(used) and not eqn.effects:
            return [False] * len(eqn.invars), None
        assert prune is not None
        spec, needed = prune(eqn.params["spec"], used)
        inputs = list(compress(eqn.invars, needed))
        results = list(compress(eqn.outvars, used))
        return list(needed), eqn.replace(invars=inputs, outvars=results, params={"spec": spec})

    def on_arrays(*operands: Any, spec: Any) -> list:
        return eager(spec, operands) if eager else compute(spec, operands, None)

    primitive.def_impl(on_arrays)
    primitive.def_effectful_abstract_eval(abstract)
    mlir.register_lowering(primitive, functools.partial(lower, "other"))
    for platform in ("cpu", "cuda"):
        mlir.register_lowering(primitive, functools.partial(lower, platform), platform=platform)
    rules: Any = primitive_jvps, primitive_transposes, fancy_primitive_batchers, dce_rules
    for table, rule in zip(rules, (jvp, transpose, batched, prune and drop_unused), strict=True):
        if rule is not None:
            table[primitive] = rule
    return primitive


def _on_each_device(batch: Callable, operands: Sequence, axes: Sequence, members: Any) -> tuple:
    """A batching rule, applied to each device's share of an explicitly sharded batch."""
    pairs = list(zip(operands, axes, strict=True))
    mesh = mesh_of(operands)
    shared = PartitionSpec()
    own = PartitionSpec(members.explicit_mesh_axis)
    layouts = [shared if axis is None else own for axis in axes]

    def place(x, axis):
        return jax.reshard(jnp.moveaxis(x, axis, 0), NamedSharding(mesh, own))

    operands = [x if axis is None else place(x, axis) for x, axis in pairs]

    def share(parts: list) -> list:
        size = next(len(x) for x, layout in zip(parts, layouts, strict=True) if layout is own)

        def spread(x, axis):
            return jax.lax.broadcast(x, (size,)) if axis is None else x

        return list(map(spread, *batch(parts, [None if axis is None else 0 for axis in axes])))

    run = jax.shard_map(share, mesh=mesh, in_specs=(layouts,), out_specs=own, check_vma=False)
    results = run(operands)
    return results, [0] * len(results)


# The iteration ends at a correction under this fraction of its own tolerance, `kappa`.
_SETTLED = 0.1


class _Chord(diffrax.VeryChord):
    """diffrax's root finder, except that it accepts corrections at the level of rounding.

    diffrax sees that they no longer shrink, and reports divergence. A shorter step then only
    makes them smaller, so the run would crawl.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        done, result = super().terminate(fn, y, args, options, state, tags)
        # As in diffrax, nothing ends before the second step.
        settled = (state.step >= 2) & (state.diffsize < _SETTLED * self.kappa)
        return done | settled, optx.RESULTS.where(settled, state.result, result)


def prepare_solver(solver: Any, rtol: Any, atol: Any, norm: Callable) -> Any:
    """Does for a solver what `diffeqsolve` would, and lets both modes differentiate it."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = prepare_solver(solver.solver, rtol, atol, norm)
        return eqx.tree_at(lambda s: s.solver, solver, inner)
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        inherit = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol
        for name, value in (("rtol", rtol), ("atol", atol), ("norm", norm)):
            if type(getattr(solver.root_finder, name)) is type(inherit):
                solver = eqx.tree_at(lambda s, n=name: getattr(s.root_finder, n), solver, value)
        if type(solver.root_finder) is diffrax.VeryChord:
            fields = dataclasses.fields(solver.root_finder)
            chord = _Chord(**{f.name: getattr(solver.root_finder, f.name) for f in fields})
            solver = eqx.tree_at(lambda s: s.root_finder, solver, chord)
    return solver
