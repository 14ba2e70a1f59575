"""The state of step-size control, and what becomes of it from one epoch to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..model.layout import Vector
from .hidden_jumps import Recent

# An epoch's first step is cut to twice the duration of its patch's last epoch, but to no less than
# this share of what the controller proposed.
_LEAST_FIRST_STEP = 0.25
# `bounded` limits a step to so many times the epoch's age. `events.reading` looks `√eps` of such a
# step ahead, which in float64 is still short beside the epoch.
_MOST_AGES = 1e4


class EpochAge(NamedTuple):
    """How long the epoch has lasted, and the shortest time that the clock resolves."""

    age: Array
    resolution: Array

    def bounded(self, dt: Array) -> Array:
        """`dt`, limited in proportion to the age. At rest the steps have no error, so they grow
        without limit and say nothing of the system's time scale.
        """
        return jnp.where(self.age > self.resolution, jnp.minimum(dt, _MOST_AGES * self.age), dt)


class StepSize(NamedTuple):
    """The next step is as long as `dt` and `cap` allow.

    Attributes:
        dt: what the controller proposes.
        cap: a further limit, set when the event search or the chart refuses a step, or to aim a
            step at a root.
        failures: failed attempts since the last real progress.
        first: the proposal after this epoch's first step, or 0.
        first_steps: by patch, the first step for its next epoch, learnt from its last one, or 0.
        control: the controller's own state.
        tangent: under differentiation, the tangent whose error the steps control too.
        recent: under differentiation, what the test for hidden jumps knows of the last steps.
    """

    dt: Array
    cap: Array
    failures: Array
    first: Array
    first_steps: Array
    control: PyTree
    tangent: Vector | None
    recent: Recent | None

    def without_cap(self) -> "StepSize":
        return self._replace(cap=jnp.full_like(self.cap, jnp.inf), failures=jnp.int32(0))

    def retaking(self, wanted: Array, dt: Array) -> "StepSize":
        """If `wanted`, the last step counts as failed, and is taken again at this length."""
        return self._replace(cap=jnp.where(wanted, dt, self.cap), failures=self.failures + wanted)

    def for_new_epoch(self) -> "StepSize":
        """Forgets all that belongs to the epoch that has ended, but for the proposal."""
        return self.without_cap()._replace(
            first=jnp.zeros_like(self.first),
            tangent=jax.tree.map(jnp.zeros_like, self.tangent),
        )

    def for_next_patch(self, ended: EpochAge, source: Array, to: Array) -> "StepSize":
        """`for_new_epoch`, with the first step that the patch `to` remembers, if it has one.

        The patch `source` remembers one from the epoch that has `ended`.
        """
        patches = np.arange(len(self.first_steps), dtype=np.int32)
        proposed = ended.bounded(jnp.where(self.first > 0, self.first, self.dt))
        learnt = jnp.clip(2 * ended.age, _LEAST_FIRST_STEP * proposed, proposed)
        first_steps = jnp.where((patches == source) & (ended.age > 0), learnt, self.first_steps)
        remembered = jnp.where(patches == to, first_steps, 0).sum()
        dt = jnp.where(remembered > 0, remembered, ended.bounded(self.dt))
        return self.for_new_epoch()._replace(dt=dt, first_steps=first_steps)
