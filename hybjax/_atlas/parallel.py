"""A system of parts that run side by side, each in a patch of its own.

A nested system is flattened, so the engine sees one list of parts, with names such as `"leg.knee"`.
"""

import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .atlas import Atlas, ElementNames, Patch
from .checks import check_function, unknown_name
from .transition import Transition


class Wiring(eqx.Module):
    """How the parts are nested and connected. `inner` has None for a part that is not a system."""

    names: tuple[str, ...] = eqx.field(static=True)
    inner: tuple["Wiring | None", ...]
    connect: Callable | None

    def states(self, y: PyTree) -> list[PyTree]:
        """That of each part."""
        return self.by_part(y, "y0", "state")

    def by_part(self, given: Any, what: str, noun: str, prefix: str = "") -> list:
        """The values of nested dicts, which have to have one for each part."""
        values = []
        for name, inner, value in self._checked(given, what, noun, prefix):
            values += inner.by_part(value, what, noun, f"{name}.") if inner else [value]
        return values

    def joined(self, values: Iterator) -> dict[str, Any]:
        """The inverse of `by_part`."""
        pairs = zip(self.names, self.inner, strict=True)
        return {name: inner.joined(values) if inner else next(values) for name, inner in pairs}

    def inputs(self, t: Array, y: PyTree, args: Any, prefix: str = "") -> list:
        """The `args` of each part."""
        what = f"`connect` of {prefix[:-1]!r}" if prefix else "`connect`"
        given = dict.fromkeys(self.names, args)
        if self.connect is not None:
            given = _connected(self.connect, what, t, y, args)
        inputs = []
        for name, inner, own in self._checked(given, f"The result of {what}", "input", prefix):
            key = name.removeprefix(prefix)
            inputs += inner.inputs(t, y[key], own, f"{name}.") if inner else [own]
        return inputs

    def _checked(self, given: Any, what: str, noun: str, prefix: str) -> Iterator[tuple]:
        """The full name, the wiring and the value of each of its own parts."""
        full = [prefix + name for name in self.names]
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{what} must be a dict with the {noun} of each of the parts {full}, "
                f"not {type(given).__name__}."
            )
        for key in given.keys() - set(self.names):
            raise ValueError(
                f"{what} has a wrong key: {unknown_name('part', f'{prefix}{key}', full)}"
            )
        missing = [prefix + name for name in self.names if name not in given]
        if missing:
            raise ValueError(f"{what} has no {noun} for the part {', '.join(map(repr, missing))}.")
        return zip(full, self.inner, [given[name] for name in self.names], strict=True)


def _connected(connect: Callable, what: str, t: Array, y: PyTree, args: Any) -> Any:
    try:
        return connect(t, y, args)
    except Exception as error:
        error.add_note(f"{what} raised this while it was traced. Its `y` has the parts {list(y)}.")
        raise


class Parts(eqx.Module, Mapping):
    """The parts, and as a mapping all their patches, by names such as `"heater.on"`.

    The functions of those patches are the part's own, and take its state and its input.

    Attributes:
        kinds: the different atlases, each once.
        kind_of: by part, the index of its atlas.
    """

    wiring: Wiring
    kinds: tuple[Atlas, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    kind_of: tuple[int, ...] = eqx.field(static=True)

    def atlas(self, part: int) -> Atlas:
        return self.kinds[self.kind_of[part]]

    @property
    def atlases(self) -> list[Atlas]:
        return [self.kinds[kind] for kind in self.kind_of]

    @property
    def of_patch(self) -> np.ndarray:
        """The part that has each patch."""
        counts = [len(atlas.patches) for atlas in self.atlases]
        return np.repeat(np.arange(len(counts), dtype=np.int32), counts)

    @property
    def first_patch(self) -> np.ndarray:
        """The index of each part's first patch."""
        return np.unique(self.of_patch, return_index=True)[1].astype(np.int32)

    def _places(self) -> Iterator[tuple[str, str, Patch]]:
        for part, atlas in zip(self.names, self.atlases, strict=True):
            for name, patch in atlas.patches.items():
                yield f"{part}.{name}", part, patch

    def __iter__(self) -> Iterator[str]:
        return (name for name, _, _ in self._places())

    def __len__(self) -> int:
        return len(self.of_patch)

    def __getitem__(self, wanted: str) -> Patch:
        for name, part, patch in self._places():
            if name == wanted:
                return _renamed(patch, part)
        raise KeyError(wanted)


def _renamed(patch: Patch, part: str) -> Patch:
    """The patch, with the full name of each destination."""

    def is_transition(x: Any) -> bool:
        return isinstance(x, Transition)

    def rename(x: Any) -> Any:
        return Transition(f"{part}.{x.to}", x.reset, when=x.when) if is_transition(x) else x

    return jax.tree.map(rename, patch, is_leaf=is_transition)


class PartStateNames(tuple[str, ...]):
    """Names such as `"ball.height"`. `by_part` has each part's own, or None where it has none."""

    by_part: dict[str, Any]

    @staticmethod
    def of(parts: Mapping[str, Atlas]) -> "PartStateNames | None":
        by_part = {name: parts[name].state_names for name in sorted(parts)}
        names = PartStateNames(f"{part}.{x}" for part, own in by_part.items() for x in own or ())
        names.by_part = by_part
        return names or None


class Parallel(Atlas):
    """What `parallel` returns: an `Atlas` that is in one patch of each part at once."""

    def __init__(self, parts: Parts, state_names: PartStateNames | None):
        self.patches = parts
        self.state_names = state_names

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the parts, in the order in which a result's `patch` lists them."""
        return self._parts.names

    @property
    def _parts(self) -> Parts:
        assert isinstance(self.patches, Parts)
        return self.patches

    def _check_patches(self) -> None:
        """Each part has checked its own."""
        for name, count in zip(*np.unique(self.names, return_counts=True), strict=True):
            if count > 1:
                raise ValueError(f"Two parts have a patch named {str(name)!r}: rename one.")

    def _check_start(self, t: Any, y: Any, args: Any) -> None:
        """A part's `args` are not known yet, and so are given as `...`."""
        parts = self._parts
        if any(type(kind) is not Atlas for kind in parts.kinds):
            for name, atlas, own in zip(
                parts.names, parts.atlases, parts.wiring.states(y), strict=True
            ):
                try:
                    atlas._check_start(t, own, ...)
                except ValueError as error:
                    raise ValueError(f"In the part {name!r}: {error}") from None

    @property
    def _surplus(self) -> int:
        return sum(atlas._surplus for atlas in self._parts.atlases)

    def _boundary_names(self) -> tuple[tuple[str, ...], ...]:
        return tuple(names for atlas in self._parts.atlases for names in atlas._boundary_names())

    def _element_names(self, t: Any, y: Any, args: Any) -> ElementNames | None:
        parts = self._parts
        if all(type(kind) is Atlas for kind in parts.kinds):
            return None
        states = parts.wiring.states(y)
        names: list = []
        for atlas, *own in zip(parts.atlases, states, parts.wiring.inputs(t, y, args), strict=True):
            unnamed = [((),) * len(labels) for labels in atlas._boundary_names()]
            names += atlas._element_names(t, *own) or unnamed
        return tuple(names)

    def _title(self) -> str:
        return f"Atlas of the parts {', '.join(self.parts)}"


def _is_same(a: Atlas, b: Atlas) -> bool:
    """Whether they have the very same functions and arrays, and equal numbers."""
    if a is b:
        return True
    ours, our_structure = jax.tree.flatten(a)
    theirs, their_structure = jax.tree.flatten(b)

    def is_same(x: Any, y: Any) -> bool:
        return x is y or (type(x) is type(y) and type(x) in (int, float) and x == y)

    return our_structure == their_structure and all(map(is_same, ours, theirs))


def _distinct(atlases: Sequence[Atlas]) -> tuple[tuple[Atlas, ...], tuple[int, ...]]:
    """`Parts.kinds` and `Parts.kind_of`."""
    kinds: list[Atlas] = []
    kind_of = []
    for atlas in atlases:
        same = (i for i, kind in enumerate(kinds) if _is_same(kind, atlas))
        kind_of.append(next(same, len(kinds)))
        if kind_of[-1] == len(kinds):
            kinds.append(atlas)
    return tuple(kinds), tuple(kind_of)


def _flattened(name: str, atlas: Atlas) -> list[tuple[str, Atlas]]:
    if not isinstance(atlas, Parallel):
        return [(name, atlas)]
    return [(f"{name}.{x}", own) for x, own in zip(atlas.parts, atlas._parts.atlases, strict=True)]


def _check_parts(parts: Any) -> None:
    if not isinstance(parts, Mapping) or not all(isinstance(name, str) for name in parts):
        raise TypeError("`parts` must be a dict {name: hj.Atlas}, whose keys are strings.")
    if not parts:
        raise ValueError("`parts` is empty: a system needs at least one.")
    for name, atlas in parts.items():
        if not isinstance(atlas, Atlas):
            raise TypeError(f"The part {name!r} must be an hj.Atlas, not {type(atlas).__name__}.")


def parallel(parts: Mapping[str, Atlas], connect: Callable | None = None) -> Parallel:
    """The atlas of several systems that run side by side. Its state is `{name: that part's y}`.

    Each part has its own patch, timers and `on_entry` value, which no other part's event disturbs.
    A patch has a name such as `"heater.on"`, and a result's `patch` has an index for each part.
    Events that are due at one instant fire in the order of `parts`, and each sees the resets before
    it. Those that the resets set off come afterwards.

    Args:
        parts: `{name: Atlas}`. Parts that have one atlas share their compiled code.
        connect: `(t, y, args) -> {name: that part's args}`, which is read continuously. By default
            every part gets `args`.

    Example:
        ```python
        import hybjax as hj

        tank = hj.Atlas({"fills": hj.Patch(lambda t, level, inflow: inflow)})
        hold = hj.Transition("holds", lambda t, y, error: hj.Discrete(error))
        valve = hj.Atlas({"holds": hj.Patch(lambda t, y, _: None, {"tick": hj.every(0.5, hold)})})
        loop = hj.parallel(
            {"tank": tank, "valve": valve},
            lambda t, y, goal: {"tank": y["valve"].value, "valve": goal - y["tank"]},
        )
        sol = hj.simulate(loop, 0.0, 2.0, {"tank": 0.0, "valve": hj.Discrete(0.0)}, 1.0)
        print(f"{sol.y['tank']:.3f}")  # 0.875
        ```
    """
    _check_parts(parts)
    if connect is not None:
        check_function(connect, "`connect`")
    flat = list(itertools.chain.from_iterable(itertools.starmap(_flattened, parts.items())))
    inner = tuple(x._parts.wiring if isinstance(x, Parallel) else None for x in parts.values())
    kinds, kind_of = _distinct(list(map(operator.itemgetter(1), flat)))
    names = tuple(name for name, _ in flat)
    wiring = Wiring(tuple(parts), inner, connect)
    return Parallel(Parts(wiring, kinds, names, kind_of), PartStateNames.of(parts))


def refuse_parts(atlas: Any, what: str, instead: str) -> None:
    """For an analysis that takes the run to be in one patch at a time."""
    if isinstance(atlas, Parallel):
        raise NotImplementedError(f"{what} does not take a system from hj.parallel. {instead}")
