"""What an event means. Every expected value is a closed form unless it says otherwise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import hybjax as hj
from tests.systems import BALL, DROP, TIGHT, ball, batched, close, fall, rebound, times


@pytest.fixture(params=["alone", "tight", "batched", "batched-tight"])
def run(request):
    simulate = batched if "batched" in request.param else hj.simulate
    base = TIGHT if "tight" in request.param else hj.Integrator()

    def run(*args, dt0=None, **options):
        integrator = dataclasses.replace(base, dt0=dt0)
        return simulate(*args, integrator=integrator, throw=False, **options)

    return run


def _cubic_rate(t, y, roots):
    a, b, c = roots
    return (t - a) * (t - b) + (t - b) * (t - c) + (t - a) * (t - c)


CUBIC = hj.Atlas(
    {
        "on": hj.Patch(
            _cubic_rate,
            {"zero": hj.Trigger(lambda t, y, p: y, hj.Transition("on"), direction="both")},
        )
    }
)


def test_several_roots_in_a_step(run):
    close(times(run(CUBIC, -8.0, 4.0, -120.0, (-6.0, -2.0, 2.0), dt0=12.0)), [-6, -2, 2])


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_roots_a_tiny_fraction_of_a_step_apart(run, gap):
    roots = (0.3, 0.3 + gap, 0.9)
    close(times(run(CUBIC, 0.0, 1.0, -float(np.prod(roots)), roots, dt0=1.0)), roots)


def test_a_trigger_does_not_fire_where_it_starts(run):
    close(times(run(CUBIC, 0.0, 3.0, 0.0, (0.0, 1.0, 2.0))), [1, 2])
    close(times(run(CUBIC, 0.0, 3.0, 0.0, (0.0, 0.0, 2.0))), [2])


UP = np.array([0.0, 10.0])


def test_in_and_out_within_a_step(run):
    sol = run(BALL, 0.0, 1.9, UP, ball(ceiling=4.99), dt0=1.9)
    assert sol.result == hj.RESULTS.stopped
    close(sol.t, 1 - np.sqrt(0.002))


def test_near_miss(run):
    sol = run(BALL, 0.0, 1.9, UP, ball(ceiling=5.000001))
    assert sol.result == hj.RESULTS.successful and sol.events.count == 0


def test_start_on_the_boundary(run):
    close(times(run(BALL, 0.0, 2.5, UP, ball(), dt0=3.0)), [2])


def test_start_on_the_boundary_moving_out(run):
    close(times(run(BALL, 0.0, 1.2, -UP, ball())), [0, 1])


@pytest.mark.parametrize("scale", [1.0, 1e-12, 1e12])
def test_scale_of_a_guard(run, scale):
    close(times(run(BALL, 0.0, 2.6, DROP, ball(scale=scale))), [1, 2, 2.5], 1e-13)


def test_unit_of_time(run):
    sol = run(BALL, 0.0, 1.0, np.zeros(2), ball(g=-2e30, ceiling=1.0))
    assert sol.result == hj.RESULTS.stopped
    close(sol.t * 1e15, 1, 1e-13)


def test_origin_of_time(run):
    sol = run(BALL, 1e9, 1e9 + 2.625, DROP, ball())
    close(times(sol) - 1e9, [1, 2, 2.5], 2e-7)
    close(sol.y, [0.078125, 0], 1e-12)


def test_no_stale_stage_after_a_reset(run):
    close(run(BALL, 0.0, 1.5, DROP, ball()).y[0], 1.25, 1e-13)


def test_an_event_at_the_end_fires_once(run):
    first = run(BALL, 0.0, 1.0, DROP, ball())
    close(first.y, [0, 5], 1e-13)
    close(times(run(BALL, 1.0, 2.2, np.asarray(first.y), ball())), [2])


@pytest.mark.parametrize(("e", "floor"), [(0.5, 0.0), (0.9, 0.0), (0.01, 0.0), (0.5, 1.0)])
def test_zeno(run, e, floor):
    sol = run(BALL, 0.0, 25.0, DROP + [floor, 0], ball(e=e, floor=floor))
    assert sol.result == hj.RESULTS.zeno
    close(sol.t, (1 + e) / (1 - e), 1e-5)
    assert np.all(sol.events.before[sol.events.mask, 0] >= floor)


def test_no_state_before_an_event_is_beyond_its_boundary():
    for e in np.linspace(0.3, 0.9, 40):
        events = hj.simulate(
            BALL, 0.0, 25.0, DROP, ball(e=float(e)), integrator=TIGHT, throw=False
        ).events
        assert np.asarray(events.before)[np.asarray(events.mask), 0].min() >= 0


def test_zeno_at_once(run):
    sol = run(BALL, 0.0, 5.0, DROP, ball(e=0.0))
    assert sol.result == hj.RESULTS.zeno
    close(sol.t, 1, 1e-13)


def test_outside_the_patch(run):
    sol = run(BALL, 0.0, 1.0, np.array([-1e-6, 1.0]), ball())
    assert sol.result == hj.RESULTS.outside_patch and sol.t == 0


def test_a_long_run_counts_each_event_once(run):
    close(times(run(BALL, 0.0, 4000.0, DROP, ball(e=1.0))), np.arange(1, 4000, 2), 1e-7)


TABLE = hj.Atlas(
    {
        "air": hj.Patch(
            lambda t, y, w: jnp.array([y[1], -1.0]),
            {"table": hj.Boundary(lambda t, y, w: y[0] - 0.05 * jnp.sin(w * t), hj.Stop())},
        )
    }
)


def test_guard_faster_than_the_state(run):
    close(run(TABLE, 0.0, 5.0, np.array([1.0, 0.0]), 200.0).t, 1.3866999358396, 1e-12)
    for w in (77.0, 3000.0):
        gap = lambda t, w=w: 1 - t**2 / 2 - 0.05 * np.sin(w * t)
        grid = np.linspace(1.3, 1.5, 10**6)
        i = np.argmax(gap(grid) < 0)
        close(run(TABLE, 0.0, 5.0, np.array([1.0, 0.0]), w).t, brentq(gap, grid[i - 1], grid[i]))


FLAT = hj.Atlas(
    {
        "air": hj.Patch(
            fall,
            {
                "floor": hj.Boundary(
                    lambda t, y, p: (y[0] - p["floor"]) ** 3, hj.Transition("air", rebound)
                )
            },
        )
    }
)


@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_flat_guard(run, floor):
    close(times(run(FLAT, 0.0, 2.6, DROP + [floor, 0], ball(floor=floor))), [1, 2, 2.5], 1e-12)


def _wall(i):
    flip = lambda t, y, walls: y.at[2 + i].multiply(-1)
    return hj.Boundary(lambda t, y, walls: walls[i] - y[i], hj.Transition("box", flip))


BOX = hj.Atlas(
    {"box": hj.Patch(lambda t, y, p: jnp.array([y[2], y[3], 0, 0]), {"y": _wall(1), "x": _wall(0)})}
)


def test_earliest_and_not_first_listed(run):
    sol = run(BOX, 0.0, 2.0, np.array([0.0, 0, 1, 1]), (0.5, 1.0), dt0=2.0)
    close(times(sol), [0.5, 1])
    assert list(sol.events.boundary[:2]) == [1, 0]


def test_corner_fires_in_the_order_of_declaration(run):
    sol = run(BOX, 0.0, 2.0, np.array([0.0, 0, 1, 1]), (1.0, 1.0), dt0=2.0)
    close(times(sol), [1, 1], 1e-14)
    assert list(sol.events.boundary[:2]) == [0, 1]
    close(sol.y, [0, 0, -1, -1], 1e-13)


RELAY = hj.Atlas(
    {
        "up": hj.Patch(
            lambda t, x, h: 1.0, {"top": hj.Boundary(lambda t, x, h: h - x, hj.Transition("down"))}
        ),
        "down": hj.Patch(
            lambda t, x, h: -1.0, {"low": hj.Boundary(lambda t, x, h: x + h, hj.Transition("up"))}
        ),
    }
)


def test_fast_switching_is_not_zeno(run):
    sol = run(RELAY, 0.0, 1.0, 0.0, 0.001)
    assert sol.ok
    close(times(sol), 0.001 + 0.002 * np.arange(500), 1e-12)


def test_switching_with_no_gap_is_zeno(run):
    sol = run(RELAY, 0.0, 1.0, -0.5, 0.0)
    assert sol.result == hj.RESULTS.zeno
    close(sol.t, 0.5)


SLIDE = hj.filippov(lambda t, x, _: -1.0, lambda t, x, _: 1.0, lambda t, x, _: x - 0.5)


def test_sliding(run):
    for t in (0.3, 2.0):
        close(run(SLIDE, 0.0, t, 0.0).y, min(t, 0.5), 1e-14)


def _counter(i, fn, **options):
    return hj.Trigger(
        fn, hj.Transition("on", lambda t, y, p: y.at[i].add(1).at[0].add(p)), **options
    )


def test_triggers_at_one_instant_each_fire_once():
    triggers = {
        "a": _counter(1, lambda t, y, p: y[0] - 1, direction="up"),
        "b": _counter(2, lambda t, y, p: 3 * (1 - y[0])),
        "clock": hj.every(1.0, hj.Transition("on", lambda t, y, p: y.at[3].add(1))),
        "never": _counter(1, lambda t, y, p: y[0] - 1, direction="up", where=lambda t, y, p: t > 5),
    }
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, p: jnp.array([1.0, 0, 0, 0]), triggers)})
    for shift in (0.0, 0.25):
        sol = hj.simulate(atlas, 0.0, 1.5, jnp.zeros(4), shift)
        close(sol.y, [1.5 + 2 * shift, 1, 1, 1])
        assert list(sol.events.boundary[: sol.events.count]) == [0, 1, 2]


def test_a_crossing_that_never_fired_does_not_pass_to_a_boundary(run):
    # The walls are watched in the slots of the triggers, which their patch lacks.
    rise, at = lambda t, y, p: 1.0, lambda level: lambda t, y, p: level - y
    triggers = {
        "leave": hj.Trigger(at(1.0), hj.Transition("walled")),
        "too late": hj.Trigger(at(1.0), hj.Stop()),
    }
    walls = {
        "back": hj.Boundary(at(2.0), hj.Transition("open", lambda t, y, p: 0.5)),
        "far": hj.Boundary(at(3.0), hj.Stop()),
    }
    atlas = hj.Atlas({"open": hj.Patch(rise, triggers), "walled": hj.Patch(rise, walls)})
    close(times(run(atlas, 0.0, 3.75, 0.0, patch="open")), [1, 2, 2.5, 3.5])


def test_cascades():
    """The reset lands beyond the boundary `count` times over, or for ever."""
    refill = hj.Transition("on", lambda t, y, step: y + jnp.array([step, 1]))
    empty = hj.Boundary(lambda t, y, step: y[0], refill)
    knock = hj.after(1.0, hj.Transition("on", lambda t, y, step: y - jnp.array([20.5, 0])))
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, p: 0 * y, {"empty": empty, "knock": knock})})
    sol = hj.simulate(atlas, 0.0, 1.5, jnp.array([1.0, 0]), 1.0)
    close(sol.y, [0.5, 20])
    close(times(sol), np.ones(21))
    sol = hj.simulate(atlas, 0.0, 1.5, jnp.array([1.0, 0]), -1.0, throw=False)
    assert sol.result == hj.RESULTS.zeno and sol.t == 1


def test_a_zeno_transition_carries_on_differentiably():
    rest = hj.Transition("rest", lambda t, y, p: y * jnp.array([0, 0, 1]))
    floor = hj.Boundary(
        lambda t, y, e: y[0], hj.Transition("air", lambda t, y, e: y * jnp.array([1, -e, 1]))
    )
    atlas = hj.Atlas(
        {
            "air": hj.Patch(lambda t, y, e: jnp.array([y[1], -10, 1]), {"floor": floor}, zeno=rest),
            "rest": hj.Patch(lambda t, y, e: 0 * y),
        }
    )
    airborne = lambda e: hj.simulate(atlas, 0.0, 5.0, jnp.array([5.0, 0, 0]), e).y[2]
    both = jax.jit(jax.value_and_grad(airborne))
    close(both(0.5), [3, 8], 1e-5)
    close(both(0.0)[0], 1)


def test_a_clock_does_not_drift_and_a_timer_restarts():
    boundaries = {
        "clock": hj.every(lambda t, y, p: p[0], hj.Transition("on")),
        "timer": hj.after(lambda t, y, p: p[1], hj.Transition("on")),
    }
    atlas = hj.Atlas({"on": hj.Patch(lambda t, y, p: -y, boundaries)})
    sol = hj.simulate(atlas, 0.0, 200.0, 1.0, (0.1, np.inf))
    np.testing.assert_array_equal(times(sol), 0.1 * np.arange(1, 2001))
    close(times(hj.simulate(atlas, 0.0, 0.3, 1.0, (0.1, np.inf))), [0.1, 0.2, 0.3], 1e-16)
    close(times(hj.simulate(atlas, 0.5, 2.0, 1.0, (1.0, 0.4))), [0.9, 1, 1.4, 1.8, 2], 1e-15)
    assert (
        hj.simulate(atlas, 0.0, 1.0, 1.0, (-1.0, 1.0), throw=False).result
        == hj.RESULTS.invalid_time
    )


@pytest.mark.slow
def test_a_guard_that_jumps_with_time():
    """Pulse-width modulation against a sawtooth: on for the first `duty` of each period."""
    gap = lambda t, y, duty: duty - t % 1
    atlas = hj.Atlas(
        {
            "on": hj.Patch(lambda t, y, p: 1.0, {"ramp": hj.Boundary(gap, hj.Transition("off"))}),
            "off": hj.Patch(
                lambda t, y, p: 0.0, {"ramp": hj.Boundary(lambda *x: -gap(*x), hj.Transition("on"))}
            ),
        }
    )
    charge = lambda duty: hj.simulate(atlas, 0.0, 2.9, 0.0, duty).y
    close(jax.jit(jax.value_and_grad(charge))(0.3), [0.9, 3])


def test_a_boundary_in_pieces_and_its_tolerance():
    pieces = [
        hj.Transition("air", rebound, when=lambda t, y, p: y[1] < -6),
        hj.Stop(when=lambda t, y, p: y[1] < -4),
    ]
    floor = hj.Boundary(lambda t, y, p: y[0], pieces, tol=1e-3)
    atlas = hj.Atlas({"air": hj.Patch(fall, {"floor": floor})})
    run = lambda y0, **p: hj.simulate(atlas, 0.0, jnp.inf, jnp.array(y0), ball(**p), throw=False)
    sol = run([5.0, 0])
    assert sol.result == hj.RESULTS.stopped
    close(times(sol), [1, 2])
    close(sol.events.transversality[:2], [10 / np.hypot(10, 10), 5 / np.hypot(5, 10)])
    sol = run([5.0, 0], e=0.1)
    assert sol.result == hj.RESULTS.no_transition
    close([sol.t, *sol.y], [1.2, 0, -1])
    close(run([-5e-4, 5]).t, 0.5 + np.sqrt(0.25 - 1e-4))
    assert run([-2e-3, 5]).result == hj.RESULTS.outside_patch


def test_a_guard_with_a_loop_has_its_transversality():
    doubled = lambda x: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, 2 * c[1]), (0, x))[1]
    wall = hj.Boundary(lambda t, y, _: doubled(y[0]), hj.Stop())
    atlas = hj.Atlas({"along": hj.Patch(lambda t, y, _: jnp.array([y[1], -1]), {"wall": wall})})
    sol = hj.simulate(atlas, 0.0, 2.0, jnp.array([0.01**2 / 2, 0]))
    close(sol.events.transversality[0], 0.01 / np.hypot(0.01, 1))


def test_transversality_ignores_what_does_not_concern_the_guard():
    """Each of 200 neurons meets its threshold head on."""
    spike = hj.Boundary(lambda t, v, _: 1 - v, hj.Stop())
    neurons = hj.Atlas({"on": hj.Patch(lambda t, v, _: 2 - v, {"spike": spike})})
    close(hj.simulate(neurons, 0.0, 2.0, jnp.linspace(0, 0.9, 200)).events.transversality[0], 1)
    with pytest.raises(RuntimeError, match=r"outside_patch.*element \[1, 0\] of boundary 'spike'"):
        hj.simulate(neurons, 0.0, 2.0, jnp.array([[0, 0], [2, 0]]))
