"""Boxes, rods, a wheel of spokes and a row of balls."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.mechanics.mechanisms import POLYGON, box, corners, log, polygon, run

REST = [0.0, 0.0, 0.0]
_pairs = hj.Contact(lambda t, q, _: q[1:] - q[:-1] - 1, restitution=np.ones(4))
ROW = hj.mechanical(lambda t, q, v, _: v @ v / 2, {"pair": _pairs})


def test_a_flat_box_slides_to_a_stop_on_both_corners():
    sol = run(POLYGON, 2.0, [0, 0.25, 0], [3, 0, 0], box(mu=0.5))
    assert_allclose(sol.y, [[0.9, 0.25, 0], REST], atol=1e-12)
    assert "stick of corner[0], corner[1]" in repr(sol)
    assert list(hj.to_pandas(sol).contact) == ["corner[0], corner[1]"]
    assert list(hj.to_xarray(sol).event_contact) == ["corner[0], corner[1]"]


def test_a_box_that_lands_flat_bounces_as_a_ball_does():
    sol = run(POLYGON, 4.0, [0, 5.25, 0], REST, box(e=0.5, mu=0.5))
    assert_allclose(log(sol)[0][:4], [1, 2, 2.5, 2.75])
    assert_allclose(sol.y, [[0, 0.25, 0], REST], atol=1e-12)


def test_a_block_rocks_by_housners_ratio_and_comes_to_rest():
    c, s = np.cos(0.1), np.sin(0.1)
    sol = run(POLYGON, 25.0, [0.2 - 0.2 * c + s, 0.2 * s + c, 0.1], REST, box(0.2, 1.0, mu=2.0))
    _, _, (_, before), (_, after) = log(sol)
    assert_allclose(after[:20, 2] / before[:20, 2], 1 - 1.5 * 0.04 / 1.04, rtol=1e-9)
    assert sol.ok
    assert_allclose(sol.y, [[0, 1, 0], REST], atol=1e-8)


def test_a_rimless_wheel_finds_its_gait():
    alpha, inertia, slope = np.pi / 8, 0.1, 0.08
    spokes = [[np.sin(2 * alpha * k), -np.cos(2 * alpha * k)] for k in range(8)]
    p = polygon(spokes, inertia, mu=np.inf, slope=slope, g=9.81)
    _, kinds, (_, before), (_, after) = log(run(POLYGON, 40.0, [0, 1, 0], [1, 0, 1], p))
    kept = (inertia + np.cos(2 * alpha)) / (inertia + 1)
    square = 4 * 9.81 * np.sin(alpha) * np.sin(slope) / ((inertia + 1) * (kept**-2 - 1))
    assert set(kinds) == {"impact"}
    assert_allclose(after[:, 2] / before[:, 2], kept, rtol=1e-10)
    assert_allclose(after[-1, 2] ** 2, square, rtol=1e-7)


@pytest.mark.parametrize(("mu", "jams"), [(1.33, False), (1.34, True)])
def test_painleves_rod_jams_beyond_a_friction_of_four_thirds(mu, jams):
    angle, rod = np.arctan(0.5), polygon([[0, -1]], 1 / 3, mu=mu)
    sol = run(POLYGON, 1e-4, [0, np.cos(angle), angle], [-5, 0, 0], rod)
    _, kinds, _, (_, after) = log(sol)
    assert sol.ok and kinds[:1] == ["jam"] * jams
    if jams:  # The tip stops, and the angular momentum about it is kept.
        assert_allclose(after[0, 2], -5 * np.cos(angle) / (4 / 3))


@pytest.mark.parametrize("mu", [8.0, np.inf])
def test_a_square_that_cannot_slide_tips_about_its_front_corner(mu):
    sol = run(POLYGON, 1e-3, [0, 0.05, 0], [6, 0, 0], box(0.05, 0.05, mu=mu, g=9.81))
    t, kinds, _, (_, after) = log(sol)
    assert sol.ok and kinds[0] == "jam" and t[0] == 0
    assert_allclose(after[0], [2.25, 2.25, 45])


def energy(state, p):
    return state[1] ** 2 @ [0.5, 0.5, p.inertia / 2] + 10 * state[0][:, 1]


def test_thrown_boxes_come_to_rest_and_gain_no_energy_without_friction():
    random = np.random.default_rng(0)
    for mu in [0.0, 0.0, 0.0, 0.3, 0.6, np.inf] * 4:
        p = box(*random.uniform(0.1, 1, 2), e=random.uniform(0, 0.6), mu=mu)
        p = p._replace(inertia=float(p.inertia))
        sol = run(POLYGON, 15.0, [0, 2, random.normal()], random.normal(size=3), p)
        _, _, before, after = log(sol)
        assert sol.ok and abs(np.sort(corners(sol.y[0], p)[1])[:2]).max() < 1e-13
        assert mu or (energy(after, p) - energy(before, p)).max() < 1e-10


def test_newtons_law_with_friction_can_gain_energy():
    p, angle = polygon([[0, -1]], 1 / 3, e=1.0, mu=10.0), np.pi / 4
    _, _, before, after = log(run(POLYGON, 1e-3, [0, np.cos(angle), angle], [1, -1, 0], p))
    # The tip stops sliding and rebounds: G Λ = (2, -1), and the gain is half the tangential part.
    impulse = np.linalg.solve([[2.5, -1.5], [-1.5, 2.5]], [2, -1])
    assert_allclose(energy(after, p) - energy(before, p), [impulse[1] / 2])
    assert impulse[1] > 0


def test_a_rod_that_lands_flat_on_many_points_lies_still():
    random = np.random.default_rng(1)
    for angle in random.uniform(-1.4, 1.4, 12):
        rod = polygon([[0, -1], [0, 1]], 1 / 3, e=0.5, mu=3.0)
        sol = run(POLYGON, 5.0, [0, np.cos(angle), angle], REST, rod)
        assert sol.ok
        assert_allclose([sol.y[0][1], *sol.y[1]], 0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "speeds"), [(0, [-0.6] + [0.4] * 4), (1e-9, [0, 0, 0, 0, 1])])
def test_balls_in_a_row_act_as_one_only_if_they_touch(gap, speeds):
    q = [-1, 1, 2 + gap, 3 + 2 * gap, 4 + 3 * gap]
    assert_allclose(run(ROW, 2.0, q, [1, 0, 0, 0, 0], None).y[1], speeds, atol=1e-12)
