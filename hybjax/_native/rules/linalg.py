"""Factorisations and solves. Small ones are written out, and larger ones are loops in memory."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .. import arrays, ir, lanes
from ..arithmetic import absolute, cast, equal, intrinsic, select
from ..arrays import Array, Index, Position, blank, copy, lanes_of
from ..interpreter import evaluate, leave_to_xla_if, result_of, rule, source_of
from ..ir import BOOL, I64, Value, constant, index_value

# The most steps of an algorithm that are written out: enough for a matrix of 10 by 10.
_MOST_STEPS = 1000
# From this order a run is left to XLA: LAPACK's blocked algorithms, which it calls, gain more than
# the rest of the run loses.
LARGE_MATRIX = 48
# The same for this package's own matrices, whose rows are often zero and are then skipped.
_LARGE_OWN_MATRIX = 200


class _Loops:
    """The loops of an algorithm on a stack of matrices."""

    def __init__(self, eqn: Any, *operands: Array):
        order = operands[0].shape[-1]
        large = LARGE_MATRIX if source_of(eqn) else _LARGE_OWN_MATRIX
        leave_to_xla_if(order >= large, f"`{eqn.primitive.name}` of order {order}")
        self.stack = operands[0].shape[:-2]
        self.lanes = lanes_of(operands)
        short = all(arrays.is_small(x.shape) for x in operands)
        self.in_memory = not short or operands[-1].size * order > _MOST_STEPS

    def blank(self, eqn: Any, which: int = 0) -> Any:
        return blank(*result_of(eqn, which), self.lanes, self.in_memory)

    def each(self, start: Any, stop: Any, body: Callable[[Any], None]) -> None:
        """`body(i)` over a range, whose ends may be values only if the loops are `in_memory`."""
        if self.in_memory:
            arrays.for_range(start, stop, body)
        else:
            for i in range(start, stop):
                body(i)

    def unless_idle(self, is_needed: Value, body: Callable[[], None]) -> None:
        """Calls `body`, which changes nothing where it is not needed. Loops then skip it."""
        if self.in_memory:
            ir.branch(lanes.any_of(is_needed), lambda: body() or [], list)
        else:
            body()

    def fold(self, start: Any, stop: Any, step: Callable, *carry: Value) -> Sequence[Value]:
        """`carry = step(i, *carry)` over such a range."""
        if self.in_memory:
            first = [ir.splat(x, self.lanes) for x in carry]
            return arrays.count(start, stop, lambda i, state: step(i, *state), first)
        for i in range(start, stop):
            carry = step(i, *carry)
        return carry

    def each_matrix(self, body: Callable[..., None], *stacks: Array) -> None:
        """Calls `body` with one matrix or vector from each of the stacks, for each in turn."""

        def at(which: Index) -> None:
            body(*(_OneOfStack(x, which) for x in stacks))

        if self.in_memory:
            arrays.nested_loops(self.stack, at, vectorise=False)
        else:
            for which in arrays.indices(self.stack):
                at(which)


class _OneOfStack:
    """A matrix or a vector of a stack, whose elements are read and written by subscripts."""

    def __init__(self, stack: Any, which: Index):
        self.stack = stack
        self.which = which
        self.shape = stack.shape[len(which) :]
        self.type = stack.type

    def __getitem__(self, index: Index | Position) -> Value:
        return self.stack.at(self._in_stack(index))

    def __setitem__(self, index: Index | Position, value: Value) -> None:
        self.stack.put(self._in_stack(index), value)

    def _in_stack(self, index: Index | Position) -> Index:
        return self.which + (index if isinstance(index, tuple) else (index,))


def _swap_if(swaps: Value, x: _OneOfStack, a: Index | Position, b: Index | Position) -> None:
    first = x[a]
    second = x[b]
    x[a] = select(swaps, second, first)
    x[b] = select(swaps, first, second)


@rule("lu")
def _lu(eqn: Any, matrix: Array) -> list[Array]:
    """Gaussian elimination with partial pivoting, with the results of LAPACK's `getrf`."""
    loops = _Loops(eqn, matrix)
    lu = copy(matrix, loops.blank(eqn))
    pivots = loops.blank(eqn, 1)
    order = loops.blank(eqn, 2)
    loops.each_matrix(partial(_factorise_lu, loops), lu, pivots, order)
    return [lu, pivots, order]


def _factorise_lu(loops: _Loops, lu: _OneOfStack, pivots: _OneOfStack, order: _OneOfStack) -> None:
    rows, columns = lu.shape

    def number_row(i: Position) -> None:
        order[i] = cast(index_value(i), order.type)

    def eliminate_column(k: Position) -> None:
        pivot = _pivot_row(loops, lu, k, order.type)
        pivots[k] = pivot
        _exchange_rows(loops, lu, order, k, pivot)
        _eliminate_below(loops, lu, k)

    loops.each(0, rows, number_row)
    loops.each(0, min(rows, columns), eliminate_column)


def _pivot_row(loops: _Loops, lu: _OneOfStack, k: Position, type: ir.Type) -> Value:
    """The row from `k` on that is largest in column `k`, as an integer of this type."""

    def larger(i: Position, size: Value, row: Value) -> list[Value]:
        wins = absolute(lu[i, k]) > size
        size = select(wins, absolute(lu[i, k]), size)
        return [size, select(wins, cast(index_value(i), type), row)]

    _, row = loops.fold(k + 1, lu.shape[0], larger, absolute(lu[k, k]), cast(index_value(k), type))
    return row


def _exchange_rows(
    loops: _Loops, lu: _OneOfStack, order: _OneOfStack, k: Position, pivot: Value
) -> None:
    """Each row below `k` is swapped with it if it is the pivot's, so no index comes from data."""
    rows, columns = lu.shape

    def exchange(i: Position) -> None:
        swaps = equal(pivot, cast(index_value(i), pivot.type))

        def swap() -> None:
            _swap_if(swaps, order, k, i)
            loops.each(0, columns, lambda j: _swap_if(swaps, lu, (k, j), (i, j)))

        loops.unless_idle(swaps, swap)

    loops.each(k + 1, rows, exchange)


def _eliminate_below(loops: _Loops, lu: _OneOfStack, k: Position) -> None:
    """Subtracts a multiple of row `k` from each row below, and keeps the factor in column `k`."""
    rows, columns = lu.shape
    scale = select(equal(lu[k, k], 0), constant(lu.type, 1), 1 / lu[k, k])

    def reduce_row(i: Position) -> None:
        factor = lu[i, k] * scale
        lu[i, k] = factor

        def reduce_element(j: Position) -> None:
            lu[i, j] = lu[i, j] - factor * lu[k, j]

        loops.unless_idle(~equal(factor, 0), lambda: loops.each(k + 1, columns, reduce_element))

    loops.each(k + 1, rows, reduce_row)


@rule("lu_pivots_to_permutation")
def _permutation(eqn: Any, pivots: Array) -> Array:
    shape, type = result_of(eqn)
    *stack, rows = shape
    order = blank(shape, type, lanes_of([pivots]), in_memory=True)
    arrays.each(shape, lambda index: order.put(index, cast(index_value(index[-1]), type)))

    def exchange(index: Index) -> None:
        *which, k, row = index
        swaps = equal(cast(pivots.at((*which, k)), I64), row)
        _swap_if(swaps, _OneOfStack(order, tuple(which)), k, row)

    steps = min(pivots.shape[-1], rows)
    arrays.nested_loops((*stack, steps, rows), exchange, vectorise=False)
    return order


@rule("triangular_solve")
def _triangular_solve(eqn: Any, matrix: Array, rhs: Array) -> Array:
    loops = _Loops(eqn, matrix, rhs)
    matrix = arrays.computed(matrix)
    solution = copy(rhs, loops.blank(eqn))
    vectors = rhs.shape[-1 if eqn.params["left_side"] else -2]

    def solve(a: _OneOfStack, x: _OneOfStack) -> None:
        loops.each(0, vectors, partial(_substitute, loops, eqn.params, a, x))

    loops.each_matrix(solve, matrix, solution)
    return solution


def _substitute(
    loops: _Loops, options: dict, a: _OneOfStack, x: _OneOfStack, vector: Position
) -> None:
    """Forward substitution, in place, for one column of `x` in `a x = b`, with `a` lower.

    The other cases are that, with indices swapped or counted back.
    """
    n = a.shape[-1]
    is_left = options["left_side"]
    is_transposed = options["transpose_a"] == is_left
    is_lower = options["lower"] != is_transposed

    def counted(i: Position) -> Position:
        return i if is_lower else n - 1 - i

    def coefficient(i: Position, j: Position) -> Value:
        return a[counted(j), counted(i)] if is_transposed else a[counted(i), counted(j)]

    def unknown(i: Position) -> Index:
        return (counted(i), vector) if is_left else (vector, counted(i))

    def solve_row(i: Position) -> None:
        def less_known(j: Position, total: Value) -> list[Value]:
            return [total - coefficient(i, j) * x[unknown(j)]]

        (rest,) = loops.fold(0, i, less_known, x[unknown(i)])
        x[unknown(i)] = rest if options["unit_diagonal"] else rest * (1 / coefficient(i, i))

    loops.each(0, n, solve_row)


@rule("cholesky")
def _cholesky(eqn: Any, matrix: Array) -> Array:
    """A matrix that is not positive definite gives NaN throughout."""
    loops = _Loops(eqn, matrix)
    factors = copy(matrix, loops.blank(eqn))

    def factorise(factor: _OneOfStack) -> None:
        is_definite = _factorise_cholesky(loops, factor)
        _nan_unless(is_definite, loops, factor)

    loops.each_matrix(factorise, factors)
    return factors


def _factorise_cholesky(loops: _Loops, a: _OneOfStack) -> Value:
    """Overwrites the lower triangle, column by column. Gives whether `a` was positive definite."""
    n = a.shape[-1]

    def rest(i: Position, j: Position) -> Value:
        return loops.fold(0, j, lambda k, total: [total - a[i, k] * a[j, k]], a[i, j])[0]

    def column(j: Position, is_definite: Value) -> list[Value]:
        square = rest(j, j)
        root = intrinsic("sqrt", square)
        a[j, j] = root

        def below_diagonal(i: Position) -> None:
            a[i, j] = rest(i, j) * (1 / root)

        loops.each(j + 1, n, below_diagonal)
        return [is_definite & (square > 0)]

    return loops.fold(0, n, column, constant(BOOL, True))[0]


def _nan_unless(flag: Value, loops: _Loops, a: _OneOfStack) -> None:
    rows, columns = a.shape

    def spoil(i: Position, j: Position) -> None:
        a[i, j] = select(flag, a[i, j], constant(a.type, math.nan))

    loops.each(0, rows, lambda i: loops.each(0, columns, partial(spoil, i)))


@rule("custom_linear_solve")
def _custom_linear_solve(eqn: Any, *operands: Array) -> list[Array]:
    lengths = eqn.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = operands[first : first + lengths.solve] + operands[sum(lengths) :]
    return evaluate(eqn.params["jaxprs"].solve, given)
