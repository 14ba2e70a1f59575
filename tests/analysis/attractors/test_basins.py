import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj

# Once a tick, x goes through a logistic map on its own unit interval, whose rate is RATES[floor x].
# Meanwhile z' = z³ - z decays from inside (-1, 1), and outside it meets a Stop or a bare wall.
RATES = jnp.array([2.5, 3.2, 3.9, 2.0])


def logistic(t, y, _):
    cell, u = jnp.divmod(y["x"], 1)
    return y | {"x": cell + RATES[cell.astype(int)] * u * (1 - u)}


CELLS = hj.Atlas(
    {
        "only": hj.Patch(
            lambda t, y, _: {"x": 0.0, "z": y["z"] ** 3 - y["z"]},
            {
                "tick": hj.every(1.0, hj.Transition("only", logistic)),
                "top": hj.Boundary(lambda t, y, _: 2 - y["z"], hj.Stop()),
                "bottom": hj.Boundary(lambda t, y, _: 2 + y["z"]),
            },
        )
    }
)
XS = np.array([0.2, 0.7, 1.3, 1.5, 1.8, 2.4, 3.1])
ZS = np.array([-3.0, -1.5, -0.5, 0.9, 1.5])


def cells(axes=(XS, ZS), **options):
    return hj.basins(CELLS, hj.Section.every(1.0), lambda x, z: {"x": x, "z": z}, axes, **options)


@pytest.mark.slow
def test_cycles_are_found_whatever_their_phase_and_each_failure_has_its_cause():
    found = cells()
    assert found.count == 3
    for column in (2, 3):
        assert found.label[:, column].tolist() == [0, 0, 1, 1, 1, -1, 2]
        assert found.returns[:, column].tolist() == [1, 1, 2, 2, 2, 0, 1]
    assert np.ptp(found.y["x"][2:5, 2]) > 0.2, "the two phases of the cycle should both occur"
    assert_allclose(found.y["x"][[0, 6], [2, 2]], [0.6, 3.5])
    assert (found.label[:, [0, 1, 4]] == -1).all()
    assert (found.result == hj.RESULTS.outside_patch)[:, 0].all()
    assert (found.result == hj.RESULTS.no_transition)[:, 1].all()
    assert (found.result == hj.RESULTS.stopped)[:, 4].all()
    assert (found.result == hj.RESULTS.not_converged)[5, 2:4].all()
    assert ((found.result == hj.RESULTS.successful) == (found.label >= 0)).all()


def test_known_attractors_may_be_chaotic_and_a_grid_may_take_several_chunks():
    u = [0.3]
    for _ in range(1000):
        u.append(3.9 * u[-1] * (1 - u[-1]))
    chaos = {"x": 2 + np.array(u[100:]), "z": np.zeros(901)}
    found = cells((np.tile(XS, 4), ZS), attractors=[{"x": 3.5, "z": 0.0}, chaos])
    assert found.count == 2
    assert found.label[:, 3].tolist() == 4 * [-1, -1, -1, -1, -1, 1, 0]
    assert (found.result == hj.RESULTS.not_converged)[:5, 3].all()
    assert (found.result == hj.RESULTS.stopped)[:, 4].all()


def test_basins_can_be_compiled_and_batched():
    wells = hj.Atlas({"only": hj.Patch(lambda t, x, ridge: (x - ridge) * (1 - x**2))})
    section, xs = hj.Section.every(1.0), np.array([-2.0, -0.1, 0.1, 2.0])
    labels = lambda ridge: hj.basins(wells, section, lambda x: x, [xs], ridge).label
    assert jax.jit(jax.vmap(labels))(jnp.array([0.0, 0.5])).tolist() == [[0, 0, 1, 1], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"axes": XS}, ValueError, "list of vectors"),
        ({"axes": [XS, []]}, ValueError, "list of vectors"),
        ({"n": 1}, ValueError, "at least 2"),
        ({"attractors": []}, TypeError, "one or more"),
        ({"attractors": [jnp.ones(2)]}, ValueError, r"attractors\[0\] must be a state"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        cells(**options)
