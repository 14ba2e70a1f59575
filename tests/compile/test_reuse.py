"""Equal models share their compiled code, and models that differ anywhere never do."""

import subprocess
import sys
from pathlib import Path
from shutil import copytree, ignore_patterns

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.custom_derivatives import SymbolicZero

import hybjax as hj
from hybjax._compile import Member, Scope, fingerprint
from tests.systems import close

NATIVE = hj.Integrator(backend="native")


def integral(rate, p=1.0, integrator=NATIVE):
    """`rate(p)`, as the change in a unit of time. The atlas and its field are new each time."""
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, p: rate(p))})
    return hj.simulate(atlas, 0.0, 1.0, 0.0, p, record=False, integrator=integrator).y


@pytest.fixture
def compilations(monkeypatch):
    """Grows with each trace of the engine, and each program that XLA compiles."""
    seen, jaxpr = [], Member.jaxpr
    monkeypatch.setattr(Member, "jaxpr", lambda *args: seen.append("engine") or jaxpr(*args))

    def listen(event, *_, **__):
        if "backend_compile" in event:
            seen.append("XLA")

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow(but=["native"])
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_new_function_with_an_old_jaxpr_compiles_nothing(backend, compilations):
    run = lambda p: integral(lambda p: 1.25 * p**2, p, hj.Integrator(backend=backend))
    close(run(1.0), 1.25)
    assert set(compilations) == {"engine", "XLA"}
    compilations.clear()
    close(run(2.0), 5)
    assert not compilations


def test_nor_does_its_gradient_even_if_it_closes_over_the_argument(compilations):
    slope = jax.grad(lambda k: integral(lambda p: 1.5 * k**2 * p))
    close(slope(1.0), 3)
    compilations.clear()
    close(slope(2.0), 6)
    assert not compilations


def test_a_model_with_a_custom_rule_is_known_before_the_engine_is_traced(compilations):
    slope = lambda: jax.jit(jax.grad(lambda p: integral(lambda p: jax.nn.relu(p) * p, p)))
    close(slope()(1.0), 2)
    compilations.clear()
    close(slope()(2.0), 4)
    assert "engine" not in compilations


def _in_a_table(x):
    table = np.zeros(1000)
    table[500] = x
    return jax.jit(lambda p: p * jnp.asarray(table)[(500 * p).astype(int)])


def _with_slope(x):
    fn = jax.custom_jvp(lambda p: p)
    fn.defjvp(lambda primals, tangents: (fn(*primals), x * tangents[0]))
    return fn


def _with_slope_of_slope(x):
    fn = jax.custom_jvp(lambda p: p)
    fn.defjvp(lambda primals, tangents: (fn(*primals), _with_slope(x)(*primals) * tangents[0]))
    return fn


def _with_reverse_slope(x):
    fn = jax.custom_vjp(lambda p: p)
    fn.defvjp(lambda p: (p, None), lambda _, cotangent: (x * cotangent,))
    return fn


def _with_slope_beside_a_constant(x):
    def rule(primals, tangents):
        return primals[0], (x if isinstance(tangents[1], SymbolicZero) else 1.0) * tangents[0]

    fn = jax.custom_jvp(lambda p, _: p)
    fn.defjvp(rule, symbolic_zeros=True)
    return lambda p: fn(p, 1.0)


# Each makes a function of `p` from a number, which is its derivative of this order at `p = 1`.
HIDDEN = {
    "literal": (0, lambda x: lambda p: x * p),
    "constant of a jit": (0, _in_a_table),
    "branch": (0, lambda x: lambda p: lax.cond(p > 0, lambda: x * p, lambda: p)),
    "length": (0, lambda x: lambda p: lax.scan(lambda c, _: (c + p, 0), 0.0, length=int(x))[0]),
    "test of a loop": (0, lambda x: lambda p: lax.while_loop(lambda c: c < x, lambda c: c + 1, p)),
    "exponent": (1, lambda x: lambda p: p ** int(x)),
    "custom_jvp": (1, _with_slope),
    "rule inside a rule": (2, _with_slope_of_slope),
    "custom_vjp": (1, _with_reverse_slope),
    "symbolic zeros": (1, _with_slope_beside_a_constant),
}


@pytest.mark.slow(but=["constant of a jit", "custom_jvp"])
@pytest.mark.parametrize("place", HIDDEN)
def test_models_that_differ_in_one_hidden_place_get_their_own_results(place):
    order, make = HIDDEN[place]
    for x in (2.0, 3.0):
        run = lambda p, x=x: integral(make(x), p)
        for _ in range(order):
            run = jax.grad(run)
        close(run(1.0), x)


def test_a_guard_s_rule_counts_though_nothing_is_differentiated():
    def run(x):
        wall = hj.Boundary(lambda t, y, _: 1 - _with_slope(x)(y), hj.Stop())
        atlas = hj.Atlas({"on": hj.Patch(lambda t, y, _: 1.0, {"wall": wall})})
        return jax.make_jaxpr(lambda: hj.simulate(atlas, 0.0, 2.0, 0.0, throw=False).t)()

    assert fingerprint(run(1.0)) == fingerprint(run(1.0)) != fingerprint(run(1.1))


def _of_a_run(direction="up", to=hj.Stop, field=lambda t, y, _: -y, y0=1.0, **options):
    mark = hj.Trigger(lambda t, y, _: y - 0.5, to(), direction=direction)
    atlas = hj.Atlas({"on": hj.Patch(field, {"mark": mark})})
    integrator = hj.Integrator(**options)
    run = lambda: hj.simulate(atlas, 0.0, 1.0, y0, integrator=integrator, throw=False).y
    return fingerprint(jax.make_jaxpr(run)())


def test_every_option_and_every_bit_counts():
    fields = [
        lambda t, y, _: y - t,
        lambda t, y, _: t - y,
        lambda t, y, _: y * 0.1,
        lambda t, y, _: y * np.nextafter(0.1, 1),
        lambda t, y, _: y + 0.0,
        lambda t, y, _: y + -0.0,
    ]
    found = [
        _of_a_run(),
        _of_a_run(direction="down"),
        _of_a_run(to=lambda: hj.Transition("on")),
        _of_a_run(y0=np.float32(1)),
        _of_a_run(solver=diffrax.Dopri5()),
        _of_a_run(max_steps=7),
        _of_a_run(max_events=7),
        _of_a_run(stepsize_controller=diffrax.PIDController(1e-6, 1e-6)),
        _of_a_run(stepsize_controller=diffrax.ConstantStepSize(), dt0=0.1),
        *(_of_a_run(field=field) for field in fields),
    ]
    assert None not in found
    assert len(set(found)) == len(found)
    assert _of_a_run() == found[0]


def test_what_cannot_be_described_has_no_fingerprint():
    class Own:
        __eq__ = object.__eq__

    own = jax.extend.core.Primitive("own")
    own.def_abstract_eval(lambda x: x)
    shape = jax.ShapeDtypeStruct((), float)
    called_back = lambda x: jax.pure_callback(np.sin, shape, x)
    for opaque in (
        Own(),
        object(),
        lambda: 0,
        *(jax.make_jaxpr(f)(1.0) for f in (own.bind, called_back)),
    ):
        assert fingerprint((1, [opaque])) is None
    ruled = jax.make_jaxpr(_with_slope(2.0))(1.0)
    assert fingerprint(ruled, Scope(4)) and not fingerprint(ruled, Scope(np.inf))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "in a jit"])
@pytest.mark.parametrize("xp", [np, jnp], ids=["changed", "deleted"])
def test_what_becomes_of_one_model_s_array_harms_no_other_model(wrap, xp):
    def model(weights):
        field = wrap(lambda t, y, p: 1.75 * jnp.sum(p * weights))
        atlas = hj.Atlas({"on": hj.Patch(field)})
        return lambda p: hj.simulate(atlas, 0.0, 1.0, 0.0, p, record=False).y

    weights, p = xp.ones(3), jnp.float64(1)
    first, second = model(weights), model(weights.copy())
    close([jax.jit(first)(p), jax.jit(second)(p)], 5.25)
    weights.fill(100) if xp is np else weights.delete()
    close(jax.vmap(second)(jnp.ones(2)), 5.25)


_LATER = """
import jax, jax.numpy as jnp, hybjax as hj
from hybjax._compile import Member
traces, jaxpr = [], Member.jaxpr
Member.jaxpr = lambda *args: traces.append(1) or jaxpr(*args)
spring = lambda t, y, k: jnp.array([y[1], -k * jnp.arctan(jnp.tan(y[0]))])
atlas = hj.Atlas({"on": hj.Patch(spring)})
sol = hj.simulate(atlas, 0.0, jnp.pi / 2, jnp.array([0.5, 0]), 4.0)
print(round(float(sol.y[0]), 3), int(sol.stats["num_steps"]), len(traces))
"""


def _start(folder, script=_LATER, **options):
    environment = {"HYBJAX_CACHE": str(folder), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", script]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, **options)


def _printed(process):
    return [float(x) for x in process.communicate()[0].split()]


def test_a_later_process_traces_nothing_even_after_two_wrote_at_once(tmp_path):
    both = [_printed(x) for x in [_start(tmp_path), _start(tmp_path)]]
    assert [x[0] for x in both] == [-0.5, -0.5] and any(x[2] for x in both)
    assert _printed(_start(tmp_path)) == [-0.5, both[0][1], 0]
    assert [path.suffix for path in tmp_path.iterdir()] == [".kernel"]


@pytest.mark.slow
def test_another_version_of_the_package_has_its_own_entries(tmp_path):
    package = tmp_path / "hybjax"
    copytree(Path(hj.__file__).parent, package, ignore=ignore_patterns("__pycache__"))
    _, steps, _ = _printed(_start(tmp_path / "cache", cwd=tmp_path))
    control = package / "_engine" / "stepping" / "control.py"
    control.write_text(control.read_text().replace("_SAFETY = 0.8", "_SAFETY = 0.05"))
    assert _printed(_start(tmp_path / "cache", cwd=tmp_path))[1] > 2 * steps


@pytest.mark.slow
def test_an_analysis_from_the_disk_brings_the_kernels_that_it_calls(tmp_path):
    script = """
import jax, hybjax as hj
from hybjax._native.machine import Machine
jax.config.update("jax_enable_x64", True)
texts, plain = [], Machine.compile
Machine.compile = lambda self, text: texts.append(text) or plain(self, text)
low = hj.Boundary(lambda t, y, k: y - 1, hj.Transition("on", lambda t, y, k: 2 * y))
atlas = hj.Atlas({"on": hj.Patch(lambda t, y, k: -k * y, {"low": low})})
print(hj.periodic_orbit(atlas, hj.Section.at("on", "low"), 2.0, 1.0).period, len(texts))
"""
    first, later = (_printed(_start(tmp_path, script)) for _ in range(2))
    close([first[0], later[0]], np.log(2), 1e-7)
    assert first[1] > later[1] == 1  # That is the runtime.
