import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj

HOPPER = hj.models.hopper()


def crouch(eta, height=0.9, **options):
    args = HOPPER.args._replace(eta=eta)
    return hj.equilibrium(HOPPER.atlas, jnp.array([height, -0.1]), args, **options)


def test_the_hopper_at_rest_on_its_spring():
    rest = crouch(5.81)
    assert rest.ok and rest.inside and rest.stable
    assert rest.names[rest.patch] == "compression"
    assert_allclose(rest.y, [5.81 / 9.81, 0], atol=1e-14)
    frequency = np.sqrt(9.81**2 / 5.81 - 1.165**2)
    assert_allclose(rest.eigenvalues, [-1.165 + 1j * frequency, -1.165 - 1j * frequency])


def test_a_spring_too_stiff_to_rest_on_has_a_virtual_equilibrium():
    rest = crouch(19.62)
    assert rest.ok and not rest.inside
    assert_allclose(rest.y, [2, 0], atol=1e-14)


def test_the_iteration_stays_in_the_chart():
    # The full step lands at a negative height, from where Newton's method runs away.
    assert_allclose(crouch(0.00981).y, [0.001, 0], atol=1e-14)


@pytest.mark.parametrize(
    "height, patch, result",
    [(2.0, None, "not_converged"), (-1.0, "thrust", "left_chart"), (-1.0, None, "outside_patch")],
)
def test_failures_name_their_cause(height, patch, result):
    rest = crouch(5.81, height, patch=patch, throw=False)
    assert rest.result == getattr(hj.RESULTS, result)
    assert not (rest.ok or rest.inside or rest.stable)
    assert rest.y[0] == height
    with pytest.raises(eqx.EquinoxRuntimeError, match=result):
        crouch(5.81, height, patch=patch)


def smooth(field, **options):
    return hj.Atlas({"only": hj.Patch(field, **options)})


@pytest.mark.slow
def test_derivatives_in_a_batch_with_a_member_past_the_fold():
    fold = smooth(lambda t, x, p: 1e-20 * (p - x**2))

    def both(p):
        rest = hj.equilibrium(fold, 1.0, p, throw=False)
        return jnp.stack([rest.y, 1e20 * rest.eigenvalues[0].real])

    ps = jnp.array([4.0, -1.0])
    assert_allclose(jax.vmap(both)(ps), [[2, -4], [1, 0]])
    assert_allclose(jax.vmap(jax.jacrev(both))(ps), [[1 / 4, -1 / 2], [0, 0]])
    assert_allclose(jax.hessian(both)(4.0), [-1 / 32, 1 / 16])


def test_a_steep_field_at_the_edge_of_its_chart_is_not_a_zero():
    cliff = smooth(lambda t, x, _: 1 + jnp.sqrt(x), chart=lambda t, x, _: x > 0)
    assert not hj.equilibrium(cliff, 1.0, throw=False).ok


def test_a_centre_in_single_precision_is_not_stable():
    pendulum = smooth(lambda t, y, _: {"q": y["p"], "p": -jnp.sin(y["q"])})
    rest = hj.equilibrium(pendulum, {"q": jnp.float32(0.5), "p": jnp.float32(0.2)})
    assert rest.y["q"].dtype == jnp.float32
    assert_allclose(rest.eigenvalues, [1j, -1j], atol=1e-6)
    assert not rest.stable


def test_one_of_a_line_of_equilibria():
    exchange = smooth(lambda t, y, _: jnp.array([1, -1]) * (y[1] - y[0] ** 2))
    rest = hj.equilibrium(exchange, jnp.array([1.0, 3.0]))
    assert_allclose(rest.y[1], rest.y[0] ** 2)
    assert not rest.stable


def test_an_equilibrium_of_the_sliding_motion_lies_on_the_surface():
    side = lambda u: lambda t, y, _: jnp.array([u + y[1] / 4, y[0] - 2 * y[1] + 1])
    relay = hj.filippov(side(-1), side(1), lambda t, y, _: y[0] - 1)
    rest = hj.equilibrium(relay, jnp.array([1.3, 0.0]), patch="sliding")
    assert rest.inside and rest.stable
    assert_allclose(rest.y, [1, 1])
    assert_allclose(rest.eigenvalues.real, [-2, -np.inf])


def test_the_field_is_traced_once_and_named_if_it_is_faulty():
    traces = []
    hj.equilibrium(smooth(lambda t, y, _: traces.append(1) or 1 - y), jnp.zeros(2))
    assert len(traces) == 1
    with pytest.raises(ValueError, match="'only'.*shape of the state"):
        hj.equilibrium(smooth(lambda t, y, _: 1.0), jnp.zeros(2))
