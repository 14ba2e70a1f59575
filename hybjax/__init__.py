"""Simulate and differentiate hybrid dynamical systems in JAX."""

from . import _moved, plot
from ._analysis.attractors.basins import Basins, basins
from ._analysis.attractors.diagram import OrbitDiagram, orbit_diagram
from ._analysis.attractors.lyapunov import lyapunov
from ._analysis.continuation.bifurcation_curve import bifurcation_curve
from ._analysis.continuation.branch import Bifurcation, BifurcationCurve, Branch
from ._analysis.continuation.continuation import continuation, doubled_branch
from ._analysis.local.equilibrium import Equilibrium, equilibrium
from ._analysis.local.saltation import saltation
from ._analysis.orbits.periodic_orbit import periodic_orbit
from ._analysis.orbits.phase_response import phase_response
from ._analysis.orbits.result import Orbit
from ._analysis.shooting.multiple_shooting import multiple_shooting
from ._atlas.atlas import Atlas, Patch
from ._atlas.boundary import Boundary, Trigger, after, at, every
from ._atlas.filippov import filippov
from ._atlas.parallel import parallel
from ._atlas.section import Section
from ._atlas.state import Discrete
from ._atlas.transition import Stop, Transition
from ._engine import RESULTS, Crossings, Events, Integrator, Solution, poincare, resume, simulate
from ._ensemble.ensemble import ensemble
from ._mechanics.contact import Contact
from ._mechanics.mechanical import mechanical
from ._robots.robot import robot
from ._tables.convert import to_pandas, to_xarray
from ._tune.constraints import subject_to
from ._tune.result import Tuning
from ._tune.smoothed import smoothed
from ._tune.tune import tune

# The models are written with the names above.
from . import models  # isort: skip

_moved.keep_old_names()

__all__ = [
    "Atlas",
    "Basins",
    "Bifurcation",
    "BifurcationCurve",
    "Boundary",
    "Branch",
    "Contact",
    "Crossings",
    "Discrete",
    "Equilibrium",
    "Events",
    "Integrator",
    "Orbit",
    "OrbitDiagram",
    "Patch",
    "RESULTS",
    "Section",
    "Solution",
    "Stop",
    "Transition",
    "Trigger",
    "Tuning",
    "after",
    "at",
    "basins",
    "bifurcation_curve",
    "continuation",
    "doubled_branch",
    "ensemble",
    "equilibrium",
    "every",
    "filippov",
    "lyapunov",
    "mechanical",
    "models",
    "multiple_shooting",
    "orbit_diagram",
    "parallel",
    "periodic_orbit",
    "phase_response",
    "plot",
    "poincare",
    "resume",
    "robot",
    "saltation",
    "simulate",
    "smoothed",
    "subject_to",
    "to_pandas",
    "to_xarray",
    "tune",
]
