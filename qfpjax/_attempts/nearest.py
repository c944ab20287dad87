"""The interior-point method for `project`: how it starts, and when it has arrived."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior_point import INSET, InteriorPoint, State, Trial
from qfpjax._core.control import select
from qfpjax._core.numerics import between, diagonal, divide, dot, epsilon, length, where
from qfpjax._loop.stage import Outcome, Run, first_status
from qfpjax._solution import Status

_FURTHEST_GUESS = 8  # times the size of y; where f saturates, f / |grad f| is far too long
_WARM_SHARE, _WARMEST = 0.2, 1e-3  # a warm start's distance over its error; over a cold one's
_LEAST_SLACK = 0.3  # of the distance to the set, for a row that is about to bind


class NearestByNewton(InteriorPoint):
    def start(self, outcome: Outcome) -> Run:
        problem, rows, y = self.problem, self.rows, outcome.x
        values, _, slopes, excess = self._seen_from(y)
        size = length(y)
        distance = jnp.minimum(jnp.max(divide(excess, slopes)), _FURTHEST_GUESS * (size + 1))
        distance = jnp.maximum(distance, epsilon(y) ** 0.5 * size) + length(y - problem.given)
        firmness = (
            jnp.mean(diagonal(problem.metric_matrix())) if problem.metric is not None else 1.0
        )

        warm, x, earlier = self.warmed(y)
        near = room = distance
        if problem.call.warm is not None:
            values, gradients, slopes, misses = self._seen_from(x)
            force = problem.weighted(x - problem.given) + dot(gradients.T, rows.rows(earlier))
            error = length(force) / firmness + jnp.max(divide(misses, slopes), initial=0)
            near = where(
                warm & (error < np.inf), between(_WARM_SHARE * error, _WARMEST * near, near), near
            )
        product = firmness * near**2 / jnp.sqrt(self.count)
        if problem.call.warm is not None and problem.bounded:  # a bound that held x stays close
            pushes = where(warm, jnp.abs(rows.rows(earlier)[-y.size :]), 0)
            room = jnp.fmin(near, product / (INSET * pushes))
        x, before = self.inset(x, room), x
        if problem.call.warm is not None:
            values += rows.sides(dot(gradients, x - before))
        slacks = jnp.maximum(jnp.abs(values), _LEAST_SLACK * near * slopes)
        slacks, weights = self.centred(slacks, product, warm, earlier)
        # A clipped y that is feasible is the answer, unless the metric couples the variables.
        inside = jnp.all(excess <= 0)
        if problem.metric is not None and problem.metric.ndim == 2:
            inside &= jnp.all(y == problem.given)
        axes = np.eye(y.size, dtype=y.dtype) / firmness**0.5
        return self.first_run(
            outcome,
            x,
            slacks,
            weights,
            axes,
            firmness * distance,
            first_status((inside, Status.SUCCESS)),
        )

    def _seen_from(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The sides' values, the rows' gradients, and the sides' slopes and excesses."""
        rows = self.rows
        values, gradients, _ = rows.evaluate(self.problem.inside(x))
        excess = where(rows.equal, jnp.abs(values), where(rows.barred, values, 0))
        return values, gradients, rows.sides(length(gradients), 1), excess

    def cost(self, x: Array, values: Array) -> Array:
        offset = x - self.problem.given
        return dot(offset, self.problem.weighted(offset)) / 2

    def model(
        self, x: Array, gradients: Array, hessian: Any, weights: Array, gap: Array, state: State
    ) -> tuple[Any, Array]:
        problem = self.problem
        return problem.weighted(x - problem.given), hessian + problem.metric_matrix()

    def slope(
        self, pull: Any, gradients: Array, hessian: Array, weights: Array, state: State
    ) -> Array:
        return jnp.maximum(length(pull), state.point.own / 16)

    def least_gap(self, slope: Array) -> Array:
        problem = self.problem
        firmness = 1.0 if problem.metric is None else jnp.mean(diagonal(problem.metric_matrix()))
        return epsilon(slope) ** 0.75 * slope**2 / firmness * ~jnp.any(self.rows.barred)

    def judge(self, trial: Trial, state: State) -> tuple[Array, Array, Any]:
        """The step that is left is short, and not because curvature hides a force."""
        x, bold, eps = trial.x, trial.bold, epsilon(trial.x)
        offset = x - self.problem.given
        distance, step, rounding = length(offset), length(bold.x), 4 * eps * length(x)
        # Newton's step squares the error, unless a row is only just tight.
        allowed = where(trial.clear, eps**0.5, eps**0.7) * distance + rounding
        pull = distance if self.problem.metric is None else length(self.problem.weighted(offset))
        force = length(dot(trial.hessian, bold.x))
        gap = trial.gap + trial.infeasibility
        balanced = jnp.maximum(force * distance, gap) <= (eps**0.4 * distance + 4 * rounding) * pull
        error = divide(
            gap + trial.decrement,
            distance * pull + state.point.own * rounding,
        )
        return (step <= allowed) & balanced & (state.damping == 0), error, state.point.own

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, ended = self.problem, self.landed(run, outcome, lambda x: True)
        if not problem.bounded or ended.multipliers is None:
            return ended
        clipped = jnp.pad(
            problem.weighted(problem.given - ended.x), (ended.multipliers.size - ended.x.size, 0)
        )
        untouched = run.own.point.ceiling == np.inf
        return ended._replace(multipliers=select(untouched, clipped, ended.multipliers))
