"""The one loop of tuning, and what it asks of a method.

Each turn asks the method whether its point is a minimum. If not, and steps are left, it has the
method advance. A method only finds points. The loop counts them as steps, records them in the
`Run`, reports them, and says with which status the run ends, also after an interrupt.

    problem                                     method
    no constraints                              `Descent`
    constraints, and the default optimiser      `Slsqp`, then `MethodOfMultipliers` if that gives up
    other optimisers, or too many parameters    `MethodOfMultipliers`

A method hands over its steps by calling `accept`, and not by returning them, because SciPy's SLSQP
cannot be paused between two of its steps.
"""

import contextlib
import enum
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from tqdm import tqdm

from .result import Status, Tuning
from .run import MethodState, Run

# Is told the number and the loss of each step.
Report = Callable[[int, float], Any]
# Makes a step of this state, and returns whether any steps are left.
Accept = Callable[[MethodState], bool]


class Impasse(enum.Enum):
    """Why a method cannot go on."""

    NO_DESCENT = enum.auto()  # No step lowers the loss, and the constraints hold.
    LOSS_FAILS = enum.auto()  # The way on leads to where the loss fails.
    CONSTRAINTS_MISSED = enum.auto()  # No step brings the constraints nearer to holding.


class Method(Protocol):
    """A way to go on from the present state of a `Run`."""

    def has_converged(self, is_out_of_steps: bool) -> bool:
        """Whether the present point is a minimum. This does not evaluate the loss."""
        ...

    def advance(self, accept: Accept) -> "Method | Impasse":
        """Looks for a step, and returns the method for the next turn, which is usually itself.

        It gives each step to `accept`, and takes no more once that has returned False. A turn may
        also take none, and only change how the next one looks for it.
        """
        ...


def minimise(
    run: Run, method: Method, steps: int, tol: float | None, progress: bool | Report | None
) -> Tuning:
    """Takes at most so many steps. An interrupt returns what has been reached."""
    try:
        with _reporter(progress, steps) as report:
            status = _iterate(run, method, steps, tol, report)
    except KeyboardInterrupt:
        status = "interrupted"
    return run.result(status)


def _iterate(run: Run, method: Method, steps: int, tol: float | None, report: Report) -> Status:
    last_step = run.steps_taken + steps

    def accept(state: MethodState) -> bool:
        run.record(state)
        report(run.steps_taken, state.point.value)
        return run.steps_taken < last_step

    while True:
        is_out_of_steps = run.steps_taken == last_step
        if method.has_converged(is_out_of_steps):
            return "converged"
        if is_out_of_steps:
            return "max_steps_reached"
        outcome = method.advance(accept)
        if isinstance(outcome, Impasse):
            return _status_at(outcome, tol)
        method = outcome


def _status_at(impasse: Impasse, tol: float | None) -> Status:
    if impasse is Impasse.LOSS_FAILS:
        return "blocked"
    if impasse is Impasse.CONSTRAINTS_MISSED:
        return "infeasible"
    # That no step lowers the loss is convergence, unless a `tol` is unmet.
    return "converged" if tol is None else "stalled"


@contextlib.contextmanager
def _reporter(progress: bool | Report | None, steps: int) -> Iterator[Report]:
    if callable(progress):
        yield progress
        return
    disable = None if progress is None else not progress  # With None, tqdm looks for a terminal.
    with tqdm(total=steps, desc="tune", disable=disable) as bar:

        def report(step: int, loss: float) -> None:
            bar.set_postfix_str(f"loss={loss:.6g}", refresh=False)
            bar.update()

        yield report
