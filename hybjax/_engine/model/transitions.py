"""What happens when a guard fires: the table of actions, and the traced `when`s and resets."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._atlas.section import AtBoundary, Section
from ..._atlas.transition import Fail, Stop, Transition, branches
from ..switches.settling import Crossing
from .adapter import INTEGER, VectorAdapter
from .atlas import FLIP, OBSERVE, STOP, STUCK, Action
from .context import Context
from .functions import TracedFunction
from .guards import SECTION_POSITION, SWITCH, ZENO_POSITION, Guard, Kind
from .layout import Leaves, Vector
from .schedules import ScheduledTimes
from .switching import Flipped, PatchSwitches


class Transitions:
    """Builds `actions`, `resets`, `first_action`, `choices` and `failures` for `TracedAtlas`, and
    traces the other functions that a guard needs as it fires.

    Each guard's actions are its transitions in order, and then what happens if none applies.
    Action 0 belongs to no guard. `fired` is always a mask of the whole guard vector.
    """

    def __init__(self, adapter: VectorAdapter, guards: Sequence[Guard], length: int):
        """`guards` are those of all patches, and `length` is that of the guard vector."""
        self._adapter = adapter
        self._fired = jax.ShapeDtypeStruct((length,), bool)
        self._longest_table = max((guard.times for guard in guards), default=0)
        self.actions: list[Action] = [Action(STUCK, 0, False)]
        self.resets: list[TracedFunction | None] = [None]
        self.first_action: list[int] = []
        self.choices: list[TracedFunction | None] = []
        self.failures: dict[int, str] = {}
        for guard in guards:
            self._add(guard)

    def due_times(self, guard: Guard) -> TracedFunction | None:
        """The mask of a table's times that are due, in a vector as long as any table."""
        if not guard.times:
            return None

        def padded(context: Context, t: Array, y: PyTree) -> Array:
            due = self._adapter.schedule(guard).mask(context, t, y)
            return jnp.pad(due.ravel(), (0, self._longest_table - guard.times))

        return self._adapter.trace_unpacked(padded)

    def repeat(self, guard: Guard) -> TracedFunction | None:
        """`ScheduledGuard.repeat`, for a table that is long enough to have equal times."""
        if guard.times <= 1:
            return None
        return self._adapter.trace_unpacked(self._adapter.schedule(guard).repeat, INTEGER)

    def _add(self, guard: Guard) -> None:
        options = self._options(guard)
        self.first_action.append(len(self.actions))
        self.choices.append(self._choice(guard, options, len(self.actions)))
        logged = is_logged(self._adapter.section, self._adapter.atlas.names, guard)
        for option in options:
            if isinstance(option, Fail):
                self.failures[len(self.actions)] = option.result
            to = STOP if isinstance(option, Stop) else self._adapter.atlas.index(option.to)
            self.actions.append(Action(to, guard.position, logged))
            self.resets.append(self._reset(guard, option))
        self.actions.append(without_transition(guard))
        self.resets.append(None)

    def _options(self, guard: Guard) -> tuple[Transition | Stop, ...]:
        if guard.position == ZENO_POSITION:
            return branches(self._adapter.entries[guard.patch].patch.zeno)
        return branches(getattr(self._adapter.source(guard), "transition", None))

    def _choice(
        self, guard: Guard, options: Sequence[Transition | Stop], first: int
    ) -> TracedFunction | None:
        """Gives the action of the first option whose `when` holds."""
        if all(option.when is None for option in options):
            return None
        evaluator = self._adapter.evaluator(guard)

        def choose(context: Context, t: Array, vector: Vector, fired: Array) -> Array:
            y, args, mask = self._arguments(guard, context, t, vector, fired)
            return evaluator.choose(options, t, y, args, mask, first)

        return self._adapter.trace(choose, self._fired)

    def _reset(self, guard: Guard, option: Transition | Stop) -> TracedFunction | None:
        """Gives the new vector, discrete leaves and scheduled times. No outcome changes."""
        adapter = self._adapter
        is_scheduled = guard.kind & Kind.SCHEDULED
        has_reset = isinstance(option, Transition) and option.reset is not None
        if not (has_reset or is_scheduled):
            return None

        def reset(
            context: Context, t: Array, vector: Vector, fired: Array
        ) -> tuple[Vector, Leaves, ScheduledTimes, tuple]:
            y, args, mask = self._arguments(guard, context, t, vector, fired)
            y = adapter.evaluator(guard).reset(option, t, y, args, mask)
            times = context.scheduled_times
            if is_scheduled:
                times = adapter.schedule(guard).after_firing(context)
            return adapter.layout.updated(vector, y), adapter.layout.discrete(y), times, ()

        return adapter.trace(reset, self._fired)

    def _arguments(
        self, guard: Guard, context: Context, t: Array, vector: Vector, fired: Array
    ) -> tuple[PyTree, Any, Array | None]:
        """The state, the `args` and the guard's own mask, which a reset or a `when` takes."""
        y = self._adapter.state(context, vector)
        mask = None
        if guard.kind & Kind.TABLE:
            mask = self._adapter.schedule(guard).mask(context, t, y)
        elif guard.shape:
            mask = fired[guard.components].reshape(guard.shape)
        return y, self._adapter.patch_args(guard.patch, context), mask


def without_transition(guard: Guard) -> Action:
    """What follows a guard if none of its transitions applies. A section or a switch has none."""
    if guard.position == SECTION_POSITION:
        return Action(OBSERVE, guard.position, True)
    return Action(FLIP if guard.kind & SWITCH else STUCK, guard.position, False)


def is_logged(section: Section | None, names: Sequence[str], guard: Guard) -> bool:
    """A run with a section logs its crossings, and any other run its events."""
    if section is None:
        return True
    here = section.patch == names[guard.patch] and guard.position >= 0
    return here and isinstance(section.fn, AtBoundary) and section.fn.boundary == guard.name


def trace_flip(
    tracer: Any, guard: Guard, guards: Sequence[Guard], switches: PatchSwitches, length: int
) -> TracedFunction | None:
    """For the guard of some switches, their outcomes after it fires."""
    if not guard.kind & SWITCH:
        return None
    flip = switches.flip_field if guard.kind & Kind.IN_FIELD else switches.flip_guards
    in_guards = [x.components for x in guards if x.patch == guard.patch and x.kind & Kind.IN_GUARD]

    def flip_own(context: Context, t: Array, y: Vector, crossing: Crossing) -> Flipped:
        of_guards = crossing.within(in_guards[0] if in_guards else slice(0, 0))
        own = flip((context, t, y), crossing.within(guard.components), of_guards)
        return own._replace(offsets=crossing.offsets.at[guard.components].set(own.offsets))

    y = tracer.y
    mask = jax.ShapeDtypeStruct((length,), bool)
    like = Crossing(
        fired=mask,
        root=INTEGER,
        on_zero=mask,
        bands=mask.update(dtype=y.dtype),
        offsets=mask.update(dtype=y.dtype),
        is_slow=mask.update(shape=()),
        displacements=y.update(shape=(2, *y.shape)),
    )
    return tracer.trace(flip_own, like)
