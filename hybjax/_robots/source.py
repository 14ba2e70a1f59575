"""A robot as a source of equations for `_mechanics`.

Each stage is a subroutine of just what it depends on, so that a run computes it once at a point.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._atlas.checks import unknown_name
from .._compile import subroutine
from .._engine import calls
from .._mechanics.forces import IN_FORCE, ForceCall
from .._mechanics.kinematics import joint_rest_speed
from .._mechanics.report import like_gaps
from .._mechanics.source import Applied, Coefficient, EquationSource, FreeMotion
from .._mechanics.state import Coordinates, Form, MechanismState, Slots, shapes
from .._numerics.basis import Contacts, Mask, Response, Rows
from .._numerics.derivatives import frozen
from .._numerics.elimination import Inverted
from .._numerics.tolerances import precision, rounding, tolerance
from . import contacts, drives, dynamics
from .frames import Frames, frames, normalised, pick, q_rate, scalars, with_last
from .model import VARIABLE, Model, Numbers
from .rows import Near, Rowed, row_accelerations, rows_of
from .shapes import PointKind
from .spatial import Vector, take

# With these among the `values`, a robot that moves in one plane may no longer do so.
_TILTING = {"body_quat"}
# A contact that has no slot may sink by so many tolerances of the robot's size.
_ALLOWANCE = 16

_frames = subroutine(frames)
_all_gaps = subroutine(lambda m, at, q: contacts.all_gaps(m, at, q)[0])
_rows = subroutine(rows_of)


@subroutine
def _mass(m: Numbers, at: Frames) -> Array:
    return dynamics.mass_matrix(m, at, dynamics.inertias(m, at))


@subroutine
def _unforced(m: Numbers, at: Frames, q: Array, v: Array, near: Near) -> tuple[Coordinates, Rows]:
    """The forces that the user has no part in, and `γ'` if `v` stays as it is."""
    moving = dynamics.motion(m, at, v)
    bias = dynamics.bias_force(m, at, dynamics.inertias(m, at), moving)
    return bias + drives.passive_force(m, q, v), row_accelerations(m, at, moving, q, v, near)


@subroutine
def _choose_slots(m: Numbers, q: Array, count: int) -> Slots:
    """The contacts that touch. If there are too many, the first points of each pair go first."""
    gaps, features = contacts.all_gaps(m, _frames(m, q), q)
    none = len(gaps) - 1
    size = 1 + abs(q).max()
    order = np.argsort(np.pad(m.point_rank, (0, len(gaps) - len(m.point_rank))), kind="stable")
    is_near = pick(gaps, order) <= math.sqrt(precision(q)) * size
    places = jnp.where(is_near, jnp.cumsum(is_near, dtype=jnp.int32) - 1, count)
    chosen = jnp.full(count, none, jnp.int32).at[places].set(order.astype(np.int32), mode="drop")
    is_crowded = is_near.sum() > count
    allowance = jnp.maximum(-gaps.min(), 0) + _ALLOWANCE * tolerance(q) * size
    return Slots(chosen, take(features, chosen), is_crowded, jnp.where(is_crowded, allowance, 0))


class _Dry(NamedTuple):
    """The joints and tendons that have dry friction: their rows, its limits, and their names."""

    rows: Any
    limits: Any
    names: list[str]


def _dry(m: Numbers) -> _Dry:
    """If `values` gives the limits, any of them may be nonzero."""
    fields = "dof_frictionloss", "tendon_frictionloss"
    has = [
        np.ones(len(getattr(m, x)), bool) if x in m.values else getattr(m, x) > 0 for x in fields
    ]
    own = np.flatnonzero(np.concatenate(has))
    rows = np.vstack([np.eye(len(m.moves), dtype=m.dtype), m.tendon_rows])[own]
    limits = jnp.concatenate([jnp.asarray(getattr(m, x)) for x in fields])[own]
    return _Dry(rows, limits, np.append(m.joint_names[m.dof_jntid], m.tendon_names)[own].tolist())


class Articulated(EquationSource):
    """The arguments of `robot`. Its states' `stuck` is 0 for a dry joint that is at rest, and else
    the sign of its speed.
    """

    model: Model
    control: Callable | None
    force: Callable | None
    restitution: Any
    values: Callable | None

    def numbers(self, args: Any, dtype: Any) -> Numbers:
        if self.values is None:
            return Numbers(self.model, {}, dtype)
        with calls.blame("`values`"):
            given = self.values(args)
        if not isinstance(given, Mapping):
            raise TypeError(
                f"`values` must return a dict of MuJoCo's fields, not {type(given).__name__}."
            )
        values = {}
        for key, value in given.items():
            name = str(key).removeprefix("opt.")
            if name not in VARIABLE:
                raise ValueError(
                    f"Among those that `values` may give, {unknown_name('field', key, VARIABLE)}"
                )
            own = self.model.arrays[name]
            if not own.size and jnp.asarray(value).size:
                raise ValueError(f"`values` gives {key!r}, of which this robot's file has none.")
            values[name] = _fitted(value, own.shape, f"`values` gives {key!r}", dtype)
        return Numbers(self.model, values, dtype)

    def check_shapes(self, y: PyTree) -> None:
        sizes = self.model.arrays["qpos0"].shape, self.model.arrays["dof_jntid"].shape
        if not isinstance(y, tuple | list) or list(shapes(y)) != list(sizes):
            raise ValueError(
                "The state of this robot must be a tuple (q, v) of MuJoCo's qpos and qvel, with "
                f"the shapes {sizes}. Its shapes are {shapes(y)}."
            )

    def state(self, args: Any, t: Array, y: PyTree, form: Form | None = None) -> MechanismState:
        self.check_shapes(y)
        q, v = map(jnp.asarray, y)
        at = MechanismState(self, args, Form(), None, None, jnp.asarray(t, q.dtype), q, v)
        return _blank(at._replace(form=form or self._form(at)))

    def _form(self, at: MechanismState) -> Form:
        m = _numbers(at)
        is_planar = m.plane_of_motion.any() and not _TILTING & m.values.keys()
        form = Form(
            gaps=tuple((size,) * (size > 1) for size in m.contact_sizes.tolist()),
            tangents=(1 if is_planar else 2) * self.has_friction,
            constraints=len(m.linkage_names),
            joints=len(_dry(m).names),
            slots=int(m.slots),
            reads_contacts=True,
        )
        readers = []
        jax.eval_shape(lambda: self._inputs(_blank(at._replace(form=form)), readers))
        return dataclasses.replace(form, reads_contacts=bool(readers))

    @property
    def contact_names(self) -> tuple[str, ...]:
        return tuple(self.model.arrays["contact_names"].tolist())

    def interval_names(self, at: MechanismState) -> list[str]:
        m = _numbers(at)
        return m.linkage_names.tolist() + [f"{name}/friction" for name in _dry(m).names]

    @property
    def has_friction(self) -> bool:
        return bool(self.model.arrays["point_is_rough"].any())

    # The coordinates.

    def q_rate(self, at: MechanismState) -> Array:
        return q_rate(Numbers(self.model, {}, at.q.dtype), at.q, at.v)

    def displaced(self, q: Array, change: Coordinates) -> Array:
        m = Numbers(self.model, {}, q.dtype)
        return normalised(m, q + q_rate(m, q, change))

    def extents(self, at: MechanismState) -> Coordinates:
        m = Numbers(self.model, {}, at.q.dtype)
        return abs(scalars(m, at.q)) + m.dof_turns

    # The contacts.

    def near(self, at: MechanismState) -> MechanismState:
        now = at._replace(slots=_choose_slots(frozen(_numbers(at)), frozen(at.q), at.form.slots))
        return (
            now
            if at.closed is None
            else now._replace(closed=now.in_slots(at.of_all(at.closed, False)))
        )

    def all_gaps(self, at: MechanismState) -> Array:
        m = _numbers(at)
        return _all_gaps(m, _frames(m, at.q), at.q)[: at.form.contacts]

    def within_features(self, at: MechanismState) -> Contacts | None:
        """The next feature is chosen a little beyond this one's edge, where it is plain."""
        if not (self.model.arrays["point_kind"] >= PointKind.SEGMENTS).any():
            return None
        return _rowed(at).within + math.sqrt(precision(at.q))

    def gaps(self, at: MechanismState) -> Contacts:
        return _rowed(at).gaps

    def gaps_by_name(self, at: MechanismState) -> list[Array]:
        return like_gaps(at, self.all_gaps(at))

    def count_tangents(self, at: MechanismState, name: str, gap_shape: tuple[int, ...]) -> int:
        return at.form.tangents

    def has_slip(self, at: MechanismState) -> Mask:
        return pick(with_last(self.model.arrays["point_is_rough"], False), at.slots.contacts)

    def coefficient(self, at: MechanismState, field: Coefficient) -> Contacts:
        m = _numbers(at)
        if field != "restitution":
            return jnp.asarray(contacts.friction(m, at.slots.contacts))
        value = calls.real(at.call(self.restitution, "`restitution`", at.q), "`restitution`", at.t)
        return jnp.where(
            at.slots.contacts < len(m.point_kind), calls.fit(value, (), "`restitution`"), 0
        )

    def constraints(self, at: MechanismState) -> Array:
        return _rowed(at).errors

    # The rows.

    def rates(self, at: MechanismState) -> Rows:
        return self.rows(at) @ at.v

    def rows(self, at: MechanismState) -> Array:
        rows = _rowed(at).rows
        return jnp.concatenate([rows, _dry(_numbers(at)).rows]) if at.form.joints else rows

    def surface(self, at: MechanismState) -> PyTree:
        m = _numbers(at)
        return self.all_gaps(at), self.constraints(at), _mass(m, _frames(m, at.q))

    # The forces.

    def _inputs(self, at: MechanismState, readers: list) -> tuple[Array, Array]:
        """The user's `control` and `force`."""

        def value(fn: Callable | None, what: str, size: int) -> Array:
            given = 0.0 if fn is None else at.call(fn, what, at.q, at.v)
            return _fitted(given, (size,), f"{what} returns a result", at.q.dtype)

        token = IN_FORCE.set(ForceCall(at, readers))
        try:
            actuators = len(self.model.arrays["actuator_rows"])
            return value(self.control, "`control`", actuators), value(
                self.force, "`force`", len(at.v)
            )
        finally:
            IN_FORCE.reset(token)

    def applied(self, at: MechanismState) -> Applied:
        m = _numbers(at)
        ctrl, force = self._inputs(at, [])
        relief = jnp.zeros_like(at.v)
        if m.any("body_gravcomp"):
            placed = _frames(m, at.q)
            relief = dynamics.compensation(m, placed, dynamics.inertias(m, placed))
        force += drives.actuator_force(m, at.q, at.v, ctrl, relief)
        if at.stuck is None:
            return Applied(force, force[:0])
        dry = _dry(m)
        return Applied(
            force - (at.stuck * dry.limits) @ dry.rows, jnp.where(at.stuck == 0, dry.limits, 0)
        )

    def stuck_joints(self, at: MechanismState, touches: Array) -> Array:
        speeds = _dry(_numbers(at)).rows @ at.v
        return jnp.where(abs(speeds) <= joint_rest_speed(at.v), 0, jnp.sign(speeds))

    def joint_guard(self, at: MechanismState, sides: Array, inside: Array) -> Array:
        """One that only begins to move may go a little the wrong way first."""
        speeds = _dry(_numbers(at)).rows @ at.v
        from_rest = jnp.where(sides == 0, inside, sides * speeds + 2 * joint_rest_speed(at.v))
        return jnp.where(at.stuck == 0, from_rest, at.stuck * speeds)

    def response(self, at: MechanismState) -> Response:
        return self._response(at, jnp.zeros(at.form.joints, at.q.dtype))

    def _response(self, at: MechanismState, joint_limits: Array) -> Response:
        mass = _inverted(at)
        rows = self.rows(at)
        limits = jnp.append(jnp.full(at.form.constraints, jnp.inf, at.q.dtype), joint_limits)
        return Response(
            None,
            rows,
            self.coefficient(at, "friction"),
            None,
            limits if len(limits) else None,
            mass,
        )

    def dynamics(self, at: MechanismState, applied: Applied) -> tuple[Response, FreeMotion]:
        m = _numbers(at)
        response = self._response(at, applied.joint_limits)
        assert response.mass is not None
        unforced, of_rates = _unforced(m, _frames(m, at.q), at.q, at.v, _near(at))
        force = unforced + applied.force
        of_v = response.mass.solve(force)
        of_rates = jnp.pad(of_rates, (0, at.form.joints)) + response.rows @ of_v
        return response, FreeMotion(of_v, of_rates, force @ of_v)

    def masses(self, at: MechanismState) -> tuple[Coordinates, Array]:
        mass = _inverted(at).matrix
        return abs(jnp.diagonal(mass)), jnp.isfinite(mass).all()

    def definiteness(self, at: MechanismState, masses: Coordinates) -> Array:
        """The least mass that a dof has while all the others are free, as a share of its own."""
        return (1 / (jnp.diagonal(_inverted(at).inverse) * masses)).min() - float(rounding(masses))


def _fitted(value: Any, shape: tuple[int, ...], what: str, dtype: Any) -> Array:
    """An array of this shape, for which a number may stand."""
    value = jnp.asarray(value, dtype)
    if value.ndim and value.shape != shape:
        raise ValueError(f"{what} of the shape {value.shape}, where this robot has {shape}.")
    return jnp.broadcast_to(value, shape)


def _blank(at: MechanismState) -> MechanismState:
    form = at.form
    zeros = jnp.zeros(form.slots, at.q.dtype)
    empty = jnp.full(form.slots, form.contacts, jnp.int32)
    return at._replace(
        closed=jnp.zeros(form.slots, bool) if form.reads_contacts else None,
        stuck=jnp.zeros(form.joints, at.q.dtype) if form.joints else None,
        slots=Slots(empty, Vector(zeros, zeros, zeros), jnp.array(False), zeros[0]),
    )


def _numbers(at: MechanismState) -> Numbers:
    return at.mechanism.numbers(at.args, at.q.dtype)


def _near(at: MechanismState) -> Near:
    return Near(at.slots.contacts, at.slots.features, at.form.tangents)


def _rowed(at: MechanismState) -> Rowed:
    m = _numbers(at)
    return _rows(m, _frames(m, at.q), at.q, _near(at))


def _inverted(at: MechanismState) -> Inverted:
    m = _numbers(at)
    return Inverted.of(_mass(m, _frames(m, at.q)))
