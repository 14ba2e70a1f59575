"""The private names of JAX and equinox that we use, and an error with a remedy if one is gone."""

import equinox as eqx
import jax

try:
    from equinox.internal import unvmap_any, unvmap_max
    from jax._src.config import _check_vma
    from jax._src.core import NamedAxisEffect
    from jax._src.interpreters.ad import jvp_jaxpr
    from jax._src.named_sharding import UNSPECIFIED
    from jax._src.util import cache as _cache
    from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.interpreters import mlir
    from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes
    from jax.interpreters.batching import fancy_primitive_batchers
    from jax.interpreters.partial_eval import dce_jaxpr, dce_rules
except ImportError as error:
    raise ImportError(
        f"hybjax needs an interface that JAX {jax.__version__} or equinox {eqx.__version__} "
        f"lacks: {error}. Upgrade hybjax, or install JAX 0.10 to 0.12 with equinox 0.13."
    ) from error

# What an equation has in place of a sharding that was left open.
NO_SHARDING = UNSPECIFIED
# Like `lru_cache`, but JAX's settings are part of the key, and `jax.clear_caches` empties it.
cache = _cache
# The setting behind the argument of `shard_map` that has this name.
check_vma = _check_vma
# A context in which operations run at once, whatever transformations enclose it.
outside_any_trace = eval_context
# Whether a rule of transposition is asked for this operand's cotangent, and so lacks its value.
is_linear_input = is_undefined_primal
# Reductions over the members of every enclosing `vmap`, whose results the members share.
any_member = unvmap_any
largest_of_members = unvmap_max

__all__ = [
    "NO_SHARDING",
    "NamedAxisEffect",
    "ShapedArray",
    "Tracer",
    "Zero",
    "any_member",
    "cache",
    "check_vma",
    "dce_jaxpr",
    "dce_rules",
    "eval_jaxpr",
    "fancy_primitive_batchers",
    "is_linear_input",
    "jvp_jaxpr",
    "largest_of_members",
    "mlir",
    "outside_any_trace",
    "primitive_jvps",
    "primitive_transposes",
    "set_xla_metadata",
]
