"""Each kind of border, found along a branch and followed in a second parameter."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import hybjax as hj
from tests.systems import close


def named(point):
    return point.kind, point.border, point.patch, point.boundary


# z' = c + a cos t - z above zero, and z' = d + cos(t - phase) below.
_above = lambda t, z, p: p["c"] + p["a"] * jnp.cos(t) - z
_below = lambda t, z, p: p["d"] + jnp.cos(t - p["phase"])
RELAY = hj.filippov(_above, _below, lambda t, z, p: z), hj.Section.every(2 * np.pi)
NAMES = "c", "a", "d", "phase"


class Plane(eqx.Module):
    """Two of the parameters, chosen by arrays so that all choices share one compilation."""

    base: np.ndarray
    axes: np.ndarray

    def __call__(self, *values):
        p = self.base
        for axis, value in zip(self.axes, values, strict=False):
            p = jnp.where(axis, value, p)
        return dict(zip(NAMES, p, strict=True))


def follow(first, second, **changes):
    """Each of the two is a name, a start and a stop."""
    base = np.array(list((dict(c=0.3, a=1.0, d=2.0, phase=0.0) | changes).values()))
    base[NAMES.index(second[0])] = second[1]
    plane = Plane(base, np.array([np.array(NAMES) == name for name in (first[0], second[0])]))
    (point,) = hj.continuation(*RELAY, 1.0, plane, *first[1:], max_step=0.1).bifurcations
    return point, hj.bifurcation_curve(*RELAY, point, plane, *second[1:], max_step=0.2)


def landing():
    """At c = 0.3 and a = 1, the time at which z returns to zero after it has left tangentially."""
    steady, off = lambda t: 0.3 + (np.cos(t) + np.sin(t)) / 2, -np.arccos(-0.3)
    return brentq(lambda t: steady(t) - steady(off) * np.exp(off - t), 2, 4, xtol=1e-14)


@pytest.mark.slow
def test_grazing_sliding():
    point, curve = follow(("c", 1.0, 0.5), ("a", 1.0, 1.3))
    assert named(point) == named(curve.start) == ("grazing", "grazing_sliding", "above", "switch")
    assert curve.reason == "reached_stop" and curve.end is None and curve.second[-1] == 1.3
    close(curve.first, curve.second / np.sqrt(2), 1e-7)


def test_adding_sliding():
    point, curve = follow(("c", -1.2, -0.8), ("a", 1.0, 0.7))
    assert named(point) == ("grazing", "adding_sliding", "sliding", "exit_above")
    assert curve.reason == "reached_stop"
    close(curve.first, -curve.second, 1e-7)


@pytest.mark.slow
def test_switching_sliding_ends_where_the_far_field_no_longer_changes_sign():
    point, curve = follow(("d", 0.7, 0.9), ("phase", -1.0, 0.0))
    assert named(point) == ("grazing", "switching_sliding", "above", "switch")
    # It joins the line d = 1 tangentially, so the two are told apart only a little way on.
    close(curve.first, -np.cos(np.maximum(landing() - curve.second, np.pi)), 1e-7)
    assert curve.reason == "grazing" and curve.end.border == "adding_sliding"
    close([curve.end.parameter, curve.second[-1]], [1, landing() - np.pi], 5e-3)


def test_crossing_sliding_ends_at_a_corner():
    """There the trip below, which begins at rest, comes back just as the field above turns up."""
    point, curve = follow(("d", 0.98, 0.9), ("phase", 0.0, 0.4))
    assert named(point) == ("grazing", "crossing_sliding", "above", "switch")
    close(curve.first, -np.cos(landing() - curve.second), 1e-7)
    down, up = landing(), 2 * np.pi - np.arccos(-0.3)
    depth = lambda x: np.sin(up - x) - np.sin(down - x) - np.cos(down - x) * (up - down)
    close(curve.second[-1], brentq(depth, 0, 0.4), 1e-4)
    assert named(curve.end) == ("grazing", "crossing_sliding", "below", "switch")
    assert "meets grazing at 0.862" in repr(curve)


@pytest.mark.slow
def test_dry_friction_begins_to_stick():
    side = lambda sign: lambda t, y, f: jnp.array([y[1], jnp.sin(0.8 * t) - y[0] - sign * f])
    atlas = hj.filippov(side(1), side(-1), lambda t, y, f: y[1])
    section, y0 = hj.Section.every(2 * np.pi / 0.8), jnp.array([-0.5, 0.3])
    branch = hj.continuation(atlas, section, y0, lambda f: f, 0.7, 0.95)
    (point,) = branch.bifurcations
    assert point.border == "crossing_sliding" and branch.reason == "reached_stop"
    close(point.parameter, 0.817406386, 1e-8)


# A map of three straight pieces. One kink is between two transitions, and one inside a reset.
_low = lambda t, x, p: p[0] + jnp.where(x > -1, x / 2, -2 * x - 2.5)
_high = hj.Transition(
    "on", lambda t, x, p: p[0] + 2 * (p[1] - x) + p[1] / 2, when=lambda t, x, p: x > p[1]
)
_tick = hj.every(1.0, [_high, hj.Transition("on", _low)])
TENT = (
    hj.Atlas({"on": hj.Patch(lambda t, x, p: 0 * x, {"tick": _tick})}),
    hj.Section.at("on", "tick"),
)


def test_border_collisions_of_a_map():
    args_at = lambda shift, kink=2.0: (shift, kink)
    branch = hj.continuation(*TENT, -1.1, args_at, -1.0, 2.0)
    hidden, point = branch.bifurcations
    assert named(hidden) == ("grazing", "border_collision", None, None)
    assert named(point) == ("grazing", "border_collision", "on", "tick")
    close([hidden.parameter, point.parameter, branch.parameter[-1]], [-0.5, 1, 2], 1e-7)
    curve = hj.bifurcation_curve(*TENT, point, args_at, 2.0, 3.0, max_step=0.5)
    close(curve.first, curve.second / 2, 1e-7)
    assert curve.reason == "reached_stop"
    with pytest.raises(ValueError, match="kink inside a function"):
        hj.bifurcation_curve(*TENT, hidden, args_at, 2.0, 3.0)
    with pytest.raises(ValueError, match="no such grazing"):
        hj.bifurcation_curve(*TENT, point, args_at, 2.5, 3.0)
