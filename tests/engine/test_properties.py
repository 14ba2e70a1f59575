"""Random polynomial and piecewise-linear systems, against their roots and matrix exponentials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import brentq

import hybjax as hj
from tests.systems import LANES, TIGHT, close, member, times

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)

ZERO = hj.Trigger(lambda t, y, roots: y, hj.Transition("on"), direction="both")
_polynomial = lambda t, roots: (t - roots[0]) * (t - roots[1]) * (t - roots[2]) * (t - roots[3])
POLYNOMIAL = hj.Atlas(
    {"on": hj.Patch(lambda t, y, roots: jax.grad(_polynomial)(t, roots), {"zero": ZERO})}
)


@settings(quick, max_examples=200)
@given(st.floats(0.05, 0.4), st.floats(-4, -1), st.floats(-4, -1), st.floats(0.2, 0.4))
def test_every_root_of_a_polynomial_and_no_other(first, gap, other_gap, distance):
    roots = first + np.cumsum([0, 10**gap, distance, 10**other_gap])
    sol = hj.simulate(POLYNOMIAL, 0.0, 1.1, _polynomial(0.0, roots), roots, integrator=TIGHT)
    close(times(sol), roots, 1e-8)


def _side(i, sign, to):
    field = lambda t, y, p: p["speed"] * (p["a"][i] @ y + p["b"][i])
    guard = lambda t, y, p: sign * p["scale"] * (p["normal"] @ y - p["offset"])
    # The jump lands inside the other patch, so that nothing slides.
    jump = lambda t, y, p: y - sign * 0.1 * p["normal"]
    return hj.Patch(field, {"plane": hj.Boundary(guard, hj.Transition(to, jump))})


LINEAR = hj.Atlas({"plus": _side(0, 1, "minus"), "minus": _side(1, -1, "plus")})
END = 4.0


def _problem(seed):
    rng = np.random.default_rng(seed)
    a, normal = rng.normal(size=(2, 3, 3)), rng.normal(size=3)
    a = a - a.transpose(0, 2, 1) + 0.1 * rng.normal(size=(2, 3, 3))
    args = {"a": a, "b": rng.normal(size=(2, 3)), "normal": normal / np.linalg.norm(normal)}
    return rng.normal(size=3), args | {"offset": 0.3 * rng.normal(), "scale": 1.0, "speed": 1.0}


def _exact(y, p):
    """The event times and the last state. Roots are bracketed on a fine grid."""
    t, found, h = 0.0, [], 2e-3
    gap = lambda z: p["normal"] @ z[:3] - p["offset"]
    while True:
        sign = np.sign(gap(y))
        i = int(sign < 0)
        generator = np.block([[p["a"][i], p["b"][i][:, None]], [np.zeros((1, 4))]])
        step, z = expm(h * generator), np.append(y, 1)
        while t < END and sign * gap(step @ z) > 0:
            t, z = t + h, step @ z
        flow = lambda s, z=z, generator=generator: expm(s * generator) @ z
        s = np.inf if t >= END else brentq(lambda s, flow=flow: gap(flow(s)), 0, h, xtol=1e-15)
        if t + s > END:
            return np.array(found), flow(END - t)[:3]
        t, y = t + s, flow(s)[:3] - sign * 0.1 * p["normal"]
        found.append(t)


def _run(y0, args, t0=0.0, t1=END):
    ts = t0 + (t1 - t0) * np.linspace(0, 1, 50)
    return hj.simulate(LINEAR, t0, t1, y0, args, ts=ts, integrator=TIGHT, throw=False)


@pytest.mark.slow
@quick
@given(seeds)
def test_no_crossing_is_missed_or_invented_and_the_state_stays_in_its_patch(seed):
    y0, args = _problem(seed)
    sol, (expected, end) = _run(y0, args), _exact(y0, args)
    close(times(sol), expected, 1e-6)
    close(sol.y, end, 1e-6)
    depth = (sol.ys @ args["normal"] - args["offset"]) * np.where(sol.patches == 0, 1, -1)
    assert depth.min() >= 0


@quick
@given(seeds, st.floats(0.01, 0.99), st.booleans())
def test_stopping_and_restarting_changes_nothing(seed, share, at_an_event):
    y0, args = _problem(seed)
    whole = _run(y0, args)
    pause = float(times(whole)[0]) if at_an_event and whole.events.count else share * END
    first = _run(y0, args, t1=pause)
    second = _run(np.asarray(first.y), args, t0=pause)
    close(np.concatenate([times(first), times(second)]), times(whole), 1e-6)
    close(second.y, whole.y, 1e-6)


@quick
@given(seeds, st.floats(-30, 30), st.floats(-20, 20))
def test_rescaling_a_guard_or_time_changes_nothing(seed, scale, speed):
    y0, args = _problem(seed)
    scaled = _run(y0, args | {"scale": 10**scale, "speed": 10**speed}, t1=END / 10**speed)
    close(times(scaled) * 10**speed, times(_run(y0, args)), 1e-9)


@settings(quick, max_examples=5)
@given(seeds)
def test_vmap_equals_a_loop(seed):
    problems = [_problem([seed, i]) for i in range(LANES)]
    batch = jax.vmap(_run)(*jax.tree.map(lambda *x: np.stack(x), *problems))
    for i, problem in enumerate(problems):
        alone, together = _run(*problem), member(batch, i)
        close(times(together), times(alone), 1e-8)
        close(together.ys, alone.ys, 1e-8)


_end = lambda y0, args: hj.simulate(LINEAR, 0.0, END, y0, args, integrator=TIGHT, throw=False).y[0]
_forward = jax.jit(lambda problem, direction: jax.jvp(_end, problem, direction)[1])
_reverse = jax.jit(jax.grad(_end, (0, 1)))


@pytest.mark.slow
@settings(quick, max_examples=20)
@given(seeds)
def test_forward_equals_reverse_equals_finite_differences(seed):
    problem, (dy, dargs) = _problem(seed), _problem([seed, 1])
    direction = (dy, dargs | {"scale": 0.0, "speed": 0.0})
    moved = lambda h: _exact(*jax.tree.map(lambda x, d: x + h * d, problem, direction))
    (events, above), (others, below) = moved(1e-7), moved(-1e-7)
    assume(len(events) == len(others))
    forward = _forward(problem, direction)
    reverse = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, _reverse(*problem), direction)))
    np.testing.assert_allclose(reverse, forward, rtol=1e-8)
    np.testing.assert_allclose(forward, (above[0] - below[0]) / 2e-7, rtol=1e-4, atol=1e-5)
