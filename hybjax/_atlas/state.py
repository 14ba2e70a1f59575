"""The parts of a state: those that flow, and those that only resets change."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree


class Discrete(eqx.Module):
    """A part of the state that only resets change: a counter, a flag, a held sample or a key.

    It is not integrated, and a field gives `None` as its rate. A reset returns a new `Discrete`
    with the same shapes and types.

    Args:
        value: any pytree of numbers and arrays. Integers, Booleans and random keys keep their
            types. Floats take the precision of the run, and are differentiable.

    Example:
        ```python
        import hybjax as hj

        fire = hj.Transition("rest", lambda t, y, _: (0.0, hj.Discrete(y[1].value + 1)))
        threshold = hj.Boundary(lambda t, y, _: 1 - y[0], fire)
        neuron = hj.Atlas({"rest": hj.Patch(lambda t, y, _: (2 - y[0], None), {"at": threshold})})
        print(hj.simulate(neuron, 0.0, 5.0, (0.0, hj.Discrete(0))).y[1].value)  # 7
        ```
    """

    value: PyTree


def is_discrete(part: Any) -> bool:
    return isinstance(part, Discrete)


def is_key(leaf: Any) -> bool:
    """Whether this is a typed random key, or the shape of one."""
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) and jnp.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    )


def flowing(y: PyTree) -> PyTree:
    """The state with None in the place of each `Discrete`. A rate has this structure."""
    return jax.tree.map(lambda x: None if is_discrete(x) else x, y, is_leaf=is_discrete)


def is_discrete_by_leaf(y: PyTree) -> list[bool]:
    """For each leaf of the state, whether it lies in a `Discrete`."""
    parts = jax.tree.leaves(y, is_leaf=is_discrete)
    return [is_discrete(part) for part in parts for _ in jax.tree.leaves(part)]


def with_flowing(y: PyTree, part: PyTree) -> PyTree:
    """The state that has the `Discrete` parts of `y`, and the others of `part`."""
    return jax.tree.map(lambda a, b: a if is_discrete(a) else b, y, part, is_leaf=is_discrete)


def as_rate(y: PyTree, rate: PyTree) -> PyTree:
    """What a field returned as arrays like `flowing(y)`. It may hold Python numbers, and None for
    a constant part.
    """

    def complete(given: Any, part: PyTree) -> PyTree:
        if given is None or part is None:
            return jax.tree.map(jnp.zeros_like, part)
        return jnp.broadcast_to(jnp.asarray(given, part.dtype), part.shape)

    return jax.tree.map(complete, rate, flowing(y), is_leaf=lambda x: x is None or is_discrete(x))
