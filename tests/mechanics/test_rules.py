"""The rules that choose the contacts' states, each by itself and with no simulation."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hybjax._mechanics import impacts, lagrangian, mode
from hybjax._mechanics.kinematics import kinematics
from hybjax._mechanics.tolerances import LEAST_SIZE, Sizes
from hybjax._numerics.basis import Response, row_scale
from hybjax._numerics.rows import RowLayout

EPS = 2.0**-52
TOLERANCE = 2.0**-39  # EPS ** (3 / 4), or about 2e-12.
G = 10.0
HOP = np.sqrt(2 * G * TOLERANCE)  # The speed that lifts a ball by one tolerance.


def ball(gap=0.0, parting=0.0, sliding=0.0):
    """The kinematics of a ball of mass 4 over a floor, where every size is 1."""
    sizes = Sizes(jnp.ones(1), jnp.ones(2))
    scale = jnp.full(2, 2.0)
    rates = jnp.array([parting, sliding])
    free = scale * jnp.array([-G, 0])
    return kinematics(RowLayout(1, 1, 0), jnp.array([gap]), rates, sizes, scale, free)


@pytest.mark.parametrize(
    ("gap", "parting", "expected"),
    [
        (1.1 * TOLERANCE, 0.0, set()),
        (0.9 * TOLERANCE, 0.0, {"touches", "rests"}),
        (0.0, 0.99 * HOP, {"touches", "rests"}),
        (0.0, -0.99 * HOP, {"touches", "rests"}),
        (0.0, 1.01 * HOP, {"touches"}),
        (0.0, -1.01 * HOP, {"touches", "approaches"}),
        (-0.9 * np.sqrt(EPS), 0.0, {"touches", "rests"}),
        (-1.1 * np.sqrt(EPS), 0.0, {"buried"}),
    ],
)
def test_a_ball_rests_if_it_touches_and_cannot_hop_a_tolerance(gap, parting, expected):
    start = ball(gap, parting)._asdict()
    assert {x for x in ("buried", "touches", "approaches", "rests") if start[x][0]} == expected


@pytest.mark.parametrize(
    ("sliding", "rough", "direction"),
    [(-1.0, True, -1), (5 * TOLERANCE, True, 1), (3 * TOLERANCE, True, 0), (0.0, False, 1)],
)
def test_sliding_fixes_the_direction_of_friction(sliding, rough, direction):
    found = mode.forced_direction(ball(sliding=sliding), jnp.array([rough]))
    assert found.tolist() == [direction]


@pytest.mark.parametrize(
    ("gap", "parting", "guard"),
    [
        (0.5, -1.0, 0.5),
        (-0.5, 0.0, -0.5),
        (TOLERANCE / 2, -1.0, EPS / 8),
        (-TOLERANCE / 2, 1.0, EPS / 8),
        (-TOLERANCE / 2, 0.0, TOLERANCE),
    ],
    ids=["apart", "buried", "approaching", "parting", "resting"],
)
def test_where_the_guard_of_an_impact_begins(gap, parting, guard):
    assert_allclose(gap + mode.impact_offset(ball(gap, parting), jnp.ones(1)), guard)


@pytest.mark.parametrize(
    ("sliding", "guard"), [(-2.0, 2.0), (0.0, TOLERANCE), (TOLERANCE / 2, TOLERANCE)]
)
def test_only_a_contact_that_begins_to_slip_has_a_margin(sliding, guard):
    assert_allclose(
        -sliding + mode.stick_offset(ball(sliding=sliding), jnp.array([-sliding])), guard
    )


def test_definiteness_is_the_share_of_a_mass_that_its_coupling_leaves():
    """The second pivot of `[[a, b], [b, c]]` is `c - b² / a`."""
    of = lambda b: lagrangian.definiteness(jnp.array([[4, b], [b, 9]]), jnp.array([4.0, 9.0]))
    assert_allclose(of(3.0), 1 - 9 / 36)
    assert not of(6.0) > 0 and np.isnan(of(7.0))


def test_an_impulse_in_a_row_of_balls_moves_only_the_next_contact():
    rows = jnp.diff(jnp.eye(4), axis=0)
    response = Response(rows.T, rows, jnp.zeros(3))
    coupled = impacts.is_coupled(response, row_scale(response), jnp.array([True, False, False]))
    assert coupled.tolist() == [True, True, False]


def test_a_nudge_moves_the_fastest_element_by_one_tolerance():
    x = jnp.array([100.0, 0.0])
    assert_allclose(impacts.nudge(x, jnp.array([3.0, -1.0])) / TOLERANCE / LEAST_SIZE, [3, -1])
    assert_allclose(impacts.nudge(x, jnp.zeros(2)), 0)
