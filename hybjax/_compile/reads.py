"""The present values of what a user's functions read beside their arguments.

JAX finds compiled code by a function's identity, so it would miss a change to a global, a closure's
variable or an attribute of `self`. This follows the names in the bytecode to their values.
"""

import contextlib
import dis
import functools
import itertools
import sys
import types
import weakref
import zlib
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

# The code of these packages is taken to stay as it is.
_LIBRARIES = sys.stdlib_module_names | set(
    "diffrax equinox flax hybjax jax jaxlib jaxtyping lineax matplotlib numpy optax optimistix "
    "pandas scipy sympy".split()
)
# Values that hold no others.
_PLAIN = (int, float, complex, str, bytes, type(None), np.number, np.bool_)
# The parts of Python's own callables, which are not in their `__dict__`.
_PARTS = {
    types.MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    functools.cached_property: ("func",),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}
# Code that uses one of these may read any attribute.
_REFLECTION = frozenset({"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter"})
# A dataclass has these methods, which name all its fields.
_BOOKKEEPING = frozenset({"__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"})
# The opcodes that read an attribute.
_ATTRIBUTE_LOADS = "LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"
# The names of so many functions are cached, which is far more than one model reaches.
_MOST_FUNCTIONS = 4096


def snapshot(roots: Iterable) -> tuple:
    """Equal for two calls if nothing that the roots can read has changed in between."""
    return _Walk(roots).run()


def is_inert(x: Any) -> bool:
    """Whether this is a plain value or a library's class, in which there is nothing to follow."""
    return isinstance(x, _PLAIN) or (isinstance(x, type) and _is_library(x.__module__))


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


class _Names(NamedTuple):
    """The names that some code loads. `variables` are those of closures, and `appended` those
    used only as `name.append`.
    """

    globals: tuple[str, ...]
    attributes: tuple[str, ...]
    imports: tuple[str, ...]
    variables: tuple[str, ...]
    appended: frozenset[str]


def _is_list(x: Any) -> bool:
    """A list that is only appended to is taken for a log, whose growth should not compile again."""
    return type(x) in (list, deque)


def _loads(code: types.CodeType) -> Iterator[tuple[str, str, bool]]:
    """The opcode and name of each load, in nested code too, and whether `.append` follows it."""
    for this, following in itertools.pairwise(dis.get_instructions(code)):
        if this.opname in (*_ATTRIBUTE_LOADS, "LOAD_GLOBAL", "IMPORT_NAME", "LOAD_DEREF"):
            appends = following.opname in _ATTRIBUTE_LOADS and following.argval == "append"
            yield this.opname, this.argval, appends
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _loads(inner)


@functools.lru_cache(_MOST_FUNCTIONS)
def _names(code: types.CodeType) -> _Names:
    loads = list(_loads(code))

    def loaded_by(*opcodes: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for opcode, name, _ in loads if opcode in opcodes))

    read = {name for _, name, appends in loads if not appends}
    return _Names(
        globals=loaded_by("LOAD_GLOBAL"),
        attributes=loaded_by(*_ATTRIBUTE_LOADS),
        imports=loaded_by("IMPORT_NAME"),
        variables=loaded_by("LOAD_DEREF"),
        appended=frozenset(name for _, name, _ in loads) - read,
    )


class _Identity:
    """Equal for the same object, which it does not keep alive: that may be a tracer, or large."""

    def __init__(self, x: Any):
        self.id = id(x)
        try:
            self.get = weakref.ref(x)
        except TypeError:  # Not every object allows a weak reference.
            self.get = lambda: x

    def __hash__(self) -> int:
        return self.id

    def __eq__(self, other: object) -> bool:
        x = self.get()
        return isinstance(other, _Identity) and x is not None and x is other.get()


def _summary(x: Any) -> Hashable:
    """What tells this value from another, leaving aside the values that it holds."""
    if isinstance(x, tuple | list | deque | dict | set):
        return type(x), len(x)
    if isinstance(x, np.ndarray):
        return x.shape, x.dtype, zlib.crc32(x.tobytes())
    if isinstance(x, types.FunctionType):
        return x.__code__
    if type(x).__hash__ is not object.__hash__:
        with contextlib.suppress(TypeError):
            hash(x)
            return type(x), x
    return _Identity(x)


class _Walk:
    """A search of all that the roots can reach, which collects a summary of each value.

    An object's attribute is followed only once some code that was reached uses its name. Until then
    it is `waiting`. If any code `reflects`, as with `getattr`, all attributes are followed.
    """

    def __init__(self, roots: Iterable):
        self.summaries: list[Hashable] = []
        self.todo = list(roots)
        self.seen: dict[int, Any] = {}
        self.names: set[str] = set()
        self.appended: set[str] = set()
        self.waiting: dict[str, list] = defaultdict(list)
        self.reflects = False

    def run(self) -> tuple:
        while self.todo:
            x = self.todo.pop()
            if id(x) not in self.seen:
                self.seen[id(x)] = x
                self.open(x)
        return tuple(self.summaries)

    def read(self, values: Iterable, name: str = "") -> None:
        """Summarises the values, and queues those that may hold more."""
        for x in values:
            if isinstance(x, _PLAIN):
                self.summaries.append((name, type(x), x))
            elif not (isinstance(x, types.ModuleType) and _is_library(x.__name__)):
                self.summaries.append((name, _summary(x)))
                self.todo.append(x)

    def open(self, x: Any) -> None:
        """Reads what a function, a class or an instance holds."""
        if isinstance(x, types.FunctionType):
            self.function(x)
        elif isinstance(x, type):
            for base in x.__mro__:
                if not _is_library(base.__module__):
                    self.offer(vars(base))
        elif type(x) in _PARTS:
            self.read(getattr(x, part) for part in _PARTS[type(x)])
        else:
            self.instance(x)

    def function(self, fn: types.FunctionType) -> None:
        names = _names(fn.__code__)
        scope = fn.__globals__
        for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
            if name in names.variables:
                with contextlib.suppress(ValueError):  # It has no value yet.
                    self.read_unless_log(names, name, cell.cell_contents)
        self.read([*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()])
        if _is_library(scope.get("__name__")):
            return
        self.offer(vars(fn))
        for name in names.globals:
            self.read_unless_log(names, name, scope.get(name))
        self.read(map(sys.modules.get, names.imports))
        self.follow_attributes(names)

    def follow_attributes(self, names: _Names) -> None:
        """Notes the attributes that some code uses, and reads those that were waiting for it."""
        self.reflects |= not _REFLECTION.isdisjoint(names.globals + names.attributes)
        for name in names.attributes:
            if name in names.appended:
                self.appended.add(name)
            else:
                self.names.add(name)
        wanted = list(self.waiting) if self.reflects else names.attributes
        for name in wanted:
            for x in self.waiting.pop(name, ()):
                self.offer({name: x})

    def read_unless_log(self, names: _Names, name: str, x: Any) -> None:
        if not (name in names.appended and _is_list(x)):
            self.read([x], name)

    def instance(self, x: Any) -> None:
        if isinstance(x, tuple | list | deque | set | dict):
            self.read(itertools.chain(x, x.values()) if isinstance(x, dict) else x)
        attributes = getattr(x, "__dict__", {})
        if not _is_library(type(x).__module__):
            self.todo.append(type(x))
            slots = (name for base in type(x).__mro__ for name in vars(base).get("__slots__", ()))
            self.offer({name: getattr(x, name, None) for name in slots} | attributes)
        elif callable(x):  # Such as `jax.custom_jvp`, whose own code calls what it holds.
            self.read(attributes.values())
        else:
            self.offer(attributes)

    def offer(self, attributes: Any) -> None:
        """Reads those of the attributes that some code names, and leaves the others waiting."""
        for name, x in list(attributes.items()):
            if name.startswith("__"):  # Code uses a method such as `__call__` without naming it.
                if isinstance(x, types.FunctionType) and name not in _BOOKKEEPING:
                    self.read([x], name)
            elif self.reflects or name in self.names or (name in self.appended and not _is_list(x)):
                self.read([x], name)
            else:
                self.waiting[name].append(x)
