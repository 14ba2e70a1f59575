"""The shapes of a run's outputs, which are fixed before it is compiled."""

from typing import NamedTuple

import jax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from ..events import memory
from ..model.adapter import INTEGER
from ..model.atlas import TracedAtlas
from ..records.config import Anchor, Counts, End, LogEntry, Loss

# The masks of a table's times take memory as the square of its length, so the log makes room for
# no more times than this.
LONGEST_LOGGED = 2**14


class OutputSizes(NamedTuple):
    """The number of rows in the log, and the number of steps to keep or the times to save.

    A log that `grows` has a further row for each scheduled time, unless the user sets its length.
    """

    log: int | None = None
    steps: int | None = None
    ts: Array | None = None
    grows: bool = False


def end_shapes(atlas: TracedAtlas) -> End:
    real = _shape(atlas.state.dtype)
    return End(
        t=real,
        y=atlas.state,
        context=atlas.context,
        entered=real,
        patch=INTEGER,
        status=INTEGER,
        failing_guard=INTEGER,
        counts=Counts(*[INTEGER] * len(Counts._fields)),
        memory=_shape(real.dtype, memory.length(atlas)),
        loss=Loss(INTEGER, real, INTEGER, INTEGER),
    )


def log_shapes(atlas: TracedAtlas, sizes: OutputSizes) -> LogEntry | None:
    real = _shape(atlas.state.dtype)
    state = (atlas.state, atlas.context.discrete)
    logs_times = 0 < atlas.longest_table <= LONGEST_LOGGED
    row = LogEntry(
        t=real,
        before=state,
        after=state,
        source=INTEGER,
        position=INTEGER,
        to=_shape(INTEGER.dtype, *atlas.first_patch.shape),
        fired=_shape(bool, atlas.codes.shape[1]),
        transversality=real,
        scheduled=_shape(bool, atlas.longest_table) if logs_times else None,
    )
    return _rows(sizes.log, row)


def anchor_shapes(atlas: TracedAtlas, sizes: OutputSizes) -> Anchor | None:
    """A row for each step, or one for each saved time and one for the steps after the last."""
    count = sizes.steps if sizes.ts is None else len(sizes.ts) + 1
    row = Anchor(_shape(atlas.state.dtype), atlas.state, atlas.context, INTEGER, _shape(bool))
    return _rows(count, row)


def _shape(dtype: DTypeLike, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def _rows(count: int | None, row: PyTree) -> PyTree:
    """The shapes of so many rows, or None if there are to be none."""
    if count is None:
        return None
    return jax.tree.map(lambda x: _shape(x.dtype, count, *x.shape), row)
