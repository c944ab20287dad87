"""Results as a CSV file, written as the chunks pass by."""

import csv
from collections.abc import Iterable, Iterator
from typing import TextIO

import numpy as np

from qfpjax._solution import Solution, columns_of

_CELLS_AT_ONCE = 1 << 16  # as text, a number takes many times its size


def written(chunks: Iterable[Solution], file: TextIO) -> Iterator[Solution]:
    """Pass each chunk on, after writing a row for each of its members."""
    writer, first = csv.writer(file, lineterminator="\n"), 0
    for chunk in chunks:
        count = len(chunk.status)
        columns = {"member": np.arange(first, first + count), **columns_of(chunk)}
        if not first:
            writer.writerow(columns)
        height = max(1, _CELLS_AT_ONCE // len(columns))
        for top in range(0, count, height):
            # NumPy's text of a number is the shortest that reads back in its own precision.
            cells = (map(str, column[top : top + height]) for column in columns.values())
            writer.writerows(zip(*cells, strict=True))
        first += count
        yield chunk
