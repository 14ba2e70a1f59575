"""The walker's figures come from tests/references: gallery_walkers.py and curves.py."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import close


@pytest.mark.slow
def test_a_walker_limps_sooner_with_a_heavy_hip():
    m = hj.models.compass_gait()
    args_at = lambda slope, hip=10.0: m.args._replace(slope=slope, hip_mass=hip)
    (onset,) = hj.continuation(m.atlas, m.section, m.y0, args_at, 0.0525, 0.08).bifurcations
    curve = hj.bifurcation_curve(m.atlas, m.section, onset, args_at, 10.0, 20.0)
    assert (curve.kind, curve.reason, curve.end) == ("period_doubling", "reached_stop", None)
    assert curve.ok and (curve.second[0], curve.second[-1]) == (10, 20)
    close(curve.first[-1], 0.06958987424, 1e-8)
    close(curve.multipliers[:, 0], -1, 1e-7)


def _step(t, y, p):
    """A linear map with this trace and determinant, beside a distance, a counter and a key."""
    (a, b), (count, key), (trace, determinant) = y["x"], y["log"].value, p
    x = jnp.array([b, trace * b - determinant * a + (1 - trace + determinant) * trace])
    key = jax.random.wrap_key_data(
        jax.random.key_data(key) + 10**9
    )  # Compiles faster than a split.
    return dict(x=x, far=y["far"] + b, log=hj.Discrete((count + 1, key)))


def ticking(reset):
    patch = hj.Patch(lambda t, y, p: None, {"tick": hj.every(1.0, hj.Transition("wait", reset))})
    return hj.Atlas({"wait": patch}), hj.Section.at("wait", "tick")


MAP = ticking(_step)
Y0 = dict(x=np.ones(2), far=5.0, log=hj.Discrete((2**60, jax.random.key(0))))


def on_a_circle(u, v=0.0):
    """The pair is on the unit circle where u² + v² = 1, and real where also u < -1/2."""
    return 2 * u - 1, u**2 + v**2


@functools.cache
def spirals():
    return hj.continuation(
        *MAP, Y0, on_a_circle, 0.7, 1.2, cyclic=dict(x=False, far=True, log=True)
    )


def test_a_branch_has_cyclic_and_discrete_parts():
    branch = spirals()
    (point,) = branch.bifurcations
    assert point.kind == "neimark_sacker" and branch.multipliers.shape[1] == 2
    close(point.parameter, 1)
    close(branch.orbits.advance["far"], 2 * branch.parameter - 1)
    assert np.all(branch.y["far"] == 5) and np.all(branch.y["log"].value[0] == 2**60)
    assert np.all(branch.orbits.advance["log"].value[0] == 1)


@pytest.mark.slow
def test_a_curve_turns_and_ends_at_a_resonance():
    curve = hj.bifurcation_curve(*MAP, spirals().bifurcations[0], on_a_circle, 0.0, 2.0)
    close(np.hypot(curve.first, curve.second), 1)
    assert curve.second.max() > 0.999
    assert curve.reason == "resonance" and curve.end.kind == "period_doubling"
    close([curve.first[-1], curve.end.parameter], -0.5, 1e-6)
    close(curve.orbit(-1).advance["far"], -2, 1e-5)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        (dict(start=0.5), ValueError, "no such neimark_sacker"),
        (dict(args_at=lambda u: u), TypeError, "two parameters"),
        (dict(bifurcation=1.0), TypeError, "must be an hj.Bifurcation"),
        (dict(stop=0.0), ValueError, "equal"),
    ],
)
def test_bad_arguments(changes, error, words):
    call = dict(bifurcation=spirals().bifurcations[0], args_at=on_a_circle, start=0.0, stop=2.0)
    with pytest.raises(error, match=words):
        hj.bifurcation_curve(*MAP, **call | changes)


def test_only_a_doubling_has_a_doubled_branch():
    with pytest.raises(ValueError, match="not a neimark_sacker"):
        hj.doubled_branch(*MAP, spirals().bifurcations[0], on_a_circle, 2.0)


@pytest.mark.slow
def test_a_cascade_is_followed_up_and_down():
    """The logistic map's third and fourth doublings are published constants."""
    logistic, itself = ticking(lambda t, x, r: r * x * (1 - x)), lambda r: r
    (third,) = hj.continuation(*logistic, 0.5, itself, 3.5, 3.55, returns=4).bifurcations
    (fourth,) = hj.doubled_branch(*logistic, third, itself, 4.0, max_points=20).bifurcations
    close([third.parameter, fourth.parameter], [3.5440903596, 3.5644072661])
    back = hj.continuation(*logistic, fourth.orbit.y, itself, 3.564, 3.0, returns=8)
    assert back.reason == "merged"
    close(back.parameter[-1], 3.5440903596)

    # As the first release pickled it, without the fields that came later.
    old = dataclasses.replace(third, orbit=dataclasses.replace(third.orbit))
    for name in ("patch", "boundary", "border", "_span"):
        del vars(old)[name]
    del vars(old.orbit)["_cyclic"]
    old = jax.tree.map(lambda x: x, pickle.loads(pickle.dumps(old)))
    assert old.border is None and "period_doubling at 3.54409" in repr(old)
    assert hj.doubled_branch(*logistic, old, itself, 3.55).reason == "reached_stop"
