"""Finding the switches of a jaxpr, and evaluating it with their outcomes held.

`find` goes through the equations in order, and notes what each value depends on: its *sources*. An
equation whose operands move with the time or the state is one of three things:

    an array of switches         `_as_switches` evaluates it by its rule, from `kinds`
    a call, a branch or a loop   `_inside` goes on to the code that it stands for
    any other operation          `_as_ordinary` passes on the sources of its operands

Each gives an `ExaminedCode`, and that of the jaxpr is put together from them.

Some kinks are watched only if a jump depends on them (see `kinks`), which is not yet known when
they are met. So the first pass gives each a bit of its own among the sources. If any of those bits
reach a jump, a second pass takes their kinks as switches too.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import _internals as internals
from ..._native import SUBROUTINE, opened, scan_operands, source_of
from . import cusps, expansions, idioms, kinds, kinks, suspects
from .expressions import Atom, Equation, Jaxpr, is_literal, is_real, library_name
from .kinds import Switches
from .sites import (
    FIRST_KINK_BIT,
    KINK_MASK,
    MOVING,
    Evaluated,
    ExaminedCode,
    Match,
    Site,
    Source,
    Sources,
    combined,
    joined,
    split_outcomes,
    union,
)

# The primitives that only call a jaxpr.
_CALLS = "jit", "closed_call", "remat2", "checkpoint"


class SwitchQuery(NamedTuple):
    """Which kinks are looked for, and in which call.

    Attributes:
        kink_bits: the kinks met so far that `kinks.may_flatten`, by the variables that they
            define, each with its bit in a value's sources.
        needed: the bits of those that are to be watched after all.
        in_needed_kink: whether this is inside one of them, where no kink is passed over.
        place: inside a function of JAX, the user's line that called it.
    """

    kink_bits: dict[Atom, int]
    needed: int = 0
    in_needed_kink: bool = False
    place: str = ""

    def bit_of(self, kink: Equation) -> int:
        unused = FIRST_KINK_BIT << len(self.kink_bits)
        return self.kink_bits.setdefault(kink.outvars[0], unused)

    def inside(self, call: Equation) -> "SwitchQuery":
        """The query within an equation, to whose line the switches there are put down."""
        return self if self.place else self._replace(place=source_of(call))


def find_switches(jaxpr: Jaxpr, inputs: Sequence[int]) -> ExaminedCode:
    """The switches of a field or a guard, with those kinks that its jumps need."""
    query = SwitchQuery({})
    code = find(jaxpr, inputs, query)
    needed = union([site.sources for site in code.sites if not site.is_kink]) & KINK_MASK
    return find(jaxpr, inputs, query._replace(needed=needed)) if needed else code


def has_jump(fn: Callable[[Array], Array], x: Array) -> bool:
    """Whether a function has a switch in its argument that is more than a kink."""
    jaxpr, consts, _ = internals.trace(fn, x)
    code = find_switches(jaxpr, [0] * len(consts) + [Source.STATE])
    return any(not site.is_kink for site in code.sites)


def _match_switch(eqn: Equation, inputs: Sources, within: Jaxpr) -> Match | None:
    """The equation as an array of switches, if it is one."""
    if len(eqn.outvars) != 1 or not eqn.invars:
        return None
    name = eqn.primitive.name
    function = library_name(eqn)
    if function == "searchsorted" and _is_plain_search(eqn):
        return Match(kinds.table_row, piecewise=False, two_sided=True)
    if not all(map(is_real, eqn.invars)):
        return None
    if function == "signbit":
        return Match(kinds.sign_bit, piecewise=False)
    if name in ("eq", "ne"):
        is_piecewise = bool(union(inputs) & (KINK_MASK | Source.OUTCOME.value))
        rule = idioms.rule_of_equality(eqn, within.eqns, is_piecewise)
        return None if rule is None else Match(rule, piecewise=False, two_sided=rule is kinds.tie)
    if name not in kinds.RULES:
        return None
    if name == "convert_element_type" and eqn.outvars[0].aval.dtype.kind not in "iu":
        return None
    return Match(
        kinds.RULES[name],
        piecewise=name in kinds.PIECEWISE,
        two_sided=name in kinds.STAIRCASES,
        is_kink=name in kinds.KINKS or (name in kinds.COMPARISONS and idioms.is_ramp(eqn, within)),
    )


def _is_plain_search(eqn: Equation) -> bool:
    """Whether it has one table. Any other, as under `vmap`, is held comparison by comparison."""
    if len(eqn.invars) != 2 or not any(map(is_real, eqn.invars)):
        return False
    table, x = (atom.aval for atom in eqn.invars)
    return table.ndim == 1 and table.size > 0 and x.shape == eqn.outvars[0].aval.shape


def find(closed: Jaxpr, inputs: Sequence[int], query: SwitchQuery) -> ExaminedCode:
    """The switches of a jaxpr. `inputs` are the sources of its arguments."""
    jaxpr, consts = opened(closed)
    eqns = idioms.rewritten(jaxpr.eqns)
    sources = dict(zip(jaxpr.invars, inputs, strict=True))
    parts: list[ExaminedCode] = []
    for eqn in eqns:
        part = _examine(eqn, _sources_of(eqn.invars, sources), jaxpr, query)
        sources.update(zip(eqn.outvars, part.sources, strict=True))
        parts.append(part)

    def evaluate(held: Array, operands: list[Array]) -> Evaluated:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *operands), strict=True))
        switches = []
        for eqn, part, outcomes in zip(eqns, parts, split_outcomes(held, parts), strict=True):
            results, own = part.evaluate(outcomes, _values_of(eqn.invars, values))
            values.update(zip(eqn.outvars, results, strict=True))
            switches.append(own)
        return _values_of(jaxpr.outvars, values), joined(switches)

    return combined(parts, _sources_of(jaxpr.outvars, sources), evaluate)


def _sources_of(atoms: Sequence[Atom], sources: dict[Atom, int]) -> Sources:
    return [0 if is_literal(x) else sources.get(x, 0) for x in atoms]


def _values_of(atoms: Sequence[Atom], values: dict[Atom, Array]) -> list[Array]:
    return [jnp.asarray(x.val, x.aval.dtype) if is_literal(x) else values[x] for x in atoms]


def _examine(eqn: Equation, inputs: Sources, within: Jaxpr, query: SwitchQuery) -> ExaminedCode:
    """One equation of the jaxpr `within`: a switch, a call that may hold some, or neither."""
    sources = union(inputs)
    is_empty = all(getattr(x.aval, "size", 1) == 0 for x in eqn.outvars)
    if is_empty or not sources & MOVING:
        return _as_written(eqn, sources)
    if is_real(eqn.invars[0]) and not query.in_needed_kink and kinks.may_flatten(eqn, within):
        bit = query.bit_of(eqn)
        if not query.needed & bit:
            return _as_written(eqn, sources | bit)._replace(suspects=suspects.of(eqn, query.place))
        query = query._replace(in_needed_kink=True)

    match = _match_switch(eqn, inputs, within)
    if match is not None:
        is_layer = match.is_kink and kinks.is_layer(eqn)
        if query.in_needed_kink or not is_layer:
            return _as_switches(eqn, match, sources, query.inside(eqn).place)

    inner = _inside(eqn, inputs, query)
    if inner is None:
        return _as_ordinary(eqn, inputs, query.place)
    return inner if inner.sites else inner._replace(evaluate=functools.partial(_apply, eqn))


def _apply(eqn: Equation, _: None, operands: list[Array]) -> Evaluated:
    return internals.apply(eqn, operands), None


def _as_written(eqn: Equation, sources: int) -> ExaminedCode:
    """An equation that is left as it is, with these sources for each of its results."""
    return ExaminedCode([], [sources] * len(eqn.outvars), functools.partial(_apply, eqn))


def _as_ordinary(eqn: Equation, inputs: Sources, place: str) -> ExaminedCode:
    """An operation on something that moves, with no switch that is looked for."""
    sources = union(inputs)
    if eqn.primitive.name in kinks.MIXING:
        sources &= ~(KINK_MASK | Source.UNSEEN.value)
    if suspects.is_opaque(eqn):
        sources |= Source.UNSEEN.value
    code = _as_written(eqn, sources)._replace(
        is_partial=eqn.primitive.name in cusps.PARTIAL, suspects=suspects.of(eqn, place)
    )
    flattened = cusps.flat_at_zero(eqn) if inputs[0] & MOVING else None
    if flattened is None:
        return code
    return code._replace(evaluate=lambda _, operands: ([flattened(eqn, *operands)], None))


def _as_switches(eqn: Equation, match: Match, sources: int, place: str) -> ExaminedCode:
    """An equation with a switch in each element of its result. `sources` are its operands'."""
    shape = eqn.outvars[0].aval.shape

    def evaluate(held: Array, operands: list[Array]) -> Evaluated:
        result, switches = match.rule(eqn, held.reshape(shape), *operands)
        flat = Switches(*(jnp.broadcast_to(x, shape).ravel() for x in switches))
        lower = jnp.asarray(flat.lower, dtype=float)
        upper = jnp.asarray(flat.upper, dtype=float)
        return [result], flat._replace(lower=lower, upper=upper)

    # The rule of `x == x.max()` has margins of its own, and needs no kink.
    of_argument = sources & ~KINK_MASK if match.rule in kinds.LEADERS.values() else sources
    of_result = Source.OUTCOME.value | (sources if match.piecewise else 0)
    site = Site(of_argument, match.two_sided, match.is_kink, place)
    return ExaminedCode([site] * math.prod(shape), [of_result], evaluate)


def _inside(eqn: Equation, inputs: Sources, query: SwitchQuery) -> ExaminedCode | None:
    """The switches within an equation that stands for other code, if that is looked into.

    A `while_loop` is not: its switches have no fixed number, and with one of them held an
    iteration may never converge. Nor is a function with a derivative rule of its own, as that rule
    may already stand for the jump, as a surrogate gradient does.
    """
    name = eqn.primitive.name
    is_library_call = bool(library_name(eqn))
    can_expand = expansions.has_expansion(eqn) and any(map(is_real, eqn.invars))
    if can_expand and kinks.is_worth_expanding(eqn, query.in_needed_kink):
        return find(expansions.expanded(eqn), inputs, query.inside(eqn))
    if is_library_call and kinks.has_no_jump(eqn) and not query.in_needed_kink:
        return None
    if name in _CALLS:
        body = eqn.params["jaxpr"] if "jaxpr" in eqn.params else eqn.params["call_jaxpr"]
        return find(body, inputs, query.inside(eqn) if is_library_call else query)
    if name == "custom_jvp_call" and query.in_needed_kink:
        return find(eqn.params["call_jaxpr"], inputs, query)
    if name == SUBROUTINE:
        return find(eqn.params["spec"].jaxpr, inputs, query)
    if name == "cond":
        return _in_branches(eqn, inputs, query)
    if name == "scan":
        return _in_scan(eqn, inputs, query)
    return None


def _in_branches(eqn: Equation, inputs: Sources, query: SwitchQuery) -> ExaminedCode:
    """The switches of a `cond`. They and its results depend on the index of the branch too."""
    of_index, *of_arguments = inputs
    branches = [find(branch, of_arguments, query) for branch in eqn.params["branches"]]
    by_result = zip(*(branch.sources for branch in branches), strict=True)
    sources = [union(alternatives) | of_index for alternatives in by_result]
    code = combined(branches, sources, functools.partial(_evaluate_branches, branches))
    sites = [site._replace(sources=site.sources | of_index) for site in code.sites]
    return code._replace(sites=sites)


def _evaluate_branches(
    branches: Sequence[ExaminedCode], held: Array, operands: list[Array]
) -> Evaluated:
    index, *arguments = operands
    outcomes = split_outcomes(held, branches)

    def take(i: int) -> Evaluated:
        results, own = branches[i].evaluate(outcomes[i], arguments)
        switches = [None if each is None else _not_taken(each) for each in outcomes]
        switches[i] = own
        return results, joined(switches)

    return lax.switch(index, [functools.partial(take, i) for i in range(len(branches))])


def _not_taken(held: Array) -> Switches:
    """The switches of a branch that is not taken keep their outcomes, and are not watched."""
    return Switches(
        outcome=0 * held,
        lower=jnp.ones(held.shape),
        upper=jnp.ones(held.shape),
        below=held,
        above=held,
    )


def _in_scan(eqn: Equation, inputs: Sources, query: SwitchQuery) -> ExaminedCode:
    """The switches of a `scan`. Each iteration has its own."""
    consts, carry, rows = scan_operands(eqn, tuple(inputs))
    while True:  # Until it is known what the carry depends on after any number of iterations.
        body = find(eqn.params["jaxpr"], consts + carry + rows, query)
        reached = tuple(old | new for old, new in zip(carry, body.sources, strict=False))
        if reached == carry:
            break
        carry = reached
    sites = body.sites * eqn.params["length"]
    sources = [*carry, *body.sources[len(carry) :]]
    evaluate = functools.partial(_evaluate_scan, eqn, body)
    return ExaminedCode(sites, sources, evaluate, body.is_partial, body.suspects)


def _evaluate_scan(
    eqn: Equation, body: ExaminedCode, held: Array, operands: list[Array]
) -> Evaluated:
    consts, first, rows = scan_operands(eqn, tuple(operands))

    def iterate(carry: list[Array], scanned: tuple[Array, tuple]) -> tuple[list[Array], Evaluated]:
        outcomes, row = scanned
        results, switches = body.evaluate(outcomes, [*consts, *carry, *row])
        return results[: len(carry)], (results[len(carry) :], switches)

    scanned = held.reshape(eqn.params["length"], -1), rows
    last, (stacks, switches) = lax.scan(
        iterate, list(first), scanned, reverse=eqn.params["reverse"]
    )
    return last + stacks, jax.tree.map(jnp.ravel, switches)
