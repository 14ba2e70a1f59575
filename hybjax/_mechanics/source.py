"""What the contacts' logic asks of a mechanism, whose equations come from a Lagrangian or a tree.

With the mass matrix `M` and the forces `λ` of the contacts, the equations of motion are

    M v' = h + Wᵀ λ.

`W` has a *row* for each gap, each slip, each constraint and each joint that may stick, in the order
of a `RowLayout`. The rows' rates are `γ = W v + ∂/∂t`. So

    γ' = G λ + b,    G = W M⁻¹ Wᵀ,

where `b` is `γ'` if no contact acts. `dynamics` gives `G`, as a `Response`, and `b`, in a
`FreeMotion`.

A source with many contacts gives rows to only those that are *near*, each in a *slot*. Then all
that has a value for each contact has one for each slot, but for what says that it is of *all*.
"""

import abc
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._numerics.basis import Contacts, Mask, Response, Rows
from .state import Coordinates, Form, MechanismState

Coefficient = Literal["restitution", "friction", "static_friction"]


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


class Applied(NamedTuple):
    """The user's part of `h`, without the friction of the stuck joints, and that one's limits."""

    force: Coordinates
    joint_limits: Array


class EquationSource(eqx.Module):
    """A mechanism. Each method takes the `MechanismState` `at` which it is evaluated."""

    @abc.abstractmethod
    def state(self, args: Any, t: Array, y: PyTree, form: Form | None = None) -> MechanismState:
        """With no contact closed or near, and no joint stuck. The `form` is found unless given."""

    @property
    @abc.abstractmethod
    def contact_names(self) -> tuple[str, ...]:
        """One for each of the `Form.gaps`."""

    @abc.abstractmethod
    def interval_names(self, at: MechanismState) -> list[str]:
        """Those of the constraints, and then of the joints that may stick."""

    @property
    @abc.abstractmethod
    def has_friction(self) -> bool:
        """Whether any contact may have a slip."""

    # The coordinates.

    def q_rate(self, at: MechanismState) -> Array:
        return at.v

    def displaced(self, q: Array, change: Coordinates) -> Array:
        """`q` after a small change, which is given as a velocity is."""
        return q + change

    def extents(self, at: MechanismState) -> Coordinates:
        """The size of `q`, for each element of `v`."""
        return abs(at.q)

    # The contacts.

    def near(self, at: MechanismState) -> MechanismState:
        """With a slot for each contact that touches."""
        return at

    def all_gaps(self, at: MechanismState) -> Array:
        return self.gaps(at)

    def within_features(self, at: MechanismState) -> Contacts | None:
        """Positive while each contact is on the face, edge or corner for which it has its slot."""

    @abc.abstractmethod
    def gaps(self, at: MechanismState) -> Contacts: ...

    @abc.abstractmethod
    def gaps_by_name(self, at: MechanismState) -> list[Array]:
        """All gaps, in the shapes of the form."""

    @abc.abstractmethod
    def count_tangents(self, at: MechanismState, name: str, gap_shape: tuple[int, ...]) -> int: ...

    @abc.abstractmethod
    def has_slip(self, at: MechanismState) -> Mask: ...

    @abc.abstractmethod
    def coefficient(self, at: MechanismState, field: Coefficient) -> Contacts: ...

    @abc.abstractmethod
    def constraints(self, at: MechanismState) -> Array: ...

    # The rows.

    @abc.abstractmethod
    def rates(self, at: MechanismState) -> Rows:
        """`γ`: how fast each gap opens, and each contact slides."""

    @abc.abstractmethod
    def rows(self, at: MechanismState) -> Float[Array, "rows coordinates"]:
        """`W`."""

    def obstacle_motion(self, at: MechanismState) -> tuple[Rows, Rows]:
        """`t ∂/∂t` of the positions and of the rates, by which the rounding of `t` acts on them."""
        still = jnp.zeros_like(self.rates(at))
        return still, still

    @abc.abstractmethod
    def surface(self, at: MechanismState) -> PyTree:
        """All that is differentiated along the motion, as for `Constrained.surface`."""

    # The forces.

    @abc.abstractmethod
    def applied(self, at: MechanismState) -> Applied: ...

    @abc.abstractmethod
    def stuck_joints(self, at: MechanismState, touches: Array) -> Array:
        """The state's `stuck` for an epoch that begins here. `touches` says if any contact does."""

    @abc.abstractmethod
    def joint_guard(self, at: MechanismState, sides: Array, inside: Array) -> Array:
        """Positive while each joint's friction stays as it is. One that holds is `inside` its
        limits by so much, and one that gives way has its side.
        """

    @abc.abstractmethod
    def response(self, at: MechanismState) -> Response:
        """All that an impact or a projection needs. Friction in a joint gives no impulse."""

    @abc.abstractmethod
    def dynamics(self, at: MechanismState, applied: Applied) -> tuple[Response, FreeMotion]:
        """All that the contacts' forces depend on."""

    # Whether the equations have a meaning.

    @abc.abstractmethod
    def masses(self, at: MechanismState) -> tuple[Coordinates, Array]:
        """The diagonal of `M`, and whether all of `M` is finite."""

    @abc.abstractmethod
    def definiteness(self, at: MechanismState, masses: Coordinates) -> Array:
        """Positive while `M` is definite, beyond the rounding of these `masses`."""

    def mass_depends_on_velocity(self, at: MechanismState) -> Array:
        """If it does, an impulse does not change `v` in proportion."""
        return jnp.array(False)
