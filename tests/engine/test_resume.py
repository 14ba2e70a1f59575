"""A run that is cut and resumed is the uncut run."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.systems import BALL, DROP, TIGHT, ball, close, times

_sample = {"sample": hj.every(0.5, hj.Transition("hold"))}
HOLD = hj.Atlas({"hold": hj.Patch(lambda t, y, u: u, _sample, on_entry=lambda t, y, k: -k * y)})


@pytest.mark.parametrize("cut", [0.0, 0.2, 0.5, 0.7, 1.0])
def test_a_held_sample_is_kept(cut):
    end = lambda k: hj.resume(HOLD, hj.simulate(HOLD, 0.0, cut, 1.0, k), 1.0, k).y
    close(jax.value_and_grad(end)(1.0), (0.25, -0.5))


@pytest.mark.slow
def test_new_args_act_from_the_cut_and_the_integral_is_this_calls():
    first = hj.simulate(BALL, 0.0, 0.5, DROP, ball())
    rising = lambda t, y, p: jnp.where(t > 0.55, y[1], 0)
    second = hj.resume(BALL, first, 0.6, ball(g=0.0), integrand=rising, ts=np.array([0.5, 0.55]))
    close(second.y, [3.25, -5])
    close(second.ys[:, 0], [3.75, 3.5])
    close(second.integral, -0.25)
    close(hj.resume(BALL, second, 0.7, ball(g=0.0)).y, [2.75, -5])


def test_a_boundary_that_new_args_move_past_the_state_fires_at_once():
    sol = hj.resume(BALL, hj.simulate(BALL, 0.0, 0.5, DROP, ball()), 2.0, ball(ceiling=1.0))
    assert sol.result == hj.RESULTS.stopped and sol.t == 0.5
    again = hj.resume(BALL, sol, 3.0, ball())
    assert again.result == hj.RESULTS.stopped and again.t == 0.5 and again.events.count == 0


def _everything():
    """An oscillator with each kind of guard, a switch, a held sample and a counter."""
    field = lambda t, y, p: (y[1], -y[0] + p["u"] + jnp.where(y[0] > 0.2, -0.3, 0), None)
    go = lambda to, kick: hj.Transition(
        to, lambda t, y, p, *_: (y[0], y[1] + kick * p["kick"], hj.Discrete(y[2].value + 1))
    )
    bounce = lambda to: hj.Transition(to, lambda t, y, p: (y[0], -0.9 * y[1], y[2]))

    def patch(name, other):
        guards = {
            "wall": hj.Boundary(lambda t, y, p: y[0] + 0.5, bounce(name)),
            "centre": hj.Trigger(lambda t, y, p: y[0], go(name, 0.1), direction="both"),
            "square": hj.Trigger(lambda t, y, p: jnp.where(t % 2 < 1.3, 1, -1), go(name, 0.2)),
            "tick": hj.every(0.7, go(name, -0.1), offset=0.1),
            "table": hj.at(lambda t, y, p: p["at"], go(name, 0.3)),
            "idle": hj.after(0.45, go(name, 0.05)),
            "leave": hj.after(1.9, go(other, -0.2), since="patch"),
        }
        return hj.Patch(field, guards, on_entry=lambda t, y, p: p | {"u": -0.1 * y[0]})

    return hj.Atlas({"a": patch("a", "b"), "b": patch("b", "a")})


EVERYTHING = _everything()


@jax.jit
def _in_pieces(p, speed, ends):
    def run(p, speed):
        first = hj.simulate(
            EVERYTHING, 0.0, ends[0], (0.7, speed, hj.Discrete(0)), p, integrator=TIGHT
        )
        log = lambda sol: (sol.events.t[:64], sol.events.boundary[:64], sol.events.mask[:64])

        def piece(sol, end):
            sol = hj.resume(EVERYTHING, sol, end, p, integrator=TIGHT)
            return sol, log(sol)

        last, logs = jax.lax.scan(piece, first, ends[1:])
        return last.y[0], (last.y[1], last.y[2].value, jax.tree.map(jnp.append, log(first), logs))

    return jax.value_and_grad(run, (0, 1), has_aux=True)(p, speed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_runs_cut_anywhere(seed):
    rng = np.random.default_rng(seed)
    p, speed = {"kick": rng.uniform(0.2, 1), "at": rng.uniform(0, 6, 3)}, rng.normal()

    def outcome(cuts):
        (x, (v, count, (t, boundary, mask))), slopes = _in_pieces(p, speed, np.append(cuts, 6.0))
        numbers = np.hstack([x, v, *jax.tree.leaves(slopes)])
        return int(count), np.asarray(boundary)[mask].tolist(), np.asarray(t)[mask], numbers

    whole = outcome(np.full(6, 6.0))
    assert len(set(whole[1])) >= 6
    for _ in range(20):
        on_events = rng.choice(whole[2], 4)
        near = on_events * (
            1 + rng.choice([0, 0, 1, 3, 10, 100, 1e4], 4) * rng.choice([-2e-16, 2e-16], 4)
        )
        cut = outcome(np.sort(np.append(near, rng.uniform(0, 6, 2))))
        assert cut[:2] == whole[:2]
        close(cut[2], whole[2], 1e-8)
        close(cut[3], whole[3], 1e-6)


def test_a_control_loop_in_a_scan_takes_few_steps():
    lag = hj.Atlas({"a": hj.Patch(lambda t, y, u: u - y)})

    def step(sol, t):
        sol = hj.resume(lag, sol, t, -sol.y, record=False)
        return sol, sol.stats["num_steps"]

    first = hj.simulate(lag, 0.0, 0.0, 1.0, 0.0, record=False)
    last, steps = jax.lax.scan(step, first, 0.01 * jnp.arange(1, 101))
    close(last.y, (2 * np.exp(-0.01) - 1) ** 100)
    assert (steps[25:] == 1).all()


@pytest.mark.slow
def test_bounces_that_pile_up_across_cuts_come_to_rest():
    patch = BALL.patches["air"]
    rests = hj.Patch(patch.field, patch.boundaries, zeno=hj.Transition("rest"))
    atlas = hj.Atlas({"air": rests, "rest": hj.Patch(lambda *_: None)})
    sol, seen = hj.simulate(atlas, 0.0, 2.9, DROP, ball()), []
    for cut in [*(3 - 0.3 ** np.arange(2, 30)), 4.0]:
        seen, sol = [*seen, *times(sol)], hj.resume(atlas, sol, cut, ball())
    close([*seen, *times(sol)], times(hj.simulate(atlas, 0.0, 4.0, DROP, ball())))
    assert sol.patch == 1


@pytest.mark.slow
def test_sliding_goes_on():
    block = hj.Atlas({"a": hj.Patch(lambda t, y, mu: (y[1], -10 * mu * jnp.sign(y[1])))})
    end = lambda mu: hj.resume(block, hj.simulate(block, 0.0, 1.0, (0.0, 3.0), mu), 2.0, mu).y[0]
    close(jax.value_and_grad(end)(0.5), (0.9, -1.8))


def test_mistakes_are_named():
    sol = hj.simulate(HOLD, 0.0, 0.2, 1.0, 1.0)
    with pytest.raises(ValueError, match="another atlas"):
        hj.resume(BALL, sol, 1.0, ball())
    with pytest.raises(ValueError, match="another atlas"):
        hj.resume(hj.Atlas({"hold": hj.Patch(lambda t, y, u: u, _sample)}), sol, 1.0, 1.0)
    with pytest.raises(ValueError, match="before t0"):
        hj.resume(HOLD, sol, 0.1, 1.0)
    with pytest.raises(ValueError, match="jax.vmap"):
        hj.resume(HOLD, jax.tree.map(lambda x: x[None], sol), 1.0, 1.0)
    failed = hj.simulate(BALL, 0.0, 4.0, DROP, ball(), throw=False)
    for resume in (hj.resume, eqx.filter_jit(hj.resume)):
        with pytest.raises(Exception, match="zeno.*a failed run cannot be resumed"):
            resume(BALL, failed, 5.0, ball())
    kept = hj.resume(BALL, failed, 5.0, ball(), throw=False)
    assert kept.result == hj.RESULTS.zeno and kept.t == failed.t
