"""Factorisations and solves. Small ones are written out, and larger ones are loops in memory."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from .. import arrays, ir, jacobi, symbols
from ..arithmetic import absolute, cast, equal, intrinsic, select
from ..arrays import Array, Index, Stored, blank, copy, lanes_of
from ..interpreter import evaluate, expand, leave_to_xla_if, result_of, rule
from ..ir import BOOL, F64, I64, TYPES, Unsupported, Value, constant
from ..memory import Buffer, effect
from .calls import require_one_lane
from .layout import transposed

# The most steps of an algorithm that are written out: enough for a matrix of 10 by 10.
_MOST_STEPS = 1000
# From this order a run is left to XLA: LAPACK's blocked algorithms, which it calls, gain more than
# the rest of the run loses.
_LARGE_MATRIX = 48


class _Loops:
    """The loops of an algorithm on a stack of matrices."""

    def __init__(self, eqn: Any, *operands: Array):
        order = operands[0].shape[-1]
        leave_to_xla_if(order >= _LARGE_MATRIX, f"`{eqn.primitive.name}` of order {order}")
        self.stack = operands[0].shape[:-2]
        self.lanes = lanes_of(operands)
        short = all(arrays.is_small(x.shape) for x in operands)
        self.in_memory = not short or operands[-1].size * order > _MOST_STEPS

    def blank(self, eqn: Any, which: int = 0) -> Any:
        return blank(*result_of(eqn, which), self.lanes, self.in_memory)

    def over(self, start: Any, stop: Any, step: Callable, *carry: Value) -> Sequence[Value]:
        """`carry = step(i, *carry)` over a range."""
        if self.in_memory:
            first = [ir.splat(x, self.lanes) for x in carry]
            return arrays.count(start, stop, lambda i, state: step(i, *state), first)
        for i in range(start, stop):
            carry = step(i, *carry) or ()
        return carry

    def each_matrix(self, body: Callable[[Index], Any]) -> None:
        if self.in_memory:
            arrays.nested_loops(self.stack, body, vectorise=False)
        else:
            for index in arrays.indices(self.stack):
                body(index)


def _swap(x: Any, a: Index, b: Index, swaps: Value) -> None:
    first = x.at(a)
    second = x.at(b)
    x.put(a, select(swaps, second, first))
    x.put(b, select(swaps, first, second))


@rule("lu")
def _lu(eqn: Any, matrix: Array) -> list[Array]:
    """Gaussian elimination with partial pivoting, with the results of LAPACK's `getrf`."""
    loops = _Loops(eqn, matrix)
    rows, columns = matrix.shape[-2:]
    lu = copy(matrix, loops.blank(eqn))
    pivots = loops.blank(eqn, 1)
    order = loops.blank(eqn, 2)

    def number(i):
        return cast(constant(I64, 0) + i, order.type)

    def eliminate(stack: Index, k: Any) -> None:
        def at(i, j):
            return lu.at((*stack, i, j))

        def larger(i: Any, size: Value, row: Value) -> list[Value]:
            wins = absolute(at(i, k)) > size
            return [select(wins, absolute(at(i, k)), size), select(wins, number(i), row)]

        def exchange(i: Any) -> None:
            swaps = equal(pivot, number(i))
            _swap(order, (*stack, k), (*stack, i), swaps)
            loops.over(0, columns, lambda j: _swap(lu, (*stack, k, j), (*stack, i, j), swaps))

        def subtract(i: Any) -> None:
            lu.put((*stack, i, k), factor := at(i, k) * scale)

            def reduced(j):
                return lu.put((*stack, i, j), at(i, j) - factor * at(k, j))

            loops.over(k + 1, columns, reduced)

        pivot = loops.over(k + 1, rows, larger, absolute(at(k, k)), number(k))[1]
        pivots.put((*stack, k), pivot)
        loops.over(k + 1, rows, exchange)
        scale = select(equal(at(k, k), 0), constant(lu.type, 1), 1 / at(k, k))
        loops.over(k + 1, rows, subtract)

    def factorise(stack: Index) -> None:
        loops.over(0, rows, lambda i: order.put((*stack, i), number(i)))
        loops.over(0, min(rows, columns), lambda k: eliminate(stack, k))

    loops.each_matrix(factorise)
    return [lu, pivots, order]


@rule("lu_pivots_to_permutation")
def _permutation(eqn: Any, pivots: Array) -> Array:
    shape, type = result_of(eqn)
    order = blank(shape, type, lanes_of([pivots]), True)
    arrays.each(shape, lambda index: order.put(index, cast(constant(I64, 0) + index[-1], type)))

    def exchange(index: Index) -> None:
        *stack, k, row = index
        swaps = equal(cast(pivots.at((*stack, k)), I64), row)
        _swap(order, (*stack, k), (*stack, row), swaps)

    steps = min(pivots.shape[-1], shape[-1])
    arrays.nested_loops((*shape[:-1], steps, shape[-1]), exchange, vectorise=False)
    return order


@rule("triangular_solve")
def _triangular_solve(eqn: Any, matrix: Array, rhs: Array) -> Array:
    """Forward substitution. The other cases are that, with indices swapped or counted back."""
    loops = _Loops(eqn, matrix, rhs)
    n = matrix.shape[-1]
    left = eqn.params["left_side"]
    matrix = arrays.computed(matrix)
    x = copy(rhs, loops.blank(eqn))
    flips = eqn.params["transpose_a"] == left
    turned = (lambda i: i) if eqn.params["lower"] != flips else (lambda i: n - 1 - i)

    def solve(stack: Index, column: Any) -> None:
        def entry(i, j):
            return matrix.at((*stack, *map(turned, (j, i) if flips else (i, j))))

        def place(i):
            return (*stack, turned(i), column) if left else (*stack, column, turned(i))

        def substitute(i: Any) -> None:
            def less(j, total):
                return [total - entry(i, j) * x.at(place(j))]

            (rest,) = loops.over(0, i, less, x.at(place(i)))
            x.put(place(i), rest if eqn.params["unit_diagonal"] else rest * (1 / entry(i, i)))

        loops.over(0, n, substitute)

    columns = rhs.shape[-1 if left else -2]
    loops.each_matrix(lambda stack: loops.over(0, columns, lambda j: solve(stack, j)))
    return x


@rule("cholesky")
def _cholesky(eqn: Any, matrix: Array) -> Array:
    """A matrix that is not positive definite gives NaN throughout."""
    loops = _Loops(eqn, matrix)
    n = matrix.shape[-1]
    factor = copy(matrix, loops.blank(eqn))

    def factorise(stack: Index) -> None:
        def at(i, j):
            return factor.at((*stack, i, j))

        def rest(i: Any, j: Any) -> Value:
            return loops.over(0, j, lambda k, total: [total - at(i, k) * at(j, k)], at(i, j))[0]

        def column(j: Any, definite: Value) -> list[Value]:
            square = rest(j, j)
            factor.put((*stack, j, j), root := intrinsic("sqrt", square))
            loops.over(j + 1, n, lambda i: factor.put((*stack, i, j), rest(i, j) * (1 / root)))
            return [definite & (square > 0)]

        (definite,) = loops.over(0, n, column, constant(BOOL, True))
        nan = constant(factor.type, math.nan)

        def spoil(i, j):
            return factor.put((*stack, i, j), select(definite, at(i, j), nan))

        loops.over(0, n, lambda i: loops.over(0, n, lambda j: spoil(i, j)))

    loops.each_matrix(factorise)
    return factor


@rule("custom_linear_solve")
def _custom_linear_solve(eqn: Any, *operands: Array) -> list[Array]:
    lengths = eqn.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = operands[first : first + lengths.solve] + operands[sum(lengths) :]
    return evaluate(eqn.params["jaxprs"].solve, given)


@rule("svd")
def _svd(eqn: Any, matrix: Array) -> list[Array]:
    options = eqn.params
    is_plain = not (options["subset_by_index"] or options["algorithm"])
    if len(matrix.shape) > 2 or not matrix.size or not is_plain:
        raise Unsupported("this form of `svd`")
    routine = "dgesdd" if matrix.type is F64 else "sgesdd"
    if not ir.is_for_gpu() and (symbol := symbols.lapack(routine)):
        return _svd_by_lapack(eqn, matrix, symbol)
    leave_to_xla_if(max(matrix.shape) >= _LARGE_MATRIX, f"`svd` of order {max(matrix.shape)}")
    by_jacobi = functools.partial(jacobi.svd, full_matrices=options["full_matrices"])
    return expand(eqn, by_jacobi, [matrix])[: len(eqn.outvars)]


def _svd_by_lapack(eqn: Any, matrix: Array, symbol: str) -> list[Array]:
    """Calls `gesdd` as XLA does, so that the singular vectors have the same signs."""
    options = eqn.params
    require_one_lane()
    m, n = eqn.invars[0].aval.shape
    type = matrix.type
    nan = constant(matrix.type, math.nan)
    k = min(m, n)
    full = options["full_matrices"] and options["compute_uv"]

    # LAPACK may never return from a matrix that is not finite.
    def is_finite(index):
        return absolute(matrix.at(index)) < math.inf

    def everywhere(index, total):
        return [total[0] & is_finite(index)]

    (finite,) = arrays.fold(matrix.shape, everywhere, [constant(BOOL, True)], 1)

    def safe(index):
        return select(finite, matrix.at(index[::-1]), constant(type, 0))

    columns = copy(arrays.build((n, m), type, safe, matrix), blank((n, m), type, 1, True))

    shapes = (k,), (m if full else k, m), (n, n if full else k)
    s, u, vt = (Stored(shape, Buffer.new(type, math.prod(shape))) for shape in shapes)
    # LAPACK asks for `4 k² + 7 k` at least. The rest lets it work in blocks of 64.
    work_size = 4 * k * k + 8 * k + 64 * (m + n)
    whole = TYPES["int32"]
    job = ord("A" if full else "S" if options["compute_uv"] else "N")

    def number(x):
        return arrays.stored(arrays.scalar(constant(whole, x))).buffer

    buffers = [number(job), number(m), number(n), columns.buffer, number(m), s.buffer, u.buffer]
    buffers += [number(m), vt.buffer, number(shapes[2][1]), Buffer.new(type, work_size)]
    buffers += [number(work_size), Buffer.new(whole, 8 * k), info := number(0)]
    ir.current().module.linker.declare(symbol, f"declare void {symbol}({', '.join(['ptr'] * 14)})")
    pointers = [x.pointer for x in buffers]
    operands = ", ".join(f"{{{i}:t}}" for i in range(14))
    effect(f"call void {symbol}({operands})", pointers, pointers)

    solved = finite & equal(info.load(0), 0)
    results = [s, transposed(u, (1, 0)), transposed(vt, (1, 0))] if options["compute_uv"] else [s]

    def checked(x):
        return arrays.build(x.shape, type, lambda i: select(solved, x.at(i), nan), x)

    return [checked(x) for x in results]
