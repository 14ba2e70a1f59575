"""Derivatives in reverse mode.

The windows of the run are recorded again and swept from the last to the first. A checkpoint is
kept for each power of two, so memory grows with the logarithm of the number of steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._internals import any_member
from ..._numerics.lockstep import select, when_any
from ..events.state import RunState
from ..records.config import End, Named, fill
from ..records.results import RESULTS
from ..records.rows import put, put_all, scratch, take, take_all
from ..records.tape import Records, Tape
from . import maps
from .forward import Forward, over_saved, sweep
from .maps import Deviation
from .replay import Map, Replay, Tangents

# Most runs fit in one window of so many steps, and are then recorded only once.
_WINDOW = 4096
# One for each power of two up to 2²³ windows, which at full size exceed any budget of steps.
_CHECKPOINTS = 24
# Stands for the number of the last window, until the run has been recorded to its end.
_NOT_YET_KNOWN = 2**30


class Adjoint(NamedTuple):
    """The cotangents of the deviation and its tangents, and those of the inputs so far."""

    jet: list[Deviation]
    inputs: Named


def _transposed(run: Replay, map: Map, tangents: Tangents, carry: Adjoint, given: Named) -> Adjoint:
    """The adjoint before a map. `given` holds the cotangents of the outputs that it writes."""

    def lifted(part: Named, jet: list[Deviation]) -> tuple[list[Deviation], Named]:
        results = run.lifted(map, run.inputs | part, jet)
        _, outputs = results[-1]
        return [z for z, _ in results], {name: outputs[name] for name in given}

    part = {name: run.inputs[name] for name in carry.inputs}
    _, transpose = jax.vjp(lifted, part, [run.zero(), *tangents])
    inputs, jet = transpose((carry.jet, given))
    return Adjoint(jet, jax.tree.map(jnp.add, carry.inputs, inputs))


def _sweep_back(
    run: Replay, tape: Tape, kept: Forward, cotangents: Named, turns: Array, carry: Adjoint
) -> Adjoint:
    """Carries the adjoint back through the first `turns` of one window."""

    def read(kind: str, row: Array) -> Named:
        chosen = {name: x for name, x in cotangents.items() if name.startswith(kind)}
        return {name: jnp.where(row < 0, 0, take(x, row)) for name, x in chosen.items()}

    def over_turn(count: Array, carry: Adjoint) -> Adjoint:
        i = turns - 1 - count
        turn = tape.turns.row(i)
        first, stop = tape.span(i)

        def over_step(count: Array, carry: Adjoint) -> Adjoint:
            j = stop - 1 - count
            taken = tape.steps.row(j)
            tangents = take_all(kept.at_steps, j)

            def save(row: Array, carry: Adjoint) -> Adjoint:
                given = read("saved", row)
                return _transposed(run, run.save(turn, taken, row), tangents, carry, given)

            carry = _transposed(run, run.step(turn, taken), tangents, carry, {})
            return over_saved(taken, cotangents, save, carry)

        def jump(carry: Adjoint) -> Adjoint:
            tangents = take_all(kept.at_turns, i)
            given = read("log", turn.jump.row)
            return _transposed(run, run.jump(turn), tangents, carry, given)

        carry = lax.fori_loop(jnp.int32(0), stop - first, over_step, carry)
        return when_any(turn.jump.happens, jump, carry)

    return lax.fori_loop(jnp.int32(0), turns, over_turn, carry)


class Checkpoints(NamedTuple):
    """The start of window `i` is kept in the row that the lowest set bit of `i` names."""

    points: PyTree
    windows: Array

    @staticmethod
    def empty(point: PyTree) -> "Checkpoints":
        return Checkpoints(scratch(_CHECKPOINTS, point), jnp.full(_CHECKPOINTS, -1, jnp.int32))

    def saving(self, window: Array, point: PyTree) -> "Checkpoints":
        # The number of trailing zero bits. Window 0, which has no set bit, gets the last row.
        row = jnp.minimum(lax.population_count((window & -window) - 1), _CHECKPOINTS - 1)
        return Checkpoints(put_all(self.points, point, row), put(self.windows, window, row))

    def latest(self, limit: Array) -> tuple[Array, PyTree]:
        """The last checkpoint that is not after the given window."""
        row = jnp.argmax(jnp.where(self.windows <= limit, self.windows, -1))
        return take(self.windows, row), take_all(self.points, row)


class _Visit(NamedTuple):
    """The carry of the loop over windows.

    Attributes:
        window, start: the one to record next, and the state and the tangents where it begins.
        target: the last one that has yet to be swept back.
        tape, kept: room for its record, and for the tangents along it.
    """

    window: Array
    target: Array
    start: tuple[RunState, Tangents]
    checkpoints: Checkpoints
    tape: Tape
    kept: Forward
    adjoint: Adjoint


def _visit(run: Replay, cotangents: Named, now: _Visit) -> _Visit:
    """Records a window. If it is the `target`, sweeps it back and returns to a checkpoint.
    Otherwise goes on to the next window.
    """
    checkpoints = now.checkpoints.saving(now.window, now.start)
    state, tangents = now.start
    state, records = run.record(state, Records({}, {}, now.tape))
    tape = records.tape
    assert tape is not None
    kept = sweep(run, tape, now.kept._replace(tangents=tangents)) if tangents else now.kept

    sweeps_back = (now.window == now.target) | ~any_member(state.running)
    turns = jnp.where(sweeps_back, tape.turns.length, 0)
    adjoint = _sweep_back(run, tape, kept, cotangents, turns, now.adjoint)
    target = jnp.where(sweeps_back, now.window - 1, now.target)
    following = now.window + 1, (state, kept.tangents)
    window, start = select(sweeps_back, checkpoints.latest(target), following)
    return _Visit(window, target, start, checkpoints, tape, kept, adjoint)


def pullback(run: Replay, cotangents: Named, wanted: Sequence[str]) -> Named:
    """The gradient, in the wanted inputs, of the cotangents times the run's outputs, or times their
    derivative if there are directions.
    """
    # A member that the loss ignores is not run, so its failure cannot reach a shared gradient.
    matters = jnp.stack([(x != 0).any() for x in cotangents.values()]).any()
    state = run.first_state().ending(RESULTS.stopped, ~matters)
    tape = run.empty_tape(state, _WINDOW)
    tangents = run.first_tangents()
    at_steps = scratch(tape.steps.capacity, tangents)
    at_turns = scratch(tape.turns.capacity, tangents)

    zero = run.zero()
    zero_tangents = [zero] * len(tangents)
    end = fill("end", End(*zero), maps.end(zero) | cotangents)
    jet = [*zero_tangents, Deviation(end.t, end.y, end.context, end.entered)]
    first = _Visit(
        window=jnp.int32(0),
        target=jnp.int32(_NOT_YET_KNOWN),
        start=(state, tangents),
        checkpoints=Checkpoints.empty((state, tangents)),
        tape=tape,
        kept=Forward(tangents, {}, at_steps, at_turns),
        adjoint=Adjoint(jet, {name: jnp.zeros_like(run.inputs[name]) for name in wanted}),
    )
    last = lax.while_loop(lambda x: x.target >= 0, lambda x: _visit(run, cotangents, x), first)
    return _transposed(run, run.begin(), zero_tangents, last.adjoint, {}).inputs
