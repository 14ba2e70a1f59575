"""A mistake gets a plain error that names its place."""

import diffrax
import jax
import jax.numpy as jnp
import pytest

import hybjax as hj
from tests.systems import BALL, DROP, ball

FIELD = lambda t, y, p: -y
HEIGHT = lambda t, y, p: y[0]
PLACE = "Patch 'air', boundary 'floor'"


def _trace(boundary, field=FIELD, **options):
    atlas = hj.Atlas({"air": hj.Patch(field, {"floor": boundary}, **options)})
    jax.eval_shape(lambda: hj.simulate(atlas, 0.0, 1.0, jnp.ones(2)).y)


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        (hj.Boundary(HEIGHT, hj.Transition("aer")), "no patch 'aer'. Did you mean 'air'"),
        (hj.Boundary(HEIGHT, "air"), r"Write hj.Transition\('air'\)"),
        (hj.Boundary(HEIGHT, hj.Stop), "must be an hj.Transition"),
        (hj.Boundary(lambda t, y, p: y[0] > 0), "returns a Boolean"),
        (hj.Boundary(lambda t, y: y[0]), "three arguments"),
        (hj.Boundary(HEIGHT, target=jnp.ones(3)), "must be a scalar"),
        (hj.Boundary(HEIGHT, hj.Transition("air", lambda y: y)), "three arguments"),
        (hj.Boundary(HEIGHT, hj.Transition("air", HEIGHT)), r"reset must return .* \(2,\)"),
        (hj.Boundary(HEIGHT, hj.Stop(when=HEIGHT)), "must return a Boolean"),
        (hj.Boundary(lambda t, y, p: y, hj.Transition("air", FIELD)), "fired"),
        (hj.Boundary(HEIGHT, hj.Transition("air", lambda t, y, p, m: y)), "Only a guard"),
        (hj.every(0.0, hj.Stop()), "period must be positive"),
        (hj.after(-1.0, hj.Stop()), "duration must be zero or more"),
        (HEIGHT, "expected an hj.Boundary"),
    ],
)
def test_in_a_boundary(boundary, message):
    with pytest.raises((TypeError, ValueError), match=f"{PLACE}.*{message}"):
        _trace(boundary)


def test_a_negative_duration_that_is_computed_fires_at_once():
    timer = hj.after(lambda t, y, duration: duration, hj.Stop())
    atlas = hj.Atlas({"wait": hj.Patch(FIELD, {"timer": timer})})
    assert [hj.simulate(atlas, 2.0, 3.0, 1.0, x).t for x in (-0.5, 0.5)] == [2, 2.5]


def test_in_a_patch():
    floor = hj.Boundary(HEIGHT)
    with pytest.raises(ValueError, match=r"Patch 'air': the field must return .* \(2,\)"):
        _trace(floor, HEIGHT)
    with pytest.raises(TypeError, match="Patch 'air': the chart must return a Boolean"):
        _trace(floor, chart=HEIGHT)
    with pytest.raises(TypeError, match="Patch 'air': the field raised this"):
        _trace(floor, lambda t, y, p: p["missing"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Atlas({}), "at least one patch"),
        (lambda: hj.Trigger(HEIGHT, hj.Stop(), direction="falling"), "direction"),
        (lambda: hj.simulate(BALL, 0, 1, DROP, ball(), patch="ait"), "Did you mean 'air'"),
        (lambda: hj.simulate(BALL, 0, 1, DROP, ball(), ts=[0.5, 0.2]), "increasing"),
        (lambda: hj.simulate(BALL, 0, 1, DROP, ball(), ts=[0.5, 2]), "between"),
        (lambda: hj.simulate(BALL, 0, 1, DROP * 1j, ball()), "complex"),
        (lambda: hj.simulate(BALL, 0, jnp.ones(3), DROP, ball()), "jax.vmap"),
        (lambda: hj.poincare(BALL, hj.Section.at("air", "flor"), 0, DROP), "mean 'floor'"),
        (lambda: hj.poincare(BALL, hj.Section(HEIGHT), 0, DROP, n=0), "1 or more"),
        (lambda: hj.Integrator(rtol=-1.0), "rtol"),
        (lambda: hj.Integrator(solver=diffrax.Euler()), "give dt0"),
        (lambda: hj.Integrator(solver=diffrax.Tsit5), "must be like"),
    ],
)
def test_in_a_call(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_summaries_use_names():
    assert "air: floor -> air, ceiling -> Stop" in repr(BALL)
    text = repr(hj.simulate(BALL, 0.0, 1.5, DROP, ball()))
    assert "successful at t = 1.5 in patch 'air'" in text and "floor: air -> air" in text
