"""First and second derivatives as products with vectors, and estimates of their sizes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.krylov import Operator
from qfpjax._core.numerics import divide, dot, finite, joined, length, where
from qfpjax._model.matrices import Stack
from qfpjax._problem import Problem

_PROBES = 8  # random directions behind an estimate
_MOST_KEPT_GRADIENTS = 4  # of smooth rows; the sizes of more are estimated


class AllRows:
    """lower <= values(x) <= upper: the smooth rows and then the linear ones, without the bounds.

    The rows of the objective and of domains have no sides.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, dtype = problem, problem.start.dtype
        blocks, self.size = problem.smooth + problem.linear, problem.smooth_size
        self.size += problem.linear_size
        self.of_objective = problem.by_row(lambda block: block is problem.objective, blocks)
        self.matrix = Stack([block.matrix for block in problem.linear])
        zeros = jnp.zeros(problem.smooth_size, dtype)
        self.lower = joined([zeros - np.inf, *(block.lower for block in problem.linear)])
        upper = joined([zeros, *(block.upper for block in problem.linear)])
        sideless = self.of_objective | problem.by_row(lambda block: block.strict, blocks)
        self.upper = jnp.asarray(where(sideless, np.inf, upper))
        # Without the barrier, XLA would work these out while compiling, and slowly.
        key = lax.optimization_barrier(jax.random.key(0))
        self.noise = jax.random.normal(key, (max(problem.start.size, self.size) + _PROBES,), dtype)

    def values(self, x: Array) -> Array:
        smooth = [block.function.values(x) for block in self.problem.smooth]
        return joined(smooth + [block.matrix.times(x) for block in self.problem.linear])

    def reach(self, x: Array) -> Array:
        """How far each variable may well have to move."""
        size = jnp.abs(x) + self.problem.unit()
        return where(size > 0, size, 1)

    def pull(self, x: Array) -> Array:
        """The gradient of a projection's half squared distance."""
        problem = self.problem
        return problem.weighted(x - problem.given) if problem.call.projecting else 0 * x

    def tied(self, active: Array, by_row: Array) -> Array:
        """The part that held rows must answer for: those of the objective need only stay level."""
        by_row, level = where(active, by_row, 0), active & self.of_objective
        if self.problem.objective is None:
            return by_row
        return by_row - level * divide(dot(by_row, level), jnp.sum(level, dtype=by_row.dtype))

    def mean_square(self, function: Callable[[Array], Array], size: int) -> Array:
        """Of a linear function of `size` independent standard normal numbers."""

        def add(total: Array, shift: Array) -> tuple[Array, None]:
            return total + function(lax.dynamic_slice_in_dim(self.noise, shift, size)) ** 2, None

        like = jax.eval_shape(function, self.noise[:size])
        shifts = jnp.arange(_PROBES, dtype=jnp.int32)
        return lax.scan(add, jnp.zeros(like.shape, like.dtype), shifts)[0] / _PROBES


class Products:
    """The rows' Jacobian J at x, and the Lagrangian's Hessian there."""

    def __init__(self, rows: AllRows, x: Array) -> None:
        self.rows, self.problem = rows, rows.problem
        self.x = x = rows.problem.inside(x)
        self.values, self.times = jax.linearize(rows.values, x)
        self._transposed = jax.linear_transpose(self.times, x)
        count, self._gradients = self.problem.smooth_size, None
        if 0 < count <= _MOST_KEPT_GRADIENTS:
            picks = jnp.eye(count, rows.size, dtype=x.dtype)
            self._gradients = jnp.stack([self.combine(pick) for pick in picks])

    def combine(self, weights: Array) -> Array:
        return self._transposed(weights)[0]

    def force(self, weights: Array) -> Array:
        """The Lagrangian's gradient, without the bounds."""
        return self.combine(weights) + self.rows.pull(self.x)

    def hessian(self, weights: Array) -> Operator:
        problem = self.problem
        if not problem.smooth:
            return problem.weighted

        def weighted(x: Array) -> Array:
            return dot(weights[: problem.smooth_size], problem.smooth_values(x))

        return jax.linearize(lambda x: jax.grad(weighted)(x) + self.rows.pull(x), self.x)[1]

    def slopes(self, scale: Array) -> Array:
        """The lengths of the rows of J, with its columns multiplied by `scale`."""
        rows, count, parts = self.rows, self.problem.smooth_size, []
        if self._gradients is not None:
            parts.append(length(self._gradients * scale))
        elif count:
            squares = rows.mean_square(lambda z: self.times(scale * z)[:count], scale.size)
            parts.append(jnp.sqrt(squares))
        if self.problem.linear:
            parts.append(jnp.sqrt(rows.matrix.map(jnp.square).times(scale**2)))
        return joined(parts)

    def column_squares(self, active: Array, weights: Array) -> Array:
        """The diagonal of J' W J for the held rows: exact for linear ones, else an estimate."""
        rows, count, squares = self.rows, self.problem.smooth_size, jnp.zeros_like(self.x)
        if count > _MOST_KEPT_GRADIENTS:
            roots = jnp.sqrt(weights) * (np.arange(rows.size) < count)
            squares += rows.mean_square(
                lambda z: self.combine(roots * rows.tied(active, z)), rows.size
            )
        if self.problem.linear:
            squares += rows.matrix.map(jnp.square).combine((active * weights)[count:])
        return squares

    def terms(self) -> Array:
        """The size of the numbers that each row adds up, which sets its rounding."""
        x, count, parts = self.x, self.problem.smooth_size, []
        if self._gradients is not None:
            parts.append(dot(jnp.abs(self._gradients), jnp.abs(x)))
        elif count:
            parts.append((jnp.abs(self.times(x)) + self.slopes(x))[:count])
        if self.problem.linear:
            parts.append(self.rows.matrix.map(jnp.abs).times(jnp.abs(x)))
        return joined(parts)

    def steepness(self, weights: Array, scale: Array) -> Array:
        """The objective's slope in scaled variables, before its rows cancel each other."""
        return dot(where(self.rows.of_objective, self.slopes(scale), 0), weights)

    def stand_in(self, weights: Array) -> Array:
        """For no curvature: that with which the objective's slope would move x by its own size."""
        if self.problem.objective is None:
            return jnp.zeros_like(self.x)
        size = self.rows.reach(self.x)
        return self.steepness(weights, size) / (size.size**0.5 * size**2)

    def diagonal(self, hessian: Operator, guess: Array) -> Array:
        """One round of Ruiz's equilibration from a positive guess. Exact for a diagonal Hessian."""
        scale, rows = lax.rsqrt(guess), self.rows
        squares = rows.mean_square(lambda z: scale * hessian(scale * z), guess.size)
        return finite(guess * jnp.sqrt(squares / rows.mean_square(lambda z: z, guess.size)))


def positive(diagonal: Array) -> Array:
    """Fit for a preconditioner: the mean stands in for zeros."""
    mean = jnp.mean(diagonal)
    return where(diagonal > 0, diagonal, where(mean > 0, mean, 1))
