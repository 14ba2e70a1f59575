"""A finished function as LLVM's text, without its dead instructions."""

import hashlib
import math
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from .ir import Block, Function, IfElse, Loop, Unsupported, Value
from .memory import Allocation, allocate, effect

# Each buffer begins at a multiple of so many bytes.
_CACHE_LINE = 64
# LLVM compiles so many in about 15 s. A longer function is left to XLA, which keeps arrays whole.
_MOST_INSTRUCTIONS = 200_000
# LLVM schedules a basic block in quadratic time, so a longer one is cut. An empty piece of
# assembly ends each part, as plain jumps would be merged again. PTX has no such jump.
_LONGEST_BLOCK = 500
# Tells LLVM that a branch's first arm is rarely taken.
UNLIKELY = ', !prof !{!"branch_weights", i32 1, i32 2000}'
# The instructions that begin so have no result to name.
_NO_VALUE = ("store", "call void")


class Procedure(NamedTuple):
    """A printed function. It returns nothing, and writes its results through pointers.

    Attributes:
        workspace: the bytes that it needs.
        unused: the positions of the parameters that a caller need not compute.
        length: its number of instructions.
    """

    name: str
    workspace: int
    unused: Container[int] = ()
    length: int = 0

    def call(
        self, args: Sequence[Value], written: Sequence[Value], read: Sequence[Value] = ()
    ) -> None:
        """Emits a call. It writes through the pointers in `written`. Those in `read` are not
        arguments, but it reaches them, so their buffers have to stay alive.
        """
        args = [allocate(self.workspace), *args]
        args = [_poison(x) if i in self.unused else x for i, x in enumerate(args)]
        operands = ", ".join(f"{{{i}:t}}" for i in range(len(args)))
        effect(f"call void {self.name}({operands})", [*args, *read], written)


def _poison(like: Value) -> Value:
    value = Value(like.type, like.lanes)
    value.name = "poison"
    return value


def finish(function: Function, written: Sequence[Value]) -> Procedure:
    """Adds the function to its module. It is named by its text, so equal ones become one."""
    _mark_live(list(written))
    workspace = _place_buffers(function.body)
    function.workspace_size.name = str(workspace)
    printer = _Printer(math.inf if function.module.on_gpu else _LONGEST_BLOCK)
    printer.block(function.body)
    lines = printer.lines
    if len(lines) > _MOST_INSTRUCTIONS:
        raise Unsupported(f"a function of {len(lines):,} instructions")
    signature = "(" + ", ".join(f"{x:t}" for x in function.parameters) + ")"
    body = "\n".join(["{\nentry:", *lines, "ret void\n}"])
    name = "@hybjax_function_" + hashlib.sha256((signature + body).encode()).hexdigest()[:32]
    function.module.linker.add_function(name, signature, body)
    unused = {i for i, x in enumerate(function.parameters) if not x.live}
    return Procedure(name, workspace, unused, len(lines))


def _mark_live(roots: list[Value]) -> None:
    """Marks all that these need: operands, writes to memory, and the loops and branches around."""
    while roots:
        value = roots.pop()
        if not value.live:
            value.live = True
            roots += value.args
            roots += value.writes
            if value.block and value.block.owner:
                roots.append(value.block.owner)


def _walk(block: Block) -> Iterator[Value]:
    """The live instructions in order. A loop comes after its body."""
    for value in block.values:
        if value.live:
            if isinstance(value, Loop):
                yield from _walk(value.body)
            elif isinstance(value, IfElse):
                for arm in value.arms:
                    yield from _walk(arm)
            yield value


def _place_buffers(body: Block) -> int:
    """Lets buffers that are never needed together share memory. Returns the bytes in all."""
    order = {value: i for i, value in enumerate(_walk(body))}
    last_use = _last_uses(order)
    in_use = []
    total = 0
    for pointer in last_use:
        in_use = [other for other in in_use if last_use[other] >= order[pointer]]
        # The first gap that is large enough.
        for other in sorted(in_use, key=lambda other: other.offset):
            if other.offset >= pointer.offset + pointer.size:
                break
            pointer.offset = max(pointer.offset, round_to_cache_lines(other.offset + other.size))
        in_use.append(pointer)
        total = max(total, pointer.offset + pointer.size)
    return round_to_cache_lines(total)


def _last_uses(order: dict[Value, int]) -> dict[Allocation, int]:
    """For each buffer, in the order of allocation, the position up to which it is needed."""
    last_use: dict[Allocation, int] = {}
    for value in order:
        for pointer in (value, *value.args):
            if isinstance(pointer, Allocation):
                # A buffer from outside a loop is needed until that loop has ended.
                block = value.block
                end = order[value]
                while block.depth > pointer.block.depth:
                    end = order[block.owner]
                    block = block.parent
                last_use[pointer] = max(end, last_use.get(pointer, 0))
    return last_use


def round_to_cache_lines(size: int) -> int:
    return -(-size // _CACHE_LINE) * _CACHE_LINE


class _Printer:
    """`label` is that of the basic block which the next line joins, and `start` its first line."""

    def __init__(self, longest_block: float) -> None:
        self.longest_block = longest_block
        self.lines: list[str] = []
        self.label = "%entry"
        self.start = 0

    def block(self, block: Block) -> None:
        for value in block.values:
            if not value.live:
                continue
            if isinstance(value, Loop):
                self._loop(value)
            elif isinstance(value, IfElse):
                self._branch(value)
            elif value.text:
                *steps, last = value.text.format(*value.args, r=value).split("\n")
                self.lines += [*steps, last if last.startswith(_NO_VALUE) else f"{value} = {last}"]
                if len(self.lines) - self.start > self.longest_block:
                    self.lines.append(f'callbr void asm "", ""() to label {value}.more []')
                    self._begin(f"{value}.more")
            else:  # The test of a loop.
                self.lines.append(f"br {value.args[0]:t}, label {value}, label {block.owner}.end")
                self._begin(value.name)

    def _begin(self, label: str) -> None:
        self.lines.append(label[1:] + ":")
        self.label = label
        self.start = len(self.lines)

    def _loop(self, node: Loop) -> None:
        before = self.label
        self.lines.append(f"br label {node}")
        self._begin(node.name)
        head = len(self.lines)
        self.lines.append("")  # For the phis, which name the body's last label.
        self.block(node.body)
        self.lines[head] = _phis(node.phis, [before, self.label])
        self.lines.append(f"br label {node}")
        self._begin(f"{node}.end")

    def _branch(self, node: IfElse) -> None:
        self.lines.append(f"br {node.args[0]:t}, label {node}.0, label {node}.1{node.text}")
        ends = []
        for i, arm in enumerate(node.arms):
            self._begin(f"{node}.{i}")
            self.block(arm)
            self.lines.append(f"br label {node}.end")
            ends.append(self.label)
        self._begin(f"{node}.end")
        self.lines.append(_phis(node.phis, ends))


def _phis(phis: list[Value], labels: list[str]) -> str:
    """The text of the live phis, whose values arrive from the basic blocks with these labels."""
    lines = []
    for phi in phis:
        if phi.live:
            _, *arrivals = phi.args
            pairs = ", ".join(f"[{x}, {label}]" for x, label in zip(arrivals, labels, strict=True))
            lines.append(f"{phi} = phi {phi:T} {pairs}")
    return "\n".join(lines)
