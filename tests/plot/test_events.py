"""The pictures of many events, and the long table."""

import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.parts.parts import chopper, one_patch, still, weight
from tests.robots.files import FLOOR, free, model

RATES = np.linspace(1.0, 9.0, 101) ** 1.1


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().subplots()


@pytest.fixture(scope="module")
def spikes():
    """Each element rises at its own rate, and falls back from 1."""
    fire = hj.Transition("on", lambda t, y, rates, fired: jnp.where(fired, 0, y))
    net = one_patch(lambda t, y, rates: rates, spike=hj.Boundary(lambda t, y, rates: 1 - y, fire))
    return hj.simulate(net, 0.0, 3.3, np.zeros(101), RATES, ts=np.linspace(0, 3.3, 50))


def test_a_raster_has_each_spike_of_each_element(spikes, ax):
    ticks = np.array(hj.plot.raster(spikes, ax=ax).collections[0].get_segments())
    times, rows = ticks[:, 0, 0], ticks[:, :, 1].mean(1).round()
    for row, rate in enumerate(RATES):
        assert_allclose(times[rows == row], np.arange(1, 3.3 * rate) / rate)
    with pytest.raises(ValueError, match="no boundary 'spoke'. Did you mean 'spike'"):
        hj.plot.raster(spikes, "spoke")


def test_of_many_events_only_those_that_move_the_curve_get_a_dot(spikes, ax):
    [dots] = [x for x in hj.plot.history(spikes, 0, ax=ax).lines if x.get_label() == "event"]
    assert spikes.events.count > 1000
    assert_allclose(dots.get_xdata(), [1, 2, 3])


@pytest.mark.parametrize(("jump", "is_drawn"), [(1e-12, False), (1e-3, True)])
def test_a_reset_is_drawn_only_if_it_can_be_seen(jump, is_drawn, ax):
    tick = hj.every(1.0, hj.Transition("on", lambda t, y, jump: y + jump))
    sol = hj.simulate(one_patch(lambda t, y, _: 1.0, tick=tick), 0.0, 2.5, 0.0, jump, dense=True)
    labels = [x.get_label() for x in hj.plot.history(sol, ax=ax).lines]
    assert ("reset" in labels) == is_drawn


def test_the_long_table(spikes):
    table = hj.to_pandas(spikes, long=True)
    assert len(table) == 101 * spikes.events.count and table.shape[1] < 10
    own = table[(table.element == "y[0]") & (table.before != table.after)]
    assert_allclose(own[["t", "before", "after"]], [[1, 1, 0], [2, 1, 0], [3, 1, 0]])


def bars(ax, label):
    paths = [x for bar in ax.collections if bar.get_label() == label for x in bar.get_paths()]
    return np.array([x.get_extents().intervalx for x in paths])


@pytest.mark.slow
def test_a_timeline_of_patches_and_contacts(ax):
    system = hj.parallel(
        {"idle": one_patch(still), "chopper": chopper, "weight": weight},
        lambda t, y, _: {"idle": None, "chopper": 0.3, "weight": 1000 * t - 10},
    )
    y0 = {"idle": 0.0, "chopper": 0.0, "weight": (0.0, 0.0)}
    sol = hj.simulate(system, 0.0, 0.025, y0, ts=np.array([0, 0.025]))
    hj.plot.timeline(sol, system, ax=ax)
    assert [x.get_text() for x in ax.get_yticklabels()] == ["chopper", "weight: floor"]
    assert_allclose(bars(ax, "open"), [[0.003, 0.01], [0.013, 0.02], [0.023, 0.025]])
    assert_allclose(bars(ax, "not slipping"), [[0, 0.02]])


@pytest.mark.slow
def test_a_timeline_shows_a_slip_and_a_liftoff_that_begin_gently(ax):
    """The weight is 9.81 (1 - t), so a push of 9.81 t overcomes friction of 1 at t = 0.5."""
    joints = '<joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/>'
    mj = model(f'<body pos="0 0 0.1">{joints}<geom size="0.1" mass="1"/></body>' + FLOOR)
    atlas = hj.robot(mj, force=lambda t, q, v, _: jnp.full(2, 9.81 * t))
    ts = np.array([0, 0.501, 0.8, 1.5])
    sol = hj.simulate(atlas, 0.0, 1.5, (np.zeros(2), np.zeros(2)), ts=ts)
    hj.plot.timeline(sol, atlas, ax=ax)
    assert_allclose(bars(ax, "not slipping"), [[0, 0.5]], atol=1e-6)
    assert_allclose(bars(ax, "slipping"), [[0.5, 1]], atol=1e-6)
    assert ax.get_xlim()[1] >= 1.5
    with pytest.raises(TypeError, match="need the run's `args`"):
        hj.plot.timeline(sol, hj.robot(mj, force=lambda t, q, v, push: push["force"]))


def test_an_animation_follows_a_falling_box(ax):
    mj = model(
        free("box", "0 0 9", 'type="box" size="0.1 0.2 0.3"') + FLOOR,
        '<option><flag contact="disable"/></option>',
    )
    atlas = hj.robot(mj)
    sol = hj.simulate(atlas, 0.0, 1.0, (mj.qpos0, np.zeros(6)), ts=np.linspace(0, 1, 5))
    film = hj.plot.animation(sol, atlas, fps=2, azimuth=90, elevation=0, ax=ax)
    assert film._repr_html_().count("data:image/png") == 3
    box = ax.collections[0].get_paths()[0].get_extents()
    assert_allclose(box.get_points(), [[-0.1, 8.7 - 4.905], [0.1, 9.3 - 4.905]], atol=1e-6)
