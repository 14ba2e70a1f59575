"""`tune` on losses whose minima are known. Losses on simulations are in test_examples.py."""

import dataclasses
import signal
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import hybjax as hj

LBFGS, ADAM, LEAP = optax.lbfgs(), optax.adam(0.1), optax.sgd(5.0)
BACKTRACKING = optax.chain(
    optax.sgd(1.0), optax.scale_by_backtracking_linesearch(max_backtracking_steps=20)
)
START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def parabola(x):
    return (x - 3) ** 2


@pytest.mark.parametrize("optimizer", [None, LBFGS])
def test_line_searches_solve_rosenbrock(optimizer):
    run = hj.tune(rosenbrock, START, optimizer)
    np.testing.assert_allclose(run.params, 1, atol=1e-9)
    assert (run.status, run.setbacks) == ("converged", 0)
    assert run.losses[0] == pytest.approx(24.2)
    assert np.all(np.diff(run.losses) < 0) and run.loss == run.losses[-1]


class Scaled(eqx.Module):
    height: jax.Array
    width: jax.Array

    def __call__(self, x):
        return self.height * rosenbrock(x / self.width)


@pytest.mark.parametrize("height, width", [(1e-30, 1.0), (1e30, 1.0), (1.0, 1e-9), (1.0, 1e7)])
def test_the_default_needs_no_scale(height, width):
    run = hj.tune(Scaled(jnp.array(height), jnp.array(width)), START * width)
    np.testing.assert_allclose(run.params / width, 1, atol=1e-7)


@pytest.mark.parametrize("optimizer", [ADAM, BACKTRACKING, optax.polyak_sgd()])
def test_other_optimisers_find_a_minimum(optimizer):
    assert hj.tune(parabola, 0.0, optimizer, steps=400).params == pytest.approx(3, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [ADAM, *(optax.noisy_sgd(1e-3, key=key) for key in (0, jax.random.key(0)))],
)
def test_the_steps_are_those_of_a_plain_optax_loop(optimizer):
    x, state, expected = jnp.array(START), optimizer.init(jnp.array(START)), []
    for _ in range(6):
        value, gradient = jax.jit(jax.value_and_grad(rosenbrock))(x)
        step, state = optimizer.update(gradient, state)
        x, expected = x + step, [*expected, value]
    run = hj.tune(rosenbrock, START, optimizer, steps=5)
    np.testing.assert_allclose(run.losses, expected, rtol=1e-12)
    assert run.status == "max_steps_reached"


def test_the_best_is_returned_and_not_the_last():
    run = hj.tune(parabola, 2.0, LEAP, steps=3)
    np.testing.assert_allclose(run.losses, [1, 9**2, 9**4, 9**6])
    assert (run.params, run.loss, run.state.params) == (2, 1, 3 + 9**3)


@pytest.mark.slow
def test_only_floats_are_tuned_and_they_keep_their_types():
    def loss(p):
        return sum(jnp.sum((p[name] - p["n"]) ** 2) for name in ("a", "b", "c"))

    params = {"a": 0.0, "b": np.zeros((2, 2)), "c": jnp.zeros(2, "float32"), "n": 2, "s": "text"}
    tuned = hj.tune(loss, params).params
    for name in "abc":
        np.testing.assert_allclose(tuned[name], 2, atol=1e-6)
    assert (tuned["b"].shape, tuned["c"].dtype) == ((2, 2), "float32")
    assert (tuned["n"], tuned["s"]) == (2, "text")


def test_a_module_is_tuned_within_bounds():
    x = jnp.linspace(-1, 1, 16)[:, None]
    loss = lambda net: jnp.mean((jax.vmap(net)(x) - x**2) ** 2)
    net = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    run = hj.tune(loss, net, steps=40, bounds=(-1.0, 1.0))
    assert loss(run.params) == pytest.approx(run.loss) and run.loss < run.losses[0] / 10
    assert max(abs(w).max() for w in jax.tree.leaves(eqx.filter(run.params, eqx.is_array))) == 1


def test_a_plain_target_in_an_atlas_stays_put():
    wall = lambda target: hj.Boundary(lambda t, y, args: y, target=target)
    loss = lambda walls: sum(parabola(w.target) for w in walls)
    plain, array = hj.tune(loss, [wall(0.0), wall(jnp.array(0.0))], ADAM, steps=400).params
    assert (plain.target, array.target) == (0, pytest.approx(3))


def test_an_unhashable_loss():
    @dataclasses.dataclass
    class Distance:
        target: float

        def __call__(self, x):
            return (x - self.target) ** 2

    assert hj.tune(Distance(2.0), 0.0).params == pytest.approx(2)


@pytest.mark.parametrize("optimizer", [None, ADAM])
def test_the_loss_is_traced_once_and_later_runs_compile_nothing(optimizer, caplog):
    traces = []

    def loss(x):
        traces.append(x)
        return parabola(x) ** 2

    with jax.log_compiles():
        first = hj.tune(loss, 0.0, optimizer, steps=3)
        assert caplog.text.count("Compiling jit(_value_and_grad)") == 1
        assert caplog.text.count("Compiling jit(_update)") <= 1
        caplog.clear()
        hj.tune(loss, first.state, steps=4)
        hj.tune(loss, 1.0, optimizer, steps=9, bounds=(0.5, 2.0))
    assert len(traces) == 1 and "Compiling" not in caplog.text


@pytest.mark.slow(but=["0"])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    lower, upper = rng.uniform(-1, 0.3, 6), rng.uniform(0.4, 1.5, 6)
    start = rng.uniform(lower, upper)
    run = hj.tune(rosenbrock, start, bounds=(lower, upper))
    expected = scipy.optimize.minimize(
        scipy.optimize.rosen,
        start,
        jac=scipy.optimize.rosen_der,
        bounds=scipy.optimize.Bounds(lower, upper),
        tol=1e-15,
    )
    np.testing.assert_allclose(run.params, expected.x, atol=1e-6)
    assert run.status == "converged"


def parabola_on_the_unit_interval(x):
    return jnp.where((x < 0) | (x > 1), jnp.nan, parabola(x))


@pytest.mark.parametrize("optimizer", [None, ADAM, LEAP])
def test_the_loss_is_never_evaluated_outside_the_bounds(optimizer):
    run = hj.tune(parabola_on_the_unit_interval, -4.0, optimizer, bounds=(0, 1))
    assert (run.params, run.status, run.setbacks) == (1, "converged", 0)


class Pair(NamedTuple):
    gain: float
    weights: jax.Array


def pair_loss(p):
    return parabola(p.gain) + jnp.sum(parabola(p.weights))


@pytest.mark.parametrize(
    "upper, expected",
    [
        (2, [2, 2, 2]),
        (Pair(None, 1.0), [3, 1, 1]),
        (Pair(1.0, [2.0, None]), [1, 2, 3]),
        (Pair(np.inf, jnp.array([4.0, 0.0])), [3, 3, 0]),
    ],
)
def test_the_forms_of_a_bound(upper, expected):
    tuned = hj.tune(pair_loss, Pair(0.0, jnp.zeros(2)), bounds=(None, upper)).params
    np.testing.assert_allclose([tuned.gain, *tuned.weights], expected, atol=1e-7)


def test_tol_stops_at_the_first_small_gradient():
    run = hj.tune(parabola, 2.0, optax.sgd(0.25), tol=0.1)  # Each step halves the gradient, from 2.
    assert (run.status, len(run.losses), run.params) == ("converged", 6, 3 - 1 / 32)


def test_a_kink_that_cannot_meet_tol_is_not_called_converged():
    run = hj.tune(lambda x: jnp.abs(x**2 - 2), 1.0, tol=1e-3)
    assert (run.status, run.params) == ("stalled", pytest.approx(2**0.5))


def searched(optimizer):
    return optax.chain(optimizer, optax.scale_by_backtracking_linesearch(10))


WARM_UP = optax.linear_schedule(0, 0.5, 10)
SLOW_STARTERS = {
    "warm-up": searched(optax.sgd(WARM_UP)),
    "late start": searched(optax.sgd(optax.linear_schedule(0, 0.5, 10, transition_begin=5))),
    "tiny start": searched(optax.sgd(optax.exponential_decay(1e-20, 1, 10.0, end_value=0.5))),
    "accumulated": searched(optax.chain(optax.sgd(0.1), optax.apply_every(3))),
    "zoom": optax.lbfgs(WARM_UP),
}


@pytest.mark.parametrize("start", [0.0, 1e-12, -4.0])
@pytest.mark.parametrize("name", SLOW_STARTERS)
def test_a_step_of_no_length_is_not_convergence(name, start):
    run = hj.tune(parabola, start, SLOW_STARTERS[name], steps=400)
    assert (run.status, run.params) == ("converged", pytest.approx(3, abs=1e-6))


@pytest.mark.parametrize(
    "optimizer",
    [optax.sgd(optax.warmup_cosine_decay_schedule(0, 0.01, 2, 5)), optax.identity()],
    ids=["decayed to zero", "uphill"],
)
def test_an_optimiser_that_stops_short_has_not_converged(optimizer):
    run = hj.tune(parabola, 0.0, searched(optimizer), steps=10)
    assert run.status == "max_steps_reached" and run.params < 1


def test_an_optimiser_with_its_own_mask_converges_in_the_rest():
    optimizer = searched(optax.chain(optax.sgd(0.25), optax.freeze(Pair(True, False))))
    run = hj.tune(pair_loss, Pair(0.0, jnp.zeros(2)), optimizer)
    assert (run.status, run.params.gain) == ("converged", 0)
    np.testing.assert_allclose(run.params.weights, 3, atol=1e-7)


def _refuse(x):
    if x > 0.3:
        raise RuntimeError("the gait is gone")
    return np.zeros_like(x)


# Each is zero up to 0.3, and fails beyond.
FAILURES = {
    "the loss is nan": lambda x: jnp.where(x > 0.3, jnp.nan, 0),
    "the loss is inf": lambda x: jnp.where(x > 0.3, jnp.inf, 0),
    "the loss is -inf": lambda x: jnp.where(x > 0.3, -jnp.inf, 0),
    "gradient of the loss": lambda x: jnp.where(x > 0.3, 0, 0 * jnp.sqrt(0.31 - x)),
    "the gait is gone": lambda x: jax.pure_callback(_refuse, x, jax.lax.stop_gradient(x)),
    "too far": lambda x: 0 * eqx.error_if(x, x > 0.3, "too far"),
}
# Made once, so that each is compiled once.
FAILING_BOWLS = {
    cause: lambda x, fail=fail: 2 * (x - 0.25) ** 2 + fail(x) for cause, fail in FAILURES.items()
}


@pytest.mark.parametrize("optimizer", [None, LBFGS, BACKTRACKING, optax.adam(1.0)])
@pytest.mark.parametrize("cause", FAILURES)
def test_a_failed_step_is_taken_back_and_shortened(cause, optimizer, caplog):
    run = hj.tune(FAILING_BOWLS[cause], 0.0, optimizer, steps=400, tol=1e-7)
    assert (run.status, run.params) == ("converged", pytest.approx(0.25, abs=1e-7))
    assert run.setbacks > 0 and cause in run.message and np.all(np.isfinite(run.losses))
    assert "Traceback" not in caplog.text + run.message


def cut_off_parabola(x):
    return parabola(x) + FAILURES["the loss is nan"](x)


@pytest.mark.slow(but=["None"])
@pytest.mark.parametrize("optimizer", [None, LBFGS, BACKTRACKING, ADAM])
def test_a_minimum_beyond_reach_is_blocked_at_the_edge(optimizer):
    run = hj.tune(cut_off_parabola, 0.0, optimizer)
    assert run.status == "blocked" and 0.3 - 1e-9 < run.params <= 0.3


def test_a_step_that_is_not_finite_is_blocked():
    run = hj.tune(parabola, 0.0, optax.scale(np.nan))
    assert (run.status, run.params) == ("blocked", 0) and "step is not finite" in run.message


@pytest.mark.parametrize("cause", FAILURES)
def test_a_failure_at_the_start_is_raised(cause):
    with pytest.raises((ValueError, RuntimeError), match=cause):
        hj.tune(FAILING_BOWLS[cause], 1.0)


@pytest.mark.parametrize("optimizer", [None, ADAM])
def test_an_interrupted_run_goes_on_as_if_unbroken(optimizer):
    def press_control_c(step, loss):
        if step == 4:
            signal.raise_signal(signal.SIGINT)

    options = dict(steps=12, bounds=(-2, 1.05))
    whole = hj.tune(rosenbrock, START, optimizer, **options)
    first = hj.tune(rosenbrock, START, optimizer, **options, progress=press_control_c)
    assert (first.status, len(first.losses)) == ("interrupted", 5)
    rest = hj.tune(rosenbrock, first.state, steps=8)
    np.testing.assert_array_equal(rest.losses, whole.losses)
    np.testing.assert_array_equal(rest.params, whole.params)


def test_an_interrupt_inside_the_loss_is_not_a_setback():
    def interrupt(x):
        if x > 0.25:
            raise KeyboardInterrupt
        return np.zeros_like(x)

    loss = lambda x: parabola(x) + jax.pure_callback(interrupt, x, jax.lax.stop_gradient(x))
    run = hj.tune(loss, 0.0, ADAM)
    assert (run.status, run.setbacks, len(run.losses)) == ("interrupted", 0, 3)


def test_a_run_goes_on_with_another_optimiser_or_loss():
    rough = hj.tune(rosenbrock, START, ADAM, steps=5)
    polished = hj.tune(rosenbrock, rough.state, LBFGS)
    np.testing.assert_allclose(polished.params, 1, atol=1e-9)
    raised = hj.tune(lambda x: rosenbrock(x) + 100, polished.state, steps=0)
    assert raised.loss == raised.losses[-1] == pytest.approx(100)


def test_the_progress_bar_shows_when_asked(capsys):
    hj.tune(parabola, 0.0, ADAM, steps=3)
    assert capsys.readouterr().err == ""
    hj.tune(parabola, 0.0, ADAM, steps=3, progress=True)
    shown = capsys.readouterr().err
    assert "3/3" in shown and "loss=" in shown


def test_a_warm_up_in_single_precision():
    with jax.enable_x64(False):
        run = hj.tune(parabola, 0.0, SLOW_STARTERS["warm-up"])
    assert (run.status, run.params) == ("converged", pytest.approx(3, abs=1e-3))


def test_single_precision():
    with jax.enable_x64(False):
        run = hj.tune(rosenbrock, START)
    assert run.params.dtype == run.loss.dtype == "float32"
    np.testing.assert_allclose(run.params, 1, atol=1e-4)


@pytest.mark.parametrize(
    "mistake, complaint",
    [
        (dict(loss=1.0), "must be a function"),
        (dict(loss=lambda x: jnp.ones(2) * x), "one real float"),
        (dict(loss=lambda x: (x, x)), "one real float"),
        (dict(params=40), "write 40.0"),
        (dict(params=1j), "must be real"),
        (dict(params=np.nan), "hold NaN"),
        (dict(optimizer=optax.adam), "such as optax.adam"),
        (dict(steps=-1), "whole number"),
        (dict(steps=2.5), "whole number"),
        (dict(tol=-1.0), "zero or more"),
        (dict(progress="yes"), "bool or a function"),
        (dict(bounds=1.0), "a pair"),
        (dict(bounds=(1.0, 0.0)), "above its upper"),
        (dict(bounds=(np.zeros(3), None)), "lower side"),
        (dict(params={"a": 1.0}, bounds=(None, {"b": 1.0})), "upper side"),
    ],
)
def test_mistakes_are_named(mistake, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        hj.tune(**(dict(loss=parabola, params=0.0) | mistake))


def test_tune_says_that_it_is_host_side():
    with pytest.raises(TypeError, match="on the host"):
        jax.jit(lambda x: hj.tune(parabola, x).params)(0.0)


@pytest.mark.slow(but=["False"])
@pytest.mark.parametrize("constrained", [False, True])
def test_parameters_in_ohms_and_farads(constrained):
    """A loaded RC circuit is fitted to its own closed form."""

    def voltages(p):
        conductance = 1 / p["R"] + 1e-4
        rise = -jnp.expm1(-jnp.linspace(0, 0.03, 20) * conductance / p["C"])
        return 5 / p["R"] / conductance * rise

    def loss(p):
        misfit = jnp.sum((voltages(p) - voltages({"R": 2200.0, "C": 4.7e-6})) ** 2)
        return hj.subject_to(misfit, nonnegative=0.1 - p["R"] * p["C"]) if constrained else misfit

    for start in ({"R": 3000.0, "C": 5e-6}, {"R": 1000.0, "C": 1e-5}):
        run = hj.tune(loss, start, steps=300)
        assert run.status == "converged"
        assert (run.params["R"], run.params["C"]) == pytest.approx((2200, 4.7e-6), rel=1e-6)
