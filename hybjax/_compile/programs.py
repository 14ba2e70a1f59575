"""XLA's executables by their fingerprints: a new function with an old jaxpr compiles nothing.

JAX finds an executable by the identity of a function, and so would compile again for each new
`lambda`, as in a notebook's cell that is run twice.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex

from .. import _internals as internals
from .._native import opened
from .collector import collecting_rarely
from .fingerprint import Scope, fingerprint
from .keys import settings

# So many programs are kept, those used last.
_MOST_PROGRAMS = 1024


@dataclasses.dataclass(frozen=True)
class _Program:
    """A closed jaxpr, which equals any other of its name and its `identity`."""

    name: str
    identity: tuple
    closed: Any = dataclasses.field(compare=False)


@internals.cache(_MOST_PROGRAMS)
def _jitted(program: _Program) -> Callable:
    def run(*operands: Any) -> list:
        return jex.jaxpr_as_fun(program.closed)(*operands)

    run.__name__ = run.__qualname__ = program.name
    return jax.jit(run)


def _shared(closed: Any, name: str, scope: Scope) -> Callable | None:
    """The jaxpr as a call of the jitted function that serves all like it, or None if it is opaque.

    Its constants are operands of that function, which so holds no array that is one model's own.
    """
    # What a run computes, and so its fingerprint, depends on which of its results are used.
    closed, _ = internals.pruned_closed(closed, [True] * len(closed.out_avals), keep_inputs=True)
    jaxpr, consts = opened(closed)
    # As an operand, an array that is tied to a device would take the whole program there.
    if any(getattr(x, "committed", False) for x in consts):
        return None
    program = internals.as_closed(internals.without_constants(jaxpr))
    found = fingerprint(program, scope)
    if found is None:
        return None
    identity = found, scope, repr(settings())
    run = _jitted(_Program(name, identity, program))
    return functools.partial(run, *consts)


@internals.cache(_MOST_PROGRAMS)
def _memo_for(*signature: Any) -> list:
    """Where calls with this signature keep their shared function and the structure of its results.

    It is an empty list the first time, and the same list later.
    """
    return []


def call_by_content(jitted: Any, static: Any, operands: list) -> Any:
    """`jitted(static, operands)`, for a function whose first argument is static."""
    if internals.is_jit_disabled():
        return jitted(static, operands)
    # Under a transformation it may be differentiated any number of times.
    scope = Scope(math.inf if internals.is_transformed() else 0, lasting=True)
    memo = _memo_for(jitted, static, scope, *map(jax.typeof, operands))
    tracers = []
    if memo:
        run, structure = memo
    else:
        closed, tracers, structure = internals.cached_trace(jitted, static, operands)
        with collecting_rarely():
            run = _shared(closed, jitted.__name__, scope)
        if not tracers:  # Those belong to this one call.
            memo[:] = run, structure
    if run is None:
        return jitted(static, operands)
    return structure.unflatten(run(*tracers, *operands))
