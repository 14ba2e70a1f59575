"""What the user sees when a run is interrupted, or raises."""

import os
import signal
import threading
import time
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.engine.switches.test_fields import end
from tests.systems import close

ENDLESS = hj.Integrator(max_steps=2 * 10**9, backend="native")
_swing = lambda t, y, _: jnp.array([y[1], -y[0]])


def _place(t1):
    return end(_swing, jnp.array([1.0, 0]), t1=t1, integrator=ENDLESS)[0]


@pytest.mark.parametrize(
    "run", [_place, lambda t1: jax.vmap(_place)(jnp.full(64, t1))[0]], ids=["alone", "batch"]
)
def test_ctrl_c_stops_a_native_run_and_the_next_one_works(run):
    run(1.0)
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        try:
            jax.block_until_ready(run(1e8))  # It would take minutes.
        except jax.errors.JaxRuntimeError:  # It may come before Python has acted on the signal.
            time.sleep(1)
    close(run(1.0), np.cos(1), 1e-7)


def _blowing_up(y0):
    return end(lambda t, y, _: y * y, y0)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (_blowing_up, "nonfinite at t = 1"),
        (jax.grad(_blowing_up), "nonfinite at t = 1"),
        (lambda y0: end(lambda t, y, _: jnp.undefined, y0), "jnp.undefined"),
    ],
)
def test_a_traceback_has_the_users_line_and_few_of_ours(run, message):
    with pytest.raises((RuntimeError, AttributeError)) as caught:
        jax.block_until_ready(run(1.0))
    text = "".join(traceback.format_exception(caught.value))
    assert message in text and "test_fields.py" in text
    assert text.count("hybjax/_") <= 2


def test_outside_patch_names_the_element():
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, _: y, {"low": hj.Boundary(lambda t, y, _: y)})})
    with pytest.raises(RuntimeError, match=r"outside_patch .* element \[2\] of boundary 'low'"):
        hj.simulate(atlas, 0.0, 1.0, np.array([1.0, 2, -1]))


def test_transversality_ignores_the_neurons_that_a_guard_does_not_read():
    reset = hj.Transition("on", lambda t, v, _, fired: jnp.where(fired, 0, v))
    spike = {"spike": hj.Boundary(lambda t, v, _: 1 - v, reset)}
    atlas = hj.Atlas({"on": hj.Patch(lambda t, v, _: 2 - v, spike)})
    close(hj.simulate(atlas, 0.0, 0.2, np.linspace(0, 0.9, 200)).events.transversality[0], 1, 1e-6)
