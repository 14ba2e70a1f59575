"""What JAX allows in a function, it allows in a field or a guard."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import hybjax as hj
from hybjax._engine.stepping.stepper import _unroll
from tests.systems import close

DECAY = hj.Atlas({"on": hj.Patch(lambda t, y, k: -k * y)})
RATES = np.array([1.0, 2.0, 3.0])


def flowing(field):
    return hj.Atlas({"on": hj.Patch(field)})


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))


def test_a_custom_vjp_in_a_guard():
    """y = t reaches the level at its cube root."""
    wall = hj.Boundary(lambda t, y, level: level - cube(y), hj.Stop())
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, _: 1.0, {"wall": wall})})
    time = lambda level: hj.simulate(atlas, 0.0, 9.0, 0.0, level, record=False).t
    close(jax.value_and_grad(time)(8.0), [2, 1 / 12])
    close(jax.hessian(time)(8.0), -1 / 144)


def test_a_custom_vjp_in_a_switch():
    relay = hj.filippov(lambda *_: -1.0, lambda *_: 1.0, lambda t, y, _: cube(y) - 8)
    sol = hj.simulate(relay, 0.0, 3.0, 1.0)
    close([sol.y, sol.events.t[0]], [2, 1])


def test_a_custom_vjp_in_an_orbit():
    """y' = 1 from 1 to 2, where it is halved."""
    wall = hj.Boundary(lambda t, y, _: 8 - cube(y), hj.Transition("on", lambda t, y, _: y / 2))
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, _: 1.0, {"wall": wall})})
    orbit = hj.periodic_orbit(atlas, hj.Section(lambda t, y, _: 3.375 - cube(y)), 1.4)
    close([orbit.y, orbit.period], [1.5, 1])


def test_a_callback_with_saved_times():
    def field(t, y, args):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(y.shape, y.dtype), y)

    close(hj.simulate(flowing(field), 0.0, 3.0, 1.0, ts=RATES).ys, np.exp(-RATES), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()], ids=["explicit", "implicit"])
def test_the_index_of_a_member(solver):
    atlas = flowing(lambda t, y, _: -(1 + lax.axis_index("member")) * y)
    run = lambda: hj.simulate(atlas, 0.0, 1.0, 1.0, integrator=hj.Integrator(solver=solver)).y
    close(jax.vmap(run, axis_name="member", axis_size=3)(), np.exp(-RATES), 1e-8)


def test_a_sum_over_the_members_is_refused():
    atlas = flowing(lambda t, y, _: -lax.psum(y, "member"))
    with pytest.raises(NotImplementedError, match=r"axis 'member'.*pass it in `args`"):
        jax.vmap(lambda y: hj.simulate(atlas, 0.0, 1.0, y).y, axis_name="member")(RATES)


def test_a_check_in_a_field_is_refused():
    atlas = flowing(lambda t, y, _: (checkify.check(y > 0, "negative"), -y)[1])
    with pytest.raises(NotImplementedError, match=r"checkify.check.*error_if"):
        checkify.checkify(lambda y: hj.simulate(atlas, 0.0, 1.0, y).y)(1.0)


@pytest.mark.slow
def test_a_complex_parameter():
    """JAX's gradient of a real function of a + ib is ∂/∂a - i ∂/∂b."""
    atlas = flowing(lambda t, y, z: z.real + 2 * z.imag)
    integrator = hj.Integrator(solver=diffrax.Bosh3())
    end = lambda z: hj.simulate(atlas, 0.0, 3.0, 1.0, z, integrator=integrator, throw=False).y
    close(jax.jit(jax.grad(end))(0.5 + 0.25j), 3 - 6j)


@pytest.mark.slow
def test_a_member_that_fails_with_an_implicit_solver():
    """√y = 1 - kt/2, which with k = 4 reaches zero before the end."""
    atlas = flowing(lambda t, y, k: -k * jnp.sqrt(y))
    integrator = hj.Integrator(solver=diffrax.Kvaerno5(), max_steps=300)

    def end(k):
        sol = hj.simulate(atlas, 0.0, 1.0, 1.0, k, integrator=integrator, throw=False)
        return sol.y, sol.ok

    slopes, ok = jax.jit(jax.vmap(jax.grad(end, has_aux=True)))(jnp.array([1.0, jnp.nan, 4.0]))
    assert ok[0] and not ok[1]
    close(slopes[0], -0.5, 1e-7)


@pytest.mark.slow
def test_numbers_are_seen_while_jit_is_disabled():
    """y' = -y until y has halved, at t = log 2. Then it is doubled, and rests."""
    seen = {"field": [], "guard": [], "reset": [], "entry": [], "rest": []}

    def watched(name, fn):
        def watch(t, y, args):
            if not isinstance(t, jax.core.Tracer) or t.to_concrete_value() is not None:
                seen[name].append(float(lax.stop_gradient(t)))
            return fn(t, y, args)

        return watch

    double = hj.Transition("rest", watched("reset", lambda t, y, _: 2 * y))
    half = hj.Boundary(watched("guard", lambda t, y, start: y[0] - start / 2), double)
    field = watched("field", lambda t, y, _: -jnp.eye(2) @ y)
    atlas = hj.Atlas(
        {
            "on": hj.Patch(field, {"half": half}, on_entry=watched("entry", lambda t, y, _: y[0])),
            "rest": hj.Patch(watched("rest", lambda t, y, _: 0 * y)),
        }
    )
    _unroll.cache_clear()  # As in a process whose first run this is.
    with jax.disable_jit():
        sol = hj.simulate(atlas, 0.0, 0.72, jnp.array([1.0, 3.0]), ts=[0.5])
    close([sol.y, sol.ys[0]], np.outer([1, np.exp(-0.5)], [1, 3]), 1e-8)
    close(seen["reset"], [np.log(2)], 1e-8)
    close(min(seen["rest"]), np.log(2), 1e-8)
    assert set(seen["entry"]) == {0} and len(seen["field"]) > 50 and len(seen["guard"]) > 10


@pytest.mark.slow
def test_a_derivative_while_jit_is_disabled():
    end = lambda k: hj.simulate(DECAY, 0.0, 1.0, 1.0, k, record=False).y
    with jax.disable_jit():
        close(jax.grad(end)(1.0), -np.exp(-1), 1e-8)
