"""A mechanism's equations from its Lagrangian, in the terms of `source`:

    M = ∂²L/∂v²,    h = ∂L/∂q - (∂/∂t + v ∂/∂q) ∂L/∂v + force.

A row is the gradient in `q` of a gap, a slip or a constraint. All of it comes from the user's
functions by automatic differentiation.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._compile import subroutine, traced_once
from .._engine import calls, has_jump, without_cusps
from .._internals import in_forward_mode
from .._numerics.basis import Contacts, Mask, Response, Rows
from .._numerics.tolerances import rounding, tolerance
from .contact import Contact
from .forces import applied_force, plain_force, stuck_joints
from .kinematics import joint_rest_speed
from .source import Applied, EquationSource, FreeMotion
from .state import Coordinates, Form, Matrix, MechanismState

# The name of one of a `Contact`'s fields.
ContactField = Literal["gap", "slip", "restitution", "friction", "static_friction"]


def _form_of(at: MechanismState) -> Form:
    """Only shapes are computed, as values would add switches for the engine to watch."""
    gaps = tuple(gap.shape for gap in jax.eval_shape(lambda: gaps_by_name(at)))
    tangents = [
        count_tangents(at, name, shape)
        for name, shape in zip(at.mechanism.contacts, gaps, strict=True)
    ]
    form = Form(gaps, max(tangents, default=0), jax.eval_shape(lambda: constraints(at)).size)
    readers = []

    def force(v: Coordinates) -> Coordinates:
        closed = jnp.zeros(form.layout.contacts, bool)
        return plain_force(at._replace(form=form, v=v, closed=closed), readers)

    may_stick = has_jump(force, at.v) and bool(at.mechanism.contacts)
    return dataclasses.replace(form, joints=len(at.v) * may_stick, reads_contacts=bool(readers))


def count_tangents(at: MechanismState, name: str, gap_shape: tuple[int, ...]) -> int:
    if at.mechanism.contacts[name].slip is None:
        return 0
    return (
        2 if jax.eval_shape(lambda: _of_contact(at, name, "slip")).shape == (*gap_shape, 2) else 1
    )


# The contacts' own functions, as vectors with an element for each contact.


def _real(at: MechanismState, fn: Any, what: str, *vectors: Coordinates) -> Array:
    """The value of a user's function that is to be differentiated, or of a constant."""

    def value(t: Array, *vectors: Coordinates) -> Array:
        return calls.real(at._replace(t=t).call(fn, what, *vectors), what, at.t)

    return without_cusps(value, at.t, *vectors) if callable(fn) else value(at.t, *vectors)


def _of_contact(at: MechanismState, name: str, field: ContactField) -> Array:
    """The value of one field of the named contact. A `slip` that was not given is zero."""
    contact = at.mechanism.contacts[name]
    given = getattr(contact, field)
    if given is None:
        given = contact.friction if field == "static_friction" else 0.0
    return _real(at, given, f"Contact {name!r}: `{field}`", at.q)


@traced_once
def gaps_by_name(at: MechanismState) -> list[Array]:
    """Each `Contact`'s gap, in the shape that the user gave it."""

    def gaps_at(t: Array, q: Coordinates) -> list[Array]:
        moved = at._replace(t=t, q=q)
        return [_of_contact(moved, name, "gap") for name in at.mechanism.contacts]

    return in_forward_mode(gaps_at, at.t, at.q)


def _by_contact(at: MechanismState, values: list[Array], field: ContactField) -> Contacts:
    """Values that are scalars or shaped like the gaps, as one vector."""
    parts = [
        calls.fit(value, shape, f"Contact {name!r}: `{field}`", "gap").ravel()
        for name, value, shape in zip(at.mechanism.contacts, values, at.form.gaps, strict=True)
    ]
    return jnp.concatenate(parts) if any(x.size for x in parts) else jnp.ones(1, at.q.dtype)


@traced_once
def coefficient(at: MechanismState, field: ContactField) -> Contacts:
    """Each contact's restitution, or one of its frictions."""
    return _by_contact(at, [_of_contact(at, name, field) for name in at.mechanism.contacts], field)


def has_slip(at: MechanismState) -> Mask:
    """The contacts that were given a `slip`."""
    given = [jnp.asarray(x.slip is not None, at.q.dtype) for x in at.mechanism.contacts.values()]
    return _by_contact(at, given, "slip") != 0


@traced_once
def gaps(at: MechanismState) -> Contacts:
    return _by_contact(at, gaps_by_name(at), "gap")


def _slips(at: MechanismState) -> list[Contacts]:
    """One vector for each tangent. A contact that slips along a line has zero in the second."""
    pairs = []
    for name, shape in zip(at.mechanism.contacts, at.form.gaps, strict=True):
        slip = _of_contact(at, name, "slip")
        is_in_plane = slip.shape == (*shape, 2)
        pairs.append((slip[..., 0], slip[..., 1]) if is_in_plane else (slip, jnp.zeros_like(slip)))
    return [_by_contact(at, [pair[i] for pair in pairs], "slip") for i in range(at.form.tangents)]


def constraints(at: MechanismState) -> Array:
    if at.mechanism.constraints_of is None:
        return at.q[:0]
    return _real(at, at.mechanism.constraints_of, "The constraints", at.q).ravel()


# The rows: their positions, and the derivatives of those.


@traced_once
def _positions(at: MechanismState) -> Rows:
    def others(t: Array, q: Coordinates) -> list[Array]:
        moved = at._replace(t=t, q=q)
        return [*(_slips(moved) if at.form.tangents else ()), constraints(moved)]

    joints = at.q[: at.form.joints]
    return jnp.concatenate([gaps(at), *in_forward_mode(others, at.t, at.q), joints])


def _along(fn: Callable[[MechanismState], Any], at: MechanismState) -> tuple[Any, Any]:
    """A function, and its rate while `v` stays as it is."""

    def moved(t: Array, q: Coordinates) -> Any:
        return fn(at._replace(t=t, q=q))

    return jax.jvp(moved, (at.t, at.q), (jnp.ones_like(at.t), at.v))


@traced_once
def rates(at: MechanismState) -> Rows:
    """`γ`: how fast each gap opens, and each contact slides."""
    return _along(_positions, at)[1]


@traced_once
def rows(at: MechanismState) -> Float[Array, "rows coordinates"]:
    """`W`: the gradient of each row's position."""
    return jax.jacfwd(lambda q: _positions(at._replace(q=q)))(at.q)


def obstacle_motion(at: MechanismState) -> tuple[Rows, Rows]:
    """`t ∂/∂t` of the positions and of the rates, by which the rounding of `t` acts on them."""

    def positions_and_rates(t: Array) -> tuple[Rows, Rows]:
        moved = at._replace(t=t)
        return _positions(moved), rates(moved)

    return jax.jvp(positions_and_rates, (at.t,), (at.t,))[1]


@traced_once
def _accelerations(at: MechanismState, of_v: Coordinates) -> Rows:
    """`γ'`, if `v'` is this."""

    def rates_at(t: Array, q: Coordinates, v: Coordinates) -> Rows:
        return rates(at._replace(t=t, q=q, v=v))

    return jax.jvp(rates_at, (at.t, at.q, at.v), (jnp.ones_like(at.t), at.v, of_v))[1]


# Lagrange's equations: `M` and `h`.


@traced_once
def _lagrangian_gradients(at: MechanismState) -> tuple[Coordinates, Coordinates]:
    """`∂L/∂q` and `∂L/∂v`."""

    def lagrangian(q: Coordinates, v: Coordinates) -> Array:
        what = "The Lagrangian"
        return calls.fit(_real(at, at.mechanism.lagrangian, what, q, v), (), what)

    return jax.grad(lagrangian, (0, 1))(at.q, at.v)


def positions_and_momentum(at: MechanismState) -> tuple[Rows, Coordinates]:
    """All that is differentiated along the motion."""
    return _positions(at), _lagrangian_gradients(at)[1]


@traced_once
def _hessian(at: MechanismState) -> Matrix:
    """`∂²L/∂v²`."""

    def momentum(v: Coordinates) -> Coordinates:
        return _lagrangian_gradients(at._replace(v=v))[1]

    return jax.jacfwd(momentum)(at.v)


@subroutine
def mass_matrix(at: MechanismState) -> Matrix:
    """`M`."""
    return _hessian(at)


@subroutine
def mass_and_bias(at: MechanismState) -> tuple[Matrix, Coordinates]:
    """`M`, and `h` without the user's force. Much of the work for the two is the same."""
    (by_q, _), (_, momentum_rate) = _along(_lagrangian_gradients, at)
    return _hessian(at), by_q - momentum_rate


# The two together: `G` and `b`.


def response(at: MechanismState) -> Response:
    """The `Response` alone, which is all that an impact or a projection needs. Friction in a joint
    gives no impulse.
    """
    return _response(at, mass_matrix(at), jnp.zeros(at.form.joints, at.q.dtype))


def _response(at: MechanismState, mass: Matrix, joint_limits: Array) -> Response:
    gradients = rows(at)
    has_static = any(x.static_friction is not None for x in at.mechanism.contacts.values())
    limits = jnp.append(jnp.full(at.form.constraints, jnp.inf, at.q.dtype), joint_limits)
    return Response(
        of_v=jnp.linalg.solve(mass, gradients.T),
        rows=gradients,
        friction=coefficient(at, "friction"),
        static_friction=coefficient(at, "static_friction") if has_static else None,
        limits=limits if len(limits) else None,
    )


def dynamics(at: MechanismState, applied: Applied) -> tuple[Response, FreeMotion]:
    """All that the contacts' forces depend on."""
    mass, bias = mass_and_bias(at)
    force = bias + applied.force
    of_v = jnp.linalg.solve(mass, force)
    free = FreeMotion(of_v, _accelerations(at, of_v), force @ of_v)
    return _response(at, mass, applied.joint_limits), free


def definiteness(mass: Matrix, masses: Coordinates) -> Array:
    """The least pivot of Gaussian elimination, as a share of its `masses`, less rounding.

    It is NaN if a pivot is well below zero.
    """
    pivots = jnp.diagonal(jnp.linalg.cholesky(mass)) ** 2
    return (pivots / masses).min() - float(rounding(mass))


class Mechanism(EquationSource):
    """The arguments of `mechanical`."""

    lagrangian: Callable
    contacts: Mapping[str, Contact]
    force: Callable | None
    constraints_of: Callable | None = None

    def state(self, args: Any, t: Array, y: PyTree, form: Form | None = None) -> MechanismState:
        at = MechanismState.of(self, args, form or Form(), t, y)
        form = form or _form_of(at)
        closed = jnp.zeros(form.layout.contacts, bool) if form.reads_contacts else None
        stuck = jnp.zeros(form.joints, bool) if form.joints else None
        return at._replace(form=form, closed=closed, stuck=stuck)

    @property
    def contact_names(self) -> tuple[str, ...]:
        return tuple(self.contacts)

    def interval_names(self, at: MechanismState) -> list[str]:
        names = [f"constraint[{i}]" for i in range(at.form.constraints)]
        return names + [f"joint[{i}]" for i in range(at.form.joints)]

    @property
    def has_friction(self) -> bool:
        return any(contact.slip is not None for contact in self.contacts.values())

    gaps = staticmethod(gaps)  # pyright: ignore
    gaps_by_name = staticmethod(gaps_by_name)  # pyright: ignore
    count_tangents = staticmethod(count_tangents)  # pyright: ignore
    has_slip = staticmethod(has_slip)  # pyright: ignore
    coefficient = staticmethod(coefficient)  # pyright: ignore
    constraints = staticmethod(constraints)  # pyright: ignore
    rates = staticmethod(rates)  # pyright: ignore
    rows = staticmethod(rows)  # pyright: ignore
    obstacle_motion = staticmethod(obstacle_motion)  # pyright: ignore
    surface = staticmethod(positions_and_momentum)  # pyright: ignore
    response = staticmethod(response)  # pyright: ignore
    dynamics = staticmethod(dynamics)  # pyright: ignore

    def applied(self, at: MechanismState) -> Applied:
        return Applied(*applied_force(at))

    def stuck_joints(self, at: MechanismState, touches: Array) -> Array:
        return stuck_joints(at, (abs(at.v) <= joint_rest_speed(at.v)) & touches)

    def joint_guard(self, at: MechanismState, sides: Array, inside: Array) -> Array:
        """Once a joint is under way, its friction is one of the engine's switches again."""
        is_slow = 1 - (at.v / (2 * joint_rest_speed(at.v))) ** 2
        return jnp.where(at.stuck, jnp.where(sides == 0, inside, is_slow), 1)

    def masses(self, at: MechanismState) -> tuple[Coordinates, Array]:
        mass, _ = mass_and_bias(at)
        return abs(jnp.diagonal(mass)), jnp.isfinite(mass).all()

    def definiteness(self, at: MechanismState, masses: Coordinates) -> Array:
        mass, _ = mass_and_bias(at)  # The guards have made this very call.
        return definiteness(mass, masses)

    def mass_depends_on_velocity(self, at: MechanismState) -> Array:
        mass = mass_matrix(at)
        at_half_speed = mass_matrix(at._replace(v=at.v / 2))
        return abs(mass - at_half_speed).max() > math.sqrt(tolerance(mass)) * abs(mass).max()
