"""The saltation matrix: what one event does to a perturbation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._atlas.atlas import Atlas, place_of
from ..._atlas.checks import unknown_name
from ..._atlas.parallel import refuse_parts
from ..._atlas.transition import Stop, Transition, branches
from ..._compile import compiled
from ..._engine import as_state, float_type, jit, refuse
from ..._engine.pointwise import choose, enter, flat, guard, jump, ravel, slack, velocity
from ..._numerics.tolerances import rounding

# How near the boundary the point has to be: loose enough for one copied with six digits.
_RTOL = 1e-5

_FAULTS = (
    "the point is not on this boundary. Pass the state just before the event, and `entry` if "
    "the boundary depends on where the epoch began.",
    "several elements of the guard are zero at this point. A corner has no saltation matrix.",
    "no transition to a patch applies at this point, so there is no motion after the event.",
    "the flow is tangent to the boundary here (grazing), or a function is not finite, so the "
    "saltation matrix is unbounded.",
)


def saltation(
    atlas: Atlas,
    patch: str,
    boundary: str,
    t: ArrayLike,
    y: PyTree,
    args: Any = None,
    *,
    entry: tuple[ArrayLike, PyTree] | None = None,
    throw: bool = True,
) -> Float[Array, "n n"]:
    """The matrix that takes a perturbation just before an event to the one just after it.

    With guard `h`, reset `R` and the fields `f` before and `g` after the event, it is

        R_y + (g - R_y f - R_t) h_y / (h_t + h_y f)

    The second term is the effect of meeting the boundary earlier or later. It acts on the
    state's floats, and the epoch's entry point is held fixed.

    Args:
        atlas: the system.
        patch: the name of the patch that the event leaves.
        boundary: the name of its boundary or trigger.
        t: the time of the event.
        y: the state just before it, such as one of a solution's `events.before`.
        args: the parameters.
        entry: `(t, y)` where the epoch began. A patch with `on_entry` needs it, and so does a
            timer or a target that depends on that point.
        throw: whether to raise if the point is off the boundary, at a corner, at a tangency or
            without a transition. Otherwise the matrix is NaN.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        bounce = hj.Transition("air", lambda t, y, e: jnp.array([y[0], -e * y[1]]))
        floor = hj.Boundary(lambda t, y, e: y[0], bounce)
        fall = lambda t, y, e: jnp.array([y[1], -10.0])
        ball = hj.Atlas({"air": hj.Patch(fall, {"floor": floor})})
        print(hj.saltation(ball, "air", "floor", 1.0, jnp.array([0.0, -10.0]), 0.5))
        # [[-0.5  0. ]
        #  [ 1.5 -0.5]]
        ```
    """
    refuse_parts(atlas, "hj.saltation", "Take jax.jacfwd of a short hj.resume across the event.")
    if not isinstance(patch, str) or not isinstance(boundary, str):
        raise TypeError(
            "`patch` and `boundary` must be names. A solution's `names` and `boundary_names` "
            "give them for the indices in its log."
        )
    atlas.index(patch)  # Raises for an unknown name.
    source = atlas.patches[patch]
    if boundary not in source.boundaries:
        complaint = unknown_name("boundary", boundary, source.boundaries)
        raise ValueError(f"{place_of(patch)}: {complaint}")
    if entry is None and source.on_entry is not None:
        raise ValueError(
            f"{place_of(patch)} has `on_entry`, so pass entry=(t, y), where its epoch began."
        )
    y = as_state(y)
    dtype = float_type(y)
    t_entry, y_entry = (t, y) if entry is None else entry
    entry = jnp.asarray(t_entry, dtype), as_state(y_entry)
    t = jnp.asarray(t, dtype)
    matrix, faults = _compiled_saltation(atlas, patch, boundary, t, y, args, entry)
    messages = tuple(f"{place_of(patch, boundary)}: {fault}" for fault in _FAULTS)
    return refuse(matrix, faults, messages) if throw else matrix


@jit
def _compiled_saltation(*problem: Any) -> tuple[Array, Array]:
    return compiled(lambda: _saltation(*problem), "auto")()


def _saltation(
    atlas: Atlas, patch: str, name: str, t: Array, y: PyTree, args: Any, entry: tuple[Array, Any]
) -> tuple[Array, Array]:
    """The matrix, and which of the `_FAULTS` hold. The letters are those of `saltation`."""
    epoch = enter(atlas.patches[patch], *entry, args)
    boundary = epoch.patch.boundaries[name]
    x, unravel = ravel(y)
    atol = jnp.finfo(x.dtype).eps ** 0.5 * jnp.max(jnp.abs(x))  # For elements that should be zero.
    fired = jnp.abs(guard(epoch, boundary, t, y)) <= slack(epoch, boundary, t, y, _RTOL, atol)

    def h(t: Array, x: Array) -> Array:
        return guard(epoch, boundary, t, unravel(x)).ravel()[jnp.argmax(fired)]

    h_t, h_y = jax.jacfwd(h, (0, 1))(t, x)
    f = flat(velocity(epoch, t, y))
    rate = h_t + h_y @ f
    grazes = jnp.abs(rate) <= rounding(x) * (jnp.abs(h_t) + jnp.abs(h_y) @ jnp.abs(f))

    def matrix(branch: Transition | Stop | None) -> Array:
        if not isinstance(branch, Transition):
            return jnp.zeros((x.size, x.size), x.dtype)

        def reset(t: Array, x: Array) -> Array:
            return flat(jump(epoch, branch, t, unravel(x), fired))

        r_t, r_y = jax.jacfwd(reset, (0, 1))(t, x)
        after = unravel(reset(t, x))
        next_epoch = enter(atlas.patches[branch.to], t, after, args)
        g = flat(velocity(next_epoch, t, after))
        return r_y + jnp.outer(g - r_y @ f - r_t, h_y) / jnp.where(grazes, 1, rate)

    options = (*branches(boundary.transition), None)  # None if no transition applies.
    taken = choose(epoch, boundary, t, y, fired)
    value = jax.lax.switch(taken, [functools.partial(matrix, branch) for branch in options])
    goes_on = jnp.array([isinstance(branch, Transition) for branch in options])[taken]
    unbounded = grazes | ~jnp.all(jnp.isfinite(value))
    off_boundary = jnp.sum(fired) == 0
    at_corner = jnp.sum(fired) > 1
    faults = jnp.array([off_boundary, at_corner, ~goes_on, unbounded])
    return jnp.where(jnp.any(faults), jnp.nan, value), faults
