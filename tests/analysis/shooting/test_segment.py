import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from hybjax._analysis.shooting.floquet import node_map
from hybjax._analysis.shooting.mesh import MIDWAY, SECTION
from hybjax._analysis.shooting.segment import epoch_starts


@pytest.mark.parametrize(
    "endings, first, earlier",
    [
        ([MIDWAY, 0, MIDWAY, 1], [0, 0, 2, 2], [0, 0, 0, 0]),
        ([MIDWAY, 0, MIDWAY, SECTION], [2, 2, 2, 2], [1, 1, 0, 0]),
        ([MIDWAY, MIDWAY, MIDWAY, SECTION], [0, 0, 0, 0], [0, 0, 0, 0]),
    ],
)
def test_an_epoch_that_holds_the_section_began_a_period_earlier(endings, first, earlier):
    assert [x.tolist() for x in epoch_starts(jnp.array(endings))] == [first, earlier]


def test_a_segment_ahead_meets_its_event_sooner_and_leaves_it_in_the_same_state():
    """x' = 2 up to a wall, where x is halved. The columns are t, age, x, entry and duration."""
    after = [0, 0, 0.5, 0, 1]
    condition = [0, 0, -1, 0, -2]
    found = node_map(jnp.array([after, condition]), jnp.array(0), jnp.array(True))
    assert_allclose(found, [[1, 0, -0.5, 0], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
