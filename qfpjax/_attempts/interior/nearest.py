"""The interior-point method for `project`: how it starts, and when it has arrived."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qfpjax._attempts.interior.emptiness import refuted
from qfpjax._attempts.interior.path import PathState, Trial
from qfpjax._attempts.interior.smooth import LEAST_SLACK, Smooth
from qfpjax._attempts.interior.starts import (
    FURTHEST_GUESS,
    INSET,
    centred,
    defined,
    inset,
    off_centre,
    start_is_nearest,
    warmed,
)
from qfpjax._core.control import select
from qfpjax._core.numerics import between, diagonal, divide, dot, length, where
from qfpjax._core.tolerances import tolerances
from qfpjax._loop.stage import Outcome, Run, first_status
from qfpjax._solution import Status

_WARM_SHARE, _WARMEST = 0.2, 1e-3  # a warm start's distance over its error; over a cold one's


class NearestByNewton(Smooth):
    def start(self, outcome: Outcome) -> Run:
        problem, rows, y = self.problem, self.rows, defined(self.problem, outcome.x)
        values, gradients, slopes, excess = self._seen_from(y)
        distance = self.distance_guess(y, excess, slopes) + length(y - problem.given)
        if problem.soft:  # rows that conflict leave a way as long as their slacks
            distance = jnp.maximum(distance, length(problem.soft.lifted(y) - y))
        firmness, sizes = self._firmness(), self.sizes(y, gradients, excess)

        warm, x, earlier = warmed(rows, y)
        near = room = distance
        if problem.call.warm is not None:
            cold = y, values, slopes
            values, gradients, slopes, residuals = self._seen_from(x)
            force = problem.weighted(x - problem.given) + dot(gradients.T, rows.rows(earlier))
            error = length(force) / firmness + jnp.max(divide(residuals, slopes), initial=0)
            warm &= error < FURTHEST_GUESS * distance  # or else it is worse than none
            x, values, slopes = select(warm, (x, values, slopes), cold)
            gradients = where(warm, gradients, 0)
            near = where(warm, between(_WARM_SHARE * error, _WARMEST * near, near), near)
        product = firmness * near**2 / jnp.sqrt(self.count)
        if problem.call.warm is not None and problem.bounded:  # a bound that held x stays close
            targets = where(warm, jnp.abs(rows.rows(earlier)[-y.size :]), 0)
            room = jnp.fmin(near, product / (INSET * targets))
        x, before = inset(problem, off_centre(rows, x, near, slopes), room), x
        if problem.call.warm is not None:
            values += rows.sides(dot(gradients, x - before))
        slacks = jnp.maximum(jnp.abs(values), LEAST_SLACK * near * slopes)
        slacks, duals = centred(rows, slacks, product, warm, earlier)
        return self.first_run(
            outcome,
            x,
            slacks,
            duals,
            self.first_axes(),
            firmness * distance,
            first_status((start_is_nearest(problem, y, excess), Status.SUCCESS)),
            excess=jnp.maximum(excess, 0),
            sizes=sizes,
        )

    def _firmness(self) -> Any:
        problem = self.problem
        return 1.0 if problem.metric is None else jnp.mean(diagonal(problem.metric_matrix()))

    def first_axes(self) -> Any:
        y = self.problem.start
        return np.eye(y.size, dtype=y.dtype) / self._firmness() ** 0.5

    def _seen_from(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The sides' values, the rows' gradients, and the sides' slopes and excesses."""
        rows = self.rows
        values, gradients, _ = rows.evaluate(self.problem.inside(x))
        return values, gradients, rows.sides(length(gradients), 1), rows.excess(values)

    def cost(self, trial: Trial) -> Array:
        offset = trial.x - self.problem.given
        return dot(offset, self.problem.weighted(offset)) / 2

    def model(
        self, x: Array, gradients: Array, hessian: Any, duals: Array, gap: Array, state: PathState
    ) -> tuple[Any, Array]:
        problem = self.problem
        pull, matrix = problem.weighted(x - problem.given), problem.metric_matrix()
        if relaxation := state.relaxation:
            pull, matrix = select(relaxation.is_on, self.anchor(x, gap, state), (pull, matrix))
        return pull, hessian + matrix

    def slope(
        self, pull: Any, gradients: Array, hessian: Array, duals: Array, state: PathState
    ) -> Array:
        return jnp.maximum(length(pull), state.point.own / 16)

    def least_gap(self, slope: Array) -> Array:
        return (
            tolerances(slope).finest * slope**2 / self._firmness() * ~jnp.any(self.rows.inequality)
        )

    def test_convergence(self, trial: Trial, state: PathState) -> tuple[Array, Array, Any]:
        """The step that is left is short, and not because curvature hides a force."""
        x, predictor, eps = trial.x, trial.predictor, tolerances(trial.x)
        offset = x - self.problem.given
        distance, step, rounding = length(offset), length(predictor.x), eps.rounding * length(x)
        # Newton's step squares the error, unless a row is only just active.
        allowed = where(trial.identified, eps.root, eps.fine) * distance + rounding
        pull = distance if self.problem.metric is None else length(self.problem.weighted(offset))
        force = length(dot(trial.local.hessian, predictor.x))
        gap = trial.gap + trial.infeasibility
        balanced = (
            jnp.maximum(force * distance, gap) <= (eps.stationary * distance + 4 * rounding) * pull
        )
        # The barriers of rows that seem inactive may be what keeps the step short.
        leaning = self.rows.rows(where(trial.active, 0, trial.duals + predictor.duals))
        push = dot(trial.local.gradients.T, leaning)
        balanced &= length(push) * distance <= allowed * pull
        if self.problem.light_part:
            held_off = dot(trial.system.axes, dot(trial.system.axes.T, push))
            balanced &= self.problem.is_fixed_within(jnp.abs(predictor.x) + jnp.abs(held_off), x)
            balanced &= self.problem.is_fixed_by(gap, x)
        error = divide(gap + trial.decrement, distance * pull + state.point.own * rounding)
        return (step <= allowed) & balanced & (state.damping == 0), error, state.point.own

    def finish(self, run: Run, outcome: Outcome) -> Outcome:
        problem, ended = self.problem, self.last_outcome(run, outcome, lambda x: True)
        if relaxation := run.own.relaxation:
            ended = refuted(self.rows, relaxation, run.own.point, ended)
            ended = ended._replace(differentiable=ended.differentiable & ~relaxation.is_loose)
        if not problem.bounded or ended.multipliers is None:
            return ended
        clipped = jnp.pad(
            problem.weighted(problem.given - ended.x), (ended.multipliers.size - ended.x.size, 0)
        )
        untouched = run.own.point.merit_bound == np.inf
        return ended._replace(multipliers=select(untouched, clipped, ended.multipliers))
