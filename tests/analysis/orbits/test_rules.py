"""The rules of the return map that need no run."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from hybjax._analysis.orbits.coordinates import Coordinates
from hybjax._analysis.orbits.evaluation import Outputs, halfway, is_coupled, is_resting, second_miss
from hybjax._analysis.orbits.forcing import snap_to_tick, whole_periods
from hybjax._analysis.orbits.return_map import state_residual, wind_cyclic_back
from hybjax._analysis.orbits.scales import OrbitScales, conserved_scale, state_scale

SECOND_IS_CYCLIC = Coordinates(np.zeros(2), (False, True))
ATLAS = hj.Atlas({"a": hj.Patch(lambda t, y, _: -y)})


def crossings(t, y):
    return types.SimpleNamespace(t=np.array(t), y=np.array(y), mask=np.ones(len(t), bool))


@pytest.mark.parametrize("duration, expected", [(0.1, 2), (2.9, 2), (3.1, 4)])
def test_a_return_takes_at_least_one_period_of_the_forcing(duration, expected):
    assert whole_periods(jnp.array(duration), jnp.array(2.0)) == expected


@pytest.mark.parametrize("t, expected", [(3.9, (4, False)), (4.1, (4, False)), (4.5, (4.5, True))])
def test_only_a_start_near_a_tick_moves_onto_it(t, expected):
    assert snap_to_tick(ATLAS, hj.Section.every(2.0), jnp.array(t), 0.0, None) == expected


def test_a_cyclic_coordinate_is_wound_back_and_left_alone():
    """The map triples both coordinates."""
    start = jnp.array([1.0, 5.0])
    end = lambda y: wind_cyclic_back(SECOND_IS_CYCLIC, y, 3 * y)
    residual = lambda y: state_residual(SECOND_IS_CYCLIC, y, 3 * y)
    assert_allclose(jax.jvp(end, (start,), (jnp.ones(2),)), [[3, 5], [3, 3]])
    assert_allclose(jax.jvp(residual, (start,), (jnp.ones(2),)), [[2, 0], [2, 1]])


def test_the_scale_of_a_zero_is_its_travel_and_that_of_a_cyclic_coordinate_its_advance():
    start, end, travel = jnp.array([[0.0, 1000.0], [0.0, 1002.0], [-3.0, 0.5]])
    assert_allclose(state_scale(SECOND_IS_CYCLIC, start, end, travel, 1e-6, 1e-8), [3.01, 2.01])


def test_a_conserved_quantity_is_scaled_by_its_gradient_unless_that_is_zero():
    gradients = jnp.array([[1.0, -2.0], [0.0, 0.0]])
    assert_allclose(conserved_scale(gradients, jnp.array([3.0, 4.0])), [11, 1])


@pytest.mark.parametrize("y, expected", [(2e-6, True), (4e-6, False)])
def test_a_state_within_three_resolutions_of_an_equilibrium_rests(y, expected):
    assert is_resting(jnp.array([-5 * y]), jnp.array([[-5.0]]), jnp.array([1e-6])) == expected


@pytest.mark.parametrize(
    "end, period, expected",
    [
        ([[0.5, 0.0], [7.0, 1.0]], [1.0, 0.0], False),
        ([[0.5, 0.1], [0.0, 1.0]], [1.0, 0.0], True),
        ([[0.5, 0.0], [0.0, 1.0]], [1.0, 0.1], True),
    ],
)
def test_a_cyclic_coordinate_may_be_driven_but_may_not_drive(end, period, expected):
    jacobians = Outputs(None, jnp.array(end), jnp.array(period), None, None)
    assert is_coupled(jacobians, np.array([1]), jnp.ones(2), 1.0, 1e-10) == expected


@pytest.mark.parametrize("t, y, expected", [(4.0, 1.0, 0), (4.0, 2.0, 0.1), (4.2, 1.0, 0.4)])
def test_a_second_period_is_compared_in_time_and_in_what_has_to_return(t, y, expected):
    both = crossings([2.0, t], [[1.0, 10.0], [y, 20.0]])
    scales = OrbitScales(time=0.5, state=jnp.array([10.0, 1.0]))
    assert_allclose(second_miss(both, 1, jnp.array(2.0), SECOND_IS_CYCLIC, scales), expected)


@pytest.mark.parametrize("returns, expected", [(1, 0), (2, 1 - 2), (4, 2 - 8)])
def test_the_state_halfway_is_measured_from_the_last(returns, expected):
    four = crossings([1, 2, 3, 4], [[1.0, 1.0], [2.0, 2.0], [4.0, 3.0], [8.0, 4.0]])
    assert_allclose(halfway(four, returns, SECOND_IS_CYCLIC), [expected, 0])
