"""Readings and states of guards, made by hand. Each argument is one value or a list of them."""

import jax.numpy as jnp
import numpy as np

from hybjax._engine.events.choice import Choice
from hybjax._engine.events.guards import Sighting
from hybjax._engine.events.reading import Reading
from hybjax._engine.events.state import GuardState
from hybjax._engine.model.guards import KIND_BITS

BAND, WIDE = 1e-12, 1e-9


def reading(kinds, value=0.0, rate=0.0, heading=None, in_time=False):
    """Each component is a guard of its own. By default its rate is clear of rounding."""
    codes = jnp.array([i << KIND_BITS | kind for i, kind in enumerate(np.atleast_1d(kinds))])
    each = lambda x: jnp.broadcast_to(jnp.asarray(x), codes.shape)
    no = jnp.array(False)
    return Reading(
        f=None,
        value=each(value),
        rate=each(rate),
        codes=codes,
        band=each(BAND),
        wide_band=each(WIDE),
        heading=each(np.sign(rate) if heading is None else heading),
        by_tolerance=each(WIDE),
        in_time=each(in_time),
        in_chart=~no,
        at_end=no,
        near_end=no,
    )


def sighting(read, arrived=False, where=True, discontinuous=False, ignores=None, **old):
    """By default each guard is armed, on its positive side."""
    each = lambda x: jnp.broadcast_to(jnp.asarray(x), read.codes.shape)
    old = dict(side=1.0, slack=0.0, residual=0.0, pending=False, crossed=False) | old
    state = GuardState(
        **{name: each(x) for name, x in old.items()},
        discontinuous=jnp.array(discontinuous),
        ignores_crossing=None if ignores is None else each(ignores),
    )
    return Sighting(state, read, jnp.array(arrived), each(where))


def firing(fired, early=False):
    """The choice of these components, which are at their roots."""
    fired = jnp.array(fired)
    root = jnp.argmax(jnp.append(fired, True))
    return Choice(fired.any(), root, fired, fired, root, jnp.array(early))
