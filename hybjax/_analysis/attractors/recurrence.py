"""Many runs past their transients, and whether each has settled into a cycle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.checks import check_sign
from ..._atlas.section import Section
from ..._engine import RESULTS, Integrator, check_integrator, float_type, poincare, tolerances_of
from ..._engine.pointwise import flat
from ..._ensemble.ensemble import ensemble

# The default `atol` over the integrator's, which leaves room for the error of a long run.
_ATOL_FACTOR = 1e4
# An alternation that is still dying away could pass for a cycle of two. So the shortest cycle
# that fits within the tolerance has to fit this many times closer as well.
_SETTLED = 10
# `ensemble` pads a batch to its default chunk, which is at least this. Fewer runs go unpadded.
_SMALL_BATCH = 128


class Tail(NamedTuple):
    """The crossings that follow a run's transient.

    `returns` is their `cycle_length`, and `last` the run's last crossing, or else its start.
    """

    t: Float[Array, " n"]
    y: PyTree[Array]
    patch: Int[Array, " n"]
    mask: Bool[Array, " n"]
    returns: Int[Array, ""]
    result: RESULTS
    last: PyTree[Array]


class Observer(eqx.Module):
    """Runs a system through `transient` crossings of a section, and keeps the next `n`.

    `tolerances` are the `rtol` and `atol` within which two crossings are the same.
    """

    atlas: Atlas
    section: Section
    t0: Array
    patch: Array
    integrator: Integrator
    tolerances: tuple[Array, Array]
    transient: int
    n: int

    def __call__(self, y0: PyTree, args: Any) -> Tail:
        hits = poincare(
            self.atlas,
            self.section,
            self.t0,
            y0,
            args,
            n=self.transient + self.n,
            patch=self.patch,
            integrator=self.integrator,
            throw=False,
        )
        seen = jnp.sum(hits.mask)
        last = jax.tree.map(lambda y, y0: jnp.where(seen > 0, y[seen - 1], y0), hits.y, y0)
        crossings = hits.t, hits.y, hits.patch, hits.mask
        t, y, patch, mask = jax.tree.map(lambda x: x[self.transient :], crossings)
        returns = cycle_length(jax.vmap(features)(y), patch, mask, *self.tolerances)
        return Tail(t, y, patch, mask, returns, hits.result, last)


def features(y: PyTree) -> Float[Array, " n"]:
    """What crossings are compared by: floats and flags. A counter or a key need not repeat."""
    return flat(jax.tree.map(lambda x: x.astype(float_type(y)) if x.dtype == bool else x, y))


def run_all(run: Callable, batch: PyTree) -> Any:
    """`run` of each member of the batch, on all cores."""
    size = len(jax.tree.leaves(batch)[0])
    chunk_size = size if size < _SMALL_BATCH else None
    return ensemble(run, chunk_size=chunk_size, progress=False)(batch)


def recurrence_tolerances(
    rtol: ArrayLike, atol: ArrayLike | None, integrator: Integrator, dtype: Any
) -> tuple[Array, Array]:
    """The relative and absolute differences within which two crossings are the same."""
    check_integrator(integrator, dtype)
    check_sign(rtol, "`rtol`", allow_zero=True)
    if atol is None:
        _, integrator_atol = tolerances_of(integrator, dtype)
        atol = _ATOL_FACTOR * integrator_atol
    else:
        check_sign(atol, "`atol`", allow_zero=True)
    return jnp.asarray(rtol, dtype), jnp.asarray(atol, dtype)


def cycle_length(
    x: Float[Array, "n state"],
    patch: Int[Array, " n"],
    mask: Bool[Array, " n"],
    rtol: Array,
    atol: Array,
) -> Int[Array, ""]:
    """After how many crossings the sequence repeats, up to `n // 2`, or 0 if it does not.

    Every crossing is compared with the last cycle, not with its neighbour, which would miss a
    slow drift.
    """
    x = jax.lax.stop_gradient(x)
    n = len(x)
    if n < 2:
        return jnp.zeros((), jnp.int32)
    width = atol + rtol * jnp.max(jnp.abs(x), axis=0, keepdims=True)
    age = jnp.arange(n)[::-1]

    def fits(length: Array) -> tuple[Array, Array]:
        twin = n - 1 - age % length  # Each crossing's counterpart in the last cycle.
        gap = jnp.abs(x - x[twin])
        same_patch = jnp.all(patch == patch[twin])
        return same_patch & jnp.all(gap <= width), jnp.all(gap <= width / _SETTLED)

    roughly, closely = jax.lax.map(fits, jnp.arange(1, n // 2 + 1))
    shortest = jnp.argmax(roughly)
    settled = roughly[shortest] & closely[shortest] & jnp.all(mask)
    return jnp.where(settled, shortest + 1, 0).astype(jnp.int32)
