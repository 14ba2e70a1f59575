"""A run in pieces, for analyses that look at the state between them.

These are `simulate` and `resume` without their checks and records.
A `forward` piece has no reverse mode, and in return gives its derivative in the same pass.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.section import Section
from ..records.results import RESULTS, from_code
from ..stepping.integrator import Integrator, completed
from .arguments import float_type, patch_index, traceable
from .launch import Carried, Outcome, Start, launch, limits_of, statistics
from .outputs import OutputSizes
from .poincare import crossing_limits
from .simulate import DEFAULT, STEPS, STEPS_PER_EVENT
from .tracing import jit


class PieceEnd(NamedTuple):
    """Where a piece ended."""

    t: Array
    y: PyTree
    patch: Array
    carried: Carried


def begin(
    atlas: Atlas,
    t0: ArrayLike,
    t1: ArrayLike,
    y0: PyTree,
    args: Any = None,
    *,
    patch: Any = None,
    integrator: Integrator = DEFAULT,
    forward: bool = True,
) -> tuple[PieceEnd, RESULTS]:
    """Enters the first patch, and runs to `t1`."""
    start = Start(t0, traceable(y0), patch_index(atlas, patch))
    end, result, _ = _run(atlas, args, integrator, start, t1, forward)
    return end, result


def go_on(
    atlas: Atlas,
    point: PieceEnd,
    t1: ArrayLike,
    args: Any = None,
    *,
    integrator: Integrator = DEFAULT,
    fresh: ArrayLike = False,
) -> tuple[PieceEnd, RESULTS, dict[str, Array]]:
    """A forward piece from the point to `t1`. It resumes, or if `fresh` enters the patch anew."""
    carried = point.carried._replace(entered=jnp.where(fresh, point.t, point.carried.entered))
    start = Start(point.t, point.y, point.patch, carried, resumes=~jnp.asarray(fresh))
    return _run(atlas, args, integrator, start, t1, forward=True)


@jit
def _run(
    atlas: Atlas, args: Any, integrator: Integrator, start: Start, t1: Any, forward: bool
) -> tuple[PieceEnd, RESULTS, dict[str, Array]]:
    limits = limits_of(integrator, STEPS, STEPS_PER_EVENT, events=None)
    run = launch(atlas, args, integrator, start, t1, limits, OutputSizes(), forward=forward)
    return _end_of(run), from_code(run.end.status), statistics(run.end.counts)


def _end_of(run: Outcome) -> PieceEnd:
    return PieceEnd(run.end.t, run.y, run.patch, run.carried)


def on_section(
    atlas: Atlas,
    section: Section,
    t: Array,
    y: PyTree,
    args: Any,
    patch: Array,
    integrator: Integrator,
) -> PieceEnd:
    """A `PieceEnd` at this point with nothing carried, to pass to `to_section` with `fresh`."""

    def carried() -> Carried:
        end, _, _ = _cross(atlas, section, Start(t, y, patch), jnp.inf, args, integrator)
        return end.carried

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(carried))
    return PieceEnd(t, y, patch, blank._replace(entered=t, origin=t))


def to_section(
    atlas: Atlas,
    section: Section,
    point: PieceEnd,
    t1: Array,
    args: Any,
    integrator: Integrator,
    fresh: Array,
) -> tuple[PieceEnd, RESULTS, Array]:
    """A piece that ends at the next crossing or at `t1`, and whether it crossed. It has both modes.

    If `fresh`, it starts as `return_map` does.
    """
    start = Start(point.t, point.y, point.patch, point.carried, resumes=~fresh)
    return _cross(atlas, section, start, t1, args, integrator)


def _cross(
    atlas: Atlas, section: Section, start: Start, t1: Any, args: Any, integrator: Integrator
) -> tuple[PieceEnd, RESULTS, Array]:
    integrator = completed(integrator, float_type(start.y))
    limits = crossing_limits(integrator, 1)
    sizes = OutputSizes(log=1)
    run = launch(
        atlas, args, integrator, start, t1, limits, sizes, section=section, from_guess=True
    )
    crossed = run.end.counts.logged > 0
    return _end_of(run), from_code(run.end.status), crossed
