"""Two fields on the sides of a switching surface, with Filippov's sliding motion on it.

Let `r₊` and `r₋` be the rates at which the fields `f₊` above and `f₋` below change the switching
function. Where `r₊ ≤ 0 ≤ r₋` both push the motion onto the surface, and it slides with the field

    f = f₊ + α (f₋ - f₊),    α = -r₊ / (r₋ - r₊),

whose own rate is zero. It leaves upwards when `r₊` rises to zero, and downwards when `r₋` falls
to zero.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._internals import in_forward_mode
from .._numerics.basis import Basis, Response, States
from .._numerics.reactions import reaction_solver
from .atlas import Atlas, Patch
from .boundary import Boundary
from .checks import check_function
from .state import as_rate, flowing, with_flowing
from .transition import Transition


class Constrained(eqx.Module):
    """A field that keeps the motion on a surface. The engine applies `project` after every step of
    it, so that nothing drifts.

    It takes the rate of its `surface` with `args` held fixed. `why_fixed` says so to a user whose
    `connect` would move that.
    """

    why_fixed: ClassVar[str] = ""

    def surface(self, t: Array, y: PyTree, args: Any) -> PyTree:
        """All whose rate along the motion the field needs."""

    @abc.abstractmethod
    def project(self, t: Array, y: PyTree, args: Any) -> PyTree:
        """A state near the surface, moved onto it."""

    def attract(self, t: Array, y: PyTree, args: Any) -> PyTree:
        """The same for the iterate of a search, which `project` may leave alone if far off."""
        return self.project(t, y, args)


class Sliding(Constrained):
    """The convex combination of two fields that keeps `switch` constant."""

    above: Callable
    below: Callable
    switch: Callable

    why_fixed: ClassVar[str] = (
        "Its `switch` reads that, but hj.filippov knows only the rate of its own state. Write the "
        "field as jnp.where(switch > 0, above, below), which slides just the same."
    )

    def surface(self, t: Array, y: PyTree, args: Any) -> Array:
        return self.switch(t, y, args)

    def rate(self, field: Callable, t: Array, y: PyTree, args: Any) -> Array:
        """How fast `field` changes the switching function."""
        tangents = (jnp.ones_like(t), as_rate(y, field(t, y, args)))

        def switch(t: Array, part: PyTree) -> Array:
            return self.switch(t, with_flowing(y, part), args)

        return jax.jvp(functools.partial(in_forward_mode, switch), (t, flowing(y)), tangents)[1]

    def _differences(self, t: Array, y: PyTree, args: Any) -> tuple[PyTree, Array]:
        """`below - above`, and the difference of their rates, with 1 in the place of a zero."""
        rate = self.rate(self.below, t, y, args) - self.rate(self.above, t, y, args)
        below = as_rate(y, self.below(t, y, args))
        above = as_rate(y, self.above(t, y, args))
        return jax.tree.map(jnp.subtract, below, above), jnp.where(rate == 0, 1, rate)

    def __call__(self, t: Array, y: PyTree, args: Any) -> PyTree:
        difference, rate = self._differences(t, y, args)
        share = _cancelling_share(rate, self.rate(self.above, t, y, args))
        above = as_rate(y, self.above(t, y, args))
        return jax.tree.map(lambda f, d: f + share * d, above, difference)

    def project(self, t: Array, y: PyTree, args: Any) -> PyTree:
        """One Newton step onto the surface, in the direction in which chattering would act."""
        difference, rate = self._differences(t, y, args)
        step = _cancelling_share(rate, self.switch(t, y, args))
        moved = jax.tree.map(lambda x, d: x + step * d, flowing(y), difference)
        return with_flowing(y, moved)


def _cancelling_share(effect: Array, value: Array) -> Array:
    """The share that brings `value` to zero: the force of one interval that holds."""
    effect = jnp.reshape(effect, (1, 1))
    zero = jnp.zeros(1, effect.dtype)
    basis = Basis(States.of_intervals(zero), scale=zero + 1, null_projector=zero)
    solve = reaction_solver(basis, Response.of_shares(effect))
    return solve(jnp.reshape(value, 1).astype(effect.dtype)).forces[0]


class _Role(eqx.Module):
    """One of the functions below with its `Sliding` filled in, as a function `(t, y, args)`.

    Unlike a closure it is a pytree, so the arrays in the user's functions stay leaves of the atlas.
    """

    fn: Callable = eqx.field(static=True)
    sliding: Sliding

    def __call__(self, t: Array, y: PyTree, args: Any) -> Array:
        return self.fn(self.sliding, t, y, args)


def _depth(s: Sliding, t: Array, y: PyTree, args: Any) -> Array:
    """How far the point is below the surface."""
    return -s.switch(t, y, args)


def _push_down(s: Sliding, t: Array, y: PyTree, args: Any) -> Array:
    """How fast the field above moves towards the surface."""
    return -s.rate(s.above, t, y, args)


def _push_up(s: Sliding, t: Array, y: PyTree, args: Any) -> Array:
    """How fast the field below moves towards the surface."""
    return s.rate(s.below, t, y, args)


def _above_returns(s: Sliding, t: Array, y: PyTree, args: Any) -> Array:
    """Whether the field above would push a motion that crossed upwards back again."""
    return _push_down(s, t, y, args) >= 0


def _below_returns(s: Sliding, t: Array, y: PyTree, args: Any) -> Array:
    """Whether the field below would push a motion that crossed downwards back again."""
    return _push_up(s, t, y, args) >= 0


def filippov(above: Callable, below: Callable, switch: Callable) -> Atlas:
    """The system that follows `above` where `switch > 0` and `below` where `switch < 0`.

    Where both fields point at the surface the motion slides along it, until one of them
    turns away. The patches are `"above"`, `"below"` and `"sliding"`.

    Args:
        above: the field `(t, y, args)` on the positive side.
        below: the field on the negative side.
        switch: the scalar switching function `(t, y, args)`. It may depend on time.

    Example:
        ```python
        import hybjax as hj

        relay = hj.filippov(lambda t, x, _: -1.0, lambda t, x, _: 1.0, lambda t, x, _: x - 0.5)
        sol = hj.simulate(relay, 0.0, 2.0, 0.0)
        print(sol.y, relay.names[sol.patch])  # 0.5 sliding
        ```
    """
    for name, fn in (("above", above), ("below", below), ("switch", switch)):
        check_function(fn, f"filippov: `{name}`")
    sliding = Sliding(above, below, switch)
    down = [Transition("sliding", when=_Role(_below_returns, sliding)), Transition("below")]
    up = [Transition("sliding", when=_Role(_above_returns, sliding)), Transition("above")]
    exits = {
        "exit_above": Boundary(_Role(_push_down, sliding), Transition("above")),
        "exit_below": Boundary(_Role(_push_up, sliding), Transition("below")),
    }
    return Atlas(
        {
            "above": Patch(above, {"switch": Boundary(switch, down)}),
            "below": Patch(below, {"switch": Boundary(_Role(_depth, sliding), up)}),
            "sliding": Patch(sliding, exits),
        }
    )
