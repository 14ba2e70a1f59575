"""The kinks that are left to step-size control, unless a jump needs them.

A network has thousands of kinks, and watching them would cost more than it gains. But a kink may
flatten the argument of a jump, as in `relu(depth) > 0` or `x >= x.max()`. That argument then has
no root to find, so the kink has to be watched in its place.
"""

from typing import Any

from ..._native import opened
from .idioms import is_ramp, library_name
from .kinds import COMPARISONS, MOST_RANKED, ranked_length

# A larger array of kinks is taken for a layer of a network.
MOST_KINKS = 12
# The activations of `jax.nn` that are constant somewhere.
_FLAT_IN_PART = set(
    "relu relu6 hard_tanh hard_sigmoid hard_silu sparse_plus sparse_sigmoid".split()
)
# A kink is forgotten beyond these, so that a relay after a network does not watch all its units.
MIXING = "dot_general", "conv_general_dilated"


def may_flatten(eqn: Any, within: Any) -> bool:
    """Whether this is a kink that is not watched as a rule, and that is constant on one side."""
    name = eqn.primitive.name
    if name in ("reduce_max", "reduce_min", "sort"):
        return len(eqn.invars) == 1 and ranked_length(eqn) <= MOST_RANKED
    if name == "custom_jvp_call":
        body, _ = opened(eqn.params["call_jaxpr"])
        return len(body.eqns) == 1 and may_flatten(body.eqns[0], body)
    if name in ("max", "min", "clamp", *COMPARISONS):
        is_large = eqn.outvars[0].aval.size > MOST_KINKS
        return is_large and (name not in COMPARISONS or is_ramp(eqn, within))
    return library_name(eqn) in _FLAT_IN_PART
