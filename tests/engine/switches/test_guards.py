"""Guards that jump, events that meet, and runs that used to end in a false failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.engine.switches.test_fields import flowing
from tests.systems import close, times

AGAIN = hj.Transition("on")
steady = lambda t, y, _: jnp.ones_like(y)
dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def triggered(guard, direction="both"):
    return flowing(steady, jump=hj.Trigger(guard, AGAIN, direction=direction))


@pytest.mark.slow(but=["float64"])
@dtypes
def test_a_step_in_time_fires_once_and_moves_with_its_time(dtype):
    atlas = triggered(lambda t, y, p: jnp.where(t < p, -1.0, 1.0))

    def first(p):
        log = hj.simulate(atlas, 0.0, 1.0, dtype(0), p).events
        return log.t[0], log.count

    ps = (np.arange(1, 1000) / 1000).astype(dtype)
    (ts, counts), slopes = jax.vmap(jax.value_and_grad(first, has_aux=True))(ps)
    assert (counts == 1).all()
    close([ts, slopes], [ps, np.ones(999)], 10 * np.finfo(dtype).eps)


@pytest.mark.slow(but=["Boundary-clip"])
@pytest.mark.parametrize(
    "clamped",
    [lambda q: jnp.clip(q, 0, 1), lambda q: jnp.interp(q, jnp.arange(2.0), jnp.arange(2.0))],
    ids=["clip", "interp"],
)
@pytest.mark.parametrize("kind", [hj.Boundary, hj.Trigger])
def test_a_guard_that_is_clamped_at_zero_fires_there(clamped, kind):
    """The charge `(1 + q0) exp(-t) - 1` runs out at `log(1 + q0)`."""
    empty = kind(lambda t, q, _: clamped(q), hj.Stop())
    atlas, starts = flowing(lambda t, q, _: -1 - q, empty=empty), np.linspace(0.1, 1.5, 41)
    end = lambda q0: hj.simulate(atlas, 0.0, 3.0, q0).t
    ts, slopes = jax.vmap(jax.value_and_grad(end))(starts)
    close([ts, slopes], [np.log1p(starts), 1 / (1 + starts)], 1e-7)


@dtypes
def test_a_sawtooth_fires_once_at_each_crossing_and_each_jump(dtype):
    atlas = triggered(lambda t, y, d: d - (t / 0.02) % 1)
    count = lambda d: hj.simulate(atlas, 0.001, 0.999, dtype(0), d).events.count
    assert jax.vmap(count)(np.array([0.3, 0.5, 0.7], dtype)).tolist() == [99] * 3


@pytest.mark.slow
@dtypes
def test_a_square_wave_fires_on_its_way_down(dtype):
    atlas = triggered(lambda t, y, _: jnp.where(t % 0.2 < 0.1, 1.0, -1.0), "down")
    found = times(hj.simulate(atlas, 0.0, 9.95, dtype(0)))
    close(found, 0.1 + 0.2 * np.arange(50), 50 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_square_wave_hands_over_between_two_patches():
    wave = lambda sign: lambda t, y, d: sign * jnp.where(t % 1 < d, 1.0, -1.0)
    patch = lambda rate, sign, to: hj.Patch(
        lambda t, y, d: rate, {"edge": hj.Boundary(wave(sign), hj.Transition(to))}
    )
    atlas = hj.Atlas({"on": patch(1.0, 1, "off"), "off": patch(0.0, -1, "on")})
    close(jax.value_and_grad(lambda d: hj.simulate(atlas, 0.0, 9.9, 0.0, d).y)(0.3), [3, 10])


@pytest.mark.slow(but=["sign"])
@pytest.mark.parametrize("step", [jnp.sign, lambda x: 1.0 * (x > 0)], ids=["sign", "to zero"])
def test_a_boundary_that_jumps_with_the_state(step):
    atlas = flowing(lambda t, y, p: y, top=hj.Boundary(lambda t, y, p: step(p - y), hj.Stop()))
    stop = lambda p: hj.simulate(atlas, 0.0, 9.0, 1.0, p).t
    close(jax.value_and_grad(stop)(2.0), [np.log(2), 0.5], 1e-7)


def test_a_tick_at_the_same_instant_hides_no_jump():
    wave = hj.Trigger(lambda t, y, _: jnp.where(t % 0.2 < 0.1, 1.0, -1.0), AGAIN, direction="both")
    log = hj.simulate(flowing(steady, tick=hj.every(0.1, AGAIN), wave=wave), 0.0, 9.95, 0.0).events
    assert np.bincount(log.boundary[log.mask]).tolist() == [99, 99]


def test_a_clock_loses_no_tick_to_an_event_beside_it():
    def ticks(level):
        top = hj.Boundary(lambda t, s, p: p - s, hj.Transition("on", lambda t, s, p: 0 * s))
        atlas = flowing(steady, top=top, tick=hj.every(0.1, AGAIN))
        log = hj.simulate(atlas, 0.0, 100.05, 0.0, level).events
        return (log.mask & (log.boundary == 1)).sum()

    assert set(jax.vmap(ticks)(0.3 + np.arange(-40, 40) * np.spacing(0.3)).tolist()) == {1000}


@pytest.mark.slow(but=["1-t"])
@pytest.mark.parametrize(
    "guard",
    [lambda t, y, _: 1 - t, lambda t, y, _: jnp.where(t < 1, 1.0, -1.0)],
    ids=["1-t", "step"],
)
def test_a_run_that_is_cut_near_a_trigger_fires_it_once_in_all(guard):
    count = lambda t0, t1: hj.simulate(triggered(guard, "down"), t0, t1, 0.0).events.count
    cuts = 1 + np.arange(-48, 49) * np.spacing(1.0) / 2
    assert set(jax.vmap(lambda cut: count(0.0, cut) + count(cut, 2.0))(cuts).tolist()) == {1}


def _limited(k):
    """By the closed form: on the limit from when x meets it until it outruns x."""
    t, x, top = np.linspace(0, 20, 2_000_001), 0.9, lambda t: 1 + np.sin(t) / 2
    return k * 20 + min(x, np.min(top(t) - k * t))


@pytest.mark.slow
def test_leaving_a_moving_limit_tangentially_is_no_zeno_point():
    top, speed = lambda t: 1 + jnp.sin(t) / 2, lambda t: jnp.cos(t) / 2
    meets = hj.Boundary(lambda t, x, k: top(t) - x, hj.Transition("held"))
    leaves = hj.Boundary(lambda t, x, k: k - speed(t), hj.Transition("free"))
    free, held = lambda t, x, k: k, lambda t, x, k: speed(t)
    patches = hj.Atlas(
        {"free": hj.Patch(free, {"top": meets}), "held": hj.Patch(held, {"off": leaves})}
    )
    switched = flowing(lambda t, x, k: jnp.where(x < top(t), k, -1.0))
    ks = np.arange(1, 50) / 100
    for atlas in (patches, switched):
        sol = jax.vmap(lambda k: hj.simulate(atlas, 0.0, 20.0, 0.9, k, throw=False))(ks)  # noqa: B023
        assert sol.ok.all()
        close(sol.y, [_limited(k) for k in ks], 1e-6)


def test_a_state_that_runs_away_reaches_its_threshold():
    spike = hj.Boundary(lambda t, v, top: top - v, hj.Stop())
    run = lambda top: hj.simulate(flowing(lambda t, v, _: jnp.exp(v), spike=spike), 0, 2, 0.0, top)
    sol = jax.vmap(run)(jnp.array([20.0, 35.0, 60.0, 200.0]))
    assert (sol.result == hj.RESULTS.stopped).all()
    close([sol.t, sol.y], [[1] * 4, [20, 35, 60, 200]], 1e-7)


@pytest.mark.slow(but=["plain"])
@pytest.mark.parametrize("depth", [lambda h: h, abs], ids=["plain", "abs"])
def test_a_tank_runs_dry(depth):
    dry = hj.Boundary(lambda t, h, k: h, hj.Stop())
    run = lambda k: hj.simulate(
        flowing(lambda t, h, k: -k * jnp.sqrt(depth(h)), dry=dry), 0, 9, 2.25, k
    )
    sol, slope = run(1.0), jax.grad(lambda k: run(k).t)(1.0)
    assert sol.result == hj.RESULTS.stopped and sol.events.transversality[0] < 1e-3
    close(sol.t, 3, 1e-4)  # An error of atol in h is one of 2 sqrt(atol) in the time.
    assert np.isnan(slope) or abs(slope + 3) < 1e-3


def test_a_field_that_ends_at_a_boundary_which_it_crosses_squarely():
    wall = hj.Boundary(lambda t, y, p: p - y[0], hj.Stop())
    atlas = flowing(lambda t, y, p: jnp.array([1, (p - y[0]) ** 1.5]), wall=wall)
    sol = hj.simulate(atlas, 0.0, 9.0, jnp.zeros(2), 1.0)
    close([sol.t, sol.y[1]], [1, 0.4], 1e-7)
