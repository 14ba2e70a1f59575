"""How a run ends."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool

from ..._internals import enumeration_code, enumeration_item, enumeration_names

# The status of a run that has no result yet.
RUNNING = -1


class RESULTS(eqx.Enumeration):
    """How a run ended. `successful` and `stopped` are ok, and the others are failures.

    Compare with `sol.result == hj.RESULTS.zeno`. `hj.RESULTS[sol.result]` is the message.
    """

    successful = "The run reached its end."
    stopped = "The run ended at a Stop."
    zeno = (
        "Events pile up without time advancing (Zeno behaviour). Give the patch a `zeno` "
        "transition that says how the motion goes on, or use hj.filippov for sliding."
    )
    no_transition = (
        "The trajectory reached a boundary where no transition applies. Give the boundary a "
        "transition, or end its sequence with one that has no `when`."
    )
    outside_patch = (
        "The initial point is outside its patch. Check y0 and `patch`, and that each boundary "
        "function is positive inside. A boundary's `tol` admits points slightly beyond it."
    )
    left_chart = (
        "The trajectory ran into the edge of its chart. Add a boundary before the edge, or "
        "widen the chart: it has to reach a little past every boundary."
    )
    nonfinite = (
        "A field, guard or reset gave NaN or infinity, or the solution blew up. Check those "
        "functions at the last good state, which throw=False returns. If they are finite there, "
        "a step strays just outside their domain: write sqrt(maximum(h, 0)) for sqrt(h)."
    )
    max_steps_reached = (
        "The budget of steps ran out. Raise Integrator(max_steps=...), loosen the tolerances, or "
        "use an implicit solver if the system is stiff. With no end time, check that the Stop "
        "or the section is ever reached."
    )
    max_events_reached = (
        "The budget of events ran out. Raise Integrator(max_events=...), or pass record=False "
        "if the event log is not needed."
    )
    not_converged = (
        "The iteration did not converge. There may be no solution nearby: try a better guess, "
        "such as the end of a simulation."
    )
    invalid_time = (
        "The times are not valid. t0 must be finite, t1 must not be before it, `ts` must be "
        "sorted and lie between them, a clock's period must be positive, and a schedule must not "
        "hold NaN."
    )
    dt_min_reached = (
        "The controller needs a step shorter than its `dtmin`. Lower that, loosen the tolerances, "
        "or use an implicit solver if the system is stiff."
    )
    unresolved_switch = (
        "A switch, such as a `jnp.where` or a `jnp.sign`, flips again and again without time "
        "advancing. The motion can slide on up to 64 surfaces at once, of which 4 may act "
        "through each other, and only if the switches act on the rates of their own arguments. "
        "Write that motion as a patch of its own, or smooth the switch."
    )
    no_contact_solution = (
        "No forces or impulses obey the laws of the contacts. Obstacles may crush a body, or a gap "
        "may jump to below zero. Rigid bodies cannot go on from here: make a contact a stiff "
        "spring."
    )
    singular_mass = (
        "The mass matrix, the Lagrangian's second derivative in v, is not positive definite. Give "
        "every coordinate some inertia, and keep away from where the coordinates are singular."
    )
    invalid_contact = (
        "Where bodies touch, a contact's `friction` or `restitution` is negative or NaN, or the "
        "Lagrangian is not quadratic in v, as it has to be for Newton's law of impacts."
    )
    too_many_contacts = (
        "More points of a robot touch at once than it has room for. Name fewer in `geoms`, or "
        "give a mesh a simpler shape for its collisions."
    )


def code(result: Any) -> int:
    """The integer that stands for a member of `RESULTS` inside the engine's loops."""
    return int(enumeration_code(result))


def from_code(value: Array) -> RESULTS:
    return enumeration_item(RESULTS, value)


def is_ok(result: RESULTS) -> Bool[Array, "..."]:
    return (result == RESULTS.successful) | (result == RESULTS.stopped)


def name_of(outcome: Any) -> str:
    """The name of the member of `RESULTS` with this code."""
    return enumeration_names(RESULTS)[int(outcome)]
