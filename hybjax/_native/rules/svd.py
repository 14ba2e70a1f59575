"""The singular value decomposition: by LAPACK where a kernel can call it, and else by `jacobi`."""

import functools
import math
from collections.abc import Sequence
from typing import Any

from .. import arrays, ir, jacobi, symbols
from ..arithmetic import absolute, equal, select
from ..arrays import Array, Index, Shape, Stored, blank, copy
from ..interpreter import expand, leave_to_xla_if, rule
from ..ir import BOOL, F64, TYPES, Type, Unsupported, Value, constant
from ..memory import Buffer, effect
from .calls import require_one_lane
from .layout import transposed
from .linalg import LARGE_MATRIX

_LAPACK_INTEGER = TYPES["int32"]


@rule("svd")
def _svd(eqn: Any, matrix: Array) -> list[Array]:
    options = eqn.params
    is_plain = not (options["subset_by_index"] or options["algorithm"])
    if len(matrix.shape) > 2 or not matrix.size or not is_plain:
        raise Unsupported("this form of `svd`")
    routine = "dgesdd" if matrix.type is F64 else "sgesdd"
    symbol = None if ir.is_for_gpu() else symbols.lapack(routine)
    if symbol:
        return _by_lapack(symbol, matrix, _job(options))
    leave_to_xla_if(max(matrix.shape) >= LARGE_MATRIX, f"`svd` of order {max(matrix.shape)}")
    by_jacobi = functools.partial(jacobi.svd, full_matrices=options["full_matrices"])
    return expand(eqn, by_jacobi, [matrix])[: len(eqn.outvars)]


def _job(options: dict) -> str:
    """LAPACK's letter for the singular vectors that are wanted: all, some or none."""
    if not options["compute_uv"]:
        return "N"
    return "A" if options["full_matrices"] else "S"


def _by_lapack(symbol: str, matrix: Array, job: str) -> list[Array]:
    """Calls `gesdd` as XLA does, so that the singular vectors have the same signs.

    LAPACK holds a matrix by columns, so each is transposed on the way in and out.
    """
    require_one_lane()
    m, n = matrix.shape
    type = matrix.type
    # LAPACK may never return from a matrix that is not finite.
    is_finite = _all_finite(matrix)

    def finite_element(index: Index) -> Value:
        return select(is_finite, matrix.at(index[::-1]), constant(type, 0))

    columns = arrays.build((n, m), type, finite_element, matrix)
    columns = copy(columns, blank((n, m), type, lanes=1, in_memory=True))
    s, u, vt, info = _gesdd(symbol, job, columns)
    is_solved = is_finite & equal(info, 0)
    results = [s] if job == "N" else [s, transposed(u, (1, 0)), transposed(vt, (1, 0))]
    return [_nan_unless(is_solved, x) for x in results]


def _all_finite(x: Array) -> Value:
    def step(index: Index, so_far: Sequence[Value]) -> list[Value]:
        return [so_far[0] & (absolute(x.at(index)) < math.inf)]

    return arrays.fold(x.shape, step, [constant(BOOL, True)], 1)[0]


def _nan_unless(flag: Value, x: Array) -> Array:
    nan = constant(x.type, math.nan)
    return arrays.build(x.shape, x.type, lambda index: select(flag, x.at(index), nan), x)


def _gesdd(symbol: str, job: str, columns: Stored) -> tuple[Array, Array, Array, Value]:
    """Emits the call. Gives `s`, and `u` and `vt` by columns, and the code `info`."""
    n, m = columns.shape
    type = columns.type
    k = min(m, n)
    u_columns = m if job == "A" else k
    vt_rows = n if job == "A" else k
    s = _new((k,), type)
    u = _new((u_columns, m), type)
    vt = _new((n, vt_rows), type)
    # LAPACK asks for `4 k² + 7 k` at least. The rest lets it work in blocks of 64.
    work_size = 4 * k * k + 8 * k + 64 * (m + n)
    arguments = {
        "jobz": _by_reference(ord(job)),
        "m": _by_reference(m),
        "n": _by_reference(n),
        "a": columns.buffer,
        "lda": _by_reference(m),
        "s": s.buffer,
        "u": u.buffer,
        "ldu": _by_reference(m),
        "vt": vt.buffer,
        "ldvt": _by_reference(vt_rows),
        "work": Buffer.new(type, work_size),
        "lwork": _by_reference(work_size),
        "iwork": Buffer.new(_LAPACK_INTEGER, 8 * k),
        "info": _by_reference(0),
    }
    pointers = [buffer.pointer for buffer in arguments.values()]
    types = ", ".join(["ptr"] * len(pointers))
    ir.current().module.linker.declare(symbol, f"declare void {symbol}({types})")
    operands = ", ".join(f"{{{i}:t}}" for i in range(len(pointers)))
    effect(f"call void {symbol}({operands})", pointers, written=pointers)
    return s, u, vt, arguments["info"].load(0)


def _new(shape: Shape, type: Type) -> Stored:
    return Stored(shape, Buffer.new(type, math.prod(shape)))


def _by_reference(number: int) -> Buffer:
    return arrays.stored(arrays.scalar(constant(_LAPACK_INTEGER, number))).buffer
