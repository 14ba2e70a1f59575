"""Where an ensemble runs: meshes of devices, and arrays that span them."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._compile import chunks

# An array whose members are divided among the devices.
MEMBERS = PartitionSpec("members")
# An array of which each device holds all.
WHOLE = PartitionSpec()

Device = Any  # jax.Device is not a class that a type checker can see.


def as_mesh(devices: Device | Sequence[Device] | Mesh) -> Mesh:
    """The devices as a mesh of one axis, sorted so that each process has consecutive members."""
    given = devices.devices if isinstance(devices, Mesh) else devices
    listed = list(np.array(given).ravel())
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"`devices` must hold JAX devices, as jax.devices() does, not {devices!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError("`devices` names a device more than once.")
    if all(device.process_index != jax.process_index() for device in listed):
        raise ValueError("`devices` must include a device of the process that calls the ensemble.")
    by_process = sorted(listed, key=lambda device: device.process_index)
    return Mesh(np.array(by_process), ("members",))


def default_device() -> Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def mesh_holding(arrays: list) -> Mesh | None:
    """The devices that hold these arrays, or None if that is just the default device."""
    placed = (x for x in arrays if isinstance(x, jax.Array) and x.committed)
    devices = {device for x in placed for device in x.sharding.device_set}
    if devices <= {default_device()}:
        return None
    return as_mesh(sorted(devices, key=lambda device: device.id))


def without_callers_mesh() -> AbstractContextManager:
    """While `jax.set_mesh` is in force, shard_map refuses every other mesh."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def sharding(mesh: Mesh | None, spec: PartitionSpec) -> NamedSharding | None:
    return None if mesh is None else NamedSharding(mesh, spec)


def spread(
    run: Callable, mesh: Mesh | AbstractMesh | None, members: PartitionSpec = MEMBERS
) -> Callable:
    """`run(fn, batch)`, with all of `fn` and an equal part of the batch on each device."""
    if mesh is None:
        return run
    # The loops of a simulation start from constants and go on with values that differ between
    # devices, which check_vma would refuse.
    return jax.shard_map(
        run, mesh=mesh, in_specs=(WHOLE, members), out_specs=members, check_vma=False
    )


def own_share(mesh: Mesh, count: int) -> range:
    """The members of this process. Each device gets as many, so the range may pass `count`."""
    each = chunks.divide_up(count, mesh.size)
    first = list(mesh.devices).index(mesh.local_devices[0])
    return range(first * each, (first + len(mesh.local_devices)) * each)


def join_shares(share: np.ndarray, mesh: Mesh) -> np.ndarray:
    """The shares of all processes, end to end. Every process has to call this."""
    rows = len(share) // len(mesh.local_devices) * mesh.size
    parts = NamedSharding(mesh, MEMBERS)
    whole = jax.make_array_from_process_local_data(parts, share, (rows, *share.shape[1:]))
    return np.asarray(gather(whole))


def gather(x: Any) -> Any:
    """The whole of an array, even if parts of it are on other hosts."""
    if not isinstance(x, jax.Array) or x.is_fully_addressable:
        return x
    if not x.is_fully_replicated:
        layout: Any = x.sharding
        x = _replicator(NamedSharding(layout.mesh, WHOLE))(x)
    return x.addressable_data(0)


@functools.cache
def _replicator(whole: NamedSharding) -> Callable[[Array], Array]:
    return jax.jit(lambda x: x, out_shardings=whole)


def place(x: np.ndarray, mesh: Mesh | None) -> Array:
    """Puts a result on the devices. It is split among them if it divides evenly and they belong to
    one process, and otherwise each holds all of it.
    """
    if mesh is None:
        return jax.device_put(x)
    whole = mesh.is_multi_process or len(x) % mesh.size != 0
    layout = NamedSharding(mesh, WHOLE if whole else MEMBERS)
    return jax.make_array_from_callback(x.shape, layout, x.__getitem__)
