"""Simulations, gradients and ensembles lower for CUDA, which needs no GPU to check."""

import re

import jax
import jax.numpy as jnp
import pytest

import hybjax as hj

TAU = jax.ShapeDtypeStruct((), jnp.float64)
TAUS = jax.ShapeDtypeStruct((300,), jnp.float64)


def trajectory(tau):
    hopper = hj.models.hopper(tau=tau)
    ts = jnp.linspace(0.0, 3.0, 7)
    sol = hj.simulate(hopper.atlas, 0.0, 3.0, hopper.y0, hopper.args, ts=ts, throw=False)
    return sol.y, sol.ys, sol.events.t, sol.ok


def apex(tau):
    hopper = hj.models.hopper(tau=tau)
    run = hopper.atlas, hopper.section, 0.0, hopper.y0, hopper.args
    return hj.poincare(*run, n=3, throw=False).y[-1, 0]


def cpu_only_parts(text):
    """Host callbacks, LAPACK and native kernels."""
    calls = re.findall(r"custom_call @(\w+)", text)
    return [call for call in calls if call != "Sharding"]


def lower_for_cuda(fn, argument):
    return jax.export.export(jax.jit(fn), platforms=["cuda"])(argument).mlir_module()


@pytest.mark.slow(but=["simulate"])
@pytest.mark.parametrize(
    ("fn", "argument"),
    [
        pytest.param(trajectory, TAU, id="simulate"),
        pytest.param(jax.grad(apex), TAU, id="reverse"),
        pytest.param(jax.jacfwd(apex), TAU, id="forward"),
        pytest.param(hj.ensemble(apex), TAUS, id="ensemble"),
        pytest.param(jax.grad(lambda x: hj.ensemble(apex)(x).sum()), TAUS, id="ensemble-reverse"),
    ],
)
def test_lowers_for_cuda_with_nothing_from_the_cpu(fn, argument):
    text = lower_for_cuda(fn, argument)
    assert "stablehlo.while" in text
    assert cpu_only_parts(text) == []


def test_the_check_finds_what_only_a_cpu_has():
    lowered = lambda fn: jax.jit(fn).trace(TAU).lower(lowering_platforms=("cpu",)).as_text()
    assert any("callback" in part for part in cpu_only_parts(lowered(_through_the_host)))
    assert any(part.startswith("hybjax_") for part in cpu_only_parts(lowered(apex)))


def _through_the_host(x):
    return jax.pure_callback(lambda x: x, TAU, x)


def test_an_ensemble_exports_with_a_symbolic_number_of_members():
    members = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float64)
    exported = jax.export.export(jax.jit(hj.ensemble(jnp.square)))(members)
    assert exported.call(jnp.arange(3.0)).tolist() == [0.0, 1.0, 4.0]
