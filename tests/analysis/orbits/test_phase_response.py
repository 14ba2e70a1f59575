"""The Izhikevich neuron's figures come from tests/references/curves.py."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import close

# A neuron that resets from 1 to 0.
_fire = hj.Boundary(lambda t, v, drive: 1 - v, hj.Transition("charge", lambda t, v, drive: 0 * v))
NEURON = hj.Atlas({"charge": hj.Patch(lambda t, v, drive: drive - v, {"fire": _fire})})
SPIKE, PERIOD = hj.Section.at("charge", "fire"), np.log(2)
TS = np.linspace(0, PERIOD, 5)


@functools.cache
def firing():
    return hj.periodic_orbit(NEURON, SPIKE, 0.3, 2.0)


def respond(ts=TS, drive=2.0, orbit=None, **options):
    return hj.phase_response(NEURON, SPIKE, orbit or firing(), ts, drive, **options)


@pytest.mark.slow
def test_from_just_after_the_spike_to_just_before_the_next():
    close(respond(), np.exp(TS) / 2, 1e-7)


def test_times_are_in_any_order_and_any_period():
    ts = np.array([0.5, -0.1, 0.5, 3 * PERIOD + 0.2, 2 * PERIOD])
    close(respond(ts), np.exp([0.5, PERIOD - 0.1, 0.5, 0.2, PERIOD]) / 2, 1e-7)


@pytest.mark.slow
def test_its_derivative_under_jit():
    """It is exp(t) / drive, and here t is a share of the period, log(drive / (drive - 1))."""
    formula = lambda drive: (drive / (drive - 1)) ** 0.4 / drive
    found = lambda drive: respond(0.4 * jnp.log(drive / (drive - 1)), drive)
    close(jax.jit(jax.value_and_grad(found))(2.0), jax.value_and_grad(formula)(2.0), 1e-7)


def test_izhikevichs_neuron_agrees_with_kicks():
    m = hj.models.izhikevich()
    orbit = hj.periodic_orbit(m.atlas, m.section, m.y0, m.args)
    response = hj.phase_response(m.atlas, m.section, orbit, 7.37522856 * np.arange(4) * 0.3, m.args)
    close(response[:, 0], [0.52095886, 0.17339735, 0.07210925, 0.02499726], 1e-7)
    close(response[:, 1], [-7.40888935, -7.03896556, -7.09960288, -7.31258169], 1e-6)


def _reset(t, y, drive):
    return y | {"v": 0.0, "held": hj.Discrete((drive, y["held"].value[1] + 1))}


@pytest.mark.slow
def test_a_kick_restarts_no_timer_and_may_change_what_is_held():
    """It rests for 0.25 after a spike, under a drive that the spike samples. `age` is cyclic."""
    rates = lambda v: {"v": v, "held": None, "age": 1.0}
    fire = hj.Boundary(lambda t, y, _: 1 - y["v"], hj.Transition("rest", _reset))
    charge = hj.Patch(lambda t, y, _: rates(y["held"].value[0] - y["v"]), {"fire": fire})
    rest = hj.Patch(lambda t, y, _: rates(0.0), {"wake": hj.after(0.25, hj.Transition("charge"))})
    atlas = hj.Atlas({"charge": charge, "rest": rest})
    y0 = {"v": 0.5, "held": hj.Discrete((1.5, 0)), "age": 0.0}
    cyclic = {"v": False, "held": hj.Discrete((False, True)), "age": True}
    orbit = hj.periodic_orbit(atlas, SPIKE, y0, 2.0, cyclic=cyclic)
    ts = np.array([[0.0, 0.1, 0.25], [0.3, 0.6, 0.9]])
    response, growth = hj.phase_response(atlas, SPIKE, orbit, ts, 2.0), np.exp(ts - 0.25).clip(1)
    close(response["v"], growth / 2, 1e-8)
    close(response["held"].value, [1 - growth / 2, 0 * ts], 1e-8)
    close(response["age"], 0 * ts)


@pytest.mark.slow
def test_a_kick_off_a_sliding_surface_does_nothing():
    """The block is stuck at these times, and moves with the belt."""
    m = hj.models.block_on_belt()
    orbit = hj.periodic_orbit(m.atlas, m.section, m.y0, m.args)
    response = hj.phase_response(m.atlas, m.section, orbit, [5.0, 5.0, 6.0, 9.0], m.args)
    close(response, [[1 / m.args.belt_speed, 0]] * 4, 1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(drive=2.5), "not an orbit of this system"),
        (dict(drive=0.5), "not an orbit of this system"),
        (dict(ts=TS + np.nan), "`ts` must be finite"),
    ],
)
def test_no_answer_is_an_error_or_nan(options, words):
    with pytest.raises(eqx.EquinoxRuntimeError, match=words):
        respond(**options)
    assert np.isnan(respond(**options, throw=False)).all()


@pytest.mark.slow
def test_what_has_no_phase_is_refused():
    with pytest.raises(eqx.EquinoxRuntimeError, match="search that failed"):
        respond(orbit=hj.periodic_orbit(NEURON, SPIKE, 0.3, 0.5, throw=False))
    with pytest.raises(ValueError, match="forced orbit"):
        hj.phase_response(NEURON, hj.Section.every(PERIOD), firing(), TS, 2.0)
    with pytest.raises(TypeError, match="must be an hj.Orbit"):
        respond(orbit=0.3)
    # The second element is doubled at each spike.
    fire = hj.Transition("charge", lambda t, y, _: jnp.array([0, 2 * y[1]]))
    patch = hj.Patch(
        lambda t, y, _: jnp.eye(2)[0], {"fire": hj.Boundary(lambda t, y, _: 1 - y[0], fire)}
    )
    atlas = hj.Atlas({"charge": patch})
    with pytest.raises(eqx.EquinoxRuntimeError, match="not stable"):
        hj.phase_response(atlas, SPIKE, hj.periodic_orbit(atlas, SPIKE, jnp.zeros(2)), TS)
