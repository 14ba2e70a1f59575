"""Compiles a jaxpr to machine code with LLVM, with vector lanes over the members of a batch.

It knows nothing of hybrid systems. From the top down:

    kernel, runtime.ll    what XLA calls, and the threads
    machine, symbols      LLVM, the cache on disk, and the libraries that a kernel calls
    interpreter, rules/   the table from primitive to rule
    sparse                a large matrix times a vector of mostly zeros
    divergence            which values the members of a batch share
    arrays, memory        arrays, written out or in loops
    elementary, arithmetic, lanes    operations on scalars
    ir, printing          the graph of instructions, and its text
"""

from . import rules as rules
from .divergence import scan_operands
from .interpreter import opened, rule, source_of
from .ir import Unsupported
from .kernel import Kernel, compile_jaxpr, count_cores
from .rules.calls import SUBROUTINE, require_one_lane

__all__ = [
    "SUBROUTINE",
    "Kernel",
    "Unsupported",
    "compile_jaxpr",
    "count_cores",
    "opened",
    "require_one_lane",
    "rule",
    "scan_operands",
    "source_of",
]
