"""A member's jaxpr, rewritten for XLA on a CPU. It computes the same numbers.

XLA makes a kernel for each result, and copies into it all the cheap operations that lead there. A
step has dozens of results that share most of their work, so that is done, and compiled, many times
over. Here a value that is costly and has several readers is *cut* from them, and so computed once.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import _internals as internals
from .._native import SUBROUTINE, divergence, opened, schedule
from . import vectorising
from .batches import Batch
from .vectorising import Mapped, batch_axis

Flags = Sequence[bool]

# A value with several readers is cut from them if it takes more operations than this.
_MOST_REPEATED = 10
# These cost nothing in a kernel.
_FREE = set("broadcast_in_dim reshape squeeze slice stop_gradient copy".split())
# From this version on, XLA heeds a barrier when it fuses.
_HEEDS_BARRIERS = jax.__version_info__ >= (0, 11)
# And from this one on, it compiles a small loop whole without being asked.
_COMPILES_LOOPS_WHOLE = jax.__version_info__ >= (0, 12)
# A program can be one kernel if it has only these operations, which need no runtime.
_SELF_CONTAINED = {
    *vectorising.OPERATIONS,
    *divergence.CALLS,
    *"while cond scan iota pad rev split unstack transpose bitcast_convert_type".split(),
    *"dynamic_slice dynamic_update_slice gather argmax argmin population_count".split(),
    *(SUBROUTINE, "borrow", "scratch"),
}
# Nor may it have an array of more elements than this, for which threads would pay.
_LARGEST_IN_ONE_KERNEL = 2**15


def evaluate(closed: Any, batch: Batch, operands: Sequence[Array], exported: bool) -> list[Array]:
    """The results of a batch, whose axis comes first in them and in the operands."""
    one = None if _HEEDS_BARRIERS or exported else _hidden_one(compress(operands, batch.batched))
    rewriter = _Rewriter(batch.size or 1, one)
    jaxpr, _ = opened(closed)
    shapes = [x.aval.shape for x in jaxpr.outvars]
    results_batched = [batch.size is not None] * len(shapes)
    rewritten = rewriter.on_arrays(closed, [], batch.batched, results_batched)
    if batch.size is None:
        if shapes and not (_COMPILES_LOOPS_WHOLE or exported) and _can_be_one_kernel(closed):
            return internals.in_one_kernel(rewritten, list(operands))
        return rewritten(list(operands))
    pairs = zip(operands, batch.batched, strict=True)
    moved = [jnp.moveaxis(x, 0, batch_axis(x.shape[1:])) if own else x for x, own in pairs]
    results = rewritten(moved)
    return [jnp.moveaxis(x, batch_axis(shape), 0) for x, shape in zip(results, shapes, strict=True)]


def _can_be_one_kernel(closed: Any) -> bool:
    return all(
        eqn.primitive.name in _SELF_CONTAINED
        and all(x.aval.size <= _LARGEST_IN_ONE_KERNEL for x in eqn.outvars)
        for eqn in internals.equations(closed)
    )


def _hidden_one(operands: Iterable[Array]) -> Array | None:
    """The number 1, computed from one of these so that XLA cannot fold it."""
    for x in operands:
        if x.size and jnp.issubdtype(x.dtype, jnp.floating):
            bits = lax.bitcast_convert_type(x.ravel()[0].astype(jnp.float32), jnp.int32)
            return jnp.where(lax.population_count(bits) > 32, 2.0, 1.0)
    return None


def _identity(atom: Any) -> Any:
    """What is equal for two operands if they are the same variable or the same literal."""
    return np.asarray(atom.val).tobytes() if isinstance(atom, internals.Literal) else atom


def _flags(values: Sequence[Mapped]) -> tuple[bool, ...]:
    return tuple(x.batched for x in values)


def _fresh(values: Sequence[Mapped]) -> list[Mapped]:
    """The values as a loop or a branch gets them, which is in memory."""
    return [Mapped(x.array, x.batched) for x in values]


def _stack_axes(var: Any) -> tuple[int, int]:
    """The batch's axis in a stack that is scanned: as a whole array, and as a stack of rows."""
    shape = var.aval.shape
    return batch_axis(shape), 1 + batch_axis(shape[1:])


def _as_rows(x: Mapped, var: Any) -> Array:
    whole, in_rows = _stack_axes(var)
    return jnp.moveaxis(x.array, whole, in_rows) if x.batched else x.array


def _as_whole(x: Mapped, var: Any) -> Array:
    whole, in_rows = _stack_axes(var)
    return jnp.moveaxis(x.array, in_rows, whole) if x.batched else x.array


class _Rewriter:
    """Evaluates jaxprs on so many members. Values that the members share stay unbatched.

    `one` is from `_hidden_one`, or None if values are to be cut by barriers.
    """

    def __init__(self, members: int, one: Array | None):
        self.members = members
        self._one = one
        self._subroutines: dict[tuple, Callable] = {}

    def arrays(self, values: Sequence[Mapped], batched: Flags) -> list[Array]:
        """The values as plain arrays, with a batch axis wherever `batched` asks for one."""
        pairs = zip(values, batched, strict=True)
        return [vectorising.spread(x, self.members) if flag else x.array for x, flag in pairs]

    def run(self, closed: Any, operands: Sequence[Mapped]) -> list[Mapped]:
        jaxpr, consts = opened(closed)
        steps, uses = schedule(jaxpr)
        values: dict[Any, Mapped] = {}
        calls: dict[tuple, list[Mapped]] = {}

        def define(variables: Sequence, results: Sequence[Mapped]) -> None:
            for var, x in zip(variables, results, strict=True):
                values[var] = self._cut(x) if uses[var] > 1 else x

        def read(atom: Any) -> Mapped:
            if type(atom) is not internals.Literal:
                return values[atom]
            kind: Any = atom.aval
            return Mapped(jnp.asarray(atom.val, kind.dtype), False)

        define(jaxpr.constvars, [Mapped(jnp.asarray(x), False) for x in consts])
        define(jaxpr.invars, operands)
        for eqn, _ in steps:
            operands = list(map(read, eqn.invars))
            if eqn.primitive.name == SUBROUTINE:
                define(eqn.outvars, self._shared_call(eqn, operands, calls))
            else:
                define(eqn.outvars, self._equation(eqn, operands))
        return list(map(read, jaxpr.outvars))

    def _cut(self, x: Mapped) -> Mapped:
        """Where barriers are of no use, a division by one serves: XLA never repeats a division."""
        if x.cost <= _MOST_REPEATED:
            return x
        if self._one is None:
            return Mapped(lax.optimization_barrier(x.array), x.batched)
        if not jnp.issubdtype(x.array.dtype, jnp.floating):
            return x
        return Mapped(lax.div(x.array, self._one.astype(x.array.dtype)), x.batched)

    def _shared_call(self, eqn: Any, operands: list[Mapped], calls: dict) -> list[Mapped]:
        """A subroutine's results, which an earlier call of it or of its JVP may have computed."""
        spec = eqn.params["spec"]
        atoms = tuple(map(_identity, eqn.invars))
        batched = divergence.of_equation(eqn, _flags(operands))
        results = calls.get((spec.jaxpr, atoms))
        if results is None or _flags(results) != batched:
            results = self._equation(eqn, operands)
            for jaxpr in (spec.jaxpr, *spec.origins):
                calls[jaxpr, atoms[: len(jaxpr.in_avals)]] = results[: len(jaxpr.out_avals)]
        return results

    def _equation(self, eqn: Any, operands: list[Mapped]) -> list[Mapped]:
        name = eqn.primitive.name
        if name in divergence.CALLS:
            return self.run(divergence.called(eqn), operands)
        batched = divergence.of_equation(eqn, _flags(operands))
        if rule := self._control_flow(eqn, operands, batched):
            return list(map(Mapped, rule(eqn, _fresh(operands), batched), batched))
        if any(_flags(operands)):
            results = vectorising.apply(eqn, operands, self.members)
        else:
            results = internals.apply(eqn, [x.array for x in operands])
        cost = sum(x.cost for x in operands) + (name not in _FREE)
        return [Mapped(x, flag, cost) for x, flag in zip(results, batched, strict=True)]

    def _control_flow(self, eqn: Any, operands: list[Mapped], batched: Flags) -> Callable | None:
        """The rule for a call, or for a loop or a branch on which all members agree."""
        name = eqn.primitive.name
        if name == "while":
            tested, _, _ = divergence.while_operands(eqn, _flags(operands))
            test = eqn.params["cond_jaxpr"]
            (members_differ,) = divergence.varying(test, (*tested, *batched))
            is_scalar = not test.out_avals[0].shape
            return self._while if is_scalar and not members_differ else None
        if name == "cond":
            return None if operands[0].batched else self._cond
        return {"scan": self._scan, SUBROUTINE: self._subroutine}.get(name)

    def on_arrays(self, closed: Any, given: list[Mapped], flags: Flags, wanted: Flags) -> Callable:
        """The jaxpr as a function of a list: its operands after those that are given.

        `flags` says which of those are batched, and `wanted` which of the results are to be.
        """

        def apply(arrays: list[Array]) -> list[Array]:
            return self.arrays(self.run(closed, [*given, *map(Mapped, arrays, flags)]), wanted)

        return apply

    def _subroutine(self, eqn: Any, operands: list[Mapped], batched: Flags) -> list[Array]:
        closed = divergence.called(eqn)
        flags = _flags(operands)
        if (closed, flags) not in self._subroutines:
            self._subroutines[closed, flags] = jax.jit(self.on_arrays(closed, [], flags, batched))
        return self._subroutines[closed, flags]([x.array for x in operands])

    def _cond(self, eqn: Any, operands: list[Mapped], batched: Flags) -> list[Array]:
        index, *given = operands
        arms = [self.on_arrays(x, given, [], batched) for x in eqn.params["branches"]]
        if platforms := eqn.params.get("branches_platforms"):
            suits_cpu = [names is None or "cpu" in names for names in platforms]
            return arms[suits_cpu.index(True)]([])
        return lax.switch(index.array, arms, [])

    def _while(self, eqn: Any, operands: list[Mapped], batched: Flags) -> list[Array]:
        tested, given, first = map(list, divergence.while_operands(eqn, tuple(operands)))
        test = self.on_arrays(eqn.params["cond_jaxpr"], tested, batched, [False])
        step = self.on_arrays(eqn.params["body_jaxpr"], given, batched, batched)
        return lax.while_loop(lambda carry: test(carry)[0], step, self.arrays(first, batched))

    def _scan(self, eqn: Any, operands: list[Mapped], batched: Flags) -> list[Array]:
        """A stack of rows has the batch where its rows have it, for as long as the loop runs."""
        given, first, scanned = map(list, divergence.scan_operands(eqn, tuple(operands)))
        carried = batched[: len(first)]
        body = self.on_arrays(eqn.params["jaxpr"], given, [*carried, *_flags(scanned)], batched)

        def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            results = body([*carry, *rows])
            return results[: len(first)], results[len(first) :]

        rows = list(map(_as_rows, scanned, eqn.invars[len(given) + len(first) :]))
        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        last, stacks = lax.scan(step, self.arrays(first, carried), rows, **options)
        stacked = map(Mapped, stacks, batched[len(first) :])
        return [*last, *map(_as_whole, stacked, eqn.outvars[len(first) :])]
