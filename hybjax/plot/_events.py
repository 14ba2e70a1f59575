"""Events against time: a raster of firings, and a timeline of modes."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._atlas.atlas import Atlas
from .._atlas.checks import unknown_name
from .._atlas.parallel import Parallel
from .._engine import Solution, part_of
from .._mechanics.mechanical import Mechanical
from .._tables.convert import boundary_labels
from .._tables.host import on_host
from ._drawn_run import check_drawable, samples
from ._style import GREY, INK, Axes, canvas, color, legend

# With more rows than this, only some are named on the axis.
_MOST_LABELS = 30
# The share of its row that a bar or a tick takes.
_FILL = 0.8
_CONTACT_MODES = {"not slipping": GREY, "slipping": color(-1)}

# A row's name, its mode from each time on or -1, and each mode's name and colour.
_Row = tuple[str, np.ndarray, list[tuple[str, str]]]


def _single(sol: Solution) -> Solution:
    sol = on_host(sol, Solution)
    if np.ndim(sol.t):
        raise ValueError("This is a batch. Draw one member: jax.tree.map(lambda x: x[0], sol).")
    return sol


def _name_rows(ax: Axes, names: Any) -> None:
    shown = np.arange(0, len(names), -(-len(names) // _MOST_LABELS))
    ax.set_yticks(shown, [names[row] for row in shown])
    ax.set_ylim(len(names) - 0.5, -0.5)


def raster(
    sol: Solution, boundary: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draws a tick for each firing of each element of an array guard, as of a network's neurons.

    If no guard of a system of parts is an array, each part has a row.

    Args:
        sol: a solution with its event log.
        boundary: the name of the boundary. By default it is the one that fired most.
        ax: where to draw. By default, on a new figure.
        **style: matplotlib's properties for the ticks, such as `color`.
    """
    sol = _single(sol)
    log = sol.events
    if log.t is None:
        raise ValueError("This solution has no event log: it was run with record=False.")
    known = sorted({name for names in sol.boundary_names for name in names})
    if boundary is not None and boundary not in known:
        raise ValueError(f"In this solution {unknown_name('boundary', boundary, known)}")
    labels = np.where(log.mask, boundary_labels(sol, log.source, log.boundary), "")
    boundary = boundary or max(known, key=lambda name: (labels == name).sum(), default="event")
    events, rows = np.nonzero(log.fired & (labels == boundary)[:, None])

    names = None
    if sol.parts and log.fired.shape[1] == 1:
        names = sol.parts
        rows = np.array([part_of(sol, name) for name in sol.names])[log.source[events]]
    elif sol.element_names and len(events):
        own = sol.element_names[log.source[events[0]]][log.boundary[events[0]]]
        shown, rows = np.unique(rows, return_inverse=True) if own else ((), rows)
        names = [own[element] for element in shown]
    ax = canvas(ax)
    style = {"color": INK, "capstyle": "projecting"} | style
    ax.vlines(log.t[events], rows - _FILL / 2, rows + _FILL / 2, **style)
    ax.set(xlabel="t", ylabel=boundary)
    if names:
        _name_rows(ax, names)
    return ax


def timeline(
    sol: Solution, atlas: Atlas | None = None, args: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draws a bar for each part, coloured by its patch, and for each contact while it is closed.

    With a robot's contacts that is a gait diagram. The bars end exactly at the events. A slip from
    rest shows only if a sample falls within it.

    Args:
        sol: a solution with `ts` or with `dense=True`.
        atlas, args: those of the run, for the contacts. One that never closes has no row.
        ax: where to draw. By default, on a new figure.
    """
    sol = _single(sol)
    check_drawable(sol)
    t, y, patches, end = _changes(sol)
    try:
        rows = [*_of_patches(sol, patches), *_of_contacts(atlas, *_within_epochs(sol, t, y), args)]
    except (AttributeError, TypeError) as error:
        if args is None:
            error.add_note("The contacts need the run's `args`: timeline(sol, atlas, args).")
        raise
    if not rows:
        raise ValueError(
            "This run has nothing to show, as it has one patch. For the contacts of a mechanism, "
            "pass its atlas and its `args` too."
        )
    ax = canvas(ax)
    for number, (_, modes, looks) in enumerate(rows):
        first = np.flatnonzero(np.diff(modes, prepend=-2))
        spans = np.column_stack([t[first], np.diff(t[first], append=end)])
        for mode in np.setdiff1d(modes, -1):
            label, face = looks[mode]
            own = spans[modes[first] == mode].tolist()
            ax.broken_barh(own, (number - _FILL / 2, _FILL), facecolor=face, label=label)
    _name_rows(ax, [name for name, _, _ in rows])
    ax.update_datalim([(t[0], 0), (end, 0)])
    ax.set(xlabel="t")
    ax.autoscale(axis="x")
    legend(ax)
    return ax


def _changes(sol: Solution) -> tuple[np.ndarray, Any, np.ndarray, float]:
    """The times at which a mode may change, the state and each part's patch from each on, and the
    last time. Without the event log those are the samples.
    """
    t, y, patches = samples(sol)
    patches = patches.reshape(len(t), -1)
    log = sol.events
    if log.t is None:
        return t, y, patches, t[-1]
    shown = np.flatnonzero(log.mask & (log.t > t[0]) & (log.t <= t[-1]))
    after = np.repeat(patches[:1], 1 + len(shown), 0)
    for row, to in enumerate(log.to[shown], 1):
        after[row:, part_of(sol, sol.names[to]) if sol.parts else 0] = to
    states = jax.tree.map(lambda first, x: _joined(first[:1], x[shown]), y, log.after)
    return np.append(t[0], log.t[shown]), states, after, t[-1]


def _within_epochs(sol: Solution, starts: np.ndarray, at_starts: Any) -> tuple[np.ndarray, Any]:
    """A time and a state for each epoch: its middle sample, or its start if it has none.

    At the start a contact that lifts off or begins to slip has yet to accelerate, and so still
    looks as it did before.
    """
    t, y, _ = samples(sol)
    first = np.searchsorted(t, starts, "right")
    stop = np.searchsorted(t, np.append(starts[1:], t[-1]), "left")
    chosen = np.where(first < stop, (first + stop) // 2, len(t) + np.arange(len(starts)))
    return jax.tree.map(lambda x, own: _joined(x, own)[chosen], (t, y), (starts, at_starts))


def _joined(first: Any, rest: Any) -> Any:
    return (np if isinstance(rest, np.ndarray) else jax.numpy).concatenate([first, rest])


def _of_patches(sol: Solution, patches: np.ndarray) -> Iterator[_Row]:
    """Patches of one name have one colour in all parts. A part with one patch has no row."""
    parts = sol.parts or ("",)
    owners = [part_of(sol, name) if sol.parts else 0 for name in sol.names]
    labels = [name.removeprefix(f"{parts[i]}.") for name, i in zip(sol.names, owners, strict=True)]
    shown = [i for i in range(len(parts)) if owners.count(i) > 1]
    distinct = list(dict.fromkeys(x for x, i in zip(labels, owners, strict=True) if i in shown))
    looks = [(x, color(distinct.index(x)) if x in distinct else INK) for x in labels]
    return ((parts[i] or "patch", patches[:, i], looks) for i in shown)


def _of_contacts(atlas: Atlas | None, t: np.ndarray, y: Any, args: Any) -> Iterator[_Row]:
    if isinstance(atlas, Parallel):
        parts = atlas._parts
        for i, (name, own) in enumerate(zip(parts.names, parts.atlases, strict=True)):
            if isinstance(own, Mechanical):

                def report(t: Any, y: Any, i: int = i, own: Any = own) -> dict:
                    return own.contacts(
                        t, parts.wiring.states(y)[i], parts.wiring.inputs(t, y, args)[i]
                    )

                yield from _contact_rows(jax.vmap(report)(t, y), f"{name}: ")
    elif isinstance(atlas, Mechanical):
        yield from _contact_rows(atlas.contacts(t, y, args), "")


def _contact_rows(states: dict, prefix: str) -> Iterator[_Row]:
    """One with several points is closed if any is, and slipping if all those are.

    One that bears no force is lifting off.
    """
    for name, state in jax.device_get(states).items():
        closed, slipping = (x.reshape(len(x), -1) for x in (state.closed, state.slipping))
        bears = (state.normal.reshape(closed.shape) > 0).any(1)
        if bears.any():
            modes = np.where(bears, (slipping | ~closed).all(1), -1)
            yield prefix + name, modes, list(_CONTACT_MODES.items())
