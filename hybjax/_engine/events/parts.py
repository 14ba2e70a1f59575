"""The events of a system of parts. With any other atlas these functions change nothing.

An event begins an epoch for its own part alone. To the others its reset is a jump of their input,
and so may carry a trigger across its zero. At one instant the guards fire in three *ranks*, and
within a rank in the order of their numbers:

    1. those of the part that has just fired, which so ends its own cascade
    2. those whose own time has come
    3. those that another part's reset has *set off*

The time of the last moves with that of the reset, whatever has fired in between.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.lockstep import select
from ..model.atlas import TracedAtlas
from ..model.layout import Vector
from ..model.system import lookup
from ..stepping.clock import Clock
from .zeno import ZenoMonitor

# A component's cause, unless that is a part's reset: it is not due, or is so of its own accord.
_NOT_DUE = -2
_ITSELF = -1


class PartsState(NamedTuple):
    """Attributes:
    last: the part that had the latest event at this instant, or -1.
    causes: by component, the part that has set it off, or one of the constants above.
    monitors: one for each part. They share one `y`, in which each has its part's elements.
    """

    last: Array
    causes: Array
    monitors: ZenoMonitor

    @staticmethod
    def none(atlas: TracedAtlas, now: Clock, y: Vector) -> "PartsState | None":
        if atlas.parts is None:
            return None
        shape = atlas.parts.first_patch.shape
        monitors = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), ZenoMonitor.none(now, now.t))
        causes = jnp.full(atlas.codes.shape[1], _NOT_DUE, jnp.int32)
        return PartsState(jnp.int32(-1), causes, monitors._replace(y=y))

    def bystanders(self, atlas: TracedAtlas) -> Array:
        """The components of the parts that the latest event did not belong to."""
        assert atlas.parts is not None
        owners = atlas.parts.of_component
        return (self.last >= 0) & (owners >= 0) & (owners != self.last)

    def noting(self, atlas: TracedAtlas, due: Array, located: Array) -> "PartsState":
        """With the cause of each component that has become due."""
        first_seen = jnp.where(self.bystanders(atlas) & ~located, self.last, _ITSELF)
        causes = jnp.where(self.causes == _NOT_DUE, first_seen, self.causes)
        return self._replace(causes=jnp.where(due, causes, _NOT_DUE))

    def first_rank(self, atlas: TracedAtlas, due: Array, located: Array) -> Array:
        """Those that are due, less the parts that have to wait.

        One that a switch has set off has the time of whatever went before, and so cannot wait.
        """
        assert atlas.parts is not None
        owners = atlas.parts.of_component
        is_own = self.causes == _ITSELF
        rank = jnp.where((owners == self.last) | (is_own & ~located), 1, jnp.where(is_own, 2, 3))
        least = jnp.where(due & (owners >= 0), rank, 3).min()
        goes = atlas.any_by_part(due & (rank == least), owners)
        return due & ((owners < 0) | goes[np.maximum(owners, 0)])

    def cause(self, fired: Array) -> Array:
        """The part that has set these components off, or a negative number."""
        return jnp.where(fired, self.causes, _NOT_DUE).max()

    def monitor(
        self, atlas: TracedAtlas, part: Array, latest: ZenoMonitor, fired: Array, y: Vector
    ) -> ZenoMonitor:
        """That of the part which fires. A cascade is counted over all parts, as in `latest`.

        An event that is set off twice in one state has not repeated itself, so its `y` then
        differs.
        """
        assert atlas.parts is not None
        own = jax.tree.map(lambda x: lookup(x, part), self.monitors._replace(y=None))
        before = jnp.where(atlas.parts.of_element == part, self.monitors.y, y)
        before = jnp.where(self.cause(fired) >= 0, 2 * abs(y) + 1, before)
        return own._replace(y=before, latest=latest.latest, cascade=latest.cascade)

    def after_event(
        self, atlas: TracedAtlas, part: Array, patches: Array, own: ZenoMonitor, escaped: Array
    ) -> tuple["PartsState", ZenoMonitor]:
        """With the part's new monitor, which is returned too. `escaped` marks a Zeno transition.

        A sensor's events pile up with those of a ball that it watches. So a part with no Zeno
        transition waits for one whose events pile up too, and begins anew once that has escaped.
        """
        assert atlas.parts is not None
        old = self.monitors._replace(y=None)
        can_escape = lookup(atlas.zeno_guard, patches) >= 0
        leads = can_escape & old.is_converging & (old.last.t >= own.onset.t)
        waits = leads.any() & ~lookup(can_escape, part) & ~own.endless(len(self.causes))
        own = own._replace(grace=jnp.where(waits, -1, own.grace))

        old = old._replace(halvings=jnp.where(escaped & ~can_escape, 0, old.halvings))
        is_part = np.arange(len(patches), dtype=np.int32) == part
        new = jax.tree.map(lambda a, b: jnp.where(is_part, a, b), own._replace(y=None), old)
        y = jnp.where(atlas.parts.of_element == part, own.y, self.monitors.y)
        return self._replace(last=part, monitors=new._replace(y=y)), own

    def after_firing(self, new: "PartsState", is_event: Array, fired: Array) -> "PartsState":
        return select(is_event, new, self)._replace(causes=jnp.where(fired, _NOT_DUE, self.causes))
