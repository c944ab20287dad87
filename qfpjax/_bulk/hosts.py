"""Share a chunk among the processes of `jax.distributed`."""

import jax
import numpy as np
from jax.experimental import multihost_utils

from qfpjax._core.node import PyTree


def share_of(members: np.ndarray) -> np.ndarray:
    """This process's members. Shares have one length, so the last member may be repeated."""
    processes = jax.process_count()
    filled = np.pad(members, (0, -len(members) % processes), mode="edge")
    return filled[jax.process_index() :: processes]


def gathered(results: PyTree, count: int) -> PyTree:
    """The results of all shares, in order, on every process."""
    if jax.process_count() == 1:
        return results
    stacked = multihost_utils.process_allgather(results)
    return jax.tree.map(
        lambda a: np.swapaxes(a, 0, 1).reshape(a.shape[0] * a.shape[1], *a.shape[2:])[:count],
        stacked,
    )


def leaders(number: int) -> int:
    """Process 0's value of a number that hosts of different sizes might choose differently."""
    if jax.process_count() == 1:
        return number
    return int(multihost_utils.broadcast_one_to_all(np.int32(min(number, 2**31 - 1))))


def wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def is_leader() -> bool:
    return jax.process_index() == 0
