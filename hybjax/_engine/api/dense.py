"""States between the steps.

Each is one step of the solver from the start of the step that contains it, its anchor. It is
therefore as accurate as the run, and never smooths over an event. Its derivatives come from
the replay, whose steps may differ from the run's by rounding and so cannot use its anchors.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._compile import compiled
from ..._numerics.lockstep import is_float, select
from ..model.atlas import TracedAtlas
from ..model.functions import Parameters
from ..model.layout import Layout, Packing, Vector, shapes_of
from ..model.system import Mode, System
from ..primitive.run import execute
from ..records.config import Anchor, Config, End, Problem, Saves
from ..records.rows import take
from ..stepping.clock import Clock
from .tracing import jit

States = Float[Array, "times state"]

# So few saved times are searched by comparing with all of them.
_FEW_TIMES = 16
# A saved time counts as an event's time if it is at most so many resolutions before it.
_SAME_TIME = 2
# A pickle holds the states at these fractions of each step, Chebyshev's points. The degree of the
# polynomial through them is well above any solver's order.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2


def earliest(t: Array) -> Array:
    """The earliest time that counts as `t`: a time within rounding of an event is after it."""
    return t - _SAME_TIME * Clock.at(t).resolution()


def trace_saves(params: Parameters, atlas: TracedAtlas, ts: Array) -> Saves:
    """Traces the functions by which a run finds the saved times. `ts` joins its parameters."""
    fixed = lax.stop_gradient(ts)
    method = "compare_all" if len(ts) <= _FEW_TIMES else "scan"

    def row_of(t: Array) -> Array:
        return jnp.searchsorted(fixed, earliest(t), method=method).astype(jnp.int32)

    discrete_floats = sum(x.size for x in atlas.context.discrete if is_float(x))
    return Saves(
        row_of=params.trace(row_of, jax.ShapeDtypeStruct((), ts.dtype)),
        time_of=params.trace(lambda row: take(ts, row), jax.ShapeDtypeStruct((), jnp.int32)),
        shape=jax.ShapeDtypeStruct(
            (len(ts), atlas.state.size + discrete_floats), atlas.state.dtype
        ),
    )


def _with_derivatives(states: PyTree, saved: States, ended: Array) -> PyTree:
    """The states, whose floats get the derivatives of `saved` in the rows that have not `ended`."""
    floats, others = eqx.partition(states, is_float)
    changes = Packing.of(jax.tree.map(lambda x: x[0], floats)).unpack(saved)
    moving = jax.tree.map(lambda x, change: lax.stop_gradient(x) + change, floats, changes)
    return eqx.combine(jax.vmap(select)(ended, floats, moving), others)


class Interpolant(eqx.Module):
    """A finished run's anchors, which give its state at any time."""

    config: Config = eqx.field(static=True)
    problem: Problem
    anchors: Anchor
    end: End

    def at_times(
        self, ts: Array, valid: Array, saved: States | None = None
    ) -> tuple[PyTree, Int[Array, " times"]]:
        """The states and patches at the times. Those that are not `valid` get the last state.

        If the run was given these times, `saved` is its output of that name, which carries the
        states' derivatives. Otherwise the run must have kept an anchor for every step.
        """
        layout = self.config.atlas.layout
        if not len(ts):
            last = layout.unpack(self.end.y, self.end.context.discrete), self._last_patches
            return jax.tree.map(lambda x: x[None][:0], last)
        rows = self._search(ts) if saved is None else self._fill_rows()
        ended = self._has_ended(ts, rows, valid)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            y, mode = jax.vmap(self._step)(ts, rows, valid, ended)
            saved = self._rerun(ts) if saved is None else saved
            state = _with_derivatives((y, mode.context.discrete), saved, ended)
            return layout.unpack(*state), mode.patches

    @property
    def _last_patches(self) -> Array:
        return self.end.context.patches(self.end.patch)

    def _has_ended(self, ts: Array, rows: Array, valid: Array) -> Array:
        """Whether each time gets the run's last state, and none from an anchor."""
        return ~valid | (rows < 0) | (ts >= earliest(self.end.t))

    def _fill_rows(self) -> Array:
        """Each saved time's anchor row. A step writes only the row of the first time inside it."""
        written = self.anchors.written[:-1]
        return lax.cummax(jnp.where(written, jnp.arange(len(written), dtype=jnp.int32), -1))

    def _search(self, ts: Array) -> Array:
        """Each time's anchor row, in a run that kept every step."""
        starts = jnp.where(self.anchors.written, earliest(self.anchors.t), jnp.inf)
        return jnp.searchsorted(starts, lax.stop_gradient(ts), side="right") - 1

    def _step(self, goal: Array, row: Array, valid: Array, ended: Array) -> tuple[Vector, Mode]:
        """The state at one time, from its anchor or, if the run has `ended`, from the end."""
        final = Anchor(self.end.t, self.end.y, self.end.context, self.end.patch, None)
        anchors = self.anchors._replace(written=None)
        start = jax.tree.map(lambda rows, last: jnp.where(ended, last, rows[row]), anchors, final)

        def advance(params: list, mode: Mode, t: Array, y: Vector, goal: Array) -> Vector:
            system = System(params, self.config.atlas, replaying=True)
            change = self.config.stepper.advance(system, mode, t, y, goal - t)
            # A run may end where its field is not finite.
            change = jnp.where((goal == t) & ~jnp.isfinite(change), 0, change)
            return system.project(mode, goal, y + change)

        mode = Mode(start.patch, start.context)
        y = compiled(advance, self.config.backend)(
            self.problem.params, mode.only(valid), start.t, start.y, jnp.where(valid, goal, start.t)
        )
        return y, mode

    def _rerun(self, ts: Array) -> States:
        """The output "saved" of the same run with these times. Only a derivative executes it."""
        order = jnp.argsort(ts)
        params = Parameters(self.problem.params)
        saves = trace_saves(params, self.config.atlas, ts[order])
        problem = self.problem._replace(params=params.values)
        shapes = shapes_of(problem)
        config = dataclasses.replace(self.config, saves=saves, problem=shapes, anchors=None)
        return execute(config, problem)["saved"][jnp.argsort(order)]

    def evaluate(self, ts: Array) -> PyTree:
        """The states at the times. Their floats are NaN outside the run."""
        valid = (ts >= earliest(self.problem.t0)) & (earliest(ts) <= self.end.t)

        def blank(y: Array) -> Array:
            if not is_float(y):
                return y
            return jnp.where(valid.reshape(-1, *[1] * (y.ndim - 1)), y, jnp.nan)

        states, _ = self.at_times(ts, valid)
        return jax.tree.map(blank, states)

    def __deepcopy__(self, memo: dict) -> "Interpolant":
        return self

    def __reduce__(self) -> tuple:
        """Traced functions cannot be pickled, so this pickles samples of each step: `_Sampled`."""
        rows = int(np.asarray(self.anchors.written).sum(-1).max()) + 1
        batch_axes = self.end.t.ndim
        anchors = jax.tree.map(
            lambda x: lax.slice_in_dim(x, 0, rows, axis=batch_axes), self.anchors
        )
        lengths, states = _sample(dataclasses.replace(self, anchors=anchors))
        problem = self.problem._replace(params=[])
        return _Sampled, (
            None,
            problem,
            anchors,
            self.end,
            self.config.atlas.layout,
            lengths,
            states,
        )


@jit
def _sample(dense: Interpolant) -> tuple[Array, Array]:
    """The length of each step, and the states at its nodes."""
    if dense.end.t.ndim:
        return jax.vmap(_sample)(dense)
    t = dense.anchors.t
    written = dense.anchors.written
    lengths = jnp.where(jnp.roll(written, -1), jnp.roll(t, -1), dense.end.t) - t

    def state(row: Array, goal: Array) -> Vector:
        y, _ = dense._step(goal, row, valid=written[row], ended=~written[row])
        return y

    goals = t[:, None] + lengths[:, None] * _NODES[None].astype(t.dtype)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return lengths, jax.vmap(jax.vmap(state, (None, 0)))(jnp.arange(len(t)), goals)


def _lagrange_weights(fractions: Array, dtype: np.dtype) -> Float[Array, "times nodes"]:
    """The weight of each node in Lagrange's formula, at these fractions of a step."""
    nodes = _NODES.astype(dtype)
    others = np.stack([np.delete(nodes, i) for i in range(len(nodes))])[None]
    return ((fractions[:, None, None] - others) / (nodes[None, :, None] - others)).prod(-1)


class _Sampled(Interpolant):
    """An interpolant from a pickle, which has a polynomial for each step and no `config`."""

    layout: Layout = eqx.field(static=True)
    lengths: Float[Array, " steps"]
    states: Float[Array, "steps nodes state"]

    def at_times(self, ts: Array, valid: Array, saved: Any = None) -> tuple[PyTree, Array]:
        rows = self._search(ts)
        ended = self._has_ended(ts, rows, valid)
        lengths = jnp.where(self.lengths > 0, self.lengths, 1)[rows]
        fractions = jnp.where(ended, 0, (ts - self.anchors.t[rows]) / lengths)
        y = (_lagrange_weights(fractions, ts.dtype)[:, :, None] * self.states[rows]).sum(1)
        context = self.anchors.context
        modes = jax.tree.map(
            lambda x: x[rows], (context.discrete, context.patches(self.anchors.patch))
        )
        last = self.end.y, (self.end.context.discrete, self._last_patches)
        y, (discrete, patch) = jax.vmap(select, (0, None, 0))(ended, last, (y, modes))
        return self.layout.unpack(y, discrete), patch

    def __reduce__(self) -> tuple:
        return _Sampled, tuple(getattr(self, field.name) for field in dataclasses.fields(self))
