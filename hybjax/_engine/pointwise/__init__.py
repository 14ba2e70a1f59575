"""An atlas's functions at one point, for the analyses that solve equations in them.

They are evaluated as in a run, by `model.evaluator`. What differs is here:

- An analysis moves an epoch's entry point. So that is kept, and the levels are computed from it.
- It may meet a time from either side. So a clock's guard is the time to the nearest tick and not
  to the next, and a schedule's has an element for each of its times.
- Its points are on a boundary only within tolerances (`slack`).
"""

from .patch import (
    EnteredPatch,
    along_flow,
    choose,
    contains,
    enter,
    evaluate_field,
    flat,
    guard,
    in_chart,
    is_stranded,
    is_timed,
    jump,
    level,
    nearest_tick,
    ravel,
    section_value,
    slack,
    tick_near,
    traced_field,
    velocity,
    walls,
)
from .whole import PartEpoch, epochs_by_patch, has_timer, in_patch, slides

__all__ = [
    "EnteredPatch",
    "PartEpoch",
    "along_flow",
    "choose",
    "contains",
    "enter",
    "epochs_by_patch",
    "evaluate_field",
    "flat",
    "guard",
    "has_timer",
    "in_chart",
    "in_patch",
    "is_stranded",
    "is_timed",
    "jump",
    "level",
    "nearest_tick",
    "ravel",
    "section_value",
    "slack",
    "slides",
    "tick_near",
    "traced_field",
    "velocity",
    "walls",
]
