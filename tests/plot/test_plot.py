"""What is drawn is read back from the axes, and compared with closed forms."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from matplotlib.colors import to_rgb

import hybjax as hj
from tests.systems import close, member

plt.switch_backend("agg")

BALL = hj.models.bouncing_ball(g=10.0, e=0.5)  # From rest at 5 it lands at 1, 2, 2.5, ... 3.
DROP = np.array([5.0, 0.0])

_step = hj.Transition("wait", lambda t, x, r: r * x * (1 - x))
LOGISTIC = hj.Atlas({"wait": hj.Patch(lambda t, x, r: 0 * x, {"tick": hj.every(1.0, _step)})})
TICK = hj.Section.at("wait", "tick")
itself = lambda x: x


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


def drop(ts, e=0.5, **options):
    args = BALL.args._replace(e=e)
    return hj.simulate(BALL.atlas, 0.0, 4.0, DROP, args, ts=np.asarray(ts), **options)


def pieces(ax, label):
    """The unbroken stretches of the lines with this label."""
    lines = [line.get_xydata() for line in ax.lines if line.get_label() == label]
    parts = [p for xy in lines for p in np.split(xy, np.flatnonzero(np.isnan(xy[:, 0])))]
    return [p for p in (p[~np.isnan(p[:, 0])] for p in parts) if len(p)]


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_reset_is_a_jump_between_curves_that_reach_it():
    ax = hj.plot.portrait(drop([0.0, 0.7, 1.2, 2.2, 2.3]))
    first, second, third = pieces(ax, "air")
    close(first, [[5, 0], [2.55, -7], [0, -10]])
    close(second, [[0, 5], [0.8, 3], [0, -5]])
    close(third, [[0, 2.5], [0.3, 0.5], [0.3, -0.5]])
    close(pieces(ax, "reset"), [[[0, -10], [0, 5]], [[0, -5], [0, 2.5]]])
    close(pieces(ax, "event"), [[[0, -10], [0, -5]]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("height", "speed")


def test_a_sample_at_an_event_is_not_joined_across_the_jump():
    curves = pieces(hj.plot.history(drop([0.0, 0.5, 1.0, 1.5, 2.0]), "speed"), "air")
    close(curves[:2], [[[0, 0], [0.5, -5], [1, -10]], [[1, 5], [1.5, 0], [2, -5]]])


def test_only_the_events_among_the_times_are_drawn():
    ax = hj.plot.history(drop([1.5, 1.6, 1.7, 1.8, 2.25]), events=False)
    close([curve[[0, -1], 0] for curve in pieces(ax, "air")], [[1.5, 2], [2, 2.25]])
    assert key(ax) == ["air"]


def test_a_patch_has_one_colour_and_one_entry_in_the_legend():
    _, ax = plt.subplots()
    hj.plot.history(drop(np.linspace(3.5, 4, 5)), ax=ax)
    assert hj.plot.history(drop(np.linspace(0, 4, 5)), ax=ax, lw=3) is ax
    colors = hj.plot.patch_colors(BALL.atlas)
    used = [(x.get_label(), x.get_color()) for x in ax.lines if x.get_label() in colors]
    assert used == [(name, colors[name]) for name in ("rest", "air", "rest")]
    assert colors["air"] != colors["rest"] and key(ax).count("rest") == 1
    assert ax.lines[1].get_linewidth() == 3
    boxes = {x.get_text(): x.get_bbox_patch() for x in hj.plot.atlas(BALL.atlas).texts}
    assert boxes["rest"].get_edgecolor()[:3] == to_rgb(colors["rest"])


def test_a_dense_batch_with_a_failure():
    ball = hj.Atlas({"air": dataclasses.replace(BALL.atlas.patches["air"], zeno=None)})
    run = lambda e: hj.simulate(
        ball, 0.0, 3.2, DROP, BALL.args._replace(e=e), dense=True, throw=False
    )
    ax = hj.plot.history(jax.vmap(run)(jnp.array([1.0, 0.5])))
    t, height = np.concatenate(pieces(ax, "air")[:3]).T
    assert len(t) > 1000 and (t[0], t[-1]) == (0, 3.2)
    close(height, 5 - 5 * ((t + 1) % 2 - 1) ** 2, 1e-7)
    close(pieces(ax, "zeno"), [[[3, 0]]], 1e-3)
    assert ax.get_ylabel() == "y[0]"


def test_a_run_that_ends_early_is_drawn_to_its_end():
    wall = hj.Boundary(lambda t, y, _: 2.5 - y["x"], hj.Stop())
    atlas = hj.Atlas({"go": hj.Patch(lambda t, y, _: {"x": 1.0}, {"wall": wall})})
    ax = hj.plot.history(hj.simulate(atlas, 0, 5, {"x": 0.0}, ts=np.arange(6.0)), "x")
    close(pieces(ax, "go")[0], [[0, 0], [1, 1], [2, 2], [2.5, 2.5]])
    close(np.concatenate(pieces(ax, "go")).max(), 2.5)


def test_without_the_log_samples_are_not_joined():
    sol = drop([0.0, 0.7, 1.2, 2.2, 2.3])
    (line,) = hj.plot.portrait(dataclasses.replace(sol, events=hj.Events(sol.events.count))).lines
    assert line.get_linestyle() == "None" and np.isfinite(line.get_xdata()).sum() == 5


def test_boundaries_are_drawn_along_their_own_patches():
    m, (_, ax) = hj.models.hopper(l=1.2), plt.subplots()
    ax.set(xlim=(0.1, 2), ylim=(-3, 3), xlabel="height", ylabel="speed")
    y, v = np.concatenate(pieces(hj.plot.boundaries(m.atlas, m.y0, m.args, ax=ax), "boundary")).T
    leg, turn = np.isclose(y, 1.2), np.isclose(v, 0)
    assert np.all(leg | turn) and (ax.get_xlim(), ax.get_ylim()) == ((0.1, 2), (-3, 3))
    close([v[leg].min(), v[leg].max(), y[turn].min(), y[turn].max()], [-3, 3, 0.1, 1.2], 0.02)


def test_a_moving_trigger_is_drawn_where_it_counts_and_an_entry_target_is_not():
    table = hj.Trigger(lambda t, x, _: x - jnp.sin(t), hj.Stop(), where=lambda t, x, _: t < 4)
    leash = hj.Boundary(lambda t, x, _: x, hj.Stop(), target=lambda t, x, _: x - 0.5)
    atlas, (_, ax) = (
        hj.Atlas({"a": hj.Patch(lambda t, x, _: x, {"table": table, "leash": leash})}),
        plt.subplots(),
    )
    ax.set(xlim=(0, 6), ylim=(-2, 2))
    ((t, x),) = [p.T for p in pieces(hj.plot.boundaries(atlas, 1.0, x="t", y=0), "boundary")]
    close(x, np.sin(t), 1e-3)
    close([t.min(), t.max()], [0, 4], 0.03)


def test_the_return_map_and_its_cobweb():
    hits = hj.poincare(LOGISTIC, TICK, 0.0, 0.25, 3.0, n=4)
    hits = dataclasses.replace(hits, mask=np.arange(4) < 3)
    a, b, c = 0.5625, 0.73828125, 3 * 0.73828125 * 0.26171875
    dots = hj.plot.return_map(hits).lines[-1].get_xydata()
    close(dots, [[a, b], [b, c], [c, np.nan]])
    assert plt.gca().get_xlim()[0] > 0.5
    close(hj.plot.return_map(hits, returns=2).lines[-1].get_xydata()[0], [a, c])
    close(hj.plot.cobweb(hits).lines[1].get_xydata()[:5], [[a, a], [a, b], [b, b], [b, c], [c, c]])
    with pytest.raises(ValueError, match="n=5"):
        hj.plot.cobweb(hits, returns=4)


@pytest.mark.slow
def test_a_branch_changes_its_line_at_the_bifurcation():
    branch = hj.continuation(LOGISTIC, TICK, 0.6, itself, 2.5, 3.4)
    ax = hj.plot.branch(branch, parameter="r")
    (stable,), (unstable,) = pieces(ax, "stable"), pieces(ax, "unstable")
    close([stable[[0, -1], 0], unstable[[0, -1], 0]], [[2.5, 3], [3, 3.4]], 1e-6)
    close(unstable[:, 1], 1 - 1 / unstable[:, 0], 1e-8)
    assert [x.get_text() for x in ax.texts] == ["period doubling\n3"] and ax.get_xlabel() == "r"
    close(pieces(hj.plot.branch(branch, branch.period), "stable")[0][:, 1], 1)

    dots = hj.plot.multipliers(branch).collections[0]
    close(dots.get_offsets()[:, 0], 2 - dots.get_array(), 1e-6)
    inside, outside = hj.plot.multipliers(branch.orbit(-1)).lines[-2:]
    close(outside.get_xydata(), [[-1.4, 0]], 1e-6)
    assert not len(inside.get_xydata())
    with pytest.raises(ValueError, match="no points"):
        hj.plot.branch(member(dataclasses.replace(branch, bifurcations=()), slice(0)))
    with pytest.raises(ValueError, match="a row for each"):
        hj.plot.branch(branch, np.zeros(2))


def test_a_curve_is_drawn_in_its_plane_up_to_what_it_meets():
    branch = hj.continuation(LOGISTIC, TICK, 0.6, itself, 2.5, 3.4)
    (start,), along = branch.bifurcations, np.asarray(branch.parameter)
    end = dataclasses.replace(start, kind="grazing", border="adding_sliding")
    curve = hj.BifurcationCurve(along, 2 * along, branch.orbits, start, end, "grazing")
    ax = hj.plot.bifurcation_curve(curve, first="r", second="s", lw=3)
    close(pieces(ax, "period doubling"), [np.column_stack([along, 2 * along])])
    close(ax.lines[-1].get_xydata(), [[3.4, 6.8]])
    assert [x.get_text() for x in ax.texts] == ["adding sliding\n3.4"] and ax.get_ylabel() == "s"
    with pytest.raises(TypeError, match="BifurcationCurve"):
        hj.plot.bifurcation_curve(branch)


def test_a_phase_response_breaks_at_its_jump():
    ts = np.linspace(0, 2, 41)
    response = {"u": np.sin(3 * ts), "v": np.exp(ts % 1.01)}
    before, after = pieces(hj.plot.phase_response(ts, response, "v"), "v")
    close([before[-1], after[0]], [[1, np.e], [1.05, np.exp(0.04)]])
    assert len(pieces(hj.plot.phase_response(ts, response, names=["a", "b"]), "a")) == 1
    with pytest.raises(ValueError, match="41 rows"):
        hj.plot.phase_response(ts[1:], response)


def test_an_orbit_diagram_marks_the_runs_that_failed():
    ax = hj.plot.orbit_diagram(hj.orbit_diagram(LOGISTIC, TICK, 0.3, itself, [2.0, 5.0], n=2))
    close(ax.lines[0].get_xydata(), [[2, 0.5]] * 2)
    assert key(ax) == ["nonfinite"] and list(ax.lines[1].get_xdata()) == [5]


def test_basins_have_the_first_axis_across():
    label = np.array([[0, 0, 1], [0, -1, 1]])
    result = jax.vmap(
        jax.vmap(lambda k: hj.RESULTS.where(k < 0, hj.RESULTS.zeno, hj.RESULTS.successful))
    )(label)
    found = hj.Basins(
        axes=(np.arange(2.0), np.arange(3.0)),
        label=label,
        count=np.array(2),
        result=result,
        y=np.zeros((2, 3, 2)),
        returns=label + 1,
        state_names=("x", "v"),
    )
    ax = hj.plot.basins(found)
    assert key(ax) == ["attractor 0 (period 1)", "attractor 1 (period 2)", "zeno"]
    tints = np.array([to_rgb(line.get_color()) for line in ax.lines])
    close(ax.collections[0].get_array(), tints[label.T])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "v")
    row = dataclasses.replace(
        member(dataclasses.replace(found, axes=(), count=None), 0), axes=found.axes[1:], count=2
    )
    assert key(hj.plot.basins(row, names=["a", "b"])) == ["a", "b"]
    with pytest.raises(ValueError, match="2 attractors, but 1 names"):
        hj.plot.basins(found, names=["a"])


def test_a_tuning_history_is_logarithmic_unless_a_loss_is_negative():
    run = hj.tune(lambda x: x**2, 1.0, optax.sgd(0.25), steps=3)
    ax = hj.plot.tuning(run, label="sgd")
    close(pieces(ax, "sgd")[0][:, 1], 0.25 ** np.arange(4))
    assert ax.get_yscale() == "log"
    hj.plot.tuning(dataclasses.replace(run, losses=run.losses - 1), ax=ax)
    assert ax.get_yscale() == "linear" and ax.lines[0].get_color() != ax.lines[2].get_color()


def test_the_ring_is_on_the_loss_of_the_result():
    run = hj.tune(lambda x: hj.subject_to(x**2, zero=x - 2), 1.0)
    close(hj.plot.tuning(run).lines[1].get_ydata(), [4])


def test_a_tuning_that_holds_a_random_key_is_drawn():
    run = hj.tune(lambda x: x**2, 1.0, optax.noisy_sgd(0.25, 0.0, key=jax.random.key(0)), steps=3)
    close(pieces(hj.plot.tuning(run, label="noisy"), "noisy")[0][:, 1], 0.25 ** np.arange(4))


def test_the_graph_names_every_patch_and_transition():
    words = lambda m: sorted(x.get_text() for x in hj.plot.atlas(m.atlas).texts if x.get_text())
    assert words(hj.models.simplest_walker()) == ["Stop", "fall", "strike", "swing"]
    assert words(hj.models.rimless_wheel()) == ["forward\nbackward", "rest", "rolling", "zeno"]
    assert words(hj.models.hopper()).count("liftoff") == 3


def test_mistakes_are_named():
    sol = drop([0.0, 0.7, 1.2, 2.2, 2.3])
    for error, words, call in [
        (ValueError, "Did you mean 'speed'", lambda: hj.plot.history(sol, "sped")),
        (ValueError, "no element 2", lambda: hj.plot.portrait(sol, 0, 2)),
        (TypeError, "by name or index", lambda: hj.plot.history(sol, 0.5)),
        (ValueError, "dense=True", lambda: hj.plot.history(dataclasses.replace(sol, ts=None))),
        (TypeError, "hj.Crossings, not Solution", lambda: hj.plot.return_map(sol)),
        (TypeError, "outside jit", lambda: jax.jit(hj.plot.history)(sol)),
        (ValueError, "pass `x`", lambda: hj.plot.boundaries(BALL.atlas, DROP, BALL.args)),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        hj.plot.atlas(BALL.atlas)


def test_importing_hybjax_imports_no_extra():
    code = "import sys, hybjax; hybjax.plot.portrait; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, text=True
    )
    assert not {"matplotlib", "pandas", "xarray"} & set(loaded.stdout.split())
