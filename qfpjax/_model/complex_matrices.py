"""Matrices on a variable with complex entries, as real matrices on its pairs of reals."""

from typing import Any

import numpy as np

from qfpjax._model.matrices import Sparse
from qfpjax._model.members import Ragged, map_values
from qfpjax._model.pairs import interleaved, is_complex, module_of
from qfpjax._model.variables import Layout


def real_rows(matrix: Any, layout: Layout) -> Any:
    """Two rows for each of `matrix`: the real and the imaginary part of its product with x."""
    if isinstance(matrix, Sparse):
        return _sparse_rows(matrix, layout)
    if isinstance(matrix, Ragged):
        return Ragged(_dense_rows(matrix.values, layout), 2 * matrix.counts)
    if matrix.ndim == 1:
        matrix = map_values(lambda row: row[..., None, :], matrix)
    return map_values(lambda entries: _dense_rows(entries, layout), matrix)


def real_sides(side: Any, matrix: Any) -> Any:
    """A side for `real_rows(matrix)`. One that is real is infinite, and so open in both parts."""

    def paired(values: Any, shape: tuple[int, ...]) -> Any:
        values = module_of(values).broadcast_to(values, shape)
        return interleaved(values.real, values.imag if is_complex(values) else values)

    if isinstance(matrix, Ragged):
        values = side.values if isinstance(side, Ragged) else side
        return Ragged(paired(values, matrix.values.shape[:1]), 2 * matrix.counts)
    rows = matrix.shape[0] if len(matrix.shape) == 2 else 1
    by_row = side if side.shape else map_values(lambda values: values[..., None], side)
    return map_values(lambda values: paired(values, (*values.shape[:-1], rows)), by_row)


def real_metric(metric: Any, layout: Layout) -> Any:
    """The same quadratic form, Re(x* M x), on the pairs."""
    kept = _kept(layout)
    if metric.ndim == 1:
        return map_values(lambda a: interleaved(a.real, a.real)[..., kept], metric)
    return map_values(lambda a: _dense_rows(a, layout)[..., kept, :], metric)


def _kept(layout: Layout) -> np.ndarray:
    """The parts that exist: a real entry has no imaginary one."""
    flags = layout.complex_entries()
    return np.flatnonzero(interleaved(np.ones_like(flags), flags))


def _dense_rows(matrix: Any, layout: Layout) -> Any:
    real, imaginary = matrix.real, matrix.imag
    rows = interleaved(interleaved(real, -imaginary), interleaved(imaginary, real), -2)
    return rows[..., _kept(layout)]


def _sparse_rows(matrix: Sparse, layout: Layout) -> Sparse:
    xp, flags = module_of(matrix.entries, matrix.columns), layout.complex_entries()
    firsts = np.cumsum(1 + flags, dtype=np.int32) - (1 + flags).astype(np.int32)
    first, paired = xp.asarray(firsts)[matrix.columns], xp.asarray(flags)[matrix.columns]
    real, imaginary = matrix.entries.real, matrix.entries.imag
    entries = interleaved(
        interleaved(real, -imaginary * paired), interleaved(imaginary, real * paired), -2
    )
    columns = interleaved(first, first + paired)
    rows = None if matrix.rows is None else interleaved(2 * matrix.rows, 2 * matrix.rows + 1)
    shape = 2 * matrix.shape[0], layout.size
    return Sparse(entries, interleaved(columns, columns, -2), rows, shape)
