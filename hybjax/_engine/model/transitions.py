"""What happens when a guard fires: the table of actions, and the traced `when`s and resets."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._atlas.section import AtBoundary
from ..._atlas.transition import Fail, Stop, branches
from . import calls
from .atlas import FLIP, OBSERVE, STOP, STUCK, Action
from .context import Context
from .functions import TracedFunction
from .guards import SECTION_POSITION, SWITCH, ZENO_POSITION, Guard, Kind
from .layout import Vector

if TYPE_CHECKING:
    from .tracer import AtlasTracer


class Transitions:
    """Builds `actions`, `resets`, `first_action`, `choices` and `failures` for `TracedAtlas`.

    Each guard's actions are its transitions in order, and then what happens if none applies.
    Action 0 belongs to no guard.
    """

    def __init__(self, tracer: "AtlasTracer"):
        self._tracer = tracer
        self.actions: list[Action] = [Action(STUCK, 0, False)]
        self.resets: list[TracedFunction | None] = [None]
        self.first_action: list[int] = []
        self.choices: list[TracedFunction | None] = []
        self.failures: dict[int, str] = {}
        for guard in tracer.guards:
            self._add(guard)

    def _add(self, guard: Guard) -> None:
        options = self._options(guard)
        self.first_action.append(len(self.actions))
        self.choices.append(self._choice(guard, options, len(self.actions)))
        for option in options:
            if isinstance(option, Fail):
                self.failures[len(self.actions)] = option.result
            to = STOP if isinstance(option, Stop) else self._tracer.atlas.index(option.to)
            self.actions.append(Action(to, guard.position, self._is_logged(guard)))
            self.resets.append(self._reset(guard, getattr(option, "reset", None)))
        observes = guard.position == SECTION_POSITION
        otherwise = OBSERVE if observes else FLIP if guard.kind & SWITCH else STUCK
        self.actions.append(Action(otherwise, guard.position, observes))
        self.resets.append(None)

    def _options(self, guard: Guard) -> tuple:
        if guard.position == ZENO_POSITION:
            return branches(self._tracer.entries[guard.patch].patch.zeno)
        return branches(getattr(self._tracer.source(guard), "transition", None))

    def _is_logged(self, guard: Guard) -> bool:
        """A run with a section logs its crossings, and any other run its events."""
        section = self._tracer.section
        patch = self._tracer.atlas.names[guard.patch]
        if section is None:
            return True
        here = section.patch == patch and guard.position >= 0
        return here and isinstance(section.fn, AtBoundary) and section.fn.boundary == guard.name

    def _trace(self, guard: Guard, fn: Callable) -> TracedFunction:
        """Traces `fn(context, vector, arguments)`, with the arguments of a reset or `when`."""
        tracer = self._tracer

        def at_event(context: Context, t: Array, vector: Vector, fired: Array) -> Any:
            y = tracer.state(context, vector)
            mask = fired[guard.components].reshape(guard.shape) if guard.shape else None
            if guard.kind & Kind.TABLE:
                mask = tracer.scheduled(guard).mask(context, t, y)
            return fn(context, vector, (*tracer.arguments(guard.patch, context, t, y), mask))

        fired = jax.ShapeDtypeStruct(tracer.codes.shape[1:], bool)
        return tracer.params.trace(at_event, tracer.context, tracer.t, tracer.y, fired)

    def _choice(self, guard: Guard, options: tuple, first: int) -> TracedFunction | None:
        """Gives the action of the first option whose `when` holds."""
        if all(option.when is None for option in options):
            return None
        what = f"{self._tracer.place(guard)}: `when`"

        def choose(_: Context, __: Vector, arguments: tuple) -> Array:
            action = jnp.int32(first + len(options))
            for i, option in reversed(list(enumerate(options))):
                holds = option.when is None or calls.condition(option.when, what, *arguments)
                action = jnp.where(holds, first + i, action)
            return action

        return self._trace(guard, choose)

    def _reset(self, guard: Guard, reset: Callable | None) -> TracedFunction | None:
        """Gives the new vector, discrete leaves and scheduled_times."""
        tracer = self._tracer
        is_scheduled = guard.kind & Kind.SCHEDULED
        if reset is None and not is_scheduled:
            return None
        what = f"{tracer.place(guard)}: the reset"

        def apply(context: Context, vector: Vector, arguments: tuple) -> tuple:
            y = arguments[1] if reset is None else calls.state(reset, what, *arguments)
            later = context.scheduled_times
            if is_scheduled:
                later = tracer.scheduled(guard).after_firing(context)
            return tracer.layout.updated(vector, y), tracer.layout.discrete(y), later

        return self._trace(guard, apply)
