"""The corrector: Newton's method for an orbit near a predicted one, as compiled code.

With `z = (x, parameters)`, it solves

    residual(z) = 0            the orbit closes
    condition(z) = 0           it is at a bifurcation, if a curve of those is being followed
    rows @ (z - origin) = 0    it is in these planes through the prediction

A plane across the curve still meets it at a fold, where a fixed value of the parameter may not.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compile import compiled
from ..._engine import jit
from ..._numerics.derivatives import frozen, value_and_jacobian
from ..._numerics.newton import Linearisation
from ..._numerics.tolerances import least_scale
from ..orbits.periodic_orbit import assemble
from ..orbits.result import Orbit
from ..orbits.return_map import Outputs, ReturnMap
from ..orbits.search import FOUND, OrbitSearch, period_error, search


class CurvePoint(NamedTuple):
    """An orbit on the curve, in NumPy arrays.

    Attributes:
        z: the unknowns of the return map, and then the one or two parameters.
        orbit: what the user sees of it.
        jacobian: of the residual with respect to `z`, each row in its own units.
        scale: the size of each element of `z`.
        events: a fingerprint of its events.
        halfway: the state at half the returns less that at all of them.
        period_error: the relative effect on the period of the least change that is resolved.
        tangent: the direction in which the curve goes on.
    """

    z: np.ndarray
    orbit: Orbit
    jacobian: np.ndarray
    scale: np.ndarray
    events: np.ndarray
    halfway: np.ndarray
    period_error: np.ndarray
    tangent: np.ndarray

    @property
    def parameter(self) -> float:
        """The one that goes from `start` to `stop`."""
        return float(self.z[-1])

    @property
    def multipliers(self) -> np.ndarray:
        return np.asarray(self.orbit.multipliers)

    @property
    def moduli(self) -> np.ndarray:
        return np.abs(self.multipliers).astype(float)

    def has_events_of(self, other: "CurvePoint") -> bool:
        return bool(np.all(self.events == other.events))

    def with_parameter(self, value: float) -> "CurvePoint":
        """With exactly this `parameter`, which the corrector met only to within its tolerance."""
        return self._replace(z=np.append(self.z[:-1], [value]))


class Planes(NamedTuple):
    """The extra equations `rows @ (z - origin) = 0`, and the sizes of the parameters."""

    origin: Float[Array, " z"]
    rows: Float[Array, "planes z"]
    spans: Float[Array, " parameters"]


class _CurveEquations(NamedTuple):
    """The three sets of equations.

    Attributes:
        fn, args_at: the return map, and what gives its `args` for the parameters.
        n: the length of `x`.
        sizes: the scale of each parameter, which is also its longest step.
    """

    fn: ReturnMap
    args_at: Callable
    condition: Callable | None
    planes: Planes
    n: int
    sizes: Float[Array, " parameters"]

    def linearise(self, z: Array, patch: Array) -> Linearisation:
        if self.condition is None:
            _, system = self._closure(z, patch)
        else:
            value, slope, system = value_and_jacobian(lambda z: self._condition(z, patch), z)
            system = _extended(system, value[None], slope[None], jnp.ones_like(value)[None])
        scale = jnp.append(system.scale, self.sizes)
        longest_step = jnp.append(system.longest_step, self.sizes)
        system = system._replace(scale=scale, longest_step=longest_step)
        rows = self.planes.rows
        return _extended(system, rows @ (z - self.planes.origin), rows, jnp.abs(rows) @ scale)

    def _map_at(self, z: Array) -> ReturnMap:
        return dataclasses.replace(self.fn, args=self.args_at(*z[self.n :]))

    def _closure(self, z: Array, patch: Array) -> tuple[Outputs, Linearisation]:
        """The map's Jacobians in `x`, and the equations that close the orbit, linearised in `z`."""
        n = self.n
        outputs, jacobians, run = value_and_jacobian(lambda z: self._map_at(z)(z[:n], patch), z)
        return _in_x(jacobians, n), self._map_at(z).assess(z[:n], outputs, jacobians, run)

    def _condition(self, z: Array, patch: Array) -> tuple[Array, Linearisation]:
        """The condition's value and, from the same run, the equations that close the orbit."""
        assert self.condition is not None
        jacobians, system = self._closure(z, patch)
        return self.condition(self.fn, jacobians, frozen(system.scale)), system


@jit
def solve_in_planes(
    fn: ReturnMap,
    args_at: Callable,
    condition: Callable | None,
    max_events: int | None,
    planes: Planes,
    patch: Array,
    limits: Any,
) -> tuple[Array, CurvePoint]:
    """Whether an orbit was found, and the last point, which has `z` in place of its tangent.

    `limits` holds the `stages` and `evaluations` of `search`, as an array so that they are traced.
    """
    fn = with_budget(fn, max_events)
    rtol = fn.rtol
    n = len(fn.guess)
    sizes = planes.spans + least_scale(planes.origin[n:], rtol)
    equations = _CurveEquations(fn, args_at, condition, planes, n, sizes)

    def solve() -> OrbitSearch:
        stages, evaluations = limits
        return search(equations.linearise, planes.origin, patch, rtol, stages, evaluations)

    outcome = compiled(solve, fn.integrator.backend)()
    system = outcome.point.system
    found = outcome.status == FOUND
    z, outputs = outcome.corrected(rtol)
    evaluation = system.aux._replace(outputs=outputs, jacobians=_in_x(system.aux.jacobians, n))
    # JAX's arrays stand in for NumPy's until the host fetches them.
    fields: dict[str, Any] = dict(
        z=z,
        orbit=assemble(fn, z[:n], evaluation, outcome.point.mode, found),
        jacobian=(system.jacobian / system.units[:, None])[: -len(planes.rows)],
        scale=system.scale,
        events=evaluation.events,
        halfway=evaluation.halfway,
        period_error=period_error(system, rtol),
        tangent=z,
    )
    return found, CurvePoint(**fields)


def with_budget(fn: ReturnMap, max_events: int | None) -> ReturnMap:
    """The map whose runs fail after so many events."""
    integrator = dataclasses.replace(fn.integrator, max_events=max_events)
    return dataclasses.replace(fn, integrator=integrator)


def _in_x(jacobians: Outputs, n: int) -> Outputs:
    """Jacobians in `z` without the columns of the parameters, which follow the `n` of `x`."""
    return jax.tree.map(lambda jacobian: jacobian[..., :n], jacobians)


def _extended(system: Linearisation, residual: Array, rows: Array, units: Array) -> Linearisation:
    """The system with more equations, whose Jacobian is `rows`."""
    return system._replace(
        residual=jnp.append(system.residual, residual),
        jacobian=jnp.vstack([system.jacobian, rows]),
        units=jnp.append(system.units, units),
    )
