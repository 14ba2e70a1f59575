"""Checks that a definition can make of itself before any state is known."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._internals import is_concrete

DIRECTIONS = ("down", "up", "both")
# How a message spells a number of arguments.
_COUNTS = {3: "three", 4: "four"}


def unknown_name(kind: str, name: Any, known: Iterable[str]) -> str:
    """The complaint about a name that is not among `known`, with the nearest one."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"there is no {kind} {name!r}.{hint} The names are {known}."


def accepts(fn: Callable, count: int) -> bool:
    """Whether `fn` can be called with `count` positional arguments, as far as Python says."""
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def check_function(
    fn: Any, what: str, arguments: str = "t, y, args", *, may_take_mask: bool = False
) -> None:
    """Raises unless `fn` takes these `arguments`. `what` begins the message, here and below."""
    if not callable(fn):
        raise TypeError(f"{what} must be a function ({arguments}), not {type(fn).__name__}.")
    count = len(arguments.split(","))
    if not (accepts(fn, count) or (may_take_mask and accepts(fn, count + 1))):
        raise TypeError(
            f"{what} must take the {_COUNTS[count]} arguments ({arguments}), "
            f"but it takes {inspect.signature(fn)}."
        )


def check_level(value: Any, what: str, arguments: str = "t, y, args") -> None:
    """Raises unless this is a number, an array or a function, as a target or a duration may be."""
    if callable(value):
        check_function(value, what, arguments)
    elif is_concrete(value):
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{what} must be a number or a function ({arguments}), not {value!r}.")
        if np.isnan(array).any():
            raise ValueError(f"{what} is NaN.")


def check_sign(value: Any, what: str, *, allow_zero: bool) -> None:
    """Raises unless the value is positive. A function or a tracer has no value yet, and passes."""
    if callable(value) or not is_concrete(value):
        return
    array = np.asarray(value)
    in_range = array >= 0 if allow_zero else array > 0
    if not np.all(in_range):
        wanted = "zero or more" if allow_zero else "positive"
        raise ValueError(f"{what} must be {wanted}, not {value}.")


def check_direction(direction: Any) -> None:
    if direction not in DIRECTIONS:
        raise ValueError(f"direction must be 'down', 'up' or 'both', not {direction!r}.")
