"""Equilibria of a patch's field, by Newton's method on f(y) = 0 for the part of y that flows.

A field that keeps to a surface is singular across it. There the equation gains a pull towards the
surface, and only the directions along it have eigenvalues.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Int, PyTree

from ..._atlas.atlas import Atlas
from ..._atlas.checks import check_sign
from ..._atlas.filippov import Constrained, Sliding
from ..._atlas.state import flowing, with_flowing
from ..._engine import (
    RESULTS,
    PatchChoice,
    as_state,
    calls,
    first_patch,
    float_type,
    is_ok,
    jit,
    patch_index,
    pointwise,
    raise_unless_ok,
)
from ..._engine.pointwise import (
    EnteredPatch,
    contains,
    epochs_by_patch,
    in_chart,
    in_patch,
    velocity,
)
from ..._numerics.derivatives import explicit, known, value_and_jacobian
from ..._numerics.eigenvalues import sorted_eigenvalues
from ..._numerics.newton import Linearisation, find_root
from ..._numerics.tolerances import rounding

# The default `rtol` in float64.
_RTOL_64 = 1e-10
# And that in float32.
_RTOL_32 = 1e-5
# The default `atol` is this many times less than `rtol`.
_RTOL_PER_ATOL = 100


class Equilibrium(eqx.Module):
    """A zero of one patch's field.

    If the search failed, `y` is the guess, the eigenvalues are zero and both flags are false.

    Attributes:
        y: the state.
        patch: the index of the patch whose field vanishes there.
        inside: whether the state lies in that patch or on its edge. If not, the equilibrium is
            virtual: the motion in the patch heads for it, or away, but an event comes first.
        eigenvalues: of the field's Jacobian, complex, largest real part first. The direction
            across a sliding surface has `-inf`.
        stable: whether every real part is negative. This describes the field alone, so the
            system rests there only if `inside` holds too and no timer or clock disturbs it.
        result: `successful` or `not_converged`. For the guess itself, `left_chart` if it is
            outside the chart, and `outside_patch` if no patch was named and none contains it.
        names: the names of the patches, by index.
    """

    y: PyTree[Array]
    patch: Int[Array, ""]
    inside: Bool[Array, ""]
    eigenvalues: Complex[Array, " n"]
    stable: Bool[Array, ""]
    result: RESULTS
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether an equilibrium was found, inside its patch or not."""
        return is_ok(self.result)


def equilibrium(
    atlas: Atlas,
    y0: PyTree,
    args: Any = None,
    *,
    patch: PatchChoice = None,
    t0: ArrayLike = 0.0,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    throw: bool = True,
) -> Equilibrium:
    """Finds a zero of a patch's field by Newton's method, without leaving its chart.

    The iteration may cross the patch's boundaries, and `inside` says on which side it ended.
    The state and the eigenvalues are differentiable. A `Discrete` is held at its value in `y0`.

    Args:
        atlas: the system.
        y0: the guess. It is also the entry point that `on_entry` and the targets see.
        args: the parameters.
        patch: whose field to use. By default it is the first patch that contains `y0`.
        t0: the time at which the field is frozen.
        rtol: the relative tolerance on the state: 1e-10 in float64 and 1e-5 in float32.
        atol: the absolute tolerance, by default `rtol / 100`.
        throw: whether to raise if none is found, or only to say so in `result`.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        m = hj.models.hopper()
        rest = hj.equilibrium(m.atlas, jnp.array([0.9, 0.0]), m.args, patch="compression")
        print(f"{rest.y[0]:.4f} {rest.inside} {rest.stable}")  # 0.5923 True True
        ```
    """
    index = patch_index(atlas, patch)
    y0 = as_state(y0)
    dtype = float_type(y0)
    if rtol is None:
        rtol = _RTOL_64 if dtype == jnp.float64 else _RTOL_32
    if atol is None:
        atol = rtol / _RTOL_PER_ATOL
    check_sign(rtol, "`rtol`", allow_zero=False)
    check_sign(atol, "`atol`", allow_zero=False)
    t0 = jnp.asarray(t0, dtype)
    found = _find(atlas, y0, args, index, t0, jnp.asarray(rtol, dtype), jnp.asarray(atol, dtype))
    return raise_unless_ok(found, found.result, _explain) if throw else found


def _ravel(y: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """The unknowns, which are the part of the state that flows, and the state that others give."""
    x, unravel = pointwise.ravel(flowing(y))
    return x, lambda x: with_flowing(y, unravel(x))


def _flat(y: PyTree) -> Array:
    return _ravel(y)[0]


def _explain() -> str:
    return "in the search for an equilibrium from this guess"


@jit
def _find(
    atlas: Atlas, y0: PyTree, args: Any, patch: Array, t: Array, rtol: Array, atol: Array
) -> Equilibrium:
    guess, unravel = _ravel(y0)
    patch, placed = _choose_patch(atlas, y0, args, patch, t, rtol, atol)

    def at(x: Array, fn: Callable, *more: Any) -> Any:
        """`fn(epoch, t, y, *more)` in the chosen patch, at the state with the unknowns `x`."""
        return in_patch(atlas, patch, t, y0, args, lambda epoch: fn(epoch, t, unravel(x), *more))

    def residual(x: Array) -> Array:
        return at(x, _residual)

    def linearise(x: Array) -> Linearisation:
        valid = at(x, in_chart)
        x = jnp.where(valid, x, guess)
        value, jacobian, _ = value_and_jacobian(lambda x: (residual(x), ()), x)
        scale = jnp.abs(x) + atol / rtol
        return Linearisation(value, jacobian, scale, valid, aux=jacobian)

    x, found, jacobian = find_root(residual, linearise, guess, rtol)
    found &= placed
    x = jnp.where(found, x, guess)
    jacobian = known(jacobian, explicit(lambda: jax.jacfwd(residual)(x)))
    values = jnp.where(found, at(x, _eigenvalues, jnp.where(found, jacobian, 0)), 0)
    result = RESULTS.where(at(guess, in_chart), RESULTS.not_converged, RESULTS.left_chart)
    result = RESULTS.where(placed, result, RESULTS.outside_patch)
    return Equilibrium(
        y=unravel(x),
        patch=patch,
        inside=found & at(x, contains, rtol, atol),
        eigenvalues=values,
        stable=_is_stable(values, rounding(x)),
        result=RESULTS.where(found, RESULTS.successful, result),
        names=atlas.names,
    )


def _choose_patch(
    atlas: Atlas, y0: PyTree, args: Any, patch: Array, t: Array, rtol: Array, atol: Array
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The named patch or else the first that contains the guess, and whether there is either."""
    epochs = epochs_by_patch(atlas, (t, y0, args), t, y0)
    for name, (epoch, own) in zip(atlas.names, epochs, strict=True):  # No run checks the fields.
        field = functools.partial(pointwise.traced_field, epoch.patch.field)
        calls.rate(field, f"Patch {name!r}: the field", t, own, epoch.args)
    holds = jnp.array([contains(epoch, t, own, rtol, atol) for epoch, own in epochs])
    firsts = first_patch(atlas)
    by_part = jnp.split(holds, firsts.ravel()[1:])
    found = jnp.stack([jnp.argmax(x) for x in by_part]).reshape(firsts.shape) + firsts
    chosen = jnp.where(patch >= 0, patch, found).astype(jnp.int32)
    return chosen, ((patch >= 0) | holds[found]).all()


def _is_stable(eigenvalues: Array, relative_error: Any) -> Bool[Array, ""]:
    """A centre is not stable, on whichever side rounding puts it."""
    size = jnp.max(jnp.where(jnp.isfinite(eigenvalues), jnp.abs(eigenvalues), 0))
    return jnp.all(eigenvalues.real < -relative_error * size)


def _residual(epoch: EnteredPatch, t: Array, y: PyTree) -> Array:
    """The flattened field, and for a sliding one also a pull towards the switching surface.

    A sliding field vanishes along a curve, of which only the point on the surface counts. The
    field lies along the surface and the pull across it, so their sum is zero only if both are.
    """
    field = epoch.patch.field
    x, unravel = _ravel(y)
    if not isinstance(field, Constrained):
        return _flat(velocity(epoch, t, y))
    rate, jacobian, _ = value_and_jacobian(lambda x: (_flat(velocity(epoch, t, unravel(x))), ()), x)
    # The pull is as stiff as the field, so that neither hides the other.
    sizes = jnp.abs(jax.lax.stop_gradient(jacobian))
    stiffness = jnp.max(sizes, initial=0, where=jnp.isfinite(sizes))
    pull = _on_surface(field, t, y, epoch.args) - x
    return rate + jnp.where(stiffness > 0, stiffness, 1) * pull


def _on_surface(field: Constrained, t: Array, y: PyTree, args: Any) -> Array:
    """The unknowns of the state, moved onto the surface that this field keeps to."""
    return _flat(pointwise.evaluate_field(field.attract, t, y, args))


def _eigenvalues(epoch: EnteredPatch, t: Array, y: PyTree, jacobian: Array) -> Array:
    """The eigenvalues, given the Jacobian of `_residual`. Along the surface the pull adds none."""
    x, unravel = _ravel(y)
    field = epoch.patch.field
    across = []
    if isinstance(field, Sliding):
        normal = jax.grad(lambda x: jnp.sum(field.switch(t, unravel(x), epoch.args)))(x)
        along = _complement(normal)
        jacobian = along.T @ jacobian @ along
        across = [-jnp.inf]
    elif isinstance(field, Constrained):
        projector = jax.jacfwd(lambda x: _on_surface(field, t, unravel(x), epoch.args))(x)
        return _eigenvalues_within(projector, jacobian)
    # Sliding in one dimension leaves no direction along the surface.
    values = sorted_eigenvalues(jacobian) if len(jacobian) else jax.lax.complex(x[:0], x[:0])
    return jnp.concatenate([_by_real_part(values), jnp.array(across, values.dtype)])


def _by_real_part(values: Array) -> Array:
    """The largest real part first."""
    return values[jnp.argsort(-values.real, stable=True)]


def _eigenvalues_within(projector: Array, jacobian: Array) -> Array:
    """Those in the projector's range, whose dimension is traced. The others are `-inf`."""
    along = projector @ jacobian @ projector
    # The directions across the surface get the eigenvalue -2 bound. No true eigenvalue is as large
    # as the bound, so these can be recognised afterwards.
    bound = 1 + jax.lax.stop_gradient(jnp.linalg.norm(along))
    across = jnp.eye(len(along), dtype=along.dtype) - projector
    values = _by_real_part(sorted_eigenvalues(along - 2 * bound * across))
    return jnp.where(values.real < -bound, -jnp.inf, values)


def _complement(normal: Array) -> Array:
    """An orthonormal basis of the plane with this normal, from a Householder reflection."""
    unit = normal / jnp.linalg.norm(normal)
    v = unit.at[0].add(jnp.where(unit[0] < 0, -1, 1))
    reflection = jnp.eye(len(v), dtype=v.dtype) - 2 * jnp.outer(v, v) / (v @ v)
    return jnp.where(jnp.isfinite(reflection), reflection, 0)[:, 1:]
