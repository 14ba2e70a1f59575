"""`dot_general`: written out if it is small or sparse, and otherwise as loops."""

import functools
import math
from collections.abc import Sequence
from typing import Any

from .. import arrays, ir, lanes, sparse
from ..arithmetic import cast, fma, maximum, minimum
from ..arrays import VECTOR, Array, Index, Values, is_small
from ..interpreter import leave_to_xla_if, result_of, rule, source_of
from ..ir import BOOL, I64, Value, constant
from ..taint import is_zero
from .reductions import joiner

# A product of small matrices becomes loops if it has more nonzero terms than this.
_MOST_TERMS = 1024
# With at most so many terms per element, as in an outer product, it fuses into what reads it.
_FUSED_TERMS = 4
# A loop keeps so many sums going at once, as each has to wait for its own last term.
_BLOCK = 4
# From so many multiplications XLA's blocked and threaded product of two matrices wins.
_LARGE_PRODUCT = 2**17
# The same for this package's own, which are at events and not in every step.
_LARGE_OWN_PRODUCT = 2**23


def _nonzero_share(x: Array) -> float:
    return 1 - sum(map(is_zero, x.items)) / max(x.size, 1) if isinstance(x, Values) else 1


def _add(a: Value, b: Value) -> Value:
    return maximum(a, b) if a.type is BOOL else a + b


def _other_axes(x: Array, *taken: int) -> list[int]:
    return [axis for axis in range(len(x.shape)) if axis not in taken]


class _Contraction:
    """`result[batch, i, j] = Σ a[batch, i, k] b[batch, j, k]`, with the sum over `k`.

    Each index stands for any number of axes, and an operand may have its axes in any order.

    Attributes:
        free_a, free_b: the axes of `i` in `a`, and of `j` in `b`.
        summed: the shape of `k`.
        terms: the multiplications in all.
        start_of_i, start_of_j: where those begin in an index of the result.
    """

    def __init__(self, eqn: Any, a: Array, b: Array):
        (sum_a, sum_b), (batch_a, batch_b) = eqn.params["dimension_numbers"]
        self.shape, self.type = result_of(eqn)
        self.sum_a = sum_a
        self.sum_b = sum_b
        self.free_a = _other_axes(a, *sum_a, *batch_a)
        self.free_b = _other_axes(b, *sum_b, *batch_b)
        self.join_a = joiner(batch_a, self.free_a, sum_a)
        self.join_b = joiner(batch_b, self.free_b, sum_b)
        self.summed = tuple(a.shape[axis] for axis in sum_a)
        self.terms = math.prod(self.shape) * math.prod(self.summed)
        self.start_of_i = len(batch_a)
        self.start_of_j = len(batch_a) + len(self.free_a)
        large = _LARGE_PRODUCT if source_of(eqn) else _LARGE_OWN_PRODUCT
        is_large = self.terms >= large and self.terms > max(a.size, b.size)
        leave_to_xla_if(is_large, f"a product of {a.shape} by {b.shape}")
        self.a = arrays.computed(a)
        self.b = arrays.computed(b)

    def factors(self, index: Index, k: Index) -> tuple[Value, Value]:
        """Those of one term in the sum for an element of the result."""
        left = self.a.at(self.join_a(index[: self.start_of_j], k))
        right = self.b.at(self.join_b(index[: self.start_of_i], index[self.start_of_j :], k))
        return cast(left, self.type), cast(right, self.type)

    def written_out(self, index: Index) -> Value:
        total = constant(self.type, 0)
        for k in arrays.indices(self.summed):
            left, right = self.factors(index, k)
            total = _add(total, left * right)
        return total

    def is_worth_writing_out(self) -> bool:
        if all(map(is_small, (self.a.shape, self.b.shape, self.shape))):
            return self.terms * _nonzero_share(self.a) * _nonzero_share(self.b) <= _MOST_TERMS
        return math.prod(self.summed) <= _FUSED_TERMS

    def has_vectors_across(self) -> bool:
        """A vector has to be contiguous in memory. It runs across the result's last axis if that is
        also the last axis of an operand, and otherwise along the sum.
        """
        ends_with_j = math.prod(self.shape[self.start_of_j :]) > 1
        operand = self.b if ends_with_j else self.a
        free = self.free_b if ends_with_j else self.free_a
        return len(operand.shape) - 1 in free and arrays.can_vectorise(operand.shape[-1])

    def as_matrix_by_vector(self) -> tuple[Array, int, Array] | None:
        """The matrix, its summed axis and the vector, if `sparse` can take the product."""
        a_is_vector = len(self.a.shape) == 1
        matrix = self.b if a_is_vector else self.a
        vector = self.a if a_is_vector else self.b
        axes = self.sum_b if a_is_vector else self.sum_a
        has_the_form = len(matrix.shape) == 2 and len(vector.shape) == len(axes) == 1
        if has_the_form and matrix.type is vector.type is self.type and sparse.finiteness(matrix):
            return matrix, axes[0], vector
        return None


@rule("dot_general")
def _dot(eqn: Any, a: Array, b: Array) -> Array:
    product = _Contraction(eqn, a, b)
    operands = product.a, product.b
    if product.is_worth_writing_out():
        cost = 2 * math.prod(product.summed)
        return arrays.build(product.shape, product.type, product.written_out, *operands, cost=cost)
    result = arrays.blank(product.shape, product.type, arrays.lanes_of(operands), in_memory=True)
    dense = functools.partial(_in_blocks, product, result)
    matrix_by_vector = product.as_matrix_by_vector()
    if matrix_by_vector:
        sparse.multiply(result, *matrix_by_vector, dense)
    else:
        dense()
    return result


def _in_blocks(product: _Contraction, result: Any) -> None:
    """Computes several neighbours along the last long axis at once, or several vectors of them."""
    shape = product.shape
    across = product.has_vectors_across()
    span = VECTOR if across else 1
    axis = max([axis for axis, n in enumerate(shape) if n > 1], default=len(shape))
    length = math.prod(shape[axis:])
    sums = min(_BLOCK, length // span)
    block_length = sums * span
    rest = (0,) * len(shape[axis + 1 :])

    def block(index: Index) -> None:
        *outer, number = index
        # The last block overlaps the one before it.
        first = minimum(constant(I64, block_length) * number, length - block_length)
        starts = [first + k * span for k in range(sums)]
        along = [lanes.ramp(i, VECTOR) if across else i for i in starts]
        places = [(*outer, i, *rest)[: len(shape)] for i in along]
        for place, total in zip(places, _sums(product, places, result.lanes), strict=True):
            result.put(place, total)

    blocks = -(-length // block_length)
    with ir.setting(ir.current(), "vector", span):
        arrays.nested_loops((*shape[:axis], blocks), block, vectorise=False)


def _sums(product: _Contraction, places: Sequence[Index], width: int) -> Sequence[Value]:
    """These elements of the result, in one loop over the terms."""

    def with_term(total: Value, place: Index, k: Index) -> Value:
        left, right = product.factors(place, k)
        return fma(left, right, total) if product.type.kind == "f" else _add(total, left * right)

    def step(k: Index, totals: Sequence[Value]) -> list[Value]:
        return [with_term(total, place, k) for total, place in zip(totals, places, strict=True)]

    def merge(a: Sequence[Value], b: Sequence[Value]) -> list[Value]:
        return list(map(_add, a, b))

    zeros = [constant(product.type, 0)] * len(places)
    return arrays.fold(product.summed, step, zeros, width, merge)
