"""Loops and conditionals.

Where all lanes agree these are plain jumps. Where they may not, the meaning is that of `jax.vmap`:
every lane computes, and a select keeps what is its own. But a branch that no lane takes is
skipped, and a lane that does not take it cannot keep a loop inside it going.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from .. import arrays, divergence, ir, lanes
from ..arithmetic import equal, maximum, select
from ..arrays import Array, Stored, Values, blank, computed, copy, holding, scalar
from ..interpreter import evaluate, expand, is_carried_in_registers, opened, result_of, rule
from ..ir import BOOL, I64, Value, constant
from .elementwise import mapped
from .layout import reshaped, window

Arrays = Sequence[Array]


def _widths(eqn: Any, operands: Arrays) -> list[int]:
    """The lanes that each result needs."""
    width = ir.current().module.lanes
    if width == 1:
        return [1] * len(eqn.outvars)
    flags = divergence.of_equation(eqn, tuple(x.lanes > 1 for x in operands))
    return [width if flag else 1 for flag in flags]


def _flattened(results: Arrays, places: Sequence[Stored | None]) -> list[Value]:
    """The scalars that a loop or a branch carries in registers. Each large result has a place in
    memory instead, and is written there.
    """
    pairs = list(zip(results, places, strict=True))
    values = [value for x, place in pairs if place is None for value in x.elements()]

    def stays(x, place):
        return isinstance(x, Stored) and x.buffer is place.buffer

    moves = [(x, place) for x, place in pairs if place and not stays(x, place)]
    overwritten = {place.buffer for _, place in moves}

    # A result that reads a buffer which is about to be overwritten is first copied elsewhere.
    def aside(x):
        return copy(x, blank(x.shape, x.type, x.lanes, True)) if x.reads & overwritten else x

    for x, place in [(aside(x), place) for x, place in moves]:
        copy(x, place)
    return values


def _unflattened(like: Arrays, places: Sequence[Stored | None], values: Sequence[Value]) -> list:
    """The inverse of `_flattened`."""
    remaining = iter(values)

    def group(x):
        return Values(x.shape, x.type, [next(remaining) for _ in range(x.size)])

    return [place or group(x) for x, place in zip(like, places, strict=True)]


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
        with holding(carry := _unflattened(first, places, values)):
            return goes_on(carry)

    def body(values):
        return _flattened(step(_unflattened(first, places, values)), places)

    return _unflattened(first, places, ir.loop(values, test, body))


def _loop_buffer(x: Array, width: int) -> Any:
    """The array in a buffer that a loop may overwrite."""
    if arrays.is_spare(x, width):
        return x
    place = blank(x.shape, x.type, width, True)
    return place if isinstance(x, Scratch) else copy(x, place)


class Scratch(Array):
    """An array whose contents do not matter, so a loop that carries it need not initialise it. It
    reads as zeros.
    """


@rule("scratch")
def _scratch(eqn: Any) -> Array:
    shape, type = result_of(eqn)
    return Scratch(shape, type, lambda _: constant(type, 0), ())


def _branch(test: Value, widths: Sequence[int], *arms: Callable[[], Arrays]) -> list[Array]:
    """A branch whose arms give arrays.

    Both arms have to leave a large result in the same buffer. That is the first arm's own, if it is
    spare and was allocated before the branch, so an update in place costs no copy. Otherwise it is
    a new one.
    """
    function = ir.current()
    places = []
    results = []
    outside = function.block

    def place(x: Array, width: int) -> Any:
        if is_carried_in_registers(x.shape):
            return None
        with holding(list(filter(None, places))):
            if arrays.is_spare(x, width) and x.buffer.pointer.block.depth <= outside.depth:  # pyright: ignore
                return x
        with ir.setting(function, "block", outside):
            return blank(x.shape, x.type, width, True)

    def run(arm: Callable[[], Arrays]) -> list[Value]:
        results[:] = arm()
        for x, width in list(zip(results, widths, strict=True))[len(places) :]:
            places.append(place(x, width))
        return _flattened(results, places)

    values = ir.branch(test, *(lambda arm=arm: run(arm) for arm in arms))
    return _unflattened(results, places, values)


def _under_mask(flag: Value, jaxpr: Any, operands: Arrays, old: Arrays) -> list[Array]:
    """The jaxpr's results in the lanes of the flag, and the old ones in the others."""
    with ir.setting(ir.current(), "mask", lanes.active(flag)), holding(old):
        new = evaluate(jaxpr, operands)

    def merged(a, b):
        return mapped(select, a.shape, a.type, scalar(flag), a, b)

    return list(map(merged, new, old))


@rule("cond")
def _cond(eqn: Any, which: Array, *operands: Array) -> list[Array]:
    branches = eqn.params["branches"]
    index = which.value
    last = len(branches) - 1
    widths = _widths(eqn, (which, *operands))
    if index.const is not None:
        return evaluate(branches[int(index.const) if 0 <= index.const < last else last], operands)

    def chain(i: int) -> Arrays:
        def arm():
            return evaluate(branches[i], operands)

        return arm() if i == last else _branch(equal(index, i), widths, arm, lambda: chain(i + 1))

    if index.lanes == 1:
        return list(chain(0))
    results = []
    remaining = constant(BOOL, True)
    for i in range(len(eqn.outvars)):
        shape, type = result_of(eqn, i)
        results.append(arrays.filled(shape, constant(type, 0)))
    with holding(operands):
        for i, branch in enumerate(branches):
            takes = remaining if i == last else equal(index, i)

            def arm():
                return _under_mask(takes, branch, operands, results)  # noqa: B023

            results = _branch(lanes.any_of(takes), widths, arm, lambda: results)  # noqa: B023
            remaining &= ~takes
    return results


@rule("while")
def _while(eqn: Any, *operands: Array) -> list[Array]:
    if opened(eqn.params["cond_jaxpr"])[0].outvars[0].aval.shape:
        return expand(eqn, functools.partial(_while_any, eqn), operands)
    tested, given, first = divergence.while_operands(eqn, operands)
    tested = list(map(computed, tested))
    given = list(map(computed, given))
    flags = []

    def goes_on(carry: Arrays) -> Value:
        flags.append(evaluate(eqn.params["cond_jaxpr"], [*tested, *carry])[0].value)
        return lanes.any_of(flags[0])

    def step(carry: Arrays) -> Arrays:
        if flags[0].lanes == 1:
            return evaluate(eqn.params["body_jaxpr"], [*given, *carry])
        return _under_mask(flags[0], eqn.params["body_jaxpr"], [*given, *carry], carry)

    with holding(tested + given):
        return _loop(first, _widths(eqn, operands), goes_on, step)


def _while_any(eqn: Any, *operands: Any) -> list:
    """A loop that `jax.vmap` has mapped within a member. Its test is an array, along whose axes
    each part of the carry stops by itself.
    """
    tested, given, first = divergence.while_operands(eqn, operands)

    def test(carry):
        return jaxpr_as_fun(eqn.params["cond_jaxpr"])(*tested, *carry)[0]

    def step(carry: list) -> list:
        goes = test(carry)
        moved = jaxpr_as_fun(eqn.params["body_jaxpr"])(*given, *carry)

        def spread(x):
            return jnp.expand_dims(goes, range(goes.ndim, x.ndim))

        return [jnp.where(spread(old), new, old) for new, old in zip(moved, carry, strict=True)]

    return lax.while_loop(lambda carry: test(carry).any(), step, list(first))


@rule("scan")
def _scan(eqn: Any, *operands: Array) -> list[Array]:
    given, first, scanned = divergence.scan_operands(eqn, operands)
    given = list(map(computed, given))
    length = eqn.params["length"]
    widths = _widths(eqn, operands)
    stacks = [blank(*result_of(eqn, i), widths[i], True) for i in range(len(first), len(widths))]
    if not length:
        return [*first, *stacks]

    def step(carry: Arrays) -> Arrays:
        turn = carry[0].value
        row = length - 1 - turn if eqn.params["reverse"] else turn

        def corner(x):
            return (row, *[0] * (len(x.shape) - 1))

        rows = [reshaped(window(x, (1, *x.shape[1:]), corner(x)), x.shape[1:]) for x in scanned]
        results = evaluate(eqn.params["jaxpr"], [*given, *carry[1:], *rows])
        for x, stack in zip(results[len(first) :], stacks, strict=True):
            copy(reshaped(x, (1, *x.shape)), stack, corner(stack))
        return [scalar(turn + 1), *results[: len(first)]]

    with holding([*given, *scanned]):
        start = [scalar(constant(I64, 0)), *first]

        def goes_on(carry):
            return carry[0].value < length

        return _loop(start, [1, *widths[: len(first)]], goes_on, step)[1:] + stacks


@rule("platform_index")
def _platform_index(eqn: Any) -> Array:
    platform = "cuda" if ir.is_for_gpu() else "cpu"
    fits = [names is None or platform in names for names in eqn.params["platforms"]]
    return scalar(constant(result_of(eqn)[1], fits.index(True)))


@rule("unvmap_any", "unvmap_all")
def _in_any_member(eqn: Any, flags: Array) -> Array:
    """equinox's reductions over the elements of an array and over the members of a batch."""
    # `all(x)` is `~any(~x)`.
    turned = (lambda x: x) if eqn.primitive.name == "unvmap_any" else Value.__invert__

    def step(index, found):
        return [found[0] | turned(flags.at(index))]

    (found,) = arrays.fold(flags.shape, step, [constant(BOOL, False)], flags.lanes)
    return scalar(turned(lanes.any_of(found)))


@rule("unvmap_max")
def _largest_in_any_member(_: Any, x: Array) -> Array:
    least = constant(x.type, -(2 ** (x.type.bits - 1)) if x.type.kind == "i" else 0)

    def step(index, most):
        return [maximum(most[0], x.at(index))]

    (most,) = arrays.fold(x.shape, step, [least], x.lanes)
    if most.lanes > 1:
        most = select(lanes.active(constant(BOOL, True)), most, least)
    return scalar(lanes.across(lambda a, b: [maximum(a[0], b[0])], [most])[0])


@rule("borrow")
def _borrow(_: Any, flag: Array, *operands: Array) -> list[Array]:
    def borrowed(x: Array) -> Array:
        if flag.lanes == 1 or x.lanes == 1:
            return x
        return mapped(lanes.borrow, x.shape, x.type, flag, x)

    return list(map(borrowed, operands))
