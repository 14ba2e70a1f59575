"""Patches, and the atlas that names them."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx

from .boundary import Boundary, Trigger, check_boundary
from .checks import check_function, unknown_name
from .transition import Transition, Transitions, branches, check_transitions

# By patch and boundary, a name for each element of the guard, if they have names.
ElementNames = tuple[tuple[tuple[str, ...], ...], ...]


class Enclosing(eqx.Module):
    """The base of what an `on_entry` of the library's own returns, such as a mechanism's.

    It wraps the run's `args`, and the engine unwraps them for a user's integrand.
    """

    args: Any

    @contextlib.contextmanager
    def unwrapped(self) -> Iterator[Any]:
        """The run's `args`, for as long as one of the user's functions is called with them."""
        yield self.args


def _named(items: Any, what: str) -> OrderedDict:
    """The items in their order of declaration. That has a meaning, and JAX would sort a dict."""
    if not isinstance(items, Mapping) or not all(isinstance(name, str) for name in items):
        raise TypeError(f"{what} must be a dict whose keys are their names, as strings.")
    return OrderedDict(items)


class Patch(eqx.Module):
    """A vector field and the region in which it governs the motion.

    Args:
        field: `(t, y, args) -> dy/dt`, with the structure of `y`. None stands for the rate of a
            `Discrete`, and of any other part that is constant.
        boundaries: `{name: Boundary | Trigger}`. Those reached at the same instant fire in
            this order.
        chart: `(t, y, args) -> bool`, true where `field` may be evaluated. A step that leaves
            the chart is retried shorter. The chart has to reach a little past the boundaries.
        on_entry: `(t, y, args) -> args`, run at the start of each epoch. What it returns is
            the `args` of every other function of this patch during that epoch.
        zeno: the transition to take at the accumulation time when events pile up here.
    """

    field: Callable
    boundaries: Mapping[str, Boundary | Trigger]
    chart: Callable | None
    on_entry: Callable | None
    zeno: Transitions | None

    def __init__(
        self,
        field: Callable,
        boundaries: Mapping[str, Boundary | Trigger] | None = None,
        *,
        chart: Callable | None = None,
        on_entry: Callable | None = None,
        zeno: Transitions | None = None,
    ):
        self.field = field
        self.boundaries = _named({} if boundaries is None else boundaries, "A patch's boundaries")
        self.chart = chart
        self.on_entry = on_entry
        self.zeno = zeno


class Atlas(eqx.Module):
    """A hybrid system: named patches, joined by the transitions at their boundaries.

    Args:
        patches: `{name: Patch}`. Results give a patch as its index in this order.
        state_names: a name for each element of the flattened state, in which a dict's keys are
            sorted. They are for plots and tables. Those of its `Discrete` parts may be left out,
            and a random key has none.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        bounce = hj.Transition("air", lambda t, y, e: jnp.array([y[0], -e * y[1]]))
        ball = hj.Atlas({
            "air": hj.Patch(
                lambda t, y, e: jnp.array([y[1], -9.81]),
                {"floor": hj.Boundary(lambda t, y, e: y[0], bounce)},
            ),
        })
        print(ball.names)  # ('air',)
        ```
    """

    patches: Mapping[str, Patch]
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, patches: Mapping[str, Patch], *, state_names: Sequence[str] | None = None):
        self.patches = _named(patches, "An atlas's patches")
        self.state_names = None if state_names is None else tuple(state_names)

    def __check_init__(self) -> None:
        self._check_patches()

    def _check_patches(self) -> None:
        if not self.patches:
            raise ValueError("An atlas needs at least one patch.")
        for name, patch in self.patches.items():
            _check_patch(patch, name, self.names)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the patches, by index."""
        return tuple(self.patches)

    def _element_names(self, t: Any, y: Any, args: Any) -> ElementNames | None:
        """Names for the elements of array guards. A subclass may have them, as for contacts."""
        return None

    def _check_start(self, t: Any, y: Any, args: Any) -> None:
        """A subclass may refuse a start at once, before a run is compiled."""

    @property
    def _surplus(self) -> int:
        """How many elements of the state the others decide, as one of a unit quaternion's."""
        return 0

    def _boundary_names(self) -> tuple[tuple[str, ...], ...]:
        """The names of the boundaries, by patch and position."""
        return tuple(tuple(patch.boundaries) for patch in self.patches.values())

    def _title(self) -> str:
        count = len(self.names)
        title = "Atlas of 1 patch" if count == 1 else f"Atlas of {count} patches"
        if self.state_names is None:
            return title
        return f"{title}, state ({', '.join(self.state_names)})"

    def __repr__(self) -> str:
        exits = (f"{name}: {_exits(patch)}" for name, patch in self.patches.items())
        return "\n  ".join([self._title(), *exits])

    def index(self, patch: str) -> int:
        """The index of the patch with this name."""
        if patch not in self.patches:
            raise ValueError(f"In this atlas {unknown_name('patch', patch, self.names)}")
        return self.names.index(patch)


def _exits(patch: Patch) -> str:
    """Where each of a patch's boundaries leads, in words."""
    ways = {label: boundary.transition for label, boundary in patch.boundaries.items()}
    if patch.zeno is not None:
        ways["zeno"] = patch.zeno
    if not ways:
        return "no boundaries"
    return ", ".join(f"{label} -> {_destinations(way)}" for label, way in ways.items())


def _destinations(transitions: Transitions | None) -> str:
    names = [x.to if isinstance(x, Transition) else "Stop" for x in branches(transitions)]
    return " | ".join(names) if names else "(none)"


def place_of(patch: str, boundary: str | None = None) -> str:
    """How an error message says where in an atlas the mistake is."""
    return f"Patch {patch!r}" + ("" if boundary is None else f", boundary {boundary!r}")


def _check_patch(patch: Any, name: str, names: tuple[str, ...]) -> None:
    place = place_of(name)
    if not isinstance(patch, Patch):
        raise TypeError(f"{place}: expected an hj.Patch, not {type(patch).__name__}.")
    check_function(patch.field, f"{place}: the field")
    if patch.chart is not None:
        check_function(patch.chart, f"{place}: the chart")
    if patch.on_entry is not None:
        check_function(patch.on_entry, f"{place}: on_entry")
    for label, boundary in patch.boundaries.items():
        check_boundary(boundary, place_of(name, label))
        _check_destinations(boundary.transition, place_of(name, label), names)
    check_transitions(patch.zeno, f"{place}, zeno")
    _check_destinations(patch.zeno, f"{place}, zeno", names)


def _check_destinations(
    transitions: Transitions | None, place: str, names: tuple[str, ...]
) -> None:
    for branch in branches(transitions):
        if isinstance(branch, Transition) and branch.to not in names:
            raise ValueError(f"{place}: {unknown_name('patch', branch.to, names)}")
