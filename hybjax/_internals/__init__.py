"""Everything that touches a private or experimental part of JAX, equinox or diffrax.

Look here first when a new version breaks something. From the top down:

    solvers         diffrax's solvers, made ready for use outside `diffeqsolve`
    enumerations    the codes and names inside equinox's enumerations
    primitives      defining a primitive, with its rules
    sharding        what JAX's types say of meshes and devices
    tracing         tracers, and the way from a function to its jaxpr
    rewriting       changing the parameters of equations, at any depth
    jaxprs          reading, evaluating and transforming a jaxpr
    imports         the private names themselves, and the error if one is missing
"""

from .enumerations import enumeration_code, enumeration_item, enumeration_names
from .imports import (
    NO_SHARDING,
    ShapedArray,
    any_member,
    cache,
    is_linear_input,
    largest_of_members,
    outside_any_trace,
)
from .jaxprs import (
    Literal,
    apply,
    as_closed,
    copied,
    custom_jvp_rule,
    definition,
    equations,
    evaluate,
    inner_jaxprs,
    named_axes,
    pruned,
    pruned_closed,
    settings_of,
    with_tangents,
    without_constants,
)
from .primitives import Target, define_primitive, is_zero, zero_tangent
from .rewriting import (
    with_batched_callbacks,
    with_equations,
    with_precise_products,
    without_lineax_errors,
)
from .sharding import ignoring_devices, mesh_of, tracks_varying_axes, varying, varying_axes
from .solvers import prepare_solver
from .tracing import (
    cached_trace,
    has_value,
    in_forward_mode,
    in_one_kernel,
    is_concrete,
    is_jit_disabled,
    is_transformed,
    trace,
    without_dead_code,
)

__all__ = [
    "NO_SHARDING",
    "Literal",
    "ShapedArray",
    "Target",
    "any_member",
    "apply",
    "as_closed",
    "cache",
    "cached_trace",
    "copied",
    "custom_jvp_rule",
    "define_primitive",
    "definition",
    "enumeration_code",
    "enumeration_item",
    "enumeration_names",
    "equations",
    "evaluate",
    "has_value",
    "ignoring_devices",
    "in_forward_mode",
    "in_one_kernel",
    "inner_jaxprs",
    "is_concrete",
    "is_jit_disabled",
    "is_linear_input",
    "is_transformed",
    "is_zero",
    "largest_of_members",
    "mesh_of",
    "named_axes",
    "outside_any_trace",
    "prepare_solver",
    "pruned",
    "pruned_closed",
    "settings_of",
    "trace",
    "tracks_varying_axes",
    "varying",
    "varying_axes",
    "with_batched_callbacks",
    "with_equations",
    "with_precise_products",
    "with_tangents",
    "without_constants",
    "without_dead_code",
    "without_lineax_errors",
    "zero_tangent",
]
