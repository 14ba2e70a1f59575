"""A traced function that is differentiated, transposed and batched once, whoever calls it.

JAX would do each of those anew at every call, and each copy would then be translated and compiled.
A routine keeps what has been derived from it, so that all its calls share the result.

A derivative stores no intermediate values. It takes the function's own operands and computes them
again, which costs less than passing thousands of residuals from one call to another.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _internals as internals
from .._native import opened

Flags = tuple[bool, ...]


def _derived_once(method: Callable) -> Callable:
    """Keeps the method's results in the routine, so that they go when it does."""

    @functools.wraps(method)
    def derive(self: "Routine", *args: Hashable) -> Any:
        key = method.__name__, *args
        if key not in self.derived:
            with internals.outside_any_trace(), internals.ignoring_devices():
                self.derived[key] = method(self, *args)
        return self.derived[key]

    return derive


class Routine:
    """A closed jaxpr, and the routines that have been derived from it.

    Attributes:
        inputs, results: their shapes.
        origins: the jaxprs of which this is the JVP, to any order. Their operands and their results
            are the first of its own.
        derived: what has been made of it so far, by the name of the method and its arguments.
    """

    def __init__(self, closed: Any, origins: tuple = ()):
        self.closed = closed
        self.origins = origins
        self.inputs = _shapes(self.jaxpr.invars)
        self.results = _shapes(self.jaxpr.outvars)
        self.derived: dict[tuple, Any] = {}

    @property
    def jaxpr(self) -> Any:
        return opened(self.closed)[0]

    def inline(self, *operands: Array) -> list[Array]:
        """Applies the equations one by one."""
        return list(map(_as_array, internals.evaluate(self.closed, operands), self.results))

    @_derived_once
    def reads(self) -> Flags:
        """Which operands the results depend on."""
        _, needed = internals.pruned(self.jaxpr, [True] * len(self.results))
        return tuple(needed)

    @_derived_once
    def with_tangents(self, moves: Flags) -> tuple["Routine", Flags]:
        """From the operands and the tangents of those that move, to the results and then their
        tangents. Also says which results have one.
        """
        closed, has_tangent = internals.with_tangents(self.closed, moves)
        return Routine(closed, (self.closed, *self.origins)), tuple(has_tangent)

    @_derived_once
    def transposed(self, linear: Flags, used: Flags) -> "Routine":
        """From the operands that are not `linear`, and the cotangents of the `used` results, to
        the cotangents of the linear operands.
        """
        known = [x for x, flag in zip(self.inputs, linear, strict=True) if not flag]

        def transposed(*operands: Array) -> list[Array]:
            given = operands[: len(known)]
            cotangents = operands[len(known) :]

            def mapping(*varied: Array) -> list[Array]:
                results = self.inline(*merged(linear, varied, given))
                return list(compress(results, used))

            transpose = jax.linear_transpose(mapping, *compress(self.inputs, linear))
            return list(transpose(list(cotangents)))

        return Routine(jax.make_jaxpr(transposed)(*known, *compress(self.results, used)))

    @_derived_once
    def mapped(self, size: int, batched: Flags) -> "Routine":
        """With a leading axis on each result, and on the operands that are `batched`."""
        axes = tuple(0 if flag else None for flag in batched)
        inputs = [
            x.update(shape=(size, *x.shape)) if flag else x
            for x, flag in zip(self.inputs, batched, strict=True)
        ]
        return Routine(jax.make_jaxpr(jax.vmap(self.inline, axes))(*inputs))

    @_derived_once
    def pruned(self, used: Flags) -> tuple["Routine", Flags]:
        """For only the `used` results. Also says which operands those need."""
        closed, needed = internals.pruned_closed(self.closed, used)
        return Routine(closed), tuple(needed)


def merged(flags: Sequence[bool], chosen: Sequence, others: Sequence) -> list:
    """The chosen items where the flags are set, and the others in between."""
    chosen_left = iter(chosen)
    others_left = iter(others)
    return [next(chosen_left if flag else others_left) for flag in flags]


def _shapes(variables: Sequence) -> list[jax.ShapeDtypeStruct]:
    avals = [x.aval for x in variables]
    return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]


def _as_array(x: Any, like: jax.ShapeDtypeStruct) -> Array:
    """A constant result comes back as a Python scalar, and `~True` is -2."""
    return x if isinstance(x, Array) else jnp.asarray(x, like.dtype)
