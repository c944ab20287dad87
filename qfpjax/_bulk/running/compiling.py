"""Compile functions of `(shared, *members)` for some devices, from several threads."""

import functools
import threading
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from qfpjax._core.compiling import own_settings
from qfpjax._core.node import F, cached

Devices = tuple[Any, ...]


@cached
def shardings(devices: Devices) -> tuple[Sharding, Sharding]:
    """That of shared arrays, and that of members' arrays."""
    if len(devices) == 1:
        newer = getattr(jax.sharding, "make_single_device_sharding", None)
        return ((newer or jax.sharding.SingleDeviceSharding)(devices[0]),) * 2
    mesh = Mesh(np.array(devices), ("devices",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("devices"))


def lowered(
    function: Callable[..., Any], devices: Devices, *inputs: Any, donated: tuple[int, ...] = ()
) -> Any:
    """`inputs` give the shapes on one device. The function has no collective."""
    whole, spread = shardings(devices)
    shared, *members = inputs
    if isinstance(spread, NamedSharding):
        specs = PartitionSpec(), *[spread.spec] * len(members)
        function = jax.shard_map(
            function, mesh=spread.mesh, in_specs=specs, out_specs=spread.spec, check_vma=False
        )
        members = jax.tree.map(
            lambda a: a.update(shape=(len(devices) * a.shape[0], *a.shape[1:])), members
        )
    return jax.jit(
        own_settings()(function),
        in_shardings=(whole, *[spread] * len(members)),
        out_shardings=spread,
        donate_argnums=donated,
    ).lower(shared, *members)


def once(build: F) -> F:
    """`cached`, where threads that need the same result wait for the first."""
    remembered, lock_for = cached(build), cached(lambda *key: threading.Lock())
    finding = threading.Lock()

    @functools.wraps(build)
    def get(*key: Any) -> Any:
        with finding:
            lock = lock_for(*key)
        with lock:
            return remembered(*key)

    return cast(F, get)
