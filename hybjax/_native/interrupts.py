"""Ctrl-C during a kernel on a CPU. `runtime.ll` sees the signal, and fails the jobs under way."""

import signal

from . import ir
from .arithmetic import equal
from .ir import TYPES, Unsupported, Value
from .machine import machine

_ACTIVITY = "@hybjax_activity"


def may_go_on() -> Value:
    """Emits the test that no interrupt has come. It is neither shared nor moved out of its loop."""
    ir.current().module.linker.declare(_ACTIVITY, f"{_ACTIVITY} = external global i32")
    activity = ir.append(Value(TYPES["int32"]), f"load volatile i32, ptr {_ACTIVITY}", [])
    return equal(activity & 1, 0)


def note_handler() -> None:
    """A program with a handler of its own may want its runs to finish, so none is then stopped."""
    try:
        machine().may_interrupt.value = (
            signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
    except Unsupported:
        return
