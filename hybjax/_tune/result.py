"""What a tuning run returns."""

import copy
import dataclasses
import functools
import pkgutil
import sys
from typing import Any, Literal, Self

import equinox as eqx
import jax
import optax
from jaxtyping import Array, Float, PyTree

from .optimizer import DEFAULT

# The version of a pickled state. A pickle also names this module, `Tuning` and `_unpickle`, so
# those must stay where they are.
FORMAT_VERSION = 1

Status = Literal[
    "converged", "max_steps_reached", "stalled", "blocked", "infeasible", "interrupted"
]

_MESSAGES: dict[Status, str] = {
    "converged": "No step lowers the loss further, or the gradient is within `tol`.",
    "max_steps_reached": "The steps ran out. Pass this run's `state` as `params` to go on.",
    "stalled": (
        "No step lowers the loss, yet the gradient is above `tol`. The loss has a kink or a jump "
        "here, or `tol` asks for more than the integrator's tolerances give."
    ),
    "blocked": (
        "Descent leads into a region where the loss fails, however short the step. Add `bounds` "
        "or a penalty that keeps away from it."
    ),
    "infeasible": (
        "No step brings the constraints nearer to holding. They contradict each other or the "
        "`bounds`, or can be met only from another start."
    ),
    "interrupted": "The run was interrupted. Pass its `state` as `params` to go on.",
}


class _ByName:
    """Unpickles as the object that has this name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple:
        return pkgutil.resolve_name, (self.name,)


def _picklable(leaf: Any) -> Any:
    """`pickle` fails on JAX's own functions, which a network holds as its activations."""
    name = getattr(leaf, "__name__", "")
    for module in ("jax.nn", "jax.numpy"):
        if vars(sys.modules[module]).get(name) is leaf:
            return _ByName(f"{module}:{name}")
    return leaf


class _SelfPickling(eqx.Module):
    """A module with its own `__reduce__`, which is meant for pickles and not for copies."""

    def _stored_fields(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return jax.tree.map(_picklable, fields)

    def __copy__(self) -> Self:
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)


class TuningState(_SelfPickling):
    """All that `tune` needs to go on from where a run ended.

    An optax optimiser is made of closures, which `pickle` cannot store. So a pickled state keeps
    only whether it was the default, and `optimizer` is None after loading if it was not.
    """

    params: PyTree
    best: PyTree
    losses: Float[Array, " history"]
    setbacks: int
    optimizer: optax.GradientTransformation | None
    optimizer_state: optax.OptState
    bounds: Any
    frozen: PyTree[bool]
    penalty: dict[str, Any] | None = None  # The fields of a `Penalty`, if the run has one.

    def __reduce__(self) -> tuple:
        fields = self._stored_fields()
        if self.penalty is None:
            del fields["penalty"]
        uses_default = fields.pop("optimizer") == DEFAULT
        return _unpickle, (FORMAT_VERSION, uses_default, fields)


def _unpickle(version: int, *contents: Any) -> TuningState:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"This tuning was saved in format {version}, and this hybjax reads format "
            f"{FORMAT_VERSION}. Upgrade hybjax to load it."
        )
    uses_default, fields = contents
    return TuningState(optimizer=DEFAULT if uses_default else None, **fields)


class Tuning(_SelfPickling):
    """The outcome of `tune`.

    Attributes:
        params: the best parameters seen, with the structure of those given.
        loss: their loss.
        violation: the most by which they miss a constraint, in its own unit, or 0.
        losses: the loss at the start and after each step. Failed trials are not in it.
        status: why the run ended: `"converged"`, `"max_steps_reached"`, `"stalled"` (no step
            lowers the loss, but `tol` is not met), `"blocked"` (every step downhill fails),
            `"infeasible"` (no step helps to meet the constraints) or `"interrupted"`.
        setbacks: how many trials failed and were taken back.
        last_failure: the cause of this run's last setback, or None.
        state: pass it to `tune` in place of `params` to go on. `state.params` is the last
            iterate, which need not be the best.
    """

    params: PyTree
    loss: Float[Array, ""]
    losses: Float[Array, " history"]
    status: Status = eqx.field(static=True)
    setbacks: int
    last_failure: str | None = eqx.field(static=True)
    state: TuningState = eqx.field(repr=False)
    violation: Float[Array, ""] | float = 0.0

    def __reduce__(self) -> tuple:
        return functools.partial(Tuning, **self._stored_fields()), ()

    def __str__(self) -> str:
        numbers = jax.tree.map(
            lambda x: float(x) if eqx.is_inexact_array(x) and not x.ndim else x, self.params
        )
        head = (
            f"Tuning: {self.status} after {len(self.losses) - 1} steps, with loss {self.loss:.6g}"
        )
        return f"{head}\n  {self.message}\n  params = {eqx.tree_pformat(numbers)}"

    @property
    def message(self) -> str:
        """Why the run ended and what was taken back, in words."""
        text = _MESSAGES[self.status]
        if self.violation:
            text += f" The constraints are missed by at most {self.violation:.3g}."
        if self.setbacks:
            text += f" Trials that failed and were taken back: {self.setbacks}."
        if self.last_failure is not None:
            text += f" The last failure: {self.last_failure}"
        return text
