"""Each rule of a guard's state machine, by the numbered rules of docs/events.md."""

import functools
import operator

import jax.numpy as jnp
import pytest

from hybjax._engine.events import guards
from hybjax._engine.events.detect import apply_rules, with_flips
from hybjax._engine.events.reading import curves_back_inside, heading_of
from hybjax._engine.events.start import first_guards
from hybjax._engine.model.guards import TRIGGER, Kind
from tests.engine.events.readings import BAND, WIDE, reading, sighting

BOUNDARY = Kind.BOUNDARY
MARGIN = Kind.BOUNDARY | Kind.IN_GUARD


def test_every_kind_has_a_rule_or_qualifies_one_that_has():
    ruled = functools.reduce(operator.or_, (rule.kinds for rule in guards.RULES))
    assert ~ruled == Kind.SECTION | Kind.IN_FIELD | Kind.IN_GUARD | Kind.TABLE


def test_a_heading_has_to_last():
    assert heading_of(jnp.array([1, -1, 1, 0]), jnp.array([2, -2, -1, 1])).tolist() == [1, -1, 0, 0]


@pytest.mark.parametrize(
    ("value", "rate", "bend", "expected"),
    [(-0.5, 0, 1, True), (-2, 0, 1, False), (-0.5, 0, -1, False), (-0.5, 2, 1, False)],
    ids=["tangent", "too far", "outwards", "transversal"],
)
def test_curves_back_inside(value, rate, bend, expected):
    assert curves_back_inside(value, rate, rate + bend * 0.01, dt=0.01, drift=1.0) == expected


@pytest.mark.parametrize(
    ("value", "rate", "state", "expected"),
    [
        (0.5, 1, dict(arrived=True, crossed=True), True),
        (BAND / 2, -1, dict(arrived=True), True),
        (-BAND / 2, 1, dict(arrived=True, side=-1.0), True),
        (2 * BAND, -1, dict(arrived=True), False),
        (0, 1, dict(arrived=True), False),
        (0, -1, dict(arrived=True, slack=WIDE), False),
        (0, -1, dict(crossed=True), False),
    ],
    ids=["root", "at zero", "from below", "inside", "rising", "not armed", "after a jump"],
)
def test_reached(value, rate, state, expected):
    assert sighting(reading(TRIGGER, value, rate), **state).reached == expected


def test_a_residual_is_set_on_arrival_and_widens_the_bands_until_the_next():
    read = reading([BOUNDARY] * 2, 1e-6, -1)
    assert sighting(read, True, crossed=[True, False], residual=1.0).residual.tolist() == [2e-6, 0]
    assert not sighting(read, True, crossed=True, discontinuous=True).residual.any()
    later = sighting(read, residual=[2e-6, 0])
    assert later.band.tolist() == [2e-6, BAND] and later.wide_band.tolist() == [2e-6, WIDE]


def test_leaves_patch():
    """On it and heading out, in or nowhere; just inside; within the wide band; and beyond."""
    values, rates = [0, 0, 0, 2 * BAND, -WIDE / 2, -2 * WIDE], [-1, 1, 0, -1, 1, 1]
    seen = sighting(reading([BOUNDARY] * 6, values, rates))
    assert guards.leaves_patch(seen).tolist() == [True, False, False, False, False, True]
    assert guards.leaves_patch(sighting(reading(BOUNDARY, 1.0, 1), True, crossed=True))


def test_crosses():
    read = reading([Kind.DOWN, Kind.UP, TRIGGER])
    crosses = lambda **state: guards.crosses(sighting(read, True, crossed=True, **state)).tolist()
    assert crosses() == [True, False, True]
    assert crosses(side=-1.0) == [False, True, True]
    assert not any(crosses(where=False) + crosses(slack=WIDE) + crosses(ignores=True))


def test_a_timer_expires_anywhere_but_a_clock_ticks_only_on_arrival():
    read = reading([Kind.TIMER] * 3, [1.0, BAND, -1.0])
    assert guards.has_expired(sighting(read)).tolist() == [False, True, True]
    assert guards.ticks(sighting(read, arrived=True)).tolist() == [False, True, True]
    assert not guards.ticks(sighting(read)).any()


def test_only_crossings_and_ticks_latch_and_they_stay_due_until_they_fire():
    kinds = [BOUNDARY, Kind.DOWN, Kind.CLOCK, Kind.TIMER, Kind.SCHEDULED, 0]
    state, due = apply_rules(sighting(reading(kinds, 0.0, -1), arrived=True))
    assert due.tolist() == [True] * 5 + [False]
    assert state.pending.tolist() == [False, True, True, False, False, False]
    _, due = apply_rules(sighting(reading(kinds, 1.0, 1), pending=state.pending))
    assert due.tolist() == state.pending.tolist()


def test_after_jump():
    old = sighting(reading([TRIGGER] * 3), pending=True, residual=1.0).old
    new = guards.after_jump(old, jnp.array([True, False, False]), jnp.array([False, True, False]))
    assert new.pending.tolist() == [False, False, True] and new.residual.tolist() == [1, 0, 1]


def test_side_of():
    others = sighting(reading([BOUNDARY, Kind.TIMER], -1.0))
    assert guards.side_of(others).tolist() == [1, 0]
    read = reading([TRIGGER] * 4, [-1.0, 0, 0, 0], [1, -1, 0, 0])
    assert guards.side_of(sighting(read, side=[1, 1, -1, 0])).tolist() == [-1, -1, -1, 1]
    assert guards.side_of(sighting(reading(TRIGGER, 1e-6, 1), True, crossed=True)) == -1


def test_slack_of():
    """Inside; on it and heading in; just beyond and heading in; and at rest on it."""
    seen = sighting(reading([BOUNDARY] * 4, [1.0, 0, -BAND, 0], [-1, 1, 1, 0]))
    assert guards.slack_of(seen, 1.0).tolist() == pytest.approx([0, 0, 2 * BAND, WIDE], abs=0)
    assert guards.slack_of(sighting(reading(TRIGGER, -1.0)), -1.0) == 0


def test_still_ignored():
    read = reading([TRIGGER | Kind.SECTION, MARGIN], 1.0)
    ignored = lambda **state: guards.still_ignored(sighting(read, ignores=True, **state))[0]
    assert ignored() and ignored(arrived=True, crossed=[False, True])
    assert not ignored(arrived=True) and not ignored(arrived=True, crossed=True)


def test_is_located():
    """At a root; put far beyond by a reset; with a rate that may be rounding; and at rest."""
    read = reading([BOUNDARY] * 4, [0, -1.0, 0, 0], [-1, -1, -1e-20, 0], heading=[-1, -1, 0, 0])
    located = lambda **state: guards.is_located(sighting(read, **state), False).tolist()
    assert located() == [True, False, False, False]
    assert located(arrived=True, crossed=True) == [True, True, True, False]
    assert all(located(arrived=True, crossed=True, discontinuous=True))


def test_has_jumped():
    read = reading([TRIGGER] * 5, [-1.0, 1.0, 0, 0, 0], [0, 0, 0, 0, -1])
    seen = sighting(read, slack=[0, 0, 0, WIDE, 0])
    assert guards.has_jumped(seen).tolist() == [True, False, True, False, False]


@pytest.mark.parametrize("margin", [1.0, -1.0], ids=["all have flipped", "one is left"])
def test_a_trigger_that_jumps_fires_once_no_more_switches_are_due(margin):
    seen = sighting(reading([Kind.DOWN, Kind.UP, MARGIN], [-1.0, -1.0, margin]))
    state, due = with_flips(seen, *apply_rules(seen), jnp.array(True), seen.where_holds)
    assert due.tolist() == [margin > 0, False, margin < 0]
    assert state.side[:2].tolist() == [-margin] * 2 and state.pending[0] == (margin > 0)


def test_a_boundary_that_is_reached_with_a_switch_stays_armed():
    seen = sighting(reading([BOUNDARY, MARGIN], 0.0, -1), arrived=True)
    state, due = apply_rules(seen)
    assert state.slack[0] > 0
    assert with_flips(seen, state, due, jnp.array(False), seen.where_holds)[0].slack[0] == 0


def test_what_counts_as_on_its_zero_at_the_start():
    section = TRIGGER | Kind.SECTION
    read = reading([TRIGGER, BOUNDARY, section, section], [0, -1.0, 1.0, 1.0], [2, 0, -1, 1])
    plain, guess = (first_guards(sighting(read).old, read, 0.25, x) for x in (False, True))
    assert plain.residual[:2].tolist() == [WIDE + 0.5, 0] and plain.ignores_crossing is None
    assert guess.residual[1] == WIDE + 2
    assert guess.ignores_crossing.tolist() == [False, False, True, False]
