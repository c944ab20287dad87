"""The processes of `jax.distributed`: they agree on a run, and share its chunks."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from qfpjax._bulk.identity.digests import hash_json
from qfpjax._core.node import PyTree

_LONGEST_MESSAGE = 1000  # characters of an error that reach the other processes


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


def require_same(parts: dict[str, Any]) -> None:
    """Raise on every process unless all have the same value under each name."""
    for name, value in parts.items():
        if others := disagreeing(value):
            raise ValueError(
                f"The hosts were given different problems: {name} differ between process 0 and "
                f"process {', '.join(map(str, others))}. Make the same call, with the whole "
                "batch and the same seeds, on every host."
            )


def disagreeing(value: Any) -> list[int]:
    """The processes whose value is not process 0's."""
    hashes = _exchanged(hash_json(value))
    return [process for process, other in enumerate(hashes) if other != hashes[0]]


@contextlib.contextmanager
def failing_together(kept: type[Exception]) -> Iterator[None]:
    """If the block fails on one process, raise on all, so that none waits for it in vain.

    The others raise `kept` for an error of that type, and otherwise `RuntimeError`.
    """
    try:
        yield
    except Exception as error:
        _exchanged([isinstance(error, kept), str(error)[:_LONGEST_MESSAGE]])
        raise
    for process, failure in enumerate(_exchanged(None)):
        if failure:
            is_kept, message = failure
            raise (kept if is_kept else RuntimeError)(f"On process {process}: {message}")


def _exchanged(value: Any) -> list[Any]:
    """Every process's value, which JSON must be able to hold."""
    if jax.process_count() == 1:
        return [value]
    text = json.dumps(value).encode()
    longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
    texts = multihost_utils.process_allgather(np.frombuffer(text.ljust(longest), np.uint8))
    return [json.loads(row.tobytes()) for row in texts]


def wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def is_leader() -> bool:
    return jax.process_index() == 0
