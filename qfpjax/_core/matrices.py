"""Dense, sparse and stacked matrices behind one small interface."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse as jax_sparse

from qfpjax._core.functions import pick
from qfpjax._core.node import Node, static
from qfpjax._core.numerics import root
from qfpjax._core.validate import as_array


class Matrix(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def times(self, x: Array) -> Array:
        """A x."""

    def combine(self, weights: Array) -> Array:
        """The weighted sum of the rows."""

    def row(self, index: Array) -> Array: ...

    def map(self, function: Callable[[Array], Array]) -> "Matrix":
        """Apply an entrywise function that keeps zeros."""


def row_norms(matrix: Matrix, scale: Array) -> Array:
    """Euclidean lengths of the rows, after multiplying the columns by `scale`."""
    return root(matrix.map(jnp.square).times(scale * scale))


class Dense(Node):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def times(self, x: Array) -> Array:
        # With x on the left, a batch of products comes out with the batch axis first.
        return x @ self.entries.T

    def combine(self, weights: Array) -> Array:
        return weights @ self.entries

    def row(self, index: Array) -> Array:
        return pick(self.entries, index)

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        return Dense(function(self.entries))

    def scale_rows(self, factors: Array) -> "Dense":
        return Dense(self.entries * factors[:, None])


class Sparse(Node):
    """Coordinates, each at most once."""

    entries: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()

    def times(self, x: Array) -> Array:
        return _gather_and_add(self.entries, x, self.columns, self.rows, self.shape[0])

    def combine(self, weights: Array) -> Array:
        return _gather_and_add(self.entries, weights, self.rows, self.columns, self.shape[1])

    def row(self, index: Array) -> Array:
        return self.combine((jnp.arange(self.shape[0]) == index).astype(self.entries.dtype))

    def map(self, function: Callable[[Array], Array]) -> "Sparse":
        return self.replace(entries=function(self.entries))

    def scale_rows(self, factors: Array) -> "Sparse":
        return self.replace(entries=self.entries * factors[self.rows])


def _gather_and_add(
    entries: Array, vector: Array, source: Array, target: Array, size: int
) -> Array:
    products = entries * vector.at[source].get(mode="clip", wrap_negative_indices=False)
    return jnp.zeros(size, products.dtype).at[target].add(products, wrap_negative_indices=False)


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
        return jnp.where(jnp.arange(self.entries.size) == index, self.entries, 0)

    def map(self, function: Callable[[Array], Array]) -> "Diagonal":
        return Diagonal(function(self.entries))


class Stack(Node):
    """Matrices one below the other, each kept in its own form."""

    parts: Sequence[Matrix]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    def split(self, by_row: Array) -> list[Array]:
        return jnp.split(by_row, np.cumsum([part.shape[0] for part in self.parts])[:-1])

    def times(self, x: Array) -> Array:
        return jnp.concatenate([part.times(x) for part in self.parts])

    def combine(self, weights: Array) -> Array:
        sums = [part.combine(w) for part, w in zip(self.parts, self.split(weights), strict=True)]
        return sum(sums[1:], sums[0])

    def row(self, index: Array) -> Array:
        found, start = self.parts[0].row(index), self.parts[0].shape[0]
        for part in self.parts[1:]:
            found = jnp.where(index >= start, part.row(jnp.maximum(index - start, 0)), found)
            start += part.shape[0]
        return found

    def map(self, function: Callable[[Array], Array]) -> "Stack":
        return Stack([part.map(function) for part in self.parts])


def read_matrix(matrix: Any, name: str) -> Any:
    """An array, or a `Sparse` made from a SciPy or JAX sparse matrix."""
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix.reshape(-1, matrix.shape[-1]))
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
        columns = matrix.indices.astype(np.int32, copy=False)
        return Sparse(as_array(matrix.data, name), rows, columns, matrix.shape)  # type: ignore[arg-type]
    if not isinstance(matrix, jax_sparse.JAXSparse):
        return matrix if isinstance(matrix, Sparse) else as_array(matrix, name)
    if isinstance(matrix, jax_sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, jax_sparse.BCOO) or matrix.ndim != 2:
        raise TypeError(f"{name}: a JAX sparse matrix must be a two-dimensional BCOO or BCSR.")
    matrix = matrix.update_layout(n_batch=0, n_dense=0)
    if not matrix.unique_indices:
        matrix = matrix.sum_duplicates(nse=matrix.nse, remove_zeros=False)
    rows, columns = matrix.indices.T
    stored = (rows < matrix.shape[0]) & (columns < matrix.shape[1])  # the rest is padding
    entries = jnp.where(stored, matrix.data, 0)
    return Sparse(entries, rows * stored, columns * stored, tuple(matrix.shape))
