"""Running costs."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import BALL, DROP, ball, close


def _area(e):
    height = lambda t, y, p: y[0]
    return hj.simulate(BALL, 0.0, 1.5, DROP, ball(e=e), integrand=height).integral


def test_the_area_under_the_ball_and_its_derivatives():
    close(jax.value_and_grad(_area)(0.5), (3.75, 1.25))
    close(jax.vmap(_area)(jnp.array([0.5, 0.7])), [3.75, 4.0])


@pytest.mark.slow
def test_an_integral_up_to_a_crossing_to_the_third_order():
    """The first rebound lasts `2e` and encloses `20 e³ / 3`."""
    section, cost = hj.Section.at("air", "floor"), lambda t, y, p: {"x": y[0], "both": (1, y)}
    run = lambda e: hj.poincare(BALL, section, 0.0, DROP, ball(e=e), n=2, integrand=cost).integral
    close(run(0.5)["both"][0], 2)
    close(run(0.5)["both"][1], [10 / 3 + 20 / 24, -5])
    close(jax.jacfwd(jax.jacfwd(jax.grad(lambda e: run(e)["x"])))(0.5), 40, 1e-7)


@pytest.mark.slow
def test_the_integrand_is_under_error_control_and_its_jumps_are_found():
    rest = hj.Atlas({"a": hj.Patch(lambda t, y, _: 1.0)})
    cost = lambda t, y, level: (jnp.sin(40 * t), y > level)
    run = lambda level: hj.simulate(rest, 0.0, 3.0, 0.0, level, integrand=cost).integral
    close(run(1.0), ((1 - np.cos(120)) / 40, 2), 1e-8)
    close(jax.jacfwd(run)(1.0), (0, -1), 1e-7)


_hold = lambda t, y, gain: -gain * y
HELD = hj.Atlas(
    {
        "on": hj.Patch(
            lambda t, y, u: u, {"off": hj.after(1.0, hj.Transition("off"))}, on_entry=_hold
        ),
        "off": hj.Patch(lambda t, y, _: 0.0),
    }
)


def test_a_dict_by_patch_sees_what_on_entry_returned():
    effort = {"on": lambda t, y, u: u**2}
    run = lambda gain: hj.simulate(HELD, 0.0, 3.0, 2.0, gain, integrand=effort).integral
    close(jax.value_and_grad(run)(0.5), (1, 4))


@pytest.mark.parametrize(
    "integrand, message",
    [
        (1.0, "must be a function"),
        ({"of": _hold}, "Did you mean 'off'"),
        ({"on": _hold, "off": lambda t, y, _: (y, y)}, "same structure and shape in every patch"),
        (lambda t, y, _: None, "must return some number"),
    ],
)
def test_mistakes_are_named(integrand, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.simulate(HELD, 0.0, 3.0, 2.0, 0.5, integrand=integrand)


@pytest.mark.slow
@pytest.mark.parametrize(
    "integrator, tol",
    [
        (hj.Integrator(solver=diffrax.Kvaerno5(), atol=(1e-9, 1e-8)), 1e-6),
        (hj.Integrator(solver=diffrax.SemiImplicitEuler(), dt0=1e-3), 2e-3),
        (hj.Integrator(stepsize_controller=diffrax.PIDController(1e-8, 1e-10)), 1e-7),
    ],
)
def test_other_solvers_and_controllers(integrator, tol):
    spring = hj.Atlas({"a": hj.Patch(lambda t, y, _: (y[1], -y[0]))})
    options = dict(integrand=lambda t, y, _: y[0], integrator=integrator)
    close(hj.simulate(spring, 0.0, 1.0, (1.0, 0.0), **options).integral, np.sin(1), tol)


def test_a_large_integrand_does_not_change_the_angle_of_a_crossing():
    sol = hj.simulate(BALL, 0.0, 1.5, DROP, ball(), integrand=lambda t, y, p: 1e9)
    close(sol.events.transversality[0], 0.5**0.5)


@pytest.mark.slow
def test_a_switch_in_the_integrand_while_the_motion_slides():
    # x = 1.1 - u t meets 0.1 t and follows it, so it is above p until (1.1 - p)/u and from 10 p.
    chase = hj.filippov(lambda t, x, u: -u, lambda t, x, u: u, lambda t, x, u: x - 0.1 * t)

    def time_above(u, p):
        return hj.simulate(
            chase, 0.0, 3.0, 1.1, u, integrand=lambda t, x, u: 1.0 * (x > p)
        ).integral

    value, slopes = jax.value_and_grad(time_above, (0, 1))(1.0, 0.2)
    close([value, *slopes], [1.9, -0.9, -11])
