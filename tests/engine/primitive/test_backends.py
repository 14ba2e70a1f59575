"""The choice of back end, batches of any size, and the reuse of compiled code."""

import logging
import pickle
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

import hybjax as hj
from hybjax._compile import chunks, compiled, member
from hybjax._native.machine import Machine
from tests.systems import BALL, DROP, ball, close

NATIVE, XLA = hj.Integrator(backend="native"), hj.Integrator(backend="xla")


def height(e, integrator=NATIVE, drop=DROP):
    """At t = 1.5 it is 5 e - 1.25, for e above 0.25."""
    return hj.simulate(BALL, 0.0, 1.5, drop, ball(e=e), integrator=integrator, throw=False).y[0]


def kernels(fn, *args):
    return set(re.findall(r"@(hybjax_\w+)", jax.jit(fn).lower(*args).as_text()))


def fallbacks(caplog):
    warnings = (x.getMessage() for x in caplog.records if x.levelno == logging.WARNING)
    return [x for x in warnings if "XLA takes over" in x]


def flowing(field):
    return hj.Atlas({"on": hj.Patch(field)})


def test_native_code_is_the_default_and_xla_can_be_asked_for():
    assert kernels(lambda e: height(e, hj.Integrator()), 0.5) == kernels(height, 0.5) != set()
    assert not kernels(lambda e: height(e, XLA), 0.5)
    with pytest.raises(ValueError, match="`backend` must be 'auto', 'native' or 'xla', not 'gpu'"):
        hj.Integrator(backend="gpu")


@pytest.mark.slow
def test_an_orbit_on_xla_calls_no_kernel_and_a_native_one_leaves_xla_no_loop():
    m = hj.models.hopper()
    find = lambda how: lambda y: hj.periodic_orbit(m.atlas, m.section, y, m.args, integrator=how).y
    assert not kernels(find(XLA), m.y0)
    assert "stablehlo.while" not in jax.jit(find(NATIVE)).lower(m.y0).as_text()


@pytest.mark.slow
def test_the_back_ends_agree():
    m, taus = hj.models.hopper(), jnp.linspace(35, 68.5, 70)

    def apex(tau, integrator):
        run = m.atlas, m.section, 0.0, m.y0, m.args._replace(tau=tau)
        return hj.poincare(*run, n=3, integrator=integrator, throw=False).y[-1, 0]

    both = (jax.vmap(jax.value_and_grad(apex), (0, None)) for _ in range(2))
    close(*(fn(taus, how) for fn, how in zip(both, (NATIVE, XLA), strict=True)), 1e-11)


def _by_eigenvalues(t, y, _):
    return -jnp.linalg.eigvalsh(jnp.diag(y))  # The line that the error has to name.


def test_what_cannot_be_compiled_is_named_or_left_to_xla(caplog):
    atlas, y0 = flowing(_by_eigenvalues), jnp.array([1.0, 2.0])
    line = _by_eigenvalues.__code__.co_firstlineno + 1
    with pytest.raises(NotImplementedError, match=rf"`eigh`, at .*test_backends.py:{line}"):
        hj.simulate(atlas, 0.0, 1.0, y0, integrator=NATIVE)
    close(hj.simulate(atlas, 0.0, 1.0, y0).y, y0 / np.e, 1e-8)
    assert not kernels(jax.vmap(lambda y: hj.simulate(atlas, 0.0, 1.0, y).y), y0[None])
    (warning,) = fallbacks(caplog)
    assert "`eigh`" in warning


def test_an_xla_that_refuses_our_interface_is_warned_of(monkeypatch, caplog):
    def refuse(*args, **options):
        raise RuntimeError("API version (0.3) is incompatible")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    close(hj.simulate(flowing(lambda t, y, _: 0.246 * t), 0.0, 1.0, 0.0).y, 0.123)
    (warning,) = fallbacks(caplog)
    assert "API version (0.3)" in warning


def test_an_executable_with_a_kernel_refuses_to_be_serialised():
    with pytest.raises(NotImplementedError, match=r'no other process.*backend="xla"'):
        serialize_executable.serialize(jax.jit(height).lower(0.5).compile())


@pytest.mark.slow
def test_an_executable_of_xla_runs_in_a_new_process(tmp_path):
    program = jax.jit(lambda e: height(e, XLA)).lower(0.5).compile()
    (tmp_path / "program").write_bytes(pickle.dumps(serialize_executable.serialize(program)))
    script = """
import pickle, sys, jax
from jax.experimental.serialize_executable import deserialize_and_load
jax.config.update("jax_enable_x64", True)
print(round(float(deserialize_and_load(*pickle.load(open(sys.argv[1], "rb")))(0.6)), 6))
"""
    assert _run(script, tmp_path / "program") == ["1.75"]


@pytest.mark.slow
def test_a_large_product_goes_to_xla_unless_native_code_is_asked_for(caplog):
    atlas, y0 = flowing(lambda t, y, a: a @ y), jnp.ones((64, 64))
    end = lambda how: lambda a: hj.simulate(atlas, 0.0, 1.0, y0, a, integrator=how).y
    assert not kernels(end(hj.Integrator()), jnp.eye(64)) and not fallbacks(caplog)
    close(end(NATIVE)(-jnp.eye(64)), y0 / np.e, 1e-8)


def test_an_export_holds_no_kernel():
    export = lambda how: jax.export.export(jax.jit(lambda e: height(e, how)))(jnp.float64(0.5))
    assert "hybjax_" not in export(hj.Integrator()).mlir_module()
    with pytest.raises(NotImplementedError, match="jax.export"):
        export(NATIVE)


@pytest.mark.parametrize("size", [0, 1, 2, 5, 64, 1001])
def test_each_member_of_any_batch_gets_its_own_result(size):
    es = jnp.linspace(0.3, 0.9, size)
    close(jax.vmap(jax.value_and_grad(height))(es), [5 * es - 1.25, np.full(size, 5)])


def test_a_member_rounds_as_it_does_alone():
    es = jnp.linspace(0.3, 0.9, 7)
    assert jax.vmap(height)(es).tolist() == [height(e) for e in es]


def test_batches_in_a_scan_and_in_each_other():
    es = jnp.linspace(0.3, 0.9, 30).reshape(2, 3, 5)
    close(jax.lax.map(jax.vmap(jax.vmap(height)), es), 5 * es - 1.25)


def test_a_shared_gradient_is_summed_a_few_members_at_a_time(monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_BYTES_ON_CPU", 3 * 8)
    drops = jnp.tile(DROP, (11, 1))
    total = lambda e: jax.vmap(lambda drop: height(e, drop=drop))(drops).sum()
    assert "stablehlo.while" in jax.jit(jax.grad(total)).lower(0.5).as_text()
    close(jax.grad(total)(0.5), 55)


def test_float32():
    es, drop = np.linspace(0.3, 0.9, 19, dtype=np.float32), DROP.astype(np.float32)
    values, slopes = jax.vmap(jax.value_and_grad(lambda e: height(e, drop=drop)))(es)
    assert values.dtype == slopes.dtype == np.float32
    close([values, slopes], [5 * es - 1.25, np.full(19, 5)], 2e-5)


@pytest.mark.slow
def test_an_implicit_solver_and_its_gradient():
    atlas = flowing(lambda t, y, k: -k * y)
    implicit = hj.Integrator(solver=diffrax.Kvaerno5(), backend="native")
    end = lambda k: hj.simulate(atlas, 0.0, 1.0, jnp.ones(2), k, integrator=implicit).y[0]
    ks = jnp.array([1.0, 2.0, 300.0])
    close(jax.vmap(jax.value_and_grad(end))(ks), [np.exp(-ks), -np.exp(-ks)], 1e-7)


def test_calls_from_several_threads():
    batch, es = jax.jit(jax.vmap(height)), np.random.default_rng(0).uniform(0.3, 0.9, (64, 50))
    with ThreadPoolExecutor(8) as pool:
        close(list(pool.map(batch, es)), 5 * es - 1.25)


def test_one_kernel_serves_every_batch_size_and_context(monkeypatch):
    atlas, loads, load = flowing(lambda t, y, k: -k * y**2), [], Machine.load
    end = jax.vmap(lambda k: hj.simulate(atlas, 0.0, 1.0, 1.0, k, integrator=NATIVE).y)
    first = kernels(end, jnp.ones(3))
    monkeypatch.setattr(Machine, "load", lambda *args: loads.append(args) or load(*args))
    assert kernels(end, jnp.ones(100)) == kernels(lambda k: 2 * end(k + 1), jnp.ones(7)) == first
    assert len(first) == 1 and not loads


def test_a_slow_compilation_says_so(monkeypatch, caplog):
    load = Machine.load
    monkeypatch.setattr(member, "SLOW_COMPILATION", 0.0)

    def wait_for_the_message(*args):
        for _ in range(500):
            time.sleep(0 if caplog.records else 0.01)
        return load(*args)

    monkeypatch.setattr(Machine, "load", wait_for_the_message)
    hj.simulate(flowing(lambda t, y, _: -0.321 * y), 0.0, 1.0, 1.0, integrator=NATIVE)
    assert "Still compiling" in caplog.text


@pytest.mark.slow
def test_a_compiled_call_changes_no_result_under_any_transformation():
    def fn(x, w):
        for k in range(40):
            x = jnp.sin(w * x + k)[::-1] + 0.1 * x
        return x.sum(), x.argmax()

    x, w = jnp.linspace(0, 1, 12).reshape(4, 3), jnp.float64(0.7)

    def transformed(fn):
        total = lambda w: jax.vmap(fn, (0, None))(x, w)[0].sum()
        return fn(x[0], w), jax.grad(jax.grad(total))(w), jax.jacfwd(fn, has_aux=True)(x[1], w)

    assert kernels(compiled(fn, "auto"), x[0], w)
    found, expected = jax.jit(lambda: transformed(compiled(fn, "auto")))(), transformed(fn)
    jax.tree.map(lambda a, b: close(a, b, 1e-12), found, expected)


def _run(script, *args):
    done = subprocess.run([sys.executable, "-c", script, *args], capture_output=True, text=True)
    return done.stdout.split() or done.stderr


@pytest.mark.slow
def test_without_llvmlite_xla_runs_everything():
    script = """
import sys; sys.modules["llvmlite"] = None
import hybjax as hj
run = hj.Atlas({"on": hj.Patch(lambda t, y, _: 2 * t)}), 0.0, 3.0, 0.0
print(round(float(hj.simulate(*run).y), 3))
try:
    hj.simulate(*run, integrator=hj.Integrator(backend="native"))
except NotImplementedError as error:
    print("llvmlite" in str(error))
"""
    assert _run(script) == ["9.0", "True"]


def test_placing_an_array_on_a_device_stays_native():
    field = lambda t, y, _: -jax.device_put(y) * jax.device_put(np.array([1.0, 2.0]))
    sol = hj.simulate(flowing(field), 0.0, 1.0, jnp.ones(2), integrator=NATIVE)
    close(sol.y, np.exp([-1, -2]), 1e-8)
