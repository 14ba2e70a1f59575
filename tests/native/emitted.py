"""Builds a few values of the IR by hand, and shows what was emitted for them."""

import contextlib
import re

from hybjax._native import ir

_OPERATION = re.compile(r"@llvm\.([\w.]+)|^((?:.cmp )?\w+)")
_OPERAND = re.compile(r"\{(\d+)")


@contextlib.contextmanager
def new_function(module=None):
    with ir.building(ir.Function(module or ir.Module(1, True, linker=None))) as function:
        yield function


def parameters(names, type=ir.F64, lanes=1):
    values = [ir.current().parameter(type, lanes) for _ in names]
    for value, name in zip(values, names, strict=True):
        value.name = name
    return values


def shown(value):
    """The instructions that give the value when it is used, as nested calls: `fadd(x, 1.0)`."""
    value = value.settled()
    if value.const is not None:
        return str(value.const)
    if not value.text:
        return value.name
    intrinsic, instruction = list(_OPERATION.finditer(value.text))[-1].groups()
    operands = [shown(value.args[int(i)]) for i in _OPERAND.findall(value.text)]
    return f"{intrinsic or instruction}({', '.join(operands)})"


def instructions():
    """How many have been emitted."""
    return len(ir.current().body.values)
