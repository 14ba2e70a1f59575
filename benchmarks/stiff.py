"""Stiff systems, for `work_precision.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

import hybjax as hj


class Stiff(NamedTuple):
    """The field takes NumPy or JAX's version of it, the time and the state."""

    title: str
    field: Callable[[Any, Any, Any], list]
    y0: tuple[float, ...]
    end: float
    headline: float = 1e-8

    def hybjax(self, integrator: hj.Integrator) -> Array:
        atlas = hj.Atlas({"on": hj.Patch(lambda t, y, _: jnp.stack(self.field(jnp, t, y)))})
        y0 = jnp.array(self.y0)
        return hj.simulate(atlas, 0.0, self.end, y0, integrator=integrator, record=False).y

    def scipy(self, tol: float, method: str) -> np.ndarray:
        def field(t: float, y: np.ndarray) -> list:
            return self.field(np, t, y)

        with np.errstate(over="ignore", invalid="ignore"):
            return solve_ivp(field, (0, self.end), self.y0, method, rtol=tol, atol=tol).y[:, -1]


def _rectifier(xp: Any, t: Any, y: Any) -> list:
    """The state is the voltage of a diode, and that of the load."""
    diode, load = y
    current = (10 * xp.sin(1000 * np.pi * t) - diode - load) / 100.5
    through_diode = 1e-14 * xp.expm1(diode / 0.0271425)
    return [(current - through_diode) / 4e-12, (current - load / 1000) / 1e-4]


def _van_der_pol(xp: Any, t: Any, y: Any) -> list:
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


STIFF = {
    "rectifier": Stiff("rectifier, 5 cycles", _rectifier, (0.0, 0.0), 0.01),
    "van_der_pol": Stiff("van der Pol, μ = 1000", _van_der_pol, (2.0, 0.0), 2000.0),
}
