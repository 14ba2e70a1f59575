"""Mistakes, single precision, and the rest of the library on a mechanical atlas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hybjax as hj

falling = lambda t, x, v, g: v**2 / 2 - g * x
height = lambda t, x, g: x
BALL = hj.mechanical(falling, {"floor": hj.Contact(height, restitution=0.5)})


def started(lagrangian=falling, y0=(1.0, 0.0), force=None, gap=height, **options):
    atlas = hj.mechanical(lagrangian, {"floor": hj.Contact(gap, **options)}, force=force)
    return jax.eval_shape(lambda: hj.simulate(atlas, 0.0, 1.0, y0, 10.0))


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: hj.Contact(1.0), TypeError, "`gap` must be a function"),
        (lambda: hj.Contact(lambda q: q), TypeError, r"three arguments \(t, q, args\)"),
        (lambda: hj.Contact(height, friction=0.3), ValueError, "needs `slip`"),
        (lambda: hj.Contact(height, restitution=-1), ValueError, "zero or more"),
        (lambda: hj.Contact(height, restitution=np.nan), ValueError, "is NaN"),
        (lambda: hj.Contact(height, restitution=np.inf), ValueError, "must be finite"),
        (lambda: hj.Contact(height, restitution="high"), TypeError, "must be a number"),
        (lambda: hj.mechanical(height, {}), TypeError, r"four arguments \(t, q, v, args\)"),
        (lambda: hj.mechanical(falling, [hj.Contact(height)]), TypeError, "must be a dict"),
        (lambda: started(y0=jnp.zeros(2)), ValueError, r"a tuple \(q, v\)"),
        (
            lambda: started(lambda t, x, v, g: jnp.ones(2)),
            ValueError,
            "Lagrangian must be a scalar",
        ),
        (lambda: started(force=lambda *_: jnp.ones(2)), ValueError, "shapes of q"),
        (lambda: started(gap=lambda t, x, g: x > 0), TypeError, "'floor': `gap` returns a Boolean"),
        (lambda: started(restitution=np.ones(2)), ValueError, "'floor': `restitution` must be"),
    ],
)
def test_a_mistake_is_named(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()


def test_a_ball_in_single_precision_with_an_integral_and_plots():
    with jax.enable_x64(False):
        potential, ts = lambda t, y, g: g * y[0], np.linspace(0, 4, 9)
        sol = hj.simulate(BALL, 0.0, 4.0, (5.0, 0.0), 10.0, ts=ts, integrand=potential)
        assert sol.t.dtype == "float32"
        assert_allclose(sol.ys[0], [5, 3.75, 0, 1.25, 0, 0, 0, 0, 0], atol=1e-4)
        assert_allclose(sol.integral, 100 / 3 + 25 / 3 * 8 / 7, rtol=1e-4)
        ax = hj.plot.portrait(sol, ax=Figure().subplots())
        drawn = np.concatenate([line.get_xydata() for line in ax.lines])
        assert_allclose(np.nanmax(drawn, 0), [5, 5], rtol=1e-4)


@pytest.mark.slow
def test_a_bead_in_a_bowl_is_a_pendulum_about_its_equilibrium():
    wall = hj.Contact(lambda t, q, _: 1 - jnp.hypot(q["x"], q["z"]))
    free = lambda t, q, v, _: (v["x"] ** 2 + v["z"] ** 2) / 2 - 9 * q["z"]
    guess = {"x": np.sin(0.5), "z": -np.cos(0.5)}, {"x": 0.0, "z": 0.0}
    rest = hj.equilibrium(hj.mechanical(free, {"wall": wall}), guess)
    assert rest.inside
    assert_allclose(jax.tree.leaves(rest.y), [0, -1, 0, 0], atol=1e-10)
    assert_allclose(np.sort(rest.eigenvalues[:2].imag), [-3, 3])
    assert (rest.eigenvalues[2:].real == -np.inf).all()


@pytest.mark.slow
def test_a_mass_matrix_that_becomes_singular_ends_the_run():
    polar = hj.mechanical(lambda t, q, v, _: (v[0] ** 2 + (q[0] * v[1]) ** 2) / 2, {})
    sol = hj.simulate(polar, 0.0, 2.0, (jnp.array([1.0, 0]), jnp.array([-1.0, 0])), throw=False)
    assert sol.result == hj.RESULTS.singular_mass
    assert_allclose(sol.t, 1, atol=1e-6)
