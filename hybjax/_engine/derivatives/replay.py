"""The maps of a run, lifted to derivatives of any order, and the recording of their tape."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..events.memory import first_state
from ..events.state import RunState, first_context
from ..loop.driver import advance
from ..model.system import System
from ..records.config import Config, Named, Problem, fill
from ..records.rows import Stack
from ..records.tape import JumpRecord, Records, StepRecord, Tape, TurnRecord
from ..stepping.hidden_jumps import Passage
from ..stepping.perturbation import perturbed_system
from . import maps
from .maps import Deviation

# The derivatives of the deviation in every subset of the directions: 2^k - 1 of them for k
# directions. The deviation itself, that of the empty subset, is zero and is not stored.
Tangents = list[Deviation]
# `(inputs, deviation)` to the next deviation and the outputs that are written on the way.
Map = Callable[[Named, Deviation], tuple[Deviation, Named]]

# The most bytes in each of a tape's two stacks, for all the members that run side by side.
_TAPE_BYTES = 4 << 20
# A tape has room for one turn of the driver per so many steps.
_STEPS_PER_TURN = 8


@dataclasses.dataclass(frozen=True)
class Replay:
    """The maps of one run, lifted to its derivatives in the given directions.

    Attributes:
        order: the derivative's total order: the number of directions, and 1 more in reverse mode.
        perturbed: as in `perturbed_system`.
        batch_width: how many members of a batch run side by side, each with a tape.
    """

    config: Config
    inputs: Named
    directions: Sequence[Named]
    order: int
    perturbed: tuple[int, ...] | None
    batch_width: int

    def problem(self, inputs: Named) -> Problem:
        return fill("", self.config.problem, inputs)

    def system(self, inputs: Named) -> System:
        """The system for the maps, which are differentiated in these inputs."""
        return System(self.problem(inputs).params, self.config.atlas, replaying=True)

    def recording_system(self) -> System:
        """The system for the run that writes the tape, which is not differentiated."""
        params = self.problem(self.inputs).params
        return perturbed_system(params, self.config.atlas, self.perturbed)

    def zero(self) -> Deviation:
        shapes = jax.eval_shape(maps.begin, self.config.problem, self.config.problem.context)
        return jax.tree.map(jnp.zeros_like, shapes)

    def lifted(self, map: Map, inputs: Named, jet: list[Deviation]) -> list:
        """What the map returns, and its derivatives, given a deviation and then its tangents.

        Item `i` of the `jet`, and of the result, is the derivative in the directions whose bits
        are set in `i`. So its second half is the tangent of its first in the last direction.
        """
        if len(jet) == 1:
            return [map(inputs, jet[0])]
        half = len(jet) // 2
        direction = self.directions[half.bit_length() - 1]

        def inner(part: Named, jet: list[Deviation]) -> list:
            return self.lifted(map, inputs | part, jet)

        part = {name: inputs[name] for name in direction}
        values, tangents = jax.jvp(inner, (part, jet[:half]), (direction, jet[half:]))
        return values + tangents

    def apply(self, map: Map, tangents: Tangents) -> tuple[Tangents, Named]:
        """The tangents after a map, and the highest derivative of the outputs that it writes."""
        results = self.lifted(map, self.inputs, [self.zero(), *tangents])
        return [z for z, _ in results[1:]], results[-1][1]

    def begin(self) -> Map:
        def begin(inputs: Named, _: Deviation) -> tuple[Deviation, Named]:
            problem = self.problem(inputs)
            return maps.begin(problem, first_context(self.system(inputs), problem)), {}

        return begin

    def step(self, turn: TurnRecord, taken: StepRecord) -> Map:
        return lambda x, z: maps.step(self.config, self.system(x), z, turn.mode, taken, self.order)

    def save(self, turn: TurnRecord, taken: StepRecord, row: Array) -> Map:
        return lambda x, z: maps.save(self.config, self.system(x), z, turn.mode, taken, row)

    def jump(self, turn: TurnRecord) -> Map:
        return lambda x, z: maps.jump(self.system(x), self.problem(x).t1, z, turn, self.order)

    def first_tangents(self) -> Tangents:
        subsets = 2 ** len(self.directions) - 1
        tangents, _ = self.apply(self.begin(), [self.zero()] * subsets)
        return tangents

    def first_state(self) -> RunState:
        return first_state(self.config, self.recording_system(), self.problem(self.inputs))

    def empty_tape(self, state: RunState, most_steps: int) -> Tape:
        t = state.clock.t
        integer = state.phase
        room = _TAPE_BYTES // self.batch_width
        rows = None if self.config.saves is None else (integer, integer)
        step = StepRecord(*Passage.plain(t, state.y, t), rows)
        turn = TurnRecord(state.mode, JumpRecord.none(self.config, state.point, state.y), integer)
        steps = Stack.empty(step, most_steps, room)
        return Tape(steps, Stack.empty(turn, most_steps // _STEPS_PER_TURN, room))

    def record(self, state: RunState, records: Records) -> tuple[RunState, Records]:
        """Runs for one window, and overwrites the tape with it."""
        assert records.tape is not None
        system = self.recording_system()
        problem = self.problem(self.inputs)
        records = records._replace(tape=records.tape.rewound())
        return advance(self.config, system, problem, state, records)
