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
from .problem import Node, ShootingProblem

# Places in a flattened node. `_STATE` is that of the state's first element.
_TIME, _AGE, _STATE = range(3)

NodeMaps = Float[Array, "segments node node"]


def node_maps(problem: ShootingProblem, jacobians: Array) -> NodeMaps:
    """How each segment carries a perturbation on, given what `shoot_with_jacobians` returns.

    Its duration changes so as to keep its ending's condition at zero. At an event that gives the
    saltation matrix.
    """
    # With no event at all, the epoch began too long ago to be perturbed.
    remembered = jnp.any(problem.mesh.ending >= 0)

    def one(jacobian: Array, ending: Array) -> Array:
        """Each local array has the gradients, in this node, of a part of the next."""
        same = jnp.eye(jacobian.shape[1] - 1, dtype=jacobian.dtype)
        by_node, rate = jacobian[-1, :-1], jacobian[-1, -1]  # Of the condition.
        duration = jnp.where(ending == MIDWAY, 0, -by_node / jnp.where(rate == 0, 1, rate))
        x = jacobian[:-1, :-1] + jnp.outer(jacobian[:-1, -1], duration)
        age = jnp.where((ending < 0) & remembered, same[_AGE] + duration, 0)
        entry = jnp.where(ending >= 0, x, remembered * same[_STATE + len(x) :])
        return jnp.vstack([same[_TIME] + duration, age, x, entry])

    return jax.vmap(one)(jacobians, problem.mesh.ending)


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
    age = problem.nodes(z)[0].age[0]
    time = problem.scales(z)[0]
    fresh = age <= resolution(problem.tolerances[0]) * time
    identity = jnp.eye(n, dtype=z.dtype)
    by_state = product(maps)[:, _STATE:] @ jnp.concatenate([identity, fresh * identity])
    return monodromy(by_state[_STATE : _STATE + n], velocity, by_state[_TIME])[:floats, :floats]


def is_coupled(problem: ShootingProblem, z: Array, jacobians: Array) -> Bool[Array, ""]:
    """Whether a cyclic coordinate, at the start or at the entry point, acts on the others."""
    cyclic = _cyclic_places(problem)
    if not len(cyclic):
        return jnp.array(False)
    effects = _dimensionless(problem, z, product(node_maps(problem, jacobians))[None])[0]
    return jnp.any(jnp.abs(effects.at[cyclic].set(0)[:, cyclic]) > distinct(problem.tolerances[0]))


def _cyclic_places(problem: ShootingProblem) -> np.ndarray:
    """Those of the cyclic coordinates in a flattened node: in its state, and in its entry."""
    return _STATE + np.flatnonzero(np.tile(problem.coordinates.cyclic, 2))


def _dimensionless(problem: ShootingProblem, z: Array, maps: NodeMaps) -> NodeMaps:
    time, size = problem.scales(z)
    units = flat(Node(time, time, size, size))
    return maps * units[None, None, :] / units[None, :, None]
