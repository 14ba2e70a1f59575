"""`tune` under constraints, on problems whose solutions are known."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hybjax as hj
from tests.systems import close

LBFGS, ADAM = optax.lbfgs(), optax.adam(0.05)
START = np.array([3.0, -1.0])
each_search = pytest.mark.parametrize("optimizer", [None, LBFGS])
each_optimizer = pytest.mark.parametrize("optimizer", [None, LBFGS, ADAM])


def on_a_line(x):
    return hj.subject_to(x @ x, zero=x.sum() - 1)


def in_a_disc(x):
    return hj.subject_to(x.sum(), nonnegative={"rim": 2 - x @ x, "idle": 9 - x})


def drive(t, y, durations):
    """Full thrust, coasting and braking. Above a speed of 10 the car is three times as strong."""
    ends = jnp.cumsum(durations)
    u = jnp.where(t < ends[0], 5.0, jnp.where(t < ends[1], 0.0, -5.0))
    return jnp.array([y[1], jnp.where(y[1] < 10, u, 3 * u)])


CAR = hj.Atlas({"drive": hj.Patch(drive, {})})


def journey(durations):
    ends = jnp.cumsum(durations)
    sol = hj.simulate(CAR, 0.0, ends[-1], jnp.zeros(2), durations, ts=ends[:1])
    arrival = sol.y - jnp.array([200.0, 0.0])
    return hj.subject_to(ends[-1], zero=arrival, nonnegative=25 - sol.ys[0, 1])


@pytest.mark.slow
@each_search
@pytest.mark.parametrize("start", [1.0, 5.0])
def test_the_car_covers_its_distance_in_least_time(optimizer, start):
    """A weak penalty leads to a journey of no time, where nothing moves the car."""
    run = hj.tune(journey, np.full(3, start), optimizer, bounds=(0.0, None))
    close(run.params, [3, 5.8, 3], 1e-7)
    assert run.status == "converged" and run.violation < 1e-6


@each_search
def test_problem_71_of_hock_and_schittkowski(optimizer):
    def loss(x):
        value = x[0] * x[3] * x[:3].sum() + x[2]
        return hj.subject_to(value, zero=x @ x - 40, nonnegative=x.prod() - 25)

    run = hj.tune(loss, np.array([1.0, 5.0, 5.0, 1.0]), optimizer, bounds=(1, 5))
    close(run.params, [1, 4.7429996, 3.8211500, 1.3794083], 1e-6)
    close(run.loss, 17.0140173, 1e-6)
    assert run.status == "converged" and run.violation < 1e-6 and run.losses[0] == 16


@pytest.mark.parametrize("optimizer", [ADAM, optax.sgd(0.02)])
@pytest.mark.parametrize("loss, expected", [(on_a_line, 0.5), (in_a_disc, -1)])
def test_an_optimiser_with_no_line_search_converges(optimizer, loss, expected):
    run = hj.tune(loss, START / 4, optimizer, steps=2000, tol=1e-6)
    close(run.params, [expected] * 2, 1e-5)
    assert run.status == "converged"


def test_a_run_cut_short_near_the_minimum_does_not_return_its_feasible_start():
    run = hj.tune(on_a_line, np.array([2.0, -1.0]), ADAM, steps=150)
    close(run.params, [0.5, 0.5], 0.02)
    close(run.violation, abs(run.params.sum() - 1), 1e-12)


class Scaled(eqx.Module):
    units: jax.Array

    def __call__(self, x):
        plain = in_a_disc(x / self.units[2])
        limits = plain.nonnegative["rim"] * self.units[1]
        return hj.subject_to(plain.value * self.units[0], nonnegative=limits)


@pytest.mark.parametrize("units", [(1e12, 1e-12, 1), (1e-12, 1e12, 1), (1, 1, 1e-8), (1, 1, 1e8)])
def test_the_default_needs_no_scale(units):
    run = hj.tune(Scaled(jnp.array(units, float)), START * units[2])
    close(run.params / units[2], [-1, -1], 1e-6)
    assert run.status == "converged"


AWKWARD = {
    "repeated": (lambda x: hj.subject_to(x @ x, zero=[x.sum() - 1] * 3 + [0 * x]), [0.5, 0.5]),
    "no loss": (lambda x: hj.subject_to(0.0, zero=[x @ x - 2, x[0] - x[1]]), [1, 1]),
    "idle": (lambda x: hj.subject_to(jnp.cosh(x - 1).sum(), nonnegative=9 - x), [1, 1]),
    "kink": (lambda x: hj.subject_to(abs(x[0] - 1) + x[1] ** 2, nonnegative=x[1] - 1), [1, 1]),
    "nested": (lambda x: hj.subject_to(on_a_line(x), nonnegative=x[0] - 2), [2, -1]),
    "none": (lambda x: hj.subject_to(jnp.cosh(x - 1).sum(), zero=jnp.zeros(0)), [1, 1]),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems(name):
    loss, expected = AWKWARD[name]
    run = hj.tune(loss, START)
    close(run.params, expected, 1e-6)
    assert run.status == "converged"


def test_a_weak_penalty_does_not_let_the_parameters_run_away():
    cubic = lambda x: hj.subject_to(x[1] ** 2 - x[0] ** 3, nonnegative=2 - x[0])
    close(hj.tune(cubic, np.ones(2), LBFGS).params, [2, 0], 1e-6)


@pytest.mark.slow
def test_many_parameters():
    run = hj.tune(on_a_line, np.linspace(0, 1, 2000), tol=1e-8)
    close(run.params, np.full(2000, 1 / 2000), 1e-8)


def test_a_loss_with_no_forward_derivative():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))
    run = hj.tune(lambda x: hj.subject_to(square(x), nonnegative=[x - 1, 5 - x]), 3.0)
    close(run.params, 1)


INFEASIBLE = {
    "contradiction": (lambda x: hj.subject_to(x @ x, nonnegative=[x[0] - 2, 1 - x[0]]), 0.5),
    "no root": (lambda x: hj.subject_to(x.sum(), zero=x @ x + 1), 1),
    "beyond the bounds": (lambda x: hj.subject_to(x @ x, zero=x.sum() - 9), 1),
    "tiny": (lambda x: hj.subject_to(x @ x, zero=1e-9 * (x[0] - np.array([1, 2]))), 5e-10),
}


@pytest.mark.slow(but=["contradiction-None"])
@each_optimizer
@pytest.mark.parametrize("name", INFEASIBLE)
def test_an_infeasible_problem_is_never_converged(name, optimizer):
    loss, least = INFEASIBLE[name]
    run = hj.tune(loss, START, optimizer, bounds=(-4, 4), tol=1e3)
    assert run.status in ["infeasible"] + ["max_steps_reached"] * (optimizer is ADAM)
    assert least * (1 - 1e-9) <= run.violation and "missed by at most" in run.message
    if optimizer is None:
        assert run.violation == pytest.approx(least, rel=1e-3)


def test_a_start_is_judged_without_a_step():
    judged = lambda x: hj.tune(on_a_line, np.array(x), steps=0, tol=1e-9)
    assert judged([0.5, 0.5]).status == "converged"
    assert (judged([0.0, 0.0]).status, judged([0.0, 0.0]).violation) == ("max_steps_reached", 1)


def test_a_tol_that_cannot_be_met_is_not_convergence():
    assert hj.tune(AWKWARD["kink"][0], START, tol=1e-6).status == "stalled"


@pytest.mark.slow
@each_optimizer
def test_bounds_and_frozen_parts_are_kept(optimizer):
    def loss(p):
        x = eqx.error_if(p["x"], jnp.any((p["x"] < 0.7 * np.eye(3)[0]) | (p["x"] > 2)), "outside")
        return hj.subject_to(x @ x, zero=x.sum() - p["sum"])

    bounds = {"x": [0.7, 0, 2], "sum": None}, {"x": 2, "sum": None}
    params = {"x": np.full(3, 5.0), "sum": 3.0}
    run = hj.tune(loss, params, optimizer, steps=600, bounds=bounds, frozen=lambda p: p["sum"])
    close(run.params["x"], [0.7, 0.3, 2], 1e-5)
    assert run.setbacks == 0 and run.params["sum"] == 3


FAILING = {
    "the loss is nan": lambda x: hj.subject_to(x[0] - jnp.log(x[0]) / 10, zero=x[1] - 1),
    "a constraint is nan": lambda x: hj.subject_to(x[0], zero=[jnp.log(10 * x[0]), x[1] - 1]),
    "too low": lambda x: hj.subject_to(
        x[0], zero=[1 / eqx.error_if(x[0], x[0] <= 0, "too low") - 10, x[1] - 1]
    ),
}


@pytest.mark.parametrize("cause", FAILING)
def test_a_failed_trial_is_taken_back(cause):
    run = hj.tune(FAILING[cause], np.array([3.0, 3.0]))
    close(run.params, [0.1, 1], 1e-6)
    assert run.status == "converged" and run.setbacks > 0 and cause in run.last_failure
    assert np.all(np.isfinite(run.losses))


@each_search
def test_a_minimum_beyond_reach_is_blocked(optimizer):
    loss = lambda x: hj.subject_to(jnp.where(x[0] > 1, x @ x, jnp.nan), zero=x[1] - 1)
    assert hj.tune(loss, np.array([3.0, 1.0]), optimizer).status == "blocked"


@each_optimizer
def test_an_interrupted_run_is_saved_and_goes_on(optimizer):
    seen = []

    def interrupt(step, loss):
        seen.append((step, loss))
        if step == 3:
            raise KeyboardInterrupt

    first = hj.tune(in_a_disc, START, optimizer, progress=interrupt)
    assert first.status == "interrupted" and seen == list(enumerate(first.losses.tolist()))[1:]
    loaded = pickle.loads(pickle.dumps(first))
    assert loaded.violation == first.violation
    rest = hj.tune(in_a_disc, loaded.state, optimizer, steps=2000, tol=1e-6)
    close(rest.params, [-1, -1], 1e-5)
    np.testing.assert_array_equal(rest.losses[:4], first.losses)


def test_the_multipliers_carry_over():
    half = pickle.loads(pickle.dumps(hj.tune(in_a_disc, START, ADAM, steps=150)))
    rest, whole = hj.tune(in_a_disc, half, ADAM, steps=50), hj.tune(in_a_disc, START, ADAM)
    close(rest.losses, whole.losses, 1e-12)


def test_a_tuning_saved_with_no_violation_opens():
    loader, _ = hj.tune(lambda x: x**2, 1.0, steps=0).__reduce__()
    del loader.keywords["violation"]
    assert loader().violation == 0 and "missed" not in loader().message


@each_optimizer
def test_the_loss_is_traced_once(optimizer):
    traces = []

    def loss(x):
        traces.append(x)
        return in_a_disc(x)

    hj.tune(loss, START, optimizer, steps=5)
    assert len(traces) == 1


@each_search
def test_single_precision(optimizer):
    with jax.enable_x64(False):
        run = hj.tune(in_a_disc, jnp.asarray(START), optimizer)
    assert run.params.dtype == np.float32 and run.status == "converged"
    close(run.params, [-1, -1], 1e-3)


@pytest.mark.parametrize(
    "loss, complaint",
    [
        (
            lambda x: hj.subject_to(x, nonnegative={"low": x > 1}),
            r"nonnegative\['low'\]` is a Bool",
        ),
        (lambda x: hj.subject_to(x, zero=lambda x: x), "`zero` must hold real numbers"),
        (lambda x: hj.subject_to(x, zero=1j * x), "`zero` must hold real numbers"),
        (lambda x: hj.subject_to(jnp.ones(2) * x, zero=x), "one real float"),
        (lambda x: hj.subject_to(x, zero=jnp.log(-x)), "starting `params` a constraint is nan"),
    ],
)
def test_mistakes_are_named(loss, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        hj.tune(loss, 2.0)
