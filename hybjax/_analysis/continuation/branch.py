"""What a continuation returns."""

from typing import Literal

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._engine import RESULTS, has_values, is_ok
from ..orbits.result import Orbit

Kind = Literal["period_doubling", "fold", "neimark_sacker", "grazing"]
Border = Literal[
    "impact",
    "border_collision",
    "grazing_sliding",
    "crossing_sliding",
    "switching_sliding",
    "adding_sliding",
]
Reason = Literal[
    "reached_stop",
    "turned_back",
    "grazing",
    "merged",
    "resonance",
    "degenerate",
    "no_orbit",
    "stalled",
    "max_points",
]

# The `result` and the `message` for each reason.
_ENDINGS = {
    "reached_stop": (RESULTS.successful, "The branch reached `stop`."),
    "turned_back": (
        RESULTS.stopped,
        "The branch turned and left the range on the side of `start`.",
    ),
    "grazing": (
        RESULTS.stopped,
        "The orbit gains or loses an event, and no orbit like it was found beyond.",
    ),
    "merged": (RESULTS.stopped, "The orbit merged with one of half its period."),
    "resonance": (
        RESULTS.stopped,
        "The complex pair became real, on a curve of folds or of period doublings.",
    ),
    "degenerate": (
        RESULTS.stopped,
        "The orbit shrinks to an equilibrium, or its period tends to zero or to infinity.",
    ),
    "no_orbit": (
        RESULTS.not_converged,
        "No orbit was found at `start`. hj.periodic_orbit, given the same guess, says why.",
    ),
    "stalled": (
        RESULTS.not_converged,
        "No further orbit was found, however short the step. The orbit may be leaving the "
        "section or the chart: try another section, or tighter tolerances.",
    ),
    "max_points": (RESULTS.max_steps_reached, "The budget of points ran out: raise `max_points`."),
}


class Bifurcation(eqx.Module):
    """A point of a branch at which the orbit changes its character.

    Attributes:
        parameter: where it happens.
        orbit: the orbit there.
        kind: `"period_doubling"` (a multiplier passes -1), `"fold"` (one passes 1 and the
            branch turns), `"neimark_sacker"` (a complex pair crosses the unit circle) or
            `"grazing"` (the orbit gains or loses an event).
        patch, boundary: the names of the boundary whose event a grazing adds or removes, and of
            its patch. `boundary` is None if the orbit runs into a failure that is at no boundary,
            such as the edge of a chart. Both are None if a multiplier leaps across the unit circle
            at a kink inside a function. For the other kinds they and `border` are None.
        border: what a grazing is. `"impact"`: the orbit touches a boundary whose reset makes the
            state jump. `"grazing_sliding"`: it touches a surface on which it can slide.
            `"crossing_sliding"`: a crossing of such a surface turns into a short slide.
            `"switching_sliding"`: a slide comes to start with a short trip to the far side.
            `"adding_sliding"`: a slide breaks in two. `"border_collision"`: any other change.
    """

    parameter: Float[Array, ""]
    orbit: Orbit
    kind: Kind = eqx.field(static=True)
    patch: str | None = eqx.field(default=None, static=True)
    boundary: str | None = eqx.field(default=None, static=True)
    border: Border | None = eqx.field(default=None, static=True)
    # The range of the continuation that found it, which tells the parameter's size even at zero.
    _span: Float[Array, ""] | None = None

    def __repr__(self) -> str:
        if not has_values(self.parameter):
            return super().__repr__()
        return f"Bifurcation: {describe(self)}"


def describe(point: Bifurcation) -> str:
    text = f"{point.kind} at {point.parameter:.8g}"
    if point.patch is None:
        return text if point.border is None else f"{text}: {point.border} inside a function"
    return f"{text}: {point.border} in patch {point.patch!r}, boundary {point.boundary!r}"


class Branch(eqx.Module):
    """A curve of periodic orbits, in the order in which it was followed.

    Attributes:
        parameter: the parameter's value at each point.
        orbits: an `Orbit` whose arrays have a leading axis, an entry for each point. Its `y`,
            `period`, `multipliers` and `stable` are also attributes of the branch.
        bifurcations: those passed, in order. Each is a point of the branch too.
        reason: why the branch ends. `message` says it in a sentence.
    """

    parameter: Float[Array, " points"]
    orbits: Orbit
    bifurcations: tuple[Bifurcation, ...]
    reason: Reason = eqx.field(static=True)

    @property
    def y(self) -> PyTree[Array]:
        """Each orbit's point on the section."""
        return self.orbits.y

    @property
    def period(self) -> Float[Array, " points"]:
        """Each orbit's period."""
        return self.orbits.period

    @property
    def multipliers(self) -> Complex[Array, "points multipliers"]:
        """Each orbit's multipliers, largest modulus first."""
        return self.orbits.multipliers

    @property
    def stable(self) -> Bool[Array, " points"]:
        """Whether each orbit is stable."""
        return self.orbits.stable

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The atlas's names for the elements of the state."""
        return self.orbits.state_names

    @property
    def result(self) -> RESULTS:
        """`successful` at `stop`, `stopped` where the curve itself ends, or else a failure."""
        result, _ = _ENDINGS[self.reason]
        return result

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether it was followed to `stop` or to an end of its own."""
        return is_ok(self.result)

    @property
    def message(self) -> str:
        """Why it ends."""
        _, message = _ENDINGS[self.reason]
        return message

    def orbit(self, index: int) -> Orbit:
        """The orbit at one point."""
        position = range(len(self.period))[index]
        return jax.tree.map(lambda x: x[position], self.orbits)

    def __repr__(self) -> str:
        if not has_values(self.parameter):
            return super().__repr__()
        head = f"Branch of {len(self.parameter)} orbits"
        if len(self.parameter):
            head += f", from {self.parameter[0]:.8g} to {self.parameter[-1]:.8g}"
        passed = map(describe, self.bifurcations)
        return "\n  ".join([head, *passed, f"{self.reason}: {self.message}"])


class BifurcationCurve(eqx.Module):
    """A curve of bifurcations in the plane of two parameters, in the order followed.

    Attributes:
        first, second: the parameters' values at each point.
        orbits: as for a `Branch`. So are `y`, `period`, `multipliers` and `orbit(index)`.
        start: the bifurcation at the first point. Its `kind`, and for a grazing its `patch`,
            `boundary` and `border`, hold all along the curve.
        end: the other bifurcation at the last point, if the curve ends by meeting one, or None.
            `hj.bifurcation_curve` can follow it on from `second[-1]`.
        reason: why the curve ends. `message` says it in a sentence.
    """

    first: Float[Array, " points"]
    second: Float[Array, " points"]
    orbits: Orbit
    start: Bifurcation
    end: Bifurcation | None
    reason: Reason = eqx.field(static=True)

    y = Branch.y
    period = Branch.period
    multipliers = Branch.multipliers
    stable = Branch.stable
    result = Branch.result
    ok = Branch.ok
    message = Branch.message
    state_names = Branch.state_names
    orbit = vars(Branch)["orbit"]

    @property
    def kind(self) -> Kind:
        """The kind of bifurcation."""
        return self.start.kind

    def __repr__(self) -> str:
        if not has_values(self.first):
            return super().__repr__()
        first = f"({self.first[0]:.8g}, {self.second[0]:.8g})"
        last = f"({self.first[-1]:.8g}, {self.second[-1]:.8g})"
        head = f"Curve of {self.kind}: {len(self.first)} points, from {first} to {last}"
        met = [] if self.end is None else [f"meets {describe(self.end)}"]
        return "\n  ".join([head, *met, f"{self.reason}: {self.message}"])
