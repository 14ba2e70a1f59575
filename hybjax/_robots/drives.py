"""The forces that act in the joints: springs, dampers and actuators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .frames import by_dof, pick, quaternions, scalars
from .model import Numbers
from .spatial import library


@jax.custom_jvp
def _saturate(x: Any, low: Any, high: Any) -> Any:
    """`jnp.clip`, in which the engine finds no switch. Like the kinks of a network, those of a
    dozen motors are cheaper left to step-size control.
    """
    return jnp.clip(x, low, high)


@_saturate.defjvp
def _saturate_jvp(primals: tuple, tangents: tuple) -> tuple:
    x, low, high = primals
    change, of_low, of_high = tangents
    return _saturate(*primals), jnp.where(x < low, of_low, jnp.where(x > high, of_high, change))


def _within(x: Any, ranges: Any, applies: Any) -> Any:
    if not applies.any():
        return x
    xp = library(x, ranges)
    low, high = ranges.T
    return xp.where(applies, np.clip(x, low, high) if xp is np else _saturate(x, low, high), x)


def passive_force(m: Numbers, q: Any, v: Any) -> Any:
    force = -m.dof_damping * v
    if m.any("jnt_stiffness"):
        stretch = scalars(m, q - m.qpos_spring)
        if m.ball_places.size:
            turn = quaternions(m, m.qpos_spring).inverse() @ quaternions(m, q)
            stretch = stretch + by_dof(m, turn.rotation_vector())
        force = force - pick(m.jnt_stiffness, m.dof_jntid) * stretch
    if m.any("tendon_stiffness", "tendon_damping"):
        length = m.tendon_rows @ scalars(m, q)
        stretch = length - _within(length, m.tendon_lengthspring, np.ones(len(length), bool))
        tension = m.tendon_stiffness * stretch + m.tendon_damping * (m.tendon_rows @ v)
        force = force - tension @ m.tendon_rows
    if m.any("actuator_damping"):
        force = force - (m.actuator_damping * (moments(m) @ v)) @ moments(m)
    return force


def moments(m: Numbers) -> Any:
    """For each actuator, the generalised force of one unit of its own."""
    return (m.actuator_gear[:, :, None] * m.actuator_rows).sum(1)


def actuator_force(m: Numbers, q: Any, v: Any, ctrl: Any, compensation: Any) -> Any:
    """With the `compensation` of gravity, which some joints' ranges of force apply to."""
    arms = moments(m)
    position = scalars(m, q)
    if m.ball_places.size and m.actuator_rows[:, :, m.dof_scalar == len(q)].any():
        position = position + by_dof(m, quaternions(m, q).rotation_vector())
    length = m.actuator_has_length * (arms @ position)
    speed = arms @ v

    def affine(parameters: Any, terms: Any) -> Any:
        constant, by_length, by_speed = (parameters[:, :3] * terms).T
        return constant + by_length * length + by_speed * speed

    ctrl = _within(ctrl, m.actuator_ctrlrange, m.actuator_ctrllimited)
    force = affine(m.actuator_gainprm, m.gain_terms) * ctrl + affine(
        m.actuator_biasprm, m.bias_terms
    )
    force = m.actuator_is_on * _within(force, m.actuator_forcerange, m.actuator_forcelimited)
    by_motors = m.dof_compensates * compensation
    ranges = pick(m.jnt_actfrcrange, m.dof_jntid)
    return _within(force @ arms + by_motors, ranges, m.dof_is_limited) + (compensation - by_motors)
