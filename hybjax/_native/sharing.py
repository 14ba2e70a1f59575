"""Calls of subroutines whose results an earlier call has computed already.

Several guards often need the same forces. And JAX sees a derivative as two calls. The first gives
the value as well as the tangent, so the second is needless wherever both are still there.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from . import ir
from .arrays import Array, Values


class _EarlierCall(NamedTuple):
    """`writes` counts the instructions that had written to its arrays in memory when it ended."""

    results: Sequence[Array]
    block: ir.Block
    writes: list[int]


def remember(jaxpr: Any, operands: Sequence[Array], results: Sequence[Array]) -> None:
    """Notes the results of a closed jaxpr. Further operands and results are passed over."""
    operands = operands[: len(jaxpr.in_avals)]
    results = results[: len(jaxpr.out_avals)]
    function = ir.current()
    call = _EarlierCall(results, function.block, _count_writes([*operands, *results]))
    function.known[_key(jaxpr, operands)] = function.block, call


def known_results(jaxpr: Any, operands: Sequence[Array]) -> list[Array] | None:
    """The results of an earlier call with these operands, if they can still be used."""
    call: _EarlierCall | None = ir.recall(_key(jaxpr, operands))
    if call is None or call.writes != _count_writes([*operands, *call.results]):
        return None
    # In a loop that began since, a later instruction may overwrite a buffer before the next turn.
    if call.writes and call.block is not ir.current().block:
        return None
    return [
        Values(x.shape, x.type, [*x.items]) if isinstance(x, Values) else x for x in call.results
    ]


def _key(jaxpr: Any, operands: Sequence[Array]) -> tuple:
    identities = [tuple(x.items) if isinstance(x, Values) else x.origin or x for x in operands]
    return jaxpr, ir.current().mask, *identities


def _count_writes(arrays: Sequence[Array]) -> list[int]:
    return [len(buffer.pointer.writes) for x in arrays for buffer in x.reads]
