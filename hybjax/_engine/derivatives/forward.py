"""Derivatives in forward mode.

The run is repeated, a window at a time, with a tape of fixed size, and the tape is replayed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._internals import any_member, largest_of_members
from ..._numerics.lockstep import when_any
from ..loop.driver import outputs
from ..records.config import Named
from ..records.rows import output_buffer, put_all, trimmed, write
from ..records.tape import Records, StepRecord, Tape
from . import maps
from .replay import Replay, Tangents

# The steps in a window. No window is recorded twice, so it can be small enough to stay in cache.
_WINDOW = 256


class Forward(NamedTuple):
    """The carry of a forward sweep.

    Attributes:
        buffers: the derivatives of the log and of the saved states.
        at_steps, at_turns: the tangents before each, if a reverse sweep will need them.
    """

    tangents: Tangents
    buffers: Named
    at_steps: Tangents | None = None
    at_turns: Tangents | None = None


def over_saved(taken: StepRecord, outputs: Named, fn: Callable, carry: PyTree) -> PyTree:
    """Folds `fn` over the rows of the saved times inside a step, if those are wanted."""
    if taken.rows is None or "saved" not in outputs:
        return carry
    first, stop = taken.rows

    def over(k: Array, carry: PyTree) -> PyTree:
        return fn(jnp.where(first + k < stop, first + k, -1), carry)

    return lax.fori_loop(jnp.int32(0), largest_of_members(stop - first), over, carry)


def sweep(run: Replay, tape: Tape, carry: Forward) -> Forward:
    """Carries the tangents through one window."""

    def over_turn(i: Array, carry: Forward) -> Forward:
        turn = tape.turns.row(i)

        def jump(carry: Forward) -> Forward:
            tangents, entry = run.apply(run.jump(turn), carry.tangents)
            buffers = write(carry.buffers, turn.jump.row, entry)
            return carry._replace(tangents=tangents, buffers=buffers)

        def over_step(j: Array, carry: Forward) -> Forward:
            taken = tape.steps.row(j)

            def save(row: Array, buffers: Named) -> Named:
                _, saved = run.apply(run.save(turn, taken, row), carry.tangents)
                return write(buffers, row, saved)

            tangents, _ = run.apply(run.step(turn, taken), carry.tangents)
            return carry._replace(
                tangents=tangents,
                buffers=over_saved(taken, carry.buffers, save, carry.buffers),
                at_steps=_kept(carry.at_steps, carry.tangents, j),
            )

        carry = carry._replace(at_turns=_kept(carry.at_turns, carry.tangents, i))
        carry = when_any(turn.jump.happens, jump, carry)
        return lax.fori_loop(*tape.span(i), over_step, carry)

    return lax.fori_loop(jnp.int32(0), tape.turns.length, over_turn, carry)


def _kept(rows: Tangents | None, tangents: Tangents, row: Array) -> Tangents | None:
    """Stores the tangents for a reverse sweep, if there are `rows` for them."""
    return put_all(rows, tangents, row) if rows else rows


def pushforward(run: Replay, values: Sequence[str], wanted: Sequence[str]) -> list[Array]:
    """The run's outputs named in `values`, and then for each `wanted` output its mixed derivative
    in all the directions.
    """
    shapes = run.config.outputs
    buffers = {name: output_buffer(shapes[name]) for name in wanted if not name.startswith("end")}

    def window(carry: tuple) -> tuple:
        state, records, forward = carry
        state, records = run.record(state, records)
        assert records.tape is not None
        return state, records, sweep(run, records.tape, forward)

    state = run.first_state()
    records = Records.empty(run.config, values)._replace(tape=run.empty_tape(state, _WINDOW))
    first = state, records, Forward(run.first_tangents(), buffers)
    state, records, last = lax.while_loop(lambda carry: any_member(carry[0].running), window, first)
    primal = outputs(run.recording_system(), state, records) if values else {}
    changes = maps.end(last.tangents[-1]) | trimmed(last.buffers)
    return [primal[name] for name in values] + [changes[name] for name in wanted]
