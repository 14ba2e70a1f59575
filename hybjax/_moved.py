"""A pickle names a class or a function by its module. These were released, and have moved."""

import importlib
import pkgutil
import sys

_MODULES = {
    "._analysis.basins": "._analysis.attractors.basins",
    "._analysis.diagram": "._analysis.attractors.diagram",
    "._analysis.equilibrium": "._analysis.local.equilibrium",
    "._analysis.orbit": "._analysis.orbits",
    "._analysis.orbit.result": "._analysis.orbits.result",
    "._engine.integrator": "._engine.stepping.integrator",
    "._engine.results": "._engine.records.results",
    "._engine.solution": "._engine.api.solution",
}
# From `module:name` to where that is now.
_NAMES = {
    "._engine.model.context:Appointment": "._engine.model.context:ScheduledTime",
    "._mechanics.equations:Mechanism": "._mechanics.lagrangian:Mechanism",
}


def keep_old_names() -> None:
    for old, new in _MODULES.items():
        sys.modules["hybjax" + old] = importlib.import_module(new, "hybjax")
    for old, new in _NAMES.items():
        module, name = old.split(":")
        setattr(
            importlib.import_module(module, "hybjax"), name, pkgutil.resolve_name("hybjax" + new)
        )
