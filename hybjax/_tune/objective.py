"""The loss, its constraints and their gradients, compiled once, with failures made values."""

import contextlib
import functools
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.partition import Partition, is_array, partition
from .constraints import UNCONSTRAINED, ConstrainedLoss, Constraints
from .leaves import is_inexact
from .space import Space, Vector


class TrialPoint(NamedTuple):
    """The loss, its gradient and its constraints at one point `x`.

    If they could not be evaluated, `failure` names the cause, `value` is infinite and `gradient`
    zero.
    """

    x: Vector
    value: float
    gradient: Vector
    failure: str | None = None
    constraints: Constraints = UNCONSTRAINED


@eqx.filter_jit
def _outputs(loss: Partition, space: Space, x: Array) -> tuple[Array, Array, Array]:
    """The loss, its equalities and its inequalities. The `jit` lets all uses share one trace."""
    result = loss.apply(lambda loss: loss(space.params(x)))
    result = result if isinstance(result, ConstrainedLoss) else ConstrainedLoss(result, None, None)
    value = result.value
    if not is_inexact(value) or jnp.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(f"`loss` must return one real float, not {eqx.tree_pformat(value)}.")
    return jnp.asarray(value), *result.flat(x.dtype)


@eqx.filter_jit
def _value_and_grad(loss: Partition, space: Space, x: Any) -> tuple[Array, Array, Array]:
    """The loss and its constraints as a vector, their Jacobian, and which constraints are `= 0`."""
    outputs = functools.partial(_outputs, loss, space)
    _, zero, nonnegative = jax.eval_shape(outputs, x)
    is_equality = jnp.arange(zero.size + nonnegative.size) < zero.size
    if not is_equality.size:
        value, gradient = jax.value_and_grad(lambda x: outputs(x)[0])(x)
        return value[None], gradient[None], is_equality

    def stacked_twice(x: Array) -> tuple[Array, Array]:
        stacked = jnp.hstack(outputs(x))
        return stacked, stacked  # The first is differentiated, and the second comes back as it is.

    if x.size <= is_equality.size:  # Forward mode takes fewer passes.
        with contextlib.suppress(TypeError):  # A `jax.custom_vjp` has none.
            jacobian, values = jax.jit(jax.jacfwd(stacked_twice, has_aux=True))(x)
            return values, jacobian, is_equality
    jacobian, values = jax.jacrev(stacked_twice, has_aux=True)(x)
    return values, jacobian, is_equality


@contextlib.contextmanager
def expecting_errors() -> Iterator[None]:
    """Hides the traceback that JAX logs when a callback raises, and unwraps an interrupt in one."""
    logger = logging.getLogger(jax.pure_callback.__module__)

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger.addFilter(drop)
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        logger.removeFilter(drop)


def _cause(error: Exception) -> str:
    """The message that was raised, without the traceback that JAX puts before it."""
    messages = re.findall(r"^[\w.]*Error: (.+)$", str(error), re.MULTILINE)
    return messages[-1] if messages else str(error).strip()


class Objective:
    """Evaluates the loss at NumPy vectors, and counts the failures."""

    def __init__(self, loss: Callable, space: Space):
        self.loss = partition(loss, is_array)
        self.space = space
        self.failures = 0
        self.last_failure: str | None = None

    def start(self, x: Vector) -> TrialPoint:
        """The first point has to work: there is nowhere to go back to."""
        if not np.all(np.isfinite(x)):
            raise ValueError("The starting `params` hold NaN or infinity.")
        point = self._evaluate(x)
        if point.failure is not None:
            raise ValueError(
                f"At the starting `params` {point.failure} Start from parameters at which the "
                "simulation succeeds and the loss is differentiable."
            )
        return point

    def __call__(self, x: Vector) -> TrialPoint:
        try:
            point = self._evaluate(x)
        except (RuntimeError, ValueError) as error:
            # The loss was traced at the start, so this error comes from running it.
            point = _failed(x, _cause(error))
        if point.failure is not None:
            self.failures += 1
            self.last_failure = point.failure
        return point

    def _evaluate(self, x: Vector) -> TrialPoint:
        if not np.all(np.isfinite(x)):
            return _failed(x, "the optimiser's step is not finite.")
        with expecting_errors():
            values, slopes, is_equality = jax.device_get(_value_and_grad(self.loss, self.space, x))
        if not np.isfinite(values[0]):
            return _failed(x, f"the loss is {values[0]}.")
        if not np.all(np.isfinite(values)):
            return _failed(x, f"a constraint is {values[~np.isfinite(values)][0]}.")
        if not np.all(np.isfinite(slopes)):
            whose = "the loss or of a constraint" if is_equality.size else "the loss"
            return _failed(x, f"the gradient of {whose} is not finite.")
        constraints = Constraints(values[1:].astype(float), slopes[1:].astype(float), is_equality)
        return TrialPoint(x, float(values[0]), slopes[0], None, constraints)


def _failed(x: Vector, cause: str) -> TrialPoint:
    return TrialPoint(x, np.inf, np.zeros_like(x), cause)
