"""The analyses of a walker that carries its distance, a counter, a flag and a key."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import close

ALPHA, GAMMA, G = np.pi / 8, 0.08, 9.81


def _roll(t, y, slope):
    angle, rate = y["leg"]
    return dict(leg=jnp.array([rate, G * jnp.sin(angle)]), x=rate * jnp.cos(angle), log=None)


def _step(t, y, slope):
    count, left, key = y["log"].value
    leg = jnp.array([slope - ALPHA, np.cos(2 * ALPHA) * y["leg"][1]])
    return dict(leg=leg, x=y["x"], log=hj.Discrete((count + 1, ~left, jax.random.split(key)[0])))


_strike = hj.Boundary(lambda t, y, slope: slope + ALPHA - y["leg"][0], hj.Transition("roll", _step))
WHEEL = hj.Atlas({"roll": hj.Patch(_roll, {"strike": _strike})})
STEP = hj.Section.at("roll", "strike")
Y0 = dict(
    leg=np.array([GAMMA - ALPHA, 1.5]), x=3.0, log=hj.Discrete((2**60, False, jax.random.key(0)))
)
CYCLIC = dict(leg=False, x=True, log=True)


def _speed(slope):
    return jnp.sqrt(4 * G * np.sin(ALPHA) * jnp.sin(slope)) / np.tan(2 * ALPHA)


def _stride(slope):
    return 2 * np.sin(ALPHA) * jnp.cos(slope)


def _check(orbit):
    close(orbit.y["leg"][1], _speed(GAMMA), 1e-8)
    close(orbit.advance["x"], _stride(GAMMA), 1e-8)
    close(orbit.advance["leg"], 0)
    close(orbit.multipliers, [np.cos(2 * ALPHA) ** 2], 1e-7)
    assert orbit.advance["log"].value[0] == 1 and orbit.stable and orbit.monodromy.shape == (3, 3)


def _gait(slope, **options):
    return hj.periodic_orbit(WHEEL, STEP, Y0, slope, **{"cyclic": CYCLIC} | options)


def _travel(t, y, slope):
    return y["leg"][1] * jnp.cos(y["leg"][0])


@pytest.mark.slow
def test_the_advance_the_integral_and_their_derivatives():
    orbit = _gait(GAMMA, integrand=_travel)
    _check(orbit)
    assert orbit.y["x"] == 3 and orbit.y["log"].value[0] == 2**60

    def figures(slope):
        orbit = _gait(slope, integrand=_travel)
        return jnp.stack([orbit.advance["x"], orbit.integral, orbit.y["leg"][1]])

    formula = lambda slope: jnp.stack([_stride(slope), _stride(slope), _speed(slope)])
    for derivative in (lambda f: f, jax.jacrev, lambda f: jax.jacfwd(jax.jacfwd(f))):
        close(derivative(figures)(GAMMA), derivative(formula)(GAMMA), 1e-6)


@pytest.mark.slow
def test_a_flag_has_to_return():
    cyclic = CYCLIC | {"log": hj.Discrete((True, False, True))}
    with pytest.raises(eqx.EquinoxRuntimeError, match="Discrete does not return"):
        _gait(GAMMA, cyclic=cyclic)
    orbit = _gait(GAMMA, cyclic=cyclic, returns=2)
    close(orbit.advance["x"], 2 * _stride(GAMMA), 1e-8)
    assert orbit.least_returns == 2


def test_a_coordinate_that_acts_on_the_others_is_not_cyclic():
    with pytest.raises(eqx.EquinoxRuntimeError, match="depends on a coordinate"):
        _gait(GAMMA, cyclic=CYCLIC | {"leg": np.array([False, True])})


@pytest.mark.parametrize(
    "cyclic", [{"x": True}, CYCLIC | {"x": 1.0}, CYCLIC | {"leg": np.ones(3, bool)}]
)
def test_cyclic_is_booleans_like_the_state(cyclic):
    with pytest.raises((TypeError, ValueError), match="`cyclic` must"):
        _gait(GAMMA, cyclic=cyclic)


@pytest.mark.slow
def test_multiple_shooting():
    guess = hj.simulate(WHEEL, 0.0, 4.0, Y0, GAMMA, dense=True)
    find = lambda slope: hj.multiple_shooting(WHEEL, STEP, guess, slope, segments=4, cyclic=CYCLIC)
    _check(find(GAMMA))
    close(jax.jacfwd(lambda slope: find(slope).advance["x"])(GAMMA), jax.grad(_stride)(GAMMA), 1e-7)


@pytest.mark.slow
def test_exponents_and_the_saltation_matrix_are_those_of_the_floats():
    period = _gait(GAMMA, integrand=_travel).period  # As above, so that it is compiled once.
    exponents = hj.lyapunov(WHEEL, 0.0, 2000.0, Y0, GAMMA, transient=50.0)
    close(exponents, [0, 0, np.log(np.cos(2 * ALPHA) ** 2) / period], 1e-2)
    before = Y0 | {"leg": np.array([GAMMA + ALPHA, 2.0])}
    matrix = hj.saltation(WHEEL, "roll", "strike", 0.0, before, GAMMA)
    close(np.diag(matrix), [np.cos(2 * ALPHA), np.cos(2 * ALPHA), 1])


def _sample(t, y, gain):
    return y[0], hj.Discrete((-gain * y[0], y[1].value[1] + 1))


_tick = hj.every(0.5, hj.Transition("hold", _sample), offset=0.2)
HOLD = hj.Atlas(
    {"hold": hj.Patch(lambda t, y, _: (1 + y[1].value[0] - y[0], None), {"tick": _tick})}
)
START = 0.0, hj.Discrete((0.5, 0))


def test_a_held_sample_is_an_unknown_of_the_orbit():
    cyclic = False, hj.Discrete((False, True))
    orbit = hj.periodic_orbit(HOLD, hj.Section.at("hold", "tick"), START, 1.0, cyclic=cyclic)
    close((orbit.y[0], orbit.y[1].value[0], orbit.t % 0.5), (0.5, -0.5, 0.2))
    close(orbit.multipliers, [2 * np.exp(-0.5) - 1, 0], 1e-8)


def test_an_equilibrium_holds_what_is_discrete():
    rest = hj.equilibrium(HOLD, START, 1.0)
    close((rest.y[0], *rest.eigenvalues), (1.5, -1))


@pytest.mark.slow
def test_attractors_are_told_apart_without_the_counter():
    section = hj.Section.every(0.5)
    diagram = hj.orbit_diagram(HOLD, section, START, lambda gain: gain, np.array([1.0, 3.0]))
    close(diagram.y[0][:, -1], [0.5, 0.25], 1e-7)
    assert diagram.returns.tolist() == [1, 1]
    found = hj.basins(HOLD, section, lambda x: (x, START[1]), [np.array([-1.0, 2.0])], 1.0)
    assert found.label.tolist() == [0, 0]
