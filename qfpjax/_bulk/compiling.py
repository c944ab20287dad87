"""Compile functions of `(shared, members)` for a mesh of devices, from several threads."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from qfpjax._core.compiling import known_options, own_settings


def on_mesh(function: Callable[..., Any], mesh: Mesh | None) -> Any:
    """Jit, with the members spread over the mesh. The function has no collective."""
    if mesh is None:
        return jax.jit(own_settings()(function))
    spread = PartitionSpec(*mesh.axis_names)
    specs = PartitionSpec(), spread
    function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False)
    shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
    return jax.jit(own_settings()(function), in_shardings=shardings, out_shardings=shardings[1])


def once_per_shape(build: Callable[..., Any]) -> Callable[..., Any]:
    """Remember what `build` made for each kind of input. Threads that need the same one wait."""
    locks: dict[Any, threading.Lock] = {}
    built: dict[Any, Any] = {}

    def get(shared: Any, members: Any) -> Any:
        key = (
            jax.dtypes.canonicalize_dtype(float),
            tuple(
                (jax.typeof(leaf), getattr(leaf, "sharding", 0)) for leaf in jax.tree.leaves(shared)
            ),
            tuple((np.shape(leaf), leaf.dtype) for leaf in jax.tree.leaves(members)),
        )
        with locks.setdefault(key, threading.Lock()):
            if key not in built:
                built[key] = build(shared, members)
        return built[key]

    return get


def compiled(
    function: Callable[..., Any], mesh: Mesh | None, *options: tuple[str, Any]
) -> Callable[..., Any]:
    jitted = on_mesh(function, mesh)
    ready = once_per_shape(lambda *inputs: jitted.lower(*inputs).compile(known_options(options)))
    return lambda *inputs: ready(*inputs)(*inputs)
