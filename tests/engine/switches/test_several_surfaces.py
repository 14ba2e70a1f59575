"""Plain fields that slide on several switches at once, or settle on kinks."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import sign

import hybjax as hj
from tests.engine.switches.test_fields import end, flowing
from tests.systems import close


def _blocks(t, y, mu):
    return jnp.stack([y[1], -y[0] - mu * sign(y[1])])


def _places_of_rest(starts, mu):
    """Each swing is shorter than the last by twice the friction."""
    swings = np.ceil((starts - 0.22) / 0.44)
    return (-1) ** swings * (starts - 2 * swings * mu)


@pytest.mark.slow(but=["2-jacrev"])
@pytest.mark.parametrize(("count", "mode"), [(2, jax.jacrev), (2, jax.jacfwd), (30, jax.jacrev)])
def test_blocks_with_dry_friction_come_to_rest(count, mode):
    starts = np.linspace(1, 1.3, count)
    places = lambda mu: (end(_blocks, np.stack([starts, 0 * starts]), mu, t1=20.0)[0],) * 2
    slopes, values = mode(places, has_aux=True)(0.22)
    close(values, _places_of_rest(starts, 0.22), 1e-7)
    close(slopes, _places_of_rest(starts, 1) - _places_of_rest(starts, 0), 1e-6)


@pytest.mark.slow
def test_a_three_phase_diode_bridge():
    """The figure is SciPy's, with the modes written out."""

    def field(t, y, _):
        i, v = y
        drop = sign(i) * v / 2
        mains = 325 * jnp.sin(100 * np.pi * t + 0.1 + np.array([0, -2, 2]) * np.pi / 3)
        return 1e3 * (mains - drop + drop.mean()), 1e3 * (abs(i).sum() / 2 - v / 200)

    close(end(field, (np.zeros(3), 570.0), t1=0.1)[1], 547.857218, 1e-5)


@pytest.mark.slow
def test_three_clutches():
    """The figures are from time stepping."""

    def field(t, w, _):
        limits = 10 * jnp.array([jnp.maximum(jnp.cos(0.4 * np.pi * t), 0), t > 0.4, t > 0.9])
        torques = limits * sign(w[:-1] - w[1:])
        return jnp.append(10 * jnp.sin(10 * np.pi * t), torques) - jnp.append(torques, 0)

    close(end(field, np.array([10.0, 0, 0, 0]), t1=1.5), [3.2472735, *[2.4631154] * 3], 1e-5)


@pytest.mark.parametrize("disturbance", [0.0, 2.0])
def test_a_twisting_controller_stays_at_the_origin(disturbance):
    close(end(_twisting, np.array([10.0, 10]), disturbance, t1=40.0), [0, 0], 1e-9)


def _twisting(t, y, disturbance):
    return jnp.array([y[1], -10 * sign(y[0]) - 3 * sign(y[1]) + disturbance * jnp.sin(t)])


@pytest.mark.slow
def test_the_mixture_on_an_intersection_is_multilinear():
    """The two signs then have the means `d / 5` and `-2 d / 5`, and their product the product."""

    def field(t, y, d):
        a, b = sign(y[:2])
        return jnp.array([-a + 2 * b + d, -2 * a - b, a * b])

    late = jnp.array([4.0, 5.0])
    rate = lambda d: jnp.diff(
        hj.simulate(flowing(field), 0.0, 5.0, np.array([1, 0.5, 0]), d, ts=late).ys[:, 2]
    )[0]
    close(jax.jvp(rate, (0.5,), (1.0,)), [-0.02, -0.08], 1e-6)


@pytest.mark.slow
def test_an_orbit_along_which_two_blocks_stick():
    """Each is pushed by `2 sin t` against a friction of its own, and stops twice in a period."""
    field = lambda t, v, mu: 2 * jnp.sin(t) - v - mu * sign(v)
    section = hj.Section.every(2 * np.pi)
    orbit = hj.periodic_orbit(flowing(field), section, np.array([0.1, -0.2]), np.array([1.5, 1.7]))
    close(orbit.y, [0, 0])
    close(abs(orbit.multipliers), [0, 0])


def test_sliding_on_too_many_surfaces_is_a_named_failure():
    coupled = lambda t, y, _: -sign(y) + 0.1 * sign(y).prod()
    with pytest.raises(RuntimeError, match=r"unresolved_switch .*test_several_surfaces.py:\d+"):
        end(coupled, np.linspace(0.1, 0.5, 5))


def _rooms(t, y, _):
    difference = y[:-1] - y[1:]
    flow = jnp.maximum(difference, difference / 2)
    return jnp.append(0, flow) - jnp.append(flow, 0)


def test_heat_settles_on_the_kinks_of_its_flows():
    starts = np.random.default_rng(0).uniform(size=(200, 4))
    ends = jax.vmap(lambda y0: end(_rooms, y0, t1=200.0))(starts)
    close(ends, starts.mean(1, keepdims=True) + 0 * starts, 1e-7)


def _hanging_chain(t, y, _):
    stretch, rate = jnp.diff(y, prepend=0)
    tension = 20 * stretch + jnp.where(rate > 0, 6, 3) * rate
    return jnp.stack([y[1], 9.81 - tension + jnp.append(tension[1:], 0)])


def _limited_advection(t, u, _):
    behind, ahead = u - jnp.roll(u, 1), jnp.roll(u, -1) - u
    slope = jnp.where(behind * ahead > 0, jnp.where(abs(behind) < abs(ahead), behind, ahead), 0)
    return -32 * (u + slope / 2 - jnp.roll(u + slope / 2, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "y0", "t1"),
    [(_hanging_chain, np.zeros((2, 3)), 200.0), (_limited_advection, np.eye(4)[1].repeat(8), 1.0)],
    ids=["dampers", "minmod"],
)
def test_kinks_take_about_the_steps_of_diffrax(field, y0, t1):
    ours = hj.simulate(flowing(field), 0.0, t1, y0)
    controller = diffrax.PIDController(1e-8, 1e-10)
    problem = diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, t1, None, y0
    plain = diffrax.diffeqsolve(*problem, stepsize_controller=controller)
    close(ours.y, plain.ys[0], 1e-5)
    assert ours.stats["num_steps"] < 1.5 * plain.stats["num_steps"]


def test_a_kink_of_an_empty_array():
    close(
        end(lambda t, y, _: jnp.maximum(jnp.diff(y), 0).sum() - y, np.ones(1)), [np.exp(-2)], 1e-8
    )
