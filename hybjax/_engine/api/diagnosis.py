"""Where a run failed or lost its derivative, as numbers and then in words."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._atlas.atlas import Atlas, ElementNames
from ..._numerics.lockstep import select
from ..model.atlas import TracedAtlas
from ..model.guards import KIND_BITS
from ..model.system import Mode, System, lookup
from ..records.config import Cause
from ..records.results import from_code, is_ok
from .errors import WARNING, raise_or_warn
from .launch import Outcome

_CAUSES = {
    Cause.FIELD_JUMPS: "the field or the integrand jumps there",
    Cause.GUARD_JUMPS: "a guard jumps across zero there",
    Cause.COMES_TO_REST: "the motion comes to rest on a guard there",
}
_REMEDY = (
    ", at no switch that could be found. Write the jump with a comparison, `jnp.where` or "
    "`jnp.sign`, outside any `while_loop`, callback or custom derivative."
)


class _GuardWords(NamedTuple):
    """`start` is its first component, and `elements` are the names of those, if they have any."""

    patch: int
    position: int
    name: str
    start: int
    shape: tuple[int, ...]
    elements: tuple[str, ...]
    suspects: str

    def element(self, component: int) -> str:
        if self.elements:
            return f"{self.elements[component - self.start]!r} of "
        index = [int(i) for i in np.unravel_index(component - self.start, self.shape)]
        return f"element {index} of " if index else ""


@dataclasses.dataclass(frozen=True)
class _Words:
    """Puts a `Diagnosis` into words. It is static, and so compares equal from call to call."""

    patches: tuple[str, ...]
    guards: tuple[_GuardWords, ...]
    switch_places: tuple[tuple[str, ...], ...]
    field_suspects: tuple[str, ...]
    parts: tuple[str, ...]

    def __call__(self, t: Any, patch: Any, guard: Any, component: Any, cause: Any) -> str:
        place = f"at t = {float(t):.12g}"
        if patch >= 0:
            place += f" in patch {self.patches[patch]!r}"
        elif patch < -1:
            place += f" in part {self.parts[-2 - patch]!r}"
        place += self._guard(int(patch), int(guard), int(component))
        if cause == Cause.NONE:
            return place
        text = f"derivatives are NaN from a point {place}, as {_CAUSES[Cause(int(cause))]}"
        if cause == Cause.COMES_TO_REST:
            return f"{text}."
        suspects = (
            self.field_suspects[self._row(patch)] if guard < 0 else self.guards[guard].suspects
        )
        return text + _REMEDY + (f" Look at {suspects}." if suspects else "")

    def _row(self, patch: int) -> int:
        """That of the tables by patch, of which a system of parts has one."""
        return 0 if self.parts else patch

    def _guard(self, patch: int, number: int, component: int) -> str:
        places = self.switch_places[self._row(patch)]
        if component >= 0 and places[component]:
            return f", at the switch in {places[component]}"
        if number < 0 or self.guards[number].position < 0:
            return ""
        guard = self.guards[number]
        element = "" if component < 0 else guard.element(component)
        owner = "" if guard.patch == patch else f" of patch {self.patches[guard.patch]!r}"
        return f", at {element}boundary {guard.name!r}{owner}"


class Diagnosis(NamedTuple):
    """Where a run failed, or if it is ok where its derivatives became NaN.

    Attributes:
        outcome: the code of its result, or `WARNING`.
        patch: where. In a system of parts it is that of the guard, or else as `End.failing_guard`.
        guard, component: the one at fault, or -1.
        cause: a `Cause`, which is `NONE` in a run that failed.
    """

    outcome: Array
    words: _Words
    t: Array
    patch: Array
    guard: Array
    component: Array
    cause: Array

    def report(self, value: PyTree) -> PyTree:
        """Returns `value`, after raising a failure or logging the loss of the derivatives."""
        return raise_or_warn(value, *self)

    def position(self) -> Array:
        """That of the guard among its patch's boundaries, or a negative number."""
        return jnp.array([*(guard.position for guard in self.words.guards), -1])[self.guard]


def diagnose(run: Outcome, atlas: Atlas, args: Any) -> Diagnosis:
    end = run.end
    traced = run.config.atlas
    component = end.failing_guard - len(traced.guards) - 1
    codes = System((), traced).codes(Mode(end.patch, end.context))
    of_component = codes[jnp.maximum(component, 0)] >> KIND_BITS
    guard = jnp.where(component < 0, jnp.maximum(end.failing_guard, -1), of_component)
    patch = _place(traced, end.patch, guard, jnp.minimum(end.failing_guard, -1))
    failure = end.t, patch, guard, jnp.maximum(component, -1), jnp.int32(Cause.NONE)
    patch = _place(traced, end.loss.patch, end.loss.guard, -1)
    loss = end.loss.t, patch, end.loss.guard, jnp.int32(-1), end.loss.cause
    warns = is_ok(from_code(end.status)) & (end.loss.cause != int(Cause.NONE))
    words = _words(traced, atlas, atlas._element_names(end.t, run.y, args))
    return Diagnosis(jnp.where(warns, WARNING, end.status), words, *select(warns, loss, failure))


def _place(traced: TracedAtlas, patch: Array, guard: Array, otherwise: Any) -> Array:
    """`Diagnosis.patch`."""
    if traced.parts is None:
        return patch
    patches = np.array([*(x.patch for x in traced.guards), 0], np.int32)
    has_part = (guard >= 0) & (lookup(traced.parts.of_guard, guard) >= 0)
    return jnp.where(has_part, lookup(patches, guard), otherwise)


def _words(traced: TracedAtlas, atlas: Atlas, names: ElementNames | None) -> _Words:
    guards = []
    for guard, suspects in zip(traced.guards, traced.guard_suspects, strict=True):
        elements = names[guard.patch][guard.position] if names and guard.position >= 0 else ()
        place = guard.patch, guard.position, guard.name, guard.start, guard.shape
        guards.append(_GuardWords(*place, elements, suspects))
    tables = traced.switch_places, traced.field_suspects, getattr(atlas, "parts", ())
    return _Words(atlas.names, tuple(guards), *tables)
