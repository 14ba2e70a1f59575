"""The way into compiled code: which of the arguments are traced, and when to trace again."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from ..._compile import call_by_content, collecting_rarely, on_each_device, precise_products
from ..._compile.partition import Partition, is_array, needed_constants, partition, succeeds
from ..._internals import is_jit_disabled
from ..._native import note_handler
from .tracebacks import brief_errors

_P = ParamSpec("_P")
_T = TypeVar("_T")


def jit(fn: Callable[_P, _T]) -> Callable[_P, _T]:
    """`eqx.filter_jit`, except that Python floats are traced, so a new value does not recompile,
    and that it traces again if a global or closure variable of a function argument has changed.
    """

    def run(static: tuple, traced: list) -> Partition:
        with collecting_rarely(), precise_products():
            return on_each_device(functools.partial(_apply, fn, static), traced)

    run.__name__ = run.__qualname__ = getattr(fn, "__name__", "run")
    compiled = jax.jit(run, static_argnums=0)

    def execute(inputs: Partition) -> _T:
        return call_by_content(compiled, inputs.static, inputs.traced).combine()

    def trace(inputs: Partition) -> Any:
        return compiled.trace(inputs.static, inputs.traced)

    # User code may need a float's value, as in an `if`, and then fails to trace. Those floats are
    # found, made static, and remembered here by the structure of the arguments.
    constants: dict[tuple, tuple[int, ...]] = {}

    @brief_errors
    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        note_handler()
        all_traced = partition((args, kwargs))
        _check_hashable(all_traced)
        key = (all_traced.static, *(isinstance(x, float | complex) for x in all_traced.traced))
        # Hashing the key takes time, and most functions have no such floats.
        known = constants.get(key, ()) if constants else ()
        inputs = all_traced.with_static(known)
        try:
            return execute(inputs)
        except Exception:
            if is_jit_disabled() or succeeds(trace, inputs):
                raise
        constants[key] = needed_constants(all_traced, trace)
        return execute(all_traced.with_static(constants[key]))

    return call


def _apply(fn: Callable, static: tuple, traced: list) -> Partition:
    """Calls `fn` on its partitioned `(args, kwargs)`, and partitions the results."""

    def call(arguments: tuple[tuple, dict]) -> Any:
        args, kwargs = arguments
        return fn(*args, **kwargs)

    return partition(Partition(traced, static).apply(call), is_array)


def _check_hashable(inputs: Partition) -> None:
    for leaf in inputs.unhashable():
        raise TypeError(
            f"`args` and the atlas must be pytrees, but they hold a {type(leaf).__name__}, which "
            "JAX can neither look into nor hash. Make it a NamedTuple, a dict or an "
            "equinox.Module, or decorate a dataclass with jax.tree_util.register_dataclass."
        )
