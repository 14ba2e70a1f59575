"""How accurately, by which method and within which budgets a run is computed."""

import contextlib
import copy
import numbers
from typing import Any, Literal, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, ArrayLike, PyTree

from ..._atlas.checks import check_sign
from ..._atlas.state import flowing, is_discrete
from ..._internals import is_concrete, outside_any_trace, prepare_solver

# In `_is_multistep`, a smaller difference may be rounding in float32 or an implicit solve's error.
_PROBE_TOLERANCE = 1e-5

# The default `rtol` by the bits of the float: near the square root of the precision in float64, and
# about a hundred roundings in float32. The default `atol` is smaller by the given factor.
_RTOL_64 = 1e-8
_RTOL_32 = 1e-5
RTOL_PER_ATOL = 100


class Integrator(eqx.Module):
    """The numerical settings of a run. All are optional.

    Args:
        rtol: the relative tolerance of a step: 1e-8 in float64 and 1e-5 in float32.
        atol: the absolute tolerance, by default `rtol / 100`. For a state of mixed scale, an
            array or a pytree like `y0`, in which a number may stand for a whole part. An
            integral gets the smallest.
        solver: a diffrax ODE solver, by default `diffrax.Tsit5()`. Multistep methods are refused.
        stepsize_controller: a diffrax controller, in place of `rtol` and `atol`. A solver with
            no error estimate takes constant steps by default.
        dt0: the first step, or the length of constant steps.
        max_steps: the budget of steps for the whole run, rejected ones included. By default
            it is a million and 50 more for each event; 100,000 for each crossing of a section;
            and 16,384 with `dense=True`, where every step is stored.
        max_events: the budget of events and the length of the event log. By default it is 2048,
            plus the times of any schedules, if the log is kept, and unlimited if not.
        backend: `"auto"` compiles a run to native code, for a CPU or an NVIDIA GPU, where that is
            possible and faster, and otherwise leaves it to XLA. `"native"` and `"xla"` insist, and
            `"native"` raises an error that names what it cannot compile.
    """

    rtol: ArrayLike | None = None
    atol: PyTree[ArrayLike] | None = None
    solver: diffrax.AbstractSolver | None = None
    stepsize_controller: diffrax.AbstractStepSizeController | None = None
    dt0: ArrayLike | None = None
    max_steps: int | None = eqx.field(default=None, static=True)
    max_events: int | None = eqx.field(default=None, static=True)
    backend: str = eqx.field(default="auto", static=True)

    def __init__(
        self,
        rtol: ArrayLike | None = None,
        atol: PyTree[ArrayLike] | None = None,
        solver: diffrax.AbstractSolver | None = None,
        stepsize_controller: diffrax.AbstractStepSizeController | None = None,
        dt0: ArrayLike | None = None,
        max_steps: int | None = None,
        max_events: int | None = None,
        backend: Literal["auto", "native", "xla"] = "auto",
    ):
        self.rtol = _scalar(rtol, "rtol", True)
        self.atol = jax.tree.map(lambda x: _numbers(x, "atol", True), atol)
        self.solver = solver
        self.stepsize_controller = stepsize_controller
        self.dt0 = _scalar(dt0, "dt0", False)
        self.max_steps = _budget(max_steps, "max_steps", 1)
        self.max_events = _budget(max_events, "max_events", 0)
        self.backend = backend

    def __check_init__(self) -> None:
        controller = self.stepsize_controller
        if self.backend not in ("auto", "native", "xla"):
            raise ValueError(f"`backend` must be 'auto', 'native' or 'xla', not {self.backend!r}.")
        if not isinstance(self.solver, diffrax.AbstractSolver | None):
            raise TypeError(f"`solver` must be like diffrax.Tsit5(), not {self.solver!r}.")
        if not isinstance(controller, diffrax.AbstractStepSizeController | None):
            raise TypeError(
                f"`stepsize_controller` must be like diffrax.PIDController(), not {controller!r}."
            )
        _check_solver(self.solver)
        estimates = isinstance(self.solver, diffrax.AbstractAdaptiveSolver | None)
        if self._adaptive_controller() is not None:
            if self.rtol is not None or self.atol is not None:
                raise ValueError(
                    "Give the tolerances to the Integrator or its controller, not both."
                )
            if not estimates:
                name = type(self.solver).__name__
                raise ValueError(f"{name} has no error estimate, so it cannot adapt its steps.")
        if self._constant_steps() and self.dt0 is None:
            cause = "" if estimates else f"{type(self.solver).__name__} has no error estimate. "
            raise ValueError(f"{cause}Constant steps need their length: give dt0.")

    def _adaptive_controller(self) -> Any:
        controller = self.stepsize_controller
        adapts = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
        return controller if adapts else None

    def _constant_steps(self) -> bool:
        if self.stepsize_controller is None:
            return not isinstance(self.solver, diffrax.AbstractAdaptiveSolver | None)
        return type(self.stepsize_controller) is diffrax.ConstantStepSize


def innermost(solver: Any) -> Any:
    """The solver inside any wrappers, such as `HalfSolver`."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def _check_solver(solver: Any) -> None:
    solver = innermost(solver)
    if isinstance(solver, diffrax.AbstractRungeKutta | diffrax.SemiImplicitEuler | None):
        return
    name = type(solver).__name__
    if get_origin(solver.term_structure) is diffrax.MultiTerm:
        raise ValueError(
            f"{name} needs several terms, as an SDE has, but a patch has one field. Use an ODE "
            "solver such as diffrax.Tsit5(), and pass noise as a signal in `args`."
        )
    if _is_multistep(solver):
        raise ValueError(
            f"{name} carries values from step to step, and a step that ends at an event has to "
            "start from the state alone. Use a one-step method, such as diffrax.Heun(), or "
            "diffrax.SemiImplicitEuler() for a symplectic one."
        )


def _is_multistep(solver: Any) -> bool:
    """Whether a step of `y' = -y` depends on the one before it. A cached stage does not count."""
    term = diffrax.ODETerm(lambda t, y, args: -y)
    # A solver that raises on this problem is accepted.
    with outside_any_trace(), contextlib.suppress(Exception):
        solver = prepare_solver(solver, _PROBE_TOLERANCE, _PROBE_TOLERANCE, optx.rms_norm)

        def step(t: float, y: Any, state: PyTree) -> tuple:
            return solver.step(term, t, t + 0.5, y, None, state, False)

        state = solver.init(term, 0.0, 0.5, jnp.ones(()), None)
        if jax.tree.leaves(state):
            y, _, _, state, _ = step(0.0, jnp.ones(()), state)
            fresh = solver.init(term, 0.5, 1.0, y, None)
            difference = step(0.5, y, state)[0] - step(0.5, y, fresh)[0]
            return bool(abs(difference) > _PROBE_TOLERANCE)
    return False


def _given_tolerances(integrator: Integrator, dtype: Any) -> tuple[Any, PyTree]:
    controller = integrator._adaptive_controller()
    if controller is not None:
        return controller.rtol, controller.atol
    default = _RTOL_64 if jnp.finfo(dtype).bits == 64 else _RTOL_32
    rtol: Any = default if integrator.rtol is None else integrator.rtol
    return rtol, rtol / RTOL_PER_ATOL if integrator.atol is None else integrator.atol


def tolerances_of(integrator: Integrator, dtype: Any, y: PyTree = None) -> tuple[Any, Any]:
    """The relative and absolute tolerance of a run in this floating type.

    A tolerance by element becomes a vector over the continuous part of `y`. If `y` is not given,
    it becomes its smallest element.
    """
    rtol, atol = _given_tolerances(integrator, dtype)
    return _laid_out(rtol, "rtol", dtype, y), _laid_out(atol, "atol", dtype, y)


def _laid_out(tolerance: PyTree, name: str, dtype: Any, y: PyTree) -> Any:
    """One tolerance as `tolerances_of` returns it."""
    leaves = jax.tree.leaves(tolerance)
    if len(leaves) == 1 and leaves[0] is tolerance and not np.ndim(tolerance):
        return tolerance
    if y is None:
        return jnp.concatenate([jnp.asarray(x, dtype).ravel() for x in leaves]).min()

    def spread(x: ArrayLike, like: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(x, dtype), like.shape).ravel()

    def over(x: ArrayLike, part: PyTree) -> list[Array]:
        return [spread(x, leaf) for leaf in jax.tree.leaves(flowing(part))]

    try:
        # An array's tolerances may come as a list, as they do in SciPy.
        if eqx.is_array(y):
            return spread(tolerance, y)
        parts = jax.tree.map(over, tolerance, y, is_leaf=lambda x: x is None or is_discrete(x))
        return jnp.concatenate(jax.tree.leaves(parts))
    except (TypeError, ValueError):
        given = eqx.tree_pformat(tolerance)
        wanted = eqx.tree_pformat(y)
        raise ValueError(
            f"`{name}` must be a number, or shaped like the state {wanted}, not {given}."
        ) from None


def check_integrator(integrator: Any, dtype: Any) -> None:
    """Refuses tolerances that rounding alone would exceed."""
    if not isinstance(integrator, Integrator):
        raise TypeError(f"`integrator` must be an hj.Integrator, not {type(integrator).__name__}.")
    rtol, atol = _given_tolerances(integrator, dtype)
    eps = jnp.finfo(dtype).eps
    leaves = jax.tree.leaves((rtol, atol))
    if all(is_concrete(x) and np.max(x) < eps for x in leaves):
        remedy = "Loosen it."
        if jnp.finfo(dtype).bits < 64:
            remedy = (
                "Loosen it, or call jax.config.update('jax_enable_x64', True) at the start of "
                "the program and give the state in float64."
            )
        raise ValueError(
            f"{np.dtype(dtype).name} cannot reach the tolerance rtol={rtol}, atol={atol}: its "
            f"precision is {eps:.1e}. {remedy}"
        )


def completed(integrator: Any, dtype: Any) -> Integrator:
    """The integrator with defaults for `rtol`, `atol` and `dt0`. They are then traced like given
    values, so that giving one later does not compile again.
    """
    check_integrator(integrator, dtype)
    filled = copy.copy(integrator)
    rtol, atol = _given_tolerances(integrator, dtype)
    dt0 = 0.0 if integrator.dt0 is None else integrator.dt0
    for name, value in (("rtol", rtol), ("atol", atol), ("dt0", dt0)):
        object.__setattr__(filled, name, value)
    return filled


def _scalar(value: Any, name: str, allow_zero: bool) -> Any:
    if value is None:
        return None
    if getattr(value, "ndim", 0):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    return _numbers(value, name, allow_zero)


def _numbers(value: Any, name: str, allow_zero: bool) -> Any:
    if not (isinstance(value, numbers.Real) or eqx.is_array(value)):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    check_sign(value, f"`{name}`", allow_zero=allow_zero)
    return float(value) if isinstance(value, int) else value


def _budget(value: Any, name: str, least: int) -> int | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    return int(float(value))
