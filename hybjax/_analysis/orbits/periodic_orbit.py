"""Periodic orbits by shooting from a section.

`search` finds a fixed point of the `ReturnMap`, with no derivatives. `fixed_point` attaches those
by the implicit function theorem, and `assemble` reads the multipliers from the map's Jacobian.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import Level
from ..._atlas.section import Section
from ..._compile import compiled
from ..._engine import (
    DEFAULT,
    RESULTS,
    Integrand,
    Integrator,
    PatchChoice,
    as_state,
    check_integrand,
    check_time,
    first_patch,
    jit,
    name_of,
    patch_index,
    raise_unless_ok,
    traceable,
)
from ..._internals import enumeration_code
from ..._numerics import derivatives
from ..._numerics.derivatives import explicit, frozen
from ..._numerics.eigenvalues import sorted_eigenvalues
from ..._numerics.lockstep import select
from ..arguments import check_orbit_problem, orbit_integrator
from .coordinates import cyclic_elements
from .evaluation import MapEvaluation, Outputs
from .result import Orbit, is_stable, monodromy
from .return_map import Options, ReturnMap
from .search import (
    COUNTING,
    COUPLED,
    DEGENERATE,
    NO_RETURN,
    NOT_REPEATING,
    STALLED,
    STRANDED,
    OrbitSearch,
    search,
)

# An orbit does not feel the forcing if a shift in time changes it by fewer roundings than this.
_UNFORCED = 1000

# What the error says for each status of a failed search.
_CAUSES = {
    STALLED: "the trajectory could not be closed. Mark as `cyclic` what is not meant to return",
    COUNTING: (
        "a whole number or a key in an hj.Discrete does not return. Mark a counter as `cyclic`, "
        "or raise `returns` for a flag that alternates"
    ),
    COUPLED: (
        "the motion or the section depends on a coordinate that is marked as `cyclic`. If it "
        "depends only on a difference of two, make that difference a coordinate"
    ),
    NO_RETURN: "the trajectory from the guess stops returning to the section",
    DEGENERATE: "the iteration closed in on an equilibrium or on a return that takes no time",
    STRANDED: (
        "the trajectory closes only beyond a boundary of its patch. If a reset lands there, put "
        "the section at the last event of that instant"
    ),
    NOT_REPEATING: (
        "the trajectory closes once, but does not repeat. Either it does not take a whole number "
        "of periods of the forcing, or it depends on a cyclic coordinate, or the section lies "
        "inside an epoch that depends on its entry through a timer, a target or on_entry: then "
        "use hj.Section.at. In a system of parts no timer or on_entry may hold what the state at "
        "the section does not: list a part after those whose values it takes at a tick, and keep "
        "a delay in an hj.Discrete"
    ),
}


def periodic_orbit(
    atlas: Atlas,
    section: Section,
    y0: PyTree[ArrayLike],
    args: Any = None,
    *,
    returns: int = 1,
    patch: PatchChoice = None,
    t0: ArrayLike = 0.0,
    forcing_period: Level | None = None,
    conserved: Callable | None = None,
    cyclic: PyTree | None = None,
    integrand: Integrand | None = None,
    integrator: Integrator = DEFAULT,
    throw: bool = True,
) -> Orbit:
    """Finds a periodic orbit, stable or not, by Newton's method on the return map.

    The sequence of patches is whatever the simulation meets. The orbit's `y`, `t`, `period`,
    `multipliers`, `monodromy`, `advance` and `integral` are differentiable with respect to `args`
    and to the leaves of the atlas and the section.

    Args:
        atlas: the system.
        section: a section that the orbit crosses.
        y0: a guess at a point of the orbit. It need not lie on the section.
        args: passed to the system's functions.
        returns: how many times the orbit crosses the section before it closes.
        patch: the patch of `y0`. By default, the first that contains it.
        t0: the time of `y0`. In a forced system this is the guess at the phase.
        forcing_period: the period of the forcing, a number or a function `(t, y, args)`. It
            is never required, but with a section that is not stroboscopic it makes the search
            faster and lets it start from further away.
        conserved: `(t, y, args) -> scalar or array`, conserved quantities less their wanted
            values. This picks one orbit from a family, and leaves out the multiplier 1 of
            each quantity. Without it the result is a member of the family near the guess.
        cyclic: Booleans shaped like `y0`, in which one may stand for a whole part. They mark what
            need not return and does not act on the rest, such as a distance walked or a counter.
            It keeps its value in the guess, and its multiplier 1 is left out.
        integrand: as for `simulate`, to be integrated over one period.
        integrator: how to integrate. Its tolerances are also those of the search. In float64
            they default to `rtol=1e-10` and `atol=1e-12`.
        throw: whether to raise if no orbit is found, or only to say so in `result`.

    Returns:
        An `Orbit`. Its result is `successful` or `not_converged`.

    Example:
        ```python
        import hybjax as hj

        hopper = hj.models.hopper()
        gait = hj.periodic_orbit(hopper.atlas, hopper.section, hopper.y0, hopper.args)
        print(f"{gait.y[0]:.3f} {gait.multipliers[0].real:.2f} {gait.stable}")  # 1.380 -0.77 True
        ```
    """
    check_orbit_problem(atlas, section, returns, forcing_period, conserved)
    t0 = check_time(t0, "t0")
    guess = traceable(y0)
    integrator = orbit_integrator(integrator, y0)
    check_integrand(integrand, atlas)
    marks = () if cyclic is None else cyclic_elements(cyclic, as_state(guess))
    options = Options(forcing_period, conserved, integrator, int(returns), marks)
    index = patch_index(atlas, patch)
    orbit, status, run = _find(atlas, section, t0, guess, args, options, index, integrand)
    return raise_unless_ok(orbit, orbit.result, _explain, status, run) if throw else orbit


def _explain(status: Any, run: Any) -> str:
    """Why a search failed, given its status and the code of its last run's result."""
    if status == NO_RETURN:
        ending = name_of(run)
        cause = "its derivative is not finite" if ending == "successful" else ending
        return f"({_CAUSES[NO_RETURN]}: {cause})"
    return f"({_CAUSES[int(status)]})"


@jit
def _find(
    atlas: Atlas,
    section: Section,
    t0: ArrayLike,
    y0: PyTree,
    args: Any,
    options: Options,
    patch: Array,
    integrand: Integrand | None,
) -> tuple[Orbit, Array, Array]:
    """The orbit, and the arguments of `_explain`."""
    fn = ReturnMap.of(atlas, section, t0, y0, args, options)
    x, at, patch, outcome = fixed_point(fn, patch)
    found = outcome.found
    fn = frozen(fn, unless=found)
    orbit = assemble(fn, x, at, patch, found)
    if integrand is not None:
        integral = fn.integral(x, patch, integrand)
        integral = jax.tree.map(lambda value: jnp.where(found, value, 0), integral)
        orbit = dataclasses.replace(orbit, integral=integral)
    return orbit, outcome.status, enumeration_code(outcome.evaluation.result)


def fixed_point(fn: ReturnMap, patch: Array) -> tuple[Array, MapEvaluation, Array, OrbitSearch]:
    """The point and the map's evaluation there, both differentiable, its patch, and the search."""
    guess, rtol = frozen((fn.guess, fn.rtol))
    solve = compiled(lambda: search(fn.linearise, guess, patch, rtol), fn.integrator.backend)
    outcome: OrbitSearch = derivatives.without_derivative(solve)
    found = outcome.found
    x, outputs = outcome.corrected(rtol)

    # A failed search may end in NaN. It gives the guess and zeros, so as to spoil no gradient.
    last = (outputs, outcome.evaluation, outcome.point.inverse)
    outputs, at, inverse = select(found, last, jax.tree.map(jnp.zeros_like, last))
    x = jnp.where(found, x, guess)
    found_patch = jnp.where(found, outcome.point.mode, jnp.maximum(patch, first_patch(fn.atlas)))
    x, at = _with_derivatives(fn, x, at._replace(outputs=outputs), found_patch, inverse, found)
    return x, at, found_patch, outcome


def _with_derivatives(
    fn: ReturnMap, x: Array, at: MapEvaluation, patch: Array, inverse: Array, found: Array
) -> tuple[Array, MapEvaluation]:
    """The search has computed every value. This only attaches their derivatives, if it succeeded.

    `inverse` is a pseudo-inverse of the residual's Jacobian.
    """
    outputs_at = explicit(lambda x: fn(x, patch, forward=False)[0], x)
    outputs_at = frozen(outputs_at, unless=found)
    x, outputs = derivatives.implicit_root(outputs_at, x, at.outputs, at.jacobians, inverse)
    jacobians = derivatives.known_jacobian(at.jacobians, outputs_at, x)
    field = compiled(lambda: fn.velocity(*fn.unpack(x), patch), fn.integrator.backend)
    velocity = derivatives.known(at.velocity, frozen(explicit(field), unless=found))
    at = at._replace(outputs=outputs, jacobians=jacobians, velocity=velocity)
    return frozen((x, at), unless=found)


def assemble(fn: ReturnMap, x: Array, at: MapEvaluation, patch: Array, found: Array) -> Orbit:
    """The orbit through the fixed point `x`, from the evaluation of the return map there."""
    t, y = fn.unpack(x)
    period = at.outputs.period
    multipliers = _multipliers(fn, at.jacobians, found)
    floats = fn.float_places
    velocity = at.velocity[: fn.coordinates.floats]
    if fn.unknown_forcing:
        # Of the times at which the orbit is here, this is the nearest to the guess.
        t = t - period * jnp.round((t - fn.t0) / jnp.where(found, period, 1))
    return Orbit(
        y=y,
        t=t,
        patch=patch,
        period=period,
        multipliers=multipliers,
        monodromy=monodromy(
            at.jacobians.end[floats, floats], velocity, at.jacobians.period[floats]
        ),
        stable=found & is_stable(multipliers, fn.rtol),
        least_returns=at.least_returns,
        result=RESULTS.where(found, RESULTS.successful, RESULTS.not_converged),
        names=fn.atlas.names,
        state_names=fn.atlas.state_names,
        advance=fn.coordinates.advance(at.outputs.advance),
        _cyclic=fn.cyclic,
    )


def _multipliers(fn: ReturnMap, jacobians: Outputs, found: Array) -> Complex[Array, " m"]:
    """The eigenvalues of the reduced Jacobian, less the zeros that stand for trivial ones."""
    unknowns = fn.timed + fn.coordinates.returning_floats
    # A map that takes the whole state onto a section has a zero in the place of the trivial 1.
    trivial = int(fn.timing.surface or fn.timing.clocked) + len(jacobians.conserved)
    trivial += fn.atlas._surplus
    return sorted_eigenvalues(reduced_jacobian(fn, jacobians, found))[: max(unknowns - trivial, 0)]


def reduced_jacobian(fn: ReturnMap, jacobians: Outputs, found: Array) -> Float[Array, "x x"]:
    """The Jacobian of the return map, with the eigenvalue 0 in the place of each trivial 1.

    Those belong to cyclic coordinates, a time that the orbit does not feel, and conserved
    quantities.
    """
    jacobian = jacobians.end
    normals = jacobians.conserved
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    if any(fn.cyclic):
        jacobian = jacobian.at[fn.cyclic_places].set(0)
    if fn.unknown_forcing:
        jacobian = jnp.where(feels_time(jacobian), jacobian, jacobian.at[0, 0].set(0))
    if len(normals):
        # Only perturbations that keep the conserved quantities count, so project onto those.
        normals = jnp.where(found, normals, identity[: len(normals)])
        jacobian = jacobian @ (identity - jnp.linalg.pinv(normals) @ normals)
    return jacobian


def feels_time(jacobian: Float[Array, "x x"]) -> Bool[Array, ""]:
    """Whether a later start does more than delay the return. The time is the first unknown.

    A system whose functions read the time may have orbits that do not depend on it.
    """
    effect = jacobian[:, 0].at[0].add(-1)
    return jnp.any(jnp.abs(effect) > _UNFORCED * jnp.finfo(jacobian.dtype).eps)
