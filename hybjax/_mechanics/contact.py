"""What a contact is."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._atlas.checks import check_function, check_level, check_sign
from .._internals import is_concrete

_ARGUMENTS = "t, q, args"


class Contact(eqx.Module):
    """A place where bodies can touch, for `mechanical`.

    Args:
        gap: `(t, q, args) -> distance`, which may not be negative. It may return an array, one
            contact an element.
        restitution: Newton's coefficient: the speed of rebound over the speed of approach.
        slip: `(t, q, args) -> length`, shaped like the gap. Its rate is the sliding speed: for a
            wheel on the ground it is `x - radius * angle`. With one more last axis, of length 2,
            the contact slides in a plane, and friction has Coulomb's round cone.
        friction: Coulomb's coefficient, which needs `slip`. With `jnp.inf` the contact sticks
            for as long as it has a normal force. With none it is open, and may slide.
        static_friction: the coefficient while the contact sticks. By default it is `friction`.

    The coefficients are numbers, arrays like the gap or functions `(t, q, args)`.
    """

    gap: Callable
    restitution: ArrayLike | Callable = eqx.field(default=0.0, kw_only=True)
    slip: Callable | None = eqx.field(default=None, kw_only=True)
    friction: ArrayLike | Callable = eqx.field(default=0.0, kw_only=True)
    static_friction: ArrayLike | Callable | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_function(self.gap, "A contact's `gap`", _ARGUMENTS)
        check_coefficient(self.restitution, "A contact's `restitution`", allow_infinity=False)
        check_coefficient(self.friction, "A contact's `friction`", allow_infinity=True)
        if self.static_friction is not None:
            _check_static_friction(self.static_friction, self.friction)
        if self.slip is not None:
            check_function(self.slip, "A contact's `slip`", _ARGUMENTS)
        elif _may_be_nonzero(self.friction) or _may_be_nonzero(self.static_friction):
            raise ValueError(
                "A contact with `friction` needs `slip`: a function (t, q, args) whose rate is "
                "the sliding speed."
            )


def _may_be_nonzero(value: Any) -> bool:
    return callable(value) or not is_concrete(value) or bool(np.any(value))


def _check_static_friction(static: Any, sliding: Any) -> None:
    check_coefficient(static, "A contact's `static_friction`", allow_infinity=True)
    are_numbers = all(is_concrete(x) and np.isscalar(x) for x in (static, sliding))
    if are_numbers and static < sliding:
        raise ValueError(
            f"A contact's `static_friction`, {static}, is below its `friction`, {sliding}."
        )


def check_coefficient(value: Any, what: str, *, allow_infinity: bool) -> None:
    if isinstance(value, list | tuple):  # It may hold tracers, so the run checks it.
        return
    check_level(value, what, _ARGUMENTS)
    check_sign(value, what, allow_zero=True)
    if allow_infinity or callable(value) or not is_concrete(value):
        return
    if np.isinf(value).any():
        raise ValueError(f"{what} must be finite, not {value}.")
