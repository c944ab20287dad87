"""A minimisation or projection as smooth inequalities, and the primal-dual Newton step for them.

With t a level above the rows of a vector objective, the problem is to lower t while every row has
a positive slack. Weights are the rows' multipliers; those of the objective add up to one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import whitening
from qfpjax._core.numerics import dot, finite, inner_products, joined, product, where
from qfpjax._model.matrices import as_dense
from qfpjax._optimality.terms import second_order
from qfpjax._problem import Problem

_MOST_VARIABLES = 1000
_LARGEST_JACOBIAN = 4_000_000  # numbers


def has_barrier(problem: Problem) -> bool:
    """Whether Newton's method has the derivatives that it needs, and room for them."""
    size, functions = problem.start.size, [block.function for block in problem.smooth]
    return (
        size <= _MOST_VARIABLES
        and (problem.smooth_size + problem.polyhedron_size) * size <= _LARGEST_JACOBIAN
        and all(function.has_forward_mode and not function.direction for function in functions)
    )


class Inequalities:
    """The sides of all rows: the upper ones, and then any lower ones of the polyhedron.

    Curved domains are not among them: an optimum on the edge of an open set is not attained.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.smooth = [block for block in problem.smooth if not block.strict]
        of_objective = problem.by_row(lambda block: block is problem.objective, self.smooth)
        self.smooth_size, linear = of_objective.size, problem.polyhedron_size
        self.mirrored = problem.bounded or any(block.two_sided for block in problem.linear)
        self.size = self.smooth_size + linear * (1 + self.mirrored)
        self.of_objective = np.pad(of_objective, (0, self.size - self.smooth_size))
        self.has_level = of_objective.sum() > 1
        self.levelled = self.of_objective & self.has_level
        self.of_bounds = self.sides(
            np.arange(self.smooth_size + linear) >= self.smooth_size + problem.linear_size, 1
        )
        # Sides with a slack and a positive weight; and equalities, whose weight has any sign
        self.barred: Any = ~self.of_objective | self.has_level
        self.equal: Any = np.zeros(self.size, bool)
        if linear:
            matrix, lower, upper = problem.polyhedron()
            self.matrix, self.linear_gradients = matrix, as_dense(matrix, problem.start)
            limits = joined(
                [np.zeros(self.smooth_size, upper.dtype), upper, *[-lower] * self.mirrored]
            )
            self.limits, self.barred = finite(limits), self.barred & ~(limits == np.inf)
            if self.mirrored:
                equal = self.sides(jnp.pad(lower == upper, (self.smooth_size, 0)), 1)
                self.barred &= ~equal
                self.equal = equal & (np.arange(self.size) < self.smooth_size + linear)

    def sides(self, by_row: Any, sign: int = -1) -> Any:
        """Extend something that is known for each row to the lower sides."""
        if not self.mirrored:
            return by_row
        lower = by_row[self.smooth_size :]
        concatenate: Any = np.concatenate if isinstance(by_row, np.ndarray) else jnp.concatenate
        return concatenate([by_row, -lower if sign < 0 else lower])

    def rows(self, by_side: Array, sign: int = -1) -> Array:
        """Add up each row's sides."""
        if not self.mirrored:
            return by_side
        upper, lower = jnp.split(by_side, [self.size - self.problem.polyhedron_size])
        return upper + sign * jnp.pad(lower, (self.smooth_size, 0))

    def smooth_values(self, x: Array) -> Array:
        return joined([block.function.values(x) for block in self.smooth])

    def evaluate(self, x: Array, weights: Array | None = None) -> tuple[Array, Array, Any]:
        """The sides' values, the rows' gradients, and with weights the sum of their Hessians."""
        values, gradients, hessian = [], [], 0.0
        if self.smooth:
            own = None if weights is None else weights[: self.smooth_size]
            value, gradient, hessian = second_order(self.smooth_values, x, own)
            values, gradients = [value], [gradient]
        if not self.problem.polyhedron_size:
            return values[0], gradients[0], hessian
        sides = self.sides(joined([*values, self.matrix.times(x)])) - self.limits
        return sides, joined([*gradients, self.linear_gradients]), hessian

    def unbent(self, hessian: Array, gradients: Array, weights: Array) -> Array:
        """Mirror any negative curvature along the force of the curved constraints.

        A quasiconvex row may bend that way, and would send Newton's step far past its set.
        """
        count = self.smooth_size - int(self.of_objective.sum())
        if not count:
            return hessian
        force = dot(gradients[:count].T, weights[:count])
        along = force * lax.rsqrt(dot(force, force) + np.finfo(force.dtype).tiny)
        return hessian - (2 * jnp.minimum(along @ hessian @ along, 0) * along) * along[:, None]

    def top(self, by_side: Array) -> Array:
        """The largest entry among the objective's rows."""
        assert self.problem.objective is not None
        return jnp.max(by_side[self.smooth_size - self.problem.objective.size : self.smooth_size])


class Move(NamedTuple):
    x: Array
    slacks: Array
    weights: Array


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
        pull: Any,
        stiffness: Array,
        axes: Array,
        damping: Array,
    ) -> None:
        self._rows, self._stiffness, self._pull = rows, stiffness, pull
        if rows.has_level:
            self._level_stiffness = dot(stiffness, rows.levelled)
            self._shares = stiffness * rows.levelled / self._level_stiffness
            count = len(gradients)
            self._pull = dot(gradients.T, self._shares[:count])
            gradients -= rows.levelled[:count, None] * self._pull
        self._gradients, images = gradients, product(gradients, axes)
        matrix = inner_products(images * rows.rows(stiffness, 1)[:, None], images)
        matrix += inner_products(axes, product(hessian, axes))
        change, self.definite = whitening(matrix + damping * np.eye(len(axes), dtype=axes.dtype))
        self.axes = product(axes, change)

    def move(self, pushes: Array, misses: Array, weights: Array) -> tuple[Move, Array]:
        """The step after which the weights would be `pushes` if no slack changed.

        Also its square in the system's own norm: twice the decrease that it promises.
        """
        rows, slacks = self._rows, -misses
        pushes += self._stiffness * misses
        if rows.has_level:
            surplus = dot(pushes, rows.levelled) - 1
            pushes -= self._shares * surplus
            slacks += rows.levelled * (surplus / self._level_stiffness)
        along = dot(self.axes.T, dot(self._gradients.T, rows.rows(pushes)) + self._pull)
        x = -dot(self.axes, along)
        rises = rows.sides(dot(self._gradients, x))
        move = Move(
            x, where(rows.barred, slacks - rises, 0), pushes + self._stiffness * rises - weights
        )
        return move, dot(along, along)
