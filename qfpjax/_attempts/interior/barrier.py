"""A minimisation or projection as smooth inequalities, and the primal-dual Newton step for them.

With t a level above the rows of a vector objective, the problem is to lower t while every row has
a positive slack. Duals are the multipliers of the sides; those of the objective add up to one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._attempts.interior.cones import NO_CONES, ConePoint
from qfpjax._core.factors import whitening
from qfpjax._core.numerics import (
    cancelling_dot,
    dot,
    finite,
    inner_products,
    joined,
    product,
    where,
)
from qfpjax._model.matrices import as_dense
from qfpjax._optimality.terms import second_order
from qfpjax._problem import Problem

_MOST_VARIABLES = 1000
_LARGEST_JACOBIAN = 4_000_000  # numbers


def has_barrier(problem: Problem) -> bool:
    """Whether Newton's method has the derivatives that it needs, and room for them."""
    size, rows = problem.start.size, problem.smooth_size + problem.polyhedron_size
    return size <= _MOST_VARIABLES and rows * size <= _LARGEST_JACOBIAN and problem.has_hessians()


class Inequalities:
    """The sides of all rows: the upper ones, and then any lower ones of the polyhedron.

    Curved domains are not among them: an optimum on the edge of an open set is not attained.
    """

    def __init__(self, problem: Problem, lifted: bool = False) -> None:
        """A problem that is `lifted` has its objective apart, and may be too large for a matrix."""
        self.problem, self.is_lifted = problem, lifted
        self.smooth = [b for b in (problem.curved if lifted else problem.smooth) if not b.strict]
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
        # Sides with a slack and a positive dual; and equalities, whose dual has any sign
        self.inequality: Any = ~self.of_objective | self.has_level
        self.equal: Any = np.zeros(self.size, bool)
        self.limits: Any = 0.0
        if linear:
            matrix, lower, upper = problem.polyhedron()
            self.matrix = matrix
            self.linear_gradients: Any = None if lifted else as_dense(matrix, problem.start)
            limits = joined(
                [np.zeros(self.smooth_size, upper.dtype), upper, *[-lower] * self.mirrored]
            )
            self.limits, self.inequality = finite(limits), self.inequality & ~(limits == np.inf)
            if self.mirrored:
                equal = self.sides(jnp.pad(lower == upper, (self.smooth_size, 0)), 1)
                self.inequality &= ~equal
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

    def duals_of(self, multipliers: Array) -> Array:
        """By side, from signed multipliers by row."""
        sides = self.sides(multipliers)
        return where(self.equal, sides, self.inequality * jnp.maximum(sides, 0))

    def excess(self, values: Array) -> Array:
        """Positive for the sides that are violated."""
        return where(self.equal, jnp.abs(values), where(self.inequality, values, 0))

    def smooth_values(self, x: Array) -> Array:
        return joined([block.function.values(x) for block in self.smooth])

    def values(self, x: Array) -> Array:
        """By side."""
        linear = [self.matrix.times(x)] if self.problem.polyhedron_size else []
        return self.sides(joined([self.smooth_values(x), *linear])) - self.limits

    def evaluate(self, x: Array, duals: Array | None = None) -> tuple[Array, Array, Any]:
        """The sides' values, the rows' gradients, and with duals the sum of their Hessians."""
        values, gradients, hessian = [], [], 0.0
        if self.smooth:
            own = None if duals is None else duals[: self.smooth_size]
            value, gradient, hessian = second_order(self.smooth_values, x, own)
            values, gradients = [value], [gradient]
        if not self.problem.polyhedron_size:
            return values[0], gradients[0], hessian
        sides = self.sides(joined([*values, self.matrix.times(x)])) - self.limits
        return sides, joined([*gradients, self.linear_gradients]), hessian

    def convexified(self, hessian: Array, gradients: Array, duals: Array) -> Array:
        """Mirror any negative curvature along the force of the curved constraints.

        A quasiconvex row may bend that way, and would send Newton's step far past its set.
        """
        count = self.smooth_size - int(self.of_objective.sum())
        if not count:
            return hessian
        force = dot(gradients[:count].T, duals[:count])
        along = force * lax.rsqrt(dot(force, force) + np.finfo(force.dtype).tiny)
        bend = dot(along, dot(hessian, along))
        return hessian - (2 * jnp.minimum(bend, 0) * along) * along[:, None]

    def top(self, by_side: Array) -> Array:
        """The largest entry among the objective's rows."""
        assert self.problem.objective is not None
        return jnp.max(by_side[self.smooth_size - self.problem.objective.size : self.smooth_size])


class Direction(NamedTuple):
    x: Array
    slacks: Array
    duals: Array
    cones: ConePoint = NO_CONES


class NewtonSystem:
    """The linearised optimality conditions, with the level, slacks and duals eliminated.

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
        self._rows, self.stiffness, self._pull = rows, stiffness, pull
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

    def direction(
        self, targets: Array, residuals: Array, duals: Array, centring: Any = None
    ) -> tuple[Direction, Array]:
        """The step after which the duals would be `targets` if no slack changed.

        Also its square in the system's own norm: twice the decrease that it promises.
        """
        rows, slacks = self._rows, -residuals
        targets += self.stiffness * residuals
        if rows.has_level:
            surplus = dot(targets, rows.levelled) - 1
            targets -= self._shares * surplus
            slacks += rows.levelled * (surplus / self._level_stiffness)
        # Heavy soft rows that conflict have forces whose rounding would outweigh the distance.
        add_up = cancelling_dot if rows.problem.light_part else dot
        along = dot(self.axes.T, add_up(self._gradients.T, rows.rows(targets)) + self._pull)
        x = -dot(self.axes, along)
        rises = rows.sides(dot(self._gradients, x))
        direction = Direction(
            x, where(rows.inequality, slacks - rises, 0), targets + self.stiffness * rises - duals
        )
        return direction, dot(along, along)
