"""Meshes of devices. A solver is traced without one, and each device gets a batch of its own.

Solvers ask whether any member is still at work, and across devices that would be an all-reduce in
every turn. Their loops would also have to spell out how each array is sharded.
"""

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from qfpjax._core.node import PyTree

_NO_MESH = AbstractMesh((), ())


def without_mesh() -> Any:
    """A context in which new arrays belong to no mesh."""
    return jax.sharding.use_abstract_mesh(_NO_MESH)


def for_tracing() -> Any:
    """`without_mesh`, except in a `shard_map`, whose arrays a user's function may close over."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return contextlib.nullcontext() if manual else without_mesh()


def mesh_of(tree: PyTree) -> AbstractMesh:
    """The mesh in force, or else that of the arrays. It is empty if there is none."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)


def alike(arrays: Sequence[Any]) -> list[Any]:
    """Give all one type on the mesh. The casts' transposes add up the devices' gradients."""
    if mesh_of(arrays).empty:
        return list(arrays)
    varying = frozenset().union(*map(_varying, arrays))

    def cast(array: Array) -> Array:
        array = _placed(array, PartitionSpec())
        missing = tuple(varying - _varying(array))
        return lax.pcast(array, missing, to="varying") if missing else array

    return list(map(cast, arrays))


def typed_like(kinds: Sequence[Any], results: Sequence[Any]) -> list[Any]:
    """The types of some results, on the mesh of inputs that are `alike`."""
    like = max(kinds, key=lambda kind: not kind.sharding.mesh.empty)
    sharding = NamedSharding(like.sharding.mesh, PartitionSpec())
    return [
        like.update(shape=a.shape, dtype=a.dtype, weak_type=False, sharding=sharding)
        for a in results
    ]


def by_device(
    function: Callable[..., list[Array]], arrays: Sequence[Array], batched: Sequence[bool]
) -> list[Array]:
    """Apply a function of a batch to each device's share. Members are along the first axis."""
    mesh = mesh_of(arrays)
    names = _member_axes(mesh, [a for a, flag in zip(arrays, batched, strict=True) if flag])
    if not names:
        return function(*arrays)
    spread = PartitionSpec(names)
    specs = tuple(spread if flag else PartitionSpec() for flag in batched)
    if names[0] in mesh.explicit_axes:
        arrays = list(map(_placed, arrays, specs))
    options: Any = {"mesh": mesh, "in_specs": specs, "out_specs": spread, "axis_names": {*names}}
    return jax.shard_map(function, **options)(*arrays)


def _varying(array: Array) -> frozenset[Hashable]:
    """The axes of an enclosing `shard_map` along which an array differs."""
    return jax.typeof(array).manual_axis_type.varying


def _placed(array: Array, spec: PartitionSpec) -> Array:
    """Move an array along the explicit axes of its mesh."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec) and not any(spec):
        return array
    return jax.sharding.reshard(array, NamedSharding(mesh_of(array), spec))


def _member_axes(mesh: AbstractMesh, batched: list[Array]) -> tuple[Hashable, ...]:
    """The axes that the batch's type names, or else all automatic ones that divide it."""
    for array in batched:
        if named := jax.typeof(array).sharding.spec[0]:
            return named if isinstance(named, tuple) else (named,)
    names: tuple[Hashable, ...] = ()
    for name in mesh.auto_axes:
        if batched[0].shape[0] % math.prod(mesh.shape[axis] for axis in (*names, name)) == 0:
            names += (name,)
    return names
