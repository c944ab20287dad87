"""A minimisation as smooth inequalities, and the primal-dual Newton step for them.

With t a level above the objective's rows, the problem is to lower t while every row has a positive
slack. Weights are the rows' multipliers; those of the objective add up to one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._core.factors import whitening
from qfpjax._core.numerics import dot, product
from qfpjax._cutting.bundle import first_rows
from qfpjax._model.matrices import Dense
from qfpjax._problem import Problem

_MOST_VARIABLES = 1000
_LARGEST_JACOBIAN = 4_000_000  # numbers


def has_barrier(problem: Problem) -> bool:
    """Whether Newton's method can be afforded, and could prove an optimum by a balance of rows."""
    if problem.objective is None:
        return False
    rows, size = Inequalities(problem), problem.start.size
    functions = [block.function for block in rows.smooth]
    return (
        rows.size > 1
        and size <= _MOST_VARIABLES
        and rows.size * size <= _LARGEST_JACOBIAN
        and all(function.has_forward_mode and not function.direction for function in functions)
        and all(isinstance(block.matrix, Dense) for block in problem.linear)
    )


class Inequalities:
    """The objective's rows, the curved constraints', and each side of the linear rows and bounds.

    Domains are not among them: an optimum on the edge of an open set is not attained.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.objective is not None
        numbered = list(zip(problem.smooth_blocks, first_rows(problem), strict=False))[::-1]
        self.smooth = [block for block, _ in numbered if not block.strict]
        self.smooth_rows = np.concatenate(
            [first + np.arange(block.size) for block, first in numbered if not block.strict]
        )
        self._matrix, lower, upper = problem.polyhedron()
        kinds = [(b.size, not b.strict, b.two_sided) for b in problem.linear]
        sizes, above, below = zip(*kinds, (problem.start.size, *[problem.bounded] * 2), strict=True)
        sides = [np.flatnonzero(np.repeat(flags, sizes)) for flags in (above, below)]
        self.linear_rows = np.concatenate(sides)
        self.signs = np.repeat([1, -1], list(map(len, sides))).astype(lower.dtype)
        limits = jnp.concatenate([upper[sides[0]], -lower[sides[1]]])
        real = (limits < jnp.inf) & (lower != upper)[self.linear_rows]
        self._limits = jnp.where(real, limits, 0)
        self.size = self.smooth_rows.size + self.linear_rows.size
        self.levelled = jnp.arange(self.size) < problem.objective.size
        self.present = jnp.concatenate([jnp.ones(self.smooth_rows.size, bool), real])
        self._linear_gradients = jax.jacfwd(self._linear_values)(problem.start)

    def _smooth_values(self, x: Array) -> Array:
        return jnp.concatenate([block.function.values(x) for block in self.smooth])

    def _linear_values(self, x: Array) -> Array:
        return self.signs * self._matrix.times(x)[self.linear_rows] - self._limits

    def values(self, x: Array) -> Array:
        if not self.linear_rows.size:
            return self._smooth_values(x)
        return jnp.concatenate([self._smooth_values(x), self._linear_values(x)])

    def derivatives(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """The rows' gradients, and the weighted sum of their Hessians."""

        def first_order(x: Array) -> tuple[Array, Array]:
            values, pullback = jax.vjp(self._smooth_values, x)
            return values, pullback(weights[: values.size])[0]

        gradients, hessian = jax.jacfwd(first_order)(x)
        if self.linear_rows.size:
            gradients = jnp.concatenate([gradients, self._linear_gradients])
        return gradients, hessian

    def top(self, by_row: Array) -> Array:
        """The largest entry among the objective's rows."""
        return jnp.max(by_row[: self.smooth[0].size])


class Move(NamedTuple):
    x: Array
    slacks: Array
    weights: Array
    length: Array  # squared, in the system's own norm: twice the decrease that it promises


class NewtonSystem:
    """The linearised optimality conditions, with the level, slacks and weights eliminated.

    Near an optimum its condition grows without bound. So it is formed along the `axes` in which
    the previous one was the identity, and leaves such axes for the next.
    """

    def __init__(
        self,
        rows: Inequalities,
        gradients: Array,
        hessian: Array,
        slacks: Array,
        weights: Array,
        misses: Array,
        axes: Array,
    ) -> None:
        self._levelled, self._slacks, self._weights = rows.levelled, slacks, weights
        self._misses, self._stiffness = misses, weights / slacks
        self._level_stiffness = dot(self._stiffness, self._levelled)
        self._shares = self._stiffness * self._levelled / self._level_stiffness
        mean = dot(gradients.T, self._shares)
        images = product(gradients - self._levelled[:, None] * mean, axes)
        matrix = product(images.T * self._stiffness, images) + product(
            axes.T, product(hessian, axes)
        )
        change, self.definite = whitening(matrix)
        self.axes, self._images = product(axes, change), product(images, change)
        self._mean = dot(self.axes.T, mean)

    def move(self, targets: Array) -> Move:
        """The step after which each slack times its weight would be at its target."""
        pulls = (targets + self._weights * self._misses) / self._slacks
        surplus = dot(pulls, self._levelled) - 1
        pulls -= self._shares * surplus
        along = -dot(self._images.T, pulls) - self._mean
        rises = dot(self._images, along)
        slacks = self._levelled * (surplus / self._level_stiffness) - self._misses - rises
        weights = pulls + self._stiffness * rises - self._weights
        return Move(dot(self.axes, along), slacks, weights, dot(along, along))
