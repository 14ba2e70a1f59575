"""An atlas as the engine runs it: traced functions, and the tables that join them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._compile import NOT_IN_CODE
from .context import Context
from .functions import TracedFunction
from .guards import SWITCH, Guard, Kind
from .layout import Layout

# Where an action leads if not to a patch: the run stops, a crossing of the section is logged, no
# transition applies, or a switch flips.
STOP = -1
OBSERVE = -2
STUCK = -3
FLIP = -4
Functions = tuple[TracedFunction | None, ...]


class Action(NamedTuple):
    """What follows a guard. `to` is a patch or one of the constants above, `position` is the
    guard's, and `logged` is whether it gets a row in the log.
    """

    to: Any
    position: Any
    logged: Any


class Shared(NamedTuple):
    """A table in which many indices have one function, which takes the index as its last argument.

    `which` has the function of each index, or -1.
    """

    fns: Functions
    which: np.ndarray

    @staticmethod
    def of(fns: Sequence[TracedFunction], which: Any) -> "Shared":
        return Shared(tuple(fns), np.append(which, [-1]).astype(np.int32))


@dataclasses.dataclass(frozen=True, eq=False)
class PartTables:
    """What belongs to which part of a system. Whatever belongs to none has -1.

    Attributes:
        first_patch, last_patch: by part.
        of_guard, of_component, of_element: the part of each. An element is one of the state vector.
        deciding: by component, the part whose patch says which guard it is.
    """

    first_patch: np.ndarray
    last_patch: np.ndarray
    of_guard: np.ndarray
    of_component: np.ndarray
    of_element: np.ndarray
    deciding: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class TracedAtlas:
    """Tables of functions, indexed by patch, guard or action. An entry is None where there is
    nothing to compute. The functions take the context first, and the state as one vector.

    A system of `parts` has its functions by patch just once, and they read each part's patch from
    the context. Its `codes` have a row for the first patch of each part, one for the second, and so
    on.

    Attributes:
        state, context: their shapes.
        codes: by patch, the guard and kind of each component of the guard vector.
        actions: a column for each `Action`.
        first_action: by guard, its first action. The others follow in the order of its transitions.
        failures: by action, the name of the failure in which it ends the run.
        zeno_guard: by patch, the guard that stands for its Zeno transition, or -1.
        switch_places: by patch and component, a switch's line of source code.
        field_suspects, guard_suspects: by patch and by guard, the lines that may hide a jump.
        may_have_cusps: whether a field has a switch and, say, a square root, as `sqrt(abs(x))` has.
        entries: `Entry.compute`.
        outcomes: the true outcomes of a patch's switches, at the start of an epoch.
        renewals: the next times of its schedules and deadlines, at the start of an epoch.
        projections: the nearest point of the surface on which the motion slides.
        wheres, tolerances: the `where` and the `tol` of each component.
        elements: one component of a guard.
        choices: the action that a guard's `when` conditions select.
        flips: for the guard of some switches, their outcomes after it fires.
        masks, repeats: for a table of times, `ScheduledGuard.mask` and `ScheduledGuard.repeat`.
    """

    layout: Layout
    state: jax.ShapeDtypeStruct
    context: Context
    guards: tuple[Guard, ...]
    codes: np.ndarray
    actions: np.ndarray
    first_action: np.ndarray
    failures: dict[int, str]
    zeno_guard: np.ndarray
    switch_places: tuple[tuple[str, ...], ...] = dataclasses.field(metadata=NOT_IN_CODE)
    field_suspects: tuple[str, ...] = dataclasses.field(metadata=NOT_IN_CODE)
    guard_suspects: tuple[str, ...] = dataclasses.field(metadata=NOT_IN_CODE)
    may_have_cusps: bool
    # By patch. The last entry computes the next tick of a stroboscopic section.
    entries: Functions
    outcomes: Functions
    renewals: Functions
    fields: Functions
    charts: Functions
    projections: Functions
    guard_vectors: Functions
    wheres: Functions
    tolerances: Functions
    # By guard.
    elements: Functions | Shared
    choices: Functions | Shared
    flips: Functions
    masks: Functions | Shared
    repeats: Functions | Shared
    # By action.
    resets: Functions | Shared
    parts: PartTables | None = None

    # Whatever there is one of for each part is a scalar in an atlas without parts.

    @property
    def first_patch(self) -> np.ndarray:
        return self.parts.first_patch if self.parts else np.array(0, np.int32)

    @property
    def last_patch(self) -> np.ndarray:
        return self.parts.last_patch if self.parts else np.array(len(self.fields) - 1, np.int32)

    @property
    def no_patch(self) -> Array:
        return jnp.full(self.first_patch.shape, -1, jnp.int32)

    def mode_of(self, patches: Array) -> Array:
        """The index into the tables by patch. That of a system is 0 if any part has a patch."""
        return jnp.minimum(patches.max(), 0) if self.parts else patches

    def any_by_part(self, mask: Array, owners: np.ndarray | None = None) -> Array:
        """Whether the mask has any of a part's components, or of whatever has these `owners`."""
        if self.parts is None:
            return mask.any()
        owners = self.parts.of_component if owners is None else owners
        counts = jnp.zeros(len(self.first_patch), jnp.int32)
        return counts.at[np.maximum(owners, 0)].add((mask & (owners >= 0)).astype(jnp.int32)) > 0

    @property
    def widest_guard(self) -> int:
        return max([1, *(guard.size for guard in self.guards if not guard.kind & SWITCH)])

    @property
    def longest_table(self) -> int:
        return max([0, *(guard.times for guard in self.guards)])

    @property
    def has_arrays(self) -> bool:
        return max(self.widest_guard, self.longest_table) > 1

    @property
    def has_long_field(self) -> bool:
        return any(fn and fn.is_long for fn in self.fields)

    def has(self, kind: Kind) -> bool:
        return any(guard.kind & kind for guard in self.guards)
