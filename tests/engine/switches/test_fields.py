"""Jumps and kinks in a field, against closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.ndimage import map_coordinates

import hybjax as hj
from tests.systems import DROP, TIGHT, close, times


def flowing(field, **boundaries):
    return hj.Atlas({"on": hj.Patch(field, boundaries)})


def end(field, y0, args=None, t0=0.0, t1=2.0, **options):
    return hj.simulate(flowing(field), t0, t1, y0, args, **options).y


def _in_a_loop(x):
    return lax.scan(lambda total, level: (total + (x > level), None), 1.0, jnp.zeros(2))[0]


_in_half_turns = getattr(lax, "atan2pi", lambda y, x: jnp.arctan2(y, x) / jnp.pi)


# Each is 1 for x from -1 to 0, and 3 from there to 4.
STEPS = {
    "where": lambda x: jnp.where(x < 0, 1.0, 3.0),
    "cond": lambda x: lax.cond(x < 0, lambda: 1.0, lambda: 3.0),
    "inside cond": lambda x: lax.cond(x < 9, lambda: 2 + jnp.sign(x), lambda: 0.0 * x),
    "select": lambda x: jnp.select([x < 0, x >= 0], [1.0, 3.0]),
    "sign": lambda x: 2 + jnp.sign(x),
    "heaviside": lambda x: 1 + 2 * jnp.heaviside(x, 0.0),
    "floor": lambda x: 3 + 2 * jnp.floor(x / 5),
    "ceil": lambda x: 1 + 2 * jnp.ceil(x / 5),
    "round": lambda x: 1 + 2 * jnp.round(x / 5 + 0.5),
    "remainder": lambda x: 3 - 0.4 * (x % 5 - x),
    "fmod": lambda x: 1 + 0.4 * (x + 5 - jnp.fmod(x + 5, 5)),
    "floor_divide": lambda x: 3 + 2 * (x // 5),
    "cast": lambda x: 1.0 + 2 * (x / 5 + 1).astype(int),
    "product": lambda x: 1 + 2.0 * (x > 0),
    "searchsorted": lambda x: jnp.array([0, 1, 7, 3.0])[
        jnp.searchsorted(jnp.array([-2, 0, 0.0]), x)
    ],
    "interp": lambda x: jnp.interp(x, jnp.array([-9, 0, 0, 9.0]), jnp.array([1, 1, 3, 3.0])),
    "argmax": lambda x: jnp.array([1.0, 3.0])[jnp.argmax(jnp.array([0, x]))],
    "jit": jax.jit(lambda x: jax.jit(jax.checkpoint(lambda x: jnp.where(x < 0, 1.0, 3.0)))(x)),
    "arctan2": lambda x: 2 + (jnp.arctan2(x, -1) + jnp.arctan(x)) / jnp.pi,
    "half turns": lambda x: 2 + _in_half_turns(x, -1.0) + jnp.arctan(x) / jnp.pi,
    "scan": _in_a_loop,
    "tie": lambda x: jnp.where(x > 0, 3.0, jnp.where(x == 0, 2.0, 1.0)),
    "tie and sign": lambda x: jnp.where(x != 0, 2 + jnp.sign(x), 7.0),
    "ratio to abs": lambda x: 2 - (-0.1 * x) * 10 / abs(x),
    "ratio of abs": lambda x: 2 + 0.5 * (4 / x * abs(x)) / 2,
    "guarded ratio": lambda x: 2 + jnp.where(x == 0, 0, x / jnp.where(x == 0, 1, abs(x))),
    "copysign": lambda x: 2 + jnp.copysign(1.0, x),
    "signbit": lambda x: 3 - 2.0 * jnp.signbit(x),
    "ratio to norm": lambda x: 2 + x / jnp.sqrt(x**2),
    "gradient of reduce_max": jax.grad(lambda x: x + 2 * jnp.max(jnp.array([x, 0]))),
    "gradient of max": jax.grad(lambda x: x + 2 * jnp.maximum(x, 0)),
    "gradient of leaky_relu": jax.grad(lambda x: 3 * jax.nn.leaky_relu(x, 1 / 3)),
    "gradient of a 1-norm": jax.jacfwd(lambda x: jnp.linalg.norm(jnp.array([x, 2 * x + 4]), 1)),
    "argsort": lambda x: jnp.array([1.0, 7, 3])[jnp.argsort(jnp.array([0, 9, -x]))[0]],
    "top_k": lambda x: jnp.array([7, 1.0, 3])[lax.top_k(jnp.array([9, 0, x]), 2)[1][1]],
    "nearest row": lambda x: map_coordinates(jnp.array([1.0, 3.0]), [x / 5 + 0.5], order=0),
    # In the rest an argument comes to rest on its threshold, or leaves it.
    "sign of min": lambda x: 3 + 2 * jnp.sign(jnp.minimum(x, 0)),
    "sign of a product": lambda x: 3 + 2 * jnp.sign(x * (x < 0)),
    "two signs": lambda x: 3 - 2 * jnp.sign((x + 9) * jnp.sign(jnp.maximum(-x, 0))),
    "saturated": lambda x: jnp.where(jnp.clip(x, -9, 0) == x, 1.0, 3.0),
    "not below": lambda x: jnp.where(jnp.maximum(-x, 0) <= 0, 3.0, 1.0),
    "relu": lambda x: jnp.where(jax.nn.relu(x) > 0, 3.0, 1.0),
    "many kinks": lambda x: 1 + 2 * (jnp.maximum(jnp.full(16, x), 0) > 0).mean(dtype=float),
    "truth of max": lambda x: 1 + 2.0 * jnp.maximum(x, 0).astype(bool),
    "largest": lambda x: jnp.where(x >= jnp.max(jnp.array([x, -9, 0])), 3.0, 1.0),
    "median": lambda x: jnp.where(x > jnp.median(jnp.array([x, -9, 0])), 3.0, 1.0),
}


@pytest.mark.slow(but=["where", "interp"])
@pytest.mark.parametrize("name", STEPS)
def test_a_jump_in_time_and_one_in_the_state_however_they_are_spelt(name):
    field = lambda t, y, p: jnp.array([STEPS[name](t - p[0]), STEPS[name](y[1] - p[1])])
    run = lambda x: (lambda y: (y, y))(end(field, x[:2], x[2:]))
    jacobian, y = jax.jacfwd(run, has_aux=True)(jnp.array([0.0, 0.0, 0.9, 0.8]))
    close(y, [4.2, 4.4])
    close(jacobian, [[1, 0, -2, 0], [0, 3, 0, -2]])


@pytest.mark.slow
def test_a_ranking_is_that_of_jax_with_ties_and_nan():
    keys = np.array([[2.0, np.nan, -1, 2, np.inf], [0, 0, -np.inf, 5, np.nan]])
    ranks = lambda x: (
        jnp.argsort(x),
        jnp.argsort(x, 0, descending=True),
        lax.top_k(x[:, ::2], 2)[1],
    )
    field = lambda t, y, _: [x.astype(float) for x in ranks(keys + t)]
    expected = [np.asarray(x, float) for x in ranks(keys)]
    for got, want in zip(end(field, [0 * x for x in expected], t1=1.0), expected, strict=True):
        close(got, want)


def test_argmax_picks_a_nan_as_jax_does():
    field = lambda t, y, p: 1.0 + jnp.argmax(jnp.array([y, p, y + 1]))
    close([end(field, 0.0, p) for p in (np.nan, -1.0)], [4, 6])


@pytest.mark.slow
def test_reverse_mode_a_batch_and_the_start_time():
    field = lambda t, y, p: jnp.where(t < p, 1.0, 0.0)
    slopes = jax.vmap(jax.grad(lambda x: end(field, 0.0, x[1], t0=x[0])))
    close(slopes(jnp.array([[0.1, 0.98], [0.1, 3.0], [0.1, 0.0]])), [[-1, 1], [-1, 0], [0, 0]])


@pytest.mark.slow
def test_higher_derivatives_through_a_jump_and_a_kink():
    def run(p):
        field = lambda t, y, p: jnp.array([jnp.where(y[0] < p, 1, 3) * y[0], abs(t - p)])
        return end(field, jnp.array([1.0, 0.0]), p, integrator=TIGHT).sum()

    exact = lambda p: jnp.exp(6) / p**2 + (p**2 + (2 - p) ** 2) / 2
    for mode in (jax.jacfwd, jax.grad):
        run, exact = mode(run), mode(exact)
        close(run(1.5), exact(1.5), 1e-6)


@pytest.mark.slow(but=["False"])
@pytest.mark.parametrize("announced", [False, True])
def test_a_switch_in_time_spoils_no_earlier_event(announced):
    bounce = hj.Transition("on", lambda t, y, e: jnp.array([y[0], -e * y[1]]))
    fall = lambda t, y, e: jnp.array([y[1], jnp.where(t < 2.1, -10, -6)])
    atlas = flowing(fall, floor=hj.Boundary(lambda t, y, e: y[0], bounce))
    controller = diffrax.PIDController(1e-8, 1e-10, jump_ts=jnp.array([2.1]))
    integrator = hj.Integrator(stepsize_controller=controller if announced else None, max_events=2)
    run = lambda e: hj.simulate(atlas, 0.0, 2.25, DROP, e, integrator=integrator)
    close(jax.jacrev(lambda e: run(e).y)(0.5), [2.5, 30])
    close(times(run(0.5)), [1, 2])  # The switch is no event.


def test_a_switch_restarts_no_timer():
    atlas = flowing(lambda t, y, _: jnp.floor(10 * t), limit=hj.after(0.95, hj.Stop()))
    close(hj.simulate(atlas, 0.0, 2.0, 0.0).t, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pulse",
    [lambda t, w: (t > 6.2) & (t < 6.2 + w), lambda t, w: abs(t - 6.2) < w / 2],
    ids=["between", "abs"],
)
def test_a_narrow_pulse_is_not_stepped_over(pulse):
    dose = lambda w: end(lambda t, y, w: pulse(t, w) / w, 0.0, w, t1=100.0)
    close(jax.vmap(dose)(jnp.array([1e-2, 1e-5, 1e-9])), 1, 1e-5)


@pytest.mark.slow
def test_the_knots_of_a_table_spoil_no_trigger():
    knots, values = jnp.array([0, 1, 1.3, 3]), jnp.array([0, 2, -1, 1.0])
    idle = hj.Trigger(lambda t, y, p: p - t, hj.Transition("on"))
    atlas = flowing(lambda t, y, p: jnp.interp(t, knots, values) - y, idle=idle)
    close(jax.grad(lambda p: hj.simulate(atlas, 0.0, 2.0, 0.0, p).y)(0.5), 0, 1e-8)


@pytest.mark.slow
def test_the_derivative_in_each_of_many_knots():
    knots, h = jnp.linspace(0, 1, 101), 0.01
    slopes = jax.grad(lambda u: end(lambda t, y, u: jnp.interp(t, knots, u) - y, 0.0, u, t1=1.0))
    close(slopes(jnp.zeros(101))[1:-1], 2 * np.exp(knots[1:-1] - 1) * (np.cosh(h) - 1) / h, 1e-11)


def test_a_long_table_takes_steps_in_proportion_to_the_rows_passed():
    knots, values = jnp.arange(10_000.0), jnp.sin(jnp.arange(10_001.0))
    atlas = flowing(lambda t, y, _: values[jnp.searchsorted(knots, t)])
    for rows in (100, 9000):
        sol = hj.simulate(atlas, 0.0, rows, 0.0)
        close(sol.y, values[1 : rows + 1].sum(), 1e-8)
        assert sol.stats["num_steps"] < 2 * rows


def test_a_branch_that_is_not_defined_beyond_its_switch():
    """Torricelli's law between two tanks, whose levels are driven past each other."""
    field = lambda t, y, p: jnp.array([1, jnp.sign(y[0] - p) * jnp.sqrt(abs(y[0] - p))])
    close(end(field, jnp.zeros(2), 0.5)[1], (1.5**1.5 - 0.5**1.5) / 1.5, 1e-6)


ORIFICES = {
    "sign": lambda d: jnp.sign(d) * jnp.sqrt(abs(d)),
    "power": lambda d: jnp.where(d > 0, 1, -1) * abs(d) ** 0.5,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ORIFICES)
def test_the_derivative_through_a_cusp(name):
    """`x' = q - sign(x) √|x|` rises from -1/4 to 1/4 in a time with a closed form."""
    field = lambda t, y, q: q - ORIFICES[name](y - 1)
    atlas = flowing(field, top=hj.Boundary(lambda t, y, q: 1.25 - y, hj.Stop()))
    exact = jax.vmap(jax.grad(lambda q: 2 * q * jnp.log(q**2 / (q**2 - 0.25))))

    @jax.jit
    def slopes(qs, rtol):
        time = lambda q: hj.simulate(atlas, 0.0, 9.0, 0.75, q, integrator=hj.Integrator(rtol)).t
        return jax.vmap(jax.grad(time))(qs)

    qs = jnp.linspace(0.8, 1.2, 41)
    for rtol, tol in ((1e-8, 1e-4), (1e-12, 3e-6)):
        np.testing.assert_allclose(slopes(qs, rtol), exact(qs), rtol=tol)


@pytest.mark.slow
@pytest.mark.parametrize("compare", [jnp.less, jnp.less_equal])
def test_a_switch_that_meets_an_event_or_a_cut_counts_once(compare):
    """The rates go from 1 to 3 at t = p[0] and at y[1] = p[1], which are made to fall on events."""
    step = lambda x, p: jnp.where(compare(x, p), 1.0, 3.0)
    field = lambda t, y, p: jnp.array([step(t, p[0]), step(y[1], p[1]), 1])

    def patch(other):
        mark = hj.Trigger(lambda t, y, p: 1.85 - y[2], hj.Transition(other))
        return hj.Patch(field, {"tick": hj.every(0.1, hj.Transition(other)), "mark": mark})

    atlas = hj.Atlas({"a": patch("b"), "b": patch("a")})

    def run(p, cut):
        return hj.resume(atlas, hj.simulate(atlas, 0.0, cut, jnp.zeros(3), p), 2.0, p).y[:2]

    cases = [(k / 10, j / 10, 0.05) for k in range(1, 20) for j in (k, 20 - k)]
    cases += [(1.85, 0.33, 0.05), (0.33, 0.47, 0.33), (0.33, 0.47, 0.47), (0.3, 0.7, 0.3)]
    cases = jnp.array(cases)
    jacobians = jax.vmap(jax.jacfwd(run))(cases[:, :2], cases[:, 2])
    close(jacobians, np.broadcast_to(-2 * np.eye(2), jacobians.shape))


def test_the_kinks_of_a_network_are_not_watched():
    layer = eqx.nn.Linear(1, 64, key=jax.random.key(0))
    ramps = [jax.nn.relu, jax.nn.leaky_relu, lambda x: jnp.maximum(x, 0), lambda x: x * (x > 0)]
    ramps.append(lambda x: jnp.where(x > 0, x, 0.1 * x))
    field = lambda t, y, _: sum(ramp(layer(y)).mean() for ramp in ramps)[None]
    sol = hj.simulate(flowing(field), 0.0, 1.0, jnp.zeros(1), dense=True)
    assert sol._interpolant.config.atlas.guards == ()


@pytest.mark.slow
def test_an_orbit_under_a_square_wave():
    spike = hj.Boundary(lambda t, v, _: 1 - v, hj.Transition("on", lambda t, v, _: 0 * v))
    atlas = flowing(lambda t, v, _: jnp.where(t % 1 < 0.5, 2.1, 0.9) - v, spike=spike)
    orbit = hj.periodic_orbit(atlas, hj.Section.every(1.0), 0.5)
    close([orbit.y, orbit.multipliers[0]], [0.5138815215, 2.1 / (1.1 * np.e)])
    exponents = hj.lyapunov(atlas, 0.0, 50.0, orbit.y)
    close(exponents, np.log(2.1 / 1.1) - 1, 1e-6)


@pytest.mark.slow
def test_an_implicit_solver_and_constant_steps():
    field = lambda t, y, p: jnp.where(y < p, 1.0, 3.0)
    for options in ({"solver": diffrax.Kvaerno3()}, {"solver": diffrax.Euler(), "dt0": 0.3}):
        run = lambda p: end(field, 0.0, p, integrator=hj.Integrator(**options))  # noqa: B023
        close(jax.value_and_grad(run)(1.0), [4, -2], 1e-7)
