"""The multipliers and the monodromy matrix of a cycle, from the Jacobians of its segments.

A segment maps a perturbation of its `Node` to one of the next node. The product of those maps is
the Jacobian of the return map. A flattened node is the time, the age, the state and the entry.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._engine.pointwise import flat
from ..._numerics.eigenvalues import product, product_eigenvalues
from ..._numerics.tolerances import distinct, resolution
from ..orbits.result import monodromy
from .mesh import MIDWAY
from .problem import ShootingProblem
from .segment import Node

# Places in a flattened node.
_TIME = 0
_AGE = 1
_STATE = 2  # That of the state's first element.

NodeMaps = Float[Array, "segments node node"]


def node_maps(problem: ShootingProblem, jacobians: Array) -> NodeMaps:
    """How each segment carries a perturbation on, given what `shoot_with_jacobians` returns.

    Its duration changes so as to keep its ending's condition at zero. At an event that gives the
    saltation matrix.
    """
    # With no event at all, the epoch began too long ago to be perturbed.
    remembered = jnp.any(problem.mesh.ending >= 0)
    return jax.vmap(node_map, (0, 0, None))(jacobians, problem.mesh.ending, remembered)


def node_map(jacobian: Array, ending: Array, remembered: Array) -> Float[Array, "node node"]:
    """The map of one segment. `remembered` says whether its epoch's entry can be perturbed.

    `identity`, `duration` and each part of the next node hold gradients in this node.
    """
    identity = jnp.eye(jacobian.shape[1] - 1, dtype=jacobian.dtype)
    after_by_node = jacobian[:-1, :-1]
    after_by_duration = jacobian[:-1, -1]
    condition_by_node = jacobian[-1, :-1]
    condition_by_duration = jacobian[-1, -1]
    rate = jnp.where(condition_by_duration == 0, 1, condition_by_duration)
    duration = jnp.where(ending == MIDWAY, 0, -condition_by_node / rate)

    t = identity[_TIME] + duration
    x = after_by_node + jnp.outer(after_by_duration, duration)
    # An event begins an epoch, whose age is zero and whose entry is the new state.
    age = jnp.where((ending < 0) & remembered, identity[_AGE] + duration, 0)
    entry = jnp.where(ending >= 0, x, remembered * identity[_STATE + len(x) :])
    return jnp.vstack([t, age, x, entry])


def multipliers(problem: ShootingProblem, z: Array, maps: NodeMaps) -> Complex[Array, " m"]:
    """The eigenvalues of the product, without the trivial ones, which are first made zero."""
    timing = problem.timing
    cyclic = _cyclic_places(problem)
    maps = _dimensionless(problem, z, maps)
    if not timing.forced:
        maps = maps.at[:, _TIME].set(0)
    if len(cyclic):
        maps = maps.at[-1, cyclic].set(0)
    trivial = int(timing.surface and not timing.forced)
    return product_eigenvalues(maps)[: max(problem.coordinates.returning_floats - trivial, 0)]


def monodromy_matrix(problem: ShootingProblem, z: Array, maps: NodeMaps, velocity: Array) -> Array:
    """That of the state's floats. `velocity` is the field at the first node."""
    n = problem.coordinates.size
    floats = problem.coordinates.floats
    # An epoch that begins with the cycle has the perturbed state as its entry point.
    nodes, _ = problem.nodes(z)
    fresh = nodes.age[0] <= resolution(problem.rtol) * problem.scales(z).time
    identity = jnp.eye(n, dtype=z.dtype)
    by_state = product(maps)[:, _STATE:] @ jnp.concatenate([identity, fresh * identity])
    return monodromy(by_state[_STATE : _STATE + n], velocity, by_state[_TIME])[:floats, :floats]


def is_coupled(problem: ShootingProblem, z: Array, jacobians: Array) -> Bool[Array, ""]:
    """Whether a cyclic coordinate, at the start or at the entry point, acts on the others."""
    cyclic = _cyclic_places(problem)
    if not len(cyclic):
        return jnp.array(False)
    whole_cycle = product(node_maps(problem, jacobians))
    effects = _dimensionless(problem, z, whole_cycle[None])[0]
    on_others = effects.at[cyclic].set(0)
    return jnp.any(jnp.abs(on_others[:, cyclic]) > distinct(problem.rtol))


def _cyclic_places(problem: ShootingProblem) -> np.ndarray:
    """Those of the cyclic coordinates in a flattened node: in its state, and in its entry."""
    return _STATE + np.flatnonzero(np.tile(problem.coordinates.cyclic, 2))


def _dimensionless(problem: ShootingProblem, z: Array, maps: NodeMaps) -> NodeMaps:
    scales = problem.scales(z)
    units = flat(Node(t=scales.time, age=scales.time, x=scales.state, entry=scales.state))
    return maps * units[None, None, :] / units[None, :, None]
