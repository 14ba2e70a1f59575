"""Results as pandas tables and xarray datasets."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._engine import Crossings, Events, Solution, fired_names, part_of
from .host import by_leaf, flatten, on_host, require, result_names, state_labels

if TYPE_CHECKING:
    import pandas
    import xarray

Batch = Mapping[str, ArrayLike | Sequence | None]
# A dataset's variables by name. Each is its dimensions, which follow the batch's, and its values.
_Variables = dict[str, tuple[tuple[str, ...], Any]]


def to_pandas(
    sol: Solution, batch: Batch | None = None, *, long: bool = False
) -> "pandas.DataFrame":
    """The event log as a table with a row for each event. Host-side.

    Args:
        sol: a solution or a batch of them, with its event log.
        batch: `{name: values}` for each axis of a batch, in order. `values` labels the members
            along that axis, or is None to number them. The default name is `member`.
        long: whether each event has a row for each element of the state, with the columns
            `element`, `before` and `after`. That suits a large state.

    Returns:
        The columns are `t`, `source`, `boundary`, `to` and `transversality`, then `NAME_before`
        and `NAME_after` for each element of the state. If a guard is an array, `fired` lists
        the elements that fired, and for a mechanical system `contact` names them. A system of parts
        adds `part`. The index is
        the batch's axes, then the event's number.

    Example:
        ```python
        import hybjax as hj

        m = hj.models.hopper()
        table = hj.to_pandas(hj.simulate(m.atlas, 0.0, 1.2, m.y0, m.args))
        print(list(table.boundary))  # ['touchdown', 'bottom', 'cutoff', 'liftoff']
        ```
    """
    pd = require("pandas", "pandas")
    sol = on_host(sol, Solution)
    log = sol.events
    axes = _batch_axes(batch, np.shape(sol.t))
    if log.t is None:
        raise ValueError("This solution has no event log: it was run with record=False.")
    mask = np.asarray(log.mask)
    leading = np.ndim(log.t)
    *members, number = np.nonzero(mask)
    levels = [values[i] for values, i in zip(axes.values(), members, strict=True)]
    index = pd.MultiIndex.from_arrays([*levels, number], names=[*axes, "event"])
    columns = {
        "t": log.t[mask],
        "source": pd.Categorical.from_codes(log.source[mask], sol.names),
        "boundary": pd.Categorical(boundary_labels(sol, log.source[mask], log.boundary[mask])),
        "to": pd.Categorical.from_codes(log.to[mask], sol.names),
        "transversality": log.transversality[mask],
    }
    if sol.parts is not None:
        columns["part"] = pd.Categorical.from_codes(_owners(sol)[log.source[mask]], sol.parts)
    if sol.element_names is not None:
        columns["contact"] = _contacts(sol, log)[mask]
    if log.fired.shape[-1] > 1:
        columns["fired"] = [tuple(np.flatnonzero(row).tolist()) for row in log.fired[mask]]
    labels = state_labels(log.before, leading, sol.state_names)
    index = index if axes else index.get_level_values("event")
    sides = {"before": log.before, "after": log.after}
    if long:
        table = pd.DataFrame(columns, index).iloc[np.arange(len(index)).repeat(len(labels))]
        elements = pd.Categorical(labels, list(dict.fromkeys(labels)))
        values = {side: flatten(x, leading)[mask].ravel() for side, x in sides.items()}
        return table.assign(element=elements[np.tile(np.arange(len(labels)), len(index))], **values)
    for side, states in sides.items():
        values = [column for leaf in by_leaf(states, leading) for column in leaf[mask].T]
        columns |= {f"{name}_{side}": x for name, x in zip(labels, values, strict=True)}
    return pd.DataFrame(columns, index)


def to_xarray(sol: Solution | Crossings, batch: Batch | None = None) -> "xarray.Dataset":
    """A solution, the crossings of a section or a batch of either, as a dataset. Host-side.

    Patches, boundaries and results are given by name. What a run did not reach is NaN, or an
    empty name. The dataset saves with `to_netcdf`.

    Args:
        sol: from `hj.simulate` or `hj.poincare`, under `jax.vmap` or `hj.ensemble` too.
        batch: as for `to_pandas`.

    Returns:
        `result`, `ok` and the statistics, with the batch's dimensions. Crossings add `t`, `y` and
        `patch` along `crossing`. A solution adds `final_t`, `final_y` and `final_patch`; `y` and
        `patch` along `time` if it has `ts`; and `event_t`, `event_before`, `event_after`,
        `event_source`, `event_boundary`, `event_to` and `event_transversality` along `event` if
        it has a log, with `event_contact` for a mechanical system. States have a last dimension
        `state`. In a system of parts patches have one too, `part`, and events have `event_part`.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        m, taus = hj.models.hopper(), jnp.array([41.86, 68.5])
        hops = lambda tau: hj.poincare(m.atlas, m.section, 0, m.y0, m.args._replace(tau=tau), n=9)
        data = hj.to_xarray(hj.ensemble(hops)(taus), {"tau": taus})
        print(data.y.sel(state="height").dims)  # ('tau', 'crossing')
        ```
    """
    xr = require("xarray", "xarray")
    sol = on_host(sol, Solution, Crossings)
    outcomes = np.asarray(result_names(sol.result))
    axes = _batch_axes(batch, outcomes.shape)
    variables: _Variables = {"result": ((), outcomes), "ok": ((), np.asarray(sol.ok))}
    variables |= {name: ((), count) for name, count in sol.stats.items()}
    coords: dict[str, Any] = {"state": state_labels(sol.y, np.ndim(sol.t), sol.state_names)}
    if sol.parts is not None:
        coords["part"] = list(sol.parts)
    if isinstance(sol, Crossings):
        variables |= _track("crossing", sol.mask, sol.y, sol.patch, sol.names)
        variables["t"] = ("crossing",), np.where(sol.mask, sol.t, np.nan)
    else:
        variables |= _final(sol) | _log(sol)
        if sol.ts is not None:
            variables |= _track("time", sol.mask, sol.ys, sol.patches, sol.names)
            coords |= _times(np.asarray(sol.ts), tuple(axes))
    dimensions = {dim for dims, _ in variables.values() for dim in dims}
    taken = {*variables, *coords, *dimensions}
    clash = sorted(taken & set(axes))
    if clash:
        raise ValueError(f"The dataset already uses {clash[0]!r}: give that axis another name.")
    data = {name: ((*axes, *dims), values) for name, (dims, values) in variables.items()}
    return xr.Dataset(data, axes | coords)


def _batch_axes(batch: Batch | None, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The labels along each axis of a batch of this shape, by the axis's name."""
    if batch is None:
        names = ["member"] if len(shape) == 1 else [f"member_{k}" for k in range(len(shape))]
        batch = dict.fromkeys(names)
    if not isinstance(batch, Mapping):
        raise TypeError("`batch` must be a dict such as {'tau': taus}, an entry for each axis.")
    if len(batch) != len(shape):
        raise ValueError(f"`batch` names the axes {list(batch)}, but the batch is of {shape}.")
    axes = {}
    for (name, values), size in zip(batch.items(), shape, strict=True):
        axes[name] = np.arange(size) if values is None else np.asarray(values)
        if axes[name].shape != (size,):
            raise ValueError(f"The axis {name!r} has {size} members, not {axes[name].shape}.")
    return axes


def boundary_labels(sol: Solution, source: Any, boundary: Any) -> np.ndarray:
    """The name of each event's boundary. A Zeno transition has the index -1, and is named last."""
    width = max(map(len, sol.boundary_names))
    table = [list(names) + [""] * (width - len(names)) + ["zeno"] for names in sol.boundary_names]
    return np.array(table)[source, boundary]


def _owners(sol: Solution) -> np.ndarray:
    """The part that has each patch."""
    return np.array([part_of(sol, name) for name in sol.names])


def _contacts(sol: Solution, log: Events) -> np.ndarray:
    """The names of each event's contacts, in one string."""
    names = np.full(log.mask.shape, "", object)
    for i in zip(*np.nonzero(log.mask), strict=True):
        names[i] = ", ".join(fired_names(sol, log.source[i], log.boundary[i], log.fired[i]))
    return names


def _states(y: Any, mask: Any) -> np.ndarray:
    """The flattened states, with NaN for those that the run did not reach."""
    return np.where(mask[..., None], flatten(y, mask.ndim), np.nan)


def _track(dim: str, mask: Any, y: Any, patch: Any, names: tuple[str, ...]) -> _Variables:
    """The variables `y` and `patch` along this dimension."""
    by_part = ("part",) * (patch.ndim - mask.ndim)
    reached = mask[..., None] if by_part else mask
    return {
        "y": ((dim, "state"), _states(y, mask)),
        "patch": ((dim, *by_part), np.where(reached, np.array(names)[patch], "")),
    }


def _times(ts: np.ndarray, axes: tuple[str, ...]) -> dict:
    """The coordinate `time` if all members share their times, or else `t`, with a row for each."""
    rows = ts.reshape(math.prod(ts.shape[:-1]), ts.shape[-1])
    shared = len(rows) > 0 and np.all(rows == rows[0])
    return {"time": rows[0]} if shared else {"t": ((*axes, "time"), ts)}


def _final(sol: Solution) -> _Variables:
    """The variables that say where each run ended."""
    return {
        "final_t": ((), sol.t),
        "final_y": (("state",), flatten(sol.y, np.ndim(sol.t))),
        "final_patch": (("part",) if sol.parts else (), np.array(sol.names)[sol.patch]),
    }


def _log(sol: Solution) -> _Variables:
    """The variables of the event log, cut to the longest log of the batch.

    One row stays even if there are no events, as netCDF 3 has no empty dimension.
    """
    if sol.events.t is None:
        return {}
    log = dataclasses.replace(sol.events, count=None)
    longest = np.max(sol.events.count, initial=1)
    every_member = (slice(None),) * np.ndim(sol.t)
    rows = (*every_member, slice(longest))
    log = jax.tree.map(lambda x: x[rows], log)
    names = np.array(sol.names)

    def column(values: Any, blank: str | float) -> tuple[tuple[str, ...], np.ndarray]:
        return ("event",), np.where(log.mask, values, blank)

    variables: _Variables = {}
    if sol.parts is not None:
        variables["event_part"] = column(np.array(sol.parts)[_owners(sol)[log.source]], "")
    if sol.element_names is not None:
        variables["event_contact"] = column(_contacts(sol, log).astype(str), "")
    return variables | {
        "event_t": column(log.t, np.nan),
        "event_before": (("event", "state"), _states(log.before, log.mask)),
        "event_after": (("event", "state"), _states(log.after, log.mask)),
        "event_source": column(names[log.source], ""),
        "event_boundary": column(boundary_labels(sol, log.source, log.boundary), ""),
        "event_to": column(names[log.to], ""),
        "event_transversality": column(log.transversality, np.nan),
    }
