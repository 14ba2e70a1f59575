"""A random piecewise system gives the same results written with `where` as with patches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import TIGHT, close

CASES = 200


def _side(i):
    """Damped and forced, so that trajectories cross the surface again and again."""
    spin = jnp.array([[-0.3, 2.0], [-2.0, -0.3]])
    return lambda t, y, p: (spin + 0.3 * p["a"][i]) @ y + p["b"][i] * jnp.cos(t + i)


def _surface(t, y, p):
    return p["normal"] @ y + 0.1 * y[0] * y[1] - 0.2 * p["drift"] * jnp.sin(t)


def _either(t, y, p):
    return jnp.where(_surface(t, y, p) > 0, _side(0)(t, y, p), _side(1)(t, y, p))


@pytest.mark.slow
def test_where_and_patches_agree_in_values_and_derivatives():
    random, shapes = np.random.default_rng(0), dict(a=(2, 2, 2), b=(2, 2), normal=(2,), y0=(2,))
    ps = {name: random.normal(size=(CASES, *x)) for name, x in (shapes | {"drift": ()}).items()}

    def results(atlas):
        def loss(p):
            sol = hj.simulate(atlas, 0.0, 6.0, p["y0"], p, integrator=TIGHT, throw=False)
            return sol.y @ jnp.array([1.0, 0.7]), sol

        return jax.vmap(jax.value_and_grad(loss, has_aux=True))(ps)

    (values, sol), slopes = results(hj.Atlas({"on": hj.Patch(_either)}))
    (expected, patched), expected_slopes = results(hj.filippov(_side(0), _side(1), _surface))
    assert sol.ok.all() and patched.ok.all() and not sol.events.count.any()
    slid = (patched.events.mask & (patched.events.to == 2)).any(1)
    assert 20 < slid.sum() < CASES - 20 and patched.events.count.mean() > 3
    close(values, expected, 1e-8)
    jax.tree.map(lambda a, b: close(a, b, 1e-6), slopes, expected_slopes)
