"""A hash of all that shapes a program's code, which is the same in every process.

Stale code would be silently wrong, so nothing is left out by guesswork. Each kind of value is
either described in full, or is *opaque*, and then the whole has no fingerprint. Only source lines
and the fields that are marked `NOT_IN_CODE` do not count.
"""

import dataclasses
import enum
import hashlib
import math
import sys
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from .. import _internals as internals
from .._native import RULES, opened

# The metadata of a dataclass's field on which no compiled code depends.
NOT_IN_CODE = {"in_code": False}
# The classes and functions of these are known by name, as their versions are part of every key.
LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "diffrax", "equinox", "lineax", "optimistix"
# So are Python's and our own.
_NAMED = {"builtins", "collections", "copyreg", "functools", "hybjax", *LIBRARIES}
# The parameters of equations that only say how to differentiate.
_RULES_OF_DERIVATIVES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}
# JAX's own primitives, which a name is enough to tell apart.
_JAX_PRIMITIVES = {
    x
    for module in (jex.primitives, jax.lax, jax.lax.linalg)
    for x in vars(module).values()
    if isinstance(x, jex.Primitive)
}


class Opaque(Exception):
    """Something cannot be described in full."""


class Scope(NamedTuple):
    """What a fingerprint has to hold for.

    Attributes:
        order: derivatives up to this order, which may be infinite. One depends on the custom rules
            inside a function, and the next on the rules inside those.
        lasting: later times too, so that a constant array is opaque: it may be changed or deleted.
    """

    order: float = 0
    lasting: bool = False

    def deeper(self, orders: int) -> "Scope":
        return self._replace(order=self.order + orders)


# The values that a program computes as it is now.
AS_IT_IS = Scope()


class Described:
    """A value that says itself what its code depends on."""

    def description(self, scope: Scope) -> Any:
        """What stands for it in a fingerprint. May raise `Opaque`."""
        raise NotImplementedError


def fingerprint(value: Any, scope: Scope = AS_IT_IS) -> str | None:
    """Equal for two values only if the same code comes of them. None if the value is opaque."""
    try:
        return _hash(_Describer(scope)(value))
    except (Opaque, RecursionError):
        return None


def _hash(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()


class _Describer:
    """Turns values into text, from which each could be read back."""

    def __init__(self, scope: Scope):
        self.scope = scope
        # Each value is kept beside its text, so that no other can get its `id`.
        self._known: dict[int, tuple[str, Any]] = {}

    def __call__(self, x: Any) -> str:
        if x is None or type(x) in (bool, int, str, bytes):
            return repr(x)
        if id(x) not in self._known:
            self._known[id(x)] = self._describe(x), x
        return self._known[id(x)][0]

    def _all(self, items: Any) -> str:
        return f"({','.join(map(self, items))})"

    def _describe(self, x: Any) -> str:
        if isinstance(x, Described):
            return _name(type(x)) + self(x.description(self.scope))
        if isinstance(x, jex.Jaxpr | jex.ClosedJaxpr):
            return "jaxpr" + _hash(self._jaxpr(*opened(x)))
        if isinstance(x, enum.Enum):
            return _name(type(x)) + self(x.value)
        if isinstance(x, int | float | complex | np.generic | np.ndarray | jax.Array):
            return _number(x)
        if isinstance(x, tuple | list):
            return _name(type(x)) + self._all(x)
        if isinstance(x, set | frozenset):
            return "set" + self._all(sorted(map(self, x)))
        if isinstance(x, Mapping):
            return _name(type(x)) + self._all(x.items())
        if isinstance(x, type | types.FunctionType | types.BuiltinFunctionType):
            return _name(x)
        return self._instance(x)

    def _instance(self, x: Any) -> str:
        if isinstance(x, internals.ShapedArray):
            return f"aval{x.shape}{x.dtype},{x.weak_type},{x.sharding},{x.manual_axis_type}"
        if isinstance(x, jax.ShapeDtypeStruct):
            return f"shape{x.shape}{x.dtype},{x.weak_type},{x.sharding}"
        if isinstance(x, np.dtype | AbstractMesh | PartitionSpec) or x is internals.NO_SHARDING:
            return repr(x)
        if isinstance(x, Mesh):
            return f"{x!r}{list(x.devices.flat)}"
        if isinstance(x, NamedSharding):
            return "sharding" + self._all([x.mesh, x.spec, x.memory_kind])
        if isinstance(x, jex.Primitive):
            return _primitive(x)
        if isinstance(x, jax.tree_util.PyTreeDef):
            return "tree" + self._all([x.node_data(), *x.children()])
        if dataclasses.is_dataclass(x):
            names = [f.name for f in dataclasses.fields(x) if f.metadata.get("in_code", True)]
            return _name(type(x)) + self._all([getattr(x, name) for name in names])
        return self._as_pickled(x)

    def _as_pickled(self, x: Any) -> str:
        """An object that compares by value is described by what a pickle would hold of it."""
        name = _name(type(x))
        if type(x).__eq__ is object.__eq__:
            raise Opaque(name)
        try:
            parts = x.__reduce_ex__(2)
        except TypeError:
            raise Opaque(name) from None
        return name + self(parts)

    def _jaxpr(self, jaxpr: Any, consts: Any) -> str:
        if self.scope.lasting and consts:
            raise Opaque("a constant array")
        # A variable is described by its place in the order of definition.
        numbers: dict[Any, int] = {}

        def define(variables: list) -> str:
            numbers.update((x, i) for i, x in enumerate(variables, len(numbers)))
            return self._all(x.aval for x in variables)

        def atom(x: Any) -> str:
            is_literal = isinstance(x, jex.Literal)
            return self(x.aval) + self(x.val) if is_literal else str(numbers[x])

        lines = [define(jaxpr.constvars), self._all(consts), define(jaxpr.invars)]
        for eqn in jaxpr.eqns:
            lines += [self._operation(eqn), ",".join(map(atom, eqn.invars)), define(eqn.outvars)]
        lines.append(",".join(map(atom, jaxpr.outvars)))
        return "\n".join(lines)

    def _operation(self, eqn: Any) -> str:
        name = eqn.primitive.name
        if eqn.effects:
            raise Opaque(name)
        rules = _RULES_OF_DERIVATIVES.get(name, ())
        params = [f"{key}={self(x)}" for key, x in sorted(eqn.params.items()) if key not in rules]
        if rules and self.scope.order:
            params.append(self._rule(eqn))
        settings = self._settings(eqn)
        return f"{self(eqn.primitive)}[{','.join(params)}]{settings}"

    def _settings(self, eqn: Any) -> str:
        """Those of JAX, which many equations hold in one shared context."""
        if id(eqn.ctx) not in self._known:
            self._known[id(eqn.ctx)] = _hash(self(internals.settings_of(eqn))), eqn.ctx
        return self._known[id(eqn.ctx)][0]

    def _rule(self, eqn: Any) -> str:
        """A custom derivative is described by its own trace, where one trace covers all uses."""
        if eqn.primitive.name != "custom_jvp_call" or math.isinf(self.scope.order):
            raise Opaque(eqn.primitive.name)
        try:
            rule = internals.custom_jvp_rule(eqn)
        except Exception:  # A rule may refuse, which is an error only once it is needed.
            rule = None
        if rule is None:
            raise Opaque(eqn.primitive.name)
        return _Describer(self.scope.deeper(-1))(rule)


def _number(x: Any) -> str:
    """Every bit counts, so that 0.0 is not -0.0."""
    if not internals.is_concrete(x):
        raise Opaque("a tracer")
    kind = f"{type(x).__name__}:{getattr(x, 'dtype', '')}"
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            x = jax.random.key_data(x)
    if isinstance(x, jax.Array) and not x.is_fully_addressable:
        raise Opaque("an array of several processes")
    data = np.asarray(x)
    if data.dtype.hasobject:
        raise Opaque("an array of objects")
    return f"{kind}{data.dtype}{data.shape}{_hash(data.tobytes())}"


def _primitive(primitive: Any) -> str:
    """Another library's or the user's may mean something else under the same name."""
    if primitive.name in RULES or primitive in _JAX_PRIMITIVES:
        return primitive.name
    raise Opaque(primitive.name)


def _name(x: Any) -> str:
    """The name of a class or a function, if that is enough to say what it does."""
    module = str(x.__module__)
    found = sys.modules.get(module)
    for part in x.__qualname__.split("."):
        found = getattr(found, part, None)
    if found is not x or module.partition(".")[0] not in _NAMED:
        raise Opaque(f"{module}.{x.__qualname__}")
    return f"{module}.{x.__qualname__}"
