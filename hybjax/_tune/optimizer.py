"""Runs an optax optimiser, with the trials of its line search made on the host.

optax's line searches call the loss inside a `lax.while_loop`. Given the real loss, one would
compile the simulation a second time, and an error in one trial would lose the whole step. Nor may
a callback evaluate it, since calling JAX from a callback can deadlock. So the search gets a table
of the points evaluated so far. When it asks for a new one, the host evaluates that and replays
the update, which is deterministic and costs little beside a simulation.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .objective import expecting_errors
from .space import Space, Vector

Optimizer = optax.GradientTransformation
ValueAndGrad = tuple[float, Vector]


class _Scaled(NamedTuple):
    """The state of `_unitless`. `scale` is 0 until the first update sets it."""

    scale: Array
    inner: Any


def _unitless(inner: optax.GradientTransformationExtraArgs) -> Optimizer:
    """Divides the loss by the size of its first gradient, so that its unit does not matter."""

    def init(params: PyTree) -> _Scaled:
        dtype = jnp.result_type(*jax.tree.leaves(params))
        return _Scaled(jnp.zeros((), dtype), inner.init(params))

    def update(updates: PyTree, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        largest = jnp.max(jnp.abs(ravel_pytree(updates)[0]))
        scale = jnp.where(state.scale > 0, state.scale, largest)
        grad = jax.tree.map(lambda g: (g / scale).astype(g.dtype), updates)
        value = extra["value"] / scale

        def scaled_loss(params: PyTree) -> Array:
            return extra["value_fn"](params) / scale

        step, new = inner.update(
            grad, state.inner, params, value=value, grad=grad, value_fn=scaled_loss
        )
        return step, _Scaled(scale, new)

    return optax.GradientTransformationExtraArgs(init, update)


# The first step has length 1. The search doubles or halves it at each trial, so with a few more
# trials than a float64 has bits it reaches parameters of any size that rounding allows.
_SEARCH = optax.scale_by_zoom_linesearch(max_linesearch_steps=55, initial_guess_strategy="one")
# L-BFGS, with the curvature of its last 20 steps.
DEFAULT = _unitless(optax.lbfgs(memory_size=20, linesearch=_SEARCH))


class _Table:
    """The points that one line search has asked for, and the first that is not yet evaluated."""

    def __init__(self) -> None:
        self.known: dict[bytes, ValueAndGrad] = {}
        self.missing: Vector | None = None

    def look_up(self, x: Vector) -> ValueAndGrad:
        if self.missing is None and x.tobytes() in self.known:
            return self.known[x.tobytes()]
        if self.missing is None:
            self.missing = x
        # This run of the update will be discarded. A very low loss with a zero gradient meets
        # the Wolfe conditions, and so ends the search at once.
        return -(float(np.finfo(x.dtype).max) ** 0.5), np.zeros_like(x)


# Compiled code finds its table by its id, so that one compilation serves every run. The id is
# passed as bytes, because JAX may have no 64-bit integers.
_TABLES: weakref.WeakValueDictionary[int, _Table] = weakref.WeakValueDictionary()


def _look_up(table_id: Any, x: Any) -> tuple[np.ndarray, Vector]:
    table = _TABLES[int.from_bytes(np.asarray(table_id).tobytes())]
    value, gradient = table.look_up(np.array(x))
    return np.asarray(value, x.dtype), gradient


def _tabulated(table_id: Array) -> Callable[[Array], Array]:
    """The loss as a line search sees it."""

    def look_up(x: Array) -> tuple[Array, Array]:
        shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(_look_up, shapes, table_id, x, vmap_method="sequential")

    def jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = look_up(*primals)
        return value, jnp.sum(gradient * tangents[0])

    loss = jax.custom_jvp(lambda x: look_up(x)[0])
    loss.defjvp(jvp)
    return loss


def _is_weakly_typed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.typeof(leaf).weak_type


def _without_weak_types(state: PyTree) -> PyTree:
    """A weak type in the first state alone would compile the update twice."""
    return jax.tree.map(lambda x: x.astype(x.dtype) if _is_weakly_typed(x) else x, state)


@eqx.filter_jit
def initial_state(optimizer: Optimizer, space: Space, x: Any) -> optax.OptState:
    return _without_weak_types(optimizer.init(space.unflatten(x)))


@eqx.filter_jit
def _update(
    optimizer: Optimizer, space: Space, state: Any, x: Any, start: Any, table_id: Any
) -> tuple[Array, optax.OptState]:
    value, gradient = start
    weights = space.unflatten(x)
    grad = space.unflatten(gradient)
    loss = _tabulated(table_id)
    step, state = optax.with_extra_args_support(optimizer).update(
        grad, state, weights, value=value, grad=grad, value_fn=lambda w: loss(space.flatten(w))
    )
    return space.flatten(optax.apply_updates(weights, step)), _without_weak_types(state)


def propose(
    optimizer: Optimizer,
    space: Space,
    state: optax.OptState,
    x: Vector,
    start: ValueAndGrad,
    evaluate: Callable[[Vector], ValueAndGrad],
) -> tuple[Vector, optax.OptState]:
    """Where the optimiser goes from `x`, whose loss and gradient are `start`, and its new state.

    `evaluate` is called for each point that its line search tries, if it has one.
    """
    table = _Table()
    _TABLES[id(table)] = table
    table_id = np.frombuffer(id(table).to_bytes(8), np.uint8)
    value, gradient = start
    here = np.asarray(value, x.dtype), gradient
    while True:
        with expecting_errors():
            proposal, new = jax.block_until_ready(
                _update(optimizer, space, state, x, here, table_id)
            )
        if table.missing is None:
            return np.asarray(proposal), new
        table.known[table.missing.tobytes()] = evaluate(table.missing)
        table.missing = None
