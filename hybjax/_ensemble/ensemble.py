"""`hj.ensemble`: the results of `jax.vmap`, sooner and in less memory."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._compile import chunks
from .._compile.partition import Partition, needed_constants, partition, succeeds
from .._internals import is_jit_disabled, is_transformed
from .devices import Device, as_mesh, default_device, mesh_holding, without_callers_mesh
from .eager import run_eagerly
from .member import count_members, member_bytes
from .staged import run_staged

Results = TypeVar("Results")


def ensemble(
    fn: Callable[..., Results],
    *,
    chunk_size: int | None = None,
    devices: Sequence[Device] | Mesh | None = None,
    progress: bool | None = None,
) -> Callable[..., Results]:
    """Maps `fn` over a batch as `jax.vmap(fn)` does, in chunks, on all cores.

    Called on plain arrays, it compiles one chunk, once, whatever the number of members. Threads
    run the chunks, so a slow member holds up only its own, memory is that of a chunk a core plus
    the results, and an interrupt stops it at once.

    Under `jit`, `grad` or `vmap` it is a compiled loop over the chunks on each device, in the
    same bounded memory, but with no progress bar. For the gradient of each member put `jax.grad`
    inside: `hj.ensemble(jax.grad(fn))`.

    Args:
        fn: a pure function of one member. It compiles again when a variable that it reads has
            changed. If it is an equinox module or a `functools.partial`, its arrays and floats
            are shared by all members, and new values of them compile nothing.
        chunk_size: the members that one call handles on one device. By default 128 on a CPU. On
            an accelerator it is the power of two, from 2¹⁵ to 2²⁰, that holds the batch. It is
            less if the arguments and results are large. A smaller batch is padded to this size,
            so lower it for a few costly members.
        devices: the devices that share the members, such as `jax.devices()`. After
            `jax.distributed.initialize` they may span hosts: every process then makes the same
            call on the whole batch, and gets all the results. By default, where the arguments are.
        progress: whether to show a progress bar. By default one appears after three seconds.

    Returns:
        A function whose arguments, positional or named, are pytrees of arrays with a leading axis
        of members. It returns what `fn` returns, with that axis added.

    Example:
        ```python
        import jax.numpy as jnp
        import hybjax as hj

        hopper = hj.models.hopper()

        def tenth_apex(tau):
            args = hopper.args._replace(tau=tau)
            return hj.poincare(hopper.atlas, hopper.section, 0.0, hopper.y0, args, n=10).y[-1, 0]

        heights = hj.ensemble(tenth_apex)(jnp.linspace(35.0, 68.5, 10_000))
        ```
    """
    _check_options(fn, chunk_size, progress)
    chosen = None if devices is None else as_mesh(devices)
    if isinstance(fn, functools.partial) and not isinstance(fn, jax.tree_util.Partial):
        fn = eqx.Partial(fn.func, *fn.args, **fn.keywords)  # A pytree, so its arrays are traced.

    def mapped(*args: Any, **kwargs: Any) -> Results:
        count = count_members(args, kwargs)
        batch = (args, kwargs)
        member, bytes_each = _traceable(fn, batch)
        size_on = functools.partial(_chunk_size, chunk_size, count, bytes_each)
        if is_transformed() or is_jit_disabled() or count == 0:
            return run_staged(member, batch, size_on(chosen), chosen)
        mesh = mesh_holding(jax.tree.leaves((member, batch))) if chosen is None else chosen
        with without_callers_mesh():
            return run_eagerly(member, batch, size_on(mesh), mesh, progress)

    return mapped


def _traceable(fn: Callable, batch: PyTree) -> tuple[Partition, int]:
    """`fn` with as many of its leaves traced as can be, and the bytes that one member takes."""
    measure = functools.partial(member_bytes, batch=batch)
    member = partition(fn)
    if not succeeds(measure, member):
        # `fn` may need the value of one of its own floats, which jax.vmap would let it have.
        member = member.with_static(needed_constants(member, measure))
    return member, measure(member)


def _chunk_size(chosen: int | None, count: int, bytes_each: int, mesh: Mesh | None) -> int:
    """The user's choice, or else the default for these devices."""
    if chosen is not None:
        return int(chosen)
    devices = [default_device()] if mesh is None else mesh.devices
    return chunks.size_for_ensemble(devices[0].platform, count, len(devices), bytes_each)


def _check_options(fn: Any, chunk_size: Any, progress: Any) -> None:
    if not callable(fn):
        raise TypeError(f"hj.ensemble needs a function of one member, not {type(fn).__name__}.")
    if chunk_size is not None:
        if isinstance(chunk_size, bool) or not isinstance(chunk_size, numbers.Integral):
            raise TypeError(f"`chunk_size` must be a whole number, not {chunk_size!r}.")
        if chunk_size < 1:
            raise ValueError(f"`chunk_size` must be at least 1, not {chunk_size}.")
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"`progress` must be True, False or None, not {progress!r}.")
