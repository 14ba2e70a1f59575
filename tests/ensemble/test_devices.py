"""hj.ensemble on four virtual devices, and on two processes of two devices each.

JAX fixes its devices when it starts, so this file runs itself as a script in new processes.
Each prints what it measured, and the tests compare that with closed forms.
"""

import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import hybjax as hj

X = np.linspace(0.5, 0.9, 11)  # The devices and the chunks do not divide it.
EVEN = np.linspace(0.5, 0.9, 12)
GRAVITY = 10.0


def second_impact(e, g):
    """A ball dropped from 5 lands for the second time at (1 + 2e) sqrt(10/g)."""
    bounce = hj.Transition("air", lambda t, y, p: jnp.array([y[0], -p[0] * y[1]]))
    floor = hj.Boundary(lambda t, y, p: y[0], bounce)
    ball = hj.Atlas({"air": hj.Patch(lambda t, y, p: jnp.array([y[1], -p[1]]), {"floor": floor})})
    section = hj.Section.at("air", "floor")
    return hj.poincare(ball, section, 0.0, jnp.array([5.0, 0.0]), (e, g), n=2).t[1]


def measure_ball(spread):
    def total(e, g):
        times = spread(functools.partial(second_impact, g=g))(e)
        return times.sum(), times

    (by_e, by_g), times = jax.jit(jax.grad(total, (0, 1), has_aux=True))(X, GRAVITY)
    plain = spread(functools.partial(second_impact, g=GRAVITY))(X)
    return {"ball": plain, "ball_jit": times, "ball_by_e": by_e, "ball_by_g": by_g}


def measure_layouts(spread):
    parts = NamedSharding(Mesh(jax.devices(), ("x",)), PartitionSpec("x"))
    sharded = jax.make_array_from_callback(EVEN.shape, parts, EVEN.__getitem__)
    keys = jax.random.split(jax.random.key(0), 5)
    next_key = lambda key: jax.random.fold_in(key, 1)
    bits = lambda keys: np.asarray(jax.random.key_data(keys))
    return {
        "one_member": spread(jnp.sin)(X[:1]),
        "one_member_jit": jax.jit(spread(jnp.sin))(X[:1]),
        "sharded": spread(jnp.sin)(sharded),
        "sharded_jit": jax.jit(spread(jnp.sin))(sharded),
        "followed": hj.ensemble(jnp.sin)(sharded),
        "by_closure": jax.grad(lambda a: spread(lambda x: jnp.sin(a * x))(X).sum())(1.0),
        "device_counts": [len(spread(jnp.sin)(x).devices()) for x in (X, EVEN)],
        "keys_agree": np.array_equal(bits(spread(next_key)(keys)), bits(jax.vmap(next_key)(keys))),
    }


def measure_work(spread):
    """Which members this process runs, what it compiles, and how it hears of a failure."""
    seen, compilations = [], []

    def observe(chunk):
        seen.append(np.asarray(chunk).tolist())
        if np.any(np.asarray(chunk) < 0):
            raise ValueError("a negative member")
        return chunk

    watched = spread(lambda x: jax.pure_callback(observe, x, x, vmap_method="expand_dims"))
    watched(np.arange(12.0))
    report = {"members": sorted({x for chunk in seen for x in chunk})}
    try:
        watched(np.array([0.0] * 11 + [-1.0]))
    except Exception as error:
        report["error"] = str(error)
    jax.monitoring.register_event_duration_secs_listener(lambda e, _, **k: compilations.append(e))
    watched(np.arange(40.0))
    return report | {"compilations": sum("backend_compile" in e for e in compilations)}


def measure_placement():
    last = jax.devices()[-1]
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Explicit,))
    explicit = jax.device_put(EVEN, NamedSharding(mesh, PartitionSpec("x")))
    report = {
        "chosen_device": hj.ensemble(jnp.sin, devices=[last])(X).devices() == {last},
        "data_device": hj.ensemble(jnp.sin)(jax.device_put(X, last)).devices() == {last},
    }
    with jax.default_device(last):
        report["default_device"] = hj.ensemble(jnp.sin)(X).devices() == {last}
    for name, devices in (("explicit", None), ("explicit_mesh", mesh)):
        mapped = hj.ensemble(jnp.sin, chunk_size=2, devices=devices)
        report[name] = [mapped(explicit), jax.jit(mapped)(explicit)]
        with jax.set_mesh(mesh):
            report[name] += [mapped(explicit), jax.jit(mapped)(explicit)]
    return report


def main(address=None, rank=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if address else 4)
    if address:
        jax.distributed.initialize(
            address,
            2,
            int(rank),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    spread = functools.partial(hj.ensemble, chunk_size=2, devices=jax.devices())
    report = measure_layouts(spread) | measure_ball(spread) | measure_work(spread)
    report |= {} if address else measure_placement()
    print(json.dumps({name: np.asarray(value).tolist() for name, value in report.items()}))


def launch(*argument_lists):
    root = str(Path(__file__).parents[2])
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": root}
    environment["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # Compiling is all the cost.
    options = {"env": environment, "text": True, "stdout": subprocess.PIPE}
    processes = [
        subprocess.Popen([sys.executable, __file__, *a], **options) for a in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
            process.stdout.close()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def check_values_and_gradients(report):
    assert_allclose([report["ball"], report["ball_jit"]], [1 + 2 * X] * 2, rtol=1e-10)
    assert_allclose(report["ball_by_e"], np.full(X.shape, 2.0), rtol=1e-10)
    assert_allclose(report["ball_by_g"], -np.sum(1 + 2 * X) / (2 * GRAVITY), rtol=1e-10)
    assert_allclose(report["by_closure"], np.sum(X * np.cos(X)), rtol=1e-14)
    for name in ("one_member", "one_member_jit"):
        assert_allclose(report[name], np.sin(X[:1]), rtol=1e-14, strict=True)
    for name in ("sharded", "sharded_jit", "followed"):
        assert_allclose(report[name], np.sin(EVEN), rtol=1e-14, strict=True)
    assert report["device_counts"] == [4, 4]
    assert report["keys_agree"]


def test_four_devices():
    (report,) = launch([])
    check_values_and_gradients(report)
    assert report["compilations"] == 0
    assert "a negative member" in report["error"]
    assert report["chosen_device"] and report["data_device"] and report["default_device"]
    assert_allclose(report["explicit"] + report["explicit_mesh"], [np.sin(EVEN)] * 8, rtol=1e-14)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    first, second = launch([address, "0"], [address, "1"])
    check_values_and_gradients(first)
    check_values_and_gradients(second)
    assert (first["members"], second["members"]) == ([0, 1, 2, 3, 4, 5], [6, 7, 8, 9, 10, 11])
    assert "failed in process 1" in first["error"] and "a negative member" in second["error"]


def test_a_device_named_twice():
    with pytest.raises(ValueError, match="more than once"):
        hj.ensemble(jnp.sin, devices=jax.devices()[:1] * 2)


if __name__ == "__main__":
    main(*sys.argv[1:])
