"""A kernel as object files: one for its root, and one for each subroutine.

LLVM compiles a subroutine on another thread while the rest is still being translated. A subroutine
is named by its text, so a run and its derivatives share those that they have in common.
"""

import re
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from . import symbols
from .machine import machine

_GLOBAL_NAME = re.compile(r"@\w+")


class ObjectFile(NamedTuple):
    """`symbol` is a function that it defines, and `externs` those of libraries that it calls."""

    symbol: str
    externs: tuple[str, ...]
    code: bytes


# All that this process has compiled or loaded, by symbol.
_known: dict[str, ObjectFile] = {}


def load(files: tuple[ObjectFile, ...]) -> int:
    """Loads the files, each after those that it calls. Gives the address of the last's symbol."""
    address = 0
    for file in files:
        address = machine().load(file.code, file.symbol, file.externs)
        _known.setdefault(file.symbol, file)
    return address


def _compile(symbol: str, text: str) -> ObjectFile:
    if symbol in _known:
        return _known[symbol]
    return ObjectFile(symbol, symbols.used_in(text), machine().compile(text))


class Linker:
    """Collects the text of one kernel. Every name here begins with `@`.

    Once it has started compiling, it has to be closed.
    """

    def __init__(self) -> None:
        self._definitions: dict[str, str] = {}
        # What a function that uses a name has to hold: a declaration, or a whole table.
        self._preambles: dict[str, str] = {}
        self._kernels: dict[str, tuple[ObjectFile, ...]] = {}
        self._compiling: dict[str, Future[ObjectFile]] = {}
        self._worker = ThreadPoolExecutor(1, "hybjax-llvm")

    def declare(self, name: str, text: str) -> None:
        """Adds a table, or a function of a library."""
        self._preambles[name] = text

    def add_function(self, name: str, signature: str, body: str) -> None:
        self._definitions[name] = f"define void {name}{signature} nounwind {body}"
        self._preambles[name] = f"declare void {name}{signature}"

    def add_kernel(self, name: str, files: tuple[ObjectFile, ...]) -> None:
        self._kernels[name] = files
        self._preambles[name] = f"declare void {name}(ptr, ptr, i64, i64)"

    def _uses(self, name: str) -> list[str]:
        found = dict.fromkeys(_GLOBAL_NAME.findall(self._definitions[name]))
        return [other for other in found if other in self._preambles and other != name]

    def _text(self, name: str) -> str:
        return "\n".join([*(self._preambles[x] for x in self._uses(name)), self._definitions[name]])

    def start_compiling(self, name: str) -> None:
        if name not in self._compiling:
            self._compiling[name] = self._worker.submit(_compile, name[1:], self._text(name))

    def link(self, root: str, symbol: str, wrappers: str) -> tuple[ObjectFile, ...]:
        """The files of all that the root calls, and then its own, in which `wrappers` define the
        symbol.
        """
        files: dict[str, ObjectFile] = {}

        def add_callees(name: str) -> None:
            for other in self._uses(name):
                if other in self._kernels:
                    files.update((file.symbol, file) for file in self._kernels[other])
                elif other in self._definitions and other[1:] not in files:
                    add_callees(other)
                    files[other[1:]] = self._compiling[other].result()

        add_callees(root)
        private = self._text(root).replace(f"define void {root}", f"define private void {root}")
        return *files.values(), _compile(symbol, private + wrappers)

    def whole_text(self, root: str) -> str:
        """The root and all that it uses as one module, whose functions are internal."""
        texts: dict[str, str] = {}

        def add(name: str) -> None:
            if name in self._definitions:
                for other in self._uses(name):
                    if other not in texts:
                        add(other)
                texts[name] = self._definitions[name].replace("define", "define internal", 1)
            else:
                texts[name] = self._preambles[name]

        add(root)
        return "\n".join(texts.values())

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
