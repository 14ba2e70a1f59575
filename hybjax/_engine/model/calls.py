"""Calling one of the user's functions, and checking what it returns.

Throughout, `what` is the function as an error message names it: "Patch 'air': the field".
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._atlas.checks import accepts
from ..._atlas.state import flowing, is_discrete, is_discrete_by_leaf, is_key

_OF_THE_STATE = "the structure and shape of the state"
# Whether one of the user's functions is being traced for a run.
IS_TRACING = contextvars.ContextVar("IS_TRACING", default=False)
# By a word in one of Python's errors, the mistake that usually causes it.
_HINTS = {
    "NoneType": "`args` is None unless it is passed, and hj.resume does not remember it.",
    "Discrete": "Read the contents of an hj.Discrete as `.value`.",
}


@contextlib.contextmanager
def blame(what: str, in_run: bool = True) -> Iterator[None]:
    """Notes on any error raised inside that it came from `what`. `in_run` sets `IS_TRACING`."""
    token = IS_TRACING.set(in_run or IS_TRACING.get())
    try:
        yield
    except Exception as error:
        error.add_note(f"{what} raised this while it was traced.")
        for word, hint in _HINTS.items():
            if isinstance(error, TypeError | AttributeError) and word in str(error):
                error.add_note(hint)
        raise
    finally:
        IS_TRACING.reset(token)


def invoke(
    fn: Callable,
    what: str,
    t: Array,
    y: PyTree,
    args: Any,
    mask: Array | None = None,
    in_run: bool = True,
) -> Any:
    """Calls a user's function, after checking how many arguments it takes.

    `mask` is given for a guard's `reset` and `when`, which take it if the guard is an array.
    """
    extra = ()
    if mask is not None and mask.ndim:
        if not accepts(fn, 4):
            raise TypeError(
                f"{what} must take (t, y, args, fired): its guard returns an array of shape "
                f"{mask.shape}, and `fired` is the mask of the elements that fired."
            )
        extra = (mask,)
    elif not accepts(fn, 3):
        raise TypeError(
            f"{what} must take (t, y, args). Only a guard that returns an array passes a mask."
        )
    with blame(what, in_run):
        return fn(t, y, args, *extra)


def rate(fn: Callable, what: str, t: Array, y: PyTree, args: Any) -> PyTree:
    """The result of a field, checked as a run checks it."""
    return like_rate(invoke(fn, what, t, y, args), what, y)


def like_rate(result: PyTree, what: str, y: PyTree) -> PyTree:
    """A field's result, which has to look like the continuous part of `y`. None stands for zero."""

    def complete(path: tuple, given: Any, part: PyTree) -> PyTree:
        if not jax.tree.leaves(given):
            return jax.tree.map(jnp.zeros_like, flowing(part))
        if is_discrete(part):
            raise TypeError(
                f"{what} gives a rate for y{jax.tree_util.keystr(path)}, which is an hj.Discrete: "
                "only a reset changes it. Give None as its rate."
            )
        return given

    # Where the structures differ in any other way, the comparison below says so.
    with contextlib.suppress(ValueError):
        result = jax.tree.map_with_path(complete, result, y, is_leaf=_is_none_or_discrete)
    moving = flowing(y)
    _check_like(result, moving, f"{what} must return {_OF_THE_STATE}")
    return jax.tree.map(lambda new, old: _float(new, what, old.dtype), result, moving)


def _is_none_or_discrete(part: Any) -> bool:
    return part is None or is_discrete(part)


def like_state(result: PyTree, what: str, y: PyTree) -> PyTree:
    """A reset's result, which has to look like `y`."""
    _check_like(result, y, f"{what} must return {_OF_THE_STATE}")
    olds = jax.tree.leaves_with_path(y)
    news = jax.tree.leaves(result)
    leaves = [
        _same_type(new, old, path, what) if discrete else _float(new, what, old.dtype)
        for (path, old), new, discrete in zip(olds, news, is_discrete_by_leaf(y), strict=True)
    ]
    return jax.tree.structure(y).unflatten(leaves)


def floats(result: PyTree, like: PyTree, demand: str, what: str, dtype: Any) -> PyTree:
    """A result that has to have the structure and the shapes of `like`, or else raises `demand`."""
    _check_like(result, like, demand)
    return jax.tree.map(lambda x: _float(x, what, dtype), result)


def real(value: Any, what: str, t: Array) -> Array:
    """A guard's value as an array of the run's floating type."""
    value = _array(value, what, "a number or an array")
    if value.dtype == bool:
        raise TypeError(
            f"{what} returns a Boolean. It must return a real number that passes through zero "
            "at the event: write `y[0] - 1` in place of `y[0] > 1`."
        )
    return _float(value, what, t.dtype)


def boolean(value: Any, what: str) -> Array:
    """The value of a chart, a `when` or a `where` as an array."""
    value = _array(value, what, "a Boolean")
    if value.dtype != bool:
        raise TypeError(f"{what} must return a Boolean, such as `y[0] > 0`, not {value.dtype}.")
    return value


def fit(value: Array, shape: tuple[int, ...], what: str, owner: str = "guard") -> Array:
    """Broadcasts a scalar to `shape`, and refuses an array of any other shape."""
    if value.size == 1:
        return jnp.broadcast_to(value.reshape(()), shape)
    if value.shape != shape:
        wanted = f"a scalar or of the {owner}'s shape {shape}" if shape else "a scalar"
        raise ValueError(f"{what} must be {wanted}, but its shape is {value.shape}.")
    return value


def _array(value: Any, what: str, wanted: str) -> Array:
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must return {wanted}, not {value!r}.") from None


def _float(value: Any, what: str, dtype: Any) -> Array:
    if jnp.iscomplexobj(value):
        raise TypeError(f"{what} must return real numbers, not complex ones.")
    return jnp.asarray(value).astype(dtype)


def _same_type(value: Any, old: Array, path: tuple, what: str) -> Array:
    """A reset's new value for a leaf of a `Discrete`, in the old leaf's type. A cast is allowed
    between floats, from a narrower integer, and from a Python `int`.
    """
    new = value if is_key(value) else jnp.asarray(value)
    if new.dtype == old.dtype:
        return new if is_key(new) else new.astype(old.dtype)

    def both_are(kind: type) -> bool:
        return jnp.issubdtype(new.dtype, kind) and jnp.issubdtype(old.dtype, kind)

    widens = both_are(jnp.integer) and (new.weak_type or np.can_cast(new.dtype, old.dtype))
    literal = type(value) is int and jnp.issubdtype(old.dtype, jnp.floating)
    if both_are(jnp.floating) or widens or literal:
        return new.astype(old.dtype)
    raise TypeError(
        f"{what} changes the type of y{jax.tree_util.keystr(path)}, in an hj.Discrete, from "
        f"{old.dtype} to {new.dtype}. Cast the new value, or start with one of that type."
    )


def _check_like(result: PyTree, like: PyTree, demand: str) -> None:
    same_structure = jax.tree.structure(result) == jax.tree.structure(like)
    if not (same_structure and _leaf_shapes(result) == _leaf_shapes(like)):
        raise ValueError(f"{demand}, {_describe(like)}, but it returns {_describe(result)}.")


def _leaf_shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [jnp.shape(x) for x in jax.tree.leaves(tree)]


def _describe(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: _PrintedShape(jnp.shape(x)), tree)


class _PrintedShape(str):
    """A shape as an error message prints it inside a pytree: with no quotes."""

    def __new__(cls, shape: tuple[int, ...]) -> "_PrintedShape":
        return super().__new__(cls, f"array of shape {shape}")

    def __repr__(self) -> str:
        return str(self)
