"""Periodic orbits by multiple shooting."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._atlas.atlas import Atlas, Patch, place_of
from ..._atlas.boundary import Deadline, Level
from ..._atlas.parallel import refuse_parts
from ..._atlas.section import Section
from ..._atlas.transition import branches
from ..._compile import compiled
from ..._engine import DEFAULT, RESULTS, Integrator, Solution, jit, raise_unless_ok
from ..._numerics.derivatives import explicit, frozen, known
from ..._numerics.newton import find_root
from ..arguments import as_count, check_orbit_problem, orbit_integrator
from ..orbits.coordinates import Coordinates, cyclic_elements
from ..orbits.result import Orbit, is_stable, least_returns
from ..orbits.timing import timing_of
from . import check, floquet
from .mesh import cut
from .problem import ShootingProblem
from .segment import Arrival, Node, Plan

# A trial point that runs into a singularity should cost little.
_SEGMENT_STEPS = 2**14

# What the error says for each of the `_checks` that fails.
_CAUSES = (
    "the guess does not come back to the section often enough to make a cycle",
    "the cycle has {needed} epochs and crossings, and needs at least as many segments",
    "a segment of the guess cannot be run with these args: it leaves the chart, blows up or "
    "takes too many steps. Try more segments",
    "the segments could not be joined up. Mark as `cyclic` what is not meant to return",
    "the motion or the section depends on a coordinate that is marked as `cyclic`",
    "the iteration closed in on an equilibrium or on a cycle that takes no time",
    "the cycle closes, but the next would differ: the forcing does not repeat with it, or a timer "
    "is still running",
    "the segments join up, but the path is no motion of the system: in patch number {patch} it "
    "passes through a boundary, runs backwards or misses its event. Any orbit here has other "
    "events than the guess",
)


def multiple_shooting(
    atlas: Atlas,
    section: Section,
    guess: Solution,
    args: Any = None,
    *,
    returns: int = 1,
    segments: int = 16,
    forcing_period: Level | None = None,
    cyclic: PyTree | None = None,
    integrator: Integrator = DEFAULT,
    throw: bool = True,
) -> Orbit:
    """Finds a periodic orbit that is too unstable for `periodic_orbit`, from a trajectory near it.

    The cycle of `guess` that comes nearest to closing is cut at its events, and its epochs are cut
    further. Newton's method moves the starts and durations of all these segments together,
    running them as one batch. The answer has the events of that cycle, and is then checked against
    every other boundary. It is differentiable as `periodic_orbit`'s is.

    Args:
        atlas: the system.
        section: a section that the orbit crosses. The orbit's `y` lies on it.
        guess: a solution from `simulate(..., dense=True)` that makes one cycle or more, up to a
            few hundred. Its start counts as a crossing if that is needed to make one. It may
            come from other `args`, or from another atlas with the same patches and boundaries.
        args: passed to the system's functions.
        returns: how many times the orbit crosses the section before it closes.
        segments: how many segments in all, at least one for each event and crossing of the cycle.
            Perturbations should grow by no more than about a hundred times in each.
        forcing_period: the period of the forcing, a number or a function `(t, y, args)`. A
            forced system needs it unless the section is stroboscopic.
        cyclic: as for `periodic_orbit`.
        integrator: how to integrate each segment. Its tolerances are also those of the search.
            In float64 they default to `rtol=1e-10` and `atol=1e-12`. `max_steps` is for one
            segment, 16384 by default.
        throw: whether to raise if no orbit is found, or only to say so in `result`.

    Returns:
        An `Orbit`. Its result is `successful` or `not_converged`.

    Example:
        ```python
        import hybjax as hj

        m = hj.models.hopper()
        hops = hj.simulate(m.atlas, 0.0, 5.0, m.y0, m.args, dense=True)
        gait = hj.multiple_shooting(m.atlas, m.section, hops, m.args._replace(tau=68.5))
        print(f"{gait.y[0]:.3f} {gait.multipliers[0].real:.2f}")  # 1.730 -1.11
        ```
    """
    check_orbit_problem(atlas, section, returns, forcing_period)
    _check_guess(guess, atlas)
    segments = as_count(segments, "segments", 1, "the pieces of the orbit")
    marks = cyclic_elements(cyclic, guess.y)
    integrator = orbit_integrator(integrator, guess.y)
    if integrator.max_steps is None:
        integrator = dataclasses.replace(integrator, max_steps=_SEGMENT_STEPS)
    orbit, facts = _find(
        atlas, section, guess, args, forcing_period, integrator, marks, int(returns), segments
    )
    return raise_unless_ok(orbit, orbit.result, _explain, *facts) if throw else orbit


def _check_guess(guess: Any, atlas: Atlas) -> None:
    refuse_parts(atlas, "hj.multiple_shooting", "Use hj.periodic_orbit.")
    if not isinstance(guess, Solution):
        raise TypeError(
            "`guess` must be a trajectory from hj.simulate(..., dense=True), not "
            f"{type(guess).__name__}. To start from one point, use hj.periodic_orbit."
        )
    if jnp.ndim(guess.t):
        raise ValueError("`guess` is a batch of solutions. Map over it with jax.vmap.")
    if guess._interpolant is None or guess.events.t is None:
        raise ValueError("`guess` must be simulated with dense=True, and without record=False.")
    if (guess.names, guess.boundary_names) != (atlas.names, atlas._boundary_names()):
        raise ValueError("`guess` comes from an atlas with other patches or boundaries.")
    for name, patch in atlas.patches.items():
        if _has_timer_across_epochs(name, patch):
            raise NotImplementedError(
                f"{place_of(name)} has a timer with since='patch' and a transition to itself, but "
                "a segment knows only its own epoch. Use hj.periodic_orbit."
            )


def _has_timer_across_epochs(name: str, patch: Patch) -> bool:
    """Whether the patch can enter itself while a timer with since="patch" goes on running."""
    ways = [way for b in patch.boundaries.values() for way in branches(b.transition)]
    loops = any(getattr(way, "to", None) == name for way in ways)
    return loops and any(isinstance(b.fn, Deadline) for b in patch.boundaries.values())


def _explain(cause: Any, needed: Any, patch: Any) -> str:
    return f"({_CAUSES[int(cause)].format(needed=needed, patch=patch)})"


@jit
def _find(
    atlas: Atlas,
    section: Section,
    guess: Solution,
    args: Any,
    forcing_period: Any,
    integrator: Integrator,
    marks: tuple[bool, ...],
    returns: int,
    segments: int,
) -> tuple[Orbit, tuple]:
    """The orbit, and the arguments of `_explain`."""
    guess = frozen(guess)
    timing = timing_of(atlas, section, guess.t, guess.y, args)
    if timing.forced and not timing.clocked and forcing_period is None:
        raise ValueError(
            "The system depends on the time, so give `forcing_period`, or use hj.Section.every."
        )
    coordinates = Coordinates(guess.y, marks)
    mesh = frozen(cut(atlas, section, guess, coordinates, args, returns, segments))
    problem = ShootingProblem(
        atlas, section, args, forcing_period, integrator, coordinates, mesh, timing
    )
    z, joined, (arrivals, jacobians) = find_root(
        problem.residual, problem.linearise, problem.guess, problem.rtol, integrator.backend
    )
    jacobians = known(jacobians, explicit(lambda: problem.shoot_with_jacobians(z)[1]))
    rates = _field_at_nodes(problem, z)
    constant, root = frozen((problem, z))  # The checks need no derivatives.
    passed, admissible = _checks(constant, root, joined, arrivals, jacobians, rates, returns)
    found = jnp.all(passed)
    z = jnp.where(found, z, problem.guess)
    velocity = jnp.where(found, rates[0], 0)
    orbit = _orbit(problem, z, jacobians, velocity, found, returns)
    cause = jnp.argmin(passed)
    failing_patch = mesh.patch[jnp.argmin(admissible)]
    return orbit, (cause, mesh.needed, failing_patch)


def _field_at_nodes(problem: ShootingProblem, z: Array) -> Array:
    def field(plan: Plan, node: Node) -> Array:
        return problem.velocity(plan, node, node.t, node.x)

    nodes, _ = problem.nodes(z)
    return jax.vmap(compiled(field, problem.integrator.backend))(problem.plans, nodes)


def _checks(
    problem: ShootingProblem,
    z: Array,
    joined: Array,
    arrivals: Arrival,
    jacobians: Array,
    rates: Array,
    returns: int,
) -> tuple[Bool[Array, " causes"], Bool[Array, " segments"]]:
    """Which checks pass, in the order of `_CAUSES`, and which segments are admissible."""
    mesh = problem.mesh
    backend = problem.integrator.backend
    admissible = compiled(lambda: check.is_admissible(problem, z, arrivals), backend)()
    passed = [
        mesh.cycles > 0,
        mesh.needed <= len(mesh.x),
        jnp.all(arrivals.ok),
        joined,
        ~floquet.is_coupled(problem, z, frozen(jacobians)),
        compiled(lambda: check.is_nontrivial(problem, z, rates), backend)(),
        check.repeats(problem, z, arrivals, returns),
        jnp.all(admissible),
    ]
    return jnp.array(passed), admissible


def _orbit(
    problem: ShootingProblem,
    z: Array,
    jacobians: Array,
    velocity: Array,
    found: Array,
    returns: int,
) -> Orbit:
    """The result. `velocity` is the field at the first node."""
    nodes, durations = problem.nodes(z)
    # A failed search may end in NaN, which must reach neither the result nor a gradient.
    jacobians = jnp.where(found, jacobians, 1)
    maps = jnp.where(found, floquet.node_maps(problem, jacobians), 0)
    multipliers = floquet.multipliers(problem, z, maps)
    coordinates = problem.coordinates
    advance = None
    if coordinates.marks:
        last_segment = jax.tree.map(lambda rows: rows[-1], (problem.plans, nodes, durations))
        change = problem.shoot(*last_segment).end.after - nodes.x[0]
        advance = coordinates.advance(jnp.where(found, change, 0))
    return Orbit(
        y=problem.state(nodes.x[0]),
        t=nodes.t[0],
        patch=problem.mesh.patch[0],
        period=jnp.where(found, jnp.sum(durations), 0),
        multipliers=multipliers,
        monodromy=floquet.monodromy_matrix(problem, z, maps, velocity),
        stable=found & is_stable(multipliers, problem.rtol),
        least_returns=jnp.where(found, _least_returns(problem, z, returns), 0),
        result=RESULTS.where(found, RESULTS.successful, RESULTS.not_converged),
        names=problem.atlas.names,
        state_names=problem.atlas.state_names,
        advance=advance,
        _cyclic=coordinates.marks,
    )


def _least_returns(problem: ShootingProblem, z: Array, returns: int) -> Array:
    """Compares the crossings by their state, the time since the last, and their patch."""
    times, x = problem.unpack(z)
    scales = problem.scales(z)
    ends = jnp.nonzero(problem.mesh.crossing, size=returns)[0] + 1
    durations = jnp.diff(times[ends], prepend=times[:1]) / scales.time
    after = ends % len(x)
    states = problem.coordinates.replace_cyclic(x[after]) / scales.state[None]
    rows = jnp.column_stack([states, durations, problem.mesh.patch[after]])
    return least_returns(rows, problem.rtol)
