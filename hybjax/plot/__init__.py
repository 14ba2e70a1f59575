"""Pictures of hybjax's results, on matplotlib, which is imported when the first is drawn.

Each function runs on the host. It draws on `ax`, or on a new figure, and returns the axes or an
animation. An element of the state is chosen by its name or by its index in the flattened state.
"""

from ._animation import animation
from ._basins import basins
from ._boundaries import boundaries
from ._branches import bifurcation_curve, branch, multipliers, orbit_diagram
from ._events import raster, timeline
from ._graph import atlas
from ._maps import cobweb, return_map
from ._phase_response import phase_response
from ._style import patch_colors
from ._trajectories import history, portrait
from ._tuning import tuning

__all__ = [
    "animation",
    "atlas",
    "basins",
    "bifurcation_curve",
    "boundaries",
    "branch",
    "cobweb",
    "history",
    "multipliers",
    "orbit_diagram",
    "patch_colors",
    "phase_response",
    "portrait",
    "raster",
    "return_map",
    "timeline",
    "tuning",
]
