"""What one application of the return map gives, and the signs that its fixed point is no orbit.

The equations are also solved by an equilibrium on the section, by a path beyond a boundary, and by
a trajectory that closes only once. Each evaluation carries the tests for those, so that `search`
can judge its last point with no further run.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._engine import RESULTS, Crossings
from ..._numerics.newton import max_norm
from ..._numerics.tolerances import distinct
from .coordinates import Coordinates
from .result import least_returns
from .scales import OrbitScales

# A state is at rest if moving it by this many resolutions could make the field vanish.
_RESTING_DISTANCE = 3


class Outputs(NamedTuple):
    """The differentiable results of the return map, or their Jacobians in `x`."""

    residual: Float[Array, "equations ..."]
    end: Float[Array, "x ..."]  # Where the next application of the map would start.
    period: Float[Array, "..."]
    conserved: Float[Array, "conserved ..."]  # The quantities that the user holds at zero.
    advance: Float[Array, "state ..."]  # The change in a period, if that may not be zero.


class MapRun(NamedTuple):
    """The run behind one application of the map.

    Attributes:
        departure: the time at which it began.
        crossings: those of the section in one period or two, with each state as its `Coordinates`.
        returned: whether the trajectory came back to the section.
        between_ticks: the section is a clock's, and the start was not at a tick.
    """

    departure: Float[Array, ""]
    crossings: Crossings
    returned: Bool[Array, ""]
    between_ticks: Bool[Array, ""]


class MapEvaluation(NamedTuple):
    """All that is known about the return map at one point.

    Attributes:
        outputs, jacobians: its differentiable results, and their derivatives.
        velocity: the flattened field at the point.
        returned: whether the trajectory came back to the section, with finite derivatives.
        result: the engine's account of the run.
        between_ticks: the section is a clock's, and the start was not at a tick.
        resting: the point cannot be told from an equilibrium that lies on the section.
        stranded: it is beyond a boundary that never fires, so the run is no real motion.
        counting: a whole number does not come back.
        coupled: a cyclic coordinate acts on the others.
        second_miss: how far the map moves its own end point, where that needs checking.
        least_returns: after how many returns the crossings repeat.
        halfway: the state at half the returns less that at all of them.
        events: a fingerprint of the events passed, whatever their order.
    """

    outputs: Outputs
    jacobians: Outputs
    velocity: Float[Array, " state"]
    returned: Bool[Array, ""]
    result: RESULTS
    between_ticks: Bool[Array, ""]
    resting: Bool[Array, ""]
    stranded: Bool[Array, ""]
    counting: Bool[Array, ""]
    coupled: Bool[Array, ""]
    second_miss: Float[Array, ""]
    least_returns: Int[Array, ""]
    halfway: Float[Array, " state"]
    events: Int[Array, " 2"]


def is_resting(rate: Array, jacobian: Array | None, resolved: Array) -> Bool[Array, ""]:
    """Whether a change in the state of a few times `resolved` could make the field vanish.

    `rate` is the field. Its `jacobian` is None where a state of rest cannot pass for an orbit.
    """
    if jacobian is None:
        return jnp.array(False)
    return jnp.all(jnp.abs(rate) <= _RESTING_DISTANCE * jnp.abs(jacobian) @ resolved)


def is_coupled(
    jacobians: Outputs, cyclic: np.ndarray, x_scale: Array, time_scale: Array, rtol: Array
) -> Bool[Array, ""]:
    """Whether an unknown at the places `cyclic` changes the period, or the end of one elsewhere."""
    if not len(cyclic):
        return jnp.array(False)
    effects = jnp.vstack([jacobians.end / x_scale[:, None], jacobians.period / time_scale])
    on_others = effects.at[cyclic].set(0)
    of_cyclic = on_others[:, cyclic] * x_scale[None, cyclic]
    return jnp.any(jnp.abs(of_cyclic) > distinct(rtol))


def second_miss(
    crossings: Crossings, returns: int, period: Array, coordinates: Coordinates, scales: OrbitScales
) -> Float[Array, ""]:
    """How far a second period differs from the first, relatively. Zero if only one was run."""
    if len(crossings.t) == returns:
        return jnp.zeros_like(period)
    end_of_first = returns - 1
    change = coordinates.replace_cyclic(crossings.y[-1] - crossings.y[end_of_first])
    moved = max_norm(change / scales.state)
    second_period = crossings.t[-1] - crossings.t[end_of_first]
    delayed = jnp.abs(second_period - period) / scales.time
    return jnp.where(crossings.mask[-1], jnp.maximum(moved, delayed), jnp.inf)


def hidden_memory(jacobians: Outputs, state: slice, x_scale: Array) -> Float[Array, ""]:
    """How far a perturbation's second period is from the map applied to it twice, relatively.

    A part may hold a value from before the section that is the same on the orbit, and not beside
    it.
    """
    once = jacobians.end[:, : len(x_scale)] * x_scale[None] / x_scale[:, None]
    change = jacobians.advance[:, : len(x_scale)] * x_scale[None] / x_scale[state, None]
    return (
        max_norm((once[state] + change - once[state] @ once).ravel()) / (1 + abs(once).max()) ** 2
    )


def least_returns_of(
    run: MapRun, returns: int, coordinates: Coordinates, scales: OrbitScales, rtol: Array
) -> Int[Array, ""]:
    """Compares the crossings by their state, the time since the last, and their patch."""
    crossings = run.crossings
    states = coordinates.replace_cyclic(crossings.y) / scales.state[None]
    durations = jnp.diff(crossings.t, prepend=run.departure[None]) / scales.time
    rows = jnp.column_stack([states, durations, crossings.patch.astype(scales.state.dtype)])
    return least_returns(rows[:returns], rtol)


def halfway(crossings: Crossings, returns: int, coordinates: Coordinates) -> Float[Array, " state"]:
    """The state after half the returns less that after all. It is zero for a single return."""
    states = coordinates.replace_cyclic(crossings.y)
    half = max(returns // 2, 1)
    return states[half - 1] - states[returns - 1]


def events_fingerprint(crossings: Crossings) -> Int[Array, " 2"]:
    """Two numbers that change when the set of events on the way does."""
    return jnp.stack([crossings.stats["num_events"], crossings.stats["itinerary"]])
