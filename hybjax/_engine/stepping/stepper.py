"""One step of a diffrax solver, with a sample from inside it for the event search."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._internals import any_member, outside_any_trace
from ..model.context import Context
from ..model.functions import TracedFunction
from ..model.layout import Vector
from ..model.parts_tracer import AnyTracer
from ..model.system import Mode, System
from .hermite import MIDDLE, cubic_middle
from .implicit import ImplicitTableau, implicit_step
from .integrator import innermost

# The half-width, in steps, of the central difference that gives a stiff solver's own slope.
_SPREAD = 1e-3
# XLA's options for a program that runs once, and is not worth optimising.
_UNOPTIMISED: Any = {"xla_backend_optimization_level": 0}


class Step(NamedTuple):
    """The state's change and its rate at the step's end, the same at `MIDDLE`, and the error."""

    change: Vector
    f: Vector
    middle_change: Vector
    middle_f: Vector
    error: Vector


def misfit_of(step: Step, f: Vector, dt: Array) -> Vector:
    """How far the inner sample is from the cubic through the step's ends, as a rate. It is of the
    third order in `dt` for a smooth field, and about the size of a jump wherever that lies.
    """
    value, slope = cubic_middle(step.change * (1 / dt), f, step.f)
    return abs(step.middle_f - slope) + abs(step.middle_change * (1 / dt) - value)


class _Tableau(NamedTuple):
    """Some rows of a Runge-Kutta method, as arrays: each one's number, its `c` and its `a`."""

    numbers: Any
    nodes: Any
    weights: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Unrolled:
    """An explicit Runge-Kutta method, written out from the solver's tableau.

    Attributes:
        rows, nodes, weights, error_weights: the tableau's `a`, `c`, `b` and `e`.
        last_is_first: whether the last stage is the field at the step's end (FSAL).
        middle: the weights of the stages in the interpolant and its slope at `MIDDLE`, or None to
            use the cubic through the step's ends.
        interpolates: whether the interpolant is accurate enough to give the state at an event.
    """

    rows: Sequence[Sequence[float]]
    nodes: Sequence[float]
    weights: Sequence[float]
    error_weights: Sequence[float]
    last_is_first: bool
    middle: tuple[Sequence[float], Sequence[float]] | None
    interpolates: bool
    stiff = False

    @property
    def has_inner_sample(self) -> bool:
        return self.middle is not None

    def _stages(self, field: Callable, t: Array, y: Vector, f: Vector, dt: Array) -> list[Vector]:
        """`kᵢ - k₁` for each stage after the first, `k₁ = f`. Differences make a constant field
        exact to the last bit.
        """
        stages: list[Vector] = []
        for row, node in zip(self.rows[: len(self.rows) - self.last_is_first], self.nodes):  # noqa: B905
            inner = y + _combine(f, node, stages[:-1], row) * dt
            if stages:  # The newest stage is added last, so the rest of the sum need not wait.
                inner += stages[-1] * (row[len(stages)] * dt)
            stages.append(field(t + node * dt, inner) - f)
        return stages

    def _padded_tableau(self, dtype: Any) -> _Tableau:
        """A row for `k₁`, one for each further stage, and one for the step's end."""
        inner = len(self.rows) - self.last_is_first
        weights = np.zeros((inner + 2, inner + 2), dtype)
        for row, given in zip(weights[1:], [*self.rows[:inner], self.weights], strict=True):
            row[1 : min(len(given), inner + 1)] = given[1 : inner + 1]
        nodes = np.array([0, *self.nodes[:inner], 1], dtype)
        return _Tableau(np.arange(inner + 2, dtype=np.int32), nodes, weights)

    def _change_in_loop(self, field: Callable, t: Array, y: Vector, dt: Array) -> Vector:
        """The change of the state, from one call of the field in the program's text."""
        tableau = self._padded_tableau(y.dtype)
        all_but_end = _Tableau(*(column[:-1] for column in tableau))
        slopes, _ = _slopes_in_loop(field, t, y, dt, all_but_end, jnp.zeros_like(y))
        return _change_to(1, tableau.weights[-1], slopes, dt)

    def _stages_in_loop(
        self, field: Callable, t: Array, y: Vector, f: Vector, dt: Array
    ) -> tuple[list[Vector], Vector, Vector]:
        """Likewise the `_stages`, the change of the state and the field at the step's end."""
        all_but_first = _Tableau(*(column[1:] for column in self._padded_tableau(y.dtype)))
        slopes, changes = _slopes_in_loop(field, t, y, dt, all_but_first, f)
        return list(slopes[1:-1] - slopes[:1]), changes[-1], slopes[-1]

    def advance(self, system: System, mode: Mode, t: Array, y: Vector, dt: Array) -> Vector:
        """The change of the state alone."""

        def change(field: Callable, t: Array, y: Vector, dt: Array) -> Vector:
            if system.atlas.has_long_field:
                return self._change_in_loop(field, t, y, dt)
            f = field(t, y)
            return _combine(f, 1.0, self._stages(field, t, y, f, dt), self.weights) * dt

        return system.with_field(mode, change, t, y, dt)

    def attempt(
        self, system: System, mode: Mode, t: Array, y: Vector, f: Vector, dt: Array, final: Array
    ) -> Step:
        """A step from `(t, y)`, where the field is `f`. Only `Stepwise` needs `final`."""
        field = functools.partial(system.field, mode)
        if system.atlas.has_long_field:
            stages, change, last = self._stages_in_loop(field, t, y, f, dt)
        else:
            stages = self._stages(field, t, y, f, dt)
            change = _combine(f, 1.0, stages, self.weights) * dt
            last = field(t + dt, y + change)
        if self.last_is_first:
            stages.append(last - f)
        error = _combine(f, 0.0, stages, self.error_weights) * dt
        if self.middle is None:
            middle, slope = cubic_middle(change, f * dt, last * dt)
            return Step(change, last, middle, slope / dt, error)
        middle = _combine(f, MIDDLE, stages, self.middle[0]) * dt
        return Step(change, last, middle, _combine(f, 1.0, stages, self.middle[1]), error)


def _slopes_in_loop(
    field: Callable, t: Array, y: Vector, dt: Array, rows: _Tableau, f: Vector
) -> tuple[Array, Array]:
    """The slopes, which are `f` but in these rows, and the change of the state at each row."""

    def stage(slopes: Array, row: _Tableau) -> tuple[Array, Vector]:
        change = _change_to(row.nodes, row.weights, slopes, dt)
        slope = field(t + row.nodes * dt, y + change)
        return lax.dynamic_update_index_in_dim(slopes, slope, row.numbers, 0), change

    return lax.scan(stage, jnp.broadcast_to(f, (rows.weights.shape[1], len(y))), rows)


def _change_to(node: Any, weights: Any, slopes: Array, dt: Array) -> Vector:
    """`_combine` for slopes in an array, times `dt`."""
    differences = slopes - slopes[:1]
    return (slopes[0] * node + (weights[:, None] * differences).sum(0)) * dt


def _combine(first: Vector, total: float, stages: list[Vector], weights: Sequence[float]) -> Vector:
    """`Σ wᵢ kᵢ` as `total k₁ + Σ wᵢ (kᵢ - k₁)`. `stages` holds the differences."""
    terms = [stage * w for stage, w in zip(stages, weights[1:], strict=False) if w]
    if total or not terms:
        terms.append(first if total == 1 else first * total)
    return sum(terms[1:], terms[0])


@dataclasses.dataclass(frozen=True, eq=False)
class Stepwise:
    """Any other solver, one whole step at a time. The inner sample is a shorter step of its own."""

    step: TracedFunction
    stiff: bool
    interpolates = False
    has_inner_sample = True

    def _call(self, system: System, mode: Mode, t: Array, y: Vector, dt: Array) -> tuple:
        """The change of the state and its error, or zeros in patch -1."""
        zero = jnp.zeros_like(y)
        index = jnp.minimum(mode.patch, 0)
        return system.dispatch(index, (self.step,), (mode, t, y, dt), (zero, zero))

    def advance(self, system: System, mode: Mode, t: Array, y: Vector, dt: Array) -> Vector:
        return self._call(system, mode, t, y, dt)[0]

    def attempt(
        self, system: System, mode: Mode, t: Array, y: Vector, f: Vector, dt: Array, final: Array
    ) -> Step:
        """A `final` step may end on an event, whose time's derivative needs an accurate slope
        there. For that a stiff solver takes two more steps: see `_stiff_slope`.
        """
        lengths = np.array([MIDDLE, 1, 1 - _SPREAD, 1 + _SPREAD], system.dtype) * dt

        def reach(i: Array, rows: Array) -> Array:
            change, error = self._call(system, mode, t, y, lengths[i])
            slope = system.field(mode, t + lengths[i], y + change)
            return lax.dynamic_update_index_in_dim(rows, jnp.stack([change, slope, error]), i, 0)

        count = jnp.where(self.stiff & any_member(final), jnp.int32(4), 2)
        rows = lax.fori_loop(jnp.int32(0), count, reach, jnp.zeros((4, 3, len(y)), y.dtype))
        middle, (change, slope, error), short, long = rows
        if self.stiff:
            slope = _stiff_slope(slope, short[0], change, long[0], dt, final)
        return Step(change, slope, middle[0], middle[1], error)


def _stiff_slope(
    f: Array, short: Array, end: Array, long: Array, dt: Array, wanted: Array
) -> Array:
    """The state's rate at the step's end. A stiff field magnifies the error of the state, so `f`
    may be far off. It is replaced by the central difference of a `short` and a `long` step,
    wherever the two disagree by more than that difference's own error.
    """
    slope = (long - short) / (2 * _SPREAD * dt)
    rounding = jnp.finfo(dt.dtype).eps / _SPREAD * jnp.abs(end)
    uncertainty = (jnp.abs(long - 2 * end + short) + rounding) / dt
    return jnp.where(wanted & (jnp.abs(f - slope) > uncertainty), slope, f)


Stepper = Unrolled | Stepwise
# diffrax gives it no tableau.
_EULER = Unrolled(
    rows=(),
    nodes=(),
    weights=(1.0,),
    error_weights=(0.0,),
    last_is_first=False,
    middle=None,
    interpolates=False,
)


class Accuracy(NamedTuple):
    """What an implicit solver's iteration has to reach."""

    rtol: Array
    atol: Array


def make_stepper(solver: Any, tracer: AnyTracer, accuracy: Accuracy) -> Stepper:
    if type(solver) is diffrax.Euler:
        return _EULER
    plain = type(solver).step is diffrax.AbstractRungeKutta.step
    if isinstance(solver, diffrax.AbstractERK) and plain:
        return _unroll(type(solver), error_order(solver))
    if isinstance(innermost(solver), diffrax.SemiImplicitEuler):
        y = tracer.layout.flowing.structure
        if y.node_data() is None or y.node_data()[0] is not tuple or len(y.children()) != 2:
            raise ValueError("SemiImplicitEuler needs the state as a tuple (positions, speeds).")
    mode = Mode(jax.ShapeDtypeStruct((), jnp.int32), tracer.context)  # pyright: ignore
    fields = [_charted_field(tracer, p) for p in tracer.patches]
    tableau = ImplicitTableau.of(solver, tracer.t.dtype)
    if tableau is None:
        step = functools.partial(_solver_step, solver, tracer, fields)
    else:
        step = functools.partial(_implicit_step, tableau, accuracy, fields)
    traced = tracer.params.trace(step, mode, tracer.t, tracer.y, tracer.t)
    stiff = isinstance(innermost(solver), diffrax.AbstractImplicitSolver)
    return Stepwise(dataclasses.replace(traced, costly=True), stiff)


def error_order(solver: Any) -> Any:
    return solver.error_order(diffrax.ODETerm(lambda t, y, args: y))


@functools.cache
def _unroll(kind: Any, order: int) -> Unrolled:
    """A solver class as `Unrolled`. Up to the third order its own interpolant is not used, as the
    cubic through a step's ends is as good.
    """
    tableau = kind.tableau
    return Unrolled(
        rows=[row.tolist() for row in tableau.a_lower],
        nodes=tableau.c.tolist(),
        weights=tableau.b_sol.tolist(),
        error_weights=tableau.b_error.tolist(),
        last_is_first=bool(tableau.fsal and tableau.ssal),
        middle=_middle_weights(kind) if order > 3 else None,
        interpolates=kind in (diffrax.Tsit5, diffrax.Dopri5),
    )


def _middle_weights(kind: Any) -> tuple[list[float], list[float]]:
    """The solver's interpolant is linear in the stages, so unit stages give their weights."""
    weights = kind.tableau.b_sol

    def at(theta: Array) -> Array:
        ends = {"t0": 0.0, "t1": 1.0, "y0": jnp.zeros(len(weights)), "y1": jnp.asarray(weights)}
        return kind.interpolation_cls(**ends, k=jnp.eye(len(weights))).evaluate(theta)

    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        outside_any_trace(),
        jax.disable_jit(False),
    ):
        once = jax.jit(lambda: jax.jvp(at, (MIDDLE,), (1.0,))).lower()
        value, slope = once.compile(_UNOPTIMISED)()
        return np.asarray(value).tolist(), np.asarray(slope).tolist()


def _charted_field(tracer: AnyTracer, p: int) -> Callable:
    """A patch's field as a function of `(context, t, y)`, which is NaN outside its chart."""

    def traced(fn: Callable) -> Callable:
        own = tracer.params.trace(functools.partial(fn, p), tracer.context, tracer.t, tracer.y)
        return functools.partial(dataclasses.replace(own, costly=False), tracer.params.values)

    field = traced(tracer.field)
    if not tracer.has_chart(p):
        return field
    inside = traced(tracer.in_chart)

    def outside(context: Context, t: Array, y: Vector) -> Vector:
        return jnp.full_like(y, jnp.nan)

    return lambda *at: lax.cond(inside(*at), field, outside, *at)


def _implicit_step(
    tableau: ImplicitTableau,
    accuracy: Accuracy,
    fields: list,
    mode: Mode,
    t: Array,
    y: Vector,
    dt: Array,
) -> tuple[Vector, Vector]:
    def field(s: Array, y: Vector) -> Vector:
        return lax.switch(mode.patch, fields, mode.context, t + s, y)

    tolerance = lax.stop_gradient(accuracy.atol + accuracy.rtol * abs(y))
    return implicit_step(tableau, field, y, dt, tolerance)


def _solver_step(
    solver: Any, tracer: AnyTracer, fields: list, mode: Mode, t: Array, y: Vector, dt: Array
) -> tuple[Vector, Vector]:
    """The change of the state and its error, by diffrax's `step`. NaN if that fails.

    The solver starts afresh, from a time of zero, so it caches nothing and a large `t` costs no
    precision.
    """
    packing = tracer.layout.for_diffrax

    def field(s: Array, y: Any, _: None) -> Any:
        at = mode.context, t + jnp.asarray(s, t.dtype), packing.pack(y)
        return packing.unpack(lax.switch(mode.patch, fields, *at))

    start = packing.unpack(y)
    zero = jnp.zeros_like(t)
    terms = _terms(solver, field, start)
    state = solver.init(terms, zero, dt, start, None)
    end, error, _, _, result = solver.step(terms, zero, dt, start, None, state, False)
    error = jnp.zeros_like(y) if error is None else packing.pack(error)
    solved = result == diffrax.RESULTS.successful
    return jnp.where(solved, packing.pack(end) - y, jnp.nan), error


class _HalfTerm(diffrax.ODETerm):
    """The rate of one half of a pair, from the other half, which may differ in structure."""

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return self.vector_field(t, y, args)


def _terms(solver: Any, field: Any, y: Any) -> Any:
    """The field in the form that the solver takes."""
    solver = innermost(solver)
    if isinstance(solver, diffrax.SemiImplicitEuler):

        def positions(s: Any, speeds: PyTree, _: None) -> PyTree:
            return field(s, (y[0], speeds), None)[0]

        def speeds(s: Any, positions: PyTree, _: None) -> PyTree:
            return field(s, (positions, y[1]), None)[1]

        return _HalfTerm(positions), _HalfTerm(speeds)
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):

        def nothing(s: Any, y: PyTree, _: None) -> PyTree:
            return jax.tree.map(jnp.zeros_like, y)

        return diffrax.MultiTerm(diffrax.ODETerm(nothing), diffrax.ODETerm(field))
    return diffrax.ODETerm(field)
