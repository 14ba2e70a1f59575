"""`hj.at`, `every(offset=)` and `after(since=)`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import TIGHT, close, times

DOSES, TIMES = np.array([1.0, 2.0, 3.0, 4.0]), np.array([0.0, 1.0, 1.0, 2.5])
_give = hj.Transition("body", lambda t, y, p, fired: y + jnp.sum(jnp.where(fired, p["doses"], 0)))
BODY = hj.Atlas(
    {"body": hj.Patch(lambda t, y, p: -p["k"] * y, {"dose": hj.at(lambda t, y, p: p["at"], _give)})}
)


def dosed(at=TIMES, k=0.3, doses=DOSES, t0=0.0, t1=4.0, **options):
    options = {"integrator": TIGHT} | options
    return hj.simulate(BODY, t0, t1, 0.0, {"at": at, "k": k, "doses": doses}, **options)


def exact(at=TIMES, k=0.3, doses=DOSES):
    return jnp.sum(doses * jnp.exp(-k * (4 - at)))


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 1, 0, 2]])
def test_doses_in_any_order_with_one_at_the_start_and_two_together(order):
    sol = dosed(TIMES[order], doses=DOSES[order])
    close(sol.y, exact())
    assert times(sol).tolist() == [0.0, 1.0, 2.5]
    assert (sol.events.fired[:3] == (times(sol)[:, None] == TIMES[order][None])).all()


@pytest.mark.slow
@pytest.mark.parametrize("at", [TIMES, np.array([1.0, 1.0, 1.0, 1.0]), np.array([0, 4, 2, 0.0])])
def test_derivatives_in_the_times_even_where_they_repeat(at):
    run, formula = (lambda x, f=f: f(x[:4], x[4]) for f in (lambda *p: dosed(*p).y, exact))
    x = jnp.append(at, 0.3)
    for derivative in (jax.grad, jax.jacfwd, jax.hessian):
        close(derivative(run)(x), derivative(formula)(x), 1e-8)


@pytest.mark.parametrize("t0, t1", [(0.0, 2.5), (1.0, 2.5), (1.0, 1.0), (-3.0, 0.0), (1.1, 2.4)])
def test_both_ends_are_included(t0, t1):
    assert times(dosed(t0=t0, t1=t1)).tolist() == sorted({t for t in TIMES if t0 <= t <= t1})


def test_a_time_an_ulp_before_the_start_has_passed():
    assert times(dosed(t0=np.nextafter(1.0, 2))).tolist() == [2.5]


@pytest.mark.slow
def test_tables_of_a_batch_are_padded_with_infinity():
    tables = jnp.array([[0.0, 1.0, 2.0, 3.0], [0.5, jnp.inf, jnp.inf, jnp.inf]])
    value, slope = jax.vmap(jax.value_and_grad(lambda at: dosed(at).y))(tables)
    close(value, [exact(tables[0]), np.exp(-0.3 * 3.5)])
    close(slope[1], [0.3 * np.exp(-0.3 * 3.5), 0, 0, 0])


def test_a_long_table_takes_a_step_for_each_time_and_fits_the_default_log():
    at = np.random.default_rng(0).uniform(0, 4, 3000)
    sol = dosed(at, doses=np.ones(3000), integrator=hj.Integrator())
    close(sol.y / exact(at, doses=1.0), 1)
    assert (times(sol) == np.sort(at)).all() and sol.stats["num_steps"] < 3020


def test_times_that_crowd_together_are_no_zeno_point():
    at = 1 - 0.5 ** np.arange(50)
    close(dosed(at, doses=np.ones(50)).y, exact(at, doses=1.0), 1e-8)


def test_nan_in_a_schedule_is_named():
    with pytest.raises(ValueError, match="a time of the schedule is NaN"):
        hj.Atlas({"a": hj.Patch(lambda t, y, _: y, {"dose": hj.at([1.0, np.nan], hj.Stop())})})
    with pytest.raises(eqx.EquinoxRuntimeError, match="(?s)invalid_time.*'dose'.*NaN"):
        dosed(np.array([0.0, 1.0, np.nan, 2.0]))


def test_a_reset_without_the_mask_is_refused():
    dose = hj.at([1.0, 2.0], hj.Transition("a", lambda t, y, _: y))
    with pytest.raises(TypeError, match="fired"):
        hj.simulate(hj.Atlas({"a": hj.Patch(lambda t, y, _: y, {"dose": dose})}), 0, 1, 0.0)


def test_patches_share_a_schedule_by_name_and_float32_works():
    flips = lambda rate, to: hj.Patch(
        lambda t, y, _: rate, {"flip": hj.at([1, 2, 4], hj.Transition(to))}
    )
    sol = hj.simulate(
        hj.Atlas({"on": flips(1.0, "off"), "off": flips(0.0, "on")}), 0, 5, np.float32(0)
    )
    assert times(sol).tolist() == [1, 2, 4] and sol.y.dtype == np.float32
    close(sol.y, 3, 1e-5)


def test_a_schedule_may_follow_from_the_entry_point():
    again = hj.at(lambda t, y, wait: t + wait * y, hj.Transition("a", lambda t, y, _: 2 * y))
    atlas = hj.Atlas({"a": hj.Patch(lambda t, y, _: None, {"again": again})})
    third = lambda wait: hj.simulate(atlas, 0.0, 4.0, 1.0, wait).events.t[2]
    close(jax.value_and_grad(third)(0.5), (3.5, 7))


def test_an_empty_schedule_never_fires():
    atlas = hj.Atlas({"a": hj.Patch(lambda t, y, _: 1.0, {"never": hj.at([], hj.Stop())})})
    assert hj.simulate(atlas, 0, 1, 0.0).result == hj.RESULTS.successful


def _ticking(p):
    tick = hj.every(0.1, hj.Transition("a"), offset=p[0])
    late = hj.after(p[1], hj.Stop(), since="patch")
    atlas = hj.Atlas({"a": hj.Patch(lambda t, y, _: 1.0, {"tick": tick, "late": late})})
    return hj.simulate(atlas, 0.0, 5.0, 0.0)


@pytest.mark.slow
def test_ticks_do_not_restart_a_timer_since_the_patch():
    p = jnp.array([0.03, 0.95])
    close(times(_ticking(p)), [*(0.03 + 0.1 * np.arange(10)), 0.95], 1e-15)
    ends = lambda p: jnp.stack([_ticking(p).events.t[3], _ticking(p).t, _ticking(p).y])
    close(jax.jacrev(ends)(p), [[1, 0], [0, 1], [0, 1]])


def test_such_a_timer_fires_once_a_stay_and_restarts_on_return():
    guards = {
        "once": hj.after(0.25, hj.Transition("a"), since="patch"),
        "leave": hj.after(1.0, hj.Transition("b"), since="patch"),
    }
    back = {"back": hj.after(0.5, hj.Transition("a"))}
    atlas = hj.Atlas({n: hj.Patch(lambda t, y, _: 1.0, g) for n, g in (("a", guards), ("b", back))})
    close(times(hj.simulate(atlas, 0.0, 2.6, 0.0)), [0.25, 1, 1.5, 1.75, 2.5])


def test_since_has_two_values():
    with pytest.raises(ValueError, match="'event' or 'patch'"):
        hj.after(1.0, hj.Stop(), since="start")
