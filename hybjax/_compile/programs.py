"""XLA's executables by their fingerprints: a new function with an old jaxpr compiles nothing.

JAX finds an executable by the identity of a function, and so would compile again for each new
`lambda`, as in a notebook's cell that is run twice.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex

from .. import _internals as internals
from .collector import collecting_rarely
from .fingerprint import fingerprint
from .keys import settings

# So many programs are kept, those used last.
_MOST_PROGRAMS = 512


class _Program:
    """A closed jaxpr, which equals any other with the same fingerprint."""

    def __init__(self, closed: Any, name: str):
        self.closed = closed
        self.name = name
        self._identity = name, fingerprint(closed) or object(), repr(settings())

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._identity == other._identity


@functools.lru_cache(_MOST_PROGRAMS)
def _jitted(program: _Program) -> Callable:
    def run(*operands: Any) -> list:
        return jex.jaxpr_as_fun(program.closed)(*operands)

    run.__name__ = run.__qualname__ = program.name
    return jax.jit(run)


@functools.lru_cache(_MOST_PROGRAMS)
def _place_for(*signature: Any) -> list:
    """An empty list the first time, and the same list later."""
    return []


def call_by_content(jitted: Any, static: Any, operands: list) -> Any:
    """`jitted(static, operands)`, for a function whose first argument is static.

    Under a transformation JAX's own cache serves, as the fingerprint leaves out custom derivatives.
    """
    if internals.is_transformed() or internals.is_jit_disabled():
        return jitted(static, operands)
    found = _place_for(jitted, static, internals.trace_settings(), *map(jax.typeof, operands))
    if not found:
        closed, tracers, structure = internals.cached_trace(jitted, static, operands)
        if tracers:  # They have escaped from a transformation, which JAX will say.
            return jitted(static, operands)
        with collecting_rarely():
            # What a run computes, and so its fingerprint, depends on which of its results are used.
            closed, _ = internals.pruned_closed(closed, [True] * len(closed.out_avals), True)
            program = _Program(closed, jitted.__name__)
        found[:] = _jitted(program), structure
    run, structure = found
    return structure.unflatten(run(*operands))
