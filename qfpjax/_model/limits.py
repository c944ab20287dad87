"""Refusals of calls that cannot fit in memory, made before anything large is allocated."""

import math
import os
from typing import Any

import jax

from qfpjax._model.variables import Layout

LARGEST_DENSE = 1_000_000  # entries of a matrix that is worth factoring
_GIB, _FLOAT64 = 1 << 30, 8  # bytes
_LARGEST_SQUARE = 8 * _GIB  # a solver that keeps one n x n array makes several
_LARGEST_HISTORY = 32 * _GIB
_LARGEST_CONE = 1 << 31
_MOST_MEMBERS = 2**31 - 1


def host_memory() -> int | None:
    """In bytes; None where the system does not say."""
    if not hasattr(os, "sysconf"):
        return None
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def device_memory(device: Any) -> int | None:
    """The bytes that an accelerator can allocate; None for a CPU."""
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


def require_memory(needed: int, what: str, way_out: str, on_device: bool = False) -> None:
    memory = (device_memory(jax.local_devices()[0]) if on_device else None) or host_memory()
    if memory and needed > memory:
        raise ValueError(
            f"{what} would take about {needed / _GIB:,.0f} GiB. The limit is the "
            f"{memory / _GIB:,.0f} GiB of memory that there is. {way_out}"
        )


def require_cone(layout: Layout, order: int) -> None:
    """For a matrix inequality, of which Newton's method takes a derivative by each variable."""
    if layout.size * order**2 > _LARGEST_CONE:
        raise ValueError(
            f"x has {layout.size:,} entries, and a Semidefinite matrix is {order:,} x {order:,}. "
            f"For a nearest point or an optimum, the limit on their product is {_LARGEST_CONE:,}. "
            "Use `solve`, which has none, or a solver for semidefinite programmes."
        )


def require_members(count: int) -> None:
    if count > _MOST_MEMBERS:
        raise ValueError(
            f"x0 has {count:,} starts. The limit is {_MOST_MEMBERS:,} members a call: "
            "split the batch, and give each part its own seed."
        )


def require_square(layout: Layout, who: str, way_out: str, squares: int = 32) -> None:
    """By default for cutting planes, whose basis and polish hold so many `squares` at once."""
    most, each = math.isqrt(_LARGEST_SQUARE // _FLOAT64), _FLOAT64 * layout.size**2
    if layout.size > most:
        raise ValueError(
            f"x has {layout.size:,} entries, and {who} needs several n x n arrays of "
            f"{each / _GIB:,.1f} GiB each. The limit is {most:,} entries. {way_out}"
        )
    needed = squares * each
    require_memory(needed, f"x has {layout.size:,} entries, and {who}", way_out, on_device=True)


def require_history(layout: Layout, iterates: int, records_x: bool) -> None:
    each = layout.size * layout.dtype.itemsize
    if records_x and iterates * each > _LARGEST_HISTORY:
        raise ValueError(
            f"history would hold {iterates:,} iterates of {layout.size:,} entries, which is "
            f"{iterates * each / _GIB:,.1f} GiB. The limit is {_LARGEST_HISTORY // _GIB} GiB. Pass "
            f'history a number of steps below {_LARGEST_HISTORY // each:,}, or "violation".'
        )
