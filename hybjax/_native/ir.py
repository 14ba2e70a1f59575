"""The graph of scalar instructions that a jaxpr is translated into.

A value is one number, or a vector of `lanes` numbers. The lanes are the members of a batch, or,
in a kernel for one member, neighbouring elements of a long array. Repeated instructions are
shared and invariant ones leave their loops as they are emitted, so LLVM's optimiser is not needed.
"""

import contextlib
import dataclasses
import functools
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np


class Unsupported(Exception):
    """The program holds something that is not compiled here. `place` is the line that wrote it.

    The message completes "The native back end cannot compile ...".
    """

    place = ""


class FasterOnXLA(Unsupported):
    """The program could be compiled, but XLA would run it faster."""


@dataclasses.dataclass(frozen=True, eq=False)
class Type:
    """The type of one lane.

    Attributes:
        llvm: its name in LLVM.
        kind: NumPy's letter: b, i, u or f, or p for a pointer.
        bits: its size in memory.
        scalar: NumPy's class for such a number.
    """

    llvm: str
    kind: str
    bits: int
    scalar: Any


def _type(name: str) -> Type:
    dtype = np.dtype(name)
    bits = 8 * dtype.itemsize
    llvm = {"bool": "i1", "float32": "float", "float64": "double"}.get(name, f"i{bits}")
    return Type(llvm, dtype.kind, bits, dtype.type)


_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
TYPES = {name: _type(name) for name in ("bool", "float32", "float64", *_INTEGERS)}
BOOL = TYPES["bool"]
F64 = TYPES["float64"]
I64 = TYPES["int64"]
U64 = TYPES["uint64"]
POINTER = Type("ptr", "p", 64, None)


class Ramp(NamedTuple):
    """Integers in arithmetic progression: lane `i` holds `first + i * stride`."""

    first: "Value"
    stride: int


_Unary = Callable[["Value"], "Value"]
_Binary = Callable[["Value", Any], "Value"]


class Value:
    """A constant, or the result of the LLVM instructions in `text`.

    `text` is a format string: `{0}` is the first argument, `{0:t}` the same after its type, and
    `{0:T}` its type alone. The last line gives the value, and `{r}` stands for it.

    Attributes:
        const: the number, if it is a constant.
        block: where it is computed, unless it is a constant.
        writes: for a pointer, the instructions that write there. They matter only if it is read.
        ramp: its lanes, if they are known to be a `Ramp`.
        sources, taint: sets of values, as `taint.py` explains.
        live: whether a result of the function depends on it. `printing` finds that out.
    """

    const: Any = None
    block: Any = None
    name = ""
    text = ""
    args: Sequence["Value"] = ()
    writes: Sequence["Value"] = ()
    ramp: Ramp | None = None
    sources = 0
    taint = 0
    live = False

    # The operators emit instructions, and take a Python number as a constant. `arithmetic.py`
    # defines them. `==` stays the test of identity, as values are keys.
    __add__: ClassVar[_Binary]
    __radd__: ClassVar[_Binary]
    __sub__: ClassVar[_Binary]
    __rsub__: ClassVar[_Binary]
    __mul__: ClassVar[_Binary]
    __rmul__: ClassVar[_Binary]
    __truediv__: ClassVar[_Binary]
    __rtruediv__: ClassVar[_Binary]
    __and__: ClassVar[_Binary]
    __or__: ClassVar[_Binary]
    __xor__: ClassVar[_Binary]
    __lt__: ClassVar[_Binary]
    __gt__: ClassVar[_Binary]
    __neg__: ClassVar[_Unary]
    __invert__: ClassVar[_Unary]

    def __init__(self, type: Type, lanes: int = 1):
        self.type = type
        self.lanes = lanes

    def settled(self) -> "Value":
        """The value as an operand of an instruction. Only a `Tainted` one has work to do."""
        return self

    def __format__(self, spec: str) -> str:
        if not spec:
            return self.name
        llvm = self.type.llvm if self.lanes == 1 else f"<{self.lanes} x {self.type.llvm}>"
        return llvm if spec == "T" else f"{llvm} {self.name}"


def constant(type: Type, number: Any, lanes: int = 1) -> Value:
    """Equal constants are one object, so that instructions on them are seen to be repeated."""
    number = type.scalar(number)
    key = type, number.tobytes(), lanes
    constants = current().module.constants
    if key not in constants:
        value = constants[key] = Value(type, lanes)
        name = "0x" + struct.pack(">d", number).hex() if type.kind == "f" else str(number).lower()
        value.const = number
        value.name = name if lanes == 1 else f"splat ({type.llvm} {name})"
    return constants[key]


def like(example: Value, number: Any) -> Value:
    """A Python number as a constant of the example's type. A `Value` is returned as it is."""
    return number if isinstance(number, Value) else constant(example.type, number)


def index_value(i: int | Value) -> Value:
    """An index, which may be a Python integer, as a `Value`."""
    return i if isinstance(i, Value) else constant(I64, i)


class Block:
    """The body of a function, of a loop or of a branch. `owner` is that loop or branch.

    It `is_open` while instructions are still being emitted inside it.
    """

    def __init__(self, parent: "Block | None" = None, owner: Value | None = None):
        self.parent = parent
        self.owner = owner
        self.is_open = True
        self.depth = 0 if parent is None else parent.depth + 1
        self.values: list[Value] = []


class Loop(Value):
    """A while loop. The `args` of each of its `phis`, the carried values, are the loop itself, the
    first value and the next.
    """

    body: Block
    phis: list[Value]


class IfElse(Value):
    """A two-way branch. The `args` of each of its `phis`, the results, are the branch itself and
    the value in each arm. Its `text` is a hint to LLVM, or empty.
    """

    arms: list[Block]
    phis: list[Value]


class Module:
    """One kernel.

    Attributes:
        lanes: how many members of a batch it runs at once.
        force: whether to compile even what XLA would run faster.
        linker: holds the LLVM text of its functions and tables.
        on_gpu: whether it is for one thread of a GPU, which has no vectors and no libraries.
        subroutines: those that have been emitted, by their jaxpr and the form of their operands.
    """

    def __init__(self, lanes: int, force: bool, linker: Any, on_gpu: bool = False):
        self.lanes = lanes
        self.force = force
        self.linker = linker
        self.on_gpu = on_gpu
        self.constants: dict[tuple, Value] = {}
        self.subroutines: dict[tuple, Any] = {}


class Function:
    """A function under construction.

    Attributes:
        block: the one that instructions are now added to.
        known: the results that `once` can reuse, each with its block.
        mask: the lanes that take the present branch, or None if all do.
        vector: inside a loop over the elements of an array, how many it takes at once.
        sources, sources_by_lanes: the values that a taint can name, and the set of those with
            each number of lanes.
        count: how many values it has named.
        workspace, workspace_size: its memory, and the bytes of that, which `finish` fills in.
    """

    def __init__(self, module: Module):
        self.module = module
        self.body = self.block = Block()
        self.parameters: list[Value] = []
        self.known: dict[tuple, Any] = {}
        self.sources: list[Value] = []
        self.sources_by_lanes: dict[int, int] = {}
        self.mask: Value | None = None
        self.vector = 1
        self.count = 0
        self.workspace = self.parameter(POINTER)
        self.workspace_size = Value(I64)

    def parameter(self, type: Type, lanes: int = 1) -> Value:
        self.parameters.append(self.named(Value(type, lanes), self.body))
        return self.parameters[-1]

    def named(self, value: Any, block: Block) -> Any:
        self.count += 1
        value.name = f"%v{self.count}"
        value.block = block
        return value


_thread = threading.local()


def current() -> Function:
    return _thread.function


def is_for_gpu() -> bool:
    return current().module.on_gpu


@contextlib.contextmanager
def setting(owner: Any, name: str, value: Any) -> Iterator[Any]:
    """Sets an attribute for the length of a `with` block."""
    before = getattr(owner, name, None)
    setattr(owner, name, value)
    try:
        yield value
    finally:
        setattr(owner, name, before)


# `with building(function):` makes it the `current` one.
building = functools.partial(setting, _thread, "function")


def append(value: Any, text: str, args: Sequence[Value]) -> Any:
    """Adds an instruction that may be neither shared nor moved, such as a store."""
    function = current()
    value.text = text
    value.args = args
    function.named(value, function.block)
    function.block.values.append(value)
    return value


def home(args: Sequence[Value]) -> Block:
    """Where an instruction on these arguments goes: outside every loop in which they do not
    change, but never outside a branch.
    """
    block = current().block
    depth = max([arg.block.depth for arg in args if arg.block], default=0)
    while block.depth > depth and isinstance(block.owner, Loop) and block.parent:
        block = block.parent
    return block


def once(key: tuple, args: Sequence[Value], make: Callable[[], Any]) -> Any:
    """What `make` computes from these arguments alone. An earlier result is reused if it lies in
    this block or in one around it, and otherwise `make` emits it at its `home`.
    """
    key = (*key, *args)
    result = recall(key)
    if result is None:
        function = current()
        inner = function.block
        block = function.block = home(args)
        result = make()
        function.block = inner
        function.known[key] = block, result
    return result


def recall(key: tuple) -> Any:
    """What is `known` under this key, if it lies in this block or in one around it. Else None."""
    function = current()
    block, result = function.known.get(key, (None, None))
    return result if block and block.is_open and block.depth <= function.block.depth else None


def pure(text: str, type: Type, lanes: int, *args: Value) -> Value:
    """An instruction with no side effect, so it is shared and may leave its loop."""
    return once((text, type, lanes), args, lambda: append(Value(type, lanes), text, args))


def emit(text: str, type: Type, *args: Value) -> Value:
    """An instruction that acts lane by lane."""
    lanes = max([arg.lanes for arg in args])
    return pure(text, type, lanes, *[splat(arg, lanes) for arg in args])


def splat(value: Value, lanes: int) -> Value:
    """The value in every lane."""
    value = value.settled()
    if value.lanes == lanes:
        return value
    assert value.lanes == 1
    if value.const is not None:
        return constant(value.type, value.const, lanes)
    text = (
        "{r}.one = insertelement {r:T} poison, {0:t}, i32 0\n"
        f"shufflevector {{r:T}} {{r}}.one, {{r:T}} poison, <{lanes} x i32> zeroinitializer"
    )
    return pure(text, value.type, lanes, value)


@contextlib.contextmanager
def _inside(owner: Value) -> Iterator[Block]:
    function = current()
    with setting(function, "block", Block(function.block, owner)) as block:
        yield block
    block.is_open = False


def loop(
    first: Sequence[Value],
    goes_on: Callable[[list[Value]], Value],
    step: Callable[[list[Value]], Sequence[Value]],
) -> list[Value]:
    """A while loop. Each carried value keeps the lanes that it has at first."""
    node = Loop(BOOL)
    first = [value.settled() for value in first]
    with _inside(node) as body:
        node.body = body
        node.phis = [current().named(Value(x.type, x.lanes), body) for x in first]
        # An instruction without text marks where the loop is left.
        test = append(Value(BOOL), "", [goes_on(node.phis)])
        for phi, start, after in zip(node.phis, first, step(node.phis), strict=True):
            phi.args = node, start, splat(after, phi.lanes)
    append(node, "", [test])
    # From here on the carried values are the loop's results.
    for phi in node.phis:
        phi.block = node.block
    return node.phis


_Arm = Callable[[], Sequence[Value]]


def branch(test: Value, then: _Arm, otherwise: _Arm, hint: str = "") -> list[Value]:
    """The results of the arm that the test, which has no lanes, chooses."""
    if test.const is not None:
        return list(then() if test.const else otherwise())
    node = IfElse(BOOL)
    results = []
    node.arms = []
    node.phis = []
    for arm in (then, otherwise):
        with _inside(node) as block:
            results.append([value.settled() for value in arm()])
        node.arms.append(block)
    append(node, hint, [test])
    return [a if a is b else _merge(node, a, b) for a, b in zip(*results, strict=True)]


def _merge(node: IfElse, *values: Value) -> Value:
    """The phi of one result of a branch. Each arm widens its own value to the same lanes."""
    function = current()
    lanes = max(value.lanes for value in values)
    phi = function.named(Value(values[0].type, lanes), node.block)
    phi.args = (node,)
    for arm, value in zip(node.arms, values, strict=True):
        with setting(function, "block", arm), setting(function, "known", {}):
            phi.args += (splat(value, lanes),)
    node.phis.append(phi)
    return phi
