"""Buffers, and the instructions that read and write them.

Nothing here checks an offset: each rule clamps the indices that come from data, as XLA does.

On a GPU the threads of a warp share a workspace. An element there takes one *cell* in each thread,
and those of the warp lie side by side, so that it reads them in one access. Cells have one size
whatever their type. Otherwise threads that have drifted apart, and so keep different arrays in the
same part of the workspace, would write to each other's bytes.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from . import ir
from .arithmetic import cast
from .ir import BOOL, I64, POINTER, TYPES, Type, Value, constant, index_value
from .lanes import ramp

# Elements at most so far apart, as in a column of a narrow matrix, are loaded in one wide read.
_SHORT_STRIDE = 4
# The threads of a warp.
WARP = 32
# The bytes of a cell.
CELL = 8


class Allocation(Value):
    """A pointer into the workspace. Its place there is chosen when the function is printed."""

    size = 0
    offset = 0


def allocate(size: int) -> Value:
    pointer = Allocation(POINTER)
    pointer.size = size
    pointer.writes = []
    text = "getelementptr i8, {0:t}, i64 {r.offset}"
    return ir.append(pointer, text, [ir.current().workspace])


def effect(text: str, args: Sequence[Value], written: Sequence[Value]) -> Value:
    """An instruction that is kept only if one of the pointers that it writes to is read."""
    instruction = ir.append(Value(BOOL), text, args)
    for pointer in written:
        pointer.writes.append(instruction)  # pyright: ignore
    return instruction


class Buffer:
    """Elements in memory. With lanes, those of each element lie side by side.

    Attributes:
        stored: the type of an element in memory, where a Boolean takes a byte.
        in_cells: whether it lies in a GPU's workspace.
        mutable: whether it may be overwritten once no array needs its contents.
        users: how many arrays do.
        is_finite: a flag, for a large matrix that the kernel only reads: see `sparse`.
    """

    is_finite: Value | None = None
    mutable = False

    def __init__(self, pointer: Value, type: Type, lanes: int = 1, in_cells: bool = False):
        self.pointer = pointer
        self.type = type
        self.lanes = lanes
        self.in_cells = in_cells
        self.stored = TYPES["uint8"] if type is BOOL else type
        self.users = 0

    @staticmethod
    def new(type: Type, count: int, lanes: int = 1) -> "Buffer":
        in_cells = ir.is_for_gpu()
        size = WARP * CELL if in_cells else lanes * type.bits // 8
        buffer = Buffer(allocate(count * size), type, lanes, in_cells)
        buffer.mutable = True
        return buffer

    @staticmethod
    def table(type: Type, data: np.ndarray) -> "Buffer":
        """A constant that is part of the kernel."""
        raw = data.tobytes()
        pointer = Value(POINTER)
        pointer.name = "@table_" + hashlib.sha256(raw).hexdigest()[:32]
        escaped = "\\" + raw.hex("\\") if raw else ""
        text = f'{pointer} = private constant [{len(raw)} x i8] c"{escaped}", align 64'
        ir.current().module.linker.declare(pointer.name, text)
        return Buffer(pointer, type)

    def _address(self, offset: int | Value) -> tuple[Value, int]:
        """Where an element's lanes are in the buffer, and how many there are. The offset is a
        scalar if they are contiguous, and otherwise has one for each lane.
        """
        offset = index_value(offset)
        if offset.lanes == 1:
            return offset * self.lanes, self.lanes
        if self.lanes > 1:
            return offset * self.lanes + ramp(constant(I64, 0), self.lanes), self.lanes
        if offset.ramp and offset.ramp.stride == 1:
            return offset.ramp.first, offset.lanes
        return offset, offset.lanes

    def _element_pointer(self) -> str:
        step = f"[{WARP * CELL} x i8]" if self.in_cells else self.stored.llvm
        return f"{{r}}.at = getelementptr {step}, {{0:t}}, {{1:t}}\n"

    def load(self, offset: int | Value) -> Value:
        at, lanes = self._address(offset)
        text = self._element_pointer()
        if at.lanes == 1:
            text += f"load {{r:T}}, ptr {{r}}.at, align {self.stored.bits // 8}"
        elif at.ramp and 1 < at.ramp.stride <= _SHORT_STRIDE:
            at, stride = at.ramp
            text += _strided(self.stored, lanes, stride)
        else:
            places, everywhere = _scattered(lanes)
            text += f"call {{r:T}} @llvm.masked.gather({places}, {everywhere}, {{r:T}} poison)"
        if self.mutable:
            value = ir.append(Value(self.stored, lanes), text, [self.pointer, at])
        else:
            value = ir.pure(text, self.stored, lanes, self.pointer, at)
        return cast(value, self.type)

    def store(self, offset: int | Value, value: Value) -> None:
        at, lanes = self._address(offset)
        text = self._element_pointer()
        if at.lanes == 1:
            text += f"store {{2:t}}, ptr {{r}}.at, align {self.stored.bits // 8}"
        else:
            places, everywhere = _scattered(lanes)
            text += f"call void @llvm.masked.scatter({{2:t}}, {places}, {everywhere})"
        value = ir.splat(cast(value, self.stored), lanes)
        effect(text, [self.pointer, at, value], [self.pointer])


def _strided(type: Type, lanes: int, stride: int) -> str:
    """Loads all from the first element to the last, and picks from that."""
    span = f"<{(lanes - 1) * stride + 1} x {type.llvm}>"
    picks = ", ".join(f"i32 {i * stride}" for i in range(lanes))
    return (
        f"{{r}}.span = load {span}, ptr {{r}}.at, align 1\n"
        f"shufflevector {span} {{r}}.span, {span} poison, <{lanes} x i32> <{picks}>"
    )


def _scattered(lanes: int) -> tuple[str, str]:
    """The addresses with their alignment, and the mask. LLVM 22 rewrites this older form itself."""
    return f"<{lanes} x ptr> {{r}}.at, i32 1", f"<{lanes} x i1> splat (i1 true)"
