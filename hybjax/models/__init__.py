"""Ready-made systems, each checked against a closed form or an independent solver."""

from ._ball_on_table import ball_on_table
from ._block_on_belt import block_on_belt
from ._bouncing_ball import bouncing_ball
from ._buck_converter import buck_converter
from ._compass_gait import compass_gait
from ._hopper import hopper
from ._impact_oscillator import impact_oscillator
from ._izhikevich import izhikevich
from ._model import Model
from ._rimless_wheel import rimless_wheel
from ._simplest_walker import simplest_walker
from ._spring_mass import spring_mass
from ._thermostat import thermostat
from ._three_link_biped import three_link_biped
from ._woodpecker import woodpecker

__all__ = [
    "Model",
    "ball_on_table",
    "block_on_belt",
    "bouncing_ball",
    "buck_converter",
    "compass_gait",
    "hopper",
    "impact_oscillator",
    "izhikevich",
    "rimless_wheel",
    "simplest_walker",
    "spring_mass",
    "thermostat",
    "three_link_biped",
    "woodpecker",
]
