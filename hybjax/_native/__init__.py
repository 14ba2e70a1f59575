"""Compiles a jaxpr with LLVM: for a CPU, with vector lanes over the members of a batch, or for a
GPU, with a thread for each.

It knows nothing of hybrid systems. From the top down:

    probe                 a trial of a GPU
    cpu, runtime.ll       what XLA calls on a CPU, and the threads
    gpu                   what XLA launches on a GPU
    entry                 what those two share
    linking               a kernel as object files, which are compiled meanwhile
    interrupts            Ctrl-C
    machine, symbols      LLVM, and the libraries that a kernel calls
    interpreter, rules/   the table from primitive to rule
    jacobi                the singular value decomposition, without LAPACK
    sparse                a large matrix times a vector of mostly zeros
    sharing               calls of subroutines that repeat an earlier one
    divergence            which values the members of a batch share
    library, portable, elementary    functions of scalars
    arrays, memory        arrays, written out or in loops
    arithmetic, lanes     operations on scalars
    taint                 how a product by zero is dropped, and yet keeps its NaN
    ir, printing          the graph of instructions, and its text
"""

from . import cpu, divergence, gpu, probe
from . import rules as rules
from .cpu import count_cores
from .divergence import SUBROUTINE, scan_operands
from .entry import Image
from .interpreter import RULES, expand, opened, rule, schedule, source_of
from .interrupts import note_handler
from .ir import FasterOnXLA, Unsupported, is_for_gpu
from .linking import ObjectFile
from .rules.calls import require_one_lane

__all__ = [
    "RULES",
    "SUBROUTINE",
    "FasterOnXLA",
    "Image",
    "ObjectFile",
    "Unsupported",
    "count_cores",
    "cpu",
    "divergence",
    "expand",
    "gpu",
    "is_for_gpu",
    "note_handler",
    "opened",
    "probe",
    "require_one_lane",
    "rule",
    "scan_operands",
    "schedule",
    "source_of",
]
