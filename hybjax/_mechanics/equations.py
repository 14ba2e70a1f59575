"""A mechanism's equations, as matrices and vectors.

With the mass matrix `M` and the forces `λ` of the contacts, Lagrange's equations are

    M v' = h + Wᵀ λ,    h = ∂L/∂q - (∂/∂t + v ∂/∂q) ∂L/∂v + force.

`W` has a *row* for each gap, each slip, each constraint and each joint that may stick, in the order
of a `RowLayout`. A row is a gradient in `q`, and the rates are `γ = W v + ∂/∂t`. So

    γ' = G λ + b,    G = W M⁻¹ Wᵀ,

where `b` is `γ'` if no contact acts. `dynamics` gives `G`, as a `Response`, and `b`, in a
`FreeMotion`. All of it comes from the user's functions by automatic differentiation, and every
function here takes the `MechanismState` `at` which it is evaluated.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._compile import subroutine, traced_once
from .._engine import calls, has_jump, without_cusps
from .._internals import in_forward_mode
from .._numerics.reactions import Contacts, Mask, Response, Rows
from .contact import Contact
from .forces import applied_force, plain_force
from .state import Coordinates, Form, Matrix, MechanismState

# The name of one of a `Contact`'s fields.
ContactField = Literal["gap", "slip", "restitution", "friction", "static_friction"]


class Mechanism(eqx.Module):
    """The arguments of `mechanical`."""

    lagrangian: Callable
    contacts: Mapping[str, Contact]
    force: Callable | None
    constraints: Callable | None = None

    def state(self, args: Any, t: Array, y: PyTree, form: Form | None = None) -> MechanismState:
        """With no contact closed and no joint stuck. The `form` is found unless it is given."""
        at = MechanismState.of(self, args, form or Form(), t, y)
        form = form or _form_of(at)
        closed = jnp.zeros(form.layout.contacts, bool) if form.reads_contacts else None
        stuck = jnp.zeros(form.joints, bool) if form.joints else None
        return at._replace(form=form, closed=closed, stuck=stuck)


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


def has_friction(mechanism: Mechanism) -> bool:
    return any(contact.slip is not None for contact in mechanism.contacts.values())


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
    if at.mechanism.constraints is None:
        return at.q[:0]
    return _real(at, at.mechanism.constraints, "The constraints", at.q).ravel()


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


class FreeMotion(NamedTuple):
    """The motion if no contact acts.

    Attributes:
        of_v: the acceleration `M⁻¹ h`.
        of_rates: the contacts' own accelerations, `b`.
        square: `hᵀ M⁻¹ h`, whose root is their size in the unit of the scaled rows.
    """

    of_v: Coordinates
    of_rates: Rows
    square: Array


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


def dynamics(at: MechanismState) -> tuple[Response, FreeMotion]:
    """All that the contacts' forces depend on."""
    mass, bias = mass_and_bias(at)
    applied, joint_limits = applied_force(at)
    force = bias + applied
    of_v = jnp.linalg.solve(mass, force)
    free = FreeMotion(of_v, _accelerations(at, of_v), force @ of_v)
    return _response(at, mass, joint_limits), free
