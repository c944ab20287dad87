"""Dense, sparse and stacked matrices behind one small interface."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental import sparse as jax_sparse

from qfpjax._core.node import Node, static
from qfpjax._core.numerics import added_up, joined, total, where
from qfpjax._model.functions import pick
from qfpjax._model.validate import as_array

_LONGEST_PRODUCT = 1024
_LONGEST_PIECE = 16
SPARSE_COST = 16  # a product takes as long for a sparse entry as for so many dense ones


class Matrix(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def times(self, x: Array) -> Array:
        """A x."""

    def combine(self, weights: Array) -> Array:
        """The weighted sum of the rows."""

    def row(self, index: Array) -> Array: ...

    def map(self, function: Callable[[Array], Array]) -> "Matrix":
        """Apply an entrywise function such as abs or square: even, and multiplicative."""


def row_norms(matrix: Matrix, scale: Array) -> Array:
    """Euclidean lengths of the rows, after multiplying the columns by `scale`; 1 for zeros."""
    squares = lax.stop_gradient(matrix.map(jnp.square).times(scale * scale))
    return jnp.sqrt(where(squares > 0, squares, 1))


class Dense(Node):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def times(self, x: Array) -> Array:
        # XLA adds up a sum in a tree, and a product of vectors perhaps term by term.
        if self.shape[0] == 1 and self.shape[1] > _LONGEST_PRODUCT:
            return jnp.sum(self.entries * x, axis=1)
        # With x on the left, a batch of products comes out with the batch axis first.
        return jnp.inner(x, self.entries)

    def combine(self, weights: Array) -> Array:
        return weights @ self.entries

    def row(self, index: Array) -> Array:
        return pick(self.entries, index)

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        return Dense(function(self.entries))


class Sparse(Node):
    """Rows cut into pieces of one short length, filled up with zeros.

    A product then sums each piece in a register, where coordinates would scatter every entry.
    """

    entries: Array  # (pieces, length)
    columns: Array
    rows: Array | None  # of each piece; None if piece k is row k
    shape: tuple[int, int] = static()

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def times(self, x: Array) -> Array:
        def term(k: int) -> Array:
            picked = x.at[self.columns[:, k]].get(mode="clip", wrap_negative_indices=False)
            return self.entries[:, k] * picked

        sums = sum(map(term, range(1, self.entries.shape[1])), term(0))
        return sums if self.rows is None else added_up(sums, self.rows, self.shape[0])

    def combine(self, weights: Array) -> Array:
        # A CPU scatters on one core, but runs two independent scatters side by side.
        half, by_piece = len(self.entries) // 2, self._by_piece(weights)
        first, second = (
            added_up(self.entries[part] * by_piece[part], self.columns[part], self.shape[1])
            for part in (slice(half), slice(half, None))
        )
        return first + second

    def row(self, index: Array) -> Array:
        return self.combine((jnp.arange(self.shape[0]) == index).astype(self.entries.dtype))

    def map(self, function: Callable[[Array], Array]) -> "Sparse":
        return self.replace(entries=function(self.entries))

    def _by_piece(self, by_row: Array) -> Array:
        return (by_row if self.rows is None else by_row[self.rows])[:, None]


class Diagonal(Node):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.size, self.entries.size

    def times(self, x: Array) -> Array:
        return self.entries * x

    def combine(self, weights: Array) -> Array:
        return self.entries * weights

    def row(self, index: Array) -> Array:
        return where(jnp.arange(self.entries.size) == index, self.entries, 0)

    def map(self, function: Callable[[Array], Array]) -> "Diagonal":
        return Diagonal(function(self.entries))


class Stack(Node):
    """Matrices one below the other, each kept in its own form."""

    parts: Sequence[Matrix]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    def split(self, by_row: Array) -> list[Array]:
        sizes = [part.shape[0] for part in self.parts]
        return list(lax.split(by_row, sizes)) if len(sizes) > 1 else [by_row]

    def times(self, x: Array) -> Array:
        return joined([part.times(x) for part in self.parts])

    def combine(self, weights: Array) -> Array:
        pairs = zip(self.parts, self.split(weights), strict=True)
        return total([part.combine(piece) for part, piece in pairs])

    def row(self, index: Array) -> Array:
        found, start = self.parts[0].row(index), self.parts[0].shape[0]
        for part in self.parts[1:]:
            found = where(index >= start, part.row(jnp.maximum(index - start, 0)), found)
            start += part.shape[0]
        return found

    def map(self, function: Callable[[Array], Array]) -> "Stack":
        return Stack([part.map(function) for part in self.parts])


class Mirrored(Node):
    """A matrix above its negative, which makes two-sided rows one-sided."""

    matrix: Matrix
    sign: int = static(default=-1)

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.matrix.shape[0], self.matrix.shape[1]

    def fold(self, weights: Array) -> Array:
        """Weights on the sides, as signed weights on the rows."""
        upper, lower = jnp.split(weights, 2)
        return upper + self.sign * lower

    def times(self, x: Array) -> Array:
        values = self.matrix.times(x)
        return jnp.concatenate([values, self.sign * values])

    def combine(self, weights: Array) -> Array:
        return self.matrix.combine(self.fold(weights))

    def row(self, index: Array) -> Array:
        lower = index >= self.matrix.shape[0]
        row = self.matrix.row(where(lower, index - self.matrix.shape[0], index))
        return where(lower, self.sign * row, row)

    def map(self, function: Callable[[Array], Array]) -> "Mirrored":
        return Mirrored(self.matrix.map(function), 1)


class Scaled(Node):
    """A matrix with positive factors on its rows and columns, without a copy of its entries."""

    matrix: Matrix
    rows: Array
    columns: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def times(self, x: Array) -> Array:
        return self.rows * self.matrix.times(self.columns * x)

    def combine(self, weights: Array) -> Array:
        return self.columns * self.matrix.combine(self.rows * weights)

    def row(self, index: Array) -> Array:
        return pick(self.rows, index) * self.matrix.row(index) * self.columns

    def map(self, function: Callable[[Array], Array]) -> "Scaled":
        return Scaled(self.matrix.map(function), function(self.rows), function(self.columns))


def product_cost(matrix: Dense | Sparse) -> int:
    """In entries of a dense matrix."""
    return matrix.entries.size * (SPARSE_COST if isinstance(matrix, Sparse) else 1)


def as_dense(matrix: Matrix, like: Array) -> Array:
    if isinstance(matrix, Dense):
        return matrix.entries
    if isinstance(matrix, Diagonal):
        return jnp.diag(matrix.entries)
    if isinstance(matrix, Sparse):
        rows = np.arange(len(matrix.entries)) if matrix.rows is None else matrix.rows
        zeros = jnp.zeros(matrix.shape, like.dtype)
        return zeros.at[rows[:, None], matrix.columns].add(matrix.entries)
    if isinstance(matrix, Stack):
        return joined([as_dense(part, like) for part in matrix.parts])
    return jax.vmap(matrix.times, out_axes=1)(jnp.eye(matrix.shape[1], dtype=like.dtype))


def read_matrix(matrix: Any, name: str) -> Any:
    """An array, or a `Sparse` made from a SciPy or JAX sparse matrix."""
    if scipy.sparse.issparse(matrix):
        return _from_scipy(matrix, name)
    if not isinstance(matrix, jax_sparse.JAXSparse):
        return matrix if isinstance(matrix, Sparse) else as_array(matrix, name, real=False)
    if isinstance(matrix, jax_sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, jax_sparse.BCOO) or matrix.ndim != 2:
        raise TypeError(f"{name}: a JAX sparse matrix must be a two-dimensional BCOO or BCSR.")
    matrix = matrix.update_layout(n_batch=0, n_dense=0)
    # As for `todense`, a negative index counts from the end, and one before the start is padding.
    ends = np.array([matrix.shape]).astype(matrix.indices.dtype)
    indices = where(matrix.indices < 0, matrix.indices + ends, matrix.indices)
    unique, indices = matrix.unique_indices, where(indices < 0, ends, indices)
    matrix = jax_sparse.BCOO((matrix.data, indices), shape=matrix.shape)
    if not unique:
        matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
    rows, columns = matrix.indices.T
    stored = (rows < matrix.shape[0]) & (columns < matrix.shape[1])  # the rest is padding
    entries = where(stored, matrix.data, 0)
    return Sparse(entries[:, None], (columns * stored)[:, None], rows * stored, tuple(matrix.shape))


def _from_scipy(matrix: Any, name: str) -> Sparse:
    if matrix.format != "csr" or matrix.ndim != 2 or not matrix.has_canonical_format:
        matrix = scipy.sparse.csr_array(matrix.reshape(-1, matrix.shape[-1]), copy=True)
        matrix.sum_duplicates()
    counts, entries = np.diff(matrix.indptr), as_array(matrix.data, name, real=False)
    frequencies = np.bincount(counts, minlength=1)

    def cost(length: int) -> int:  # a piece costs about two entries more than it holds
        return int(frequencies @ np.maximum(-(-np.arange(frequencies.size) // length), 1)) * (
            length + 2
        )

    length = min(range(1, _LONGEST_PIECE + 1), key=cost)
    pieces = np.maximum(-(-counts // length), 1)
    columns = matrix.indices.astype(np.int32, copy=False)
    if entries.size != pieces.sum() * length:
        shifts = (np.cumsum(pieces) - pieces) * length - matrix.indptr[:-1]
        places = np.arange(entries.size) + np.repeat(shifts, counts)
        given = entries, columns
        entries, columns = (np.zeros(pieces.sum() * length, array.dtype) for array in given)
        entries[places], columns[places] = given
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), pieces) if (pieces > 1).any() else None
    return Sparse(entries.reshape(-1, length), columns.reshape(-1, length), rows, matrix.shape)  # type: ignore[arg-type]
