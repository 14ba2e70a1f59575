"""Basins of attraction on a grid.

Each run is judged by its crossings of a section after a transient. If the attractors are given, it
is matched with the nearest. Otherwise the runs that repeat are clustered by the cycle they end on.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.section import Section
from ..._engine import (
    DEFAULT,
    RESULTS,
    Integrator,
    PatchChoice,
    as_state,
    float_type,
    is_ok,
    patch_index,
)
from ..arguments import as_count
from .recurrence import Observer, features, recurrence_tolerances, run_all


class Basins(eqx.Module):
    """Where each point of a grid ends up. Element `[i, j]` is for `axes[0][i]`, `axes[1][j]`.

    Attributes:
        axes: the grid's coordinates.
        label: the number of the attractor that each run reached, or -1 if it reached none.
        count: the number of attractors.
        result: `successful` where there is a label, and elsewhere the cause: `stopped`, a
            failure such as `zeno`, or `not_converged` for a run that went on without settling.
        y: the last crossing of each run, or its start if it had none.
        returns: after how many crossings each run repeats, or 0 if it does not.
        state_names: the atlas's names for the elements of the state.
    """

    axes: tuple[Float[Array, " _"], ...]
    label: Int[Array, "*grid"]
    count: Int[Array, ""]
    result: RESULTS
    y: PyTree[Array]
    returns: Int[Array, "*grid"]
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, "*grid"]:
        """Which runs reached an attractor or a `Stop`."""
        return is_ok(self.result)


def basins(
    atlas: Atlas,
    section: Section,
    y0_at: Callable[..., PyTree],
    axes: Sequence[ArrayLike],
    args: Any = None,
    *,
    attractors: Sequence[PyTree] | None = None,
    n: int = 16,
    transient: int = 100,
    patch: PatchChoice = None,
    t0: ArrayLike = 0.0,
    rtol: ArrayLike = 1e-3,
    atol: ArrayLike | None = None,
    integrator: Integrator = DEFAULT,
) -> Basins:
    """Runs the system from each point of a grid, and labels it by the attractor that it reaches.

    Cycles of up to `n // 2` crossings are found and numbered in the order of the grid.
    `Section.every` sees an equilibrium as a cycle of one. Any other attractor has to be given.
    A run that fails raises nothing and spoils no other: its `result` gives the cause.

    Args:
        atlas: the system.
        section: where to observe it.
        y0_at: the initial state, as a function of one coordinate from each axis.
        axes: a vector of coordinates for each dimension of the grid.
        args: the parameters.
        attractors: known attractors, which replace the search. Each is a state on the section,
            such as an orbit's `y`, or many along a leading axis, such as the `y` of `poincare`.
            A run gets the index of the nearest that it keeps coming back to.
        n: how many crossings of each run to judge it by.
        transient: how many crossings to drop before those.
        patch: the initial patch. By default it is the first that contains each start.
        t0: the initial time.
        rtol: crossings are the same if they differ by less than this fraction of each
            element's largest size on the attractor, plus `atol`.
        atol: by default 10000 times the integrator's.
        integrator: how to integrate.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        wells = hj.Atlas({"only": hj.Patch(lambda t, x, _: x - x**3)})
        xs = jnp.array([-2.0, -0.1, 0.1, 2.0])
        found = hj.basins(wells, hj.Section.every(1.0), lambda x: x, [xs])
        print(found.label)  # [0 0 1 1]
        ```
    """
    axes, starts = _grid(y0_at, axes)
    y0 = jax.tree.map(lambda x: x[0], starts)
    dtype = float_type(y0)
    known = None if attractors is None else _clouds(attractors, y0)
    transient = as_count(transient, "transient", 0)
    n = as_count(n, "n", 2)
    tolerances = recurrence_tolerances(rtol, atol, integrator, dtype)
    t0 = jnp.asarray(t0, dtype)
    index = patch_index(atlas, patch)
    observer = Observer(atlas, section, t0, index, integrator, tolerances, transient, n)
    runs = run_all(eqx.Partial(_run, observer, args, known), starts)
    if known is None:
        count, runs = _cluster(runs, *tolerances)
    else:
        count = jnp.int32(len(known))
    shape = tuple(len(axis) for axis in axes)
    on_grid = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), _outcomes(runs))
    label, result, y, returns = on_grid
    return Basins(axes, label, count, result, y, returns, atlas.state_names)


def _grid(y0_at: Any, axes: Any) -> tuple[tuple[Array, ...], PyTree]:
    """The axes as arrays, and the initial states of the whole grid along one leading axis."""
    if not callable(y0_at):
        raise TypeError("`y0_at` must be a function from the grid's coordinates to a state.")
    listed = isinstance(axes, list | tuple)
    axes = tuple(as_state(jnp.asarray(axis)) for axis in axes) if listed else ()
    if not axes or any(axis.ndim != 1 or not axis.size for axis in axes):
        raise ValueError("`axes` must be a list of vectors, such as [xs] or [xs, vs], none empty.")
    coordinates = [x.ravel() for x in jnp.meshgrid(*axes, indexing="ij")]
    return axes, jax.vmap(lambda *point: as_state(y0_at(*point)))(*coordinates)


def _clouds(attractors: Any, y0: PyTree) -> list[Float[Array, "points state"]]:
    """Each known attractor as a cloud of points: a matrix of flattened states."""
    if not isinstance(attractors, list | tuple) or not attractors:
        raise TypeError("`attractors` must be a list of one or more attractors.")
    shapes = [x.shape for x in jax.tree.leaves(y0)]
    clouds = []
    for index, attractor in enumerate(map(as_state, attractors)):
        given = [x.shape for x in jax.tree.leaves(attractor)]
        fits = jax.tree.structure(attractor) == jax.tree.structure(y0)
        if fits and given == shapes:
            clouds.append(features(attractor)[None])
        elif fits and given == [given[0][:1] + shape for shape in shapes]:
            clouds.append(jax.vmap(features)(attractor))
        else:
            raise ValueError(
                f"attractors[{index}] must be a state, whose shapes are {shapes}, or several "
                f"along a leading axis. Its shapes are {given}."
            )
    return clouds


class _GridRun(NamedTuple):
    """The run from one point: its flat crossings after the transient, and fields of `Basins`."""

    x: Float[Array, "n state"]
    patch: Int[Array, " n"]
    label: Int[Array, ""]
    result: RESULTS
    y: PyTree[Array]
    returns: Int[Array, ""]


def _run(observer: Observer, args: Any, known: list[Array] | None, y0: PyTree) -> _GridRun:
    """One run, with its label if the attractors are `known`, and otherwise with -1."""
    tail = observer(y0, args)
    x = jax.lax.stop_gradient(jax.vmap(features)(tail.y))
    label = jnp.int32(-1) if known is None else _match(x, known, *observer.tolerances)
    label = jnp.where(tail.result == RESULTS.successful, label, -1)
    return _GridRun(x, tail.patch, label, tail.result, tail.last, tail.returns)


@jax.jit
@jax.vmap
def _outcomes(run: _GridRun) -> tuple:
    """The fields of `Basins`. A run that ended well but has no label is `not_converged`."""
    unsettled = (run.result == RESULTS.successful) & (run.label < 0)
    result = RESULTS.where(unsettled, RESULTS.not_converged, run.result)
    return run.label, result, run.y, run.returns


def _distance(x: Array, cloud: Array, rtol: Array, atol: Array) -> Float[Array, " points"]:
    """From one state to each of a cloud's, in units of the tolerance."""
    width = atol + rtol * jnp.max(jnp.abs(cloud), axis=0, keepdims=True)
    gap = jnp.abs(cloud - x[None])
    return jnp.max(jnp.where(gap == 0, 0, gap / width), axis=1)


def _match(xs: Array, known: list[Array], rtol: Array, atol: Array) -> Int[Array, ""]:
    """The nearest known attractor, or -1.

    One visit could be chance, so the crossings `xs` have to come near it in both of their halves.
    """

    def distance(cloud: Array) -> Array:
        each = jax.lax.map(lambda x: jnp.min(_distance(x, cloud, rtol, atol)), xs)
        half = len(each) // 2
        return jnp.maximum(jnp.min(each[:half]), jnp.min(each[half:]))

    distances = jnp.stack([distance(cloud) for cloud in known])
    matched = jnp.any(distances <= 1)
    return jnp.where(matched, jnp.nanargmin(distances), -1).astype(jnp.int32)


@jax.jit
def _cluster(runs: _GridRun, rtol: Array, atol: Array) -> tuple[Array, _GridRun]:
    """Takes the first cycle that has no label, and gives a new one to all runs that end on it."""

    def waiting(label: Array) -> Bool[Array, " runs"]:
        return (runs.result == RESULTS.successful) & (runs.returns > 0) & (label < 0)

    def add_attractor(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, label = state
        first = jnp.argmax(waiting(label))

        def ends_on_it(run: _GridRun) -> Array:
            near = _distance(run.x[-1], runs.x[first], rtol, atol) <= 1
            is_alike = jax.vmap(lambda patch: jnp.all(patch == run.patch[-1]))(runs.patch[first])
            return jnp.any(near & is_alike)

        same = jax.vmap(ends_on_it)(runs).at[first].set(True)
        return count + 1, jnp.where(waiting(label) & same, count, label)

    def unfinished(state: tuple[Array, Array]) -> Array:
        _, label = state
        return jnp.any(waiting(label))

    count, label = jax.lax.while_loop(unfinished, add_attractor, (jnp.int32(0), runs.label))
    return count, runs._replace(label=label)
