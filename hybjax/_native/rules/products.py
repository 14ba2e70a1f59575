"""`dot_general`: written out if it is small or sparse, and otherwise as loops."""

import functools
import math
from collections.abc import Callable
from typing import Any

from .. import arrays, ir, lanes, sparse
from ..arithmetic import cast, fma, is_zero, maximum, minimum
from ..arrays import VECTOR, Array, Index, Shape, Values, is_small
from ..interpreter import leave_to_xla_if, result_of, rule
from ..ir import BOOL, I64, Value, constant
from .reductions import joiner

# A product of small matrices becomes loops if it has more nonzero terms than this.
_MOST_TERMS = 1024
# With at most so many terms per element, as in an outer product, it fuses into what reads it.
_FUSED_TERMS = 4
# A loop keeps so many sums going at once, as each has to wait for its own last term.
_BLOCK = 4
# From so many multiplications XLA's blocked and threaded product of two matrices wins.
_LARGE_PRODUCT = 2**17


def _nonzero_share(x: Array) -> float:
    return 1 - sum(map(is_zero, x.items)) / max(x.size, 1) if isinstance(x, Values) else 1


def _add(a: Value, b: Value) -> Value:
    return maximum(a, b) if a.type is BOOL else a + b


@rule("dot_general")
def _dot(eqn: Any, a: Array, b: Array) -> Array:
    (sum_a, sum_b), (batch_a, batch_b) = eqn.params["dimension_numbers"]

    def free(x, *taken):
        return [axis for axis in range(len(x.shape)) if axis not in taken]

    free_a = free(a, *sum_a, *batch_a)
    free_b = free(b, *sum_b, *batch_b)
    join_a = joiner(batch_a, free_a, sum_a)
    join_b = joiner(batch_b, free_b, sum_b)
    shape, type = result_of(eqn)
    summed = tuple(a.shape[axis] for axis in sum_a)
    terms = math.prod(shape) * math.prod(summed)
    split = len(batch_a) + len(free_a)
    large = terms >= _LARGE_PRODUCT and terms > max(a.size, b.size)
    leave_to_xla_if(large, f"a product of {a.shape} by {b.shape}")
    a = arrays.computed(a)
    b = arrays.computed(b)

    def factors(index: Index, inner: Index) -> tuple[Value, Value]:
        left = a.at(join_a(index[:split], inner))
        right = b.at(join_b(index[: len(batch_a)], index[split:], inner))
        return cast(left, type), cast(right, type)

    def written_out(index: Index) -> Value:
        total = constant(type, 0)
        for inner in arrays.indices(summed):
            left, right = factors(index, inner)
            total = _add(total, left * right)
        return total

    few_terms = terms * _nonzero_share(a) * _nonzero_share(b) <= _MOST_TERMS
    small = all(map(is_small, (a.shape, b.shape, shape)))
    if few_terms if small else math.prod(summed) <= _FUSED_TERMS:
        return arrays.build(shape, type, written_out, a, b, cost=2 * math.prod(summed))
    # A vector has to be contiguous in memory. It runs `across` the result's last axis if that is
    # also the last axis of an operand, and otherwise along the sum.
    last, own = (b, free_b) if math.prod(shape[split:]) > 1 else (a, free_a)
    across = len(last.shape) - 1 in own and arrays.can_vectorise(last.shape[-1])
    result = arrays.blank(shape, type, arrays.lanes_of([a, b]), True)
    dense = functools.partial(_in_blocks, result, summed, factors, across)
    matrix, axes, vector = (b, sum_b, a) if len(a.shape) == 1 else (a, sum_a, b)
    is_matrix_by_vector = (len(matrix.shape), len(vector.shape), len(axes)) == (2, 1, 1)
    if is_matrix_by_vector and a.type is b.type is type and sparse.finiteness(matrix):
        sparse.multiply(result, matrix, axes[0], vector, dense)
    else:
        dense()
    return result


def _in_blocks(result: Any, summed: Shape, factors: Callable, across: bool) -> None:
    """Computes several neighbours along the last long axis at once: vectors of them if `across`."""
    shape = result.shape
    type = result.type
    width = result.lanes
    span = VECTOR if across else 1
    axis = max([axis for axis, n in enumerate(shape) if n > 1], default=len(shape))
    length = math.prod(shape[axis:])
    sums = min(_BLOCK, length // span)
    rest = (0,) * len(shape[axis + 1 :])

    def added(total, x, y):
        return fma(x, y, total) if type.kind == "f" else _add(total, x * y)

    def block(index: Index) -> None:
        # The last block overlaps the one before it.
        first = minimum(constant(I64, sums * span) * index[-1], length - sums * span)
        starts = [first + k * span for k in range(sums)]
        along = [lanes.ramp(i, VECTOR) if across else i for i in starts]
        places = [(*index[:-1], i, *rest)[: len(shape)] for i in along]

        def step(inner, old):
            return [added(x, *factors(p, inner)) for p, x in zip(places, old)]  # noqa: B905

        def merge(x, y):
            return list(map(_add, x, y))

        totals = arrays.fold(summed, step, [constant(type, 0)] * sums, width, merge)
        for place, total in zip(places, totals, strict=True):
            result.put(place, total)

    with ir.setting(ir.current(), "vector", span):
        arrays.nested_loops((*shape[:axis], -(-length // (sums * span))), block, vectorise=False)
