"""The field while the motion slides on the surfaces of any number of switches.

Surface `j` has a *share* `αⱼ`: 0 on its near side, whose outcomes are held, and 1 across it. A
*corner* is a choice of side for each. The field is the multilinear mixture of the corners' fields
(Dieci and Lopez, 2011), which for one surface is Filippov's:

    f(α) = f₀ + Σⱼ αⱼ Dⱼ + Σ_T α^T D_T

`Dⱼ` is what crossing surface `j` alone adds to the field. The last sum is over the sets `T` of
*coupled* surfaces, whose effects do not simply add up. The shares keep the rate `ṁ` of each
surface's margin at zero. To `reactions` they are the forces of intervals, about `α = 1/2`.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._compile import outlined
from ..._numerics.basis import Response, States
from ..._numerics.derivatives import frozen
from ..._numerics.factors import basis_of, independent_basis
from ..._numerics.lockstep import when_any
from ..._numerics.reactions import reaction_solver
from ..._numerics.tolerances import tolerance

# The motion slides on at most so many surfaces of switches at once,
MOST_SURFACES = 64
# and so many of them may be coupled, as each doubles the corners.
MOST_COUPLED = 4
# With coupled surfaces the shares take so many steps of Newton's method, which from 1/2 converges
# in half of them. The rest make the derivatives exact.
NEWTON_STEPS = 10

Shares = Float[Array, " slots"]


class Side(NamedTuple):
    """The held outcomes, and the surfaces on which the motion slides. Each of those has a *slot*.

    Attributes:
        across: the outcomes on the far side of those surfaces, and else the same as `held`.
        slots: by switch, the slot of the surface on which it lies, or -1.
        leaders: by slot, the margin that stands for its surface, or -1 if it is vacant.
        coupled: the slots of the coupled surfaces, and then -1.
        is_redundant: whether the surfaces' normals are dependent, as in a diode bridge.
    """

    held: Int[Array, " switches"]
    across: Int[Array, " switches"]
    slots: Int[Array, " switches"]
    leaders: Any = None
    coupled: Any = None
    is_redundant: Any = None

    @staticmethod
    def free(held: Array, capacity: int) -> "Side":
        vacant = jnp.full(capacity, -1, jnp.int32)
        nowhere = jnp.full_like(held, -1)
        return Side(held, held, nowhere, vacant, vacant[:MOST_COUPLED], jnp.array(False))

    @property
    def occupied(self) -> Bool[Array, " slots"]:
        return self.leaders >= 0

    @property
    def is_sliding(self) -> Array:
        return self.occupied.any()


def _sets(count: int) -> np.ndarray:
    """A mask for each set of two or more of so many surfaces."""
    masks = [mask for mask in itertools.product((False, True), repeat=count) if sum(mask) > 1]
    return np.array(masks, bool).reshape(len(masks), count)


def corners_of(side: Side) -> Bool[Array, "corners slots"]:
    """The surfaces that each corner has crossed: none, each alone, and each set of coupled ones.
    A corner with a vacant slot is not needed, and crosses none.
    """
    slots = jnp.arange(len(side.leaders), dtype=jnp.int32)
    alone = (slots[:, None] == slots[None]) & side.occupied[:, None]
    sets = _sets(len(side.coupled))
    members = side.coupled[:, None] == slots[None]
    together = (sets[:, :, None] & members[None]).any(1)
    together &= (~sets | (side.coupled >= 0)[None]).all(1, keepdims=True)
    return jnp.concatenate([jnp.zeros_like(alone[:1]), alone, together])


def crossed(slots: Array, corner: Bool[Array, " slots"]) -> Array:
    """The switches that lie on the surfaces which this corner has crossed."""
    return (slots >= 0) & corner[jnp.maximum(slots, 0)]


def at_corners(fn: Callable[[Array], Any], corners: Array, needed: Array) -> Any:
    """`fn(corner)` for each corner, or zeros for one that is not needed."""
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, corners[0]))

    def one(corner: Array, is_needed: Array) -> Any:
        return when_any(is_needed, lambda _: fn(corner), zeros)

    return lax.map(lambda row: outlined(one, *row), (corners, needed))


class Expansion(NamedTuple):
    """A function of the shares, by its terms: `f₀`, each `Dⱼ`, and each `D_T`."""

    base: Float[Array, " values"]
    alone: Float[Array, "slots values"]
    together: Float[Array, "sets values"]
    coupled: Array

    @staticmethod
    def of(values: Float[Array, "corners values"], side: Side, needed: Array) -> "Expansion":
        """From its values at the `corners_of` the side. One not `needed` is like the first."""
        capacity = len(side.leaders)
        differs = needed[1:, None] & (values[1:] != values[:1])  # A guard may be infinite.
        changes = jnp.where(differs, values[1:] - values[:1], 0)
        alone = changes[:capacity]
        sets = _sets(len(side.coupled))
        if not len(sets):
            return Expansion(values[0], alone, alone[:0], side.coupled)
        # By inclusion and exclusion, over the subsets of each set.
        is_subset = (sets[None] <= sets[:, None]).all(2)
        signs = is_subset * (-1.0) ** (sets[:, None] ^ sets[None]).sum(2)
        beyond_sum = changes[capacity:] - sets.astype(values.dtype) @ alone[side.coupled]
        beyond_sum = jnp.where(needed[1 + capacity :, None], beyond_sum, 0)
        together = signs.astype(values.dtype) @ beyond_sum
        exists = (~sets | (side.coupled >= 0)[None]).all(1, keepdims=True)
        return Expansion(values[0], alone, jnp.where(exists, together, 0), side.coupled)

    def _products(self, shares: Array) -> Array:
        """`α^T` for each set, from the shares of the coupled surfaces."""
        factors = jnp.where(_sets(len(shares)), shares[None], 1)
        return jax.tree.reduce(jnp.multiply, list(factors.T))

    def at(self, shares: Shares) -> Array:
        value = self.base + shares @ self.alone
        if not len(self.together):
            return value
        return value + self._products(shares[self.coupled]) @ self.together

    def slopes(self, shares: Shares) -> Float[Array, "slots values"]:
        """Its derivative in each share."""
        if not len(self.together):
            return self.alone
        by_coupled = jax.jacfwd(self._products)(shares[self.coupled]).T @ self.together
        members = self.coupled[None] == jnp.arange(len(shares), dtype=jnp.int32)[:, None]
        return self.alone + members.astype(shares.dtype) @ by_coupled

    @property
    def is_affine(self) -> Array:
        return abs(self.together).max(initial=0) <= tolerance(self.base) * abs(self.alone).max()


def as_intervals(rates: Expansion, shares: Shares) -> Response:
    """How the shares act on the margins' rates, near these values."""
    return Response.of_shares(rates.slopes(shares).T)


class Mixture(NamedTuple):
    """The sliding motion at one point.

    Attributes:
        onto_surfaces: the change of the state, along the `Dⱼ`, that brings the margins to zero.
        exits: the rates at which the two sides lead back to each surface. Sliding on it ends when
            one of them reaches zero, as its share then reaches 0 or 1.
    """

    f: Array
    shares: Shares
    onto_surfaces: Array
    exits: Float[Array, " 2*slots"]


def mix(side: Side, field: Expansion, rates: Expansion, margins: Shares) -> Mixture:
    """`rates` and `margins` are those of the slots' leaders."""

    def newton(known: tuple[Shares, Shares]) -> tuple[Shares, Shares]:
        shares, _ = known
        response = as_intervals(rates, shares)
        holds = side.occupied & (response.diagonal != 0)
        states = States.of_intervals(jnp.where(holds, 0, 1).astype(shares.dtype))
        basis = independent_basis(states, frozen(response))
        if len(shares) > 1:
            basis = when_any(side.is_redundant, lambda _: basis_of(states, frozen(response)), basis)
        solve = reaction_solver(frozen(basis), response)
        return shares + solve(rates.at(shares)).forces, solve(margins).forces

    known = jnp.where(side.occupied, 0.5, 0).astype(margins.dtype), jnp.zeros_like(margins)
    if len(rates.together):
        is_needed = (jnp.arange(NEWTON_STEPS) == 0) | ~rates.is_affine
        known, _ = lax.scan(lambda x, needed: (when_any(needed, newton, x), None), known, is_needed)
    else:
        known = newton(known)

    shares, steps = known
    authority = jnp.diagonal(rates.slopes(shares))
    rate = rates.at(shares)  # It is zero, unless the share has lost its effect.
    exits = jnp.concatenate([shares * authority - rate, (1 - shares) * authority + rate])
    exits = jnp.where(jnp.tile(side.occupied, 2), exits, 1)
    return Mixture(field.at(shares), shares, steps @ field.slopes(shares), exits)
