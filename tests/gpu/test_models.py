"""Whole runs, their derivatives and orbits, against the CPU's kernels and known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests import legs, walkers
from tests.native.harness import assert_same
from tests.robots import files
from tests.systems import BALL, DROP, ball, close

NATIVE = hj.Integrator(backend="native")
GALLERY = [name for name in hj.models.__all__ if name != "Model"]
SCALES = np.array([1.0, 1.001, 0.999])


def height(e):
    """At t = 1.5 it is 5 e - 1.25."""
    drop = DROP.astype(e.dtype)
    return hj.simulate(BALL, 0.0, 1.5, drop, ball(e=e), integrator=NATIVE, throw=False).y[0]


@pytest.mark.slow(but=["hopper"])
@pytest.mark.parametrize("name", GALLERY)
def test_a_model_of_the_gallery(both, name):
    m = getattr(hj.models, name)()

    def crossings(scale):
        args = jax.tree.map(lambda x: x * scale if isinstance(x, float) else x, m.args)
        start = m.atlas, m.section, 0.0, m.y0, args
        found = hj.poincare(*start, n=3, patch=m.patch, integrator=NATIVE, throw=False)
        return found.t, found.y, found.ok

    found, expected = both(jax.vmap(crossings), SCALES)
    assert expected[-1][0]
    assert_same(found, expected, ulps=0)


@pytest.mark.slow(but=["reverse-float32"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_value_and_its_derivative(both, mode, dtype):
    es = np.linspace(0.3, 0.9, 70, dtype=dtype)
    slope = (jax.jacfwd if mode == "forward" else jax.grad)(height)
    found, expected = both(jax.vmap(lambda e: (height(e), slope(e))), es)
    assert_same(found, expected, ulps=0)
    close(found, [5 * es - 1.25, np.full(70, 5)], 1e-9 if dtype == "float64" else 2e-5)


@pytest.mark.slow
def test_a_run_alone_with_its_log_and_its_saved_states(both):
    def run(e):
        ts = jnp.array([0.5, 1.5])
        sol = hj.simulate(BALL, 0.0, 2.2, DROP, ball(e=e), ts=ts, integrator=NATIVE, throw=False)
        return sol.events.t[:2], sol.ys[:, 0], sol.y

    found, expected = both(run, 0.5)
    close(found[:2], [[1, 2], [3.75, 1.25]])
    assert_same(found, expected, ulps=4)


@pytest.mark.slow
def test_an_ensemble(as_gpu):
    es = np.linspace(0.3, 0.9, 150)
    with as_gpu():
        mapped = hj.ensemble(lambda e: jax.value_and_grad(height)(e), chunk_size=64)
        close(mapped(es), [5 * es - 1.25, np.full(150, 5)])
        close(jax.jit(mapped)(es), [5 * es - 1.25, np.full(150, 5)])


@pytest.mark.slow
def test_the_gradient_of_a_chain_takes_several_windows_of_the_tape(both):
    tight = hj.Integrator(rtol=1e-10, atol=1e-10, backend="native")

    def angle(c):
        start = walkers.CHAIN, 0.0, walkers.CHAIN_END, walkers.CHAIN_START, c
        return hj.simulate(*start, record=False, integrator=tight, throw=False).y[0]

    found, expected = both(jax.vmap(jax.value_and_grad(angle)), np.array([0.02, 0.05]))
    assert_same(found, expected, ulps=0)
    close(found[0], list(walkers.CHAIN_ANGLES.values()), 1e-7)
    close(found[1][1], walkers.CHAIN_SLOPE, 1e-6)


@pytest.mark.slow
def test_an_orbit_and_its_derivative(both):
    """The rimless wheel's speed after an impact has a closed form, as has its multiplier."""
    m = hj.models.rimless_wheel()

    def speed(slope):
        start = m.atlas, m.section, m.y0, m.args._replace(gamma=slope)
        orbit = hj.periodic_orbit(*start, integrator=NATIVE, throw=False)
        return orbit.y[1], orbit.multipliers[0].real

    slopes, alpha = np.array([0.08, 0.07]), m.args.alpha
    exact = np.sqrt(4 * m.args.g * np.sin(alpha) * np.sin(slopes)) / np.tan(2 * alpha)
    (found, multiplier), slope = both(jax.vmap(jax.value_and_grad(speed, has_aux=True)), slopes)[0]
    close([found, slope], [exact, exact / np.tan(slopes) / 2], 1e-8)
    close(multiplier, np.cos(2 * alpha) ** 2, 1e-8)


@pytest.mark.slow
def test_a_mechanism_with_friction_and_its_gradient(both):
    """One box is thrown. The other starts on the floor, and slides `v² / 2 mu g`."""

    def distance(mu, q):
        start = legs.BOX, 0.0, 3.0, (q, legs.BOX_START[1]), mu
        return hj.simulate(*start, record=False, integrator=NATIVE, throw=False).y[0][0]

    starts = np.array([legs.BOX_START[0], [0.0, 0.25, 0.0]])
    found, expected = both(jax.vmap(jax.value_and_grad(distance), (None, 0)), 0.4, starts)
    assert_same(found, expected, ulps=0)
    slid = 2 / (0.4 * legs.G)
    close([found[0][1], found[1][1]], [slid, -slid / 0.4], 1e-7)


@pytest.mark.slow
def test_a_robot(both):
    """A ball is bowled, and ends by rolling at 5/7 of its speed."""
    mj = files.model(files.FLOOR + files.free("ball", "0 0 0.15", 'size="0.1"'))
    atlas = hj.robot(mj)

    def speed(first):
        y0 = mj.qpos0, jnp.zeros(6).at[0].set(first)
        return hj.simulate(atlas, 0, 1, y0, record=False, integrator=NATIVE, throw=False).y[1][0]

    found, expected = both(jax.vmap(speed), np.array([1.4, 7.0]))
    close(found, [1, 5], 1e-7)
    assert_same(found, expected, ulps=0)
