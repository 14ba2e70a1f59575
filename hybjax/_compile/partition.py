"""Splits a pytree into the leaves that compiled code traces, and the static rest."""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .reads import is_inert, snapshot


def is_array(leaf: Any) -> bool:
    """Whether this is an array that JAX can take. One of strings or objects is not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)  # bfloat16
    return isinstance(leaf, jax.Array)


def is_array_or_float(leaf: Any) -> bool:
    """Tracing Python's floats too means that a new value of one compiles nothing."""
    return is_array(leaf) or isinstance(leaf, float | complex)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partition:
    """A pytree in a form that can pass into and out of `jax.jit`, whatever its leaves are.

    Attributes:
        traced: the traced leaves, in order.
        static: the tree's structure; an entry for each leaf: None if it is traced, or else its
            type and value (the type keeps True apart from 1, which compare equal); and a
            version: a token that changes with the variables that its functions read.
    """

    traced: list
    static: tuple[Any, tuple, object] = field(metadata={"static": True})

    def combine(self) -> Any:
        """The original pytree, with the present values of `traced`."""
        structure, entries, _ = self.static
        traced = iter(self.traced)
        return structure.unflatten(next(traced) if x is None else _unwrap(x[1]) for x in entries)

    def apply(self, fn: Callable[[Any], Any]) -> Any:
        """`fn` of the pytree.

        `fn` may change a variable that it reads, such as a count of its calls. The new values are
        given this partition's version, so that such a change does not compile again.
        """
        result = fn(self.combine())
        _version(*self.static[:2])[0] = self.static[2]
        return result

    def unhashable(self) -> list:
        return [x[1].value for x in self.static[1] if x and isinstance(x[1], _Unhashable)]

    def with_static(self, constants: tuple[int, ...]) -> "Partition":
        """The same, but the leaves at these places in `traced` are static."""
        if not constants:
            return self
        structure, entries, version = self.static
        traced = enumerate(self.traced)

        def entry(i, x):
            return (type(x), x) if i in constants else None

        entries = tuple(x or entry(*next(traced)) for x in entries)
        rest = [x for i, x in enumerate(self.traced) if i not in constants]
        return Partition(rest, (structure, entries, version))


def partition(tree: PyTree, is_traced: Callable[[Any], bool] = is_array_or_float) -> Partition:
    """Splits a pytree. Compiled code is reused for two partitions if their static leaves are equal,
    and so are the variables that the functions among those read.

    A static leaf with no hash may be changed in place, so it never counts as equal to another.
    """
    leaves, structure = jax.tree.flatten(tree)
    entries = tuple(None if is_traced(x) else (type(x), _wrap(x)) for x in leaves)
    traced = [x for x, entry in zip(leaves, entries, strict=True) if entry is None]
    return Partition(traced, (structure, entries, _version(structure, entries)[0]))


def succeeds(trace: Callable[[Partition], Any], inputs: Partition) -> bool:
    try:
        trace(inputs)
    except Exception:
        return False
    return True


def needed_constants(whole: Partition, trace: Callable[[Partition], Any]) -> tuple[int, ...]:
    """The places of as few Python floats as have to be static, given that `trace(whole)` raises.

    Code may test a float with `if` or `isinstance`, as equinox's `Dropout` does, and then fail in
    any way. If it fails with all of them static too, that is the error to see.
    """

    def works(constants):
        return succeeds(trace, whole.with_static(constants))

    def bisect(held: tuple[int, ...], suspects: tuple[int, ...]) -> tuple[int, ...]:
        """Those of the suspects that are needed beside `held`, which are not enough alone."""
        if len(suspects) <= 1:
            return suspects
        first = suspects[: len(suspects) // 2]
        second = suspects[len(suspects) // 2 :]
        found = () if works(held + first) else bisect(held + first, second)
        return found if found and works(held + found) else found + bisect(held + found, first)

    floats = tuple(i for i, x in enumerate(whole.traced) if isinstance(x, float | complex))
    trace(whole.with_static(floats))
    return bisect((), floats)


def _version(structure: Any, entries: tuple) -> list[object]:
    """The token of the present values of all that the static parts read. See `_version_of`."""
    leaves = (_unwrap(entry[1]) for entry in entries if entry)
    return _version_of(snapshot([*_in_nodes(structure), *(x for x in leaves if not is_inert(x))]))


@functools.lru_cache(256)
def _version_of(values: tuple) -> list[object]:
    """A new token for values that were not seen lately, in a list so that it can be replaced."""
    return [object()]


@functools.lru_cache(256)
def _in_nodes(structure: Any) -> list:
    """The classes of a tree's nodes and their static fields, which may have code as well."""

    def parts(x: Any) -> Iterator:
        if isinstance(x, tuple | list):
            for item in x:
                yield from parts(item)
        elif isinstance(x, jax.tree_util.PyTreeDef):
            yield from parts([x.node_data(), *x.children()])
        elif not is_inert(x):
            yield x

    return list(parts(structure))


@dataclass(frozen=True, eq=False)
class _Unhashable:
    value: Any


def _wrap(leaf: Any) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return _Unhashable(leaf)
    return leaf


def _unwrap(leaf: Hashable) -> Any:
    return leaf.value if isinstance(leaf, _Unhashable) else leaf
