"""How a hybrid system runs, and how the run is differentiated.

This file is all that the rest of the package may import from the engine.
"""

from . import pointwise
from .api.arguments import (
    PatchChoice,
    as_state,
    check_time,
    first_patch,
    float_type,
    patch_index,
    traceable,
)
from .api.dense import Interpolant
from .api.errors import raise_unless_ok, refuse
from .api.pieces import PieceEnd, begin, go_on, on_section, to_section
from .api.poincare import poincare, return_map
from .api.resume import resume
from .api.simulate import DEFAULT, logged_run, simulate
from .api.solution import Crossings, Events, Solution, fired_names, part_of
from .api.summary import has_values, named_leaves, outcome_text, patch_text, state_text
from .api.tracing import jit
from .model import calls
from .model.integrand import Integrand, check_integrand
from .records.results import RESULTS, code, is_ok, name_of
from .stepping.integrator import Integrator, check_integrator, tolerances_of
from .switches.derivable import without_cusps
from .switches.finding import has_jump

__all__ = [
    "DEFAULT",
    "RESULTS",
    "Crossings",
    "Events",
    "Integrand",
    "Integrator",
    "Interpolant",
    "PatchChoice",
    "PieceEnd",
    "Solution",
    "as_state",
    "begin",
    "calls",
    "check_integrand",
    "check_integrator",
    "check_time",
    "code",
    "fired_names",
    "first_patch",
    "float_type",
    "go_on",
    "has_jump",
    "has_values",
    "is_ok",
    "jit",
    "logged_run",
    "name_of",
    "named_leaves",
    "on_section",
    "outcome_text",
    "part_of",
    "patch_index",
    "patch_text",
    "poincare",
    "pointwise",
    "raise_unless_ok",
    "refuse",
    "resume",
    "return_map",
    "simulate",
    "state_text",
    "to_section",
    "tolerances_of",
    "traceable",
    "without_cusps",
]
