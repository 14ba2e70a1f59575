"""A run as one JAX primitive.

JAX cannot transpose a `while_loop`, and its `vmap` of one is slow. As a primitive the run
learns at compile time how it is batched, which derivatives are taken and which results are
used, and computes just that.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._compile import Batch
from ..._internals import (
    Target,
    define_primitive,
    is_jit_disabled,
    is_linear_input,
    is_zero,
    zero_tangent,
)
from ..._numerics.lockstep import is_float
from ..derivatives.maps import MAX_ORDER
from ..records.config import Config, Named, Problem, has_derivative, named
from .evaluation import Evaluation

# Operands by name, each with whether it has the batch axis.
Group = dict[str, tuple[Any, bool]]


def execute(config: Config, problem: Problem) -> Named:
    """Binds the primitive for one run, and gives all its outputs by name."""
    inputs = named("", problem)
    wanted = tuple(config.outputs)
    spec = Evaluation(config, Batch(None, (False,) * len(inputs)), wanted)
    return dict(zip(wanted, _run.bind(*inputs.values(), spec=spec), strict=True))


def _related(
    like: Evaluation,
    wanted: Iterable[str],
    inputs: Group,
    cotangents: Group | None,
    directions: list[Group],
    values: tuple[str, ...] = (),
) -> tuple[Evaluation, list]:
    """Another evaluation of the same run, and its operands."""
    operands = [x for group in (inputs, cotangents or {}, *directions) for x in group.values()]
    spec = dataclasses.replace(
        like,
        batch=Batch(like.batch.size, tuple(batched for _, batched in operands)),
        wanted=(*values, *wanted),
        cotangents=None if cotangents is None else tuple(cotangents),
        directions=tuple(tuple(direction) for direction in directions),
        values=len(values),
    )
    if spec.order > MAX_ORDER:
        raise NotImplementedError(f"Derivatives through events go up to order {MAX_ORDER}.")
    return spec, [x for x, _ in operands]


def _evaluate(*description: Any) -> list[Array]:
    spec, operands = _related(*description)
    return _run.bind(*operands, spec=spec)


def _binder(spec: Evaluation) -> Callable[[Batch, list], list]:
    return lambda batch, operands: _run.bind(*operands, spec=dataclasses.replace(spec, batch=batch))


def _groups(spec: Evaluation, operands: Sequence) -> list[Group]:
    return spec.split(list(zip(operands, spec.batch.batched, strict=True)))


def _jvp(primals: Sequence, tangents: Sequence, *, spec: Evaluation) -> tuple[list, list]:
    """The derivative of an evaluation, as a sum of evaluations.

    Its results are the run's `own` outputs, if it has `values`, and then the `derived` ones. The
    first depend on the inputs alone, and the second on the cotangents and directions too.
    """
    inputs, *linear = _groups(spec, primals)
    d_inputs, *d_linear = map(_moving, _groups(spec, tangents))
    spec = dataclasses.replace(spec, perturbed=spec.perturbed.union(d_inputs))
    own = _differentiable(spec, slice(spec.values))
    derived = _differentiable(spec, slice(spec.values, None))

    if spec.config.forward_only and not spec.order and d_inputs and derived:
        # One pass gives the run and its derivative, but cannot be transposed.
        both = _evaluate(spec, derived, inputs, None, [d_inputs], spec.wanted)
        results = both[: len(spec.wanted)]
        changes = both[len(spec.wanted) :]
        d_own = {}
        d_derived = dict(zip(derived, changes, strict=True))
    else:
        results = _run.bind(*primals, spec=spec)
        d_own = _sum(spec, own, inputs, [[{}, d_inputs]] if d_inputs else [])
        d_derived = _sum(spec, derived, inputs, _product_rule(linear, d_inputs, d_linear))
    sources = [d_own] * spec.values + [d_derived] * (len(results) - spec.values)
    rows = zip(spec.wanted, results, sources, strict=True)
    return results, [source.get(name, zero_tangent(x)) for name, x, source in rows]


def _moving(tangents: Group) -> Group:
    return {name: x for name, x in tangents.items() if not is_zero(x[0]) and is_float(x[0])}


def _differentiable(spec: Evaluation, part: slice) -> list[str]:
    """The names of those results in this part that have a derivative."""
    pairs = zip(spec.wanted[part], spec.results[part], strict=True)
    return [name for name, x in pairs if is_float(x) and has_derivative(name)]


def _product_rule(linear: list[Group], d_inputs: Group, d_linear: list[Group]) -> list[list[Group]]:
    """The linear arguments of each term: the cotangents, and then the directions.

    A change of the inputs is one more direction. A change of a linear argument takes its place.
    """
    terms = [[*linear, d_inputs]] if d_inputs else []
    return terms + [[*linear[:i], d, *linear[i + 1 :]] for i, d in enumerate(d_linear) if d]


def _sum(like: Evaluation, wanted: list[str], inputs: Group, terms: list[list[Group]]) -> Named:
    """The sum of the evaluations with these linear arguments, by name. It is empty with none."""
    if not (wanted and terms):
        return {}
    found = [_evaluate(like, wanted, inputs, first or None, rest) for first, *rest in terms]
    return {name: sum(rest, first) for name, first, *rest in zip(wanted, *found, strict=True)}


def _transpose(given: Sequence, *operands: Any, spec: Evaluation) -> list:
    """The results and the linear argument change places.

    A pushforward that is linear in a direction becomes a pullback. A pullback becomes a pushforward
    if it is linear in its cotangents, and another pullback if in a direction.
    """
    inputs, *groups = _groups(spec, operands)
    linear = [_is_linear(group) for group in groups].index(True)
    wanted = {name: batched for name, (x, batched) in groups[linear].items() if is_linear_input(x)}
    pairs = zip(spec.wanted, given, strict=True)
    results: Group = {name: (x, spec.batch.size is not None) for name, x in pairs if not is_zero(x)}
    if not results:
        return [None] * len(operands)
    others = [group for i, group in enumerate(groups) if i not in (0, linear)]
    if spec.cotangents is None:
        cotangents = results
        directions = others
    else:
        cotangents = None if linear == 0 else groups[0]
        directions = [*others, results]
    spec, known = _related(spec, wanted, inputs, cotangents, directions)
    found = spec.batch.transposed(_binder(spec), known, spec.results, list(wanted.values()))
    found = dict(zip(wanted, found, strict=True))
    by_operand: list = [None] * len(inputs)
    for i, group in enumerate(groups):
        by_operand += [found.get(name) if i == linear else None for name in group]
    return by_operand


def _is_linear(group: Group) -> bool:
    return any(is_linear_input(x) for x, _ in group.values())


def _batch(spec: Evaluation, operands: Sequence[Array], axes: Sequence) -> tuple[list, list]:
    results = spec.batch.mapped(_binder(spec), operands, axes)
    # The run itself is the same for a whole batch of directions.
    is_one_run = all(axis is None for axis in axes[: len(spec.config.inputs)])
    shared = spec.values if is_one_run else 0
    results = [x[0] for x in results[:shared]] + results[shared:]
    return results, [None] * shared + [0] * (len(results) - shared)


def _prune(spec: Evaluation, used: Sequence[bool]) -> tuple[Evaluation, list[bool]]:
    wanted = tuple(compress(spec.wanted, used))
    values = sum(used[: spec.values])
    return dataclasses.replace(spec, wanted=wanted, values=values), [True] * len(spec.batch.batched)


def _compute(spec: Evaluation, operands: Sequence[Array], target: Target) -> list[Array]:
    if spec.wanted == ("saved",) and not spec.order:  # Its value is zero, whatever the run does.
        return list(map(jnp.zeros_like, spec.batch.shapes(spec.results)))
    return spec.member.compute(spec.batch, operands, target)


def _compute_eagerly(spec: Evaluation, operands: Sequence[Array]) -> list[Array]:
    if is_jit_disabled() and spec.batch.size is None and not spec.order:
        return spec.compute(1, operands)  # In Python, where a debugger can follow it.
    return spec.member.call_eagerly(_binder(spec), spec.batch, operands)


_run = define_primitive(
    "hybrid_run",
    compute=_compute,
    eager=_compute_eagerly,
    shapes=lambda spec, _: (spec.batch.shapes(spec.results), spec.config.effects),
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
    prune=_prune,
)
