"""The kinks that are left to step-size control, unless a jump needs them.

A network has thousands of kinks, and watching them would cost more than it gains. But a kink may
flatten the argument of a jump, as in `relu(depth) > 0` or `x >= x.max()`. That argument then has
no root to find, so the kink has to be watched in its place.
"""

import math

from ... import _internals as internals
from ..._native import opened
from .expressions import Equation, Jaxpr, library_name
from .idioms import is_ramp
from .kinds import COMPARISONS

# A larger array of kinks is taken for a layer of a network.
_MOST_KINKS = 12
# The primitives that compare the elements along an axis with each other.
_RANKINGS = "sort", "top_k", "reduce_max", "reduce_min"
# Ranking takes a switch for each pair of elements, so a longer axis is not looked at.
_MOST_RANKED = 32
# In these parts of JAX the branches join up, or a comparison only picks a pivot or a scale. Each is
# a piece of `internals.definition`, which reads "name at file:line".
_CONTINUOUS = "jax/_src/nn/", "jax/_src/numpy/linalg", "jax/_src/scipy/", "hypot at "
# But one function there reads a table.
_TABLE = "_map_coordinates"
# And some have corners, at which their derivatives jump.
_CORNERED = set("leaky_relu selu hard_tanh hard_sigmoid hard_silu sparse_sigmoid norm".split())
# The activations of `jax.nn` that are constant somewhere.
_FLAT = set("relu relu6 hard_tanh hard_sigmoid hard_silu sparse_plus sparse_sigmoid".split())
# A kink is forgotten beyond these, so that a relay after a network does not watch all its units.
MIXING = "dot_general", "conv_general_dilated"


def is_layer(kink: Equation) -> bool:
    return kink.outvars[0].aval.size > _MOST_KINKS


def has_no_jump(call: Equation) -> bool:
    """Whether this function of JAX is continuous. One with several results may be a derivative."""
    name = library_name(call)
    if name == _TABLE or (name in _CORNERED and len(call.outvars) > 1):
        return False
    return any(part in internals.definition(call) for part in _CONTINUOUS)


def may_flatten(eqn: Equation, within: Jaxpr) -> bool:
    """Whether this is a kink that is not watched as a rule, and that is constant on one side."""
    name = eqn.primitive.name
    if name in _RANKINGS:
        return len(eqn.outvars) == 1 and _ranked_length(eqn) <= _MOST_RANKED
    if name == "custom_jvp_call":  # Only JAX's own rules may be set aside, never the user's.
        body, _ = opened(eqn.params["call_jaxpr"])
        return [library_name(inner) for inner in body.eqns] in (["relu"], ["relu6"])
    if name in ("max", "min", "clamp"):
        return is_layer(eqn)
    if name in COMPARISONS:
        return is_layer(eqn) and is_ramp(eqn, within)
    return library_name(eqn) in _FLAT and has_no_jump(eqn)


def is_worth_expanding(eqn: Equation, is_needed: bool) -> bool:
    """Whether to take apart an operation that can be written as switches. A ranking is left whole
    unless it `is_needed` or gives indices, as its values alone have only kinks.
    """
    if eqn.primitive.name not in _RANKINGS:
        return True
    by_one_float = eqn.params.get("num_keys", 1) == 1 and eqn.invars[0].aval.dtype.kind == "f"
    is_short = 1 < _ranked_length(eqn) <= _MOST_RANKED
    gives_indices = len(eqn.outvars) > 1
    return by_one_float and is_short and (is_needed or gives_indices)


def _ranked_length(eqn: Equation) -> int:
    """How many elements a sort, a `top_k` or a reduction compares with each other."""
    shape = eqn.invars[0].aval.shape
    if eqn.primitive.name == "sort":
        return shape[eqn.params["dimension"]]
    if eqn.primitive.name == "top_k":
        return shape[eqn.params.get("axis", -1)]
    return math.prod(shape[axis] for axis in eqn.params["axes"])
