"""What a run writes down as it goes: its outputs, and the tape from which it is differentiated."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._internals import any_member
from ..model.guards import SWITCH
from ..model.layout import Vector
from ..model.system import Mode, Point, System
from ..stepping.hidden_jumps import Passage
from .config import Anchor, Config, LogEntry, Named, named
from .rows import Stack, output_buffer, take, write

# A jump's `timing` says how its time moves when the problem is perturbed. It is a guard's number if
# the time follows that guard's root. Otherwise the time moves with the point that the run is at
# (`INHERITED`), moves with `t1` (`AT_END`), or does not move (`FIXED`). One that another
# part has `SET_OFF` moves with the start of that part's epoch, and has the part as its `component`.
INHERITED = -1
AT_END = -2
FIXED = -3
SET_OFF = -4


class StepRecord(NamedTuple):
    """An accepted step as derivatives take it, or none if `dt` is 0. `rows` is the range of the
    saved times inside it, and the rest is a `Passage`.
    """

    t: Array
    y: Vector
    dt: Array
    gain: Vector
    is_fixed: Array
    rows: tuple[Array, Array] | None


class TakenStep(NamedTuple):
    """What `Records.with_step` is told of a step.

    Attributes:
        t, y: where it starts.
        passage: how derivatives take it. Its `dt` is 0 if no step was accepted.
        number: how many steps came before it.
        end: when this one ends.
        skipped: whether it goes on the tape with no length, unless it holds a saved time.
    """

    t: Array
    y: Vector
    passage: Passage
    mode: Mode
    number: Array
    end: Array
    skipped: Array | bool


class JumpRecord(NamedTuple):
    """All that is needed to repeat a jump without any search.

    Attributes:
        timing, component, rate: see `INHERITED`; and that guard's component and its rate `ḣ`.
        action, fired: the reset (or -1) and its mask.
        to, ticks: the patch that each part enters (or -1), and whether the section's next tick is
            found.
        row: its row in the log, or -1.
        slope: for a stiff solver, the rate at which the state arrived.
        together: with array guards, the other components whose roots are at this instant. A table
            of times sets its own component, as it may hold this time more than once.
        smooth: with switches, whether this flips one at a kink, where nothing is discontinuous.
    """

    at: Point
    timing: Array
    component: Array
    rate: Array
    action: Array
    fired: Array
    to: Array
    ticks: Array
    row: Array
    slope: Vector | None
    together: Array | None
    smooth: Array | None

    @staticmethod
    def none(config: Config, at: Point, slope: Vector) -> "JumpRecord":
        """The record of a turn with no jump."""
        nothing = jnp.int32(-1)
        mask = jnp.zeros(config.atlas.codes.shape[1], bool)
        return JumpRecord(
            at=at,
            timing=jnp.int32(INHERITED),
            component=nothing,
            action=nothing,
            to=config.atlas.no_patch,
            row=nothing,
            rate=-jnp.ones_like(at.t),
            fired=mask,
            ticks=jnp.array(False),
            slope=slope if config.stepper.stiff else None,
            together=mask if config.atlas.has_arrays else None,
            smooth=jnp.array(False) if config.atlas.has(SWITCH) else None,
        )

    @property
    def happens(self) -> Array:
        """Whether there is anything to replay. Every transition sets `ticks`, as does the start."""
        return (self.timing != INHERITED) | self.ticks


class TurnRecord(NamedTuple):
    """One turn of the driver: a jump, or the steps from `first_step` up to the next turn's."""

    mode: Mode
    jump: JumpRecord
    first_step: Array


class Tape(NamedTuple):
    """One window of a run. A long run is recorded, and differentiated, window by window."""

    steps: Stack
    turns: Stack

    def rewound(self) -> "Tape":
        return Tape(*(stack._replace(length=jnp.int32(0)) for stack in self))

    def span(self, turn: Array) -> tuple[Array, Array]:
        """The first step of a turn, and the one after its last."""
        firsts = self.turns.rows.first_step
        is_last = turn + 1 >= self.turns.length
        return take(firsts, turn), jnp.where(is_last, self.steps.length, take(firsts, turn + 1))


class Records(NamedTuple):
    """What the run has written so far. `log` and `anchors` hold only the outputs that are used."""

    log: Named
    anchors: Named
    tape: Tape | None = None

    @staticmethod
    def empty(config: Config, wanted: Sequence[str]) -> "Records":
        shapes = config.outputs

        def buffers(kind: str) -> Named:
            return {n: output_buffer(shapes[n]) for n in wanted if n.startswith(kind)}

        return Records(buffers("log"), buffers("anchors"))

    def has_room_for_step(self) -> Array | bool:
        """For another step, and for the one that lands on its event."""
        return self.tape is None or self.tape.steps.has_room(2)

    def has_room_for_turn(self) -> Array | bool:
        return self.tape is None or (self.tape.turns.has_room(1) & self.has_room_for_step())

    def with_entry(self, row: Array, entry: LogEntry) -> "Records":
        return self._replace(log=write(self.log, row, named("log", entry)))

    def with_turn(self, mode: Mode, jump: JumpRecord) -> "Records":
        if self.tape is None:
            return self
        turns = self.tape.turns.append(TurnRecord(mode, jump, self.tape.steps.length))
        return self._replace(tape=self.tape._replace(turns=turns))

    def with_step(self, config: Config, system: System, new: TakenStep) -> "Records":
        """Writes the step's anchor, or else puts it on the tape. No run needs both."""
        t, y, passage, mode, number, end, skipped = new
        step = StepRecord(*passage, rows=None)
        saves = config.saves
        taken = step.dt > 0
        if self.anchors:
            row = number if saves is None else saves.row_of(system.params, t)
            anchor = named("anchors", Anchor(t, y, mode.context, mode.patch, taken))
            return self._replace(anchors=write(self.anchors, jnp.where(taken, row, -1), anchor))
        if self.tape is None:
            return self
        if saves is not None:
            first = jnp.where(taken, saves.row_of(system.params, t), 0)
            stop = jnp.where(taken, saves.row_of(system.params, end), 0)
            step = step._replace(rows=(first, stop))
            skipped = skipped & (first == stop)
        step = step._replace(dt=jnp.where(skipped, 0, step.dt))
        steps = self.tape.steps.append(step, any_member(taken))
        return self._replace(tape=self.tape._replace(steps=steps))
