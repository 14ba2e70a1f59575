"""Orbit diagrams: the attractor against a parameter."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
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
from .recurrence import Observer, Tail, recurrence_tolerances, run_all


class OrbitDiagram(eqx.Module):
    """The crossings of a section that follow a transient, for each value of a parameter.

    Attributes:
        parameter: the values.
        t: the time of each crossing.
        y: the state at each crossing, with two leading axes: values and crossings.
        patch: the index of the patch at each crossing.
        mask: which crossings happened. A run that ends early lacks its later ones.
        returns: after how many crossings each run repeats, or 0 if it does not: it is chaotic,
            quasi-periodic, still settling, longer than half the crossings, or it ended early.
        result: how each run ended.
        names: the names of the patches, by index.
        state_names: the atlas's names for the elements of the state.
    """

    parameter: Float[Array, " values"]
    t: Float[Array, "values n"]
    y: PyTree[Array]
    patch: Int[Array, "values n"]
    mask: Bool[Array, "values n"]
    returns: Int[Array, " values"]
    result: RESULTS
    names: tuple[str, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, " values"]:
        """Which runs ended without a failure."""
        return is_ok(self.result)


def orbit_diagram(
    atlas: Atlas,
    section: Section,
    y0: PyTree,
    args_at: Callable[[Array], Any],
    values: ArrayLike,
    *,
    n: int = 32,
    transient: int = 200,
    patch: PatchChoice = None,
    t0: ArrayLike = 0.0,
    rtol: ArrayLike = 1e-3,
    atol: ArrayLike | None = None,
    integrator: Integrator = DEFAULT,
) -> OrbitDiagram:
    """Runs the system from `y0` at each value of a parameter, on all cores.

    A run that fails raises nothing and spoils no other: its `result` gives the cause.

    Args:
        atlas: the system.
        section: where to observe it.
        y0: the initial state of every run.
        args_at: `p -> args`, the parameters for one value.
        values: the values of the parameter, a vector.
        n: how many crossings of each run to keep.
        transient: how many crossings to drop before those.
        patch: the initial patch. By default it is the first that contains `y0`.
        t0: the initial time.
        rtol: for `returns`, crossings are the same if they differ by less than this fraction of
            each element's largest size, plus `atol`.
        atol: by default 10000 times the integrator's.
        integrator: how to integrate.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        m = hj.models.hopper()
        args_at = lambda tau: m.args._replace(tau=tau)
        diagram = hj.orbit_diagram(m.atlas, m.section, m.y0, args_at, jnp.array([41.86, 68.5]))
        print(diagram.returns)  # [1 2]: the gait and the limp
        ```
    """
    if not callable(args_at):
        raise TypeError(
            f"`args_at` must be a function from the parameter to `args`, not {args_at!r}."
        )
    along: Array = as_state(jnp.asarray(values))
    if along.ndim != 1 or not along.size:
        raise ValueError(f"`values` must be a vector with some elements, not of {along.shape}.")
    y0 = as_state(y0)
    dtype = float_type(y0)
    transient = as_count(transient, "transient", 0)
    n = as_count(n, "n", 1)
    tolerances = recurrence_tolerances(rtol, atol, integrator, dtype)
    t0 = jnp.asarray(t0, dtype)
    index = patch_index(atlas, patch)
    observer = Observer(atlas, section, t0, index, integrator, tolerances, transient, n)
    # `args_at` stays outside the compiled runs, so that a new lambda compiles nothing again.
    arrays, rest = eqx.filter_vmap(lambda p: eqx.partition(args_at(p), eqx.is_array))(along)
    tails = run_all(eqx.Partial(_run, observer, y0, rest), (along, arrays))
    return OrbitDiagram(
        parameter=along,
        t=tails.t,
        y=tails.y,
        patch=tails.patch,
        mask=tails.mask,
        returns=tails.returns,
        result=tails.result,
        names=atlas.names,
        state_names=atlas.state_names,
    )


def _run(observer: Observer, y0: PyTree, rest: PyTree, member: tuple[Array, PyTree]) -> Tail:
    """`member` is a value of the parameter and the arrays of its `args`, which may be none."""
    _, arrays = member
    return observer(y0, eqx.combine(arrays, rest))
