"""Splits a pytree into the leaves that compiled code traces, and the static rest."""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .reads import is_inert, snapshot, within_one_call

# So many versions are remembered, and the nodes of so many structures.
_MOST_REMEMBERED = 256


def is_array(leaf: Any) -> bool:
    """Whether this is an array that JAX can take. One of strings or objects is not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)  # bfloat16
    return isinstance(leaf, jax.Array)


def is_array_or_float(leaf: Any) -> bool:
    """Tracing Python's floats too means that a new value of one compiles nothing."""
    return is_array(leaf) or isinstance(leaf, float | complex)


class StaticPart(NamedTuple):
    """All of a pytree but its traced leaves. Compiled code is reused where this is equal.

    Attributes:
        structure: that of the tree.
        entries: for each leaf, None if it is traced, or else its type and its value. The type keeps
            True apart from 1, which compare equal.
        version: a token that changes with the variables that the tree's functions read.
    """

    structure: Any
    entries: tuple[tuple[type, Hashable] | None, ...]
    version: object


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partition:
    """A pytree in a form that can pass into and out of `jax.jit`, whatever its leaves are.

    Attributes:
        traced: the traced leaves, in order.
        static: the rest, as a `StaticPart`.
    """

    traced: list
    static: Any = field(metadata={"static": True})

    def combine(self) -> Any:
        """The original pytree, with the present values of `traced`."""
        traced = iter(self.traced)
        leaves = (next(traced) if x is None else _unwrap(x[1]) for x in self.static.entries)
        return self.static.structure.unflatten(leaves)

    def apply(self, fn: Callable[[Any], Any]) -> Any:
        """`fn` of the pytree.

        `fn` may change a variable that it reads, such as a count of its calls. The new values are
        given this partition's version, so that such a change does not compile again.
        """
        with within_one_call():
            result = fn(self.combine())
        _version_cell(self.static.structure, self.static.entries).version = self.static.version
        return result

    def unhashable(self) -> list:
        """The static leaves that have no hash."""
        values = (value for _, value in filter(None, self.static.entries))
        return [x.value for x in values if isinstance(x, _Unhashable)]

    def with_static(self, constants: tuple[int, ...]) -> "Partition":
        """The same, but the leaves at these places in `traced` are static."""
        if not constants:
            return self
        entries = list(self.static.entries)
        places_in_tree = [i for i, entry in enumerate(entries) if entry is None]
        for i in constants:
            entries[places_in_tree[i]] = type(self.traced[i]), self.traced[i]
        rest = [x for i, x in enumerate(self.traced) if i not in constants]
        return Partition(rest, self.static._replace(entries=tuple(entries)))


def partition(tree: PyTree, is_traced: Callable[[Any], bool] = is_array_or_float) -> Partition:
    """Splits a pytree. Compiled code is reused for two partitions if their static leaves are equal,
    and so are the variables that the functions among those read.

    A static leaf with no hash may be changed in place, so it never counts as equal to another.
    """
    leaves, structure = jax.tree.flatten(tree)
    entries = tuple(None if is_traced(x) else (type(x), _wrap(x)) for x in leaves)
    traced = [x for x, entry in zip(leaves, entries, strict=True) if entry is None]
    version = _version_cell(structure, entries).version
    return Partition(traced, StaticPart(structure, entries, version))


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

    def works(constants: tuple[int, ...]) -> bool:
        return succeeds(trace, whole.with_static(constants))

    def bisect(held: tuple[int, ...], suspects: tuple[int, ...]) -> tuple[int, ...]:
        """Those of the suspects that are needed beside `held`, which are not enough alone."""
        if len(suspects) <= 1:
            return suspects
        first = suspects[: len(suspects) // 2]
        second = suspects[len(suspects) // 2 :]
        found = () if works(held + first) else bisect(held + first, second)
        if found and works(held + found):
            return found
        return found + bisect(held + found, first)

    floats = tuple(i for i, x in enumerate(whole.traced) if isinstance(x, float | complex))
    trace(whole.with_static(floats))
    return bisect((), floats)


class _VersionCell:
    """Holds the version of one set of values. It is a new one until `Partition.apply` sets it."""

    def __init__(self) -> None:
        self.version = object()


def _version_cell(structure: Any, entries: tuple) -> _VersionCell:
    """The cell of the present values of all that a tree's static parts read."""
    leaves = (_unwrap(value) for _, value in filter(None, entries))
    roots = [*_in_nodes(structure), *(x for x in leaves if not is_inert(x))]
    return _cell_of(snapshot(roots))


@functools.lru_cache(_MOST_REMEMBERED)
def _cell_of(values: tuple) -> _VersionCell:
    """A new cell for values that were not seen lately."""
    return _VersionCell()


@functools.lru_cache(_MOST_REMEMBERED)
def _in_nodes(structure: Any) -> list:
    """The classes of a tree's nodes and their static fields, which may have code as well."""

    def parts(x: Any) -> Iterator:
        if isinstance(x, tuple):  # A list may change, and so is not taken apart here.
            for item in x:
                yield from parts(item)
        elif isinstance(x, jax.tree_util.PyTreeDef):
            yield from parts((x.node_data(), *x.children()))
        elif not is_inert(x):
            yield x

    return list(parts(structure))


@dataclass(frozen=True, eq=False)
class _Unhashable:
    """Stands for a leaf that has no hash, and equals only itself."""

    value: Any


def _wrap(leaf: Any) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return _Unhashable(leaf)
    return leaf


def _unwrap(leaf: Hashable) -> Any:
    return leaf.value if isinstance(leaf, _Unhashable) else leaf
