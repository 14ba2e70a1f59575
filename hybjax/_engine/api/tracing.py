"""The way into compiled code: what is traced, and in which types."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.state import flowing, is_discrete, is_key
from ..._compile import call_by_content, collecting_rarely, on_each_device, precise_products
from ..._compile.partition import (
    Partition,
    is_array,
    is_array_or_float,
    needed_constants,
    partition,
    succeeds,
)
from ..._internals import is_concrete, is_jit_disabled

_P = ParamSpec("_P")
_T = TypeVar("_T")


def jit(fn: Callable[_P, _T]) -> Callable[_P, _T]:
    """`eqx.filter_jit`, except that Python floats are traced, so a new value does not recompile,
    and that it traces again if a global or closure variable of a function argument has changed.
    """

    def plain(static: tuple, traced: list) -> Partition:
        results = Partition(traced, static).apply(lambda x: cast(Callable, fn)(*x[0], **x[1]))
        return partition(results, is_array)

    def run(static: tuple, traced: list) -> Partition:
        with collecting_rarely(), precise_products():
            return on_each_device(functools.partial(plain, static), traced)

    run.__name__ = run.__qualname__ = getattr(fn, "__name__", "run")
    compiled = jax.jit(run, static_argnums=0)

    def execute(inputs):
        return call_by_content(compiled, inputs.static, inputs.traced).combine()

    def trace(inputs):
        return compiled.trace(inputs.static, inputs.traced)

    # User code may need a float's value, as in an `if`, and then fails to trace. Those floats are
    # found, made static, and remembered here by the structure of the arguments.
    constants: dict[tuple, tuple[int, ...]] = {}

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        all_traced = partition((args, kwargs))
        _check_hashable(all_traced)
        key = (all_traced.static, *(isinstance(x, float | complex) for x in all_traced.traced))
        inputs = all_traced.with_static(constants.get(key, ()) if constants else ())
        try:
            return execute(inputs)
        except Exception:
            if is_jit_disabled() or succeeds(trace, inputs):
                raise
        constants[key] = needed_constants(all_traced, trace)
        inputs = all_traced.with_static(constants[key])
        return execute(inputs)

    return call


def _check_hashable(inputs: Partition) -> None:
    for leaf in inputs.unhashable():
        raise TypeError(
            f"`args` and the atlas must be pytrees, but they hold a {type(leaf).__name__}, which "
            "JAX can neither look into nor hash. Make it a NamedTuple, a dict or an "
            "equinox.Module, or decorate a dataclass with jax.tree_util.register_dataclass."
        )


def float_type(y0: PyTree) -> np.dtype:
    """The floating type of a run from this state: that of its continuous part, at least float32."""
    leaves = jax.tree.leaves(y0)
    if not leaves:
        raise ValueError("The state y0 is empty: it needs at least one number.")
    for leaf in leaves:
        if not (is_array_or_float(leaf) or isinstance(leaf, int)):
            raise TypeError(f"The state y0 may hold only numbers and arrays, not {leaf!r}.")
    numbers = [x for x in leaves if not is_key(x)]
    moving = jax.tree.leaves(flowing(y0))
    if any(map(is_key, moving)):
        raise TypeError("The state y0 holds a random key, which cannot flow: use hj.Discrete(key).")
    if any(map(jnp.iscomplexobj, numbers)):
        raise TypeError("The state y0 is complex. Give its real and imaginary parts instead.")
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.promote_types(jnp.result_type(*(moving or numbers), 0.0), jnp.float32))


def _by_leaf(y: PyTree, continuous: Callable, discrete: Callable) -> PyTree:
    def part(x):
        return jax.tree.map(discrete, x) if is_discrete(x) else continuous(x)

    return jax.tree.map(part, y, is_leaf=is_discrete)


def as_state(y0: PyTree) -> PyTree:
    """The state as arrays of one floating type, but for the whole numbers in a `Discrete`."""
    dtype = float_type(y0)

    def real(x):
        return jnp.asarray(x, dtype)

    def held(x: Any) -> Array:
        x = x if is_key(x) else jnp.asarray(_integer_array(x))
        return real(x) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return _by_leaf(y0, real, held)


def traceable(y0: PyTree) -> PyTree:
    """The state without Python integers, which `jit` would not trace."""
    return _by_leaf(y0, lambda x: float(x) if isinstance(x, int) else x, _integer_array)


def _integer_array(leaf: Any) -> Any:
    """An integer as an array of JAX's type for it. Raises where JAX would overflow silently."""
    if (
        not isinstance(leaf, int | np.ndarray | np.integer)
        or np.asarray(leaf).dtype.kind not in "biu"
    ):
        return leaf
    given = np.asarray(leaf)
    held = given.astype(jax.dtypes.canonicalize_dtype(given.dtype))
    if (held != given).any():
        raise OverflowError(
            f"An hj.Discrete holds {leaf}, which does not fit in {held.dtype}. For 64 bits, call "
            "jax.config.update('jax_enable_x64', True) at the start of the program."
        )
    return held


def patch_index(atlas: Atlas, patch: Any) -> Int[Array, ""]:
    """The index of a patch given by name or index. -1 stands for the first that fits."""
    if not isinstance(atlas, Atlas):
        raise TypeError(f"`atlas` must be an hj.Atlas, not {type(atlas).__name__}.")
    if patch is None or isinstance(patch, str):
        return np.int32(-1 if patch is None else atlas.index(patch))  # pyright: ignore
    if jnp.shape(patch) != () or not jnp.issubdtype(jnp.result_type(patch), jnp.integer):
        raise TypeError(f"`patch` must be the name or the index of a patch, not {patch!r}.")
    if not is_concrete(patch):
        return patch.astype(jnp.int32)
    if not -1 <= int(patch) < len(atlas.names):
        raise ValueError(f"There is no patch with index {patch}: the names are {atlas.names}.")
    return np.int32(patch)  # pyright: ignore


def check_time(value: Any, name: str) -> Any:
    """A time as something that `jit` traces."""
    if isinstance(value, bool) or not (isinstance(value, int | float) or eqx.is_array(value)):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if jnp.ndim(value):
        raise ValueError(f"`{name}` must be a scalar. Use jax.vmap for a batch of runs.")
    if is_concrete(value) and (np.isnan(value) or (name == "t0" and np.isinf(value))):
        raise ValueError(f"`{name}` is {value}.")
    return float(value) if isinstance(value, int) else value
