"""What JAX's types say of devices.

An array's type names its mesh. Inside a `shard_map` it may also list its *varying axes*: those of
the mesh along which its value differs from one device to the next.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.sharding import AbstractMesh
from jaxtyping import Array

from .imports import ShapedArray, check_vma


def tracks_varying_axes() -> bool:
    """Whether this is inside a `shard_map` whose types say which values differ between devices."""
    return check_vma.value and bool(jax.sharding.get_abstract_mesh().manual_axes)


@contextlib.contextmanager
def ignoring_devices() -> Iterator[None]:
    """What is traced meanwhile has types that say nothing of devices."""
    with check_vma(False), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        yield


def mesh_of(values: Sequence) -> AbstractMesh:
    """The mesh that is in force, or else that of these arrays or types. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    if not current.empty:
        return current
    meshes = (_type_of(x).sharding.mesh for x in values)
    return next((mesh for mesh in meshes if not mesh.empty), current)


def varying_axes(values: Sequence) -> frozenset:
    """The axes of a `shard_map` along which any of these arrays or types differs."""
    return frozenset(axis for x in values for axis in _type_of(x).manual_axis_type.varying)


def varying(x: Array, axes: frozenset) -> Array:
    """`x`, with a type that says it differs along these axes of a `shard_map`."""
    missing = tuple(axes - varying_axes([x]))
    return jax.lax.pcast(x, missing, to="varying") if missing else x


def _type_of(x: Any) -> Any:
    return x if isinstance(x, ShapedArray) else jax.typeof(x)
