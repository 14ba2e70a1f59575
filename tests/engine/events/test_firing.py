"""The rules by which a guard is chosen and fired."""

import jax.numpy as jnp
import pytest

from hybjax._engine.events import flips
from hybjax._engine.events.choice import flips_ahead
from hybjax._engine.events.detect import Due
from hybjax._engine.events.jump import Effects
from hybjax._engine.events.state import Flips
from hybjax._engine.events.timing import exact_time
from hybjax._engine.model.atlas import FLIP, OBSERVE, STOP, STUCK
from hybjax._engine.model.guards import Kind
from hybjax._engine.stepping.clock import Clock
from tests.engine.events.readings import BAND, firing, reading

IN_FIELD = Kind.BOUNDARY | Kind.IN_FIELD
NOW, LATER = Clock.at(jnp.array(1.0)), Clock.at(jnp.array(1.5))


@pytest.mark.parametrize(
    ("to", "expected"),
    [
        (2, (1, 1, 1)),
        (STOP, (1, 1, 0)),
        (OBSERVE, (1, 0, 0)),
        (FLIP, (0, 0, 0)),
        (STUCK, (0, 0, 0)),
    ],
)
def test_the_effects_of_an_action(to, expected):
    assert Effects.of(jnp.array(to), jnp.array(True)) == expected
    assert not any(Effects.of(jnp.array(to), jnp.array(False)))


@pytest.mark.parametrize(
    ("in_time", "discontinuous", "goes_first"),
    [
        ([False, False], False, False),
        ([True, False], False, True),
        ([False, True], False, True),
        ([False, True], True, False),
    ],
    ids=["both in the state", "event in time", "switch in time", "event has jumped"],
)
def test_flips_ahead(in_time, discontinuous, goes_first):
    read, both = reading([Kind.BOUNDARY, IN_FIELD], in_time=in_time), jnp.ones(2, bool)
    ahead = flips_ahead(read, Due(both, both), read.of_guard(0), jnp.array(discontinuous))
    assert ahead.tolist() == [False, goes_first]


def test_only_a_known_time_is_made_exact_and_within_its_bounds():
    at = lambda kind, *bounds: exact_time(NOW, reading(kind, BAND), firing([True]), *bounds).t
    assert at(Kind.CLOCK, 0, 2) == at(Kind.SCHEDULED, 0, 2) == 1 + BAND
    assert at(Kind.CLOCK, 0, 1) == at(Kind.TIMER, 0, 2) == 1


def test_flips_are_counted_within_one_instant():
    args = reading(IN_FIELD), firing([True])
    twice = flips.after_flip(flips.after_flip(Flips.none(NOW), NOW, *args), NOW, *args)
    assert twice.repeats == 2 and flips.after_flip(twice, LATER, *args).repeats == 0


def test_an_early_flip_counts_once_in_derivatives():
    read, choice = reading([IN_FIELD] * 2, in_time=[True, False]), firing([True, False], early=True)
    early = flips.after_flip(Flips.none(NOW), NOW, read, choice)
    begun = flips.after_event(early, jnp.array(True))
    assert flips.is_counted(begun.at(NOW), read, choice)
    assert not flips.is_counted(flips.after_event(early, jnp.array(False)), read, choice)
    assert not flips.is_counted(begun, read, firing([False, True]))
    assert not flips.is_counted(begun.at(LATER), read, choice)


def test_a_choice_with_no_root():
    none, values = firing([False, False]), jnp.array([3.0, 4.0])
    assert not none.has_root and none.at_root(values) == 0
    assert firing([False, True]).at_root(values) == 4
