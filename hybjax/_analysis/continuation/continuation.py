"""Following a periodic orbit as a parameter changes."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import Level
from ..._atlas.checks import accepts
from ..._atlas.section import Section
from ..._atlas.state import is_key
from ..._engine import (
    DEFAULT,
    Integrator,
    PatchChoice,
    as_state,
    check_time,
    float_type,
    patch_index,
)
from ..._internals import is_concrete
from ..arguments import as_count, check_orbit_problem, orbit_integrator
from ..orbits.coordinates import Flattened, cyclic_elements
from ..orbits.result import Orbit
from ..orbits.return_map import Options, ReturnMap
from .bifurcation import LocatedBifurcation
from .branch import Bifurcation, Branch
from .corrector import CurvePoint
from .curve import Curve
from .stepping import CurveFollower

# By default the range takes at least this many steps, enough for a smooth plot.
_LEAST_STEPS = 40


def continuation(
    atlas: Atlas,
    section: Section,
    y0: PyTree[ArrayLike],
    args_at: Callable[[Any], Any],
    start: ArrayLike,
    stop: ArrayLike,
    *,
    returns: int = 1,
    patch: PatchChoice = None,
    t0: ArrayLike = 0.0,
    forcing_period: Level | None = None,
    conserved: Callable | None = None,
    cyclic: PyTree | None = None,
    max_step: float | None = None,
    max_points: int = 1000,
    integrator: Integrator = DEFAULT,
) -> Branch:
    """Follows a periodic orbit as a parameter changes, and locates its bifurcations. Host-side.

    The method is pseudo-arclength continuation, so the branch goes round folds. It ends where
    it leaves the range from `start` to `stop`, or where the orbit ceases to exist. Nothing is
    raised then: the branch keeps its points, and its `reason` says what happened.

    A start at a period doubling with twice its `returns` switches branches, as `doubled_branch`
    does.

    Args:
        atlas: the system.
        section: a section that the orbits cross.
        y0: a guess at the orbit for `start`, as for `periodic_orbit`.
        args_at: gives the `args` for a value of the parameter. JAX traces it, and a new
            function compiles again.
        start: the parameter's first value.
        stop: the value to head for, above or below `start`.
        returns: how many times the orbit crosses the section before it closes.
        patch: the patch of `y0`.
        t0: the time of `y0`.
        forcing_period: as for `periodic_orbit`.
        conserved: as for `periodic_orbit`. The parameter may be the wanted value.
        cyclic: as for `periodic_orbit`. Each orbit then has its `advance`.
        max_step: the longest step in the parameter, by default a fortieth of the range. Two
            bifurcations that undo each other within one step are not seen.
        max_points: the branch ends once it has this many points.
        integrator: as for `periodic_orbit`.

    Returns:
        A `Branch`. It has no points if there is no orbit at `start`.

    Example:
        ```python
        import hybjax as hj

        hopper = hj.models.hopper()
        args_at = lambda tau: hopper.args._replace(tau=tau)
        gaits = hj.continuation(hopper.atlas, hopper.section, hopper.y0, args_at, 41.86, 68.5)
        (onset,) = gaits.bifurcations
        print(f"{onset.kind} at {onset.parameter:.2f}")  # period_doubling at 59.03
        ```
    """
    check_orbit_problem(atlas, section, returns, forcing_period, conserved)
    check_call("continuation", (atlas, section, y0, start, stop, t0), args_at, 1, max_points)
    start, stop, max_step = check_range(start, stop, max_step)

    t0 = check_time(t0, "t0")
    integrator = orbit_integrator(integrator, y0)
    args = args_at(jnp.asarray(start, float_type(y0)))
    marks = cyclic_elements(cyclic, as_state(y0))
    options = Options(forcing_period, conserved, integrator, int(returns), marks)
    fn = ReturnMap.of(atlas, section, t0, y0, args, options)
    curve = Curve(fn, args_at, abs(stop - start))
    found, first = curve.search(start, patch_index(atlas, patch))
    if not found:
        # The failed point gives the shapes of a branch with no points.
        (values,), orbits = jax.tree.map(lambda x: x[:0], stacked(curve, [first]))
        return jax.device_put(Branch(values, orbits, (), "no_orbit"))
    curve.widen_metric(first)
    first = curve.oriented(first, (stop - start) * curve.along_parameter)
    follower = CurveFollower(curve, first, stop, max_step)
    reason = follower.run(max_points)
    (values,), orbits = stacked(curve, follower.points)
    passed = tuple(as_bifurcation(curve, located) for located in follower.bifurcations)
    return jax.device_put(Branch(values, orbits, passed, reason))


def doubled_branch(
    atlas: Atlas,
    section: Section,
    bifurcation: Bifurcation,
    args_at: Callable[[Any], Any],
    stop: ArrayLike,
    **options: Any,
) -> Branch:
    """Follows the orbits of twice the period that are born at a period doubling. Host-side.

    A subcritical doubling sends its branch away from `stop`, and it is followed as far in that
    direction as `stop` is in the other.

    Args:
        atlas: the system.
        section: the section of the branch that has the doubling.
        bifurcation: a `"period_doubling"` of that branch, which may itself be a doubled one.
        args_at: as for that branch.
        stop: the value of the parameter to head for.
        **options: those of `continuation`, apart from `returns`, `patch` and `t0`. `cyclic` is
            by default that of the branch.

    Returns:
        A `Branch` that starts at the doubling. Its orbits have twice the returns.

    Example:
        ```python
        import hybjax as hj

        m = hj.models.hopper()
        args_at = lambda tau: m.args._replace(tau=tau)
        (onset,) = hj.continuation(m.atlas, m.section, m.y0, args_at, 41.86, 68.5).bifurcations
        limps = hj.doubled_branch(m.atlas, m.section, onset, args_at, 68.5)
        print(f"{limps.y[-1, 0]:.2f}")  # 2.40
        ```
    """
    orbit, returns = check_bifurcation(bifurcation, None)
    if bifurcation.kind != "period_doubling":
        raise ValueError(f"A doubled branch starts at a period_doubling, not a {bifurcation.kind}.")
    options = {"cyclic": Flattened(orbit._cyclic)} | options
    branch = continuation(
        atlas,
        section,
        orbit.y,
        args_at,
        bifurcation.parameter,
        stop,
        returns=2 * returns,
        patch=orbit.patch,
        t0=orbit.t,
        **options,
    )
    if len(branch.parameter) > 1 and branch.orbits.least_returns[1] != 2 * returns:
        raise ValueError(
            f"No doubled orbit was found beside args_at({bifurcation.parameter:.8g}). Pass the "
            "section, `args_at` and options of the branch that has this bifurcation. If they are "
            "those, the doubling is degenerate or next to a grazing: try tighter tolerances."
        )
    return branch


def stacked(curve: Curve, points: list[CurvePoint]) -> tuple[list[Any], Orbit]:
    """Each parameter's values, and the orbits with a leading axis."""
    values = np.array([point.z[curve.state.stop :] for point in points], curve.guess.dtype)
    orbits = jax.tree.map(_stack, *(point.orbit for point in points))
    return list(values.T), orbits


def _stack(*leaves: Any) -> np.ndarray | Array:
    """Stacks on the host, but for random keys, which NumPy cannot hold."""
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack(leaves)


def as_bifurcation(curve: Curve, found: LocatedBifurcation) -> Bifurcation:
    """The bifurcation as the user sees it, at the value of the first parameter."""
    first = curve.state.stop
    parameter = curve.cast(found.point.z[first])
    span = curve.cast(curve.scale[first])
    names = {} if found.grazing is None else found.grazing._asdict()
    return Bifurcation(parameter, found.point.orbit, found.kind, **names, _span=span)


def check_bifurcation(bifurcation: Any, returns: Any) -> tuple[Orbit, int]:
    """Checks a bifurcation to be followed. Returns its orbit, and how many returns to use."""
    if not isinstance(bifurcation, Bifurcation):
        raise TypeError(
            "`bifurcation` must be an hj.Bifurcation, one of a branch's `bifurcations`, not "
            f"{type(bifurcation).__name__}."
        )
    _check_on_host("A bifurcation is followed", bifurcation)
    least = int(bifurcation.orbit.least_returns)
    returns = least if returns is None else as_count(returns, "returns", 1)
    if bifurcation.kind == "period_doubling":
        # An orbit that is run twice has the square of its multiplier, and so hides a -1.
        returns = least
    return bifurcation.orbit, returns


def _check_on_host(subject: str, inputs: Any) -> None:
    if not all(is_concrete(x) for x in jax.tree.leaves(inputs)):
        raise TypeError(
            f"{subject} on the host, so it cannot be inside jit, vmap or grad. "
            "hj.periodic_orbit can."
        )


def check_call(name: str, inputs: tuple, args_at: Any, parameters: int, max_points: Any) -> None:
    """Checks the call of `hj.<name>`, whose `args_at` has to take so many `parameters`."""
    _check_on_host(f"hj.{name} runs", inputs)
    if not callable(args_at) or not accepts(args_at, parameters):
        given = "a parameter value" if parameters == 1 else "two parameters, (first, second)"
        raise TypeError(f"`args_at` must be a function that gives `args` for {given}.")
    if not isinstance(max_points, numbers.Integral) or int(max_points) < 1:
        raise ValueError(f"`max_points` must be a positive integer, not {max_points!r}.")


def check_range(start: Any, stop: Any, max_step: Any) -> tuple[float, float, float]:
    """The three as floats, with the default for `max_step`."""
    start = _number(start, "start")
    stop = _number(stop, "stop")
    span = abs(stop - start)
    if span == 0:
        raise ValueError("`start` and `stop` are equal. For one value use hj.periodic_orbit.")
    max_step = span / _LEAST_STEPS if max_step is None else _number(max_step, "max_step")
    if max_step <= 0:
        raise ValueError(f"`max_step` must be positive, not {max_step}.")
    return start, stop, max_step


def _number(value: Any, name: str) -> float:
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not math.isfinite(array):
        raise ValueError(f"`{name}` must be one finite number, not {value!r}.")
    return float(array)
