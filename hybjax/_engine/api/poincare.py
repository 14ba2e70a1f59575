"""Running a hybrid system from one crossing of a section to the next."""

import numbers
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.section import Section, check_section
from ..model.integrand import Integrand, check_integrand
from ..records.config import Limits
from ..records.results import from_code
from ..stepping.integrator import Integrator, completed
from .arguments import PatchChoice, check_time, float_type, patch_index, traceable
from .diagnosis import Diagnosis, diagnose
from .launch import Start, launch, limits_of, statistics
from .outputs import OutputSizes
from .simulate import DEFAULT
from .solution import Crossings
from .tracebacks import brief_errors
from .tracing import jit

# The default budget, which `Integrator` describes.
_STEPS_PER_CROSSING = 10**5


@brief_errors
def poincare(
    atlas: Atlas,
    section: Section,
    t0: ArrayLike,
    y0: PyTree,
    args: Any = None,
    *,
    n: int = 1,
    patch: PatchChoice = None,
    integrand: Integrand | None = None,
    integrator: Integrator = DEFAULT,
    throw: bool = True,
) -> Crossings:
    """The next `n` crossings of a section. A start on the section is not a crossing.

    The other arguments, and what can be differentiated, are as for `simulate`. The integral runs
    up to the last crossing.

    Example:
        ```python
        import hybjax as hj

        hopper = hj.models.hopper()
        hops = hj.poincare(hopper.atlas, hopper.section, 0.0, hopper.y0, hopper.args, n=2)
        print(hops.y[:, 0].round(2))  # [1.29 1.45]
        ```
    """
    crossings, diagnosis = _cross(atlas, section, t0, y0, args, n, patch, integrand, integrator)
    if throw:
        return diagnosis.report(crossings)
    return crossings


def return_map(
    atlas: Atlas,
    section: Section,
    t0: ArrayLike,
    y0: PyTree,
    args: Any = None,
    *,
    n: int = 1,
    patch: str | ArrayLike | None = None,
    integrand: Integrand | None = None,
    integrator: Integrator = DEFAULT,
    forward: bool = False,
) -> Crossings:
    """`poincare` for the iterates of a root finder, which may lie off the section or outside their
    patch. It never throws.

    The start counts as lying on the section, and a boundary that it is beyond fires only if the
    motion takes it further out. `stats["itinerary"]` changes when the set of events does. A
    `forward` run has no reverse mode, and in return gives its derivative in the same pass.
    """
    crossings, _ = _cross(
        atlas,
        section,
        t0,
        y0,
        args,
        n,
        patch,
        integrand,
        integrator,
        from_guess=True,
        forward=forward,
    )
    return crossings


def crossing_limits(integrator: Integrator, n: int) -> Limits:
    """The limits of a run that ends at its `n`-th crossing."""
    return limits_of(integrator, _STEPS_PER_CROSSING, _STEPS_PER_CROSSING, events=None, crossings=n)


def _cross(
    atlas: Atlas,
    section: Section,
    t0: Any,
    y0: PyTree,
    args: Any,
    n: int,
    patch: Any,
    integrand: Integrand | None,
    integrator: Integrator,
    from_guess: bool = False,
    forward: bool = False,
) -> tuple[Crossings, Diagnosis]:
    integrator = completed(integrator, float_type(y0))
    start = Start(check_time(t0, "t0"), traceable(y0), patch_index(atlas, patch))
    check_section(section, atlas)
    check_integrand(integrand, atlas)
    if not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(f"`n` must be a Python integer, 1 or more, not {n!r}.")
    return _poincare(
        atlas, section, args, integrand, integrator, start, int(n), from_guess, forward
    )


@jit
def _poincare(
    atlas: Atlas,
    section: Section,
    args: Any,
    integrand: Integrand | None,
    integrator: Integrator,
    start: Start,
    n: int,
    from_guess: bool,
    forward: bool,
) -> tuple[Crossings, Diagnosis]:
    limits = crossing_limits(integrator, n)
    run = launch(
        atlas,
        args,
        integrator,
        start,
        jnp.inf,
        limits,
        OutputSizes(log=n),
        section=section,
        integrand=integrand,
        from_guess=from_guess,
        forward=forward,
    )
    counts = run.end.counts
    stats = statistics(counts)
    if from_guess:
        stats["itinerary"] = counts.itinerary
    crossings = Crossings(
        t=run.log.t,
        y=run.config.atlas.layout.unpack(*run.log.after),
        patch=run.log.to,
        mask=jnp.arange(n, dtype=jnp.int32) < counts.logged,
        result=from_code(run.end.status),
        stats=stats,
        names=atlas.names,
        state_names=atlas.state_names,
        integral=run.integral,
        parts=getattr(atlas, "parts", None),
    )
    return crossings, diagnose(run, atlas, args)
