"""On XLA and a GPU no matrix product is left to the default precision, which is TF32."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj

XLA = hj.Integrator(backend="xla")
TURN = np.array([[-0.1, 1.0], [-1.0, -0.1]], np.float32)
START = np.array([1.0, 0.0], np.float32)


def precisions(fn, *args):
    text = jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {"HIGHEST" if "HIGHEST" in line else "less" for line in products}


def end(field):
    def run(matrix):
        atlas = hj.Atlas({"on": hj.Patch(field)})
        return hj.simulate(atlas, 0.0, 1.0, START, matrix, integrator=XLA, throw=False).y[0]

    return run


@jax.custom_jvp
def _with_rule(matrix, y):
    return matrix @ y


_with_rule.defjvp(lambda x, dx: (_with_rule(*x), dx[0] @ x[1] + x[0] @ dx[1]))


def test_those_of_the_user_have_full_precision_however_they_are_traced():
    traced_before = eqx.filter_closure_convert(jnp.matmul, jnp.asarray(TURN), jnp.asarray(START))

    def field(t, y, matrix):
        return matrix @ y + _with_rule(matrix, y) + traced_before(matrix, y)

    assert precisions(jax.value_and_grad(end(field)), TURN) == {"HIGHEST"}


@pytest.mark.slow
def test_the_user_may_ask_for_less():
    rough = end(lambda t, y, matrix: jnp.dot(matrix, y, precision="default"))
    assert "less" in precisions(rough, TURN)
    with jax.default_matmul_precision("tensorfloat32"):
        assert "less" in precisions(end(lambda t, y, matrix: matrix @ y), TURN)


def _hopper(tau):
    m = hj.models.hopper(tau=tau)
    return m.atlas, m.section, m.y0, m.args


def _orbit(tau):
    orbit = hj.periodic_orbit(*_hopper(tau), integrator=XLA, throw=False)
    return orbit.y[0] + orbit.multipliers[0].real + orbit.monodromy.sum()


def _equilibrium(k):
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, k: TURN @ y + k * jnp.cos(y))})
    found = hj.equilibrium(atlas, START, k, throw=False)
    return found.y[0] + found.eigenvalues[0].real


def _exponent(k):
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, k: k * TURN @ y)})
    return hj.lyapunov(atlas, 0.0, 1.0, START, k, integrator=XLA, throw=False)[0]


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [_orbit, _equilibrium, _exponent])
def test_so_have_those_of_an_analysis_and_its_derivative(analysis):
    assert precisions(jax.value_and_grad(analysis), 40.0) == {"HIGHEST"}
