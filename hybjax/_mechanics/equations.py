"""A mechanism's equations, as matrices and vectors.

With the mass matrix `M` and the forces `λ` of the contacts, Lagrange's equations are

    M v' = h + Wᵀ λ,    h = ∂L/∂q - (∂/∂t + v ∂/∂q) ∂L/∂v + force.

`W` has a *row* for each contact's gap, which is its gradient, and then, if any contact has a
`slip`, one for each contact's slip. The rates of those are `γ = W v + ∂/∂t`. So

    γ' = G λ + b,    G = W M⁻¹ Wᵀ,

where `b` is `γ'` if no contact acts. `dynamics` gives `G`, as a `Response`, and `b`, in a
`FreeMotion`. All of it comes from the user's functions by automatic differentiation, and every
function here takes the `MechanismState` `at` which it is evaluated.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._compile import subroutine, traced_once
from .._engine import calls
from .._internals import in_forward_mode
from .contact import Contact

Contacts = Float[Array, " contacts"]
Mask = Bool[Array, " contacts"]
Rows = Float[Array, " rows"]
Coordinates = Float[Array, " coordinates"]
Matrix = Float[Array, "coordinates coordinates"]
# The name of one of a `Contact`'s fields.
ContactField = Literal["gap", "slip", "restitution", "friction"]


class Mechanism(eqx.Module):
    """The arguments of `mechanical`."""

    lagrangian: Callable
    contacts: Mapping[str, Contact]
    force: Callable | None


class MechanismState(NamedTuple):
    """A mechanism in some state, with `q` and `v` flattened.

    `like` has the structure and the shapes of the user's `q`.
    """

    mechanism: Mechanism
    args: Any
    like: PyTree
    t: Array
    q: Coordinates
    v: Coordinates

    @staticmethod
    def of(mechanism: Mechanism, args: Any, t: Array, y: PyTree) -> "MechanismState":
        is_pair = isinstance(y, tuple | list) and len(y) == 2
        if not is_pair or _shapes(y[0]) != _shapes(y[1]):
            raise ValueError(
                "The state of a mechanical system must be a tuple (q, v) whose two parts have the "
                f"same structure and shapes, but its shapes are {_shapes(y)}."
            )
        q, _ = ravel_pytree(y[0])
        v, _ = ravel_pytree(y[1])
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), q.dtype), y[0])
        return MechanismState(mechanism, args, like, jnp.asarray(t, q.dtype), q, v)

    def unravel(self, x: Coordinates) -> PyTree:
        """A vector in the structure of the user's `q`."""
        _, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, self.like))
        return unravel(x)

    def as_pytree(self, y: PyTree) -> PyTree:
        """`(q, v)` in the structure of `y`."""
        leaves = jax.tree.leaves((self.unravel(self.q), self.unravel(self.v)))
        return jax.tree.structure(y).unflatten(leaves)

    def call(self, fn: Any, what: str, *vectors: Coordinates) -> Any:
        """The value of a user's function of `(t, *vectors, args)`, or of a constant."""
        with calls.blame(what):
            return fn(self.t, *map(self.unravel, vectors), self.args) if callable(fn) else fn


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, tree)


# The contacts' own functions, as vectors with an element for each contact.


def _of_contact(at: MechanismState, name: str, field: ContactField) -> Array:
    """The value of one field of the named contact. A `slip` that was not given is zero."""
    what = f"Contact {name!r}: `{field}`"
    given = getattr(at.mechanism.contacts[name], field)
    value = at.call(0.0 if given is None else given, what, at.q)
    return calls.real(value, what, at.t)


@traced_once
def gaps_by_name(at: MechanismState) -> list[Array]:
    """Each `Contact`'s gap, in the shape that the user gave it."""

    def gaps_at(t: Array, q: Coordinates) -> list[Array]:
        moved = at._replace(t=t, q=q)
        return [_of_contact(moved, name, "gap") for name in at.mechanism.contacts]

    return in_forward_mode(gaps_at, at.t, at.q)


def gap_shapes(at: MechanismState) -> list[tuple[int, ...]]:
    """The gaps' shapes. Evaluating them would add switches for the engine to watch."""
    return [gap.shape for gap in jax.eval_shape(lambda: gaps_by_name(at))]


def _by_contact(
    at: MechanismState, value_of: Callable[[str], Array], field: ContactField
) -> Contacts:
    """Values that are scalars or shaped like the gaps, as one vector."""
    parts = [
        calls.fit(value_of(name), shape, f"Contact {name!r}: `{field}`", "gap").ravel()
        for name, shape in zip(at.mechanism.contacts, gap_shapes(at), strict=True)
    ]
    return _joined(at, parts)


def _joined(at: MechanismState, parts: list[Array]) -> Contacts:
    """The parts as one vector.

    A mechanism with no contacts gets one whose gap is always 1, so that no matrix is empty.
    """
    return jnp.concatenate(parts) if any(x.size for x in parts) else jnp.ones(1, at.q.dtype)


@traced_once
def coefficient(at: MechanismState, field: ContactField) -> Contacts:
    """Each contact's `"restitution"` or `"friction"`."""
    return _by_contact(at, lambda name: _of_contact(at, name, field), field)


def has_slip(at: MechanismState) -> Mask:
    """The contacts that were given a `slip`."""

    def is_given(name: str) -> Array:
        return jnp.asarray(at.mechanism.contacts[name].slip is not None, at.q.dtype)

    return _by_contact(at, is_given, "slip") != 0


def has_friction(mechanism: Mechanism) -> bool:
    """Whether any contact has a `slip`, so that there are two rows for each."""
    return any(contact.slip is not None for contact in mechanism.contacts.values())


@traced_once
def gaps(at: MechanismState) -> Contacts:
    return _joined(at, [gap.ravel() for gap in gaps_by_name(at)])


# The rows: their positions, and the derivatives of those.


@traced_once
def _positions(at: MechanismState) -> Rows:
    """The gaps, and then the slips if there is friction."""
    if not has_friction(at.mechanism):
        return gaps(at)

    def slips(t: Array, q: Coordinates) -> Contacts:
        moved = at._replace(t=t, q=q)
        return _by_contact(at, lambda name: _of_contact(moved, name, "slip"), "slip")

    return jnp.concatenate([gaps(at), in_forward_mode(slips, at.t, at.q)])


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
    """`W`: the gradients of the gaps, and then of the slips."""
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
        value = calls.real(at.call(at.mechanism.lagrangian, what, q, v), what, at.t)
        return calls.fit(value, (), what)

    return jax.grad(lagrangian, (0, 1))(at.q, at.v)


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


def _applied_force(at: MechanismState) -> Coordinates:
    """The user's `force`, checked and flattened."""
    if at.mechanism.force is None:
        return jnp.zeros_like(at.q)
    force = at.call(at.mechanism.force, "The force", at.q, at.v)
    flat, _ = ravel_pytree(force)
    shapes = _shapes(force)
    wanted = jax.tree.map(lambda x: x.shape, at.like)
    # A list of numbers may stand for a vector, and a vector for a list, but neither for a dict.
    is_flat = _is_list_of_numbers(force) or shapes == flat.shape
    stands_for_q = is_flat and flat.shape == at.q.shape and not isinstance(at.like, Mapping)
    if shapes != wanted and not stands_for_q:
        raise ValueError(
            f"The force must have the structure and shapes of q, {wanted}, but it has {shapes}."
        )
    return calls.real(flat, "The force", at.t)


def _is_list_of_numbers(x: Any) -> bool:
    return isinstance(x, tuple | list) and all(map(jnp.isscalar, x))


# The two together: `G` and `b`.


class Response(NamedTuple):
    """How the contacts' forces, or impulses, act.

    Attributes:
        of_v: `M⁻¹ Wᵀ`, their effect on the acceleration.
        rows: `W`. Their effect on the contacts' own is `G = W M⁻¹ Wᵀ`, the Delassus matrix.
        friction: the coefficients.
    """

    of_v: Float[Array, "coordinates rows"]
    rows: Float[Array, "rows coordinates"]
    friction: Contacts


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
    """The `Response` alone, which is all that an impact or a projection needs."""
    return _response(at, mass_matrix(at))


def _response(at: MechanismState, mass: Matrix) -> Response:
    gradients = rows(at)
    of_v = jnp.linalg.solve(mass, gradients.T)
    return Response(of_v, gradients, coefficient(at, "friction"))


def dynamics(at: MechanismState) -> tuple[Response, FreeMotion]:
    """All that the contacts' forces depend on."""
    mass, bias = mass_and_bias(at)
    force = bias + _applied_force(at)
    of_v = jnp.linalg.solve(mass, force)
    return _response(at, mass), FreeMotion(of_v, _accelerations(at, of_v), force @ of_v)
