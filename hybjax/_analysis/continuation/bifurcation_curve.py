"""Following a bifurcation as two parameters change.

A smooth bifurcation adds one equation to those of the orbit, from `conditions`, which leaves a
curve again. A grazing has no such equation, and is followed as an `Edge`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.boundary import Level
from ..._atlas.section import Section
from ..._engine import DEFAULT, Integrator, float_type
from ..arguments import check_orbit_problem, orbit_integrator
from ..orbits.coordinates import cyclic_elements
from ..orbits.return_map import Options, ReturnMap
from .bifurcation import LocatedBifurcation
from .border import grazing_at
from .branch import Bifurcation, BifurcationCurve, Reason
from .conditions import CONDITIONS
from .continuation import as_bifurcation, check_bifurcation, check_call, check_range, stacked
from .corrector import CurvePoint
from .curve import Curve
from .doubling import halves_meet, is_merging
from .edge import Edge
from .grazing import Grazing
from .stepping import CurveFollower

# The first point may be this far from the given bifurcation, as after rounding `start`.
_NEAR = 0.02

_NOT_THERE = (
    "There is no such {} at args_at({:.8g}, {:.8g}). The bifurcation must come from a continuation "
    "in the first parameter with the second at `start`, with the same section and options."
)


def bifurcation_curve(
    atlas: Atlas,
    section: Section,
    bifurcation: Bifurcation,
    args_at: Callable[[Any, Any], Any],
    start: ArrayLike,
    stop: ArrayLike,
    *,
    returns: int | None = None,
    forcing_period: Level | None = None,
    conserved: Callable | None = None,
    cyclic: PyTree | None = None,
    max_step: float | None = None,
    max_points: int = 1000,
    integrator: Integrator = DEFAULT,
) -> BifurcationCurve:
    """Follows a bifurcation of any kind through the plane of two parameters. Host-side.

    The curve goes round its turning points. It ends where the second parameter leaves the range
    from `start` to `stop`, or where the bifurcation ceases to exist. Nothing is raised then: the
    curve keeps its points, and its `reason` says what happened.

    Args:
        atlas: the system.
        section: the section of the continuation that found the bifurcation.
        bifurcation: from a continuation in the first parameter, with the second at `start`.
        args_at: gives the `args` for `(first, second)`. JAX traces it, and a new function
            compiles again.
        start: the second parameter's first value.
        stop: the value to head for, above or below `start`.
        returns: how many times the orbit crosses the section. By default its `least_returns`.
        forcing_period: as for `continuation`.
        conserved: as for `continuation`.
        cyclic: as for `continuation`. By default, that of the bifurcation's branch.
        max_step: the longest step in the second parameter, by default a fortieth of the range.
        max_points: the curve ends once it has this many points.
        integrator: as for `periodic_orbit`.

    Returns:
        A `BifurcationCurve`.

    Example:
        ```python
        import hybjax as hj

        m = hj.models.hopper()
        args_at = lambda tau, gamma=2.33: m.args._replace(tau=tau, gamma=gamma)
        (onset,) = hj.continuation(m.atlas, m.section, m.y0, args_at, 41.86, 68.5).bifurcations
        curve = hj.bifurcation_curve(m.atlas, m.section, onset, args_at, 2.33, 2.0)
        print(f"{curve.first[-1]:.1f} {curve.reason}")  # 52.3 reached_stop
        ```
    """
    orbit, returns = check_bifurcation(bifurcation, returns)
    check_orbit_problem(atlas, section, returns, forcing_period, conserved)
    inputs = atlas, section, bifurcation, start, stop
    check_call("bifurcation_curve", inputs, args_at, 2, max_points)
    start, stop, max_step = check_range(start, stop, max_step)

    if bifurcation.border is not None and bifurcation.patch is None:
        raise ValueError(
            "This border collision is at a kink inside a function, as from `jnp.where`. To follow "
            "it, make the cases two patches, or two transitions with a `when`."
        )

    parameters = float(bifurcation.parameter), start
    args = args_at(*jnp.asarray(parameters, float_type(orbit.y)))
    marks = orbit._cyclic if cyclic is None else cyclic_elements(cyclic, orbit.y)
    integrator = orbit_integrator(integrator, orbit.y)
    options = Options(forcing_period, conserved, integrator, returns, marks)
    fn = ReturnMap.of(atlas, section, orbit.t, orbit.y, args, options)
    spans = _first_span(bifurcation), abs(stop - start)
    condition = CONDITIONS.get(bifurcation.kind)
    if condition is None:
        curve = Edge(fn, args_at, *spans)
        follower_type = _GrazingFollower
    else:
        curve = Curve(fn, args_at, *spans, condition=condition)
        follower_type = _BifurcationFollower
    z = np.append(curve.guess, parameters)
    first = _first_point(curve, z, bifurcation, np.sign(stop - start))
    if first is None:
        raise ValueError(_NOT_THERE.format(bifurcation.kind, *parameters))

    follower = follower_type(curve, first, stop, max_step)
    reason = follower.run(max_points)
    beginning = as_bifurcation(curve, first)
    end = as_bifurcation(curve, follower.bifurcations[0]) if follower.bifurcations else None
    (firsts, seconds), orbits = stacked(curve, follower.points)
    return jax.device_put(BifurcationCurve(firsts, seconds, orbits, beginning, end, reason))


def _first_span(bifurcation: Bifurcation) -> float:
    """The first parameter has no range here, so its value or its branch's range gives its size."""
    branch_range = 0.0 if bifurcation._span is None else float(bifurcation._span)
    size = max(abs(float(bifurcation.parameter)), branch_range)
    return 1.0 if size == 0 else size


def _first_point(
    curve: Curve, z: np.ndarray, given: Bifurcation, sense: float
) -> LocatedBifurcation | None:
    """The given bifurcation as a point of the curve, if it is one."""
    patch = given.orbit.patch
    grazing = None
    curve.calibrate(z, patch, float(given.orbit.period))
    if isinstance(curve, Edge):
        point = curve.begin(z, given, sense)
        grazing = None if point is None else grazing_at(curve, point, curve.outward)
        if grazing is None:
            return None
    else:
        point = curve.correct_at_parameter(z, sense * curve.along_parameter, patch)
    if point is None or curve.length(point.z - z) > _NEAR:
        return None
    if point.moduli.shape != given.orbit.multipliers.shape:
        return None  # A multiplier 1 that was left out would pass for a fold everywhere.
    curve.widen_metric(point)
    return LocatedBifurcation(given.kind, point, grazing)


class _BifurcationFollower(CurveFollower):
    """Follows a curve of bifurcations. It goes on past a second multiplier on the unit circle.

    A step past an end of the curve counts as a failure, so the steps close in on that end.
    """

    def __init__(self, curve: Curve, first: LocatedBifurcation, stop: float, max_step: float):
        super().__init__(curve, first.point, stop, max_step)
        self.first = first

    def _switch_branch(self) -> Reason | None:
        return None

    def _hides_no_bifurcation(self, there: CurvePoint) -> bool:
        return True

    def _accepts(self, there: CurvePoint, predicted: np.ndarray) -> bool:
        return super()._accepts(there, predicted) and not self._ends_before(there)

    def _ends_before(self, there: CurvePoint) -> bool:
        """Whether the curve ends on the way to `there`, although the equations still hold."""
        if self.first.kind == "neimark_sacker" and _critical(there).imag == 0:
            return True  # The condition also holds on a curve of neutral saddles.
        return halves_meet(self.curve, self.here, there)

    def _advance(self, here: CurvePoint, there: CurvePoint) -> Reason | None:
        return self._reach(here, there)

    def _obstacle(self) -> Reason | None:
        here = self.here
        if is_merging(self.curve, here):
            self._record(LocatedBifurcation("period_doubling", here))
            return "merged"
        if self.first.kind == "neimark_sacker":
            critical = _critical(here)
            # The pair's angle goes as the square root of the distance from where it is real.
            if critical.imag**2 < self.curve.short_step:
                self._record(
                    LocatedBifurcation("fold" if critical.real > 0 else "period_doubling", here)
                )
                return "resonance"
        return super()._obstacle()

    def _past_grazing(self) -> Reason | None:
        """A grazing ends the curve: beyond it the multipliers jump or have an unbounded slope."""
        return "grazing"


class _GrazingFollower(_BifurcationFollower):
    """Follows a curve of grazings for as long as they are of one boundary and one kind."""

    curve: Edge
    # The last point of the edge that was at another boundary, or of another kind.
    beyond: LocatedBifurcation | None = None

    @property
    def shortest_step(self) -> float:
        """Borders that are nearer together than this are not told apart."""
        return self.curve.distinct

    def _ends_before(self, there: CurvePoint) -> bool:
        grazing = grazing_at(self.curve, there, self.curve.outward)
        if grazing == self.first.grazing:
            return super()._ends_before(there)
        self.beyond = LocatedBifurcation("grazing", there, grazing)
        return True

    def _move(self, there: CurvePoint) -> Reason | None:
        self.curve.move_anchor(there)
        return super()._move(there)

    def _grazing(self) -> Grazing | None:
        """The border that the edge turns into, or else the one that it meets at a corner."""
        curve = self.curve
        beyond = self.beyond
        if beyond is not None and beyond.grazing is not None:
            distance = curve.length(beyond.point.z - self.here.z)
            if distance < curve.short_step:
                return beyond.grazing
        corner = curve.corner_near(self.here)
        return None if corner is None else grazing_at(curve, corner, self.here.tangent)


def _critical(point: CurvePoint) -> complex:
    """One of the two multipliers whose product is nearest to 1."""
    multipliers = point.multipliers
    i, j = np.triu_indices(len(multipliers), 1)
    pair = np.argmin(np.abs(multipliers[i] * multipliers[j] - 1))
    return complex(multipliers[i[pair]])
