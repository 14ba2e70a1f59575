"""Recognising events that pile up.

One recurring guard is watched, and the time between its firings is its cycle. Fast switching
has a short cycle that stays short. In Zeno behaviour the cycle keeps halving, or is zero.
Separately, a *cascade* of very many events at one instant counts as Zeno, whichever guards fire.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.layout import Vector
from ..stepping.clock import Clock

# More events at one instant than this, plus two for each component, are an endless cascade.
_CASCADE = 1000
# How many events a cascade may pass on its way to a patch with a Zeno transition. A recurring
# guard gets one turn of its cycle; a cascade's cycle is unknown, and is assumed to be no longer.
_CASCADE_GRACE = 32
# So many further events at that instant are allowed, for a Zeno transition to end the cascade: to
# reach the transition, and as many again for the events that follow.
_ESCAPE = 2 * _CASCADE_GRACE
# A cycle that grows by this factor is no longer converging, and the count begins again.
_SLOWDOWN = 100
# A cycle that vanishes after fewer halvings is a coincidence. One of length 0 needs twice as many.
_LEAST_HALVINGS = 4
# The time left until the limit is estimated as one cycle. If a halving takes more cycles than
# this, convergence is slow, and the estimate grows in proportion.
_SLOW_HALVING = 100
# The most events to wait for the watched guard to fire again, plus four for each component.
_MOST_PATIENCE = 256


class ZenoMonitor(NamedTuple):
    """The history of the watched guard.

    Attributes:
        key: the guard and its element. Another is watched if it stays away for more than
            `patience` events, which then doubles (as in Brent's cycle detection).
        absent: events since it fired.
        last, y: when and where it last fired.
        cycle: its cycle when that last halved.
        halvings, onset: how often the cycle has halved, and since when.
        firings: how often it has fired since the last halving.
        latest, cascade: the time of the last event of any guard, and how many were at that time.
        grace: -1, or once events have piled up, how many more may pass on the way to a patch
            with a Zeno transition.
    """

    key: Array
    patience: Array
    absent: Array
    last: Clock
    y: Vector
    cycle: Array
    halvings: Array
    onset: Clock
    firings: Array
    latest: Clock
    cascade: Array
    grace: Array

    @staticmethod
    def none(now: Clock, y: Vector) -> "ZenoMonitor":
        zero = jnp.int32(0)
        return ZenoMonitor(
            key=zero - 1,
            patience=zero,
            absent=zero,
            last=now,
            y=y,
            cycle=jnp.zeros_like(now.t),
            halvings=zero,
            onset=now,
            firings=zero,
            latest=now,
            cascade=zero,
            grace=zero - 1,
        )

    def forgotten(self) -> "ZenoMonitor":
        """The monitor after a Zeno transition. It keeps the count of events at this instant, so
        that a transition which leads straight back to the pile-up is not taken for ever.
        """
        return ZenoMonitor.none(self.latest, self.y)._replace(cascade=self.cascade)

    @property
    def is_converging(self) -> Array:
        return self.halvings >= _LEAST_HALVINGS

    def endless(self, components: int) -> Array:
        """Whether a cascade has gone on for so long that no Zeno transition is ending it."""
        return self.cascade > _CASCADE + 2 * components + _ESCAPE

    @jax.jit
    def after_event(
        self,
        key: Array,
        now: Clock,
        y: Vector,
        precision: Array,
        resolution: Array,
        components: int,
    ) -> "ZenoMonitor":
        """The monitor after the guard element `key` has fired.

        `precision` is how closely rounding lets this event be timed, and `resolution` the
        fraction of the time since `onset` below which the time left to the limit counts as zero.
        """
        recurs = key == self.key
        absent = self.absent + 1
        recurred, converged = self._recurring(now, y, precision, resolution)
        replaced = self._watching(key, now, y, components)
        other = select(absent > self.patience, replaced, self._replace(absent=absent))

        cascade = jnp.where(now.since(self.latest) > 0, 0, self.cascade + 1)
        piled = (recurs & converged) | (cascade > _CASCADE + 2 * components)
        grace = jnp.where(piled, jnp.where(recurs, self.absent, _CASCADE_GRACE), -1)
        grace = jnp.where(self.grace > 0, self.grace - 1, grace)
        return select(recurs, recurred, other)._replace(latest=now, cascade=cascade, grace=grace)

    def _recurring(
        self, now: Clock, y: Vector, precision: Array, resolution: Array
    ) -> tuple["ZenoMonitor", Array]:
        """The history if the watched guard has fired again, and whether it has met its limit."""
        gap = now.since(self.last)
        halved = (gap > 0) & (gap <= 0.5 * self.cycle)
        slowed = gap > _SLOWDOWN * self.cycle
        new = self._seen(now, y)._replace(
            cycle=jnp.where(halved | slowed, gap, self.cycle),
            halvings=jnp.where(slowed, 0, self.halvings + halved),
            onset=select(slowed, self.last, self.onset),
            firings=jnp.where(halved | slowed, 0, self.firings + 1),
        )
        time_left = gap * jnp.maximum(self.firings.astype(gap.dtype) / _SLOW_HALVING, 1)
        vanishing = (halved & (time_left <= resolution * now.since(new.onset))) | (gap <= precision)
        converged = vanishing & (new.halvings >= jnp.where(gap > 0, 1, 2) * _LEAST_HALVINGS)
        repeats_exactly = (gap == 0) & (y == self.y).all()
        return new, converged | repeats_exactly

    def _watching(self, key: Array, now: Clock, y: Vector, components: int) -> "ZenoMonitor":
        """The history if the guard that has just fired is watched from now on."""
        return self._seen(now, y)._replace(
            key=key,
            patience=jnp.minimum(2 * self.patience + 1, _MOST_PATIENCE + 4 * components),
            cycle=jnp.zeros_like(self.cycle),
            halvings=jnp.zeros_like(self.halvings),
        )

    def _seen(self, now: Clock, y: Vector) -> "ZenoMonitor":
        return self._replace(absent=jnp.zeros_like(self.absent), last=now, y=y)
