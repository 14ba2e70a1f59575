"""Going on with a run from where it was cut."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._atlas.atlas import Atlas
from ..._internals import enumeration_code, is_concrete
from ..model.integrand import Integrand
from ..records.results import RESULTS, RUNNING, code
from ..stepping.integrator import Integrator
from .arguments import patch_index, traceable
from .errors import raise_unless_ok
from .launch import Start
from .simulate import DEFAULT, run_from
from .solution import Solution
from .tracebacks import brief_errors


@brief_errors
def resume(
    atlas: Atlas,
    sol: Solution,
    t1: ArrayLike,
    args: Any = None,
    *,
    ts: Any = None,
    dense: bool = False,
    record: bool = True,
    integrand: Integrand | None = None,
    integrator: Integrator = DEFAULT,
    throw: bool = True,
) -> Solution:
    """Goes on from the end of `sol` to `t1`, as if the run had not been cut.

    Timers, what `on_entry` returned and what has fired are kept, and derivatives pass through the
    cut. The log, the statistics and the integral are those of this call alone. With the same
    options the result has the structure of `sol`, so it can be the carry of a `lax.scan`.

    Args:
        atlas: the system of `sol`. Its numbers may have changed.
        sol: from `simulate` or `resume`. A run that has stopped stays so. One that has failed
            raises, or with `throw=False` keeps its result.
        t1: the new end.
        args: the parameters from here on. Those of `sol` are not remembered.
        ts, dense, record, integrand, integrator, throw: as for `simulate`.

    Example:
        ```python
        import hybjax as hj

        m = hj.models.hopper()
        first = hj.simulate(m.atlas, 0.0, 1.0, m.y0, m.args)
        second = hj.resume(m.atlas, first, 2.0, m.args._replace(tau=50.0))
        print(second.t, second.ok)  # 2.0 True
        ```
    """
    _check_origin(atlas, sol)
    if throw:
        sol = raise_unless_ok(sol, sol.result, _too_late)
    start = Start(
        sol.t, traceable(sol.y), sol.patch, sol._carried, status=_status_after(sol.result)
    )
    return run_from(start, atlas, t1, args, ts, dense, record, integrand, integrator, throw)


def _status_after(result: RESULTS) -> Any:
    """`RUNNING` after a run that was successful. Any other result is kept."""
    ended_with = enumeration_code(result)
    xp = np if is_concrete(ended_with) else jnp
    return xp.where(xp.asarray(ended_with) == code(RESULTS.successful), RUNNING, ended_with)


def _too_late() -> str:
    return "ended the run that was passed to hj.resume, and a failed run cannot be resumed"


def _check_origin(atlas: Atlas, sol: Any) -> None:
    patch_index(atlas, None)  # Refuses what is not an atlas.
    if not isinstance(sol, Solution):
        raise TypeError(f"`sol` must be an hj.Solution, not {type(sol).__name__}.")
    if jnp.ndim(sol.t):
        raise ValueError("`sol` is a batch of solutions. Map over it with jax.vmap.")
    if sol._carried is None:
        raise ValueError("`sol` was stored by a release without hj.resume. Run it again.")
    theirs = dict(zip(sol.names, sol.boundary_names, strict=True))
    own = dict(zip(atlas.names, atlas._boundary_names(), strict=True))
    if list(theirs.items()) != list(own.items()):  # The order counts too.
        raise ValueError(
            f"`sol` comes from another atlas: its patches and boundaries are {theirs}, and "
            f"this one's are {own}."
        )
