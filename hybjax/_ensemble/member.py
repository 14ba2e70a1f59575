"""The members of an ensemble: the function that each runs, and the batch of their arguments.

The function is a `Partition`, whose traced leaves all members share. A batch is the pair
`(args, kwargs)`, with a leading axis of members on every leaf.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._compile.partition import Partition


@functools.partial(jax.jit, inline=True)
def run_one(fn: Partition, arguments: tuple[tuple, dict]) -> PyTree:
    """Runs one member. The `jit` lets every use of a function share one trace of it."""
    args, kwargs = arguments
    return fn.apply(lambda fn: fn(*args, **kwargs))


def run_all(fn: Partition, batch: PyTree) -> PyTree:
    return jax.vmap(functools.partial(run_one, fn))(batch)


def count_members(args: tuple, kwargs: dict) -> int:
    """The length of the leading axis that all arguments must have in common."""
    sizes: dict[int, str] = {}
    for name, tree in (("args", args), ("kwargs", kwargs)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            place = name + jax.tree_util.keystr(path)
            if not isinstance(leaf, jax.Array | np.ndarray) or leaf.ndim == 0:
                kind = "a scalar" if eqx.is_array(leaf) else f"of type {type(leaf).__name__}"
                raise ValueError(
                    f"hj.ensemble maps over the leading axis of every argument, but {place} is "
                    f"{kind}. Pass an array with one entry a member, and give `fn` what all "
                    "members share with functools.partial."
                )
            sizes.setdefault(leaf.shape[0], place)
    if not sizes:
        raise ValueError("hj.ensemble needs at least one array to map over.")
    if len(sizes) > 1:
        found = ", ".join(f"{place} has {size}" for size, place in sizes.items())
        raise ValueError(f"hj.ensemble needs one number of members in all arguments, but {found}.")
    return next(iter(sizes))


def abstract(x: Any, leading: tuple[int, ...] | None = None, sharding: Any = None) -> Any:
    """The type that `x` has inside compiled code, with `leading` in place of its first axis."""
    kind = jax.typeof(x)
    shape = kind.shape if leading is None else leading + kind.shape[1:]
    return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)


def member_bytes(fn: Partition, batch: PyTree) -> int:
    """The size of the arguments and the results of one member."""
    arguments = jax.tree.map(lambda x: abstract(x, ()), batch)
    results = run_one.eval_shape(jax.tree.map(abstract, fn), arguments)
    leaves = jax.tree.leaves((arguments, results))
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in leaves)
