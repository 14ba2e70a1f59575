"""Derivatives through events, against closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import BALL, DROP, LANES, TIGHT, ball, close, fall, rebound


def _impacts(x):
    """The impact times for the drop height x[0] and the restitution x[1]."""
    return hj.simulate(BALL, 0.0, 2.6, jnp.array([x[0], 0]), ball(e=x[1]), throw=False).events.t[:3]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_impact_times(mode):
    close(jax.jit(mode(_impacts))(jnp.array([5.0, 0.5])), [[0.1, 0], [0.2, 2], [0.25, 4]])


@pytest.mark.parametrize(
    "outer, inner", [(jax.jacfwd, jax.grad), (jax.jacrev, jax.grad), (jax.jacrev, jax.jacfwd)]
)
def test_second_derivatives(outer, inner):
    hessian = jax.jit(outer(inner(lambda x: _impacts(x)[2])))(jnp.array([5.0, 0.5]))
    close(hessian, [[-0.025, 0.4], [0.4, 4]])


@pytest.mark.slow
def test_times_states_and_saved_points():
    def closed_form(x):
        t0, t1, height, e, saved = x
        impact = t0 + jnp.sqrt(height / 5)
        after = lambda t: e * 10 * (impact - t0) * (t - impact) - 5 * (t - impact) ** 2
        return jnp.array(
            [after(t1), height - 5 * (0.5 - t0) ** 2, after(saved), after(saved + 0.01), t1]
        )

    def simulated(x):
        t0, t1, height, e, saved = x
        ts = jnp.array([0.5, saved, saved + 0.01])
        sol = hj.simulate(BALL, t0, t1, jnp.array([height, 0]), ball(e=e), ts=ts, throw=False)
        return jnp.array([sol.y[0], *sol.ys[:, 0], sol.t])

    x = jnp.array([0.1, 1.8, 5.0, 0.5, 1.4])
    close(jax.jit(jax.jacrev(simulated))(x), jax.jacfwd(closed_form)(x))
    close(jax.jit(jax.jacfwd(jax.jacfwd(simulated)))(x), jax.hessian(closed_form)(x))


def test_a_duration_in_the_atlas():
    def end(p):
        run = hj.Patch(lambda t, y, _: 1.0, {"timer": hj.after(p, hj.Transition("rest"))})
        return hj.simulate(hj.Atlas({"run": run, "rest": hj.Patch(lambda t, y, _: 0.0)}), 0, 2, 0).y

    close(jax.jit(jax.value_and_grad(end))(0.98), [0.98, 1])


class Drive(eqx.Module):
    current: jax.Array
    leak: float = eqx.field(static=True)

    def __call__(self, t, v, args):
        return self.current - self.leak * v


def _zero(t, v, args):
    return 0.0


def _below(t, v, args):
    return -v


def _neuron(current, leak, threshold):
    spike = hj.Boundary(_below, hj.Transition("on", _zero), target=-threshold)
    return hj.Atlas({"on": hj.Patch(Drive(jnp.asarray(current), leak), {"spike": spike})})


def test_a_threshold():
    end = lambda p: hj.simulate(_neuron(1.0, 0.0, p), 0.0, 1.0, 0.0, throw=False).y
    close(jax.jit(jax.grad(end))(0.7), -1)


def test_trainable_leaves_of_the_atlas():
    def period(atlas):
        spikes = hj.simulate(atlas, 0.0, 2.0, 0.0, integrator=TIGHT).events.t
        return spikes[1] - spikes[0]

    value, gradient = eqx.filter_jit(eqx.filter_value_and_grad(period))(_neuron(2.0, 1.0, 1.0))
    close([value, gradient.patches["on"].field.current], [np.log(2), -0.5])


def test_up_to_the_third_order():
    reach = hj.Boundary(lambda t, u, q: q - u, hj.Stop())
    atlas = hj.Atlas({"on": hj.Patch(lambda t, u, q: jnp.cos(t), {"reach": reach})})
    time = lambda q: hj.simulate(atlas, 0.0, jnp.inf, 0.0, q, integrator=TIGHT, throw=False).t
    close(jax.jit(jax.grad(time))(0.6), 1 / 0.8)
    third = lambda f: jax.jacfwd(jax.jacfwd(jax.jacfwd(f)))
    close(jax.jit(third(time))(0.6), third(jnp.arcsin)(0.6), 1e-7)


def test_a_flat_guard():
    floor = hj.Boundary(lambda t, y, p: y[0] ** 3, hj.Transition("air", rebound))
    atlas = hj.Atlas({"air": hj.Patch(fall, {"floor": floor})})
    second = lambda x: hj.simulate(
        atlas, 0.0, 2.2, x[0] * DROP / 5, ball(e=x[1]), throw=False
    ).events.t[1]
    close(jax.jit(jax.grad(second))(jnp.array([5.0, 0.5])), [0.2, 2])


def _two_roots(w):
    """x' = w √x for x > 0 and x' = -w √-x below: each field is NaN on the other side."""
    side = lambda sign: hj.Patch(
        lambda t, x, _: sign * w.mean() * jnp.sqrt(sign * x),
        {"zero": hj.Boundary(lambda t, x, _: sign * x)},
    )
    return hj.Atlas({"right": side(1), "left": side(-1)})


@pytest.mark.slow(but=["1"])
@pytest.mark.parametrize("size", [1, 50])
def test_another_patch_is_nan(size):
    """A failed member is among them. Shared parameters, small and large, take different paths."""
    starts = jnp.linspace(-3, 3, 301).at[7].set(jnp.nan)
    weights = jnp.ones(size)

    def total(w, starts):
        sol = jax.vmap(
            lambda x: hj.simulate(_two_roots(w), 0.0, 1.0, x, integrator=TIGHT, throw=False)
        )(starts)
        return jnp.where(sol.ok & (starts != 0), sol.y, 0) @ scale

    def exact(w, starts):
        good = jnp.isfinite(starts) & (starts != 0)
        x = jnp.where(good, starts, 1)
        return jnp.where(good, jnp.sign(x) * (jnp.sqrt(abs(x)) + w.mean() / 2) ** 2, 0) @ scale

    scale, starts = jnp.linspace(0, 1, 301), starts.at[150].set(0)
    found = jax.jit(jax.grad(total, (0, 1)))(weights, starts)
    for a, b in zip(found, jax.grad(exact, (0, 1))(weights, starts), strict=True):
        close(a, b, 1e-7)


@pytest.mark.slow
def test_a_run_longer_than_the_tape():
    """A thousand bounces, and sixty thousand steps."""
    integrator = hj.Integrator(stepsize_controller=diffrax.ConstantStepSize(), dt0=1 / 30)

    def height(x):
        y0 = jnp.array([x, 0])
        return hj.simulate(
            BALL, 0.0, 2000.5, y0, ball(e=1.0), integrator=integrator, record=False, throw=False
        ).y[0]

    exact = lambda x: x - 5 * (2000.5 - 2000 * jnp.sqrt(x / 5)) ** 2
    both = lambda f: lambda x: jax.jvp(jax.grad(f), (x,), (1.0,))
    np.testing.assert_allclose(jax.jit(both(height))(5.0), both(exact)(5.0), rtol=1e-7)


def test_nested_batches_of_gradients():
    second = lambda x, e: _impacts(jnp.array([x, e]))[1]
    heights, es = jnp.linspace(3, 5, LANES), jnp.array([0.4, 0.5, 0.6])
    total = lambda e: jax.vmap(second, (0, None))(heights, e).sum()
    close(jax.jit(jax.vmap(jax.grad(total)))(es), np.full(3, 2 * np.sqrt(heights / 5).sum()))


def test_at_an_equilibrium():
    """The state gives the step-size control nothing to go by, but its derivative decays."""
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, k: jnp.array([y[1], -k * y[0]]))})
    end = lambda y0: hj.simulate(atlas, 0.0, 10.0, y0, 4.0, throw=False).y[0]
    close(jax.jit(jax.grad(end))(jnp.zeros(2)), [np.cos(20), np.sin(20) / 2], 1e-4)


@pytest.mark.parametrize("size", [1, 50])
def test_a_parameter_that_is_zero_hides_a_fast_term(size):
    """The state does not feel the term. Large parameters take another path than small ones."""
    field = lambda t, y, force: 1 + force * jnp.sin(50 * t)
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, w: field(t, y, w.sum()))})
    end = lambda w: hj.simulate(atlas, 0.0, 10.0, 0.0, w, throw=False).y
    close(jax.jit(jax.grad(end))(jnp.zeros(size)), (1 - np.cos(500)) / 50, 1e-5)


def test_a_batch_of_directions_for_each_member_of_a_batch():
    points = jnp.array([[5.0, 0.5], [1.25, 0.25]])
    exact = lambda x: jnp.sqrt(x[0] / 5) * jnp.cumsum(jnp.array([1, 2 * x[1], 2 * x[1] ** 2]))
    close(jax.jit(jax.vmap(jax.jacfwd(_impacts)))(points), jax.vmap(jax.jacfwd(exact))(points))


def test_dense_output():
    def heights(x):
        sol = hj.simulate(BALL, 0.0, 1.9, DROP, ball(e=x[0]), dense=True, throw=False)
        return sol.evaluate(jnp.array([x[1], 0.5]))[:, 0]

    close(jax.jit(jax.jacrev(heights))(jnp.array([0.5, 1.25])), [[2.5, 2.5], [0, 0]])
