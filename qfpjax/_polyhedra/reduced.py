"""A polyhedron with its known equalities solved for, so that iterations see only the other rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.factors import svd
from qfpjax._core.numerics import divide, joined, length, where
from qfpjax._core.precision import in_float64
from qfpjax._core.tolerances import tolerances
from qfpjax._model.limits import LARGEST_DENSE
from qfpjax._model.matrices import Dense, as_dense, row_norms
from qfpjax._problem.problem import Problem

_VARIABLES_A_ROW = 64  # with more, the bounds would be nearly all of the matrix


def is_small_and_dense(problem: Problem) -> bool:
    """Whether to hold the rows and the bounds in one dense matrix, and factorise it."""
    size, dense = problem.start.size, all(isinstance(b.matrix, Dense) for b in problem.linear)
    mostly_bounds = problem.bounded and size > _VARIABLES_A_ROW * (problem.linear_size - 1)
    small = problem.polyhedron_size * size <= LARGEST_DENSE
    return dense and small and not mostly_bounds and problem.metric is None


class Reduced:
    """`matrix` holds the `loose` rows of `Problem.polyhedron`, less their part in the others."""

    def __init__(self, problem: Problem) -> None:
        whole, sides, _ = problem.polyhedron()
        size, dtype = problem.start.size, sides.dtype
        self.gram: Array | None = None  # of the rows, where it is smaller than two copies of them
        self._frame, self._mix = jnp.zeros((0, size), dtype), jnp.zeros((0, 0), dtype)
        lengths = row_norms(whole, jnp.ones(size, dtype))
        starts = np.cumsum([0, *(block.size for block in problem.linear)])
        blocks = zip(starts, problem.linear, strict=False)
        self.equal = np.array(
            [at + row for at, block in blocks for row in block.equalities or ()], int
        )
        self.loose = np.setdiff1d(np.arange(sides.size), self.equal)
        entries = as_dense(whole, sides)
        if self.equal.size:
            left, sizes, frame = in_float64(svd, entries[self.equal] / lengths[self.equal, None])
            real = sizes > tolerances(sides).noise * sizes[0]
            self._frame = frame * real[:, None]
            self._mix = left * where(real, divide(1, sizes), 0) / lengths[self.equal, None]
        self._given = Dense(entries[self.loose])
        rest = self._given.entries - self._given.entries @ self._frame.T @ self._frame
        self.factors = 1 / jnp.maximum(length(rest), tolerances(sides).coarse * lengths[self.loose])
        self.matrix = Dense(rest * self.factors[:, None])
        if self.loose.size <= 2 * size:
            self.gram = self.matrix.entries @ self.matrix.entries.T

    def gram_times(self, weights: Array) -> Array:
        """The rows' values at their own weighted sum."""
        if self.gram is None:
            return self.matrix.times(self.matrix.combine(weights))
        return weights @ self.gram

    def onto_equalities(self, x: Array, sides: Array) -> Array:
        """The nearest point at which the equal rows take the values that `sides` has for them."""
        return x + (sides[self.equal] @ self._mix - x @ self._frame.T) @ self._frame

    def slack(self, x: Array, sides: Array) -> Array:
        """How much each row of `matrix` may grow from x before it reaches its side."""
        return (sides[self.loose] - self._given.times(x)) * self.factors

    def all_multipliers(self, loose: Array, gradient: Array) -> Array:
        """Weights on all rows that add up to `gradient`, given those on the rows of `matrix`."""
        loose = loose * self.factors
        equal = ((gradient - self._given.combine(loose)) @ self._frame.T) @ self._mix.T
        order = np.argsort(np.concatenate([self.equal, self.loose]))
        return joined([equal, loose])[order]
