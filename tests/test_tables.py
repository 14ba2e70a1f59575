"""The ball of these tests lands at 1, 1 + 2e, 1 + 2e + 2e^2, ..."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import hybjax as hj
from tests.systems import close, member

BALL = hj.models.bouncing_ball(g=10.0)
DROP, TS = np.array([5.0, 0.0]), np.array([0.5, 1.5, 3.5])
E, ENDS = np.array([0.5, 0.9, 0.9]), np.array([4.0, 4.0, 0.75])


@pytest.fixture(scope="module")
def runs():
    """The first comes to rest, the second bounces twice, and the third's times are invalid."""
    run = lambda e, t1: hj.simulate(
        BALL.atlas, 0.0, t1, DROP, BALL.args._replace(e=e), ts=TS, throw=False
    )
    return jax.device_get(jax.vmap(run)(E, ENDS))


def saved(data, tmp_path):
    data.to_netcdf(tmp_path / "data.nc")
    return xr.load_dataset(tmp_path / "data.nc")


def test_the_log_of_one_run_has_names(runs):
    table = hj.to_pandas(member(runs, 0))
    close(table.t[:3], [1, 2, 2.5])
    close(table.loc[0, ["speed_before", "speed_after"]].astype(float), [-10, 5])
    assert list(table.iloc[0][["source", "boundary", "to"]]) == ["air", "floor", "air"]
    assert list(table.iloc[-1][["source", "boundary", "to"]]) == ["air", "zeno", "rest"]
    assert table.index.name == "event" and "fired" not in table


def test_the_log_of_a_batch_is_indexed_by_member(runs):
    close(hj.to_pandas(runs).loc[1].t, [1, 2.8])
    table = hj.to_pandas(runs, {"case": ["dull", "lively", "invalid"]})
    assert list(table.index[-2:]) == [("lively", 0), ("lively", 1)]
    grid = hj.to_pandas(jax.tree.map(lambda x: x[None], runs))
    assert grid.index.names == ["member_0", "member_1", "event"]
    assert hj.to_pandas(member(runs, 2)).empty


def test_a_pytree_state_and_an_array_guard():
    back = hj.Transition("go", lambda t, y, _, fired: y | {"v": jnp.where(fired, 0.0, y["v"])})
    field = lambda t, y, _: {"clock": 1.0, "v": jnp.array([1.0, 0.4])}
    atlas = hj.Atlas(
        {"go": hj.Patch(field, {"top": hj.Boundary(lambda t, y, _: 1 - y["v"], back)})}
    )
    table = hj.to_pandas(hj.simulate(atlas, 0.0, 2.7, {"clock": 0.0, "v": np.zeros(2)}))
    assert list(table.fired) == [(0,), (0,), (1,)]
    close(table.clock_after, [1, 2, 2.5])
    close(table["v[1]_before"], [0.4, 0.8, 1])


def test_a_batch_survives_netcdf(runs, tmp_path):
    data = saved(hj.to_xarray(runs, {"e": E}), tmp_path)
    assert data.y.dims == ("e", "time", "state")
    close(data.y.sel(state="height", time=1.5), [1.25, 3.25, np.nan])
    assert data.patch.sel(time=3.5).values.tolist() == ["rest", "air", ""]
    assert data.result.values.tolist() == ["successful", "successful", "invalid_time"]
    assert data.ok.values.tolist() == [True, True, False]
    close(data.event_t[1, :3], [1, 2.8, np.nan])
    close(data.event_after.sel(state="speed")[1, :2], [9, 8.1])
    assert data.event_boundary[0, -1] == "zeno" and data.final_patch[0] == "rest"


def test_runs_with_no_events_no_log_or_their_own_times(runs, tmp_path):
    assert saved(hj.to_xarray(member(runs, 2)), tmp_path).event_t.isnull().all()
    bare = dataclasses.replace(runs, events=hj.Events(runs.events.count), ts=None)
    assert set(saved(hj.to_xarray(bare), tmp_path).dims) == {"member", "state"}
    with pytest.raises(ValueError, match="record=False"):
        hj.to_pandas(bare)
    own = dataclasses.replace(runs, ts=runs.ts + np.arange(3.0)[:, None])
    close(saved(hj.to_xarray(own), tmp_path).t[2], TS + 2)


def test_an_ensemble_of_crossings(tmp_path):
    apexes = lambda e: hj.poincare(
        BALL.atlas, BALL.section, 0.0, DROP, BALL.args._replace(e=e), n=2, throw=False
    )
    e = np.array([0.5, 0.8])
    hits = hj.ensemble(apexes, chunk_size=2)(e)
    hits = dataclasses.replace(hits, mask=np.array([[True, True], [True, False]]))
    data = saved(hj.to_xarray(hits, {"e": e}), tmp_path)
    close(data.y.sel(state="height"), [[1.25, 0.3125], [3.2, np.nan]])
    close(data.t.sel(e=0.5), [1.5, 2.25])


@pytest.mark.parametrize(
    ("batch", "error", "words"),
    [
        (E, TypeError, "must be a dict"),
        ({"e": E, "g": E}, ValueError, "the batch is of"),
        ({"e": E[:2]}, ValueError, "has 3 members"),
        ({"time": E}, ValueError, "already uses 'time'"),
    ],
)
def test_a_wrong_batch_is_refused(runs, batch, error, words):
    with pytest.raises(error, match=words):
        hj.to_xarray(runs, batch)


@pytest.mark.parametrize("package", ["pandas", "xarray"])
def test_a_missing_package_is_explained(runs, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        getattr(hj, f"to_{package}")(runs)


def test_names_that_are_a_dicts_keys_go_with_them_in_any_order():
    atlas = hj.Atlas({"on": hj.Patch(lambda *_: None)}, state_names=("v", "i"))
    sol = hj.simulate(atlas, 0.0, 1.0, {"v": 24.0, "i": 1.0})
    assert hj.to_xarray(sol).final_y.sel(state="v") == 24
    assert "i 1, v 24" in str(sol)
