"""Checks and defaults of the arguments that several analyses share."""

import dataclasses
import operator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._atlas.atlas import Atlas
from .._atlas.checks import check_function, check_level, check_sign
from .._atlas.section import check_section
from .._engine import Integrator, check_integrator, float_type, tolerances_of

# The tightest relative tolerance of a search, in roundings.
_LEAST_RTOL = 10
# The default `rtol` for an orbit in float64. `orbit_integrator` says why it is tight.
_ORBIT_RTOL = 1e-10
# The `atol` that goes with it.
_ORBIT_ATOL = 1e-12


def as_count(value: Any, name: str, least: int, counted: str = "crossings of the section") -> int:
    """Checks the argument `name`: a whole number that fixes a shape, and so cannot be traced."""
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(
            f"`{name}` counts {counted}, so it must be a Python integer, not {value!r}."
        ) from None
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return value


def check_orbit_problem(
    atlas: Any, section: Any, returns: Any, forcing_period: Any, conserved: Any = None
) -> None:
    """Checks the arguments that define an orbit, for every analysis that finds one."""
    if not isinstance(atlas, Atlas):
        raise TypeError(f"`atlas` must be an hj.Atlas, not {type(atlas).__name__}.")
    check_section(section, atlas)
    if isinstance(returns, bool):
        raise TypeError(f"`returns` must be a Python integer, not {returns}.")
    as_count(returns, "returns", 1)
    if forcing_period is not None:
        check_level(forcing_period, "`forcing_period`")
        check_sign(forcing_period, "`forcing_period`", allow_zero=False)
    if conserved is not None:
        check_function(conserved, "`conserved`")


def orbit_integrator(integrator: Integrator | None, y0: PyTree) -> Integrator:
    """The integrator, with tolerances a hundred times tighter than a simulation's if it has none.

    An orbit's error is that of the return map divided by the distance of a multiplier from 1.
    """
    integrator = Integrator() if integrator is None else integrator
    dtype = float_type(y0)
    check_integrator(integrator, dtype)
    given = (integrator.rtol, integrator.atol, integrator.stepsize_controller)
    if dtype != jnp.float64 or any(option is not None for option in given):
        return integrator
    return dataclasses.replace(integrator, rtol=_ORBIT_RTOL, atol=_ORBIT_ATOL)


def search_tolerances(integrator: Integrator, dtype: Any) -> tuple[Array, Array]:
    """The `rtol` and `atol` of a search for an orbit. Unlike the integrator's, `rtol` is not 0."""
    rtol, atol = jnp.array(tolerances_of(integrator, dtype), dtype)
    rtol = jnp.where(rtol > 0, rtol, atol)
    return jnp.maximum(rtol, _LEAST_RTOL * jnp.finfo(dtype).eps), atol
