"""What step-size control carries from one attempt, and from one epoch, to the next."""

import jax.numpy as jnp
import pytest

from hybjax._engine.stepping.step_size import EpochAge, StepSize

SIZE = StepSize(*map(jnp.array, (8.0, 3.0, 5, 4.0, [0.0, 0.5, 0.0])), (), jnp.ones(2), None)


def test_a_step_is_retaken_under_a_cap_and_counts_as_failed():
    retaken = SIZE.retaking(jnp.array(True), 0.25)
    assert (retaken.cap, retaken.failures) == (0.25, 6)
    kept = SIZE.retaking(jnp.array(False), 0.25)
    assert (kept.cap, kept.failures) == (3, 5)


def test_a_step_is_bounded_by_an_age_that_is_resolved():
    assert EpochAge(1e-3, 1e-16).bounded(1e9) == 10
    assert EpochAge(0.0, 1e-16).bounded(1e9) == 1e9


@pytest.mark.parametrize(("age", "learnt"), [(10.0, 4.0), (1.0, 2.0), (0.1, 1.0), (0.0, 0.0)])
def test_a_patch_learns_its_first_step_from_its_last_epoch(age, learnt):
    new = SIZE.for_next_patch(EpochAge(age, 1e-16), source=0, to=1)
    assert new.first_steps.tolist() == [learnt, 0.5, 0] and new.dt == 0.5
    assert (new.cap, new.failures, new.first) == (jnp.inf, 0, 0) and not new.tangent.any()


def test_a_new_patch_starts_with_the_last_proposal():
    assert SIZE.for_next_patch(EpochAge(1.0, 1e-16), source=0, to=2).dt == 8
