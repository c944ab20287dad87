"""The derivative of the KKT conditions, inverted by products alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.krylov import minimal_residuals
from qfpjax._core.numerics import divide, joined, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._optimality.conditions import is_active, typical_size
from qfpjax._optimality.products import AllRows, Products, positive
from qfpjax._problem import Problem

_MOST_ITERATIONS = 3000  # of each round
_MOST_ROUNDS = 3  # each starts from the true residual, from which MINRES's own drifts
_LEAST_CURVATURE = 1e-3  # for the preconditioner, as a share of `stand_in`
_LARGEST_RESIDUAL = 0.01  # of a force that is about one in each direction


class LargeConditions:
    """Rows that have a multiplier hold as equalities, and so do such bounds."""

    def __init__(self, problem: Problem, x: Array, multipliers: Array) -> None:
        self.problem, self.rows = problem, AllRows(problem)
        count, self.at = self.rows.size, Products(self.rows, x)
        active = is_active(problem, multipliers)
        self.active, self.weights = active[:count], multipliers[:count]
        self.free = ~active[count:] if problem.bounded else jnp.ones(x.size, bool)
        self.hessian = self.at.hessian(self.weights)
        diagonal = self.at.diagonal(self.hessian, jnp.ones_like(x))
        diagonal += _LEAST_CURVATURE * self.at.stand_in(self.weights)
        self.columns = self.free * lax.rsqrt(positive(diagonal))
        slopes, level = self.at.slopes(self.columns), self.active & self.rows.of_objective
        # One factor for all the objective's rows, so that scaling keeps them level.
        slopes = where(level, jnp.max(level * slopes), slopes)
        self.scale = joined([self.columns, self.active * divide(1, slopes)])
        self.accuracy = max(tolerances(x).finest, tolerances(x).comparison)

    def _apply(self, change: Array) -> Array:
        x, weights = jnp.split(change, [self.free.size])
        force = self.hessian(x) + self.at.combine(self.rows.tied(self.active, weights))
        return joined([force, self.rows.tied(self.active, self.at.times(x))])

    def _scaled(self, change: Array) -> Array:
        return where(self.scale > 0, self.scale * self._apply(self.scale * change), 0)

    def _solve_scaled(self, right: Array) -> tuple[Array, Array]:
        """The solution, and the length of its residual."""
        size = jnp.max(jnp.abs(right))
        right = divide(right, size)
        target = self.accuracy * length(right)

        def unfinished(state: tuple[Array, Array, Any]) -> Array:
            return (length(state[1]) > 4 * target) & (state[2] < _MOST_ROUNDS)

        def refine(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            found = state[0] + minimal_residuals(self._scaled, state[1], target, _MOST_ITERATIONS)
            return found, right - self._scaled(found), state[2] + 1

        found, residual, _ = lax.while_loop(unfinished, refine, (0 * right, right, np.int32(0)))
        return size * found, size * length(residual)

    def solve(self, right: Array) -> tuple[Array, Array]:
        """The changes of x and of all multipliers, joined as `right` is; and whether they fit."""
        size, count = self.free.size, self.rows.size
        force, row_residuals, moved = jnp.split(right, [size, size + count])
        right = joined([force, self.rows.tied(self.active, row_residuals)])
        change = jnp.zeros_like(right)
        if self.problem.bounded:
            change = jnp.pad(where(self.free, 0, moved), (0, count))
        right = self.scale * (right - self._apply(change))
        found, residual = self._solve_scaled(right)
        change += self.scale * found
        if self.problem.bounded:
            change = joined([change, where(self.free, 0, force - self._apply(change)[:size])])
        return change, residual <= tolerances(right).stationary * length(right)

    def is_trusted(self) -> Array:
        """Whether x answers a random force in every direction, and no kink runs through it."""
        force = jnp.pad(self.free * self.rows.noise[: self.free.size], (0, self.rows.size))
        return (self._solve_scaled(force)[1] <= _LARGEST_RESIDUAL) & self._is_smooth()

    def _is_smooth(self) -> Array:
        at, eps = self.at, tolerances(self.at.x)
        size = typical_size(self.problem, at.x)
        room = jnp.minimum(at.x - self.problem.lower, self.problem.upper - at.x)
        offset = jnp.minimum(eps.fine * size, room / 64) * self.free * self.rows.noise[: size.size]
        beside = Products(self.rows, at.x + offset)
        expected = self.hessian(beside.x - at.x)
        jump = beside.force(self.weights) - at.force(self.weights) - expected
        forces = jnp.abs(at.combine(self.weights * self.rows.of_objective) + self.rows.pull(at.x))
        rounding = eps.noise * size * divide(1, self.columns**2)
        allowed = jnp.abs(expected) / 2 + eps.stationary * (forces + jnp.mean(forces)) + rounding
        return jnp.all((jnp.abs(jump) <= allowed) | ~self.free)
