"""A run sees the present value of whatever its functions read, and traces again for nothing else.

Each field is `y' = -k y`, so that `y(1) = exp(-k)`.
"""

import array
import collections
import contextvars
import dataclasses
import functools
import math
import operator
import os
import sys
import threading
import types
import weakref
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from hybjax._engine import jit
from tests.systems import close

RATE = 1.0
SETTINGS = types.ModuleType("settings")


class Plant:
    shared = 1.0

    def __init__(self):
        self.k, self.calls, self.results = 1.0, 0, []

    def field(self, t, y, args):
        self.calls += 1
        return -self.k * y


def end(field, args=None):
    return hj.simulate(hj.Atlas({"on": hj.Patch(field)}), 0.0, 1.0, 1.0, args, record=False).y


def test_a_bound_method():
    plant = Plant()
    close(end(plant.field), np.exp(-1))
    plant.k = 2.0
    close(end(plant.field), np.exp(-2))
    calls = plant.calls
    plant.results.append("which the field never reads")
    close(end(plant.field), np.exp(-2))
    assert plant.calls == calls


def test_an_attribute_that_a_loss_sets():
    plant = Plant()

    def loss(k):
        plant.k = k
        return end(plant.field)

    close(jax.jit(loss)(2.0), np.exp(-2))
    close(jax.jit(jax.grad(loss))(3.0), -np.exp(-3), 1e-8)


def test_an_analysis_and_an_ensemble():
    plant = Plant()
    atlas = lambda: hj.Atlas({"on": hj.Patch(plant.field)})
    slope = lambda y: plant.field(0.0, y, None)
    for plant.k in (1.0, 2.0):
        close(hj.equilibrium(atlas(), 0.5).eigenvalues, [-plant.k])
        close(hj.ensemble(slope)(jnp.ones(2)), [-plant.k] * 2)


def _rate():
    return RATE


class Law(eqx.Module):
    def __call__(self):
        return _rate()


class Holder(eqx.Module):
    fn: object = eqx.field(static=True)

    def __call__(self):
        return self.fn()


class Slotted:
    __slots__ = ("_k",)

    @property
    def k(self):
        return self._k

    def __call__(self):
        return self.k


def append():
    return 1.0


class Appender:
    def append(self):
        return self.k


def _ways():
    """Functions that return a number, each with a function that changes the number."""
    k, table, array, plant, slotted = 1.0, {"a": [1.0]}, np.ones(3), Plant(), Slotted()
    space = types.SimpleNamespace(inner=types.SimpleNamespace())
    put = lambda owner, name: functools.partial(setattr, owner, name)
    set_global = lambda value: globals().update(RATE=value)

    def set_cell(value):
        nonlocal k
        k = value

    def imported():
        from tests import systems

        return systems.LANES

    from tests import systems

    tool = space.tool = Appender()
    return {
        "closure": (lambda: k, set_cell),
        "global": (lambda: RATE, set_global),
        "helper": (lambda: sum(_rate() for _ in range(1)), set_global),
        "jax array": (lambda: RATE, lambda value: set_global(jnp.asarray(value))),
        "module's method": (Law(), set_global),
        "static field": (Holder(_rate), set_global),
        "bound method of a module": (Law().__call__, set_global),
        "partial": (functools.partial(lambda p: p.k, plant), put(plant, "k")),
        "equinox partial": (eqx.Partial(lambda p: p.k, plant), put(plant, "k")),
        "transformed": (functools.partial(jax.grad(lambda x: x * k), 1.0), set_cell),
        "default": (lambda p=plant: p.k, put(plant, "k")),
        "nested item": (lambda: table["a"][0], functools.partial(table["a"].__setitem__, 0)),
        "array in place": (lambda: array[1], functools.partial(array.__setitem__, 1)),
        "namespace": (lambda: space.inner.k, put(space.inner, "k")),
        "class attribute": (lambda: plant.shared, put(Plant, "shared")),
        "slot and property": (slotted, put(slotted, "_k")),
        "reflection": (lambda: vars(plant)["k"], put(plant, "k")),
        "module attribute": (lambda: SETTINGS.k, put(SETTINGS, "k")),
        "before a function named append": (lambda: RATE * append(), set_global),
        "method named append": (lambda: space.tool.append(), put(tool, "k")),
        "object with an append": (lambda: tool.append(), put(tool, "k")),
        "local import": (imported, put(systems, "LANES")),
    }


@pytest.mark.parametrize("way", _ways())
def test_every_way_to_read_a_value(way, monkeypatch):
    monkeypatch.setattr("tests.systems.LANES", 1.0)
    (read, change), traces = _ways()[way], []
    run = jit(lambda read: (traces.append(1), jnp.asarray(read()))[1])
    for value in (3.0, 4.0):
        change(value)
        assert run(read) == run(read) == value
    assert len(traces) == 2


@dataclasses.dataclass
class Gains:
    k: float


class Table(collections.UserDict):
    pass


def _obscure_ways(folder):
    """As `_ways`. Some cannot be seen through, and so are traced at every call."""
    put = lambda owner, name: functools.partial(setattr, owner, name)
    item = lambda owner, key: functools.partial(owner.__setitem__, key)
    set_global = lambda value: globals().update(RATE=value)
    gains, plain, file = Gains(1.0), {"k": 1.0}, folder / "k"
    mappings = collections.UserDict(k=1.0), Table(k=1.0), collections.ChainMap(plain)
    proxy, get, local = types.MappingProxyType(plain), plain.get, threading.local()
    variable, numbers, objects = contextvars.ContextVar("k"), array.array("d", [1]), np.ones(1, "O")
    getter, reference, alias = operator.attrgetter("k"), weakref.ref(gains), getattr
    holder = Holder([1.0])

    def matched():
        match gains:
            case Gains(value):
                return value

    def in_a_class():
        class Local:
            value = RATE

        return Local.value

    def imported():
        import tests.systems

        return tests.systems.LANES

    return {
        **{type(x).__name__: (lambda x=x: x["k"], item(x, "k")) for x in mappings},
        "proxy": (lambda: proxy["k"], item(plain, "k")),
        "bound builtin": (lambda: get("k"), item(plain, "k")),
        "match": (matched, put(gains, "k")),
        "class body": (in_a_class, set_global),
        "globals": (lambda: globals()["RATE"], set_global),
        "eval": (lambda: eval("RATE"), set_global),
        "sys.modules": (lambda: vars(sys.modules[__name__])["RATE"], set_global),
        "dotted import": (imported, put(sys.modules["tests.systems"], "LANES")),
        "environment": (lambda: float(os.getenv("K")), lambda x: os.environ.update(K=str(x))),
        "file": (lambda: float(file.read_text()), lambda x: file.write_text(str(x))),
        "thread": (lambda: local.k, put(local, "k")),
        "context": (variable.get, variable.set),
        "array": (lambda: numbers[0], item(numbers, 0)),
        "objects": (lambda: objects[0], item(objects, 0)),
        "attrgetter": (lambda: getter(gains), put(gains, "k")),
        "alias of getattr": (lambda: alias(gains, "k"), put(gains, "k")),
        "weak reference": (lambda: reference().k, put(gains, "k")),
        "in a library": (lambda: math.our_rate, put(math, "our_rate")),
        "static list": (eqx.Partial(lambda x: x.fn[0], holder), item(holder.fn, 0)),
    }


@pytest.mark.parametrize("way", _obscure_ways(Path()))
def test_no_result_is_stale(way, tmp_path, monkeypatch):
    monkeypatch.setattr("tests.systems.LANES", 1.0)
    monkeypatch.setattr(math, "our_rate", 1.0, raising=False)
    monkeypatch.setenv("K", "1")
    read, change = _obscure_ways(tmp_path)[way]
    run = jit(lambda read: jnp.asarray(read()))
    for value in (3.0, 4.0):
        change(value)
        assert run(read) == value


def test_a_log_that_grows_as_the_run_goes_is_no_change():
    log, traces = [], []
    record = lambda x: jax.debug.callback(log.append, x)
    run = jit(lambda fn, x: (traces.append(1), fn(x))[1])
    for x in (1.0, 2.0, 3.0):
        run(record, x)
        jax.effects_barrier()
    assert log == [1, 2, 3] and len(traces) == 1


def test_a_plain_dataclass_is_refused():
    parameters = dataclasses.make_dataclass("Parameters", ["k"])
    with pytest.raises(TypeError, match=r"hold a Parameters.*register_dataclass"):
        end(lambda t, y, p: -p.k * y, parameters(1.0))


@pytest.mark.slow
def test_floats_that_are_needed_as_constants():
    """Attention over one token is linear, whatever the scores. Its dropout tests its rate."""
    attention, traces = eqx.nn.MultiheadAttention(1, 1, key=jax.random.key(0)), []
    gain = (attention.output_proj.weight @ attention.value_proj.weight).item()

    def field(t, y, args):
        traces.append(t)
        layer, k, sign = args
        token = y.reshape(1, 1)
        return (k if sign > 0 else -k) * layer(token, token, token)[0, 0]

    close(end(field, (attention, 1.0, -1.0)), np.exp(-gain), 1e-8)
    count = len(traces)
    close(end(field, (attention, 2.0, -1.0)), np.exp(-2 * gain), 1e-8)
    assert len(traces) == count
    close(end(field, (attention, 2.0, 1.0)), np.exp(2 * gain), 1e-8)
    token = lambda layer, x: layer(x, x, x)
    close(hj.ensemble(eqx.Partial(token, attention))(jnp.ones((2, 1, 1))), gain)


def test_a_mistake_is_not_blamed_on_a_float():
    field = lambda t, y, k: -y if k > 0 and y > 0 else y
    with pytest.raises(jax.errors.TracerBoolConversionError):
        end(field, 1.0)
