"""The present values of what a user's functions read beside their arguments.

JAX finds compiled code by a function's identity, so it would miss a change to a global, a closure's
variable or an attribute of `self`. This follows the names in the bytecode to their values.
What it cannot see through, such as a file or `eval`, counts as changed at every call.
"""

import builtins
import contextlib
import contextvars
import dis
import functools
import inspect
import itertools
import operator
import pickle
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
# What these compute depends on their arguments alone. Any other library may read the world.
_PURE = set(
    "abc bisect builtins cmath collections contextlib copy copyreg dataclasses decimal enum "
    "fractions functools heapq itertools logging math numbers operator re statistics string types "
    "typing warnings diffrax equinox flax hybjax jax jaxlib jaxtyping lineax numpy optax "
    "optimistix scipy sympy".split()
)
# But for their functions of these names.
_IMPURE = frozenset(
    "globals locals eval exec open input __import__ load loadtxt genfromtxt fromfile memmap "
    "loadmat read_text read_bytes".split()
)
# The objects of these packages change only through their attributes, if at all.
_TRANSPARENT = {"hybjax", "jax", "jaxlib"}
# A class that derives from one of these gets no state from it that its own code does not name.
_STATELESS = {"object", "tuple", "ABC", "Generic", "Protocol", "Module", "Enum"}
# A walk that has opened so many values gives up.
_MOST_VALUES = 20_000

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
_REFLECTION = frozenset(
    "getattr hasattr vars __dict__ __getattribute__ asdict astuple attrgetter methodcaller "
    "format format_map replace copy deepcopy match".split()
)
# A dataclass has these methods, which name all its fields.
_BOOKKEEPING = frozenset({"__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"})
# The opcodes that read an attribute.
_ATTRIBUTE_LOADS = "LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"
# Those that read a global or a closure's variable, in the body of a class too.
_GLOBAL_LOADS = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"
_VARIABLE_LOADS = "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"

# The names of so many functions are cached, which is far more than one model reaches.
_MOST_FUNCTIONS = 4096


# Stands for what cannot be seen. It stays the same while the outermost call is traced.
_CALL: contextvars.ContextVar[object] = contextvars.ContextVar("call")


@contextlib.contextmanager
def within_one_call() -> Iterator[None]:
    """Meanwhile, what cannot be seen counts as unchanged."""
    token = _CALL.set(_CALL.get(object()))
    try:
        yield
    finally:
        _CALL.reset(token)


def snapshot(roots: Iterable) -> tuple:
    """Equal for two calls if nothing that the roots can read has changed in between."""
    return _Walk(roots).run()


def is_inert(x: Any) -> bool:
    """Whether this is a plain value or a library's class, in which there is nothing to follow."""
    return isinstance(x, _PLAIN) or (isinstance(x, type) and _is_library(x.__module__))


def _package(module: Any) -> str:
    """A module in C may have an underscore before the name of its Python half."""
    return str(module).partition(".")[0].removeprefix("_")


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


@functools.lru_cache(_MOST_FUNCTIONS)
def _has_hidden_state(kind: type) -> bool:
    """Whether code that is not followed, a library's or in C, may keep state in its instances."""
    if _package(kind.__module__) in _TRANSPARENT:
        return False
    in_c = types.MethodDescriptorType | types.WrapperDescriptorType
    return any(
        _is_library(base.__module__) or any(isinstance(x, in_c) for x in vars(base).values())
        for base in kind.__mro__
        if base.__name__ not in _STATELESS
    )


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
        if this.opname == "MATCH_CLASS":  # A pattern reads attributes without naming them.
            yield "LOAD_ATTR", "match", False
        elif this.opname in (*_ATTRIBUTE_LOADS, *_GLOBAL_LOADS, *_VARIABLE_LOADS, "IMPORT_NAME"):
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
        globals=loaded_by(*_GLOBAL_LOADS),
        attributes=loaded_by(*_ATTRIBUTE_LOADS),
        imports=loaded_by("IMPORT_NAME"),
        variables=loaded_by(*_VARIABLE_LOADS),
        appended=frozenset(name for _, name, _ in loads) - read,
    )


def _imported(name: str, package: str) -> list[types.ModuleType]:
    """The modules that an import of this name may give, be it absolute or relative."""

    def ancestors(name: str) -> list[str]:
        return list(itertools.accumulate(name.split("."), "{}.{}".format))

    relative = [f"{parent}.{name}".rstrip(".") for parent in ancestors(package)] if package else []
    return [sys.modules[x] for x in (*ancestors(name), *relative) if x in sys.modules]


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
    if isinstance(x, np.ndarray) and x.dtype != object:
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
    It `is_blind` once it has met something that it cannot see through.
    """

    def __init__(self, roots: Iterable):
        self.summaries: list[Hashable] = []
        self.todo = list(roots)
        self.seen: dict[int, Any] = {}
        self.names: set[str] = set()
        self.appended: set[str] = set()
        self.waiting: dict[str, list] = defaultdict(list)
        self.reflects = False
        self.is_blind = False
        self.libraries: dict[str, types.ModuleType] = {}

    def run(self) -> tuple:
        while self.todo and not self.is_blind:
            x = self.todo.pop()
            if id(x) not in self.seen:
                self.seen[id(x)] = x
                self.open(x)
                self.is_blind |= len(self.seen) > _MOST_VALUES
        if self.is_blind:
            return (_CALL.get(object()),)
        return *self.summaries, *self.numbers_in_libraries()

    def numbers_in_libraries(self) -> Iterator[Hashable]:
        """A program may keep a setting of its own in a library's module."""
        for module in self.libraries.values():
            for name in sorted(self.names.intersection(vars(module))):
                if isinstance(x := vars(module)[name], (*_PLAIN, np.ndarray)):
                    yield name, _summary(x)

    def read(self, values: Iterable, name: str = "") -> None:
        """Summarises the values, and queues those that may hold more."""
        for x in values:
            if isinstance(x, _PLAIN):
                self.summaries.append((name, type(x), x))
            elif isinstance(x, types.ModuleType) and _is_library(x.__name__):
                self.is_blind |= _package(x.__name__) not in _PURE
                self.libraries[x.__name__] = x
            else:
                self.summaries.append((name, _summary(x)))
                self.todo.append(x)

    def open(self, x: Any) -> None:
        """Reads what a function, a class or an instance holds."""
        if isinstance(x, types.FunctionType | types.BuiltinFunctionType):
            self.library_function(x)
        if isinstance(x, types.FunctionType):
            self.function(x)
        elif isinstance(x, type):
            for base in (*inspect.getmro(x), *inspect.getmro(type(x))):
                if not _is_library(base.__module__):
                    self.offer(vars(base))
        elif type(x) in _PARTS:
            self.read(getattr(x, part) for part in _PARTS[type(x)])
        elif isinstance(x, types.ModuleType):
            self.offer(vars(x))
        else:
            self.instance(x)

    def library_function(self, fn: Any) -> None:
        """Its code is not followed, so it has to be known to read nothing but its arguments."""
        if _is_library(fn.__module__):
            self.is_blind |= _package(fn.__module__) not in _PURE or fn.__name__ in _IMPURE
            if fn.__name__ in _REFLECTION:
                self.reflect()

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
            self.read_unless_log(names, name, scope.get(name, vars(builtins).get(name)))
        for name in names.imports:
            self.read(_imported(name, scope.get("__package__") or ""), name)
        self.follow_attributes(names)

    def follow_attributes(self, names: _Names) -> None:
        """Notes the attributes that some code uses, and reads those that were waiting for it."""
        self.is_blind |= not _IMPURE.isdisjoint(names.attributes)
        if not _REFLECTION.isdisjoint(names.attributes):
            self.reflect()
        for name in names.attributes:
            if name in names.appended:
                self.appended.add(name)
            else:
                self.names.add(name)
        self.release(names.attributes)

    def reflect(self) -> None:
        self.reflects = True
        self.release(list(self.waiting))

    def release(self, names: Iterable[str]) -> None:
        for name in names:
            for x in self.waiting.pop(name, ()):
                self.offer({name: x})

    def read_unless_log(self, names: _Names, name: str, x: Any) -> None:
        if not (name in names.appended and _is_list(x)):
            self.read([x], name)

    def instance(self, x: Any) -> None:
        kind = type(x)
        attributes = getattr(x, "__dict__", {})
        if isinstance(x, tuple | list | deque | set | frozenset | dict):
            self.read(itertools.chain(x, x.values()) if isinstance(x, dict) else x)
        elif isinstance(x, np.ndarray):
            self.read(x.flat if x.dtype == object else ())
        elif _is_library(kind.__module__) and callable(x) and attributes:
            self.read(attributes.values())  # Such as `jax.custom_jvp`, which calls what it holds.
            return
        elif _has_hidden_state(kind):
            self.pickled_state(x)
        if not _is_library(kind.__module__):
            self.todo.append(kind)
            slots = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
            attributes = {name: getattr(x, name, None) for name in slots} | dict(attributes)
        self.offer(attributes)

    def pickled_state(self, x: Any) -> None:
        """Reads all that a copy of it would be made from, if one can be made."""
        if isinstance(x, operator.attrgetter | operator.methodcaller):
            self.reflect()
        try:
            parts = x.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:
            self.is_blind = True
            return
        if not isinstance(parts, str):  # That is the name of a global.
            self.read([*parts[1:3], *(list(items or ()) for items in parts[3:5])])

    def offer(self, attributes: Any) -> None:
        """Reads those of the attributes that some code names, and leaves the others waiting."""
        for name, x in list(attributes.items()):
            if name.startswith("__"):  # Code uses a method such as `__call__` without naming it.
                if isinstance(x, types.FunctionType | int | float) and name not in _BOOKKEEPING:
                    self.read([x], name)
            elif self.reflects or name in self.names or (name in self.appended and not _is_list(x)):
                self.read([x], name)
            else:
                self.waiting[name].append(x)
