"""The commonest of an `EquationSource`'s methods, as functions of a state."""

from jaxtyping import Array, Float

from .._compile import subroutine
from .._numerics.basis import Contacts, Response, Rows
from .source import Applied, Coefficient, FreeMotion
from .state import MechanismState


def gaps(at: MechanismState) -> Contacts:
    return at.mechanism.gaps(at)


def rates(at: MechanismState) -> Rows:
    return at.mechanism.rates(at)


def rows(at: MechanismState) -> Float[Array, "rows coordinates"]:
    return at.mechanism.rows(at)


def constraints(at: MechanismState) -> Array:
    return at.mechanism.constraints(at)


def coefficient(at: MechanismState, field: Coefficient) -> Contacts:
    return at.mechanism.coefficient(at, field)


def near(at: MechanismState) -> MechanismState:
    return at.mechanism.near(at)


def response(at: MechanismState) -> Response:
    return at.mechanism.response(at)


@subroutine
def applied(at: MechanismState) -> Applied:
    return at.mechanism.applied(at)


def dynamics(at: MechanismState) -> tuple[Response, FreeMotion]:
    return at.mechanism.dynamics(at, applied(at))
