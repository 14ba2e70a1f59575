"""Which results of a jaxpr may differ between the members of a batch.

A loop has to know that of its carry before its body is emitted. What all members share stays
scalar, so a counter remains a plain index and a shared run is computed once.
"""

import weakref
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

from .interpreter import opened, schedule

Flags = tuple[bool, ...]

# The primitives that only call a jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# The primitive that calls a jaxpr which is compiled once. Its `spec` has that closed `jaxpr`, and
# its `origins`: the jaxprs whose operands and results are the first of its own.
SUBROUTINE = "subroutine"
# Reductions over the members, whose result they all share.
_SHARED = "unvmap_any", "unvmap_all", "unvmap_max"
# What `varying` has found, by jaxpr and then by inputs.
_found: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def called(eqn: Any) -> Any:
    """The jaxpr of a subroutine, or of one of the `CALLS`."""
    if eqn.primitive.name == SUBROUTINE:
        return eqn.params["spec"].jaxpr
    return eqn.params.get(CALLS[eqn.primitive.name]) or eqn.params["jaxpr"]


def varying(jaxpr: Any, inputs: Sequence[bool]) -> Flags:
    """Which results of a jaxpr may differ between members, given which inputs do."""
    jaxpr = opened(jaxpr)[0]
    inputs = tuple(inputs)
    known = _found.setdefault(jaxpr, {})
    if inputs not in known:
        differ = {var for var, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

        def flags(atoms: Sequence) -> Flags:
            return tuple([not isinstance(x, Literal) and x in differ for x in atoms])

        for eqn, _ in schedule(jaxpr)[0]:
            results = zip(eqn.outvars, of_equation(eqn, flags(eqn.invars)), strict=True)
            differ.update([var for var, flag in results if flag])
        known[inputs] = flags(jaxpr.outvars)
    return known[inputs]


def of_equation(eqn: Any, inputs: Flags) -> Flags:
    """The same as `varying`, for one equation."""
    name = eqn.primitive.name
    count = len(eqn.outvars)
    if name in _SHARED or not any(inputs):
        return (False,) * count
    if name in CALLS or name == SUBROUTINE:
        return varying(called(eqn), inputs)
    if name == "cond" and not inputs[0]:
        each = (varying(branch, inputs[1:]) for branch in eqn.params["branches"])
        return tuple(map(any, zip(*each, strict=True)))
    if name == "while":
        tested, given, carry = while_operands(eqn, inputs)
        carry = _carried(eqn.params["body_jaxpr"], given, carry, ())
        test = eqn.params["cond_jaxpr"]
        # A loop whose test is an array has been mapped within a member, and is mapped again whole.
        diverges = varying(test, tested + carry)[0] or test.out_avals[0].ndim > 0
        return (True,) * count if diverges else carry
    if name == "scan":
        return _carried(eqn.params["jaxpr"], *scan_operands(eqn, inputs))
    return (True,) * count


def _carried(body: Any, given: Flags, carry: Flags, rows: Flags) -> Flags:
    """Which results of a loop's body differ, with the carry's flags iterated to a fixed point."""
    while True:
        results = varying(body, given + carry + rows)
        joined = tuple(a or b for a, b in zip(carry, results, strict=False))
        if joined == carry:
            return carry + results[len(carry) :]
        carry = joined


def while_operands(eqn: Any, operands: tuple) -> tuple[tuple, tuple, tuple]:
    """The constants of the test, those of the body, and the carry."""
    test = eqn.params["cond_nconsts"]
    body = test + eqn.params["body_nconsts"]
    return operands[:test], operands[test:body], operands[body:]


def scan_operands(eqn: Any, operands: tuple) -> tuple[tuple, tuple, tuple]:
    """The constants, the carry, and the scanned arrays, which have an axis that the body's lack."""
    body = opened(eqn.params["jaxpr"])[0]
    stop = _count_unscanned(eqn.invars, body.invars)
    start = stop - _count_unscanned(eqn.outvars, body.outvars)
    return operands[:start], operands[start:stop], operands[stop:]


def _count_unscanned(of_scan: Sequence, of_body: Sequence) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(of_scan, of_body, strict=True))
