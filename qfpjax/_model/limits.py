"""Refusals of calls that cannot fit in memory, made from shapes alone."""

import math

from qfpjax._model.variables import Layout

LARGEST_DENSE = 1_000_000  # entries of a matrix that is worth factoring
_GIB = 1 << 30
_LARGEST_SQUARE = 8 * _GIB  # a solver that keeps one n x n array makes several
_LARGEST_HISTORY = 32 * _GIB


def require_square(layout: Layout, who: str, way_out: str) -> None:
    most = math.isqrt(_LARGEST_SQUARE // layout.dtype.itemsize)
    if layout.size > most:
        raise ValueError(
            f"x has {layout.size:,} entries, and {who} needs several n x n arrays of "
            f"{layout.size**2 * layout.dtype.itemsize / _GIB:,.1f} GiB each. The limit is "
            f"{most:,} entries in {layout.dtype}. {way_out}"
        )


def require_history(layout: Layout, iterates: int, records_x: bool) -> None:
    each = layout.size * layout.dtype.itemsize
    if records_x and iterates * each > _LARGEST_HISTORY:
        raise ValueError(
            f"history would hold {iterates:,} iterates of {layout.size:,} entries, which is "
            f"{iterates * each / _GIB:,.1f} GiB. The limit is {_LARGEST_HISTORY // _GIB} GiB. Pass "
            f'history a number of steps below {_LARGEST_HISTORY // each:,}, or "violation".'
        )
