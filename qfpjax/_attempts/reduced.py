"""A polyhedron with its known equalities solved for, so that iterations see only the other rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import svd
from qfpjax._core.numerics import divide, dot, epsilon, joined, length, where
from qfpjax._model.matrices import Dense, Matrix, Scaled, as_dense, row_norms
from qfpjax._problem import Problem

_LARGEST_DENSE = 1_000_000  # numbers in the matrix


class _Krylov(NamedTuple):
    weights: Array
    residual: Array
    heading: Array
    image: Array  # of the heading
    energy: Array
    square: Array  # of the residual
    count: Any


def is_small_and_dense(problem: Problem) -> bool:
    dense = all(isinstance(block.matrix, Dense) for block in problem.linear)
    return dense and problem.polyhedron_size * problem.start.size <= _LARGEST_DENSE


class Reduced:
    """`matrix` holds the `loose` rows of `Problem.polyhedron`, less their part in the `equal` ones.

    One that is not small and dense, or has a metric, only has its rows and variables scaled.
    """

    def __init__(self, problem: Problem) -> None:
        whole, sides, _ = problem.polyhedron()
        size, dtype = problem.start.size, sides.dtype
        self.count = sides.size
        self.equal, self.loose = np.arange(0), np.arange(self.count)
        self.gram: Array | None = None  # of the rows, where it is smaller than two copies of them
        self._frame, self._mix = jnp.zeros((0, size), dtype), jnp.zeros((0, 0), dtype)
        self.scale = jnp.ones(size, dtype) if problem.metric is None else lax.rsqrt(problem.metric)
        lengths = row_norms(whole, self.scale)
        self.factors = 1 / lengths  # that bring the rows to length one
        self.matrix: Matrix = Scaled(whole, self.factors, self.scale)
        self._given: Matrix = Scaled(whole, jnp.ones_like(sides), self.scale)
        if problem.metric is not None or not is_small_and_dense(problem):
            return
        starts = np.cumsum([0, *(block.size for block in problem.linear)])
        blocks = zip(starts, problem.linear, strict=False)
        self.equal = np.array(
            [at + row for at, block in blocks for row in block.equalities or ()], int
        )
        self.loose = np.setdiff1d(self.loose, self.equal)
        entries = as_dense(whole, sides)
        if self.equal.size:
            left, sizes, frame = svd(entries[self.equal] / lengths[self.equal, None])
            real = sizes > 64 * epsilon(sides) * sizes[0]
            self._frame = frame * real[:, None]
            self._mix = left * where(real, divide(1, sizes), 0) / lengths[self.equal, None]
        self._given = Dense(entries[self.loose])
        rest = self._given.entries - self._given.entries @ self._frame.T @ self._frame
        self.factors = 1 / jnp.maximum(length(rest), epsilon(sides) ** 0.25 * lengths[self.loose])
        self.matrix = Dense(rest * self.factors[:, None])
        if self.loose.size <= 2 * size:
            self.gram = self.matrix.entries @ self.matrix.entries.T

    def gram_times(self, weights: Array) -> Array:
        """The rows' values at their own weighted sum."""
        if self.gram is None:
            return self.matrix.times(self.matrix.combine(weights))
        return weights @ self.gram

    def solve_held(self, held: Array, target: Array, accuracy: Array, most: int) -> Array:
        """Weights on the held rows at which `gram_times` meets a target, by conjugate residuals."""
        size = jnp.max(jnp.abs(target), initial=0)
        target, accuracy = divide(target, size), divide(accuracy, size)

        def unfinished(state: _Krylov) -> Array:
            # The second test ends a least-squares problem, whose residual never vanishes.
            curved = state.energy > epsilon(target) * state.square
            return (state.square > accuracy**2) & curved & (state.count < most)

        def step(state: _Krylov) -> _Krylov:
            share = divide(state.energy, dot(state.image, state.image))
            residual = state.residual - share * state.image
            mapped = held * self.gram_times(residual)
            energy = dot(residual, mapped)
            carry = divide(energy, state.energy)
            return _Krylov(
                state.weights + share * state.heading,
                residual,
                residual + carry * state.heading,
                mapped + carry * state.image,
                energy,
                dot(residual, residual),
                state.count + 1,
            )

        image = held * self.gram_times(target)
        energy, square = dot(target, image), dot(target, target)
        first = _Krylov(0 * target, target, target, image, energy, square, np.int32(0))
        return size * lax.while_loop(unfinished, step, first).weights

    def onto_equalities(self, x: Array, sides: Array) -> Array:
        """The nearest point at which the equal rows take the values that `sides` has for them."""
        return x + (sides[self.equal] @ self._mix - x @ self._frame.T) @ self._frame

    def slack(self, x: Array, sides: Array) -> Array:
        """How much each row of `matrix` may grow from x before it reaches its side."""
        return (sides[self.loose] - self._given.times(x)) * self.factors

    def all_multipliers(self, loose: Array, pull: Array) -> Array:
        """Weights on all rows that add up to `pull`, given those on the rows of `matrix`."""
        loose = loose * self.factors
        equal = ((pull - self._given.combine(loose)) @ self._frame.T) @ self._mix.T
        order = np.argsort(np.concatenate([self.equal, self.loose]))
        return joined([equal, loose])[order]
