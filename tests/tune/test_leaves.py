"""Which leaves `tune` moves. Each loss pulls every float that it sees towards 3."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hybjax as hj

EXACT = optax.sgd(0.5)  # One step reaches the minimum.
KEY = jax.random.key(0)
PARAMS = {"a": 0.1, "b": (0.2, np.array([0.3, 0.4])), "n": 7}


def floats(tree):
    leaves = jax.tree.leaves(tree)
    return [x for x in leaves if isinstance(x, float) or eqx.is_inexact_array(x)]


def pull(tree):
    return sum(jnp.sum((x - 3) ** 2) for x in floats(tree) if not isinstance(x, float))


def flat(tree):
    return np.concatenate([np.ravel(x) for x in floats(tree)]).tolist()


def tune(params, **options):
    return hj.tune(pull, params, EXACT, steps=1, **options)


class Gated(eqx.nn.Dropout):
    gain: float

    def __init__(self):
        super().__init__(0.25)
        self.gain = 0.5


@pytest.mark.parametrize(
    "module",
    [
        eqx.nn.Dropout(0.25),
        eqx.nn.MaxPool1d(2),  # It holds -inf.
        eqx.nn.Sequential([eqx.nn.Dropout(0.25)]),
        diffrax.PIDController(1e-3, 1e-6),
        hj.Integrator(1e-3, 1e-6),
        hj.Boundary(jnp.add, target=0.5, tol=1e-3),
    ],
    ids=lambda module: type(module).__name__,
)
def test_the_settings_of_a_library_are_left_alone(module):
    tuned, weight = tune((module, 0.0)).params
    assert weight == pytest.approx(3) and eqx.tree_equal(tuned, module, typematch=True)


def test_a_users_floats_are_tuned_inside_a_librarys_modules():
    gated, layer = tune((Gated(), eqx.nn.Lambda(eqx.Partial(jnp.add, 0.5)))).params
    assert [gated.p, gated.gain, layer.fn.args[0]] == pytest.approx([0.25, 3, 3])


def test_attention_which_branches_on_its_rate_of_dropout():
    layer, x = eqx.nn.MultiheadAttention(1, 2, key=KEY), jnp.eye(2)
    run = hj.tune(lambda layer: jnp.sum(layer(x, x, x) ** 2), layer, optax.sgd(0.1), steps=2)
    assert run.loss < run.losses[0] and run.params.dropout.p == 0


@pytest.mark.parametrize(
    "frozen, expected",
    [
        (lambda p: p["a"], [0.1, 3, 3, 3]),
        (lambda p: p["b"], [3, 0.2, 0.3, 0.4]),
        (lambda p: (p["a"], p["b"][1], p["n"]), [0.1, 3, 0.3, 0.4]),
        ({"a": False, "b": True, "n": False}, [3, 0.2, 0.3, 0.4]),
        ({"a": None, "b": (np.True_, False), "n": True}, [3, 0.2, 3, 3]),
        (False, [3, 3, 3, 3]),
    ],
)
def test_the_forms_of_frozen(frozen, expected):
    assert flat(tune(PARAMS, frozen=frozen).params) == pytest.approx(expected, abs=1e-14)


def test_a_layer_is_frozen_by_a_function_or_by_a_module_of_booleans():
    net = eqx.nn.MLP(1, 1, 2, 1, key=KEY)
    first = lambda net: net.layers[0]
    mask = eqx.tree_at(first, jax.tree.map(lambda _: False, net), True)
    for frozen in (first, mask):
        tuned = tune(net, frozen=frozen).params
        assert eqx.tree_equal(first(tuned), first(net))
        np.testing.assert_allclose(flat(tuned.layers[1]), 3)


def test_neither_bounds_nor_weight_decay_move_what_is_frozen():
    run = hj.tune(pull, PARAMS, optax.adamw(0.1), steps=2, bounds=(1, 2), frozen=lambda p: p["b"])
    assert flat(run.params)[1:] == [0.2, 0.3, 0.4] and run.params["a"] > 1


def test_a_run_goes_on_with_the_same_parts_frozen_unless_told():
    first = tune(PARAMS, frozen=lambda p: p["a"])
    assert tune(first.state).params["a"] == 0.1
    assert flat(tune(first.state, frozen=False).params) == pytest.approx([3] * 4)


class Gait(NamedTuple):
    thrust: float
    steps: int


def test_integers_that_look_like_parameters_are_named_once(caplog):
    params = PARAMS | {"gait": Gait(40, 8), "w": [np.array([1, 2])], "held": 5}
    params |= {"flag": True, "key": KEY, "old key": jax.random.PRNGKey(0), "none": None}
    params |= {"integrator": hj.Integrator(max_steps=100), "count": hj.Discrete(0)}
    run = tune(params, frozen=lambda p: p["held"])
    tune(run.state)
    assert run.params["gait"] == (40, 8) and run.params["a"] == pytest.approx(3)
    (message,) = caplog.messages
    assert "are: params['gait'].thrust, params['n'], params['w'][0]. To" in message


def test_an_integer_in_a_module_is_named_if_a_float_was_declared(caplog):
    class Gains(eqx.Module):
        kp: float
        kd: "float | None"
        depth: int
        order: jax.Array

    class Controller(eqx.Module):
        gains: Gains
        dropout: eqx.nn.Dropout

    controller = Controller(Gains(40, 2, 3, jnp.arange(2)), eqx.nn.Dropout(0))
    tune(PARAMS | {"c": controller}, frozen=lambda p: p["n"])
    (message,) = caplog.messages
    assert "are: params['c'].gains.kp, params['c'].gains.kd. To" in message


def test_a_frozen_integer_is_no_surprise(caplog):
    tune(PARAMS, frozen=lambda p: (p["a"], p["n"]))
    assert not caplog.messages


def test_a_new_frozen_value_compiles_nothing():
    traces = []
    loss = lambda p: traces.append(p) or (p[0] - p[1]) ** 2
    for goal in (1.0, 2.0):
        assert hj.tune(loss, (0.0, goal), EXACT, frozen=(False, True)).params == (goal, goal)
    assert len(traces) == 1


@pytest.mark.parametrize(
    "frozen, complaint",
    [
        (True, "nothing to tune"),
        ("a", "does not fit"),
        ({"a": True}, "does not fit"),
        (lambda p: p["typo"], "does not fit.*typo"),
        (lambda p: p["b"][1][0], "does not fit"),
        ({"a": False, "b": (False, np.array([True, False])), "n": False}, "equal `bounds`"),
    ],
)
def test_mistakes_are_named(frozen, complaint):
    with pytest.raises(ValueError, match=complaint):
        tune(PARAMS, frozen=frozen)
