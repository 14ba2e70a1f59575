"""Finding the switches of a jaxpr, and evaluating it with their outcomes held."""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import _internals as internals
from ..._native import SUBROUTINE, opened, scan_operands, source_of
from . import idioms, kinds, kinks
from .idioms import library_name
from .kinds import Switches

# The primitives that only call a jaxpr.
_CALLS = "jit", "closed_call", "remat2", "checkpoint"
# Functions with a restricted domain. A held switch may let their argument leave it, and give NaN.
_PARTIAL = set("sqrt rsqrt log log1p pow asin acos acosh atanh erf_inv".split())


class Source(enum.IntFlag):
    """What a value depends on. One that is fixed during an epoch has no flag.

    Each bit above these stands for one of `Search.passed_over`.
    """

    TIME = 1
    STATE = 2
    OUTCOME = 4  # The outcome of a switch.
    ROOT = 8  # A square root of something that moves, as in a norm.


_MOVING = Source.TIME | Source.STATE
_NAMED = int(sum(Source))
# The flags of each of several values.
Sources = list[int]
# `(held outcomes, operands)` to the results, and to `Switches` of vectors with an element for each
# site. Code with no sites takes None for the first, and gives None for the last.
Evaluator = Callable[[Array, list], tuple[list, Any]]


class Site(NamedTuple):
    """One scalar switch.

    Attributes:
        sources: what its argument depends on.
        two_sided: whether it has an upper margin as well as a lower one.
        is_kink: whether the result is continuous where it flips, as that of `abs` is.
        place: the user's line of source code.
    """

    sources: int
    two_sided: bool
    is_kink: bool
    place: str


class Match(NamedTuple):
    """An equation whose result is an array of switches, with the rule that evaluates it.

    It is `piecewise` if that result still varies with the operands while the outcomes are held.
    The rest is as in `Site`.
    """

    rule: kinds.Rule
    piecewise: bool
    two_sided: bool = False
    is_kink: bool = False


class Found(NamedTuple):
    """The switches of some code, what each of its results depends on, and how to evaluate it.

    It `is_partial`, or not defined everywhere, if it calls one of `_PARTIAL` on what moves.
    """

    sites: list[Site]
    sources: Sources
    evaluate: Evaluator
    is_partial: bool = False


class Search(NamedTuple):
    """What is looked for, and in which call.

    Attributes:
        recognise: `(equation, its operands' sources, its jaxpr)` to a `Match`, or to None.
        passed_over: the kinks met so far that `kinks.may_flatten`, by the variables that they
            define, each with its bit in a value's sources.
        needed: the bits of those that are to be watched after all.
        takes_all: whether this is inside one of them.
        place: inside a function of JAX, the user's line that called it.
    """

    recognise: Callable[[Any, Sources, Any], Match | None]
    passed_over: dict[Any, int]
    needed: int = 0
    takes_all: bool = False
    place: str = ""

    def bit_of(self, kink: Any) -> int:
        return self.passed_over.setdefault(kink.outvars[0], (_NAMED + 1) << len(self.passed_over))

    def inside(self, call: Any) -> "Search":
        return self._replace(place=self.place or source_of(call))


def find_switches(jaxpr: Any, inputs: Sequence[int]) -> Found:
    """The switches of a field or a guard, with those kinks that its jumps need."""
    search = Search(_switch, {})
    found = find(jaxpr, inputs, search)
    needed = _union([site.sources for site in found.sites if not site.is_kink]) & ~_NAMED
    return find(jaxpr, inputs, search._replace(needed=needed)) if needed else found


def find(closed: Any, inputs: Sequence[int], search: Search) -> Found:
    """`inputs` are the sources of the jaxpr's arguments.

    A `while_loop` is not looked into: its switches have no fixed number, and with one of them held
    an iteration may never converge. Nor is a function with a derivative rule of its own, as that
    rule may already stand for the jump, as a surrogate gradient does.
    """
    jaxpr, consts = opened(closed)
    sources = dict(zip(jaxpr.invars, inputs, strict=True))
    steps = []

    def of(atoms):
        return [0 if isinstance(x, internals.Literal) else sources.get(x, 0) for x in atoms]

    eqns = idioms.rewritten(jaxpr.eqns)
    for eqn in eqns:
        steps.append(_examine(eqn, of(eqn.invars), jaxpr, search))
        sources.update(zip(eqn.outvars, steps[-1].sources, strict=True))

    def evaluate(held: Array, operands: list) -> tuple[list, Any]:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *operands), strict=True))

        def literal(x):
            return jnp.asarray(x.val, x.aval.dtype)

        def read(x):
            return literal(x) if isinstance(x, internals.Literal) else values[x]

        parts = []
        for eqn, step, own in zip(eqns, steps, _split_outcomes(held, steps), strict=True):
            results, switches = step.evaluate(own, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
            parts.append(switches)
        return list(map(read, jaxpr.outvars)), _joined(parts)

    return _combined(steps, of(jaxpr.outvars), evaluate)


def _combined(parts: Sequence[Found], sources: Sources, evaluate: Evaluator) -> Found:
    sites = [site for part in parts for site in part.sites]
    return Found(sites, sources, evaluate, any(part.is_partial for part in parts))


def _split_outcomes(held: Array, parts: Sequence[Found]) -> list:
    """`held`, cut into the outcomes of each part's switches."""
    shares = []
    start = 0
    for part in parts:
        shares.append(held[start : start + len(part.sites)] if part.sites else None)
        start += len(part.sites)
    return shares


def _joined(parts: Sequence[Switches | None]) -> Any:
    parts = [part for part in parts if part is not None]
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts) if parts else None


def _union(sources: Sequence[int]) -> int:
    return functools.reduce(int.__or__, sources, 0)


def _examine(eqn: Any, inputs: Sources, within: Any, search: Search) -> Found:
    """One equation of the jaxpr `within`: a switch, a call that may hold some, or neither."""
    every = _union(inputs)

    def plain(_, operands):
        return (internals.apply(eqn, operands), None)

    if not every & _MOVING:
        return Found([], [every] * len(eqn.outvars), plain)
    if is_real(eqn.invars[0]) and not search.takes_all and kinks.may_flatten(eqn, within):
        if not search.needed & (bit := search.bit_of(eqn)):
            return Found([], [every | bit] * len(eqn.outvars), plain)
        search = search._replace(takes_all=True)
    match = search.recognise(eqn, inputs, within)
    if match and (search.takes_all or not (match.is_kink and kinks.is_layer(eqn))):
        return _as_switches(eqn, match, every, search.inside(eqn).place)
    if inner := _inside(eqn, inputs, search):
        return inner if inner.sites else inner._replace(evaluate=plain)
    if eqn.primitive.name in kinks.MIXING:
        every &= _NAMED
    sources = [every | (Source.ROOT.value if _takes_root(eqn) else 0)] * len(eqn.outvars)
    flattened = _cusp(eqn) if inputs[0] & _MOVING else None
    evaluate = (lambda _, operands: ([flattened(eqn, *operands)], None)) if flattened else plain
    return Found([], sources, evaluate, eqn.primitive.name in _PARTIAL)


def _takes_root(eqn: Any) -> bool:
    """Whether it is a square root, or calls a function with one inside."""
    bodies = [eqn.params[key] for key in ("jaxpr", "call_jaxpr") if key in eqn.params]
    eqns = [eqn, *(inner for body in bodies for inner in internals.equations(body))]
    return any(abs(idioms.exponent(x)) == 0.5 for x in eqns)


def _cusp(eqn: Any) -> Callable | None:
    """If the operation has no finite slope at zero, a version of it that is flat there."""
    if library_name(eqn) == "norm" and len(eqn.invars) == len(eqn.outvars) == 1:
        return kinds.norm
    return kinds.root if eqn.primitive.name in ("sqrt", "pow") else None


def is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _switch(eqn: Any, inputs: Sources, within: Any) -> Match | None:
    """The equation as an array of switches, if it is one."""
    if len(eqn.outvars) != 1 or not (eqn.invars and all(map(is_real, eqn.invars))):
        return None
    name = eqn.primitive.name
    function = library_name(eqn)
    result = eqn.outvars[0].aval
    if function == "searchsorted" and eqn.invars[0].aval.ndim == 1:
        return Match(kinds.table_row, piecewise=False, two_sided=True)
    if function == "signbit":
        return Match(kinds.sign_bit, piecewise=False)
    if name in ("eq", "ne"):
        is_piecewise = bool(_union(inputs) & (~_NAMED | Source.OUTCOME.value))
        rule = idioms.rule_of_equality(eqn, within.eqns, is_piecewise)
        return Match(rule, piecewise=False, two_sided=rule is kinds.tie) if rule else None
    if name == "convert_element_type" and result.dtype.kind not in "iu":
        return None
    rule = (kinds.COMPARISONS | kinds.PIECEWISE | kinds.STAIRCASES).get(name)
    is_kink = name in kinds.KINKS or (name in kinds.COMPARISONS and idioms.is_ramp(eqn, within))
    return Match(rule, name in kinds.PIECEWISE, name in kinds.STAIRCASES, is_kink) if rule else None


def _as_switches(eqn: Any, match: Match, sources: int, place: str) -> Found:
    shape = eqn.outvars[0].aval.shape

    def evaluate(held: Array, operands: list) -> tuple[list, Switches]:
        result, switches = match.rule(eqn, held.reshape(shape), *operands)
        flat = Switches(*(jnp.broadcast_to(x, shape).ravel() for x in switches))
        real = functools.partial(jnp.asarray, dtype=float)
        return [result], flat._replace(lower=real(flat.lower), upper=real(flat.upper))

    # The rule of `x == x.max()` has margins of its own, and needs no kink.
    own = sources & _NAMED if getattr(match.rule, "func", None) is kinds.leader else sources
    site = Site(own, match.two_sided, match.is_kink, place)
    result = Source.OUTCOME.value | (sources if match.piecewise else 0)
    return Found([site] * math.prod(shape), [result], evaluate)


def _inside(eqn: Any, inputs: Sources, search: Search) -> Found | None:
    """The switches within an equation that stands for other code."""
    name = eqn.primitive.name
    function = library_name(eqn)
    simpler = kinds.EXPANDED_PRIMITIVES.get(name) or kinds.EXPANDED_FUNCTIONS.get(function)
    if simpler and any(map(is_real, eqn.invars)) and kinks.is_expanded(eqn, search.takes_all):
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in eqn.invars]

        def promoted(*args):
            return simpler(*(jnp.asarray(x, eqn.outvars[0].aval.dtype) for x in args))

        rewritten = promoted if function else functools.partial(simpler, **eqn.params)
        return find(jax.make_jaxpr(rewritten)(*shapes), inputs, search.inside(eqn))
    if function and kinks.is_continuous(eqn) and not search.takes_all:
        return None
    if name in _CALLS or (name == "custom_jvp_call" and search.takes_all):
        inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
        return find(inner, inputs, search.inside(eqn) if function else search)
    if name == SUBROUTINE:
        return find(eqn.params["spec"].jaxpr, inputs, search)
    if name == "cond":
        return _in_branches(eqn, inputs, search)
    return _in_scan(eqn, inputs, search) if name == "scan" else None


def _in_branches(eqn: Any, inputs: Sources, search: Search) -> Found:
    """The switches of a branch that is not taken keep their outcomes, and are not watched."""

    def idle(held):
        return Switches(0 * held, jnp.ones(held.shape), jnp.ones(held.shape), held, held)

    branches = [find(branch, inputs[1:], search) for branch in eqn.params["branches"]]
    columns = zip(*(branch.sources for branch in branches), strict=True)
    sources = [_union(column) | inputs[0] for column in columns]

    def evaluate(held: Array, operands: list) -> tuple[list, Any]:
        shares = _split_outcomes(held, branches)

        def take(i: int) -> tuple[list, Any]:
            results, own = branches[i].evaluate(shares[i], operands[1:])
            parts = [None if x is None else idle(x) for x in shares]
            return results, _joined([*parts[:i], own, *parts[i + 1 :]])

        return lax.switch(operands[0], [functools.partial(take, i) for i in range(len(branches))])

    found = _combined(branches, sources, evaluate)
    sites = [site._replace(sources=site.sources | inputs[0]) for site in found.sites]
    return found._replace(sites=sites)


def _in_scan(eqn: Any, inputs: Sources, search: Search) -> Found:
    """Each turn of the loop has switches of its own."""
    consts, carry, rows = scan_operands(eqn, tuple(inputs))
    while True:  # Until it is known what the carry depends on after any number of turns.
        body = find(eqn.params["jaxpr"], consts + carry + rows, search)
        reached = tuple(a | b for a, b in zip(carry, body.sources, strict=False))
        if reached == carry:
            break
        carry = reached

    def evaluate(held: Array, operands: list) -> tuple[list, Any]:
        consts, first, rows = scan_operands(eqn, tuple(operands))

        def turn(carry: list, row: tuple) -> tuple:
            results, switches = body.evaluate(row[0], [*consts, *carry, *row[1]])
            return results[: len(carry)], (results[len(carry) :], switches)

        scanned = held.reshape(eqn.params["length"], -1), rows
        last, (stacks, switches) = lax.scan(
            turn, list(first), scanned, reverse=eqn.params["reverse"]
        )
        return last + stacks, jax.tree.map(jnp.ravel, switches)

    sources = [*carry, *body.sources[len(carry) :]]
    return Found(body.sites * eqn.params["length"], sources, evaluate, body.is_partial)
