"""Operator splitting, for a polyhedron whose rows fit one dense matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qfpjax._core.factors import eigh
from qfpjax._core.krylov import conjugate_residuals
from qfpjax._core.numerics import (
    between,
    finite,
    length,
    where,
)
from qfpjax._core.precision import in_float64
from qfpjax._loop.stage import Outcome, Run, unless
from qfpjax._model.matrices import row_norms
from qfpjax._polyhedra.reduced import Reduced
from qfpjax._polyhedra.stopping import ITERATIONS, Polyhedral
from qfpjax._problem.problem import Problem

_MOST_SOLVES = 4  # on the rows that seem active, after a warm start
_MOST_SOLVE_ITERATIONS = 64
_MOST_BLUR = 2.0**-15  # of the size of x, that may be rounding


class Splitting(Polyhedral):
    """Douglas-Rachford splitting between the rows' sides and the distance, for dense rows."""

    def __init__(self, problem: Problem, differentiable: bool = False) -> None:
        super().__init__(problem, differentiable)
        self.reduced = reduced = Reduced(problem)
        _, lower, upper = problem.polyhedron()
        self.base, self.factors = reduced.onto_equalities(problem.given, upper), reduced.factors
        self.lower, self.upper = reduced.slack(self.base, lower), reduced.slack(self.base, upper)
        self._size = jnp.max(jnp.maximum(jnp.abs(self.base), jnp.abs(problem.given)))
        self._size += jnp.max(jnp.abs(finite(between(0, self.lower, self.upper))), initial=0)
        rows = reduced.matrix.entries
        count, size = rows.shape
        if problem.bounded:  # what the last clipping takes from each variable adds up in a row
            self.margin *= size**0.5
        self.penalty = 1.3 / max(1, count / size) ** 0.5
        # I - 2 (I + penalty G G')^-1, or its low-rank part, from the smaller Gram matrix
        self.tall = reduced.gram is None
        gram = rows.T @ rows if reduced.gram is None else reduced.gram
        sizes, axes = in_float64(eigh, gram) if count else (jnp.zeros(0, rows.dtype), gram)
        root = axes / jnp.sqrt(1 + self.penalty * sizes)
        self.factor = (
            rows @ root if self.tall else jnp.eye(count, dtype=root.dtype) - 2 * root @ root.T
        )

    def size(self) -> Array:
        return self._size

    def initial(self, multipliers: Array | None) -> tuple[Array, Any]:
        if multipliers is None:
            return jnp.zeros_like(self.upper), 0
        loose = multipliers[self.reduced.loose] / self.factors
        values = between(-self.reduced.gram_times(loose), self.lower, self.upper)
        sides = where(loose > 0, self.upper, self.lower)
        active = (loose != 0) & jnp.isfinite(sides)
        return self._by_active_sets(where(active, sides + loose / self.penalty, values))

    def _by_active_sets(self, inner: Array) -> tuple[Array, Any]:
        """Newton's method: hold the rows that seem active, until the same ones seem so again."""
        accuracy = jnp.min(self.accuracy(inner), initial=np.inf) / 4

        def side(inner: Array) -> Array:
            return jnp.sign(inner - between(inner, self.lower, self.upper))

        def solve(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            inner, gram, count = state[0], self.reduced.gram_times, state[2] + 1
            sides = between(inner, self.lower, self.upper)
            active, weights = inner != sides, self.penalty * (inner - sides)
            row_residuals = where(active, -gram(weights) - sides, 0)
            weights += conjugate_residuals(
                gram, active, row_residuals, accuracy, _MOST_SOLVE_ITERATIONS
            )
            new = weights / self.penalty - gram(weights)
            # Far from the answer, or with dependent rows, such a step may do harm.
            better = length(self._reflected(new) - new) < length(self._reflected(inner) - inner)
            again = better & jnp.any(side(new) != side(inner)) & (count < most)
            return where(better, new, inner), again, count

        most = jnp.minimum(_MOST_SOLVES, self.max_steps - 1)
        inner, _, count = lax.while_loop(lambda s: s[1], solve, (inner, most > 0, np.int32(0)))
        return inner, count

    def _reflected(self, inner: Array) -> Array:
        """Peaceman and Rachford's iteration, which is one entrywise pass and one product."""
        mirrored = 2 * between(inner, self.lower, self.upper) - inner
        image = mirrored @ self.factor
        return 2 * self.penalty * (image @ self.factor.T) - mirrored if self.tall else image

    def step(self, inner: Array) -> tuple[Array, Array]:
        # Reflections alone leave an error that changes sign each time. Taking the mean removes it.
        for _ in range(ITERATIONS - 2):
            inner = self._reflected(inner)
        inner = (inner + self._reflected(inner)) / 2
        following = self._reflected(inner)
        return (inner + following) / 2, (following - inner) / 2

    def answer(self, inner: Array) -> tuple[Array, Array]:
        loose = self.penalty * (inner - between(inner, self.lower, self.upper))
        x = self.base - self.reduced.matrix.combine(loose)
        return self.problem.clip(x), self.reduced.all_multipliers(loose, self.problem.given - x)

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        """x is a small difference of large numbers if y is far off. A cone has no size to lose."""
        ended = super().finish(run, outcome)
        rows, *sides = self.problem.polyhedron()
        distances = jnp.abs(jnp.stack(sides)) / row_norms(rows, jnp.ones_like(ended.x))
        nearest_side = jnp.min(where(distances > 0, distances, np.inf))
        size = jnp.maximum(jnp.max(jnp.abs(ended.x)), nearest_side)
        return unless(self.rounding(run.own.inner) > _MOST_BLUR * size, ended)
