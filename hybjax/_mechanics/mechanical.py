"""The atlas of a mechanical system with contacts."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._atlas.atlas import Atlas, ElementNames, Patch, place_of
from .._atlas.boundary import Boundary, Trigger, after, check_boundary
from .._atlas.checks import check_function
from .._atlas.transition import Fail, Transition
from .._compile import compiled
from .._engine import as_state, calls, jit, traceable
from . import impacts, motion
from .contact import Contact
from .forces import IN_FORCE
from .lagrangian import Mechanism
from .motion import IN_EPOCH, EpochArgs
from .report import ContactState, report, report_in_epoch, report_to_force
from .source import EquationSource

PATCH = "motion"
# The boundaries whose guards have an element for each contact.
_OF_CONTACTS = "impact", "liftoff", "slip", "stick", "corner"
# The names that a user's boundary may not have.
_RESERVED = *_OF_CONTACTS, "jam", "singular"


class Mechanical(Atlas):
    """What `mechanical` returns: an `Atlas` that can also report on its contacts."""

    @property
    def _mechanism(self) -> EquationSource:
        enter: Any = self.patches[PATCH].on_entry
        return enter.mechanism

    def contacts(self, t: ArrayLike, y: PyTree, args: Any = None) -> dict[str, ContactState]:
        """The gap, the forces and the mode of each contact, by name.

        A run's integrand and its boundaries may call it too. So may the mechanism's own `force`,
        which can read only `gap` and `closed`.

        Args:
            t: a time, or an array of times such as `sol.ts`.
            y: the state `(q, v)` then. Its leaves begin with the axes of `t`, as in `sol.ys`.
            args: those of the run.
        """
        return dict(zip(self._mechanism.contact_names, self._reports(t, y, args), strict=True))

    def _reports(self, t: ArrayLike, y: PyTree, args: Any) -> list:
        if call := IN_FORCE.get():
            call.readers.append(self)
            return report_to_force(call.at)
        if epoch := IN_EPOCH.get():
            return report_in_epoch(epoch.state(jnp.asarray(t), y), epoch.mode)
        if calls.IS_TRACING.get():
            raise TypeError(
                "Within a run, `contacts` can be called only from the integrand, and from the "
                "mechanism's own `force` and `boundaries`. Or call it on `sol.ts` and `sol.ys`."
            )
        return _report(self._mechanism, jnp.asarray(t, float), traceable(y), args)

    def _element_names(self, t: Any, y: PyTree, args: Any) -> ElementNames:
        """The contact that each element of a guard belongs to, for the event log."""
        at = self._mechanism.state(args, t, as_state(y))
        names = tuple(
            f"{name}{list(index)}" if index else name
            for name, shape in zip(self._mechanism.contact_names, at.form.gaps, strict=True)
            for index in np.ndindex(shape)
        )
        by_label: dict[str, tuple[str, ...]] = dict.fromkeys(_OF_CONTACTS, names)
        intervals = self._mechanism.interval_names(at)
        if intervals:
            by_label["corner"] = (*(names or [""]), *intervals)
        return (tuple(by_label.get(label, ()) for label in self.patches[PATCH].boundaries),)


@jit
def _report(mechanism: EquationSource, t: Array, y: PyTree, args: Any) -> list[ContactState]:
    if any(jnp.shape(x)[: t.ndim] != t.shape for x in jax.tree.leaves(y)):
        raise ValueError(f"Each array in `y` must begin with the shape of `t`, {t.shape}.")

    def at_one_time(t: Array, y: PyTree) -> list[ContactState]:
        return report(mechanism.state(args, t, y))

    at_all_times = compiled(at_one_time, "auto")
    for _ in range(t.ndim):
        at_all_times = jax.vmap(at_all_times)
    return at_all_times(t, as_state(y))


class _WithArgs(eqx.Module):
    """A function of the user's own boundary, which takes the run's `args`."""

    fn: Callable

    def __call__(self, t: Array, y: PyTree, epoch: EpochArgs, *fired: Array) -> Any:
        with epoch.unwrapped() as args:
            return self.fn(t, y, args, *fired)


def _is_singular(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    return ~epoch.mode.regular


def _is_invalid(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    return ~epoch.mode.valid


def _is_unsolved(t: Array, y: PyTree, epoch: EpochArgs) -> Array:
    return impacts.cannot_jam(t, y, epoch)


def _boundaries(mechanism: EquationSource, has_slots: bool) -> dict[str, Boundary]:
    """The patch's own boundaries. Each lists its failures first, and then the way on.

    Every transition leads back to the one patch, whose `on_entry` chooses the contacts' states
    anew.
    """
    impact = (
        Fail("invalid_contact", when=impacts.is_invalid),
        Fail("no_contact_solution", when=impacts.cannot_strike),
        Transition(PATCH, impacts.strike),
    )
    if has_slots:
        impact = Fail("too_many_contacts", when=impacts.finds_no_slot), *impact
    corner = (
        Fail("no_contact_solution", when=impacts.meets_a_step),
        Transition(PATCH, impacts.pass_event),
    )
    jam = (
        Fail("singular_mass", when=_is_singular),
        Fail("invalid_contact", when=_is_invalid),
        Fail("no_contact_solution", when=_is_unsolved),
        Transition(PATCH, impacts.stop_sliding),
    )
    boundaries = {
        "impact": Boundary(motion.impact_guard, impact),
        "liftoff": Boundary(motion.liftoff_guard, Transition(PATCH, impacts.pass_event)),
        "slip": Boundary(motion.slip_guard, Transition(PATCH, impacts.pass_event)),
        "stick": Boundary(motion.stick_guard, Transition(PATCH, impacts.come_to_rest)),
        "corner": Boundary(motion.corner_guard, corner),
        "jam": after(motion.time_to_jam, jam),
        "singular": Boundary(motion.singular_guard, Fail("singular_mass")),
    }
    if not mechanism.has_friction:
        del boundaries["slip"], boundaries["stick"]
    return boundaries


def _added(boundaries: Any) -> dict[str, Boundary | Trigger]:
    """The user's boundaries, checked, and with their functions given the run's `args`."""
    added = Patch(motion.Field(), boundaries).boundaries  # A patch checks that they are a dict.
    for name, boundary in added.items():
        check_boundary(boundary, place_of(PATCH, name))
        if name in _RESERVED:
            raise ValueError(f"A mechanical system has its own boundary {name!r}: rename yours.")
    return {name: jax.tree.map(_with_args, x, is_leaf=callable) for name, x in added.items()}


def _with_args(leaf: Any) -> Any:
    return _WithArgs(leaf) if callable(leaf) else leaf


def patches_of(
    mechanism: EquationSource, boundaries: Any, has_slots: bool = False
) -> dict[str, Patch]:
    """The one patch, with the user's own `boundaries`."""
    patch = Patch(
        motion.Field(),
        _boundaries(mechanism, has_slots) | _added(boundaries),
        on_entry=motion.Enter(mechanism),
        zeno=(
            Fail("no_contact_solution", when=impacts.cannot_collapse),
            Transition(PATCH, impacts.collapse),
        ),
    )
    return {PATCH: patch}


def _is_dict_of_contacts(contacts: Any) -> bool:
    return isinstance(contacts, Mapping) and all(
        isinstance(name, str) and isinstance(contact, Contact) for name, contact in contacts.items()
    )


def mechanical(
    lagrangian: Callable,
    contacts: Mapping[str, Contact],
    *,
    force: Callable | None = None,
    boundaries: Mapping[str, Boundary | Trigger] | None = None,
    state_names: Sequence[str] | None = None,
    constraints: Callable | None = None,
) -> Mechanical:
    """The atlas of rigid bodies that make and break contact. Its state is the tuple `(q, v)`.

    Which contacts are closed, sticking or slipping follows from the state, at the start and after
    every event. There is one patch, `"motion"`, and its boundaries are the kinds of event:
    `"impact"`, `"liftoff"`, `"slip"`, `"stick"`, `"corner"` and `"jam"`. The atlas's method
    `contacts(t, y, args)` gives the forces and the modes.

    Args:
        lagrangian: `(t, q, v, args) -> scalar`. `q` is a number, an array or any pytree. It may
            hold `Discrete` parts, in whose place `v` and the force have None.
        contacts: `{name: Contact}`.
        force: `(t, q, v, args)` to the generalised force, shaped like `q`: damping and control.
        boundaries: events of your own, as for a `Patch`, such as a `Stop` when a walker falls.
        state_names: a name for each element of `q`, and then of `v`.
        constraints: `(t, q, args)` to a number or an array that stays zero, as in a closed
            linkage. Its elements may be redundant.

    Example:
        ```python
        import hybjax as hj

        floor = hj.Contact(lambda t, x, g: x, restitution=0.5)
        ball = hj.mechanical(lambda t, x, v, g: v**2 / 2 - g * x, {"floor": floor})
        sol = hj.simulate(ball, 0.0, 4.0, (5.0, 0.0), 10.0)
        print(f"{ball.contacts(sol.t, sol.y, 10.0)['floor'].normal:.1f}")  # 10.0
        ```
    """
    check_function(lagrangian, "The Lagrangian", "t, q, v, args")
    if force is not None:
        check_function(force, "The force", "t, q, v, args")
    if constraints is not None:
        check_function(constraints, "The constraints", "t, q, args")
    if not _is_dict_of_contacts(contacts):
        raise TypeError("`contacts` must be a dict {name: hj.Contact(...)}.")
    mechanism = Mechanism(lagrangian, OrderedDict(contacts), force, constraints)
    return Mechanical(patches_of(mechanism, boundaries), state_names=state_names)  # pyright: ignore
