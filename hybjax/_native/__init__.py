"""Compiles a jaxpr to machine code with LLVM, with vector lanes over the members of a batch.

It knows nothing of hybrid systems. From the top down:

    kernel, runtime.ll    what XLA calls, and the threads
    linking               a kernel as object files, which are compiled meanwhile
    machine, symbols      LLVM, and the libraries that a kernel calls
    interpreter, rules/   the table from primitive to rule
    sparse                a large matrix times a vector of mostly zeros
    sharing               calls of subroutines that repeat an earlier one
    divergence            which values the members of a batch share
    arrays, memory        arrays, written out or in loops
    elementary, arithmetic, lanes    operations on scalars
    ir, printing          the graph of instructions, and its text
"""

from . import divergence
from . import rules as rules
from .divergence import SUBROUTINE, scan_operands
from .interpreter import RULES, opened, rule, schedule, source_of
from .ir import Unsupported
from .kernel import Image, Kernel, compile_jaxpr, count_cores, load
from .linking import ObjectFile
from .machine import machine
from .rules.calls import require_one_lane

__all__ = [
    "RULES",
    "SUBROUTINE",
    "Image",
    "Kernel",
    "ObjectFile",
    "Unsupported",
    "compile_jaxpr",
    "count_cores",
    "divergence",
    "load",
    "machine",
    "opened",
    "require_one_lane",
    "rule",
    "scan_operands",
    "schedule",
    "source_of",
]
