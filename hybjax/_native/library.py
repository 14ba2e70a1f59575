"""Calls of the functions that a CPU's kernel takes from the C library or from SciPy."""

from . import ir, lanes, portable, symbols
from .ir import F64, Unsupported, Value


def call(name: str, *args: Value) -> Value:
    """A function of doubles, by its name in the C library or in `scipy.special`."""
    module = ir.current().module
    if module.on_gpu:
        if name not in portable.FUNCTIONS:
            raise Unsupported(f"the function `{name}` for a GPU")
        return portable.FUNCTIONS[name](*(x.settled() for x in args))
    symbol, integers = symbols.function(name)
    types = ", ".join(["double"] * len(args) + ["i32"] * integers)
    module.linker.declare(symbol, f"declare double {symbol}({types}) nounwind")
    operands = ", ".join([f"{{{i}:t}}" for i in range(len(args))] + ["i32 0"] * integers)
    text = f"call double {symbol}({operands})"
    return lanes.one_by_one(lambda *scalars: ir.emit(text, F64, *scalars), *args)
