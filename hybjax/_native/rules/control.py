"""Loops and conditionals.

Where all lanes agree these are plain jumps. Where they may not, the meaning is that of `jax.vmap`:
every lane computes, and a select keeps what is its own. But a branch that no lane takes is
skipped, and a lane that does not take it cannot keep a loop inside it going.

`ir.loop` and `ir.branch` carry only scalars. So a small array is carried as its elements, and a
large one has a *place*: a buffer in which every turn, or every arm, leaves it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from .. import arrays, divergence, ir, lanes
from ..arithmetic import equal, select
from ..arrays import Array, Index, Stored, Values, blank, computed, copy, holding, scalar
from ..interpreter import evaluate, expand, is_carried_in_registers, opened, result_of, rule
from ..interrupts import may_go_on
from ..ir import BOOL, I64, Value, constant
from .elementwise import mapped
from .layout import reshaped, window

Arrays = Sequence[Array]
# For each array its place, or None if it is small.
Places = Sequence[Stored | None]


def _widths(eqn: Any, operands: Arrays) -> list[int]:
    """The lanes that each result needs."""
    width = ir.current().module.lanes
    if width == 1:
        return [1] * len(eqn.outvars)
    flags = divergence.of_equation(eqn, tuple(x.lanes > 1 for x in operands))
    return [width if flag else 1 for flag in flags]


def _flattened(results: Arrays, places: Places) -> list[Value]:
    """The scalars that a loop or a branch carries in registers. Each large result has a place in
    memory instead, and is written there.
    """
    pairs = list(zip(results, places, strict=True))
    values = [value for x, place in pairs if place is None for value in x.elements()]
    moves = [(x, place) for x, place in pairs if place and not _lies_in(x, place)]
    overwritten = {place.buffer for _, place in moves}
    # A result that reads a buffer which is about to be overwritten is first copied elsewhere.
    moves = [(_copied(x) if x.reads & overwritten else x, place) for x, place in moves]
    for x, place in moves:
        copy(x, place)
    return values


def _lies_in(x: Array, place: Stored) -> bool:
    return isinstance(x, Stored) and x.buffer is place.buffer


def _copied(x: Array) -> Stored:
    return copy(x, blank(x.shape, x.type, x.lanes, in_memory=True))


def _unflattened(like: Arrays, places: Places, values: Sequence[Value]) -> list:
    """The inverse of `_flattened`."""
    remaining = iter(values)

    def group(x: Array) -> Values:
        return Values(x.shape, x.type, [next(remaining) for _ in range(x.size)])

    return [group(x) if place is None else place for x, place in zip(like, places, strict=True)]


def _loop(first: Arrays, widths: Sequence[int], goes_on: Callable, step: Callable) -> list[Array]:
    """Large arrays stay in their buffers, which the body may overwrite in place."""
    places = []
    values = []
    for i, (x, width) in enumerate(zip(first, widths, strict=True)):
        if is_carried_in_registers(x.shape):
            places.append(None)
            values += [ir.splat(value, width) for value in x.elements()]
        else:
            with holding([*first[i + 1 :], *filter(None, places)]):
                places.append(_loop_buffer(x, width))

    def test(values: list[Value]) -> Value:
        carry = _unflattened(first, places, values)
        with holding(carry):
            return goes_on(carry)

    def body(values: list[Value]) -> list[Value]:
        return _flattened(step(_unflattened(first, places, values)), places)

    return _unflattened(first, places, ir.loop(values, test, body))


def _loop_buffer(x: Array, width: int) -> Any:
    """The array in a buffer that a loop may overwrite."""
    if arrays.is_spare(x, width):
        return x
    place = blank(x.shape, x.type, width, in_memory=True)
    return place if isinstance(x, Scratch) else copy(x, place)


class Scratch(Array):
    """An array whose contents do not matter, so a loop that carries it need not initialise it. It
    reads as zeros.
    """


@rule("scratch")
def _scratch(eqn: Any) -> Array:
    shape, type = result_of(eqn)
    return Scratch(shape, type, lambda _: constant(type, 0), ())


def _branch(
    test: Value, widths: Sequence[int], then: Callable[[], Arrays], otherwise: Callable[[], Arrays]
) -> list[Array]:
    """A branch whose arms give arrays.

    Both arms have to leave a large result in the same buffer. That is the first arm's own, if it is
    spare and was allocated before the branch, so an update in place costs no copy. Otherwise it is
    a new one.
    """
    function = ir.current()
    places = []
    results = []
    outside = function.block

    def choose_place(x: Array, width: int) -> Any:
        if is_carried_in_registers(x.shape):
            return None
        with holding(list(filter(None, places))):
            if arrays.is_spare(x, width) and _is_from(outside, x):
                return x
        with ir.setting(function, "block", outside):
            return blank(x.shape, x.type, width, in_memory=True)

    def run(arm: Callable[[], Arrays]) -> list[Value]:
        results[:] = arm()
        if not places:  # The first arm chooses them.
            for x, width in zip(results, widths, strict=True):
                places.append(choose_place(x, width))
        return _flattened(results, places)

    values = ir.branch(test, partial(run, then), partial(run, otherwise))
    return _unflattened(results, places, values)


def _is_from(block: ir.Block, x: Array) -> bool:
    """Whether the array is in a buffer that was allocated in this block, or in one around it."""
    return isinstance(x, Stored) and x.buffer.pointer.block.depth <= block.depth


def _under_mask(flag: Value, jaxpr: Any, operands: Arrays, old: Arrays) -> list[Array]:
    """The jaxpr's results in the lanes of the flag, and the old ones in the others."""
    with ir.setting(ir.current(), "mask", lanes.active(flag)), holding(old):
        new = evaluate(jaxpr, operands)
    pairs = zip(new, old, strict=True)
    return [mapped(select, a.shape, a.type, scalar(flag), a, b) for a, b in pairs]


@rule("cond")
def _cond(eqn: Any, which: Array, *operands: Array) -> Arrays:
    """An index that is out of range takes the last branch."""
    branches = eqn.params["branches"]
    index = which.value
    last = len(branches) - 1
    widths = _widths(eqn, (which, *operands))
    if index.const is not None:
        return evaluate(branches[int(index.const) if 0 <= index.const < last else last], operands)
    if index.lanes > 1:
        return _cond_under_masks(eqn, index, operands, widths)

    def from_branch(i: int) -> Arrays:
        arm = partial(evaluate, branches[i], operands)
        if i == last:
            return arm()
        return _branch(equal(index, i), widths, arm, partial(from_branch, i + 1))

    return from_branch(0)


def _cond_under_masks(eqn: Any, index: Value, operands: Arrays, widths: Sequence[int]) -> Arrays:
    """The results begin as zeros, and each branch in turn fills in the lanes that take it."""
    branches = eqn.params["branches"]
    results = []
    for i in range(len(eqn.outvars)):
        shape, type = result_of(eqn, i)
        results.append(arrays.filled(shape, constant(type, 0)))

    def filled_in(old: Arrays, takes: Value, branch: Any) -> list[Array]:
        arm = partial(_under_mask, takes, branch, operands, old)
        return _branch(lanes.any_of(takes), widths, arm, lambda: old)

    remaining = constant(BOOL, True)
    with holding(operands):
        for i, branch in enumerate(branches):
            takes = remaining if i == len(branches) - 1 else equal(index, i)
            results = filled_in(results, takes, branch)
            remaining &= ~takes
    return results


@rule("while")
def _while(eqn: Any, *operands: Array) -> list[Array]:
    if opened(eqn.params["cond_jaxpr"])[0].outvars[0].aval.shape:
        return expand(eqn, partial(_while_any, eqn), operands)
    tested, given, first = divergence.while_operands(eqn, operands)
    tested = list(map(computed, tested))
    given = list(map(computed, given))
    # The test's result in each lane. It is emitted before the body, which needs it as its mask.
    flag = constant(BOOL, True)

    def goes_on(carry: Arrays) -> Value:
        nonlocal flag
        flag = evaluate(eqn.params["cond_jaxpr"], [*tested, *carry])[0].value
        return lanes.any_of(flag) if ir.is_for_gpu() else lanes.any_of(flag) & may_go_on()

    def step(carry: Arrays) -> Arrays:
        if flag.lanes == 1:
            return evaluate(eqn.params["body_jaxpr"], [*given, *carry])
        return _under_mask(flag, eqn.params["body_jaxpr"], [*given, *carry], carry)

    with holding(tested + given):
        return _loop(first, _widths(eqn, operands), goes_on, step)


def _while_any(eqn: Any, *operands: jax.Array) -> list:
    """A loop that `jax.vmap` has mapped within a member. Its test is an array, along whose axes
    each part of the carry stops by itself.
    """
    tested, given, first = divergence.while_operands(eqn, operands)

    def test(carry: list) -> jax.Array:
        return jaxpr_as_fun(eqn.params["cond_jaxpr"])(*tested, *carry)[0]

    def step(carry: list) -> list:
        goes = test(carry)
        moved = jaxpr_as_fun(eqn.params["body_jaxpr"])(*given, *carry)

        def spread(x: jax.Array) -> jax.Array:
            return jnp.expand_dims(goes, range(goes.ndim, x.ndim))

        return [jnp.where(spread(old), new, old) for new, old in zip(moved, carry, strict=True)]

    return lax.while_loop(lambda carry: test(carry).any(), step, list(first))


@rule("scan")
def _scan(eqn: Any, *operands: Array) -> list[Array]:
    given, first, scanned = divergence.scan_operands(eqn, operands)
    given = list(map(computed, given))
    length = eqn.params["length"]
    widths = _widths(eqn, operands)
    carried = len(first)
    stacks = [
        blank(*result_of(eqn, i), widths[i], in_memory=True) for i in range(carried, len(widths))
    ]
    if not length:
        return [*first, *stacks]

    def goes_on(state: Arrays) -> Value:
        return state[0].value < length

    def step(state: Arrays) -> Arrays:
        counter, *carry = state
        turn = counter.value
        row = length - 1 - turn if eqn.params["reverse"] else turn
        rows = [_row_of(x, row) for x in scanned]
        results = evaluate(eqn.params["jaxpr"], [*given, *carry, *rows])
        for x, stack in zip(results[carried:], stacks, strict=True):
            copy(reshaped(x, (1, *x.shape)), stack, _start_of_row(stack, row))
        return [scalar(turn + 1), *results[:carried]]

    with holding([*given, *scanned]):
        counter = scalar(constant(I64, 0))
        _, *last = _loop([counter, *first], [1, *widths[:carried]], goes_on, step)
    return [*last, *stacks]


def _start_of_row(x: Array, row: Value) -> Index:
    return (row,) + (0,) * (len(x.shape) - 1)


def _row_of(x: Array, row: Value) -> Array:
    shape = x.shape[1:]
    return reshaped(window(x, (1, *shape), _start_of_row(x, row)), shape)


@rule("platform_index")
def _platform_index(eqn: Any) -> Array:
    platform = "cuda" if ir.is_for_gpu() else "cpu"
    fits = [names is None or platform in names for names in eqn.params["platforms"]]
    return scalar(constant(result_of(eqn)[1], fits.index(True)))
