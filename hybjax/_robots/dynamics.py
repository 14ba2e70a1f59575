"""The equations of motion of a tree of rigid bodies.

The mass matrix comes from composite bodies, and the other forces from Newton and Euler's recursion.
In the world's axes each pass along the tree is a sum: over the joints that move a body, or over the
bodies that a joint moves. `Numbers.moves` says which those are.
"""

from typing import Any, NamedTuple

import numpy as np

from .drives import moments
from .frames import Frames, unit_pose
from .model import Numbers
from .spatial import Inertia, Spatial, Vector, library, stacked, summed


class Motion(NamedTuple):
    """Each body's velocity, and its acceleration if `v` stays as it is."""

    velocity: Spatial
    acceleration: Spatial


def inertias(m: Numbers, at: Frames) -> Inertia:
    centres = at.bodies @ unit_pose(m.body_ipos, m.body_iquat)
    return Inertia.of(m.body_mass, Vector(*m.body_inertia.T), centres)


def mass_matrix(m: Numbers, at: Frames, inertia: Inertia) -> Any:
    momenta = summed(inertia, m.moves.T).momentum(at.axes)
    half = (stacked(at.axes).T @ stacked(momenta)) * m.dof_supports
    mass = half + half.T + library(m.dof_armature).diag(m.dof_armature)
    if m.any("tendon_armature"):
        mass = mass + (m.tendon_rows.T * m.tendon_armature[None]) @ m.tendon_rows
    if m.any("actuator_armature"):
        mass = mass + (moments(m).T * m.actuator_armature[None]) @ moments(m)
    return mass


def motion(m: Numbers, at: Frames, v: Any) -> Motion:
    twists = at.axes * v
    changes = summed(twists, m.dof_carries).carrying_twist(twists)
    return Motion(*summed((twists, changes), m.moves))


def _on_joints(m: Numbers, at: Frames, wrenches: Spatial) -> Any:
    return at.axes.dot(summed(wrenches, m.moves.T))


def _weights(m: Numbers, inertia: Inertia) -> Spatial:
    gravity = Vector(*m.gravity)
    force = Vector(*(inertia.mass * part for part in m.gravity))
    return Spatial(inertia.first.cross(gravity), force)


def bias_force(m: Numbers, at: Frames, inertia: Inertia, moving: Motion) -> Any:
    """That of gravity and of inertia, with the sign of a force that is applied."""
    turning = moving.velocity.carrying_wrench(inertia.momentum(moving.velocity))
    return _on_joints(m, at, _weights(m, inertia) - inertia.momentum(moving.acceleration) - turning)


def compensation(m: Numbers, at: Frames, inertia: Inertia) -> Any:
    """The force that cancels a share of each body's weight, which is MuJoCo's `gravcomp`."""
    if not m.any("body_gravcomp"):
        return np.zeros(len(m.moves), m.dtype)
    return _on_joints(m, at, _weights(m, inertia) * -m.body_gravcomp)
