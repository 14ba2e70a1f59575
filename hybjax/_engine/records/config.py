"""One run as the engine sees it: what is fixed when it is compiled, and what goes in and out."""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._numerics.lockstep import select
from ..model.atlas import TracedAtlas
from ..model.context import Context
from ..model.functions import TracedFunction
from ..model.layout import Vector
from ..stepping.control import Controller
from ..stepping.stepper import Stepper

Named = dict[str, Any]
# The ends of the names of outputs that have no derivative.
_CONSTANT = "transversality", "memory"


class Problem(NamedTuple):
    """The inputs of a run.

    Attributes:
        patch, dt0: the first patch and step, or -1 and 0 if the engine is to choose them.
        dtmax: the longest step of the default controller.
        status: `RUNNING`, or the code of a result with which the run ends at once.
        resumes: whether it continues an earlier run, in the epoch that began at `entered`.
        memory: that run's `events.memory`, or None if it is known not to resume.
    """

    params: list[Array]
    t0: Array
    t1: Array
    y0: Vector
    patch: Array
    rtol: Array
    atol: Array
    dt0: Array
    dtmax: Array
    status: Array
    resumes: Array
    entered: Array
    context: Context
    memory: Array | None


class Counts(NamedTuple):
    """Steps tried and accepted, events, and rows of the log. `itinerary` is a sum of hashes of the
    actions taken, which tells two runs with different events apart.
    """

    steps: Any
    accepted: Any
    events: Any
    logged: Any
    itinerary: Any


class Cause(enum.IntEnum):
    """Why a run has no derivative."""

    NONE = 0
    FIELD_JUMPS = 1
    GUARD_JUMPS = 2
    COMES_TO_REST = 3


class Loss(NamedTuple):
    """Where a run's derivatives first became NaN. `guard` is a number, or -1 for the field."""

    cause: Any
    t: Any
    patch: Any
    guard: Any

    @staticmethod
    def none(dtype: Any) -> "Loss":
        return Loss(jnp.int32(Cause.NONE), jnp.zeros((), dtype), jnp.int32(0), jnp.int32(-1))

    def noting(self, cause: Array, t: Array, patch: Array, guard: Array | int = -1) -> "Loss":
        is_first = (self.cause == int(Cause.NONE)) & (cause != int(Cause.NONE))
        return select(is_first, Loss(jnp.int32(cause), t, patch, jnp.int32(guard)), self)


class End(NamedTuple):
    """Where and how a run ended. `entered` is when its last epoch began.

    `failing_guard` is the number of the guard at fault, or -1. Where one component of the last
    patch's guard vector is at fault, it is the number of guards plus 1 plus that component. Where
    only a part is known, it is -2 less that part.
    """

    t: Any
    y: Any
    context: Any
    entered: Any
    patch: Any = None
    status: Any = None
    failing_guard: Any = None
    counts: Any = None
    memory: Any = None
    loss: Any = None


class LogEntry(NamedTuple):
    """An event, or a crossing of the section. Each state is the vector and the discrete leaves.

    `fired` is a mask of the guard vector, and `scheduled` one of a table's times.
    """

    t: Any
    before: Any
    after: Any
    source: Any = None
    position: Any = None
    to: Any = None
    fired: Any = None
    transversality: Any = None
    scheduled: Any = None


class Anchor(NamedTuple):
    """The start of a step, from which states inside it are computed after the run. `written` is
    false in a row that no step has filled.
    """

    t: Any
    y: Any
    context: Any
    patch: Any
    written: Any


def named(prefix: str, tree: PyTree) -> Named:
    """The leaves of a tree by name. Parts of a run are wanted, or differentiated, by name."""
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def fill(prefix: str, like: PyTree, leaves: Named) -> PyTree:
    """The inverse of `named`."""
    return jax.tree.map_with_path(lambda path, _: leaves[prefix + jax.tree_util.keystr(path)], like)


def has_derivative(output: str) -> bool:
    return not (output.startswith(("anchors", "end.loss")) or output.endswith(_CONSTANT))


class Saves(NamedTuple):
    """The times at which the state is wanted.

    The states there are computed after the run, from its anchors. The run's own output "saved" is
    zero, but has their derivatives.

    Attributes:
        row_of: the row of the first saved time that is not before a given time.
        time_of: the time of a row.
        shape: that of "saved", whose rows are the vector and then the discrete floats.
    """

    row_of: TracedFunction
    time_of: TracedFunction
    shape: jax.ShapeDtypeStruct


@dataclasses.dataclass(frozen=True)
class Limits:
    """The step budget is `steps`, and `bonus` more for each event or crossing. The run fails beyond
    so many `events`, and succeeds at so many `crossings` of its section.
    """

    steps: int
    bonus: int
    events: int | None
    crossings: int | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Config:
    """Everything about a run that is known before its numbers are.

    Attributes:
        saves: the times to save, if any. Each step then writes its anchor to the row of the next
            saved time, which ends up with the step that contains it. Without them, each step's
            anchor has its own row.
        from_guess: whether the start is a root finder's trial point. It then counts as lying on the
            section and inside its patch.
        effects, primitives: those of all the traced functions.
        forward_only: whether its derivative is never transposed, so that one pass can give the
            value and the derivative.
        problem, end, log, anchors: the shapes of the inputs and outputs.
    """

    atlas: TracedAtlas
    stepper: Stepper
    controller: Controller
    limits: Limits
    saves: Saves | None
    from_guess: bool
    effects: frozenset
    primitives: frozenset[str]
    backend: str
    forward_only: bool
    problem: Problem
    end: End
    log: LogEntry | None
    anchors: Anchor | None

    @property
    def controls_tangent(self) -> bool:
        """Whether a derivative's error limits the steps. A `custom_vjp` has no tangent."""
        fields = filter(None, self.atlas.fields)
        has_tangent = all("custom_vjp_call" not in fn.primitives for fn in fields)
        return has_tangent and self.controller.may_shorten

    @functools.cached_property
    def inputs(self) -> Named:
        return named("", self.problem)

    @functools.cached_property
    def outputs(self) -> Named:
        return (
            named("end", self.end)
            | named("log", self.log)
            | named("anchors", self.anchors)
            | named("saved", self.saves and self.saves.shape)
        )

    @functools.cached_property
    def compiled(self) -> dict:
        """What has been traced and compiled for this run, kept for as long as JAX keeps it."""
        return {}

    def __repr__(self) -> str:
        return f"Config({len(self.atlas.fields)} patches)"
