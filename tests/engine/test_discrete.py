"""Counters, flags, held samples and random keys in the state."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import TIGHT, close


def _bounce(t, y, p):
    held = y["log"].value
    key, draw = jax.random.split(held["key"])
    e = p["e"] + p["spread"] * jax.random.uniform(draw, minval=-1)
    held = {"n": held["n"] + 1, "odd": ~held["odd"], "speed": -y["v"], "key": key}
    return {"x": y["x"], "v": -e * y["v"], "log": hj.Discrete(held), "mass": y["mass"]}


def _fall(t, y, p):
    return {"x": y["v"], "v": -10.0, "log": None, "mass": None}


FLOOR = hj.Boundary(lambda t, y, p: y["x"], hj.Transition("air", _bounce))
BALL = hj.Atlas({"air": hj.Patch(_fall, {"floor": FLOOR})})


def drop(e=0.5, spread=0.0, seed=0, t1=2.6, **options):
    held = {"n": 2**60, "odd": False, "speed": 0.0, "key": jax.random.key(seed)}
    y0 = {"x": 5, "v": 0, "log": hj.Discrete(held), "mass": 2}
    return hj.simulate(BALL, 0.0, t1, y0, {"e": e, "spread": spread}, **options)


@pytest.mark.slow(but=["native"])
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_types_are_kept_and_plain_integers_are_promoted(backend):
    sol = drop(integrator=hj.Integrator(backend=backend))
    held, logged = sol.y["log"].value, sol.events.after["log"].value
    assert held["n"].dtype == np.int64 and int(held["n"]) == 2**60 + 3
    assert held["odd"].dtype == bool and held["odd"]
    assert sol.y["mass"].dtype == np.float64 and sol.y["mass"] == 2
    assert (logged["n"][:3] - 2**60).tolist() == [1, 2, 3]
    assert sol.events.before["log"].value["odd"][:3].tolist() == [False, True, False]
    assert logged["key"][0] == jax.random.split(jax.random.key(0))[0]


@pytest.mark.slow
def test_held_floats_have_derivatives_at_the_end_in_the_log_and_at_saved_times():
    def speeds(e):
        sol = drop(e, ts=np.array([0.5, 1.5, 2.2]))
        speed = lambda y: y["log"].value["speed"]
        return jnp.concatenate([speed(sol.y)[None], speed(sol.events.after)[:2], speed(sol.ys)])

    formula = lambda e: 10 * jnp.array([e**2, 1, e, 0, 1, e])
    for derivative in (lambda f: f, jax.jacrev, jax.hessian):
        close(derivative(speeds)(0.5), derivative(formula)(0.5))


def test_dense_output_holds_them_and_survives_a_pickle():
    sol = drop(dense=True)
    for each in (sol, pickle.loads(pickle.dumps(sol))):
        held = each.evaluate(np.array([0.5, 1.0, 2.2, 2.6]))["log"].value
        assert (held["n"] - 2**60).tolist() == [0, 1, 2, 3]
        close(held["speed"], [0, 10, 5, 2.5])


def test_an_implicit_solver_and_a_tolerance_by_part():
    atol = {"x": 1e-9, "v": 1e-8, "log": None, "mass": 1.0}
    sol = drop(integrator=hj.Integrator(solver=diffrax.Kvaerno5(), atol=atol))
    close(sol.events.t[:3], [1, 2, 2.5], 1e-7)


@pytest.mark.slow
def test_noisy_restitution_has_the_exact_mean():
    """The third landing is at `1 + 2 e₁ + 2 e₁ e₂`, with each `e` uniform and independent."""
    third = lambda e, seed: drop(e, 0.1, seed, t1=3.0, throw=False).events.t[2]
    t, slope = jax.vmap(jax.value_and_grad(third), (None, 0))(0.5, jnp.arange(4000))
    for sample, mean in ((t, 2.5), (slope, 4)):
        assert abs(sample.mean() - mean) < 4 * sample.std() / 4000**0.5 < 0.02


def test_a_jump_at_a_rate_that_depends_on_the_state():
    """`x' = 1` is reset to 0 at the rate `k x`, so the waits have the mean `√(π / 2k)`."""

    def restart(t, y, k):
        key, draw = jax.random.split(y[2].value)
        return 0.0, jax.random.exponential(draw), hj.Discrete(key)

    jump = hj.Boundary(lambda t, y, k: y[1], hj.Transition("a", restart))
    atlas = hj.Atlas({"a": hj.Patch(lambda t, y, k: (1.0, -k * y[0], None), {"jump": jump})})

    def mean_wait(k):
        y0 = restart(0.0, (0.0, 0.0, hj.Discrete(jax.random.key(1))), k)
        return hj.poincare(atlas, hj.Section.at("a", "jump"), 0.0, y0, k, n=10000).t[-1] / 10000

    wait, slope = jax.value_and_grad(mean_wait)(2.0)
    assert abs(wait - (np.pi / 4) ** 0.5) < 4 * ((4 - np.pi) / 4 / 10000) ** 0.5
    close(slope, -wait / 4, 1e-7)


def test_the_steps_suit_the_derivative_in_a_held_zero():
    atlas = hj.Atlas({"a": hj.Patch(lambda t, y, _: (y[1].value * jnp.sin(50 * t), None))})
    end = lambda u: hj.simulate(atlas, 0.0, 9.0, (0.0, hj.Discrete(u)), integrator=TIGHT).y[0]
    close(jax.grad(end)(0.0), (1 - np.cos(450)) / 50, 1e-7)


def _clocked(field, reset, y0):
    tick = hj.every(1.0, hj.Transition("a", reset))
    return hj.simulate(hj.Atlas({"a": hj.Patch(field, {"tick": tick})}), 0.0, 3.5, y0)


def test_a_state_may_be_discrete_throughout():
    assert (
        _clocked(lambda *_: None, lambda t, y, _: hj.Discrete(2 * y.value), hj.Discrete(1)).y.value
        == 8
    )


@pytest.mark.parametrize(
    "rate, new, message",
    [
        (0.0, hj.Discrete(1), r"rate for y\[1\].*None"),
        (hj.Discrete(0), hj.Discrete(1), r"rate for y\[1\].*None"),
        (None, hj.Discrete(1.5), r"changes the type of y\[1\].*int64 to float64"),
        (None, hj.Discrete(True), "int64 to bool"),
        (None, 1, "structure.*Discrete"),
    ],
)
def test_mistakes_are_named(rate, new, message):
    with pytest.raises((TypeError, ValueError), match=f"(?s){message}"):
        _clocked(lambda t, y, _: (1.0, rate), lambda t, y, _: (0.0, new), (0.0, hj.Discrete(0)))


def test_a_bare_key_and_an_integer_that_does_not_fit_are_refused():
    with pytest.raises(TypeError, match="hj.Discrete"):
        _clocked(lambda *_: None, None, (0.0, jax.random.key(0)))
    with jax.enable_x64(False), pytest.raises(OverflowError, match="int32"):
        _clocked(lambda *_: None, None, (0.0, hj.Discrete(np.int64(2**40))))


def test_tables_and_plots():
    import matplotlib.pyplot as plt

    sol = drop(ts=np.linspace(0, 2.6, 20))
    assert hj.to_pandas(sol)["log.n_after"].tolist() == [2**60 + k for k in (1, 2, 3)]
    close(hj.to_xarray(sol).final_y.sel(state="log.speed"), 2.5)
    assert "successful" in repr(sol)
    ax = hj.plot.history(sol, "x", ax=plt.figure().add_subplot())
    hj.plot.boundaries(BALL, sol.y, {"e": 0.5, "spread": 0.0}, ax=ax)
    assert "boundary" in [line.get_label() for line in ax.lines]
    plt.close("all")
